"""Turns a choice of pack, climate, devices and failure into a scenario."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from random import Random
from typing import Any, NamedTuple

from campaign import rigs
from campaign.disturbances import host, monitor, pack
from campaign.scenario import Disturbance, Scenario, Step
from campaign.usage import profiles
from campaign.usage.devices import Device, Inverter
from campaign.world import World, fets_a
from packhal.bms.snapshot import Snapshot

Setup = Mapping[str, Any]


class _Application(NamedTuple):
    profile: profiles.Profile
    cells: tuple[int, ...]
    capacity_ah: tuple[float, ...]
    shunt_mohm: tuple[float, ...]
    hours: tuple[float, ...]
    c_rates: tuple[float, float]


_APPLICATIONS = {
    "e-bike": _Application(profiles.e_bike, (10, 13), (10, 20), (0.5, 1), (3, 8), (0.4, 2)),
    "tool": _Application(profiles.power_tool, (4, 5, 10), (2, 5), (0.5, 2), (3,), (0.8, 4.5)),
    "solar": _Application(
        profiles.solar, (4, 8, 15), (50, 100, 280), (0.1, 0.25, 0.5), (8, 26), (0.3, 0.5)
    ),
    "cadence": _Application(profiles.cadence, (10, 13), (10, 20), (0.5,), (0.15,), (0.4, 2)),
    "hob": _Application(profiles.hob, (4, 8), (50, 100), (0.25, 0.5), (0.3,), (0.3, 0.5)),
    "standby": _Application(profiles.standby, (4, 7), (2, 7), (0.5, 2), (6,), (0.3, 1)),
}
_FAILURES: dict[str, Disturbance] = {
    "open-wire": pack.open_wire,
    "open-top-wire": partial(pack.open_wire, where="top"),
    "frozen-cell": pack.frozen_cell,
    "frozen-current": monitor.frozen_current,
    "frozen-thermistor": monitor.frozen_thermistor,
    "broken-thermistor": pack.broken_thermistor,
    "leak": pack.leaking_cell,
    "overheated": pack.overheated_cell,
    "restart": partial(host.restart, command="read"),
}
# The delay with which each obeys, and its current as a share of the pack's rating.
_BEHAVIOURS = {
    "obeys": (1.0, 1.5),
    "late": (10.0, 1.2),
    "ignores": (None, 0.9),
    "too-strong": (None, 2.5),
    "too-high": (None, 0.9),
}
_FULL_V = {"nmc": 4.2, "lfp": 3.55}
_AMBIENT_STEP_S = 900.0
_UNEQUAL_SOC, _BALANCED_SOC = 0.12, 0.07
# A fifth of what TI's resistor bleeds if it is never switched off.
_LEAST_BLEED_A = 0.02


def options(application: str) -> dict[str, tuple[Any, ...]]:
    """What can be chosen. A value that is repeated is drawn more often."""
    chosen = _APPLICATIONS[application]
    return {
        "application": tuple(_APPLICATIONS),
        "chemistry": ("nmc", "lfp"),
        "cells": chosen.cells,
        "capacity_ah": chosen.capacity_ah,
        "shunt_mohm": chosen.shunt_mohm,
        "hours": chosen.hours,
        "limits": ("preset", "preset", "stated", "cautious"),
        "soc": (0.01, 0.2, 0.6, 0.9, 0.99),
        "begins": ("use", "charge"),
        "ambient_c": (-25, -8, 4, 22, 22, 22, 38),
        "wear": ("new", "new", "unequal", "unequal", "aged", "poor-link", "drained"),
        "charger": ("obeys", *_BEHAVIOURS),
        "load": ("obeys", "late", "ignores", "ignores", "too-strong"),
        "inverter": ("none", "obeys", "voltage-only") if application == "solar" else ("none",),
        "standby_c": (0, 0, 0.002),
        "capacitor_f": (0, 0, 0, 0.0005, 0.01),
        "failure": (*["none"] * len(_FAILURES), *_FAILURES),
        "fails_at": (0.02, 0.1, 0.4),
        "keep_discharge": ("no", "no", "yes"),
        "gauge": ("counting", "counting", "counting", "model"),
    }


def draw_setup(seed: int, fixed: Mapping[str, str]) -> dict[str, Any]:
    """Fixing one choice does not change the others. `ValueError` for one that does not exist."""
    application = Random(seed).choice(("e-bike", "tool", "solar") * 3 + ("standby", "cadence"))
    application = fixed.get("application", application)
    choices = options(application)
    setup = {key: Random(f"{seed} {key}").choice(values) for key, values in choices.items()}
    for key, text in fixed.items():
        if key not in setup:
            raise ValueError(f"there is no choice {key!r}; there are {', '.join(setup)}")
        named = isinstance(setup[key], str)
        if named and text not in choices[key]:
            raise ValueError(f"{key} must be one of {', '.join(dict.fromkeys(choices[key]))}")
        setup[key] = text if named else int(text) if key == "cells" else float(text)
    return setup | {"application": application}


def make_scenario(seed: int, setup: Setup) -> Scenario:
    end_s = setup["hours"] * 3600
    steps = [Step(0, end_s, partial(_use, setup=setup))]
    if setup["failure"] != "none":
        steps.append(Step(setup["fails_at"] * end_s, end_s, _FAILURES[setup["failure"]]))
    converges = (
        (setup["application"], setup["wear"], setup["failure"]) == ("standby", "unequal", "none")
        and setup["charger"] in ("obeys", "late", "ignores")
        and 10 < setup["ambient_c"] < 30
    )
    return Scenario(
        _rig(seed, setup),
        steps,
        end_s,
        rigs.draw_traits(Random(seed)),
        seed,
        long=True,
        goal=partial(_check_convergence, setup=setup) if converges else None,
    )


def _fets_a(setup: Setup) -> float:
    return fets_a({"tida00449": {"shunt_ohm": setup["shunt_mohm"] / 1000}})


def _rated_a(setup: Setup) -> list[float]:
    c_rates = _APPLICATIONS[setup["application"]].c_rates
    return [min(rate * setup["capacity_ah"], _fets_a(setup)) for rate in c_rates]


def _rig(seed: int, setup: Setup) -> rigs.RigData:
    cells, shunt_mohm = setup["cells"], setup["shunt_mohm"]
    limits: dict[str, float] = {}
    if setup["limits"] != "preset":
        charge_a, discharge_a = _rated_a(setup)
        overcurrent_mv = min(max(3 * discharge_a * shunt_mohm, 18), 99)
        limits = {
            "charge_current_a": charge_a,
            "discharge_current_a": discharge_a,
            "fet_rating_a": _fets_a(setup),
            "overcurrent_a": overcurrent_mv / shunt_mohm,
            "short_circuit_a": max(2 * overcurrent_mv, 45) / shunt_mohm,
        }
    if setup["limits"] == "cautious":
        lowest_v, highest_v = (2.9, 3.5) if setup["chemistry"] == "lfp" else (3.0, 4.1)
        limits |= {"undervoltage_v": lowest_v, "overvoltage_v": highest_v, "charge_min_c": 5.0}
    return {
        "version": 1,
        "pack": {
            "chemistry": setup["chemistry"],
            "cells": cells,
            "capacity_ah": setup["capacity_ah"],
            "gauge": setup["gauge"],
            "keep_discharge": setup["keep_discharge"] == "yes",
        },
        "limits": limits,
        "tida00449": {
            "i2c": "simulated",
            "part": f"BQ769{(cells + 9) // 5}003",
            "shunt_ohm": shunt_mohm / 1000,
        },
        "simulation": {"soc": setup["soc"], "ambient_c": setup["ambient_c"], "seed": seed},
    }


def _use(world: World, draw: Random, setup: Setup) -> Iterator[None]:
    _wear(world, setup, draw)
    if setup["capacitor_f"]:
        world.pack.connect_capacitor(setup["capacitor_f"])
    if setup["inverter"] == "none":
        want = _connect_devices(world, setup)
    else:
        want = Inverter(world, ignores_current=setup["inverter"] == "voltage-only").want
    charge_a, discharge_a = _rated_a(setup)
    charge_a *= _BEHAVIOURS[setup["charger"]][1]
    discharge_a *= _BEHAVIOURS[setup["load"]][1]
    demands = _APPLICATIONS[setup["application"]].profile(draw, setup["begins"] == "charge")

    def next_demand() -> None:
        demand = next(demands)
        want(demand.charger * charge_a, demand.load * discharge_a)
        world.after(demand.lasts_s, next_demand)

    def weather() -> None:
        swing_k = 6 * math.sin(2 * math.pi * world.clock.now() / 86400)
        world.pack.set_ambient(setup["ambient_c"] + swing_k)
        world.after(_AMBIENT_STEP_S, weather)

    next_demand()
    weather()
    yield


def _connect_devices(world: World, setup: Setup) -> Callable[[float, float], None]:
    """Returns what tells the charger and the load how much they want."""
    charger_v = setup["cells"] * _FULL_V[setup["chemistry"]]
    charger_v *= 1.2 if setup["charger"] == "too-high" else 1.0
    standby_a = setup["standby_c"] * setup["capacity_ah"]

    def charge(current_a: float) -> None:
        if current_a > 0:
            world.pack.connect_charger(current_a, charger_v)
        else:
            world.pack.disconnect_charger()

    def load(current_a: float) -> None:
        world.pack.set_load(current_a + standby_a)

    charger = Device(world, charge, _BEHAVIOURS[setup["charger"]][0])
    consumer = Device(world, load, _BEHAVIOURS[setup["load"]][0])

    def hear(snapshot: Snapshot) -> None:
        if snapshot.limits is not None:
            charger.advise(snapshot.limits.charge.current_a)
            consumer.advise(snapshot.limits.discharge.current_a)

    def want(charge_a: float, load_a: float) -> None:
        charger.want(charge_a)
        consumer.want(load_a)

    world.listeners.append(hear)
    return want


def _wear(world: World, setup: Setup, draw: Random) -> None:
    cells, wear = world.pack, setup["wear"]
    odd = pack.odd_cell(world)
    if wear == "unequal":
        lower = min(setup["soc"], 1 - _UNEQUAL_SOC)
        cells.set_soc(lower)
        cells.set_soc(lower + _UNEQUAL_SOC, odd)
    elif wear == "drained":
        cells.set_soc(0.02)
        cells.set_rest_voltage(1.6, odd)
    elif wear == "aged":
        world.conditions.add("worn_cell")
        for cell in range(1, cells.series + 1):
            capacity = 0.7 if cell == odd else draw.uniform(0.8, 0.9)
            cells.weaken_cell(cell, capacity=capacity, resistance=1 + 4 * (1 - capacity))
    elif wear == "poor-link":
        world.conditions.add("poor_link")
        cells.set_link_resistance(odd, 0.07 / _rated_a(setup)[0])


def _check_convergence(world: World, setup: Setup) -> str | None:
    socs = world.pack.socs
    bled = _LEAST_BLEED_A * setup["hours"] / setup["capacity_ah"]
    if (spread := max(socs) - min(socs)) < max(_UNEQUAL_SOC - bled, _BALANCED_SOC):
        return None
    return f"cells {_UNEQUAL_SOC:.0%} apart were still {spread:.1%} apart after a night's charge"
