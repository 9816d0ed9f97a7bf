"""The Pylontech and SMA frames: 11-bit identifiers, little-endian, both limits positive."""

import math
import struct
from collections.abc import Set

from packhal.tools.inverter.status import Alarm, Status
from packhal.tools.inverter.table import SMA_RANGE_V, Profile

NAME, LIMITS, CHARGE, MEASUREMENTS = 0x35E, 0x351, 0x355, 0x356
PYLONTECH_FLAGS, PYLONTECH_REQUESTS, SMA_ALARMS = 0x359, 0x35C, 0x35A
FROM_INVERTER = 0x305

_MOST_SIGNED = 0x7FFF
_SMA_NO_SIGNED, _SMA_NO_UNSIGNED = -0x8000, 0xFFFF
# SMA drops a value that is out of range, and goes on with the old one.
_SMA_MOST_A = 1200.0

_PYLONTECH_BITS = {
    Alarm.HIGH_VOLTAGE: 1,
    Alarm.LOW_VOLTAGE: 2,
    Alarm.HOT: 3,
    Alarm.CHARGE_HOT: 3,
    Alarm.COLD: 4,
    Alarm.CHARGE_COLD: 4,
    Alarm.DISCHARGE_CURRENT: 7,
    Alarm.SHORT_CIRCUIT: 7,
    Alarm.CHARGE_CURRENT: 8,
    Alarm.CONTACTOR: 11,
    Alarm.INTERNAL: 11,
}
# Each has two bits: the lower raises it, and the upper clears it.
_SMA_PAIRS = {
    Alarm.OTHER: 0,
    Alarm.HIGH_VOLTAGE: 1,
    Alarm.LOW_VOLTAGE: 2,
    Alarm.HOT: 3,
    Alarm.COLD: 4,
    Alarm.CHARGE_HOT: 5,
    Alarm.CHARGE_COLD: 6,
    Alarm.DISCHARGE_CURRENT: 7,
    Alarm.CHARGE_CURRENT: 8,
    Alarm.CONTACTOR: 9,
    Alarm.SHORT_CIRCUIT: 10,
    Alarm.INTERNAL: 11,
    Alarm.IMBALANCE: 12,
}


def encode(profile: Profile, status: Status) -> dict[int, bytes]:
    """By identifier. The name comes first, since it does no harm if it is left in a queue."""
    return _sma(status) if profile == "sma" else _pylontech(status)


def encode_stop(profile: Profile, status: Status) -> dict[int, bytes]:
    """Zero limits, without the measurements, which would be old."""
    frames = encode(profile, status.stopped())
    return {key: frames[key] for key in (LIMITS, PYLONTECH_REQUESTS) if key in frames}


def _pylontech(s: Status) -> dict[int, bytes]:
    """It has no way to say that a value is missing, so such a frame is left out."""
    frames = {
        NAME: b"PYLON   ",
        LIMITS: _limits(s.charge_v, s.charge_a, s.discharge_a, s.discharge_v),
    }
    if s.soc is not None:
        health = 1.0 if s.health is None else s.health
        frames[CHARGE] = struct.pack("<HH", _down(s.soc, 100), round(100 * health))
    if None not in (s.pack_v, s.current_a, s.temperature_c):
        frames[MEASUREMENTS] = _measurements(s)
    frames[PYLONTECH_FLAGS] = struct.pack("<HHB2s", _flags(s.alarms), _flags(s.warnings), 1, b"PN")
    allowed = (_down(s.charge_a, 10) > 0) << 7 | (_down(s.discharge_a, 10) > 0) << 6
    frames[PYLONTECH_REQUESTS] = bytes([allowed, 0])
    return frames


def _sma(s: Status) -> dict[int, bytes]:
    least_v, most_v = SMA_RANGE_V
    charge_v, discharge_v = (min(max(v, least_v), most_v) for v in (s.charge_v, s.discharge_v))
    charge_a, discharge_a = min(s.charge_a, _SMA_MOST_A), min(s.discharge_a, _SMA_MOST_A)
    frames = {NAME: b"packhal\0", LIMITS: _limits(charge_v, charge_a, discharge_a, discharge_v)}
    # Without this frame it goes to standby, which is right while the charge is not known.
    if s.soc is not None:
        health = _SMA_NO_UNSIGNED if s.health is None else round(100 * s.health)
        frames[CHARGE] = struct.pack("<HHH", _down(s.soc, 100), health, _down(s.soc, 10_000))
    frames[MEASUREMENTS] = _measurements(s)
    frames[SMA_ALARMS] = struct.pack("<II", _pairs(s.alarms), _pairs(s.warnings))
    return frames


def _down(value: float, steps_per_unit: int) -> int:
    """A limit is never rounded up. Nor is the charge, since some inverters stop at 100 %."""
    return min(max(math.floor(value * steps_per_unit + 1e-6), 0), _MOST_SIGNED)


def _limits(*values: float) -> bytes:
    return struct.pack("<HhhH", *(_down(value, 10) for value in values))


def _measurements(s: Status) -> bytes:
    def signed(value: float | None, steps_per_unit: int) -> int:
        if value is None:
            return _SMA_NO_SIGNED
        return min(max(round(value * steps_per_unit), -_MOST_SIGNED), _MOST_SIGNED)

    values = signed(s.pack_v, 100), signed(s.current_a, 10), signed(s.temperature_c, 10)
    return struct.pack("<hhh", *values)


def _flags(alarms: Set[Alarm]) -> int:
    return sum({1 << bit for alarm, bit in _PYLONTECH_BITS.items() if alarm in alarms})


def _pairs(alarms: Set[Alarm]) -> int:
    return sum((1 if alarm in alarms else 2) << 2 * pair for alarm, pair in _SMA_PAIRS.items())
