"""Whole commands on the rig files that `init` writes, through the real libraries."""

import csv
import json
import signal
import sys
from contextlib import contextmanager
from functools import partial

import pytest

from support.benches.linux import open_bench
from support.linux.programs import open_pi
from support.wired_rigs import (
    ALL_BOARDS,
    command,
    edit_rig,
    init_rig,
    on_ftdi,
    on_serial_port,
    wire_pi,
)

CHOICES = [(board,) for board in ALL_BOARDS] + [ALL_BOARDS]
each_host = pytest.mark.parametrize("host", [pytest.param("pi", marks=pytest.mark.slow), "ftdi"])
each_choice = pytest.mark.parametrize("chosen", CHOICES, ids=[*ALL_BOARDS, "all"])

READINGS = {
    "tipd201": {"tipd201_current_a": (-2.0, 0.01), "tipd201_battery_v": (400, 0.5)},
    "tida03050": {"tida03050_current_a": (-120, 0.2), "shunt_temperature_c": (30, 0.1)},
}


@contextmanager
def wired(host, rig):
    """The boards, and what runs a command on them in virtual time."""
    if host == "ftdi":
        with on_ftdi(rig) as boards:
            yield boards, partial(command, rig.parent)
    else:
        with open_bench() as bench:
            boards = wire_pi(bench.pi, rig)
            yield boards, partial(bench.call, command, rig.parent)
    assert boards.violations == []


def hasten(rig):
    """The usual first insulation measurement lasts 4.4 s, and each bit on a bus is emulated."""
    text = rig.read_text(encoding="utf-8")
    for board, averages in (("[tipd201]", 8), ("[tida01513]", 2)):
        text = text.replace(board, f"{board}\naverages = {averages}")
    text += "[insulation]\nmin_phase_s = 0.3\nmax_phase_s = 0.3\nsample_period_s = 0.014\n"
    rig.write_text(text, encoding="utf-8")


def records(outcome):
    status, out, err = outcome
    assert status == 0, out + err
    found = [json.loads(line) for line in out.splitlines()]
    assert not any(record["simulated"] for record in found)
    return found


def check_readings(record, boards, chosen):
    if "tida00449" in chosen:
        assert record["cells_v"] == pytest.approx(boards.tida00449.pack.cells_v, abs=0.01)
    for board in chosen:
        for name, (value, error) in READINGS.get(board, {}).items():
            assert record["sensors"][name] == pytest.approx(value, abs=error)


def check_service(record, boards, chosen):
    check_readings(record, boards, chosen)
    assert record["faults"] == []
    if "tida00449" in chosen:
        assert (record["charge_fet"], record["discharge_fet"]) == (True, True)
    if "tida01513" in chosen:
        insulation = record["insulation"]
        assert insulation["r_pos_ohm"] == pytest.approx(800e3, rel=0.02), insulation["reason"]


@pytest.mark.slow
@each_choice
@each_host
def test_doctor_read_capture_and_safe(tmp_path, host, chosen):
    rig = init_rig(tmp_path, host, chosen)
    with wired(host, rig) as (boards, run):
        (report,) = records(run("doctor", rig, "--json"))
        assert {finding["part"] for finding in report["findings"]} == {"host", *chosen}

        (reading,) = records(run("read", rig, "--json"))
        check_readings(reading, boards, chosen)
        if "tida01513" in chosen:
            assert reading["sensors"]["tida01513_battery_v"] == pytest.approx(400, abs=0.5)

        for board in READINGS.keys() & chosen:
            out = tmp_path / f"{board}.csv"
            records(run("capture", rig, board, "--samples", 20, "--out", out, "--json"))
            with out.open(encoding="utf-8") as stream:
                currents_a = [float(row["current_a"]) for row in csv.DictReader(stream)]
            value, error = READINGS[board][f"{board}_current_a"]
            assert currents_a == pytest.approx([value] * 20, abs=error)

        (state,) = records(run("safe", rig, "--json"))
        assert ("switches_open" in state) == ("tida01513" in chosen)
        assert state.get("charge_fet") is (False if "tida00449" in chosen else None)
        assert not boards.a_switch_has_closed


@each_choice
def test_run_on_ftdi(tmp_path, chosen):
    rig = init_rig(tmp_path, "ftdi", chosen)
    hasten(rig)
    with wired("ftdi", rig) as (boards, run):
        seconds = 3.6 if "tida00449" in chosen else 1.6
        last = records(run("run", rig, "--json", "--for", seconds))[-1]
        check_service(last, boards, chosen)
        assert boards.fets == boards.tida01513.commanded == (False, False)


@each_host
@pytest.mark.parametrize("args", [("read",), ("safe",), ("run", "--for", 1)], ids=lambda a: a[0])
def test_a_wrong_polarity_in_the_rig_file_closes_no_switch(tmp_path, host, args):
    rig = init_rig(tmp_path, host, ["tida01513"])
    if host == "pi":
        edit_rig(rig, "active_low = false", "active_low = true")
    else:
        edit_rig(rig, "active_low = true", "pulled_down = true\nactive_low = false")
    with wired(host, rig) as (boards, run):
        status, _, err = run(*args, rig)
        assert (status != 0, "active_low" in err) == (True, True)
        assert not boards.a_switch_has_closed


