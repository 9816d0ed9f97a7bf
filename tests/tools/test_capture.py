import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from packhal.tools.capture.formats import CaptureFile
from support.benches.linux import open_bench
from support.lab import read_rows
from support.wired_rigs import command, edit_rig, init_rig, on_ftdi, wire_pi

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def capture(packhal, boards):
    """Captures rig.toml to a .npy file: the exit status, the report and the rows."""

    def run(*args):
        result = packhal("capture", "rig.toml", "--out", "out.npy", "--json", *args)
        return result.status, result.records[0], np.load("out.npy")

    return run


def later(boards, seconds, action):
    boards.clock.call_at(boards.clock.now() + seconds, action)


def missing(rows, period_s):
    """How many samples the times say are missing before each row."""
    return np.round(np.diff(rows["time_s"], prepend=-period_s) / period_s) - 1


@pytest.mark.parametrize(("board", "current_a"), [("tida03050", -120), ("tipd201", -2)])
def test_csv_and_npy_hold_the_same_and_say_simulated(packhal, board, current_a):
    for name in ("out.csv", "out.npy"):
        result = packhal("capture", "demo-hv", board, "--samples", 25, "--out", name)
        assert (result.status, result.out[:21], result.err) == (0, "SIMULATED: 25 samples", "")
    binary, text = np.load("out.npy"), np.genfromtxt("out.csv", delimiter=",", names=True)
    assert text.dtype.names == binary.dtype.names
    for name in text.dtype.names:
        assert text[name] == pytest.approx(binary[name], abs=0.01 if "_c" in name else 1e-6)
    assert binary["current_a"] == pytest.approx(current_a, rel=0.01)
    assert binary["simulated"].all()


def test_it_applies_the_calibration(packhal):
    packhal("calibrate", "demo-hv", "tida03050.current")
    (report,) = packhal("capture", "demo-hv", "--samples", 30, "--out", "out.npy", "--json").records
    assert report["calibrated"]
    assert np.load("out.npy")["current_a"].mean() == pytest.approx(-120, abs=0.01)


@pytest.mark.parametrize("rate", [400, 14400])
def test_the_real_rate_is_the_chips_own(capture, boards, rate):
    _, report, rows = capture("--for", 0.1, "--rate", rate)
    assert report["rate_sps"] == pytest.approx(1 / np.diff(rows["time_s"]).mean())
    assert 0 < abs(report["rate_sps"] / rate - 1) < 0.02
    assert 0.1 - 1.05 / rate < rows["time_s"][-1] < 0.1
    assert (report["gaps"], report["complete"], boards.tida03050.violations) == (0, True, [])


def test_compensation_outlives_a_temperature_reading(capture, boards):
    boards.tida03050.current_a = 1000.0
    boards.tida03050.temperature_c = lambda time_s: min(25 + 2 * time_s, 50)
    _, report, rows = capture("--for", 20, "--rate", 10)
    assert (rows["compensated"].all(), report["uncompensated"]) == (True, 0)
    assert rows["temperature_c"][-1] == pytest.approx(50, abs=0.7)
    assert rows["shunt_v"][-1] / rows["shunt_v"][0] > 1.002
    assert rows["current_a"][-1] == pytest.approx(rows["current_a"][0], rel=4e-4)


def test_a_lost_thermometer_is_marked_and_reported(capture, boards):
    later(
        boards,
        3,
        lambda: boards.buses["tida03050.lmt01.pulses"].faults.inject("timeout", count=None),
    )
    _, report, rows = capture("--for", 5, "--rate", 10)
    assert (rows["compensated"][0], rows["compensated"][-1]) == (1, 0)
    assert report["uncompensated"] == np.count_nonzero(rows["compensated"] == 0)


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("after", [39, 40, 55])
def test_a_pause_of_the_host_is_a_gap_in_the_file(capture, boards, counted, after):
    boards.tida03050.paced.pause(0.05, after=after, counted=counted)
    _, report, rows = capture("--samples", 100, "--rate", 400)
    assert (len(rows), report["gaps"], report["lost_is_estimate"]) == (100, 1, not counted)
    assert rows["lost"] == pytest.approx(missing(rows, 1 / 400), abs=1)
    assert report["lost"] == rows["lost"].sum() > 15


def test_corrupted_frames_are_gaps_in_blocks_of_one(capture, boards):
    flip = boards.tida03050.paced.faults.inject
    later(boards, 2.5, lambda: flip("flip-received", count=2))
    _, report, rows = capture("--samples", 40, "--rate", 10)
    assert (report["corrupted"], report["lost"], len(rows)) == (2, 2, 40)
    assert (rows["lost"] == missing(rows, 0.1)).all()


def test_a_chip_that_resets_costs_a_gap_and_not_the_capture(capture, boards):
    later(boards, 2.5, boards.tida03050.adc.spontaneous_reset)
    status, report, rows = capture("--samples", 200)
    assert (status, len(rows), report["errors"], report["gaps"]) == (0, 200, 1, 1)
    assert np.abs(rows["current_a"]).max() < 1


def test_a_dead_bus_ends_it_with_a_valid_file(capture, boards):
    later(boards, 0.5, lambda: boards.tipd201.spi.faults.inject("stuck-low", count=None))
    status, report, rows = capture("tipd201", "--for", 5, "--rate", 100)
    assert (status, report["complete"]) == (1, False)
    assert 40 <= len(rows) == report["samples"] <= 51
    assert rows["battery_v"] == pytest.approx(400, abs=3)


