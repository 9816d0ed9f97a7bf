"""The order in which the contactors close and open, and the signs that one has failed."""

import math
from enum import Enum, auto

from packhal.bms.contactors.charge_pulse import ChargePulse
from packhal.bms.contactors.circuit import Circuit
from packhal.bms.contactors.precharge import BLIND_S, DONE_GAP, Precharge, Resistor, too_small
from packhal.bms.contactors.release import ReleaseTest
from packhal.bms.contactors.settings import ContactorSettings
from packhal.drivers.contactors import Coil, ContactorReadings

# Long enough for the checks for a weld, and for an outside watchdog to see the heartbeat.
_LEAST_OPEN_S = 1.0
_LINE_FOLLOWS_S = 1.5
_CONTACT_FOLLOWS_S = 0.3
# For a contact to stop bouncing, and for the sensors to show what it did.
_STEP_S = 0.35
_CURRENT_STOPS_S = 1.5
# On average, the resistor is on for this long before a cycle sees it.
_UNSEEN_S = 0.1
_WELD_GAP = 0.1
_PARTED_GAP = 0.15
_PARTED_S = 0.1
# After this, a bus that was left idle has sagged enough for its precharge to show.
_STAYS_LIVE_S = 10.0


class Phase(Enum):
    OPEN = auto()
    NEGATIVE = auto()
    PRECHARGE = auto()
    POSITIVE = auto()
    CLOSED = auto()
    RELEASE = auto()


_COILS = {
    Phase.OPEN: set[Coil](),
    Phase.NEGATIVE: {Coil.NEGATIVE},
    Phase.PRECHARGE: {Coil.NEGATIVE, Coil.PRECHARGE},
    Phase.POSITIVE: set(Coil),
    Phase.CLOSED: {Coil.NEGATIVE, Coil.POSITIVE},
    Phase.RELEASE: {Coil.NEGATIVE},
}


