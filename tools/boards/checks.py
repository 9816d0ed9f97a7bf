"""What the boards' `doctor` checks are made of: steps that turn an error into a finding."""

from collections.abc import Iterator
from contextlib import contextmanager

from packhal.hal import ConfigError, PackhalError, UnavailableError
from packhal.hal.diagnosis import Finding

CHECK_SPI = "check the board's supply, ground and the four SPI wires against docs/wiring.md"


class DeadEndError(Exception):
    """A failure that makes the rest of a check pointless."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding.detail)
        self.finding = finding


@contextmanager
def step(subject: str, mend: str) -> Iterator[None]:
    """`mend` is for a chip that fails; the wiring is not to blame for a host or a setting."""
    try:
        yield
    except PackhalError as error:
        if isinstance(error, ConfigError):
            mend = "correct the rig file"
        elif isinstance(error, UnavailableError):
            mend = "make the device available to this program"
        raise DeadEndError(Finding(subject, False, str(error), mend)) from error


def until_dead_end(findings: Iterator[Finding]) -> Iterator[Finding]:
    try:
        yield from findings
    except DeadEndError as stop:
        yield stop.finding


def verdict(subject: str, ok: bool, detail: str, mend: str) -> Finding:
    """A finding that keeps `mend` only if something is wrong."""
    return Finding(subject, ok, detail, "" if ok else mend)
