"""Fails each bus operation of each script in each way, and ends the process there."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from campaign.scenario import play
from campaign.scripts import SCRIPTS
from campaign.verdict import Verdict
from campaign.world import FLIPS, I2C, NO_CHECKSUM, World
from packhal.fakes.faults import BusFault

_FAULT_BITS = 0x3F
# Two scripts are there for one bus only; others cover the rest.
_ONLY = {"fet-sensor": "tida00449.lmt01.pulses", "tida01513-decoder": "tida01513.switches.pins"}
# Here these costly boards only repeat one cycle, while a delay runs out.
_WAITING_S = {"tida03050": (3.0, 6.5), "tida01513": (1.85, 7.1)}
# A measurement is one short run of frames, many times over. A prime meets each of its places.
_EVERY = {"tida01513.spi": 11}
# The monitor's cycles are all alike, except those next to a change.
_NEAR_S = 0.25


class Operation(NamedTuple):
    key: str
    number: int
    time_s: float

    state: object
    """What the chip's status and control registers hold, and what is wrong."""


def cases() -> Iterator[str]:
    for name in SCRIPTS:
        world, operations = dry_run(name)
        first_s, last_s = _WAITING_S.get(name, (0, 0))
        changes_s = [0.0, operations[-1].time_s]
        changes_s += [now.time_s for was, now in pairwise(operations) if now.state != was.state]
        for key, number, time_s, _ in operations:
            repeated = first_s < time_s < last_s or number % _EVERY.get(key, 1)
            steady = key == I2C and min(abs(time_s - at_s) for at_s in changes_s) > _NEAR_S
            if _ONLY.get(name, key) == key and not (repeated or steady):
                yield from (f"{name}/{key}/{number}/{way}" for way in _ways(world, key))


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    name, key, number, way = case.split("/")
    verdict = inject_at(name, key, int(number), partial(_fail, key, way), log)
    if way in FLIPS and key in NO_CHECKSUM:
        verdict.violations = [each for each in verdict.violations if each.rule != "7"]
    return verdict


def inject_at(
    script: str,
    key: str,
    number: int,
    inject: Callable[[World], None],
    log: Callable[[str], None] | None,
) -> Verdict:
    """Play a script, and call `inject` as that operation of that bus begins."""
    injected = False

    def hook(world: World, bus: str) -> None:
        nonlocal injected
        if bus == key and world.buses[key].operations == number and not injected:
            injected = True
            if log is not None:
                log(f"{world.clock.now():9.4f} s  operation {number} begins")
            inject(world)

    verdict = play(SCRIPTS[script], hook, log)
    if not (injected or verdict.failed):
        raise ValueError(f"{script} has no operation {number} on {key}")
    return verdict


def dry_run(script: str) -> tuple[World, list[Operation]]:
    """Play it undisturbed."""
    worlds, operations = set(), []

    def note(world: World, key: str) -> None:
        worlds.add(world)
        registers = world.fakes.chip.registers if world.fakes.chip else bytes(6)
        state = (registers[0] & _FAULT_BITS, registers[1:6], sorted(world.conditions))
        operations.append(Operation(key, world.buses[key].operations, world.clock.now(), state))

    play(SCRIPTS[script], note)
    return worlds.pop(), operations


def _ways(world: World, key: str) -> list[str]:
    ways = ["death", *sorted(map(str, world.buses[key].possible))]
    if key != I2C:
        return ways
    # Without a CRC a flipped bit is just another value, to the chip and to the host.
    return [way for way in ways if world.chip.crc or way not in FLIPS] + list(_COMPOUND)


def _fail(key: str, way: str, world: World) -> None:
    if way == "death":
        world.kill_host()
    elif way in _COMPOUND:
        _COMPOUND[way](world)
    else:
        world.buses[key].inject(BusFault(way))
        if key == I2C and way == "timeout":
            _excuse(world, "link_failing", 1.0)
        elif key == I2C and way == "unplugged":
            _excuse(world, "transfer_failed", 0.3)
        elif key.startswith("tida01513"):
            _excuse(world, "bridge_upset", 2.5)


def _excuse(world: World, hazard: str, seconds: float) -> None:
    world.conditions.add(hazard)
    world.after(seconds, lambda: world.conditions.discard(hazard))


def _outlast_retries(world: World) -> None:
    world.buses[I2C].inject(BusFault.NACK, count=3)
    _excuse(world, "transfer_failed", 0.3)


def _reboot(world: World) -> None:
    world.upset_chip(world.chip.reboot, resets=True)


def _reboot_in_timeout(world: World) -> None:
    _fail(I2C, "timeout", world)
    world.after(0.5, lambda: _reboot(world))


def _overheat_while_crawling(world: World) -> None:
    """Each of the next three transfers gets through only at its last attempt."""
    for after in (0, 3, 6):
        world.buses[I2C].inject(BusFault.TIMEOUT, after=after, count=2)
    _excuse(world, "link_failing", 7.0)
    world.pack.hold_temperature(70)
    world.after(7.0, lambda: world.pack.hold_temperature(25))


_COMPOUND = {
    "three-nacks": _outlast_retries,
    "reboot": _reboot,
    "reboot-in-timeout": _reboot_in_timeout,
    "overheat-while-crawling": _overheat_while_crawling,
}
