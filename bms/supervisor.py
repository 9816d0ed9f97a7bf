"""The one loop that talks to the boards and runs the services: measure, judge, act, report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from packhal.bms.balancing import BalancingSettings
from packhal.bms.charging import ChargingSettings
from packhal.bms.events import Event, EventKind
from packhal.bms.gauge import ChargeState, five_step_level
from packhal.bms.insulation import InsulationMonitor, InsulationResult
from packhal.bms.insulation_alarm import InsulationAlarm
from packhal.bms.pack import Pack
from packhal.bms.pack_manager import PackManager, PackMeasurement, PackOutcome
from packhal.bms.plausibility.comparison import CurrentComparison, Source, VoltageComparison
from packhal.bms.probes import Jobs, Probe, ProbeReadings, Probes, Role
from packhal.bms.protection import Limits, table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Evidence, Quantities, condition
from packhal.bms.protection.rule import Opens
from packhal.bms.snapshot import Snapshot
from packhal.hal import ConfigError, Scheduler

__all__ = ["Supervisor"]

# Shorter than the monitor's 250 ms by more than its clock error and a read, so no sample is lost.
CYCLE_S = 0.2
_STATE_VERSION = 1
_NO_ESTIMATE = ChargeState()
_CURRENT_OFFSET_A = 1.0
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


class Supervisor:
    """Protects, balances and gauges a `pack`, and watches `probes` and `insulation` beside it.

    Use it in a `with` block: however that ends, balancing stops and the FETs and switches open.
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
    ) -> None:
        self._clock = clock
        self._epoch_s = clock.now() if epoch_s is None else epoch_s
        self._pack = pack
        self._pending: list[Event] = []
        self._switched_off = Opens.NONE
        self._just_switched_off: list[tuple[str, Opens]] = []
        self._protection = Protection()
        self._jobs = Jobs(clock)
        self._probes = Probes(probes)
        self._insulation = InsulationAlarm(insulation) if insulation else None
        self._voltages = VoltageComparison()
        self._currents = CurrentComparison(_CURRENT_OFFSET_A)
        self._manager = None
        if pack is not None:
            fet_sensor = Role.FET_TEMPERATURE in self._probes.roles
            self._manager = PackManager(pack, clock, self._protection, fet_sensor)
        else:
            self._protection.set_rules(table.comparison_rules(None, 2.0, Opens.NONE))
        self._protection.set_rules(table.probe_rules(probes))
        if self._insulation is not None:
            self._protection.set_rules(self._insulation.rules())
        self.final_events: tuple[Event, ...] = ()
        """After the `with` block: a warning for whatever had to be left on."""

    def __enter__(self) -> Self:
        self._probes.start(self._jobs)
        if self._insulation is not None:
            self._insulation.start(self._jobs)
        return self

    def __exit__(self, *_: object) -> None:
        """Raises if the safe state could not be confirmed."""
        with ExitStack() as last_first:
            last_first.callback(self._jobs.stop)
            last_first.callback(self._shut_pack_down)
            if self._insulation is not None:
                last_first.callback(self._insulation.stop)

    def cycles(self, duration_s: float = math.inf) -> Iterator[Snapshot]:
        """Run a cycle every 200 ms. Protection waits for the loop's body, so keep that short."""
        clock = self._clock
        end_s = clock.now() + duration_s
        while True:
            yield self.cycle()
            now_s = clock.now()
            next_s = self._epoch_s + ((now_s - self._epoch_s + 1e-6) // CYCLE_S + 1) * CYCLE_S
            if next_s > end_s + 1e-6:
                return
            clock.sleep(next_s - now_s)

    def cycle(self) -> Snapshot:
        """Measure, judge, act and report once. A board that fails becomes a fault, not an
        exception; only limits that the monitor cannot take raise, as a `ConfigError`."""
        measurement = self._measure()
        verdict = self._protection.judge(measurement.evidence)
        outcome = self._act(measurement, verdict)
        return self._report(measurement, verdict, outcome)

    def clear(self, fault: str | None = None) -> tuple[str, ...]:
        """Release a latched fault, or all, and return their names. Each still has to recover.

        A short or an overcurrent gets one retry even into a load that is still wired.
        """
        events = self._protection.release(self._time_s, fault)
        self._pending += events
        for event in events:
            if self._manager is not None:
                self._manager.note_released(event.cause)
        return tuple(event.cause for event in events)

    def off(self, direction: Direction | None = None) -> None:
        """Hold one direction off, or both, from the next cycle until `on`. It outlives a restart.

        `ConfigError` if there is nothing that could stop the current.
        """
        directions, name = _directions(direction)
        if self._manager is None or not self._manager.controls_fets:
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
        limits: Limits,
        *,
        balancing: BalancingSettings | None = None,
        charging: ChargingSettings | None = None,
    ) -> None:
        """Take new limits and policy for the pack without moving a FET; None means the defaults.

        Faults and their counts stay. After a `PackhalError` the old settings still hold.
        """
        if self._pack is None or self._manager is None:
            raise ConfigError("this rig has no cell monitor whose limits could be changed")
        if limits.chemistry != self._pack.limits.chemistry:
            raise ConfigError("another chemistry takes a restart, as the gauge depends on it")
        pack = replace(self._pack, limits=limits, balancing=balancing, charging=charging)
        self._manager.reconfigure(pack)
        self._pack = pack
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
        self._protection.restore(state["faults"])
        if not isinstance(off := state.get("off", []), list):
            raise ConfigError("the saved state of what is switched off is damaged")
        for name, way in _DIRECTIONS.items():
            if name in off and not way & self._switched_off:
                self._switched_off |= way
                self._note("operator", f"{name} is still switched off, until `packhal on`")
        if self._manager is not None:
            self._manager.charge_stop.restore(state.get("charging"))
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
        insulation = None
        if self._insulation is not None:
            insulation, reason = self._insulation.measure(now_s, evidence)
            if reason:
                reasons["insulation"] = reason
        if pack is None:
            pack_v, current_a = probes.first(Role.VOLTAGE), probes.first(Role.CURRENT)
        elif pack.readings is None:
            pack_v = current_a = None
        else:
            pack_v, current_a = pack.readings.pack_v, pack.readings.current_a
        quantities = _probe_quantities(probes)
        quantities |= self._compare(time_s, pack, probes, insulation, current_a)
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
        if insulation is not None:
            voltages.append(Source("the insulation bridge", insulation.battery_v, 0.05, 8, False))
        if voltages:
            mismatch = self._voltages.update(time_s, voltages[0], voltages[1:], current_a)
            quantities["voltage_mismatch"] = mismatch
        return quantities

    def _act(self, measurement: _Measurement, verdict: Verdict) -> PackOutcome | None:
        if self._manager is None or measurement.pack is None:
            return None
        off = self._switched_off
        holds = {way: "switched off" for way in _DIRECTIONS.values() if way & off} if off else {}
        return self._manager.act(measurement.pack, verdict, holds)

    def _report(
        self, measurement: _Measurement, verdict: Verdict, outcome: PackOutcome | None
    ) -> Snapshot:
        pack, manager, time_s = measurement.pack, self._manager, verdict.evidence.time_s
        readings = pack and pack.readings
        cells_v = readings.cells_v if readings else None
        charge_fet, discharge_fet = (outcome and outcome.fets) or (None, None)
        reasons = measurement.reasons | (outcome.reasons if outcome else {})
        for fault in verdict.active:
            reasons[fault.rule.name] = f"Tripped on: {fault.reason}. Recovery: {fault.waiting_for}"
        events, self._pending = self._pending, []
        events += [Event(time_s, EventKind.WARNING, "voltage", n) for n in self._voltages.news()]
        events += outcome.events if outcome else ()
        events += [self._with_action(event, outcome) for event in verdict.events]
        while self._just_switched_off:
            message, opens = self._just_switched_off.pop(0)
            action = outcome.actions.get(opens, "") if outcome else ""
            events.append(Event(time_s, EventKind.INFO, "operator", message, action=action))
        pack_v = measurement.pack_v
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
            balancing=outcome.balancing if outcome else (),
            faults=tuple(fault.rule.name for fault in verdict.active),
            latched=tuple(fault.rule.name for fault in verdict.active if fault.latched),
            warnings=verdict.warnings,
            reasons=reasons,
            charge=outcome.charge if outcome else _NO_ESTIMATE,
            level=five_step_level(pack_v, len(cells_v)) if cells_v and pack_v is not None else None,
            limits=outcome.limits if outcome else None,
            charge_limit_v=outcome.charge_limit_v if outcome else None,
            insulation=measurement.insulation,
            sensors=measurement.probes.values,
            failed_cycles=manager.failed_cycles if manager else 0,
            missed_samples=manager.missed_samples if manager else 0,
            events=tuple(events),
        )

    def _with_action(self, event: Event, outcome: PackOutcome | None) -> Event:
        """A trip tells what was done about it only now that this has been read back."""
        if event.kind not in (EventKind.TRIP, EventKind.LATCH):
            return event
        opens = self._protection.rule(event.cause).opens
        action = outcome.actions.get(opens, "alarm only") if outcome else "alarm only"
        if event.cause == "fet_stuck" and action == "both FETs opened":
            action = "both FETs were switched off, but one still conducts"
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
