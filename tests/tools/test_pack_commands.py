"""init, read, run, safe and ship, as a user meets them."""

import math
from importlib.metadata import version

import pytest

from packhal.drivers.bq769x0 import BQ769x0
from packhal.hal import UnavailableError
from packhal.tools.reading import read_once
from packhal.tools.rig import open_rig
from packhal.tools.safe_state import reach_safe_state
from support.rigs import PACK, SIMULATED_PACK, write_rig

FAST = ("--speed", "max", "--json")
RECORD_KEYS = {
    *("time_s", "cells_v", "pack_v", "current_a", "temperatures_c", "soc"),
    *("charge_fet", "discharge_fet", "balancing", "faults", "simulated"),
}


def trips(records):
    return [(e["cause"], e["time_s"]) for r in records for e in r["events"] if e["kind"] == "trip"]


def test_the_demo_shows_a_discharge_a_trip_a_recovery_and_balancing_in_half_a_minute(packhal):
    outcome = packhal("run", "demo", "--for", 30, *FAST)
    records = outcome.records
    assert outcome.status == 0
    assert all(record.keys() >= RECORD_KEYS and record["simulated"] for record in records)
    assert records[-1]["time_s"] == 30
    moments = [
        lambda record: record["current_a"] < -25,
        lambda record: record["faults"] == ["short_circuit"] and not record["discharge_fet"],
        lambda record: record["discharge_fet"] and not record["faults"],
        lambda record: record["balancing"] == [3, 8] and record["current_a"] > 5,
    ]
    remaining = iter(records)
    assert all(any(moment(record) for record in remaining) for moment in moments)


def test_demo_hv_raises_the_insulation_alarm(packhal):
    records = packhal("run", "demo-hv", "--for", 21, *FAST).records
    assert records[-1].keys() >= RECORD_KEYS
    assert records[-1]["pack_v"] == pytest.approx(400, abs=15)
    assert records[40]["current_a"] == pytest.approx(records[40]["sensors"]["tida03050_current_a"])
    assert [cause for cause, _ in trips(records)] == ["insulation_low"]


def test_the_precise_shunt_can_be_the_packs_current_sensor(tmp_path, packhal):
    text = PACK + 'current_sensor = "tida03050"\n[tida00449]\ni2c = "simulated"\n'
    text += '[tida00449.lmt01]\npulses = "simulated"\n[tida03050]\nspi = "simulated"\n'
    text += "[simulation]\ncurrent_a = -0.004"
    last = packhal("run", write_rig(tmp_path, text), "--for", 8, *FAST).records[-1]
    assert last["current_a"] == pytest.approx(last["sensors"]["tida03050_current_a"], abs=1e-4)
    assert last["fet_temperature_c"] == pytest.approx(25, abs=0.3)
    assert (last["discharge_fet"], last["faults"]) == (True, [])


def test_run_watches_a_pack_under_tis_firmware(tmp_path, packhal):
    path = tmp_path / "uart.toml"
    packhal("init", path, "--host", "simulated", "--board", "tida00449_uart")
    last = packhal("run", path, "--for", 8, *FAST).records[-1]
    assert (len(last["cells_v"]), last["faults"], last["discharge_fet"]) == (10, [], True)
    assert last["soc"] == pytest.approx(0.6, abs=0.1)


def test_a_profile_is_played_as_recorded(tmp_path, packhal):
    def row(time_s):
        dips = 130 < time_s <= 132 or 150 < time_s <= 160
        return (2.6 if dips else 3.6 + 0.2 * math.sin(time_s), -3 + 2 * math.sin(time_s / 3))

    times_s = range(100, 181)
    lines = [f"{t},{row(t)[0]:.4f},{row(t)[1]:.3f},31.0" for t in times_s]
    log = tmp_path / "log.csv"
    log.write_text("\n".join(["time_s,voltage_v,current_a,temperature_c", *lines]))
    options = ("--profile", log, "--current-sign", "charge-positive")
    records = packhal("run", "demo", *options, *FAST).records
    assert (records[0]["time_s"], records[-1]["time_s"]) == (100, 180)
    for record in records:
        logged_v = row(math.ceil(record["time_s"]))[0]
        assert record["cells_v"] == pytest.approx([logged_v] * 10, abs=0.003)
        assert record["temperatures_c"] == pytest.approx([31, 31], abs=0.2)
    logged_ah = 3 * sum(row(time_s)[1] for time_s in times_s[1:]) / 3600
    assert records[-1]["counted_ah"] == pytest.approx(logged_ah, rel=0.005)
    assert trips(records) == [("undervoltage", pytest.approx(154.2, abs=0.3))]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("run", "demo", "--speed", "fast"), "--speed"),
        (("run", "demo", "--for", "0"), "--for"),
        (("run", "demo", "--profile", "absent.csv"), "absent.csv"),
        (("run", "demmo"), "did you mean demo?"),
        (("ship", "demo-hv"), "has no tida00449"),
        (("read", "demo", "--jsno"), "--json"),
        (("read", "\x1b[2J"), "\\x1b[2J"),
        (("init", "--board", "tida00449", "--board", "tida00449_uart"), "not both"),
    ],
)
def test_a_bad_call_exits_2_with_its_cause(packhal, args, message):
    outcome = packhal(*args)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err


