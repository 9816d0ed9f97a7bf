"""Streaming the rows of a user's table."""

import csv
import logging
import math
import os
import re
from array import array
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, repeat
from operator import itemgetter, le
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packhal.hal import ConfigError
from packhal.tools.tables.columns import Column, Refusal, TableOptions, quoted
from packhal.tools.tables.head import Field, Head, take_lines
from packhal.tools.tables.layout import split_rows
from packhal.tools.tables.rows import looks_cut
from packhal.tools.text import open_lines

MAX_LOADED_ROWS = 5_000_000
MAX_FOOTER_LINES = 200
# A spreadsheet can leave all of its 2**20 rows empty below the data.
MAX_EMPTY_LINES = 2**20

_BLOCK_LINES = 256
_CONTENT = re.compile(r"[^,;\s]")

Row = tuple[Any, ...]

_log = logging.getLogger(__name__)


class Table:
    """An open table. Iterate over it once for a tuple a row, in the order of its fields.

    Iterating raises `ConfigError` at the first row that cannot be read beyond doubt.
    """

    line: int
    """The line of the file that the latest row came from."""

    def __init__(self, head: Head, fields: Sequence[Field | None]) -> None:
        self._path = head.path
        self._layout = head.layout
        self.line = self._data_line = head.layout.line
        self._fields = fields
        self._present = [field for field in fields if field]
        self._shape = head.shape([field.index for field in self._present])
        self._latest = {i: -math.inf for i, f in enumerate(fields) if f and f.column.rising}
        self._above: deque[list[str]] = deque(maxlen=20)
        self._footer: tuple[int, str] | None = None
        self._rows = self._read(head.lines)
        self._warn_of_assumed_units()

    def __iter__(self) -> Iterator[Row]:
        return self._rows

    def has(self, name: str) -> bool:
        """Whether the file has the column of this name."""
        return any(field.column.name == name for field in self._present)

    def states_unit(self, name: str) -> bool:
        """Whether the file or the options give the unit of the column of this name."""
        return any(f.column.name == name and f.reader.has_unit for f in self._present)

    def error(self, complaint: str) -> ConfigError:
        """An error about the latest row, which names the file and the line."""
        return ConfigError(f"{self._path}, line {self.line}: {complaint}")

    def _warn_of_assumed_units(self) -> None:
        assumed = dict.fromkeys(
            f"{field.column.name} as {field.column.unit}"
            for field in self._present
            if not field.reader.has_unit and field.column.unit in ("s", "V", "A", "ohm", "degC")
        )
        if assumed:
            message = "%s: gives no unit, so read %s; --unit NAME=UNIT sets another"
            _log.warning(message, self._path, ", ".join(assumed))

    def _read(self, lines: Iterator[str]) -> Iterator[Row]:
        done = self.line
        while block := take_lines(self._path, lines, _BLOCK_LINES, done):
            if done - self._data_line > MAX_EMPTY_LINES:
                self.line = done
                raise self.error(f"has more than the limit of {MAX_EMPTY_LINES} empty rows")
            if not any(map(_CONTENT.search, block)):
                done += len(block)
            elif (rows := self._read_plain(block)) is not None:
                for self.line, row in enumerate(rows, done + 1):
                    yield row
                done = self._data_line = done + len(block)
            else:
                done = yield from self._read_carefully(block, lines, done)
        if not self._above:
            if self._footer:
                self.line = self._footer[0]
            raise self.error(self._footer[1] if self._footer else "has no rows below its header")
        if self._footer:
            _log.warning("%s: left out the footer from line %d on", self._path, self._footer[0])
        for doubt in dict.fromkeys(f.reader.doubt for f in self._present if f.reader.doubt):
            _log.warning("%s: %s", self._path, doubt)

    def _read_plain(self, block: list[str]) -> Iterable[Row] | None:
        """A whole block, a column at a time, if there is nothing odd about it."""
        if self._footer or not block[-1].endswith("\n"):
            return None
        try:
            rows = list(split_rows(block, self._layout.delimiter))
            if len(rows) != len(block) or not self._shape.all_ordinary(rows):
                return None
            values = [field and _read_column(field, rows) for field in self._fields]
        except (csv.Error, Refusal):
            return None
        rising = {i: series for i in self._latest if (series := values[i])}
        for i, series in rising.items():
            if None in series or not all(map(le, chain([self._latest[i]], series), series)):
                return None
        self._latest.update({i: series[-1] for i, series in rising.items()})
        self._above.extend(rows[-20:])
        return zip(*(series or repeat(None, len(rows)) for series in values), strict=True)

    def _read_carefully(
        self, block: list[str], more: Iterator[str], done: int
    ) -> Generator[Row, None, int]:
        """Row by row; a quoted cell may run on into `more`. Returns the count of lines read."""
        reader = split_rows(chain(block, more), self._layout.delimiter)
        while reader.line_num < len(block):
            self.line = done + reader.line_num + 1
            try:
                cells = next(reader)
                unended = reader.line_num == len(block) and not block[-1].endswith("\n")
                row = self._read_row(cells, unended)
            except csv.Error as error:
                raise self.error(f"has a stray or unclosed quote ({error})") from None
            except Refusal as refusal:
                raise self.error(str(refusal)) from None
            if row is not None:
                self._data_line = self.line
                yield row
        return done + reader.line_num

    def _read_row(self, cells: list[str], unended: bool) -> Row | None:
        shape = self._shape
        if shape.is_filler(cells):
            return None
        self._check_quotes(cells)
        if shape.is_summary(cells):
            return self._note_footer(f"the row {quoted(cells[0])} is not data; delete it")
        try:
            shape.check(cells)
            row = tuple(field and field.read(cells) for field in self._fields)
        except Refusal as refusal:
            if not shape.may_be_footer(cells, begun=self._footer is not None):
                raise
            return self._note_footer(str(refusal))
        if self._footer:
            self.line, complaint = self._footer
            raise Refusal(complaint)
        wanted = [field.index for field in self._present]
        if unended and looks_cut(cells, self._above, wanted):
            raise Refusal("the last row looks cut short; delete it, or end the line if it is whole")
        self._check_rising(row)
        self._above.append(cells)
        return row

    def _check_quotes(self, cells: list[str]) -> None:
        """Two stray quotes, as in 5", would hide all the rows between them in one cell."""
        separators = max(len(self._layout.header) - 2, 1)
        for cell in cells:
            hidden = cell.split("\n")[1:]
            if any(line.count(self._layout.delimiter) >= separators for line in hidden):
                raise Refusal("a quote opens here and takes in the rows below; remove it")

    def _note_footer(self, complaint: str) -> Row | None:
        """Rows that are not data are a footer if no data follows them, and else an error."""
        self._footer = self._footer or (self.line, complaint)
        if self.line - self._footer[0] >= MAX_FOOTER_LINES:
            self.line, complaint = self._footer
            raise Refusal(complaint)
        return None

    def _check_rising(self, row: Row) -> None:
        for index, latest in self._latest.items():
            if (field := self._fields[index]) and (value := row[index]) is not None:
                if value < latest:
                    name = field.column.name
                    raise Refusal(f"{name} goes backwards, from {latest:.10g} to {value:.10g}")
                self._latest[index] = value


