"""docs/faults.md: the levels and times come from the rules themselves."""

import math
from collections.abc import Sequence
from dataclasses import replace

from packhal import open_rig
from packhal.bms import battery, heartbeat
from packhal.bms.contactors import ContactorSettings, manager
from packhal.bms.insulation import InsulationMonitor
from packhal.bms.insulation_alarm import InsulationAlarm
from packhal.bms.probes import Probe
from packhal.bms.protection import Limits
from packhal.bms.protection import table as rules
from packhal.bms.protection.rule import Opens, Rule
from scripts.reference.common import by_chemistry, table

_HEADING = """\
# Faults and warnings

This page lists every fault and warning, by the name that the dashboard, `packhal events` and the
JSON give it. [Protection](protection.md) explains how they work, and [Rig keys](rig-keys.md) has
the keys that move their levels. `make docs` writes this page from the source.

A fault trips when its cause has lasted for the delay. It then stops charging, discharging or both,
by opening FETs or [contactors](contactors.md). An alarm is reported like a fault but opens nothing,
and a warning never trips.

Most faults end by themselves. Some may do so only a few times, and the next trip **latches**: the
pack stays off, even across a restart, until you run `packhal clear`. The count of trips is
forgotten after an hour without that fault. A fault that **backs off** never latches, but waits
longer after each repeat, up to ten minutes.
"""

MEANINGS = {
    "overvoltage": "A cell is too full. The chip also trips on this by itself.",
    "undervoltage": "A cell is too empty. The chip also trips on this by itself.",
    "short_circuit": "The chip has cut a short circuit by itself.",
    "overcurrent": "The discharge current is far too high. A cell monitor cuts it by itself.",
    "charge_current": "The charge current is too high. Pulses add up by their heat (I²t).",
    "discharge_current": "The discharge current is too high. Pulses add up by their heat (I²t).",
    "charge_hot": "A cell is too hot to charge.",
    "charge_cold": "A cell is too cold to charge.",
    "discharge_hot": "A cell is too hot to discharge.",
    "discharge_cold": "A cell is too cold to discharge.",
    "fet_hot": "The FETs are too hot, by their sensor or by the estimate from the current.",
    "cell_overdischarged": "A cell is so low that it may be ruined. Inspect it.",
    "cell_overcharged": "A cell is so high that it may be ruined. Inspect it.",
    "cell_overheated": "A cell has been so hot that it may be ruined. Inspect it.",
    "trickle_failed": "A trickle of 5 % of the capacity has not lifted a deeply discharged cell.",
    "deep_discharge": "A cell is so low that it gets only a trickle charge.",
    "self_discharge": "A resting cell sinks faster than the others, as with a short inside.",
    "self_heating": "A thermistor warms more than the others, or very fast, as with a short inside "
    "a cell.",
    "implausible_low_cell": "A cell reads so low that it is ruined or is not being measured.",
    "implausible_high_cell": "A cell reads so high that it is ruined or is not being measured.",
    "open_wire": "A sense wire is broken, so the cell voltages that are shown are wrong.",
    "frozen_reading": "A cell's or a thermistor's reading stands still while the others move.",
    "current_mismatch": "Two sources disagree about the current. A mere doubt only warns.",
    "voltage_mismatch": "Two sources disagree about the voltage. A mere doubt only warns.",
    "cell_spread": "The highest and the lowest cell are far apart.",
    "fet_stuck": "Current flows through a FET that should be open.",
    "cell_sensor": "A cell has no valid reading.",
    "current_sensor": "The current has no valid reading.",
    "temperature_sensor": "A thermistor has no valid reading.",
    "fet_sensor": "The sensor on the FETs, if one is fitted, has no valid reading.",
    "monitor_fault": "The chip reports an internal fault (XREADY), and has opened both FETs.",
    "override": "Something has lifted the chip's ALERT pin, and the chip has opened both FETs.",
    "monitor_reset": "The chip has lost a setting, and is set up again. A short can reset it.",
    "link": "The chip does not answer soundly, so the FETs may not open. With `keep_discharge`, "
    "the discharge FET is left closed for 30 s.",
    "battery_overvoltage": "The whole battery is too full.",
    "battery_undervoltage": "The whole battery is too empty.",
    "battery_overcharged": "The battery rests so high that it may be ruined. Inspect it.",
    "battery_overdischarged": "The battery rests so low that it may be ruined. Inspect it.",
    "current_over_range": "The current is beyond what its sensor can measure.",
    "voltage_over_range": "The voltage is beyond what its sensor can measure.",
    "voltage_sensor": "The voltage has no valid reading, or is below half of `battery_min_v`.",
    "contactor_welded": "An auxiliary contact stays closed, current flows with every coil off, or "
    "the bus rises with only the negative contactor closed.",
    "contactor_unresponsive": "An auxiliary contact is open with its coil on, or the bus falls "
    "15 % below the battery.",
    "contactor_dropped": "The coils went off because the host stalled, or a line does not follow.",
    "precharge_failed": "The load did not charge in time.",
    "interlock": "The interlock loop is broken.",
    "contactor_link": "The contactors' pins cannot be read.",
    "wrong_way_current": "Current has flowed for a second in a direction that a fault forbids.",
    "heartbeat": "The heartbeat has stopped. The warning says why.",
    "insulation_low": "A terminal leaks to the chassis. Contactors do not close, and with "
    "`open_on_low_insulation` they also open, and repeated trips latch.",
    "insulation_unknown": "The insulation cannot be measured, or keeps changing.",
    "BOARD_sensor": "A board's reading is lost. This is only an alarm if none of the board's "
    "readings has a limit.",
    "BOARD_READING_c_low": "A reading is below its `low`.",
    "BOARD_READING_c_high": "A reading is above its `high`.",
}
_STOPS = {
    Opens.NONE: "nothing",
    Opens.CHARGE: "charging",
    Opens.DISCHARGE: "discharging",
    Opens.BOTH: "both",
}


