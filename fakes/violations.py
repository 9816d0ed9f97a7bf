"""How a fake notes what the host should not have done."""

import re

RULES = (
    "adc-on",
    "balance-neighbours",
    "balance-unused-input",
    "both-switches",
    "cc-cfg",
    "continuous-read",
    "delay-dis",
    "din-zero",
    "frame-length",
    "lmt01-off-time",
    "lost-word",
    "protocol",
    "range-supply",
    "read-before-clear",
    "reserved-bits",
    "scpi-error",
    "spi-mode",
    "spi-rate",
    "trips-read-back",
    "trips-written",
    "write-while-converting",
)
"""The names by which a test waives a rule. docs/testing.md explains each."""

_MOST_REPEATS = 10
_MOST_OF_A_KIND = 100
_TIME = re.compile(r"at [\d.]+ s")
_NUMBER = re.compile(r"0x[\da-f]+|\d+")


class Violation(str):
    """A message that knows which rule was broken."""

    rule: str
    kind: str
    timeless: str


def note(violations: list[str], message: str, rule: str = "protocol") -> None:
    """The list is bounded, so that a long run with a faulty host does not fill memory. Each kind
    of violation has its own bound, so that none crowds out another."""
    assert rule in RULES, rule
    if message in violations:
        return
    new = Violation(message)
    new.rule, new.timeless = rule, _TIME.sub("", message)
    new.kind = _NUMBER.sub("", message) if rule == "protocol" else rule
    alike = [
        old.timeless for old in violations if isinstance(old, Violation) and old.kind == new.kind
    ]
    if len(alike) < _MOST_OF_A_KIND and alike.count(new.timeless) < _MOST_REPEATS:
        violations.append(new)


def rule_of(violation: str) -> str:
    """A user's own fake may add plain strings."""
    return violation.rule if isinstance(violation, Violation) else "protocol"
