import math
import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from packhal.fakes.scpi import Fake34410A, FakeB2912A, serve_scpi
from support.lab import press_ctrl_c, read_rows, sets
from support.rigs import write_rig

pytestmark = pytest.mark.usefixtures("folder")

SHORT = ("--count", 5, "--samples", 64, "--out", "out.csv", "--json")
LOADS_OHM = {"tida03050.amplifier": 3e3, "tipd201.current": 0.6, "tipd201.voltage": 2.3e6}


@pytest.fixture
def bench(packhal, boards, quick_plots, monkeypatch):
    """Two instruments on loopback, wired to a board of rig.toml. `hang_up` can be replaced."""
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setattr("packhal.tools.bench.scpi.TIMEOUT_S", 2.0)
    wiring = SimpleNamespace(channel="tida03050.amplifier", applied=[], hang_up=lambda line: False)

    def apply(volts, amps):
        value = amps if wiring.channel == "tipd201.current" else volts
        wiring.applied.append(value)
        if wiring.channel == "tida03050.amplifier":
            if value != boards.tida03050.source_v:
                boards.tida03050.source_v = value
        else:
            setattr(boards.tipd201, "current_a" if value is amps else "battery_v", value)

    source = wiring.source = FakeB2912A(load_ohm=3e3, on_change=apply)
    wiring.volts = lambda: source.output_v
    wiring.meter = Fake34410A(volts=lambda: wiring.volts(), amps=lambda: source.output_a)

    def hang_up(line):
        return wiring.hang_up(line)

    with (
        serve_scpi(source, hang_up=hang_up) as wiring.source_at,
        serve_scpi(wiring.meter, hang_up=hang_up) as wiring.meter_at,
    ):
        wiring.sweep = lambda *more: packhal(
            *("bench", "sweep", "rig.toml", wiring.channel, *SHORT),
            *("--source", wiring.source_at, "--meter", wiring.meter_at, *more),
        )
        yield wiring


def at_reading(bench, number, action):
    """Runs `action` while the meter takes that reading."""

    def volts():
        if list(bench.meter.received).count("READ?") == number:
            action()
        return bench.source.output_v

    bench.volts = volts


@pytest.mark.parametrize(
    ("channel", "low", "high"),
    [
        ("tida03050.amplifier", -0.04875, 0.04875),
        ("tipd201.current", -2.9, 2.9),
        ("tipd201.voltage", 0, 120),
    ],
)
def test_a_sweep_with_instruments_calibrates_the_next(packhal, bench, channel, low, high):
    bench.channel, bench.source.load_ohm = channel, LOADS_OHM[channel]
    first = bench.sweep("--yes", "--samples", 256)
    assert (first.status, first.records[0]["complete"]) == (1, True)
    assert "outside TI's limits" in first.err
    assert packhal("calibrate", "rig.toml", channel, "--points", "out.csv").status == 0
    second = bench.sweep("--yes", "--force", "--samples", 256)
    assert (second.status, second.records[0]["passed"]) == (0, True)
    assert (min(bench.applied), max(bench.applied)) == pytest.approx((low, high))
    assert bench.source.violations == bench.meter.violations == []


def test_the_limit_and_a_zero_level_are_set_before_the_output_goes_on(bench):
    bench.source.handle(":SOUR:VOLT 5")
    bench.sweep()
    sent = list(bench.source.received)
    assert sent.index("*RST") < sent.index(":SENS1:CURR:PROT 0.01") < sent.index(":OUTP1 ON")
    assert max(map(abs, bench.applied)) < 0.05


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill ends the process there")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_keeps_the_points_and_switches_off(bench, name):
    def send():
        os.kill(os.getpid(), getattr(signal, name))

    previous = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    at_reading(bench, 2, send)
    bench.hang_up = lambda line: line == ":OUTP1 OFF" and send()  # And again, impatiently.
    result = bench.sweep()
    signal.signal(signal.SIGHUP, previous)
    assert (result.status, "stopped after 2 of 5" in result.err) == (1, True)
    assert len(read_rows("out.csv")) == result.records[0]["points"] == 2
    assert bench.source.violations == []


def test_a_failing_board_switches_off(bench, boards):
    at_reading(bench, 3, lambda: boards.tida03050.spi.faults.inject("unplugged", count=None))
    assert (bench.sweep().status, len(read_rows("out.csv"))) == (1, 2)
    assert bench.source.violations == []


