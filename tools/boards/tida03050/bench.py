"""The TIDA-03050 on the bench: its calibration channels, TI's accuracy, and its sample streams."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from numpy.typing import NDArray

from packhal.bms.calibration import Method
from packhal.drivers.ads1259 import RATES_SPS, Settings
from packhal.drivers.boards.correction import Correction
from packhal.drivers.boards.tida03050 import AMPLIFIER_LIMIT_V, TIDA03050, CurrentStream
from packhal.hal import OutOfRangeError
from packhal.tools.boards.adc import BLOCK_S, FLAG_COLUMNS, NoiseSamples, Rows, Source
from packhal.tools.boards.calibration import (
    ACROSS_SHUNT,
    IN_SERIES,
    Accuracy,
    Calibration,
    Channel,
    Drive,
    Setting,
    plausible_fit,
)
from packhal.tools.progress import progress

_FULL_SCALE_SHUNT_V = 0.04875  # At the 1300 A of the guide's accuracy figures.
_SPAN_V = 0.1  # The ADC's 5 V, before the gain of 50.
_NOISE_BLOCK_S = 0.25
# Reading each result twice overflows an FT2232H's buffer in a 50 ms pause of the host.
_FASTEST_REDUNDANT_SPS = 3600


_TI_RATE_SPS = 3600.0
# Section 4.2.2, at 25 °C: within ±100 A, and to ±1300 A.
_LIMITS_PERCENT = (0.02, 0.05)
_FASTEST_LIMITS_PERCENT = (0.04, 0.08)
_INNER_BAND = 100 / 1300

# TI's mean and RMS in µV at the shunt's terminals, by rate (figures 29 to 36), where legible.
_TI_MEAN_UV = (-1.599, -1.604, -1.604, -1.645, -1.568, -1.548, None, None)
_TI_RMS_UV = (0.091, 0.106, 0.208, 0.198, 0.504, 0.503, None, 1.268)

_EMULATED = (
    "Take the shunt off the input and apply the voltage in its place, with the source's low side "
    "joined to the board's ground. Measure at the input terminals."
)


_AMPLIFIER_DRIVE = Drive(
    function="VOLT",
    source_range=0.2,
    meter_range=0.1,
    most=0.05,
    compliance=0.01,
    overloaded="take the shunt off the input",
)


def channels(
    shunt_ohm: float, reverse_current: bool, compensation: Setting, amplifier_limit_v: float
) -> list[Channel]:
    def from_parts(calibration: Calibration) -> Correction:
        """TI's two steps, as one correction of the current."""
        true_ohm = calibration.shunt_ohm("tida03050.shunt", shunt_ohm)
        amplifier = calibration.correction("tida03050.amplifier")
        sign = -1 if reverse_current else 1
        return Correction(
            amplifier.gain * (shunt_ohm / true_ohm), sign * amplifier.offset / true_ohm
        )

    def accuracy(full_scale: float, drive: Drive | None) -> Accuracy:
        def span(calibration: Calibration) -> tuple[float, float]:
            most = full_scale * min(1.0, amplifier_limit_v / AMPLIFIER_LIMIT_V)
            if drive is None:
                # A shunt at the top of its tolerance clips before 1300 A.
                most *= min(1.0, calibration.correction("tida03050.current").gain)
            most = float(f"{most:.4g}")
            return -most, most

        bands = partial(_bands, full_scale)
        return Accuracy(span=span, bands=bands, drive=drive, rate_sps=_TI_RATE_SPS)

    full_scale_a = _FULL_SCALE_SHUNT_V / shunt_ohm
    # TI measures the shunt at 30 A, which is all that most benches can give.
    plausible = plausible_fit(full_scale_a, 0.1, span=0.007)
    made_with = {"shunt_ohm": shunt_ohm, "compensation": compensation}
    current = Channel(
        name="tida03050.current",
        unit="A",
        full_scale=full_scale_a,
        method=Method.OFFSET_GAIN,
        plausible=plausible,
        # The upper points stay short of the 46 mV where the INA240 may begin to saturate.
        targets=(0.0, full_scale_a * 1100 / 1300, full_scale_a * -100 / 1300),
        advice=IN_SERIES,
        made_with={**made_with, "reverse_current": reverse_current},
        accuracy=accuracy(full_scale_a, None),
        covers=("tida03050.shunt", "tida03050.amplifier"),
        from_parts=from_parts,
    )
    shunt = Channel(
        name="tida03050.shunt",
        unit="A",
        full_scale=full_scale_a,
        method=Method.LEAST_SQUARES,
        plausible=plausible,
        targets=(0.0, full_scale_a * 30 / 1300),
        advice=ACROSS_SHUNT,
        made_with=made_with,
        nominal_ohm=shunt_ohm,
    )
    amplifier = Channel(
        name="tida03050.amplifier",
        unit="V",
        full_scale=_FULL_SCALE_SHUNT_V,
        method=Method.OFFSET_GAIN,
        plausible=plausible_fit(_FULL_SCALE_SHUNT_V, 0.03),
        targets=(0.0, 0.045, -0.045),
        advice=_EMULATED,
        made_with={},
        accuracy=accuracy(_FULL_SCALE_SHUNT_V, _AMPLIFIER_DRIVE),
    )
    return [current, shunt, amplifier]


