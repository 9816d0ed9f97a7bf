"""Telling rows of data from the blank rows, comments and footers among them."""

import re
from collections import Counter
from collections.abc import Sequence

from packhal.tools.tables.cells import MISSING, is_flag, is_numeric
from packhal.tools.tables.columns import Refusal
from packhal.tools.tables.layout import Layout

_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|mean|mittelwert|average|avg|median|count"
    r"|std|st(?:d|andard)?\.? ?dev(?:iation)?"
)
_EXTREME = re.compile("min|max|minimum|maximum")
_RULE = re.compile(r"[-=_*+:\s]*")
# A spreadsheet's #DIV/0! or ##### stands where a number should be.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#+$)|//)")


class RowShape:
    """What the rows of one table look like, judged by its header and its first rows."""

    def __init__(self, layout: Layout, indices: list[int], sample: Sequence[list[str]]) -> None:
        self._layout = layout
        self._indices = indices
        rows = [row for row in sample if self._has_values(row) and not self._is_outer(row)]
        self._hash_is_comment = not all(row[0].lstrip().startswith("#") for row in rows)
        self.rows = rows = [row for row in rows if not self._is_comment(row)]
        header = layout.header
        # A table may start some columns in from the left.
        filled = (i for row in (header, *rows[:1]) for i, cell in enumerate(row) if cell.strip())
        self._label = min(filled, default=0)
        self._numbered = bool(rows) and is_numeric(self._label_of(rows[0]))
        named = max((i + 1 for i, name in enumerate(header) if name.strip()), default=len(header))
        self._named = max(named, max(self._indices, default=0) + 1)
        # A short row may lack a remark at its end, but not a number: that may be missing anywhere.
        numeric = Counter(
            i + 1 for row in rows[:50] for i, cell in enumerate(row[:named]) if is_numeric(cell)
        )
        self._shortest = max(numeric, default=0)
        if layout.delimiter == " ":
            self._shortest = len(header)

    def all_ordinary(self, rows: Sequence[list[str]]) -> bool:
        """A quick test that each of `rows` would pass `check` and is no comment or summary."""
        widths = set(map(len, rows))
        if min(widths) < max(self._shortest, max(self._indices, default=0) + 1):
            return False
        if max(widths) > len(self._layout.header) and any(any(r[self._named :]) for r in rows):
            return False
        if self._layout.indent and any(map(self._is_outer, rows)):
            return False
        if 0 in self._indices and self._numbered:
            return True
        if any(self._is_comment(row) for row in rows if not row[0][:1].isdigit()):
            return False
        return not any(map(self.is_summary, {self._label_of(row): row for row in rows}.values()))

    def is_filler(self, row: list[str]) -> bool:
        """A blank row, a comment, a ruled line, an outer level's row or the header once more."""
        text = "".join(row)
        return (
            self._is_comment(row)
            or self._is_outer(row)
            or _RULE.fullmatch(text) is not None
            or row in (self._layout.header, self._layout.units_row)
        )

    def is_summary(self, row: list[str]) -> bool:
        """A row such as "Mean, 1.5, 2.5", whose numbers would pass for data."""
        label = self._label_of(row).strip(" :\t").lower()
        return bool(_SUMMARY.fullmatch(label) or (self._numbered and _EXTREME.fullmatch(label)))

    def may_be_footer(self, row: list[str], *, begun: bool) -> bool:
        """Whether a row that cannot be read is a remark rather than damaged data."""
        label = next(cell.strip() for cell in row if cell.strip())
        if is_numeric(label) or label.lower() in MISSING or label.startswith(("#", "\x00")):
            return False
        gaps = any(row[i].strip().lower() in MISSING - {""} for i in self._indices if i < len(row))
        return begun or label.endswith(":") or not (gaps or self._has_values(row))

    def check(self, row: list[str]) -> None:
        """`Refusal` if the cells of `row` may have slipped into the wrong columns."""
        if len(row) > len(self._layout.header) and "".join(row[self._named :]).strip():
            commas = self._layout.delimiter == ","
            advice = "; numbers with a comma need quotes, or semicolons between them" * commas
            raise Refusal(f"has {len(row)} cells where the table has {self._named} columns{advice}")
        if len(row) < self._shortest:
            raise Refusal(
                f"has only {len(row)} of {self._named} cells; complete the row or delete it"
            )

    def _label_of(self, row: list[str]) -> str:
        return row[self._label] if self._label < len(row) else ""

    def _has_values(self, row: list[str]) -> bool:
        return any(is_numeric(row[i]) or is_flag(row[i]) for i in self._indices if i < len(row))

    def _is_outer(self, row: list[str]) -> bool:
        return any(map(str.strip, row[: self._layout.indent]))

    def _is_comment(self, row: list[str]) -> bool:
        if not row or not _COMMENT.match(row[0]):
            return False
        return self._hash_is_comment or not self._has_values(row)


def looks_cut(row: list[str], above: Sequence[list[str]], wanted: Sequence[int]) -> bool:
    """Whether a last row with no line end stops in the middle, by the look of the rows above."""
    last = len(row) - 1
    if len(above) < 2 or last > max(wanted):
        return False
    if len(row) < min(map(len, above)):
        return True
    decimals = {_decimals(earlier[last]) for earlier in above if last < len(earlier)}
    return last in wanted and len(decimals) == 1 and _decimals(row[last]) < decimals.pop()


def _decimals(cell: str) -> int:
    """The characters from the decimal mark on; -1 for an empty cell."""
    fraction = re.search(r"[.,][\deE+-]*", cell)
    return len(fraction[0]) if fraction else 0 if cell.strip() else -1
