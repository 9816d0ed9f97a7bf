"""Runs the fault table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from packhal.bms.events import Event
from packhal.bms.protection.evidence import Evidence
from packhal.bms.protection.fault import Fault
from packhal.bms.protection.rule import Opens, Rule
from packhal.drivers.monitor import Alarm
from packhal.hal import ConfigError


class Objection(NamedTuple):
    """Why a switch that is open may not close, although nothing has tripped."""

    rule: Rule
    why: str

    value: float | None
    """The quantity that is beyond its limit; None if a reading is missing."""


@dataclass(frozen=True, slots=True)
class Verdict:
    """What the fault table makes of one moment."""

    evidence: Evidence
    active: tuple[Fault, ...]
    warnings: tuple[str, ...]
    events: list[Event]

    def tripped(self, direction: Opens) -> list[Rule]:
        """The active faults that stop current in this direction."""
        return [fault.rule for fault in self.active if direction & fault.rule.opens]

    @property
    def alarms_to_clear(self) -> list[Alarm]:
        return [f.rule.alarm for f in self.active if f.wants_alarm_cleared and f.rule.alarm]


class Protection:
    def __init__(self) -> None:
        self._faults: dict[str, Fault] = {}
        self._rows: list[tuple[Fault, str, bool]] = []
        """Each fault, its quantity and whether it integrates: looked up once, for `judge`."""
        self._foreign_state: dict[str, Any] = {}

    def set_rules(self, rules: Iterable[Rule]) -> None:
        """Add rules. One with a known name gives that fault new levels, and keeps its state."""
        for rule in rules:
            self._faults.setdefault(rule.name, Fault(rule)).set_rule(rule)
        self._rows = [(f, f.rule.quantity or "", f.rule.integrates) for f in self._faults.values()]

    def rule(self, name: str) -> Rule:
        return self._faults[name].rule

    def holds_open(self, direction: Opens) -> bool:
        return any(f.active and direction & f.rule.opens for f in self._faults.values())

    def judge(self, evidence: Evidence) -> Verdict:
        events, active, warnings = [], [], []
        quantities, alarmed = evidence.quantities, bool(evidence.alarms)
        for fault, quantity, integrates in self._rows:
            lowest, highest = fault.quiet
            known = quantities.get(quantity)
            if lowest <= (highest if known is None else known[0]) <= highest and not alarmed:
                if integrates and known is not None:
                    fault.integrated_s = evidence.time_s
                continue
            if happened := fault.update(evidence):
                events += happened
            if fault.active:
                active.append(fault)
            elif fault.warning:
                warnings.append(fault.rule.name)
        return Verdict(evidence, tuple(active), tuple(warnings), events)

    def objection(self, evidence: Evidence, *stopping: Opens) -> Objection | None:
        """A switch closes only when every rule that could open it knows its quantity to be within
        its limit. Asks the rules that open exactly one of `stopping`."""
        found = None
        for fault in self._faults.values():
            rule = fault.rule
            if rule.opens not in stopping or (why := fault.objection(evidence)) is None:
                continue
            if why:
                value, _ = evidence.quantities[rule.quantity or ""]
                return Objection(rule, why, value if rule.unit else None)
            found = found or Objection(rule, "no valid reading", None)
        return found

    def note_cleared(self, alarms: Iterable[Alarm]) -> None:
        """The monitor was told to clear these: one still there next time is a new trip."""
        for alarm in alarms:
            for fault in self._faults.values():
                fault.alarm_cleared |= fault.rule.alarm is alarm

    def release(self, time_s: float, name: str | None = None) -> list[Event]:
        """Let the faults that wait for a person recover again; an event tells of each."""
        return [
            fault.release(time_s)
            for fault in self._faults.values()
            if fault.needs_a_person and name in (None, fault.rule.name)
        ]

    def save(self) -> dict[str, Any]:
        own = {
            name: {
                "active": fault.active,
                "latched": fault.latched,
                "trips": fault.trips,
                "reason": fault.reason,
                "alarm_cleared": fault.alarm_cleared,
            }
            for name, fault in self._faults.items()
            if fault.active or fault.trips
        }
        latched = {name: saved for name, saved in self._foreign_state.items() if saved["latched"]}
        return self._foreign_state | own | latched

    def restore(self, state: Mapping[str, Any], can_open: bool = False) -> None:
        """If the rig `can_open`, a latch holds it open even though its rule has gone."""
        for name, saved in state.items():
            match saved:
                case {
                    "active": bool(active),
                    "latched": bool(latched),
                    "trips": int(trips),
                    "reason": str(reason),
                }:
                    pass
                case _:
                    raise ConfigError(f"the saved state of the fault {name!r} is damaged")
            if latched and can_open and name not in self._faults:
                self.set_rules([Rule(name=name, opens=Opens.BOTH, retries=0)])
            fault = self._faults.get(name)
            if fault is None or (latched and fault.rule.retries is None and not can_open):
                # It belongs to another arrangement of this rig, which may come back.
                self._foreign_state[name] = saved
            else:
                fault.restore(
                    active=active,
                    latched=latched,
                    trips=trips,
                    reason=reason,
                    alarm_cleared=saved.get("alarm_cleared") is True,
                )