@pytest.mark.parametrize(("board", "amps"), [("tida03050", 1500.0), ("tipd201", 7.0)])
def test_over_range_is_never_a_number(packhal, boards, board, amps):
    getattr(boards, board).current_a = lambda time_s: amps * (time_s % 0.5 < 0.25)
    args = ("--samples", 40, "--rate", 60, "--out", "out.csv", "--json")
    (report,) = packhal("capture", "rig.toml", board, *args).records
    rows = read_rows("out.csv")
    over = [row for row in rows if row["over_range"] == "1"]
    assert 0 < len(over) == report["over_range"] < len(rows)
    assert {row["current_a"] + row.get("shunt_v", "") for row in over} == {""}


@pytest.mark.parametrize("rate", [[], ["--rate", 1000]], ids=["bursts", "paced"])
def test_the_tipd201_misses_what_happens_while_the_disk_is_slow(capture, boards, mocker, rate):
    write = CaptureFile.write
    mocker.patch.object(CaptureFile, "write", lambda *a: (write(*a), boards.clock.sleep(0.02)))
    _, report, rows = capture("tipd201", "--samples", 1100, *rate)
    period_s = np.median(np.diff(rows["time_s"]))
    assert rows["lost"] == pytest.approx(missing(rows, period_s), rel=0.05, abs=1)
    assert report["lost"] * period_s == pytest.approx(0.02 * report["gaps"], rel=0.1)
    assert report["gaps"] == (10 if rate else 1)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("limit", [[], ["--samples", 1000]])
def test_a_signal_leaves_what_was_taken(capture, boards, number, limit):
    later(boards, 2.5, lambda: signal.raise_signal(number))
    status, report, rows = capture(*limit)
    assert (status, report["complete"]) == (0, not limit)
    assert 0 < len(rows) == report["samples"] < 200
    assert not boards.tida03050.adc.converting


@pytest.mark.parametrize("name", ["out.csv", "out.npy"])
def test_a_full_disk_is_a_clear_error_and_leaves_whole_rows(packhal, monkeypatch, name):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # It would be cut short too.
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_001, usual[1]))
    try:
        result = packhal("capture", "demo-hv", "tipd201", "--samples", 9000, "--out", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (result.status, result.err) == (1, f"packhal: cannot write {name}: File too large\n")
    rows = np.load(name) if name == "out.npy" else np.loadtxt(name, delimiter=",", skiprows=1)
    assert len(rows) == 1024
    assert "1024 samples" in result.out


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["demo", "--samples", 1], "needs a rig with a tida03050 or a tipd201"),
        (["demo-hv", "tipd210", "--samples", 1], "did you mean tipd201?"),
        (["demo-hv"], "give --samples or --for"),
        (["demo-hv", "--for", "nan"], "above 0"),
        (["demo-hv", "--for", 1, "--rate", 100], "14400"),
        (["demo-hv", "tipd201", "--for", 1, "--rate", 0], "from 1 to"),
        (["demo-hv", "--for", 1, "--out", "out.xlsx"], ".csv or .npy"),
        (["demo-hv", "--for", 1, "--out", "old.csv"], "exists already"),
        (["demo-hv", "--for", 1, "--out", "old.csv", "--force", "--rate", 7], "14400"),
    ],
)
def test_a_bad_call_writes_nothing(packhal, args, message):
    Path("old.csv").write_text("kept")
    result = packhal("capture", *args)
    assert (result.status, message in result.err) == (2, True)
    assert [path.read_text() for path in Path().iterdir()] == ["kept"]


@pytest.mark.parametrize(("rate", "seconds"), [(10, 5.6), (14400, 0.05)])
def test_through_pyftdi_with_the_thermometer_beside_the_stream(packhal, folder, rate, seconds):
    """One reading of the temperature serves for 5 s."""
    rig = init_rig(folder, "ftdi", ["tida03050"])
    edit_rig(rig, "[tida03050]", "[tida03050]\nshunt_ppm_per_k = 108")
    with on_ftdi(rig) as wired:
        result = packhal("capture", rig, "--for", seconds, "--rate", rate, "--out", "out.npy")
    rows = np.load("out.npy")
    assert (result.status, "gaps        none" in result.out, wired.violations) == (0, True, [])
    assert len(rows) == pytest.approx(rate * seconds, abs=2)
    assert (rows["compensated"].all(), rows["simulated"].any()) == (True, False)
    assert rows["current_a"] == pytest.approx(-120, abs=0.01)


def test_through_spidev_and_gpiod(folder):
    rig, out = init_rig(folder, "pi", ["tida03050"]), folder / "out.npy"
    edit_rig(rig, "[tida03050]", "[tida03050]\nshunt_ppm_per_k = 108")
    with open_bench() as bench:
        wired = wire_pi(bench.pi, rig)
        status, _, errors = bench.call(
            command, folder, "capture", rig, "--samples", 30, "--out", out
        )
    assert (status, errors, wired.violations) == (0, "", [])
    assert np.load(out)["current_a"] == pytest.approx([-120] * 30, abs=0.01)
