"""Limits on a battery's whole voltage and current, which need no cell monitor."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace

from packhal.bms.limits import CurrentLimit, CurrentLimits
from packhal.bms.metering import CURRENT_SHARE
from packhal.bms.probes import ProbeReadings, Role
from packhal.bms.protection import table
from packhal.bms.protection.engine import Protection, Verdict
from packhal.bms.protection.evidence import Quantities, condition
from packhal.bms.protection.rule import Opens, Rule
from packhal.hal import ConfigError

__all__ = ["BatteryLimits"]

# Shares of the voltage limits: where advice reaches zero, where a trip recovers, and the band
# over which the advised current falls.
_ADVISED = 0.01
_WARNING = 0.005
_OVER_RESET = 0.02
_UNDER_RESET = 0.04
_TAPER = 0.03
_RUINED_ABOVE = 1.05
_RUINED_BELOW = 0.85
_RESTING_A = 2.0
_OVERCURRENT_FACTOR = 3.0
_RISE_S = 10.0
# It outlasts the first conversions after a start.
_SENSOR_DELAY_S = 3.0
_SLOW_BRIDGE = "; an insulation bridge is too slow for that, so add a TIPD201 or an ADC's channel"


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryLimits:
    """Currents are positive, and a limit that is None is not watched. Beside a cell monitor only
    the voltages are given here. `ConfigError` if they contradict each other."""

    battery_max_v: float | None = None
    """Charging stops when the whole battery is above this."""

    battery_min_v: float | None = None
    """Discharging stops when the whole battery is below this. It must be at least 6 % below
    `battery_max_v`."""

    overvoltage_delay_s: float = 2.0
    """How long the battery may be above `battery_max_v`."""

    undervoltage_delay_s: float = 4.0
    """How long the battery may be below `battery_min_v`."""

    charge_current_a: float | None = None
    """The largest continuous charge current."""

    charge_current_delay_s: float = 2.0
    """How long the current may be above `charge_current_a`."""

    discharge_current_a: float | None = None
    """The largest continuous discharge current. It must be below `overcurrent_a`."""

    discharge_current_delay_s: float = 10.0
    """How long the current may be above `discharge_current_a`."""

    overcurrent_a: float | None = None
    """A discharge that trips on the first reading; by default three times the continuous one."""

    retries: int = 3
    """How often a fault of the current may recover before it latches, from 0 to 10."""

    retry_delay_s: float = 10.0
    """How long the cause of such a fault must be gone before a retry."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name != "retries" and value is not None and not 0 < value < math.inf:
                raise ConfigError(f"{field.name} must be above 0, not {value:g}")
        if not 0 <= self.retries <= 10:
            raise ConfigError(f"retries must be from 0 to 10, not {self.retries}")
        low_v, high_v = self.battery_min_v or 0.0, self.battery_max_v or math.inf
        if low_v * (1 + _UNDER_RESET) >= high_v * (1 - _OVER_RESET):
            raise ConfigError(
                f"battery_min_v ({low_v:g}) must be at least 6 % below battery_max_v ({high_v:g})"
            )
        if (self.discharge_current_a or 0.0) >= (self.overcurrent_a or math.inf):
            raise ConfigError(
                f"discharge_current_a ({self.discharge_current_a:g}) must be below "
                f"overcurrent_a ({self.overcurrent_a:g})"
            )

    @property
    def needs_voltage(self) -> bool:
        """Whether a limit is on the voltage."""
        return bool(self.battery_max_v or self.battery_min_v)

    @property
    def needs_current(self) -> bool:
        """Whether a limit is on the current."""
        return bool(self.charge_current_a or self.discharge_current_a or self.overcurrent_a)


def advised_window_v(limits: BatteryLimits) -> tuple[float, float]:
    """The voltages that a load and a charger should keep between."""
    low_v, high_v = limits.battery_min_v or 0.0, limits.battery_max_v or math.inf
    return low_v * (1 + _ADVISED), high_v * (1 - _ADVISED)


def check_overlap(limits: BatteryLimits, lowest_v: float, highest_v: float) -> None:
    """Against the window that the cells' own limits leave the whole pack."""
    low_v, high_v = advised_window_v(limits)
    if high_v <= lowest_v or low_v >= highest_v:
        key = "battery_max_v" if high_v <= lowest_v else "battery_min_v"
        raise ConfigError(
            f"{key} ({getattr(limits, key):g}) leaves no voltage to work at: these cells are used "
            f"from {lowest_v:.1f} V to {highest_v:.1f} V together, so check it and pack.cells"
        )


