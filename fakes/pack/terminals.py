"""The power path: two back-to-back FETs, and what is connected outside them."""

import math
from typing import NamedTuple

from packhal.fakes.pack.capacitor import Capacitor

BOARD_RATED_A = 50.0
_FETS_OHM = 0.002  # Two pairs of 2 mΩ CSD19536KTT (TIDA-00449 guide 4.1.3.1).
_BODY_DIODE_V = 0.7
_FET_KELVIN_PER_WATT = 7.0
_FET_TAU_S = 60.0
# Breaking 500 A adds 20 K. That is the die's rise rather than the heat sink's, so that a host
# which closes on a short again and again has something to see.
_BREAK_KELVIN_PER_A2 = 20.0 / 500.0**2


class Charger(NamedTuple):
    current_a: float
    voltage_v: float
    cutoff_a: float


class Terminals:
    def __init__(self, fet_temperature_c: float) -> None:
        self.charge_fet = True
        self.discharge_fet = True
        self.load_a = 0.0
        self.short_siemens = 0.0
        self.charger: Charger | None = None
        self.capacitor: Capacitor | None = None
        self.fet_temperature_c = fet_temperature_c
        self.fet_scale = 1.0
        """How many of the board's FETs, each with its own heat sink, are in parallel."""

    @property
    def fets_ohm(self) -> float:
        return _FETS_OHM / self.fet_scale

    @property
    def inrush(self) -> Capacitor | None:
        """The capacitor, while the pack is filling it."""
        capacitor = self.capacitor
        return capacitor if capacitor and capacitor.filling and self.discharge_fet else None

    @property
    def load_present(self) -> bool:
        supplied_a = self.charger.current_a if self.charger else 0.0
        empty = self.capacitor is not None and self.capacitor.filling
        return self.short_siemens > 0 or self.load_a > supplied_a or empty

    def solve(self, source_v: float, ohm: float) -> float:
        """The current into cells of `source_v` behind `ohm`. A charger that is done goes off.

        An open FET blocks its own direction, and passes the other through its body diode.
        """
        if self.charge_fet and (charger := self.charger):
            opposing_v = source_v if self.discharge_fet else source_v + _BODY_DIODE_V
            if (charger.voltage_v - opposing_v) / ohm < charger.cutoff_a > 0:
                self.charger = None
            elif (amps := self._offered_a(opposing_v, ohm)) > 0:
                return amps
        if self.discharge_fet:
            driving_v = source_v if self.charge_fet else source_v - _BODY_DIODE_V
            # No load can pull the terminals below 0 V.
            return min(max(self._offered_a(driving_v, ohm), -driving_v / ohm), 0.0) or 0.0
        return 0.0

    def warm_fets(self, amps: float, seconds: float, ambient_c: float) -> None:
        amps /= self.fet_scale
        watts = amps * amps * _FETS_OHM
        if not (self.charge_fet and self.discharge_fet):
            watts += abs(amps) * _BODY_DIODE_V
        gap_k = ambient_c + watts * _FET_KELVIN_PER_WATT - self.fet_temperature_c
        self.fet_temperature_c -= gap_k * math.expm1(-seconds / _FET_TAU_S)

    def break_current(self, amps: float) -> None:
        self.fet_temperature_c += (amps / self.fet_scale) ** 2 * _BREAK_KELVIN_PER_A2

    def step_capacitor(self, terminal_v: float, seconds: float) -> None:
        assert self.capacitor is not None
        unsupplied_a = self.load_a - (self.charger.current_a if self.charger else 0.0)
        if self.discharge_fet:
            self.capacitor.follow(terminal_v - (0 if self.charge_fet else _BODY_DIODE_V), seconds)
        elif unsupplied_a < 0 and not self.short_siemens:
            self.capacitor.filling = False
            self.capacitor.follow(terminal_v, seconds)
        else:
            self.capacitor.drain(max(unsupplied_a, 0.0), self.short_siemens, seconds)

    def _offered_a(self, source_v: float, ohm: float) -> float:
        load_a, siemens = self.load_a, self.short_siemens
        if capacitor := self.inrush:
            load_a -= capacitor.volts / capacitor.ohm
            siemens += 1 / capacitor.ohm
        share = 1 / (1 + siemens * ohm)
        unaided_a = -(load_a + siemens * source_v) * share
        if self.charger is None:
            return unaided_a
        constant_current_a = unaided_a + self.charger.current_a * share
        constant_voltage_a = (self.charger.voltage_v - source_v) / ohm
        return max(unaided_a, min(constant_current_a, constant_voltage_a))
