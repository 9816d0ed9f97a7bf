"""A pin that changes once for each healthy protection cycle, for a watchdog outside the host."""

import math

from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.rule import Opens, Rule
from packhal.hal import OutputPin, PackhalError

# Faults that packhal's own switches have not been able to end.
_UNCONTAINED = ("fet_stuck", "contactor_welded")
_NOISE_A = 0.5
_WARNING = Rule(
    name="heartbeat",
    opens=Opens.NONE,
    quantity="heartbeat",
    warning=0.5,
    trip=math.inf,
    delay_s=1.0,
)


class Heartbeat:
    """A fault that has been acted on leaves it beating, or an empty pack could not be charged."""

    def __init__(self, pin: OutputPin, protection: Protection, can_open: bool) -> None:
        protection.set_rules([_WARNING])
        self._pin = pin
        self._can_open = can_open
        self._level = False
        self.problem: str | None = None
        """Why the last cycle gave no beat."""

    def beat(self, verdict: Verdict, current_a: float | None, trouble: str | None) -> None:
        """`trouble` is why the cycle could not measure, or could not carry a decision out."""
        why = trouble or self._uncontained(verdict, current_a)
        if why is None:
            try:
                self._pin.write(not self._level)
                self._level = not self._level
            except PackhalError as error:
                why = str(error)
        self.problem = why and f"the heartbeat has stopped: {why}"

    def _uncontained(self, verdict: Verdict, current_a: float | None) -> str | None:
        for rule in (fault.rule for fault in verdict.active):
            if rule.name in _UNCONTAINED:
                return rule.name
            if rule.opens and not self._can_open:
                sign = 1 if rule.opens is Opens.CHARGE else -1
                if rule.opens is Opens.BOTH or current_a is None or sign * current_a > _NOISE_A:
                    return f"{rule.name}, and this rig has nothing else to open"
        return None
