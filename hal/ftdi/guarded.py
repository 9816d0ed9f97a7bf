"""Outputs whose lease runs inside the chip, so that it needs no living host.

Levels, a dwell and the rest levels go out as one USB packet. Queued commands cannot be replaced
in one step: a host that died between a purge and its next write would leave the lines driven for
good. So a lease is only ever lengthened, by queueing another behind it, or ended by a reset of
the port, whose levels the wiring must make harmless.

The dwell is cut into slices, after each of which the chip sends a byte. Those tell how much is
left, which the host's clock cannot do for long: 50 ppm between the two is a second in six hours.
"""

import math
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from packhal.hal.errors import BusError, ConfigError, DeviceStateError, UnavailableError
from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import C_BANK, CLOCK, UART_OUTPUTS, pin_mask, pin_name
from packhal.hal.ftdi.engine import Engine, Role
from packhal.hal.ftdi.mpsse import Timing

_OPERATION = "guarded outputs"
_ROLE = Role(
    "kept for guarded outputs, whose lease leaves room on its port only for inputs on D1 to D7",
    shared=False,
)
_SPARE_ROLE = replace(_ROLE, allows_input=True)

_TICK_S = 0.001
_DWELL_TIMING = Timing.at_most(8 / _TICK_S)
_LONGEST_LEASE_S = 3600.0
# Renewals that add less than this part of a lease are left out, or they would fill the FIFO.
_SMALLEST_RENEWAL = 1 / 32
# Few enough for a lease of minutes to fit the 64-byte packet of a full-speed USB isolator.
_MOST_SLICES = 8
# A count that follows another sooner would wait for the chip's latency timer.
_FRESH_S = 0.002


class _Slice(NamedTuple):
    ticks: int
    levels: int


@dataclass(slots=True)
class _Lease:
    epoch: int
    ends_s: float
    counted_s: float
    slices: deque[_Slice] = field(default_factory=deque)
    """Those whose end the chip has not reported yet."""

    @property
    def most_left_s(self) -> float:
        return _TICK_S * sum(each.ticks for each in self.slices)

    @property
    def least_left_s(self) -> float:
        return self.most_left_s - _TICK_S * self.slices[0].ticks if self.slices else 0.0

    def add(self, slices: list[_Slice]) -> None:
        self.slices += slices
        self.ends_s += _TICK_S * sum(each.ticks for each in slices)

    def count_off(self, reports: bytes) -> None:
        if len(reports) > len(self.slices):
            raise BusError(f"{len(reports)} reply bytes came where {len(self.slices)} were due")
        for _ in reports:
            self.slices.popleft()


