"""The fault table."""

import math
from collections.abc import Sequence
from dataclasses import replace

from packhal.bms.probes import Probe, fault_stem
from packhal.bms.protection.rule import Opens, Rule
from packhal.bms.protection.settings import Limits, cell_window
from packhal.drivers.monitor import Alarm, Trips

LINK_TIMEOUT_S = 1.0
_WATCHED_LINK_TIMEOUT_S = 5.0
_PROBE_TIMEOUT_S = 5.0
_CURRENT_WARNING = 0.95
# No chip trips on a charge current, so one this many times its limit does not wait for the delay.
_GROSS_CHARGE = 2.5
_FET_WARNING_MARGIN_C = 10.0
_WIDE_SPREAD_V = 0.5
DAMAGE_DELAY_S = 3.0
_PROBE_HYSTERESIS = 0.05
_UNITS = {"c": "°C", "v": "V", "a": "A", "w": "W", "ohm": "Ω", "s": "s"}

# Bleeding a cell cures the first, and does not bear on the others.
_BALANCING_GOES_ON = ("overvoltage", "charge_current", "discharge_current", "charge_cold")
_NEEDS_CONTROL = ("current_sensor", "trickle_failed")


def pack_rules(limits: Limits, trips: Trips) -> list[Rule]:
    """The rules for a pack whose FETs we control. `trips` are as the monitor took them."""
    rules = [
        *_voltage_rules(limits, trips),
        *_fast_current_rules(limits, trips),
        *_continuous_current_rules(limits),
        *_temperature_rules(limits),
        *_damage_rules(limits),
        *_plausibility_rules(limits),
        *_monitor_rules(limits),
    ]
    return [
        replace(rule, stops_balancing=bool(rule.opens) and rule.name not in _BALANCING_GOES_ON)
        for rule in rules
    ]


def watching_rules(limits: Limits) -> list[Rule]:
    """The same for a pack that other firmware protects, with trips of its own. They move nothing
    but the advised limits, so only damage latches."""
    changes: dict[str, dict[str, object]] = {
        "link": {"trip": _WATCHED_LINK_TIMEOUT_S},
        "overcurrent": {"quantity": "discharge_current", "reset": limits.overcurrent_a},
        "short_circuit": {"quantity": "discharge_current", "reset": limits.short_circuit_a},
    }
    return [
        replace(
            rule,
            retries=0 if rule.damage else None,
            cooled_c=None,
            alarm_level=None,
            **changes.get(rule.name, {}),  # type: ignore[arg-type]
        )
        for rule in pack_rules(limits, limits.trips)
        if rule.name not in _NEEDS_CONTROL
    ]


def fet_sensor_rule() -> Rule:
    return replace(sensor_rule("fet_sensor", Opens.BOTH, _PROBE_TIMEOUT_S), stops_balancing=True)


def probe_rules(probes: Sequence[Probe]) -> list[Rule]:
    """The loss of each device, and the limits that its probes bring."""
    limited = [probe for probe in probes if probe.low is not None or probe.high is not None]
    needed = {probe.device for probe in limited}
    rules = [
        sensor_rule(
            f"{fault_stem(device)}_sensor",
            Opens.BOTH if device in needed else Opens.NONE,
            _PROBE_TIMEOUT_S,
        )
        for device in dict.fromkeys(probe.device for probe in probes)
    ]
    for probe in limited:
        levels = {"low": probe.low, "high": probe.high}
        given = {side: level for side, level in levels.items() if level is not None}
        span = max(given.values()) - min(given.values()) or max(map(abs, given.values())) or 1.0
        suffix = probe.quantity.rpartition("_")[2]
        for side, level in given.items():
            inside = level + (span if side == "low" else -span) * _PROBE_HYSTERESIS
            rules.append(
                Rule(
                    name=f"{probe.name}_{side}",
                    opens=Opens.BOTH,
                    quantity=probe.name,
                    unit=_UNITS.get(suffix, suffix),
                    low=side == "low",
                    warning=inside,
                    trip=level,
                    reset=inside,
                    delay_s=1.0,
                    stops_balancing=True,
                )
            )
    return rules