def test_even_a_bug_switches_off(bench, mocker):
    mocker.patch("packhal.tools.bench.sweep.measure_point", side_effect=ZeroDivisionError)
    with pytest.raises(ZeroDivisionError):
        bench.sweep()
    assert any(bench.applied)
    assert bench.source.violations == []


@pytest.mark.parametrize("lost", [":SOUR1:VOLT 0.024375", "READ?", ":OUTP1 OFF"])
def test_a_dropped_connection_is_made_again_to_switch_off(bench, monkeypatch, lost):
    monkeypatch.setattr("packhal.tools.bench.scpi.TIMEOUT_S", 0.4)
    once = [lost]
    bench.hang_up = lambda line: line in once and not once.clear()
    result = bench.sweep()
    assert (result.status, once, bench.source.violations) == (1, [], [])
    assert "MAY STILL BE ON" not in result.err


def test_a_source_that_stays_out_of_reach_is_said_to_be_on(bench, monkeypatch):
    monkeypatch.setattr("packhal.tools.bench.scpi.TIMEOUT_S", 0.25)
    at_reading(bench, 3, sets(bench, "hang_up", lambda line: True))
    result = bench.sweep()
    assert (result.status, "THE OUTPUT MAY STILL BE ON" in result.err) == (1, True)
    assert (len(read_rows("out.csv")), bench.source.violations) == (2, ["output 1 is left on"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda b: setattr(b.source, "load_ohm", 0.1), "take the shunt off the input"),
        (lambda b: setattr(b, "volts", lambda: -b.source.output_v), "polarity"),
        (lambda b: setattr(b, "volts", lambda: 12.0), "overloaded"),
    ],
)
def test_wrong_wiring_ends_the_sweep_at_once(bench, mistake, message):
    mistake(bench)
    result = bench.sweep()
    assert (result.status, message in result.err, bench.source.violations) == (1, True, [])


def test_an_open_interlock_is_named(bench):
    bench.channel, bench.source.load_ohm = "tipd201.voltage", 2.3e6
    bench.source.interlock_closed = False
    assert "interlock" in bench.sweep("--yes").err


def test_a_command_that_is_refused_stops_it_before_the_output_goes_on(bench):
    handle = bench.source.handle
    bench.source.handle = lambda line: handle(line.replace(":PROT", ":PROTT"))
    assert "refused :SENS1:CURR:PROT 0.01: -113" in bench.sweep().err
    assert ":OUTP1 ON" not in bench.source.received


def test_swapped_instruments_are_only_asked_their_name(bench):
    bench.source_at, bench.meter_at = bench.meter_at, bench.source_at
    result = bench.sweep()
    assert (result.status, "not a B2912A" in result.err) == (2, True)
    assert (list(bench.meter.received), list(bench.source.received)) == (["*IDN?"], [])


@pytest.mark.parametrize("answers", [["n"], []])
def test_high_voltage_needs_a_yes(bench, types, answers):
    bench.channel = "tipd201.voltage"
    types(*answers)
    result = bench.sweep()
    assert (result.status, "DANGER" in result.err, list(bench.source.received)) == (1, True, [])


@pytest.mark.parametrize(
    ("channel", "more", "message"),
    [
        ("tida03050.amplifier", ["--to", 45], "within -0.04875 to 0.04875 V"),
        ("tida03050.amplifier", ["--from", "nan"], "--from must be below --to"),
        ("tipd201.current", ["--to", 5], "the board and the instruments"),
        ("tipd201.voltage", ["--from", -5], "within 0 to 200 V"),
        ("tida03050.current", [], "cannot drive this shunt"),
        ("tida03050.shunt", [], "TI gives no accuracy"),
        ("tida03050", ["--rate", 100], "3600"),
        ("tida03050", ["--source", "the left one"], "no VISA address"),
        ("tida03050", ["--out", "missing/out.csv"], "folder does not exist"),
        ("tida03050", ["--out", "rig.toml"], "must end in .csv"),
    ],
)
def test_a_bad_call_never_reaches_the_source(bench, channel, more, message):
    bench.channel = channel
    result = bench.sweep(*more)
    assert (result.status, message in result.err, list(bench.source.received)) == (2, True, [])


def test_a_simulated_rig_drives_no_instrument(packhal, bench):
    addresses = ("--source", bench.source_at, "--meter", bench.meter_at)
    assert packhal("bench", "sweep", "demo-hv", "tipd201", *addresses).status == 2
    assert not bench.source.received


