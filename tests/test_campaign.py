"""The machinery of the fault campaign."""

import importlib
import sys
from pathlib import Path

import pytest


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
