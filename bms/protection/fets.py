"""Decides what each FET may do.

An open FET stops one direction only. The other flows through its body diode, at 0.7 W an amp, so
the FET is closed for as long as the current is seen to flow the harmless way.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from packhal.bms.events import Event, EventKind
from packhal.bms.plausibility.comparison import Currents
from packhal.bms.protection.engine import Objection, Protection, Verdict
from packhal.bms.protection.rule import Opens
from packhal.drivers.monitor import Fets

DIODE_A = 2.0
_DIODE_OFF_A = 1.0
# A current that turns round flows the wrong way until it is seen: a slip, of up to 0.7 s.
_SLIP_SEEN_WITHIN_S = 0.7
_MOST_SLIPS = 3
_SLIP_FORGIVEN_S = 12.0
_CAUTIOUS_FOR_S = 3600.0
# Later than the first conversions after a start, which are nothing to report.
_REFUSAL_REPORTED_AFTER_S = 3.0


class FetPlan(NamedTuple):
    fets: Fets

    charge_blocked: str | None
    """Why the pack may not be charged. Its FET may still be closed, to spare the diode."""

    discharge_blocked: str | None
    events: list[Event]


class FetControl:
    """A closed FET stays closed until a fault trips. An open one closes only when every quantity
    that could open it is known and within its limit."""

    def __init__(self, protection: Protection, noise_a: float) -> None:
        self._charge = _Fet(protection, Opens.CHARGE, noise_a)
        self._discharge = _Fet(protection, Opens.DISCHARGE, noise_a)

    def plan(
        self,
        verdict: Verdict,
        present: Fets,
        currents: Currents,
        holds: Mapping[Opens, str],
        fets_warm: bool,
    ) -> FetPlan:
        """`holds` are reasons besides the faults to stop a direction."""
        events: list[Event] = []
        charge = self._charge.blocked(verdict, present.charge, holds.get(Opens.CHARGE), events)
        discharge = self._discharge.blocked(
            verdict, present.discharge, holds.get(Opens.DISCHARGE), events
        )
        fets = Fets(
            self._charge.closes(verdict, charge, discharge, currents, fets_warm),
            self._discharge.closes(verdict, discharge, charge, currents, fets_warm),
        )
        return FetPlan(fets, charge, discharge, events)


class _Fet:
    def __init__(self, protection: Protection, stops: Opens, noise_a: float) -> None:
        self._protection = protection
        self._stops = stops
        self._sign = 1 if stops is Opens.CHARGE else -1
        self._noise_a = noise_a
        self._closed = False
        self._relieving = False
        self._relieved_s = self._slipped_s = -math.inf
        self._slips = 0.0
        self._refused_since_s: float | None = None
        self._refusal_told = False

    def blocked(
        self, verdict: Verdict, closed: bool, hold: str | None, events: list[Event]
    ) -> str | None:
        self._closed = closed
        tripped = verdict.active and ", ".join(r.name for r in verdict.tripped(self._stops))
        if tripped or hold or (closed and not self._relieving):
            self._refused_since_s, self._refusal_told = None, False
            return tripped or hold
        objection = self._protection.objection(verdict.evidence, self._stops, Opens.BOTH)
        if objection is None:
            return None
        if not closed and not self._refusal_told:
            events += self._refusal(verdict.evidence.time_s, objection)
        return objection.why

    def closes(
        self,
        verdict: Verdict,
        blocked: str | None,
        other_blocked: str | None,
        currents: Currents,
        fets_warm: bool,
    ) -> bool:
        if blocked is None:
            self._relieving = False
            return True
        now_s = verdict.evidence.time_s
        self._count_slip(now_s, currents.largest_a)
        harmless_a = -self._sign * (currents.certain_a or 0.0)
        self._relieving = (
            other_blocked is None
            and harmless_a > (_DIODE_OFF_A if self._relieving else DIODE_A)
            and (self._relieving or self._may_risk_a_slip(now_s, fets_warm))
            and (self._closed or not self._protection.objection(verdict.evidence, Opens.BOTH))
        )
        if self._relieving:
            self._relieved_s = now_s
        return self._relieving

    def _count_slip(self, now_s: float, current_a: float | None) -> None:
        exposed = now_s - self._relieved_s <= _SLIP_SEEN_WITHIN_S or self._relieving
        if exposed and self._sign * (current_a or 0.0) > self._noise_a:
            self._slips = self._slips_at(now_s) + 1
            self._slipped_s, self._relieved_s = now_s, -math.inf

    def _slips_at(self, now_s: float) -> float:
        return max(0.0, self._slips - (now_s - self._slipped_s) / _SLIP_FORGIVEN_S)

    def _may_risk_a_slip(self, now_s: float, fets_warm: bool) -> bool:
        """Where load and charge alternate, the diode does the sorting for as long as it can."""
        if now_s - self._slipped_s > _CAUTIOUS_FOR_S:
            return True
        return fets_warm and self._slips_at(now_s) <= _MOST_SLIPS - 1

    def _refusal(self, now_s: float, objection: Objection) -> list[Event]:
        if self._refused_since_s is None:
            self._refused_since_s = now_s
        rule, why, value = objection
        if value is None and now_s - self._refused_since_s < _REFUSAL_REPORTED_AFTER_S:
            return []
        self._refusal_told = True
        limit = None if value is None else rule.trip
        action = f"{'charge' if self._sign > 0 else 'discharge'} FET kept open"
        return [Event(now_s, EventKind.REFUSAL, rule.name, why, value, limit, rule.unit, action)]


def action_taken(opens: Opens, fets: Fets | None, plan: FetPlan | None) -> str:
    """What a trip did to the FETs, going by what was read back."""
    if fets is None:
        return "not confirmed: the FETs may still be closed"
    if opens is Opens.BOTH:
        return "both FETs opened" if not any(fets) else "a FET is still closed"
    index, name = (0, "charge") if opens is Opens.CHARGE else (1, "discharge")
    if not fets[index]:
        return f"{name} FET opened"
    if plan is not None and plan.fets[index]:
        return f"{name} FET stays closed while the current flows the other way"
    return f"{name} FET is still closed"
