"""A running service's newest record, for `packhal watch`.

It is in a small file beside the rig locks, which are in RAM.
"""

import hashlib
import json
import os
import stat
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from packhal.bms.snapshot import Record
from packhal.tools.rig.lock import lock_folder
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import DatedEvent, read_event, read_record
from packhal.tools.terminal import json_line
from packhal.tools.worker import Worker

_VERSION = 1
_PERIOD_S = 0.18
_RECENT_EVENTS = 100
_CLOSE_TIMEOUT_S = 1.0
_MOST_BYTES = 1 << 20
# A process in another container cannot be seen, and on Windows none is looked for.
_SURELY_RUNNING_S = 60.0 if sys.platform == "win32" else 1.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Live:
    store: str
    pid: int
    info: RigInfo

    cycle_s: float
    """When the record was made, on the monotonic clock, which all processes share."""

    record: Record
    events: list[DatedEvent]

    @property
    def age_s(self) -> float:
        return abs(time.monotonic() - self.cycle_s)

    @property
    def running(self) -> bool:
        return self.age_s < _SURELY_RUNNING_S or _exists(self.pid)


class LiveWriter:
    """It has a thread of its own, so that it goes on while the store's waits for the disk."""

    def __init__(self, store: Path, info: RigInfo) -> None:
        self._given = store
        self._store: str | None = None
        self.info = info
        self._events: deque[DatedEvent] = deque(maxlen=_RECENT_EVENTS)
        self._newest: tuple[float, Record] | None = None
        self._written: tuple[float, Record] | None = None
        self._worker = Worker("live", self._write, idle_s=_PERIOD_S, last=self._remove)

    def start(self) -> None:
        self._worker.start()

    def put(self, record: Record, events: Iterable[DatedEvent]) -> None:
        self._events += events
        self._newest = (time.monotonic(), record)

    def close(self) -> None:
        self._worker.finish(_CLOSE_TIMEOUT_S)

    def _write(self) -> None:
        if self._store is None:
            self._store = os.path.realpath(self._given)
            for left_by_a_kill in (live for live in _published("*") if not live.running):
                _withdraw(left_by_a_kill.store, left_by_a_kill.pid)
        if (newest := self._newest) is None or newest is self._written:
            return
        content = {
            "version": _VERSION,
            "store": self._store,
            "pid": os.getpid(),
            "facts": self.info.model_dump(),
            "cycle_s": newest[0],
            "record": newest[1].as_json(),
            "events": [event.as_record() for event in self._events.copy()],
        }
        path = _path(self._store, os.getpid())
        draft = path.with_suffix(".draft")
        # A watcher that gets nothing new shows its data as stale, which is all there is to do.
        with suppress(OSError):
            draft.unlink(missing_ok=True)
            with draft.open("x", encoding="ascii") as stream:
                stream.write(json_line(content))
            draft.replace(path)
            self._written = newest

    def _remove(self) -> None:
        if self._store is not None:
            _withdraw(self._store, os.getpid())


def _withdraw(store: str, pid: int) -> None:
    for path in (_path(store, pid), _path(store, pid).with_suffix(".draft")):
        with suppress(OSError):
            path.unlink()


def running_services(store: Path | None = None) -> list[Live]:
    """All, or those of one store, whose path has no links in it. The freshest comes first."""
    found = _published("*" if store is None else _key(str(store)))
    return sorted((live for live in found if live.running), key=lambda live: live.age_s)


def _published(key: str) -> Iterator[Live]:
    paths = []
    with suppress(OSError):
        paths = list(lock_folder().glob(f"packhal-{key}-*.live"))
    for path in paths:
        with suppress(OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
            if (live := _read(path)) is not None:
                yield live


def _read(path: Path) -> Live | None:
    flags = os.O_RDONLY | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with os.fdopen(os.open(path, flags), "rb") as stream:
        status = os.fstat(stream.fileno())
        if not stat.S_ISREG(status.st_mode):
            return None
        found = json.loads(stream.read(_MOST_BYTES))
    if found["version"] != _VERSION or path != _path(found["store"], found["pid"]):
        return None
    if not _may_speak_for(status.st_uid, Path(found["store"])):
        return None
    return Live(
        store=found["store"],
        pid=int(found["pid"]),
        info=RigInfo.model_validate(found["facts"]),
        cycle_s=float(found["cycle_s"]),
        record=read_record(found["record"]),
        events=[read_event(event) for event in found["events"]],
    )


def _may_speak_for(user: int, store: Path) -> bool:
    """Every user can write to the folder, so only the store's own are believed."""
    if sys.platform == "win32" or user in (0, os.geteuid()):
        return True
    return any(path.exists() and path.stat().st_uid == user for path in (store.parent, store))


def _key(store: str) -> str:
    return hashlib.sha256(os.fsencode(store)).hexdigest()[:16]


def _path(store: str, pid: int) -> Path:
    return lock_folder() / f"packhal-{_key(store)}-{pid}.live"


def _exists(pid: int) -> bool:
    if sys.platform == "win32" or pid <= 0:
        return False
    try:
        os.kill(pid, 0)
    except PermissionError:
        return True
    except (OSError, OverflowError):
        return False
    return True
