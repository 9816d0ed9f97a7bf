"""A fake LMT01 behind its level shifter (SNIS189D)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packhal.fakes.pin import FakePin
from packhal.fakes.quantity import Quantity, Timeline, require_not_negative, require_positive
from packhal.fakes.tolerances import Tolerances
from packhal.fakes.violations import note
from packhal.hal import Clock, ConfigError

__all__ = ["FakeLMT01"]

# Typical counts by temperature, sections 6.6 and 6.7.
_TO92 = {
    -50: 26, -40: 181, -30: 338, -20: 494, -10: 651, 0: 808, 10: 966, 20: 1125, 30: 1284,
    40: 1443, 50: 1602, 60: 1762, 70: 1923, 80: 2084, 90: 2245, 100: 2407, 110: 2569,
    120: 2731, 130: 2893, 140: 3057, 150: 3218,
}  # fmt: skip
_WSON = _TO92 | {-30: 337, 50: 1603, 125: 2814, 130: 2894, 140: 3058, 150: 3221}
_TABLES = {"TO-92": sorted(_TO92.items()), "WSON": sorted(_WSON.items())}

_MOST_PULSES = 4095
_SHORTEST_OFF_S = 0.05
_SLOW_SUPPLY_DEFICIT = 4


@dataclass(frozen=True, slots=True)
class _Flaw:
    glitch: bool
    index: int | None
    from_s: float
    until_s: float


class FakeLMT01:
    """The sensor's output as a `Signal`: `conversion_s` of silence, then a burst that opens a
    data window of `window_s`, over and over.

    The datasheet allows 46 to 54 ms, 44 to 50 ms, 82 to 94 kHz and a duty of 0.4 to 0.6; values
    beyond them make a faulty sensor. It starts `phase_s` into its cycle. `idle_high` is the NPN
    shifter, whose pulses are low. A high `power_pin` powers it; with `slow_supply` the first
    count after that is 4 low. A `seed` adds an error of up to 0.25 °C.
    """

    def __init__(
        self,
        clock: Clock,
        temperature_c: Quantity = 25.0,
        *,
        package: str = "TO-92",
        idle_high: bool = True,
        power_pin: FakePin | None = None,
        conversion_s: float = 0.050,
        window_s: float = 0.047,
        pulse_hz: float = 88e3,
        duty: float = 0.5,
        phase_s: float = 0.0,
        slow_supply: bool = False,
        seed: int | None = None,
    ) -> None:
        if package not in _TABLES:
            raise ConfigError(f"the package must be TO-92 or WSON, not {package!r}")
        if not 0 < duty < 1:
            raise ConfigError(f"the duty must be between 0 and 1, not {duty}")
        require_positive(conversion_s=conversion_s, window_s=window_s, pulse_hz=pulse_hz)
        require_not_negative(phase_s=phase_s)
        self.connected = True
        """False is a broken lead: the output stays idle."""
        self.endless = False
        """True makes it pulse without a pause."""
        self.forced_count: int | None = None
        """Sent in place of the temperature's count."""
        self.violations: list[str] = []
        self._clock = clock
        self._temperature_c = Timeline(clock, temperature_c)
        self._error_c = Tolerances(seed, "LMT01").within(0.25)
        self._table = _TABLES[package]
        self._idle_high = idle_high
        self._conversion_s = conversion_s
        self._cycle_s = conversion_s + window_s
        self._pulse_s = 1 / pulse_hz
        self._duty = duty
        self._slow_supply = slow_supply
        self._flaws: list[_Flaw] = []
        self._strays_s: NDArray[np.float64] = np.empty(0)
        self._sending: tuple[float, NDArray[np.float64]] = (math.nan, np.empty(0))
        self._powered = power_pin is None or power_pin.read()
        self._on_s = clock.now() - phase_s
        self._off_s = -math.inf
        if power_pin is not None:
            power_pin.watch(self._on_power)

    @property
    def temperature_c(self) -> Quantity:
        """Each burst tells the temperature at its own start."""
        return self._temperature_c.quantity

    @temperature_c.setter
    def temperature_c(self, temperature_c: Quantity) -> None:
        self._temperature_c.set(temperature_c)

    @property
    def count(self) -> int:
        """The pulses in a sound burst that began now."""
        return self._count_at(self._clock.now())

    def lose_pulse(self, index: int | None = None, *, bursts: int | None = 1) -> None:
        """Drop a pulse, by default the middle one, from the next `bursts`; None is all."""
        self._add_flaw(False, index, bursts)

    def add_glitch(self, index: int | None = None, *, bursts: int | None = 1) -> None:
        """Add a spike after a pulse, by default the middle one, of the next `bursts`."""
        self._add_flaw(True, index, bursts)

    def add_stray_pulses(self, time_s: float, count: int = 1) -> None:
        """Interference: `count` pulses like the sensor's own, from the clock's `time_s`."""
        self._strays_s = np.sort(np.append(self._strays_s, self._pulses(time_s, 0, count)))

    def read(self) -> bool:
        now_s = self._clock.now()
        flips = sum(int(part.searchsorted(now_s, "right")) for part in self._flips(now_s, now_s))
        return self._idle_high != (flips % 2 == 1)

    def changes(self, until_s: float, limit: int | None = None) -> NDArray[np.float64]:
        now_s = self._clock.now()
        if limit is not None:  # Each cycle has a pulse at least, so nothing further is needed.
            unit_s = self._pulse_s if self.endless else self._cycle_s
            until_s = min(until_s, now_s + (limit + 1) * unit_s)
        parts = [
            part[part.searchsorted(now_s, "right") : part.searchsorted(until_s, "right")]
            for part in self._flips(now_s, until_s)
        ]
        return np.sort(np.concatenate(parts), kind="stable")[:limit]

    def _flips(self, from_s: float, until_s: float) -> list[NDArray[np.float64]]:
        """Runs of whole pulses that cover the span."""
        if not (self._powered and self.connected):
            return [self._strays_s]
        if self.endless:
            first, last = (int((t - self._on_s) / self._pulse_s) for t in (from_s, until_s))
            return [self._strays_s, self._pulses(self._on_s, first - 1, last + 2)]
        cycles = range(max(self._cycle_at(from_s), 0), self._cycle_at(until_s) + 1)
        return [self._strays_s, *(self._burst(cycle) for cycle in cycles)]

    def _cycle_at(self, time_s: float) -> int:
        """The latest burst to have begun; -1 before the first."""
        cycle = math.floor((time_s - self._on_s - self._conversion_s) / self._cycle_s)
        return cycle + (self._start_of(cycle + 1) <= time_s) - (self._start_of(cycle) > time_s)

    def _start_of(self, cycle: int) -> float:
        return self._on_s + self._conversion_s + cycle * self._cycle_s

    def _burst(self, cycle: int) -> NDArray[np.float64]:
        start_s = self._start_of(cycle)
        if start_s == self._sending[0]:
            return self._sending[1]
        count = self._count_at(start_s)
        if cycle == 0 and self._slow_supply:
            count -= _SLOW_SUPPLY_DEFICIT
        flips_s = self._pulses(start_s, 0, min(count, int(self._cycle_s / self._pulse_s)))
        for flaw in self._flaws:
            if flaw.from_s < start_s <= flaw.until_s and len(flips_s):
                flips_s = self._with_flaw(flips_s, flaw)
        if start_s <= self._clock.now():  # Nothing changes a burst that has begun.
            self._sending = (start_s, flips_s)
        return flips_s

    def _pulses(self, origin_s: float, first: int, end: int) -> NDArray[np.float64]:
        flips_s = (origin_s + np.arange(first, end, dtype=np.float64) * self._pulse_s).repeat(2)
        flips_s[1::2] += self._duty * self._pulse_s
        return flips_s

    def _with_flaw(self, flips_s: NDArray[np.float64], flaw: _Flaw) -> NDArray[np.float64]:
        count = len(flips_s) // 2
        at = 2 * (count // 2 if flaw.index is None else flaw.index % count)
        if not flaw.glitch:
            return np.delete(flips_s, [at, at + 1])
        third_s = (1 - self._duty) * self._pulse_s / 3
        return np.insert(flips_s, at + 2, flips_s[at + 1] + third_s * np.array([1, 2]))

    def _add_flaw(self, glitch: bool, index: int | None, bursts: int | None) -> None:
        now_s = self._clock.now()
        until_s = math.inf if bursts is None else now_s + bursts * self._cycle_s
        self._flaws.append(_Flaw(glitch, index, now_s, until_s))

    def _count_at(self, time_s: float) -> int:
        if self.forced_count is not None:
            return self.forced_count
        celsius = self._temperature_c.at(time_s) + self._error_c
        # The end segments go on beyond the table.
        above = 1 + sum(row_c < celsius for row_c, _ in self._table[1:-1])
        (low_c, low), (high_c, high) = self._table[above - 1 : above + 1]
        count = low + (high - low) * (celsius - low_c) / (high_c - low_c)
        return min(max(math.floor(count + 0.5), 1), _MOST_PULSES)

    def _on_power(self, level: bool) -> None:
        now_s = self._clock.now()
        self._powered = level
        if not level:
            self._off_s = now_s
            return
        self._on_s = now_s
        if now_s - self._off_s < _SHORTEST_OFF_S - 1e-9:
            note(self.violations, "the LMT01 was off for less than 50 ms", "lmt01-off-time")
