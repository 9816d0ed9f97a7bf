"""Which cell of a header is which column, and in what unit."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from packhal.tools.tables.columns import Column, Names, Refusal, TableOptions, quoted
from packhal.tools.tables.units import EXAMPLES, Unit, find_unit, is_unit

_MAX_HEADER_CHARS = 80
_BRACKETED = re.compile(r"(.*?)[(\[{<]([^(\[{<]*)[)\]}>]")
# In ratios such as R/R25, what follows the slash is no unit.
_SLASHED = re.compile(r"(.*)(?:/(?! ?R\d*$)|,| in |(?<=\w)#(?=[^\d\s]))([^/,]*)", re.IGNORECASE)
# A channel's number or a qualifier may follow the unit, as in "Temperature (C)_1".
_UNIT_INSIDE = re.compile(r"(.+?)([(\[][^(\[]+[)\]])([\w .]+)")
_DEGREES = re.compile(r"[°º] ?[CF]|[℃℉]|(?i:deg\W?[CF]\b|celsius)|[(\[][CFK][)\]]|\b[Tt]\w*_[Cc]$")
_MODULUS_RANK = 100
_WORD_END = re.compile(r"[_\s.-]+|(?=[%°]|[muμk][AV]$|[mk]Ohm)|(?<=[a-z])(?=[A-Z])")

_Index = dict[str, tuple[int, Names]]
"""From the key of a name to its rank and its spellings."""


@dataclass(frozen=True)
class Match:
    """A cell of the header that may be a wanted column."""

    index: int
    header: str
    units: tuple[str, ...] = ()

    rank: float = 0
    """0 for the column's own name or an alias, and more for a weaker claim."""

    number: int | None = None
    """What a # in the name stood for."""


def candidates(column: Column, header: Sequence[str], options: TableOptions) -> list[Match]:
    """The cells of `header` with the best claim to be `column`."""
    return next(iter(ranked(column, header, options)), [])


def ranked(column: Column, header: Sequence[str], options: TableOptions) -> list[list[Match]]:
    """All the cells of `header` that may be `column`, in groups of equal claim, the best first."""
    if (chosen := options.columns.get(column.name)) is not None:
        return [_chosen(column, header, chosen)]
    exact = [i for i, cell in enumerate(header) if cell.strip().lower() == column.name]
    if exact:
        return [[Match(i, header[i], _units(column, header[i], ())) for i in exact]]
    names = _names(column)
    groups: dict[float, list[Match]] = {}
    for index, cell in enumerate(header):
        if cell and (match := _match(cell, names, column.unit)):
            units = _units(column, cell, match.units)
            # |I| has lost its sign, and <I> is a mean.
            rank = match.rank + _MODULUS_RANK * is_modulus(cell) + (cell[0] == "<") / 2
            groups.setdefault(rank, []).append(Match(index, cell, units, rank, match.number))
    return [groups[rank] for rank in sorted(groups)]


def is_modulus(cell: str) -> bool:
    """Whether a header such as |I|/mA holds a size with no sign."""
    return re.match(r"\s*\|.+\|", cell) is not None


def resembling(column: Column, header: Sequence[str]) -> list[str]:
    """Headers that hold the column's name among other words, or look like any temperature."""
    stem = "temp" if column.unit == "degC" else _key(_stem(column))
    return [
        cell
        for cell in header
        if (len(stem) > 3 and stem in _key(cell))
        or (column.unit == "degC" and _DEGREES.search(cell))
    ]


def stated_unit(column: Column, texts: Sequence[str], options: TableOptions) -> Unit | None:
    """The one unit that the options, or else all of `texts`, give to `column`."""
    if column.name in options.units:
        texts = [options.units[column.name]]
    fix = f"give one such as {EXAMPLES[column.unit]} with --unit {column.name}=UNIT"
    units = set()
    for text in texts:
        if (unit := find_unit(text, column.unit)) is None:
            raise Refusal(f"{quoted(text)} is not a unit known for {column.name}; {fix}")
        units.add(unit)
    if len(units) > 1:
        raise Refusal(f"{column.name} is in both {' and '.join(map(quoted, texts))}; {fix}")
    return units.pop() if units else None


def position(choice: str) -> int | None:
    """The index that a choice like "3" stands for."""
    return int(choice) - 1 if re.fullmatch("[1-9][0-9]{0,4}", choice) else None


