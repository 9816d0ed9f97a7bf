"""The pack's share of a cycle: measure it, and act on the fault table's verdict."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

from packhal.bms.actuator import VOLTAGE_ALARMS, Actuator
from packhal.bms.balancing import SETTLING_S, Balancer, BalancingSettings
from packhal.bms.charging import ChargeStop, ChargingSettings
from packhal.bms.events import Event, EventKind
from packhal.bms.gauge import ChargeState
from packhal.bms.limits import CurrentLimit, CurrentLimits
from packhal.bms.metering import Metering
from packhal.bms.pack import Pack
from packhal.bms.pack_checks import Findings, PackChecks
from packhal.bms.plausibility.comparison import Source
from packhal.bms.probes import ProbeReadings, Role
from packhal.bms.protection import table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Evidence, condition
from packhal.bms.protection.fet_heat import FetHeat
from packhal.bms.protection.fets import DIODE_A, FetControl, FetPlan, action_taken
from packhal.bms.protection.rule import Opens, Rule
from packhal.bms.protection.settings import cell_window
from packhal.drivers.monitor import CellMonitor, CurrentSample, Fets, PackReadings, Trips
from packhal.hal import Clock, ConfigError, DeviceStateError, PackhalError

_FRESH_S = 0.5
# The monitor's own trips guard the pack meanwhile. Opening the FETs would end the host as well.
_KEPT_DISCHARGE_OUTAGE_S = 30.0
# By then it may have gone to sleep, and only setting it up wakes it.
_KEPT_DISCHARGE_SET_UP_S = 5.0
_LOAD_REMEMBERED_S = 600.0
_LOAD_RUNNING_S = 10.0
_FETS_WARM_BELOW_MAX_C = 25.0
_STILL_CHARGING_C = 0.01
_TAPERED_C = 0.05
_BELOW_CHARGE_V = 0.02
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
        self._actuator = None
        groups: tuple[tuple[int, ...], ...] = ()
        if isinstance(monitor, CellMonitor):
            self._actuator = Actuator(monitor, limits.trips, pack.keep_discharge)
            groups = monitor.groups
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
        self._trouble: str | None = None
        self._reset: str | None = None
        self._last_sound_s: float | None = None
        self._balancing: tuple[int, ...] = ()
        self._bleeding: tuple[int, ...] = ()
        self._bleeding_seen_s = -math.inf
        self._began_s = 0.0
        self._refusals = 0
        self._last_load = (-math.inf, 0.0, False)
        """When a load last ran, how much it drew, and whether the charge FET can stay closed."""
        self._current_due_s: float | None = None
        self._awaiting_first_frame = self._actuator is None
        self._notes: list[tuple[EventKind, str, str]] = []
        self._note_concerns()
        self.failed_cycles = self.missed_samples = 0
        # A source that is only watched may bring a sensor of its own.
        fet_rules = [table.fet_sensor_rule()] * (fet_sensor or self._actuator is None)
        protection.set_rules([*self._rules(limits.trips), *fet_rules])

    def read(self) -> PackReadings | None:
        """The monitor's readings, after setting it up if need be."""
        self._began_s = self._clock.now()
        if self._last_sound_s is None:
            self._last_sound_s = self._began_s
        try:
            if self._actuator is not None and not self._actuator.ready:
                self._set_up(self._actuator)
            readings = self._pack.monitor.measure()
        except PackhalError as error:
            self._note_failure(error)
            return None
        if self._awaiting_first_frame:
            self._awaiting_first_frame = False
            self._notes.append((EventKind.INFO, "limits", _FIRMWARE_TRIPS))
        if readings.new_current is not None:
            self.missed_samples += readings.new_current.missed
        return readings

    def measure(
        self, time_s: float, own: PackReadings | None, probes: ProbeReadings
    ) -> PackMeasurement:
        """What the monitor's `own` readings and the probes' say of the pack."""
        if self._bleeding or (own is not None and own.balancing):
            self._bleeding_seen_s = time_s
        disturbed = time_s - self._bleeding_seen_s < SETTLING_S
        fet_c, no_fet_c = _fet_temperature(own, probes)
        quantities = {"link": self._outage(), "fet_sensor": condition(no_fet_c)}
        if self._reset is not None or own is not None:
            quantities["monitor_reset"], self._reset = condition(self._reset), None
        if own is None:
            quantities["fet_temperature"] = self.fet_heat.update(time_s, None, None, None, fet_c)
            return PackMeasurement(None, None, Evidence(time_s, quantities), fet_c, disturbed)
        readings, currents = _with_probes(own, probes)
        if self._actuator is None:
            self._note_missing_current(time_s, readings)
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
        readings, findings, actuator = measurement.readings, measurement.findings, self._actuator
        if readings is None or findings is None:
            plan, fets = None, None if actuator is None else self._act_blind(actuator, verdict)
            balancing: tuple[int, ...] = ()
            reasons = {"cells_v": self._trouble or ""}
        else:
            self._trouble = None
            if actuator is None:
                plan, fets, balancing = _watching_plan(verdict, readings), readings.fets, ()
            else:
                plan = self._plan(verdict, readings, findings, holds)
                balancing = self._choose_bleeding(measurement, findings, verdict)
                fets = self._apply(actuator, readings, plan, verdict)
                if self._pack.keep_discharge:
                    self._note_load(findings.currents.largest_a, fets, verdict)
            if self._trouble is None:
                self._last_sound_s = self._clock.now()
            if actuator is None or self._trouble is not None:
                balancing = readings.balancing
            reasons = dict(readings.reasons)
        if fets is not None:
            reasons |= self._explain_fets(verdict, fets, plan)
        self._count(measurement, verdict)
        limits = self._advise(readings, fets, plan, holds)
        if any(e.kind is EventKind.TRIP and e.cause == "short_circuit" for e in verdict.events):
            self.fet_heat.note_short()
        time_s, notes, self._notes = verdict.evidence.time_s, self._notes, []
        events = [Event(time_s, *note) for note in notes] + (plan.events if plan else [])
        actions = self._actions(fets, plan) if verdict.events or holds else {}
        charge, limit_v = self._metering.charge, self._metering.charge_limit_v
        return PackOutcome(fets, balancing, reasons, charge, limits, limit_v, actions, events)

    @property
    def controls_fets(self) -> bool:
        return self._actuator is not None

    def reconfigure(self, pack: Pack) -> None:
        """Take the limits and the policy of `pack`, without moving a FET."""
        limits = pack.limits
        trips = limits.trips
        if self._actuator is not None:
            trips = self._actuator.change_trips(trips)
            self._note_trips(trips)
        self._pack = pack
        self._protection.set_rules(self._rules(trips))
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
        if self._actuator is None:
            return None
        fets = self._actuator.shut_down(self._fets_to_keep())
        if fets.charge:
            return (
                "both FETs were left closed, as a load is in use: only the monitor's own trips "
                "guard the pack now, and nothing guards its temperature or its charge current"
            )
        if fets.discharge:
            return (
                "the discharge FET was left closed and the charge FET open: a load of more than "
                "a few amps would now overheat the charge FET's body diode"
            )
        return None

    @property
    def _wire_open(self) -> bool:
        return self._checks.wires is not None and self._checks.wires.problem is not None

    def _fets_to_keep(self) -> Fets:
        """At exit, for a host that the pack powers."""
        if not self._pack.keep_discharge or self._protection.holds_open(Opens.DISCHARGE):
            return Fets(False, False)
        loaded_s, load_a, closed = self._last_load
        since_s = self._clock.now() - loaded_s
        if since_s > _LOAD_REMEMBERED_S:
            return Fets(False, True)
        if closed:
            return Fets(True, True)
        return Fets(False, since_s > _LOAD_RUNNING_S or not self.fet_heat.diode_overheats(load_a))

    def _note_load(self, current_a: float | None, fets: Fets | None, verdict: Verdict) -> None:
        loaded_s, load_a, _ = self._last_load
        if current_a is not None and current_a < -DIODE_A:
            loaded_s, load_a = self._clock.now(), -current_a
        # The monitor opens the charge FET again by itself for as long as a cell is too high.
        closed = fets is None or (fets.charge and _cut_off(verdict) != "full")
        self._last_load = (loaded_s, load_a, closed)

    def _rules(self, trips: Trips) -> list[Rule]:
        pack = self._pack
        if self._actuator is None:
            return table.watching_rules(pack.limits)
        return [
            replace(rule, opens=Opens.NONE) if rule.name == "link" and pack.keep_discharge else rule
            for rule in table.pack_rules(pack.limits, trips)
            if not (pack.recorded and rule.name == "fet_stuck")
        ]

    def _set_up(self, actuator: Actuator) -> None:
        self._stop_bleeding()
        trips = actuator.set_up(self._protection.holds_open(Opens.DISCHARGE))
        self._trouble, self._last_sound_s = None, self._clock.now()
        self._protection.set_rules(self._rules(trips))
        self._note_trips(trips)

    def _note_concerns(self) -> None:
        concerns = self._pack.limits.concerns(self._pack.capacity_ah)
        self._notes += [(EventKind.WARNING, "limits", concern) for concern in concerns]

    def _note_trips(self, trips: Trips) -> None:
        message = (
            f"trips set: above {trips.overvoltage_v:.3f} V for {trips.overvoltage_delay_s:g} s, "
            f"below {trips.undervoltage_v:.3f} V for {trips.undervoltage_delay_s:g} s, "
            f"{trips.overcurrent_a:.4g} A for {1e3 * trips.overcurrent_delay_s:g} ms, "
            f"{trips.short_circuit_a:.4g} A for {1e6 * trips.short_circuit_delay_s:g} µs"
        )
        self._notes.append((EventKind.INFO, "monitor", message))

    def _note_failure(self, error: PackhalError) -> None:
        if isinstance(error, ConfigError):
            raise error
        self._trouble = str(error)
        self.failed_cycles += not self._awaiting_first_frame
        if isinstance(error, DeviceStateError) and self._actuator is not None:
            self._reset = str(error)
            self._actuator.note_reset()

    def _note_missing_current(self, time_s: float, readings: PackReadings) -> None:
        """A watched pack may have no current at all, so this is said once and is no fault."""
        if readings.current_a is not None:
            self._current_due_s = math.inf
        elif self._current_due_s is None:
            self._current_due_s = time_s + _FIRST_WATCHED_CURRENT_S
        elif time_s > self._current_due_s:
            self._current_due_s = math.inf
            why = readings.reasons.get("current_a", "there is no current")
            self._notes.append((EventKind.WARNING, "limits", f"{_NO_CURRENT_ALARMS}: {why}"))

    def _outage(self) -> tuple[float, str]:
        """Trouble in carrying out the last decision counts against the link, as a bad read does."""
        if self._trouble is None or self._last_sound_s is None:
            return 0.0, "the outage"
        return self._clock.now() - self._last_sound_s, f"{self._trouble}; the outage"

    def _needs_setting_up(self, verdict: Verdict) -> bool:
        active = [fault.rule.name for fault in verdict.active]
        if self._pack.keep_discharge and "monitor_reset" not in active:
            return self._outage()[0] > _KEPT_DISCHARGE_SET_UP_S
        return "link" in active or "monitor_reset" in active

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
        if self._clock.now() - readings.time_s <= _FRESH_S:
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
    ) -> tuple[int, ...]:
        """The cells to balance. A test of the sense wires takes the resistors first."""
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
        return self._balancing

    def _stop_bleeding(self) -> None:
        self._bleeding = self._balancing = ()
        if self._checks.wires is not None:
            self._checks.wires.interrupt()

    def _apply(
        self, actuator: Actuator, readings: PackReadings, plan: FetPlan, verdict: Verdict
    ) -> Fets | None:
        alarms = verdict.alarms_to_clear
        spurious = readings.alarms & VOLTAGE_ALARMS if self._wire_open else ()
        try:
            fets = actuator.apply(readings, plan.fets, self._bleeding)
            if alarms or spurious:
                actuator.clear_alarms([*alarms, *spurious])
                self._protection.note_cleared(alarms)
        except PackhalError as error:
            self._note_failure(error)
            actuator.ready &= not self._needs_setting_up(verdict)
            return None
        return fets

    def _act_blind(self, actuator: Actuator, verdict: Verdict) -> Fets | None:
        """Without readings nothing closes and nothing is bled."""
        time_s = verdict.evidence.time_s
        was_bleeding = time_s - self._bleeding_seen_s < SETTLING_S
        self._stop_bleeding()
        self._balancer.update(time_s, None, None, allowed=False)
        if self._needs_setting_up(verdict):
            actuator.ready = False
            if not self._pack.keep_discharge or self._protection.holds_open(Opens.DISCHARGE):
                # On a bus that times out each try takes seconds, and would hold the alarm back.
                # The next cycle begins with the safe state anyway.
                slow = self._clock.now() - self._began_s > _FRESH_S
                return None if slow else actuator.fall_back()
            if self._outage()[0] > _KEPT_DISCHARGE_OUTAGE_S:
                return actuator.fall_back()
        if was_bleeding:
            actuator.stop_balancing()
        return None

    def _explain_fets(self, verdict: Verdict, fets: Fets, plan: FetPlan | None) -> dict[str, str]:
        controlled = self._actuator is not None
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
        if self._actuator is None:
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


