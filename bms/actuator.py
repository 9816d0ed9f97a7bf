"""Sets a cell monitor up, keeps it set up, and carries decisions out on it."""

import contextlib
from collections.abc import Collection

from packhal.bms.protection.fets import DIODE_A
from packhal.drivers.monitor import Alarm, CellMonitor, Fets, PackReadings, Trips
from packhal.hal import (
    BusError,
    BusTimeoutError,
    DataError,
    DeviceStateError,
    NackError,
    PackhalError,
    UnavailableError,
)

__all__ = ["make_safe"]

_LOOKS_FOR_A_LOAD = 8
VOLTAGE_ALARMS = frozenset({Alarm.OVERVOLTAGE, Alarm.UNDERVOLTAGE})


def make_safe(monitor: CellMonitor, *, keep_discharge: bool = False) -> Fets:
    """Open both FETs and stop balancing, and raise only after trying both.

    With `keep_discharge` the discharge FET is left as it is, for a host that the pack powers. So is
    the charge FET while a load runs, which would otherwise overheat its body diode.
    """
    under_load = False
    try:
        under_load = keep_discharge and _under_load(monitor)
    finally:
        fets = _open(monitor, Fets(under_load, keep_discharge))
    return fets


def _open(monitor: CellMonitor, keep: Fets) -> Fets:
    try:
        charge, discharge = (None if kept else False for kept in keep)
        return monitor.set_fets(charge=charge, discharge=discharge)
    finally:
        monitor.set_balancing(())


def _under_load(monitor: CellMonitor) -> bool:
    """Looks for some seconds, as a load may pulse. A current that cannot be had may be a load."""
    known = False
    for _ in range(_LOOKS_FOR_A_LOAD):
        # Starting moves nothing, and waits for fresh conversions.
        monitor.start()
        readings = monitor.measure()
        if not all(readings.fets):
            return False
        if readings.current_a is not None:
            known = True
            if abs(readings.current_a) > DIODE_A:
                return readings.current_a < 0
    return not known


class Actuator:
    def __init__(self, monitor: CellMonitor, trips: Trips, keep_discharge: bool) -> None:
        self._monitor = monitor
        self._trips = trips
        self._keep_discharge = keep_discharge
        self._taken: Trips | None = None
        self.ready = False
        """Whether the monitor is known to hold its settings."""

    def set_up(self, discharge_blocked: bool) -> Trips:
        """Safe first: an earlier program may have left anything on.

        `DeviceStateError`, once, for a reset that happened unseen while the link was down.
        """
        # The charge FET's diode can carry any load for the few seconds of a start.
        keep = Fets(False, self._keep_discharge and not discharge_blocked)
        try:
            _open(self._monitor, keep)
        except NackError:
            # It may be asleep, and only `start` can wake it.
            self._monitor.start()
            _open(self._monitor, keep)
        else:
            self._monitor.start()
        found = self._monitor.read_trips()
        if self._taken not in (None, found):
            self._taken = None
            raise DeviceStateError("the monitor has lost its trips: it was reset")
        taken = self._monitor.set_trips(self._trips)
        if found != taken:
            # They were judged by other limits: after a boot, a full pack is above the default.
            self._monitor.clear_alarms(VOLTAGE_ALARMS)
        self.ready, self._taken = True, taken
        return taken

    def change_trips(self, trips: Trips) -> Trips:
        """Moves no FET. `ConfigError`, with nothing changed, if the monitor cannot take them."""
        if not self.ready:
            raise UnavailableError("the monitor is not answering, so its trips cannot be changed")
        try:
            taken = self._monitor.set_trips(trips)
        except (BusError, DataError):
            # Some of them may have arrived. If the old ones cannot be put back, it is set up anew.
            self.ready = False
            self._monitor.set_trips(self._trips)
            self.ready = True
            raise
        self._trips, self._taken = trips, taken
        return taken

    def note_reset(self) -> None:
        self.ready, self._taken = False, None

    def apply(self, readings: PackReadings, fets: Fets, balancing: tuple[int, ...]) -> Fets:
        """Write what differs from `readings`; returns the FETs as read back."""
        actual = readings.fets
        try:
            if fets != actual:
                actual = self._set_fets(readings, fets)
            if balancing != readings.balancing:
                if balancing and readings.balancing:
                    # The groups are written in turn, and an old cell may be a new one's neighbour.
                    self._monitor.set_balancing(())
                self._monitor.set_balancing(balancing)
        except BusTimeoutError:
            raise
        except PackhalError:
            # Opening both needs no read first, so it may still get through.
            if any(is_closed > wanted for is_closed, wanted in zip(actual, fets, strict=True)):
                self.fall_back()
            raise
        return actual

    def clear_alarms(self, alarms: Collection[Alarm]) -> None:
        self._monitor.clear_alarms(alarms)

    def stop_balancing(self) -> None:
        with contextlib.suppress(PackhalError):
            self._monitor.set_balancing(())

    def fall_back(self) -> Fets | None:
        """Try for the safe state over a link that is failing; None if it is not confirmed."""
        with contextlib.suppress(PackhalError):
            return make_safe(self._monitor)
        return None

    def shut_down(self, keep: Fets) -> Fets:
        """Leave as they are the FETs that are to be kept. That takes a read, so the last attempt
        opens both."""
        self.ready = False
        for _ in range(2 if any(keep) else 1):
            with contextlib.suppress(PackhalError):
                return _open(self._monitor, keep)
        try:
            return make_safe(self._monitor)
        except PackhalError as error:
            raise type(error)(
                f"the FETs and balancing could not be turned off and may still be on: {error}"
            ) from error

    def _set_fets(self, readings: PackReadings, fets: Fets) -> Fets:
        actual = self._monitor.set_fets(charge=fets.charge, discharge=fets.discharge)
        if actual != fets and readings.alarms and readings.alarms <= VOLTAGE_ALARMS:
            # A latched voltage alarm keeps its FET from sparing the body diode, and may hold the
            # other open too. The fault itself stays active, and the monitor can trip again.
            self._monitor.clear_alarms(readings.alarms)
            actual = self._monitor.set_fets(charge=fets.charge, discharge=fets.discharge)
        return actual
