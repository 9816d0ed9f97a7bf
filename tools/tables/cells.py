"""From the text of a cell to its value."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import add

from packhal.tools.tables.columns import Column, Refusal, quoted
from packhal.tools.tables.dates import DateReader, is_date, is_date_and_time
from packhal.tools.tables.units import EXAMPLES, Unit, find_unit

MISSING = frozenset(
    {"", "nan", "+nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "\\n"}
)

_MAX_CELL_CHARS = 400
# Not Unicode's own normalisation, which would turn 10³ into 103.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_TYPOGRAPHY = _FULL_WIDTH | str.maketrans("−–’\u00a0\u2009\u202f\u3000", "--'    ")
_NUMBER = re.compile(r"([+-]?) ?([.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?:[eE]([+-]?\d{1,4}))? ?(\D*)")
_CLOCK = re.compile(
    r"(?:(\d{1,5})(?: ?d(?:ays?)?,? ?|[-. ]))?((?:\d{1,9}:){1,2})([0-5]?\d(?:[.,]\d+|:\d{3})?)"
    r"(?: ?([AP]M))?"
)
_HEX = re.compile("0[xX][0-9a-fA-F]{1,12}")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' ])\d{3})(?:\1\d{3})*")
_FLAGS = dict.fromkeys(("true", "on", "yes", "closed", "high"), 1.0) | dict.fromkeys(
    ("false", "off", "no", "open", "low"), 0.0
)
_OTHER_MARK = {".": ",", ",": "."}


def tidy(cell: str) -> str:
    """`cell` without the padding, wide digits and guards that spreadsheets add."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    text = text.strip(" \t\n\u200b")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def is_numeric(cell: str) -> bool:
    """Whether `cell` starts as a number or a time does."""
    return re.match(r"[+-]? ?[.,]?\d", tidy(cell)) is not None


def is_flag(cell: str) -> bool:
    return tidy(cell).lower() in _FLAGS


class DecimalMarks:
    """What a file's numbers show about its marks, so that 1,234 is never guessed at."""

    def __init__(self, stated: str | None, delimiter: str, sample: Iterable[str]) -> None:
        self._stated = {"point": ".", "comma": ",", None: None}[stated]
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        if self._stated:
            self._decimal, self._grouping = {self._stated}, {_OTHER_MARK[self._stated]}
            return
        for cell in sample:
            self._learn(tidy(cell))
        if delimiter in ", " and not self._decimal:
            self._decimal.add(".")

    @property
    def certain(self) -> str | None:
        """The mark that is decimal wherever it stands."""
        marks = self._decimal - self._grouping
        return "." if "." in marks else "," if marks else None

    def plain(self, digits: str) -> str | None:
        """`digits` as Python writes them, or None if they make no number."""
        if _EITHER_WAY.fullmatch(digits):
            return self._either_way(digits)
        if (parts := _split(digits)) is None:
            return None
        whole, mark, fraction = parts
        if self._stated and (mark not in ("", self._stated) or self._stated in whole):
            raise Refusal(f"{quoted(digits)} does not have the mark that --decimal gives")
        return re.sub(r"\D", "", whole) + "." + fraction

    def _either_way(self, digits: str) -> str:
        mark = digits[-4]
        as_decimal, as_whole = digits.replace(mark, "."), digits.replace(mark, "")
        if (mark in self._decimal) != (mark in self._grouping):
            return as_decimal if mark in self._decimal else as_whole
        raise Refusal(
            f"{quoted(digits)} could be {float(as_decimal):g} or {as_whole}; "
            "say which mark is decimal with --decimal point or --decimal comma"
        )

    def _learn(self, text: str) -> None:
        if len(text) > _MAX_CELL_CHARS or not (number := _NUMBER.fullmatch(text)):
            return
        if _EITHER_WAY.fullmatch(number[2]):
            self._decimal.update(number[2][-4] if number[3] else "")
        elif parts := _split(number[2]):
            self._decimal.update(parts[1])
            self._grouping.update(mark for mark in ".," if mark in parts[0])


