"""Finds a current reading that is stuck, by a step of the cells that it does not show.

All cells step together only when the current does. A sensor with its leads shorted still has noise,
so a reading of about nothing is doubted too, if the cells go on polarising after the step.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import fmean, median_high
from typing import NamedTuple

_PERIOD_S = 0.9
_LONGEST_GAP_S = 5.0
_SMALLEST_STEP_V = 0.005
_SHARPER_THAN_BEFORE = 4.0
# A frozen, worn cell's resistance times its capacity: no cell answers a current by more.
_MOST_OHM_AH = 3.0
_CONFIRM_S = (3.0, 12.0)
_POLARISATION = 0.03
_LEAST_POLARISATION_V = 0.002
_DOUBTED_FOR_S = 2.0
_READINGS_KEPT = 100


class _Step(NamedTuple):
    from_s: float
    seen_s: float
    height_v: float
    after_v: float


class StuckCurrent:
    def __init__(self, capacity_ah: float, noise_a: float) -> None:
        self._most_ohm = _MOST_OHM_AH / capacity_ah
        self._noise_a = noise_a
        self._readings: deque[tuple[float, float]] = deque(maxlen=_READINGS_KEPT)
        self._before = (-math.inf, 0.0)
        self._slope_v_per_s = 0.0
        self._step: _Step | None = None
        self._until_s = -math.inf
        self._problem = ""

    def problem(self, now_s: float) -> str | None:
        return self._problem if now_s < self._until_s else None

    def update(self, now_s: float, cells_v: Sequence[float] | None, current_a: float) -> None:
        """`cells_v` is None while bleeding disturbs them."""
        if self._until_s == math.inf and current_a != self._readings[-1][1]:
            self._until_s = now_s
        self._readings.append((now_s, current_a))
        was_s, was_v = self._before
        if cells_v is None or now_s - was_s < _PERIOD_S:
            return
        median_v = median_high(cells_v)
        change_v, gap_s = median_v - was_v, now_s - was_s
        if self._step is not None:
            self._confirm(now_s, median_v, self._step)
        elif gap_s < _LONGEST_GAP_S and abs(change_v) > max(
            _SMALLEST_STEP_V, _SHARPER_THAN_BEFORE * abs(self._slope_v_per_s) * gap_s
        ):
            self._step = _Step(was_s, now_s, change_v, median_v)
        self._before = (now_s, median_v)
        self._slope_v_per_s = change_v / gap_s

    def _confirm(self, now_s: float, median_v: float, step: _Step) -> None:
        # From before the step, as the cells relax quickly just after a current that did show.
        around = [reading for reading in self._readings if reading[0] > step.from_s - 3]
        currents_a = [current_a for _, current_a in around]
        swing_a = max(currents_a) - min(currents_a)
        if swing_a > self._noise_a or now_s - step.seen_s > _CONFIRM_S[1]:
            self._step = None
            return
        before_a = [current_a for time_s, current_a in around if time_s <= step.from_s]
        after_a = [current_a for time_s, current_a in around if time_s > step.seen_s]
        if now_s - step.seen_s < _CONFIRM_S[0] or not before_a or len(after_a) < 3:
            return
        if abs(fmean(after_a) - fmean(before_a)) * self._most_ohm > abs(step.height_v):
            self._step = None
            return
        drift_v = (median_v - step.after_v) * math.copysign(1, step.height_v)
        polarised = drift_v > max(_POLARISATION * abs(step.height_v), _LEAST_POLARISATION_V)
        # A live converter too keeps one code for a second or two, by chance.
        long_enough = after_a[0] == before_a[-1] or now_s - step.seen_s > 2 * _CONFIRM_S[0]
        if long_enough and len(after_a) > 10 and min(after_a) == max(after_a):
            self._until_s = math.inf
        elif polarised and abs(after_a[-1]) < self._noise_a:
            self._until_s = now_s + _DOUBTED_FOR_S
        else:
            return
        self._step = None
        self._problem = (
            f"every cell stepped by {1e3 * step.height_v:+.0f} mV, but the current still reads "
            f"{after_a[-1]:.2f} A"
        )