def test_a_real_rig_never_falls_back_to_a_simulation(tmp_path, packhal):
    path = write_rig(tmp_path, PACK + f"[tida00449]\ni2c = '{tmp_path.as_posix()}/i2c-9'")
    for command in ("read", "safe", "ship"):
        outcome = packhal(command, path)
        assert (outcome.status, "i2c-9" in outcome.err) == (1, True)
        assert "SIMULATED" not in outcome.out
    assert packhal("run", path, "--speed", 2).status == 2


@pytest.mark.parametrize(("name", "text"), [("demo", "simulated rig"), ("a" * 300, "cannot write")])
def test_init_refuses_a_name_that_could_not_be_used(packhal, folder, name, text):
    outcome = packhal("init", name)
    assert (outcome.status, text in outcome.err) == (2, True)


def test_init_suggests_a_command_that_can_be_pasted(packhal, folder):
    assert 'packhal doctor "my rig.toml"' in packhal("init", "my rig.toml").out


def test_init_keeps_an_existing_file(tmp_path, packhal):
    path = write_rig(tmp_path, "mine")
    assert (packhal("init", path).status, path.read_text()) == (2, "mine")
    assert packhal("init", path, "--force", "--chemistry", "LFP", "--cells", 4).status == 0
    assert "overvoltage_v = 3.65" in path.read_text()


@pytest.mark.parametrize(
    "args", [("read", "demo"), ("read", "demo-hv"), ("safe", "demo-hv"), ("ship", "demo")]
)
def test_simulated_output_says_so(packhal, args):
    assert packhal(*args).out.startswith("SIMULATED")
    assert packhal(*args, "--json").records[0]["simulated"] is True


def left_running(rig):
    """As a killed `run` leaves the board."""
    pack = rig.simulation.pack
    pack.set_rest_voltage(4.0)
    pack.set_rest_voltage(4.1, cell=2)
    pack.connect_charger(1, 42)
    list(rig.supervisor().cycles(5))
    del rig.tida00449
    chip = rig.simulation.chip
    assert (chip.charge_fet, chip.discharge_fet, chip.balancing) == (True, True, (2,))
    return chip


def test_read_says_which_channels_are_calibrated(packhal, folder):
    assert "calibrated" not in packhal("read", "demo-hv").out
    packhal("calibrate", "demo-hv", "tipd201.voltage", "--yes")
    assert packhal("read", "demo-hv").out.split()[-2:] == ["calibrated", "tipd201.voltage"]
    (record,) = packhal("read", "demo-hv", "--json").records
    assert record["calibrated_channels"] == ["tipd201.voltage"]


def test_read_names_the_fet_temperature_as_run_does(tmp_path, packhal):
    path = write_rig(tmp_path, SIMULATED_PACK + '[tida00449.lmt01]\npulses = "simulated"\n')
    (record,) = packhal("read", path, "--json").records
    assert record["fet_temperature_c"] == pytest.approx(25, abs=0.3)


def test_read_tells_a_failure_once(tmp_path, packhal, monkeypatch):
    def fail(_):
        raise UnavailableError("it is unplugged")

    monkeypatch.setattr(BQ769x0, "start", fail)
    outcome = packhal("read", write_rig(tmp_path, SIMULATED_PACK))
    assert (outcome.status, (outcome.out + outcome.err).count("unplugged")) == (1, 1)


def test_read_moves_no_fet_and_clears_no_fault(tmp_path):
    with open_rig(write_rig(tmp_path, SIMULATED_PACK)) as rig:
        chip = left_running(rig)
        chip.trip("OCD")
        reading = read_once(rig)
    record, failures = reading.as_record(), reading.failures
    assert (record["alarms"], record["charge_fet"], failures) == (["overcurrent"], True, [])
    assert (chip.charge_fet, chip.balancing, chip.registers[0] & 0x3F) == (True, (2,), 0x01)


@pytest.mark.parametrize("keep", [False, True])
def test_safe_turns_off_what_a_killed_run_left_on(tmp_path, keep):
    text = SIMULATED_PACK.replace("cells =", f"keep_discharge = {str(keep).lower()}\ncells =")
    with open_rig(write_rig(tmp_path, text)) as rig:
        chip = left_running(rig)
        assert reach_safe_state(rig)["discharge_fet"] == keep
    assert (chip.charge_fet, chip.discharge_fet, chip.balancing) == (False, keep, ())


def test_ship_asks_before_it_cuts_the_hosts_own_power(tmp_path, packhal):
    path = write_rig(tmp_path, SIMULATED_PACK.replace("cells =", "keep_discharge = true\ncells ="))
    assert packhal("ship", path).status == 2
    assert packhal("ship", path, "--force", "--json").records[0]["asleep"]


def test_version(packhal):
    assert packhal("--version").out == f"packhal {version('packhal')}\n"
