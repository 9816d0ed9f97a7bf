"""Compares the sources that a rig has for one current or one voltage.

A source that has never agreed may be wired to something else, so it is only reported. One that has
agreed, and then does not, shows that one of the two has failed.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from packhal.bms.protection.evidence import Quantity, condition

# A mismatch of this level only warns. One of 1 trips.
_DOUBT = 0.5

# Two sound sensors of a current may differ by this share, besides their offsets.
_CURRENT_SHARE = 0.15

# Two voltages are taken at different points, and the drop between them counts up to this current.
_WIRING_OHM = 0.01
_WIRING_MOST_A = 100

# Beyond this and its source's accuracy a voltage is doubted, and at `_GROSS` times that it fails.
_OFFSET_V = 1.0
_GROSS = 2.0

# So does one whose difference strays from its slow mean by the larger of these.
_DRIFT_V = 0.4
_DRIFT_SHARE = 0.01
_BASELINE_TAU_S = 3600.0

# A voltage that differs by this share from the start measures something else.
_UNRELATED = 0.25


class Source(NamedTuple):
    name: str
    value: float | None

    accuracy: float = 0.015
    """Of a voltage before calibration, as a share."""

    lag_s: float = 0.6
    """How far apart in time its reading and the leading one may be."""

    proves: bool = True
    """False if it is too slow to do more than warn."""


class _Pair:
    """Two readings, smoothed alike so that their difference does not show their timing."""

    def __init__(self, now_s: float, lead: float, other: float) -> None:
        self.began_s = self.time_s = now_s
        self.lead, self.other = lead, other
        self.timing = 0.0
        """How much of the difference the timing can still explain."""
        self.agreed = self.unrelated = False
        self.baseline: tuple[float, float] | None = None

    def follow(self, now_s: float, lead: float, other: float, lag_s: float) -> float:
        step_s, self.time_s = now_s - self.time_s, now_s
        share = -math.expm1(-step_s / (3 * lag_s))
        swing = max(abs(lead - self.lead), abs(other - self.other))
        self.timing = max(self.timing * (1 - share), swing * max(share, 1 / 3))
        self.lead += share * (lead - self.lead)
        self.other += share * (other - self.other)
        return step_s


class Currents(NamedTuple):
    """What the sources of the current allow one to say."""

    mismatch: Quantity

    usable_a: float | None
    """The leading reading, unless another contradicts it."""

    certain_a: float | None
    """The least that they all show, in a direction that they all show."""

    largest_a: float | None


class CurrentComparison:
    def __init__(self, offset_a: float) -> None:
        self._floor_a = 2 * offset_a
        self._pairs: dict[str, _Pair] = {}
        self._connected_s = -math.inf

    def update(
        self, now_s: float, lead: Source, others: Sequence[Source], disconnected: bool
    ) -> Currents:
        """`disconnected` means that no current can flow in the pack."""
        mismatch, lead_a = condition(None), lead.value
        if not disconnected:
            self._connected_s = now_s
        if not others:
            return Currents(mismatch, lead_a, lead_a, lead_a)
        trusted_a = [] if lead_a is None else [lead_a]
        for other in others:
            pair, other_a = self._pairs.get(other.name), other.value
            if other_a is None:
                continue
            if lead_a is None:
                trusted_a += [other_a] * (pair is None or not pair.unrelated)
                continue
            if pair is None:
                pair = self._pairs[other.name] = _Pair(now_s, lead_a, other_a)
            pair.follow(now_s, lead_a, other_a, other.lag_s)
            if now_s - self._connected_s > 2 * other.lag_s and not pair.agreed:
                pair.unrelated |= abs(lead_a) < self._floor_a < abs(other_a)
            level = self._judge(pair)
            if pair.agreed or not (pair.unrelated or abs(other_a) < self._floor_a):
                trusted_a.append(other_a)
            if level > mismatch[0]:
                message = f"{lead.name} reads {lead_a:.1f} A, but {other.name} {other_a:.1f} A"
                mismatch = (level, message)
        if not trusted_a:
            return Currents(mismatch, None, None, None)
        low_a, high_a = min(trusted_a), max(trusted_a)
        largest_a = high_a if high_a > -low_a else low_a
        if lead_a is None or mismatch[0] > _DOUBT:
            return Currents(mismatch, None, None, largest_a)
        opposed = low_a < -self._floor_a and high_a > self._floor_a
        certain_a = low_a if low_a > 0 else min(high_a, 0.0)
        return Currents(mismatch, None if opposed else lead_a, certain_a, largest_a)

    def _judge(self, pair: _Pair) -> float:
        level_a = max(abs(pair.lead), abs(pair.other))
        excess_a = abs(pair.lead - pair.other) - self._floor_a - _CURRENT_SHARE * level_a
        if excess_a <= pair.timing:
            pair.agreed |= excess_a < 0 and level_a > 3 * self._floor_a
            return 0.0
        if pair.agreed:
            return 1.0
        return _DOUBT if pair.unrelated or abs(pair.other) < self._floor_a else 1.0


class VoltageComparison:
    def __init__(self) -> None:
        self._pairs: dict[str, _Pair] = {}
        self._news: list[str] = []

    def news(self) -> list[str]:
        """Each source that is not compared, once."""
        news, self._news = self._news, []
        return news

    def update(
        self, now_s: float, lead: Source, others: Iterable[Source], current_a: float | None
    ) -> Quantity:
        mismatch, lead_v = condition(None), lead.value
        for other in others:
            if lead_v is None or (other_v := other.value) is None:
                continue
            pair = self._pairs.get(other.name)
            if pair is None:
                pair = self._pairs[other.name] = _Pair(now_s, lead_v, other_v)
            step_s = pair.follow(now_s, lead_v, other_v, other.lag_s)
            was_unrelated = pair.unrelated
            wiring_v = _WIRING_OHM * min(abs(current_a or 0), _WIRING_MOST_A)
            level = self._judge(pair, other, step_s, wiring_v)
            if level > mismatch[0] or pair.unrelated > was_unrelated:
                message = f"{lead.name} is {lead_v:.1f} V, but {other.name} reads {other_v:.1f} V"
                if pair.unrelated:
                    self._news.append(f"{message}, so it is taken to measure something else")
                else:
                    mismatch = (level if other.proves else _DOUBT, message)
        return mismatch

    def _judge(self, pair: _Pair, source: Source, step_s: float, wiring_v: float) -> float:
        difference_v, level_v = pair.other - pair.lead, abs(pair.lead)
        if pair.time_s - pair.began_s < 3 * source.lag_s:
            return 0.0
        if pair.baseline is None:
            if pair.unrelated or abs(difference_v) > _UNRELATED * level_v:
                pair.unrelated = True
                return 0.0
            pair.baseline = (difference_v, level_v)
        usual_v, usual_level_v = pair.baseline
        # An offset that was always there is a want of calibration. A change of it is a failure.
        share = -math.expm1(-step_s / _BASELINE_TAU_S)
        drift_v = max(_DRIFT_V, _DRIFT_SHARE * level_v)
        drift_v += source.accuracy * abs(level_v - usual_level_v)
        offset_v = _OFFSET_V + source.accuracy * level_v
        explained_v = pair.timing + wiring_v
        if (
            abs(difference_v - usual_v) > drift_v + explained_v
            and abs(difference_v) > abs(usual_v) / 2
        ) or abs(difference_v) > _GROSS * offset_v + explained_v:
            return 1.0
        pair.baseline = (
            usual_v + share * (difference_v - usual_v),
            usual_level_v + share * (level_v - usual_level_v),
        )
        return _DOUBT if abs(difference_v) > offset_v + explained_v else 0.0
