"""The two high-voltage switches of an insulation bridge, of which at most one is ever closed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum

from packhal.hal import Clock, ConfigError, DeviceStateError, GuardedOutputs

__all__ = ["InsulationSwitches", "Side", "Wiring"]

_Levels = tuple[bool, ...]

# A lease is renewed once this much of it has gone, which keeps the traffic low.
_RENEW_FRACTION = 0.1


class Side(StrEnum):
    """A battery terminal, and the switch that joins it to the bridge."""

    POSITIVE = "positive"
    """S1."""

    NEGATIVE = "negative"
    """S2."""


class Wiring(StrEnum):
    """What the two lines do. Either way, their rest levels mean that both switches are open."""

    DIRECT = "direct"
    """The lines are (S1, S2), and leaving rest closes one: rest high makes a line active low."""

    SELECT_ENABLE = "select-enable"
    """The lines are (select, enable) of a decoder, so no fault of the host can close both."""


class InsulationSwitches:
    """Open, dead time, close: separate writes of one line each, and every one read back.

    `dead_time_s` must cover the time that a switch takes to open. A closed switch opens by itself
    unless `hold` is called within every `lease_s`. `select_high` is the side that a high select
    line chooses. A line that does not follow raises `DeviceStateError`, after both were told to
    open. Read-back sees the lines, not the contacts. Use it from one thread at a time.
    """

    def __init__(
        self,
        outputs: GuardedOutputs,
        clock: Clock,
        *,
        wiring: Wiring = Wiring.DIRECT,
        select_high: Side = Side.NEGATIVE,
        dead_time_s: float = 0.01,
        lease_s: float = 0.5,
    ) -> None:
        if len(outputs.rest) != 2:
            raise ConfigError(f"the insulation switches need 2 lines, not {len(outputs.rest)}")
        if wiring not in tuple(Wiring):
            raise ConfigError(f"the switches' wiring is {' or '.join(Wiring)}, not {wiring!r}")
        for name, seconds in (("dead_time_s", dead_time_s), ("lease_s", lease_s)):
            if not 0 < seconds < math.inf:
                raise ConfigError(f"the switches' {name} must be above 0, not {seconds}")
        self._outputs = outputs
        self._clock = clock
        self._wiring = wiring
        self._select_high = _checked(select_high)
        self._dead_time_s = dead_time_s
        self._lease_s = lease_s
        self._closed: Side | None = None
        self._open_since_s = math.inf
        self._written_s = -math.inf

    @property
    def dead_time_s(self) -> float:
        """The least time for which both are open before one closes."""
        return self._dead_time_s

    @contextmanager
    def closed(self, side: Side) -> Iterator[None]:
        """Close `side` for the length of a `with` block, and open it however the block ends.

        Blocks for what is left of the dead time. Raises `ConfigError` if a switch is closed,
        and `DeviceStateError` at the end of a block in which the switch opened by itself.
        """
        side = _checked(side)
        if self._closed is not None:
            raise ConfigError(
                f"cannot close the {side} switch inside the {self._closed} one's block"
            )
        try:
            self._close(side)
            yield
            if self._closed is not None:
                self._check_lease(side, self._written_s)
                self._read_back(self._steps(side)[-1])
        finally:
            self.open_both()

    def hold(self) -> None:
        """Renew the lease of the closed switch, if there is one.

        Raises `DeviceStateError`, and does not close it again, if it has opened meanwhile.
        """
        leased_s = self._written_s
        if self._closed is None or self._clock.now() - leased_s < _RENEW_FRACTION * self._lease_s:
            return
        side = self._closed
        levels = self._steps(side)[-1]
        try:
            self._check_lease(side, leased_s)
            self._read_back(levels)
            self._write(levels)
            # A host that stalled just before the write has closed the switch a second time.
            self._check_lease(side, leased_s)
        except BaseException:
            self.open_both()
            raise

    def open_both(self) -> None:
        """Go to the safe state, from any state, and read it back."""
        side, self._closed, self._open_since_s = self._closed, None, math.inf
        try:
            self._go_to_rest(side)
        except BaseException:
            # One failed transfer, or Ctrl-C just here, must not leave it all to the lease.
            self._go_to_rest(side)
            raise
        self._read_back(self._outputs.rest)
        self._open_since_s = self._clock.now()

    def _close(self, side: Side) -> None:
        if self._open_since_s == math.inf:
            self.open_both()
        self._clock.sleep(self._open_since_s + self._dead_time_s - self._clock.now())
        self._read_back(self._outputs.rest)
        self._closed = side
        for levels in self._steps(side):
            self._write(levels)
            self._read_back(levels)

    def _go_to_rest(self, side: Side | None) -> None:
        rest = self._outputs.rest
        if self._wiring == Wiring.SELECT_ENABLE:
            # Were select to move before enable, the other switch would close with no dead time.
            select = self._outputs.read()[0] if side is None else self._steps(side)[0][0]
            self._write((select, rest[1]))
        self._write(rest)

    def _steps(self, side: Side) -> list[_Levels]:
        """The levels that lead from rest to `side` closed."""
        first, second = self._outputs.rest
        if self._wiring == Wiring.SELECT_ENABLE:
            select = side == self._select_high
            return [(select, second), (select, not second)]
        return [(not first, second) if side == Side.POSITIVE else (first, not second)]

    def _write(self, levels: _Levels) -> None:
        self._written_s = self._clock.now()
        self._outputs.write(levels, self._lease_s)

    def _check_lease(self, side: Side, leased_s: float) -> None:
        age_s = self._clock.now() - leased_s
        if age_s >= self._lease_s:
            raise DeviceStateError(
                f"the {side} insulation switch opened by itself: the host stalled for "
                f"{age_s:.2f} s, and its lease is {self._lease_s:g} s"
            )

    def _read_back(self, levels: _Levels) -> None:
        names = ("S1", "S2") if self._wiring == Wiring.DIRECT else ("select", "enable")
        for name, wanted, found in zip(names, levels, self._outputs.read(), strict=True):
            if found != wanted:
                raise DeviceStateError(
                    f"the {name} line of the insulation switches reads "
                    f"{'high' if found else 'low'} although it is driven the other way: "
                    "check it for a short, and that nothing else drives it"
                )


def _checked(side: Side) -> Side:
    if side not in tuple(Side):
        raise ConfigError(f"a side is {' or '.join(Side)}, not {side!r}")
    return Side(side)
