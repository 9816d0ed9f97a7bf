"""The two cases in which the load gets time to obey a limit of zero before the contactors open."""

import math

from packhal.bms.contactors.circuit import Circuit
from packhal.bms.contactors.settings import ContactorSettings
from packhal.bms.protection.engine import Verdict
from packhal.bms.protection.rule import Opens

# Three cycles, so that the zero limits reach an inverter even if no current flows.
_LEAST_WAIT_S = 0.5
_FAULT_GRACE_S = 1.0
_FORGETS_SLOWER = 20
_WORSE_SHARE = 0.01
_WAYS = {Opens.CHARGE: (1, "charged"), Opens.DISCHARGE: (-1, "discharged")}


class OrderlyStop:
    def __init__(self, settings: ContactorSettings) -> None:
        self._settings = settings
        self._since_s = math.inf

    def over(self, time_s: float, asked: bool, current_a: float | None) -> bool:
        """Whether the current has stopped, or has had its time."""
        self._since_s = min(self._since_s, time_s) if asked else math.inf
        waited_s = time_s - self._since_s
        idle = current_a is not None and abs(current_a) <= self._settings.idle_current_a
        return waited_s >= (_LEAST_WAIT_S if idle else self._settings.stop_wait_s)


class WrongWay:
    """A contactor cannot stop one direction alone. So it stays closed for an empty, full or cold
    pack, for as long as no current flows the way that is forbidden."""

    def __init__(self, settings: ContactorSettings) -> None:
        self._settings = settings
        self._time_s = 0.0
        self._wrong_s = 0.0
        self._first_v: float | None = None
        self.problem: str | None = None

    def update(
        self, verdict: Verdict, off: Opens, circuit: Circuit, zero_a: float, connected: bool
    ) -> None:
        time_s = verdict.evidence.time_s
        step_s, self._time_s, self.problem = time_s - self._time_s, time_s, None
        way = next((way for way in _WAYS if way & off or verdict.tripped(way)), None)
        if way is None or not connected:
            self._wrong_s, self._first_v = 0.0, None
            return
        (sign, verb), rules = _WAYS[way], verdict.tripped(way)
        wrong_a = 0.0 if circuit.current_a is None else sign * (circuit.current_a - zero_a)
        sight = f"at {wrong_a:.1f} A" if wrong_a > self._settings.idle_current_a / 4 else None
        # A current too small to measure, or a sensor that is stuck, still moves the voltage.
        if circuit.battery_v and any(rule.unit == "V" for rule in rules):
            self._first_v = self._first_v or circuit.battery_v
            if sign * (circuit.battery_v / self._first_v - 1) > _WORSE_SHARE:
                sight = sight or f"from {self._first_v:.1f} V to {circuit.battery_v:.1f} V"
        elif circuit.current_a is None:
            sight = "for all that is known"
        self._wrong_s = max(0.0, self._wrong_s + (step_s if sight else -step_s / _FORGETS_SLOWER))
        if sight and self._wrong_s >= (_FAULT_GRACE_S if rules else self._settings.stop_wait_s):
            despite = ", ".join(rule.name for rule in rules) or "`packhal off`"
            self.problem = f"the battery is being {verb} {sight}, despite {despite}"
