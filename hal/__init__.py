"""Bus and pin contracts, errors and the clock. The backends are in the modules below."""

from packhal.hal.clock import Clock, Scheduler, SystemClock, Task
from packhal.hal.errors import (
    BusError,
    BusTimeoutError,
    ConfigError,
    DataError,
    DeviceStateError,
    NackError,
    OutOfRangeError,
    PackhalError,
    UnavailableError,
)
from packhal.hal.i2c import I2CDevice
from packhal.hal.paced import FrameBlock, FrameStream, Gap, PacedReader
from packhal.hal.pins import GuardedOutputs, InputPin, OutputPin, RenewableOutputs
from packhal.hal.pulses import EdgeTimes, PulseInput, SampledLevels
from packhal.hal.spi import Sampling, SPIDevice, TunableSPIDevice
from packhal.hal.uart import Uart

__all__ = [
    "BusError",
    "BusTimeoutError",
    "Clock",
    "ConfigError",
    "DataError",
    "DeviceStateError",
    "EdgeTimes",
    "FrameBlock",
    "FrameStream",
    "Gap",
    "GuardedOutputs",
    "I2CDevice",
    "InputPin",
    "NackError",
    "OutOfRangeError",
    "OutputPin",
    "PacedReader",
    "PackhalError",
    "PulseInput",
    "RenewableOutputs",
    "SPIDevice",
    "SampledLevels",
    "Sampling",
    "Scheduler",
    "SystemClock",
    "Task",
    "TunableSPIDevice",
    "Uart",
    "UnavailableError",
]
