"""The one loop that talks to the boards and runs the services: measure, judge, act, report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Literal, Self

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
from packhal.bms.heartbeat import Heartbeat
from packhal.bms.insulation import InsulationMonitor
from packhal.bms.insulation_alarm import InsulationAlarm
from packhal.bms.limit_changes import changes, levels
from packhal.bms.pack import Pack
from packhal.bms.pack_manager import PackManager
from packhal.bms.probes import Jobs, Probe, ProbeReadings, Probes, Role
from packhal.bms.protection import Limits, table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Evidence, Quantities, condition
from packhal.bms.protection.rule import Opens
from packhal.bms.report import Measurement, Outcome, Reporter
from packhal.bms.snapshot import Snapshot
from packhal.bms.sources import Sources
from packhal.drivers.contactors import Contactors
from packhal.hal import ConfigError, OutputPin, Scheduler

__all__ = ["Supervisor"]

# Shorter than the monitor's 250 ms by more than its clock error and a read, so no sample is lost.
CYCLE_S = 0.2
_STATE_VERSION = 1
# A damaged state must not keep the FETs too hot to close for good.
_MOST_RESTORED_RISE_K = 200
_WELD_JUDGED_WITHIN_S = 3.0
_DIRECTIONS = {"charge": Opens.CHARGE, "discharge": Opens.DISCHARGE}

Direction = Literal["charge", "discharge"]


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
        self._switched_off = Opens.NONE
        self._protection = Protection()
        self._jobs = Jobs(clock)
        self._probes, self._probe_list = Probes(probes), probes
        self._insulation = InsulationAlarm(insulation) if insulation else None
        self._sources = Sources()
        self._stopping = False
        self._contactor_settings = settings = contactor_settings or ContactorSettings()
        self._manager = self._contactors = self._heartbeat = None
        if pack is not None:
            fet_sensor = Role.FET_TEMPERATURE in self._probes.roles
            self._manager = PackManager(pack, clock, self._protection, fet_sensor)
        self._protection.set_rules(table.probe_rules(probes))
        self._can_open = bool(contactors or (self._manager and self._manager.link.controls))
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
        link = self._manager.link if self._manager else None
        self._reporter = Reporter(self._protection, self._battery, link, self._heartbeat)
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
        stops = self._stops(verdict, outcome.contactors)
        return self._reporter.report(measurement, verdict, outcome, stops)

    def clear(self, fault: str | None = None) -> tuple[str, ...]:
        """Release a latched fault, or all, and return their names. Each still has to recover.

        A short or an overcurrent gets one retry even into a load that is still wired.
        """
        events = self._protection.release(self._time_s, fault)
        self._reporter.pending += events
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
        self._reporter.switched_off.append((f"{name} switched off on request", directions))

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
            self._note("limits", message, EventKind.WARNING)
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
            self._manager.fet_heat.rise_k = min(max(rise_k, 0), _MOST_RESTORED_RISE_K)
        if self._pack is not None and state.get("gauge") is not None:
            try:
                self._pack.gauge.restore(state["gauge"])
            except ConfigError as error:
                self._note("gauge", f"starting afresh: {error}", EventKind.WARNING)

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

    def _note(self, cause: str, message: str, kind: EventKind = EventKind.INFO) -> None:
        self._reporter.pending.append(Event(self._time_s, kind, cause, message))

    def _shut_pack_down(self) -> None:
        if self._manager is not None and (left_on := self._manager.shut_down()):
            self.final_events = (Event(self._time_s, EventKind.WARNING, "exit", left_on),)

    def _measure(self) -> Measurement:
        manager = self._manager
        readings = manager.link.read() if manager else None
        now_s = self._clock.now() if readings is None else readings.time_s
        time_s = now_s - self._epoch_s
        probes = self._probes.collect(now_s)
        pack = manager.measure(time_s, readings, probes) if manager else None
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
        contactors = self._contactors
        closed = contactors is not None and contactors.closed
        quantities |= self._sources.compare(time_s, pack, probes, insulation, current_a, closed)
        for news in self._sources.news():
            self._reporter.pending.append(Event(time_s, EventKind.WARNING, "voltage", news))
        precharging = contactors is not None and contactors.precharging
        quantities |= self._battery.measure(pack_v, current_a, probes, precharging)
        if contactors is not None:
            supplied = pack.readings.fets.discharge if pack and pack.readings else None
            quantities |= contactors.measure(time_s, measure_circuit(pack, probes), supplied)
        if self._heartbeat is not None:
            quantities["heartbeat"] = condition(self._heartbeat.problem)
        evidence = Evidence(time_s, quantities) if pack is None else pack.evidence.over(quantities)
        return Measurement(pack, probes, insulation, pack_v, current_a, reasons, evidence)

    def _act(self, measurement: Measurement, verdict: Verdict) -> Outcome:
        holds, contactors, pack = self._held_off(), self._contactors, None
        if contactors is not None:
            holds = {**contactors.plan(verdict, self._switched_off, self._stopping), **holds}
        if self._manager is not None and measurement.pack is not None:
            pack = self._manager.act(measurement.pack, verdict, holds)
        return Outcome(pack, contactors.act(verdict.evidence.time_s) if contactors else None)

    def _held_off(self) -> dict[Opens, str]:
        off = self._switched_off
        return {way: SWITCHED_OFF for way in _DIRECTIONS.values() if way & off} if off else {}

    def _trouble(self, outcome: Outcome) -> str | None:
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
