"""Notices a cell that drains or heats at rest, as one with an inner short does."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median_high

_PERIOD_S = 1.0
_REST_C = 0.05
# Cells relax unequally after a current.
_SETTLING_S = 120.0
# Under a standby load sound cells of unequal capacity part too: by this share of the others' fall,
# and by any amount once the emptiest has reached the knee.
_UNEQUAL = 0.5
_MOST_CHARGE = 0.1
_MOST_CHARGE_PAST_KNEE = 0.005
_SUSPECT_V = 0.02
_DRAINED_V = 0.04
_DRAIN_SHOWN_S = 86400.0
_WARMED_K = 5.0
_WARMING_WINDOW_S = 120.0
_HEAT_SHOWN_S = 600.0


class SelfDischarge:
    """`knee_v` is where the curve turns steep, so that the emptiest cell falls fastest anyway."""

    def __init__(self, capacity_ah: float, noise_a: float, knee_v: float) -> None:
        self._rest_a = max(_REST_C * capacity_ah, noise_a)
        self._capacity_as = 3600 * capacity_ah
        self._knee_v = knee_v
        self._checked_s = self._busy_s = self._time_s = -math.inf
        self._moved_as = 0.0
        self._start_v: Sequence[float] | None = None
        self._start_c: Sequence[float] | None = None
        self._recent_c: deque[tuple[float, Sequence[float]]] = deque()
        self._falling: frozenset[int] = frozenset()
        self._drained: dict[int, tuple[float, str]] = {}
        self._heated = (-math.inf, "")

    def draining(self) -> str | None:
        return next((message for _, message in self._drained.values()), None)

    def heating(self, now_s: float) -> str | None:
        return self._heated[1] if now_s - self._heated[0] < _HEAT_SHOWN_S else None

    @property
    def suspects(self) -> frozenset[int]:
        """Cells that no other may be bled down to."""
        return self._falling.union(self._drained) if self._drained else self._falling

    def update(
        self,
        now_s: float,
        cells_v: Sequence[float] | None,
        temperatures_c: Sequence[float] | None,
        current_a: float,
    ) -> None:
        """Readings that are in doubt or disturbed are None."""
        self._moved_as += current_a * min(now_s - self._time_s, 60.0)
        self._time_s = now_s
        if abs(current_a) > self._rest_a:
            self._busy_s = now_s
        if self._drained and now_s - next(iter(self._drained.values()))[0] > _DRAIN_SHOWN_S:
            del self._drained[next(iter(self._drained))]
        if now_s - self._busy_s < _SETTLING_S or self._moved > _MOST_CHARGE:
            self._start_v = self._start_c = None
            self._moved_as, self._falling = 0.0, frozenset()
            self._recent_c.clear()
        elif cells_v is not None and now_s - self._checked_s >= _PERIOD_S:
            self._checked_s = now_s
            self._check_cells(now_s, cells_v)
            if temperatures_c:
                self._check_temperatures(now_s, temperatures_c)

    @property
    def _moved(self) -> float:
        return abs(self._moved_as) / self._capacity_as

    def _check_cells(self, now_s: float, cells_v: Sequence[float]) -> None:
        start_v = self._start_v = self._start_v or cells_v
        median_v, start_median_v = median_high(cells_v), median_high(start_v)
        falling = []
        for cell, (now_v, was_v) in enumerate(zip(cells_v, start_v, strict=True), start=1):
            # A cell that stood above the others and sinks back to them is only relaxing.
            lost_v = min(was_v - now_v, min(was_v - start_median_v, 0.0) - (now_v - median_v))
            lost_v -= _UNEQUAL * max(start_median_v - median_v, 0.0)
            level_v = now_v if self._moved > _MOST_CHARGE_PAST_KNEE else was_v
            if lost_v > _SUSPECT_V and level_v > self._knee_v:
                falling.append(cell)
                if lost_v > _DRAINED_V and cell in self._falling:
                    message = (
                        f"cell {cell} lost at least {1e3 * lost_v:.0f} mV more than the others"
                    )
                    self._drained.pop(cell, None)
                    self._drained[cell] = (now_s, f"{message} at rest: it may have an inner short")
                    self._start_v = cells_v
        self._falling = frozenset(falling)

    def _check_temperatures(self, now_s: float, temperatures_c: Sequence[float]) -> None:
        start_c = self._start_c = self._start_c or temperatures_c
        self._recent_c.append((now_s, temperatures_c))
        while now_s - self._recent_c[0][0] > _WARMING_WINDOW_S:
            self._recent_c.popleft()
        rises_k = [now - was for now, was in zip(temperatures_c, start_c, strict=True)]
        # Weather warms every cell, and slowly.
        weather_k = max(min(rises_k), 0.0)
        for index, was_c in enumerate(self._recent_c[0][1]):
            warmed_k = max(rises_k[index] - weather_k, temperatures_c[index] - was_c)
            if warmed_k > _WARMED_K:
                message = f"thermistor {index + 1} warmed by {warmed_k:.0f} K with no current"
                self._heated, self._start_c = (now_s, message), temperatures_c