class FtdiGuardedOutputs:
    """`RenewableOutputs`."""

    def __init__(
        self,
        engine: Engine,
        pins: Sequence[str],
        rest: Sequence[bool],
        pulled_down: Collection[str],
        harmless: Collection[str],
    ) -> None:
        self._engine = engine
        self._pins = [pin_mask(name) for name in pins]
        self._rest = tuple(bool(level) for level in rest)
        if not pins or len(set(self._pins)) != len(pins) or len(rest) != len(pins):
            raise ConfigError("guarded outputs need different pins, and a rest level for each")
        self._all = sum(self._pins)
        self._harmless = self._subset("harmless", harmless)
        if self._harmless == self._all:
            raise ConfigError("a line is harmless only beside another that is not, as an enable")
        down = self._subset("pulled_down", pulled_down)
        for pin, level in zip(self._pins, self._rest, strict=True):
            _check_wiring(pin, level, bool(pin & down), bool(pin & self._harmless))
        self._rest_levels = self._mask(self._rest)
        self._lease: _Lease | None = None

    def attach(self) -> None:
        engine = self._engine
        with engine.locked(_OPERATION):
            taken = self._all | CLOCK | C_BANK
            pins = (1 << number for number in range(engine.chip.pin_count))
            engine.claim({pin: _ROLE if pin & taken else _SPARE_ROLE for pin in pins})
            engine.leasing = True
            engine.drive(_OPERATION, self._all, self._rest_levels)

    @property
    def rest(self) -> tuple[bool, ...]:
        return self._rest

    def write(self, levels: tuple[bool, ...], lease_s: float) -> None:
        wanted = self._checked(levels, lease_s)
        with self._engine.locked(_OPERATION):
            lease = self._lease
            if lease and {each.levels for each in lease.slices} == {wanted} and self._runs(lease):
                left_s = lease.ends_s - self._engine.clock.now()
                if 0 < left_s <= lease_s + _TICK_S:
                    self._extend(lease, wanted, lease_s)
                    return
            self._end()
            if wanted == self._rest_levels:
                self._engine.drive(_OPERATION, self._all, wanted)
            else:
                self._begin(wanted, lease_s)

    def renew(self, levels: tuple[bool, ...], lease_s: float) -> None:
        wanted, engine = self._checked(levels, lease_s), self._engine
        if wanted == self._rest_levels:
            self.write(levels, lease_s)
            return
        with engine.locked(_OPERATION):
            lease = self._lease
            if lease and self._runs(lease) and engine.clock.now() < (old_end_s := lease.ends_s):
                added = self._extend(lease, wanted, lease_s)
                if not added:
                    return
                # A stall just before that write has driven the lines a second time. The chip
                # cannot refuse, but the reset comes far sooner than a contactor can pull in.
                if engine.clock.now() < old_end_s:
                    with engine.using_link(_OPERATION) as link:
                        lease.count_off(link.poll())
                    if len(lease.slices) > added:
                        return
            self._end()
        raise DeviceStateError(
            f"{engine.url}: {', '.join(map(pin_name, self._pins))} are at rest: their lease ended "
            "before it was renewed, or a line does not follow; check what stalls the host, the "
            "USB cable, and the lines for a short"
        )

    def read(self) -> tuple[bool, ...]:
        with self._engine.locked(_OPERATION):
            levels = self._read_pins()
        return tuple(bool(levels & pin) for pin in self._pins)

    def close(self) -> None:
        """Go to rest, where an unplugged or closed port already is."""
        with suppress(UnavailableError):
            self.write(self._rest, 0.0)

    def _checked(self, levels: Sequence[bool], lease_s: float) -> int:
        if len(levels) != len(self._pins):
            raise ConfigError(f"{len(levels)} levels cannot drive {len(self._pins)} guarded lines")
        wanted = self._mask(levels)
        if wanted != self._rest_levels and not 0 < lease_s <= _LONGEST_LEASE_S:
            raise ConfigError(
                f"a lease lasts above 0 and up to {_LONGEST_LEASE_S:g} s, not {lease_s}"
            )
        return wanted

    def _begin(self, levels: int, lease_s: float) -> None:
        engine = self._engine
        slices = _sliced(max(1, _whole_ticks(lease_s)), levels, lease_s)
        with engine.using_link(_OPERATION) as link:
            link.set_low_latency(True)
            now_s = engine.clock.now()
            lease = self._lease = _Lease(engine.epoch, now_s, counted_s=now_s)
            commands = self._leased(slices, report=mpsse.READ_D_PINS + mpsse.SEND_NOW)
            lease.add(slices)
            link.write(_DWELL_TIMING.commands + commands)
            lease.count_off(link.read(1, or_more=True)[1:])

    def _extend(self, lease: _Lease, levels: int, lease_s: float) -> int:
        """Queue what is missing of `lease_s` from now. Returns the number of slices added."""
        more_s = lease_s - max(0.0, lease.ends_s - self._engine.clock.now())
        ticks = _whole_ticks(more_s)
        too_little = ticks < 1 or more_s < _SMALLEST_RENEWAL * lease_s
        if too_little and levels == lease.slices[-1].levels:
            return 0
        slices = _sliced(max(1, ticks), levels, lease_s)
        with self._engine.using_link(_OPERATION) as link:
            lease.add(slices)
            link.write(self._leased(slices))
        return len(slices)

    def _leased(self, slices: list[_Slice], report: bytes = b"") -> bytes:
        levels = slices[0].levels
        # A select line moves only while its enable rests.
        prepared = levels & self._harmless | self._rest_levels & ~self._harmless
        between = mpsse.set_pins(prepared, self._all) if prepared != self._rest_levels else b""
        drive = between + mpsse.set_pins(levels, self._all)
        dwell = b"".join(mpsse.idle_clocks(each.ticks) + mpsse.READ_D_PINS for each in slices)
        release = between + mpsse.set_pins(self._rest_levels, self._all)
        return drive + report + dwell + release

    def _runs(self, lease: _Lease) -> bool:
        """Whether the chip is still within `lease`."""
        engine = self._engine
        if not engine.holds(lease.epoch):
            return False
        if engine.clock.now() - lease.counted_s > _FRESH_S:
            self._count(lease)
        # Another program's reset of the port would leave slices that never end.
        return self._read_pins() in {each.levels for each in lease.slices}

    def _count(self, lease: _Lease) -> None:
        """Bring the expected end of `lease` within what the chip reports."""
        clock = self._engine.clock
        with self._engine.using_link(_OPERATION) as link:
            asked_s = clock.now()
            lease.count_off(link.poll())
            if asked_s + lease.least_left_s > lease.ends_s + _TICK_S:
                lease.count_off(link.poll())  # The first packet may have been set aside early.
        lease.counted_s = clock.now()
        earliest_s, latest_s = asked_s + lease.least_left_s, lease.counted_s + lease.most_left_s
        lease.ends_s = min(max(lease.ends_s, earliest_s), latest_s)

    def _end(self) -> None:
        if self._lease is not None and self._engine.holds(self._lease.epoch):
            self._engine.restart()
        self._lease = None

    def _read_pins(self) -> int:
        leased = {each.levels for each in self._lease.slices} if self._lease else set()
        with self._engine.using_link(_OPERATION) as link:
            levels = link.read_d_pins() & self._all
            if leased and levels not in leased:
                # The first look may have fallen between a lease and its renewal.
                levels = link.read_d_pins() & self._all
        return levels

    def _mask(self, levels: Sequence[bool]) -> int:
        return sum(pin for pin, level in zip(self._pins, levels, strict=True) if level)

    def _subset(self, setting: str, names: Collection[str]) -> int:
        pins = {pin_mask(name) for name in ([names] if isinstance(names, str) else names)}
        if strangers := sorted(pins.difference(self._pins)):
            raise ConfigError(f"{setting} names {pin_name(strangers[0])}, not a guarded line")
        return sum(pins)


