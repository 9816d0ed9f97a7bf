"""Opens a store for one run, and reopens or replaces it after a failure."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from packhal.hal import ConfigError, PackhalError, UnavailableError
from packhal.tools.service.event_queue import EventQueue
from packhal.tools.store.database import Database, set_aside, take_lock
from packhal.tools.store.reader import StoreReader
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import (
    DamagedStoreError,
    DatedEvent,
    store_errors,
)
from packhal.tools.store.state import SavedState

# `packhal clear` holds the lock for a moment.
_LOCK_TRIES = 10
_LOCK_PAUSE_S = 0.1


class StoreInUseError(UnavailableError):
    """Another run has the store."""


class StoreConnection:
    """`offer` is given each state found that this run did not write."""

    def __init__(
        self,
        path: Path,
        info: RigInfo,
        max_bytes: int,
        events: EventQueue,
        offer: Callable[[SavedState], None],
    ) -> None:
        self.path = path
        self.run = 0
        self.faults_read = False
        self.last_trip: DatedEvent | None = None
        self._info = info
        self._max_bytes = max_bytes
        self._events = events
        self._offer = offer
        self._offered: SavedState | None = None
        self._started_unix_s = time.time()
        self._lock: int | None = None
        self._database: Database | None = None
        self._damage: str | None = None

    def database(self) -> Database:
        """The open store. `ConfigError` or `StoreInUseError` if it is not this run's to use."""
        if self._database is not None and not self._database.is_in_place():
            self.close()
            self._events.report("store", f"{self.path} was removed or replaced while in use")
        if self._database is None:
            self._database = self._open()
        return self._database

    def drop(self, error: PackhalError) -> None:
        """After a failure: the next use starts from a new connection."""
        if isinstance(error, DamagedStoreError):
            self._damage = str(error)
        if self._database is not None:
            self._database.close()
            self._database = None

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
        if self._lock is not None:
            os.close(self._lock)
        self._database = self._lock = None

    def _open(self) -> Database:
        self._check_path()
        try:
            self._take_lock()
        except StoreInUseError:
            raise
        except UnavailableError:
            # A disk that cannot be written may still know which faults are latched.
            self._inspect()
            raise
        resumed = self._inspect()
        if self._damage is not None:
            self._set_aside()
            resumed = False
        database = Database(self.path)
        try:
            database.prepare(self._max_bytes)
            if not resumed:
                self.run = database.begin_run(self._info, self._started_unix_s)
        except PackhalError:
            database.close()
            raise
        return database

    def _check_path(self) -> None:
        with store_errors(self.path, "use"):
            self.path = Path(os.path.realpath(self.path))
            if self.path.is_dir():
                raise ConfigError(f"{self.path} is a folder; --store takes the name of a file")
            if self.path.exists() and not self.path.is_file():
                raise UnavailableError(f"cannot use {self.path}: it is not an ordinary file")
            self.path.parent.mkdir(parents=True, exist_ok=True)

    def _take_lock(self) -> None:
        for _ in range(_LOCK_TRIES):
            if self._lock is None:
                self._lock = take_lock(self.path)
            if self._lock is not None:
                return
            time.sleep(_LOCK_PAUSE_S)
        raise StoreInUseError(
            f"{self.path} is in use by another `packhal run`: stop that, or name another --store"
        )

    def _inspect(self) -> bool:
        """Look without writing. True if the store's newest run is this one."""
        reader, run, saved = StoreReader(self.path), None, None
        try:
            if os.path.lexists(self.path) and not reader.is_blank():
                run = reader.run()
                if run is not None and (other := self._info.other_rig(run.info)):
                    raise ConfigError(
                        f"{self.path} belongs to {other}. Name another file with --store, or give "
                        "this rig a `name` of its own; a rig that was renamed needs its old `name`"
                    )
                saved, self.last_trip = reader.saved(), reader.last_trip()
        except DamagedStoreError as error:
            self._damage = self._damage or str(error)
            return False
        ours = run is not None and (run.number, run.started_unix_s) == (
            self.run,
            self._started_unix_s,
        )
        if not ours and saved is not None and saved != self._offered:
            self._offered = saved
            self._offer(saved)
        self.faults_read = True
        return ours

    def _set_aside(self) -> None:
        message = f"{self._damage}. It is kept as {set_aside(self.path)}, and a new store is begun"
        if not self.faults_read:
            message += ". SAVED FAULTS COULD NOT BE READ: a fault that was latched is so no longer"
        self._events.report("store", message)
        self._damage, self.faults_read = None, True
