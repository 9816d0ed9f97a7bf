"""The fault table."""

import math
from dataclasses import replace

from packhal.bms.protection.limits import Limits
from packhal.bms.protection.rule import Opens, Rule
from packhal.drivers.monitor import Alarm, Trips

LINK_TIMEOUT_S = 1.0
_WATCHED_LINK_TIMEOUT_S = 5.0
_CURRENT_WARNING = 0.95
_FET_WARNING_MARGIN_C = 10.0
# A lithium cell outside this window is ruined or is not being measured. It must not be charged.
_PLAUSIBLE_CELL_V = (1.5, 4.6)
_OPEN_WIRE_V = 0.25
_WIDE_SPREAD_V = 0.5


def pack_rules(limits: Limits, trips: Trips) -> list[Rule]:
    """The rules for a pack whose FETs we control. `trips` are as the monitor took them."""
    return [
        *_voltage_rules(limits, trips),
        *_current_rules(limits, trips),
        *_temperature_rules(limits),
        *_plausibility_rules(limits),
        *_monitor_rules(limits),
    ]


def watching_rules(limits: Limits) -> list[Rule]:
    """The same, as alarms only, for a pack that other firmware protects."""
    return [
        replace(
            rule,
            opens=Opens.NONE,
            retries=None,
            cooled_c=None,
            trip=_WATCHED_LINK_TIMEOUT_S if rule.name == "link" else rule.trip,
        )
        for rule in pack_rules(limits, limits.trips)
        if rule.name != "current_sensor"
    ]


def fet_temperature_rules(limits: Limits, opens: Opens) -> list[Rule]:
    return [
        Rule(
            name="fet_hot",
            opens=opens,
            quantity="fet_temperature",
            unit="°C",
            warning=limits.fet_max_c - _FET_WARNING_MARGIN_C,
            trip=limits.fet_max_c,
            reset=limits.fet_max_c - limits.fet_hysteresis_c,
            delay_s=limits.temperature_delay_s,
        ),
        sensor_rule("fet_sensor", opens, delay_s=5.0),
    ]


def sensor_rule(name: str, opens: Opens, delay_s: float) -> Rule:
    """A reading that has been missing for `delay_s`."""
    return Rule(name=name, opens=opens, quantity=name, delay_s=delay_s)


def _voltage_rules(limits: Limits, trips: Trips) -> list[Rule]:
    """The monitor enforces these too; the software is its back-up."""
    return [
        Rule(
            name="overvoltage",
            opens=Opens.CHARGE,
            quantity="highest_cell",
            unit="V",
            warning=limits.overvoltage_v - limits.overvoltage_warning_margin_v,
            trip=trips.overvoltage_v,
            reset=limits.overvoltage_v - limits.overvoltage_hysteresis_v,
            delay_s=limits.overvoltage_delay_s,
            alarm=Alarm.OVERVOLTAGE,
        ),
        Rule(
            name="undervoltage",
            opens=Opens.DISCHARGE,
            quantity="lowest_cell",
            unit="V",
            low=True,
            warning=limits.undervoltage_v + limits.undervoltage_warning_margin_v,
            trip=trips.undervoltage_v,
            reset=limits.undervoltage_v + limits.undervoltage_hysteresis_v,
            delay_s=limits.undervoltage_delay_s,
            alarm=Alarm.UNDERVOLTAGE,
        ),
    ]


def _current_rules(limits: Limits, trips: Trips) -> list[Rule]:
    # Both FETs open after a short, because the monitor can only then tell whether a load is there.
    fast = [
        Rule(
            name=alarm.value,
            opens=Opens.BOTH,
            unit="A",
            trip=trip_a,
            alarm=alarm,
            retries=limits.retries,
            recovery_s=limits.retry_delay_s,
            cooled_c=limits.fet_max_c - limits.fet_hysteresis_c,
        )
        for alarm, trip_a in (
            (Alarm.SHORT_CIRCUIT, trips.short_circuit_a),
            (Alarm.OVERCURRENT, trips.overcurrent_a),
        )
    ]
    # Bursts of regenerative braking are ordinary use, so the charge current never latches.
    charge = _continuous_rule(
        "charge_current", Opens.CHARGE, limits.charge_current_a, limits.charge_current_delay_s
    )
    discharge = _continuous_rule(
        "discharge_current",
        Opens.DISCHARGE,
        limits.discharge_current_a,
        limits.discharge_current_delay_s,
    )
    return [
        *fast,
        replace(charge, recovery_s=limits.retry_delay_s),
        replace(discharge, recovery_s=limits.retry_delay_s, retries=limits.retries),
    ]


def _continuous_rule(name: str, opens: Opens, trip_a: float, delay_s: float) -> Rule:
    return Rule(
        name=name,
        opens=opens,
        quantity=name,
        unit="A",
        warning=_CURRENT_WARNING * trip_a,
        trip=trip_a,
        reset=_CURRENT_WARNING * trip_a,
        delay_s=delay_s,
    )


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
    ]


def _plausibility_rules(limits: Limits) -> list[Rule]:
    def implausible(name: str, quantity: str, trip_v: float, low: bool = False) -> Rule:
        return Rule(
            name=name,
            opens=Opens.BOTH,
            quantity=quantity,
            unit="V",
            low=low,
            trip=trip_v,
            reset=1.2 * trip_v if low else 0.9 * trip_v,
            delay_s=1.0,
            retries=limits.retries,
            recovery_s=limits.retry_delay_s,
        )

    return [
        implausible("implausible_low_cell", "lowest_cell", _PLAUSIBLE_CELL_V[0], low=True),
        implausible("implausible_high_cell", "highest_cell", _PLAUSIBLE_CELL_V[1]),
        implausible("open_wire", "neighbour_split", _OPEN_WIRE_V),
        # An open wire at either end of the pack moves one cell alone, just as a weak cell does.
        Rule(
            name="cell_spread",
            opens=Opens.NONE,
            quantity="cell_spread",
            unit="V",
            warning=_WIDE_SPREAD_V,
            trip=math.inf,
            delay_s=1.0,
        ),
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
