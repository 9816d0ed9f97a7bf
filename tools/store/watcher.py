"""Follows a service from another process."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from packhal.bms.snapshot import Record
from packhal.hal import PackhalError
from packhal.tools.store.formatting import describe_event, describe_status
from packhal.tools.store.live import Live, running_services
from packhal.tools.store.reader import StoreReader
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import DatedEvent
from packhal.tools.terminal import json_line, printable

STALE_AFTER_S = 3.0
_POLL_S = 1.0
_FIRST_EVENTS = 100
_REMEMBERED_EVENTS = 1000


@dataclass(frozen=True, slots=True, kw_only=True)
class View:
    info: RigInfo
    record: Record | None

    events: list[DatedEvent]
    """New since the last poll."""

    state: Literal["live", "stale", "stopped"]
    age_s: float | None


class Watcher:
    """`ConfigError` or `UnavailableError` if no service runs and the store cannot be read."""

    def __init__(self, store: Path) -> None:
        self.path = Path(os.path.realpath(store))
        self._reader = StoreReader(self.path)
        live = self._live()
        self._info = self._reader.need_run().info if live is None else live.info
        self._record: Record | None = None
        self._pid: int | None = None
        self._seen: dict[tuple[object, ...], None] = {}

    def history(self, seconds: float) -> list[Record]:
        """The newest run's last samples, oldest first; none if the store cannot be read."""
        with suppress(PackhalError):
            run = self._reader.need_run().number
            return [each.record for each in self._reader.samples(self._reader.end_of(run, seconds))]
        return []

    def poll(self) -> View:
        live = self._live()
        events = []
        # While a service runs its disk is left alone, since that may be what has failed.
        if live is None or live.pid != self._pid:
            events = self._read_store()
        self._pid = None if live is None else live.pid
        state: Literal["live", "stale", "stopped"] = "stopped"
        age_s = None
        if live is not None:
            self._info, self._record, age_s = live.info, live.record, live.age_s
            state = "live" if age_s < STALE_AFTER_S else "stale"
            events += live.events
        return View(
            info=self._info,
            record=self._record,
            events=[event for event in events if self._is_new(event)],
            state=state,
            age_s=age_s,
        )

    def _live(self) -> Live | None:
        return next(iter(running_services(self.path)), None)

    def _read_store(self) -> list[DatedEvent]:
        with suppress(PackhalError):
            self._info = self._reader.need_run().info
            self._record = self._reader.last_record() or self._record
            return list(self._reader.events(last=_FIRST_EVENTS))
        return []

    def _is_new(self, event: DatedEvent) -> bool:
        key = (event.unix_s, event.time_s, event.kind, event.cause, event.message)
        is_new = self._seen.pop(key, True) is True
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED_EVENTS:
            del self._seen[next(iter(self._seen))]
        return is_new


def follow(watcher: Watcher, duration_s: float, json: bool) -> Iterator[str]:
    """A line a second, until the time is up or the service has stopped."""
    end_s = time.monotonic() + duration_s
    while True:
        view = watcher.poll()
        yield from [_as_json(view)] if json else _as_text(view)
        if view.state == "stopped" or time.monotonic() + _POLL_S > end_s:
            return
        time.sleep(_POLL_S)


def _as_json(view: View) -> str:
    info, age_s = view.info, view.age_s and round(view.age_s, 3)
    label = {"name": info.name, "simulated": info.simulated, "state": view.state, "age_s": age_s}
    values = view.record.as_json() if view.record else {}
    return json_line(values | label | {"events": [event.as_record() for event in view.events]})


def _as_text(view: View) -> list[str]:
    title = printable(view.info.title)
    state = "" if view.state == "live" else f"{view.state.upper()}, last values: "
    status = describe_status(view.record) if view.record else "none"
    events = [f"{title}: {describe_event(event)}" for event in view.events]
    return [*events, f"{title}: {state}{status}"]
