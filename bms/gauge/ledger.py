"""What all gauges share: checking the input, counting, and the pack's figures from its cells'."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from packhal.bms.gauge.curves import RestCurve
from packhal.bms.gauge.interface import ChargeState, GaugeInput
from packhal.bms.gauge.saved import SavedState
from packhal.hal import ConfigError

# No working lithium cell reads outside this; an open sense wire does.
_LOWEST_V = 1.0
_HIGHEST_V = 5.0
_MAX_C_RATE = 1000.0
_MEAN_CURRENT_S = 60.0
_IDLE_C_RATE = 0.02
# How fast the shown figure closes in on the estimate, beyond following the current.
_CATCH_UP_PER_S = 0.0005
_CATCH_UP_S = 20.0


class PackEstimate(NamedTuple):
    """An estimator's findings, before they are put into words for people."""

    cells_soc: tuple[float, ...]
    soc_sigma: float
    remaining_ah: float
    room_ah: float
    remaining_wh: float
    cells_capacity_ah: tuple[float | None, ...] | None = None
    cells_resistance_ohm: tuple[float | None, ...] | None = None
    weak_cells: tuple[int, ...] = ()
    saved_state_was_stale: bool = False


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def usable_charge(
    socs: Sequence[float], capacities_ah: Sequence[float], curve: RestCurve
) -> tuple[float, float, float]:
    """Ah until the emptiest cell is empty, Ah until the fullest is full, and Wh of the first."""
    cells = list(zip(socs, capacities_ah, strict=True))
    remaining_ah = min([soc * ah for soc, ah in cells])
    room_ah = min([(1 - soc) * ah for soc, ah in cells])
    wh = sum([ah * curve.wh_per_ah(soc - remaining_ah / ah, soc) for soc, ah in cells])
    return remaining_ah, room_ah, wh


