"""Finds a reading that stands still while the others show that it should have moved."""

import math
from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

from packhal.bms.plausibility.steps import Step

_PERIOD_S = 0.5
# The readings of one moment reach the host up to a second apart.
_CONFIRM_S = 1.5
_NOISE_V = 0.003
_STILL_S = 10.0
_THERMISTOR_STILL_S = 30.0
_THERMISTOR_MOVED_K = 3.0

_CURRENT_HELD_S = 4.0
_CURRENT_CONFIRM_S = 3.0
_VOLTAGE_STEP_V = 0.015
_POLARISATION = 0.03


class _Moment(NamedTuple):
    time_s: float
    median_v: float
    current_a: float
    moved_ah: float


class FrozenCells:
    """Every cell carries the same current, so one alone cannot fail to answer it.

    `sloped` cells have no plateau, on which a sound one may stand still while the others move.
    """

    def __init__(self, cells: int, capacity_ah: float, sloped: bool) -> None:
        self._capacity_ah = capacity_ah
        self._sloped = sloped
        self._now = _Moment(-math.inf, 0.0, 0.0, 0.0)
        self._last_v: Sequence[float] = (math.nan,) * cells
        self._same_since: list[_Moment | None] = [None] * cells
        """From each cell's second equal reading: at the first, the others may still lag."""
        self._band = [(math.nan, self._now)] * cells
        """Each cell's reading when it last moved by more than the noise."""
        self._found: dict[int, tuple[float, float, float]] = {}
        """By cell: since when, at what voltage, and how far it has to move to be believed."""
        self.balanced: set[int] = set()
        """Add the cells that are being balanced: bleeding can hold one still against a charger."""
        self.still: frozenset[int] = frozenset()
        """Cells that have not even flickered for a while, though most have. It proves nothing."""

    def problem(self, now_s: float) -> str | None:
        for index, (since_s, volts, _) in self._found.items():
            if now_s - since_s >= _CONFIRM_S:
                return f"the reading of cell {index + 1} stands at {volts:.3f} V and should not"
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
            self._check_step(now_s, cells_v, step)
        if now_s - self._now.time_s < _PERIOD_S:
            return
        flowing = abs(current_a) > 0.02 * self._capacity_ah
        hours = min(now_s - self._now.time_s, 60.0) / 3600 if flowing else 0.0
        moved_ah = self._now.moved_ah + current_a * hours
        now = self._now = _Moment(now_s, median_high(cells_v), current_a, moved_ah)
        still = []
        for index, volts in enumerate(cells_v):
            if volts != self._last_v[index]:
                self._same_since[index] = None
            elif (then := self._same_since[index]) is None:
                self._same_since[index] = now
            elif self._should_have_changed(then, now):
                self._found.setdefault(index, (now_s, volts, 0.0))
            elif now_s - then.time_s > _STILL_S:
                still.append(index + 1)
            band_v, then = self._band[index]
            if not abs(volts - band_v) <= _NOISE_V or index + 1 in self.balanced:
                self._band[index] = (volts, now)
            elif self._sloped and self._should_have_moved(then, now):
                self._found.setdefault(index, (now_s, band_v, _NOISE_V))
        self._last_v = cells_v
        self.balanced.clear()
        self.still = frozenset(still if 2 * len(still) < len(cells_v) else ())
        if self._found:
            self._found = {
                index: found
                for index, found in self._found.items()
                if abs(cells_v[index] - found[1]) <= found[2]
            }

    def _check_step(self, now_s: float, cells_v: Sequence[float], step: Step) -> None:
        usual_v = math.copysign(1, step.current_a) * median_high(step.cells_v)
        mute = [n for n, change_v in enumerate(step.cells_v) if abs(change_v) < 0.6 * _NOISE_V]
        # A whole group may only be late.
        if usual_v > 8 * _NOISE_V and len(mute) < 3:
            for index in mute:
                self._found.setdefault(index, (now_s, cells_v[index], _NOISE_V))

    def _should_have_changed(self, then: _Moment, now: _Moment) -> bool:
        others_v = abs(now.median_v - then.median_v)
        step_c = abs(now.current_a - then.current_a) / self._capacity_ah
        charge = abs(now.moved_ah - then.moved_ah) / self._capacity_ah
        if others_v > (0.008 if step_c > 0.05 else 0.03) or charge > 0.02:
            return True
        return step_c > 0.5 and None not in self._same_since

    def _should_have_moved(self, then: _Moment, now: _Moment) -> bool:
        charge = abs(now.moved_ah - then.moved_ah) / self._capacity_ah
        return charge > 0.03 and abs(now.median_v - then.median_v) > 0.03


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
                problem = f"thermistor {index + 1} stands at {celsius:.1f} °C and should not"
        self.problem = problem


class FrozenCurrent:
    """All cells step together only when the current does.

    A sensor with its leads shorted still has noise, so that a reading of nothing is also doubted
    if the cells go on polarising after the step.
    """

    def __init__(self, noise_a: float) -> None:
        self._noise_a = noise_a
        self._held_a: float | None = None
        self._held_since_s = -math.inf
        self._exact_a: float | None = None
        self._exact_since_s = -math.inf
        self._before = (-math.inf, 0.0)
        self._slope_v = 0.0
        self._step: tuple[float, float, float] | None = None
        """When it was seen, its height, and the voltage after it."""
        self._until_s = -math.inf
        self._problem = ""

    def problem(self, now_s: float) -> str | None:
        return self._problem if now_s < self._until_s else None

    def update(self, now_s: float, cells_v: Sequence[float] | None, current_a: float) -> None:
        """`cells_v` is None while bleeding disturbs them."""
        if current_a != self._exact_a:
            self._exact_a, self._exact_since_s = current_a, now_s
            if self._until_s == math.inf:
                self._until_s = now_s
        if self._held_a is None:
            self._held_a = current_a
        elif abs(current_a - self._held_a) > self._noise_a:
            self._held_a, self._held_since_s, self._step = current_a, now_s, None
        was_s, was_v = self._before
        if cells_v is None or now_s - was_s < 0.9:
            return
        median_v = median_high(cells_v)
        change_v, slope_v = median_v - was_v, self._slope_v
        self._before, self._slope_v = (now_s, median_v), change_v if now_s - was_s < 5 else 0.0
        if self._step is not None:
            self._confirm(now_s, median_v, current_a, *self._step)
        elif (
            now_s - was_s < 5
            and was_s - self._held_since_s > _CURRENT_HELD_S
            and abs(change_v) > max(_VOLTAGE_STEP_V, 4 * abs(slope_v))
        ):
            self._step = (now_s, change_v, median_v)

    def _confirm(
        self,
        now_s: float,
        median_v: float,
        current_a: float,
        seen_s: float,
        step_v: float,
        after_v: float,
    ) -> None:
        if now_s - seen_s < _CURRENT_CONFIRM_S:
            return
        self._step = None
        drift_v = (median_v - after_v) * math.copysign(1, step_v)
        if self._exact_since_s < seen_s - 2:
            self._until_s = math.inf
        elif abs(current_a) < self._noise_a and drift_v > max(_POLARISATION * abs(step_v), 0.0015):
            self._until_s = now_s + 2
        else:
            return
        self._problem = (
            f"every cell stepped by {1e3 * step_v:+.0f} mV, but the current still reads "
            f"{current_a:.2f} A"
        )
