from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.bms.protection import Limits, table
from packhal.bms.snapshot import Record
from packhal.fakes.clock import VirtualClock
from packhal.fakes.inverter import FakeInverter, decode_order
from packhal.fakes.pack import FakePack
from packhal.tools.inverter.frames import encode
from packhal.tools.inverter.status import Ratings, Status

CAPTURED = Record(
    charge_limit_v=53.2,
    charge_limit_a=370.0,
    discharge_limit_a=370.0,
    soc=0.88,
    cells_capacity_ah=(99.0, None, 94.0),
    pack_v=49.86,
    current_a=-27.0,
    temperatures_c=(30.0, 36.3),
)
STOPPED = {"charge_limit_a": 0.0, "discharge_limit_a": 0.0}


def frames(protocol="pylontech", **changes):
    status = Status.of(replace(CAPTURED, **changes), Ratings(100, 46.0), None)
    return {key: data.hex(" ").upper() for key, data in encode(protocol, status).items()}


def test_the_bytes_are_those_captured_from_pylontech_batteries():
    assert frames() == {
        0x351: "14 02 74 0E 74 0E CC 01",
        0x355: "58 00 5E 00",
        0x356: "7A 13 F2 FE 6B 01",
        0x359: "00 00 00 00 01 50 4E",  # The capture has six modules.
        0x35C: "C0 00",
        0x35E: "50 59 4C 4F 4E 20 20 20",
    }


def test_sma_gets_only_its_own_frames_and_every_alarm_cleared():
    assert frames("sma") == {
        0x351: "14 02 74 0E 74 0E CC 01",
        0x355: "58 00 5E 00 60 22",
        0x356: "7A 13 F2 FE 6B 01",
        0x35A: "AA AA AA 02 AA AA AA 02",
        0x35E: "70 61 63 6B 68 61 6C 00",
    }


@pytest.mark.parametrize(
    ("fault", "pylontech", "sma"),
    [
        ("overvoltage", "02 00", "A6 AA AA 02"),
        ("undervoltage", "04 00", "9A AA AA 02"),
        ("battery_overvoltage", "02 00", "A6 AA AA 02"),
        ("battery_undervoltage", "04 00", "9A AA AA 02"),
        ("discharge_hot", "08 00", "6A AA AA 02"),
        ("discharge_cold", "10 00", "AA A9 AA 02"),
        ("charge_hot", "08 00", "AA A6 AA 02"),
        ("charge_cold", "10 00", "AA 9A AA 02"),
        ("overcurrent", "80 00", "AA 6A AA 02"),
        ("charge_current", "00 01", "AA AA A9 02"),
        ("contactor_welded", "00 08", "AA AA A6 02"),
        ("short_circuit", "80 00", "AA AA 9A 02"),
        ("open_wire", "00 08", "AA AA 6A 02"),
        ("tmp117_temperature_c_high", "00 08", "AA AA 6A 02"),
    ],
)
def test_a_fault_raises_its_alarm(fault, pylontech, sma):
    assert frames(faults=(fault,), **STOPPED)[0x359].startswith(f"{pylontech} 00 00")
    assert frames("sma", faults=(fault,), **STOPPED)[0x35A] == f"{sma} AA AA AA 02"


def test_every_fault_that_stops_the_pack_raises_some_alarm():
    limits = Limits.preset("lfp")
    for rule in table.pack_rules(limits, limits.trips):
        if rule.opens:
            assert not frames(faults=(rule.name,), **STOPPED)[0x359].startswith("00 00"), rule.name


def test_what_stops_nothing_is_only_a_warning():
    assert frames(faults=("tipd201_sensor",))[0x359].startswith("00 00 00 08")
    assert frames(warnings=("overvoltage", "store"))[0x359].startswith("00 00 02 00")
    assert frames("sma", warnings=("overvoltage", "store"))[0x35A] == "AA AA AA 02 A5 AA AA 02"


def test_a_missing_reading_is_never_sent_as_zero():
    missing = {"soc": None, "current_a": None, "temperatures_c": (None,)}
    assert not {0x355, 0x356} & frames(**missing).keys()
    assert frames("sma", **missing)[0x356] == "7A 13 00 80 00 80"


def test_a_direction_is_allowed_only_with_a_limit_and_a_cold_cell_is_shown():
    found = frames(charge_limit_a=0.09, temperatures_c=(-2.0, 20.0))
    assert (found[0x35C], found[0x356][-5:]) == ("40 00", "EC FF")


@given(st.sampled_from(["pylontech", "sma"]), st.floats(41, 70), st.floats(0, 5000))
def test_a_limit_is_never_rounded_up_nor_dropped_as_out_of_range(protocol, volts, amps):
    clock = VirtualClock()
    inverter = FakeInverter(clock, FakePack(clock, series=3), protocol)
    status = Status(charge_v=volts, charge_a=amps, discharge_a=amps, discharge_v=39.0)
    for frame in encode(protocol, status).items():
        inverter.send(*frame)
    order = decode_order(inverter.frames[0x351])
    assert inverter.violations == []
    assert min(volts, 63) - 0.1 < order.charge_v <= volts + 1e-6
    assert min(amps, 1200) - 0.1 < order.charge_a <= amps + 1e-6
