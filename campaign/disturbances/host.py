"""What happens to the host, and what its user does."""

from collections.abc import Iterator
from random import Random

from campaign.disturbances import condition
from campaign.world import World

_COMMANDS = (None, None, "read", "doctor", "safe")


def crash(world: World, draw: Random, command: str | None = None) -> Iterator[None]:
    _plan_absence(world, draw, command)
    world.kill_host()
    yield


def restart(world: World, draw: Random, command: str | None = None) -> Iterator[None]:
    _plan_absence(world, draw, command)
    world.exit_wanted = True
    yield


def stall(world: World, _: Random) -> Iterator[None]:
    with condition(world, "host_stalled"):
        world.stalled = True
        yield
        world.stalled = False


def clear(world: World, _: Random) -> Iterator[None]:
    world.clear_wanted = True
    yield


def _plan_absence(world: World, draw: Random, command: str | None) -> None:
    world.down_s = draw.choice((0.0, draw.uniform(0, 6)))
    world.command = command or draw.choice(_COMMANDS)
