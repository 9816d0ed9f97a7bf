"""Plays a scenario: the host runs, ends and restarts while disturbances come and go."""

import json
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from campaign.judge import Judge
from campaign.judge.causes import BLEMISHES
from campaign.process import die_if_killed, process
from campaign.skipping import Skipper
from campaign.verdict import Verdict
from campaign.world import World
from packhal.bms.snapshot import Snapshot
from packhal.bms.supervisor import Supervisor
from packhal.hal import ConfigError, PackhalError
from packhal.tools.doctor.examination import examine_open
from packhal.tools.reading import read_once
from packhal.tools.rig import Rig
from packhal.tools.safe_state import reach_safe_state

_STALL_POLL_S = 0.05
_CAPACITOR_SETTLES_S = 0.002
_GIVES_UP_AFTER_S = 200.0
# How long a fault stands before a person tries `packhal clear`: in use, and once all is mended.
_CLEARS_AFTER_S, _CLEARS_AT_END_S = 1200.0, 20.0
_LOOKS: dict[str, Callable[[Rig], object]] = {
    "read": read_once,
    "doctor": lambda rig: list(examine_open(rig)),
}

Disturbance = Callable[[World, random.Random], Iterator[None]]
"""Makes something happen, yields, and undoes it."""

Hook = Callable[[World, str], None]
"""Called as an operation begins, with the key of its bus."""


@dataclass(frozen=True)
class Step:
    at_s: float
    lasts_s: float
    disturbance: Disturbance


@dataclass(frozen=True)
class Scenario:
    rig: Mapping[str, Any]
    steps: Sequence[Step]

    end_s: float
    """A run that is not `long` goes on beyond this until the rig is back in service."""

    traits: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0

    long: bool = False
    """Whether quiet time is skipped, and a person comes by now and then."""

    goal: Callable[[World], str | None] | None = None
    """Says what the run should have achieved by its end, if it has not."""


def play(
    scenario: Scenario, hook: Hook | None = None, log: Callable[[str], None] | None = None
) -> Verdict:
    return _Play(scenario, hook, log).run()


