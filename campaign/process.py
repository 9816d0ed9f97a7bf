"""One program on the host, which can be ended at any point."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, cast

from campaign.world import COILS, World
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.hal import GuardedOutputs, Task
from packhal.tools.boards.backend import Backend, SwitchLines
from packhal.tools.rig import Rig

_JOBS_END_WITHIN_S = 5.0


class Killed(BaseException):
    """Raised by every bus operation and every sleep of a process that has been ended. Its threads
    unwind, but none of their clean-up reaches a bus."""


def die_if_killed(world: World) -> None:
    if world.host_dead:
        raise Killed


@contextlib.contextmanager
def process(world: World) -> Iterator[Rig]:
    """A fresh set of drivers, wired as the commands wire them."""
    world.host_dead = False
    host = _Host(world)
    world.on_kill = host.release_lines
    try:
        with contextlib.suppress(Killed):
            yield Rig(world.loaded, cast(Backend, host), world.fakes)
    finally:
        world.kill_host()
        host.join_jobs()


class _Host:
    """The simulation as a `Backend`, with a clock and guarded lines that end with the process."""

    def __init__(self, world: World) -> None:
        self.clock = self
        self.now = world.clock.now
        self._world = world
        self._jobs: list[Task] = []
        self._lines: list[FakeGuardedOutputs] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._world.fakes, name)

    def sleep(self, seconds: float, /) -> None:
        die_if_killed(self._world)
        self._world.clock.sleep(seconds)
        die_if_killed(self._world)

    def spawn(self, job: Callable[[], None], name: str) -> Task:
        def until_killed() -> None:
            with contextlib.suppress(Killed):
                job()

        self._jobs.append(self._world.clock.spawn(until_killed, name))
        return self._jobs[-1]

    def switches(self, key: str, lines: SwitchLines) -> GuardedOutputs:
        world = self._world
        pins = world.contactors.coils.values() if key == COILS else world.fakes.tida01513.lines
        self._lines.append(FakeGuardedOutputs(list(pins), lines.rest, world.clock))
        self._lines[-1].faults = world.buses[key]
        return self._lines[-1]

    def release_lines(self) -> None:
        for lines in self._lines:
            lines.kill()

    def join_jobs(self) -> None:
        if not all(job.join(_JOBS_END_WITHIN_S) for job in self._jobs):
            raise RuntimeError("a job outlived its process")
