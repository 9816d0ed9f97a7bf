"""Ordinary service in place of a cycler's tests: the gauge finds the charge and the curve."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

from packhal.bms.gauge import DEFAULT_MODELS, GaugeInput, ModelGauge, load_cell_model
from packhal.bms.gauge.learned import learned_cell
from packhal.bms.gauge.model import Floats
from packhal.hal import ConfigError
from packhal.tools.gauge.fit_data import Blocks
from packhal.tools.gauge.slow_test import CellLog, SlowCurve
from packhal.tools.store.reader import Span, StoreReader

_MOST_STORE_ROWS = 500_000
# A store does not know for how long the service was stopped, as its wall clock may have been set.
_BETWEEN_RUNS_S = 7200.0
_LFP_BELOW_V = 3.42
# The variance that the count gains while one rated capacity moves.
_COUNT_VARIANCE = 0.005**2


@dataclass(frozen=True)
class Survey:
    """What the gauge found in some logs."""

    curve: SlowCurve
    hysteresis_v: Floats
    depths: list[Floats]
    """For each block of each log, the charge below full over the rated capacity."""


def is_store(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            return stream.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def read_store(path: Path) -> CellLog:
    """The newest samples, as the log of the pack's mean cell."""
    rows: deque[tuple[float, float, float, float]] = deque(maxlen=_MOST_STORE_ROWS)
    run, start_s, last_s, last_ah = None, 0.0, 0.0, None
    for sample in StoreReader(path).samples(Span()):
        record = sample.record
        if not record.cells_v or record.current_a is None:
            continue
        if sample.run != run:
            run, start_s, last_ah = sample.run, last_s + _BETWEEN_RUNS_S - record.time_s, None
        time_s, current_a = start_s + record.time_s, record.current_a
        if time_s <= last_s:
            continue
        # The samples are thinned, and the count holds what flowed between them.
        if last_ah is not None and record.counted_ah is not None:
            current_a = 3600 * (record.counted_ah - last_ah) / (time_s - last_s)
        known_c = [celsius for celsius in record.temperatures_c if celsius is not None]
        rows.append((time_s, fmean(record.cells_v), current_a, fmean(known_c or [math.nan])))
        last_s, last_ah = time_s, record.counted_ah
    if not rows:
        raise ConfigError(f"{path} holds no samples with cell voltages and a current")
    names = ("time_s", "voltage_v", "current_a", "temperature_c")
    return CellLog(path.name, dict(zip(names, np.array(rows).T, strict=True)))


def chemistry_in(logs: Sequence[Blocks]) -> str:
    volts = np.concatenate([log.voltage_v for log in logs])
    return "lfp" if np.quantile(volts, 0.6) < _LFP_BELOW_V else "nmc"


def survey(logs: Sequence[Blocks], chemistry: str, rated_ah: float) -> Survey:
    """One gauge goes through the logs in turn, and keeps what it has learned between them."""
    stand_in = load_cell_model(DEFAULT_MODELS[chemistry])
    gauge = ModelGauge(stand_in, cells=1, capacity_ah=rated_ah, stand_in=True)
    depths, start_s = [], 0.0
    for log in logs:
        estimates = []
        for time_s, volts, c_rate, celsius in log.as_samples():
            gauge.update(GaugeInput(start_s + time_s, (volts,), c_rate * rated_ah, celsius))
            estimates.append(gauge.rated_soc() or (0.5, 1.0))
        socs, sigmas = np.array(estimates).T
        # At 0 the figure is clipped, so it says nothing.
        sigmas[socs == 0] = 1.0
        offset = gauge.save()["offset_a"] / rated_ah
        depths.append(_with_hindsight(1 - socs, sigmas, log, offset))
        start_s += log.end_s[-1] + _BETWEEN_RUNS_S
    rest_v, hysteresis_v, capacity_ah = learned_cell(gauge.save(), stand_in)
    return Survey(SlowCurve(rest_v, capacity_ah, 0.0), hysteresis_v, depths)


def _with_hindsight(depths: Floats, sigmas: Floats, log: Blocks, offset: float) -> Floats:
    """Counts back from wherever the gauge was surer later, such as the end of a charge."""
    counted = log.rated_charge - offset * log.time_s / 3600
    steps, breaks = np.diff(counted, append=counted[-1]).tolist(), [*log.after_gap[1:], True]
    result, depth, variance = depths.copy(), 0.0, math.inf
    for index in reversed(range(len(depths))):
        depth += steps[index]
        variance = math.inf if breaks[index] else variance + _COUNT_VARIANCE * abs(steps[index])
        if sigmas[index] ** 2 < variance:
            depth = depths[index] + log.end_charge[index] - log.rated_charge[index]
            variance = sigmas[index] ** 2
        result[index] = depth
    return np.maximum(result, 0)
