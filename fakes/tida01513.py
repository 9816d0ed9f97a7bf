"""A fake TIDA-01513: the insulation bridge, its two switches and an ADS7950."""

import math
from collections import deque

from packhal.fakes.ads7950 import FakeADS7950
from packhal.fakes.bridge import Amplifier, Bridge, siemens_of
from packhal.fakes.clock import VirtualClock
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.fakes.pin import FakePin
from packhal.fakes.quantity import Quantity, require_not_negative, require_positive, value_at
from packhal.fakes.spi import FakeSPI
from packhal.fakes.tolerances import Tolerances
from packhal.fakes.violations import note
from packhal.hal import ConfigError

__all__ = ["FakeTIDA01513"]

_REST = {"direct": (False, False), "direct-low": (True, True), "select-enable": (False, False)}


def _amplifier(
    tolerances: Tolerances, series_ohm: float, feedback_ohm: float, tolerance: float
) -> Amplifier:
    """The addendum names no amplifier; these limits are those of a general-purpose one."""
    return Amplifier(
        tolerances.around(series_ohm, tolerance),
        tolerances.around(feedback_ohm, tolerance),
        offset_v=tolerances.within(1e-3),
        bias_a=tolerances.within(10e-9),
        open_loop_gain=math.inf if tolerances.ideal else 10 ** tolerances.random.uniform(5, 6),
        headroom_v=0.0 if tolerances.ideal else tolerances.random.uniform(0.005, 0.03),
    )


