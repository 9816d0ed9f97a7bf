"""`packhal bench noise`: the spread of a steady input, as text, tables and histograms."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packhal.hal import PackhalError
from packhal.tools.boards.adc import NoiseSamples
from packhal.tools.calibration.channels import SimulatedInput
from packhal.tools.capture.recorder import adc_of
from packhal.tools.files import write_csv
from packhal.tools.plotting import figure
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.opening import connect
from packhal.tools.terminal import json_line, printable

# Of the span. Ten times the amplifier's worst offset.
_SHORTED = 0.0005
_BINS = 16
_BARS = " ▁▂▃▄▅▆▇█"
_SHOWN = {"uV": 1e6, "mA": 1e3, "mV": 1e3}


class Spread(NoiseSamples):
    """With their statistics."""

    @property
    def rms(self) -> float:
        """About the mean."""
        return float(self.values.std(ddof=1)) if np.ptp(self.values) else 0.0

    def as_record(self) -> dict[str, Any]:
        return {
            "input": self.label,
            "rate_sps": self.rate_sps,
            "unit": self.shown_in[-1],
            "samples": len(self.values),
            "mean": float(self.values.mean()),
            "rms": self.rms,
            "peak_to_peak": float(np.ptp(self.values)),
            "enob": self.enob(self.rms),
            "ti_mean": self.ti_mean,
            "ti_rms": self.ti_rms,
            "ti_enob": self.enob(self.ti_rms),
        }

    def histogram(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Counts and edges. Every bin holds as many codes, or they would show a false comb."""
        levels = np.unique(self.values)
        step = np.diff(levels).min() if len(levels) > 1 else self.span / 4096
        codes = round((levels[-1] - levels[0]) / step) + 1
        width = math.ceil(codes / _BINS)
        edges = levels[0] + step * (width * np.arange(math.ceil(codes / width) + 1) - 0.5)
        return np.histogram(self.values, edges)

    def enob(self, rms: float | None) -> float | None:
        return math.log2(self.span / rms) if rms else None  # Equation 4.


def run_noise(
    loaded: LoadedRig,
    board: str,
    rates_sps: Sequence[float],
    samples: int,
    files: dict[str, Path],
    json: bool,
    trace: Path | None,
) -> None:
    """Reports whatever was measured, however it ends."""
    spreads: list[Spread] = []
    try:
        with connect(loaded, trace=trace) as rig:
            adc = adc_of(rig, board)
            if rig.simulation is not None:
                SimulatedInput(rig.simulation, adc.channels()[0]).set(0)
            for taken in adc.noise(rates_sps, samples):
                spreads.append(Spread(*taken))
    except KeyboardInterrupt:
        raise PackhalError(f"stopped after {len(spreads)} sets of samples") from None
    finally:
        if spreads:
            _report(spreads, board, loaded.settings.simulated, files, json)


def _report(
    spreads: Sequence[Spread], board: str, simulated: bool, files: dict[str, Path], json: bool
) -> None:
    title = f"{'SIMULATED: ' * simulated}{board} noise, {len(spreads[0].values)} samples each"
    records = [spread.as_record() for spread in spreads]
    warnings = list(_warnings(spreads))
    if json:
        results = []
        for spread in spreads:
            counts, edges = (array.tolist() for array in spread.histogram())
            results.append(spread.as_record() | {"histogram": counts, "edges": edges})
        names = {key: str(path) for key, path in files.items()}
        facts = {"simulated": simulated, "board": board, "warnings": warnings}
        print(json_line(facts | {"results": results} | names))
    else:
        saved = "saved in " + ", ".join(map(str, files.values()))
        print("\n".join(map(printable, [title, *_table(spreads), *warnings, saved])))
    with write_csv(files["file"], [*records[0], "simulated"]) as table:
        table.write_all([*record.values(), int(simulated)] for record in records)
    with write_csv(files["samples_file"], ["input", "value", "unit", "simulated"]) as table:
        for spread in spreads:
            unit = spread.shown_in[-1]
            table.write_all((spread.label, v, unit, int(simulated)) for v in spread.values.tolist())
    _plot(spreads, title, files["plot"])


def _warnings(spreads: Sequence[Spread]) -> Iterator[str]:
    if any(s.rate_sps and abs(s.values.mean()) > _SHORTED * s.span for s in spreads):
        yield "The mean is far from zero. TI's figures are for inputs shorted to ground."
    if any(spread.rms == 0 for spread in spreads):
        yield "Where every sample is the same code, the noise is too small to measure."


def _table(spreads: Sequence[Spread]) -> Iterator[str]:
    headings = ("mean", "RMS", "p-p", "ENOB", "TI mean", "TI RMS", "TI ENOB")
    yield " " * 13 + "".join(f"{heading:>9}" for heading in headings) + "  histogram"
    for spread in spreads:
        scale, values = _SHOWN[spread.shown_in], spread.values
        own = (float(values.mean()), spread.rms, float(np.ptp(values)))
        cells = []
        for amounts, rms in ((own, spread.rms), ((spread.ti_mean, spread.ti_rms), spread.ti_rms)):
            cells += ["-" if amount is None else _figure(amount * scale) for amount in amounts]
            cells.append("-" if (enob := spread.enob(rms)) is None else f"{enob:.1f}")
        counts, _ = spread.histogram()
        bars = "".join(_BARS[math.ceil(8 * count / counts.max())] for count in counts)
        row = "".join(f"{cell:>9}" for cell in cells)
        yield f"{spread.label:>9}, {_unit(spread)}{row}  {bars}"


def _figure(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1000 else f"{value:.0f}"


def _unit(spread: Spread) -> str:
    return spread.shown_in.replace("u", "µ")


def _plot(spreads: Sequence[Spread], title: str, path: Path) -> None:
    columns = min(len(spreads), 4)
    rows = math.ceil(len(spreads) / columns)
    with figure(path, rows=rows, columns=columns, title=title, share_x=False) as plots:
        for axes in plots[len(spreads) :]:
            axes.set_visible(False)
        for axes, spread in zip(plots, spreads, strict=False):
            scale, (counts, edges) = _SHOWN[spread.shown_in], spread.histogram()
            axes.stairs(counts, edges * scale, fill=True)
            ti = "" if spread.ti_rms is None else f" (TI {spread.ti_rms * scale:.3f})"
            axes.set_title(f"{spread.label}\nRMS {spread.rms * scale:.3f}{ti}", fontsize=10)
            axes.set_xlabel(_unit(spread))
        for axes in plots[::columns]:
            axes.set_ylabel("samples")
