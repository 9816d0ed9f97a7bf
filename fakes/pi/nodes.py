"""The fake Pi's device nodes, and the errors with which its kernel answers."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from packhal.fakes.i2c import FakeI2C
from packhal.fakes.spi import FakeSPI
from packhal.hal import BusError, BusTimeoutError, Clock, NackError, UnavailableError


@dataclass
class SPINode:
    device: FakeSPI
    clock: Clock
    # The kernel keeps these two from one `open` to the next.
    mode: int = 0
    bits_per_word: int = 8


# Global, as the real ones are: a driver's module can keep a bus open from one test to the next.
I2C: dict[str, dict[int, FakeI2C]] = {}
SPI: dict[str, SPINode] = {}


def failure(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def no_answer(advice: str = "") -> OSError:
    """EREMOTEIO, which only Linux defines."""
    return OSError(121, f"Remote I/O error ({advice})" if advice else "Remote I/O error")


def absent(path: str) -> OSError:
    wired = ", ".join([*I2C, *SPI]) or "nothing"
    advice = f"fake_pi has {wired}; attach the chip before the driver opens it"
    return OSError(errno.ENOENT, f"{os.strerror(errno.ENOENT)} ({advice})", path)


@contextmanager
def kernel_errors() -> Iterator[None]:
    """Turns a fake bus's errors into what a Raspberry Pi's kernel reports."""
    try:
        yield
    except NackError as error:
        raise no_answer() from error
    except BusTimeoutError as error:
        raise failure(errno.ETIMEDOUT) from error
    except UnavailableError as error:
        raise failure(errno.ENODEV) from error
    except BusError as error:
        raise failure(errno.EIO) from error
