"""Notices a step in the current, and how each cell answered it."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

# The voltages and the current are converted apart, so both are taken while the current holds.
_STEADY_S = 0.7
_STEADY_READINGS = 4
_STEADY_SHARE = 0.05
_LONGEST_STEP_S = 6.0
_SMALLEST_STEP_C = 0.2


class Step(NamedTuple):
    """The change of the current, and of each cell's voltage."""

    current_a: float
    cells_v: list[float]


class StepFinder:
    def __init__(self, capacity_ah: float) -> None:
        self._smallest_a = _SMALLEST_STEP_C * capacity_ah
        self._held_a: float | None = None
        self._held_since_s = -math.inf
        self._steady: deque[tuple[float, float, Sequence[float]]] = deque(maxlen=_STEADY_READINGS)

    def update(
        self, now_s: float, cells_v: Sequence[float] | None, current_a: float | None
    ) -> Step | None:
        if current_a is None:
            return None
        held_a = current_a if self._held_a is None else self._held_a
        if abs(current_a - held_a) > _STEADY_SHARE * max(abs(held_a), 2 * self._smallest_a):
            held_a, self._held_since_s = current_a, now_s
        self._held_a = held_a
        if cells_v is None or now_s - self._held_since_s < _STEADY_S:
            return None
        step = None
        if (
            self._steady
            and self._steady[-1][0] < self._held_since_s
            and (abs(current_a - self._steady[-1][1]) < self._smallest_a)
        ):
            # The current has been elsewhere meanwhile.
            self._steady.clear()
        if self._steady:
            # The oldest, as the newest voltages may show a step that the current did not yet.
            was_s, was_a, was_v = self._steady[0]
            if abs(current_a - was_a) >= self._smallest_a:
                held = len(self._steady) == _STEADY_READINGS
                self._steady.clear()
                if held and now_s - was_s <= _LONGEST_STEP_S:
                    changes_v = [now - was for now, was in zip(cells_v, was_v, strict=True)]
                    step = Step(current_a - was_a, changes_v)
        self._steady.append((now_s, current_a, cells_v))
        return step