def _split(digits: str) -> tuple[str, str, str] | None:
    """The whole part, the decimal mark and the fraction of a number that can be read one way."""
    if digits.isdecimal():
        return digits, "", ""
    at = max(digits.rfind("."), digits.rfind(","))
    if at < 0 or digits.count(digits[at]) > 1:
        return (digits, "", "") if _GROUPED.fullmatch(digits) else None
    whole, fraction = digits[:at], digits[at + 1 :]
    if (fraction.isdecimal() or not fraction) and (
        whole.isdecimal() or not whole or _GROUPED.fullmatch(whole)
    ):
        return whole, digits[at], fraction
    return None


class CellReader:
    """Reads the cells of one column. `read_plain` is a short cut that agrees with `read`."""

    def __init__(
        self, column: Column, unit: Unit | None, marks: DecimalMarks, sample: Sequence[str]
    ) -> None:
        self.column = column
        self._marks = marks
        self._unit = unit or Unit(column.unit)
        self._passed_over: str | None = None
        texts = [text for text in map(tidy, sample) if len(text) <= _MAX_CELL_CHARS]
        dated = column.unit == "s" and any(map(is_date_and_time, texts[:2])) and is_date(texts[0])
        self._dates = DateReader(column.name, self._unit.date_order, texts) if dated else None
        numbers = [number for text in texts if (number := _NUMBER.fullmatch(text))]
        own_units = [find_unit(number[4], column.unit) for number in numbers if number[4]]
        # Beside "350 mV", a bare 360 could be either; but 470 beside "10k" is ohms to anyone.
        self._needs_own_unit = (
            unit is None
            and any(own and not own.is_si for own in own_units)
            and not all(number[4] in ("", "k", "K") for number in numbers)
        )
        self.has_unit = unit is not None or bool(own_units) or not numbers

    @property
    def doubt(self) -> str | None:
        """What had to be assumed or left out so far, if anything."""
        return self._dates.doubt if self._dates else self._passed_over

    def read_plain(self, cells: Sequence[str]) -> Sequence[float | str | None] | None:
        """All of `cells` at once if they are ordinary numbers, else None."""
        if self.column.unit == "text":
            return stripped if all(stripped := list(map(str.strip, cells))) else None
        unit, mark, joined = self._unit, self._marks.certain, "".join(cells)
        if self._needs_own_unit or self._dates or unit.clock or "_" in joined:
            return None
        if (mark != "." and "." in joined) or not joined.isascii():
            return None
        texts: Iterable[str] = cells
        if mark == ",":
            texts = map(str.replace, texts, repeat(","), repeat("."))
        if unit.exponent:
            texts = map(add, texts, repeat(f"e{unit.exponent}"))
        try:
            values = list(map(float, texts))
        except ValueError:
            return None
        if unit.zero or unit.factor != 1:
            values = [(value - unit.zero) * unit.factor for value in values]
        low, high = self.column.limits
        if not (math.isfinite(sum(values)) and low <= min(values) and max(values) <= high):
            return None
        return values if self.column.unit != "flag" or {0.0, 1.0}.issuperset(values) else None

    def read(self, cell: str) -> float | str | None:
        """The value in `cell`, None for an empty optional one, or a `Refusal`."""
        column = self.column
        text = cell.strip() if column.unit == "text" else tidy(cell)
        if not text or (column.unit != "text" and text.lower() in MISSING):
            if column.required:
                state = f"is {quoted(text)}, not a number" if text else "is empty"
                raise Refusal(f"{column.name} {state}; fill it in or delete the row")
            return None
        if column.unit == "text":
            return text
        value = self._value(text) if len(text) <= _MAX_CELL_CHARS else None
        if value is None or not math.isfinite(value):
            raise Refusal(f"{column.name} is {quoted(cell)}, not a finite number")
        if column.unit == "flag" and value not in (0, 1):
            raise Refusal(f"{column.name} is {quoted(cell)}, but must be 0 or 1")
        low, high = column.limits
        if low <= value <= high:
            return value
        complaint = (
            f"{column.name} is {value:g}, outside {low:g} to {high:g}; if the column is in "
            f"another unit ({EXAMPLES[column.unit]}), give it with --unit {column.name}=UNIT"
        )
        if not column.lenient:
            raise Refusal(complaint)
        self._passed_over = self._passed_over or f"left out the readings where {complaint}"
        return None

    def numbers(self, cells: Sequence[str]) -> list[float | None]:
        """The number in each of `cells`, or None where there is none."""
        numbers: list[float | None] = []
        for cell in (cells and self.read_plain(cells)) or cells:
            try:
                value = self.read(cell) if isinstance(cell, str) else cell
            except Refusal:
                value = None
            numbers.append(value if isinstance(value, float) else None)
        return numbers

    def _value(self, text: str) -> float | None:
        quantity = self.column.unit
        if quantity == "s" and (seconds := self._time(text)) is not None:
            return seconds
        if quantity == "flag" and text.lower() in _FLAGS:
            return _FLAGS[text.lower()]
        if quantity == "number" and _HEX.fullmatch(text):
            return float(int(text, 16))
        if not (number := _NUMBER.fullmatch(text)):
            return None
        sign, digits, exponent, suffix = number.groups()
        if (plain := self._marks.plain(digits)) is None:
            return None
        unit = self._own_unit(text, suffix) if suffix else self._unit
        value = float(f"{sign}{plain}e{int(exponent or 0) + unit.exponent}")
        if not suffix and value and (self._needs_own_unit or unit.clock):
            raise Refusal(
                f"{self.column.name} is {quoted(text)} with no unit, unlike other cells; "
                f"give it one, or use --unit {self.column.name}=UNIT"
            )
        return (value - unit.zero) * unit.factor

    def _own_unit(self, text: str, suffix: str) -> Unit:
        # A dash stands for "no unit" in a header, but after a number it is a misplaced sign.
        if suffix != "-" and (unit := find_unit(suffix, self.column.unit)):
            return unit
        raise Refusal(
            f"{self.column.name} is {quoted(text)}, not a number with a known unit "
            f"({EXAMPLES[self.column.unit]})"
        )

    def _time(self, text: str) -> float | None:
        if self._dates:
            if (seconds := self._dates.read(text)) is None:
                raise Refusal(f"{self.column.name} is {quoted(text)}, not a date like those above")
            return seconds
        if clock := _CLOCK.fullmatch(text):
            return self._clock_time(text, *clock.groups())
        if is_date(text) and not _GROUPED.fullmatch(text):
            lack = "unlike the first row" if ":" in text else "with no time of day"
            raise Refusal(
                f"{self.column.name} is the date {quoted(text)}, {lack}; "
                f"choose the elapsed time with --column {self.column.name}=HEADER"
            )
        return None

    def _clock_time(
        self, text: str, days: str | None, front: str, last: str, half: str | None
    ) -> float | None:
        parts = [*map(float, front.split(":")[:-1]), float(re.sub("[,:]", ".", last))]
        if half:
            parts = [parts[0] % 12 + 12 * (half == "PM"), *parts[1:], 0.0][:3]
        weights = (3600, 60, 1) if len(parts) == 3 else self._unit.clock
        if not weights:
            name = self.column.name
            raise Refusal(
                f"{quoted(text)} could be minutes and seconds or hours and minutes; "
                f"say which with --unit {name}=m:s or --unit {name}=h:m"
            )
        if parts[1] >= 60:
            return None
        seconds = sum(part * weight for part, weight in zip(parts, weights, strict=True))
        return round(int(days or 0) * 86400 + seconds, 9)
