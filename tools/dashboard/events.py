"""What has happened, the newest first."""

import math
import time
from itertools import islice

from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.text import (
    BAD,
    FAINT,
    GOOD,
    NOTE,
    PLAIN,
    STRONG,
    WARN,
    Line,
    clock,
    heading,
    words,
    wrapped,
)
from packhal.tools.store.formatting import sequels
from packhal.tools.store.schema import DatedEvent

_STYLES = {
    "trip": BAD,
    "latch": BAD,
    "warning": WARN,
    "refusal": WARN,
    "recovery": GOOD,
    "clear": NOTE,
}
_INDENT = 4


def events_panel(model: Model, width: int, height: int) -> list[Line]:
    rows = [
        [*_opening(model, event), (event.message, FAINT if event.kind == "info" else PLAIN)]
        for event in islice(reversed(model.events), max(0, height - 1))
    ]
    return [heading("Events", width), *(rows or [[("none yet", FAINT)]])]


def events_page(model: Model, width: int, most_lines: int) -> list[Line]:
    lines = [heading("Events", width, "newest first")]
    for event in reversed(model.events):
        if len(lines) > most_lines:
            break
        lines += [_opening(model, event), *wrapped(event.message, PLAIN, width, _INDENT)]
        for name, text in sequels(event).items():
            lines += wrapped(f"{name.title()}: {text}", FAINT, width, _INDENT)
    return lines


def _opening(model: Model, event: DatedEvent) -> Line:
    """A simulation has only its own time."""
    if model.info.simulated and not math.isnan(event.time_s):
        when = clock(event.time_s)
    else:
        when = time.strftime("%b %d %H:%M:%S", time.localtime(event.unix_s))
    kind = event.kind
    return [
        (f"{when} ", FAINT),
        (f"{kind:9}", _STYLES.get(kind, FAINT)),
        (f"{words(event.cause)}  ", FAINT if kind == "info" else STRONG),
    ]
