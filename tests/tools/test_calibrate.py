import errno
import math
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.tools.boards.calibration import LineEntry
from packhal.tools.calibration.prompts import parse_amount
from packhal.tools.rig import open_rig
from packhal.tools.rig.calibration import read_entries, save_entries
from support.lab import REAL_RIG, press_ctrl_c, sets
from support.rigs import SIMULATED_PACK, write_rig
from support.wired_rigs import init_rig, on_ftdi

pytestmark = pytest.mark.usefixtures("folder")

VERSION_1 = Path(__file__).parents[1] / "data" / "calibration-v1.toml"
FILE = Path("rig.calibration.toml")
SIMULATED_RIG = 'version = 1\n[tipd201]\nspi = "simulated"\n'
POINTS = "reference_a,uncorrected_a\n-4,-4.02\n4,4.06\n"


def from_table(packhal, text=POINTS, channel="tipd201.current", *more):
    Path("points.csv").write_text(text, encoding="utf-8")
    return packhal("calibrate", "rig.toml", channel, "--points", "points.csv", "--json", *more)


def sensors(packhal, rig="rig.toml"):
    return packhal("read", rig, "--json").records[0]["sensors"]


@pytest.mark.parametrize(
    ("channels", "sensor", "true", "within"),
    [
        (["tipd201.current"], "tipd201_current_a", -2.0, 0.002),
        (["tipd201.voltage"], "tipd201_battery_v", 400.0, 0.1),
        (["tida03050.current"], "tida03050_current_a", -120.0, 0.03),
        (["tida03050.shunt", "tida03050.amplifier"], "tida03050_current_a", -120.0, 0.03),
        (["tida01513.voltage"], "tida01513_battery_v", 400.0, 0.15),
    ],
)
def test_the_demo_can_be_calibrated_and_read_applies_it(packhal, channels, sensor, true, within):
    before = sensors(packhal, "demo-hv")[sensor]
    for channel in channels:
        result = packhal("calibrate", "demo-hv", channel)
        assert (result.status, result.out[:9]) == (0, "SIMULATED")
    assert sensors(packhal, "demo-hv")[sensor] == pytest.approx(true, abs=within)
    for channel in channels:
        assert packhal("calibrate", "demo-hv", channel, "--forget").status == 0
    assert sensors(packhal, "demo-hv")[sensor] == before


def test_run_applies_it(packhal, folder):
    write_rig(folder, SIMULATED_RIG)
    from_table(packhal, "reference (V),measured (V)\n104,100\n416,400\n", "tipd201.voltage")
    last = packhal("run", "rig.toml", "--json", "--for", 1, "--speed", "max").records[-1]
    assert last["sensors"]["tipd201_battery_v"] == pytest.approx(416, rel=0.02)


def test_the_monitors_shunt_sets_its_current_trips(packhal, folder):
    def overcurrent_a():
        with open_rig("rig.toml") as rig:
            rig.tida00449.start()
            return rig.tida00449.read_trips().overcurrent_a

    write_rig(folder, SIMULATED_PACK)
    nominal_a = overcurrent_a()
    result = from_table(packhal, "Current (A),Voltage (mV)\n10,5.2\n", "tida00449.shunt")
    assert result.records[0]["shunt_ohm"] == pytest.approx(520e-6)
    assert overcurrent_a() == pytest.approx(nominal_a / 1.04)


@pytest.mark.parametrize("reverse", ["false", "true"])
def test_a_warm_or_reversed_shunt_calibrates_to_the_same_current(packhal, folder, reverse):
    write_rig(
        folder,
        'version = 1\n[tida03050]\nspi = "simulated"\nshunt_ppm_per_k = 96\naverages = 64\n'
        f'reverse_current = {reverse}\n[tida03050.lmt01]\npulses = "simulated"\n'
        "[simulation]\nseed = 3\nambient_c = 50\ncurrent_a = -100\n",
    )
    for channel in ("tida03050.shunt", "tida03050.amplifier"):
        packhal("calibrate", "rig.toml", channel)
    assert sensors(packhal)["tida03050_current_a"] == pytest.approx(-100, abs=0.015)


def test_a_person_is_guided_and_may_mistype(packhal, boards, types):
    fake = boards.tipd201
    types(
        *(sets(fake, "current_a", -4.4), "4.4", "minus", "-4,4"),
        *(sets(fake, "current_a", 9.0), "9", sets(fake, "current_a", 4.5), "4500 mA"),
        *(sets(fake, "current_a", 1.0), "1", "", "y"),
    )
    result = packhal("calibrate", "rig.toml", "tipd201.current")
    assert result.status == 0
    for said in ("far from 4.4 A", "Type a number", "over range", "switch the supply off"):
        assert said in " ".join(result.err.split())
    assert "error before" in result.out
    assert "SIMULATED" not in result.out + result.err
    fake.current_a = 3.0
    assert sensors(packhal)["tipd201_current_a"] == pytest.approx(3.0, abs=0.002)


