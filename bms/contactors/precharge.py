"""Judges a precharge, and keeps account of the resistor's heat.

Both go by the gap: the voltage across the resistor, as a share of the battery's.
"""

import math

from packhal.bms.contactors.circuit import CHARGER_ABOVE_V, Circuit
from packhal.bms.contactors.settings import ContactorSettings

DONE_GAP = 0.05
# From the closing of the precharge contactor into a short until it is open again.
BLIND_S = 0.8
_SENSOR_LAG_S = 0.3
_JUDGED_FROM_S = 0.35
_NEXT_CHANCE_S = 0.3
_SETTLED_GAP = 0.005
_SEEN_GAP = 0.2
_NOISE_A = 0.05
_UNRATED_SHARE = 2 / 3
# The mean square of a gap that closes in three time constants.
_HEALTHY_HEAT = 1 / 6


class Resistor:
    def __init__(self, settings: ContactorSettings) -> None:
        self._settings = settings
        self._time_s: float | None = None
        self.heat = 0.0
        """The share of its rating that is used up."""
        self.short_s = _UNRATED_SHARE * settings.precharge_s
        """How long it stands the battery's whole voltage, from cold."""

    def update(self, time_s: float, battery_v: float | None, gap: float) -> None:
        """`gap` has been across it since the last call."""
        s = self._settings
        step_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._time_s = time_s
        if s.precharge_j and s.precharge_ohm and battery_v:
            self.short_s = s.precharge_j * s.precharge_ohm / battery_v**2
        self.heat *= math.exp(-step_s / s.precharge_cooling_s)
        self.warm(gap, step_s)

    def warm(self, gap: float, for_s: float) -> None:
        self.heat += gap**2 * for_s / self.short_s

    def stands(self, gap: float, for_s: float) -> bool:
        return self.heat + gap**2 * for_s / self.short_s <= 1

    @property
    def ready(self) -> bool:
        """Whether it would stand a try into a short, or else is as good as cold."""
        return self.heat < 0.05 or self.stands(1.0, max(BLIND_S, self.short_s / 2))


class Precharge:
    """One try. It ends early only if the load was seen to charge, since a sensor that is stuck
    looks the same as a bus that is already live."""

    def __init__(
        self, settings: ContactorSettings, time_s: float, before: Circuit, supplied: bool
    ) -> None:
        """Unless `supplied`, an open discharge FET lets no current out, and none can rush in."""
        self._settings = settings
        self._began_s = time_s
        self._supplied = supplied
        self._peak_a = 0.0
        self._widest = abs(before.bus_gap or 0.0)
        self.gap = 1.0 if before.bus_gap is None else self._widest
        self.measured = True
        self.done = False

    def note_inrush(self, circuit: Circuit) -> None:
        """The first readings may be from before the closing, so they can only widen the gap."""
        self._widest = max(self._widest, self._gap(circuit) or 0.0)

    def update(self, time_s: float, circuit: Circuit, resistor: Resistor) -> str | None:
        """Why it has failed, if it has."""
        s, lasted_s = self._settings, time_s - self._began_s
        timed_out = lasted_s >= s.precharge_s - 1e-6
        before, gap = self.gap, None if circuit.missing else self._gap(circuit)
        if not self._supplied:
            self.gap, self.done, self.measured = 0.0, timed_out, False
            return None
        if gap is None and not circuit.missing:
            self.gap, self.done, self.measured = math.sqrt(_HEALTHY_HEAT), timed_out, False
            return None
        if gap is not None:
            self.gap, self._widest = gap, max(self._widest, gap)
            settled = self._widest > _SEEN_GAP and before - gap < _SETTLED_GAP
            if gap <= DONE_GAP:
                self.done = settled or timed_out
                return None
        # Four times slower than the slowest load that could still finish in time.
        slowest = math.exp(-0.75 * (lasted_s - _SENSOR_LAG_S) / s.precharge_s)
        if timed_out or (lasted_s >= _JUDGED_FROM_S and self.gap > slowest):
            return f"after {lasted_s:.1f} s {self._symptom(circuit)}"
        if lasted_s >= _JUDGED_FROM_S and not resistor.stands(self.gap, _NEXT_CHANCE_S):
            return f"after {lasted_s:.1f} s the resistor is at its rating: {self._symptom(circuit)}"
        return None

    @property
    def outcome(self) -> str:
        if not self.measured:
            return "precharged by time alone"
        if self._widest <= _SEEN_GAP:
            return "the load took no charge that could be seen"
        return f"precharged to within {100 * self.gap:.1f} %"

    def _gap(self, circuit: Circuit) -> float | None:
        s, by_bus = self._settings, circuit.bus_gap
        if circuit.current_a is None:
            return None if by_bus is None else abs(by_bus)
        current_a = max(0.0, abs(circuit.current_a) - _NOISE_A)
        if current_a == math.inf:
            return 1.0
        self._peak_a = max(self._peak_a, current_a)
        if s.precharge_ohm and circuit.battery_v:
            gap_v = current_a * s.precharge_ohm
            from_charger = circuit.current_a > 0 and gap_v <= CHARGER_ABOVE_V
            by_current = 0.0 if from_charger else gap_v / circuit.battery_v
        else:
            by_current = current_a / max(self._peak_a, s.idle_current_a)
        if by_bus is None:
            return by_current
        # The voltage is the finer measure. The current shows if its sensor is stuck.
        return max(abs(by_bus), by_current * (current_a > s.idle_current_a))

    def _symptom(self, circuit: Circuit) -> str:
        if circuit.missing:
            return f"it cannot be measured: {circuit.missing}"
        load = "check the load for a short, that it is switched off, and precharge_s"
        if circuit.bus_gap is None or abs(circuit.bus_gap) <= DONE_GAP:
            current_a = abs(circuit.current_a or 0.0)
            flowing = f"{current_a:.1f} A" if current_a < math.inf else "a current beyond the range"
            return f"{flowing} still flows through the resistor; {load}"
        found = circuit.voltages
        if circuit.bus_gap < 0:
            return f"{found}; a charger holds it up"
        if circuit.current_a is not None and self._peak_a < _NOISE_A:
            return (
                f"{found}, with no current; the negative or precharge contactor does not close, "
                "or the resistor or the fuse is open"
            )
        return f"{found}; {load}"
