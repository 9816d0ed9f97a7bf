"""A log's time: finding its unit, and keeping it from running backwards."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median

from packhal.tools.tables.cells import tidy
from packhal.tools.tables.columns import Column, Refusal, TableOptions, quoted
from packhal.tools.tables.dates import is_date, is_date_and_time
from packhal.tools.tables.head import Field, Head
from packhal.tools.tables.headers import Match, candidates
from packhal.tools.tables.log_names import TIME, UNIX_TIME
from packhal.tools.tables.units import Unit

_ANY_TIME = replace(TIME, limits=(-math.inf, math.inf))
_UNIX = Column("unix", "s", aliases=(*UNIX_TIME, "timestamp", "date time"))
_TEXT = Column("date", "text", required=False)
_UNITS = {
    "seconds": Unit("s"),
    "minutes": Unit("s", factor=60),
    "hours": Unit("s", factor=3600),
    "days": Unit("s", factor=86400),
    "milliseconds": Unit("s", -3),
    "microseconds": Unit("s", -6),
    "nanoseconds": Unit("s", -9),
}
_UNIX_S = (9e8, 4.2e9)
# A spreadsheet counts days from 1900, and a log's rows are a small part of a day apart.
_SPREADSHEET_DAYS = (36_000.0, 73_000.0)
_SPREADSHEET_STEP = 0.05
# Dates are rounded to a second or a minute, so rates are compared over several of those.
_SPAN_STEPS = 5
_SAME_RATE = 1.5
# An elapsed time would start in its first minute.
_TIME_OF_DAY = re.compile(r"(?!0?0:00:)[012]?\d:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?")
_UNIX_CELL = re.compile(r"\d{10}\b")


class LogTime:
    """The time of each row, which never decreases."""

    field: Field

    date_fields: list[Field]
    """The text that dates each row: none, a date and time, or a date and a time of day."""

    def __init__(self, head: Head) -> None:
        self._head = head
        match = head.match(TIME)
        dates = _date_columns(head, match)
        self.date_fields = [head.field(_TEXT, date) for date in dates]
        self._dates_name = quoted(dates[0].header) if dates else ""
        cells = zip(*(head.cells(date.index) for date in dates), strict=True)
        self._sample = [" ".join(map(tidy, parts)) for parts in cells]
        stated = head.unit(TIME, match) if TIME.name in head.options.units else None
        order = Unit("s", date_order=stated.date_order if stated else None)
        self._dates = head.reader(TIME, order, self._sample)
        # A time of day says nothing without its date.
        self._by_date = match in dates
        self.field = head.field(TIME, match, stated or self._find_unit(match))
        self._latest_s, self._given_s = -math.inf, -math.inf
        self._step_s, self._offset_s = math.inf, 0.0
        self._latest_date: Sequence[str | None] = ()

    def at(self, time_s: float, date: Sequence[str | None]) -> float:
        """The time of the next row, from what its fields hold."""
        if self._by_date:
            return self._dated(time_s, date)
        latest_s = self._latest_s
        if time_s > latest_s:
            self._step_s = time_s - latest_s
        elif time_s < latest_s:
            if not self._head.options.join_time:
                return self._switch_to_dates(time_s, date)
            # A clock that starts again has run for `time_s`; one that was set back, a step.
            gap_s = min(self._step_s, time_s) if time_s >= 0 else 0.0
            self._offset_s += latest_s + gap_s - time_s
        self._latest_s, self._latest_date = time_s, date
        # Rounding must not make two equal times run backwards.
        self._given_s = max(time_s + self._offset_s, self._given_s) if self._offset_s else time_s
        return self._given_s

    def doubt(self) -> str | None:
        return self._dates.doubt if self._by_date else None

    def _switch_to_dates(self, time_s: float, date: Sequence[str | None]) -> float:
        # Dates to the minute are too coarse to count charge by.
        if not (date and all(date) and all(self._latest_date)) or str(date[-1]).count(":") == 1:
            raise _backwards(self._latest_s, time_s)
        self._offset_s = self._given_s - self._date_s(self._latest_date)
        self._by_date = True
        dated_s = self._dated(time_s, date)
        self._head.warn(
            f"time_s starts again after {self._latest_s:.10g} s, so from there on the time "
            f"is taken from {self._dates_name}"
        )
        return dated_s

    def _dated(self, time_s: float, date: Sequence[str | None]) -> float:
        date_s = self._date_s(date)
        if self._given_s == -math.inf:
            self._offset_s = time_s - date_s
        dated_s = round(date_s + self._offset_s, 6)
        if dated_s < self._given_s - 1e-6:
            if not self._head.options.join_time:
                raise _backwards(self._given_s, dated_s)
            self._offset_s += self._given_s - dated_s
        self._given_s = max(dated_s, self._given_s)
        return self._given_s

    def _date_s(self, date: Sequence[str | None]) -> float:
        seconds = self._dates.read(" ".join(filter(None, date)))
        assert isinstance(seconds, float)
        return seconds

    def _find_unit(self, match: Match) -> Unit | None:
        """The unit that the dates or the size of the numbers show, where the file states none."""
        head = self._head
        if self._by_date or any(":" in cell for cell in head.cells(match.index, 2)):
            return None
        stated = head.field(TIME, match).reader.has_unit
        if stated and not self._sample:
            return None
        times = head.values(_ANY_TIME, match)
        name, fix = quoted(match.header), "--unit time_s=UNIT sets the unit"
        if rate := _rate(times, head.reader(TIME, None, self._sample).numbers(self._sample)):
            word = next((w for w, unit in _UNITS.items() if _is_near(rate, _seconds(unit))), None)
            if word == "seconds":
                return None if stated else _UNITS[word]
            if stated or not word:
                head.warn(f"{self._dates_name} runs {rate:.3g} times as fast as {name}; {fix}")
                return None
            reason = f"{self._dates_name} shows"
        else:
            word, reason = None if stated else _unit_by_size(times), "its size shows"
        if word:
            head.warn(f"{name} has no unit, and was read in {word}, as {reason}; {fix}")
        return _UNITS[word] if word else None


def _backwards(from_s: float, to_s: float) -> Refusal:
    return Refusal(
        f"time_s goes backwards, from {from_s:.10g} to {to_s:.10g}; sort the rows, "
        "or use --join-time if the log's clock starts again here"
    )


def _date_columns(head: Head, time: Match) -> list[Match]:
    """The columns that date each row. They are known by their cells, whatever their names."""
    header = head.layout.header
    firsts = {i: tidy(cells[0]) for i in range(len(header)) if (cells := head.cells(i, 1))}
    if is_date(firsts.get(time.index, "")):
        return []
    for index, first in firsts.items():
        if index != time.index and is_date_and_time(first) and len(set(head.cells(index))) > 1:
            return [Match(index, header[index])]
    for index, first in firsts.items():
        # The time of day stands next to its date.
        if is_date(first) and _TIME_OF_DAY.fullmatch(firsts.get(index + 1, "")):
            clock = time if time.index == index + 1 else Match(index + 1, header[index + 1])
            return [Match(index, header[index]), clock]
    unix = candidates(_UNIX, header, TableOptions())
    return [
        m for m in unix[:1] if m.index != time.index and _UNIX_CELL.match(firsts.get(m.index, ""))
    ]


def _rate(times: Sequence[float | None], dates_s: Sequence[float | None]) -> float | None:
    """The seconds that pass by the dates for each unit of `times`. A pause does not sway it."""
    rates: list[float] = []
    pairs = [
        (t, d) for t, d in zip(times, dates_s, strict=False) if t is not None and d is not None
    ]
    known_s = [date_s for _, date_s in pairs]
    to_the_minute = len(set(known_s)) < len(known_s) and not any(s % 60 for s in known_s)
    span_s = _SPAN_STEPS * (60 if to_the_minute else 1)
    start, start_s = pairs[0] if pairs else (0.0, 0.0)
    for time, date_s in pairs:
        if abs(date_s - start_s) >= span_s:
            if time > start and date_s > start_s:
                rates.append((date_s - start_s) / (time - start))
            start, start_s = time, date_s
    return median(rates) if rates else None


def _unit_by_size(times: Sequence[float | None]) -> str | None:
    known = [time for time in times if time is not None]
    if len(known) < 2:
        return None
    for word in ("milliseconds", "microseconds", "nanoseconds"):
        if _UNIX_S[0] < known[0] * _seconds(_UNITS[word]) < _UNIX_S[1]:
            return word
    step = median(after - before for before, after in pairwise(known))
    # A clock in seconds would step by a round number.
    in_days = 0 < step < _SPREADSHEET_STEP and abs(step * 1000 - round(step * 1000)) > 1e-3
    return "days" if in_days and _SPREADSHEET_DAYS[0] < known[0] < _SPREADSHEET_DAYS[1] else None


def _seconds(unit: Unit) -> float:
    return unit.factor * 10.0**unit.exponent


def _is_near(rate: float, seconds: float) -> bool:
    return 1 / _SAME_RATE < rate / seconds < _SAME_RATE
