"""Virtual time: it passes only when something sleeps, so a run is fast and repeats exactly."""

import heapq
import itertools
import math
import threading
import time
from collections.abc import Callable

from packhal.hal import ConfigError, Task

__all__ = ["Timer", "VirtualClock"]

_JOIN_POLL_S = 0.005
_SHORTEST_REAL_SLEEP_S = 0.002


class Timer:
    """A callback that is waiting for its time."""

    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], None] | None) -> None:
        self.callback = callback

    def cancel(self) -> None:
        """Keep it from running."""
        self.callback = None


class _Sleeper(Timer):
    """A thread that is waiting for its time."""

    __slots__ = ("turn",)

    def __init__(self) -> None:
        super().__init__(None)
        self.turn: threading.Lock | None = threading.Lock()
        self.turn.acquire()

    def cancel(self) -> None:
        self.turn = None


class JobThread(threading.Thread):
    """Runs a spawned job. Unlike other threads, it may sleep on the virtual clock."""


class VirtualClock:
    """A `Scheduler` for fakes.

    Spawned jobs take turns: one runs at a time, until it sleeps, in the order of their waking
    times. With `speed`, virtual time is held back to that multiple of real time.
    """

    def __init__(self, start_s: float = 0.0, *, speed: float | None = None) -> None:
        if speed is not None and not 0 < speed < math.inf:
            raise ConfigError(f"the clock's speed must be above 0, not {speed}")
        self._now_s = start_s
        self._speed = speed
        self._pace_origin = (start_s, time.perf_counter())
        self._queue: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()

    def now(self) -> float:
        """Virtual seconds."""
        return self._now_s

    def sleep(self, seconds: float, /) -> None:
        """Let time pass, running the timers and jobs that fall due."""
        wake_s = self._now_s + seconds if seconds > 0 else self._now_s
        queue = self._queue
        while queue and queue[0][0] <= wake_s:
            if type(queue[0][2]) is _Sleeper:
                self._take_turns_until(wake_s)
                return
            self._run_next()
        # A fake SPI sleeps for every byte, so this spares it a call.
        if self._speed is None and wake_s > self._now_s:
            self._now_s = wake_s
        else:
            self._move_to(wake_s)

    def skip(self, seconds: float, /) -> None:
        """Let time pass and run nothing. What falls due meanwhile runs late, at the next sleep."""
        self._move_to(self._now_s + seconds)

    def call_at(self, time_s: float, callback: Callable[[], None]) -> Timer:
        """Run `callback`, which must not sleep, at `time_s`. Any thread may call this."""
        timer = Timer(callback)
        self._enqueue(time_s, timer)
        return timer

    def spawn(self, job: Callable[[], None], name: str) -> Task:
        """Start `job` at the caller's next sleep."""
        task = _VirtualTask(self)
        sleeper = _Sleeper()
        turn = sleeper.turn
        assert turn is not None

        def run() -> None:
            turn.acquire()
            try:
                job()
            finally:
                task.done = True
                while self._queue and not self._run_next():
                    pass

        self._enqueue(self._now_s, sleeper)
        JobThread(target=run, name=name, daemon=True).start()
        return task

    def _enqueue(self, time_s: float, timer: Timer) -> None:
        heapq.heappush(self._queue, (time_s, next(self._order), timer))

    def _run_next(self) -> bool:
        """Serve the head of the queue; True if that gave the turn to a thread."""
        time_s, _, timer = heapq.heappop(self._queue)
        self._move_to(time_s)
        if type(timer) is _Sleeper and timer.turn is not None:
            timer.turn.release()
            return True
        if timer.callback is not None:
            timer.callback()
        return False

    def _take_turns_until(self, wake_s: float) -> None:
        sleeper = _Sleeper()
        turn = sleeper.turn
        assert turn is not None
        self._enqueue(wake_s, sleeper)
        try:
            while not self._run_next():
                pass
        except BaseException:
            sleeper.cancel()
            raise
        try:
            turn.acquire()
        except KeyboardInterrupt:
            # Unwinding out of turn would run two jobs at once.
            turn.acquire()
            raise

    def _move_to(self, time_s: float) -> None:
        if time_s <= self._now_s:
            return
        if self._speed is not None:
            virtual_s, real_s = self._pace_origin
            ahead_s = real_s + (time_s - virtual_s) / self._speed - time.perf_counter()
            if ahead_s > _SHORTEST_REAL_SLEEP_S:
                time.sleep(ahead_s)
        self._now_s = time_s


class _VirtualTask:
    def __init__(self, clock: VirtualClock) -> None:
        self._clock = clock
        self.done = False

    def join(self, timeout_s: float) -> bool:
        deadline_s = self._clock.now() + timeout_s
        while not self.done and self._clock.now() < deadline_s:
            self._clock.sleep(_JOIN_POLL_S)
        return self.done