def test_high_voltage_comes_with_a_warning_and_the_check_can_be_skipped(packhal, boards, types):
    fake = boards.tipd201
    types(sets(fake, "battery_v", 20.0), "20", sets(fake, "battery_v", 120.0), "120", "", "n")
    result = packhal("calibrate", "rig.toml", "tipd201.voltage")
    assert result.err.index("DANGER") < result.err.index("Point 1")
    assert "cannot show the error that is left" in result.out
    assert not FILE.exists()


@pytest.mark.parametrize("ending", [(), (press_ctrl_c,)], ids=["end of input", "Ctrl-C"])
@pytest.mark.parametrize("answered", [0, 1, 3])
def test_stopping_changes_nothing(packhal, boards, types, ending, answered):
    from_table(packhal)
    saved = FILE.read_bytes()
    steps = [(sets(boards.tipd201, "current_a", amps), amps) for amps in (-4, 4, 1)][:answered]
    types(*(part for step in steps for part in step), *ending)
    result = packhal("calibrate", "rig.toml", "tipd201.current")
    assert (result.status, FILE.read_bytes()) == (1, saved)
    assert "is unchanged" in result.err


def test_more_points_are_fitted_by_least_squares(packhal):
    result = packhal("calibrate", "demo-hv", "tipd201.current", "--count", 7, "--json", "--dry-run")
    (record,) = result.records
    assert (record["method"], len(record["points"]), record["saved"]) == ("least-squares", 7, False)
    assert record["error_after_percent"] < 0.05 < record["error_before_percent"]
    assert not list(Path().iterdir())


def test_a_table_as_people_save_it(packhal, boards):
    clean = from_table(packhal, POINTS, "tipd201.current", "--dry-run").records[0]
    text = "\ufeffBench 2\n\nMultimeter [mA];Reading [mA]\n-4000,0;-4020,0\n4000,0;4060,0\n"
    assert from_table(packhal, text).records[0]["gain"] == clean["gain"] == pytest.approx(8 / 8.08)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("reference_a,uncorrected_a\n1,1\n1.2,1.2\n", "too close together"),
        ("reference_a,uncorrected_a\n-4,-2\n4,2\n", "implausible"),
        ("reference_a,uncorrected_a\n-4,-4\n0,x\n4,4\n", "line 3"),
        ("reference_a,uncorrected_a,simulated\n-4,-4,1\n4,4,1\n", "from a simulation"),
    ],
)
def test_bad_points_save_nothing(packhal, boards, text, message):
    result = from_table(packhal, text)
    assert (result.status, message in result.err, FILE.exists()) == (2, True, False)


def test_version_1_opens_and_every_entry_is_applied(packhal, boards):
    shutil.copy(VERSION_1, FILE)
    with open_rig("rig.toml") as rig:
        current = rig.calibration.correction("tida03050.current")
        assert rig.calibration.correction("tipd201.current").apply(1.0) == pytest.approx(1.006)
        assert rig.calibration.correction("tipd201.voltage").apply(100.0) == pytest.approx(99.48)
    assert current.apply(1000.0) == pytest.approx((0.0375 * 1.001 - 1.5e-6) / 36e-6)
    save_entries(Path("again.toml"), read_entries(FILE))
    assert Path("again.toml").read_text() == VERSION_1.read_text()


def test_calibrating_one_channel_keeps_the_others(packhal, boards):
    shutil.copy(VERSION_1, FILE)
    assert from_table(packhal).records[0]["saved"]
    old, new = read_entries(VERSION_1), read_entries(FILE)
    assert old["hardware"].pop("tipd201.current") != new["hardware"].pop("tipd201.current")
    assert old == new


def test_a_new_shunt_value_replaces_a_calibration_that_has_the_old_one(packhal, boards):
    from_table(packhal, "reference_a,uncorrected_a\n0,0\n30,31\n", "tida03050.current")
    result = from_table(packhal, "current_a,shunt_v\n30,0.00114\n", "tida03050.shunt")
    assert "drops tida03050.current" in result.records[0]["warnings"][0]
    assert list(read_entries(FILE)["hardware"]) == ["tida03050.shunt"]


@pytest.mark.parametrize("change", ["reverse_current = true", "shunt_ohm = 0.0201"])
def test_a_changed_rig_stops_commands_until_it_is_calibrated_again(packhal, boards, folder, change):
    from_table(packhal)
    write_rig(folder, REAL_RIG.replace("[tipd201]", f"[tipd201]\n{change}"))
    result = packhal("read", "rig.toml")
    assert result.status == 2
    assert f"tipd201.current: it was made with {change.split()[0]}" in result.err
    assert "REFUSED" in packhal("calibrate", "rig.toml").out
    assert from_table(packhal).status == packhal("read", "rig.toml").status == 0


