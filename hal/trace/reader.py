"""Reads a trace file."""

import io
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from packhal.hal.errors import ConfigError
from packhal.hal.trace.encoding import Decoder, finite_number, whole_number
from packhal.hal.trace.steps import HEADER_KEY, VERSION, Entry

MAX_BYTES = 128 << 20
MAX_LINE_LENGTH = 32 << 20


@dataclass(slots=True)
class Trace:
    start_s: float
    entries: list[Entry]

    ending: str
    """Why the entries stop where they do."""

    simulated: bool


def read_trace(path: str | os.PathLike[str]) -> Trace:
    """Everything up to the first dropped record: what follows a hole cannot be replayed."""
    lines = (
        (number, line) for number, line in enumerate(_read_text(path), start=1) if line.strip()
    )
    number, line = next(lines, (1, ""))
    header = _header(path, line)
    trace = Trace(0.0, [], "the file is cut short", header.get("simulated") is True)
    decoder = Decoder()
    try:
        trace.start_s = finite_number(header.get("start_s"))
        if dropped := whole_number(header.get("dropped")):
            trace.ending = f"the last {dropped} records were dropped"
        for number, line in lines:
            if not line.endswith("\n") and not _is_json(line):
                break  # The program died as it wrote this.
            record = _parse(line)
            if "end" in record:
                trace.ending = "the recording ends"
                if extra := next(lines, None):
                    number = extra[0]
                    raise ValueError("it follows the end; keep one recording in a file")
                break
            if "dropped" in record:
                trace.ending = f"records were dropped at line {number}"
                break
            trace.entries.append(decoder.decode(record, number))
    except ValueError as error:
        raise ConfigError(f"{path}, line {number}: {error}") from error
    return trace


def _read_text(path: str | os.PathLike[str]) -> io.StringIO:
    too_large = ConfigError(
        f"{path} is larger than {MAX_BYTES >> 20} MB; its first lines alone are a trace too"
    )
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise too_large
        with Path(path).open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the trace {path}: {error.strerror or error}") from error
    if len(data) > MAX_BYTES:
        raise too_large
    # We write ASCII, but an editor or a shell's redirection may have saved it as UTF-16.
    return io.StringIO(data.decode(json.detect_encoding(data), "replace"), newline=None)


def _header(path: str | os.PathLike[str], line: str) -> dict[str, Any]:
    header = _parse(line) if _is_json(line) else {}
    version = header.get(HEADER_KEY)
    if type(version) is not int or version < 1:
        raise ConfigError(
            f'{path} is no trace: its first line must be the {{"{HEADER_KEY}": ...}} '
            "that --trace wrote"
        )
    if version > VERSION:
        raise ConfigError(f"{path} has version {version}, from a later packhal; upgrade packhal")
    return header


def _is_json(line: str) -> bool:
    try:
        _parse(line)
    except ValueError:
        return False
    return True


def _parse(line: str) -> dict[str, Any]:
    if len(line) > MAX_LINE_LENGTH:
        raise ValueError(f"it is longer than {MAX_LINE_LENGTH >> 20} MB")
    try:
        record = json.loads(line)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not JSON: {error.msg} at column {error.colno}") from None
    if not isinstance(record, dict):
        raise ValueError("it is not a JSON object")
    return record