class FakeTIDA01513:
    """The board on a battery that has settled with both switches open.

    `wiring` is "direct" (lines S1 and S2, high closes), "direct-low" (low closes) or
    "select-enable" (lines select and enable: a high enable closes S1, or S2 if select is high).
    The ADC has ISO_POS on channel 0, ISO_NEG on 1 and the battery over `battery_divider` on 2;
    all want Range 2. An insulation resistance may be `math.inf`.

    A `seed` puts each resistor and the divider within `resistor_tolerance`, gives the amplifiers
    up to 1 mV of offset, 10 nA of bias, 100 to 120 dB of gain and an output that stops 5 to 30 mV
    short of each rail, and gives the ADC its errors.
    """

    def __init__(
        self,
        clock: VirtualClock,
        *,
        battery_v: Quantity = 400.0,
        r_pos_ohm: Quantity = 10e6,
        r_neg_ohm: Quantity = 10e6,
        c_pos_f: float = 100e-9,
        c_neg_f: float = 100e-9,
        wiring: str = "direct",
        series_ohm: float = 1.18e6,
        feedback_ohm: float = 5e3,
        battery_divider: float = 200.0,
        resistor_tolerance: float = 0.001,
        hz: float = 2e6,
        seed: int | None = None,
    ) -> None:
        if wiring not in _REST:
            raise ConfigError(f"the wiring must be one of {', '.join(_REST)}, not {wiring!r}")
        require_positive(battery_divider=battery_divider)
        require_not_negative(resistor_tolerance=resistor_tolerance)
        tolerances = Tolerances(seed, "TIDA-01513")
        design = (series_ohm, feedback_ohm, resistor_tolerance)
        amplifiers = (_amplifier(tolerances, *design), _amplifier(tolerances, *design))
        self._divider = tolerances.around(battery_divider, resistor_tolerance)
        self._bridge = bridge = Bridge(
            clock, battery_v, (r_pos_ohm, r_neg_ohm), (c_pos_f, c_neg_f), amplifiers
        )
        self._clock = clock
        self._wiring = wiring
        self._stuck: list[bool | None] = [None, None]

        inputs_v = (
            lambda _: bridge.output_v(0),
            lambda _: bridge.output_v(1),
            lambda time_s: value_at(bridge.battery_v, time_s) / self._divider,
        )
        self.adc = FakeADS7950(clock, inputs_v=inputs_v, seed=seed)
        """The ADS7950."""
        self.spi = FakeSPI(self.adc, clock, hz=hz)
        """The host's bus to it."""
        self.rest = _REST[wiring]
        """The levels of `lines` that leave both switches open."""
        self.lines = (FakePin(clock, self.rest[0]), FakePin(clock, self.rest[1]))
        """The two control lines."""
        self.outputs = FakeGuardedOutputs(self.lines, self.rest, clock)
        """The host's outputs on them."""
        self.switch_history = deque([(clock.now(), False, False)], maxlen=10_000)
        """The latest changes of `commanded`, as (time, S1, S2)."""
        for line in self.lines:
            line.watch(lambda _: self._follow_lines())

    @property
    def violations(self) -> list[str]:
        """Harmful or undefined things the host did: above all, commanding both switches closed."""
        return self.adc.violations

    @property
    def battery_v(self) -> Quantity:
        """From pole to pole."""
        return self._bridge.battery_v

    @battery_v.setter
    def battery_v(self, volts: Quantity) -> None:
        self._bridge.set_battery(volts)

    @property
    def r_pos_ohm(self) -> Quantity:
        """The insulation from the positive pole to chassis."""
        return self._bridge.r_pos_ohm

    @r_pos_ohm.setter
    def r_pos_ohm(self, ohm: Quantity) -> None:
        self._prepare_for(ohm)
        self._bridge.r_pos_ohm = ohm

    @property
    def r_neg_ohm(self) -> Quantity:
        """The insulation from the negative pole to chassis."""
        return self._bridge.r_neg_ohm

    @r_neg_ohm.setter
    def r_neg_ohm(self, ohm: Quantity) -> None:
        self._prepare_for(ohm)
        self._bridge.r_neg_ohm = ohm

    @property
    def amplifiers(self) -> tuple[Amplifier, Amplifier]:
        """The branches behind S1 and S2, with their real values."""
        return self._bridge.amplifiers

    @amplifiers.setter
    def amplifiers(self, amplifiers: tuple[Amplifier, Amplifier]) -> None:
        self._bridge.advance()
        self._bridge.fit(amplifiers)

    @property
    def commanded(self) -> tuple[bool, bool]:
        """Whether the lines tell S1 and S2 to close."""
        first, second = (line.read() for line in self.lines)
        if self._wiring == "select-enable":
            return second and not first, second and first
        return first != self.rest[0], second != self.rest[1]

    @property
    def closed(self) -> tuple[bool, bool]:
        """Whether S1 and S2 conduct."""
        return self._bridge.closed

    @property
    def true_battery_v(self) -> float:
        """The battery voltage now."""
        return value_at(self.battery_v, self._clock.now())

    @property
    def true_r_pos_ohm(self) -> float:
        """The positive pole's insulation now."""
        return value_at(self.r_pos_ohm, self._clock.now())

    @property
    def true_r_neg_ohm(self) -> float:
        """The negative pole's insulation now."""
        return value_at(self.r_neg_ohm, self._clock.now())

    @property
    def true_pos_v(self) -> float:
        """The positive pole against chassis now."""
        return self._bridge.pole_v(0)

    @property
    def true_capacitance_f(self) -> float:
        """Both Y capacitors together."""
        return self._bridge.capacitance_f

    def analog_v(self) -> tuple[float, float, float]:
        """ISO_POS, ISO_NEG and the divided battery voltage now, before the ADC."""
        bridge = self._bridge
        return bridge.output_v(0), bridge.output_v(1), self.true_battery_v / self._divider

    def stick_switch(self, switch: int, closed: bool | None) -> None:
        """Hold S1 or S2 closed or open whatever it is told; None frees it."""
        if switch not in (1, 2):
            raise ConfigError(f"the switches are 1 and 2, not {switch}")
        self._stuck[switch - 1] = closed
        self._follow_lines()

    def _prepare_for(self, ohm: Quantity) -> None:
        siemens_of(ohm, self._clock.now())  # Refuses a negative one here, not at a later read.
        self._bridge.advance()

    def _follow_lines(self) -> None:
        now_s = self._clock.now()
        s1, s2 = self.commanded
        if (s1, s2) != self.switch_history[-1][1:]:
            self.switch_history.append((now_s, s1, s2))
            if s1 and s2:
                message = f"S1 and S2 were both commanded closed at {now_s:.6f} s"
                note(self.violations, message, "both-switches")
        self._bridge.advance()
        stuck1, stuck2 = self._stuck
        self._bridge.closed = (s1 if stuck1 is None else stuck1, s2 if stuck2 is None else stuck2)