class Ledger:
    """Counts charge and time, and keeps the figure that people see from jumping."""

    def __init__(self, cells: int, capacity_ah: float) -> None:
        if cells < 1:
            raise ConfigError(f"a pack has at least one cell, not {cells}")
        if not 0 < capacity_ah < math.inf:
            raise ConfigError(f"the capacity must be above 0 Ah, not {capacity_ah}")
        self.cells = cells
        self.capacity_ah = capacity_ah
        self.counted_ah = 0.0
        self.throughput_ah = 0.0
        self._energy_in_wh = self._energy_out_wh = 0.0
        self._pack_v = 0.0
        self._time_s = math.inf
        self._mean_a: float | None = None
        self._shown: float | None = None
        self._shown_is_restored = False
        self._unshown_s = 0.0
        self._unshown_ah = 0.0

    def save(self) -> dict[str, Any]:
        return {
            "capacity_ah": self.capacity_ah,
            "throughput_ah": self.throughput_ah,
            "energy_in_wh": self._energy_in_wh,
            "energy_out_wh": self._energy_out_wh,
            "shown_soc": self._shown,
        }

    def show(self, soc: float) -> None:
        if not 0 <= soc <= 1:
            raise ConfigError(f"a state of charge lies between 0 and 1, not at {soc}")
        self._shown = soc

    def restore(self, saved: SavedState) -> None:
        self.throughput_ah, self._shown = saved.throughput_ah, saved.shown_soc
        self._energy_in_wh, self._energy_out_wh = saved.energy_in_wh, saved.energy_out_wh
        self._shown_is_restored = True

    def count(self, sample: GaugeInput) -> tuple[float, float | None, tuple[float, ...] | None]:
        """The time step, and the current and voltages as far as they can be believed."""
        time_s, cells_v, current_a = sample.time_s, sample.cells_v, sample.current_a
        if not math.isfinite(time_s):
            raise ConfigError(f"the gauge was given a time of {time_s}")
        if cells_v is not None:
            if len(cells_v) != self.cells:
                raise ConfigError(
                    f"the gauge has {self.cells} cells but got {len(cells_v)} voltages"
                )
            for volts in cells_v:
                if not _LOWEST_V < volts < _HIGHEST_V:
                    cells_v = None
        if sample.bleed_a is not None and len(sample.bleed_a) != self.cells:
            raise ConfigError(
                f"the gauge has {self.cells} cells but got {len(sample.bleed_a)} bleeds"
            )
        step_s = time_s - self._time_s if time_s > self._time_s else 0.0
        self._time_s = time_s
        self._unshown_s += step_s
        if current_a is None or not abs(current_a) < _MAX_C_RATE * self.capacity_ah:
            self._mean_a = None
            return step_s, None, cells_v
        charge_ah = current_a * step_s / 3600
        self.counted_ah += charge_ah
        self._unshown_ah += charge_ah
        self.throughput_ah += abs(charge_ah)
        if cells_v is not None:
            self._pack_v = sum(cells_v)
        self._energy_in_wh += max(charge_ah, 0.0) * self._pack_v
        self._energy_out_wh += max(-charge_ah, 0.0) * self._pack_v
        mean_a = current_a if self._mean_a is None else self._mean_a
        self._mean_a = mean_a + (current_a - mean_a) * step_s / (step_s + _MEAN_CURRENT_S)
        return step_s, current_a, cells_v

    def report(self, estimate: PackEstimate | None, *, moved_ah: float = 0.0) -> ChargeState:
        """`moved_ah` is the charge that has gone in since `estimate` was made."""
        cycles = self.throughput_ah / (2 * self.capacity_ah)
        if estimate is None:
            return ChargeState(
                counted_ah=self.counted_ah,
                throughput_ah=self.throughput_ah,
                cycles=cycles,
                energy_in_wh=self._energy_in_wh,
                energy_out_wh=self._energy_out_wh,
            )
        span_ah = estimate.remaining_ah + estimate.room_ah
        remaining_ah = clamp(estimate.remaining_ah + moved_ah, 0.0, span_ah)
        soc = remaining_ah / span_ah if span_ah > 0 else 0.0
        moved = moved_ah / self.capacity_ah
        mean_v = estimate.remaining_wh / estimate.remaining_ah if estimate.remaining_ah else 0.0
        if self._shown_is_restored:
            self._shown_is_restored = False
            self._shown = None if estimate.saved_state_was_stale else self._shown
        shown = self._show(soc, span_ah or self.capacity_ah)
        mean_a, idle_a = self._mean_a or 0.0, _IDLE_C_RATE * self.capacity_ah
        return ChargeState(
            soc=shown,
            soc_sigma=math.hypot(estimate.soc_sigma, shown - soc),
            cells_soc=tuple([clamp(cell + moved, 0.0, 1.0) for cell in estimate.cells_soc]),
            remaining_ah=remaining_ah,
            remaining_wh=remaining_ah * mean_v,
            time_to_empty_s=3600 * remaining_ah / -mean_a if mean_a < -idle_a else None,
            time_to_full_s=3600 * (span_ah - remaining_ah) / mean_a if mean_a > idle_a else None,
            counted_ah=self.counted_ah,
            throughput_ah=self.throughput_ah,
            cycles=cycles,
            energy_in_wh=self._energy_in_wh,
            energy_out_wh=self._energy_out_wh,
            cells_capacity_ah=estimate.cells_capacity_ah,
            cells_resistance_ohm=estimate.cells_resistance_ohm,
            weak_cells=estimate.weak_cells,
            saved_state_was_stale=estimate.saved_state_was_stale,
        )

    def _show(self, soc: float, span_ah: float) -> float:
        shown = soc if self._shown is None else self._shown + self._unshown_ah / span_ah
        most = _CATCH_UP_PER_S * self._unshown_s
        wanted = (soc - shown) * self._unshown_s / (self._unshown_s + _CATCH_UP_S)
        self._shown = clamp(shown + clamp(wanted, -most, most), 0.0, 1.0)
        self._unshown_s = self._unshown_ah = 0.0
        return self._shown