def test_a_wrong_polarity_of_an_enable_line_is_refused_too(tmp_path):
    rig = init_rig(tmp_path, "pi", ["tida01513"])
    edit_rig(rig, "active_low = false", 'active_low = true\nwiring = "select-enable"')
    with wired("pi", rig) as (boards, run):
        status, _, err = run("read", rig, "--insulation")
        assert (status, "active_low" in err, boards.a_switch_has_closed) == (2, True, False)


@pytest.mark.slow
def test_run_on_ftdi_outlives_an_unplugged_adapter(tmp_path):
    chosen = ("tida00449", "tida03050", "tida01513")
    rig = init_rig(tmp_path, "ftdi", chosen)
    hasten(rig)
    with wired("ftdi", rig) as (boards, run):
        for adapter in boards.adapters.values():
            boards.clock.call_at(1.5, adapter.unplug)
            boards.clock.call_at(4.5, adapter.replug)
        seen = records(run("run", rig, "--json", "--for", 10.4))
        lost = [record for record in seen if 4.0 < record["time_s"] < 4.4]
        assert lost
        for record in lost:
            assert not record["cells_v"]
            assert record["sensors"]["tida03050_current_a"] is None
            assert record["faults"]
        check_service(seen[-1], boards, chosen)
        assert boards.fets == boards.tida01513.commanded == (False, False)


def follow(process, condition):
    """The first record of a running `run --json` that meets `condition`."""
    record = None
    for line in process.stdout:
        if condition(record := json.loads(line)):
            return record
    pytest.fail(f"it ended with {record}\n{process.stderr.read()}")


def in_service(record, boards, chosen):
    """In real time, a busy host may spoil any one reading, and so may a test of the sense wires."""
    cells_v = pytest.approx(boards.tida00449.pack.cells_v, abs=0.01)
    wanted = [name for board in chosen for name in READINGS.get(board, ())]
    return (
        not record["faults"]
        and all(record["sensors"][name] is not None for name in wanted)
        and ("tida00449" not in chosen or (record["charge_fet"] and record["discharge_fet"]))
        and ("tida00449" not in chosen or record["cells_v"] == cells_v)
        and ("tida01513" not in chosen or (record["insulation"] or {}).get("status") == "ok")
    )


@pytest.mark.slow
@pytest.mark.parametrize("board", ALL_BOARDS)
def test_run_on_a_pi(tmp_path, board):
    rig = init_rig(tmp_path, "pi", [board])
    hasten(rig)
    with open_pi() as pi:
        boards = wire_pi(pi, rig)
        process = pi.start("run", rig, "--json", "--for", 60)
        serving = partial(in_service, boards=boards, chosen=[board])
        check_service(follow(process, serving), boards, [board])
        process.send_signal(signal.SIGTERM)
        process.communicate(timeout=60)
    assert process.returncode == 0
    assert boards.fets == boards.tida01513.commanded == (False, False)
    assert boards.violations == []


@pytest.mark.slow
def test_run_on_a_pi_keeps_others_off_and_outlives_its_devices(tmp_path):
    rig, trace = init_rig(tmp_path, "pi", ALL_BOARDS), tmp_path / "run.trace"
    hasten(rig)
    with open_pi() as pi:
        boards = wire_pi(pi, rig)
        serving = partial(in_service, boards=boards, chosen=ALL_BOARDS)
        process = pi.start("run", rig, "--json", "--for", 100, "--trace", trace)
        check_service(follow(process, serving), boards, ALL_BOARDS)

        begun = trace.read_bytes()[:1000]
        second = pi.run("read", rig, "--trace", trace)
        assert second.returncode == 1
        assert f"in use by process {process.pid}" in second.stderr
        assert trace.read_bytes().startswith(begun)

        pi.kernel.unplug()
        follow(process, lambda record: record["faults"] and not record["cells_v"])
        pi.kernel.replug()
        check_service(follow(process, serving), boards, ALL_BOARDS)
        process.send_signal(signal.SIGTERM)
        process.communicate(timeout=60)
    assert process.returncode == 0
    assert boards.fets == boards.tida01513.commanded == (False, False)
    assert boards.violations == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@each_host
def test_every_command_on_the_uart(tmp_path, host):
    rig = init_rig(tmp_path, host, ["tida00449_uart"])
    run = partial(command, tmp_path)
    with on_serial_port(rig) as firmware:
        assert records(run("doctor", rig, "--json"))[0]["ok"]
        for args in (("read",), ("run", "--for", 2)):
            last = records(run(*args, rig, "--json"))[-1]
            assert last["cells_v"] == pytest.approx(firmware.pack.cells_v, abs=0.02)
        assert records(run("safe", rig, "--json"))[0]["left_to_firmware"]
    assert not firmware.requests