def test_a_simulations_calibration_never_reaches_hardware(packhal, boards, folder, caplog):
    write_rig(folder, SIMULATED_RIG)
    packhal("calibrate", "rig.toml", "tipd201.current")
    write_rig(folder, REAL_RIG)
    with open_rig("rig.toml") as rig:
        assert rig.calibration.channels == ()
    assert "not applied, as it was made on a simulation: tipd201.current" in caplog.text
    from_table(packhal)
    real = read_entries(FILE)["hardware"]
    write_rig(folder, SIMULATED_RIG)
    packhal("calibrate", "rig.toml", "tipd201.current")
    assert read_entries(FILE)["hardware"] == real != {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version = 1"),
        ("version = 2\n", "later packhal"),
        (VERSION_1.read_text()[:340], "not valid TOML"),
        (VERSION_1.read_text().replace("tipd201.current", "tipd201.curent"), "mean current?"),
        (VERSION_1.read_text().replace("1.002\n", "nan\n"), "hardware.tipd201.current.gain"),
    ],
    ids=["empty", "later", "cut short", "misspelt", "nan"],
)
def test_a_damaged_file_is_neither_ignored_nor_overwritten(packhal, boards, text, message):
    FILE.write_text(text)
    for result in (packhal("read", "rig.toml"), from_table(packhal)):
        assert (result.status, message in result.err) == (2, True)
    assert FILE.read_text() == text


def test_a_mistyped_gain_in_the_file_is_refused(packhal, boards):
    FILE.write_text(VERSION_1.read_text().replace("1.002\n", "10.02\n"))
    assert "gain of 10.02 is implausible" in packhal("read", "rig.toml").err


def test_a_damaged_file_does_not_stand_in_the_way_of_the_safe_state(packhal):
    Path("demo.calibration.toml").write_text("rubbish")
    assert (packhal("read", "demo").status, packhal("safe", "demo").status) == (2, 0)


def test_a_named_file_must_exist_for_all_but_calibrate(packhal, folder):
    write_rig(folder, SIMULATED_RIG.replace("\n", '\ncalibration = "board7.toml"\n', 1))
    assert "board7.toml does not exist" in packhal("read", "rig.toml").err
    assert from_table(packhal).records[0]["file"] == "board7.toml"
    assert packhal("read", "rig.toml").status == 0


def test_a_full_disk_leaves_the_old_file(packhal, boards, mocker):
    shutil.copy(VERSION_1, FILE)
    mocker.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    result = from_table(packhal)
    assert (result.status, "No space left" in result.err) == (1, True)
    assert FILE.read_text() == VERSION_1.read_text()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["tipd201.curent"], "did you mean tipd201.current?"),
        (["tipd201"], "choose from tipd201.current, tipd201.voltage"),
        (["--forget"], "name a channel"),
        (["tipd201.current", "--forget"], "has no [simulated.tipd201.current]"),
        (["tipd201.current", "--method", "best"], "two-point"),
        (["tida03050.shunt", "--method", "two-point"], "takes no --method"),
    ],
)
def test_bad_calls(packhal, args, message):
    result = packhal("calibrate", "demo-hv", *args)
    assert (result.status, message in result.err) == (2, True)


@given(st.text(st.characters(codec="utf-8"), max_size=12))
def test_any_setting_survives_the_file(text):
    entries = {"hardware": {}, "simulated": {}}
    entries["hardware"]["tipd201.current"] = LineEntry(gain=1.0, offset=0.0, made_with={text: text})
    save_entries(FILE, entries)
    assert read_entries(FILE) == entries


@given(st.text("0123456789.,-+e mVAknaif−", max_size=12))
def test_any_answer_is_a_number_or_none(text):
    amount = parse_amount(text, "mV")
    assert amount is None or math.isfinite(amount)


@pytest.mark.parametrize(
    ("text", "volts"), [("45", 0.045), ("−4,5", -0.0045), ("0.04 V", 0.04), ("4 A", None)]
)
def test_answers_are_in_the_questions_unit_unless_they_name_one(text, volts):
    assert parse_amount(text, "mV") == pytest.approx(volts)


@pytest.mark.slow
def test_simulated_boards_meet_tis_figures_only_once_corrected(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.bench_calibration import LIMITS_PERCENT, worst_errors

    errors = worst_errors([3, 4])
    for test, limit in LIMITS_PERCENT.items():
        assert max(errors[test, True]) <= limit < max(errors[test, False]), test
    assert errors["TIDA-03050 at 50 C", False] == pytest.approx([0.24, 0.24], abs=0.025)


@pytest.mark.slow
def test_a_real_rig_that_was_copied_without_its_calibration_is_noticed(packhal, folder):
    rig = init_rig(folder, "ftdi", ["tida00449"])
    from_table(packhal, "current (A),voltage (mV)\n0,0\n10,5.2\n", "tida00449.shunt")
    (folder / "etc").mkdir()
    copy = write_rig(folder / "etc", rig.read_text(encoding="utf-8"))
    for path, is_missing in ((rig, False), (copy, True)):
        with on_ftdi(path):
            outcomes = (
                packhal("doctor", path, "--json"),
                packhal("run", path, "--for", 0.2, "--json", "--store", path.with_suffix(".db")),
            )
        for outcome in outcomes:
            assert (outcome.status, "current trips rest on" in outcome.out) == (0, is_missing), (
                outcome.err
            )
