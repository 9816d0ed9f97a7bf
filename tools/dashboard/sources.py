"""What feeds the dashboard: the service itself in `packhal run`, its store in `packhal watch`."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.tools.dashboard.app import Dashboard
from packhal.tools.dashboard.keys import Controls
from packhal.tools.dashboard.model import HISTORY_S, MAX_EVENTS, Model
from packhal.tools.service import Service
from packhal.tools.signals import stop_on_signals
from packhal.tools.store.formatting import describe_event
from packhal.tools.store.schema import DatedEvent
from packhal.tools.store.watcher import STALE_AFTER_S, Watcher
from packhal.tools.terminal import printable
from packhal.tools.worker import Worker

_Item = TypeVar("_Item")

_PRINT_POLL_S = 0.05
_WATCH_POLL_S = 0.4
_LEAVE_TIMEOUT_S = 5.0


class RunView:
    """The protection thread only appends to its queues; the display's thread empties them."""

    quit_label = "stop"

    def __init__(self, service: Service) -> None:
        self._service = service
        self._model = Model(service.info)
        self._newest: tuple[Record | None, float] = (None, time.monotonic())
        self._events: deque[DatedEvent] = deque(maxlen=MAX_EVENTS)
        self._samples: deque[Record] = deque(maxlen=HISTORY_S)
        self._sampled_s = -math.inf
        self.finished = False

    def put(self, record: Record) -> None:
        self._newest = (record, time.monotonic())
        self._queue(record.events)
        if (second := record.time_s // 1) != self._sampled_s:
            self._sampled_s = second
            self._samples.append(record)

    def close(self, events: Sequence[Event]) -> None:
        self._queue(events)
        self.finished = True

    def model(self) -> Model:
        model = self._model
        model.info, (model.record, put_s) = self._service.info, self._newest
        model.age_s = time.monotonic() - put_s
        model.state = "live" if model.age_s < STALE_AFTER_S else "stale"
        model.events.extend(_take(self._events))
        model.remember(_take(self._samples))
        return model

    def quit(self) -> None:
        self._service.stop("the dashboard was closed")

    def dashboard(self) -> Dashboard:
        return Dashboard(self, Controls(self._service.ask, self._service.simulated_faults))

    def show(self) -> None:
        """Returns only once the run has ended: a dashboard that fails gives way to plain events."""
        try:
            self.dashboard().show()
        except Exception as error:
            self._service.report("dashboard", f"{error}; protection goes on")
            self._print(f"{self._service.info.title} is still running; Ctrl-C stops it.")
        while True:
            finished = self.finished
            for event in _take(self._events):
                self._print(describe_event(event))
            if finished:
                return
            time.sleep(_PRINT_POLL_S)

    def _queue(self, events: Sequence[Event]) -> None:
        for event in events:
            self._events.append(DatedEvent.of(event, time.time()))

    def _print(self, line: str) -> None:
        # The terminal may be gone.
        with suppress(OSError, ValueError):
            print("SIMULATED " * self._service.info.simulated + printable(line), flush=True)


def _take(queue: deque[_Item]) -> list[_Item]:
    return [queue.popleft() for _ in range(len(queue))]


class WatchView:
    """Polls in a thread of its own, so that a hung disk shows as stale data."""

    quit_label = "quit"

    def __init__(self, watcher: Watcher, duration_s: float = math.inf) -> None:
        self._watcher = watcher
        self._end_s = time.monotonic() + duration_s
        self._events: deque[DatedEvent] = deque(maxlen=MAX_EVENTS)
        self.poll()
        self._model = Model(self._newest[0].info)
        self._model.remember(watcher.history(HISTORY_S))

    @property
    def finished(self) -> bool:
        return time.monotonic() >= self._end_s

    def poll(self) -> None:
        view = self._watcher.poll()
        self._events.extend(view.events)
        self._newest = (view, time.monotonic())

    def model(self) -> Model:
        model, (view, polled_s) = self._model, self._newest
        model.info, model.record, model.state = view.info, view.record, view.state
        if view.age_s is not None:
            model.age_s = view.age_s + time.monotonic() - polled_s
            model.state = "live" if model.age_s < STALE_AFTER_S else "stale"
            model.remember([view.record] if view.record else [])
        model.events.extend(_take(self._events))
        return model

    def quit(self) -> None:
        self._end_s = -math.inf

    def show(self) -> None:
        worker = Worker("watcher", self.poll, idle_s=_WATCH_POLL_S)
        worker.start()
        try:
            with stop_on_signals(self._on_signal):
                Dashboard(self).show()
        finally:
            worker.finish(0)

    def _on_signal(self, _: str) -> None:
        self.quit()
        # Textual waits for ever to restore a terminal that is frozen.
        last_resort = threading.Timer(_LEAVE_TIMEOUT_S, os._exit, [0])
        last_resort.daemon = True
        last_resort.start()
