"""Finds an open sense wire by bleeding each cell for a moment.

Past a break the input's filter capacitor holds a plausible voltage. Bleeding empties it, so the
cell reads almost nothing, and its neighbour so much that the monitor may give no voltages at all.
"""

import math
from collections.abc import Sequence
from statistics import median_high

from packhal.drivers.monitor import Alarm, PackReadings

# TI suggests 750 ms: a whole scan, and the time that the upper groups take to pass it down.
_PHASE_S = 0.75
_SCAN_S = 0.5
_COLLAPSED = 0.4
_TOO_LOW_TO_TEST_V = 0.5
# A test takes 0.08 As from each cell, so a pack at rest is seldom tested.
_PERIOD_IN_USE_S = 60.0
_PERIOD_AT_REST_S = 900.0
_SHORTEST_PERIOD_S = 3.0
_SUSPECT_FALL_V = 0.06
# A cell that rises is about to be bled anyway, which is as good as a test.
_SUSPECT_RISE_V = 0.25
# The cells are not read at one instant, so a step of the load parts them for a moment.
_STRAYING_S = 1.0
_RETEST_SHARE = 0.1
_MENDED_JUMP_V = 0.3


class WireTest:
    """Bleeds the odd cells and then the even ones. Neighbours together would hide a break."""

    def __init__(self, cells: int) -> None:
        self._phases = (tuple(range(1, cells + 1, 2)), tuple(range(2, cells + 1, 2)))
        self._phase: int | None = None
        self._phase_s = 0.0
        self._tested_s = -math.inf
        self._failed_s = math.inf
        self._passed_v = (-math.inf, -math.inf)
        self._unbled_v: Sequence[float] | None = None
        self._together_s = -math.inf
        self._wanted = False
        self.done = False
        """Whether there has been a result at all, and the readings are from after it."""
        self.problem: str | None = None
        """What the last test found, until another passes."""
        self.suspect = True
        """Whether the cells have moved apart since the wires were last found sound."""

    @property
    def bleeding(self) -> tuple[int, ...]:
        """The cells that it wants bled now."""
        return () if self._phase is None else self._phases[self._phase]

    def repeat(self) -> None:
        """Do not wait to test again a wire that was found open."""
        self._wanted = True

    def interrupt(self) -> None:
        """Give up a test that is running. It is still due."""
        self._phase = None

    def update(self, now_s: float, readings: PackReadings, in_use: bool) -> None:
        self.done |= _SCAN_S < now_s - self._tested_s < math.inf
        if Alarm.NOT_READY in readings.alarms:
            self._phase = self._unbled_v = None
        elif (problem := self._collapse(readings)) is not None:
            self._finish(now_s, problem)
        elif self._phase is not None:
            self._go_on(now_s, readings)
        elif readings.cells_v is not None:
            self._start_if_due(now_s, readings.cells_v, bool(readings.balancing), in_use)
        else:
            self._unbled_v = None

    def _collapse(self, readings: PackReadings) -> str | None:
        """Ordinary balancing shows a break just as a test does."""
        before_v, cells_v = self._unbled_v, readings.cells_v
        if not readings.balancing or before_v is None:
            return None
        if cells_v is None:
            if self._phase is None:
                return None
            why = readings.reasons.get("cells_v", "there were no voltages")
            return f"a sense wire is open: while its neighbour was bled, {why}"
        for cell in readings.balancing:
            was_v, now_v = before_v[cell - 1], cells_v[cell - 1]
            if was_v > _TOO_LOW_TO_TEST_V and now_v < _COLLAPSED * was_v:
                return (
                    f"a sense wire of cell {cell} is open: it fell from {was_v:.2f} V to "
                    f"{now_v:.2f} V when it was bled"
                )
        return None

    def _go_on(self, now_s: float, readings: PackReadings) -> None:
        if readings.balancing != self.bleeding or readings.cells_v is None:
            self._phase_s = now_s
        elif now_s - self._phase_s < _PHASE_S:
            return
        elif self._phase == 0:
            self._phase, self._phase_s = 1, now_s
        else:
            self._finish(now_s, None)

    def _finish(self, now_s: float, problem: str | None) -> None:
        before_v = self._unbled_v
        assert before_v is not None
        if problem is None:
            # What a load has once been shown to do needs no new test until the next regular one.
            earlier_v = self._passed_v if self.suspect else (0.0, 0.0)
            below_v, above_v = map(max, _extremes(before_v), earlier_v)
            self._passed_v, self._together_s = (below_v, above_v), now_s
            self._failed_s = math.inf
        else:
            self._failed_s = min(self._failed_s, now_s)
            self._unbled_v = None
        self.problem, self.suspect = problem, problem is not None
        self.done |= problem is not None
        self._phase, self._tested_s, self._wanted = None, now_s, False

    def _start_if_due(
        self, now_s: float, cells_v: Sequence[float], balancing: bool, in_use: bool
    ) -> None:
        before_v, since_s = self._unbled_v, now_s - self._tested_s
        if not balancing:
            self._unbled_v = cells_v
        if self.problem is None:
            (below_v, above_v), passed_v = _extremes(cells_v), self._passed_v
            if below_v < passed_v[0] + _SUSPECT_FALL_V and above_v < passed_v[1] + _SUSPECT_RISE_V:
                self._together_s = now_s
            self.suspect |= now_s - self._together_s > _STRAYING_S
            period_s = _PERIOD_IN_USE_S if in_use else _PERIOD_AT_REST_S
            due = since_s >= (_SHORTEST_PERIOD_S if self.suspect else period_s)
        else:
            self._wanted |= before_v is None and since_s > _SHORTEST_PERIOD_S
            self._wanted |= before_v is not None and math.dist(before_v, cells_v) > _MENDED_JUMP_V
            # Often at first, but a pack that is left like this must not be drained by the tests.
            period_s = min(_RETEST_SHARE * (now_s - self._failed_s), _PERIOD_AT_REST_S)
            due = since_s >= max(_SHORTEST_PERIOD_S, 0.0 if self._wanted else period_s)
            # An input that is still empty from the last test cannot fail the next.
            due &= min(cells_v) > _TOO_LOW_TO_TEST_V
        if due and self._unbled_v is not None:
            self._phase, self._phase_s = 0, now_s
            if balancing:
                self._unbled_v = cells_v


def _extremes(cells_v: Sequence[float]) -> tuple[float, float]:
    """How far the lowest and the highest cell lie from the middle one."""
    median_v = median_high(cells_v)
    return median_v - min(cells_v), max(cells_v) - median_v


def split_neighbours(cells_v: Sequence[float]) -> tuple[float, int]:
    """How far two neighbours stray from the other cells in opposite directions, and the lower one.

    It is the only sign of an open wire where no cell can be bled: what one cell gains, the next
    one loses.
    """
    median_v = median_high(cells_v)
    widest_v, widest_at = 0.0, 1
    below_v = cells_v[0] - median_v
    for cell in range(1, len(cells_v)):
        above_v = cells_v[cell] - median_v
        if below_v * above_v < 0 and (split_v := min(abs(below_v), abs(above_v))) > widest_v:
            widest_v, widest_at = split_v, cell
        below_v = above_v
    return widest_v, widest_at
