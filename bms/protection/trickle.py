"""Holds the charge into a deeply discharged cell to a trickle."""

import math

_TRICKLE_C = 0.1
_TOLERANCE = 1.1
# A charger that gives more is let through in bursts of this many seconds' trickle.
_BURST_S = 5.0
_RECOVERED_ABOVE_V = 0.15
_RECOVERED_FOR_S = 2.0
# Half an hour's trickle lifts any cell that is not shorted.
_MOST_CHARGE = 0.05


class Trickle:
    def __init__(self, capacity_ah: float, below_v: float) -> None:
        self.current_a = _TRICKLE_C * capacity_ah
        self.below_v = below_v
        self._most_as = _MOST_CHARGE * 3600 * capacity_ah
        self._time_s = -math.inf
        self._excess_as = self._given_as = 0.0
        self._recovered_s: float | None = None
        self.cell: int | None = None
        """The cell that needs it, if any does."""
        self.pausing = False
        """Whether the charge has to stop for now, to keep its mean down."""

    @property
    def failed(self) -> bool:
        return self._given_as > self._most_as

    def try_again(self) -> None:
        self._given_as = 0.0

    def update(self, now_s: float, lowest: tuple[float, int], current_a: float) -> None:
        """`lowest` is the lowest cell's voltage and number."""
        step_s, self._time_s = min(now_s - self._time_s, 60.0), now_s
        if self.cell is None:
            # Under load a cell only sags.
            if lowest[0] < self.below_v and current_a > -self.current_a:
                self.cell = lowest[1]
            return
        allowed_a = _TOLERANCE * self.current_a
        self._given_as = max(0.0, self._given_as + current_a * step_s)
        self._excess_as = max(0.0, self._excess_as + (current_a - allowed_a) * step_s)
        self.pausing = self._excess_as > (0.0 if self.pausing else _BURST_S * self.current_a)
        if lowest[0] < self.below_v + _RECOVERED_ABOVE_V or current_a > allowed_a:
            self._recovered_s = None
        elif self._recovered_s is None:
            self._recovered_s = now_s
        elif now_s - self._recovered_s >= _RECOVERED_FOR_S:
            self.cell, self.pausing, self._recovered_s = None, False, None
            self._excess_as = self._given_as = 0.0
