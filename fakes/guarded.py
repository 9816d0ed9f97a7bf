"""Outputs with a lease, over fake pins."""

import math
from collections.abc import Sequence
from typing import Self

from packhal.fakes.clock import Timer, VirtualClock
from packhal.fakes.faults import BusFault, FaultInjector
from packhal.fakes.host_faults import begin_operation, raise_if_lost
from packhal.fakes.pin import FakePin
from packhal.fakes.quantity import require_positive
from packhal.hal import ConfigError, DeviceStateError, UnavailableError

__all__ = ["FakeGuardedOutputs"]

_FAULTS = frozenset({BusFault.TIMEOUT, BusFault.LOST_REPLY, BusFault.UNPLUGGED})


class FakeGuardedOutputs:
    """`GuardedOutputs` that change one line at a time, the lowest first, as a Pi does.

    For a line that does not follow, use its pin's `stick`.
    """

    def __init__(self, pins: Sequence[FakePin], rest: Sequence[bool], clock: VirtualClock) -> None:
        if len(pins) != len(rest):
            raise ConfigError(f"{len(pins)} pins need as many rest levels, not {len(rest)}")
        self.faults = FaultInjector(_FAULTS)
        """Each `write` and each `read` is one operation. No fault stops a lease running out."""
        self._pins = tuple(pins)
        self._rest = tuple(rest)
        self._clock = clock
        self._lease = Timer(None)
        self._ends_s = -math.inf
        self._open = True
        self._drive(self._rest)

    @property
    def rest(self) -> tuple[bool, ...]:
        return self._rest

    def write(self, levels: tuple[bool, ...], lease_s: float) -> None:
        self._lease_out("write", levels, lease_s)

    def renew(self, levels: tuple[bool, ...], lease_s: float) -> None:
        """See `RenewableOutputs.renew`. A change of levels comes at once, as on a Pi."""
        self._lease_out("renew", levels, lease_s)

    def _lease_out(self, verb: str, levels: tuple[bool, ...], lease_s: float) -> None:
        if len(levels) != len(self._pins):
            raise ConfigError(f"{len(self._pins)} lines need as many levels, not {len(levels)}")
        leased = tuple(levels) != self._rest
        if leased:
            require_positive(lease_s=lease_s)
        fault = self._begin(verb)
        if verb == "renew" and leased and self._clock.now() >= self._ends_s:
            raise DeviceStateError("fake guarded outputs are at rest: their lease has ended")
        self._lease.cancel()
        self._ends_s = self._clock.now() + lease_s if leased else -math.inf
        if leased:
            self._lease = self._clock.call_at(self._ends_s, lambda: self._drive(self._rest))
        self._drive(levels)
        raise_if_lost(fault, f"fake guarded outputs, {verb}")

    def read(self) -> tuple[bool, ...]:
        raise_if_lost(self._begin("read"), "fake guarded outputs, read")
        return tuple(pin.read() for pin in self._pins)

    def close(self) -> None:
        """Return to `rest`; later calls raise `UnavailableError`."""
        self.kill()

    def kill(self, *, lines_persist: bool = False) -> None:
        """The process dies, so that no clean-up of its own reaches the lines.

        They return to `rest`, unless `lines_persist` as Raspberry Pi OS has it by default.
        """
        self._lease.cancel()
        if self._open and not lines_persist:
            self._drive(self._rest)
        self._open = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _begin(self, verb: str) -> BusFault | None:
        operation = f"fake guarded outputs, {verb}"
        fault = begin_operation(self.faults, self._clock, operation)
        if not self._open:
            raise UnavailableError(f"{operation}: the lines have been released")
        return fault

    def _drive(self, levels: Sequence[bool]) -> None:
        for pin, level in zip(self._pins, levels, strict=True):
            pin.write(level)
