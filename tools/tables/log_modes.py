"""Giving a current that has no sign the one that the tester's mode states."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, pairwise
from operator import itemgetter

from packhal.tools.tables.columns import TableOptions, quoted
from packhal.tools.tables.head import Field, Head
from packhal.tools.tables.headers import Match, candidates
from packhal.tools.tables.log_names import MODE

_DISCHARGE, _REST, _CHARGE = -1, 0, 1
# The kind of control, such as CC or CV, may stand on either side of the direction.
_CONTROL = re.compile(r"\b(?:c[cvpr])+(?=\b|d|ch|c\b)|(?:c[cvp])+\b")
_LETTERS = {"d": _DISCHARGE, "c": _CHARGE} | dict.fromkeys("rops", _REST)
_WORDS = {
    _DISCHARGE: re.compile(r"dis|ds?chr?g?|dsg|disch\w*|ela|entlad\w*|d[eé]?charge|\w*放电"),
    _CHARGE: re.compile(r"cha?|chr?g|charg\w*|lad(?:en|ung)?|\w*充电"),
    _REST: re.compile(r"rest\w*|pau(?:sed?)?|idle|ocv|wait|stop?|end|off|standby|搁置|静置"),
}
_MOST_UNKNOWN = 5


@lru_cache(maxsize=256)
def mode_sign(word: str) -> int | None:
    """−1 for a discharge, 1 for a charge, 0 for a rest and None for an unknown word."""
    text = unicodedata.normalize("NFKC", word[:80]).casefold()
    parts = _CONTROL.sub(" ", re.sub(r"[\W_\d]+", " ", text)).split()
    signs = {sign for sign, words in _WORDS.items() if any(map(words.fullmatch, parts))}
    if len(signs) > 1:
        signs.discard(_REST)
    return signs.pop() if len(signs) == 1 else _LETTERS.get("".join(parts))


def mode_field(head: Head) -> Field | None:
    """Of the columns that may be the mode, the first that holds words that we know."""
    if MODE.name in head.options.columns:
        return head.optional_field(MODE)
    usable: list[tuple[bool, Match]] = []
    for match in chain.from_iterable(head.ranked(MODE)):
        signs = {mode_sign(word) for word in set(head.cells(match.index)) if word.strip()}
        # The last names are too common to mean a mode unless all their words are known.
        if match.rank < len(MODE.fallbacks) or None not in signs:
            usable.append((signs <= {None}, match))
    return head.field(MODE, min(usable, key=itemgetter(0))[1]) if usable else None


def mode_signs(head: Head, mode: Field | None, current: Field) -> "ModeSigns | None":
    """What signs the log's currents, if it has a mode in a column or in its title."""
    title = None if mode or MODE.name in head.options.columns else _title_mode(head)
    if not (mode or title):
        return None
    currents_a = current.reader.numbers(head.cells(current.index))
    words = head.cells(mode.index) if mode else [""] * len(currents_a)
    return ModeSigns(title, zip(currents_a, words, strict=True))


def _title_mode(head: Head) -> str | None:
    """The mode, if the title rows say that every step is a discharge."""
    words: list[str] = []
    titles = [re.split(r"[:=]", row[0]) if len(row) == 1 else row for row in head.titles()]
    for number, row in enumerate(titles):
        for match in candidates(MODE, row, TableOptions()):
            below = [cells for cells in titles[number + 1 :] if len(cells) >= len(row) > 2]
            words += [cells[match.index] for cells in below]
            words += [value for name, value in pairwise(row) if name == match.header]
    directed = {sign: word.strip() for word in words if (sign := mode_sign(word))}
    return None if _CHARGE in directed else directed.get(_DISCHARGE)


class ModeSigns:
    """Signs currents by their mode, until the log shows that they have a sign of their own."""

    def __init__(self, title: str | None, sample: Iterable[tuple[float | None, str]]) -> None:
        self._title = title
        self._signed = any(
            (current_a or 0) < 0 and mode_sign(word or title or "") not in (_CHARGE, _REST)
            for current_a, word in sample
        )
        self._reversed = False
        self._charging: Counter[bool] = Counter()
        self._unknown: dict[str, None] = {}

    def signed(self, current_a: float, word: str | None) -> float:
        word = word or self._title
        if not (current_a and word):
            return current_a
        sign = mode_sign(word)
        if sign == _CHARGE:
            self._charging[current_a > 0] += 1
        elif current_a < 0:
            # A signed log may regenerate while it discharges. An offset at rest proves nothing.
            self._signed = self._signed or sign != _REST
        elif sign == _DISCHARGE and not self._signed:
            self._reversed = True
            return -current_a
        elif sign is None and not word.isdigit() and len(self._unknown) < _MOST_UNKNOWN:
            # Numbered modes differ from tester to tester, and are left to the voltage to judge.
            self._unknown[word] = None
        return current_a

    def verdict(self) -> str | None:
        """At the end of the log, why its signs cannot be right, if they cannot."""
        if self._reversed and not self._signed and self._charging[False] > self._charging[True]:
            return "the current is negative where the mode says charge"
        return None

    def doubt(self) -> str | None:
        """At the end of the log, what had to be assumed."""
        if self._title and self._reversed:
            return f"took positive current as a discharge, as the title says {quoted(self._title)}"
        if self._unknown and not self._signed:
            words = ", ".join(map(quoted, self._unknown))
            return f"the current has no sign, and the unknown mode {words} was taken as a charge"
        return None