def _whole_ticks(seconds: float) -> int:
    return int(seconds / _TICK_S + 1e-6)


def _sliced(ticks: int, levels: int, lease_s: float) -> list[_Slice]:
    size = math.ceil(max(ticks / _MOST_SLICES, _SMALLEST_RENEWAL * lease_s / _TICK_S))
    return [_Slice(min(size, ticks - start), levels) for start in range(0, ticks, size)]


def _check_wiring(pin: int, rest: bool, pulled_down: bool, harmless: bool) -> None:
    """Refuse a line that leaves its rest level when the port is reset, closed or unplugged."""
    name = pin_name(pin)
    if pin & C_BANK:
        raise ConfigError(f"{name} cannot be read back during a lease; guard one of D1 to D7")
    if pin == CLOCK:
        raise ConfigError("D0 is the clock that times a lease; guard one of D1 to D7")
    if harmless:
        return
    if pin & UART_OUTPUTS:
        raise ConfigError(
            f"{name} cannot be guarded: whatever resistor it has, it is driven high when the port "
            "is reset and low when any program opens the chip's serial port; "
            "use D1, D3, D5, D6 or D7"
        )
    if rest and pulled_down:
        raise ConfigError(f"{name} rests high, but its pull-down takes it low when the port resets")
    if not rest and not pulled_down:
        raise ConfigError(
            f"{name} rests low, but floats high whenever the port is reset or closed, which would "
            "close its switch. Make it active low, or fit a pull-down of 10 kΩ or less and name "
            "it in pulled_down"
        )
