"""A stand-in for py-spidev 3.8, with its limits, its errors and its surprises."""

import errno
import operator
import os
from collections.abc import Iterable
from typing import Any, Self

from packhal.fakes.pi import nodes
from packhal.fakes.violations import note

__version__ = "3.8"

_BUFFER = 4096
_CLOCK_BITS, _CS_HIGH, _LSB_FIRST, _THREE_WIRE, _LOOP, _NO_CS = 0x03, 0x04, 0x08, 0x10, 0x20, 0x40
# Nothing is ever open under this number, so that a raw ioctl fails instead of doing harm.
_DESCRIPTOR = 1 << 30


def _integer(name: str, value: object) -> int:
    if not isinstance(value, int):
        raise TypeError(f"The {name} attribute must be an integer")
    return value


def _as_bytes(values: Iterable[int], most: int | None = _BUFFER) -> bytes:
    if not hasattr(values, "__iter__"):
        raise TypeError("expected a sequence")
    items = list(values)
    if not items:
        raise TypeError("Empty argument list.")
    if most is not None and len(items) > most:
        raise OverflowError(f"Argument list size exceeds {most} bytes.")
    for item in items:
        if not isinstance(item, int):
            raise TypeError(f"Non-Int/Long value in arguments: {item!r}.")
    return bytes(item & 0xFF for item in items)


def _pieces(data: bytes) -> list[bytes]:
    return [data[start : start + _BUFFER] for start in range(0, len(data), _BUFFER)]


def _swap_pairs(data: bytes) -> bytes:
    return bytes(data[index ^ 1] for index in range(len(data)))


class SpiDev:
    """Each call is one transfer under one chip select, whatever the library's help says."""

    # Users subclass this, so the private names keep clear of theirs. As in C, a misspelt setting
    # is an AttributeError.
    __slots__ = ("__bits", "__hz", "__mode", "__path", "read0")
    read0: bool

    @staticmethod
    def __flag(name: str, bit: int) -> property:
        def put(self: "SpiDev", value: bool) -> None:
            if not isinstance(value, bool):
                raise TypeError(f"The {name} attribute must be boolean")
            self.__set_mode(bit, bit * value)

        return property(lambda self: bool(self.__mode & bit), put)

    cshigh = __flag("cshigh", _CS_HIGH)
    lsbfirst = __flag("lsbfirst", _LSB_FIRST)
    threewire = __flag("threewire", _THREE_WIRE)
    loop = __flag("loop", _LOOP)
    no_cs = __flag("no_cs", _NO_CS)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.read0 = False
        SpiDev.close(self)
        return self

    def __init__(self, bus: int = -1, client: int = -1) -> None:
        if bus >= 0:
            SpiDev.open(self, bus, client)

    def open(self, bus: int, device: int) -> None:
        SpiDev.open_path(self, f"/dev/spidev{operator.index(bus)}.{operator.index(device)}")

    def open_path(self, path: str | os.PathLike[str]) -> None:
        name = os.fsdecode(path)
        if name not in nodes.SPI:
            raise nodes.absent(name)
        node = nodes.SPI[name]
        self.__path: str | None = name
        self.__mode, self.__bits, self.__hz = node.mode, node.bits_per_word, round(node.device.hz)

    def close(self) -> None:
        self.__path = None
        self.__mode = self.__bits = self.__hz = 0

    def fileno(self) -> int:
        return -1 if self.__path is None else _DESCRIPTOR

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        SpiDev.close(self)

    @property
    def mode(self) -> int:
        return self.__mode & _CLOCK_BITS

    @mode.setter
    def mode(self, mode: int) -> None:
        if _integer("mode", mode) & 0xFF > 3:
            raise TypeError("The mode attribute must be an integer between 0 and 3.")
        self.__set_mode(_CLOCK_BITS, mode & 0xFF)

    @property
    def bits_per_word(self) -> int:
        return self.__bits

    @bits_per_word.setter
    def bits_per_word(self, bits: int) -> None:
        if not 8 <= _integer("bits_per_word", bits) <= 32:
            raise TypeError("invalid bits_per_word (8 to 32)")
        node = self.__node()
        if bits not in (8, 16):
            raise nodes.failure(errno.EINVAL)
        self.__bits = node.bits_per_word = bits

    @property
    def max_speed_hz(self) -> int:
        return self.__hz

    @max_speed_hz.setter
    def max_speed_hz(self, hz: int) -> None:
        if _integer("max_speed_hz", hz) != self.__hz:
            self.__node()
            if not hz:
                raise nodes.failure(errno.EINVAL)
            self.__hz = hz & 0xFFFF_FFFF

    def readbytes(self, length: int, /) -> list[int]:
        return list(self.__transfer(bytes(min(max(operator.index(length), 1), _BUFFER))))

    def writebytes(self, values: Iterable[int], /) -> None:
        self.__transfer(_as_bytes(values))

    def writebytes2(self, values: Any, /) -> None:
        try:
            data = bytes(memoryview(values))
        except TypeError:
            data = _as_bytes(values, None)
        for piece in _pieces(data):
            self.__transfer(piece)

    def xfer2(
        self, values: Iterable[int], speed_hz: int = 0, delay_usecs: int = 0, bits: int = 0, /
    ) -> list[int] | tuple[int, ...]:
        """A list is overwritten with the reply."""
        reply = self.__transfer(_as_bytes(values), speed_hz, delay_usecs, bits)
        if type(values) is list:
            values[:] = reply
            return values
        return tuple(reply) if isinstance(values, tuple) else list(reply)

    xfer = xfer2

    def xfer3(
        self, values: Iterable[int], speed_hz: int = 0, delay_usecs: int = 0, bits: int = 0, /
    ) -> tuple[int, ...]:
        """Chip select rises after every 4096 bytes."""
        pieces = _pieces(_as_bytes(values, None))
        return tuple(b"".join(self.__transfer(p, speed_hz, delay_usecs, bits) for p in pieces))

    def __node(self) -> nodes.SPINode:
        if self.__path is None:
            raise nodes.failure(errno.EBADF)
        if self.__path not in nodes.SPI:
            raise nodes.absent(self.__path)
        return nodes.SPI[self.__path]

    def __set_mode(self, mask: int, bits: int) -> None:
        node = self.__node()
        if bits & (_LSB_FIRST | _THREE_WIRE | _LOOP):
            raise nodes.failure(errno.EINVAL)
        self.__mode = node.mode = self.__mode & ~mask | bits

    def __transfer(self, data: bytes, hz: int = 0, delay_us: int = 0, bits: int = 0) -> bytes:
        hz, delay_us, bits = map(operator.index, (hz, delay_us, bits))
        node = self.__node()
        device = node.device
        bits = bits or self.__bits
        if bits not in (8, 16) or len(data) % (bits // 8):
            raise nodes.failure(errno.EINVAL)
        if self.__mode & _CS_HIGH:
            note(
                device.target.violations,
                "cshigh is set; the chip's select is active low",
                "spi-mode",
            )
        # A 16-bit word lies in memory low byte first, and goes out high bit first.
        arrange = _swap_pairs if bits == 16 else bytes
        mode, default_hz = device.mode, device.hz
        device.mode = self.__mode & _CLOCK_BITS
        device.tune(hz or self.__hz, device.sampling)
        try:
            with nodes.kernel_errors():
                reply = device.exchange(arrange(data))
        finally:
            device.mode = mode
            device.tune(default_hz, device.sampling)
        node.clock.sleep(delay_us * 1e-6)
        return arrange(reply)
