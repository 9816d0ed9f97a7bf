"""A CAN interface through python-can."""

import errno
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Protocol

from packhal.hal import BusError, BusTimeoutError, ConfigError, PackhalError, UnavailableError
from packhal.hal.extras import needs_extra
from packhal.tools.inverter.table import InverterTable
from packhal.tools.toml import nearest

if TYPE_CHECKING:
    import can

_SEND_TIMEOUT_S = 0.25
# A busy bus never runs dry.
_LONGEST_READ_S = 0.05
# For an adapter to get the last frames onto the wire.
_LINGER_S = 0.05
# In the identifier of a SocketCAN error frame (linux/can/error.h).
_ERROR_BUS_OFF = 0x40

CHECK_THE_CABLE = (
    "check that the inverter is on, and the cable, its two terminators and the bitrate"
)


class BusOffError(BusError):
    """The controller has left the bus after too many errors."""


class QueueError(BusTimeoutError):
    """Frames are not leaving the kernel's queue. Opening the interface again does not empty it."""


class Port(Protocol):
    def send(self, identifier: int, data: bytes, /) -> None: ...

    def receive(self) -> list[int]:
        """The identifiers seen on the bus since the last call."""

    def close(self) -> None: ...


def check_library(table: InverterTable) -> None:
    with needs_extra("can"):
        import can
    if table.interface not in can.VALID_INTERFACES:
        advice = nearest(table.interface, sorted(can.VALID_INTERFACES))
        raise ConfigError(
            f"inverter.interface: python-can has no {table.interface!r:.60}; {advice}"
        )
    # It would log each failure that is reported here, at every try.
    logger = logging.getLogger("can")
    logger.handlers, logger.propagate = [logging.NullHandler()], False


class CanPort:
    """Opens at once, which takes 2 s with slcan. Any call may block on a faulty adapter."""

    def __init__(self, table: InverterTable) -> None:
        import can

        self._where = table.where
        # SocketCAN hands a frame back once it has been acknowledged on the wire.
        self._echoes = table.interface == "socketcan"
        self._heard: list[int] = []
        with self._translated("open"):
            self._bus = can.Bus(
                table.channel,
                table.interface,
                ignore_config=True,
                bitrate=table.bitrate,
                receive_own_messages=self._echoes,
            )

    def send(self, identifier: int, data: bytes, /) -> None:
        import can

        message = can.Message(arbitration_id=identifier, data=data, is_extended_id=False)
        with self._translated("send on"):
            self._bus.send(message, _SEND_TIMEOUT_S)
        deadline_s = time.monotonic() + _SEND_TIMEOUT_S
        while self._echoes:
            echo = self._read(max(deadline_s - time.monotonic(), 0.0))
            if echo and not echo.is_rx and echo.arbitration_id == identifier:
                return
            if time.monotonic() > deadline_s:
                raise QueueError(f"nothing on {self._where} takes the frames: {CHECK_THE_CABLE}")

    def receive(self) -> list[int]:
        deadline_s = time.monotonic() + _LONGEST_READ_S
        # With no timeout at all, slcan stops at each of the adapter's own replies.
        while self._read(0.002) is not None and time.monotonic() < deadline_s:
            pass
        heard, self._heard = self._heard, []
        return heard

    def close(self) -> None:
        """Whatever a serial port or an adapter still holds is dropped."""
        time.sleep(_LINGER_S)
        if serial := getattr(self._bus, "serialPortOrig", None):
            with suppress(Exception):
                serial.reset_output_buffer()
        with suppress(Exception):
            self._bus.shutdown()
        # slcan's own shutdown fails before this when the adapter is gone, and a port that is held
        # open would come back under another name.
        if serial:
            with suppress(Exception):
                serial.close()

    def _read(self, timeout_s: float) -> "can.Message | None":
        with self._translated("read from"):
            try:
                message = self._bus.recv(timeout_s)
            except (ValueError, IndexError):
                # slcan's parser, on a line that was cut short.
                return None
        if message is None:
            return None
        if message.is_error_frame:
            if self._echoes and message.arbitration_id & _ERROR_BUS_OFF:
                raise BusOffError(
                    f"{self._where} is bus-off: {CHECK_THE_CABLE}. "
                    "It comes back by itself only if the interface has restart-ms set"
                )
        elif not message.is_extended_id:
            # Not by `is_rx`, which is also false for another program on this host.
            self._heard.append(message.arbitration_id)
        return message

    @contextmanager
    def _translated(self, action: str) -> Iterator[None]:
        """python-can's interfaces raise whatever their own libraries do."""
        try:
            yield
        except Exception as error:
            raise self._explain(action, error) from error

    def _explain(self, action: str, error: Exception) -> PackhalError:
        full = f"the queue of {self._where} is full"
        if getattr(error, "error_code", None) == errno.ENOBUFS or "buffer full" in str(error):
            return QueueError(f"{full}: {CHECK_THE_CABLE}")
        cause = error.__cause__ or error
        if "Timeout" in type(cause).__name__:
            return BusTimeoutError(f"{full}, as the adapter takes no data")
        return UnavailableError(
            f"cannot {action} {self._where}: {cause}; check that the adapter is plugged in and up"
        )
