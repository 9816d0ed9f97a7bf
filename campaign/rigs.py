"""Simulated rigs, as the data of their rig files."""

from random import Random
from typing import Any

RigData = dict[str, Any]

_AT = "simulated"
# TI's design, as its user would state it. The judge takes its deadlines from these.
_STATED_V = {"nmc": (2.75, 4.25), "lfp": (2.5, 3.65)}
_STATED = {
    "overvoltage_delay_s": 2.0,
    "undervoltage_delay_s": 4.0,
    "charge_current_a": 10.0,
    "charge_current_delay_s": 2.0,
    "discharge_current_a": 55.0,
    "discharge_current_delay_s": 10.0,
    "overcurrent_a": 200.0,
    "overcurrent_delay_s": 0.04,
    "short_circuit_a": 310.0,
    "short_circuit_delay_s": 200e-6,
    "temperature_delay_s": 2.0,
    "retries": 3,
}


def pack_rig(
    *,
    part: str = "BQ7693003",
    cells: int = 10,
    chemistry: str = "nmc",
    keep_discharge: bool = False,
    boot_pin: bool = False,
    fet_sensor: bool = False,
    retry_delay_s: float = 1.0,
    **simulation: Any,
) -> RigData:
    """The waits are shortened, to fit more into a scenario."""
    board: RigData = {"i2c": _AT, "part": part}
    if boot_pin:
        board["boot"] = _AT
    if fet_sensor:
        board["lmt01"] = {"pulses": _AT}
    return {
        "version": 1,
        "pack": _pack(chemistry, cells) | {"keep_discharge": keep_discharge},
        "limits": _limits(chemistry, retry_delay_s) | ({"fet_max_c": 90.0} if fet_sensor else {}),
        "balancing": {"idle_after_s": 2.0, "burst_s": 4.0, "cells_per_group": 3},
        "tida00449": board,
        "simulation": simulation,
    }


def uart_rig(**simulation: Any) -> RigData:
    return {
        "version": 1,
        "pack": _pack("nmc", 10),
        "limits": _limits("nmc", 1.0),
        "tida00449_uart": {"port": _AT, "baud": 9600, "cell_base_v": 2.0, "pack_base_v": 20.0},
        "simulation": simulation,
    }


def high_voltage_rig(*boards: str, wiring: str = "direct", **simulation: Any) -> RigData:
    """With few averages and slow sampling, as these fakes cost by the SPI frame."""
    switches = {
        "pins": [_AT, _AT],
        "wiring": wiring.removesuffix("-low"),
        "active_low": wiring.endswith("-low"),
    }
    tables = {
        "tipd201": {"spi": _AT, "averages": 4},
        "tida03050": {"spi": _AT, "shunt_ppm_per_k": 96.0, "lmt01": {"pulses": _AT}},
        "tida01513": {"spi": _AT, "battery_ratio": 200.0, "averages": 2, "switches": switches},
    }
    rig: RigData = {"version": 1, "simulation": {"capacitance_f": 100e-9} | simulation}
    if "tida01513" in boards:
        rig["insulation"] = {"sample_period_s": 0.025, "max_phase_s": 0.5}
    return rig | {board: tables[board] for board in boards}


def contactor_rig(kind: str, seed: int) -> RigData:
    """`kind` is "bus-voltage", "current-only", "insulation" or "pack"."""
    pins = ["positive", "negative", "precharge", "feedback", "interlock"]
    settings: RigData = {"precharge_ohm": 100.0, "precharge_j": 2000.0, "retry_delay_s": 2.0}
    if kind == "pack":
        rig = pack_rig(seed=seed)
    else:
        rig = high_voltage_rig("tipd201", "tida03050", *["tida01513"] * (kind == "insulation"))
        rig["simulation"]["seed"] = seed
        rig["tida03050"] = {"spi": _AT}
        rig["limits"] = {
            "battery_max_v": 420.0,
            "battery_min_v": 300.0,
            "charge_current_a": 100.0,
            "discharge_current_a": 300.0,
            "retry_delay_s": 2.0,
        }
    if kind == "bus-voltage":
        pins.append("negative_feedback")
        channel = {"input": 0, "scale": 250.0, "role": "bus_voltage"}
        rig["ads7950"] = {"spi": _AT, "averages": 2, "channels": {"bus": channel}}
    if kind == "insulation":
        settings["open_on_low_insulation"] = True
    return rig | {"contactors": dict.fromkeys(pins, _AT) | settings, "heartbeat": {"pin": _AT}}


def draw_traits(draw: Random) -> dict[str, float]:
    """A chip anywhere within its datasheet's limits."""
    return {
        "clock_error": draw.choice((-0.035, 0.035, draw.uniform(-0.035, 0.035))),
        "gain_uv": draw.randint(365, 396),
        "offset_mv": draw.randint(-60, 60),
    }


def _limits(chemistry: str, retry_delay_s: float) -> RigData:
    lowest_v, highest_v = _STATED_V[chemistry]
    voltages = {"undervoltage_v": lowest_v, "overvoltage_v": highest_v}
    return _STATED | voltages | {"retry_delay_s": retry_delay_s}


def _pack(chemistry: str, cells: int) -> RigData:
    return {
        "chemistry": chemistry,
        "cells": cells,
        "parallel": 3,
        "capacity_ah": 12.6,
        "gauge": "counting",
    }
