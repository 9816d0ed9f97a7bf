"""The I2C contract."""

from typing import Protocol


class I2CDevice(Protocol):
    """One chip on an I2C bus.

    Each call is one whole transaction, tried once: a backend never retries, because only the
    driver knows whether that is harmless. It adds no register address, length or checksum.
    Calls raise `NackError`, `BusTimeoutError` or `BusError`, or `UnavailableError` once the
    adapter is gone.
    """

    address: int
    """The 7-bit address."""

    def write(self, data: bytes) -> None:
        """START, address + W, `data`, STOP."""

    def write_read(self, data: bytes, length: int) -> bytes:
        """START, address + W, `data`, repeated START, address + R, `length` bytes, STOP.

        Every byte read but the last is acknowledged. Returns exactly `length` bytes or raises.
        With no `data`, a backend may begin at address + R.
        """
