"""A fake TIDA-03050: a 37.5 µΩ shunt, an INA240, an ADS1259 and an LMT01."""

import math

from packhal.fakes.ads1259 import FakeADS1259
from packhal.fakes.clock import VirtualClock
from packhal.fakes.lmt01 import FakeLMT01
from packhal.fakes.paced import FakePacedReader
from packhal.fakes.pulses import FakePulseInput
from packhal.fakes.quantity import Quantity, Timeline, require_not_negative
from packhal.fakes.spi import FakeSPI
from packhal.fakes.tolerances import Tolerances

__all__ = ["FakeTIDA03050"]

_SHUNT_OHM = 37.5e-6
_GAIN = 50
_BIAS_V = 2.5
_FULL_SCALE_V = _BIAS_V / _GAIN

# At the shunt's terminals, by rate (the guide's figures 29 to 36). It gives no number for
# 3600 SPS, so that one lies between its neighbours on logarithmic axes.
_NOISE_V = (0.091e-6, 0.106e-6, 0.208e-6, 0.198e-6, 0.504e-6, 0.503e-6, 0.757e-6, 1.268e-6)
_MEAN_OFFSET_V = -1.6e-6

# The guide has no table for the shunt. This parabola gives the 0.24 % that TI measured at 50 °C,
# which is about twice what a ±50 ppm/K shunt would add alone.
_DRIFT_PER_K = 111e-6
_DRIFT_PER_K2 = -0.6e-6


def _drift(temperature_c: float) -> float:
    rise_k = temperature_c - 25
    return rise_k * (_DRIFT_PER_K + rise_k * _DRIFT_PER_K2)


class FakeTIDA03050:
    """The board. Its shunt follows `resistance_table`, and the ADC's VREFP is not connected.

    A `seed` adds TI's measured noise and errors within these limits: shunt 5 %, its drift 3 % off
    the table, amplifier offset 5 µV, gain 0.2 % and linearity 0.01 %, and those of the two chips.

    The amplifier stops `headroom_v` short of 0 V and 5 V, so an overload never clips the ADC. The
    default is assumed; the INA240 is specified only up to 0.2 V below its supply (SBOS808E).
    """

    def __init__(
        self,
        clock: VirtualClock,
        *,
        current_a: Quantity = 0.0,
        temperature_c: Quantity = 25.0,
        source_v: Quantity = 0.0,
        headroom_v: float = 0.02,
        hz: float = 4e6,
        seed: int | None = None,
    ) -> None:
        require_not_negative(headroom_v=headroom_v)
        self._swing_v = _BIAS_V - headroom_v
        self._clock = clock
        self._current_a = Timeline(clock, current_a)
        self._temperature_c = Timeline(clock, temperature_c)
        self._source_v = Timeline(clock, source_v)

        tolerances = Tolerances(seed, "TIDA-03050")
        self._shunt_ohm = tolerances.around(_SHUNT_OHM, 0.05)
        self._drift_scale = tolerances.around(1.0, 0.03)
        self._offset_v = 0.0 if tolerances.ideal else _MEAN_OFFSET_V + tolerances.within(3.4e-6)
        self._gain = tolerances.around(_GAIN, 0.002)
        self._bow = tolerances.within(0.0001)

        self.adc = FakeADS1259(clock, input_v=self._amplified_v, seed=seed)
        """The ADS1259."""
        if not tolerances.ideal:
            self.adc.noise_v = [_GAIN * noise_v for noise_v in _NOISE_V]
        self.drdy = self.adc.drdy
        """Its data-ready line."""
        self.spi = FakeSPI(self.adc, clock, hz=hz)
        """The host's bus to it."""
        self.paced = FakePacedReader(self.spi, self.drdy, clock)
        """The host's reader for its streams."""
        self.lmt01 = FakeLMT01(clock, self._temperature_c.at, seed=seed)
        """The sensor on the shunt."""
        # One list, so that clearing the board's clears the chips'.
        self.lmt01.violations = self.adc.violations
        self.pulses = FakePulseInput(self.lmt01, clock)
        """The host's input for that sensor."""

    @property
    def current_a(self) -> Quantity:
        """Through the shunt; positive gives positive codes."""
        return self._current_a.quantity

    @current_a.setter
    def current_a(self, current_a: Quantity) -> None:
        self._current_a.set(current_a)

    @property
    def temperature_c(self) -> Quantity:
        """Of the shunt and its sensor."""
        return self._temperature_c.quantity

    @temperature_c.setter
    def temperature_c(self, temperature_c: Quantity) -> None:
        self._temperature_c.set(temperature_c)

    @property
    def source_v(self) -> Quantity:
        """Added at the shunt's terminals, as by the source meter of TI's tests."""
        return self._source_v.quantity

    @source_v.setter
    def source_v(self, source_v: Quantity) -> None:
        self._source_v.set(source_v)

    @property
    def violations(self) -> list[str]:
        """Harmful or undefined things the host did."""
        return self.adc.violations

    @property
    def true_current_a(self) -> float:
        """The current now."""
        return self._current_a.at(self._clock.now())

    @property
    def true_temperature_c(self) -> float:
        """The shunt's temperature now."""
        return self._temperature_c.at(self._clock.now())

    @property
    def true_shunt_ohm(self) -> float:
        """This shunt's resistance at that temperature."""
        return self._ohm_at(self._clock.now())

    @property
    def true_shunt_v(self) -> float:
        """What a perfect voltmeter on the shunt's terminals reads now."""
        return self._terminal_v(self._clock.now())

    @staticmethod
    def resistance_table() -> list[tuple[float, float]]:
        """(°C, Ω) from -40 to 125 °C for a nominal shunt, as its maker would publish it."""
        return [(float(c), _SHUNT_OHM * (1 + _drift(c))) for c in range(-40, 126, 5)]

    def _ohm_at(self, time_s: float) -> float:
        return self._shunt_ohm * (1 + self._drift_scale * _drift(self._temperature_c.at(time_s)))

    def _terminal_v(self, time_s: float) -> float:
        return self._current_a.at(time_s) * self._ohm_at(time_s) + self._source_v.at(time_s)

    def _amplified_v(self, time_s: float) -> float:
        volts = self._terminal_v(time_s) + self._offset_v
        volts *= self._gain * (1 + self._bow * min(abs(volts) / _FULL_SCALE_V, 1.0))
        return volts if abs(volts) < self._swing_v else math.copysign(self._swing_v, volts)
