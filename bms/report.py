"""Makes a cycle's snapshot from what was measured, judged and done."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from packhal.bms.battery import BatteryManager
from packhal.bms.contactors.manager import ContactorOutcome
from packhal.bms.events import Event, EventKind
from packhal.bms.gauge import five_step_level
from packhal.bms.heartbeat import Heartbeat
from packhal.bms.insulation import InsulationResult
from packhal.bms.monitor_link import MonitorLink
from packhal.bms.pack_manager import PackMeasurement, PackOutcome
from packhal.bms.probes import ProbeReadings, Role
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Evidence
from packhal.bms.protection.rule import Opens
from packhal.bms.snapshot import NO_ESTIMATE, Snapshot


class Measurement(NamedTuple):
    pack: PackMeasurement | None
    probes: ProbeReadings
    insulation: InsulationResult | None
    pack_v: float | None
    current_a: float | None
    reasons: dict[str, str]
    evidence: Evidence


class Outcome(NamedTuple):
    pack: PackOutcome | None
    contactors: ContactorOutcome | None

    def action(self, opens: Opens) -> str:
        """What has been read back of the switches that stop these directions."""
        fets = self.pack.actions.get(opens) if self.pack else None
        if not (opens and self.contactors):
            return fets or "alarm only"
        if contactors := self.contactors.action:
            return f"{fets}; {contactors}" if fets else contactors
        return fets or "current limit set to zero; the contactors open unless it is obeyed"


class Reporter:
    def __init__(
        self,
        protection: Protection,
        battery: BatteryManager,
        link: MonitorLink | None,
        heartbeat: Heartbeat | None,
    ) -> None:
        self._protection = protection
        self._battery = battery
        self._link = link
        self._heartbeat = heartbeat
        self.pending: list[Event] = []
        """For the next snapshot."""
        self.switched_off: list[tuple[str, Opens]] = []
        """Requests that the next snapshot tells of, with what they have opened by then."""

    def report(
        self, measurement: Measurement, verdict: Verdict, whole: Outcome, stops: Mapping[Opens, str]
    ) -> Snapshot:
        """`stops` are the reasons besides the faults for a limit of zero."""
        outcome, contactors = whole
        pack, pack_v, link = measurement.pack, measurement.pack_v, self._link
        readings = pack and pack.readings
        cells_v = readings.cells_v if readings else None
        charge_fet, discharge_fet = (outcome and outcome.fets) or (None, None)
        reasons = measurement.reasons | (outcome.reasons if outcome else {})
        if contactors is not None and contactors.reason is not None:
            reasons["contactors"] = contactors.reason
        if self._heartbeat is not None and self._heartbeat.problem is not None:
            reasons["heartbeat"] = self._heartbeat.problem
        for fault in verdict.active:
            reasons[fault.rule.name] = f"Tripped on: {fault.reason}. Recovery: {fault.waiting_for}"
        return Snapshot(
            time_s=verdict.evidence.time_s,
            cells_v=cells_v,
            pack_v=pack_v,
            current_a=measurement.current_a,
            temperatures_c=readings.temperatures_c if readings else (),
            fet_temperature_c=(
                pack.fet_temperature_c if pack else measurement.probes.first(Role.FET_TEMPERATURE)
            ),
            charge_fet=charge_fet,
            discharge_fet=discharge_fet,
            contactors=contactors.state if contactors else None,
            balancing=outcome.balancing if outcome else (),
            faults=tuple(fault.rule.name for fault in verdict.active),
            latched=tuple(fault.rule.name for fault in verdict.active if fault.latched),
            warnings=verdict.warnings,
            reasons=reasons,
            charge=outcome.charge if outcome else NO_ESTIMATE,
            level=five_step_level(pack_v, len(cells_v)) if cells_v and pack_v is not None else None,
            limits=self._battery.advise(verdict, pack_v, outcome and outcome.limits, stops),
            charge_limit_v=self._battery.charge_v(outcome and outcome.charge_limit_v),
            insulation=measurement.insulation,
            sensors=measurement.probes.values,
            failed_cycles=link.failed_cycles if link else 0,
            missed_samples=link.missed_samples if link else 0,
            events=self._events(verdict, whole),
        )

    def _events(self, verdict: Verdict, outcome: Outcome) -> tuple[Event, ...]:
        events, self.pending = self.pending, []
        events += outcome.pack.events if outcome.pack else ()
        events += [self._with_action(event, outcome) for event in verdict.events]
        while self.switched_off:
            message, opens = self.switched_off.pop(0)
            time_s, action = verdict.evidence.time_s, outcome.action(opens)
            events.append(Event(time_s, EventKind.INFO, "operator", message, action=action))
        events += outcome.contactors.events if outcome.contactors else ()
        return tuple(events)

    def _with_action(self, event: Event, outcome: Outcome) -> Event:
        """A trip tells what was done about it only now that this has been read back."""
        if event.kind not in (EventKind.TRIP, EventKind.LATCH):
            return event
        opens = self._protection.rule(event.cause).opens
        action, contactors = outcome.action(opens), outcome.contactors
        if event.cause == "fet_stuck":
            stuck = "both FETs were switched off, but one still conducts"
            action = action.replace("both FETs opened", stuck)
        elif contactors and not opens and event.cause in (contactors.reason or ""):
            action = contactors.action or "current limits set to zero, and then the contactors open"
        return replace(event, action=action)
