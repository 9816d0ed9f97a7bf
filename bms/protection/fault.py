"""The life of one fault: warning, trip, recovery or latch."""

import math

from packhal.bms.events import Event, EventKind
from packhal.bms.protection.evidence import Evidence, Quantity
from packhal.bms.protection.rule import Opens, Rule
from packhal.drivers.monitor import Alarm

FORGIVEN_AFTER_S = 3600.0
LATCHED_RECOVERY = "only by `packhal clear`"
_WAITING_FOR_LOAD = "waiting for the load to be removed, or for `packhal clear`"
_BACK_OFF_FROM_S = 5.0
_BACK_OFF_FACTOR = 3.0
_LONGEST_BACK_OFF_S = 600.0
_MOST_REPEATS = 6
_BACK_OFF_FORGIVEN_S = 300.0
_WARNING_DELAY_S = 1.0
_WARNING_HOLD_S = 5.0
# Closing on a short can take the host down. The saved state has to say by then that the alarm was
# cleared, or the restart would take the new trip for the old one.
_CLEARED_AHEAD_S = 2.0
_PEAK_OVERLOAD = 2.0
_NEVER = (math.inf, -math.inf)
# One reading after a stall says little about the time before it.
_LONGEST_OVERLOAD_STEP_S = 1.0

_ALARM_TEXTS = {
    Alarm.OVERCURRENT: "the monitor saw an overcurrent",
    Alarm.SHORT_CIRCUIT: "the monitor saw a short circuit",
    Alarm.OVERVOLTAGE: "the monitor saw a cell above its limit",
    Alarm.UNDERVOLTAGE: "the monitor saw a cell below its limit",
    Alarm.OVERRIDE: "something outside the monitor has lifted its ALERT pin",
    Alarm.NOT_READY: "the monitor has an internal fault (XREADY)",
}


