"""The contactors' share of a cycle: what closes them, what opens them, and what is said of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from packhal.bms.contactors.circuit import Circuit
from packhal.bms.contactors.precharge import DONE_GAP
from packhal.bms.contactors.sequence import Phase, Sequence
from packhal.bms.contactors.settings import ContactorSettings
from packhal.bms.contactors.stopping import OrderlyStop, WrongWay
from packhal.bms.events import Event, EventKind
from packhal.bms.pack import Pack
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Quantities, condition
from packhal.bms.protection.rule import Opens, Rule
from packhal.bms.snapshot import ContactorState
from packhal.drivers.contactors import ContactorReadings, Contactors
from packhal.drivers.monitor import CellMonitor
from packhal.hal import DeviceStateError, PackhalError

SWITCHED_OFF = "switched off"
STOPPING = "stopping"
# How long a cycle may stall. A Pi's stuck I2C bus blocks for a second at each try, and a healthy
# pack rides that out. The precharge resistor cannot wait.
_STALL_S = 3.0
_STALL_WHILE_CLOSING_S = 0.6
_FUSE_S = 3.0
_REFUSAL_REPORTED_AFTER_S = 10.0
_WAYS = (Opens.CHARGE, Opens.DISCHARGE)
_STEPS = {Phase.NEGATIVE: "closing the negative", Phase.PRECHARGE: "charging the load"}


class ContactorOutcome(NamedTuple):
    state: ContactorState | None
    """As read back."""

    reason: str | None
    """Why the pack may not be used, so that both current limits are zero."""

    action: str
    """What a fault or a request of this cycle has done to the contactors, if anything."""

    events: list[Event]


def _rules(settings: ContactorSettings) -> list[Rule]:
    def row(name: str, retries: int | None, delay_s: float = 0.0) -> Rule:
        wait_s = settings.retry_delay_s if retries != 0 else 2.0
        return Rule(
            name=name,
            opens=Opens.BOTH,
            quantity=name,
            delay_s=delay_s,
            retries=retries,
            recovery_s=wait_s,
        )

    return [
        row("contactor_welded", 0),
        row("contactor_unresponsive", 0),
        row("contactor_dropped", settings.retries),
        row("precharge_failed", settings.retries),
        # Two readings, so that one spike on a long loop does not open the pack under load.
        row("interlock", settings.retries, delay_s=0.1),
        row("contactor_link", None, delay_s=1.0),
        # It backs off and never latches, or an empty pack would not be there for its charger.
        row("wrong_way_current", None),
    ]


class ContactorManager:
    """Each cycle calls `measure`, then `plan` before the FETs move, and `act` after."""

    def __init__(
        self,
        contactors: Contactors,
        settings: ContactorSettings,
        protection: Protection,
        pack: Pack | None,
    ) -> None:
        self._contactors = contactors
        self._settings = settings
        self._protection = protection
        self._has_fets = pack is not None and isinstance(pack.monitor, CellMonitor)
        self._fets_may_break = self._has_fets and not (pack and pack.keep_discharge)
        self._sequence = Sequence(settings, contactors.coils)
        self._wrong_way = WrongWay(settings)
        self._stop = OrderlyStop(settings)
        self._pins: ContactorReadings | None = None
        self._trouble: str | None = None
        self._circuit = Circuit()
        self._supplied = True
        self._reason: str | None = None
        self._opening = self._orderly = self._closed = self._refusal_told = False
        self._carried_a = 0.0
        self._fuse_since_s = self._waiting_since_s = math.inf
        self.obeyed = True
        """False while the coils cannot be read, or will not go off."""
        protection.set_rules(_rules(settings))

    @property
    def at_rest(self) -> bool:
        """Whether they are open, with no sign of a weld that is yet to be judged."""
        pins, current_a = self._pins, abs(self._circuit.current_a or 0.0)
        suspect = current_a > self._settings.idle_current_a or (pins and any(pins.closed.values()))
        return self._sequence.phase is Phase.OPEN and not (suspect or self._sequence.testing)

    @property
    def closed(self) -> bool:
        return self._closed

    @property
    def precharging(self) -> bool:
        return self._sequence.phase in (Phase.PRECHARGE, Phase.POSITIVE)

    def save(self, epoch_s: float) -> dict[str, float | None]:
        """The time is the clock's own, which goes on through a restart of the program."""
        live_s = self._sequence.live_s + epoch_s
        return {
            "precharge_heat": round(self._sequence.heat_at_worst, 2),
            "bus_live_s": live_s if math.isfinite(live_s) else None,
        }

    def restore(self, state: Mapping[str, object], epoch_s: float) -> None:
        """The host may have been restarted too, so the resistor is taken not to have cooled."""
        resistor, heat = self._sequence.resistor, state.get("precharge_heat")
        if isinstance(live_s := state.get("bus_live_s"), float) and live_s <= epoch_s:
            self._sequence.live_s = live_s - epoch_s
        if isinstance(heat, int | float) and heat > resistor.heat:
            resistor.heat = min(heat, 5.0)

    def start(self) -> None:
        self._contactors.__enter__()

    def shut_down(self) -> None:
        """Raises unless they are read back open."""
        self._contactors.__exit__()
        self._contactors.confirm_open()

    def measure(self, time_s: float, circuit: Circuit, supplied: bool | None) -> Quantities:
        """`supplied` is the state of the discharge FET, if there is one and it is known."""
        self._circuit = circuit
        self._supplied = self._supplied if supplied is None else supplied
        problems = {"wrong_way_current": self._wrong_way.problem}
        try:
            self._pins, self._trouble = self._contactors.read(), None
        except PackhalError as error:
            self._pins, self._trouble = None, str(error)
        else:
            problems |= self._sequence.check(time_s, self._pins, circuit, self._supplied)
            if self._sequence.phase is Phase.CLOSED and not problems["contactor_dropped"]:
                # The mean of a cycle in which they fell open is a current that never flowed.
                self._carried_a = abs(circuit.current_a or 0.0)
            broken = self._pins.interlock_closed is False
            problems["interlock"] = "the interlock loop is broken" if broken else None
        problems["contactor_link"] = self._trouble
        return {name: condition(problem) for name, problem in problems.items()}

    def plan(self, verdict: Verdict, off: Opens, stopping: bool) -> Mapping[Opens, str]:
        """Decide whether to open. Returns the FETs that have to be held open for it, and why."""
        time_s, sequence = verdict.evidence.time_s, self._sequence
        faults = self._opening_faults(verdict)
        request = self._request(verdict, off, stopping)
        self._reason = faults or request
        current_a = self._circuit.current_a
        waited = self._stop.over(time_s, bool(request) and self._closed, current_a)
        self._opening = bool(faults or (request and (waited or not self._closed)))
        self._orderly = not (faults or self._has_fets) and request != "insulation_low"
        if sequence.phase is Phase.RELEASE:
            self._opening, self._reason = True, self._reason or SWITCHED_OFF
        if self._pins is None and not self._closed:
            self._opening, self._reason = True, self._reason or self._trouble
        if sequence.phase is Phase.OPEN:
            self._reason = self._reason or self._obstacle(verdict, off)
        if not self._has_fets:
            connected = sequence.phase in (Phase.POSITIVE, Phase.CLOSED)
            self._wrong_way.update(verdict, off, self._circuit, sequence.zero_a, connected)
        elif self._opening and self._closed and self._fets_may_break:
            # The FETs break a current without an arc.
            return dict.fromkeys(_WAYS, "contactors")
        elif sequence.phase is not Phase.OPEN and not (self._supplied or self._bus_live):
            # The bus may have drained, and closing the discharge FET would fill it unchecked.
            if not self._blocked(verdict, off, Opens.DISCHARGE):
                self._opening, self._reason = True, "the load has to be precharged again"
            return {Opens.DISCHARGE: "precharge"}
        return {}

    def act(self, time_s: float) -> ContactorOutcome:
        sequence, pins = self._sequence, self._pins
        events: list[Event] = []
        action, self.obeyed = "", pins is not None
        if self._opening and self._waits_for_the_fuse(time_s):
            action = "contactors kept closed for the fuse: the current is more than they can break"
        elif sequence.phase is Phase.OPEN and not (pins and pins.driven):
            self._note_waiting(time_s, events)
            if self._reason is None and pins is not None:
                sequence.advance(time_s, pins, self._circuit)
                events.append(Event(time_s, EventKind.INFO, "contactors", "closing"))
            else:
                action = "contactors kept open" if pins else f"not confirmed: {self._trouble}"
        elif self._opening and self._releases_first(time_s):
            action = "the positive contactor opens first, to test it for a weld"
        elif self._opening or sequence.phase is Phase.OPEN:
            action = self._open(time_s, events)
        elif pins is not None:
            self._advance(time_s, pins, events)
        if sequence.phase is not Phase.OPEN:
            self._contactors.hold(
                sequence.coils,
                _STALL_S if sequence.phase is Phase.CLOSED else _STALL_WHILE_CLOSING_S,
            )
        state = self._state()
        step = _STEPS.get(sequence.phase, "closing the positive")
        reason = self._reason or (None if state == "closed" else self._trouble or step)
        return ContactorOutcome(state, reason, action, events)

    @property
    def _bus_live(self) -> bool:
        circuit, sequence = self._circuit, self._sequence
        if sequence.phase is not Phase.CLOSED:
            return False
        if circuit.bus_gap is not None:
            return circuit.bus_gap <= DONE_GAP
        return (circuit.current_a or 0.0) - sequence.zero_a > self._settings.idle_current_a / 4

    def _opening_faults(self, verdict: Verdict) -> str | None:
        """One that stops a single direction is left to the FETs. Without them it is left to the
        limits and to `WrongWay`, unless it is itself of too much current."""
        rules = [fault.rule for fault in verdict.active]
        rules = [rule for rule in rules if rule.opens or rule.name == "link"]
        one_way = [rule for rule in rules if rule.opens in _WAYS]
        if len({rule.opens for rule in one_way}) < 2:
            left = [rule for rule in one_way if self._has_fets or rule.unit != "A"]
            rules = [rule for rule in rules if rule not in left]
        return ", ".join(rule.name for rule in rules) or None

    def _request(self, verdict: Verdict, off: Opens, stopping: bool) -> str | None:
        """A reason to open that can wait for the current to stop."""
        if stopping:
            return STOPPING
        # With neither FETs nor a current sensor, one direction cannot be told from the other.
        blind = not (self._has_fets or self._circuit.missing) and self._circuit.current_a is None
        if off and (blind or all(way & off or verdict.tripped(way) for way in _WAYS)):
            return SWITCHED_OFF
        leaks = any(fault.rule.name == "insulation_low" for fault in verdict.active)
        forbids = self._settings.open_on_low_insulation or not self._closed
        return "insulation_low" if leaks and forbids else None

    def _blocked(self, verdict: Verdict, off: Opens, way: Opens) -> bool:
        objection = self._protection.objection(verdict.evidence, way, Opens.BOTH)
        return bool(way & off or verdict.tripped(way) or objection)

    def _obstacle(self, verdict: Verdict, off: Opens) -> str | None:
        """Why they may not begin to close, although nothing has tripped."""
        evidence = verdict.evidence
        if self._circuit.missing:
            return f"no valid reading: {self._circuit.missing}"
        if objection := self._protection.objection(evidence, Opens.BOTH):
            return f"{objection.rule.name}: {objection.why}"
        for fault in verdict.active:
            if fault.latched and not fault.rule.opens:
                return f"{fault.rule.name} is still latched"
        if all(self._blocked(verdict, off, way) for way in _WAYS):
            return "neither charge nor discharge is allowed"
        # Only a rig that measures its insulation has this quantity.
        unknown, why = evidence.quantities.get("insulation_unknown", (0.0, ""))
        if unknown or self._pins is None:
            return why or self._trouble
        discharge_due = self._has_fets and not self._blocked(verdict, off, Opens.DISCHARGE)
        if discharge_due and not self._supplied:
            return "waiting for the discharge FET"
        return self._sequence.obstacle(evidence.time_s, self._pins, self._circuit)

    def _releases_first(self, time_s: float) -> bool:
        if not (self._orderly and self._closed) or self._pins is None:
            return False
        return self._sequence.release(time_s, self._pins, self._circuit)

    def _waits_for_the_fuse(self, time_s: float) -> bool:
        most_a, pins = self._settings.break_current_a or math.inf, self._pins
        held = self._closed and not self._fets_may_break and pins is not None and not pins.dropped
        if not (held and abs(self._circuit.current_a or 0.0) > most_a):
            self._fuse_since_s = math.inf
            return False
        self._fuse_since_s = min(self._fuse_since_s, time_s)
        return time_s - self._fuse_since_s < _FUSE_S

    def _note_waiting(self, time_s: float, events: list[Event]) -> None:
        if self._reason is None or self._opening:
            self._waiting_since_s, self._refusal_told = math.inf, False
            return
        self._waiting_since_s = min(self._waiting_since_s, time_s)
        if time_s - self._waiting_since_s >= _REFUSAL_REPORTED_AFTER_S and not self._refusal_told:
            self._refusal_told = True
            kind, action = EventKind.REFUSAL, "contactors kept open"
            events.append(Event(time_s, kind, "contactors", self._reason, action=action))

    def _advance(self, time_s: float, pins: ContactorReadings, events: list[Event]) -> None:
        sequence = self._sequence
        if sequence.phase is not Phase.CLOSED:
            sequence.advance(time_s, pins, self._circuit)
        elif not self._closed and sequence.confirmed(pins):
            self._closed = True
            message = f"closed: {sequence.precharge.outcome}" if sequence.precharge else "closed"
            unseen = sequence.precharge and sequence.precharge.unseen
            kind = EventKind.WARNING if unseen else EventKind.INFO
            events.append(Event(time_s, kind, "contactors", message))

    def _open(self, time_s: float, events: list[Event]) -> str:
        """Returns what was read back."""
        sequence, current_a = self._sequence, self._carried_a
        news = sequence.phase is not Phase.OPEN
        loaded = self._closed and not self._fets_may_break
        loaded &= current_a > self._settings.idle_current_a
        sequence.open(time_s)
        self._closed = False
        try:
            self._pins = pins = self._contactors.open()
        except PackhalError as error:
            self._pins, self._trouble, self.obeyed = None, str(error), False
            lapse = "" if isinstance(error, DeviceStateError) else "; the lease ends within 1 s"
            action = f"not confirmed: the contactors may still be closed{lapse}"
        else:
            action = "contactors opened" if pins.closed else "contactors opened, going by the coils"
            if stuck := [coil for coil, closed in pins.closed.items() if closed]:
                action = f"the coils are off, but the {stuck[0]} contactor is still closed"
        if news:
            message = f"opening ({self._reason})"
            if loaded:
                message += f" under {current_a:.0f} A" if current_a < math.inf else " under load"
            kind = EventKind.WARNING if loaded else EventKind.INFO
            events.append(Event(time_s, kind, "contactors", message, action=action))
        return action

    def _state(self) -> ContactorState | None:
        pins, sequence = self._pins, self._sequence
        if pins is None:
            return None
        if sequence.phase is not Phase.OPEN:
            return "closed" if self._closed else "precharging"
        return "closed" if sequence.conducts(pins) else "open"
