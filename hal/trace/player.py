"""Answers calls and tells the time as a recording did."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NoReturn

from packhal.hal.clock import Task
from packhal.hal.errors import PackhalError
from packhal.hal.trace.jobs import JobNames, JobQueue
from packhal.hal.trace.reader import Trace
from packhal.hal.trace.steps import ERRORS, Failure, Fields, Step, Tick

# On Windows a sleep can end a little early.
_EARLY_WAKE_S = 0.002
_SHOWN_BYTES = 16


class ReplayError(PackhalError):
    """The code did not make the calls that were recorded."""


class Player:
    """A `CallHandler` and a `Scheduler`.

    Each job gets the readings of the clock that it got when recorded, so every deadline falls as
    it did. Code that reads the clock more or less often is put right at its next sleep or call.
    """

    def __init__(self, trace: Trace, source: str) -> None:
        self._source = source
        self._ending = trace.ending
        self._queue = JobQueue(trace.start_s)
        self._jobs = JobNames()
        self._tracks = defaultdict[str, deque[Tick | Step]](deque)
        self._openings = defaultdict[str, deque[Step]](deque)
        self.remaining = 0
        self.divergence: ReplayError | None = None
        for entry in trace.entries:
            self._tracks[entry.job].extend(entry.ticks)
            if isinstance(entry, Step):
                queue = self._openings[entry.device] if entry.opens else self._tracks[entry.job]
                queue.append(entry)
                self.remaining += 1

    def call(
        self, device: str, operation: str, asked: Fields, perform: Callable[[], Fields]
    ) -> Fields:
        self._stay_diverged()
        made = _describe(device, operation, asked)
        step = self._next_opening(device) if operation.endswith(".open") else self._next_call(made)
        if (step.device, step.operation, step.asked) != (device, operation, asked):
            self._diverge(
                f"{self._source}, line {step.line}: the code departs from the recording\n"
                f"  recorded: {_describe_step(step)}\n"
                f"  called:   {made}{_first_difference(step.asked, asked)}"
            )
        self.remaining -= 1
        if not step.opens:
            self._reach(step.start_s)
            self._reach(step.end_s)
        if not isinstance(step.outcome, Failure):
            return step.outcome
        kind, message = step.outcome
        if kind not in ERRORS:
            self._diverge(f"{self._source}, line {step.line}: {kind!r:.60} stopped the recording")
        raise ERRORS[kind](message)

    def now(self) -> float:
        track = self._tracks[self._jobs.current]
        if track and isinstance(tick := track[0], Tick) and not tick.woke:
            track.popleft()
            self._reach(tick.time_s)
        return self._queue.now_s

    def sleep(self, seconds: float, /) -> None:
        track, wake_s = self._tracks[self._jobs.current], self._queue.now_s + max(seconds, 0.0)
        while track and isinstance(tick := track[0], Tick):
            track.popleft()
            if tick.woke and tick.time_s >= wake_s - _EARLY_WAKE_S:
                wake_s = tick.time_s
                break
        self._queue.wait_until(wake_s)
        # Drivers and the supervisor outlive errors of their devices, and would go on for ever.
        self._stay_diverged()

    def spawn(self, job: Callable[[], None], name: str) -> Task:
        reserved = self._jobs.reserve(name)

        def run() -> None:
            self._jobs.become(reserved)
            with suppress(ReplayError):
                job()

        return self._queue.start(run, name)

    def finish(self) -> ReplayError | None:
        """End all jobs. Returns the complaint about unused steps, if there are any."""
        queues: Iterable[Iterable[Tick | Step]] = (*self._tracks.values(), *self._openings.values())
        unused = [step for queue in queues for step in queue if isinstance(step, Step)]
        self.divergence = self.divergence or ReplayError(f"the replay of {self._source} is over")
        self._queue.release_all()
        if not unused:
            return None
        first = min(unused, key=lambda step: step.line)
        return ReplayError(
            f"{self._source}: the code left {len(unused)} recorded step(s) unused, "
            f"the first at line {first.line}: {_describe_step(first)}"
        )

    def _next_opening(self, device: str) -> Step:
        if not self._openings[device]:
            others = ", ".join(name for name, left in self._openings.items() if left) or "none"
            self._diverge(f"{self._source} has no {device} left to open; it has: {others:.400}")
        return self._openings[device].popleft()

    def _next_call(self, made: str) -> Step:
        track = self._tracks[self._jobs.current]
        while True:
            if not track:
                job = f" in the job {self._jobs.current}" * bool(self._jobs.current)
                self._diverge(f"{self._source}: {self._ending}, but the code goes on{job}: {made}")
            if isinstance(step := track.popleft(), Step):
                return step

    def _reach(self, time_s: float) -> None:
        if time_s > self._queue.now_s:
            self._queue.wait_until(time_s)

    def _diverge(self, message: str) -> NoReturn:
        self.divergence = ReplayError(message)
        raise self.divergence

    def _stay_diverged(self) -> None:
        if self.divergence is not None:
            raise ReplayError(*self.divergence.args)


def _describe_step(step: Step) -> str:
    what = f"  ({step.what:.200})" if step.what else ""
    return _describe(step.device, step.operation, step.asked) + what


def _describe(device: str, operation: str, asked: Fields) -> str:
    arguments = ", ".join(f"{name}={_show(value)}" for name, value in asked.items())
    return f"{device:.100} {operation}({arguments})"


def _show(value: Any) -> str:
    if not isinstance(value, bytes):
        return f"{value!r:.100}"
    more = f" ... {len(value)} bytes" if len(value) > _SHOWN_BYTES else ""
    return f"[{value[:_SHOWN_BYTES].hex(' ')}{more}]"


def _first_difference(recorded: Fields, called: Fields) -> str:
    pairs = zip(recorded.get("data", b""), called.get("data", b""), strict=False)
    for index, (was, now) in enumerate(pairs):
        if was != now:
            return f"\n  byte {index} of the data was {was:#04x} and is {now:#04x}"
    return ""
