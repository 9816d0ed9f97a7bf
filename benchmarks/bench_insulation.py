"""The insulation solver and monitor on simulated circuits: accuracy, coverage and time to alarm."""

import importlib
import itertools
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.figure import Figure, cpu_seconds
from packhal.bms.insulation import InsulationResult, solve

# The circuits are those of the tests, which run a few of each.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
_traces = importlib.import_module("support.bridge_traces")
_rigs = importlib.import_module("support.insulation_rig")

_RANDOM_TRACES = 600
_CORNER_TRACES = 100
_BOARDS = 300
_BOARDS_WITH_ADC = 60
_RANDOM_FAULTS = 100
_BRIEF_FAULTS = 40
_HEALTHY_PACKS = 90
_FAULT_TIMES_S = (0.0, 0.04, 0.06, 0.1, 0.5, 1.0, 2.0, 2.05, 2.08, 3.0, 4.0, 4.09, 4.2, 4.27)


def _errors(result: InsulationResult, r_pos_ohm: float, r_neg_ohm: float) -> list[float]:
    pairs = ((result.r_pos.value, r_pos_ohm), (result.r_neg.value, r_neg_ohm))
    return [math.inf if value is None else value / truth - 1 for value, truth in pairs]


def _recorded() -> list[Figure]:
    errors = [
        _errors(solve(_traces.recorded(name)), truth["r_pos_ohm"], truth["r_neg_ohm"])
        for name, truth in _traces.recorded_truth().items()
        if name != "short_pos.csv"
    ]
    trace = _traces.recorded("driving.csv")
    return [
        Figure("ngspice traces: worst error", 100 * np.abs(errors).max(), "%", at_most=2),
        Figure("solving one trace", 1e3 * cpu_seconds(lambda: solve(trace)), "ms CPU"),
    ]


def _accuracy(name: str, packs: list[Any], at_least: float | None = None) -> list[Figure]:
    errors = np.array(
        [_errors(solve(_traces.simulate(pack)), pack.r_pos_ohm, pack.r_neg_ohm) for pack in packs]
    )
    bounds = np.array([_traces.cramer_rao(pack) for pack in packs])
    within = np.mean((np.abs(errors) < 0.02).all(axis=1))
    possible = np.mean([math.erf(0.02 / bound / math.sqrt(2)) for bound in bounds.max(axis=1)])
    efficiency = math.sqrt(np.mean((errors / bounds) ** 2))
    return [
        Figure(f"{name}: both within 2 %", float(100 * within), "%", at_least=at_least),
        Figure("  the share that the Cramér-Rao bound allows", float(100 * possible), "%"),
        Figure("  RMS of error / bound", efficiency, ""),
        Figure("  worst error", 100 * np.abs(errors).max(), "%"),
    ]


def _corner(r_pos_ohm: float, r_neg_ohm: float, shapes: tuple[str, ...]) -> list[Any]:
    """With 2 µF."""
    return [
        _traces.Pack(r_pos_ohm, r_neg_ohm, 1.2e-6, 0.8e-6, shape=shape, seed=seed)
        for seed, shape in zip(range(_CORNER_TRACES), itertools.cycle(shapes))
    ]


def _coverage(name: str, count: int, **rig_settings: object) -> list[Figure]:
    resistances, capacitances = [], []
    for seed in range(count):
        pack, result = _rigs.measure_random_pack(seed, **rig_settings)
        resistances += [
            _rigs.holds(result.r_pos, pack.r_pos_ohm),
            _rigs.holds(result.r_neg, pack.r_neg_ohm),
        ]
        capacitances.append(_rigs.holds(result.capacitance, pack.c_pos_f + pack.c_neg_f))
    held = 100 * float(np.mean(resistances))
    return [
        Figure(f"{name}: intervals that hold R", held, "%", at_least=92),
        Figure("  and C", 100 * float(np.mean(capacitances)), "%"),
    ]


