"""Reads a store, with or without a service writing to it, and with no right to write."""

import json
import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from packhal.bms.events import EventKind
from packhal.bms.snapshot import Record
from packhal.hal import ConfigError, PackhalError, UnavailableError
from packhal.tools.files import refuse_overwrite
from packhal.tools.store import schema
from packhal.tools.store.retention import AROUND_TRIP_CYCLES
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import CYCLE_BITS, LAST_CYCLE, DatedEvent, Sample, Tier
from packhal.tools.store.state import SavedState

_PAGE_ROWS = 2000
_BUSY_TIMEOUT_S = 2.0
# Twice the supervisor's rate: it only narrows a search that the times then decide.
_MOST_CYCLES_PER_S = 10


@dataclass(frozen=True, slots=True)
class Run:
    number: int
    started_unix_s: float
    info: RigInfo


@dataclass(frozen=True, slots=True)
class Span:
    """Some of a store's samples."""

    first_id: int = 0
    last_id: int = (1 << 63) - 1

    since_s: float = -math.inf
    """Within the run that it begins in."""

    @classmethod
    def of_run(cls, run: int, first_cycle: int = 0, last_cycle: int = LAST_CYCLE) -> "Span":
        return cls(run << CYCLE_BITS | max(0, first_cycle), run << CYCLE_BITS | last_cycle)


