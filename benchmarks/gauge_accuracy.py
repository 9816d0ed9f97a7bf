"""The gauge's errors on measured and simulated cells, each beside its target.

    python -m benchmarks.gauge_accuracy DATA [--simulated FOLDER] [--only PART ...]

DATA holds a folder of logs for each cell, as docs/gauge.md describes, and FOLDER the logs that
`benchmarks.gauge_simulated` has written. It exits with 1 if a target is missed.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.figure import Figure, report
from benchmarks.gauge_simulated import RUNS
from packhal.bms.gauge import DEFAULT_MODELS, GaugeInput, ModelGauge, load_cell_model
from packhal.bms.gauge.curves import NICKEL_FAMILIES
from packhal.bms.gauge.model import Floats
from packhal.tools.gauge.score import Discharge, ShownScore
from packhal.tools.tables import read_cell_log


class Cell(NamedTuple):
    folder: str
    chemistry: str
    rated_ah: float
    logs: str
    """None of them went into a shipped model."""


CALCE = Cell("calce_cs2", "nmc", 1.1, "age1 age2 age3 age4")
PANASONIC = Cell("panasonic_18650pf", "nmc", 2.9, "hwfet_25c mixed4_25c mixed4_0c")
A123 = Cell("a123_26650", "lfp", 2.5, "dyn_4a_25c dyn_3a_minus5c nycc_30c_second_cell")
LEAF = Cell("nissan_leaf", "nmc", 33.1, "cycles_1c cycles_2c hppc_10c hppc_25c hppc_40c")
NICKEL = (
    CALCE,
    PANASONIC,
    Cell("lg_18650hg2", "nmc", 3.0, "service_25c service_0c la92_us06_25c la92_0c"),
    LEAF,
)
LFP = (
    A123,
    Cell("lfp_18650", "lfp", 2.0, "drive_25c discharge_1c_25c"),
    Cell("lfp_26650", "lfp", 2.5, "steps_down_25c steps_up_25c"),
)
_NICKEL_TARGETS = (1.8, 2.2, 4.2)
_SCENARIOS = ("clean", "biased", "mid-start")
_NAMES = ("time_s", "voltage_v", "current_a", "temperature_c", "soc_ref")
_START_SOC = 0.7
_SETTLING_S = 600.0
_LONGEST_ROW_S = 300.0
_WARM_C = 15.0


class Result(NamedTuple):
    """Weighted by time, in points and per cent."""

    rms: float
    coverage: float
    sigma: float
    discharges: list[Discharge]


def load(path: Path) -> Floats:
    columns = read_cell_log(path)
    return np.column_stack([columns[name] for name in _NAMES])


def biased(rows: Floats, sign: int, offset_a: float) -> Floats:
    result = rows.copy()
    result[:, 2] += sign * (0.01 * rows[:, 2] + offset_a)
    return result


def run(rows: Floats, cell: Cell, *, fitted: bool = False, from_s: float = 0.0) -> Result:
    model = load_cell_model(DEFAULT_MODELS[cell.chemistry])
    gauge = ModelGauge(model, cells=1, capacity_ah=cell.rated_ah, stand_in=not fitted)
    shown, estimates, discharges = ShownScore(cell.chemistry, cell.rated_ah), [], []
    for time_s, volts, amps, celsius, _ in rows.tolist():
        discharges.append(
            shown.add(gauge.update(GaugeInput(time_s, (volts,), amps, celsius)), volts)
        )
        estimates.append(gauge.rated_soc())
    soc, sigma = np.array(estimates).T
    error, time_s = soc - rows[:, 4].clip(0, 1), rows[:, 0] - rows[0, 0]
    weights = np.minimum(np.diff(time_s, prepend=0), _LONGEST_ROW_S) * (time_s >= from_s)
    square, coverage, mean_sigma = np.average(
        [error**2, abs(error) <= 2 * sigma, sigma], 1, weights
    )
    ended = list(filter(None, [*discharges, shown.finish()]))
    return Result(100 * square**0.5, 100 * coverage, 100 * mean_sigma, ended)


def scenarios(rows: Floats, cell: Cell, *, fitted: bool) -> Iterator[tuple[str, Result]]:
    yield "clean", run(rows, cell, fitted=fitted)
    for sign in (1, -1):
        yield "biased", run(biased(rows, sign, cell.rated_ah / 100), cell, fitted=fitted)
    high = int(np.argmax(rows[:, 4] > _START_SOC))
    late = biased(rows[high + np.argmax(rows[high:, 4] <= _START_SOC) :], 1, cell.rated_ah / 100)
    yield "mid-start", run(late, cell, fitted=fitted, from_s=_SETTLING_S)


def measured(
    data: Path, name: str, cells: tuple[Cell, ...], targets: tuple[float, ...], *, fitted: bool
) -> Iterator[Figure]:
    results: list[tuple[Cell, str, Result]] = []
    warm = []
    for cell in cells:
        for log in cell.logs.split():
            rows = load(data / cell.folder / f"{log}.csv")
            found = list(scenarios(rows, cell, fitted=fitted))
            print(f"  {cell.folder}/{log}:", *(f"{r.rms:.2f}" for _, r in found), flush=True)
            results += [(cell, *each) for each in found]
            if rows[:, 3].min() > _WARM_C:
                warm.append(found[0][1].discharges)
    for scenario, target in zip(_SCENARIOS, targets, strict=True):
        rms = fmean(result.rms for _, kind, result in results if kind == scenario)
        yield Figure(f"{name}, {scenario}: RMS error", rms, "points", at_most=target)
    for cell in cells:
        own = [result for each, _, result in results if each == cell]
        covered, sigma = fmean(r.coverage for r in own), fmean(r.sigma for r in own)
        yield Figure(f"{name}, {cell.folder}: within 2 sigma", covered, "%", at_least=90)
        yield Figure(f"{name}, {cell.folder}: mean sigma", sigma, "points", at_most=3.5)
    if not fitted:
        yield from shown_figures(name, warm)


def shown_figures(name: str, logs: list[list[Discharge]]) -> Iterator[Figure]:
    shown = [100 * each.shown_at_end for log in logs for each in log]
    yield Figure(f"{name}: most shown at {len(shown)} warm cut-offs", max(shown), "%", at_most=3)
    later = [each for log in logs for each in log[1:] if each.from_full]
    if errors := [100 * abs(each.promised_ah / each.delivered_ah - 1) for each in later]:
        title = f"{name}: remaining_ah after {len(errors)} later charges"
        yield Figure(f"{title}, mean error", fmean(errors), "%", at_most=5)
        yield Figure(f"{title}, worst error", max(errors), "%")


def left_out(data: Path) -> Iterator[Figure]:
    """The two cells that resemble one of the gauge's typical curves, each without that curve."""
    generic, cobalt, spinel = NICKEL_FAMILIES
    for cell, others in ((CALCE, (generic, spinel)), (LEAF, (generic, cobalt))):
        with patch("packhal.bms.gauge.prior.NICKEL_FAMILIES", others):
            yield from measured(data, "left out", (cell,), _NICKEL_TARGETS, fitted=False)


