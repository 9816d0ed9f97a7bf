"""Single pins through the GPIO character device."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import TYPE_CHECKING

from packhal.hal.linux import errnos, gpio
from packhal.hal.linux.device import Device, Handle

if TYPE_CHECKING:
    from gpiod import LineRequest

# Five time constants of a 10 kΩ resistor on a driver's input with 100 nF.
_SETTLE_S = 0.005


class PinDevice(Device[Handle]):
    def __init__(self, pins: tuple[int, ...], chip: str | None) -> None:
        gpio.check_pins(pins, chip)
        super().__init__(gpio.name_pins(pins), errnos.GPIO)
        self._pins = pins
        self._label = chip


class LinuxInputPin(PinDevice["LineRequest"]):
    """An `InputPin` by BCM number, with its internal pull resistor off.

    The header of a Pi 3, 4 or 5 is found by itself. On another board, `chip` is the label of the
    GPIO chip and `pin` the line's offset; the same goes for every class here that takes pins.
    """

    def __init__(self, pin: int, *, chip: str | None = None) -> None:
        super().__init__((pin,), chip)

    def read(self) -> bool:
        """The level now."""
        with self._using("read") as lines:
            return gpio.read_levels(lines)[0]

    def _connect(self, cleanup: ExitStack) -> LineRequest:
        chip = gpio.find_chip(self._label)
        return cleanup.enter_context(gpio.request(chip, {self._pins[0]: gpio.as_input()}))


class LinuxIdlePin(LinuxInputPin):
    """Reads the level that a pin's resistors give it. Its own pull is left as it is.

    An output is let go first: whoever drove it, such as a `gpio=` line of config.txt, may have
    had the wrong idea of the wiring.
    """

    def _connect(self, cleanup: ExitStack) -> LineRequest:
        chip = gpio.find_chip(self._label)
        from gpiod import LineSettings
        from gpiod.line import Direction

        settings = {self._pins[0]: LineSettings(direction=Direction.INPUT)}
        lines = cleanup.enter_context(gpio.request(chip, settings))
        time.sleep(_SETTLE_S)
        return lines


class LinuxOutputPin(PinDevice["LineRequest"]):
    """An `OutputPin` by BCM number, which starts at `level`.

    Raspberry Pi OS keeps driving it after the program ends. Where that can do harm, use
    `LinuxGuardedOutputs`.
    """

    def __init__(self, pin: int, *, level: bool = False, chip: str | None = None) -> None:
        super().__init__((pin,), chip)
        self._level = bool(level)

    def write(self, level: bool) -> None:
        """Return once the pin is at `level`."""
        with self._lock:
            # A pin that has to be opened again starts at this level, not at an older one.
            self._level = bool(level)
            with self._using("write") as lines:
                from gpiod.line import Value

                lines.set_value(self._pins[0], Value(int(self._level)))

    def _connect(self, cleanup: ExitStack) -> LineRequest:
        chip = gpio.find_chip(self._label)
        settings = {self._pins[0]: gpio.as_output(self._level)}
        return cleanup.enter_context(gpio.request(chip, settings))