def _time(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:g} s"
    return f"{seconds * 1e3:g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:g} µs"


def _level(rule: Rule, level: float | None) -> str:
    if level is None:
        return ""
    return f"{level:.4g} {rule.unit}" if rule.unit else "yes"


def _trips(rule: Rule) -> str:
    if rule.trip == math.inf:
        return "never"
    after = f"for {_time(rule.delay_s)}" if rule.delay_s else "at once"
    if not rule.unit:
        return after.replace("for", "after")
    if rule.unit == "s":
        return f"after {_time(rule.trip)}"
    return f"{'below' if rule.low else 'above'} {{trip}} {after}" + (
        f", or above {_level(rule, rule.instant)} at once" if rule.instant else ""
    )


def _ends(rule: Rule) -> str:
    if rule.trip == math.inf:
        return "It ends with its cause."
    if rule.retries == 0:
        return "It latches at once."
    wait = _time(rule.recovery_s)
    if rule.cooled_c is not None:
        text = f"It ends {wait} after the load has gone and the FETs are at {rule.cooled_c:g} °C."
    elif rule.quantity is None:
        text = f"It is tried again after {wait}."
    elif rule.unit in ("", "s"):
        text = f"It ends {wait} after its cause."
    else:
        text = f"It ends after {wait} {'above' if rule.low else 'below'} {{reset}}."
    if rule.retries is not None:
        return f"{text} Trip {rule.retries + 1} latches."
    return f"{text} It backs off." if rule.opens else text


def _rows(nmc: Sequence[Rule], lfp: Sequence[Rule] = ()) -> str:
    rows = []
    for rule, other in zip(nmc, lfp or nmc, strict=True):
        levels = {
            name: by_chemistry(*(_level(each, getattr(each, name)) for each in (rule, other)))
            for name in ("warning", "trip", "reset")
        }
        rows.append(
            (
                f"`{rule.name.replace('BOARD_READING_c', 'READING')}`: {MEANINGS[rule.name]}",
                levels["warning"],
                _trips(rule).format(**levels),
                _STOPS[rule.opens],
                _ends(rule).format(**levels),
            )
        )
    return table(["Fault", "Warns", "Trips", "Stops", "Recovery"], rows)


def _pack_rules(chemistry: str) -> list[Rule]:
    limits = Limits.preset(chemistry)
    # The chip times these two, so their rules have no delay of their own.
    delays_s = {
        "short_circuit": limits.short_circuit_delay_s,
        "overcurrent": limits.overcurrent_delay_s,
    }
    found = [*rules.pack_rules(limits, limits.trips), rules.fet_sensor_rule()]
    return [replace(rule, delay_s=delays_s.get(rule.name, rule.delay_s)) for rule in found]


def page() -> str:
    whole = battery.BatteryLimits(
        battery_max_v=400, battery_min_v=300, charge_current_a=100, discharge_current_a=200
    )
    probe = Probe("BOARD", "READING_c", lambda: 0.0, low=0, high=100)
    with open_rig("demo-hv") as rig:
        insulation = InsulationAlarm(InsulationMonitor(rig.tida01513, rig.clock)).rules()
    return "\n".join(
        [
            _HEADING,
            "## A pack with a cell monitor\n",
            "The levels are the presets for a 12.6 Ah pack of NMC or NCA cells, with those for LFP "
            "in brackets. [The currents follow the pack](rig-keys.md#preset-currents), and the "
            "chip rounds its own trips. Under [TI's firmware](tida00449-uart.md) packhal moves no "
            "FET: a fault brings the advised current to zero, and only damage to a cell latches.\n",
            _rows(_pack_rules("nmc"), _pack_rules("lfp")),
            "## The whole battery\n",
            "A rig with no cell monitor has these, as far as its "
            "[limits](rig-keys.md#limits-for-the-whole-battery) are given. The levels are for a "
            "battery held between 300 V and 400 V, with 100 A of charge and 200 A of discharge. "
            "Beside a cell monitor, only `battery_overvoltage` and `battery_undervoltage` are "
            "added. On a rig with nothing to open, all are alarms and none latches.\n",
            _rows(battery._rules(whole, has_cells=False, can_open=True)),
            "## Contactors and the heartbeat\n",
            "A fault of the contactors opens the FETs too, even with `keep_discharge`.\n",
            _rows([*manager._rules(ContactorSettings()), heartbeat._WARNING]),
            "## Insulation\n",
            _rows(insulation),
            "## Other sensors\n",
            "BOARD is a board's table, or `shunt` for the LMT01 on a TIDA-03050. "
            "A table named `cell`, `current`, `fet`, `temperature` or `voltage` has the fault "
            "`BOARD_probe_sensor`, since the shorter name is taken. "
            "READING is the name of a reading with "
            "[limits of its own](rig-file.md#sensors). The levels are for a temperature with "
            "`low = 0` and `high = 100`.\n",
            _rows(rules.probe_rules([probe])),
        ]
    )
