"""TI's accuracy tests on simulated boards with datasheet-sized errors, through the commands' code.

The source and the multimeter are perfect, so these are the software's errors and the fake's.
"""

import contextlib
import io
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.figure import Figure
from packhal.fakes.tida03050 import FakeTIDA03050
from packhal.tools.bench.plans import make_plan
from packhal.tools.bench.sweep import measure_point
from packhal.tools.calibration.channels import SimulatedInput, find_channel
from packhal.tools.calibration.procedure import calibrate
from packhal.tools.files import write_csv
from packhal.tools.rig.loading import LoadedRig, load_rig
from packhal.tools.rig.opening import connect

_SEEDS = range(100)
_TIPD201_POINTS = 21
# Both ends of the inner band, and the places where a bowed line errs most, as shares of the range.
_SHUNT_SHARES = (-1, -0.5, -100 / 1300, 0, 100 / 1300, 0.5, 1)

_RIG = """\
version = 1
[tipd201]
spi = "simulated"
[tida03050]
spi = "simulated"
{compensation}
[tida03050.lmt01]
pulses = "simulated"
[simulation]
seed = {seed}
ambient_c = {ambient_c}
"""

LIMITS_PERCENT = {
    "TIPD201 current": 0.05,
    "TIPD201 voltage": 0.05,
    "TIDA-03050 within 100 A": 0.02,
    "TIDA-03050 to 1300 A": 0.05,
    "TIDA-03050 at 50 C": 0.05,
}


def worst_errors(seeds: Iterable[int]) -> dict[tuple[str, bool], list[float]]:
    """Each board's worst error in % of full scale, by test and by whether it was corrected."""
    errors = defaultdict(list)
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            for test, corrected, error in _one_board(Path(folder), seed):
                errors[test, corrected].append(error)
    return errors


def _one_board(folder: Path, seed: int) -> Iterator[tuple[str, bool, float]]:
    with write_csv(folder / "shunt.csv", ["temperature_c", "resistance_ohm"]) as table:
        table.write_all(FakeTIDA03050.resistance_table())
    loaded = _rig(folder, seed, 25, compensated=True)
    _calibrate(loaded, "tipd201.current", "tipd201.voltage")
    for quantity in ("current", "voltage"):
        points = _sweep(loaded, f"tipd201.{quantity}")
        yield from _both(f"TIPD201 {quantity}", points)
    _calibrate(loaded, "tida03050.shunt", "tida03050.amplifier")
    points = _sweep(loaded, "tida03050.current")
    yield from _both("TIDA-03050 within 100 A", [p for p in points if abs(p[0]) <= 100])
    yield from _both("TIDA-03050 to 1300 A", points)
    for compensated in (True, False):
        _calibrate(_rig(folder, seed, 25, compensated), "tida03050.shunt")
        points = _sweep(_rig(folder, seed, 50, compensated), "tida03050.current")
        yield "TIDA-03050 at 50 C", compensated, max(after for *_, after in points)


def _both(test: str, points: list[tuple[float, float, float]]) -> list[tuple[str, bool, float]]:
    _, before, after = zip(*points, strict=True)
    return [(test, False, max(before)), (test, True, max(after))]


def _rig(folder: Path, seed: int, ambient_c: float, compensated: bool) -> LoadedRig:
    compensation = 'shunt_table = "shunt.csv"' * compensated
    path = folder / "rig.toml"
    path.write_text(_RIG.format(seed=seed, ambient_c=ambient_c, compensation=compensation))
    return load_rig(path)


def _calibrate(loaded: LoadedRig, *channels: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        for channel in channels:
            calibrate(loaded, channel, yes=True)


def _sweep(loaded: LoadedRig, name: str) -> list[tuple[float, float, float]]:
    """Each input, and the size of its error without the calibration and with it."""
    channel = find_channel(loaded.settings, name)
    with connect(loaded) as rig:
        assert rig.simulation is not None
        plan = make_plan(channel, rig.calibration, count=_TIPD201_POINTS)
        targets = plan.targets
        if plan.rate_sps is not None:
            rig.tida03050.set_rate(plan.rate_sps)
            end_a = plan.span[1]
            targets = [s * (1300 if abs(s) < 0.1 else end_a) for s in _SHUNT_SHARES]
        source = SimulatedInput(rig.simulation, channel)
        points = [measure_point(rig, plan, source.set(round(target, 6))) for target in targets]
    errors = []
    for point in points:
        if point.uncorrected is None or point.error_percent is None:
            raise AssertionError(f"{name} is over range at {point.reference}")
        before = channel.percent(point.uncorrected - point.reference)
        errors.append((point.reference, abs(before), abs(point.error_percent)))
    return errors


def measure() -> list[Figure]:
    figures = []
    for (test, corrected), errors in worst_errors(_SEEDS).items():
        limit = LIMITS_PERCENT[test]
        state = ("" if corrected else "un") + ("compensated" if "50 C" in test else "calibrated")
        name = f"Simulated {test}, {state}"
        within = sum(error <= limit for error in errors)
        figures += [
            Figure(f"{name}: median", statistics.median(errors), "% FS"),
            Figure(f"{name}: worst", max(errors), "% FS", at_most=limit if corrected else None),
            Figure(f"{name}: meet TI's", within, f"of {len(errors)}"),
        ]
    return figures
