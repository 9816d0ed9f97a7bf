"""The pack's share of a cycle: measure it, and act on the fault table's verdict."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from packhal.bms.actuator import VOLTAGE_ALARMS
from packhal.bms.balancing import SETTLING_S, Balancer, BalancingSettings
from packhal.bms.charging import ChargeStop, ChargingSettings
from packhal.bms.events import Event, EventKind
from packhal.bms.exit_state import ExitState, left_on
from packhal.bms.gauge import ChargeState
from packhal.bms.limits import CurrentLimit, CurrentLimits
from packhal.bms.metering import Metering
from packhal.bms.monitor_link import FRESH_S, MonitorLink, Note
from packhal.bms.pack import Pack
from packhal.bms.pack_checks import Findings, PackChecks
from packhal.bms.pack_sensors import fet_temperature, with_probes
from packhal.bms.probes import ProbeReadings
from packhal.bms.protection import table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Evidence, condition
from packhal.bms.protection.fet_heat import FetHeat
from packhal.bms.protection.fets import FetControl, FetPlan, action_taken
from packhal.bms.protection.rule import Opens
from packhal.bms.protection.settings import cell_window
from packhal.drivers.monitor import CellMonitor, Fets, PackReadings
from packhal.hal import Clock

_FETS_WARM_BELOW_MAX_C = 25.0
_STILL_CHARGING_C = 0.01
_TAPERED_C = 0.05
_BELOW_CHARGE_V = 0.02
_FETS = (("charge_fet", Opens.CHARGE), ("discharge_fet", Opens.DISCHARGE))
_PROTECTION = CurrentLimit(0.0, "protection")


class PackMeasurement(NamedTuple):
    readings: PackReadings | None
    """With what the probes add to them. None if the monitor could not be read."""

    findings: Findings | None
    evidence: Evidence
    fet_temperature_c: float | None

    disturbed: bool
    """Whether bleeding may have shifted the voltages."""


class PackOutcome(NamedTuple):
    fets: Fets | None
    """As read back."""

    balancing: tuple[int, ...]
    reasons: dict[str, str]
    charge: ChargeState
    limits: CurrentLimits
    charge_limit_v: float | None

    actions: Mapping[Opens, str]
    """What has really been done about a fault that opens each."""

    events: list[Event]


class PackManager:
    def __init__(self, pack: Pack, clock: Clock, protection: Protection, fet_sensor: bool) -> None:
        self._pack = pack
        self._clock = clock
        self._protection = protection
        monitor, limits = pack.monitor, pack.limits
        self.link = MonitorLink(pack, clock, protection)
        groups = monitor.groups if isinstance(monitor, CellMonitor) else ()
        settings = pack.balancing or BalancingSettings.preset(limits.chemistry)
        self._balancer = Balancer(settings, groups, pack.capacity_ah, cell_window(limits).charge_v)
        self._checks = PackChecks(pack, sum(map(len, groups)) or None)
        self._fet_control = FetControl(protection, limits.open_fet_current_a / 2)
        self.fet_heat = FetHeat(limits)
        self._metering = Metering(pack)
        self.charge_stop = ChargeStop(
            pack.charging or ChargingSettings(),
            min(limits.open_fet_current_a, _STILL_CHARGING_C * pack.capacity_ah + 0.05),
        )
        self._exit_state = ExitState(self.fet_heat)
        self._balancing: tuple[int, ...] = ()
        self._bleeding: tuple[int, ...] = ()
        self._bleeding_seen_s = -math.inf
        self._refusals = 0
        self._notes: list[Note] = []
        self._note_concerns()
        # A source that is only watched may bring a sensor of its own.
        if fet_sensor or not self.link.controls:
            protection.set_rules([table.fet_sensor_rule()])

    def measure(
        self, time_s: float, own: PackReadings | None, probes: ProbeReadings
    ) -> PackMeasurement:
        """What the monitor's `own` readings and the probes' say of the pack."""
        if self._bleeding or (own is not None and own.balancing):
            self._bleeding_seen_s = time_s
        disturbed = time_s - self._bleeding_seen_s < SETTLING_S
        fet_c, no_fet_c = fet_temperature(own, probes)
        quantities = self.link.quantities(answered=own is not None)
        quantities["fet_sensor"] = condition(no_fet_c)
        if own is None:
            quantities["fet_temperature"] = self.fet_heat.update(time_s, None, None, None, fet_c)
            return PackMeasurement(None, None, Evidence(time_s, quantities), fet_c, disturbed)
        readings, currents = with_probes(own, probes)
        findings = self._checks.check(time_s, readings, currents, disturbed, self._balancing)
        quantities |= findings.quantities
        coldest_c, _ = quantities.get("coldest", (None, ""))
        current_a = readings.current_beyond_a or findings.currents.largest_a
        quantities["fet_temperature"] = self.fet_heat.update(
            time_s, current_a, readings.fets, coldest_c, fet_c
        )
        # An open wire sets these off, and they would name the wrong cause.
        alarms = readings.alarms - VOLTAGE_ALARMS if self._wire_open else readings.alarms
        evidence = Evidence(time_s, quantities, findings.partial, alarms, readings.load_present)
        return PackMeasurement(readings, findings, evidence, fet_c, disturbed)

    def act(
        self, measurement: PackMeasurement, verdict: Verdict, holds: Mapping[Opens, str]
    ) -> PackOutcome:
        """`holds` are reasons besides the faults to stop a direction."""
        readings, findings, link = measurement.readings, measurement.findings, self.link
        plan: FetPlan | None = None
        was_testing = self._bleeding != self._balancing
        if readings is None or findings is None:
            self._stop_bleeding(verdict.evidence.time_s)
            fets = link.act_blind(verdict, was_bleeding=measurement.disturbed)
        elif link.controls:
            plan = self._plan(verdict, readings, findings, holds)
            self._choose_bleeding(measurement, findings, verdict)
            spurious = readings.alarms & VOLTAGE_ALARMS if self._wire_open else ()
            fets = link.apply(readings, plan.fets, self._bleeding, verdict, spurious)
            overvoltage = _cut_off(verdict) == "full"
            self._exit_state.update(readings.time_s, findings.currents.largest_a, fets, overvoltage)
        else:
            link.watch(readings)
            plan, fets = _watching_plan(verdict, readings), readings.fets
        applied = link.controls and fets is not None
        balancing = self._balancing if applied or readings is None else readings.balancing
        reasons = {"cells_v": link.trouble or ""} if readings is None else dict(readings.reasons)
        if was_testing and readings is not None:
            reasons["sense_wires"] = "they are being tested, which shifts the cells' readings"
        if fets is not None:
            reasons |= self._explain_fets(verdict, fets, plan)
        self._count(measurement, verdict)
        limits = self._advise(readings, fets, plan, holds)
        if any(e.kind is EventKind.TRIP and e.cause == "short_circuit" for e in verdict.events):
            self.fet_heat.note_short()
        time_s, notes, self._notes = verdict.evidence.time_s, self._notes + link.news(), []
        events = [Event(time_s, *note) for note in notes] + (plan.events if plan else [])
        actions = self._actions(fets, plan) if verdict.events or holds else {}
        charge, limit_v = self._metering.charge, self._metering.charge_limit_v
        return PackOutcome(fets, balancing, reasons, charge, limits, limit_v, actions, events)

    def reconfigure(self, pack: Pack) -> None:
        """Take the limits and the policy of `pack`, without moving a FET."""
        self.link.reconfigure(pack)
        self._pack, limits = pack, pack.limits
        self._balancer.settings = pack.balancing or BalancingSettings.preset(limits.chemistry)
        self._balancer.charge_v = cell_window(limits).charge_v
        self.charge_stop.settings = pack.charging or ChargingSettings()
        for service in (self._checks, self.fet_heat, self._metering):
            service.set_limits(limits)
        self._metering.charge_voltage.configure(pack)
        self._note_concerns()

    def retest_wires(self) -> None:
        if self._checks.wires is not None:
            self._checks.wires.repeat()

    def note_released(self, fault: str) -> None:
        if fault == "trickle_failed":
            self._checks.trickle.try_again()

    def shut_down(self) -> str | None:
        """What had to be left on, if anything."""
        keep = Fets(False, False)
        if self._pack.keep_discharge and not self._protection.holds_open(Opens.DISCHARGE):
            keep = self._exit_state.fets_to_keep(self._clock.now())
        fets = self.link.shut_down(keep)
        return None if fets is None else left_on(fets)

    @property
    def _wire_open(self) -> bool:
        return self._checks.wires is not None and self._checks.wires.problem is not None

    def _note_concerns(self) -> None:
        concerns = self._pack.limits.concerns(self._pack.capacity_ah)
        self._notes += [(EventKind.WARNING, "limits", concern) for concern in concerns]

    def _plan(
        self,
        verdict: Verdict,
        readings: PackReadings,
        findings: Findings,
        holds: Mapping[Opens, str],
    ) -> FetPlan:
        if self._checks.trickle.pausing:
            holds = {Opens.CHARGE: "trickle", **holds}
        elif self.charge_stop.enforced:
            holds = {Opens.CHARGE: "stop_at", **holds}
        warm = self.fet_heat.temperature_c > self._pack.limits.fet_max_c - _FETS_WARM_BELOW_MAX_C
        plan = self._fet_control.plan(verdict, readings.fets, findings.currents, holds, warm)
        if self._clock.now() - readings.time_s <= FRESH_S:
            return plan
        late, present = "the readings came too late", readings.fets
        return FetPlan(
            Fets(plan.fets.charge and present.charge, plan.fets.discharge and present.discharge),
            plan.charge_blocked or (None if present.charge else late),
            plan.discharge_blocked or (None if present.discharge else late),
            plan.events,
        )

    def _choose_bleeding(
        self, measurement: PackMeasurement, findings: Findings, verdict: Verdict
    ) -> None:
        """A test of the sense wires takes the resistors first."""
        wires = self._checks.wires
        testing = wires.bleeding if wires else ()
        if findings.step is not None:
            self._balancer.note_step(findings.step)
        self._balancing = self._balancer.update(
            verdict.evidence.time_s,
            None if measurement.disturbed else findings.cells_v,
            findings.currents.usable_a,
            allowed=findings.cells_v is not None
            and not (testing or (wires and wires.suspect))
            and not any(fault.rule.stops_balancing for fault in verdict.active),
            overvoltage=_cut_off(verdict) == "full",
            doubtful=findings.doubtful_cells,
        )
        self._bleeding = testing or self._balancing

    def _stop_bleeding(self, time_s: float) -> None:
        self._balancer.update(time_s, None, None, allowed=False)
        self._bleeding = self._balancing = ()
        if self._checks.wires is not None:
            self._checks.wires.interrupt()

    def _explain_fets(self, verdict: Verdict, fets: Fets, plan: FetPlan | None) -> dict[str, str]:
        controlled = self.link.controls
        refused, reasons = False, {}
        for index, (name, direction) in enumerate(_FETS):
            if fets[index]:
                continue
            if not controlled:
                reasons[name] = "the board's firmware"
            elif plan is None:
                tripped = ", ".join(rule.name for rule in verdict.tripped(direction))
                reasons[name] = tripped or "link"
            else:
                blocked = plan.discharge_blocked if index else plan.charge_blocked
                reasons[name] = blocked or "the monitor will not close it"
                refused |= blocked is None
        # One that opened again at once has tripped, which the next reading shows.
        self._refusals = self._refusals + 1 if refused else 0
        if self._refusals == 2:
            self._notes.append((EventKind.REFUSAL, "monitor", "the monitor would not close a FET"))
        return reasons

    def _actions(self, fets: Fets | None, plan: FetPlan | None) -> dict[Opens, str]:
        directions = (Opens.CHARGE, Opens.DISCHARGE, Opens.BOTH)
        if not self.link.controls:
            return {}
        return {opens: action_taken(opens, fets, plan) for opens in directions}

    def _count(self, measurement: PackMeasurement, verdict: Verdict) -> None:
        readings, findings, now_s = measurement.readings, measurement.findings, self._clock.now()
        if readings is None or findings is None:
            self._metering.count(now_s, None)
        else:
            self._metering.count(
                now_s,
                readings,
                cells_v=None if measurement.disturbed else findings.cells_v,
                current_doubted=findings.currents.mismatch[0] >= 1,
                disconnected=not (any(readings.fets) or self._pack.recorded),
                cut_off=_cut_off(verdict) if findings.cells_v else None,
            )
            self._follow_charge(findings, verdict)
        self._notes += [(EventKind.WARNING, "gauge", news) for news in self._metering.news()]

    def _follow_charge(self, findings: Findings, verdict: Verdict) -> None:
        current_a = findings.currents.usable_a
        at_top = bool(findings.cells_v) and (
            max(findings.cells_v or ()) > self._balancer.charge_v - _BELOW_CHARGE_V
            and (current_a or 0.0) < _TAPERED_C * self._pack.capacity_ah
        )
        time_s, charge = verdict.evidence.time_s, self._metering.charge
        if news := self.charge_stop.update(time_s, charge, current_a, at_top):
            self._notes.append((EventKind.INFO, "charging", news))

    def _advise(
        self,
        readings: PackReadings | None,
        fets: Fets | None,
        plan: FetPlan | None,
        holds: Mapping[Opens, str],
    ) -> CurrentLimits:
        now_s = self._clock.now()
        if fets is None or plan is None:
            return self._metering.limits(now_s, readings, _PROTECTION, _PROTECTION)
        charge = CurrentLimit(self.fet_heat.most_a(discharging=False), "FET temperature")
        discharge = CurrentLimit(self.fet_heat.most_a(discharging=True), "FET temperature")
        trickle = self._checks.trickle
        if trickle.cell is not None and trickle.current_a < charge.current_a:
            charge = CurrentLimit(trickle.current_a, "trickle")
        if plan.charge_blocked not in (None, "trickle") or not (fets.charge or trickle.pausing):
            charge = _PROTECTION
        if plan.discharge_blocked or not fets.discharge:
            discharge = _PROTECTION
        if self.charge_stop.stopped and plan.charge_blocked in (None, "stop_at"):
            charge = CurrentLimit(0.0, "stop_at")
        if Opens.CHARGE in holds:
            charge = CurrentLimit(0.0, holds[Opens.CHARGE])
        if Opens.DISCHARGE in holds:
            discharge = CurrentLimit(0.0, holds[Opens.DISCHARGE])
        return self._metering.limits(now_s, readings, charge, discharge)


def _cut_off(verdict: Verdict) -> Literal["empty", "full"] | None:
    for fault in verdict.active:
        if fault.rule.name in ("undervoltage", "overvoltage"):
            return "empty" if fault.rule.low else "full"
    return None


def _watching_plan(verdict: Verdict, readings: PackReadings) -> FetPlan:
    """Nothing is moved, but the advice is zero for whatever a fault would have stopped."""
    charge, discharge = (
        ", ".join(rule.name for rule in verdict.tripped(direction)) or None
        for _, direction in _FETS
    )
    return FetPlan(readings.fets, charge, discharge, [])
