"""`pytest --rig FILE`, run as a user runs it, and the guard that keeps it harmless."""

import subprocess
import sys
from pathlib import Path

import pytest

from packhal.drivers.monitor import Alarm
from packhal.drivers.switches import Side
from packhal.tools.rig import open_rig
from support.harmless import HarmError, Harmless
from support.monitor import TI_TRIPS

ROOT = Path(__file__).parents[2]
SOUND = "tests/rig/simulated.toml"


def run_pytest(*args):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *args]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_a_sound_rig_passes_and_nothing_else_is_run():
    result = run_pytest("--rig", SOUND)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "21 passed, 1 skipped" in result.stdout


@pytest.mark.slow
def test_a_broken_rig_fails_with_what_to_mend(tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text((ROOT / SOUND).read_text() + "[simulation]\nbattery_v = 900\n")
    result = run_pytest(f"--rig={rig}")
    assert result.returncode == 1
    assert "-> check the battery's polarity" in result.stdout
    assert "first mend what `doctor` says of tipd201" in result.stdout


@pytest.mark.parametrize(
    "harm",
    [
        lambda rig: rig.tida00449.write_registers(0x05, b"\x43"),
        lambda rig: rig.tida00449.clear_alarms([Alarm.SHORT_CIRCUIT]),
        lambda rig: rig.tida00449.set_balancing([1]),
        lambda rig: rig.tida00449.set_trips(TI_TRIPS),
        lambda rig: rig.tida00449.write_registers(0x04, b"\x01"),
        lambda rig: rig.switches.closed(Side.POSITIVE).__enter__(),
    ],
)
def test_the_guard_stops_harm_before_the_wire(harm):
    with open_rig(ROOT / SOUND) as rig:
        rig.backend = Harmless(rig.backend)
        rig.tida00449.start()
        before = rig.simulation.chip.registers[1:12]
        with pytest.raises(HarmError):
            harm(rig)
        assert rig.simulation.chip.registers[1:12] == before
        assert len(rig.simulation.tida01513.switch_history) == 1
