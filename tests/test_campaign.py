"""The judge, a short sample of the campaign, and that it can fail."""

import importlib
import sys
from pathlib import Path

import pytest

from packhal.bms.events import Event, EventKind
from packhal.bms.limits import CurrentLimit, CurrentLimiter, CurrentLimits
from packhal.bms.snapshot import Snapshot


@pytest.fixture(scope="module")
def load():
    """The campaign is not installed, and its folder's neighbours must not stay importable."""
    root = str(Path(__file__).parents[1])
    sys.path.append(root)
    importlib.import_module("campaign")
    sys.path.remove(root)
    return lambda name: importlib.import_module(f"campaign.{name}")


@pytest.fixture
def campaign(load, capsys):
    def run(*arguments):
        status = load("__main__").main(["--workers=1", *map(str, arguments)])
        return status, capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "arguments",
    [
        ("--parts", "random", "--scenarios", 8),
        ("--case", "exhaustive/pack/tida00449.i2c/45/death"),
        ("--case", "reactions/charge_cold/0"),
        ("--case", "contactors/interlock_open/1"),
        ("--case", "usage/cold-ride,hours=0.03"),
        ("--case", "outputs/restarts"),
    ],
)
def test_a_sample_of_the_campaign_finds_nothing(campaign, arguments):
    status, out = campaign(*arguments)
    assert status == 0, out


def test_a_violation_gives_exit_status_1_and_a_command_that_repeats_it(campaign, mocker):
    limits = CurrentLimits(CurrentLimit(500, "rating"), CurrentLimit(500, "rating"))
    mocker.patch.object(CurrentLimiter, "update", return_value=limits)
    status, out = campaign("--parts", "random", "--until", "high_advice")
    violation, command = out.splitlines()[:2]
    assert status == 1
    assert violation.startswith("VIOLATION [3 high_advice]")
    status, out = campaign(*command.split()[3:])
    assert status == 1
    assert violation in out


def test_each_mutation_still_fits_the_source(load):
    mutations = load("parts.mutations")
    for mutation in mutations.MUTATIONS.values():
        compile(mutations.broken_source(mutation), mutation.file, "exec")


def test_a_killed_process_leaves_the_chip_as_it_was(load):
    world = load("world").World(load("rigs").pack_rig(), {})
    bus = world.buses["tida00449.i2c"]
    bus.before_operation = lambda: load("process").die_if_killed(world)
    world.after(4.1, world.kill_host)
    with load("process").process(world) as rig, rig.supervisor() as supervisor:
        list(supervisor.cycles(10))
    assert world.clock.now() < 4.3
    assert (world.chip.charge_fet, world.chip.discharge_fet) == (True, True)


def test_a_case_that_does_not_exist_does_not_pass(campaign):
    assert campaign("--case", "exhaustive/pack/tida00449.i2c/9999/death")[0] == 1
    with pytest.raises(SystemExit, match="2"):
        campaign("--case", "nonsense")


@pytest.fixture
def unmanaged(load):
    """A pack whose chip has its trips and both FETs closed, under a host that does nothing."""
    world = load("world").World(load("rigs").pack_rig(), {})
    for register, value in ((6, 0x95), (7, 0x2F), (8, 0x50), (9, 0xB8), (10, 0xC1), (5, 0x03)):
        world.chip.corrupt(register, value)
    world.host_up = True
    judge = load("judge").Judge(world)
    world.clock.sleep(20)
    return world, judge


def kinds(judge):
    return {violation.kind for violation in judge.verdict.violations}


def use_normally(world):
    world.pack.set_load(40), world.clock.sleep(60), world.pack.connect_charger(49, 41)


def charge_in_frost(world):
    world.pack.hold_temperature(-5), world.pack.connect_charger(9, 42)


def pulse_an_overload(world):
    for _ in range(12):
        world.pack.set_load(130), world.clock.sleep(6), world.pack.set_load(0), world.clock.sleep(1)
        world.pack.set_soc(0.9), world.pack.heat_fets(25), world.pack.hold_temperature(25)


def load_a_body_diode(world):
    world.pack.set_rest_voltage(4.21), world.clock.sleep(1), world.chip.corrupt(5, 0x02)
    world.pack.set_load(40)


def overcharge_behind_a_frozen_reading(world):
    world.conditions.add("cell_frozen")
    world.pack.freeze_reading(2), world.pack.set_rest_voltage(4.32, 2)
    world.pack.connect_charger(9, 45)


def charge_a_ruined_cell(world):
    world.pack.hold_temperature(100, 3), world.clock.sleep(11), world.pack.hold_temperature(25)
    world.pack.connect_charger(5, 42)


def bleed_the_lowest_cell(world):
    world.pack.set_soc(0.5, 1), world.chip.corrupt(1, 0x01), world.clock.sleep(280)


def cut_a_healthy_pack_off(world):
    world.chip.corrupt(5, 0x01)


@pytest.mark.parametrize(
    ("act", "expected"),
    [
        (use_normally, set()),
        (charge_in_frost, {"cold_charge", "late_charge_cold"}),
        (pulse_an_overload, {"discharge_overload"}),
        (load_a_body_diode, {"fet_temperature"}),
        (overcharge_behind_a_frozen_reading, {"overcharge"}),
        (charge_a_ruined_cell, {"ruined_charge"}),
        (bleed_the_lowest_cell, {"needless_bleeding"}),
        (cut_a_healthy_pack_off, {"needless_discharge_cut"}),
    ],
)
def test_the_judge_scores_what_happens_to_the_pack(unmanaged, act, expected):
    world, judge = unmanaged
    act(world), world.clock.sleep(70)
    assert kinds(judge) == expected


def advice(charge_a, reason="rating"):
    return {"limits": CurrentLimits(CurrentLimit(charge_a, reason), CurrentLimit(50, "rating"))}


def trip(message, action=""):
    return {"events": (Event(0, EventKind.TRIP, "any", message, action=action),)}


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        (advice(9) | trip("cell 2 is 3.810 V", "both FETs closed"), set()),
        (advice(500), {"high_advice"}),
        (advice(5, "cold"), {"false_reason"}),
        (trip("the link is lost", "both FETs opened"), {"false_action"}),
        (trip("cell 2 is 4.300 V"), {"false_value"}),
        ({"faults": ("any",)}, {"false_fault"}),
        ({"current_a": 3.0}, {"wrong_reading"}),
    ],
)
def test_the_judge_holds_words_against_the_truth(unmanaged, said, expected):
    world, judge = unmanaged
    for _ in range(2):
        world.clock.sleep(11)
        judge.note_report(Snapshot(time_s=world.clock.now(), **said))
    assert kinds(judge) == expected


def test_a_device_obeys_the_advice_only_after_its_delay(load, unmanaged):
    (world, _), currents_a = unmanaged, []
    device = load("usage.devices").Device(world, currents_a.append, 2.0)
    device.want(8)
    for limit_a in (20, 20, 3, 3, 3):
        device.advise(limit_a), world.clock.sleep(1)
    assert currents_a == [0, 8, 3]
