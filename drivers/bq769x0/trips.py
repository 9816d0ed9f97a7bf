"""Trips in volts, amps and seconds, to and from PROTECT1 to UV_TRIP (section 8.3.1.2).

Each is rounded so that it acts no later than asked, and refused if the chip cannot reach it.
"""

import bisect
from collections.abc import Sequence

from packhal.drivers.bq769x0.conversions import FactoryCalibration
from packhal.drivers.monitor import TripRange, Trips
from packhal.hal import ConfigError

# Indexed by the RSNS bit, which scales both comparators at once.
_SCD_MV = ((22, 33, 44, 56, 67, 78, 89, 100), (44, 67, 89, 111, 133, 155, 178, 200))
_OCD_MV = (
    (8, 11, 14, 17, 19, 22, 25, 28, 31, 33, 36, 39, 42, 44, 47, 50),
    (17, 22, 28, 33, 39, 44, 50, 56, 61, 67, 72, 78, 83, 89, 94, 100),
)
_SCD_DELAYS_S = (70e-6, 100e-6, 200e-6, 400e-6)
_OCD_DELAYS_S = (0.008, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28)
_OV_DELAYS_S = (1.0, 2.0, 4.0, 8.0)
_UV_DELAYS_S = (1.0, 4.0, 8.0, 16.0)
_OV_CODES = range(0x2008, 0x3000, 16)
_UV_CODES = range(0x1000, 0x2000, 16)

# Of a part with the usual trim. Others differ by some tens of millivolts.
_OV_RANGE_V = (3.15, 4.7)
_UV_RANGE_V = (1.58, 3.1)

_FLOAT_SLACK = 1e-9


def trip_ranges(shunt_ohm: float) -> tuple[TripRange, ...]:
    """The current trips that the chip can take on this shunt, for `Limits.preset`."""
    levels_a = (
        (_amps(ocd_mv, shunt_ohm), _amps(scd_mv, shunt_ohm))
        for ocd_mv, scd_mv in zip(_OCD_MV, _SCD_MV, strict=True)
    )
    return tuple(TripRange((ocd[0], ocd[-1]), (scd[0], scd[-1])) for ocd, scd in levels_a)


def check_voltage_trips(trips: Trips) -> None:
    """`ConfigError` for a cell window that no bq769x0 can guard, before there is a chip to ask."""
    for name, range_v in (("overvoltage_v", _OV_RANGE_V), ("undervoltage_v", _UV_RANGE_V)):
        if not _within(level_v := getattr(trips, name), range_v):
            raise ConfigError(
                f"{name} = {level_v:g} is out of range: a bq769x0 trips only from "
                f"{_span(range_v)} V, so it could not protect such cells (LTO, for one) by itself"
            )


def encode_trips(trips: Trips, calibration: FactoryCalibration, shunt_ohm: float) -> bytes:
    """The five registers from PROTECT1 to UV_TRIP."""
    ov_levels_v = [calibration.cell_v(code) for code in _OV_CODES]
    uv_levels_v = [calibration.cell_v(code) for code in _UV_CODES]
    ov_trip = _step_below("overvoltage_v", trips.overvoltage_v, ov_levels_v)
    _require_within("undervoltage_v", trips.undervoltage_v, uv_levels_v)
    uv_trip = bisect.bisect_left(uv_levels_v, trips.undervoltage_v * (1 - _FLOAT_SLACK))
    return encode_protect(trips, shunt_ohm) + bytes([ov_trip, uv_trip])


def encode_protect(trips: Trips, shunt_ohm: float) -> bytes:
    """PROTECT1 to PROTECT3, which do not depend on the individual chip."""
    rsns, scd, ocd = _current_codes(trips, shunt_ohm)
    scd_delay = _step_below("short_circuit_delay_s", trips.short_circuit_delay_s, _SCD_DELAYS_S)
    ocd_delay = _step_below("overcurrent_delay_s", trips.overcurrent_delay_s, _OCD_DELAYS_S)
    ov_delay = _step_below("overvoltage_delay_s", trips.overvoltage_delay_s, _OV_DELAYS_S)
    uv_delay = _step_below("undervoltage_delay_s", trips.undervoltage_delay_s, _UV_DELAYS_S)
    return bytes(
        [rsns << 7 | scd_delay << 3 | scd, ocd_delay << 4 | ocd, uv_delay << 6 | ov_delay << 4]
    )


def decode_trips(registers: bytes, calibration: FactoryCalibration, shunt_ohm: float) -> Trips:
    protect1, protect2, protect3, ov_trip, uv_trip = registers
    rsns = protect1 >> 7
    return Trips(
        overvoltage_v=calibration.cell_v(_OV_CODES[ov_trip]),
        overvoltage_delay_s=_OV_DELAYS_S[protect3 >> 4 & 3],
        undervoltage_v=calibration.cell_v(_UV_CODES[uv_trip]),
        undervoltage_delay_s=_UV_DELAYS_S[protect3 >> 6],
        overcurrent_a=_amps(_OCD_MV[rsns], shunt_ohm)[protect2 & 15],
        overcurrent_delay_s=_OCD_DELAYS_S[protect2 >> 4 & 7],
        short_circuit_a=_amps(_SCD_MV[rsns], shunt_ohm)[protect1 & 7],
        short_circuit_delay_s=_SCD_DELAYS_S[protect1 >> 3 & 3],
    )


def _current_codes(trips: Trips, shunt_ohm: float) -> tuple[int, int, int]:
    """RSNS and the SCD and OCD codes, in whichever range comes nearer to both requests."""
    choices = []
    ranges = []
    for rsns in (0, 1):
        scd_levels_a, ocd_levels_a = (_amps(mv[rsns], shunt_ohm) for mv in (_SCD_MV, _OCD_MV))
        ranges.append(f"{_span(scd_levels_a)} A with {_span(ocd_levels_a)} A")
        if _within(trips.short_circuit_a, scd_levels_a) and _within(
            trips.overcurrent_a, ocd_levels_a
        ):
            scd = _step_below("short_circuit_a", trips.short_circuit_a, scd_levels_a)
            ocd = _step_below("overcurrent_a", trips.overcurrent_a, ocd_levels_a)
            choices.append((scd_levels_a[scd] * ocd_levels_a[ocd], rsns, scd, ocd))
    if not choices:
        raise ConfigError(
            f"short_circuit_a = {trips.short_circuit_a:g} with overcurrent_a = "
            f"{trips.overcurrent_a:g} is out of range: on a {1000 * shunt_ohm:g} mΩ shunt the "
            f"bq769x0 takes {ranges[0]}, or {ranges[1]}"
        )
    return max(choices)[1:]


def _amps(levels_mv: Sequence[int], shunt_ohm: float) -> list[float]:
    return [level_mv / (1000 * shunt_ohm) for level_mv in levels_mv]


def _span(steps: Sequence[float]) -> str:
    return f"{steps[0]:.4g} to {steps[-1]:.4g}"


def _within(value: float, steps: Sequence[float]) -> bool:
    return steps[0] <= value * (1 + _FLOAT_SLACK) and value * (1 - _FLOAT_SLACK) <= steps[-1]


def _require_within(name: str, value: float, steps: Sequence[float]) -> None:
    if not _within(value, steps):
        raise ConfigError(f"{name} = {value:g} is out of range: this bq769x0 takes {_span(steps)}")


def _step_below(name: str, value: float, steps: Sequence[float]) -> int:
    _require_within(name, value, steps)
    return bisect.bisect_right(steps, value * (1 + _FLOAT_SLACK)) - 1
