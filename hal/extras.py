"""Turns a missing optional library into one line that says what to install."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from packhal.hal.errors import UnavailableError


def pip_install(requirement: str) -> str:
    """The command for this interpreter: a bare `pip` may be the system's, which Debian refuses."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f'{python} -m pip install "{requirement}"'


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the import of a library that comes with `extra`."""
    try:
        yield
    except ImportError as error:
        raise UnavailableError(
            f"{error.name or 'a library'} is not installed: "
            f"in the packhal checkout, run {pip_install(f'.[{extra}]')}"
        ) from error
