"""Opens a rig's connections on Linux, on FTDI adapters and on serial ports."""

from contextlib import ExitStack
from dataclasses import dataclass

from packhal.hal import (
    ConfigError,
    I2CDevice,
    InputPin,
    OutputPin,
    PacedReader,
    PulseInput,
    RenewableOutputs,
    Scheduler,
    TunableSPIDevice,
    Uart,
    linux,
)
from packhal.hal.ftdi import FtdiPort
from packhal.hal.linux.pins import LinuxIdlePin
from packhal.hal.serial import SerialPort
from packhal.tools.boards.backend import SerialLine, SwitchLines
from packhal.tools.boards.connection import Connection, Kind
from packhal.tools.rig.lock import hold_device
from packhal.tools.rig.schema import RigFile


class Hardware:
    """A `Backend`. It locks all of the rig's devices at once, and `stack` closes what it opens.

    Unless `armed`, nobody will close a switch or a contactor, so the lines need no guard.
    """

    def __init__(self, settings: RigFile, clock: Scheduler, stack: ExitStack, armed: bool) -> None:
        self.clock = clock
        self._stack = stack
        self._armed = armed
        self._chip = settings.gpio_chip
        self._ports: dict[str, FtdiPort] = {}
        self._spis: dict[str, TunableSPIDevice] = {}
        self._i2c_users: dict[tuple[str, int], str] = {}
        devices = {at.device if at.is_ftdi else str(at) for at in settings.connections.values()}
        for board in settings.parts().values():
            if (line := board.serial_line) is not None:
                devices.add(line.port or f"serial cable {line.serial_number}")
        for device in sorted(devices):
            stack.enter_context(hold_device(device))

    def i2c(self, key: str, at: Connection, address: int) -> I2CDevice:
        # A key with @ only asks whether a chip answers there.
        if (
            "@" not in key
            and (user := self._i2c_users.setdefault((at.device, address), key)) != key
        ):
            raise ConfigError(f"{key}: the address {address:#04x} on {at} is taken by {user}")
        if at.is_ftdi:
            return self._port(at).i2c(address)
        return self._stack.enter_context(linux.LinuxI2C(at.device, address))

    def spi(self, key: str, at: Connection, mode: int, hz: float) -> TunableSPIDevice:
        if key in self._spis:
            return self._spis[key]
        if at.is_ftdi:
            self._spis[key] = self._port(at).spi(mode, hz, cs=at.pin or "D3")
        else:
            self._spis[key] = self._stack.enter_context(linux.LinuxSPI(at.device, mode=mode, hz=hz))
        return self._spis[key]

    def paced(self, key: str, spi_key: str, drdy: Connection) -> PacedReader:
        spi = self._spis[spi_key]
        if not isinstance(spi, linux.LinuxSPI):
            return self._port(drdy).paced_reader(spi)
        reader = linux.LinuxPacedReader(spi, drdy=int(drdy.pin), chip=self._chip)
        return self._stack.enter_context(reader)

    def pulses(self, key: str, at: Connection, spare: Connection | None) -> PulseInput:
        if at.is_ftdi:
            return self._port(at).pulse_input()
        if at.kind is Kind.SPI:
            return self._stack.enter_context(linux.LinuxSampledPulses(at.device))
        assert spare is not None
        edges = linux.LinuxEdgePulses(int(at.pin), spare=int(spare.pin), chip=self._chip)
        return self._stack.enter_context(edges)

    def output_pin(self, key: str, at: Connection) -> OutputPin:
        if at.is_ftdi:
            return self._port(at).output_pin(at.pin)
        return self._stack.enter_context(linux.LinuxOutputPin(int(at.pin), chip=self._chip))

    def input_pin(self, key: str, at: Connection) -> InputPin:
        if at.is_ftdi:
            return self._port(at).input_pin(at.pin)
        return self._stack.enter_context(linux.LinuxInputPin(int(at.pin), chip=self._chip))

    def idle_pin(self, key: str, at: Connection) -> InputPin:
        return _IdlePin(at, self._chip, self.clock)

    def switches(self, key: str, lines: SwitchLines) -> RenewableOutputs:
        self._check_polarity(key, lines)
        pins = [at.pin for at in lines.pins]
        if lines.pins[0].is_ftdi:
            return self._port(lines.pins[0]).guarded_outputs(
                pins,
                rest=lines.rest,
                pulled_down=pins if lines.pulled_down else (),
                harmless=[at.pin for at in lines.harmless],
            )
        outputs = linux.LinuxGuardedOutputs(
            tuple(map(int, pins)),
            rest=lines.rest,
            accept_persistence=lines.accept_persistence or not self._armed,
            chip=self._chip,
        )
        return self._stack.enter_context(outputs)

    def uart(self, key: str, line: SerialLine) -> Uart:
        port = SerialPort(line.port, baud=line.baud, serial_number=line.serial_number)
        return self._stack.enter_context(port)

    def _check_polarity(self, key: str, lines: SwitchLines) -> None:
        """With a wrong `active_low`, driving the lines to rest would close the switches."""
        # A list, since each line has to be let go of, whatever the one before it reads.
        closing = [
            self.idle_pin(key, at).read() != rest
            for at, rest in zip(lines.pins, lines.rest, strict=True)
            if at not in lines.harmless
        ]
        if any(closing):
            raise ConfigError(
                f"{key}: left alone, a line is at the level that by active_low closes a "
                "switch, so they were not driven. Disconnect the high voltage, and run "
                "`packhal doctor` on this rig"
            )

    def _port(self, at: Connection) -> FtdiPort:
        if at.device not in self._ports:
            self._ports[at.device] = self._stack.enter_context(
                FtdiPort(at.device, clock=self.clock)
            )
        return self._ports[at.device]


@dataclass(frozen=True, slots=True)
class _IdlePin:
    """Holds the pin only for a read, which leaves it free to be guarded afterwards."""

    at: Connection
    chip: str | None
    clock: Scheduler

    def read(self) -> bool:
        if self.at.is_ftdi:
            with FtdiPort(self.at.device, clock=self.clock) as port:
                return port.input_pin(self.at.pin).read()
        with LinuxIdlePin(int(self.at.pin), chip=self.chip) as pin:
            return pin.read()