def comparison_rules(retries: int | None, recovery_s: float, opens: Opens) -> list[Rule]:
    """Sources that disagree. Their quantities warn from 0.5, for a doubt that proves nothing."""
    return [
        Rule(
            name=name,
            opens=opens,
            quantity=name,
            warning=0.25,
            trip=0.75,
            reset=0.75,
            delay_s=delay_s,
            retries=retries,
            recovery_s=recovery_s,
            stops_balancing=True,
        )
        for name, delay_s in (("current_mismatch", 1.0), ("voltage_mismatch", 3.0))
    ]


def sensor_rule(name: str, opens: Opens, delay_s: float) -> Rule:
    """A reading that has been missing for `delay_s`."""
    return Rule(name=name, opens=opens, quantity=name, delay_s=delay_s)


def continuous_current_rule(name: str, opens: Opens, trip_a: float, delay_s: float) -> Rule:
    return Rule(
        name=name,
        opens=opens,
        quantity=name,
        unit="A",
        warning=_CURRENT_WARNING * trip_a,
        trip=trip_a,
        reset=_CURRENT_WARNING * trip_a,
        delay_s=delay_s,
        integrates=True,
        instant=_GROSS_CHARGE * trip_a if opens is Opens.CHARGE else None,
    )


def _warning_rule(name: str) -> Rule:
    return Rule(name=name, opens=Opens.NONE, quantity=name, warning=0.5, trip=math.inf)


def _voltage_rules(limits: Limits, trips: Trips) -> list[Rule]:
    """The monitor enforces these too; the software is its back-up."""
    window = cell_window(limits)
    under_warning_v = limits.undervoltage_v + limits.undervoltage_warning_margin_v
    return [
        Rule(
            name="overvoltage",
            opens=Opens.CHARGE,
            quantity="highest_cell",
            unit="V",
            warning=limits.overvoltage_v - limits.overvoltage_warning_margin_v,
            trip=trips.overvoltage_v,
            reset=window.overvoltage_reset_v,
            delay_s=limits.overvoltage_delay_s,
            alarm=Alarm.OVERVOLTAGE,
            alarm_level=trips.overvoltage_v,
        ),
        Rule(
            name="undervoltage",
            opens=Opens.DISCHARGE,
            quantity="lowest_cell",
            unit="V",
            low=True,
            warning=under_warning_v,
            trip=trips.undervoltage_v,
            reset=window.undervoltage_reset_v,
            delay_s=limits.undervoltage_delay_s,
            alarm=Alarm.UNDERVOLTAGE,
            alarm_level=trips.undervoltage_v,
        ),
    ]


def _fast_current_rules(limits: Limits, trips: Trips) -> list[Rule]:
    """Both FETs open, because the monitor can only then tell whether a load is there."""
    return [
        Rule(
            name=alarm.value,
            opens=Opens.BOTH,
            unit="A",
            trip=trip_a,
            alarm=alarm,
            alarm_level=trip_a,
            retries=limits.retries,
            recovery_s=limits.retry_delay_s,
            cooled_c=limits.fet_max_c - limits.fet_hysteresis_c,
        )
        for alarm, trip_a in (
            (Alarm.SHORT_CIRCUIT, trips.short_circuit_a),
            (Alarm.OVERCURRENT, trips.overcurrent_a),
        )
    ]


def _continuous_current_rules(limits: Limits) -> list[Rule]:
    charge = continuous_current_rule(
        "charge_current", Opens.CHARGE, limits.charge_current_a, limits.charge_current_delay_s
    )
    discharge = continuous_current_rule(
        "discharge_current",
        Opens.DISCHARGE,
        limits.discharge_current_a,
        limits.discharge_current_delay_s,
    )
    return [
        # Bursts of regenerative braking are ordinary use, so this backs off and never latches.
        replace(charge, recovery_s=limits.retry_delay_s),
        replace(discharge, recovery_s=limits.retry_delay_s, retries=limits.retries),
    ]