_FETS = (("charge_fet", Opens.CHARGE), ("discharge_fet", Opens.DISCHARGE))
_FIRST_WATCHED_CURRENT_S = 10.0
_NO_CURRENT_ALARMS = "the current limits can raise no alarm"
_FIRMWARE_TRIPS = (
    "the board's firmware protects the pack with trips of its own; these limits only raise alarms"
)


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


def _fet_temperature(
    own: PackReadings | None, probes: ProbeReadings
) -> tuple[float | None, str | None]:
    """The hottest of the FETs' sensors, and why one is missing."""
    names = probes.roles.get(Role.FET_TEMPERATURE, ())
    all_c = [probes.values[name] for name in names]
    missing = [probes.reasons[name] for name in names if name in probes.reasons]
    if own is not None:
        all_c.append(own.fet_temperature_c)
        missing += filter(None, [own.reasons.get("fet_temperature_c")])
    hottest_c = max((celsius for celsius in all_c if celsius is not None), default=None)
    return hottest_c, f"no FET temperature: {missing[0]}" if missing else None


def _with_probes(own: PackReadings, probes: ProbeReadings) -> tuple[PackReadings, list[Source]]:
    """The readings with the probes' current and thermistors, and every source of the current."""
    roles, readings = probes.roles, own
    currents = [Source("the cell monitor", own.current_a)]
    if not roles:
        return own, currents
    leading = roles.get(Role.CURRENT, ())
    currents += [
        Source(name, probes.values[name])
        for name in (*leading, *roles.get(Role.SECOND_CURRENT, ()))
    ]
    if leading:
        currents.insert(0, currents.pop(1))
        current_a = currents[0].value
        reasons = {name: why for name, why in own.reasons.items() if name != "current_a"}
        if current_a is None:
            reasons["current_a"] = probes.reasons[leading[0]]
        sample = None if current_a is None else CurrentSample(own.time_s, current_a)
        readings = replace(own, current_a=current_a, new_current=sample, reasons=reasons)
    if thermistors := roles.get(Role.CELL_TEMPERATURE):
        why = next((probes.reasons[name] for name in thermistors if name in probes.reasons), None)
        readings = replace(
            readings,
            temperatures_c=(*own.temperatures_c, *(probes.values[n] for n in thermistors)),
            reasons=({"temperatures_c": why} if why else {}) | dict(readings.reasons),
        )
    return readings, currents
