"""The backend that plays a trace back."""

import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NoReturn, Self

from packhal.hal.clock import Scheduler
from packhal.hal.errors import ConfigError
from packhal.hal.i2c import I2CDevice
from packhal.hal.paced import PacedReader
from packhal.hal.pins import GuardedOutputs, InputPin, OutputPin
from packhal.hal.pulses import PulseInput
from packhal.hal.spi import TunableSPIDevice
from packhal.hal.trace import devices
from packhal.hal.trace.player import Player
from packhal.hal.trace.reader import read_trace
from packhal.hal.trace.steps import MAIN_JOB, Entry, Step, Ticks
from packhal.hal.uart import Uart


class Replay:
    """Devices and a clock that answer as they did in a file from `--trace`, errors included.

    A device is named by its key in the rig file, such as "tida00449.i2c". `only` keeps the named
    devices and drops the rest, and lets one thread make their calls whichever job made them.
    `ConfigError` for a file that is no trace.

    A call that differs from the recorded one raises `ReplayError`. So does the end of the `with`
    block, even if a driver has caught that error, or if recorded steps are left unused.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, only: Collection[str] | None = None
    ) -> None:
        trace = read_trace(path)
        if only is not None:
            wanted = {only} if isinstance(only, str) else set(only)
            found = {entry.device for entry in trace.entries if isinstance(entry, Step)}
            if missing := sorted(wanted - found):
                raise ConfigError(
                    f"{path} has no device {missing[0]}; it has: {', '.join(sorted(found)):.400}"
                )
            trace.entries = list(_narrowed(trace.entries, wanted))
        self._player = Player(trace, str(path))
        self._skipping = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        divergence = self._player.divergence
        unused = self._player.finish()
        if divergence is not None and divergence is not error:
            raise divergence
        if unused is not None and error is None and not self._skipping:
            raise unused

    @property
    def clock(self) -> Scheduler:
        """The recording's time. Give it to every driver; sleeping on it takes no real time."""
        return self._player

    @property
    def remaining(self) -> int:
        """How many recorded steps have not been used yet."""
        return self._player.remaining

    def skip_rest(self) -> None:
        """Do not complain of unused steps."""
        self._skipping = True

    def i2c(self, name: str) -> I2CDevice:
        """The recorded I2C chip."""
        return devices.TracedI2C(self._player, name, _no_hardware)

    def spi(self, name: str) -> TunableSPIDevice:
        """The recorded SPI chip."""
        return devices.TracedSPI(self._player, name, _no_hardware)

    def paced_reader(self, name: str) -> PacedReader:
        """The recorded streams, by the key of their data-ready pin."""
        return devices.TracedPacedReader(self._player, name, _no_hardware)

    def pulse_input(self, name: str) -> PulseInput:
        """The recorded captures."""
        return devices.TracedPulses(self._player, name, _no_hardware)

    def input_pin(self, name: str) -> InputPin:
        """The recorded input."""
        return devices.TracedInputPin(self._player, name, _no_hardware)

    def output_pin(self, name: str) -> OutputPin:
        """The recorded output."""
        return devices.TracedOutputPin(self._player, name, _no_hardware)

    def guarded_outputs(self, name: str) -> GuardedOutputs:
        """The recorded switch lines."""
        return devices.TracedGuardedOutputs(self._player, name, _no_hardware)

    def uart(self, name: str) -> Uart:
        """The recorded serial port."""
        return devices.TracedUart(self._player, name, _no_hardware)


def _no_hardware() -> NoReturn:
    raise AssertionError("a replay opens nothing")


def _narrowed(entries: list[Entry], wanted: set[str]) -> Iterator[Entry]:
    """The steps of `wanted` as one job, with the ticks before each and just after it."""
    held: dict[str, list[Ticks]] = {}
    after_wanted: set[str] = set()
    for entry in entries:
        job, ticks = entry.job, Ticks(MAIN_JOB, entry.ticks)
        if isinstance(entry, Step) and entry.opens:
            if entry.device in wanted:
                yield entry
        elif isinstance(entry, Step) and entry.device in wanted:
            yield from held.pop(job, ())
            yield replace(entry, job=MAIN_JOB)
            after_wanted.add(job)
        else:
            if job in after_wanted:
                yield ticks
            elif isinstance(entry, Ticks):
                held.setdefault(job, []).append(ticks)
            if isinstance(entry, Step):
                after_wanted.discard(job)
                held.pop(job, None)
