"""Questions for a person at the bench. They go to standard error, to keep results apart."""

import math
import re
import sys
import textwrap

from packhal.hal import PackhalError
from packhal.tools.tables.units import find_unit
from packhal.tools.terminal import printable

_AMOUNT = re.compile(r"([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[+-]?[0-9]+)?) *(\S*)", re.I)
_LONGEST_ANSWER = 60


class NoAnswer(PackhalError):
    """The person pressed Ctrl-C, or there is no more input."""


def tell(text: str) -> None:
    print(textwrap.fill(printable(text), 100), file=sys.stderr, flush=True)


def ask(question: str) -> str:
    try:
        print(f"{question} ", end="", file=sys.stderr, flush=True)
        answer = sys.stdin.readline()
    except KeyboardInterrupt:
        answer = ""
    except UnicodeDecodeError:
        return "\ufffd"
    if not answer:
        print(file=sys.stderr)
        raise NoAnswer("stopped without an answer")
    return answer.strip()


def confirm(question: str) -> bool:
    while (answer := ask(f"{question} [y/n]").lower()) not in ("y", "yes", "n", "no"):
        tell("  Type y or n.")
    return answer.startswith("y")


def ask_amount(question: str, unit: str, default: float | None, *, optional: bool = False) -> float:
    """In amps or volts. A bare number is in `unit`, such as "mV". NaN if `optional` and skipped."""
    hint = ", or Enter to skip" if optional and default is None else ""
    shown = "" if default is None else f" [{default / _size(unit, unit):.7g}]"
    while True:
        answer = ask(f"  {question}, in {unit}{hint}{shown}:")
        if not answer and (optional or default is not None):
            return math.nan if default is None else default
        if (amount := parse_amount(answer, unit)) is not None:
            return amount
        tell(f"  Type a number, such as 4.5 or -4.5 {unit}.")


def parse_amount(text: str, unit: str) -> float | None:
    match = _AMOUNT.fullmatch(text.replace("−", "-")) if len(text) <= _LONGEST_ANSWER else None
    if match is None:
        return None
    amount = float(match[1].replace(",", ".")) * _size(match[2] or unit, unit)
    return amount if math.isfinite(amount) else None


def _size(written: str, like: str) -> float:
    """In amps or volts; NaN if it is no unit of the same quantity as `like`."""
    unit = find_unit(written, like[-1])
    return math.nan if unit is None else 10.0**unit.exponent
