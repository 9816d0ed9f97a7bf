"""The TIPD201 on the bench: its calibration channels, TI's accuracy, and its sample streams."""

import math
from collections.abc import Iterator

import numpy as np

from packhal.bms.calibration import Method
from packhal.drivers.boards.tipd201 import TIPD201
from packhal.hal import Clock, ConfigError, OutOfRangeError
from packhal.tools.boards.adc import BLOCK_S, FLAG_COLUMNS, NoiseSamples, Rows, Source
from packhal.tools.boards.calibration import (
    HIGH_VOLTAGE,
    IN_SERIES,
    Accuracy,
    Channel,
    Drive,
    plausible_fit,
)
from packhal.tools.progress import progress

_FULL_SCALE_SHUNT_V = 0.1  # At the 5 A of the guide's accuracy figures.
_BANDS = [(math.inf, 0.05)]  # The design goal, table 1.
_HIGHEST_BATTERY_V = 725.0  # It runs out at 744 V, or 2 % sooner with 1 % resistors.
_TI_VOLTAGE_SWEEP_V = 120.0  # Section 5.3.
_SPAN_V = {"current": 5.0 / 20, "voltage": 2.5 * 301}  # The ADC's, at the board's inputs.
_BURST_SCANS = 1024
_FASTEST_PACED_SPS = 10_000

# The B2912A gives 3.03 A, and the 34410A has a 3 A fuse and drops up to 2 V.
_CURRENT_DRIVE = Drive(
    function="CURR",
    source_range=3,
    meter_range=3,
    most=2.9,
    compliance=3.0,
    overloaded="the loop is open; check the leads and the meter's fuse",
)
_VOLTAGE_DRIVE = Drive(
    function="VOLT",
    source_range=200,
    meter_range=1000,
    most=200.0,
    compliance=0.001,
    overloaded="something besides the divider and the meter draws current",
)


def channels(shunt_ohm: float, reverse_current: bool) -> list[Channel]:
    full_scale_a = _FULL_SCALE_SHUNT_V / shunt_ohm
    most_a = float(f"{full_scale_a:.4g}")
    current = Channel(
        name="tipd201.current",
        unit="A",
        full_scale=full_scale_a,
        method=Method.TWO_POINT,
        plausible=plausible_fit(full_scale_a, 0.05, span=0.2),
        targets=(-0.9 * full_scale_a, 0.9 * full_scale_a, 0.2 * full_scale_a),
        advice=IN_SERIES,
        made_with={"shunt_ohm": shunt_ohm, "reverse_current": reverse_current},
        accuracy=Accuracy(
            span=lambda _: (-most_a, most_a), bands=lambda _: _BANDS, drive=_CURRENT_DRIVE
        ),
    )
    voltage = Channel(
        name="tipd201.voltage",
        unit="V",
        full_scale=750.0,
        method=Method.TWO_POINT,
        plausible=plausible_fit(750.0, 0.05),
        targets=(50.0, 700.0, 400.0),
        advice=HIGH_VOLTAGE,
        made_with={},
        accuracy=Accuracy(
            span=lambda _: (0.0, _HIGHEST_BATTERY_V),
            bands=lambda _: _BANDS,
            drive=_VOLTAGE_DRIVE,
            driven_to=_TI_VOLTAGE_SWEEP_V,
        ),
    )
    return [current, voltage]


def measure_noise(board: TIPD201, shunt_ohm: float, samples: int) -> Iterator[NoiseSamples]:
    counts = [min(_BURST_SCANS, samples - done) for done in range(0, samples, _BURST_SCANS)]
    blocks = []
    with progress("noise", samples) as advance:
        for count in counts:
            blocks.append(board.read_block(count))
            advance(count)
    for label, shown_in, values, span in (
        ("current", "mA", [block.current_a for block in blocks], 1 / shunt_ohm),
        ("voltage", "mV", [block.battery_v for block in blocks], 1.0),
    ):
        joined = np.concatenate(values)
        if np.isnan(joined).any():
            raise OutOfRangeError(f"TIPD201: the {label} is over range: give it a steady input")
        yield NoiseSamples(label, shown_in, joined, span * _SPAN_V[label])


class Scans(Source):
    """The ADC converts only while it is clocked: in bursts, or at the host's pace."""

    dtype = np.dtype(
        [*((name, "<f8") for name in ("time_s", "current_a", "battery_v")), *FLAG_COLUMNS]
    )

    def __init__(self, board: TIPD201, clock: Clock, rate_sps: float | None) -> None:
        if rate_sps is not None and not 1 <= rate_sps <= _FASTEST_PACED_SPS:
            raise ConfigError(
                f"the tipd201's --rate must be from 1 to {_FASTEST_PACED_SPS}; "
                "without one it runs as fast as its bus"
            )
        self._board, self._clock = board, clock
        # The first read also sets the chip up, which would upset its timing.
        self._board.read_block(1)
        self._started_s = self._clock.now()
        self._ended_s: float | None = None
        self._next_slot = 0
        self.nominal_sps = rate_sps

    def read(self, most: int) -> Rows:
        rate_sps = self.nominal_sps
        if rate_sps is None:
            return self._burst(min(most, _BURST_SCANS))
        return self._paced(min(most, math.ceil(BLOCK_S * rate_sps)), rate_sps)

    def _burst(self, scans: int) -> Rows:
        rows, period_s = self._scan(scans)
        if self._ended_s is not None and period_s > 0:
            lost = max(round((rows["time_s"][0] - self._ended_s) / period_s) - 1, 0)
            rows["lost"][0], rows["lost_is_estimate"][0] = lost, lost > 0
        self._ended_s = rows["time_s"][-1]
        return rows

    def _paced(self, scans: int, rate_sps: float) -> Rows:
        clock, rows, slot = self._clock, np.zeros(scans, self.dtype), self._next_slot
        for index in range(scans):
            clock.sleep(self._started_s + slot / rate_sps - clock.now())
            missed = max(math.floor((clock.now() - self._started_s) * rate_sps) - slot, 0)
            rows[index] = self._scan(1)[0][0]
            rows["lost"][index] = missed
            slot += missed + 1
        self._next_slot = slot
        return rows

    def _scan(self, scans: int) -> tuple[Rows, float]:
        """The rows, spread evenly over the transfer, and their period."""
        before_s = self._clock.now()
        block = self._board.read_block(scans)
        period_s = (self._clock.now() - before_s) / scans
        rows = np.zeros(scans, self.dtype)
        rows["time_s"] = before_s + period_s * (np.arange(scans) + 0.5)
        rows["current_a"], rows["battery_v"] = block.current_a, block.battery_v
        rows["over_range"] = np.isnan(block.current_a) | np.isnan(block.battery_v)
        return rows, period_s
