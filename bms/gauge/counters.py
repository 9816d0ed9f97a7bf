"""What every gauge does with a sample first: check it, and count its charge and energy."""

import math
from typing import Any

from packhal.bms.gauge.detectors import is_disconnected
from packhal.bms.gauge.interface import GaugeInput
from packhal.bms.gauge.saved import SavedState
from packhal.hal import ConfigError

# No working cell reads outside this; an open sense wire does.
_LOWEST_V = 1.0
_HIGHEST_V = 5.0
_MAX_C_RATE = 1000.0


class Counters:
    def __init__(self, cells: int, capacity_ah: float) -> None:
        if cells < 1:
            raise ConfigError(f"a pack has at least one cell, not {cells}")
        if not 0 < capacity_ah < math.inf:
            raise ConfigError(f"the capacity must be above 0 Ah, not {capacity_ah}")
        self.cells = cells
        self.capacity_ah = capacity_ah
        self.counted_ah = 0.0
        self.throughput_ah = 0.0
        self.energy_in_wh = 0.0
        self.energy_out_wh = 0.0
        self._pack_v = 0.0
        self._time_s = math.inf

    def save(self) -> dict[str, Any]:
        return {
            "cells": self.cells,
            "capacity_ah": self.capacity_ah,
            "throughput_ah": self.throughput_ah,
            "energy_in_wh": self.energy_in_wh,
            "energy_out_wh": self.energy_out_wh,
        }

    def restore(self, saved: SavedState) -> None:
        self.throughput_ah = saved.throughput_ah
        self.energy_in_wh, self.energy_out_wh = saved.energy_in_wh, saved.energy_out_wh

    def check(self, sample: GaugeInput) -> tuple[float, float | None, tuple[float, ...] | None]:
        """The time step, and the C-rate and voltages as far as they can be believed."""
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
        if cells_v is not None:
            self._pack_v = sum(cells_v)
        if current_a is None or not abs(current_a) < _MAX_C_RATE * self.capacity_ah:
            return step_s, None, cells_v
        c_rate = current_a / self.capacity_ah
        return step_s, 0.0 if is_disconnected(sample, c_rate) else c_rate, cells_v

    def count(self, step_s: float, c_rate: float) -> None:
        charge_ah = c_rate * self.capacity_ah * step_s / 3600
        self.counted_ah += charge_ah
        self.throughput_ah += abs(charge_ah)
        if charge_ah > 0:
            self.energy_in_wh += charge_ah * self._pack_v
        else:
            self.energy_out_wh -= charge_ah * self._pack_v
