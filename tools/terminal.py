"""What the terminal can do, and output that stays text whatever a user's file put into it."""

import codecs
import io
import json
import math
import os
import select
import sys
from pathlib import Path
from typing import Any

PLAINLY = "packhal.plainly"
"""The `errors` of an encoding that may lack our symbols, as a Windows pipe's does."""

_SPELLINGS = {"Ω": "Ohm", "µ": "u", "°": "deg", "±": "+/-", "—": "-", "–": "-", "−": "-"}
_SPELLINGS |= dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True))


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(c) or ascii(c)[1:-1] for c in lacking), error.end


codecs.register_error(PLAINLY, _spell)


def prepare_streams() -> None:
    """Make printing possible with a closed stdout or a narrow code page."""
    if sys.stdout is None:
        sys.stdout = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115 - kept until exit
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=PLAINLY)


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def json_line(record: Any) -> str:
    """One line of strict JSON, in which a number that is not finite becomes null."""
    try:
        return json.dumps(record, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(record))


def _finite(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value


def can_show_dashboard() -> bool:
    """Whether a person is at a terminal that can draw the dashboard, as Textual does on stderr."""
    if not all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr)):
        return False
    if os.environ.get("TERM") == "dumb" or not sys.stderr.encoding.lower().startswith("utf"):
        return False
    if sys.platform == "win32":
        return True
    try:
        # A background job that touches the keyboard is stopped, and protection with it.
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError:
        return False


def takes_output() -> bool:
    """False while the terminal is frozen. Windows cannot tell."""
    if sys.platform == "win32" or sys.__stderr__ is None:
        return True
    return bool(select.select([], [sys.__stderr__], [], 0)[1])