def _temperature_rules(limits: Limits) -> list[Rule]:
    def window(name: str, opens: Opens, trip_c: float, low: bool) -> Rule:
        inward = 1 if low else -1
        return Rule(
            name=name,
            opens=opens,
            quantity="coldest" if low else "hottest",
            unit="°C",
            low=low,
            warning=trip_c + inward * limits.temperature_warning_margin_c,
            trip=trip_c,
            reset=trip_c + inward * limits.temperature_hysteresis_c,
            delay_s=limits.temperature_delay_s,
        )

    return [
        window("charge_hot", Opens.CHARGE, limits.charge_max_c, low=False),
        window("charge_cold", Opens.CHARGE, limits.charge_min_c, low=True),
        window("discharge_hot", Opens.DISCHARGE, limits.discharge_max_c, low=False),
        window("discharge_cold", Opens.DISCHARGE, limits.discharge_min_c, low=True),
        # A body diode heats the FETs by several degrees a second, so this has no delay.
        Rule(
            name="fet_hot",
            opens=Opens.BOTH,
            quantity="fet_temperature",
            unit="°C",
            warning=limits.fet_max_c - _FET_WARNING_MARGIN_C,
            trip=limits.fet_max_c,
            reset=limits.fet_max_c - limits.fet_hysteresis_c,
        ),
    ]


def _damage_rules(limits: Limits) -> list[Rule]:
    def damage(name: str, quantity: str, unit: str, level: float, low: bool = False) -> Rule:
        return Rule(
            name=name,
            opens=Opens.BOTH,
            quantity=quantity,
            unit=unit,
            low=low,
            trip=level,
            # Once cleared, it can trip again only after the cell has been back this far.
            reset=level * (1.15 if low else 0.95),
            delay_s=DAMAGE_DELAY_S,
            retries=0,
            damage=True,
        )

    levels = cell_window(limits).damage
    return [
        damage("cell_overdischarged", "lowest_resting_cell", "V", levels.low_v, low=True),
        damage("cell_overcharged", "highest_resting_cell", "V", levels.high_v),
        damage("cell_overheated", "hottest", "°C", levels.hot_c),
        damage("trickle_failed", "trickle_failed", "", 0.0),
        _warning_rule("deep_discharge"),
        _warning_rule("self_discharge"),
        _warning_rule("self_heating"),
    ]


def _plausibility_rules(limits: Limits) -> list[Rule]:
    def retried(name: str, quantity: str, delay_s: float) -> Rule:
        return Rule(
            name=name,
            opens=Opens.BOTH,
            quantity=quantity,
            delay_s=delay_s,
            retries=limits.retries,
            recovery_s=limits.retry_delay_s,
        )

    # A cell outside this window is ruined or is not being measured. It must not be charged.
    damage = cell_window(limits).damage
    low_v, high_v = min(1.5, damage.low_v - 0.1), max(4.6, damage.high_v + 0.1)
    low = retried("implausible_low_cell", "lowest_cell", 1.0)
    high = retried("implausible_high_cell", "highest_cell", 1.0)
    return [
        replace(low, unit="V", low=True, trip=low_v, reset=1.2 * low_v),
        replace(high, unit="V", trip=high_v, reset=0.9 * high_v),
        retried("open_wire", "open_wire", 0.0),
        retried("frozen_reading", "frozen_reading", 0.0),
        *comparison_rules(limits.retries, limits.retry_delay_s, Opens.BOTH),
        replace(_warning_rule("cell_spread"), unit="V", warning=_WIDE_SPREAD_V, delay_s=1.0),
        Rule(
            name="fet_stuck",
            opens=Opens.BOTH,
            quantity="open_fet_current",
            unit="A",
            trip=limits.open_fet_current_a,
            reset=limits.open_fet_current_a,
            delay_s=2.0,
            retries=0,
        ),
        # The delays outlast the first conversions after a start.
        sensor_rule("cell_sensor", Opens.BOTH, delay_s=2.0),
        sensor_rule("current_sensor", Opens.BOTH, delay_s=3.0),
        sensor_rule("temperature_sensor", Opens.BOTH, delay_s=4.0),
    ]


def _monitor_rules(limits: Limits) -> list[Rule]:
    return [
        *(
            Rule(
                name=name,
                opens=Opens.BOTH,
                alarm=alarm,
                retries=limits.retries,
                recovery_s=limits.retry_delay_s,
            )
            for name, alarm in (("monitor_fault", Alarm.NOT_READY), ("override", Alarm.OVERRIDE))
        ),
        # A short can pull the monitor's supply down, and then leaves no other trace.
        Rule(
            name="monitor_reset",
            opens=Opens.BOTH,
            quantity="monitor_reset",
            retries=limits.retries,
        ),
        Rule(name="link", opens=Opens.BOTH, quantity="link", unit="s", trip=LINK_TIMEOUT_S),
    ]
