"""A log as the means of ten-second blocks, which is how the gauge sees it."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from packhal.bms.gauge.blocks import BLOCK_S, play
from packhal.bms.gauge.circuit import SOCS
from packhal.bms.gauge.model import LAGS_S, Floats
from packhal.hal import ConfigError
from packhal.tools.gauge.slow_test import CellLog, SlowCurve

_MIN_BLOCKS = 30
_LOADED_C_RATE = 0.1
_FULL_ABOVE = 0.98
# A log that puts this much back in is one of service, and its count alone would drift.
_RECHARGED = 0.3
_GAP_S = 3600.0
_MOST_BLOCKS = 3000


class Blocks:
    """Currents are C-rates, and charge is a fraction of the rated capacity."""

    def __init__(self, log: CellLog, rated_ah: float) -> None:
        self.name = log.name
        time_s, steps_s = log.columns["time_s"] - log.columns["time_s"][0], log.steps_s
        _, firsts, self._index = np.unique(
            time_s // BLOCK_S, return_index=True, return_inverse=True
        )
        lasts = np.append(firsts[1:], len(time_s)) - 1
        self._row_weights = np.clip(steps_s, 1e-3, BLOCK_S)
        self._weights = np.bincount(self._index, self._row_weights)
        gaps = steps_s > _GAP_S
        self.row_c_rate = np.where(gaps, 0.0, log.columns["current_a"] / rated_ah)
        self.row_temperature_c = _temperatures_c(log)
        self._first_v = float(log.columns["voltage_v"][0])
        row_charge = np.cumsum(self.row_c_rate * steps_s) / 3600

        self.time_s, self.end_s = self.mean(time_s), time_s[lasts]
        self.rated_charge, self.end_charge = self.mean(row_charge), row_charge[lasts]
        self.after_gap = gaps[firsts]
        self.voltage_v = self.mean(log.columns["voltage_v"])
        self.temperature_c = self.mean(self.row_temperature_c)
        self.c_rate = self.mean(self.row_c_rate)
        self.rms_c_rate = np.sqrt(self.mean(self.row_c_rate**2))
        self.lags = [self.mean(_lagged(self.row_c_rate, steps_s, lag_s)) for lag_s in LAGS_S]
        self.fitted = slice(None, None, -(-len(self.time_s) // _MOST_BLOCKS))
        """The blocks that enter the fit: a long log is thinned, to bound the time that it takes."""

        self.start_soc, self.start_is_sure, self.charge = 1.0, True, self.rated_charge
        """The state of charge is `start_soc` plus `charge`, a fraction of the curve's capacity."""
        self._sides = (0.0, self.charge)
        if len(self.time_s) < _MIN_BLOCKS or self.rms_c_rate.max() < _LOADED_C_RATE:
            raise ConfigError(
                f"{self.name} shows too little of the cell under load: a log needs five minutes "
                f"or more, with currents above {_LOADED_C_RATE * rated_ah:.2g} A"
            )

    def place_by_count(self, curve: SlowCurve, rated_ah: float) -> bool:
        """Place one discharge that starts full or at rest. False for any other log."""
        start_soc = float(np.interp(self._first_v, np.maximum.accumulate(curve.volts), SOCS))
        full = start_soc > _FULL_ABOVE and self.row_c_rate[0] < _LOADED_C_RATE
        recharged = self.rated_charge - np.minimum.accumulate(self.rated_charge)
        loaded = abs(self.row_c_rate[0]) > _LOADED_C_RATE and not full
        if loaded or recharged.max() > _RECHARGED or self.after_gap.any():
            return False
        self.start_soc, self.start_is_sure = 1.0 if full else start_soc, full
        self.charge = self.rated_charge * rated_ah / curve.capacity_ah
        return True

    def place_at(self, depths: Floats, curve: SlowCurve, rated_ah: float) -> None:
        """`depths` are the charge below full, over the rated capacity."""
        self.charge = -depths * rated_ah / curve.capacity_ah
        self.start_is_sure = bool(depths.min() < 1 - _FULL_ABOVE)

    def check_span(self, capacity: float) -> None:
        """Refuse a log that moves far more charge one way than `capacity` times the rating."""
        pieces = np.split(self.rated_charge, np.flatnonzero(self.after_gap))
        sweeps = [np.diff(_turning_points(piece)) for piece in pieces if len(piece)]
        if (most := float(np.abs(np.concatenate([[0.0], *sweeps])).max()) / capacity) > 1.3:
            raise ConfigError(
                f"{self.name} moves {most:.0%} of the cell's charge in one go: check that it is "
                "the same cell, and --rated-ah and the current's unit"
            )

    def as_samples(self) -> Iterator[tuple[float, float, float, float]]:
        """Each block's end, voltage, mean C-rate since the block before, and temperature."""
        steps_s = np.diff(self.end_s, prepend=self.end_s[0])
        c_rates = 3600 * np.diff(self.end_charge, prepend=0.0) / np.maximum(steps_s, 1e-9)
        c_rates[0] = self.c_rate[0]
        columns = (self.end_s, self.voltage_v, c_rates, self.temperature_c)
        return zip(*(column.tolist() for column in columns), strict=True)

    def mean(self, rows: Floats) -> Floats:
        return np.bincount(self._index, self._row_weights * rows) / self._weights

    def sides(self, width: float) -> Floats:
        """The hysteresis. A log that does not start full is taken to follow a discharge."""
        if width != self._sides[0]:
            steps = np.diff(self.rated_charge, prepend=0.0).tolist()
            start = float(self.start_soc + self.charge[0] > _FULL_ABOVE)
            sides = accumulate(steps, lambda side, step: play(side, step, width), initial=start)
            self._sides = (width, np.array(list(sides)[1:]))
        return self._sides[1]


def _turning_points(charge: Floats) -> list[float]:
    """Where a charge or a discharge ends; a reversal of less than `_RECHARGED` is none."""
    points = [low := float(charge[0])]
    high, direction = low, 0
    for value in charge.tolist():
        low, high = min(low, value), max(high, value)
        if direction >= 0 and value < high - _RECHARGED:
            points.append(high)
            low, direction = value, -1
        elif direction <= 0 and value > low + _RECHARGED:
            points.append(low)
            high, direction = value, 1
    return [*points, low if direction < 0 else high]


def _temperatures_c(log: CellLog) -> Floats:
    time_s, celsius = log.columns["time_s"], log.columns.get("temperature_c")
    if celsius is None or np.isnan(celsius).all():
        return np.full_like(time_s, 25.0)
    known = ~np.isnan(celsius)
    filled = np.where(known, celsius, np.interp(time_s, time_s[known], celsius[known]))
    return np.clip(filled, -40, 80)


def _lagged(c_rates: Floats, steps_s: Floats, lag_s: float) -> Floats:
    rows = zip(c_rates.tolist(), np.exp(-steps_s / lag_s).tolist(), strict=True)
    values = accumulate(rows, lambda lag, row: row[0] + (lag - row[0]) * row[1], initial=0.0)
    return np.array(list(values)[1:])
