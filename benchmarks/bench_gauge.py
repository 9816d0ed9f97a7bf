"""The gauge's speed and memory, and its long runs on the fake pack."""

import importlib
import io
import itertools
import math
import sys
import tempfile
import tracemalloc
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from benchmarks.figure import Figure, cpu_seconds
from packhal.bms.gauge import (
    DEFAULT_MODELS,
    CountingGauge,
    Gauge,
    GaugeInput,
    ModelGauge,
    load_cell_model,
)
from packhal.bms.limits import CurrentLimiter
from packhal.tools.cli import main

# The runs are those of the tests, which keep them short.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
_fake = importlib.import_module("support.gauged_pack")

_MODEL = "panasonic-18650pf"
_PACK_AH = 12.6
_WEAK_CELL = 4


def _samples(cells: int, count: int, step_s: float) -> list[GaugeInput]:
    """A drive down to a third, a charge, and so on."""
    bench, currents, samples = _fake.Bench(series=cells, soc=0.8), _fake.drive(0), []
    charging = False
    for _ in range(count):
        charging = bench.soc < (0.8 if charging else 0.3)
        bench.draw(6.0 if charging else 3 * next(currents))
        samples.append(bench.step(step_s))
    return samples


def _replay(folder: Path) -> list[Figure]:
    samples = _samples(1, 40_000, 1.0)

    def replay_of(rows: int) -> Any:
        log = folder / f"{rows}.csv"
        lines = (
            f"{s.time_s:.0f},{s.cells_v[0]:.4f},{s.current_a:.3f},{s.temperature_c:.1f}\n"
            for s in samples[:rows]
            if s.cells_v
        )
        log.write_text("time_s,voltage_v,current_a,temperature_c\n" + "".join(lines))
        call = ["gauge", "replay", str(log), "--cell", _MODEL, "--out", str(folder / "out.csv")]

        def job() -> None:
            with redirect_stdout(io.StringIO()):
                if main([*call, "--rated-ah", str(_PACK_AH), "--stand-in"]):
                    raise RuntimeError("the replay failed")

        return job

    rate = len(samples) / cpu_seconds(replay_of(len(samples)), repeats=3)
    peaks = []
    for job in (replay_of(8_000), replay_of(32_000)):
        tracemalloc.start()
        job()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return [
        Figure("replay of a 1 Hz log, file to file", rate, "rows/s", at_least=20_000),
        Figure(
            "its peak memory, for a log four times as long", peaks[1] / peaks[0], "x", at_most=1.2
        ),
    ]


def _cycle_costs() -> list[Figure]:
    samples = _samples(15, 8_000, 0.25)

    def cost_ms(make_gauge: Any) -> float:
        def job() -> None:
            gauge: Gauge = make_gauge(cells=15, capacity_ah=_PACK_AH)
            limiter = CurrentLimiter(_fake.limit_settings())
            for s in samples:
                limiter.update(
                    time_s=s.time_s,
                    cells_v=s.cells_v,
                    temperatures_c=(25.0, 26.0),
                    current_a=s.current_a,
                    charge=gauge.update(s),
                )

        return 1000 * cpu_seconds(job, repeats=3) / len(samples)

    model = load_cell_model(_MODEL)
    modelled = cost_ms(lambda **pack: ModelGauge(model, stand_in=True, **pack))
    counted = cost_ms(lambda **pack: CountingGauge(chemistry="nmc", **pack))
    return [
        Figure("model gauge and limits, 15 cells at 4 Hz", modelled, "ms a call", at_most=0.15),
        Figure("counting gauge and limits, likewise", counted, "ms a call", at_most=0.15),
    ]


