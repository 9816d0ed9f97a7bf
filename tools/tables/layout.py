"""Finding the delimiter, the header and the units row at the top of a file."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, NamedTuple

from packhal.hal import ConfigError
from packhal.tools.tables.cells import is_flag, is_numeric
from packhal.tools.tables.columns import Column, TableOptions
from packhal.tools.tables.headers import candidates, position
from packhal.tools.tables.units import find_unit, is_unit

if TYPE_CHECKING:
    from _csv import Reader

MAX_TITLE_LINES = 1000
_MAX_TITLE_CELLS = 20_000
_MAX_WRAPPED_LINES = 30

# The comma comes late because it is also a decimal mark.
_DELIMITERS = "\t;|, "
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')
_UNIT_APART = re.compile(r"\n(?=[(\[])")
_OUTER_LEVEL = re.compile("step|cycle", re.IGNORECASE)
BRACKETS = "()[]{}<> \t"


@dataclass(frozen=True)
class Layout:
    """How a file is split into cells, and what stands above its data."""

    delimiter: str
    header: list[str]
    line: int
    """The last line above the data."""

    units_row: list[str] | None = None

    indent: int = 0
    """In a nested table, the cells that data rows leave empty and the outer levels' rows fill."""


def split_rows(lines: Iterable[str], delimiter: str, *, strict: bool = True) -> "Reader":
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # The quotes in a comment need not pair up.
    lines = (line.replace('"', "") if line[:2] == "# " else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_layout(
    path: str, head: Sequence[str], columns: Sequence[Column], options: TableOptions
) -> Layout:
    """The layout of the file that starts with the lines `head`."""
    if not any(line.strip() for line in head):
        raise ConfigError(f"{path}: is empty, or starts with over {MAX_TITLE_LINES} blank lines")
    layout = _find_header(path, head, columns, options)
    layout = replace(layout, header=_with_aux_units(layout, head), indent=_indent(layout, head))
    return _with_units_row(layout, head, columns, options)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.lstrip("# ")
    with suppress(csv.Error):
        return next(split_rows([line], delimiter, strict=False), [])
    return []


def _find_header(
    path: str, head: Sequence[str], columns: Sequence[Column], options: TableOptions
) -> Layout:
    hint = _SEP_LINE.fullmatch(head[0])
    delimiters = hint[1] if hint and hint[1] != '"' else _DELIMITERS
    required = [column for column in columns if column.required]
    if required and all(position(options.columns.get(c.name, "")) is not None for c in required):
        return _by_position(path, head, delimiters, required, options)
    named = [c for c in columns if position(options.columns.get(c.name, "")) is None]
    best, best_claim = Layout(",", [], 0), _Claim(found=-1)
    for number, line in _top_lines(head):
        # Once numbers have followed a header, a better one further down would skip them.
        if best_claim.above_data or (
            best_claim.complete and _is_numbers(split_line(line, best.delimiter))
        ):
            break
        for layout in _splits(line, number, delimiters, head):
            claim = _claim(layout, head, named, options)
            if claim.found and (joined := _with_second_row(layout, head)):
                # Under a name that spans Min, Nom and Max, the first row alone would give Min.
                spanning = any(not a and b for a, b in zip_longest(layout.header, joined.header))
                if (spanning or not claim.complete) and (
                    both := _claim(joined, head, named, options)
                ).above_data:
                    layout, claim = joined, both
            if claim > best_claim:
                best, best_claim = layout, claim
    return best


class _Claim(NamedTuple):
    """What speaks for a row as the header, the weightiest first."""

    complete: bool = False
    above_data: bool = False
    heads_numbers: bool = False
    found: int = 0
    divided: bool = False


def _claim(
    layout: Layout, head: Sequence[str], columns: Sequence[Column], options: TableOptions
) -> _Claim:
    found = [column for column in columns if candidates(column, layout.header, options)]
    complete = bool(found) and all(column in found for column in columns if column.required)
    if complete and layout.delimiter == " ":
        # A test plan in the title has rows such as "limit Time Ecell I", with one row of values.
        below = [any(map(is_numeric, row)) for _, row in islice(_rows_below(layout, head), 3)]
        complete = sum(below) >= min(2, len(below) - 1)
    return _Claim(
        complete=complete,
        above_data=complete and _stands_above_data(layout, head),
        heads_numbers=_heads_numbers(layout, head),
        found=len(found),
        divided=len(layout.header) > 1 and layout.delimiter != " ",
    )


def _top_lines(head: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The lines that may be the header, and few enough to refuse a huge wrong file quickly."""
    cells = 0
    for number, line in _unwrapped(head[: MAX_TITLE_LINES + 1], 0):
        yield number, line
        cells += len(line.split()) + sum(map(line.count, _DELIMITERS.strip(" ")))
        if cells > _MAX_TITLE_CELLS:
            return


def _unwrapped(lines: Sequence[str], done: int) -> Iterator[tuple[int, str]]:
    """The rows after line `done`, with their last line's number. A quoted header may wrap."""
    while done < len(lines):
        row, count = lines[done], 1
        if row.count('"') % 2 and _OPEN_QUOTE.search(row) and not row.startswith("#"):
            below = enumerate(lines[done + 1 : done + _MAX_WRAPPED_LINES], 2)
            count = next((n for n, line in below if line.count('"') % 2), 1)
        yield done + count, "".join(lines[done : done + count])
        done += count


def _splits(line: str, number: int, delimiters: str, head: Sequence[str]) -> Iterator[Layout]:
    divided = False
    for delimiter in delimiters:
        cells = split_line(line, delimiter)
        if not ((len(cells) > 1 or delimiter == delimiters[0]) and "".join(cells).strip()):
            continue
        if delimiter == " ":
            # Names may hold a space, in front of their unit or where wider gaps part them.
            wide = Layout(" ", re.split(r"\s{2,}", line.strip("# \n")), number)
            glued = _UNIT_APART.sub(" ", "\n".join(cells)).split("\n")
            cells = wide.header if '"' not in line and _heads_numbers(wide, head) else glued
        layout = Layout(delimiter, cells, number)
        # Spaces also stand inside names, so beside another delimiter they have to fit the data.
        if delimiter != " " or not divided or _heads_numbers(layout, head):
            yield layout
        divided = divided or len(cells) > 1


def _with_second_row(layout: Layout, head: Sequence[str]) -> Layout | None:
    """The header with the row of words below it joined on. A name spans the gap to its right."""
    number, row = next(_rows_below(layout, head), (0, []))
    if len(row) < 2 or any(map(is_numeric, row)):
        return None
    header, above = [], ""
    for upper, lower in zip_longest(layout.header, map(str.strip, row), fillvalue=""):
        above = upper.strip() or above
        if lower.lower() != "min" and is_unit(unit := lower.strip(BRACKETS)):
            lower = f"({unit})" if unit != "-" else ""
        header.append(f"{above} {lower}".strip() if lower else upper)
    return Layout(layout.delimiter, header, number)


def _heads_numbers(layout: Layout, head: Sequence[str]) -> bool:
    """Whether this is a row of words with a row of numbers of its own width below."""
    header = layout.header
    named = sum(1 for cell in header if cell.strip())
    if named < 2 or _is_numbers(header):
        return False
    for _, cells in islice(_rows_below(layout, head), 2):
        if _is_numbers(cells):
            return named <= len(cells) and not any(cells[len(header) :])
        if not any(is_unit(cell.strip(BRACKETS)) for cell in cells):
            break
    return False


def _is_numbers(cells: list[str]) -> bool:
    return sum(map(is_numeric, cells)) > sum(1 for cell in cells if cell.strip()) / 2


def _stands_above_data(layout: Layout, head: Sequence[str]) -> bool:
    """Whether numbers follow, as they do not follow a title that happens to name the columns."""
    for _, cells in islice(_rows_below(layout, head), 2):
        if len(cells) >= min(len(layout.header), 2) and any(map(is_numeric, cells)):
            return True
        if not any(is_unit(cell.strip(BRACKETS)) for cell in cells):
            break
    return False


def _by_position(
    path: str, head: Sequence[str], delimiters: str, wanted: list[Column], options: TableOptions
) -> Layout:
    """With every column given by number, the header is whatever stands above the numbers."""
    indices = [int(options.columns[column.name]) - 1 for column in wanted]
    for number, line in _top_lines(head):
        for delimiter in delimiters:
            cells = split_line(line, delimiter)
            if delimiter not in line or line.startswith("#") or len(cells) <= max(indices):
                continue
            if any(is_numeric(cells[index]) for index in indices):
                first = number - line.rstrip("\n").count("\n")
                return _header_above(head, first, delimiter, len(cells))
    raise ConfigError(f"{path}: has no numbers in the columns that --column gives")


def _header_above(head: Sequence[str], first: int, delimiter: str, width: int) -> Layout:
    above = [
        Layout(delimiter, cells, number)
        for number, line in _unwrapped(head[: first - 1], 0)
        if any(cells := split_line(line, delimiter)) and len(cells) >= width
    ]
    if len(above) > 1 and any(is_unit(cell.strip(BRACKETS)) for cell in above[-1].header):
        above.pop()
    return above[-1] if above else Layout(delimiter, [""] * width, first - 1)


def _rows_below(layout: Layout, head: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in _unwrapped(head[: layout.line + 20], layout.line):
        if re.search(r"[^\s,;|\"=-]", line) and not line.startswith("#"):
            yield number, split_line(line, layout.delimiter)


def _with_aux_units(layout: Layout, head: Sequence[str]) -> list[str]:
    """The header. An auxiliary input may show that it is a temperature only in the next column."""
    header = list(layout.header)
    _, row = next(_rows_below(layout, head), (0, []))
    for index, (name, unit) in enumerate(zip(header[1:], row[1:], strict=False)):
        if name.strip().lower() == "units" and find_unit(unit, "degC") and "(" not in header[index]:
            header[index] += f" ({unit.strip()})"
    return header


def _indent(layout: Layout, head: Sequence[str]) -> int:
    """Some testers nest records in steps and steps in cycles, each with a header one cell in."""
    indent = _empty_cells(layout.header)
    if not indent or layout.line < 2:
        return 0
    above = split_line(head[layout.line - 2], layout.delimiter)
    nested = (
        _empty_cells(above) == indent - 1
        and _OUTER_LEVEL.match("".join(above).strip())
        and any(_empty_cells(cells) >= indent for _, cells in _rows_below(layout, head))
    )
    return indent if nested else 0


def _empty_cells(cells: Sequence[str]) -> int:
    return next((index for index, cell in enumerate(cells) if cell.strip()), 0)


def _with_units_row(
    layout: Layout, head: Sequence[str], columns: Sequence[Column], options: TableOptions
) -> Layout:
    number, row = next(_rows_below(layout, head), (0, []))
    cells = [
        (row[match.index].strip(), column.unit)
        for column in columns
        for match in candidates(column, layout.header, options)
        if match.index < len(row) and column.unit != "text"
    ]
    # A 1 may be a number, or the unit of a ratio.
    cells = [(cell, quantity) for cell, quantity in cells if cell not in ("1", "-")]
    has_data = any(is_numeric(cell.lstrip("(")) or is_flag(cell) for cell, _ in cells)
    has_unit = any(find_unit(cell, unit) or cell.startswith(("[", "(")) for cell, unit in cells)
    return replace(layout, units_row=row, line=number) if has_unit and not has_data else layout
