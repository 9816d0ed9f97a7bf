"""Which cycles are stored, and for how long.

A store is held under its size by dropping the oldest rows of whichever table has the most. The
tables thus come to be equally long, and each tier reaches about ten times as far back as the one
before. Events go only once they outnumber the samples of every tier.
"""

import math
import sqlite3
from collections import deque

from packhal.bms.events import EventKind
from packhal.tools.store.schema import CYCLE_BITS, Sample, Tier

AROUND_TRIP_CYCLES = 50
_LONGEST_LOG_BYTES = 4_000_000
# Bounds one transaction, so that a limit that was lowered does not hold events up.
_MOST_ROUNDS = 10
_ROWS_AT_ONCE = (16, 1000)
_MOST_PAGES_RETURNED = 256
_SPARE_PAGES = 4
# SQLite's index of the write-ahead log, the "-shm" file.
_LOG_INDEX_BYTES = 32_768


class Sampler:
    """Keeps one cycle a second, each cycle with an event, and every cycle around a trip."""

    def __init__(self) -> None:
        self._second = -math.inf
        self._recent: deque[Sample] = deque(maxlen=AROUND_TRIP_CYCLES + 1)
        self._cycles_after_trip = 0
        self._unkept: Sample | None = None

    def choose(self, sample: Sample) -> list[tuple[Tier, Sample]]:
        events = sample.record.events
        tier = self._tier(sample.record.time_s) or (Tier.SECONDS if events else None)
        chosen = [] if tier is None else [(tier, sample)]
        self._recent.append(sample)
        if events and any(event.kind is EventKind.TRIP for event in events):
            self._cycles_after_trip = AROUND_TRIP_CYCLES + 1
        if self._cycles_after_trip:
            self._cycles_after_trip -= 1
            chosen += [(Tier.TRIPS, recent) for recent in self._recent]
            self._recent.clear()
        self._unkept = None if chosen else sample
        return chosen

    def last(self) -> list[tuple[Tier, Sample]]:
        """The run's last cycle, if it has not been kept already."""
        return [] if self._unkept is None else [(Tier.SECONDS, self._unkept)]

    def _tier(self, time_s: float) -> Tier | None:
        before, second = self._second, math.floor(time_s)
        if second <= before:
            return None
        self._second = second
        if second - second % 120 > before:
            return Tier.MINUTES
        return Tier.TENS if second - second % 10 > before else Tier.SECONDS


def log_bytes(max_bytes: int) -> int:
    """The write-ahead log's share of the size."""
    return min(max_bytes // 8, _LONGEST_LOG_BYTES)


def thin(sql: sqlite3.Connection, max_bytes: int) -> None:
    # The log passes its share by one transaction before it is written back.
    budget = max_bytes - 2 * log_bytes(max_bytes) - _LOG_INDEX_BYTES
    for _ in range(_MOST_ROUNDS):
        pages, free, page_bytes = sql.execute(
            "SELECT * FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchall()[0]
        excess = pages - free - budget // page_bytes
        if excess <= 0:
            break
        _drop_oldest(sql, share=max(0.01, 2 * excess / pages))
    # Free pages within the budget are left for the next rows: moving pages wears the card.
    for _ in range(min(pages - budget // page_bytes - _SPARE_PAGES, free, _MOST_PAGES_RETURNED)):
        sql.execute("PRAGMA incremental_vacuum(1)").fetchall()


def _drop_oldest(sql: sqlite3.Connection, share: float) -> None:
    counters = {tier.value: "place" for tier in Tier} | {"events": "id"}
    lengths = sql.execute(
        " UNION ALL ".join(
            f"SELECT coalesce((SELECT {counter} FROM {table} ORDER BY id DESC LIMIT 1) - "
            f"(SELECT {counter} FROM {table} ORDER BY id LIMIT 1), 0), '{table}'"
            for table, counter in counters.items()
        )
    ).fetchall()
    length, table = max(lengths)
    fewest, most = _ROWS_AT_ONCE
    # The newest row stays, since the next one's number follows from it.
    rows = min(length, max(fewest, min(most, round(length * min(share, 0.25)))))
    sql.execute(
        f"DELETE FROM {table} WHERE id < (SELECT id FROM {table} ORDER BY id LIMIT 1 OFFSET {rows})"
    )
    if table == "events":
        _drop_empty_runs(sql)


def _drop_empty_runs(sql: sqlite3.Connection) -> None:
    no_samples = " AND ".join(
        f"NOT EXISTS (SELECT 1 FROM {tier} "
        f"WHERE id >= run << {CYCLE_BITS} AND id < (run + 1) << {CYCLE_BITS})"
        for tier in Tier
    )
    no_events = "run < (SELECT run FROM events ORDER BY id LIMIT 1)"
    sql.execute(f"DELETE FROM runs WHERE {no_events} AND {no_samples}")
