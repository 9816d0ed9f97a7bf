"""`packhal capture`: copies a board's blocks to a file, and keeps count of what is missing."""

import math
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from packhal.hal import BusError, ConfigError, DataError, DeviceStateError, PackhalError
from packhal.tools.boards.adc import AdcBoard, Rows, Source
from packhal.tools.boards.registry import built_in_boards
from packhal.tools.capture.formats import open_capture
from packhal.tools.insulation import describe_result, measure_insulation, write_trace
from packhal.tools.progress import progress
from packhal.tools.rig import Rig
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.opening import connect
from packhal.tools.rig.schema import RigFile
from packhal.tools.rig.supervision import by_rank
from packhal.tools.signals import stop_on_signals
from packhal.tools.terminal import json_line, printable
from packhal.tools.toml import nearest

_ERRORS_IN_A_ROW = 3


@dataclass(slots=True, kw_only=True)
class Tally:
    """Of what is in the file."""

    simulated: bool
    board: str
    file: str
    calibrated: bool = False
    samples: int = 0
    duration_s: float = 0.0
    rate_sps: float | None = None
    nominal_sps: float | None = None
    gaps: int = 0
    lost: int = 0
    lost_is_estimate: bool = False
    corrupted: int = 0
    over_range: int = 0
    errors: int = 0
    last_error: str | None = None
    uncompensated: int = 0
    why_uncompensated: str | None = None
    complete: bool = False

    def add(self, rows: Rows, source: Source) -> None:
        self.samples += len(rows)
        self.duration_s = float(rows["time_s"][-1])
        self.rate_sps = (self.samples - 1) / self.duration_s if self.duration_s > 0 else None
        self.gaps += int(np.count_nonzero(rows["lost"] | rows["lost_is_estimate"]))
        self.lost += int(rows["lost"].sum())
        self.lost_is_estimate |= bool(rows["lost_is_estimate"].any())
        self.over_range += int(np.count_nonzero(rows["over_range"]))
        self.corrupted = source.corrupted
        if source.warning is not None:
            self.why_uncompensated = source.warning
            self.uncompensated += int(np.count_nonzero(rows["compensated"] == 0))

    def describe(self) -> Iterator[str]:
        state = "calibrated" if self.calibrated else "not calibrated"
        yield (
            f"{'SIMULATED: ' * self.simulated}{self.samples} samples of the {self.board} ({state}) "
            f"over {self.duration_s:.3f} s in {self.file}{'' if self.complete else ', cut short'}"
        )
        if self.rate_sps is not None:
            nominal = f" (nominal {self.nominal_sps:g})" if self.nominal_sps else ""
            yield f"real rate   {self.rate_sps:.1f} samples a second{nominal}"
        lost = f", with {'about ' * self.lost_is_estimate}{self.lost} samples lost"
        corrupted = f", {self.corrupted} of them corrupted" * bool(self.corrupted)
        yield f"gaps        {self.gaps}{lost}{corrupted}" if self.gaps else "gaps        none"
        if self.over_range:
            yield f"over range  {self.over_range} samples, which have no value"
        if self.errors:
            yield f"errors      {self.errors}; the last: {self.last_error}"
        if self.uncompensated:
            yield f"WARNING: {self.uncompensated} not compensated: {self.why_uncompensated}"


def choose_board(settings: RigFile, name: str | None) -> str:
    if name is not None and is_bridge(settings, name):
        raise ConfigError(
            f"the {name} is recorded by `packhal capture --insulation`, which closes its switches"
        )
    boards = [board.name for board in by_rank(settings.parts()) if isinstance(board, AdcBoard)]
    if not boards:
        kinds = [kind for kind, board in built_in_boards().items() if issubclass(board, AdcBoard)]
        raise ConfigError(
            f"this needs a rig with a {' or a '.join(sorted(kinds))}, such as demo-hv"
        )
    if name is not None and name.lower() not in boards:
        raise ConfigError(f"this rig has no ADC board {name!r:.60}; {nearest(name, boards)}")
    return (name or boards[0]).lower()


def adc_of(rig: Rig, name: str) -> AdcBoard[Any, Any]:
    board = rig.parts[name]
    assert isinstance(board, AdcBoard)
    return board


def capture(
    loaded: LoadedRig,
    board: str,
    path: Path,
    *,
    count: int | None = None,
    duration_s: float | None = None,
    rate_sps: float | None = None,
    json: bool = False,
    trace: Path | None = None,
) -> None:
    """Stops at a signal. After an error it reports what the file holds, and then raises."""
    tally = Tally(simulated=loaded.settings.simulated, board=board, file=str(path))
    signals: list[str] = []
    try:
        with (
            stop_on_signals(signals.append),
            connect(loaded, trace=trace) as rig,
            adc_of(rig, board).stream(rate_sps) as source,
            open_capture(path, source.dtype) as file,
            progress(board, count or duration_s) as advance,
        ):
            tally.nominal_sps = source.nominal_sps
            tally.calibrated = any(name.startswith(board) for name in rig.calibration.channels)
            for rows in _blocks(source, count, duration_s, tally, signals):
                rows["simulated"] = rig.simulated
                file.write(rows)
                advance(len(rows) if count else rows["time_s"][-1] - tally.duration_s)
                tally.add(rows, source)
    except PackhalError:
        tally.complete = False
        if tally.samples:
            _report(tally, json)
        raise
    _report(tally, json)


def capture_insulation(loaded: LoadedRig, path: Path, json: bool, trace: Path | None) -> None:
    with connect(loaded, trace=trace, armed=True) as rig:
        result, taken = measure_insulation(rig)
    write_trace(path, taken, rig.simulated)
    samples = len(taken.time_s)
    if json:
        facts = {"simulated": rig.simulated, "file": str(path), "samples": samples}
        print(json_line(facts | {"insulation": result.as_record()}))
    else:
        print(printable(f"{'SIMULATED: ' * rig.simulated}{samples} samples in {path}"))
        print(describe_result(result))


def is_bridge(settings: RigFile, name: str) -> bool:
    board = settings.parts().get(name.lower())
    return board is not None and board.measures_insulation


def _blocks(
    source: Source, count: int | None, duration_s: float | None, tally: Tally, signals: list[str]
) -> Iterator[Rows]:
    """With times from the first sample. None is empty."""
    wanted, end_s = count or sys.maxsize, duration_s or math.inf
    origin_s = None
    while not (tally.complete or signals):
        rows = _read(source, wanted, tally)
        if not len(rows):
            continue
        origin_s = rows["time_s"][0] if origin_s is None else origin_s
        rows["time_s"] -= origin_s
        # To the microsecond, or rounding would decide about a sample that is just on the end.
        in_time = rows[rows["time_s"].round(6) < max(end_s, 1e-6)]
        wanted -= len(in_time)
        if len(in_time):
            yield in_time
        tally.complete = not wanted or len(in_time) < len(rows)
    tally.complete |= count is None and duration_s is None


def _read(source: Source, most: int, tally: Tally) -> Rows:
    for _ in range(_ERRORS_IN_A_ROW - 1):
        try:
            return source.read(most)
        except (BusError, DataError, DeviceStateError) as error:
            tally.errors += 1
            tally.last_error = str(error)
    return source.read(most)


def _report(tally: Tally, json: bool) -> None:
    print(json_line(asdict(tally)) if json else "\n".join(map(printable, tally.describe())))