class StoreReader:
    """Each query has a short connection of its own. A reader that waits for its terminal thus
    holds nothing, and cannot keep the writer from folding its log back into the file."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))

    def is_blank(self) -> bool:
        with self._connection() as connection:
            return schema.is_blank(connection, self.path)

    def run(self, number: int | None = None) -> Run | None:
        """By default the newest."""
        with self._tables() as connection:
            row = connection.execute(
                "SELECT * FROM runs WHERE ?1 IS NULL OR run = ?1 ORDER BY run DESC LIMIT 1",
                (number,),
            ).fetchone()
            return row and Run(row[0], row[1], RigInfo.model_validate(json.loads(row[2])))

    def need_run(self, number: int | None = None) -> Run:
        if (newest := self.run()) is None:
            raise ConfigError(f"{self.path} holds no run yet")
        if number is None:
            return newest
        if 0 < number <= newest.number and (run := self.run(number)) is not None:
            return run
        raise ConfigError(f"{self.path} has no run {number}; the newest is {newest.number}")

    def saved(self) -> SavedState | None:
        """Raises what `SavedState.check` raises."""
        with self._tables() as connection:
            row = connection.execute("SELECT saved FROM state").fetchone()
            saved = None if row is None else SavedState(dict(json.loads(row[0])))
        if saved is not None:
            saved.check(self.path)
        return saved

    def last_record(self) -> Record | None:
        with self._tables() as connection:
            row = connection.execute("SELECT record FROM state").fetchone()
            return schema.read_record(json.loads(row[0])) if row and row[0] else None

    def events(self, *, after: int = 0, last: int | None = None) -> Iterator[DatedEvent]:
        """Oldest first: those whose id is above `after`, or only the `last` of them."""
        if last is not None:
            with self._tables() as connection:
                (newest,) = connection.execute("SELECT max(id) FROM events").fetchone()
            after = max(after, (newest or 0) - last)
        while page := self._events("id > ?", after):
            yield from page
            after = page[-1].id or 0

    def last_trip(self) -> DatedEvent | None:
        """Among the newest events only, since the start of protection waits for this."""
        with suppress(PackhalError):
            trips = [e for e in self.events(last=_PAGE_ROWS) if e.kind is EventKind.TRIP]
            return trips[-1] if trips else None
        return None

    def samples(self, span: Span) -> Iterator[Sample]:
        """In the order in which they were taken."""
        query = " UNION ".join(
            f"SELECT {schema.SAMPLE_COLUMNS} FROM {tier} WHERE id BETWEEN ?1 AND ?2"
            for tier in Tier
        )
        first_id, since = span.first_id, (span.first_id >> CYCLE_BITS, span.since_s)
        while True:
            with self._tables() as connection:
                rows = connection.execute(
                    f"{query} ORDER BY id LIMIT {_PAGE_ROWS}", (first_id, span.last_id)
                ).fetchall()
                page = [schema.read_sample(row) for row in rows]
            yield from (sample for sample in page if (sample.run, sample.record.time_s) >= since)
            if len(rows) < _PAGE_ROWS:
                return
            first_id = rows[-1][0] + 1

    def end_of(self, run: int, seconds: float, *, across_restarts: bool = False) -> Span:
        """The last `seconds` of a run. The time between two runs counts, by the wall clock."""
        span = whole = Span.of_run(run)
        start_id, began_unix_s = whole.last_id, -math.inf
        while (newest := self._newest(start_id)) is not None:
            number, time_s, unix_s = newest
            start_id = number & ~LAST_CYCLE
            seconds -= max(0.0, began_unix_s - unix_s)
            if seconds <= 0 or (start_id < whole.first_id and not across_restarts):
                break
            first_id = number - math.ceil(min(seconds * _MOST_CYCLES_PER_S, LAST_CYCLE))
            span = Span(max(first_id, start_id), whole.last_id, time_s - seconds)
            seconds, began_unix_s = seconds - time_s, unix_s - time_s
        return span

    def select(
        self, run: int | None, event: int | None, last_s: float | None, *, across_restarts: bool
    ) -> tuple[Run, Span]:
        """What `--run`, `--event` and `--last` choose, and the run that it ends in."""
        if event is None:
            chosen, across = self.need_run(run), across_restarts and run is None
            if last_s is not None:
                return chosen, self.end_of(chosen.number, last_s, across_restarts=across)
            return chosen, Span() if across else Span.of_run(chosen.number)
        if run is not None or last_s is not None:
            raise ConfigError("--event chooses by itself: give neither --run nor --last with it")
        found = self._events("id = ?", event) if 0 < event < 1 << 63 else []
        if not found:
            raise ConfigError(f"{self.path} has no event {event}; `packhal events` lists them")
        if (cycle := found[0].cycle) is None:
            raise ConfigError(f"event {event} has no readings, since no service ran at the time")
        chosen, around = self.need_run(found[0].run), AROUND_TRIP_CYCLES
        return chosen, Span.of_run(chosen.number, cycle - around, cycle + around)

    def no_samples(self) -> ConfigError:
        return ConfigError(f"{self.path} holds no samples of that time; they may have been thinned")

    def refuse_overwrite(self, output: Path) -> None:
        """`ConfigError` if writing `output` would destroy the store."""
        refuse_overwrite(output, *(beside(self.path, end) for end in ("", "-wal", "-shm", ".lock")))

    def _newest(self, before_id: int) -> tuple[int, float, float] | None:
        """The id, `time_s` and `unix_s` of a sample."""
        query = " UNION ALL ".join(
            f"SELECT id, time_s, unix_s FROM {t} WHERE id < ?1" for t in Tier
        )
        with self._tables() as connection:
            row = connection.execute(f"{query} ORDER BY id DESC LIMIT 1", (before_id,)).fetchone()
            return row and (int(row[0]), float(row[1]), float(row[2]))

    def _events(self, condition: str, number: int) -> list[DatedEvent]:
        with self._tables() as connection:
            connection.row_factory = sqlite3.Row
            rows = connection.execute(
                f"SELECT * FROM events WHERE {condition} ORDER BY id LIMIT {_PAGE_ROWS}", (number,)
            )
            return [schema.read_event(dict(row)) for row in rows]

    @contextmanager
    def _tables(self) -> Iterator[sqlite3.Connection]:
        with self._connection() as connection:
            if schema.is_blank(connection, self.path):
                raise ConfigError(f"{self.path} holds no run yet")
            yield connection

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        with schema.store_errors(self.path, "read"):
            if not self.path.is_file():
                raise ConfigError(f"there is no store {self.path}")
            if not os.access(self.path, os.R_OK):
                raise UnavailableError(f"cannot read {self.path}: this user has no right to")
            # With no log there is no writer. An ordinary connection would then make a log, which
            # it may have no right to, and which the next writer may have no right to use.
            mode = "mode=ro" if beside(self.path, "-wal").exists() else "immutable=1"
            uri = f"{self.path.as_uri()}?{mode}"
            with closing(sqlite3.connect(uri, uri=True, timeout=_BUSY_TIMEOUT_S)) as connection:
                yield connection


def beside(store: Path, suffix: str) -> Path:
    return store.with_name(store.name + suffix)