def check_measured(limits: BatteryLimits, roles: Collection[Role | None]) -> None:
    """A limit that nothing measures would protect nothing."""
    for role, needed in (
        (Role.VOLTAGE, limits.needs_voltage),
        (Role.CURRENT, limits.needs_current),
    ):
        if needed and role not in roles:
            raise ConfigError(
                f'limits: no reading of this rig has the role "{role}" to hold them to'
                + (_SLOW_BRIDGE if role is Role.VOLTAGE else "")
            )


def refuse_removal(keys: Collection[str]) -> None:
    """A file that was only half saved must not strip a running pack of its protection."""
    if keys:
        raise ConfigError(
            f"that would remove {', '.join(keys)}, and a reload removes no limit: give each a "
            "value, or restart to run without it"
        )


def _rules(limits: BatteryLimits, has_cells: bool, can_open: bool) -> list[Rule]:
    """Where nothing can open, they move only the advised limits, and so none latches."""
    rules = [*_voltage_rules(limits), *_current_rules(limits)]
    if limits.needs_voltage and not has_cells:
        rules.append(table.sensor_rule("voltage_sensor", Opens.BOTH, _SENSOR_DELAY_S))
        rules.append(table.sensor_rule("voltage_over_range", Opens.BOTH, 0.0))
    if not has_cells and rules:
        rules += table.comparison_rules(limits.retries, limits.retry_delay_s, Opens.BOTH)
    elif not has_cells:
        rules += table.comparison_rules(None, 2.0, Opens.NONE)
    rules = [rule for rule in rules if not rule.damage or (can_open and not has_cells)]
    return rules if can_open else [replace(rule, retries=None) for rule in rules]


def _voltage_rules(limits: BatteryLimits) -> list[Rule]:
    rules = []
    if high_v := limits.battery_max_v:
        over = Rule(
            name="battery_overvoltage",
            opens=Opens.CHARGE,
            quantity="battery_v",
            unit="V",
            warning=high_v * (1 - _WARNING),
            trip=high_v,
            reset=high_v * (1 - _OVER_RESET),
            delay_s=limits.overvoltage_delay_s,
            instant=high_v * _RUINED_ABOVE,
        )
        rules += [over, _damage("battery_overcharged", high_v * _RUINED_ABOVE, high_v)]
    if low_v := limits.battery_min_v:
        under = Rule(
            name="battery_undervoltage",
            opens=Opens.DISCHARGE,
            quantity="battery_v",
            unit="V",
            low=True,
            warning=low_v * (1 + _WARNING),
            trip=low_v,
            reset=low_v * (1 + _UNDER_RESET),
            delay_s=limits.undervoltage_delay_s,
        )
        rules += [under, _damage("battery_overdischarged", low_v * _RUINED_BELOW, low_v)]
    return rules


def _damage(name: str, trip_v: float, reset_v: float) -> Rule:
    return Rule(
        name=name,
        opens=Opens.BOTH,
        quantity="resting_battery_v",
        unit="V",
        low=trip_v < reset_v,
        trip=trip_v,
        reset=reset_v,
        delay_s=table.DAMAGE_DELAY_S,
        retries=0,
        damage=True,
    )


def _current_rules(limits: BatteryLimits) -> list[Rule]:
    if not limits.needs_current:
        return []
    continuous, wait_s = table.continuous_current_rule, limits.retry_delay_s
    rules = [Rule(name="current_over_range", opens=Opens.BOTH, quantity="current_over_range")]
    if in_a := limits.charge_current_a:
        rules.append(
            continuous("charge_current", Opens.CHARGE, in_a, limits.charge_current_delay_s)
        )
    if out_a := limits.discharge_current_a:
        delay_s = limits.discharge_current_delay_s
        rules.append(continuous("discharge_current", Opens.DISCHARGE, out_a, delay_s))
    if peak_a := limits.overcurrent_a or _OVERCURRENT_FACTOR * (out_a or 0.0):
        peak = Rule(name="overcurrent", opens=Opens.BOTH, quantity="discharge_current", unit="A")
        rules.append(replace(peak, trip=peak_a, reset=out_a or peak_a))
    return [
        *(replace(rule, retries=limits.retries, recovery_s=wait_s) for rule in rules),
        table.sensor_rule("current_sensor", Opens.BOTH, _SENSOR_DELAY_S),
    ]


