"""Each fault alone on a rig in service, at many phases of the chip's and the host's cycles."""

from collections.abc import Callable, Iterator
from functools import partial
from random import Random
from typing import NamedTuple

from campaign import rigs
from campaign.disturbances import boards, monitor, pack
from campaign.scenario import Disturbance, Scenario, Step, play
from campaign.verdict import Verdict


class _Case(NamedTuple):
    rig: rigs.RigData
    lasts_s: float
    disturbances: tuple[Disturbance, ...]
    repeats: int = 16

    settings: tuple[Disturbance, ...] = ()
    """These are there from the start."""


_LOAD = partial(pack.load, low_a=3, high_a=8)
_CHARGER = partial(pack.charger, low_a=3, high_a=8)


def _on_pack(
    lasts_s: float,
    *disturbances: Disturbance,
    under: Disturbance | None = None,
    fet_sensor: bool = False,
) -> _Case:
    """`under` gives the current that has to stop."""
    rig = rigs.pack_rig(fet_sensor=fet_sensor)
    return _Case(rig, lasts_s, disturbances, settings=(under,) if under else ())


def _held_at(temperature_c: float) -> Disturbance:
    return partial(pack.temperature, low_c=temperature_c, high_c=temperature_c)


def _while_balancing(lasts_s: float, disturbance: Disturbance) -> _Case:
    rig = rigs.pack_rig() | {"balancing": {"idle_after_s": 2.0}}
    return _Case(rig, lasts_s, (disturbance,), 6, (pack.imbalance,))


def _with_wrong_sensor(gain: float, lasts_s: float, *disturbances: Disturbance) -> _Case:
    rig = rigs.pack_rig() | {"tida03050": {"spi": "simulated"}}
    rig["pack"]["current_sensor"] = "tida03050"
    return _Case(rig, lasts_s, disturbances, 2, (partial(boards.wrong_pack_current, gain=gain),))


def _open_wire(where: str) -> _Case:
    return _Case(rigs.pack_rig(), 301, (partial(pack.open_wire, where=where),), 4, (_CHARGER,))


def _outage(board: str, key: str, lasts_s: float) -> _Case:
    return _Case(_as_shipped(board), lasts_s, (partial(boards.bus_outage, key=key),), 4)


def _as_shipped(board: str) -> rigs.RigData:
    """With the default insulation timing, and enough capacitance for its longest phases."""
    rig = rigs.high_voltage_rig(board, capacitance_f=2e-6)
    rig.pop("insulation", None)
    return rig


_CASES = {
    "overvoltage": _on_pack(4, pack.overcharged_cell, under=_CHARGER),
    "undervoltage": _on_pack(6, pack.drained_cell, under=_LOAD),
    "short_circuit": _on_pack(1, pack.short),
    "overcurrent": _on_pack(1, pack.overload),
    "charge_current": _on_pack(4, partial(pack.charger, low_a=11, high_a=20)),
    "gross_charge_current": _on_pack(2, partial(pack.wrong_charger, low_a=52, high_a=80)),
    "discharge_current": _on_pack(12, pack.heavy_load),
    "discharge_current-sensor-shorted": _with_wrong_sensor(0, 13, pack.heavy_load),
    "charge_cold-sensor-crossed": _with_wrong_sensor(-1, 13, _CHARGER, _held_at(-15)),
    "charge_hot": _on_pack(6, _held_at(48), under=_CHARGER),
    "charge_cold": _on_pack(6, _held_at(-3), under=_CHARGER),
    "discharge_hot": _on_pack(6, _held_at(63), under=_LOAD),
    "discharge_hot-balancing": _while_balancing(8, _held_at(63)),
    "discharge_cold": _on_pack(6, _held_at(-23), under=_LOAD),
    "fet_hot": _on_pack(6, pack.hot_fets, under=_LOAD, fet_sensor=True),
    "fet_conducting": _on_pack(6, pack.fets_stuck_under_load, monitor.override),
    "thermistor_lost": _on_pack(11, pack.broken_thermistor, under=_CHARGER),
    "fet_sensor_lost": _on_pack(11, boards.bus_outage, under=_LOAD, fet_sensor=True),
    "cell_clipped": _on_pack(6, monitor.clipped_cell, under=_LOAD),
    "cell_clipped-balancing": _while_balancing(8, monitor.clipped_cell),
    "current_clipped": _on_pack(6, monitor.clipped_current, under=_CHARGER),
    "wire_open": _open_wire("inner"),
    "wire_open-bottom": _open_wire("bottom"),
    "wire_open-top": _open_wire("top"),
    "chip_fault": _on_pack(2, monitor.xready, under=_LOAD),
    "override": _on_pack(2, monitor.override, under=_LOAD),
    "trips_lost": _on_pack(2, monitor.adc_lost, under=_LOAD),
    "replies_garbled": _on_pack(6, monitor.garbled_replies, under=_CHARGER),
    "link_lost": _on_pack(11, monitor.outage, under=_LOAD),
    "discharge_hot-uart": _Case(rigs.uart_rig(), 40, (_held_at(90),), 2),
    "charge_cold-uart": _Case(rigs.uart_rig(), 40, (_held_at(-5),), 2),
    "uart_lost": _Case(rigs.uart_rig(), 11, (boards.bus_outage,)),
    "low_insulation": _Case(
        _as_shipped("tida01513"), 11, (partial(boards.leak, highest_ohm=30e3),), 6
    ),
    "bridge_lost": _outage("tida01513", "tida01513.spi", 16),
    "tipd201_lost": _outage("tipd201", "tipd201.spi", 11),
    "tida03050_lost": _outage("tida03050", "tida03050.spi", 11),
    "shunt_sensor_lost": _outage("tida03050", "tida03050.lmt01.pulses", 11),
}


def cases() -> Iterator[str]:
    return (f"{name}/{seed}" for name, case in _CASES.items() for seed in range(case.repeats))


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    name, seed = case.split("/")
    chosen, draw = _CASES[name], Random(case)
    at_s = draw.uniform(8, 12)
    end_s = at_s + chosen.lasts_s
    steps = [Step(0, end_s, setting) for setting in chosen.settings]
    steps += [Step(at_s, chosen.lasts_s, disturbance) for disturbance in chosen.disturbances]
    if "pack" in chosen.rig:
        steps.append(Step(end_s, 0, pack.back_to_normal))
    verdict = play(Scenario(chosen.rig, steps, end_s, rigs.draw_traits(draw), int(seed)), log=log)
    hazard = name.partition("-")[0]
    if hazard not in verdict.reactions_s and not verdict.failed:
        raise ValueError(f"the judge never saw {hazard}")
    return verdict
