"""One SCPI instrument, through PyVISA. Only the address that the user gives is ever opened."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from packhal.hal import BusError, ConfigError, DataError, DeviceStateError, UnavailableError
from packhal.hal.extras import needs_extra

TIMEOUT_S = 10.0


class Instrument:
    """`role` names it in messages. `PYVISA_LIBRARY` chooses the VISA library, as ever in PyVISA."""

    def __init__(self, role: str, address: str) -> None:
        self.name = f"the {role} at {address}"
        self._address = address
        self._session: Any = None
        self.in_step = False
        """False after an exchange that did not end, whose answer may yet arrive."""

    def open(self) -> None:
        """Also after a failure: a new session holds no late answer."""
        with needs_extra("lab"):
            import pyvisa
            from pyvisa import rname
        self.close()
        try:
            rname.parse_resource_name(self._address)
        except (ValueError, IndexError) as error:
            raise ConfigError(
                f"{self.name}: that is no VISA address; "
                "write it like TCPIP::HOST::5025::SOCKET or USB0::VENDOR::PRODUCT::SERIAL::INSTR"
            ) from error
        timeout_ms = round(1000 * TIMEOUT_S)
        try:
            self._session = pyvisa.ResourceManager().open_resource(
                self._address,
                open_timeout=timeout_ms,
                timeout=timeout_ms,
                read_termination="\n",
                write_termination="\n",
            )
        # pyvisa-py raises a bare Exception for a failed connection.
        except Exception as error:
            raise UnavailableError(f"cannot open {self.name}: {error}") from error
        self.in_step = True

    def close(self) -> None:
        session, self._session, self.in_step = self._session, None, False
        if session is not None:
            with suppress(Exception):
                session.close()

    def write(self, command: str) -> None:
        with self._exchange(command):
            self._session.write(command)

    def query(self, command: str) -> str:
        with self._exchange(command):
            return str(self._session.query(command)).strip()

    def command(self, *commands: str) -> None:
        """Sends each, and stops at the first that the instrument refuses."""
        for command in commands:
            self.write(command)
            if (error := self.query(":SYST:ERR?")).partition(",")[0] not in ("0", "+0"):
                raise DeviceStateError(f"{self.name} refused {command}: {error:.100}")

    def number(self, command: str) -> float:
        answer = self.query(command)
        with suppress(ValueError):
            if math.isfinite(value := float(answer)):
                return value
        raise DataError(f"{self.name} answered {command} with {answer!r:.60}, which is no number")

    @contextmanager
    def _exchange(self, command: str) -> Iterator[None]:
        was_in_step, self.in_step = self.in_step, False
        try:
            yield
        # Each transport under PyVISA lets its own library's errors through.
        except Exception as error:
            raise BusError(
                f"{self.name} did not take {command} ({error}): check its cable and address"
            ) from error
        self.in_step = was_in_step