def _bands(full_scale: float, rate_sps: float | None) -> list[tuple[float, float]]:
    fastest = rate_sps is not None and rate_sps > _TI_RATE_SPS
    inner, outer = _FASTEST_LIMITS_PERCENT if fastest else _LIMITS_PERCENT
    return [(round(_INNER_BAND * full_scale, 9), inner), (math.inf, outer)]


def open_stream(board: TIDA03050) -> AbstractContextManager[CurrentStream]:
    return board.stream(redundant=board.rate_sps <= _FASTEST_REDUNDANT_SPS)


def measure_noise(
    board: TIDA03050, asked_sps: Sequence[float], samples: int
) -> Iterator[NoiseSamples]:
    """Section 4.2.1."""
    rates_sps = sorted({Settings(rate_sps=each).rate_sps for each in asked_sps or RATES_SPS})
    # The shunt's volts need no temperature.
    board.refresh_temperature = False
    with progress("noise", sum(samples / rate_sps for rate_sps in rates_sps)) as advance:
        for rate_sps in rates_sps:
            blocks = []
            for block in _shunt_blocks(board, rate_sps, samples):
                blocks.append(block)
                advance(len(block) / rate_sps)
            index = RATES_SPS.index(rate_sps)
            mean_uv, rms_uv = _TI_MEAN_UV[index], _TI_RMS_UV[index]
            yield NoiseSamples(
                label=f"{math.floor(10 * rate_sps) / 10:g} SPS",
                shown_in="uV",
                values=np.concatenate(blocks),
                span=_SPAN_V,
                rate_sps=rate_sps,
                ti_mean=mean_uv and round(mean_uv * 1e-6, 12),
                ti_rms=rms_uv and round(rms_uv * 1e-6, 12),
            )


def _shunt_blocks(board: TIDA03050, rate_sps: float, samples: int) -> Iterator[NDArray[np.float64]]:
    board.set_rate(rate_sps)
    with open_stream(board) as stream:
        while samples:
            block = stream.read(min(samples, math.ceil(_NOISE_BLOCK_S * rate_sps)))
            if block.over_range.any():
                raise OutOfRangeError("TIDA-03050: over range: short its inputs to its ground")
            samples -= len(block)
            yield block.shunt_v


class Conversions(Source):
    """At the pace of the ADC."""

    dtype = np.dtype(
        [
            *((name, "<f8") for name in ("time_s", "current_a", "shunt_v", "temperature_c")),
            ("compensated", "u1"),
            *FLAG_COLUMNS,
        ]
    )

    def __init__(self, stream: CurrentStream, rate_sps: float) -> None:
        self._stream = stream
        self._block = math.ceil(BLOCK_S * rate_sps)
        self._lost_after = (0, False)
        self.nominal_sps = rate_sps

    def read(self, most: int) -> Rows:
        block = self._stream.read(min(most, self._block))
        self.corrupted += block.corrupted
        self.warning = block.warning or self.warning
        # The spare row takes a gap after the last sample, which belongs to the next block.
        rows = np.zeros(len(block) + 1, self.dtype)
        rows["lost"][0], rows["lost_is_estimate"][0] = self._lost_after
        for gap in block.gaps:
            index = min(gap.index, len(block))
            rows["lost"][index] += gap.lost
            rows["lost_is_estimate"][index] |= not gap.certain
        self._lost_after = rows["lost"][-1], rows["lost_is_estimate"][-1]
        rows = rows[:-1]
        rows["time_s"], rows["current_a"] = block.times_s, block.current_a
        rows["shunt_v"] = np.where(block.over_range, np.nan, block.shunt_v)
        rows["temperature_c"] = np.nan if block.temperature_c is None else block.temperature_c
        rows["compensated"], rows["over_range"] = block.compensated, block.over_range
        return rows
