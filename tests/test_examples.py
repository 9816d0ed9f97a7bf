"""Each recipe runs, and does to the battery what its page says."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# Fewer samples of the same signals, since each one is simulated.
QUICKER = {"[tipd201]": "[tipd201]\naverages = 4", "[tida01513]": "[tida01513]\naverages = 1"}


@pytest.fixture
def recipe(tmp_path):
    """A copy of an example's rig file, with some of its text replaced."""

    def copy(name, edits):
        text = (EXAMPLES / name).read_text(encoding="utf-8")
        for old, new in edits.items():
            assert text.count(old) == 1
            text = text.replace(old, new)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return copy


@pytest.fixture
def run(packhal):
    def records(rig, seconds):
        outcome = packhal("run", rig, "--speed", "max", "--for", seconds, "--json")
        assert outcome.status == 0, outcome.err
        return outcome.records

    return records


def troubles(records):
    return {e["cause"] for record in records for e in record["events"] if e["kind"] != "info"}


@pytest.mark.parametrize("rig", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_doctor_passes(packhal, rig):
    outcome = packhal("doctor", rig)
    assert outcome.status == 0, outcome.out


@pytest.mark.slow
@pytest.mark.parametrize("current_a", [-20, 2])
def test_the_ebike_serves_its_controller_and_its_charger(recipe, run, current_a):
    records = run(recipe("ebike.toml", {"current_a = -15": f"current_a = {current_a}"}), 15)
    assert records[-1]["current_a"] == pytest.approx(current_a, abs=0.1)
    assert not troubles(records)


@pytest.mark.slow
def test_the_ebike_is_not_charged_in_a_frost(recipe, run):
    edits = {"current_a = -15": "current_a = 2", "ambient_c = 20": "ambient_c = -2"}
    records = run(recipe("ebike.toml", edits), 6)
    assert max(record["current_a"] or 0 for record in records) < 0.1
    assert troubles(records) == {"charge_cold"}


@pytest.mark.slow
def test_the_ebike_cuts_off_more_than_its_cells_may_give(recipe, run):
    last = run(recipe("ebike.toml", {"current_a = -15": "current_a = -33"}), 16)[-1]
    assert last["faults"] == ["discharge_current"]
    assert last["current_a"] == pytest.approx(0, abs=0.1)


@pytest.mark.slow
def test_the_inverter_keeps_the_solar_battery_within_its_limit(run):
    records = run(EXAMPLES / "solar.toml", 60)
    assert 25 < max(record["current_a"] or 0 for record in records) <= 36.1
    assert not troubles(records)


@pytest.mark.slow
def test_the_high_voltage_rig_precharges_and_then_serves_its_load(recipe, run):
    records = run(recipe("high-voltage.toml", QUICKER), 8)
    states = list(dict.fromkeys(record["contactors"] for record in records))
    assert states == ["open", "precharging", "closed"]
    assert min(record["current_a"] or 0 for record in records) == pytest.approx(-40, abs=1)
    assert not troubles(records)


@pytest.mark.slow
def test_the_high_voltage_rig_stays_open_on_a_leak(recipe, run):
    records = run(recipe("high-voltage.toml", QUICKER | {"= 10e6": "= 20e3"}), 5)
    assert {record["contactors"] for record in records} == {"open"}
    assert records[-1]["faults"] == ["insulation_low"]


@pytest.mark.slow
def test_the_tests_of_a_foreign_driver_pass():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "own_driver"]
    result = subprocess.run(command, cwd=EXAMPLES, capture_output=True, text=True, check=False)
    assert "2 passed" in result.stdout, result.stdout
