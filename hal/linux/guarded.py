"""Outputs that return to rest however the program ends."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from packhal.hal.errors import BusTimeoutError, ConfigError, DeviceStateError, UnavailableError
from packhal.hal.linux import gpio
from packhal.hal.linux.child import Child
from packhal.hal.linux.guardian import LEASE_OVER, drive
from packhal.hal.linux.pins import PinDevice

if TYPE_CHECKING:
    from gpiod import LineRequest

PERSISTENCE_MEND = (
    "put dtparam=strict_gpiod in config.txt and reboot (it needs a kernel from April 2024 or "
    "later), or set accept_persistence to rely on the guardian process alone"
)


class _Guard(NamedTuple):
    lines: LineRequest
    guardian: Child


def persistence_risk(chip: gpio.Chip, root: Path = Path("/")) -> str | None:
    """Why the outputs of `chip` may stay driven after their process dies; None if they do not."""
    if chip.label not in gpio.HEADER_DRIVERS:
        return f"nothing tells whether {chip.label} leaves outputs driven after a crash"
    path = root / "sys/module" / gpio.HEADER_DRIVERS[chip.label] / "parameters/persist_gpio_outputs"
    try:
        setting = path.read_bytes().strip()
    except OSError:
        return f"{path} cannot be read, so the kernel may leave outputs driven after a crash"
    if setting == b"N":
        return None
    return "the kernel leaves outputs driven after a crash (persist_gpio_outputs is on)"


def check_rest(pins: Sequence[int], rest: Sequence[bool]) -> None:
    if not pins or len(rest) != len(pins):
        raise ConfigError(
            f"guarded outputs need pins, and a rest level for each: {len(rest)} for {len(pins)}"
        )


class LinuxGuardedOutputs(PinDevice[_Guard]):
    """`RenewableOutputs` on `pins`, by BCM number, which are harmless at the levels `rest`.

    A guardian process returns them to `rest` when this one dies or lets a lease run out. Should
    both be killed at once, the kernel must let the pins go. Raspberry Pi OS does not by default,
    and opening then raises `UnavailableError`, unless `accept_persistence` takes that risk.
    Lines go to rest from the last to the first, so name a decoder's enable after its select.
    Each group of lines has a guardian and a lease of its own.
    """

    def __init__(
        self,
        pins: Sequence[int],
        *,
        rest: Sequence[bool],
        accept_persistence: bool = False,
        chip: str | None = None,
    ) -> None:
        check_rest(pins, rest)
        super().__init__(tuple(pins), chip)
        self._rest = tuple(map(bool, rest))
        self._accept_persistence = accept_persistence

    @property
    def rest(self) -> tuple[bool, ...]:
        """The harmless level of each line."""
        return self._rest

    def write(self, levels: tuple[bool, ...], lease_s: float) -> None:
        """See `GuardedOutputs.write`. Lines going to rest move before those leaving it.

        If the guardian is lost, this drives `rest` and raises `UnavailableError`, within 2 s.
        """
        self._lease(levels, lease_s, renewal=False)

    def renew(self, levels: tuple[bool, ...], lease_s: float) -> None:
        """See `RenewableOutputs.renew`. The lines change at once, and the others are not let go."""
        self._lease(levels, lease_s, renewal=True)

    def read(self) -> tuple[bool, ...]:
        """The levels read back from the pins."""
        with self._using("read") as guard:
            guard.guardian.check_alive()
            return gpio.read_levels(guard.lines)

    def _lease(self, levels: tuple[bool, ...], lease_s: float, *, renewal: bool) -> None:
        levels = tuple(map(bool, levels))
        resting = levels == self._rest
        if len(levels) != len(self._rest):
            raise ConfigError(f"{self._name} take {len(self._rest)} levels, not {len(levels)}")
        if not resting and not 0 < lease_s < math.inf:
            raise ConfigError(f"{self._name}: a lease must be finite and above 0 s, not {lease_s}")
        with self._using("write") as guard:
            if resting:
                drive(guard.lines.fd, levels, self._rest)
            deadline_s = None if resting else time.monotonic() + float(lease_s)
            try:
                guard.guardian.ask(
                    levels=levels, deadline_s=deadline_s, renewal=renewal and not resting
                )
            except TimeoutError as error:
                raise BusTimeoutError(
                    f"{self._name} are at rest: the lease of {lease_s} s ran out before they could "
                    "be driven; lighten the host's load"
                ) from error
            except OSError as error:
                if error.errno != LEASE_OVER:
                    raise
                raise DeviceStateError(
                    f"{self._name} are at rest: their lease ended before it was renewed; "
                    "check what stalls the host"
                ) from None

    def _connect(self, cleanup: ExitStack) -> _Guard:
        chip = gpio.find_chip(self._label)
        risk = persistence_risk(chip)
        if risk and not self._accept_persistence:
            raise UnavailableError(f"{self._name} will not be armed: {risk}; {PERSISTENCE_MEND}")
        settings = {
            pin: gpio.as_output(level, pulled=True)
            for pin, level in zip(self._pins, self._rest, strict=True)
        }
        lines = cleanup.enter_context(gpio.request(chip, settings))
        # Rest is driven at once on closing, and again when the guardian can no longer undo it.
        cleanup.callback(drive, lines.fd, self._rest, self._rest)
        guardian = Child("packhal.hal.linux.guardian", f"the guardian of {self._name}")
        cleanup.enter_context(closing(guardian))
        cleanup.callback(drive, lines.fd, self._rest, self._rest)
        guardian.ask([lines.fd], rest=self._rest)
        return _Guard(lines, guardian)