def _read_column(field: Field, rows: list[list[str]]) -> Sequence[Any]:
    cells = list(map(itemgetter(field.index), rows))
    return field.reader.read_plain(cells) or list(map(field.reader.read, cells))


@contextmanager
def open_table(
    path: str | os.PathLike[str], columns: Sequence[Column], options: TableOptions | None = None
) -> Iterator[Table]:
    """Stream `columns` from a text table of up to 1 GiB, gzipped or not, in constant memory.

    `ConfigError` names the line and the cause. Whatever had to be assumed or left out is logged
    as a warning.
    """
    with open_lines(path) as lines:
        head = Head(os.fspath(path), lines, columns, options or TableOptions())
        yield Table(head, head.fields(columns))


def load_arrays(table: Table, names: Sequence[str]) -> dict[str, NDArray[np.float64]]:
    arrays = {name: array("d") for name in names if table.has(name)}
    for block in blocks(table):
        for name, series in zip(names, np.array(block, dtype=np.float64).T, strict=True):
            if name in arrays:
                arrays[name].frombytes(series.tobytes())
    return {name: np.frombuffer(values, dtype=np.float64) for name, values in arrays.items()}


def blocks(table: Table) -> Iterator[list[Row]]:
    """The rows of a table that is to be loaded whole, some thousands at a time."""
    count = 0
    while block := list(islice(table, 4096)):
        if (count := count + len(block)) > MAX_LOADED_ROWS:
            raise table.error(f"has more than the limit of {MAX_LOADED_ROWS} rows; split the file")
        yield block
