"""Where something is plugged in, as a rig file spells it."""

import re
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from pydantic import PlainValidator

SIMULATED = "simulated"


class Kind(StrEnum):
    SIMULATED = SIMULATED
    I2C = '"/dev/i2c-1"'
    SPI = '"/dev/spidev0.0"'
    GPIO = '"GPIO23"'
    FTDI_PORT = '"ftdi://ftdi:232h/1"'
    FTDI_PIN = '"ftdi://ftdi:232h/1#D5"'


_SPELLINGS = {
    Kind.SIMULATED: re.compile(f"(?P<device>{SIMULATED})"),
    Kind.I2C: re.compile(r"(?P<device>/[^\0]*i2c[^\0]*)"),
    Kind.SPI: re.compile(r"(?P<device>/[^\0]*spi[^\0]*)"),
    Kind.GPIO: re.compile(r"(?P<device>GPIO)(?P<pin>[0-9]{1,3})", re.IGNORECASE),
    Kind.FTDI_PORT: re.compile(r"(?P<device>ftdi://[^#\s]+)"),
    Kind.FTDI_PIN: re.compile(r"(?P<device>ftdi://[^#\s]+)#(?P<pin>[CDcd][0-7])"),
}


@dataclass(frozen=True, slots=True)
class Connection:
    kind: Kind

    device: str
    """A device node or an FTDI port's URL."""

    pin: str = ""

    is_i2c: bool = False
    """Chips on an I2C bus are told apart by their addresses, so boards may share one."""

    @property
    def is_ftdi(self) -> bool:
        return self.kind in (Kind.FTDI_PORT, Kind.FTDI_PIN)

    def __str__(self) -> str:
        if self.kind is Kind.GPIO:
            return f"GPIO{int(self.pin)}"
        return f"{self.device}#{self.pin}" if self.pin else self.device


def _one_of(*kinds: Kind) -> PlainValidator:
    def parse(text: object) -> Connection:
        for kind in (*kinds, Kind.SIMULATED):
            if isinstance(text, str) and (match := _SPELLINGS[kind].fullmatch(text.strip())):
                pin = match.groupdict().get("pin", "").upper()
                return Connection(kind, match["device"], pin, Kind.I2C in kinds)
        raise ValueError(
            f'{text!r:.60} is no connection; write it like {" or ".join(kinds)}, or "{SIMULATED}"'
        )

    return PlainValidator(parse)


I2CConnection = Annotated[Connection, _one_of(Kind.I2C, Kind.FTDI_PORT)]
"""The type of a key that names an I2C bus."""

SPIConnection = Annotated[Connection, _one_of(Kind.SPI, Kind.FTDI_PORT, Kind.FTDI_PIN)]
"""The type of a key that names an SPI device. After an FTDI port's URL, the pin is chip select."""

PinConnection = Annotated[Connection, _one_of(Kind.GPIO, Kind.FTDI_PIN)]
PulseConnection = Annotated[Connection, _one_of(Kind.SPI, Kind.GPIO, Kind.FTDI_PORT)]
