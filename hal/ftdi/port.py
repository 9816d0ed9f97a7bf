"""One MPSSE port, and the buses and pins that it gives out."""

from collections.abc import Collection, Sequence
from typing import Self

from packhal.hal.clock import Clock, SystemClock
from packhal.hal.errors import ConfigError
from packhal.hal.ftdi.chips import pin_mask
from packhal.hal.ftdi.engine import Engine
from packhal.hal.ftdi.gpio import FtdiInputPin, FtdiOutputPin
from packhal.hal.ftdi.guarded import FtdiGuardedOutputs
from packhal.hal.ftdi.i2c import FtdiI2C
from packhal.hal.ftdi.paced import FtdiPacedReader
from packhal.hal.ftdi.pulses import FtdiPulseInput
from packhal.hal.ftdi.spi import FtdiSPI
from packhal.hal.ftdi.url import parse_url
from packhal.hal.i2c import I2CDevice
from packhal.hal.paced import PacedReader
from packhal.hal.pins import InputPin, OutputPin, RenewableOutputs
from packhal.hal.pulses import PulseInput
from packhal.hal.spi import Sampling, SPIDevice, TunableSPIDevice


class FtdiPort:
    """One port of an FT232H, FT2232H or FT4232H, such as `ftdi://ftdi:2232h:SERIAL/2`.

    Pins are named D0 to D7 and C0 to C7. Asking for jobs that cannot share the port raises
    `ConfigError`. Any thread may use the port and what it gives out. Once the adapter is unplugged
    calls raise `UnavailableError`; after a replug the same objects work again.
    """

    def __init__(self, url: str, *, clock: Clock | None = None) -> None:
        self._engine = Engine(parse_url(url), clock or SystemClock())

    def open(self) -> None:
        """Become the port's only owner and reset it. `with` and the first use do this too.

        `UnavailableError` if it is missing, not permitted or in use; `ConfigError` if the URL
        fits several adapters.
        """
        self._engine.open()

    def close(self) -> None:
        """Return the port to UART mode: D0, D2 and D4 go high and the other pins float high."""
        self._engine.close()

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def i2c(self, address: int, *, hz: float = 100e3) -> I2CDevice:
        """A chip with SCL on D0, and SDA on D1 and D2 joined. It must not stretch the clock.

        `hz` is from 10 to 400 kHz. A stuck bus is cleared if it can be, and raises `BusError`.
        """
        device = FtdiI2C(self._engine, address, hz)
        device.attach()
        return device

    def spi(
        self,
        mode: int = 0,
        hz: float = 1e6,
        *,
        cs: str = "D3",
        sampling: Sampling = Sampling.NORMAL,
    ) -> TunableSPIDevice:
        """A chip with its clock on D0, its input on D1 and its output on D2.

        The clock is the fastest that does not exceed `hz`. In modes 1 and 3 its pulse is a third
        of the period, and only `Sampling.NORMAL` is possible. The returned clock goes on D7;
        `BusError` if it is dead.
        """
        device = FtdiSPI(self._engine, pin_mask(cs), mode, hz)
        device.check_sampling(sampling)
        device.attach()
        device.tune(hz, sampling)
        return device

    def paced_reader(self, spi: SPIDevice, *, queue_s: float = 0.25) -> PacedReader:
        """Streams from `spi`, the port's only SPI chip, with its data-ready line on D5.

        A stream loses nothing while the host stays away for up to `queue_s`, or for as long as
        the adapter's FIFO lasts if that is less. Closing it blocks for the same time.
        """
        if not isinstance(spi, FtdiSPI) or spi.engine is not self._engine:
            raise ConfigError(f"{self._engine.url}: a paced reader needs this port's own `spi()`")
        reader = FtdiPacedReader(spi, queue_s)
        reader.attach()
        return reader

    def pulse_input(self, *, hz: float = 500e3) -> PulseInput:
        """D2, sampled at up to `hz` (2 MHz at most). It cannot share a port with SPI or I2C."""
        device = FtdiPulseInput(self._engine, hz)
        device.attach()
        return device

    def input_pin(self, pin: str) -> InputPin:
        """A pin to read. It has a pull-up of about 75 kΩ that cannot be turned off."""
        device = FtdiInputPin(self._engine, pin_mask(pin))
        device.attach()
        return device

    def output_pin(self, pin: str, *, initial: bool = False) -> OutputPin:
        """A pin to drive. It goes high or floats while the port is closed or being reset."""
        device = FtdiOutputPin(self._engine, pin_mask(pin))
        device.attach(initial)
        return device

    def guarded_outputs(
        self,
        pins: Sequence[str],
        *,
        rest: Sequence[bool],
        pulled_down: Collection[str] = (),
        harmless: Collection[str] = (),
    ) -> RenewableOutputs:
        """Lines that the chip itself returns to `rest`. Only inputs can share their port.

        Each must be on D1, D3, D5, D6 or D7, and either rest high, or rest low and be named in
        `pulled_down` for its resistor. Lines named in `harmless`, whose level does not matter
        while the others rest, may be on any of D1 to D7. Other wiring raises `ConfigError`.

        A `write` of other levels passes through rest for about 1 ms. A renewed lease does so for
        about 2 µs where the old one would have ended, and that is when `renew` changes the levels.
        """
        device = FtdiGuardedOutputs(self._engine, pins, rest, pulled_down, harmless)
        device.attach()
        return device
