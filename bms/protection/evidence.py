"""What the fault table judges: readings, turned into the quantities that its rules name."""

from dataclasses import dataclass, field

from packhal.drivers.monitor import Alarm

Quantity = tuple[float, str]
"""A value, and what it is the value of."""

Quantities = dict[str, Quantity]
"""By name. One that is not known is absent."""

_FINE = (0.0, "")


def condition(problem: str | None) -> Quantity:
    return _FINE if problem is None else (1.0, problem)


@dataclass(frozen=True, slots=True)
class Evidence:
    """What is known at one moment."""

    time_s: float
    quantities: Quantities = field(default_factory=dict)

    partial: frozenset[str] = frozenset()
    """Quantities with one of their sensors out. They can show a fault, but not its absence."""

    alarms: frozenset[Alarm] | None = None
    """None when the monitor could not be read."""

    load_present: bool | None = None

    def over(self, others: Quantities) -> "Evidence":
        """With `others` too, except where it has a quantity of the same name."""
        quantities = others | self.quantities
        return Evidence(self.time_s, quantities, self.partial, self.alarms, self.load_present)
