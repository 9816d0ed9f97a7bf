"""One row of the fault table."""

from dataclasses import dataclass
from enum import Flag

from packhal.drivers.monitor import Alarm


class Opens(Flag):
    """The directions of current that a fault stops."""

    NONE = 0
    CHARGE = 1
    DISCHARGE = 2
    BOTH = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Rule:
    """A fault trips when its quantity stays beyond `trip` for `delay_s`, or when the monitor
    raises its `alarm`. It ends once the quantity has been within `reset` for `recovery_s`."""

    name: str
    opens: Opens

    quantity: str | None = None
    """A key of `Evidence.quantities`; None for a fault that only the monitor can see."""

    unit: str = ""
    """Empty for a condition, whose quantity is 1 while it holds and 0 otherwise."""

    low: bool = False
    """Whether the danger lies below the levels."""

    warning: float | None = None
    trip: float = 0.0
    reset: float = 0.0
    delay_s: float = 0.0
    recovery_s: float = 2.0
    alarm: Alarm | None = None

    alarm_level: float | None = None
    """Where the monitor raises the alarm, if that is known."""

    integrates: bool = False
    """It also trips once pulses have heated as much as twice `trip` does in `delay_s` (I²t)."""

    instant: float | None = None
    """Beyond this it trips on the first reading."""

    retries: int | None = None
    """It latches on the trip after this many recoveries. With None it never latches, and one that
    opens anything waits longer after each repeat."""

    damage: bool = False
    """It stands for harm that is done. It latches at once, and a person's `clear` ends it."""

    cooled_c: float | None = None
    """Set if recovery also waits for the load to go and the FETs to cool to this."""

    stops_balancing: bool = False

    def beyond(self, value: float, level: float) -> bool:
        return value < level if self.low else value > level

    def amount(self, value: float) -> str:
        return f"{value:.3f} V" if self.unit == "V" else f"{value:.1f} {self.unit}"

    def describe(self, subject: str, value: float, level: float) -> str:
        if not self.unit:
            return subject
        side = "above" if value > level else "below"
        return f"{subject} is {self.amount(value)}, {side} {self.amount(level)}"

    def recovery(self, wait_s: float) -> str:
        """What ends the fault, in words."""
        if self.cooled_c is not None:
            condition = "the load is gone and the FETs are cool"
        elif self.quantity is None:
            return f"tried again after {wait_s:g} s"
        elif self.unit:
            condition = f"at or {'above' if self.low else 'below'} {self.amount(self.reset)}"
        else:
            condition = "the cause is gone"
        return f"{condition} for {wait_s:g} s"
