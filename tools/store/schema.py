"""The tables of a store, and how records become rows.

Order comes from run and cycle numbers alone. The wall clock is only ever a label.
"""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import TypeAdapter

from packhal.bms.events import Event, EventKind
from packhal.bms.snapshot import Record
from packhal.hal import ConfigError, UnavailableError
from packhal.tools.terminal import json_line

VERSION = 1
APPLICATION_ID = int.from_bytes(b"PHAL")
# A sample's id is its run's number above its cycle's, which lasts for 400 years.
CYCLE_BITS = 36
LAST_CYCLE = (1 << CYCLE_BITS) - 1


class Tier(StrEnum):
    """A sample is filed by how long it deserves to live, so thinning rewrites nothing."""

    SECONDS = "samples_1s"
    TENS = "samples_10s"
    MINUTES = "samples_120s"
    TRIPS = "samples_trips"


class Sample(NamedTuple):
    run: int
    """0 until it is stored."""

    cycle: int
    unix_s: float
    record: Record


@dataclass(frozen=True, slots=True, kw_only=True)
class DatedEvent(Event):
    """If no service ran at the time, `time_s` is NaN. Only a stored one has an `id` and a `run`."""

    unix_s: float | None
    cycle: int | None = None
    id: int | None = None
    run: int | None = None

    @classmethod
    def of(cls, event: Event, unix_s: float, cycle: int | None = None) -> Self:
        return cls(*(getattr(event, name) for name in _EVENT_FIELDS), unix_s=unix_s, cycle=cycle)


class Request(NamedTuple):
    """What a person asks of the service. The `action` is the command's name, such as "clear"."""

    action: str
    argument: str | None = None


class Answer(NamedTuple):
    changed: tuple[str, ...] = ()
    """For "clear", the faults that were released; for "reload", the keys that were taken."""

    refusal: str | None = None
    """Why it was not done. This and `note` are for a person to read."""

    note: str = ""


STORED = tuple(field.name for field in fields(Record) if field.metadata["stored"])
# The tables have a column for each of these. Every other stored field goes into `more`, as JSON.
NUMBERS = (
    "time_s",
    "pack_v",
    "current_a",
    "fet_temperature_c",
    "soc",
    "soc_sigma",
    "counted_ah",
    "charge_limit_a",
    "discharge_limit_a",
)
FETS = ("charge_fet", "discharge_fet")
COLUMNS = (*NUMBERS, *FETS)
_MORE = [name for name in STORED if name not in COLUMNS]
INSULATION = (
    "status",
    "ohm_per_volt",
    "r_pos_ohm",
    "r_pos_low_ohm",
    "r_neg_ohm",
    "r_neg_low_ohm",
    "battery_v",
)
SAMPLE_COLUMNS = ", ".join(("id", "unix_s", *COLUMNS, "more"))
_EVENT_FIELDS = (
    "time_s",
    "kind",
    "cause",
    "message",
    "value",
    "limit",
    "unit",
    "action",
    "recovery",
)
_EVENT_COLUMNS = ("cycle", "unix_s", *_EVENT_FIELDS)
EVENT_COLUMNS = ", ".join(f'"{name}"' for name in ("run", *_EVENT_COLUMNS))

# `place` counts a table's rows, so that their number is known without reading them all.
_SAMPLES = ", ".join(
    (
        "place INTEGER NOT NULL, id INTEGER PRIMARY KEY, unix_s REAL",
        *(f"{name} REAL" for name in NUMBERS),
        *(f"{name} INTEGER" for name in FETS),
        "more TEXT NOT NULL",
    )
)
_ALL_SAMPLES = " UNION ".join(
    f"SELECT id >> {CYCLE_BITS} AS run, {SAMPLE_COLUMNS} FROM {tier}" for tier in Tier
)
CREATE = f"""
CREATE TABLE runs (run INTEGER PRIMARY KEY, started_unix_s REAL NOT NULL, facts TEXT NOT NULL);
CREATE TABLE state (id INTEGER PRIMARY KEY CHECK (id = 1), saved TEXT NOT NULL, record TEXT);
CREATE TABLE requests (
    id INTEGER PRIMARY KEY AUTOINCREMENT, fault TEXT, expires_s REAL NOT NULL, cleared TEXT);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, cycle INTEGER, unix_s REAL, time_s REAL,
    kind TEXT NOT NULL, cause TEXT NOT NULL, message TEXT NOT NULL, value REAL, "limit" REAL,
    unit TEXT NOT NULL, action TEXT NOT NULL, recovery TEXT NOT NULL);
{"".join(f"CREATE TABLE {tier} ({_SAMPLES});" for tier in Tier)}
CREATE VIEW samples AS {_ALL_SAMPLES};
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
"""


class DamagedStoreError(ConfigError):
    """The file was a store, or may have been, and cannot be read."""

    def __init__(self, path: Path, why: object) -> None:
        super().__init__(f"{path} is damaged or is not a packhal store: {why}")


