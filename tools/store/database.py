"""Writes a store. Every call may wait for the disk."""

import itertools
import os
import sqlite3
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from packhal.bms.snapshot import Record
from packhal.tools.rig.lock import try_lock
from packhal.tools.store import schema
from packhal.tools.store.reader import beside
from packhal.tools.store.retention import log_bytes, thin
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import Answer, DatedEvent, Request, Sample, Tier
from packhal.tools.store.state import SavedState
from packhal.tools.terminal import json_line

DEFAULT_MAX_BYTES = 256_000_000
_PAGE_BYTES = 4096
_BUSY_TIMEOUT_S = 2.0
# What waits in memory for a disk that is away: over an hour of samples.
_MOST_WAITING = 5000
# Each statement has to win the interpreter back from a fast simulation, so it carries many rows.
_ROWS_PER_STATEMENT = 500
# Each number of rows makes another statement, and a long one is large.
_CACHED_STATEMENTS = 24


class PendingRequest(NamedTuple):
    id: int
    request: Request

    expires_s: float
    """On the monotonic clock."""


@dataclass(slots=True)
class Batch:
    """What goes into one transaction."""

    events: deque[DatedEvent] = field(default_factory=lambda: deque(maxlen=_MOST_WAITING))
    samples: deque[tuple[Tier, Sample]] = field(default_factory=lambda: deque(maxlen=_MOST_WAITING))
    saved: SavedState | None = None
    record: Record | None = None
    answers: dict[int, Answer] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.events or self.samples or self.saved or self.answers)

    def add(self, later: "Batch") -> None:
        self.events += later.events
        self.samples += later.samples
        self.saved, self.record = later.saved or self.saved, later.record or self.record
        self.answers |= later.answers


