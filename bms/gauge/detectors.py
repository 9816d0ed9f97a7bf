"""Moments that say something certain: the end of a charge, and a current of zero."""

import math

from packhal.bms.gauge.curves import CHARGE_V, Window
from packhal.bms.gauge.interface import GaugeInput

_QUIET_C_RATE = 0.017
_STEADY_C_RATE = 0.003
_QUIET_S = 60.0
_QUIET_AGAIN_S = 1800.0
# More than this through open FETs is no offset: one of them has failed.
_MOST_OFFSET_C_RATE = 0.05

_BELOW_CHARGE_V = {"nmc": 0.04, "lfp": 0.07}
_TAPERED_C_RATE = 0.1
_ENDED_C_RATE = 0.03
_CHARGING_C_RATE = 0.005
# The charge still to come when a charger stops, for each C that it was giving.
_TAPER_H = {"nmc": 0.25, "lfp": 0.05}
_USUAL_END_C_RATE = 0.05
_HELD_S = 120.0
# When a strong charge is interrupted, the current is gone seconds before the voltage has fallen.
# Smoothing the current keeps that from passing for a taper.
_SMOOTHING_S = 15.0
_FULL_UNTIL = 0.01


def is_disconnected(sample: GaugeInput, c_rate: float) -> bool:
    return sample.disconnected and abs(c_rate) < _MOST_OFFSET_C_RATE


class QuietDetector:
    """Finds a small, steady reading after a load has stopped: it may be the sensor's offset."""

    def __init__(self) -> None:
        self._previous_c_rate: float | None = None
        self._level: float | None = None
        self._seconds = 0.0
        self._charge = 0.0
        self._due_s = _QUIET_S

    def add(self, seconds: float, c_rate: float, rms_c_rate: float) -> float | None:
        """The mean reading, after a minute of quiet and then now and again."""
        previous, self._previous_c_rate = self._previous_c_rate, c_rate
        quiet = rms_c_rate < _QUIET_C_RATE
        if not quiet or self._level is None or abs(c_rate - self._level) > _STEADY_C_RATE:
            # The tail of a constant-voltage charge also ends small and steady, but creeps there.
            stepped = previous is None or abs(previous - c_rate) > _STEADY_C_RATE
            self._level = c_rate if quiet and stepped else None
            self._seconds = self._charge = 0.0
            self._due_s = _QUIET_S
            return None
        self._seconds += seconds
        self._charge += seconds * c_rate
        if self._seconds < self._due_s:
            return None
        reading = self._charge / self._seconds
        self._seconds, self._charge, self._due_s = 0.0, 0.0, _QUIET_AGAIN_S
        return reading


class FullDetector:
    """Finds the end of a charge: the highest cell held at the charge voltage by a small current."""

    def __init__(self, chemistry: str) -> None:
        self._chemistry = chemistry
        self._held_s = 0.0
        self._held_c_rate = 0.0
        self._drawn = 0.0
        self.full = False
        self.set_window(Window())

    def set_window(self, window: Window) -> None:
        usual_v = CHARGE_V[self._chemistry]
        charge_v = window.full_v or usual_v
        if window.suits(self._chemistry):
            charge_v = min(charge_v, usual_v)
        self.fills_the_cell = not window.stops_short(self._chemistry)
        self._threshold_v = charge_v - _BELOW_CHARGE_V[self._chemistry]

    def shortfall(self, c_rate: float) -> float:
        """How far below full a charge that ended at `c_rate` leaves the cell."""
        return min(_TAPER_H[self._chemistry] * max(c_rate - _USUAL_END_C_RATE, 0.0), 0.5)

    def add(self, step_s: float, c_rate: float, highest_v: float, *, cut_off: bool) -> float | None:
        """The C-rate at which the charge ended, at the moment that it is found to have."""
        if c_rate > _CHARGING_C_RATE and highest_v >= self._threshold_v:
            keep = math.exp(-step_s / _SMOOTHING_S) if self._held_s else 0.0
            self._held_c_rate = c_rate + keep * (self._held_c_rate - c_rate)
            self._held_s += step_s
            ended = self._held_s >= _HELD_S and (self._held_c_rate < _ENDED_C_RATE or cut_off)
        else:
            ended = self._held_s >= _HELD_S and self._held_c_rate < _TAPERED_C_RATE
            ended |= cut_off and self._held_s > 0
            self._held_s = 0.0
        if self.full:
            self._drawn = max(self._drawn - c_rate * step_s / 3600, 0.0)
            self.full = self._drawn < _FULL_UNTIL
        if not ended:
            return None
        self.full, self._drawn, self._held_s = True, 0.0, 0.0
        return self._held_c_rate
