"""Whether this host can reach a board's connections."""

import os
from collections.abc import Iterator
from functools import cache

from packhal.hal import ftdi, linux
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.board import AnyBoard
from packhal.tools.boards.checks import step
from packhal.tools.boards.connection import Connection, Kind
from packhal.tools.boards.registry import BrokenPlugin, load_plugin, plugin_names
from packhal.tools.rig.schema import RigFile


def survey() -> list[Finding]:
    """All that is there, for a user who has no rig yet."""
    buses = linux.list_devices()
    if not buses:
        advice = "on a Raspberry Pi, turn them on as docs/raspberry-pi.md says"
        buses = [Finding("I2C, SPI and GPIO", True, "none found", advice)]
    ports = _serial_ports() or [Finding("serial ports", True, "none found")]
    return [*buses, *ftdi.check_host(), *ports, *map(_check_plugin, plugin_names())]


def _check_plugin(name: str) -> Finding:
    board = load_plugin(name)
    if board is not None and issubclass(board, BrokenPlugin):
        return Finding(name, True, board.problem, "only a rig that uses it is affected")
    return Finding(name, True, "a plug-in board")


class Host:
    """Boards share much of the host, so it looks at USB and at each FTDI port only once."""

    def __init__(self, settings: RigFile) -> None:
        self._settings = settings
        self._check_usb = cache(ftdi.check_host)
        self._check_url = cache(ftdi.check_url)

    def check(self, board: AnyBoard) -> Iterator[Finding]:
        if board.serial_line is not None:
            yield from _check_serial_port(board.serial_line.port)
        lines = board.switch_lines
        if lines is not None and lines.pins[0].is_ftdi:
            lines = None
        for key, at in self._settings.connections.items():
            if key.startswith(f"{board.name}.") and not (lines and at in lines.pins):
                with step(key, "correct the rig file"):
                    yield from self._check_connection(key, at, board.spi_mode)
        yield from board.host_checks()
        if lines is not None:
            with step(lines.key, "correct the rig file"):
                yield from linux.check_guarded_outputs(
                    [int(at.pin) for at in lines.pins],
                    rest=lines.rest,
                    accept_persistence=lines.accept_persistence,
                    chip=self._settings.gpio_chip,
                )

    def _check_connection(self, key: str, at: Connection, spi_mode: int) -> list[Finding]:
        if at.is_ftdi:
            return self._check_ftdi(at.device)
        if at.kind is Kind.I2C:
            return linux.check_i2c(at.device)
        if at.kind is Kind.SPI:
            sampling = key.endswith(".pulses")
            return linux.check_spi(at.device, mode=0 if sampling else spi_mode, sampling=sampling)
        return linux.check_gpio([int(at.pin)], chip=self._settings.gpio_chip)

    def _check_ftdi(self, url: str) -> list[Finding]:
        """Trouble with an adapter that the rig does not use is no concern of the rig's."""
        port = self._check_url(url)
        if all(finding.ok for finding in port):
            return port
        return [*self._check_usb(), *port]


def _check_serial_port(port: str | None) -> Iterator[Finding]:
    # A COM port has no path, and a cable's serial number is looked up as it opens.
    if port is None or not port.startswith("/"):
        return
    if not os.path.exists(port):  # noqa: PTH110 - Path's raises on an overlong name
        present = ", ".join(found.subject for found in _serial_ports())
        detail = f"missing; this host has {present or 'no serial port'}"
        yield Finding(port, False, detail, "plug the cable in, or correct port in the rig file")
    elif not os.access(port, os.R_OK | os.W_OK):
        mend = "run sudo usermod -aG dialout $USER, then log out and in again"
        yield Finding(port, False, "this program may not use it", mend)
    else:
        yield Finding(port, True, "present")


def _serial_ports() -> list[Finding]:
    from serial.tools import list_ports

    findings = []
    for port in sorted(list_ports.comports()):
        detail = "serial port" if port.description == "n/a" else f"serial port, {port.description}"
        number = f", serial number {port.serial_number}" if port.serial_number else ""
        findings.append(Finding(port.device, True, detail + number))
    return findings
