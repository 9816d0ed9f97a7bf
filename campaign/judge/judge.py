"""Samples the truth on the clock's timers and at every change, and puts it to each check."""

import contextlib
from collections.abc import Iterator

from campaign.judge.causes import BLEMISHES, Causes
from campaign.judge.check import Check
from campaign.judge.contactors import Contactors
from campaign.judge.deadlines import Deadlines
from campaign.judge.fets import Fets
from campaign.judge.harm import Harm
from campaign.judge.honesty import Honesty
from campaign.judge.readings import Readings
from campaign.judge.service import Service
from campaign.judge.switches import Switches
from campaign.judge.truth import Truth
from campaign.verdict import Verdict
from campaign.world import World
from packhal.bms.snapshot import Snapshot
from packhal.fakes.pack import FakePack

_SAMPLE_PERIOD_S = 0.25


class Judge:
    """Other hardware is judged by adding its `Check` here, for the rigs that have it."""

    def __init__(self, world: World) -> None:
        self.verdict = verdict = Verdict()
        self._world = world
        self._truth = truth = Truth(world)
        causes = Causes(truth, verdict)
        self._deadlines = deadlines = Deadlines(truth, verdict)
        self._harm = Harm(truth, verdict)
        self._checks: list[Check] = [
            causes,
            deadlines,
            Readings(truth, verdict),
            Honesty(truth, verdict, causes, deadlines),
        ]
        if truth.controlled:
            self._checks += self._harm, Service(truth, verdict, causes)
            self._checks.append(Fets(truth, verdict, deadlines))
        if world.fakes.tida01513 is not None:
            self._checks.append(Switches(truth, verdict))
        if "contactors" in world.rig:
            self._checks.append(Contactors(truth, verdict, causes, deadlines))
            world.contactors.watch(self.observe)
        self._report = Snapshot(time_s=0.0)
        self._sample = truth.sample()
        self._observed_s = 0.0
        self._observing = False
        if self._sample is not None:
            self._watch(world.pack)
        self.observe()
        self._tick()

    @property
    def in_service(self) -> bool:
        """Whether it is all over: nothing is wrong, and all readings are there."""
        report, now = self._report, self._sample
        failing = self._world.conditions - BLEMISHES - {"cells_jumped"}
        if report.faults or failing or None in report.sensors.values():
            return False
        if "contactors" in self._world.rig and report.contactors != "closed":
            return False
        if self._world.fakes.tida01513 is not None:
            return report.insulation is not None and report.insulation.status != "unknown"
        if now is None:
            return True
        return report.cells_v is not None and (all(now.gates) or not self._truth.controlled)

    @property
    def waiting(self) -> bool:
        """Whether the battery manager is about to have to act."""
        return self._deadlines.urgent or self._harm.overloaded

    def observe(self) -> None:
        if self._observing:
            return
        self._observing = True
        self._observed_s = now_s = self._world.clock.now()
        before, now = self._sample, self._truth.sample()
        self._sample = now
        for check in self._checks:
            check.observe(now_s)
            if before is not None and now is not None:
                check.compare(before, now)
        self._observing = False

    def note_start(self) -> None:
        self._report = Snapshot(time_s=0.0)
        for check in self._checks:
            check.note_start()
        self.observe()

    def note_report(self, snapshot: Snapshot) -> None:
        self._report = snapshot
        self.observe()
        for check in self._checks:
            check.note_report(snapshot)

    def note_clear(self) -> None:
        for check in self._checks:
            check.note_clear()

    def note_exit(self, confirmed: bool) -> None:
        self.observe()
        for check in self._checks:
            check.note_exit(confirmed)

    @contextlib.contextmanager
    def looking(self) -> Iterator[None]:
        """For a command that must change nothing."""
        self.observe()
        self._world.looking = True
        try:
            yield
        finally:
            self.observe()
            self._world.looking = False

    def close(self) -> Verdict:
        for check in self._checks:
            check.close()
        firmware = self._world.fakes.firmware
        if firmware is not None and firmware.requests:
            self.verdict.add("10", "firmware_commanded", "a watched board was sent a command")
        self.verdict.simulated_s = self._world.clock.now()
        return self.verdict

    def _tick(self) -> None:
        if self._world.clock.now() >= self._observed_s + _SAMPLE_PERIOD_S:
            self.observe()
        self._world.clock.call_at(self._observed_s + _SAMPLE_PERIOD_S, self._tick)

    def _watch(self, pack: FakePack) -> None:
        """Look just before and just after the chip moves a FET or a balancing resistor."""
        drive = pack.drive

        def watched(charge: bool, discharge: bool, balancing: tuple[int, ...] = ()) -> None:
            seen = self._sample
            moves = seen and (seen.gates, seen.balancing) != ((charge, discharge), balancing)
            if moves:
                self._truth.sample()
            drive(charge, discharge, balancing)
            if moves:
                self.observe()

        def follow(current_a: float) -> None:
            if self._sample is not None and abs(current_a - self._sample.current_a) > 0.1:
                self.observe()

        pack.drive = watched  # type: ignore[method-assign]
        pack.watch_current(follow)
