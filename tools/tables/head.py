"""The first lines of a file, and the choice of the columns to read from it."""

import csv
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

from packhal.hal import ConfigError
from packhal.tools.tables.cells import CellReader, DecimalMarks
from packhal.tools.tables.columns import Column, Refusal, TableOptions, quoted
from packhal.tools.tables.headers import Match, candidates, ranked, resembling, stated_unit
from packhal.tools.tables.layout import (
    BRACKETS,
    MAX_TITLE_LINES,
    find_layout,
    split_line,
    split_rows,
)
from packhal.tools.tables.rows import RowShape
from packhal.tools.tables.units import Unit

# As many as a spreadsheet has.
MAX_COLUMNS = 2**14
MAX_READ_COLUMNS = 512

_SAMPLE_LINES = 1200

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Field:
    """A column of the file, and how to read it."""

    index: int
    reader: CellReader

    @property
    def column(self) -> Column:
        return self.reader.column

    def read(self, row: Sequence[str]) -> float | str | None:
        return self.reader.read(row[self.index] if self.index < len(row) else "")


class Head:
    """A file's header and a sample of its rows. The header is the row that names `columns`."""

    lines: Iterator[str]
    """All the lines below the header."""

    def __init__(
        self, path: str, lines: Iterator[str], columns: Sequence[Column], options: TableOptions
    ) -> None:
        _check_options(columns, options)
        self.path, self.options = path, options
        top = take_lines(path, lines, MAX_TITLE_LINES + _SAMPLE_LINES, 0)
        self.layout = layout = find_layout(path, top, columns, options)
        self.lines = chain(top[layout.line :], lines)
        self._titles = top[: max(layout.line - 1, 0)]
        self._sample: list[list[str]] = []
        sample = top[layout.line : layout.line + _SAMPLE_LINES]
        with suppress(csv.Error):
            self._sample.extend(split_rows(sample, layout.delimiter, strict=False))
        numeric = [
            match.index
            for column in columns
            if column.unit != "text"
            for match in candidates(column, layout.header, options)
        ]
        if len(numeric) > MAX_READ_COLUMNS:
            raise self.error(f"has more than the limit of {MAX_READ_COLUMNS} columns to read")
        self._rows = self.shape(numeric).rows
        cells = chain.from_iterable(map(self.cells, numeric))
        self._marks = DecimalMarks(options.decimal, layout.delimiter, cells)

    def shape(self, indices: list[int]) -> RowShape:
        return RowShape(self.layout, indices, self._sample)

    def titles(self) -> list[list[str]]:
        """The rows above the header."""
        return [split_line(line, self.layout.delimiter) for line in self._titles]

    def cells(self, index: int, rows: int | None = None) -> list[str]:
        """A column's cells in the sample, or in its first `rows` rows."""
        return [row[index] if index < len(row) else "" for row in self._rows[:rows]]

    def values(self, column: Column, match: Match) -> list[float | None]:
        """A column's numbers in the sample, with None for a cell that cannot be read."""
        return self.field(column, match).reader.numbers(self.cells(match.index))

    def ranked(self, column: Column) -> list[list[Match]]:
        return ranked(column, self.layout.header, self.options)

    def fields(self, columns: Sequence[Column]) -> list[Field | None]:
        """One field for each of `columns`, or None for an optional one that is absent."""
        fields = [self.optional_field(column) for column in columns]
        self.check_choice(columns, fields)
        return fields

    def optional_field(self, column: Column) -> Field | None:
        """None if `column` is absent, and neither required nor asked for."""
        wanted = column.required or self.options.columns.get(column.name)
        return (
            self.field(column, self.match(column)) if wanted or any(self.ranked(column)) else None
        )

    def match(self, column: Column) -> Match:
        """The one cell of the header that is `column`."""
        header, chosen = self.layout.header, self.options.columns.get(column.name)
        matches = candidates(column, header, self.options)
        fix = f"--column {column.name}=HEADER (or its number)"
        # A time or a temperature is often given twice, as in °C and °F.
        units = {match.units for match in matches if match.units}
        if column.unit in ("s", "degC") and len(units) == len(matches) > 1 and not chosen:
            matches.sort(key=lambda match: self.unit(column, match) != Unit(column.unit))
            self.warn(f"took {column.name} from {quoted(matches[0].header)}; {fix} takes another")
        elif len(matches) > 1:
            which = " or ".join(f"{quoted(m.header)} (column {m.index + 1})" for m in matches[:5])
            raise self.error(f"{column.name} could be {which}; choose with {fix}")
        if matches:
            return matches[0]
        names = [quoted(cell) for cell in header if cell.strip()]
        listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
        if chosen:
            raise self.error(
                f"there is no column {quoted(chosen)} for {column.name} among {listed}"
            )
        raise self.error(f"found no column for {column.name} among {listed}; name it with {fix}")

    def field(self, column: Column, match: Match, unit: Unit | None = None) -> Field:
        """The field at `match`, in `unit` or else in the unit that is stated for it."""
        sample = [] if column.unit == "text" else list(filter(None, self.cells(match.index)))
        return Field(match.index, self.reader(column, unit or self.unit(column, match), sample))

    def reader(self, column: Column, unit: Unit | None, sample: Sequence[str]) -> CellReader:
        return CellReader(column, unit, self._marks, sample)

    def unit(self, column: Column, match: Match) -> Unit | None:
        """The unit that the options, the header or the row below it give."""
        if column.unit == "text":
            return None
        row = self.layout.units_row or []
        below = row[match.index].strip(BRACKETS) if match.index < len(row) else ""
        try:
            texts = [*match.units, *([below] if below.strip("-") else [])]
            unit = stated_unit(column, texts, self.options)
        except Refusal as refusal:
            raise self.error(str(refusal)) from None
        own_name = column.unit == "fraction" and match.header.strip().lower() == column.name
        return unit or (Unit(column.unit) if own_name else None)

    def check_choice(self, columns: Sequence[Column], fields: Sequence[Field | None]) -> None:
        """Refuse a column that is read twice, and warn of one that seems to be passed over."""
        header = self.layout.header
        owners: dict[int, str] = {}
        for field in filter(None, fields):
            name = field.column.name
            if (owner := owners.setdefault(field.index, name)) != name:
                raise self.error(
                    f"column {field.index + 1}, {quoted(header[field.index])}, could be {owner} "
                    f"or {name}; choose each with --column NAME=HEADER"
                )
        free = [cell for index, cell in enumerate(header) if cell and index not in owners]
        settled = {*owners.values(), *self.options.columns}
        for column in columns:
            if column.name in settled or column.unit == "text":
                continue
            if alike := resembling(column, free):
                self.warn(
                    f"column {quoted(alike[0])} is not used; if it is {column.name}, "
                    f"say so with --column {column.name}=HEADER"
                )

    def error(self, complaint: str) -> ConfigError:
        return ConfigError(f"{self.path}, line {max(self.layout.line, 1)}: {complaint}")

    def warn(self, doubt: str) -> None:
        _log.warning("%s: %s", self.path, doubt)


def _check_options(columns: Sequence[Column], options: TableOptions) -> None:
    names = [column.name for column in columns]
    for option, settings in (("--column", options.columns), ("--unit", options.units)):
        for name in settings:
            if name not in names:
                raise ConfigError(f"{option}: {quoted(name)} is not one of {', '.join(names)}")
    for column in columns:
        if column.required and options.columns.get(column.name) == "":
            raise ConfigError(f"--column: {column.name} is needed and cannot be left out")


def take_lines(path: str, lines: Iterator[str], count: int, done: int) -> list[str]:
    """Up to `count` lines after line `done`; `ConfigError` for one with too many columns."""
    taken = list(islice(lines, count))
    if max(map(len, taken), default=0) > MAX_COLUMNS:
        for number, line in enumerate(taken, done + 1):
            if max(map(line.count, ",;\t|")) > MAX_COLUMNS:
                raise ConfigError(
                    f"{path}, line {number}: has more than the limit of {MAX_COLUMNS} columns"
                )
    return taken
