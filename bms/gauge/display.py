"""Turns an estimate into the figures that people see, which must not jump."""

import math
from typing import NamedTuple

from packhal.bms.gauge.counters import Counters
from packhal.bms.gauge.interface import ChargeState
from packhal.hal import ConfigError

IDLE_C_RATE = 0.02
_MEAN_CURRENT_S = 60.0
# How fast the shown figure closes in on the estimate, beyond following the current.
_CATCH_UP_PER_S = 0.0005
_CATCH_UP_S = 20.0
# Unless it is further off than this, the shown figure moves by at least a share of the count.
_WRONG_WAY_ABOVE = 0.15
_LEAST_SHARE = 0.4


class PackEstimate(NamedTuple):
    """An estimator's findings, before they are smoothed for people."""

    cells_soc: tuple[float, ...]
    soc_sigma: float
    remaining_ah: float
    room_ah: float
    mean_v: float
    """The pack's mean voltage while `remaining_ah` is drawn."""

    held_back_ah: float = 0.0
    """Charge beyond `remaining_ah` that only the present load or cold puts out of reach."""

    cells_capacity_ah: tuple[float | None, ...] | None = None
    cells_resistance_ohm: tuple[float | None, ...] | None = None
    weak_cells: tuple[int, ...] = ()
    saved_state_was_stale: bool = False


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


class MeanLoad:
    """The mean and spread of the recent C-rate. It starts afresh when a steady current steps."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self.age_s = 0.0
        self._jumpiness = 0.0
        self.mean = 0.0
        self.variance = 0.0

    def add(self, step_s: float, c_rate: float) -> None:
        change = c_rate - self.mean
        squared = change * change
        if not self.age_s or squared > 25 * self._jumpiness + (0.1 * self.mean) ** 2 + 1e-4:
            self.mean, self.variance, self.age_s = c_rate, 0.0, min(step_s, self._window_s)
        else:
            share = step_s / (step_s + self.age_s)
            self.mean += share * change
            self.variance = (1 - share) * (self.variance + share * squared)
            if self.age_s < self._window_s:
                self.age_s = min(self.age_s + step_s, self._window_s)
        self._jumpiness += (squared - self._jumpiness) * step_s / (step_s + self._window_s)


class Display:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self.load = MeanLoad(_MEAN_CURRENT_S)
        self.soc: float | None = None
        self._unshown_s = 0.0
        self._unshown_ah = 0.0

    def set_soc(self, soc: float) -> None:
        if not 0 <= soc <= 1:
            raise ConfigError(f"a state of charge lies between 0 and 1, not at {soc}")
        self.soc = soc

    def add(self, step_s: float, c_rate: float | None) -> None:
        self._unshown_s += step_s
        if c_rate is None:
            self.load = MeanLoad(_MEAN_CURRENT_S)
        else:
            self.load.add(step_s, c_rate)
            self._unshown_ah += c_rate * self._counters.capacity_ah * step_s / 3600

    def report(
        self, estimate: PackEstimate | None, moved_ah: float, *, full: bool, empty: bool
    ) -> ChargeState:
        """`moved_ah` is the charge that has gone in since `estimate` was made."""
        counters = self._counters
        capacity_ah = counters.capacity_ah
        cycles = counters.throughput_ah / (2 * capacity_ah)
        if estimate is None:
            return ChargeState(
                counted_ah=counters.counted_ah,
                throughput_ah=counters.throughput_ah,
                cycles=cycles,
                energy_in_wh=counters.energy_in_wh,
                energy_out_wh=counters.energy_out_wh,
            )
        span_ah = estimate.remaining_ah + estimate.room_ah + 1e-9 * capacity_ah
        remaining_ah = clamp(estimate.remaining_ah + moved_ah, 0.0, span_ah)
        # A passing load leaves the percentage alone, until it is about to end the discharge.
        whole_ah = span_ah + estimate.held_back_ah
        soc = remaining_ah / span_ah
        if held_back_ah := estimate.held_back_ah:
            soc = max(soc, (remaining_ah + min(held_back_ah, remaining_ah / 2)) / whole_ah)
        if empty:
            self.soc = remaining_ah = 0.0
        shown = self._show(0.0 if empty else soc, estimate.soc_sigma, whole_ah)
        moved, mean_a = moved_ah / capacity_ah, self.load.mean * capacity_ah
        idle_a = IDLE_C_RATE * capacity_ah
        # By position, and with `clamp` written out, because this runs for every sample.
        return ChargeState(
            shown,
            math.hypot(estimate.soc_sigma, shown - soc),
            tuple(
                [0.0 if (s := c + moved) < 0 else 1.0 if s > 1 else s for c in estimate.cells_soc]
            ),
            remaining_ah,
            remaining_ah * estimate.mean_v,
            3600 * remaining_ah / -mean_a if mean_a < -idle_a else None,
            3600 * (span_ah - remaining_ah) / mean_a if mean_a > idle_a else None,
            counters.counted_ah,
            counters.throughput_ah,
            cycles,
            estimate.cells_capacity_ah,
            estimate.cells_resistance_ohm,
            estimate.weak_cells,
            estimate.saved_state_was_stale,
            counters.energy_in_wh,
            counters.energy_out_wh,
            full,
        )

    def _show(self, soc: float, sigma: float, span_ah: float) -> float:
        seconds, moved, before = self._unshown_s, self._unshown_ah / span_ah, self.soc
        self._unshown_s = self._unshown_ah = 0.0
        if before is None:
            self.soc = soc
            return soc
        shown = before + moved
        if moved < 0 and shown > soc:
            # A figure that is too high falls faster, so that it reaches 0 with the estimate.
            shown = before * soc / (soc - moved)
        most = _CATCH_UP_PER_S * seconds
        if 0 < soc - shown < sigma and self.load.mean > -IDLE_C_RATE:
            # An unsure estimate wanders. Following it upwards would show charge from nowhere.
            most *= ((soc - shown) / sigma) ** 2
        shown += clamp((soc - shown) * seconds / (seconds + _CATCH_UP_S), -most, most)
        least = _LEAST_SHARE * moved
        if (shown - before - least) * moved < 0 and abs(soc - shown) < _WRONG_WAY_ABOVE:
            flowing = abs(self.load.mean) > IDLE_C_RATE and moved * self.load.mean > 0
            shown = before + least if flowing else shown
        self.soc = shown = clamp(shown, 0.0, 1.0)
        return shown
