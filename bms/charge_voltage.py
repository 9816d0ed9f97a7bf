"""The voltage that a charger should keep the pack to. Like the current limits, it is advice."""

import math
from collections.abc import Sequence

from packhal.bms.balancing import BalancingSettings
from packhal.bms.charging import ChargingSettings
from packhal.bms.limits import TYPICAL_OHM_AH
from packhal.bms.pack import Pack
from packhal.bms.protection.settings import cell_window
from packhal.drivers.monitor import CellMonitor

# How far the highest cell is held below the voltage at which the current limit holds it, so that
# the two never work against each other. LFP needs more, because it rises steeply at the end.
_HIGHEST_BELOW_V = {"lfp": 0.03, "nmc": 0.005}
# Inverters take the pack's voltage in steps of 0.1 V. The highest cell has to be this far below its
# limit before the voltage rises again, or one step would take it over and the next one back. An LFP
# cell that is far ahead takes nearly the whole step by itself, so its lead counts, in this range.
_HYSTERESIS_V = {"lfp": (0.035, 0.1), "nmc": (0.012, 0.012)}
# High enough for the gauge to see a full charge, and for the cells to differ.
_LFP_ABSORPTION_V = 3.55
_LFP_FLOAT_V = 3.375
_FLOAT_BELOW_V = 0.05

# The rest of the voltages here are also for one cell.
# A charger's voltmeter may differ from ours by this much.
_CHARGER_ERROR_V = 0.015
_NOISE_V = 0.004
# Some inverters discharge the pack to reach a lower voltage, so float is entered slowly.
_FLOAT_SLOPE_V_PER_S = 1e-4
_ABSORB_AGAIN_BELOW_V = 0.1
_ABSORB_AGAIN_AFTER_SHARE = 0.05
_RISE_S = 120.0
_NOISE_C = 0.002
# A cell that leaks would never be balanced.
_LONGEST_ABSORPTION_S = 3 * 86400.0


class ChargeVoltage:
    """Absorption and then float, and less than either while the highest cell needs it."""

    def __init__(self, pack: Pack) -> None:
        self.configure(pack)
        self._time_s: float | None = None
        self._start_again()
        self._backed_off_v = math.inf
        self._stopped_v = math.inf

    def configure(self, pack: Pack) -> None:
        chemistry = pack.limits.chemistry
        self._settings = settings = pack.charging or ChargingSettings()
        self._capacity_ah = pack.capacity_ah
        self._highest_v = cell_window(pack.limits).charge_v - _HIGHEST_BELOW_V[chemistry]
        self._hysteresis_v = _HYSTERESIS_V[chemistry]
        lfp = chemistry == "lfp"
        wanted_v = settings.absorption_v or (_LFP_ABSORPTION_V if lfp else math.inf)
        self._absorption_v = min(wanted_v, self._highest_v)
        wanted_v = settings.float_v or (
            _LFP_FLOAT_V if lfp else self._absorption_v - _FLOAT_BELOW_V
        )
        self._float_v = min(wanted_v, self._absorption_v)
        balancing = pack.balancing or BalancingSettings.preset(chemistry)
        bleeds = balancing.enabled and isinstance(pack.monitor, CellMonitor)
        self._balanced_v = balancing.difference_v + _NOISE_V if bleeds else math.inf

    def update(
        self,
        time_s: float,
        cells_v: Sequence[float] | None,
        current_a: float | None,
        counted_ah: float,
        *,
        stopped: bool,
    ) -> float | None:
        """`stopped` is whether the pack is to take no charge at all. None without voltages."""
        step_s, self._time_s = 0.0 if self._time_s is None else time_s - self._time_s, time_s
        if not cells_v:
            return None
        mean_v = sum(cells_v) / len(cells_v)
        cell_v = min(self._stage_v(), self._back_off(step_s, mean_v, max(cells_v)))
        if self._top_ah - counted_ah > _ABSORB_AGAIN_AFTER_SHARE * self._capacity_ah:
            self._start_again()
        if self._floating_s is None:
            at_top = not stopped and mean_v >= cell_v - 2 * _CHARGER_ERROR_V
            self._absorb(step_s, at_top, max(cells_v) - min(cells_v), counted_ah)
        else:
            self._floating_s += step_s
            due = self._floating_s > self._settings.full_every_days * 86400
            if due or mean_v < self._float_v - _ABSORB_AGAIN_BELOW_V:
                self._start_again()
        self._stopped_v = self._stop_v(mean_v, current_a or 0.0) if stopped else math.inf
        return len(cells_v) * min(cell_v, self._stopped_v)

    def _start_again(self) -> None:
        self._at_top_s = self._balanced_s = 0.0
        self._floating_s: float | None = None
        self._top_ah = -math.inf

    def _stage_v(self) -> float:
        fallen_v = _FLOAT_SLOPE_V_PER_S * (self._floating_s or 0.0)
        return max(self._absorption_v - fallen_v, self._float_v)

    def _back_off(self, step_s: float, mean_v: float, highest_v: float) -> float:
        """The mean voltage at which the highest cell would be at its limit, if all moved alike.

        The current's own drop cancels, and a charger's error is shared among all the cells. One
        cell that rises alone makes this fall quickly, so it has to rise slowly or it would ring.
        """
        target_v = mean_v + self._highest_v - highest_v
        least_v, most_v = self._hysteresis_v
        room_v = target_v - min(max(highest_v - mean_v, least_v), most_v) - self._backed_off_v
        if room_v > 0:
            self._backed_off_v -= room_v * math.expm1(-step_s / _RISE_S)
        # One wild reading must not keep the voltage far below the pack's own for minutes.
        self._backed_off_v = max(min(self._backed_off_v, target_v), mean_v - 2 * _CHARGER_ERROR_V)
        return min(self._backed_off_v, target_v)

    def _absorb(self, step_s: float, at_top: bool, spread_v: float, counted_ah: float) -> None:
        """LFP can be balanced only at the top, so the time counts once that is done."""
        if at_top:
            self._top_ah = counted_ah
            self._at_top_s += step_s
            self._balanced_s += step_s * (spread_v <= self._balanced_v)
        if self._balanced_s > self._settings.absorption_s or self._at_top_s > _LONGEST_ABSORPTION_S:
            self._floating_s = 0.0

    def _stop_v(self, mean_v: float, current_a: float) -> float:
        """Just above the voltage at rest: any lower, and SMA's inverters would discharge the pack.
        It does not follow a pack upwards that is charged all the same."""
        drop_v = min(current_a, 0.0) * TYPICAL_OHM_AH / self._capacity_ah
        wanted_v = mean_v - drop_v + _CHARGER_ERROR_V
        if abs(wanted_v - self._stopped_v) < _NOISE_V:
            return self._stopped_v
        charging = current_a > _NOISE_C * self._capacity_ah
        return min(wanted_v, self._stopped_v) if charging else wanted_v
