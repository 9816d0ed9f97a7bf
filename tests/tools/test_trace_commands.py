"""`--trace` on whole commands, and their replay."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.drivers.boards.tida00449_uart import Request
from packhal.drivers.lmt01 import LMT01
from packhal.hal import ConfigError, UnavailableError
from packhal.hal.trace import Replay, ReplayError
from packhal.hal.trace.steps import Step
from packhal.tools.boards.tida00449_uart import name_request
from packhal.tools.doctor.examination import examine_open
from packhal.tools.reading import read_once
from packhal.tools.rig import open_rig
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.opening import trace_names
from packhal.tools.terminal import json_line
from support.wired_rigs import edit_rig, init_rig, on_ftdi

RIGS = Path(__file__).parents[1] / "rig"
EVERYTHING = RIGS / "simulated.toml"


def steps(trace):
    return [json.loads(line) for line in trace.read_text().splitlines()]


@pytest.mark.parametrize("rig", [EVERYTHING, RIGS / "simulated-uart.toml"], ids=["all", "uart"])
def test_a_trace_changes_no_reading_and_gives_them_again(packhal, tmp_path, rig):
    plain = packhal("read", rig, "--json").out
    assert packhal("read", rig, "--json", "--trace", tmp_path / "trace").out == plain
    assert steps(tmp_path / "trace")[0]["simulated"]
    with Replay(tmp_path / "trace") as replay, open_rig(rig, replay=replay) as opened:
        assert json_line(read_once(opened).as_record()) == plain.strip()


def test_doctor_replays(packhal, tmp_path):
    (report,) = packhal("doctor", "demo-hv", "--json", "--trace", tmp_path / "trace").records
    with Replay(tmp_path / "trace") as replay, open_rig("demo-hv", replay=replay) as rig:
        details = [finding.detail for _, finding in examine_open(rig)]
    assert details == [finding["detail"] for finding in report["findings"]]


def supervise(rig, seconds):
    with rig.supervisor() as supervisor:
        return [json.loads(json_line(each.as_record())) for each in supervisor.cycles(seconds)]


def test_a_run_replays_with_all_of_its_jobs(packhal, tmp_path):
    trace = tmp_path / "trace"
    ran = packhal("run", EVERYTHING, "--json", "--speed", "max", "--for", 5, "--trace", trace)
    with Replay(trace) as replay, open_rig(EVERYTHING, replay=replay) as rig:
        replayed = supervise(rig, 5)
    assert replayed[-1]["insulation"]["status"] == "ok"
    for key in ("time_s", "cells_v", "charge_fet", "sensors", "insulation"):
        assert [record[key] for record in replayed] == [record[key] for record in ran.records]

    assert {step.get("what") for step in steps(trace)} >= {
        "write SYS_CTRL2=0x43 (CC_EN|DSG_ON|CHG_ON)",
        "read SYS_STAT..CC_LO",
        "START, RREG CONFIG2",
        "WREG CONFIG0..FSC2",
        "27 frames: CH0 range 2, CH1 range 2, CH2 range 2",
        "S1 closed, S2 open",
    }

    with Replay(trace, only=["tida03050.lmt01.pulses"]) as replay:
        sensor = LMT01(replay.pulse_input("tida03050.lmt01.pulses"), clock=replay.clock)
        while replay.remaining:
            assert sensor.read_temperature_c() == pytest.approx(25, abs=0.1)


def test_other_limits_depart_where_the_trips_are_written(tmp_path):
    rig, trace = init_rig(tmp_path, "simulated", ["tida00449", "tida03050"]), tmp_path / "trace"
    with open_rig(rig, trace=trace) as opened:
        supervise(opened, 2)
    edit_rig(rig, "undervoltage_v = ", "undervoltage_v = 2.9  # ")
    with (
        pytest.raises(ReplayError, match=r"(?s)line \d+: the code departs.*write PROTECT1"),
        Replay(trace) as replay,
        open_rig(rig, replay=replay) as opened,
    ):
        supervise(opened, 1e9)


def test_an_unplugged_adapter_replays_without_any_adapter(tmp_path):
    rig, trace = init_rig(tmp_path, "ftdi", ["tida00449", "tida03050"]), tmp_path / "trace"
    with on_ftdi(rig) as boards, open_rig(rig, trace=trace) as opened:
        for adapter in boards.adapters.values():
            boards.clock.call_at(1.3, adapter.unplug)
            boards.clock.call_at(1.7, adapter.replug)
        recorded = supervise(opened, 3)
    assert any(step.get("error") == "UnavailableError" for step in steps(trace))
    with Replay(trace) as replay, open_rig(rig, replay=replay) as opened:
        assert supervise(opened, 3) == recorded


def test_a_failure_to_open_is_recorded_too(packhal, tmp_path):
    rig, trace = init_rig(tmp_path, "ftdi", ["tipd201"]), tmp_path / "trace"
    with on_ftdi(rig) as boards:
        boards.adapters["232h"].unplug()
        assert packhal("read", rig, "--trace", trace).status == 1
    with Replay(trace) as replay, pytest.raises(UnavailableError, match="not plugged in"):
        replay.spi("tipd201.spi")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_protection_goes_on_while_the_disk_is_full(packhal):
    ran = packhal("run", "demo", "--json", "--speed", "max", "--for", 4, "--trace", "/dev/full")
    assert ran.status == 0
    assert ran.records[-1]["discharge_fet"]


def test_a_trace_never_replaces_the_rig_file(packhal, tmp_path):
    rig = init_rig(tmp_path, "simulated", ["tipd201"])
    text = rig.read_text()
    assert packhal("read", rig, "--trace", rig).status == 2
    assert rig.read_text() == text


def test_a_replay_takes_no_clock(packhal, tmp_path):
    packhal("safe", "demo", "--trace", tmp_path / "trace")
    replay = Replay(tmp_path / "trace")
    with pytest.raises(ConfigError), open_rig("demo", replay=replay, clock=replay.clock):
        pass


def step_with(**asked):
    return Step("", "", "", asked, {}, 0.0, 0.0, [])


def test_a_request_to_the_firmware_is_named():
    assert name_request(step_with(data=Request(clear_faults=True).encode())) == "clear faults"


NAMERS = trace_names(load_rig(EVERYTHING).settings).values()


@given(st.binary(max_size=40), st.integers(-5, 600), st.lists(st.booleans(), max_size=3))
def test_any_traffic_gets_a_short_name(data, length, levels):
    for namer in NAMERS:
        for asked in ({}, {"data": data}, {"data": data, "length": length}, {"levels": levels}):
            assert len(namer(step_with(**asked))) < 400
