"""A Keysight B2912A source meter and a 34410A multimeter on one channel's input."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from packhal.hal import (
    Clock,
    ConfigError,
    DataError,
    DeviceStateError,
    OutOfRangeError,
    PackhalError,
    UnavailableError,
)
from packhal.tools.bench.scpi import Instrument
from packhal.tools.boards.calibration import Drive

_SOURCE_MODELS = re.compile(r"B29[01][12][ABC]")
_METER_MODELS = re.compile(r"3441[01]A|344[67]\dA")

_OVERLOAD = 9e37  # SCPI's infinity is 9.9E37.
_SETTLING_S = 0.01  # TIDA-03050, section 4.2.2.
_SWITCH_OFF_ATTEMPTS = 3
_RECONNECT_PAUSE_S = 0.5
# Of the sweep's largest value. Far more than either instrument's error.
_DISAGREEMENT = 0.03


@contextmanager
def open_instruments(
    addresses: tuple[str, str], drive: Drive, limits: tuple[float, float], clock: Clock
) -> Iterator[Callable[[float], float]]:
    """Gives a function that sets a value within `limits`, and returns what the meter then reads.

    The source is on, at zero, inside the block. Once it ends the source has said that it is off,
    or else `UnavailableError` says that it may not be.
    """
    source, meter = Instrument("source", addresses[0]), Instrument("meter", addresses[1])
    low, high = limits
    tolerance = _DISAGREEMENT * max(abs(low), abs(high), drive.most / 2)

    def set_input(value: float) -> float:
        if not low <= value <= high:
            raise ConfigError(f"{value:g} is outside {low:g} to {high:g}")
        source.command(f":SOUR1:{drive.function} {value:.9g}")
        clock.sleep(_SETTLING_S)
        reading = meter.number("READ?")
        if source.number(f":SENS1:{drive.other}:PROT:TRIP?"):
            raise DeviceStateError(f"{source.name} has reached its limit: {drive.overloaded}")
        if abs(reading) > _OVERLOAD:
            raise OutOfRangeError(f"{meter.name} is overloaded: check its leads")
        if abs(reading - value) > tolerance:
            raise DataError(
                f"{meter.name} reads {reading:.6g} with the source at {value:.6g}: check the "
                "leads and their polarity, the meter's fuse, and above 42 V the source's interlock"
            )
        return reading

    with closing(source), closing(meter):
        _open_as(source, _SOURCE_MODELS, "a B2912A or another B2900 source meter")
        try:
            # First, as a sweep that was killed has left its output on.
            source.command("*CLS", "*RST")
            _open_as(meter, _METER_MODELS, "a 34410A, 34411A, 3446xA or 34470A")
            meter.command("*CLS", "*RST", f"CONF:{drive.function}:DC {drive.meter_range:g}")
            meter.command(f"SENS:{drive.function}:DC:NPLC 10")
            _switch_on(source, drive)
            yield set_input
        except BaseException as error:
            _switch_off(source, clock, after=error)
            raise
        _switch_off(source, clock)


def _open_as(instrument: Instrument, models: re.Pattern[str], wanted: str) -> None:
    instrument.open()
    identity = instrument.query("*IDN?")
    model = f"{identity},".split(",")[1].strip()
    if not models.fullmatch(model):
        raise ConfigError(f"{instrument.name} is {identity!r:.80}, not {wanted}")


def _switch_on(source: Instrument, drive: Drive) -> None:
    source.command(
        f":SOUR1:FUNC:MODE {drive.function}",
        # A change of range can overshoot by 250 mV, five times the shunt amplifier's span.
        f":SOUR1:{drive.function}:RANG:AUTO OFF",
        f":SOUR1:{drive.function}:RANG {drive.source_range:g}",
        f":SOUR1:{drive.function} 0",
        f":SENS1:{drive.other}:PROT {drive.compliance:g}",
        ":OUTP1 ON",
    )


def _switch_off(source: Instrument, clock: Clock, after: BaseException | None = None) -> None:
    with suppress(PackhalError):
        # A link that no longer answers may still listen.
        source.write(":OUTP1 OFF")
    for attempt in range(_SWITCH_OFF_ATTEMPTS):
        clock.sleep(attempt * _RECONNECT_PAUSE_S)
        with suppress(PackhalError):
            if attempt or not source.in_step:
                source.open()
                source.write(":OUTP1 OFF")
            if source.number(":OUTP1?") == 0:
                return
    cause = f"{after}\n" if isinstance(after, PackhalError) else ""
    raise UnavailableError(
        f"{cause}THE OUTPUT MAY STILL BE ON: {source.name} does not confirm that it is off. "
        "Switch it off at its front panel before you touch the board"
    ) from after
