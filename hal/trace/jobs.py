"""The jobs of a trace: what they are called, and the order in which a replay runs them."""

import heapq
import itertools
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from packhal.hal.trace.steps import MAIN_JOB

_JOIN_POLL_S = 0.001


class JobNames:
    """Which job a thread is. Recording and replay have to name them alike."""

    def __init__(self) -> None:
        self._spawned = Counter([MAIN_JOB])
        self._lock = threading.Lock()
        self._local = threading.local()

    @property
    def current(self) -> str:
        return getattr(self._local, "name", MAIN_JOB)

    def reserve(self, name: str) -> str:
        """`name`, numbered if it has been used before."""
        with self._lock:
            self._spawned[name] += 1
            count = self._spawned[name]
        return name if count == 1 else f"{name}#{count}"

    def become(self, name: str) -> None:
        self._local.name = name


class JobQueue:
    """Runs jobs one at a time, in the order of the recording's times."""

    def __init__(self, start_s: float) -> None:
        self.now_s = start_s
        self._waiting: list[tuple[float, int, threading.Event]] = []
        self._order = itertools.count()
        self._over = False

    def wait_until(self, time_s: float) -> None:
        """Let every job that is due by then go first."""
        if self._over or not self._waiting or time_s < self._waiting[0][0]:
            self.now_s = max(self.now_s, time_s)
            return
        turn = self._join_queue(time_s)
        self._pass_on()
        turn.wait()

    def start(self, job: Callable[[], None], name: str) -> "Job":
        """It begins when the caller next waits."""
        turn, task = self._join_queue(self.now_s), Job(self)

        def run() -> None:
            turn.wait()
            try:
                job()
            finally:
                task.done = True
                self._pass_on()

        threading.Thread(target=run, name=name, daemon=True).start()
        return task

    def release_all(self) -> None:
        self._over = True
        for _, _, turn in self._waiting:
            turn.set()

    def _join_queue(self, time_s: float) -> threading.Event:
        turn = threading.Event()
        heapq.heappush(self._waiting, (time_s, next(self._order), turn))
        return turn

    def _pass_on(self) -> None:
        if self._waiting and not self._over:
            time_s, _, turn = heapq.heappop(self._waiting)
            self.now_s = max(self.now_s, time_s)
            turn.set()


@dataclass(slots=True)
class Job:
    """A `Task`."""

    queue: JobQueue
    done: bool = False

    def join(self, timeout_s: float) -> bool:
        deadline_s = self.queue.now_s + timeout_s
        while not self.done and self.queue.now_s < deadline_s:
            self.queue.wait_until(self.queue.now_s + _JOIN_POLL_S)
        return self.done