def test_a_person_sets_the_points_and_may_stop(packhal, boards, types, quick_plots):
    fake = boards.tipd201
    types(sets(fake, "current_a", -4.9), -4.9, sets(fake, "current_a", 7.0), 7, press_ctrl_c)
    result = packhal("bench", "sweep", "rig.toml", "tipd201", *SHORT)
    assert (result.status, "Switch the supply off" in result.err) == (1, True)
    inside, beyond = read_rows("out.csv")
    error_percent = (float(inside["measured_a"]) + 4.9) / 5 * 100
    assert float(inside["error_percent"]) == pytest.approx(error_percent)
    assert (beyond["measured_a"], beyond["passed"], beyond["simulated"]) == ("", "0", "0")


def test_the_demo_misses_until_it_is_calibrated(packhal):
    sweep = ("bench", "sweep", "demo-hv", "tida03050", "--count", 5, "--out", "out.csv")
    missed = packhal(*sweep)
    assert (missed.status, missed.out[:9], "MISSED" in missed.out) == (1, "SIMULATED", True)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in packhal(*sweep).err
    packhal("calibrate", "demo-hv", "tida03050.current")
    assert packhal(*sweep, "--force").status == 0
    assert {row["simulated"] for row in read_rows("out.csv")} == {"1"}


@pytest.mark.parametrize(("rate", "limits"), [(3600, [0.02, 0.05]), (14400, [0.04, 0.08])])
def test_tis_limits_go_by_rate_and_current(packhal, quick_plots, rate, limits):
    ends = ("--from", 100, "--to", 101, "--count", 2, "--rate", rate)
    packhal("bench", "sweep", "demo-hv", "tida03050", *SHORT, *ends)
    assert [float(row["limit_percent"]) for row in read_rows("out.csv")] == limits


def test_a_sweep_stays_below_where_the_amplifier_saturates(packhal, folder, quick_plots):
    write_rig(folder, 'version = 1\n[tida03050]\nspi = "simulated"\namplifier_limit_v = 2.3\n')
    (record,) = packhal("bench", "sweep", "rig.toml", "tida03050", *SHORT).records
    assert (record["over_range"], read_rows("out.csv")[-1]["reference_a"]) == (0, "1220.0")


def test_noise_is_measured_at_every_rate_beside_tis(packhal, quick_plots):
    (record,) = packhal("bench", "noise", "demo-hv", "--out", "out.csv", "--json").records
    results = record["results"]
    assert [round(each["rate_sps"]) for each in results] == [10, 17, 50, 60, 400, 1200, 3600, 14400]
    assert (record["simulated"], record["warnings"], results[6]["ti_rms"]) == (True, [], None)
    for each in results:
        assert sum(each["histogram"]) == each["samples"] == 128
        assert each["enob"] == pytest.approx(math.log2(5 / (50 * each["rms"])))
        assert each["ti_rms"] is None or each["rms"] == pytest.approx(each["ti_rms"], rel=0.2)
    slowest = [float(row["value"]) for row in read_rows("out-samples.csv")[:128]]
    assert sum(slowest) / 128 == pytest.approx(float(read_rows("out.csv")[0]["mean"]))


def test_noise_says_when_the_input_is_not_shorted(packhal, boards):
    boards.tida03050.current_a = 20.0
    result = packhal("bench", "noise", "rig.toml", "--rate", 16.6, "--out", "out.csv")
    assert ("far from zero" in result.out, "SIMULATED" in result.out) == (True, False)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_noise_keeps_the_rates_before_a_failure(packhal, boards, quick_plots):
    boards.tida03050.current_a = lambda time_s: 0.0 if time_s < 14.5 else 2000.0
    result = packhal("bench", "noise", "rig.toml", "--out", "out.csv")
    assert (result.status, "over range" in result.err, len(read_rows("out.csv"))) == (1, True, 1)


@pytest.mark.parametrize(("noise_lsb", "enob"), [(2.0, pytest.approx(11, abs=0.2)), (0.0, None)])
def test_noise_of_the_tipd201(packhal, boards, quick_plots, noise_lsb, enob):
    boards.tipd201.adc.noise_lsb = noise_lsb
    (record,) = packhal("bench", "noise", "rig.toml", "tipd201", "--json").records
    assert [each["enob"] for each in record["results"]] == [enob, enob]
