"""A capacitor across the pack's terminals, such as an inverter's."""

import math

_STEPS_PER_TAU = 10
_FULL_A = 0.05


class Capacitor:
    """It draws a current only while it fills. Once full, it just follows the terminals."""

    def __init__(self, farads: float, ohm: float, volts: float) -> None:
        self.volts = volts
        self.filling = True
        """Whether it is below the pack, and so draws a current when the FETs let it."""
        self.ohm = ohm
        self._farads = farads

    def longest_step_s(self, pack_ohm: float) -> float:
        return self._farads * (self.ohm + pack_ohm) / _STEPS_PER_TAU

    def follow(self, terminal_v: float, seconds: float) -> None:
        """Spend `seconds` on terminals that the pack or a charger holds at `terminal_v`."""
        amps = (terminal_v - self.volts) / self.ohm
        self.filling &= amps > _FULL_A
        self.volts = self.volts + amps * seconds / self._farads if self.filling else terminal_v

    def drain(self, load_a: float, short_siemens: float, seconds: float) -> None:
        """Spend `seconds` feeding the load alone."""
        left_v = max(self.volts - load_a * seconds / self._farads, 0.0)
        left_v *= math.exp(-short_siemens * seconds / self._farads)
        self.filling |= left_v < self.volts
        self.volts = left_v
