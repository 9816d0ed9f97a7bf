"""A lock that serves threads in order and can wait in virtual time."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from packhal.hal.clock import Clock, SystemClock
from packhal.hal.errors import BusTimeoutError

_POLL_S = 250e-6
_LONGEST_WAIT_S = 60.0


class FairLock:
    """Re-entrant. In order, so that a thread that transfers without pause starves no other."""

    def __init__(self, clock: Clock, name: str) -> None:
        self._clock = clock
        self._name = name
        self._queue: deque[int] = deque()
        self._moved = threading.Condition()

    @contextmanager
    def held(self) -> Iterator[None]:
        me = threading.get_ident()
        if me in self._queue:
            yield
            return
        try:
            self._queue.append(me)
            if self._queue[0] != me:
                self._wait(me)
            yield
        finally:
            with self._moved:
                self._queue.remove(me)
                self._moved.notify_all()

    def _wait(self, me: int) -> None:
        if isinstance(self._clock, SystemClock):
            with self._moved:
                self._moved.wait_for(lambda: self._queue[0] == me, _LONGEST_WAIT_S)
        else:
            # On a virtual clock the holder runs only while the others sleep on that clock.
            deadline_s = self._clock.now() + _LONGEST_WAIT_S
            while self._queue[0] != me and self._clock.now() < deadline_s:
                self._clock.sleep(_POLL_S)
        if self._queue[0] != me:
            raise BusTimeoutError(
                f"{self._name}: another thread has kept the port for {_LONGEST_WAIT_S:g} s"
            )
