"""Feeds the gauge, the current limiter and the charge voltage from each cycle's readings."""

import math
from collections.abc import Iterator
from typing import Literal

from packhal.bms.charge_voltage import ChargeVoltage
from packhal.bms.gauge import ChargeState, GaugeInput
from packhal.bms.limits import CurrentLimit, CurrentLimiter, CurrentLimits, LimiterSettings
from packhal.bms.pack import Pack
from packhal.bms.protection.settings import Limits, cell_window
from packhal.drivers.monitor import PackReadings

# A charger or a load that obeys the limits stays this far inside the trips.
CURRENT_SHARE = 0.9
# A sample may stand in for this many lost before it. Beyond that the gap's current is unknown.
_BRIDGED_SAMPLES = 4
# A sample is a mean that may have begun before the FETs opened.
_DISCONNECTED_AFTER_S = 1.0


class Metering:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self.set_limits(pack.limits)
        self.charge_voltage = ChargeVoltage(pack)
        self._time_s = -math.inf
        # FETs that are open at the start have been so, which gives the gauge one true zero.
        self._connected_s = -math.inf
        self.charge = self._told = ChargeState()
        self.charge_limit_v: float | None = None

    def set_limits(self, limits: Limits) -> None:
        self._empty_v, self._window = limits.undervoltage_v, cell_window(limits)
        self._limiter = CurrentLimiter(
            LimiterSettings(
                capacity_ah=self._pack.capacity_ah,
                charge_a=CURRENT_SHARE * limits.charge_current_a,
                discharge_a=CURRENT_SHARE * limits.discharge_current_a,
                cell_min_v=self._window.discharge_v,
                cell_max_v=self._window.charge_v,
                charge_min_c=limits.charge_min_c,
                charge_max_c=limits.charge_max_c,
                discharge_min_c=limits.discharge_min_c,
                discharge_max_c=limits.discharge_max_c,
            )
        )

    def count(
        self,
        now_s: float,
        readings: PackReadings | None,
        *,
        cells_v: tuple[float, ...] | None = None,
        current_doubted: bool = False,
        disconnected: bool = False,
        cut_off: Literal["empty", "full"] | None = None,
    ) -> None:
        """Give the gauge each current sample once, or tell it that there is none. `cells_v` are
        the voltages if they can be trusted."""
        self._connected_s = min(self._connected_s, now_s) if disconnected else math.inf
        if readings is None:
            self._update(GaugeInput(now_s, None, None))
            return
        sample = readings.new_current
        if sample is None and readings.current_a is not None:
            return
        known_c = [value for value in readings.temperatures_c if value is not None]
        trusted = sample is not None and sample.missed <= _BRIDGED_SAMPLES and not current_doubted
        self._update(
            GaugeInput(
                time_s=now_s if sample is None else sample.time_s,
                cells_v=cells_v,
                current_a=sample.current_a if sample is not None and trusted else None,
                temperature_c=sum(known_c) / len(known_c) if known_c else None,
                bleed_a=self._bleed_a(readings),
                disconnected=now_s - self._connected_s >= _DISCONNECTED_AFTER_S,
                cut_off=cut_off,
                empty_v=self._empty_v,
                full_v=self._window.charge_v,
            )
        )

    def news(self) -> Iterator[str]:
        """What the gauge has found since the last call that a person should hear of."""
        charge, told, self._told = self.charge, self._told, self.charge
        if charge.saved_state_was_stale and not told.saved_state_was_stale:
            yield "the cells contradict the saved charge, so it was estimated afresh"
        for cell in charge.weak_cells:
            if cell not in told.weak_cells:
                yield f"cell {cell} is weak: it holds over 10 % less than the others"

    def limits(
        self,
        now_s: float,
        readings: PackReadings | None,
        charge_cap: CurrentLimit | None = None,
        discharge_cap: CurrentLimit | None = None,
    ) -> CurrentLimits:
        # The thermistor that is out may be the hot one.
        complete = readings is not None and None not in readings.temperatures_c
        limits = self._limiter.update(
            time_s=now_s,
            cells_v=readings.cells_v if readings else None,
            temperatures_c=readings.temperatures_c if readings and complete else (None,),
            current_a=readings.current_a if readings else None,
            charge=self.charge,
            charge_cap=charge_cap,
            discharge_cap=discharge_cap,
        )
        self.charge_limit_v = self.charge_voltage.update(
            now_s,
            readings.cells_v if readings else None,
            readings.current_a if readings else None,
            self.charge.counted_ah,
            stopped=limits.charge.current_a == 0 and limits.charge.reason != "cell voltage",
        )
        return limits

    def _update(self, sample: GaugeInput) -> None:
        # A conversion can have ended just before a cycle that reported none.
        if sample.time_s > self._time_s:
            self._time_s = sample.time_s
            self.charge = self._pack.gauge.update(sample)

    def _bleed_a(self, readings: PackReadings) -> tuple[float, ...] | None:
        if not readings.balancing or readings.cells_v is None:
            return None
        return tuple(
            cell_v / self._pack.bleed_ohm if cell in readings.balancing else 0.0
            for cell, cell_v in enumerate(readings.cells_v, start=1)
        )
