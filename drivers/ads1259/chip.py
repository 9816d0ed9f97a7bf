"""The ADS1259 driver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from packhal.drivers.ads1259 import registers
from packhal.drivers.ads1259.frames import Block, Result, decode, decode_block, frame_size
from packhal.drivers.ads1259.port import Port
from packhal.drivers.ads1259.registers import Command
from packhal.drivers.ads1259.settings import (
    FULL_SCALE_CODE,
    Settings,
    calibration_limit_s,
    to_registers,
)
from packhal.drivers.ads1259.stream import (
    GatedConversions,
    RecoveringStream,
    Stream,
    checked_count,
)
from packhal.hal import (
    BusTimeoutError,
    Clock,
    ConfigError,
    DataError,
    FrameBlock,
    InputPin,
    OutOfRangeError,
    PacedReader,
    SPIDevice,
    SystemClock,
)

# The internal oscillator may be 2 % slow.
_SLOW_CLOCK = 1.025
_POLLS_A_CONVERSION = 8
_TIMEOUT_MARGIN_S = 0.02

_CALIBRATION_CHECK_SAMPLES = 4
_CALIBRATION_TOLERANCE_CODES = FULL_SCALE_CODE // 1000
_CALIBRATION_ATTEMPTS = 3
_CALIBRATION_NUDGE_CODES = 4096


class ADS1259:
    """An ADS1259 in SPI mode 1, at 100 kHz to 4 MHz, with START low and RESET/PWDN high.

    Single reads need only `spi`; they watch `drdy` if it is given, and else the status bit.
    Streams at the full data rate need `paced`. The first measurement, and the first after any
    error, sets the chip up. One thread at a time.
    """

    def __init__(
        self,
        spi: SPIDevice,
        settings: Settings | None = None,
        *,
        drdy: InputPin | None = None,
        paced: PacedReader | None = None,
        clock: Clock | None = None,
    ) -> None:
        self._settings = settings or Settings()
        self._drdy = drdy
        self._paced = paced
        self._clock = clock or SystemClock()
        self._port = Port(spi, self._clock)
        self._streaming = False

    @property
    def settings(self) -> Settings:
        """What measurements are made with, calibration included."""
        return self._settings

    def configure(self, settings: Settings) -> None:
        """Use `settings` from the next measurement on. No bus traffic."""
        self._refuse_while_streaming()
        self._settings = settings

    def set_up(self) -> None:
        """Reset the chip from any state, write the settings and read them back.

        Blocks for about 25 ms, and for `reference_settling_s` more if the chip has just reset.
        `BusError` if nothing answers, `DeviceStateError` if it does not take the settings.
        """
        self._refuse_while_streaming()
        self._port.forget()
        self._port.prepare(self._settings, pulse=True)

    def read(self, count: int = 1, *, redundant: bool = True) -> Block:
        """Make `count` single conversions, each taking `settings.conversion_s` or a little more.

        Pulse control keeps each result until it is fetched, so the host may be as slow as it
        likes. `redundant` fetches each twice, which catches the errors that the checksum misses.
        Clipping is marked, not raised. `DataError` for a corrupted or stale result,
        `DeviceStateError` if the chip has reset, `BusTimeoutError` if it does not convert.
        """
        self._refuse_while_streaming()
        return self._read(count, redundant)

    def read_volts(self, samples: int = 1) -> float:
        """The mean of a `read`; `OutOfRangeError` if any sample was clipped or flagged."""
        block = self.read(samples)
        if block.clipped.any() or block.out_of_range.any():
            raise OutOfRangeError(f"ADS1259: the input is beyond ±{self._settings.reference_v:g} V")
        return float(block.volts.mean())

    @contextmanager
    def stream(self, *, redundant: bool = True) -> Iterator[Stream]:
        """Convert continuously, under gate control. No other call may be made meanwhile.

        Leaving raises if the chip did not hold its settings to the end. Without `paced`, the
        stream is single conversions made while `read` is called: slower, and unevenly spaced.
        Turning `redundant` off halves the traffic; turn the flag off with it.
        """
        self._refuse_while_streaming()
        with self._conversions(redundant) as read:
            stream = RecoveringStream(read, self._settings.period_s, self._clock)
            self._streaming = True
            try:
                yield stream
            finally:
                self._streaming = False
                stream.close()

    def calibrate_offset(self) -> int:
        """Take the present input as zero; the new `offset_code` is returned and kept.

        Apply zero first: the chip switches nothing. Blocks for about 45 conversions, and again
        if the command seems lost. `DataError`, with the old calibration kept, unless the chip is
        seen to calibrate and the input then reads zero to 0.1 % of full scale.
        """
        found = self._calibrate(Command.OFSCAL, registers.OFC, "offset_code")
        code = int.from_bytes(found, "little", signed=True)
        self._adopt(replace(self._settings, offset_code=code), reading_code=0)
        return code

    def calibrate_gain(self) -> int:
        """Take the present input as positive full scale; the new `gain_code` is returned and kept.

        Calibrate the offset first. Blocks and raises like `calibrate_offset`.
        """
        code = int.from_bytes(self._calibrate(Command.GANCAL, registers.FSC, "gain_code"), "little")
        self._adopt(replace(self._settings, gain_code=code), reading_code=FULL_SCALE_CODE)
        return code

    def power_down(self) -> None:
        """Put the chip to sleep. The next measurement wakes it, and waits for the reference."""
        self._refuse_while_streaming()
        self._port.prepare(self._settings, pulse=True)
        self.send(Command.SLEEP)

    def send(self, command: Command) -> None:
        """Raw access: one command. The next measurement sets the chip up afresh."""
        self._refuse_while_streaming()
        if command not in tuple(Command):
            raise ConfigError(f"ADS1259: {command!r} is not one of its commands")
        if command == Command.RDATA:
            raise ConfigError("ADS1259: RDATA has an answer: use read_result()")
        self._port.forget()
        self._port.send(command)

    def read_registers(self, address: int, count: int) -> bytes:
        """Raw access. Registers have no checksum, and read as junk until `set_up` or SDATAC."""
        self._refuse_while_streaming()
        return self._port.read_registers(address, count)

    def write_registers(self, address: int, data: bytes) -> None:
        """Raw access, after `set_up` or SDATAC. The next measurement sets the chip up afresh."""
        self._refuse_while_streaming()
        self._port.forget()
        self._port.write_registers(address, data)

    def data_ready(self) -> bool:
        """Raw access: whether DRDY is low, by the pin if there is one, else by the status bit."""
        if self._drdy is not None:
            return not self._drdy.read()
        return not self.read_registers(registers.CONFIG2, 1)[0] & registers.NOT_READY

    def read_result(self) -> Result:
        """Raw access: the latest result by RDATA, however old, decoded as `settings` say."""
        self._refuse_while_streaming()
        return decode(self._fetch(), self._settings.checksum, self._settings.flag)

    def _refuse_while_streaming(self) -> None:
        if self._streaming:
            raise ConfigError("ADS1259: a stream is open: close it first")

    @contextmanager
    def _conversions(self, redundant: bool) -> Iterator[Callable[[int], Block]]:
        if self._paced is None:
            self._port.prepare(self._settings, pulse=True)
            yield partial(self._read, redundant=redundant)
            return
        conversions = GatedConversions(self._port, self._paced, self._settings, redundant)
        conversions.start()
        try:
            yield conversions.read
        except BaseException:
            conversions.abandon()
            raise
        conversions.stop()

    def _read(self, count: int, redundant: bool) -> Block:
        count = checked_count(count)
        data, times_s = bytearray(), np.empty(count)
        with self._port.forgetting_on_error():
            self._port.prepare(self._settings, pulse=True)
            for index in range(count):
                times_s[index] = self._convert()
                data += self._fetch() + self._fetch() if redundant else self._fetch()
            # Afterwards, so that it vouches for the whole block.
            self._port.verify()
            frames = FrameBlock(bytes(data), times_s)
            block = decode_block(frames, self._settings, redundant=redundant)
            if block.corrupted:
                raise DataError(
                    f"ADS1259: {block.corrupted} of {count} results were corrupted: "
                    "check the wiring, and that SPI is in mode 1 at 4 MHz or less"
                )
        return block

    def _convert(self) -> float:
        """Make one conversion, and return about when it ended."""
        # DRDY stays low from the last result if START is lost. A slow host would miss its rise,
        # so the status bit is read in the same transfer, well inside the shortest conversion.
        started_s = self._clock.now()
        if self._port.is_ready(first=Command.START):
            raise DataError(
                "ADS1259: START began no conversion, so the result would be an old one: "
                "check that the START pin is low, and that SPI runs at 100 kHz or more"
            )
        # A pin that was seen to rise is enough, as the bit has been reported to stop falling.
        # One that was not may be a loose wire resting low, so then the bit has to agree.
        pin_rose = self._drdy is not None and self._drdy.read()
        conversion_s = self._settings.conversion_s
        deadline_s = self._clock.now() + 2 * conversion_s + _TIMEOUT_MARGIN_S
        self._clock.sleep(conversion_s * _SLOW_CLOCK)
        while True:
            overdue = self._clock.now() > deadline_s
            pin_low = self._drdy is None or not self._drdy.read()
            if pin_low and (pin_rose or self._port.is_ready()):
                return started_s + conversion_s
            if overdue:
                raise self._timeout()
            self._clock.sleep(conversion_s / _POLLS_A_CONVERSION)

    def _timeout(self) -> BusTimeoutError:
        if self._port.is_ready() and self._drdy is not None:
            return BusTimeoutError("ADS1259: a result is ready but DRDY stays high: check its wire")
        return BusTimeoutError("ADS1259: a conversion did not end: check its clock and supplies")

    def _fetch(self) -> bytes:
        return self._port.send(Command.RDATA, reply_size=frame_size(self._settings.checksum))

    def _calibrate(self, command: Command, span: slice, setting: str) -> bytes:
        """The registers in `span`, once `command` has been seen to overwrite them.

        The chip acknowledges nothing. Unchanged registers mean a lost command or the same result
        as before, so the next attempt starts from another value.
        """
        self._refuse_while_streaming()
        code = getattr(self._settings, setting)
        nudge = (
            -_CALIBRATION_NUDGE_CODES if code > FULL_SCALE_CODE // 4 else _CALIBRATION_NUDGE_CODES
        )
        for attempt in range(_CALIBRATION_ATTEMPTS):
            settings = replace(self._settings, **{setting: code + attempt * nudge})
            before = to_registers(settings, pulse=False)
            found = registers.writable_part(self._run_calibration(command, settings))
            expected = bytearray(before)
            expected[span] = found[span]
            if found == expected and found != before:
                return found[span]
        raise DataError(
            f"ADS1259: calibration failed: the chip did not carry out {command.name} in "
            f"{_CALIBRATION_ATTEMPTS} attempts: check the wiring, and that the START pin is low"
        )

    def _run_calibration(self, command: Command, settings: Settings) -> bytes:
        """The registers after it."""
        self._port.prepare(settings, pulse=False)
        self._port.forget()
        self._port.send(Command.START, command)
        # Even a poll of the status bit may disturb it, so the whole time is waited out.
        self._clock.sleep(calibration_limit_s(self._settings))
        self._port.send(Command.STOP)
        self._clock.sleep(self._settings.conversion_s * _SLOW_CLOCK)
        found = self._port.read_all()
        if registers.writable_part(found) != registers.writable_part(self._port.read_all()):
            raise DataError("ADS1259: two reads of the calibration differ: check the wiring")
        return found

    def _adopt(self, calibrated: Settings, reading_code: int) -> None:
        """Keep a calibration only if it makes the input read as it should."""
        previous, self._settings = self._settings, calibrated
        try:
            block = self.read(_CALIBRATION_CHECK_SAMPLES)
            error_codes = np.abs(block.codes - reading_code).max()
            if error_codes > _CALIBRATION_TOLERANCE_CODES or block.out_of_range.any():
                wanted_v = reading_code / FULL_SCALE_CODE * calibrated.reference_v
                raise DataError(
                    f"ADS1259: calibration failed: the input then read {block.volts.mean():.6f} V, "
                    f"not {wanted_v:g} V: check that it is steady and near that value"
                )
        except BaseException:
            self._settings = previous
            raise
