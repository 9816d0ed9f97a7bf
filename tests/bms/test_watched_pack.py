"""A pack under TI's firmware, which is only watched."""

import pytest

from packhal.bms.gauge import CountingGauge
from packhal.bms.pack import Pack
from packhal.bms.protection import Limits
from packhal.bms.supervisor import Supervisor
from packhal.drivers.boards.tida00449_uart import TIDA00449Uart
from packhal.fakes.firmware import FakeTIDA00449Firmware

BASES = {"cell_base_v": 2.0, "pack_base_v": 20.0}


def watched(clock, **limits):
    firmware = FakeTIDA00449Firmware(clock, period_s=0.25, **BASES)
    pack = Pack(
        monitor=TIDA00449Uart(firmware.uart, clock=clock, **BASES),
        limits=Limits.preset("nmc", **limits),
        capacity_ah=12.6,
        gauge=CountingGauge(chemistry="nmc", cells=10, capacity_ah=12.6),
    )
    return firmware, Supervisor(clock, pack)


def test_it_is_never_commanded(virtual_clock):
    firmware, supervisor = watched(virtual_clock)
    with supervisor:
        *_, last = supervisor.cycles(6)
        assert (last.faults, last.charge_fet, last.failed_cycles) == ((), True, 0)
        assert last.charge.soc == pytest.approx(0.6, abs=0.1)
        firmware.pack.short()
        seen = list(supervisor.cycles(2))
        assert seen[-1].faults == ("short_circuit",)
        assert seen[-1].reasons["discharge_fet"] == "the board's firmware"
        assert [event.action for now in seen for event in now.events] == ["alarm only"]
        firmware.hung = True
        *_, last = supervisor.cycles(10)
        assert "link" in last.faults
    assert not firmware.requests


def test_the_advice_stays_at_zero_when_a_hot_sensor_drops_out(virtual_clock):
    firmware, supervisor = watched(virtual_clock)
    list(supervisor.cycles(6))
    firmware.pack.hold_temperature(90, 2)
    seen = list(supervisor.cycles(10))[15:]
    assert {(now.limits.charge.current_a, now.limits.discharge.current_a) for now in seen} == {
        (0, 0)
    }


@pytest.mark.parametrize(("fet_c", "fault"), [(70, "fet_hot"), (200, "fet_sensor")])
def test_the_boards_own_fet_sensor_has_its_alarm(virtual_clock, fet_c, fault):
    firmware, supervisor = watched(virtual_clock, fet_max_c=60)
    list(supervisor.cycles(6))
    firmware.pack.heat_fets(fet_c)
    *_, last = supervisor.cycles(8)
    assert (fault in last.faults, last.limits.discharge.current_a) == (True, 0)


def test_limits_that_cannot_be_seen_are_named_at_the_start(virtual_clock):
    _, supervisor = watched(virtual_clock)
    events = [event for now in supervisor.cycles(12) for event in now.events]
    assert ["current limits" in event.message for event in events] == [False, True]


def test_an_open_wire_shows_as_a_split_between_neighbours(virtual_clock):
    firmware, supervisor = watched(virtual_clock)
    firmware.pack.open_sense_wire(4)
    *_, last = supervisor.cycles(25)
    assert "cells 4 and 5" in last.reasons["open_wire"]
