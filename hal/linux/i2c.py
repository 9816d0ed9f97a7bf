"""I2C through i2c-dev."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from packhal.hal.errors import ConfigError, UnavailableError
from packhal.hal.linux import errnos
from packhal.hal.linux.boot_config import read_text
from packhal.hal.linux.device import Device

if TYPE_CHECKING:
    from smbus2 import SMBus

_LONGEST_MESSAGE = 8192  # i2c-dev.c


def adapter_name(node: str, root: Path = Path("/")) -> str:
    """What the driver of a bus such as "i2c-1" calls it; empty if that is not known."""
    return read_text(root / "sys/class/i2c-dev" / node / "name").strip()


class LinuxI2C(Device["SMBus"]):
    """An `I2CDevice` at the 7-bit `address` on the bus `path`, such as "/dev/i2c-1".

    The kernel sets the rate. A call on a stuck bus blocks for the kernel's timeout of 1 s.
    A Pi 5's kernel repeats a transaction that lost arbitration up to three times by itself.
    """

    def __init__(self, path: str | os.PathLike[str], address: int) -> None:
        if type(address) is not int or not 0 <= address <= 0x7F:
            raise ConfigError(f"an I2C address has 7 bits (0 to 0x7F), so {address!r} is none")
        self._path = os.fspath(path)
        if not self._path.isprintable():
            raise ConfigError(f"{self._path!r} is no I2C bus; one looks like /dev/i2c-1")
        super().__init__(f"I2C address {address:#04x} on {self._path}", errnos.I2C)
        self.address = address

    def write(self, data: bytes) -> None:
        """See `I2CDevice.write`. At most 8192 bytes."""
        self._check_length(len(data), shortest=0)
        with self._using("write") as bus:
            bus.i2c_rdwr(self._message.write(self.address, data))

    def write_read(self, data: bytes, length: int) -> bytes:
        """See `I2CDevice.write_read`. At most 8192 bytes each way."""
        self._check_length(len(data), shortest=0)
        self._check_length(length, shortest=1)
        with self._using("read") as bus:
            reply = self._message.read(self.address, length)
            # An empty write ahead of a read fails on a Pi 3 or 4, and ends in a STOP on a Pi 5.
            first = [self._message.write(self.address, data)] if data else []
            bus.i2c_rdwr(*first, reply)
            return bytes(reply)

    def _check_length(self, length: int, shortest: int) -> None:
        # smbus2 would cut the length to 16 bits without a word.
        if not shortest <= length <= _LONGEST_MESSAGE:
            raise ConfigError(
                f"{self._name}: a message has {shortest} to {_LONGEST_MESSAGE} bytes, not {length}"
            )

    def _connect(self, cleanup: ExitStack) -> SMBus:
        import smbus2

        self._message = smbus2.i2c_msg
        bus = cleanup.enter_context(smbus2.SMBus())
        bus.open(self._path)
        if not bus.funcs & smbus2.I2cFunc.I2C:
            raise UnavailableError(
                f"{self._path} is an SMBus-only adapter, which cannot send plain I2C messages; "
                "the bus on a Pi's header is /dev/i2c-1"
            )
        broadcom = adapter_name(Path(self._path).resolve().name).startswith("bcm2835")
        self._meanings = errnos.I2C_BCM2835 if broadcom else errnos.I2C
        return bus