def _chosen(column: Column, header: Sequence[str], choice: str) -> list[Match]:
    if not choice:
        return []
    if (index := position(choice)) is not None:
        indices = [index] if index < len(header) else []
    else:
        indices = (
            [i for i, cell in enumerate(header) if cell.strip() == choice]
            or [i for i, cell in enumerate(header) if _key(cell) == _key(choice) != ""]
            or [i for i, cell in enumerate(header) if _is_named(cell, choice, column.unit)]
        )
    return [Match(i, header[i], _any_units(header[i], column.unit)) for i in indices]


def _any_units(cell: str, quantity: str) -> tuple[str, ...]:
    """The units in a header whose name we do not know."""
    found = [units for _, units in _readings(cell, quantity) if units]
    return found[0] if found else _own_unit(cell, quantity)


def _units(column: Column, cell: str, units: tuple[str, ...]) -> tuple[str, ...]:
    """`units`, and the one that is part of the name itself, as in "current_a" or "Amps"."""
    if _stem(column) != column.name and _is_named(cell, column.name, column.unit):
        return tuple(dict.fromkeys((column.name.rpartition("_")[2], *units)))
    return units or _own_unit(cell, column.unit)


def _own_unit(cell: str, quantity: str) -> tuple[str, ...]:
    return (cell,) if len(cell.strip()) > 1 and find_unit(cell, quantity) else ()


def _stem(column: Column) -> str:
    stem, _, suffix = column.name.rpartition("_")
    return stem if stem and suffix.isalpha() and find_unit(suffix, column.unit) else column.name


@lru_cache(maxsize=256)
def _names(column: Column) -> _Index:
    own = (column.name, _stem(column), *column.aliases)
    index: _Index = {}
    for rank, names in enumerate(
        (*column.preferred, own, *column.fallbacks), -len(column.preferred)
    ):
        for name in names:
            key = "#".join(map(_key, name.split("#")))
            first, spellings = index.get(key, (rank, ()))
            index[key] = (first, (*spellings, name))
    return index


def _is_named(cell: str, name: str, quantity: str) -> bool:
    return _match(cell, {_key(name): (0, (name,))}, quantity) is not None


def _match(cell: str, names: _Index, quantity: str) -> Match | None:
    """The units, rank and number of `cell` if it bears one of `names`."""
    for stem, units in _readings(cell, quantity):
        key, number = _key(stem), None
        if key not in names and (digits := re.search("[0-9]+", key)):
            key, number = key.replace(digits[0], "#", 1), int(digits[0])
        if key not in names:
            continue
        rank, spellings = names[key]
        fits = bool(units and find_unit(units[-1], quantity))
        foreign = bool(units) and not fits and is_unit(units[-1])
        if spellings[0].endswith("*"):
            bears = fits
        elif len(key) == 1:
            # A lone "t" or "T" is told apart by its unit, and failing that by its case.
            bears = not foreign if units else stem.strip() in spellings
        else:
            bears = rank == 0 or not foreign
        if bears:
            return Match(0, cell, units, rank, number)
    return None


@lru_cache(maxsize=1024)
def _readings(cell: str, quantity: str) -> list[tuple[str, tuple[str, ...]]]:
    """Each way to split a header into a name and units."""
    text = " ".join(unicodedata.normalize("NFKC", cell).split()).lstrip("# ").rstrip(":")
    if len(text) > _MAX_HEADER_CHARS:
        return []
    if inside := _UNIT_INSIDE.fullmatch(text):
        text = inside[1] + inside[3] + inside[2]
    readings: list[tuple[str, tuple[str, ...]]] = []
    split = _BRACKETED.fullmatch(text) or _SLASHED.fullmatch(text)
    if split and (unit := split[2].strip()):
        readings += [(split[1], (unit,)), *_suffixed(split[1].strip(), quantity, unit)]
    readings += _suffixed(text, quantity)
    # The whole text comes last, or "SOC %" would pass for plain "SOC".
    return [*readings, (text, ())]


def _suffixed(text: str, quantity: str, *outer: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    for gap in _WORD_END.finditer(text):
        if gap.start() and find_unit(unit := text[gap.end() :], quantity):
            yield text[: gap.start()], (unit, *outer)


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    """A name without case, spaces and punctuation; but V+ is not V-."""
    text = unicodedata.normalize("NFKC", name).casefold().strip()
    return re.sub(r"[\W_]+", "", text) + (text[-1] if text.endswith(("+", "-")) else "")
