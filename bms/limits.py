"""The current that the pack can take and give now, for a charger or a load to obey.

These limits are advice that keeps the pack away from its trips. They protect nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

from packhal.bms.gauge.interface import ChargeState
from packhal.hal import ConfigError

__all__ = ["CurrentLimit", "CurrentLimiter", "CurrentLimits", "LimiterSettings"]

# An ordinary cell's resistance at 25 °C times its capacity, until the gauge has measured it.
TYPICAL_OHM_AH = 0.125
# Assuming too much resistance makes the voltage loop slower; less than half makes it ring.
_RESISTANCE_MARGIN = 2.0
_COLD_DOUBLING_C = 20.0
# The state of charge is an estimate, so it never stops the current: only the voltage does.
_SOC_FLOOR = 0.2


@dataclass(frozen=True, slots=True, kw_only=True)
class LimiterSettings:
    """Where the limits start from and where they reach zero. `ConfigError` if they conflict."""

    capacity_ah: float
    """The pack's rated capacity."""

    charge_a: float
    """The most charge current, when nothing derates it."""

    discharge_a: float
    """The most continuous discharge current, as a positive number."""

    cell_min_v: float
    """The lowest cell is held at or above this. Put it above the undervoltage trip."""

    cell_max_v: float
    """The highest cell is held at or below this: the charge voltage, below the trip."""

    charge_min_c: float
    charge_max_c: float
    discharge_min_c: float
    discharge_max_c: float

    temperature_band_c: float = 10.0
    """The current falls to zero over this many degrees inside each end of a window."""

    soc_band: float = 0.1
    """The current falls to a fifth over this much charge before full and before empty."""

    rise_s: float = 30.0
    """The time constant with which a limit rises. It falls at once."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            signed = field.name.endswith(("_min_c", "_max_c"))
            if not math.isfinite(value) or (value <= 0 and not signed):
                wanted = "a number" if signed else "above 0"
                raise ConfigError(f"current limits: {field.name} must be {wanted}, not {value}")
        for name in ("cell_{}_v", "charge_{}_c", "discharge_{}_c"):
            low, high = name.format("min"), name.format("max")
            if getattr(self, low) >= getattr(self, high):
                raise ConfigError(
                    f"current limits: {low} ({getattr(self, low):g}) must be below "
                    f"{high} ({getattr(self, high):g})"
                )


@dataclass(frozen=True, slots=True)
class CurrentLimit:
    """The limit in one direction."""

    current_a: float
    """Zero or positive, in either direction."""

    reason: str
    """What binds now: "rating", "cell voltage", "cold", "heat", "state of charge", "protection",
    "FET temperature", "trickle", "stop_at", "switched off", "stopping", "no voltage reading",
    "no temperature reading", or "ramping up" while it rises towards more."""


@dataclass(frozen=True, slots=True)
class CurrentLimits:
    """The limits in both directions."""

    charge: CurrentLimit
    discharge: CurrentLimit


class CurrentLimiter:
    """Derates the rated currents by cell voltage, temperature and state of charge."""

    def __init__(self, settings: LimiterSettings) -> None:
        self._settings = s = settings
        self._charge = _Direction(s, s.charge_a, s.charge_min_c, s.charge_max_c)
        self._discharge = _Direction(s, s.discharge_a, s.discharge_min_c, s.discharge_max_c)
        self._time_s: float | None = None

    def update(
        self,
        *,
        time_s: float,
        cells_v: Sequence[float] | None,
        temperatures_c: Sequence[float | None],
        current_a: float | None,
        charge: ChargeState,
        may_charge: bool = True,
        may_discharge: bool = True,
        charge_cap: CurrentLimit | None = None,
        discharge_cap: CurrentLimit | None = None,
    ) -> CurrentLimits:
        """The limits for these readings; positive `current_a` charges.

        `temperatures_c` holds the cells' sensors: empty for a pack that has none, None for one
        that failed. Without voltages, or with every sensor failed, both limits are zero. A cap is
        a further bound, with its own reason.
        """
        step_s = math.inf if self._time_s is None else max(time_s - self._time_s, 0.0)
        self._time_s = time_s
        known_c = [t for t in temperatures_c if t is not None and math.isfinite(t)]
        if not cells_v or not math.isfinite(sum(cells_v)):
            return self._stop("no voltage reading")
        if temperatures_c and not known_c:
            return self._stop("no temperature reading")

        # The present current plus what the headroom allows: a charger that obeys this closes a
        # share of the gap at each step, whatever its delay. A fixed slope of amps against volts
        # would ring once the cell's resistance outgrew it.
        extremes_c = (min(known_c), max(known_c)) if known_c else None
        ohm = self._resistance_ohm(charge, extremes_c[0] if extremes_c else 25.0)
        now_a = current_a if current_a is not None and math.isfinite(current_a) else 0.0
        in_a = (self._settings.cell_max_v - max(cells_v)) / ohm + _credit_a(now_a)
        out_a = (min(cells_v) - self._settings.cell_min_v) / ohm + _credit_a(-now_a)
        room = None if charge.soc is None else 1 - charge.soc
        return CurrentLimits(
            self._charge.follow(step_s, in_a, extremes_c, room, charge_cap)
            if may_charge
            else self._charge.stop("protection"),
            self._discharge.follow(step_s, out_a, extremes_c, charge.soc, discharge_cap)
            if may_discharge
            else self._discharge.stop("protection"),
        )

    def _stop(self, reason: str) -> CurrentLimits:
        return CurrentLimits(self._charge.stop(reason), self._discharge.stop(reason))

    def _resistance_ohm(self, charge: ChargeState, coldest_c: float) -> float:
        typical_ohm = TYPICAL_OHM_AH / self._settings.capacity_ah
        ohm = max(filter(None, charge.cells_resistance_ohm or ()), default=typical_ohm)
        cold_c = min(max(25.0 - coldest_c, 0.0), 80.0)
        return _RESISTANCE_MARGIN * ohm * math.exp2(cold_c / _COLD_DOUBLING_C)


def _credit_a(along_a: float) -> float:
    """A current the other way widens the headroom by its own drop, which has no margin in it."""
    return along_a if along_a > 0 else along_a / _RESISTANCE_MARGIN


class _Direction:
    def __init__(
        self, settings: LimiterSettings, rated_a: float, min_c: float, max_c: float
    ) -> None:
        self._settings = settings
        self._rated_a = rated_a
        self._min_c = min_c
        self._max_c = max_c
        self._band_c = min(settings.temperature_band_c, (max_c - min_c) / 2)
        self._limit = CurrentLimit(0.0, "rating")

    def stop(self, reason: str) -> CurrentLimit:
        self._limit = CurrentLimit(0.0, reason)
        return self._limit

    def follow(
        self,
        step_s: float,
        by_voltage_a: float,
        extremes_c: tuple[float, float] | None,
        soc_left: float | None,
        cap: CurrentLimit | None,
    ) -> CurrentLimit:
        target_a, reason = self._target(by_voltage_a, extremes_c, soc_left)
        if cap is not None and cap.current_a <= target_a:
            target_a, reason = cap.current_a, cap.reason
        short_a = (target_a - self._limit.current_a) * math.exp(-step_s / self._settings.rise_s)
        if short_a > 0.001 * self._rated_a:
            target_a -= short_a
            if reason == "rating" or short_a > max(target_a, 0.1 * self._rated_a):
                reason = "ramping up"
        self._limit = CurrentLimit(target_a, reason)
        return self._limit

    def _target(
        self, by_voltage_a: float, extremes_c: tuple[float, float] | None, soc_left: float | None
    ) -> tuple[float, str]:
        share, reason = by_voltage_a / self._rated_a, "cell voltage"
        if extremes_c is not None:
            if (cold := (extremes_c[0] - self._min_c) / self._band_c) < share:
                share, reason = cold, "cold"
            if (heat := (self._max_c - extremes_c[1]) / self._band_c) < share:
                share, reason = heat, "heat"
        if soc_left is not None:
            left = _SOC_FLOOR + (1 - _SOC_FLOOR) * soc_left / self._settings.soc_band
            if left < share:
                share, reason = left, "state of charge"
        return (self._rated_a, "rating") if share >= 1 else (max(share, 0) * self._rated_a, reason)
