"""`packhal bench noise`: the spread of a shorted input's readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from packhal.hal import PackhalError
from packhal.tools.bench.noise_report import Spread, report
from packhal.tools.bench.outputs import choose_outputs
from packhal.tools.calibration.channels import SimulatedInput
from packhal.tools.capture.recorder import adc_of, choose_board
from packhal.tools.files import check_writable, refuse_existing
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.opening import connect


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    board: str | None = None
    rates_sps: Sequence[float] = ()
    samples: int = 128
    out: Path | None = None
    force: bool = False
    json: bool = False
    trace: Path | None = None


def run_noise(loaded: LoadedRig, request: Request) -> None:
    board = choose_board(loaded.settings, request.board)
    outputs = choose_outputs(request.out, f"noise-{board}", force=request.force)
    samples_path = outputs.table.with_stem(f"{outputs.table.stem}-samples")
    check_writable(samples_path)
    if not request.force:
        refuse_existing(samples_path)
    files = {"file": outputs.table, "samples_file": samples_path, "plot": outputs.plot}
    spreads: list[Spread] = []
    try:
        with connect(loaded, trace=request.trace) as rig:
            adc = adc_of(rig, board)
            if rig.simulation is not None:
                SimulatedInput(rig.simulation, adc.channels()[0]).set(0)
            for samples in adc.noise(request.rates_sps, request.samples):
                spreads.append(Spread(*samples))
    except KeyboardInterrupt:
        raise PackhalError(f"stopped after {len(spreads)} sets of samples") from None
    finally:
        if spreads:
            report(spreads, board, loaded.settings.simulated, files, request.json)
