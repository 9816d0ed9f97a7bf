"""What each errno of the I2C, SPI and GPIO drivers means, and what to check."""

import errno
from collections.abc import Mapping

from packhal.hal.errors import (
    BusError,
    BusTimeoutError,
    ConfigError,
    NackError,
    PackhalError,
    UnavailableError,
)

# Keyed by name, since other systems lack some of the numbers and must still import this.
Meanings = Mapping[str, tuple[type[PackhalError], str]]

_UNKNOWN = (BusError, "look in the kernel's log (dmesg)")


def _node_meanings(group: str, enable: str) -> Meanings:
    gone = (UnavailableError, "the device has gone; check its overlay or cable, and dmesg")
    denied = (UnavailableError, f"run sudo usermod -aG {group} $USER, then log in again")
    return {
        "ENOENT": (UnavailableError, enable),
        "EACCES": denied,
        "EPERM": denied,
        "ENODEV": gone,
        "ENXIO": gone,
        "ESHUTDOWN": gone,
        "ENOTTY": (UnavailableError, f"this is no {group.upper()} device; check the path"),
        "EISDIR": (UnavailableError, "this is a folder; check the path"),
        "EMFILE": (UnavailableError, "close some files, or raise ulimit -n"),
        "EBUSY": (UnavailableError, "another program or a kernel driver holds it"),
    }


_NACK = (
    NackError,
    "no acknowledge: the chip is absent or asleep, or refused a CRC; "
    "check its power, its address, SDA, SCL and ground",
)

I2C: Meanings = {
    **_node_meanings(
        "i2c", "put dtparam=i2c_arm=on in config.txt and i2c-dev in /etc/modules, then reboot"
    ),
    "EREMOTEIO": _NACK,
    "ENXIO": _NACK,  # adapters other than the Pi's
    "ETIMEDOUT": (
        BusTimeoutError,
        "SDA or SCL may be held low; check the pull-ups, and power-cycle the chip and the host",
    ),
    "EAGAIN": (BusError, "arbitration was lost; check for SDA held low, noise or a second master"),
    "EBUSY": (BusError, "the bus stayed busy; check for a line held low or a second master"),
    "EIO": (
        BusError,
        "the transfer was cut short or the clock stretched too long; "
        "check the wiring, or use dtoverlay=i2c-gpio",
    ),
    "EOPNOTSUPP": (ConfigError, "this adapter cannot send such a message, such as an empty one"),
    "EINVAL": (ConfigError, "the adapter refused the message's length or address"),
}

# Raspberry Pi's i2c-bcm2835 overwrites a missing acknowledge with "wrong length" whenever bytes
# were still to come, as they are in every register read.
I2C_BCM2835: Meanings = {
    **I2C,
    "EIO": (
        NackError,
        f"{_NACK[1]}. This controller says the same of a clock that is stretched too long, "
        "for which use dtoverlay=i2c-gpio",
    ),
}

SPI: Meanings = {
    **_node_meanings(
        "spi", "put dtparam=spi=on (for SPI1, dtoverlay=spi1-1cs) in config.txt, then reboot"
    ),
    "ETIMEDOUT": (
        BusTimeoutError,
        "the controller or its DMA stalled; look in dmesg, and on a Pi 5 update a 6.1 kernel",
    ),
    "EMSGSIZE": (ConfigError, "add spidev.bufsiz=65536 to cmdline.txt, then reboot"),
    "EINVAL": (
        ConfigError,
        "the controller refused the mode or rate; SPI1 on a Pi 3 or 4 has no mode 1 or 3, "
        "so use SPI0",
    ),
    "EIO": (BusError, "the controller reported a failed transfer; look in dmesg"),
}

GPIO: Meanings = {
    **_node_meanings("gpio", "the GPIO chip has gone; look in dmesg"),
    "ENXIO": (UnavailableError, "the chip has gone, or this pin cannot interrupt; try another"),
    "EINVAL": (UnavailableError, "the kernel refused the request; it must be Linux 5.10 or later"),
    "EIO": (BusError, "the GPIO controller reported a failure; look in dmesg"),
}


def explain(error: OSError, meanings: Meanings, device: str, action: str) -> PackhalError:
    """The error to raise in place of `error`."""
    name = errno.errorcode.get(error.errno or 0, "no errno").replace("ENOTSUP", "EOPNOTSUPP")
    kind, advice = meanings.get(name, _UNKNOWN)
    if action == "open" and issubclass(kind, BusError):
        kind = UnavailableError
    return kind(f"{device}: cannot {action} ({name}, {error.strerror or error}): {advice}")