class Database:
    """Raises `DamagedStoreError`, or `UnavailableError` for the disk. Use it from one thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with schema.store_errors(path, "write"):
            # SQLite would deny the group writing whatever the umask, and so `packhal clear`.
            with suppress(FileExistsError):
                path.touch(exist_ok=False)
            self._sql = sqlite3.connect(
                path,
                timeout=_BUSY_TIMEOUT_S,
                isolation_level=None,
                cached_statements=_CACHED_STATEMENTS,
            )
            self._inode = path.stat().st_ino

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._sql.close()

    def is_in_place(self) -> bool:
        """False once the file has been deleted or replaced under this connection."""
        with suppress(OSError):
            return self.path.stat().st_ino == self._inode
        return False

    def prepare(self, max_bytes: int) -> None:
        """Set a service's connection up, and make the tables if there are none."""
        with schema.store_errors(self.path, "write"):
            blank = schema.is_blank(self._sql, self.path)
            if blank:
                # With the journal in memory, a kill leaves none that a reader would have to undo.
                self._sql.executescript(
                    f"PRAGMA page_size = {_PAGE_BYTES}; PRAGMA journal_mode = MEMORY;"
                    "PRAGMA auto_vacuum = INCREMENTAL;"
                )
            self._sql.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA secure_delete = OFF;"
                f"PRAGMA wal_autocheckpoint = {log_bytes(max_bytes) // _PAGE_BYTES};"
                f"PRAGMA journal_size_limit = {log_bytes(max_bytes)};"
            )
            if blank:
                self._sql.executescript(f"BEGIN IMMEDIATE; {schema.CREATE} COMMIT;")

    def begin_run(self, info: RigInfo, unix_s: float) -> int:
        with self._transaction():
            # A request that an earlier run left must not clear a later fault.
            self._sql.execute("DELETE FROM requests")
            cursor = self._sql.execute(
                "INSERT INTO runs VALUES (NULL, ?, ?)", (unix_s, json_line(info.model_dump()))
            )
        return cursor.lastrowid or 0

    def write(self, run: int, batch: Batch, *, durable: bool, max_bytes: int | None = None) -> None:
        """All of it or none. It outlives a kill; if `durable`, also a power cut."""
        with self._transaction(durable):
            rows = [schema.event_row(run, event) for event in batch.events]
            self._insert(f"events ({schema.EVENT_COLUMNS})", rows)
            for tier in Tier:
                self._add_samples(run, tier, [sample for t, sample in batch.samples if t is tier])
            if batch.saved is not None:
                self._sql.execute(
                    "INSERT INTO state VALUES (1, ?1, ?2) "
                    "ON CONFLICT (id) DO UPDATE SET saved = ?1, record = coalesce(?2, record)",
                    (
                        json_line(batch.saved.data),
                        batch.record and json_line(batch.record.as_json()),
                    ),
                )
            for number, answer in batch.answers.items():
                self._sql.execute(
                    "UPDATE requests SET cleared = ? WHERE id = ?",
                    (schema.answer_text(answer), number),
                )
            if max_bytes is not None:
                thin(self._sql, max_bytes)

    def ask(self, request: Request, expires_s: float) -> int:
        with self._transaction():
            cursor = self._sql.execute(
                "INSERT INTO requests VALUES (NULL, ?, ?, NULL)",
                (schema.request_text(request), expires_s),
            )
        return cursor.lastrowid or 0

    def requests(self) -> list[PendingRequest]:
        """Those that have no answer yet."""
        with schema.store_errors(self.path, "read"):
            rows = self._sql.execute(
                "SELECT id, fault, expires_s FROM requests WHERE cleared IS NULL ORDER BY id"
            )
            return [PendingRequest(n, schema.read_request(text), float(s)) for n, text, s in rows]

    def answer(self, request: int) -> Answer | None:
        with schema.store_errors(self.path, "read"):
            rows = self._sql.execute("SELECT cleared FROM requests WHERE id = ?", (request,))
            return next((schema.read_answer(text) for (text,) in rows.fetchall() if text), None)

    def withdraw(self, request: int) -> None:
        with self._transaction():
            self._sql.execute("DELETE FROM requests WHERE id = ?", (request,))

    def _add_samples(self, run: int, tier: Tier, samples: list[Sample]) -> None:
        if not samples:
            return
        newest = self._sql.execute(f"SELECT place FROM {tier} ORDER BY id DESC LIMIT 1").fetchall()
        first = newest[0][0] + 1 if newest else 1
        self._insert(tier, [[n, *schema.sample_row(run, s)] for n, s in enumerate(samples, first)])

    def _insert(self, into: str, rows: list[list[object]]) -> None:
        for start in range(0, len(rows), _ROWS_PER_STATEMENT):
            some = rows[start : start + _ROWS_PER_STATEMENT]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            # A commit that reported a failure may have landed all the same, and is tried again.
            self._sql.execute(
                f"INSERT OR REPLACE INTO {into} VALUES {marks}",
                list(itertools.chain.from_iterable(some)),
            )

    @contextmanager
    def _transaction(self, durable: bool = False) -> Iterator[None]:
        with schema.store_errors(self.path, "write"):
            self._sql.executescript(
                f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}; BEGIN IMMEDIATE"
            )
            with self._sql:
                yield


def take_lock(store: Path) -> int | None:
    """The descriptor that makes its holder the store's one owner; None if it has another."""
    path = beside(store, ".lock")
    with schema.store_errors(store, "write"):
        # Not for all to read, since whoever can open it can hold it.
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o660)
    if not try_lock(descriptor):
        os.close(descriptor)
        return None
    if sys.platform != "win32" and os.geteuid() == 0 and os.fstat(descriptor).st_nlink == 1:
        # `sudo packhal clear` must not leave a file that the service cannot open.
        with suppress(OSError):
            os.fchown(descriptor, store.stat().st_uid, store.stat().st_gid)
    return descriptor


def set_aside(store: Path) -> Path:
    """Rename a damaged store, with its log, to a name that is not taken."""
    with schema.store_errors(store, "set aside"):
        names = (beside(store, f".damaged-{number}") for number in itertools.count(1))
        aside = next(n for n in names if not any(beside(n, end).exists() for end in ("", "-wal")))
        for suffix in ("-wal", "-shm", "-journal", ""):
            with suppress(FileNotFoundError):
                beside(store, suffix).rename(beside(aside, suffix))
    return aside
