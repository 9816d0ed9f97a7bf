"""Rigs with contactors and a heartbeat: each fault alone at many phases, and several at random."""

from collections.abc import Callable, Iterator
from functools import partial
from random import Random

from campaign import rigs
from campaign.disturbances import boards, contactors, host, monitor, pack
from campaign.parts.random_faults import Choice, draw_steps, end_s
from campaign.scenario import Disturbance, Scenario, Step, play
from campaign.verdict import Verdict
from campaign.world import COILS

_PHASES, _RANDOM = 4, 60
_OBEYING = partial(contactors.load, charges=False)


def _deaf(charges: bool, share: float) -> Disturbance:
    return partial(contactors.deaf_load, charges=charges, share=share)


def _lost(key: str) -> Disturbance:
    return partial(boards.bus_outage, key=key)


# By the hazard that the judge has to time: how long it lasts, the load, and what happens.
_ALONE: dict[str, tuple[float, Disturbance | None, tuple[Disturbance, ...]]] = {
    "interlock_open": (2, _OBEYING, (contactors.open_interlock,)),
    "bus_short": (2, None, (contactors.bus_short,)),
    "battery_high": (8, _deaf(True, 0.3), (partial(contactors.battery_at, voltage_v=436),)),
    "battery_low": (10, _deaf(False, 0.2), (partial(contactors.battery_at, voltage_v=285),)),
    "battery_charge_current": (4, None, (_deaf(True, 1.2),)),
    "battery_discharge_current": (12, None, (_deaf(False, 1.2),)),
    "low_insulation": (8, _deaf(False, 0.3), (partial(boards.leak, highest_ohm=30e3),)),
    "tida03050_lost": (11, _OBEYING, (_lost("tida03050.spi"),)),
    "tipd201_lost": (11, _OBEYING, (_lost("tipd201.spi"),)),
    "coils_lost": (4, _OBEYING, (_lost(COILS),)),
    "host_dead": (0, _OBEYING, (host.crash,)),
    "host_stalled": (5, _OBEYING, (host.stall,)),
    "contact_welded": (5, _OBEYING, (contactors.welded_contact, contactors.open_interlock)),
    "coil_dead": (4, _OBEYING, (partial(contactors.dead_coil, name="positive"),)),
}
_UNTIMED = ("stop", "stop_without_feedback", "dead_precharge", "dead_negative")
_ANY_RIG = (
    Choice(host.crash, 3, 0, "host"),
    Choice(host.restart, 4, 0, "host"),
    Choice(host.stall, 2, 5, "host"),
    Choice(host.clear, 2, 0, "host"),
    Choice(contactors.load, 6, 20, "load"),
    Choice(contactors.deaf_load, 3, 12, "load"),
    Choice(contactors.standing_load, 2, 30, "load"),
    Choice(contactors.bus_short, 3, 30, "short"),
    Choice(contactors.open_interlock, 3, 4, "interlock"),
    Choice(contactors.welded_contact, 2, 15, "contact"),
    Choice(contactors.dead_coil, 2, 8, "contact"),
    Choice(boards.bus_outage, 3, 6, "bus"),
)
_BATTERY = (*_ANY_RIG, Choice(contactors.battery_at, 3, 10, "battery"))
_CHOICES = {
    "bus-voltage": _BATTERY,
    "current-only": _BATTERY,
    "insulation": (*_BATTERY, Choice(boards.leak, 20, 12, "leak")),
    "pack": (
        *_ANY_RIG,
        Choice(pack.temperature, 4, 8, "temperature"),
        Choice(monitor.reboot, 2, 0, "chip"),
        Choice(monitor.outage, 2, 5, "bus"),
    ),
}


def cases() -> Iterator[str]:
    yield from (f"{name}/{seed}" for name in (*_ALONE, *_UNTIMED) for seed in range(_PHASES))
    yield from (f"random/{seed}" for seed in range(_RANDOM))


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    name, seed = case.split("/")
    draw = Random(case)
    if name == "random":
        kind = draw.choices(tuple(_CHOICES), (6, 6, 1, 7))[0]
        steps = draw_steps(draw, _CHOICES[kind], draw.randint(2, 6))
        if kind == "pack":
            steps.append(Step(end_s(steps), 0, pack.back_to_normal))
    else:
        kind = (
            "insulation"
            if name == "low_insulation"
            else ("bus-voltage", "current-only")[int(seed) % 2]
        )
        steps = _alone(name, draw)
    rig = rigs.contactor_rig(kind, seed=int(seed))
    if name == "stop_without_feedback":
        del rig["contactors"]["feedback"]
    if log is not None:
        log(str(rig))
    verdict = play(Scenario(rig, steps, end_s(steps), seed=int(seed)), log=log)
    if name in _ALONE and f"contactors: {name}" not in verdict.reactions_s and not verdict.failed:
        raise ValueError(f"the judge never saw {name}")
    return verdict


def _alone(name: str, draw: Random) -> list[Step]:
    if name.startswith("stop"):
        return [Step(0, 24, _OBEYING), Step(draw.uniform(18, 20), 0, host.restart)]
    if name in _UNTIMED:
        return [Step(0, 6, partial(contactors.dead_coil, name=name.removeprefix("dead_")))]
    at_s = draw.uniform(7, 9)
    lasts_s, load, disturbances = _ALONE[name]
    steps = [Step(at_s, lasts_s, disturbance) for disturbance in disturbances]
    return [Step(0, at_s + lasts_s, load), *steps] if load else steps
