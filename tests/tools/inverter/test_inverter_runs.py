"""From the rig file that `init` writes, through unmodified python-can."""

import json
import signal
import sys
import threading
from contextlib import closing

import pytest

from packhal.bms.snapshot import Record
from packhal.fakes.inverter import FakeInverter, decode_order
from packhal.fakes.pack import FakePack
from packhal.hal import BusTimeoutError, SystemClock, UnavailableError
from packhal.tools.doctor.inverter import check_link
from packhal.tools.inverter import output
from packhal.tools.inverter.port import CanPort
from packhal.tools.inverter.status import Ratings
from packhal.tools.inverter.table import InverterTable
from support.inverter import SlcanAdapter, inverter_rig
from support.service import started
from support.waiting import wait_until
from support.wired_rigs import edit_rig


@pytest.fixture
def adapter(tmp_path):
    adapter = SlcanAdapter(tmp_path / "ttyCAN")
    yield adapter
    adapter.unplug()


@pytest.fixture
def no_waiting(mocker):
    """slcan gives an adapter 2 s to start."""
    mocker.patch("can.interfaces.slcan.time")
    mocker.patch("packhal.tools.doctor.inverter._LISTEN_S", 0.1)


def on_slcan(packhal, folder, adapter, allow_simulated="true"):
    keys = {"interface": '"slcan"', "channel": f'"{adapter.path}"'}
    return inverter_rig(packhal, folder, allow_simulated=allow_simulated, **keys)


def slcan_port(adapter):
    table = InverterTable(protocol="sma", interface="slcan", channel=str(adapter.path))
    return closing(CanPort(table))


@pytest.mark.slow
def test_run_waits_for_its_adapter_commands_the_inverter_and_ends_on_zero(
    packhal, tmp_path, adapter
):
    with started("run", on_slcan(packhal, tmp_path, adapter), "--json") as process:
        assert any("cannot open slcan" in line for line in process.stdout)
        adapter.plug()
        wait_until(lambda: adapter.orders and adapter.orders[-1].charge_a > 0)
        process.send_signal(signal.SIGTERM)
        out, errors = process.communicate(timeout=30)
    assert (process.returncode, errors) == (0, "")
    assert "cannot open" not in out
    assert "S6" in adapter.commands
    assert {key for key, _ in adapter.frames} == {0x351, 0x355, 0x356, 0x359, 0x35C, 0x35E}
    assert adapter.orders[-1][1:] == (0, 0, 41.2)
    assert adapter.frames[-1] == (0x35C, b"\0\0")


def test_the_batterys_lowest_voltage_reaches_the_inverter(packhal, tmp_path, mocker):
    rig = inverter_rig(packhal, tmp_path)
    edit_rig(rig, "[limits]", "[limits]\nbattery_min_v = 48")
    send = mocker.spy(FakeInverter, "send")
    assert packhal("run", rig, "--speed", "max", "--for", 2).status == 0
    orders = [decode_order(call.args[2]) for call in send.call_args_list if call.args[1] == 0x351]
    assert {order.discharge_v for order in orders} == {48.4}


@pytest.mark.parametrize("limit", ["battery_max_v = 40", "battery_min_v = 56"])
def test_a_battery_limit_that_contradicts_the_cells_is_refused(packhal, tmp_path, limit):
    rig = inverter_rig(packhal, tmp_path)
    edit_rig(rig, "[limits]", f"[limits]\n{limit}")
    outcome = packhal("run", rig, "--for", 1)
    assert (outcome.status, "leaves no voltage to work at" in outcome.err) == (2, True)


@pytest.mark.parametrize(("protocol", "current_a"), [("pylontech", 5), ("sma", -5)])
def test_a_simulated_inverter_moves_the_pack(packhal, tmp_path, protocol, current_a):
    tables = f"[simulation]\ncurrent_a = {current_a}\n"
    rig = inverter_rig(packhal, tmp_path, protocol, tables=tables)
    records = packhal("run", rig, "--json", "--speed", "max", "--for", 12).records
    by_time = {round(record["time_s"], 0): record for record in records}
    assert by_time[2]["current_a"] == pytest.approx(0, abs=0.1)
    assert by_time[11]["current_a"] == pytest.approx(current_a, abs=0.1)
    assert records[-1]["charge_limit_reason"] == "stopping"
    assert (records[-1]["charge_fet"], abs(records[-1]["current_a"]) < 2) == (True, True)
    assert [e for record in records for e in record["events"] if e["cause"] == "inverter"] == []


@pytest.mark.parametrize(("command", "status"), [("run", 2), ("doctor", 1)])
def test_a_simulated_pack_leaves_a_real_inverter_alone(packhal, tmp_path, adapter, command, status):
    result = packhal(command, on_slcan(packhal, tmp_path, adapter.plug(), "false"))
    assert (result.status, "allow_simulated" in result.out + result.err) == (status, True)
    assert adapter.commands == adapter.frames == []


