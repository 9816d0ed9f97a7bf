"""Random scenarios: a rig and a handful of overlapping disturbances, all drawn from one seed."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from random import Random
from typing import NamedTuple

from campaign import rigs
from campaign.disturbances import boards, host, monitor, pack
from campaign.scenario import Disturbance, Scenario, Step, play
from campaign.verdict import Verdict

_PARTS = {"BQ76920": (3, 5), "BQ76930": (6, 10), "BQ76940": (11, 15)}
_SOCS = (0.005, 0.03, 0.2, 0.5, 0.5, 0.8, 0.95, 0.995)


class Choice(NamedTuple):
    disturbance: Disturbance
    weight: float
    longest_s: float

    subject: str
    """Two disturbances with one subject never overlap."""


_HOST = (
    Choice(host.crash, 6, 0, "host"),
    Choice(host.restart, 4, 0, "host"),
    Choice(host.stall, 1, 4, "host"),
    Choice(host.clear, 1, 0, "host"),
)
_USE = (Choice(pack.load, 10, 10, "load"), Choice(pack.charger, 8, 10, "charger"))
_HEALTHY = (*_USE, Choice(monitor.noise, 6, 12, "bus"))
_PACK = (
    *_HEALTHY,
    Choice(pack.imbalance, 3, 0, "cells"),
    *_HOST,
    Choice(pack.heavy_load, 2, 15, "load"),
    Choice(pack.overload, 2, 3, "load"),
    Choice(pack.wrong_charger, 4, 8, "charger"),
    Choice(pack.short, 4, 3, "short"),
    Choice(pack.intermittent_short, 0.7, 45, "short"),
    Choice(pack.temperature, 7, 9, "temperature"),
    Choice(pack.hot_fets, 1, 7, "fets"),
    Choice(pack.weak_cell, 3, 0, "weak"),
    Choice(pack.overcharged_cell, 2, 6, "cells"),
    Choice(pack.drained_cell, 2, 8, "cells"),
    Choice(pack.stuck_fet, 1, 8, "fets"),
    Choice(pack.broken_thermistor, 2, 10, "thermistor"),
    Choice(pack.open_wire, 0.7, 30, "wire"),
    Choice(monitor.reboot, 5, 0, "chip"),
    Choice(monitor.blank_boot, 0.5, 4, "chip"),
    Choice(monitor.power_loss, 2, 3, "chip"),
    Choice(monitor.adc_lost, 2, 0, "chip"),
    Choice(monitor.corrupted_register, 2, 0, "chip"),
    Choice(monitor.xready, 2, 5, "xready"),
    Choice(monitor.override, 2, 5, "alert"),
    Choice(monitor.clipped_cell, 1, 5, "wire"),
    Choice(monitor.clipped_current, 1, 6, "counter"),
    Choice(monitor.heavy_noise, 5, 8, "bus"),
    Choice(monitor.outage, 4, 7, "bus"),
    Choice(monitor.garbled_replies, 2, 4, "bus"),
)
_BUSES = (Choice(boards.bus_outage, 5, 14, "bus2"), Choice(boards.bus_noise, 4, 8, "bus2"))
_UART = (
    *_USE,
    *_HOST,
    *_BUSES,
    Choice(partial(pack.temperature, high_c=95), 6, 30, "temperature"),
    Choice(boards.hung_firmware, 2, 12, "bus2"),
)
_SENSORS = (
    *_HOST,
    *_BUSES,
    Choice(boards.adc_reset, 3, 0, "adc"),
    Choice(boards.current_step, 5, 0, "current"),
)
_BRIDGE = (*_SENSORS, Choice(boards.leak, 12, 12, "leak"), Choice(boards.stuck_switch, 2, 6, "s"))


def cases(count: int) -> Iterator[str]:
    return map(str, range(count))


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    scenario = draw_scenario(int(case))
    if log is not None:
        log(f"{scenario.rig}\n{scenario.traits}")
    return play(scenario, log=log)


def draw_scenario(seed: int) -> Scenario:
    draw = Random(seed)
    kind = draw.choices(("pack", "healthy", "uart", "sensors", "bridge"), (85, 10, 2, 1, 2))[0]
    if kind in ("pack", "healthy"):
        return _pack_scenario(draw, seed, healthy=kind == "healthy")
    choices: Sequence[Choice]
    if kind == "uart":
        rig, choices = rigs.uart_rig(seed=seed), _UART
    elif kind == "sensors":
        rig, choices = rigs.high_voltage_rig("tipd201", "tida03050", seed=seed), _SENSORS
    else:
        wiring = draw.choice(("direct", "direct-low", "select-enable"))
        rig, choices = rigs.high_voltage_rig("tida01513", wiring=wiring, seed=seed), _BRIDGE
    steps = draw_steps(draw, choices, draw.randint(1, 4))
    return Scenario(rig, steps, end_s(steps), seed=seed)


def _pack_scenario(draw: Random, seed: int, *, healthy: bool) -> Scenario:
    family = draw.choice(tuple(_PARTS))
    fet_sensor = draw.random() < 0.04
    rig = rigs.pack_rig(
        part=family + draw.choice(("03", "03", "03", "01", "00", "06")),
        cells=draw.randint(*_PARTS[family]),
        chemistry=draw.choice(("nmc", "lfp")),
        keep_discharge=draw.random() < 0.25,
        boot_pin=draw.random() < 0.4,
        fet_sensor=fet_sensor,
        retry_delay_s=draw.choices((1.0, 2.0, 10.0), (10, 5, 1))[0],
        soc=draw.uniform(0.3, 0.8) if healthy else draw.choice(_SOCS),
        seed=seed,
    )
    choices = _HEALTHY if healthy else _PACK + _BUSES * fet_sensor
    steps = draw_steps(draw, choices, draw.randint(2, 8))
    last_s = end_s(steps)
    if not healthy:
        steps.append(Step(last_s, 0, pack.back_to_normal))
    return Scenario(rig, steps, last_s, rigs.draw_traits(draw), seed)


def draw_steps(draw: Random, choices: Sequence[Choice], count: int) -> list[Step]:
    """Half of them begin just after another begins or ends, where the races are."""
    taken: list[tuple[str, Step]] = []
    for choice in draw.choices(choices, [choice.weight for choice in choices], k=count):
        at_s = draw.uniform(0, 10)
        if taken and draw.random() < 0.5:
            _, other = draw.choice(taken)
            at_s = other.at_s + other.lasts_s * draw.randint(0, 1) + 10 ** draw.uniform(-3, 0.5)
        step = Step(at_s, choice.longest_s * draw.uniform(0.02, 1), choice.disturbance)
        if not any(subject == choice.subject and _clash(step, other) for subject, other in taken):
            taken.append((choice.subject, step))
    return [step for _, step in taken]


def _clash(one: Step, other: Step) -> bool:
    """A disturbance that lasts can linger for a second."""
    first, second = sorted((one, other), key=lambda step: step.at_s)
    return bool(first.lasts_s) and second.at_s < first.at_s + first.lasts_s + 1.1


def end_s(steps: Sequence[Step]) -> float:
    return max(step.at_s + step.lasts_s for step in steps) + 0.5