def life(data: Path) -> Iterator[Figure]:
    """Four ages of one cell with a day between them, so that it ages in jumps."""
    parts, start_s = [], 0.0
    for log in CALCE.logs.split():
        parts.append(load(data / CALCE.folder / f"{log}.csv"))
        parts[-1][:, 0] += start_s
        start_s = parts[-1][-1, 0] + 86400
    result = run(np.vstack(parts), CALCE)
    yield Figure("a cell's life: RMS error", result.rms, "points", at_most=2.5)
    yield Figure("a cell's life: within 2 sigma", result.coverage, "%", at_least=90)
    yield from shown_figures("a cell's life", [result.discharges])


def shallow(folder: Path) -> Iterator[Figure]:
    for kind, target in (("NMC", 2.5), ("cobalt", 2.5), ("LFP", 5.0)):
        cell, results = Cell("", "lfp" if kind == "LFP" else "nmc", 1.0, ""), []
        for each in (each for each in RUNS if each.kind == kind):
            rows = load(folder / f"{each.name}.csv")
            results += [
                run(biased(rows, s, 1 / 500), cell, from_s=rows[-1, 0] / 2) for s in (1, -1)
            ]
        name = f"shallow cycling, {kind}, the worst of {len(results)} runs"
        yield Figure(f"{name}: RMS error", max(r.rms for r in results), "points", at_most=target)
        yield Figure(f"{name}: within 2 sigma", min(r.coverage for r in results), "%", at_least=90)


def main() -> int:
    parser = argparse.ArgumentParser(description="The gauge's errors, each beside its target.")
    parser.add_argument("data", type=Path, help="the folder that holds each cell's folder")
    parser.add_argument("--simulated", type=Path, help="the folder of the shallow-cycling logs")
    parser.add_argument("--only", nargs="+", default=(), help="the parts to run, by their names")
    options = parser.parse_args()
    data = options.data
    parts = {
        "nickel": measured(data, "nickel", NICKEL, _NICKEL_TARGETS, fitted=False),
        "left-out": left_out(data),
        "lfp": measured(data, "LFP", LFP, (0.95, 1.07, 3.44), fitted=False),
        "life": life(data),
        "fitted-nca": measured(data, "fitted", (PANASONIC,), (0.8, 0.9, 1.0), fitted=True),
        "fitted-lfp": measured(data, "fitted", (A123,), (1.0, 1.8, 4.5), fitted=True),
    } | ({"shallow": shallow(options.simulated)} if options.simulated else {})
    if unknown := set(options.only) - set(parts):
        parser.error(f"no part {', '.join(unknown)}; there are {', '.join(parts)}")
    missed = False
    for name in options.only or parts:
        print(name, flush=True)
        missed |= not report(parts[name])
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