class Fault:
    """A reading that is missing stops no timer and ends no fault."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.active = False
        self.latched = False
        self.warning = False
        self.trips = 0
        self.reason = ""
        self.waiting_for = ""
        """What keeps an active fault from recovering."""
        self.wants_alarm_cleared = False
        self.alarm_cleared = False
        """If so, the monitor's alarm is a new trip."""
        self.quiet = _NEVER
        """With no alarm and its quantity in this range, an update would change nothing but
        `integrated_s`."""
        self.integrated_s: float | None = None
        """When the quantity of a rule that integrates was last known."""
        self._released = False
        """A person has cleared it: the load, or the damage that they saw, no longer holds it."""
        self._overload_s = 0.0
        self._beyond_since_s: float | None = None
        self._warning_changing_s: float | None = None
        self._calm_since_s: float | None = None
        self._serving_since_s: float | None = None

    @property
    def needs_a_person(self) -> bool:
        """Whether `release` can help: it is latched, or waits for a load that may never go."""
        return self.latched or self.waiting_for == _WAITING_FOR_LOAD

    def update(self, evidence: Evidence) -> list[Event] | None:
        """What happened to it, if anything."""
        events = self._update(evidence)
        rule = self.rule
        timing = self._beyond_since_s is not None or self._warning_changing_s is not None
        remembers = self.trips or self._released or self._overload_s
        if timing or remembers or self.active or self.warning:
            self.quiet = _NEVER
        else:
            levels = (rule.trip, rule.trip if rule.warning is None else rule.warning)
            self.quiet = (max(levels), math.inf) if rule.low else (-math.inf, min(levels))
        return events

    def set_rule(self, rule: Rule) -> None:
        self.rule, self.quiet = rule, _NEVER

    def objection(self, evidence: Evidence) -> str | None:
        """Why a switch may not close now although this fault has not tripped; empty if it is only
        that its quantity is not known."""
        rule = self.rule
        if rule.quantity is None or self._released:
            return None
        if (known := evidence.quantities.get(rule.quantity)) is None:
            # Damage is judged only in quiet moments, and other rules guard the same reading.
            return None if rule.damage else ""
        value, subject = known
        return rule.describe(subject, value, rule.trip) if rule.beyond(value, rule.trip) else None

    def release(self, time_s: float) -> Event:
        message = "latch cleared on request" if self.latched else "one retry allowed on request"
        if self.latched:
            self.latched, self.trips = False, 0
        self._calm_since_s = None
        self._released = self.rule.cooled_c is not None or self.rule.damage
        self.waiting_for = self._recovery
        return Event(time_s, EventKind.CLEAR, self.rule.name, message, recovery=self._recovery)

    def restore(
        self, *, active: bool, latched: bool, trips: int, reason: str, alarm_cleared: bool
    ) -> None:
        self.active, self.latched, self.quiet = active or latched, latched, _NEVER
        self.trips, self.reason, self.alarm_cleared = trips, reason, alarm_cleared
        # Only a person's `clear` leaves such a fault active with no trips to its name.
        holds = self.rule.cooled_c is not None or self.rule.damage
        self._released = holds and active and not latched and not trips

    @property
    def _wait_s(self) -> float:
        rule = self.rule
        if rule.retries is not None or self.trips < 2:
            return rule.recovery_s
        repeats = min(self.trips - 1, _MOST_REPEATS)
        backed_off_s = max(rule.recovery_s, _BACK_OFF_FROM_S) * _BACK_OFF_FACTOR**repeats
        return max(rule.recovery_s, min(backed_off_s, _LONGEST_BACK_OFF_S))

    @property
    def _recovery(self) -> str:
        if self._released:
            return f"tried again after {self._wait_s:g} s"
        return self.rule.recovery(self._wait_s)

    def _update(self, evidence: Evidence) -> list[Event] | None:
        rule = self.rule
        known = evidence.quantities.get(rule.quantity) if rule.quantity else None
        if known is not None:
            if rule.quantity in evidence.partial and not rule.beyond(known[0], rule.trip):
                known = None
            elif rule.integrates:
                self._integrate(evidence.time_s, known[0])
        flagged = bool(evidence.alarms) and rule.alarm in (evidence.alarms or ())
        if self.active:
            return self._await_recovery(evidence, known, flagged)
        if flagged:
            return self._trip_on_alarm(evidence.time_s, known)
        if self.trips:
            self._forgive(evidence.time_s)
        return None if known is None else self._watch(evidence.time_s, *known)

    def _integrate(self, now_s: float, value: float) -> None:
        """I²t above the limit, in seconds of the limit's own heat."""
        step_s = 0.0 if self.integrated_s is None else now_s - self.integrated_s
        self.integrated_s = now_s
        excess = (value / self.rule.trip) ** 2 - 1
        if excess > 0:
            self._overload_s += excess * min(step_s, _LONGEST_OVERLOAD_STEP_S)
        elif self._overload_s:
            self._overload_s = max(0.0, self._overload_s + excess * step_s)

    def _watch(self, now_s: float, value: float, subject: str) -> list[Event] | None:
        rule = self.rule
        events = None
        if rule.warning is not None:
            if rule.beyond(value, rule.warning) != self.warning:
                events = self._turn_warning(now_s, value, subject, rule.warning)
            else:
                self._warning_changing_s = None
        if not rule.beyond(value, rule.trip):
            self._beyond_since_s = None
            self._released = self._released and rule.beyond(value, rule.reset)
            return events
        if self._released:
            return events
        if self._beyond_since_s is None:
            self._beyond_since_s = now_s
        lasted_s = now_s - self._beyond_since_s
        overloaded = self._overload_s > (_PEAK_OVERLOAD**2 - 1) * rule.delay_s
        gross = rule.instant is not None and rule.beyond(value, rule.instant)
        if lasted_s < rule.delay_s and not (overloaded or gross):
            return events
        reason = rule.describe(subject, value, rule.trip)
        if lasted_s < rule.delay_s and not gross:
            reason += ", and the overload has added up"
        shown = (value, rule.trip, rule.unit) if rule.unit else (lasted_s, rule.delay_s, "s")
        return [*(events or ()), *self._trip(now_s, reason, *shown)]

    def _turn_warning(
        self, now_s: float, value: float, subject: str, level: float
    ) -> list[Event] | None:
        rule = self.rule
        if self._warning_changing_s is None:
            self._warning_changing_s = now_s
        wait_s = _WARNING_HOLD_S if self.warning else min(_WARNING_DELAY_S, rule.delay_s)
        if now_s - self._warning_changing_s < wait_s:
            return None
        self.warning, self._warning_changing_s = not self.warning, None
        if not self.warning:
            return None
        shown = (value, level, rule.unit) if rule.unit else (None, None, "")
        message = rule.describe(subject, value, level)
        return [Event(now_s, EventKind.WARNING, rule.name, message, *shown)]

    def _trip_on_alarm(self, now_s: float, known: Quantity | None) -> list[Event]:
        rule = self.rule
        assert rule.alarm is not None
        reason, value, limit = _ALARM_TEXTS[rule.alarm], None, rule.alarm_level
        if limit is not None:
            reason += f" ({rule.amount(limit)})"
        if known is not None and rule.cooled_c is None:
            value, subject = known
            reason += f"; {subject} is now {rule.amount(value)}"
        return self._trip(now_s, reason, value, limit, rule.unit)

    def _trip(
        self, now_s: float, reason: str, value: float | None, limit: float | None, unit: str
    ) -> list[Event]:
        """The events say nothing yet of what was done: that is known once it is read back."""
        rule = self.rule
        self.active, self.reason, self.warning = True, reason, False
        self.wants_alarm_cleared = self.alarm_cleared = self._released = False
        self._beyond_since_s = self._calm_since_s = self._serving_since_s = None
        self.trips += rule.retries is not None or rule.opens is not Opens.NONE
        self.latched = rule.retries is not None and self.trips > rule.retries
        recovery = self.waiting_for = LATCHED_RECOVERY if self.latched else self._recovery
        events = [Event(now_s, EventKind.TRIP, rule.name, reason, value, limit, unit, "", recovery)]
        if self.latched:
            count = (self.trips, rule.retries, "trips")
            message = f"latched: trip {self.trips}, and {rule.retries} retries are allowed"
            if rule.damage:
                message = "latched: the cell may be ruined, so inspect it before you clear this"
            events.append(Event(now_s, EventKind.LATCH, rule.name, message, *count, "", recovery))
        return events

    def _await_recovery(
        self, evidence: Evidence, known: Quantity | None, flagged: bool
    ) -> list[Event] | None:
        now_s, rule = evidence.time_s, self.rule
        self.wants_alarm_cleared = False
        if self.latched:
            self.waiting_for = LATCHED_RECOVERY
            return None
        if flagged and self.alarm_cleared:
            return self._trip_on_alarm(now_s, known)
        if evidence.alarms is not None:
            # A voltage alarm may be yet to come for this same trip.
            self.alarm_cleared = not flagged and (rule.quantity is None or bool(rule.cooled_c))
        obstacle = self._obstacle(evidence, known)
        self.waiting_for = obstacle or self._recovery
        if obstacle is not None:
            self._calm_since_s = None
        elif self._calm_since_s is None:
            self._calm_since_s = now_s
        elif flagged:
            ahead_s = 0.0 if rule.cooled_c is None else _CLEARED_AHEAD_S
            self.wants_alarm_cleared = now_s - self._calm_since_s >= self._wait_s - ahead_s
        elif now_s - self._calm_since_s >= self._wait_s:
            return [self._recover(now_s, known)]
        return None

    def _obstacle(self, evidence: Evidence, known: Quantity | None) -> str | None:
        rule = self.rule
        if rule.alarm is not None and evidence.alarms is None:
            return "waiting for the monitor to answer"
        if rule.cooled_c is not None:
            if evidence.load_present is not False and not self._released:
                return _WAITING_FOR_LOAD
            fet_c, _ = evidence.quantities.get("fet_temperature", (rule.cooled_c, ""))
            sensor_out, _ = evidence.quantities.get("fet_sensor", (0.0, ""))
            if sensor_out or fet_c > rule.cooled_c:
                return f"waiting for the FETs to cool to {rule.cooled_c:g} °C"
        elif rule.quantity is not None and not self._released:
            if known is None:
                return "waiting for a valid reading"
            if rule.beyond(known[0], rule.reset):
                return self._recovery
        return None

    def _recover(self, now_s: float, known: Quantity | None) -> Event:
        rule = self.rule
        value = limit = None
        message = self._recovery
        if known is not None and rule.unit and not (self._released or rule.cooled_c):
            value, limit = known[0], rule.reset
            message = f"{known[1]} is {rule.amount(value)}, {message}"
        if rule.retries is not None and self.trips:
            message += f"; retry {self.trips} of {rule.retries}"
        self.active, self.reason, self.waiting_for = False, "", ""
        self._released &= rule.damage
        return Event(now_s, EventKind.RECOVERY, rule.name, message, value, limit, rule.unit)

    def _forgive(self, now_s: float) -> None:
        """Long service without it shows that a fault was not the same one going on."""
        if self._serving_since_s is None:
            self._serving_since_s = now_s
        elif self.rule.retries is not None:
            if now_s - self._serving_since_s >= FORGIVEN_AFTER_S:
                self.trips = 0
        elif now_s - self._serving_since_s >= _BACK_OFF_FORGIVEN_S:
            self.trips, self._serving_since_s = min(self.trips, _MOST_REPEATS) - 1, now_s