class _Play:
    def __init__(
        self, scenario: Scenario, hook: Hook | None, log: Callable[[str], None] | None
    ) -> None:
        self._scenario = scenario
        self._hook = hook
        self._log = log
        self._world = world = World(scenario.rig, scenario.traits)
        self._judge = Judge(world)
        self._saved: dict[str, Any] | None = None
        self._over = False
        self._skipper = Skipper(world)
        self._faultless_s = 0.0
        for key, bus in world.buses.items():
            bus.before_operation = partial(self._before_operation, key)
        draws = random.Random(scenario.seed)
        for step in scenario.steps:
            course = step.disturbance(world, random.Random(draws.random()))
            name = getattr(step.disturbance, "func", step.disturbance).__name__
            world.after(step.at_s, partial(self._advance, course, f"{name} begins"))
            world.after(step.at_s + step.lasts_s, partial(self._advance, course, f"{name} ends"))

    def run(self) -> Verdict:
        world = self._world
        world.clock.sleep(0)  # What happens at 0 s is how the host finds the rig.
        while True:
            self._run_service()
            if self._over:
                return self._close()
            self._say("the host is down")
            back_s = world.clock.now() + world.down_s
            command, world.command, world.down_s = world.command, None, 0.0
            if command is not None:
                self._run_command(command)
            world.clock.sleep(back_s - world.clock.now())

    def _close(self) -> Verdict:
        verdict, goal = self._judge.close(), self._scenario.goal
        verdict.skipped_s = self._skipper.skipped_s
        if goal is not None and (missed := goal(self._world)):
            verdict.add("2", "goal_missed", missed)
        return verdict

    def _run_service(self) -> None:
        world, confirmed = self._world, None
        with process(world) as rig:
            supervisor = rig.supervisor()
            if self._saved is not None:
                supervisor.restore(json.loads(json.dumps(self._saved)))
            self._judge.note_start()
            world.exit_wanted, world.stopping, world.host_up = False, False, True
            try:
                with supervisor:
                    self._serve(supervisor)
                    world.host_up = False
                    self._judge.observe()
                    self._wind_down(supervisor)
                confirmed = True
            except PackhalError as error:
                if isinstance(error, ConfigError) or world.host_up:
                    raise
                confirmed = False
            die_if_killed(world)
            self._judge.note_exit(confirmed)

    def _serve(self, supervisor: Supervisor) -> None:
        world, judge = self._world, self._judge
        for snapshot in supervisor.cycles():
            die_if_killed(world)
            if snapshot.events or (snapshot.faults and not self._scenario.long):
                self._saved = supervisor.save()
                self._say_events(snapshot)
            judge.note_report(snapshot)
            for listener in world.listeners:
                listener(snapshot)
            if self._person_clears(snapshot):
                self._say("packhal clear")
                supervisor.clear()
                self._saved = supervisor.save()
                judge.note_clear()
            self._over = self._is_over(snapshot)
            if self._over or world.exit_wanted:
                self._saved = supervisor.save()
                return
            if self._scenario.long:
                self._skipper.after_cycle(snapshot, judge.waiting)
            while world.stalled:
                world.clock.sleep(_STALL_POLL_S)

    def _wind_down(self, supervisor: Supervisor) -> None:
        """As `packhal run` does, this lets the load hear that it has to stop."""
        world = self._world
        if "contactors" in world.rig:
            world.stopping = True
            for snapshot in supervisor.wind_down():
                self._saved = supervisor.save()
                for listener in world.listeners:
                    listener(snapshot)

    def _person_clears(self, snapshot: Snapshot) -> bool:
        """Nobody clears a pack that is really broken."""
        world, now_s = self._world, self._world.clock.now()
        stood_s = now_s - self._faultless_s
        if self._scenario.long:
            clears = stood_s > _CLEARS_AFTER_S and world.conditions <= BLEMISHES
        else:
            ending = now_s >= self._scenario.end_s
            clears = ending and (bool(snapshot.latched) or stood_s > _CLEARS_AT_END_S)
        clears, world.clear_wanted = clears or world.clear_wanted, False
        if clears or not snapshot.faults:
            self._faultless_s = now_s
        return clears

    def _is_over(self, snapshot: Snapshot) -> bool:
        judge, late_s = self._judge, self._world.clock.now() - self._scenario.end_s
        if self._scenario.long:
            return late_s >= 0
        if late_s > _GIVES_UP_AFTER_S:
            what = f"not in service {late_s:.0f} s after all was mended: {snapshot.reasons}"
            judge.verdict.add("2", "never_back", what)
        return late_s >= 0 and (judge.in_service or judge.verdict.failed)

    def _run_command(self, command: str) -> None:
        self._say(f"packhal {command}")
        with process(self._world) as rig:
            if command == "safe":
                try:
                    reach_safe_state(rig)
                except PackhalError:
                    self._judge.note_exit(confirmed=False)
                else:
                    self._judge.note_exit(confirmed=True)
            else:
                with self._judge.looking():
                    _LOOKS[command](rig)

    def _before_operation(self, key: str) -> None:
        die_if_killed(self._world)
        if self._hook is not None:
            self._hook(self._world, key)
            die_if_killed(self._world)

    def _advance(self, course: Iterator[None], what: str) -> None:
        self._judge.observe()
        next(course, None)
        self._judge.observe()
        self._world.after(_CAPACITOR_SETTLES_S, self._judge.observe)
        self._say(f"{what}; conditions {sorted(self._world.conditions)}")

    def _say_events(self, snapshot: Snapshot) -> None:
        for event in snapshot.events:
            self._say(f"  {event.kind} {event.cause}: {event.message} [{event.action}]")

    def _say(self, text: str) -> None:
        if self._log is not None:
            self._log(f"{self._world.clock.now():9.4f} s  {text}")
