"""The inverter's output through unmodified python-can, on the guest's virtual bus `vcan0`."""

import json
import subprocess
import time
from functools import partial

import can

from packhal.bms.snapshot import Record
from packhal.fakes.inverter import decode_order
from packhal.hal import SystemClock
from packhal.tools.inverter.output import InverterOutput
from packhal.tools.inverter.port import CanPort, check_library
from packhal.tools.inverter.status import Ratings
from packhal.tools.inverter.table import InverterTable
from support.inverter import inverter_rig

ON_VCAN = {"interface": '"socketcan"', "channel": '"vcan0"', "allow_simulated": "true"}
ANSWER = can.Message(arbitration_id=0x305, data=bytes(8), is_extended_id=False)
BUS_OFF = can.Message(arbitration_id=0x40, data=bytes(8), is_extended_id=False, is_error_frame=True)
SERVING = Record(charge_limit_v=53.2, charge_limit_a=370.0, discharge_limit_a=370.0)


def vcan():
    return can.Bus(interface="socketcan", channel="vcan0")


def waiting(bus):
    return list(iter(partial(bus.recv, 0), None))


def set_link(state):
    subprocess.run(["busybox", "ip", "link", "set", "vcan0", state], check=True)


def test_doctor_sends_nothing_and_run_ends_on_zero_limits(packhal, tmp_path):
    rig = inverter_rig(packhal, tmp_path, "sma", **ON_VCAN)
    with vcan() as inverter:
        assert json.loads(packhal("doctor", rig, "--json").out)["ok"]
        assert waiting(inverter) == []
        assert packhal("run", rig, "--json", "--for", 5).status == 0
        frames = waiting(inverter)
    assert {frame.arbitration_id for frame in frames} == {0x351, 0x355, 0x356, 0x35A, 0x35E}
    assert not any(frame.is_extended_id for frame in frames)
    orders = [decode_order(frame.data) for frame in frames if frame.arbitration_id == 0x351]
    assert max(order.charge_a for order in orders) > 0
    assert orders[-1][1:3] == (0, 0)


def test_bus_off_a_link_that_is_down_and_a_stall_are_each_told_once():
    table, told = InverterTable(protocol="pylontech", channel="vcan0"), []
    check_library(table)
    output = InverterOutput(
        table,
        lambda: Ratings(100, 46.0),
        partial(CanPort, table),
        SystemClock(),
        lambda *news: told.append(news),
    )

    def cycle(seconds, inverter=None):
        for _ in range(5 * seconds):
            output.put(SERVING)
            if inverter:
                inverter.send(ANSWER)
            time.sleep(0.2)

    def limits(inverter):
        return [frame.data.hex() for frame in waiting(inverter) if frame.arbitration_id == 0x351]

    with vcan() as inverter:
        cycle(2, inverter)
        assert set(limits(inverter)) == {"1402740e740ecc01"}
        inverter.send(BUS_OFF)
        cycle(5, inverter)
    set_link("down")
    try:
        cycle(8)
    finally:
        set_link("up")
    with vcan() as inverter:
        cycle(6, inverter)
        assert limits(inverter)[-1] == "1402740e740ecc01"
        time.sleep(0.5)
        waiting(inverter)
        time.sleep(10)
        assert limits(inverter) == ["140200000000cc01"]
    output.close([])
    assert [kind for _, kind in told] == ["warning", "recovery"] * 2 + ["warning"], told
    assert "bus-off" in told[0][0]
    assert "Network is down" in told[2][0]
