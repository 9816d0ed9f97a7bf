"""The link to the cell monitor: keeps it set up, and knows how long it has been out."""

import math
from collections.abc import Collection
from dataclasses import replace

from packhal.bms.actuator import Actuator
from packhal.bms.events import EventKind
from packhal.bms.pack import Pack
from packhal.bms.protection import table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Quantities, condition
from packhal.bms.protection.rule import Opens, Rule
from packhal.drivers.monitor import Alarm, CellMonitor, Fets, PackReadings, Trips
from packhal.hal import Clock, ConfigError, DeviceStateError, PackhalError

FRESH_S = 0.5
# The monitor's own trips guard the pack meanwhile. Opening the FETs would end the host as well.
_KEPT_DISCHARGE_OUTAGE_S = 30.0
# By then it may have gone to sleep, and only setting it up wakes it.
_KEPT_DISCHARGE_SET_UP_S = 5.0
_FIRST_WATCHED_CURRENT_S = 10.0
_NO_CURRENT_ALARMS = "the current limits can raise no alarm"
_FIRMWARE_TRIPS = (
    "the board's firmware protects the pack with trips of its own; these limits move no FET"
)

Note = tuple[EventKind, str, str]
"""An event's kind, cause and message."""


class MonitorLink:
    """A bus that fails becomes `trouble`, not an exception. It keeps the fault table's rows for
    the pack at the levels that the monitor really took."""

    def __init__(self, pack: Pack, clock: Clock, protection: Protection) -> None:
        self._pack = pack
        self._clock = clock
        self._protection = protection
        self._actuator = None
        if isinstance(pack.monitor, CellMonitor):
            self._actuator = Actuator(pack.monitor, pack.limits.trips, pack.keep_discharge)
        self.trouble: str | None = None
        self.failed_cycles = self.missed_samples = 0
        self._reset: str | None = None
        self._last_sound_s: float | None = None
        self._began_s = 0.0
        self._unread_since_s = math.inf
        self._current_due_s: float | None = None
        self._awaiting_first_frame = self._actuator is None
        self._notes: list[Note] = []
        protection.set_rules(self._rules(pack.limits.trips))

    @property
    def controls(self) -> bool:
        """If not, the pack is only watched."""
        return self._actuator is not None

    def news(self) -> list[Note]:
        notes, self._notes = self._notes, []
        return notes

    def read(self) -> PackReadings | None:
        """The monitor's readings, after setting it up if need be."""
        self._began_s = self._clock.now()
        if self._last_sound_s is None:
            self._last_sound_s = self._began_s
        try:
            if self._actuator is not None and not self._actuator.ready:
                trips = self._actuator.set_up(self._protection.holds_open(Opens.DISCHARGE))
                self._note_sound()
                self._take(trips)
            readings = self._pack.monitor.measure()
        except PackhalError as error:
            self._note_failure(error)
            self._unread_since_s = min(self._unread_since_s, self._began_s)
            return None
        self._unread_since_s = math.inf
        if self._awaiting_first_frame:
            self._awaiting_first_frame = False
            self._notes.append((EventKind.INFO, "limits", _FIRMWARE_TRIPS))
        if readings.new_current is not None:
            self.missed_samples += readings.new_current.missed
        return readings

    def quantities(self, answered: bool) -> Quantities:
        """Trouble in carrying out the last decision counts against the link, as a bad read does."""
        quantities = {"link": (self._outage_s, f"{self.trouble or 'no error'}; the outage")}
        if self._reset is not None or answered:
            quantities["monitor_reset"], self._reset = condition(self._reset), None
        return quantities

    def watch(self, readings: PackReadings) -> None:
        """In place of `apply`. A watched pack may have no current at all, which is said once."""
        self._note_sound()
        if readings.current_a is not None:
            self._current_due_s = math.inf
        elif self._current_due_s is None:
            self._current_due_s = readings.time_s + _FIRST_WATCHED_CURRENT_S
        elif readings.time_s > self._current_due_s:
            self._current_due_s = math.inf
            why = readings.reasons.get("current_a", "there is no current")
            self._notes.append((EventKind.WARNING, "limits", f"{_NO_CURRENT_ALARMS}: {why}"))

    def apply(
        self,
        readings: PackReadings,
        fets: Fets,
        bleeding: tuple[int, ...],
        verdict: Verdict,
        spurious: Collection[Alarm],
    ) -> Fets | None:
        """Returns the FETs as read back, or None. `spurious` alarms are cleared as well."""
        assert self._actuator is not None
        alarms = verdict.alarms_to_clear
        try:
            fets = self._actuator.apply(readings, fets, bleeding)
            if alarms or spurious:
                self._actuator.clear_alarms([*alarms, *spurious])
                self._protection.note_cleared(alarms)
        except PackhalError as error:
            self._note_failure(error)
            self._actuator.ready &= not self._needs_setting_up(verdict)
            return None
        self._note_sound()
        return fets

    def act_blind(self, verdict: Verdict, was_bleeding: bool) -> Fets | None:
        """Without readings nothing closes and nothing is bled."""
        if (actuator := self._actuator) is None:
            return None
        if self._needs_setting_up(verdict):
            actuator.ready = False
            if not self._pack.keep_discharge or self._protection.holds_open(Opens.DISCHARGE):
                # On a bus that times out each try takes seconds, and would hold the alarm back.
                # The next cycle begins with the safe state anyway.
                slow = self._clock.now() - self._began_s > FRESH_S
                return None if slow else actuator.fall_back()
        # Setting it up ends an outage, but does not show that it can be read.
        blind_s = max(self._outage_s, self._clock.now() - self._unread_since_s)
        if self._pack.keep_discharge and blind_s > _KEPT_DISCHARGE_OUTAGE_S:
            return actuator.fall_back()
        if was_bleeding:
            actuator.stop_balancing()
        return None

    def reconfigure(self, pack: Pack) -> None:
        """Raises, with nothing changed, if the monitor does not take the trips."""
        if self._actuator is None:
            self._pack = pack
            self._protection.set_rules(self._rules(pack.limits.trips))
        else:
            trips = self._actuator.change_trips(pack.limits.trips)
            self._pack = pack
            self._take(trips)

    def shut_down(self, keep: Fets) -> Fets | None:
        """The FETs as they were left, if they are ours."""
        return self._actuator.shut_down(keep) if self._actuator else None

    @property
    def _outage_s(self) -> float:
        if self.trouble is None or self._last_sound_s is None:
            return 0.0
        return self._clock.now() - self._last_sound_s

    def _needs_setting_up(self, verdict: Verdict) -> bool:
        active = [fault.rule.name for fault in verdict.active]
        if self._pack.keep_discharge and "monitor_reset" not in active:
            return self._outage_s > _KEPT_DISCHARGE_SET_UP_S
        return "link" in active or "monitor_reset" in active

    def _rules(self, trips: Trips) -> list[Rule]:
        pack = self._pack
        if self._actuator is None:
            return table.watching_rules(pack.limits)
        return [
            replace(rule, opens=Opens.NONE) if rule.name == "link" and pack.keep_discharge else rule
            for rule in table.pack_rules(pack.limits, trips)
            if not (pack.recorded and rule.name == "fet_stuck")
        ]

    def _take(self, trips: Trips) -> None:
        self._protection.set_rules(self._rules(trips))
        message = (
            f"trips set: above {trips.overvoltage_v:.3f} V for {trips.overvoltage_delay_s:g} s, "
            f"below {trips.undervoltage_v:.3f} V for {trips.undervoltage_delay_s:g} s, "
            f"{trips.overcurrent_a:.4g} A for {1e3 * trips.overcurrent_delay_s:g} ms, "
            f"{trips.short_circuit_a:.4g} A for {1e6 * trips.short_circuit_delay_s:g} µs"
        )
        self._notes.append((EventKind.INFO, "monitor", message))

    def _note_sound(self) -> None:
        self.trouble, self._last_sound_s = None, self._clock.now()

    def _note_failure(self, error: PackhalError) -> None:
        if isinstance(error, ConfigError):
            raise error
        self.trouble = str(error)
        self.failed_cycles += not self._awaiting_first_frame
        if isinstance(error, DeviceStateError) and self._actuator is not None:
            self._reset = str(error)
            self._actuator.note_reset()