def _alarm() -> list[Figure]:
    swept = [
        _rigs.alarm_after_fault(at_s, sides, ohm, c_pos_f=1e-6, c_neg_f=1e-6, seed=1)
        for at_s in _FAULT_TIMES_S
        for sides, ohm in ((["pos"], 30e3), (["neg"], 30e3), (["pos", "neg"], 0.0))
    ]
    # The slowest case: a terminal that is near the chassis already moves too little to notice.
    low = {"battery_v": 48.0, "r_pos_ohm": 100e3, "c_pos_f": 1e-6, "c_neg_f": 1e-6, "seed": 1}
    swept += [_rigs.alarm_after_fault(at_s, ["pos"], 3e3, **low) for at_s in (2.07, 2.09, 2.12)]
    rng = np.random.default_rng(0)
    for seed in range(_RANDOM_FAULTS):
        r_pos_ohm, r_neg_ohm = 250e3 * 40 ** rng.random(2)
        half_f = 1e-6 / (1000 ** rng.random() if seed % 4 == 0 else 1)
        swept.append(
            _rigs.alarm_after_fault(
                rng.uniform(0, 6),
                [["pos"], ["neg"], ["pos", "neg"]][seed % 3],
                35e3 / 100 ** rng.random(),
                battery_v=_rigs.driving_v if seed % 2 else 400.0,
                r_pos_ohm=r_pos_ohm,
                r_neg_ohm=r_neg_ohm,
                c_pos_f=half_f,
                c_neg_f=half_f,
                seed=seed,
            )
        )
    alarm_s, last_ok_s = np.max(swept, axis=0)
    return [
        Figure(f"{len(swept)} faults: longest time to the alarm", alarm_s, "s", at_most=3.8),
        Figure("  latest ok after a fault", max(0.0, 1e3 * last_ok_s), "ms", at_most=50),
    ]


def _brief_faults() -> list[Figure]:
    """5 kΩ, once, on either side, with 20 nF or 2 µF."""
    figures = []
    for length_s in (0.05, 0.5):
        found = 0
        for seed in range(_BRIEF_FAULTS):
            rng = np.random.default_rng(seed)
            at_s, half_f = rng.uniform(0.1, 4.2), rng.choice([1e-8, 1e-6])
            fault = {f"r_{rng.choice(['pos', 'neg'])}_ohm": _rigs.pulsed(5e3, length_s, 99, at_s)}
            rig = _rigs.make_rig(c_pos_f=half_f, c_neg_f=half_f, seed=seed, **fault)
            found += _rigs.first_fault(rig, at_s + length_s) is not None
        figures.append(Figure(f"faults of {length_s} s found", 100 * found / _BRIEF_FAULTS, "%"))
    return figures


def _healthy() -> list[Figure]:
    """1000 Ω/V to 100 times that, at 46 to 460 V, with a battery that moves by up to 7.5 %."""
    statuses = []
    for seed in range(_HEALTHY_PACKS):
        rng = np.random.default_rng(seed)
        mean_v, half_f = 46 * 10 ** rng.random(), 1e-6 / 1000 ** rng.random()
        r_pos_ohm, r_neg_ohm = 1000 * mean_v * 100 ** rng.random(2)
        swing = _traces.swing_v(_traces.SHAPES[seed % len(_traces.SHAPES)], seed) / 400
        volts = mean_v * (1 + np.concatenate([swing, swing[::-1]]))
        rig = _rigs.make_rig(
            battery_v=lambda time_s, volts=volts: volts[int(time_s * 2000) % len(volts)],
            r_pos_ohm=r_pos_ohm,
            r_neg_ohm=r_neg_ohm,
            c_pos_f=half_f,
            c_neg_f=half_f,
            seed=seed,
        )
        statuses += [rig.monitor.measure().status for _ in range(2)]
    alarms = statuses.count("warning") + statuses.count("fault")
    return [
        Figure(f"{len(statuses)} measurements of healthy packs: alarms", alarms, "", at_most=0),
        Figure("  unknown", statuses.count("unknown"), ""),
    ]


def measure() -> list[Figure]:
    random_packs = [_traces.random_pack(seed) for seed in range(_RANDOM_TRACES)]
    no_ramp = tuple(shape for shape in _traces.SHAPES if shape != "ramp")
    return [
        *_recorded(),
        *_accuracy(f"{_RANDOM_TRACES} random traces", random_packs, at_least=99),
        *_accuracy("10 MΩ and 10 MΩ", _corner(10e6, 10e6, _traces.SHAPES)),
        *_accuracy("20 kΩ and 20 kΩ", _corner(20e3, 20e3, _traces.SHAPES)),
        *_accuracy("20 kΩ and 10 MΩ", _corner(20e3, 10e6, no_ramp)),
        *_accuracy("20 kΩ and 10 MΩ, one straight ramp", _corner(20e3, 10e6, ("ramp",))),
        *_coverage(f"{_BOARDS} boards, ideal ADC", _BOARDS, circuit=_rigs.QUICK_CIRCUIT),
        *_coverage(
            f"{_BOARDS_WITH_ADC} boards, fake ADS7950",
            _BOARDS_WITH_ADC,
            quick=False,
            circuit=_rigs.FAKE_CIRCUIT,
        ),
        *_alarm(),
        *_brief_faults(),
        *_healthy(),
    ]
