"""Hands records and state from the protection thread to the store's."""

import math
import secrets
import shutil
import tempfile
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from packhal.bms.snapshot import Record
from packhal.hal import ConfigError, PackhalError
from packhal.tools.service.event_queue import EventQueue
from packhal.tools.service.store_connection import StoreConnection, StoreInUseError
from packhal.tools.store.database import Batch, Database, PendingRequest
from packhal.tools.store.retention import Sampler
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import Answer, DamagedStoreError, DatedEvent, Sample, Tier
from packhal.tools.store.state import SavedState
from packhal.tools.worker import Worker

OPEN_TIMEOUT_S = 5.0
CLOSE_TIMEOUT_S = 5.0
RETRY_S = 5.0
STALLED_AFTER_S = 10.0
# On the rig's clock or the real one, whichever is faster.
_WRITE_EVERY_S = 4.0
_REQUEST_POLL_S = 0.25
_EVENT_TIMEOUT_S = 1.0


class StoreWriter:
    """With no `path` the store is a temporary one. Its lock is never held during I/O, and only
    `open`, `wait_for_events` and `close` wait at all."""

    def __init__(
        self, path: Path | None, info: RigInfo, max_bytes: int, events: EventQueue
    ) -> None:
        self._scratch = None
        if path is None:
            self._scratch = Path(tempfile.gettempdir(), f"packhal-{secrets.token_hex(6)}")
            path = self._scratch / "simulation.db"
        self.path = path
        self.requests: deque[PendingRequest] = deque()
        self._max_bytes = max_bytes
        self.connection = StoreConnection(path, info, max_bytes, events, self._offer)
        self._worker = Worker("store", self._step, idle_s=_REQUEST_POLL_S, last=self._release)
        self._sampler = Sampler()
        self._lock = threading.Condition()
        self._batch = Batch()
        self._found: list[SavedState] = []
        self._saved: SavedState | None = None
        self._record: Record | None = None
        self._written_to: Database | None = None
        self._passed_on: list[PendingRequest] = []
        self._events_put = self._events_written = 0
        self._tried = threading.Event()
        self._failure: PackhalError | None = None
        self._retry_s = self._written_s = self._next_write_s = -math.inf
        self._due = False

    def open(self) -> None:
        """Wait a bounded time for the saved state. Raises only if the store is not this run's."""
        self._worker.start()
        self._tried.wait(OPEN_TIMEOUT_S)
        failure = self._failure
        refused = isinstance(failure, ConfigError | StoreInUseError)
        if failure is not None and refused and not isinstance(failure, DamagedStoreError):
            self._retry_s = math.inf
            raise failure

    @property
    def trouble(self) -> str | None:
        """Why nothing is being saved."""
        if self._failure is not None:
            why = str(self._failure)
        elif not self._tried.is_set() or self._worker.busy_s > STALLED_AFTER_S:
            why = f"the disk of {self.path} does not answer"
        else:
            return None
        why += ". Protection goes on, but nothing is being saved"
        if not self.connection.faults_read:
            why += ". SAVED FAULTS COULD NOT BE READ: a fault that was latched is not in force"
        return why

    def take_found(self) -> list[SavedState]:
        """States found in the store. Until one is taken, its faults join whatever is written."""
        if not self._found:
            return []
        with self._lock:
            self._keep_found_faults()
            found, self._found = self._found, []
        return found

    def put(
        self,
        sample: Sample,
        events: Sequence[DatedEvent],
        saved: SavedState | None,
        answers: Mapping[int, Answer],
    ) -> None:
        """A `saved` state has the batch written at once, in one transaction with its events."""
        samples, time_s = self._sampler.choose(sample), sample.record.time_s
        self._record = sample.record
        if samples or saved is not None:
            with self._lock:
                self._batch.answers |= answers
                self._add(samples, events, saved)
                if saved is not None or time_s >= self._next_write_s:
                    self._due, self._next_write_s = True, time_s + _WRITE_EVERY_S
                    self._worker.wake()

    def wait_for_events(self) -> None:
        """For outputs: what a person has been shown should not be lost to a kill."""
        if self._failure is None and self._worker.busy_s < _EVENT_TIMEOUT_S:
            with self._lock:
                count = self._events_put
                self._lock.wait_for(lambda: self._events_written >= count, _EVENT_TIMEOUT_S)

    def close(self, events: Sequence[DatedEvent] = (), saved: SavedState | None = None) -> bool:
        """False if something could not be saved."""
        with self._lock:
            self._add(self._sampler.last(), events, saved)
        return self._worker.finish(CLOSE_TIMEOUT_S) and not self._batch

    def _add(
        self,
        samples: list[tuple[Tier, Sample]],
        events: Sequence[DatedEvent],
        saved: SavedState | None,
    ) -> None:
        self._batch.samples += samples
        self._batch.record = self._record
        self._batch.events += events
        self._events_put += len(events)
        if saved is not None:
            self._batch.saved = self._saved = saved

    def _keep_found_faults(self) -> None:
        for found in self._found:
            if self._saved is not None:
                self._batch.saved = self._saved = self._saved.with_faults_of(found)

    def _offer(self, saved: SavedState) -> None:
        with self._lock:
            self._found.append(saved)

    def _step(self) -> None:
        last_chance = self._worker.finishing and self._retry_s < math.inf
        if time.monotonic() < self._retry_s and not last_chance:
            return
        try:
            try:
                self._serve()
            except DamagedStoreError as error:
                self.connection.drop(error)
                self._serve()
            self._failure = None
        # Whatever went wrong, this thread has to live on, and a person has to hear of it.
        except Exception as error:
            failure = error if isinstance(error, PackhalError) else PackhalError(repr(error))
            self._failure, self._retry_s = failure, time.monotonic() + RETRY_S
            self.connection.drop(failure)
        self._tried.set()

    def _serve(self) -> None:
        database = self.connection.database()
        self._write(database)
        waiting = database.requests()
        self.requests.extend(request for request in waiting if request not in self._passed_on)
        self._passed_on = waiting

    def _write(self, database: Database) -> None:
        waited = time.monotonic() - self._written_s > _WRITE_EVERY_S + _REQUEST_POLL_S
        with self._lock:
            batch, count = self._batch, self._events_put
            if database is not self._written_to:
                # It may be a new file, in place of a damaged one.
                self._written_to, batch.saved = database, self._saved
            self._keep_found_faults()
            due = self._due or batch.saved or waited or self._failure or self._worker.finishing
            if not (batch and due):
                return
            self._batch, self._due = Batch(), False
        try:
            self._commit(database, batch)
        except Exception:
            with self._lock:
                batch.add(self._batch)
                self._batch = batch
            raise
        self._written_s = time.monotonic()
        with self._lock:
            self._events_written = count
            self._lock.notify_all()

    def _commit(self, database: Database, batch: Batch) -> None:
        run = self.connection.run
        if self._failure is not None:
            # A disk with no room for the samples may still have some for what matters most.
            urgent = Batch(batch.events, saved=batch.saved, answers=batch.answers)
            database.write(run, urgent, durable=True)
            batch.events.clear()
        durable = bool(batch.events) and self._scratch is None
        database.write(run, batch, durable=durable, max_bytes=self._max_bytes)

    def _release(self) -> None:
        self.connection.close()
        if self._scratch is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)
