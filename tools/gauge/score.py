"""The gauge's errors over a log, in constant memory."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from packhal.bms.gauge import ChargeState

# A discharge has reached its cut-off if it ends below this voltage, and about as low as any before.
_CUT_OFF_V = {"nmc": 3.05, "lfp": 2.55}
_NEAR_V = 0.1
# Fractions of the rated capacity.
_NEAR_END = 0.01
_RECHARGED = 0.05
_LEAST_DISCHARGE = 0.1
_SPACING = 0.004
_FULL_SOC = 0.97


@dataclass
class Score:
    """An estimate's error against the truth, as fractions."""

    rows: int = 0
    worst: float = 0.0
    _squares: float = 0.0
    _covered: int = 0

    def add(self, error: float, sigma: float = 0.0) -> None:
        self.rows += 1
        size = abs(error)
        self.worst = size if size > self.worst else self.worst
        self._squares += error * error
        self._covered += size <= 2 * sigma

    @property
    def rms(self) -> float:
        return math.sqrt(self._squares / self.rows)

    @property
    def coverage(self) -> float:
        """The share of rows in which the truth lay within two sigma."""
        return self._covered / self.rows


class Discharge(NamedTuple):
    """One that ran to the cut-off."""

    from_full: bool
    delivered_ah: float
    promised_ah: float
    """`remaining_ah` as it began."""

    shown_at_end: float


@dataclass
class ShownScore:
    """Holds what was shown against the charge that each discharge went on to deliver.

    It needs no reference column. `soc` is scored only in a discharge that began full.
    """

    chemistry: str
    rated_ah: float
    soc: Score = field(default_factory=Score)
    remaining_ah: Score = field(default_factory=Score)
    at_cut_off: Score = field(default_factory=Score)

    def __post_init__(self) -> None:
        self._cut_off_v = _CUT_OFF_V[self.chemistry]
        self._states: list[ChargeState] = []
        self._last = ChargeState()
        self._cut_off_ah = math.inf

    def add(self, state: ChargeState, lowest_v: float) -> Discharge | None:
        """Returns a discharge once a charge shows that it is over."""
        states, counted_ah, ended = self._states, state.counted_ah, None
        if states and counted_ah > self._last.counted_ah + _RECHARGED * self.rated_ah:
            ended = self.finish()
        if not states or (len(states) == 1 and counted_ah >= states[0].counted_ah):
            states[:], self._last, self._cut_off_ah = [state], state, math.inf
        elif counted_ah < self._last.counted_ah:
            self._last = state
            if lowest_v < self._cut_off_v:
                self._cut_off_v = min(self._cut_off_v, lowest_v + _NEAR_V)
                self._cut_off_ah = counted_ah
            if counted_ah < states[-1].counted_ah - _SPACING * self.rated_ah * (
                1 + len(states) // 500
            ):
                states.append(state)
        return ended

    def finish(self) -> Discharge | None:
        """Score the discharge that is under way, if it has reached the cut-off."""
        states, last = self._states[:], self._last
        self._states.clear()
        if not states or self._cut_off_ah > last.counted_ah + _NEAR_END * self.rated_ah:
            return None
        first = states[0]
        delivered_ah = first.counted_ah - last.counted_ah
        if delivered_ah < _LEAST_DISCHARGE * self.rated_ah:
            return None
        from_full = (first.soc or 0.0) > _FULL_SOC
        for state in states:
            left_ah = state.counted_ah - last.counted_ah
            self.remaining_ah.add((state.remaining_ah or 0.0) - left_ah)
            if from_full:
                self.soc.add((state.soc or 0.0) - left_ah / delivered_ah, state.soc_sigma or 0.0)
        self.at_cut_off.add(last.soc or 0.0)
        return Discharge(from_full, delivered_ah, first.remaining_ah or 0.0, last.soc or 0.0)