def _month(chemistry: str, *, stand_in: bool, at_most: float | None = None) -> list[Figure]:
    bench = _fake.Bench(chemistry=chemistry, gain=1.01, offset_a=_PACK_AH / 100)
    model = load_cell_model(_MODEL) if stand_in else _fake.fitted_model(chemistry)
    gauge = ModelGauge(model, cells=10, capacity_ah=_PACK_AH, stand_in=stand_in)
    worst, covered, rows, alarms = 0.0, 0, 0, 0
    for state, error in _fake.cycle_partly(bench, gauge, days=30, step_s=120.0):
        rows += 1
        covered += abs(error) <= 2 * state.soc_sigma
        alarms += bool(state.weak_cells)
        # A start under load takes ten minutes to settle, and a day on LFP or an unknown curve.
        if bench.clock.now() > (600 if chemistry == "nmc" and not stand_in else 86400):
            worst = max(worst, abs(error))
    name = f"a biased month, {chemistry}, {'stand-in' if stand_in else 'fitted'} model"
    return [
        Figure(f"{name}: worst error", 100 * worst, "points", at_most=at_most),
        Figure(f"{name}: within 2 sigma", 100 * covered / rows, "%", at_least=90),
        Figure(f"{name}: false weak cells", alarms, "rows", at_most=0),
    ]


def _weak_cell(*, stand_in: bool) -> list[Figure]:
    bench = _fake.Bench(gain=1.01, offset_a=_PACK_AH / 100)
    bench.pack.weaken_cell(_WEAK_CELL, capacity=0.8, resistance=1)
    model = load_cell_model(_MODEL) if stand_in else _fake.fitted_model("nmc")
    gauge = ModelGauge(model, cells=10, capacity_ah=_PACK_AH, stand_in=stand_in)
    states = [state for state, _ in _fake.cycle_partly(bench, gauge, days=4, step_s=60.0)]
    unnamed = [state.cycles for state in states if state.weak_cells != (_WEAK_CELL,)]
    cycles = unnamed[-1] if states[-1].weak_cells == (_WEAK_CELL,) else math.inf
    found_ah = states[-1].cells_capacity_ah[_WEAK_CELL - 1] or math.inf
    error = found_ah / bench.pack.capacities_ah[_WEAK_CELL - 1] - 1
    name = f"a cell 20 % short, {'stand-in' if stand_in else 'fitted'} model"
    return [
        Figure(f"{name}: named for good after", cycles, "cycles", at_most=5),
        Figure(f"{name}: error of its capacity", 100 * error, "%"),
    ]


def _limits() -> list[Figure]:
    rebounds, overshoots = [], []
    for chemistry, ambient_c, delay_s, resistance in itertools.product(
        ("nmc", "lfp"), (8.0, 25.0), (0, 3, 10), (1.0, 3.0)
    ):
        bench = _fake.Bench(series=3, chemistry=chemistry, soc=0.85, ambient_c=ambient_c)
        bench.pack.weaken_cell(2, capacity=1.0, resistance=resistance)
        # A cell that warms can rightly take more, which would pass for a rebound.
        bench.pack.hold_temperature(ambient_c)
        model = load_cell_model(DEFAULT_MODELS[chemistry])
        gauge = ModelGauge(model, cells=3, capacity_ah=_PACK_AH, stand_in=True)
        settings = _fake.limit_settings(chemistry)
        limits, volts = _fake.obey(
            bench, settings, sign=1, seconds=2400, delay_s=delay_s, gauge=gauge
        )
        rebounds.append(_fake.rebound([limit.current_a for limit in limits]) / settings.charge_a)
        overshoots.append(max(volts) - settings.cell_max_v)
    return [
        Figure(
            "24 obedient chargers: worst rebound of the limit",
            100 * max(rebounds),
            "% of rated",
            at_most=5,
        ),
        Figure("24 obedient chargers: worst overshoot", 1000 * max(overshoots), "mV"),
    ]


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        replay = _replay(Path(folder))
    return [
        *replay,
        *_cycle_costs(),
        *_month("nmc", stand_in=False, at_most=3),
        *_month("nmc", stand_in=True),
        *_month("lfp", stand_in=False),
        *_weak_cell(stand_in=False),
        *_weak_cell(stand_in=True),
        *_limits(),
    ]
