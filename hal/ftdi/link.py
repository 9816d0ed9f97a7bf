"""One claimed port of an adapter: bytes out, bytes in, and no library's exception."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from packhal.hal.clock import Clock
from packhal.hal.errors import BusError, BusTimeoutError, UnavailableError
from packhal.hal.ftdi import advice, discovery
from packhal.hal.ftdi.discovery import LIBRARY_ERRORS, Adapter
from packhal.hal.ftdi.url import Url

GRACE_S = 0.5
"""How much longer than its own duration a transfer may take."""

_STATUS_SIZE = 2
_LARGEST_READ = 16_384
_LARGEST_WRITE = 1 << 20

# The latency timer sends whatever replies there are. Transactions end with "send now" and want
# it out of the way; streams and captures want it as short as it goes.
_HIGH_LATENCY_MS = 255
_LOW_LATENCY_MS = 1


class Link:
    def __init__(self, adapter: Adapter, port: int, clock: Clock) -> None:
        from pyftdi.ftdi import Ftdi

        self.adapter = adapter
        self._port = port
        self._clock = clock
        self._ftdi = Ftdi()
        self._latency_ms = _HIGH_LATENCY_MS
        self._endpoint = 0x81 + 2 * (port - 1)
        self._packet_size = 512

    @classmethod
    def claim(cls, url: Url, clock: Clock, known: Adapter | None = None) -> "Link":
        """Become the port's only owner, changing nothing in the chip."""
        with discovery.holding_registry(clock):
            adapter = discovery.find(url, known)
            if url.port in adapter.open_ports:
                raise UnavailableError(
                    f"{url}: this program has the port open already; share that FtdiPort"
                )
            link = cls(adapter, url.port, clock)
            try:
                link._claim_interface()
            except LIBRARY_ERRORS as error:
                link._forget(gone=advice.usb_errno(error) == errno.ENODEV)
                raise UnavailableError(f"{url}: {advice.explain(error)}") from error
            if not adapter.open_ports:
                discovery.in_use.append(adapter)
            adapter.open_ports.add(url.port)
            return link

    def open(self) -> None:
        """Hand the port to pyftdi, which resets it."""
        ftdi, device = self._ftdi, self.adapter.device
        with _translated():
            ftdi.timeouts = (_timeout_ms(0), _timeout_ms(0))
            # pyftdi purges before it resets, which is the wrong order: see `leave_mpsse`.
            device.ctrl_transfer(ftdi.REQ_OUT, ftdi.SIO_REQ_SET_BITMODE, 0, self._port)
            ftdi.open_from_device(device, self._port)
            ftdi.write_data_set_chunksize(_LARGEST_WRITE)
            ftdi.set_event_char(0, False)
            ftdi.set_error_char(0, False)
            interface = device.get_active_configuration()[self._port - 1, 0]
            self._packet_size = interface[0].wMaxPacketSize

    def enter_mpsse(self) -> None:
        """Start the engine afresh, with empty FIFOs and all pins inputs."""
        self.leave_mpsse()
        with _translated():
            self._ftdi.set_bitmode(0, self._ftdi.BitMode.MPSSE)
            self._ftdi.purge_buffers()
        self.set_low_latency(False)

    def leave_mpsse(self) -> None:
        # The reset comes first: dying after a purge alone would strand outputs that were
        # waiting for a queued command to put them back.
        with _translated():
            self._ftdi.set_bitmode(0, self._ftdi.BitMode.RESET)
            self._ftdi.purge_buffers()

    def release(self, *, gone: bool = False) -> None:
        import usb.util

        with discovery.holding_registry(self._clock):
            with suppress(*LIBRARY_ERRORS):
                usb.util.release_interface(self.adapter.device, self._port - 1)
            self.adapter.open_ports.discard(self._port)
            self._forget(gone=gone)

    def set_low_latency(self, low: bool) -> None:
        """Whether replies come every millisecond, unasked."""
        self._latency_ms = _LOW_LATENCY_MS if low else _HIGH_LATENCY_MS
        with _translated():
            self._ftdi.set_latency_timer(self._latency_ms)

    @property
    def packet_rate(self) -> float:
        """Reply bytes a second from which all packets are full, so that a read never ends early."""
        return (self._packet_size - _STATUS_SIZE) * 1000 / _LOW_LATENCY_MS

    def write(self, commands: bytes, busy_s: float = 0.0) -> None:
        """`busy_s` is how long the commands take, which a full FIFO makes the host wait too."""
        with _translated():
            self._ftdi.timeouts = (_timeout_ms(0), _timeout_ms(busy_s))
            self._ftdi.write_data(commands)

    def poll(self, expected: int = _LARGEST_READ) -> bytes:
        """One USB read: all the replies that wait in the chip, possibly none.

        pyftdi's reads would hide where one ends, and with that how full the FIFO was.
        """
        size = self._packet_size
        packets = min(-(-expected // (size - _STATUS_SIZE)), _LARGEST_READ // size)
        # Full packets keep a read going, each up to a latency period after the last, and some
        # systems drop what had come of a read that times out.
        timeout_ms = _timeout_ms(0) + (packets - 1) * self._latency_ms
        with _translated():
            raw = self._ftdi.usb_dev.read(self._endpoint, packets * size, timeout_ms).tobytes()
        return b"".join(raw[at + _STATUS_SIZE : at + size] for at in range(0, len(raw), size))

    def read(self, length: int, busy_s: float = 0.0, *, or_more: bool = False) -> bytes:
        """`length` reply bytes, and with `or_more` any others that came with them."""
        replies = b""
        timeout = self.read_timeout(busy_s + GRACE_S)
        while len(replies) < length:
            last_try = timeout.spend()
            more = self.poll(length - len(replies))
            if last_try and not more:
                raise BusTimeoutError(f"only {len(replies)} of {length} reply bytes came")
            replies += more
        if len(replies) > length and not or_more:
            raise BusError(f"{len(replies)} reply bytes came where {length} were due")
        return replies

    def read_d_pins(self) -> int:
        """By a control request, which is answered even while the engine is busy."""
        with _translated():
            return int(self._ftdi.read_pins())

    def read_timeout(self, seconds: float) -> "ReadTimeout":
        return ReadTimeout(self._clock, seconds, self._latency_ms / 1000)

    def _claim_interface(self) -> None:
        import usb.util

        device, interface = self.adapter.device, self._port - 1
        if not self.adapter.open_ports:
            self._configure()
        refusal = None
        try:
            if device.is_kernel_driver_active(interface):
                device.detach_kernel_driver(interface)
                self.adapter.detached_ports.add(self._port)
        except LIBRARY_ERRORS as error:
            refusal = error
        try:
            # The system refuses a second claim. pyftdi would make it only after resetting the port.
            usb.util.claim_interface(device, interface)
        except LIBRARY_ERRORS:
            # A driver that may not be detached makes the port look busy.
            if refusal is not None and advice.usb_errno(refusal) == errno.EACCES:
                raise refusal from None
            raise

    def _reattach(self) -> None:
        adapter = self.adapter
        # macOS does this by enumerating the whole chip afresh, which would end its other ports.
        if sys.platform == "darwin" and adapter.open_ports:
            return
        for port in adapter.detached_ports - adapter.open_ports:
            adapter.detached_ports.discard(port)
            with suppress(*LIBRARY_ERRORS):
                adapter.device.attach_kernel_driver(port - 1)

    def _configure(self) -> None:
        device = self.adapter.device
        try:
            device.get_active_configuration()
            # libusb-win32 takes no claim until it has set the configuration itself.
            configured = sys.platform != "win32"
        except LIBRARY_ERRORS:
            configured = False
        if not configured:
            with suppress(*LIBRARY_ERRORS):
                device.set_configuration()
        # pyftdi would set it again at each open, which disturbs the chip's other ports.
        device.set_configuration = lambda: None

    def _forget(self, *, gone: bool) -> None:
        import usb.util

        self._reattach()
        if (gone or not self.adapter.open_ports) and self.adapter in discovery.in_use:
            discovery.in_use.remove(self.adapter)
        if not self.adapter.open_ports:
            with suppress(*LIBRARY_ERRORS):
                usb.util.dispose_resources(self.adapter.device)


class ReadTimeout:
    """A timeout over USB reads that ends even if the clock stands still.

    A read that brings little should last one period of the chip's latency timer. A chip can send
    sooner, so the count of reads never overrules a clock that runs.
    """

    def __init__(self, clock: Clock, seconds: float, latency_s: float) -> None:
        self._clock = clock
        self._start_s = clock.now()
        self._deadline_s = self._start_s + seconds
        self._reads_left = seconds / latency_s + 2

    def spend(self) -> bool:
        """Call before each read. True if the time is up, so that it is the last chance."""
        self._reads_left -= 1
        return self.out_of_reads or self._clock.now() >= self._deadline_s

    @property
    def out_of_reads(self) -> bool:
        return self._reads_left <= 0 and not self._start_s < self._clock.now() < self._deadline_s


def _timeout_ms(busy_s: float) -> int:
    return round(1000 * (busy_s + GRACE_S))


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except LIBRARY_ERRORS as error:
        if advice.usb_errno(error) == errno.ETIMEDOUT:
            raise BusTimeoutError("the adapter did not finish a USB transfer in time") from error
        raise BusError(f"a USB transfer failed ({error})") from error
