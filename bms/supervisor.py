"""The one loop that talks to the boards and runs the services."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

from packhal.bms.events import Event, EventKind
from packhal.bms.insulation import InsulationMonitor
from packhal.bms.insulation_alarm import InsulationAlarm
from packhal.bms.pack import Pack
from packhal.bms.pack_manager import PackManager
from packhal.bms.probes import Jobs, Probe, Probes, Role
from packhal.bms.protection import table
from packhal.bms.protection.engine import Decision, Protection
from packhal.bms.protection.evidence import Evidence
from packhal.bms.protection.rule import Opens
from packhal.bms.snapshot import Snapshot
from packhal.hal import ConfigError, Scheduler

__all__ = ["Supervisor"]

# Shorter than the monitor's 250 ms by more than its clock error and a read, so no sample is lost.
CYCLE_S = 0.2
_STATE_VERSION = 1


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
        self._events: list[Event] = []
        self._protection = Protection(self._events)
        self._manager = PackManager(pack, clock, self._protection, self._events) if pack else None
        self._jobs = Jobs(clock)
        self._probes = Probes(probes)
        self._insulation = InsulationAlarm(insulation) if insulation else None
        self._add_probe_rules()

    def __enter__(self) -> Self:
        self._probes.start(self._jobs)
        if self._insulation is not None:
            self._insulation.start(self._jobs)
        return self

    def __exit__(self, *_: object) -> None:
        """Raises if the safe state could not be confirmed."""
        with ExitStack() as last_first:
            last_first.callback(self._jobs.stop)
            if self._manager is not None:
                last_first.callback(self._manager.shut_down)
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
        """Measure, decide and act once. A board that fails becomes a fault, not an exception;
        only limits that the monitor cannot take raise, as a `ConfigError`."""
        manager = self._manager
        readings = None
        if manager is not None:
            manager.measure(self._clock.now() - self._epoch_s)
            readings = manager.readings
        now_s = self._clock.now() if readings is None else readings.time_s
        evidence = Evidence(now_s - self._epoch_s)
        snapshot = Snapshot(time_s=evidence.time_s)
        if readings is not None:
            snapshot.fet_temperature_c = readings.fet_temperature_c
        self._collect_probes(now_s, evidence, snapshot)
        self._collect_insulation(now_s, evidence, snapshot)
        if manager is not None:
            manager.add_evidence(evidence)
        decision = self._protection.update(evidence, readings.fets if readings else None)
        if manager is not None:
            manager.act(decision, snapshot)
        self._report(decision, snapshot)
        return snapshot

    def clear(self, fault: str | None = None) -> tuple[str, ...]:
        """Release a latched fault, or all, and return their names. Each still has to recover."""
        return self._protection.unlatch(self._clock.now() - self._epoch_s, fault)

    def save(self) -> dict[str, Any]:
        """What has to outlive a restart, as JSON data: faults, retry counts and the gauge."""
        return {
            "version": _STATE_VERSION,
            "faults": self._protection.save(),
            "gauge": self._pack and self._pack.gauge.save(),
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
        if self._pack is not None and state.get("gauge") is not None:
            try:
                self._pack.gauge.restore(state["gauge"])
            except ConfigError as error:
                message = f"starting afresh: {error}"
                time_s = self._clock.now() - self._epoch_s
                self._events.append(Event(time_s, EventKind.WARNING, "gauge", message))

    def _add_probe_rules(self) -> None:
        rules = [table.sensor_rule(f"{device}_sensor", Opens.NONE, 5.0) for device in self._probes]
        if self._pack and self._manager and Role.FET_TEMPERATURE in self._probes.roles:
            rules += table.fet_temperature_rules(self._pack.limits, self._manager.opens)
        if self._insulation is not None:
            rules += self._insulation.rules()
        self._protection.set_rules(rules)

    def _collect_probes(self, now_s: float, evidence: Evidence, snapshot: Snapshot) -> None:
        values, reasons, troubles = self._probes.collect(now_s)
        snapshot.sensors = values
        snapshot.reasons.update(reasons)
        for device, trouble in troubles.items():
            evidence.add_condition(f"{device}_sensor", trouble)
        for role, name in self._probes.roles.items():
            value, reason = values[name], reasons.get(name, "")
            if role is Role.FET_TEMPERATURE:
                snapshot.fet_temperature_c = value
                evidence.add_fet_temperature(value, reason)
            elif role is Role.CURRENT and self._manager is not None:
                self._manager.use_current(value, reason)
            elif role is Role.CURRENT:
                snapshot.current_a = value
            elif self._manager is None:
                snapshot.pack_v = value

    def _collect_insulation(self, now_s: float, evidence: Evidence, snapshot: Snapshot) -> None:
        if self._insulation is not None:
            snapshot.insulation, reason = self._insulation.measure(now_s, evidence)
            if reason:
                snapshot.reasons["insulation"] = reason

    def _report(self, decision: Decision, snapshot: Snapshot) -> None:
        snapshot.faults = tuple(fault.rule.name for fault in decision.active)
        snapshot.latched = tuple(fault.rule.name for fault in decision.active if fault.latched)
        snapshot.warnings = decision.warnings
        for fault in decision.active:
            snapshot.reasons[fault.rule.name] = f"{fault.reason}. Recovery: {fault.waiting_for}"
        snapshot.events = tuple(self._events)
        self._events.clear()