@contextmanager
def store_errors(path: Path, doing: str) -> Iterator[None]:
    """`DamagedStoreError` if the content is at fault, `UnavailableError` if the disk is."""
    try:
        yield
    except ConfigError:
        raise
    except OSError as error:
        raise UnavailableError(f"cannot {doing} {path}: {error.strerror or error}") from error
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        # SQLITE_ERROR is a missing table or column.
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            raise DamagedStoreError(path, error) from error
        raise UnavailableError(f"cannot {doing} {path}: {error}") from error
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise DamagedStoreError(path, "an entry is garbled") from error


def is_blank(connection: sqlite3.Connection, path: Path) -> bool:
    """Whether it has no tables yet. `ConfigError` if it has some that are not ours to touch."""
    ((application, version, tables),) = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    )
    if version > VERSION and application in (0, APPLICATION_ID):
        raise ConfigError(
            f"{path} is a store of version {version}, and this packhal reads up to {VERSION}: "
            "upgrade packhal, or name another file with --store"
        )
    if tables and application != APPLICATION_ID:
        raise ConfigError(f"{path} is another program's database, not a packhal store")
    return not tables


def sample_row(run: int, sample: Sample) -> list[object]:
    record = sample.record
    more = {name: v for name in _MORE if (v := getattr(record, name)) not in (None, (), {})}
    if record.insulation is not None:
        flat = record.insulation.as_record()
        more["insulation"] = {name: flat[name] for name in INSULATION}
    columns = [getattr(record, name) for name in COLUMNS]
    return [run << CYCLE_BITS | sample.cycle, sample.unix_s, *columns, json_line(more)]


def read_sample(row: Sequence[Any]) -> Sample:
    number, unix_s, *columns, more = row
    record = read_record(json.loads(more) | dict(zip(COLUMNS, columns, strict=True)))
    return Sample(number >> CYCLE_BITS, number & LAST_CYCLE, float(unix_s), record)


def sample_json(sample: Sample, simulated: bool) -> str:
    whole = sample.record.as_json()
    stored = {name: whole[name] for name in STORED}
    if whole["insulation"] is not None:
        stored["insulation"] = {name: whole["insulation"][name] for name in INSULATION}
    return json_line({"run": sample.run, "unix_s": sample.unix_s, **stored, "simulated": simulated})


def read_record(data: Mapping[str, Any]) -> Record:
    """The reverse of `Record.as_json`. `ValueError` or `KeyError` if it is garbled."""
    if (flat := data.get("insulation")) is not None:
        estimates = {
            name: {
                "value": flat.get(f"{name}_{unit}"),
                "low": flat.get(f"{name}_low_{unit}") or 0.0,
                "high": flat.get(f"{name}_high_{unit}"),
            }
            for name, unit in (("r_pos", "ohm"), ("r_neg", "ohm"), ("capacitance", "f"))
        }
        data = {**data, "insulation": flat | estimates}
    return _record_reader().validate_python({**data, "time_s": data["time_s"]})


@cache
def _record_reader() -> TypeAdapter[Record]:
    return TypeAdapter(Record)


def event_row(run: int, event: DatedEvent) -> list[object]:
    # A message can quote a file name that is not UTF-8.
    values = [run, *(getattr(event, name) for name in _EVENT_COLUMNS)]
    return [
        v.encode(errors="backslashreplace").decode() if isinstance(v, str) else v for v in values
    ]


def read_event(data: Mapping[str, Any]) -> DatedEvent:
    """From a row or from JSON."""
    values: dict[str, Any] = {name: data.get(name) for name in ("id", "run", "cycle")}
    for name in ("cause", "message", "unit", "action", "recovery"):
        values[name] = str(data[name])
    for name in ("unix_s", "value", "limit"):
        values[name] = None if data[name] is None else float(data[name])
    time_s = math.nan if data["time_s"] is None else float(data["time_s"])
    return DatedEvent(time_s, EventKind(data["kind"]), **values)


def request_text(request: Request) -> str | None:
    """For the column `fault`. A request to clear is the bare name, as every release knows it; any
    other has a space in it, which no fault's name has."""
    action, argument = request
    return argument if action == "clear" else f"{action} {argument or ''}"


def read_request(text: str | None) -> Request:
    action, space, argument = (text or "").partition(" ")
    return Request(action, argument or None) if space else Request("clear", text)


def answer_text(answer: Answer) -> str:
    """For the column `cleared`. A bare list is what every release knows."""
    return json_line(answer._asdict() if answer.refusal or answer.note else answer.changed)


def read_answer(text: str) -> Answer:
    if isinstance(found := json.loads(text), list):
        return Answer(tuple(found))
    return Answer(tuple(found["changed"]), found["refusal"], found["note"])
