"""Decides which FETs stay closed at exit, for a host that the pack powers."""

import math

from packhal.bms.protection.fet_heat import FetHeat
from packhal.bms.protection.fets import DIODE_A
from packhal.drivers.monitor import Fets

_LOAD_REMEMBERED_S = 600.0
_LOAD_RUNNING_S = 10.0


class ExitState:
    """An open charge FET would leave a load on its body diode, with nothing to watch the heat."""

    def __init__(self, fet_heat: FetHeat) -> None:
        self._fet_heat = fet_heat
        self._loaded_s = -math.inf
        self._load_a = 0.0
        self._charge_stays_closed = False

    def update(
        self, now_s: float, current_a: float | None, fets: Fets | None, overvoltage: bool
    ) -> None:
        if current_a is not None and current_a < -DIODE_A:
            self._loaded_s, self._load_a = now_s, -current_a
        # The monitor opens the charge FET again by itself for as long as a cell is too high.
        self._charge_stays_closed = fets is None or (fets.charge and not overvoltage)

    def fets_to_keep(self, now_s: float) -> Fets:
        since_s = now_s - self._loaded_s
        if since_s <= _LOAD_REMEMBERED_S and self._charge_stays_closed:
            return Fets(True, True)
        overheats = since_s <= _LOAD_RUNNING_S and self._fet_heat.diode_overheats(self._load_a)
        return Fets(False, not overheats)


def left_on(fets: Fets) -> str | None:
    """What a person has to know of FETs that are left like this."""
    if fets.charge:
        return (
            "both FETs were left closed, as a load is in use: only the monitor's own trips "
            "guard the pack now, and nothing guards its temperature or its charge current"
        )
    if fets.discharge:
        return (
            "the discharge FET was left closed and the charge FET open: a load of more than "
            "a few amps would now overheat the charge FET's body diode"
        )
    return None