def test_a_missing_library_is_one_line(packhal, tmp_path, adapter, monkeypatch):
    monkeypatch.setitem(sys.modules, "can", None)
    result = packhal("run", on_slcan(packhal, tmp_path, adapter))
    assert (result.status, result.err.count("\n"), ".[can]" in result.err) == (1, 1, True)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("cells = 15", "cells = 12", "SMA takes limits from 41 to 63 V"),
        ('interface = "simulated"', 'interface = "socketcn"', "socketcan"),
        ('protocol = "sma"', 'protocol = "victron"', "pylontech"),
    ],
)
def test_a_wrong_table_is_refused(packhal, tmp_path, old, new, complaint):
    rig = inverter_rig(packhal, tmp_path, "sma", allow_simulated="true")
    rig.write_text(rig.read_text().replace(old, new))
    result = packhal("run", rig, "--for", 1)
    assert (result.status, complaint in result.err) == (2, True)


@pytest.mark.usefixtures("no_waiting")
def test_doctor_finds_the_adapter_and_sends_no_frame(packhal, tmp_path, adapter):
    rig = on_slcan(packhal, tmp_path, adapter)
    first = json.loads(packhal("doctor", rig, "--json").out)["mend_first"]
    assert (first["part"], "plugged in" in first["mend"]) == ("inverter", True)
    adapter.plug()
    assert packhal("doctor", rig).status == 0
    assert (adapter.frames, "O" in adapter.commands) == ([], True)


@pytest.mark.parametrize(
    ("flags", "info", "found"),
    [
        (["UP"], {"restart_ms": 100}, []),
        ([], {}, [(False, "can0 is down")]),
        (["UP"], {"bittiming": {"bitrate": 250000}}, [(False, "can0 runs at 250000")]),
        (["UP"], {"state": "BUS-OFF"}, [(False, "can0 is bus-off")]),
        (["UP"], {"restart_ms": 0}, [(True, "can0 has no restart")]),
    ],
)
def test_doctor_judges_a_socketcan_link(flags, info, found):
    link = {"flags": flags, "linkinfo": {"info_data": {"bittiming": {"bitrate": 500000}} | info}}
    findings = check_link(InverterTable(protocol="sma", channel="can0"), link)
    assert [(finding.ok, finding.detail[:19]) for finding in findings] == found


@pytest.mark.usefixtures("no_waiting")
def test_a_port_survives_a_garbled_line_and_names_an_unplugged_adapter(adapter):
    with slcan_port(adapter.plug()) as port:
        for line in (b"t30", b"t", b"t3050"):
            adapter.say(line)
        assert wait_until(port.receive) == [0x305]
        adapter.unplug()
        with pytest.raises(UnavailableError, match="plugged in"):
            port.send(0x351, bytes(8))


@pytest.mark.usefixtures("no_waiting")
def test_an_adapter_that_takes_no_data_is_a_full_queue(adapter):
    adapter.reading = False
    with slcan_port(adapter.plug()) as port, pytest.raises(BusTimeoutError, match="is full"):
        [port.send(0x351, bytes(8)) for _ in range(100_000)]


@pytest.mark.parametrize("reason", ["stopping", "contactors"])
def test_a_pack_that_is_not_connected_asks_for_its_own_voltage(virtual_clock, reason):
    fake = FakeInverter(virtual_clock, FakePack(virtual_clock))
    table = InverterTable(protocol="pylontech", interface="simulated")
    to_fake = output.InverterOutput(
        table, lambda: Ratings(100, 42), lambda: fake, virtual_clock, print
    )
    to_fake.put(Record(charge_limit_v=53.2, pack_v=49.5, charge_limit_reason=reason))
    assert decode_order(fake.frames[0x351]) == (49.5, 0, 0, 42)


def test_an_adapter_that_hangs_is_reported_and_holds_nothing_up(monkeypatch):
    monkeypatch.setattr(output, "_BLOCKED_S", 0.02)
    monkeypatch.setattr(output, "_CLOSE_S", 0.02)
    released, told = threading.Event(), []

    def hang():
        released.wait()
        raise UnavailableError("gone")

    table = InverterTable(protocol="sma", channel="can0")
    stuck = output.InverterOutput(
        table, lambda: Ratings(100, 42), hang, SystemClock(), lambda text, _: told.append(text)
    )
    wait_until(lambda: stuck.put(Record()) or told)
    stuck.put(Record())
    stuck.close([])
    released.set()
    assert told == ["socketcan can0 does not respond: replug the adapter"]
