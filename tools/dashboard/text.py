"""Amounts in words, and lines of styled text. Nothing is parsed, so users' text stays text."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from rich.cells import cell_len, set_cell_size

from packhal.tools.terminal import printable

Span = tuple[str, str]
"""Text and a rich style."""

Line = list[Span]

# Only the terminal's own colours, so that its theme holds. Words and weight say the same without.
PLAIN, FAINT, STRONG = "", "dim", "bold"
GOOD, NOTE, WARN, BAD = "green", "cyan", "bold yellow", "bold red"
MISSING = "yellow"
_PREFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n"))


def badge(text: str, style: str) -> Span:
    return f" {text} ", f"{style} bold reverse"


def length(line: Line) -> int:
    return sum(cell_len(text) for text, _ in line)


def fit(line: Line, width: int) -> Line:
    """Exactly `width` wide, with control characters spelt out. Every line passes through here."""
    line = [(printable(text), style) for text, style in line if text]
    room = width - length(line)
    if room >= 0:
        return [*line, (" " * room, PLAIN)] if room else line
    fitted: Line = []
    room = width
    for text, style in line:
        if cell_len(text) >= room:
            return [*fitted, (set_cell_size(text, room - 1) + "…", style)] if room > 0 else []
        fitted.append((text, style))
        room -= cell_len(text)
    return fitted


def spread(left: Line, right: Line, width: int) -> Line:
    """`right` is flush right, and `left` gives way to it."""
    return fit(left, width - length(right)) + right


def beside(columns: Sequence[tuple[list[Line], int]], gap: int) -> list[Line]:
    """Blocks of lines side by side, each with its width."""
    rows = []
    for parts in zip_longest(*(lines for lines, _ in columns)):
        row: Line = []
        for part, (_, width) in zip(parts, columns, strict=True):
            row += [(" " * gap, PLAIN), *fit(part or [], width)]
        rows.append(row[1:])
    return rows


def heading(title: str, width: int, note: str = "") -> Line:
    """The note is left out if there is no room for it."""
    room = width - cell_len(title) - 1
    note = f" {note}" if note and cell_len(note) < room else ""
    return [(title, STRONG), (" " + "─" * (room - cell_len(note)) + note, FAINT)]


def wrapped(text: str, style: str, width: int, indent: int = 0) -> list[Line]:
    text = printable(text)
    room = max(10, width - indent)
    if cell_len(text) > len(text):
        room //= 2
    return [[(" " * indent + part, style)] for part in textwrap.wrap(text, room)]


def bar(share: float, width: int, style: str) -> Line:
    """Filled from the left, to half a column. Full blocks would merge with the row above."""
    whole, half = divmod(round(2 * width * min(1.0, max(0.0, share))), 2)
    filled = "━" * whole + "╸" * half
    return [(filled, style), ("·" * (width - len(filled)), FAINT)]


def faded(lines: Iterable[Line]) -> list[Line]:
    return [[(text, FAINT) for text, _ in line] for line in lines]


def prefixed(value: float, unit: str) -> str:
    """To three figures, as in 4.70 MΩ."""
    value = float(f"{value:.3g}")
    scale, prefix = next((pair for pair in _PREFIXES if abs(value) >= pair[0]), (1.0, ""))
    return f"{value / scale:#.3g}".rstrip(".") + f" {prefix}{unit}"


def clock(time_s: float) -> str:
    minutes, seconds = divmod(math.floor(abs(time_s)), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    rest = f"{minutes:02}:{seconds:02}"
    return "-" * (time_s < 0) + (f"{days}d {hours:02}:{rest}" if days else f"{hours}:{rest}")


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:.0f} days"


def words(name: str) -> str:
    return name.replace("_", " ")
