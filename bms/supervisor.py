"""The one loop that talks to the boards and runs the services: measure, judge, act, report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from packhal.bms.balancing import BalancingSettings
from packhal.bms.battery import BatteryLimits, BatteryManager
from packhal.bms.charging import ChargingSettings
from packhal.bms.contactors import ContactorSettings
from packhal.bms.contactors.circuit import measure_circuit
from packhal.bms.contactors.manager import (
    STOPPING,
    SWITCHED_OFF,
    ContactorManager,
    ContactorOutcome,
)
from packhal.bms.contactors.stopping import OrderlyStop
from packhal.bms.events import Event, EventKind
from packhal.bms.gauge import five_step_level
from packhal.bms.heartbeat import Heartbeat
from packhal.bms.insulation import InsulationMonitor, InsulationResult
from packhal.bms.insulation_alarm import InsulationAlarm
from packhal.bms.limit_changes import changes, levels
from packhal.bms.pack import Pack
from packhal.bms.pack_manager import PackManager, PackMeasurement, PackOutcome
from packhal.bms.plausibility.comparison import CurrentComparison, Source, VoltageComparison
from packhal.bms.probes import Jobs, Probe, ProbeReadings, Probes, Role
from packhal.bms.protection import Limits, table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Evidence, Quantities, condition
from packhal.bms.protection.rule import Opens
from packhal.bms.snapshot import NO_ESTIMATE, Snapshot
from packhal.drivers.contactors import Contactors
from packhal.hal import ConfigError, OutputPin, Scheduler

__all__ = ["Supervisor"]

# Shorter than the monitor's 250 ms by more than its clock error and a read, so no sample is lost.
CYCLE_S = 0.2
_STATE_VERSION = 1
_CURRENT_OFFSET_A = 1.0
_WELD_JUDGED_WITHIN_S = 3.0
# Above this the cables' drop may part the bus's voltage from the battery's.
_BUS_COMPARED_BELOW_A = 100.0
_DIRECTIONS = {"charge": Opens.CHARGE, "discharge": Opens.DISCHARGE}

Direction = Literal["charge", "discharge"]


class _Measurement(NamedTuple):
    pack: PackMeasurement | None
    probes: ProbeReadings
    insulation: InsulationResult | None
    pack_v: float | None
    current_a: float | None
    reasons: dict[str, str]
    evidence: Evidence


class _Outcome(NamedTuple):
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


class Supervisor:
    """Protects, balances and gauges a `pack`, and watches `probes` and `insulation` beside it.

    `battery` limits apply to the pack's voltage, or with no pack to the leading probes.
    `heartbeat` changes its level after each healthy cycle. Use it in a `with` block: however that
    ends, balancing stops and the FETs, contactors and switches open.
    Call it from one thread. Times count from `epoch_s` on the clock, by default from now.
    """

    def __init__(
        self,
        clock: Scheduler,
        pack: Pack | None = None,
        *,
        probes: Sequence[Probe] = (),
        insulation: InsulationMonitor | None = None,
        epoch_s: float | None = None,
        battery: BatteryLimits | None = None,
        contactors: Contactors | None = None,
        contactor_settings: ContactorSettings | None = None,
        heartbeat: OutputPin | None = None,
    ) -> None:
        self._clock = clock
        self._epoch_s = clock.now() if epoch_s is None else epoch_s
        self._pack = pack
        self._pending: list[Event] = []
        self._switched_off = Opens.NONE
        self._just_switched_off: list[tuple[str, Opens]] = []
        self._protection = Protection()
        self._jobs = Jobs(clock)
        self._probes, self._probe_list = Probes(probes), probes
        self._insulation = InsulationAlarm(insulation) if insulation else None
        self._voltages = VoltageComparison()
        self._currents = CurrentComparison(_CURRENT_OFFSET_A)
        self._stopping = False
        self._contactor_settings = settings = contactor_settings or ContactorSettings()
        self._manager = self._contactors = self._heartbeat = None
        if pack is not None:
            fet_sensor = Role.FET_TEMPERATURE in self._probes.roles
            self._manager = PackManager(pack, clock, self._protection, fet_sensor)
        self._protection.set_rules(table.probe_rules(probes))
        self._can_open = bool(contactors or (self._manager and self._manager.controls_fets))
        self._battery = BatteryManager(
            self._protection, self._probes.roles, has_cells=bool(pack), can_open=self._can_open
        )
        self._battery.set_limits(battery or BatteryLimits())
        self._levels = levels(pack, self._battery.limits, probes)
        if self._insulation is not None:
            # A leak on the load's side seems mended whenever the contactors have opened.
            opens = contactors is not None and settings.open_on_low_insulation
            self._protection.set_rules(self._insulation.rules(settings.retries if opens else None))
        if contactors is not None:
            roles = self._probes.roles
            if pack is None and Role.BUS_VOLTAGE in roles and Role.VOLTAGE not in roles:
                raise ConfigError('a "bus_voltage" reading needs a "voltage" to be compared with')
            self._contactors = ContactorManager(contactors, settings, self._protection, pack)
        if heartbeat is not None:
            self._heartbeat = Heartbeat(heartbeat, self._protection, self._can_open)
        self.final_events: tuple[Event, ...] = ()
        """After the `with` block: a warning for whatever had to be left on."""

    def __enter__(self) -> Self:
        self._probes.start(self._jobs)
        if self._insulation is not None:
            self._insulation.start(self._jobs)
        if self._contactors is not None:
            self._contactors.start()
        return self

    def __exit__(self, *failure: object) -> None:
        """Raises if the safe state could not be confirmed."""
        with ExitStack() as last_first:
            last_first.callback(self._jobs.stop)
            # After the FETs, which break a current without an arc.
            if self._contactors is not None:
                last_first.callback(self._contactors.shut_down)
            last_first.callback(self._shut_pack_down)
            if self._insulation is not None:
                last_first.callback(self._insulation.stop)
            if self._contactors is not None and not (any(failure) or self._stopping):
                # Whatever goes wrong with it, the callbacks above reach the safe state.
                with suppress(Exception):
                    list(self.wind_down())

    def cycles(self, duration_s: float = math.inf) -> Iterator[Snapshot]:
        """Run a cycle every 200 ms. Protection waits for the loop's body, so keep that short."""
        end_s = self._clock.now() + duration_s
        yield self.cycle()
        while self._wait_for_next_cycle(end_s):
            yield self.cycle()

    def wind_down(self) -> Iterator[Snapshot]:
        """The last cycles of the `with` block, for a caller that passes the limits on. Both are
        zero until the current has stopped or has had its time, and then the contactors open."""
        self._stopping, settings = True, self._contactor_settings
        stop, contactors, opened_s = OrderlyStop(settings), self._contactors, math.inf
        while self._wait_for_next_cycle(opened_s + _WELD_JUDGED_WITHIN_S):
            yield (snapshot := self.cycle())
            if contactors is None:
                if stop.over(snapshot.time_s, True, snapshot.current_a):
                    return
            elif contactors.at_rest:
                return
            elif not contactors.closed:
                opened_s = min(opened_s, self._clock.now())

    def cycle(self) -> Snapshot:
        """Measure, judge, act and report once. A board that fails becomes a fault, not an
        exception; only limits that the monitor cannot take raise, as a `ConfigError`."""
        measurement = self._measure()
        verdict = self._protection.judge(measurement.evidence)
        outcome = self._act(measurement, verdict)
        if self._heartbeat is not None:
            self._heartbeat.beat(verdict, measurement.current_a, self._trouble(outcome))
        return self._report(measurement, verdict, outcome)

    def clear(self, fault: str | None = None) -> tuple[str, ...]:
        """Release a latched fault, or all, and return their names. Each still has to recover.

        A short or an overcurrent gets one retry even into a load that is still wired.
        """
        events = self._protection.release(self._time_s, fault)
        self._pending += events
        if self._manager is not None:
            self._manager.retest_wires()
            for event in events:
                self._manager.note_released(event.cause)
        return tuple(event.cause for event in events)

    def off(self, direction: Direction | None = None) -> None:
        """Hold one direction off, or both, from the next cycle until `on`. It outlives a restart.

        `ConfigError` if there is nothing that could stop the current.
        """
        directions, name = _directions(direction)
        if not self._can_open:
            raise ConfigError("this rig has no FET or contactor that packhal could open")
        self._switched_off |= directions
        self._just_switched_off.append((f"{name} switched off on request", directions))

    def on(self, direction: Direction | None = None) -> None:
        """Undo `off`. Protection then decides as ever, so this closes nothing by itself."""
        directions, name = _directions(direction)
        self._switched_off &= ~directions
        self._note("operator", f"{name} switched on, as far as protection allows")

    def reload(
        self,
        limits: Limits | None = None,
        *,
        battery: BatteryLimits | None = None,
        balancing: BalancingSettings | None = None,
        charging: ChargingSettings | None = None,
    ) -> None:
        """Take new limits and policy without moving a switch. `limits` and `battery` stay as they
        are if they are None; with new `limits`, None for the policy means its defaults.

        Faults and their counts stay, and a limit of `battery` can be changed but not removed.
        After a `PackhalError` the old settings still hold.
        """
        if battery is not None:
            self._battery.check(battery)
        if limits is not None:
            if self._pack is None or self._manager is None:
                raise ConfigError("this rig has no cell monitor whose limits could be changed")
            if limits.chemistry != self._pack.limits.chemistry:
                raise ConfigError("another chemistry takes a restart, as the gauge depends on it")
            pack = replace(self._pack, limits=limits, balancing=balancing, charging=charging)
            self._manager.reconfigure(pack)
            self._pack = pack
        if battery is not None:
            self._battery.set_limits(battery)
        self._levels = levels(self._pack, self._battery.limits, self._probe_list)
        self._note("operator", "new limits and policy taken on request")

    def set_soc(self, soc: float) -> None:
        """Tell the gauge the pack's state of charge, 0 to 1. `ConfigError` if none can be told."""
        if (tell := getattr(self._pack and self._pack.gauge, "set_soc", None)) is None:
            raise ConfigError("this rig has no gauge whose charge can be set")
        tell(soc)
        self._note("gauge", f"the charge was set to {100 * soc:g} % on request")

    def save(self) -> dict[str, Any]:
        """What has to outlive a restart, as JSON data: faults, retry counts and the gauge."""
        return {
            "version": _STATE_VERSION,
            "faults": self._protection.save(),
            "gauge": self._pack and self._pack.gauge.save(),
            "fet_rise_k": self._manager and round(self._manager.fet_heat.rise_k),
            "charging": self._manager and self._manager.charge_stop.save(),
            "limits": self._levels,
            **(self._contactors.save(self._epoch_s) if self._contactors else {}),
            "off": [name for name, way in _DIRECTIONS.items() if way & self._switched_off],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from `save`, before the first cycle. `ConfigError` if the faults cannot be read.
        A gauge state that does not fit only gives a warning event."""
        if state.get("version") != _STATE_VERSION or not isinstance(state.get("faults"), dict):
            raise ConfigError(
                f"the saved state has version {state.get('version')!r} or is damaged; "
                f"this packhal reads version {_STATE_VERSION}"
            )
        self._protection.restore(state["faults"], self._can_open)
        if changed := changes(state.get("limits"), self._levels):
            message = f"not those of the run before: {changed}"
            self._pending.append(Event(self._time_s, EventKind.WARNING, "limits", message))
        if not isinstance(off := state.get("off", []), list):
            raise ConfigError("the saved state of what is switched off is damaged")
        for name, way in _DIRECTIONS.items():
            if name in off and not way & self._switched_off:
                self._switched_off |= way
                self._note("operator", f"{name} is still switched off, until `packhal on`")
        if self._manager is not None:
            self._manager.charge_stop.restore(state.get("charging"))
        if self._contactors is not None:
            self._contactors.restore(state, self._epoch_s)
        # How long ago that was is not known, so the FETs are taken not to have cooled.
        if self._manager is not None and isinstance(rise_k := state.get("fet_rise_k"), int):
            self._manager.fet_heat.rise_k = min(max(rise_k, 0), 200)
        if self._pack is not None and state.get("gauge") is not None:
            try:
                self._pack.gauge.restore(state["gauge"])
            except ConfigError as error:
                message = f"starting afresh: {error}"
                self._pending.append(Event(self._time_s, EventKind.WARNING, "gauge", message))

    @property
    def _time_s(self) -> float:
        return self._clock.now() - self._epoch_s

    def _wait_for_next_cycle(self, end_s: float) -> bool:
        """False, at once, if that would come after `end_s`."""
        now_s = self._clock.now()
        next_s = self._epoch_s + ((now_s - self._epoch_s + 1e-6) // CYCLE_S + 1) * CYCLE_S
        if due := next_s <= end_s + 1e-6:
            self._clock.sleep(next_s - now_s)
        return due

    def _note(self, cause: str, message: str) -> None:
        self._pending.append(Event(self._time_s, EventKind.INFO, cause, message))

    def _shut_pack_down(self) -> None:
        if self._manager is not None and (left_on := self._manager.shut_down()):
            self.final_events = (Event(self._time_s, EventKind.WARNING, "exit", left_on),)

    def _measure(self) -> _Measurement:
        manager = self._manager
        readings = manager.read() if manager else None
        now_s = self._clock.now() if readings is None else readings.time_s
        time_s = now_s - self._epoch_s
        probes = self._probes.collect(now_s)
        pack = manager.measure(time_s, readings, probes) if manager else None
        evidence = Evidence(time_s) if pack is None else pack.evidence
        reasons = dict(probes.reasons)
        quantities, insulation = _probe_quantities(probes), None
        if self._insulation is not None:
            insulation, reason, found = self._insulation.measure(now_s)
            quantities |= found
            if reason:
                reasons["insulation"] = reason
        if pack is None:
            pack_v, current_a = probes.first(Role.VOLTAGE), probes.first(Role.CURRENT)
        elif pack.readings is None:
            pack_v = current_a = None
        else:
            pack_v, current_a = pack.readings.pack_v, pack.readings.current_a
        quantities |= self._compare(time_s, pack, probes, insulation, current_a)
        contactors = self._contactors
        precharging = contactors is not None and contactors.precharging
        quantities |= self._battery.measure(pack_v, current_a, probes, precharging)
        if contactors is not None:
            supplied = pack.readings.fets.discharge if pack and pack.readings else None
            quantities |= contactors.measure(time_s, measure_circuit(pack, probes), supplied)
        if self._heartbeat is not None:
            quantities["heartbeat"] = condition(self._heartbeat.problem)
        evidence = replace(evidence, quantities=quantities | evidence.quantities)
        return _Measurement(pack, probes, insulation, pack_v, current_a, reasons, evidence)

    def _compare(
        self,
        time_s: float,
        pack: PackMeasurement | None,
        probes: ProbeReadings,
        insulation: InsulationResult | None,
        current_a: float | None,
    ) -> Quantities:
        """The sources of the voltage, and without a pack those of the current."""

        def sources(*roles: Role) -> list[Source]:
            names = (name for role in roles for name in probes.roles.get(role, ()))
            return [Source(name, probes.values[name]) for name in names]

        quantities = dict.fromkeys(("voltage_mismatch", "current_mismatch"), condition(None))
        if not probes.roles and insulation is None:
            return quantities
        voltages = sources(Role.VOLTAGE)
        if pack is not None:
            # Outside the FETs, a sensor sees the pack only while both are closed.
            cells_v = pack.findings.cells_v if pack.findings else None
            connected = cells_v and pack.readings and all(pack.readings.fets)
            total_v = sum(cells_v) if cells_v and connected else None
            voltages.insert(0, Source("the sum of the cells", total_v))
        elif currents := sources(Role.CURRENT, Role.SECOND_CURRENT):
            found = self._currents.update(time_s, currents[0], currents[1:], disconnected=False)
            quantities["current_mismatch"] = found.mismatch
        closed = self._contactors is not None and self._contactors.closed
        if closed and abs(current_a or 0.0) < _BUS_COMPARED_BELOW_A:
            voltages += sources(Role.BUS_VOLTAGE)
        if insulation is not None:
            voltages.append(Source("the insulation bridge", insulation.battery_v, 0.05, 8, False))
        if voltages:
            mismatch = self._voltages.update(time_s, voltages[0], voltages[1:], current_a)
            quantities["voltage_mismatch"] = mismatch
        return quantities

    def _act(self, measurement: _Measurement, verdict: Verdict) -> _Outcome:
        holds, contactors, pack = self._held_off(), self._contactors, None
        if contactors is not None:
            holds = {**contactors.plan(verdict, self._switched_off, self._stopping), **holds}
        if self._manager is not None and measurement.pack is not None:
            pack = self._manager.act(measurement.pack, verdict, holds)
        return _Outcome(pack, contactors.act(verdict.evidence.time_s) if contactors else None)

    def _held_off(self) -> dict[Opens, str]:
        off = self._switched_off
        return {way: SWITCHED_OFF for way in _DIRECTIONS.values() if way & off} if off else {}

    def _trouble(self, outcome: _Outcome) -> str | None:
        """Why this cycle could not measure, or could not carry out what it decided."""
        if outcome.pack is not None and outcome.pack.fets is None:
            return "the cell monitor does not answer"
        if self._contactors is not None and not self._contactors.obeyed:
            return "the contactors' coils cannot be controlled"
        return None

    def _stops(self, verdict: Verdict, contactors: ContactorOutcome | None) -> dict[Opens, str]:
        """The directions whose advised limit is zero for a reason besides the faults."""
        why = STOPPING if self._stopping else None
        if why is None and contactors is not None and contactors.reason is not None:
            why = "protection" if verdict.tripped(Opens.BOTH) else "contactors"
        return (dict.fromkeys(_DIRECTIONS.values(), why) if why else {}) | self._held_off()

    def _report(self, measurement: _Measurement, verdict: Verdict, whole: _Outcome) -> Snapshot:
        outcome, contactors = whole
        pack, manager, time_s = measurement.pack, self._manager, verdict.evidence.time_s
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
        events, self._pending = self._pending, []
        events += [Event(time_s, EventKind.WARNING, "voltage", n) for n in self._voltages.news()]
        events += outcome.events if outcome else ()
        events += [self._with_action(event, whole) for event in verdict.events]
        while self._just_switched_off:
            message, opens = self._just_switched_off.pop(0)
            action = whole.action(opens)
            events.append(Event(time_s, EventKind.INFO, "operator", message, action=action))
        events += contactors.events if contactors else ()
        pack_v, stops = measurement.pack_v, self._stops(verdict, contactors)
        return Snapshot(
            time_s=time_s,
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
            failed_cycles=manager.failed_cycles if manager else 0,
            missed_samples=manager.missed_samples if manager else 0,
            events=tuple(events),
        )

    def _with_action(self, event: Event, outcome: _Outcome) -> Event:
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


def _directions(direction: Direction | None) -> tuple[Opens, str]:
    if direction is None:
        return Opens.BOTH, "the pack"
    if direction not in _DIRECTIONS:
        raise ConfigError(f'the direction must be "charge" or "discharge", not {direction!r}')
    return _DIRECTIONS[direction], direction


def _probe_quantities(probes: ProbeReadings) -> Quantities:
    quantities = {name: (value, name) for name, value in probes.values.items() if value is not None}
    for device, trouble in probes.troubles.items():
        quantities[f"{device}_sensor"] = condition(trouble)
    return quantities
