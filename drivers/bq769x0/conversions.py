"""From codes to volts, ohms and degrees (section 8.3.1.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

CODE_MASK = 0x3FFF
CELL_SATURATION = 0x3DE1
CC_SATURATION = 32_000
CC_VOLTS_PER_CODE = 8.44e-6

# The TS pins have a fixed scale and an internal 3.3 V pull-up, on 2.5 V parts too.
_TS_VOLTS_PER_CODE = 382e-6
_TS_SUPPLY_V = 3.3
_TS_PULL_UP_OHM = 10_000


@dataclass(frozen=True, slots=True)
class FactoryCalibration:
    """The gain and offset that TI trimmed into one chip. They apply to cell codes only."""

    gain_uv: int
    offset_mv: int

    @classmethod
    def from_registers(cls, adcgain1: int, adcoffset: int, adcgain2: int) -> Self:
        """Decode the three registers, whose other bits are undefined."""
        gain_code = (adcgain1 & 0x0C) << 1 | adcgain2 >> 5
        return cls(365 + gain_code, int.from_bytes([adcoffset], signed=True))

    def cell_v(self, code: int) -> float:
        """The voltage for a VCn register pair or a trip code."""
        return ((code & CODE_MASK) * self.gain_uv + 1000 * self.offset_mv) / 1e6

    def pack_v(self, code: int, cells: int) -> float:
        """The voltage for the BAT register pair, with `cells` fitted."""
        return (4 * code * self.gain_uv + 1000 * cells * self.offset_mv) / 1e6


def cells_v(codes: Sequence[int], calibration: FactoryCalibration) -> tuple[float, ...]:
    """`cell_v` of masked codes, without a call for each."""
    gain_uv, offset_uv = calibration.gain_uv, 1000 * calibration.offset_mv
    return tuple([(code * gain_uv + offset_uv) / 1e6 for code in codes])


def thermistor_ohm(code: int) -> float:
    """Infinite for an open input."""
    pin_v = (code & CODE_MASK) * _TS_VOLTS_PER_CODE
    return _TS_PULL_UP_OHM * pin_v / (_TS_SUPPLY_V - pin_v) if pin_v < _TS_SUPPLY_V else math.inf


def die_celsius(code: int) -> float:
    return 25 - ((code & CODE_MASK) * _TS_VOLTS_PER_CODE - 1.2) / 0.0042
