"""An I2C bus with one fake chip on it."""

import math
from collections import deque
from typing import NamedTuple

from packhal.fakes.faults import BusFault, FaultInjector
from packhal.fakes.targets import I2CTarget
from packhal.hal import BusError, BusTimeoutError, Clock, ConfigError, NackError, UnavailableError

__all__ = ["FakeI2C", "Transaction"]

_TIMEOUT_S = 1.0  # That of the Raspberry Pi's controller.
_CLOCKS_PER_BYTE = 9
_LOG_LENGTH = 10_000


class Transaction(NamedTuple):
    """One call on a `FakeI2C`, as the host saw it."""

    time_s: float
    """When it ended."""

    sent: bytes

    received: bytes | None
    """Empty for a write; None if the call raised."""

    fault: BusFault | None
    """The injected fault that struck it."""


class FakeI2C:
    """An `I2CDevice` wired to a fake chip.

    A call takes its time on the wire, and the chip sees it at the end of that time. Every
    `BusFault` can be injected. A timeout takes 1 s. A line stuck high looks like an absent chip,
    and one stuck low like a chip that acknowledges everything and sends zeros. A flipped bit can
    be any of the data, the register pointer of a read included.
    """

    def __init__(
        self,
        target: I2CTarget,
        clock: Clock,
        address: int = 0x08,
        hz: float = 100e3,
        *,
        seed: int = 0,
    ) -> None:
        if not 0 <= address <= 0x7F:
            raise ConfigError(f"an I2C address has 7 bits, which {address:#x} does not fit")
        if not 0 < hz < math.inf:
            raise ConfigError(f"the I2C clock must be above 0 Hz, not {hz}")
        self.address = address
        self.faults = FaultInjector(seed=seed)
        """Makes chosen calls fail."""
        self.log: deque[Transaction] = deque(maxlen=_LOG_LENGTH)
        """The latest 10 000 calls."""
        self.target = target
        self._clock = clock
        self._byte_s = _CLOCKS_PER_BYTE / hz

    def write(self, data: bytes) -> None:
        """See `I2CDevice.write`."""
        self._transact(bytes(data), 0)

    def write_read(self, data: bytes, length: int) -> bytes:
        """See `I2CDevice.write_read`."""
        if length < 1:
            raise ConfigError(f"an I2C read takes at least 1 byte, not {length}")
        return self._transact(bytes(data), length)

    def read(self, length: int) -> bytes:
        """A read with no write before it, from wherever the chip's pointer stands."""
        return self._transact(None, length)

    def _transact(self, data: bytes | None, length: int) -> bytes:
        fault = self.faults.begin_operation()
        received = None
        try:
            if fault is None:
                received = self._transfer(data, length)
            else:
                received = self._transfer_badly(fault, data, length)
        finally:
            self.log.append(Transaction(self._clock.now(), data or b"", received, fault))
        return received

    def _transfer(self, data: bytes | None, length: int) -> bytes:
        self._take_bus_time(data, length)
        target = self.target
        try:
            if data is not None:
                if not target.start(self.address << 1):
                    raise self._absent()
                if not target.write(data):
                    refused = data.hex(" ")
                    raise NackError(f"{self._name} refused a byte of {refused}: check the CRC")
                if not length:
                    return b""
            if not target.start(self.address << 1 | 1):
                raise self._absent()
            return target.read(length)
        finally:
            target.stop()

    def _transfer_badly(self, fault: BusFault, data: bytes | None, length: int) -> bytes:
        match fault:
            case BusFault.FLIP_SENT:
                return self._transfer(data and self.faults.flip(data), length)
            case BusFault.FLIP_RECEIVED:
                return self.faults.flip(self._transfer(data, length))
            case BusFault.STUCK_LOW:
                self._take_bus_time(data, length)
                return bytes(length)
            case BusFault.NACK | BusFault.STUCK_HIGH:
                self._clock.sleep(self._byte_s)
                raise self._absent()
            case BusFault.TIMEOUT:
                self._clock.sleep(_TIMEOUT_S)
                raise BusTimeoutError(f"{self._name} timed out: check SCL and its pull-up")
            case BusFault.LOST_REPLY:
                self._transfer(data, length)
                raise BusError(f"{self._name}: the transfer failed: check the wiring")
            case BusFault.UNPLUGGED:
                raise UnavailableError(f"{self._name}: the adapter is gone: plug it in again")

    def _take_bus_time(self, data: bytes | None, length: int) -> None:
        address_bytes = 2 if length and data is not None else 1
        self._clock.sleep((address_bytes + len(data or b"") + length) * self._byte_s)

    def _absent(self) -> NackError:
        return NackError(f"{self._name} does not answer: check the address, and that it is awake")

    @property
    def _name(self) -> str:
        return f"simulated I2C device {self.address:#04x}"