class BatteryManager:
    """Gives the fault table its rows and quantities, and advises the currents that keep the
    battery off them. Those fall at once and rise slowly, so a late charger does not ring."""

    def __init__(
        self, protection: Protection, roles: Collection[Role], *, has_cells: bool, can_open: bool
    ) -> None:
        self._protection = protection
        self._roles = roles
        self._has_cells = has_cells
        self._can_open = can_open
        self._limits = BatteryLimits()
        self._time_s = -math.inf
        self._shares = {Opens.CHARGE: 1.0, Opens.DISCHARGE: 1.0}

    @property
    def limits(self) -> BatteryLimits:
        return self._limits

    def check(self, limits: BatteryLimits) -> None:
        keys = (field.name for field in fields(limits))
        refuse_removal([k for k in keys if getattr(self._limits, k) and getattr(limits, k) is None])
        if not self._has_cells:
            check_measured(limits, self._roles)
        elif limits.needs_current:
            raise ConfigError("beside a cell monitor, the currents belong in the pack's limits")

    def set_limits(self, limits: BatteryLimits) -> None:
        self.check(limits)
        self._protection.set_rules(_rules(limits, self._has_cells, self._can_open))
        self._limits = limits

    def measure(
        self,
        battery_v: float | None,
        current_a: float | None,
        probes: ProbeReadings,
        precharging: bool,
    ) -> Quantities:
        """A precharge may take a small sensor beyond its range, and is judged by itself."""
        found: Quantities = {}
        if self._limits.needs_voltage:
            why = probes.reasons.get(name := probes.name(Role.VOLTAGE))
            found["voltage_over_range"] = condition(why if name in probes.over_range else None)
            least_v = (self._limits.battery_min_v or (self._limits.battery_max_v or 0.0) / 2) / 2
            # A loose sense wire reads as an empty battery, which could be charged without end.
            if battery_v is not None and battery_v < least_v and not self._has_cells:
                battery_v, why = None, f"{name} reads only {battery_v:.1f} V; check its wires"
            found["voltage_sensor"] = condition(why and f"no battery voltage: {why}")
            if battery_v is not None:
                found["battery_v"] = (battery_v, "the battery")
                if abs(current_a or 0.0) < _RESTING_A:
                    found["resting_battery_v"] = (battery_v, "the resting battery")
        if self._limits.needs_current:
            why = probes.reasons.get(name := probes.name(Role.CURRENT))
            found["current_sensor"] = condition(why and f"no current: {why}")
            beyond = name in probes.over_range and not precharging
            found["current_over_range"] = condition(why if beyond else None)
            if current_a is not None:
                found["charge_current"] = (max(current_a, 0.0), "the charge current")
                found["discharge_current"] = (max(-current_a, 0.0), "the discharge current")
        return found

    def charge_v(self, cells_allow_v: float | None) -> float | None:
        if self._limits.battery_max_v is None:
            return cells_allow_v
        return min(advised_window_v(self._limits)[1], cells_allow_v or math.inf)

    def advise(
        self,
        verdict: Verdict,
        battery_v: float | None,
        cells_allow: CurrentLimits | None,
        stops: Mapping[Opens, str],
    ) -> CurrentLimits | None:
        """None if there are no currents to start from. `stops` are reasons for a zero."""
        time_s, own = verdict.evidence.time_s, self._limits
        rise, self._time_s = -math.expm1((self._time_s - time_s) / _RISE_S), time_s
        if cells_allow is not None and not (stops or own.needs_voltage):
            return cells_allow
        if cells_allow is not None:
            rated = [cells_allow.charge, cells_allow.discharge]
        elif own.charge_current_a and own.discharge_current_a:
            both_a = (own.charge_current_a, own.discharge_current_a)
            rated = [CurrentLimit(CURRENT_SHARE * most_a, "rating") for most_a in both_a]
        else:
            return None
        advised = []
        for (way, before), limit in zip(self._shares.items(), rated, strict=True):
            room, reason = self._room(way, battery_v)
            share = room if room - before < 0.01 else before + rise * (room - before)
            self._shares[way] = share
            if stop := stops.get(way) or ("protection" if verdict.tripped(way) else None):
                advised.append(CurrentLimit(0.0, stop))
            elif share == 1 or limit.current_a == 0:
                advised.append(limit)
            else:
                reason = "ramping up" if room - share > 0.1 or room == 1 else reason
                advised.append(CurrentLimit(share * limit.current_a, reason))
        return CurrentLimits(*advised)

    def _room(self, way: Opens, battery_v: float | None) -> tuple[float, str]:
        charging = way is Opens.CHARGE
        end_v = self._limits.battery_max_v if charging else self._limits.battery_min_v
        if end_v is None:
            return 1.0, "rating"
        if battery_v is None:
            return 0.0, "no voltage reading"
        inside = (end_v - battery_v if charging else battery_v - end_v) / end_v
        return min(max((inside - _ADVISED) / _TAPER, 0.0), 1.0), "battery voltage"