class Sequence:
    """Each cycle, `check` it against the readings, and then `advance` or `open` it."""

    def __init__(self, settings: ContactorSettings, fitted: tuple[Coil, ...]) -> None:
        self._settings = settings
        self._fitted = frozenset(fitted)
        self._steps = [Phase.NEGATIVE] * (Coil.NEGATIVE in fitted)
        self._steps += [Phase.PRECHARGE, Phase.POSITIVE] * (Coil.PRECHARGE in fitted)
        self._steps.append(Phase.CLOSED)
        self.resistor = Resistor(settings)
        self.phase = Phase.OPEN
        self.precharge: Precharge | None = None
        self.zero_a = 0.0
        """What the current sensor reads while the contactors are open."""
        self.live_s = -math.inf
        """When the bus was last on the battery, if no load was there to drain it."""
        self._pulse = ChargePulse()
        self._release: ReleaseTest | None = None
        self._may_be_live = False
        self._asked_s = -math.inf
        self._driven_s: float | None = None
        self._before = Circuit()
        self._flowing = False
        self._made: set[Coil] = set()
        self._since_s: dict[str, float] = {}

    @property
    def coils(self) -> frozenset[Coil]:
        return self._fitted & _COILS[self.phase]

    @property
    def heat_at_worst(self) -> float:
        """The resistor's, should the program die now."""
        trying = self.phase in (Phase.NEGATIVE, Phase.PRECHARGE) and Phase.PRECHARGE in self._steps
        return self.resistor.heat + trying * BLIND_S / self.resistor.short_s

    @property
    def testing(self) -> bool:
        """Whether the verdict on the positive contactor's release is still to come."""
        return self._release is not None and self._release.pending

    def check(
        self, time_s: float, pins: ContactorReadings, circuit: Circuit, supplied: bool
    ) -> dict[str, str | None]:
        """The problem, if any, for each of the contactors' faults."""
        if pins.driven == self.coils and self._driven_s is None:
            self._driven_s = time_s
        welded = self._welded(time_s, pins, circuit)
        current_a = circuit.current_a
        if self.phase is Phase.OPEN and current_a is not None and abs(current_a) < self._idle_a / 2:
            self.zero_a = current_a
        dropped = pins.dropped or self._line_astray(time_s, pins) or self._fallen_open(pins)
        unresponsive = self._unresponsive(time_s, pins, circuit, supplied and not dropped)
        if self.phase is Phase.PRECHARGE:
            self._pulse.note(circuit.samples_a)
        elif self.phase is Phase.CLOSED:
            idle = abs((current_a or 0.0) - self.zero_a) < self._idle_a / 4
            self.live_s = time_s if idle and not (dropped or circuit.missing) else -math.inf
        else:
            self._pulse.note_quiet(circuit.samples_a)
        failed, gap = None, 0.0
        if self.phase is Phase.PRECHARGE and self.precharge is not None:
            if not dropped:
                failed = self.precharge.update(time_s, self._tared(circuit), self.resistor)
            gap = self.precharge.gap
        elif self.phase is Phase.PRECHARGE and self._driven_s is not None:
            self.precharge = Precharge(
                self._settings,
                time_s,
                self._before,
                self._pulse,
                supplied=supplied,
                may_be_live=self._may_be_live,
            )
            self.precharge.note_inrush(self._tared(circuit))
            self.resistor.warm(self.precharge.gap, _UNSEEN_S)
        self.resistor.update(time_s, circuit.battery_v, gap)
        return {
            "contactor_welded": welded,
            "contactor_unresponsive": unresponsive,
            "contactor_dropped": dropped,
            "precharge_failed": None if unresponsive else failed,
        }

    def obstacle(self, time_s: float, pins: ContactorReadings, circuit: Circuit) -> str | None:
        """Why it cannot begin now."""
        if circuit.current_a == math.inf:
            return "no valid reading: the current is beyond its sensor's range"
        suspect = any(pins.closed.values()) or abs(circuit.current_a or 0.0) > self._idle_a
        if suspect or self.testing or self._lasted_s(time_s) < _LEAST_OPEN_S:
            return "checking for a weld"
        if (circuit.bus_gap or 0.0) < -DONE_GAP:
            return f"{circuit.voltages}: stop the charger until they have closed"
        measured = circuit.current_a is not None or circuit.bus_v is not None
        if Coil.PRECHARGE not in self._fitted:
            return None
        if why := too_small(self._settings, circuit.battery_v or 0.0, measured):
            return why
        return None if self.resistor.ready else "the precharge resistor is cooling"

    def advance(self, time_s: float, pins: ContactorReadings, circuit: Circuit) -> None:
        """Take the next step, if the last one is complete."""
        if self.phase is Phase.OPEN:
            self._before, self.precharge, self._release = circuit, None, None
            self._may_be_live = 0 <= time_s - self.live_s <= _STAYS_LIVE_S
            self._enter(self._steps[0], time_s)
        elif self.phase is not Phase.CLOSED and self.confirmed(pins):
            if self.phase is Phase.PRECHARGE:
                complete = self.precharge is not None and self.precharge.done
            else:
                complete = self._lasted_s(time_s) >= _STEP_S
            if complete:
                self._enter(self._steps[self._steps.index(self.phase) + 1], time_s)

    def release(self, time_s: float, pins: ContactorReadings, circuit: Circuit) -> bool:
        """Open the positive first, where that can show a weld. False once all are to `open`."""
        if self.phase is Phase.CLOSED and Coil.NEGATIVE in self._fitted:
            shows = circuit.bus_v is not None or abs(circuit.current_a or 0.0) > self._idle_a
            if shows and Coil.POSITIVE not in pins.closed:
                self._release = ReleaseTest(circuit, self._idle_a)
                self._enter(Phase.RELEASE, time_s)
        test = self._release
        return self.phase is Phase.RELEASE and test is not None and not (test.over or test.pending)

    def open(self, time_s: float) -> None:
        if self.phase is Phase.PRECHARGE and self.precharge is None:
            self.resistor.warm(1.0, min(time_s - self._asked_s, BLIND_S))
        elif self.phase is Phase.PRECHARGE and self.precharge is not None:
            self.resistor.warm(self.precharge.gap, 2 * _UNSEEN_S)
        if self.phase is not Phase.OPEN:
            self._enter(Phase.OPEN, time_s)

    def conducts(self, pins: ContactorReadings) -> bool:
        """Whether the battery is known to be on the bus although every coil is off."""
        main = self._fitted - {Coil.PRECHARGE}
        return self._flowing or all(pins.closed.get(coil) for coil in main)

    def confirmed(self, pins: ContactorReadings) -> bool:
        """Whether the lines and the auxiliary contacts are as the phase has them."""
        agree = all(closed == (coil in self.coils) for coil, closed in pins.closed.items())
        return agree and pins.driven == self.coils

    @property
    def _idle_a(self) -> float:
        return self._settings.idle_current_a

    def _enter(self, phase: Phase, time_s: float) -> None:
        self.phase, self._asked_s, self._driven_s = phase, time_s, None
        if phase is Phase.PRECHARGE:
            self._pulse.begin()

    def _lasted_s(self, time_s: float) -> float:
        """Since the lines were first read back as the phase has them."""
        return 0.0 if self._driven_s is None else time_s - self._driven_s + 1e-6

    def _tared(self, circuit: Circuit) -> Circuit:
        if circuit.current_a is None:
            return circuit
        return circuit._replace(current_a=circuit.current_a - self.zero_a)

    def _persists(self, sign: str, present: bool, time_s: float, for_s: float) -> bool:
        if not present:
            self._since_s.pop(sign, None)
        return present and time_s - self._since_s.setdefault(sign, time_s) >= for_s

    def _line_astray(self, time_s: float, pins: ContactorReadings) -> str | None:
        astray = pins.driven ^ self.coils
        if not astray or (self._driven_s is None and time_s - self._asked_s < _LINE_FOLLOWS_S):
            return None
        coil = min(astray)
        level = "on" if coil in pins.driven else "off"
        return f"the line of the {coil} contactor's coil reads {level}, against its command"

    def _fallen_open(self, pins: ContactorReadings) -> str | None:
        """This waits for no second reading: a coil that came back would close with no precharge."""
        closed = {coil for coil, made in pins.closed.items() if made}
        fallen, self._made = (self._made & self.coils) - closed, closed & self.coils
        return f"the {min(fallen)} contactor fell open with its coil on" if fallen else None

    def _welded(self, time_s: float, pins: ContactorReadings, circuit: Circuit) -> str | None:
        stuck = [
            coil
            for coil, closed in pins.closed.items()
            if self._persists(
                f"{coil} closed", closed and coil not in pins.driven, time_s, _CONTACT_FOLLOWS_S
            )
        ]
        current_a = abs(circuit.current_a or 0.0)
        # A loose sense wire also reads beyond the range.
        flowing = self.phase is Phase.OPEN and self._idle_a < current_a < math.inf
        self._flowing = self._persists("current", flowing, time_s, _CURRENT_STOPS_S)
        if stuck:
            return f"the {' and the '.join(stuck)} contactor stays closed with its coil off"
        if self.phase is Phase.NEGATIVE:
            # The inrush through a weld is over long before the cycle is.
            current_a = max([current_a, *map(abs, circuit.samples_a)])
        amount = f"{current_a:.1f} A" if current_a < math.inf else "a current beyond the range"
        if self._flowing:
            names = "negative and the positive" if Coil.NEGATIVE in self._fitted else "positive"
            return (
                f"{amount} flows with every coil off: the {names} contactor may be welded, or the "
                "current sensor is wrong"
            )
        if self._release is not None:
            judge = self._release.alone if self.phase is Phase.RELEASE else self._release.after
            return judge(self._lasted_s(time_s), circuit)
        if self.phase is not Phase.NEGATIVE or self._driven_s is None:
            return None
        suspects = [
            c for c in (Coil.POSITIVE, Coil.PRECHARGE) if c in self._fitted - {*pins.closed}
        ]
        cause = f"with only the negative closed: the {' or '.join(suspects)} contactor is welded"
        before, gap = self._before.bus_gap, circuit.bus_gap
        if suspects and before is not None and gap is not None and before - gap > _WELD_GAP:
            return f"the bus rose from {self._before.bus_v:.0f} V to {circuit.bus_v:.0f} V {cause}"
        return f"{amount} flows {cause}" if suspects and current_a > self._idle_a else None

    def _unresponsive(
        self, time_s: float, pins: ContactorReadings, circuit: Circuit, supplied: bool
    ) -> str | None:
        idle = [
            coil
            for coil, closed in pins.closed.items()
            if self._persists(
                f"{coil} open", coil in pins.driven and not closed, time_s, _CONTACT_FOLLOWS_S
            )
        ]
        parted = self.phase is Phase.CLOSED and (circuit.bus_gap or 0.0) > _PARTED_GAP
        parted = self._persists("parted", parted and supplied, time_s, _PARTED_S)
        if idle:
            return f"the {idle[0]} contactor is open with its coil on; check the coil's supply"
        if parted:
            names = " or ".join(c for c in (Coil.POSITIVE, Coil.NEGATIVE) if c in self._fitted)
            return (
                f"{circuit.voltages}: the {names} contactor or the fuse is open, or a voltage "
                "sensor is wrong"
            )
        return None
