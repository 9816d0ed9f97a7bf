"""Tests a positive contactor that has no auxiliary contact, by opening it before the negative.

No order of closing can do this: a welded positive bridges the resistor, so the negative would make
the whole inrush.
"""

import math

from packhal.bms.contactors.circuit import Circuit

_CURRENT_STOPS_S = 0.55
LONGEST_TEST_S = 2.0
# Shares of the bus's voltage. A bus that is let go sags alike in two equal times.
_HELD = 0.005
_SAGGED = 0.02
_CAUSE = "the positive or precharge contactor is welded"


class ReleaseTest:
    """`alone` while only the negative's coil is on, until `pending` or `over`; then `after`."""

    def __init__(self, before: Circuit, idle_a: float) -> None:
        self._idle_a = idle_a
        self._bus_v = before.bus_v
        self._held_s = math.inf
        self.over = False
        self.pending = False
        """The bus has stayed up, and only opening the negative tells what held it."""

    def alone(self, lasted_s: float, circuit: Circuit) -> str | None:
        if lasted_s < _CURRENT_STOPS_S:
            return None
        if self._idle_a < (current_a := abs(circuit.current_a or 0.0)) < math.inf:
            return f"{current_a:.1f} A still flows with only the negative's coil on: {_CAUSE}"
        if (sag := self._sag(circuit)) is None or abs(sag) > _HELD:
            self.over = True
        elif lasted_s >= LONGEST_TEST_S:
            self.pending, self._held_s = True, lasted_s
        return None

    def after(self, lasted_s: float, circuit: Circuit) -> str | None:
        sagged = self.pending and (self._sag(circuit) or 0.0) > _SAGGED
        self.pending &= not sagged and lasted_s < self._held_s
        return f"the bus stayed up just until the negative opened: {_CAUSE}" if sagged else None

    def _sag(self, circuit: Circuit) -> float | None:
        return (
            1 - circuit.bus_v / self._bus_v if self._bus_v and circuit.bus_v is not None else None
        )
