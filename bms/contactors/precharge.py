"""Judges a precharge, and keeps account of the resistor's heat.

Both go by the gap: the voltage across the resistor, as a share of the battery's.
"""

import math

from packhal.bms.contactors.charge_pulse import NOISE_A, ChargePulse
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
_COLD = 0.05
_UNRATED_SHARE = 2 / 3
# The mean square of a gap that closes in three time constants.
_HEALTHY_HEAT = 1 / 6
_NO_CURRENT = (
    "no current flowed through the resistor: the negative or precharge contactor does not close, "
    "the resistor or the fuse is open, the current sensor is stuck or not in that lead, or a weld "
    "has left the bus LIVE. If the load has no capacitor or holds its own bus up, fit a bus "
    "voltage sensor or set allow_unseen_precharge"
)


def too_small(settings: ContactorSettings, battery_v: float, measured: bool = True) -> str | None:
    """Why the resistor would not stand one try into a short. Only a sensor can end a try early."""
    ohm, rated_j = settings.precharge_ohm, settings.precharge_j
    if ohm is None or rated_j is None:
        return None
    try_s = BLIND_S if measured else settings.precharge_s + BLIND_S
    if (needed_j := battery_v**2 / ohm * try_s / (1 - _COLD)) <= rated_j:
        return None
    return (
        f"one try into a short at {battery_v:.0f} V would burn the precharge resistor of {ohm:g} Ω "
        f"and {rated_j:g} J: fit one that is rated for {math.ceil(needed_j)} J, or one of more ohms"
        + ("" if measured else ", or a current or bus voltage sensor that can end the try early")
    )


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
        return self.heat < _COLD or self.stands(1.0, max(BLIND_S, self.short_s / 2))


class Precharge:
    """One try. It ends early only if the load was seen to charge, since a sensor that is stuck
    looks the same as a bus that is already live."""

    def __init__(
        self,
        settings: ContactorSettings,
        time_s: float,
        before: Circuit,
        pulse: ChargePulse,
        *,
        supplied: bool,
        may_be_live: bool,
    ) -> None:
        """Unless `supplied`, an open discharge FET lets no current out, and none can rush in."""
        self._pulse = pulse
        self._by_current = before.bus_gap is None
        self._must_show = self._by_current and not (may_be_live or settings.allow_unseen_precharge)
        self._resolution = 0.0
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
        if self._by_current and self._pulse.broke_off:
            return (
                "a steady current through the resistor stopped at once: check the load for a "
                "short, and the resistor, the fuse and the precharge contactor for a break"
            )
        if gap is not None and lasted_s >= _JUDGED_FROM_S and self._missed(lasted_s, circuit):
            # A sensor that is stuck would hide a short.
            self.gap = 1.0
            resistor.warm(1.0, lasted_s)
            return _NO_CURRENT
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
        if self.unseen:
            return "the load took no charge that could be seen, so the precharge is not confirmed"
        return f"precharged to within {math.floor(100 * (self.gap + self._resolution)) + 1} %"

    @property
    def unseen(self) -> bool:
        """Whether a broken precharge circuit would have looked the same."""
        shown = self._pulse.seen or self._peak_a > NOISE_A
        return self.measured and self._by_current and not shown

    def _missed(self, lasted_s: float, circuit: Circuit) -> bool:
        """Whether no current came although the sensor could not have overlooked it."""
        ohm, battery_v = self._settings.precharge_ohm, circuit.battery_v
        if not (self._must_show and ohm and battery_v) or self._pulse.seen:
            return False
        return self._widest <= _SEEN_GAP and self._pulse.would_show(battery_v / ohm, lasted_s)

    def _gap(self, circuit: Circuit) -> float | None:
        s, by_bus = self._settings, circuit.bus_gap
        if circuit.current_a is None:
            return None if by_bus is None else abs(by_bus)
        current_a = max(0.0, abs(circuit.current_a) - NOISE_A)
        if current_a == math.inf:
            return 1.0
        self._peak_a = max(self._peak_a, current_a)
        if s.precharge_ohm and circuit.battery_v:
            gap_v = current_a * s.precharge_ohm
            from_charger = circuit.current_a > 0 and gap_v <= CHARGER_ABOVE_V
            by_current = 0.0 if from_charger else gap_v / circuit.battery_v
            self._resolution = self._by_current * NOISE_A * s.precharge_ohm / circuit.battery_v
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
        if circuit.current_a is not None and self._peak_a < NOISE_A:
            return (
                f"{found}, with no current; the negative or precharge contactor does not close, "
                "or the resistor or the fuse is open"
            )
        return f"{found}; {load}"
