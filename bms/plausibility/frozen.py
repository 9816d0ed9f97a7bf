"""Finds a reading that stands still while the others show that it should have moved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high
from typing import NamedTuple

from packhal.bms.plausibility.steps import Step

_PERIOD_S = 0.5
# The readings of one moment reach the host up to a second apart.
_CONFIRMATIONS = 3
_NOISE_V = 0.003
_STILL_S = 10.0

# Less may be the current sensor's offset, and so counts as no charge.
_FLOWING_C = 0.02
_LONGEST_GAP_S = 60.0

# A reading that keeps its very code is stuck once the others have moved this far, or less with a
# step of the current, or once this share of the capacity has passed.
_OTHERS_MOVED_V = 0.03
_OTHERS_STEPPED_V = 0.008
_STEP_C = 0.05
_CODE_HELD_CHARGE = 0.02

# So are all of them, if every one keeps its code through a step of this size.
_LARGE_STEP_C = 0.5

# One that only flickers is stuck once this share has passed and the others have moved as well.
_FLICKERED_CHARGE = 0.03

# A cell has not answered a step if it moves less than the first while most move by the second.
_MUTE_V = 0.6 * _NOISE_V
_ANSWERED_V = 8 * _NOISE_V
_SMALLEST_GROUP = 3

_THERMISTOR_STILL_S = 30.0
_THERMISTOR_MOVED_K = 3.0


class _Moment(NamedTuple):
    time_s: float
    median_v: float
    current_a: float
    moved_ah: float


@dataclass(slots=True)
class _Suspect:
    cell_v: float

    noise_v: float
    """How far it has to move to be believed again."""

    confirmations: int = 0


class FrozenCells:
    """Every cell carries the same current, so one alone cannot fail to answer it.

    `sloped` cells have no plateau, on which a sound one may stand still while the others move.
    """

    def __init__(self, cells: int, capacity_ah: float, sloped: bool) -> None:
        self._capacity_ah = capacity_ah
        self._sloped = sloped
        self._now = _Moment(-math.inf, 0.0, 0.0, 0.0)
        self._last_v: Sequence[float] = ()
        self._same_since: list[_Moment | None] = [None] * cells
        """From each cell's second equal reading: at the first, the others may still lag."""
        self._band = [(math.nan, self._now)] * cells
        """Each cell's reading when it last moved by more than the noise."""
        self._found: dict[int, _Suspect] = {}
        self.balanced: set[int] = set()
        """Add the cells that are being balanced: bleeding can hold one still against a charger."""
        self.still: frozenset[int] = frozenset()
        """Cells that have not even flickered for a while, though most have. It proves nothing."""

    @property
    def problem(self) -> str | None:
        for index, suspect in self._found.items():
            if suspect.confirmations >= _CONFIRMATIONS:
                return f"the reading of cell {index + 1} is stuck at {suspect.cell_v:.3f} V"
        return None

    def update(
        self,
        now_s: float,
        cells_v: Sequence[float],
        current_a: float,
        step: Step | None,
    ) -> None:
        """Only for voltages that no bleeding disturbs."""
        if step is not None:
            self._check_step(cells_v, step)
        if self._found:
            self._found = {
                index: suspect
                for index, suspect in self._found.items()
                if abs(cells_v[index] - suspect.cell_v) <= suspect.noise_v
            }
        if now_s - self._now.time_s < _PERIOD_S:
            return
        for suspect in self._found.values():
            suspect.confirmations += 1
        flowing = abs(current_a) > _FLOWING_C * self._capacity_ah
        hours = min(now_s - self._now.time_s, _LONGEST_GAP_S) / 3600 if flowing else 0.0
        moved_ah = self._now.moved_ah + current_a * hours
        now = self._now = _Moment(now_s, median_high(cells_v), current_a, moved_ah)
        if not self._last_v:
            # The FETs have not closed yet, and their closing may be the only step for hours.
            self._last_v, self._same_since = cells_v, [now] * len(cells_v)
        still = []
        for index, volts in enumerate(cells_v):
            if volts != self._last_v[index]:
                self._same_since[index] = None
            elif (then := self._same_since[index]) is None:
                self._same_since[index] = now
            elif self._should_have_changed(then, now):
                self._found.setdefault(index, _Suspect(volts, 0.0))
            elif now_s - then.time_s > _STILL_S:
                still.append(index + 1)
            band_v, then = self._band[index]
            if not abs(volts - band_v) <= _NOISE_V or index + 1 in self.balanced:
                self._band[index] = (volts, now)
            elif self._sloped and self._should_have_moved(then, now):
                self._found.setdefault(index, _Suspect(band_v, _NOISE_V))
        self._last_v = cells_v
        self.balanced.clear()
        self.still = frozenset(still if 2 * len(still) < len(cells_v) else ())

    def _check_step(self, cells_v: Sequence[float], step: Step) -> None:
        usual_v = math.copysign(1, step.current_a) * median_high(step.cells_v)
        mute = [n for n, change_v in enumerate(step.cells_v) if abs(change_v) < _MUTE_V]
        # A whole group may only be late.
        if usual_v > _ANSWERED_V and len(mute) < _SMALLEST_GROUP:
            for index in mute:
                self._found.setdefault(index, _Suspect(cells_v[index], _NOISE_V))

    def _should_have_changed(self, then: _Moment, now: _Moment) -> bool:
        others_v = abs(now.median_v - then.median_v)
        step_c = abs(now.current_a - then.current_a) / self._capacity_ah
        charge = abs(now.moved_ah - then.moved_ah) / self._capacity_ah
        enough_v = _OTHERS_STEPPED_V if step_c > _STEP_C else _OTHERS_MOVED_V
        if others_v > enough_v or charge > _CODE_HELD_CHARGE:
            return True
        return step_c > _LARGE_STEP_C and None not in self._same_since

    def _should_have_moved(self, then: _Moment, now: _Moment) -> bool:
        charge = abs(now.moved_ah - then.moved_ah) / self._capacity_ah
        return charge > _FLICKERED_CHARGE and abs(now.median_v - then.median_v) > _OTHERS_MOVED_V


class FrozenThermistors:
    """A live converter flickers, so a reading that keeps its very code while another thermistor
    moves by degrees is not live."""

    def __init__(self) -> None:
        self._last: dict[int, tuple[float, Sequence[float | None]]] = {}
        self.problem: str | None = None

    def update(self, now_s: float, temperatures_c: Sequence[float | None]) -> None:
        problem = None
        for index, celsius in enumerate(temperatures_c):
            since_s, then_c = self._last.get(index, (now_s, None))
            if then_c is None or celsius is None or celsius != then_c[index]:
                self._last[index] = (now_s, temperatures_c)
            elif now_s - since_s > _THERMISTOR_STILL_S and any(
                now is not None and then is not None and abs(now - then) > _THERMISTOR_MOVED_K
                for now, then in zip(temperatures_c, then_c, strict=True)
            ):
                problem = f"thermistor {index + 1} is stuck at {celsius:.1f} °C"
        self.problem = problem
