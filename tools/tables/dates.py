"""Dates, in whichever order of day, month and year the file itself settles."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

from packhal.tools.tables.columns import Refusal, quoted

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?![\d:.]* ?[AaPp]).*")
_DATE = re.compile(
    r"(?P<day>(?:\d{1,4}|[A-Za-z]{3,9})(?P<mark>[-/. ]) ?(?:\d\d?|[A-Za-z]{3,9}),?(?P=mark) ?"
    r"(?:\d{4}|\d\d?))(?:,?[ T_]+(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?(?: ?(?:Z|UTC))?)?",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_ONE = datetime(1, 1, 1, tzinfo=UTC)
_ORDERS = ("d/m/y", "m/d/y", "y/m/d")
# Read in the wrong order, the next day is at least 28 days on.
_LONGEST_BREAK_DAYS = 7


def is_date(text: str) -> bool:
    """Whether `text` is a date, with or without a time of day."""
    return bool(_ISO.fullmatch(text) or _DATE.fullmatch(text))


def is_date_and_time(text: str) -> bool:
    return ":" in text and is_date(text)


class DateReader:
    """Turns the dates of one column into seconds since its first row."""

    doubt: str | None = None
    """What had to be assumed, if anything."""

    def __init__(self, name: str, order: str | None, sample: Sequence[str]) -> None:
        self._fix = f"say which with --unit {name}=d/m/y, m/d/y or y/m/d"
        self._orders = [order] if order else list(_ORDERS)
        for day in dict.fromkeys(m["day"] for text in sample if (m := _DATE.fullmatch(text))):
            self._orders = [o for o in self._orders if _day_number(day, o)] or self._orders
        self._origin: datetime | None = None
        self._latest_day = ""
        self._days = 0

    def read(self, text: str) -> float | None:
        """None if `text` is no date, and `Refusal` if it can be read in two ways."""
        if _ISO.fullmatch(text):
            with suppress(ValueError):
                moment = datetime.fromisoformat(text)
                return self._since_origin(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
            return None
        if not (parts := _DATE.fullmatch(text)) or not self._move_to(parts["day"]):
            return None
        # Some testers write midnight as the date alone.
        hour = int(parts["hour"] or 0)
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
        second = float((parts["second"] or "0").replace(",", "."))
        seconds = hour * 3600 + int(parts["minute"] or 0) * 60 + second
        with suppress(OverflowError):
            if hour < 24:
                return self._since_origin(_DAY_ONE + timedelta(self._days - 1, seconds))
        return None

    def _since_origin(self, moment: datetime) -> float:
        self._origin = self._origin or moment
        return (moment - self._origin).total_seconds()

    def _move_to(self, day: str) -> bool:
        """Make `day` the present one, and drop the orders that it rules out."""
        if day == self._latest_day:
            return True
        dates = {order: n for order in self._orders if (n := _day_number(day, order))}
        if not dates:
            return False
        latest = {order: _day_number(self._latest_day, order) or dates[order] for order in dates}
        steps = {order: dates[order] - latest[order] for order in dates}
        if len(set(steps.values())) > 1:
            steps = {order: n for order, n in steps.items() if 0 <= n <= _LONGEST_BREAK_DAYS}
            change = f"{quoted(self._latest_day)} to {quoted(day)}"
            if len(set(steps.values())) != 1:
                raise Refusal(f"the dates from {change} can be read in two orders; {self._fix}")
            self.doubt = (
                f"read the dates as {next(iter(steps))}, since another order would leave a gap of "
                f"weeks from {change}; if that is wrong, {self._fix}"
            )
        self._orders = list(steps)
        order = self._orders[0]
        self._days = self._days + steps[order] if self._days else dates[order]
        self._latest_day = day
        return True


def _day_number(day: str, order: str) -> int | None:
    """The days since year 1, if `day` is a date in this order."""
    parts = dict(zip(order[::2], re.findall(r"[^\W_]+", day.lower()), strict=False))
    with suppress(ValueError, KeyError):
        month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.index(parts["m"][:3]) + 1
        if len(parts["y"]) in (2, 4) and len(parts["d"]) <= 2:
            year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
            return date(year, month, int(parts["d"])).toordinal()
    return None
