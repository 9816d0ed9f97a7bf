"""A thread for work that may block, which the protection thread only ever nudges."""

import threading
import time
from collections.abc import Callable

# Lets a fast simulation's records gather, since each hand-over of the interpreter costs time.
_GATHER_S = 0.02


class Worker:
    """Calls `step` at the start, after each `wake`, at least every `idle_s`, and once more when it
    is told to finish; then `last`. It never keeps the program alive."""

    def __init__(
        self,
        name: str,
        step: Callable[[], None],
        *,
        idle_s: float | None = None,
        last: Callable[[], None] | None = None,
    ) -> None:
        self._step = step
        self._last = last
        self._idle_s = idle_s
        self._woken = threading.Event()
        self._busy_since_s: float | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._finishing = threading.Event()

    @property
    def finishing(self) -> bool:
        return self._finishing.is_set()

    @property
    def busy_s(self) -> float:
        """How long the present step has taken."""
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        if not self._woken.is_set():
            self._woken.set()

    def finish(self, timeout_s: float) -> bool:
        """False if it is still at work after `timeout_s`."""
        self._finishing.set()
        self._woken.set()
        if self._thread.is_alive():
            self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            self._woken.clear()
            finishing = self.finishing
            self._busy_since_s = time.monotonic()
            self._step()
            if finishing:
                break
            self._busy_since_s = None
            if not self._finishing.wait(_GATHER_S):
                self._woken.wait(self._idle_s)
        if self._last is not None:
            self._last()
