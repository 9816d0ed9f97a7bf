"""The contracts for logic pins. Levels are electrical: True is high, whatever it means."""

from typing import Protocol


class InputPin(Protocol):
    """A pin the host reads. A backend adds no pull-up: one on ALERT would open both FETs."""

    def read(self) -> bool:
        """The level now."""


class OutputPin(Protocol):
    """A pin the host drives. It keeps its level through all other traffic on the adapter."""

    def write(self, level: bool) -> None:
        """Return once the pin is at `level`."""


class GuardedOutputs(Protocol):
    """Outputs that must not outlive the program: the lines of the high-voltage switches.

    They start at `rest`, and go back there on close, when the process dies, and when a lease
    runs out. A backend that cannot promise this refuses to open unless the user accepts it.
    """

    @property
    def rest(self) -> tuple[bool, ...]:
        """The harmless level of each line."""

    def write(self, levels: tuple[bool, ...], lease_s: float) -> None:
        """Drive the lines; unless written again within `lease_s`, they return to `rest`.

        Lines may change one at a time and in any order, so change only one in a call if the
        states in between matter. Writing the same levels again renews the lease; a backend may
        then let the lines touch `rest` for a few microseconds. Writing `rest` takes no lease.
        """

    def read(self) -> tuple[bool, ...]:
        """The levels read back from the pins, not the ones last written."""

    def close(self) -> None:
        """Return to `rest` and release the lines."""


class RenewableOutputs(GuardedOutputs, Protocol):
    """Guarded outputs that can stay on for good, and never come back by accident: contactors.

    `write` starts a lease, whatever came before. From then on call only `renew`.
    """

    def renew(self, levels: tuple[bool, ...], lease_s: float) -> None:
        """Like `write`, but only while the last lease still runs.

        If that has ended, for any reason, the lines stay at `rest` and this raises
        `DeviceStateError`, every time until the next `write`. Asking for `rest` is a plain `write`.

        A line that `levels` keeps as it was is let go for a few microseconds at most. The others
        may change as late as the end of the running lease, so keep renewing until `read` shows
        them. The running lease may also outlast a shorter `lease_s`.
        """
