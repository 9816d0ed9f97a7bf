"""Records calls, and the readings of the clock that led to them."""

import os
import threading
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Self

from packhal.hal.clock import Scheduler, Task
from packhal.hal.trace.encoding import encode
from packhal.hal.trace.jobs import JobNames
from packhal.hal.trace.steps import Failure, Fields, Step, Tick, Ticks
from packhal.hal.trace.writer import Writer

Namer = Callable[[Step], str]
"""Says which registers or commands a step holds. It is called in the writer's thread."""

_MOST_PENDING_TICKS = 64
_ENTRY_BYTES = 600
_TICK_BYTES = 100


class Recorder:
    """A `CallHandler`, and the `Scheduler` to give to whatever uses the traced devices.

    Any thread may call it, and none waits for the disk. `names` are by device.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        clock: Scheduler,
        *,
        names: Mapping[str, Namer] | None = None,
        about: Fields | None = None,
    ) -> None:
        self._clock = clock
        self._names = names or {}
        self._jobs = JobNames()
        self._lock = threading.Lock()
        self._pending: dict[str, list[Tick]] = {}
        date = datetime.now().astimezone().isoformat(timespec="seconds")
        self._writer = Writer(path, {**(about or {}), "date": date, "start_s": float(clock.now())})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for job in list(self._pending):
            self._put_ticks(job)
        self._writer.close()

    def call(
        self, device: str, operation: str, asked: Fields, perform: Callable[[], Fields]
    ) -> Fields:
        start_s = self._clock.now()
        step = Step(self._jobs.current, device, operation, asked, {}, start_s, start_s, [])
        try:
            step.outcome = answer = perform()
        except BaseException as error:
            step.outcome = Failure.of(error)
            raise
        finally:
            step.end_s = self._clock.now()
            self._put_step(step)
        return answer

    def now(self) -> float:
        return self._tick(woke=False)

    def sleep(self, seconds: float, /) -> None:
        self._clock.sleep(seconds)
        self._tick(woke=True)

    def spawn(self, job: Callable[[], None], name: str) -> Task:
        reserved = self._jobs.reserve(name)

        def run() -> None:
            self._jobs.become(reserved)
            job()

        return self._clock.spawn(run, name)

    def _tick(self, *, woke: bool) -> float:
        job = self._jobs.current
        with self._lock:
            now_s = self._clock.now()
            pending = self._pending.setdefault(job, [])
            pending.append(Tick(float(now_s), woke))
        if len(pending) >= _MOST_PENDING_TICKS:
            self._put_ticks(job)
        return now_s

    def _take_ticks(self, job: str) -> list[Tick]:
        with self._lock:
            return self._pending.pop(job, [])

    def _put_ticks(self, job: str) -> None:
        if ticks := self._take_ticks(job):
            self._writer.put(partial(encode, Ticks(job, ticks)), len(ticks) * _TICK_BYTES)

    def _put_step(self, step: Step) -> None:
        # A replay may open its devices in any order, so the ticks wait for a call that it keeps.
        if not step.opens:
            step.ticks = self._take_ticks(step.job)
        values = (*step.asked.values(), *step.answer.values())
        size = sum(len(value) for value in values if isinstance(value, bytes))
        size += _ENTRY_BYTES + len(step.ticks) * _TICK_BYTES
        self._writer.put(partial(self._line, step), size)

    def _line(self, step: Step) -> str:
        if (namer := self._names.get(step.device)) is not None:
            step.what = namer(step)
        return encode(step)
