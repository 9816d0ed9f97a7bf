"""The state of one MPSSE port, kept through failures and replugs, and who has which pin."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from packhal.hal.clock import Clock
from packhal.hal.errors import BusError, ConfigError, UnavailableError
from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import D_BANK, Chip, pin_name
from packhal.hal.ftdi.discovery import Adapter
from packhal.hal.ftdi.fair_lock import FairLock
from packhal.hal.ftdi.link import Link
from packhal.hal.ftdi.mpsse import Timing
from packhal.hal.ftdi.url import Url


@dataclass(frozen=True, slots=True)
class Role:
    """What a pin is used for."""

    name: str
    shared: bool = True
    """Whether the pin may be taken again for the same."""
    allows_input: bool = False
    """Whether the pin is only kept from being driven, so that it may also be read."""

    def fits(self, other: "Role") -> bool:
        if INPUT in (self, other) and (self.allows_input or other.allows_input):
            return True
        return self == other and self.shared


INPUT = Role("an input")

_CHECK_CABLE = "check the USB cable"


class Engine:
    def __init__(self, url: Url, clock: Clock) -> None:
        self.url = url
        self.clock = clock
        self.lock = FairLock(clock, str(url))
        self.levels = 0
        """With `outputs` and `open_drain`: the pins between transfers, restored at a restart."""
        self.outputs = 0
        self.open_drain = 0
        self.roles: dict[int, Role] = {}
        self.sole_select: int | None = None
        """The chip select of a paced reader, which leaves no room for another."""
        self.streaming = False
        self.leasing = False
        """Whether the port times leases, behind which any other command would have to wait."""
        self.epoch = 0
        """Changes whenever queued commands are lost."""
        self._adapter: Adapter | None = None
        self._link: Link | None = None
        self._timing: Timing | None = None
        self._in_step = False
        self._closed = False

    @property
    def chip(self) -> Chip:
        with self.lock.held():
            return (self._adapter or self._connect().adapter).chip

    def open(self) -> None:
        with self.lock.held():
            self._closed = False
            self._ready()

    def close(self) -> None:
        with self.lock.held():
            self._closed = True
            if self._link is not None:
                try:
                    with suppress(BusError):
                        self._link.leave_mpsse()
                finally:
                    self._disconnect()

    @contextmanager
    def locked(self, operation: str, *, beside_stream: bool = False) -> Iterator[None]:
        """Have the port to oneself, open and in step."""
        with self.lock.held():
            if self.streaming and not beside_stream:
                raise ConfigError(f"{self.url}: {operation}: close the stream on this port first")
            self._ready()
            yield

    @contextmanager
    def using_link(self, operation: str, advice: str = _CHECK_CABLE) -> Iterator[Link]:
        """With the port locked, use the link. Any exception gets the engine restarted."""
        link = self._ready()
        self._in_step = False
        try:
            yield link
        except BusError as error:
            self.restart()
            raise type(error)(
                f"{self.url}: {operation}: {error}. The port was reset; {advice}"
            ) from error
        self._in_step = True

    def transact(
        self,
        operation: str,
        commands: bytes,
        replies: int,
        *,
        timing: Timing | None = None,
        busy_s: float = 0.0,
        advice: str = _CHECK_CABLE,
    ) -> bytes:
        """With the port locked, one round trip of commands that take `busy_s`."""
        with self.using_link(operation, advice) as link:
            if timing is not None and timing != self._timing:
                self._timing = timing
                commands = timing.commands + commands
            link.write(commands + mpsse.SEND_NOW, busy_s)
            return link.read(replies, busy_s)

    def restart(self) -> None:
        """Drop all queued commands. For about a millisecond the pins are as in UART mode."""
        link = self._link or self._connect()
        self.epoch += 1
        self._in_step = False
        self._timing = None
        try:
            link.enter_mpsse()
            # FTDI does not say which settings a reset clears, so none is counted on.
            plain = mpsse.ADAPTIVE_OFF + mpsse.LOOPBACK_OFF
            link.write(plain + self._restore_pins() + mpsse.SEND_NOW)
            link.read(1)
        except BusError as error:
            raise self._lost(error) from error
        self._in_step = True

    def holds(self, epoch: int | None) -> bool:
        """Whether what was queued in `epoch` is still to be counted on."""
        return epoch == self.epoch and self._in_step

    def pins(self, touched: int = D_BANK, *, high: int = 0, low: int = 0, drive: int = 0) -> bytes:
        """Commands that move some pins for a while and keep all the others as they are."""
        return mpsse.set_pins((self.levels | high) & ~low, self.outputs | drive, touched)

    def claim(self, wanted: Mapping[int, Role]) -> None:
        """Give out all of the pins, or none."""
        for pin, role in wanted.items():
            if pin >> self.chip.pin_count:
                raise ConfigError(f"{self.url}: an {self.chip.name} has no pin {pin_name(pin)}")
            held = self.roles.get(pin)
            if held is not None and not held.fits(role):
                raise ConfigError(
                    f"{self.url}: {pin_name(pin)} cannot be {role.name}, as it is {held.name}; "
                    "use another pin or port"
                )
        self.roles.update(wanted)

    def drive(self, operation: str, pins: int, levels: int) -> None:
        """With the port locked, make `pins` outputs that stay at `levels`."""
        self.outputs |= pins
        self.levels = self.levels & ~pins | levels & pins
        self.transact(operation, self._restore_pins(), 1)

    def _restore_pins(self) -> bytes:
        drain = mpsse.set_open_drain(self.open_drain) if self.chip.open_drain else b""
        return drain + self.pins((1 << self.chip.pin_count) - 1) + mpsse.READ_D_PINS

    def _ready(self) -> Link:
        link = self._link or self._connect()
        if not self._in_step:
            self.restart()
        return link

    def _connect(self) -> Link:
        if self._closed:
            raise UnavailableError(f"{self.url}: the port is closed")
        link = self._link = Link.claim(self.url, self.clock, self._adapter)
        self._adapter = link.adapter
        try:
            link.open()
        except BusError as error:
            raise self._lost(error) from error
        except BaseException:
            self._disconnect()
            raise
        return link

    def _lost(self, error: BusError) -> UnavailableError:
        self._disconnect(gone=True)
        return UnavailableError(
            f"{self.url}: the adapter is unplugged or does not answer: {error}. "
            "Plug it in again; the next call reopens it"
        )

    def _disconnect(self, *, gone: bool = False) -> None:
        link, self._link = self._link, None
        self.epoch += 1
        self._in_step = False
        if link is not None:
            link.release(gone=gone)
