"""The fixtures, from a user's own project."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from packhal.fakes.violations import RULES, note

USER_TESTS = """
import sys
import pytest

LOADED = {name for name in sys.modules if name.startswith(("packhal.", "numpy"))}

def test_the_plugin_is_light():
    assert LOADED == {"packhal.fakes", "packhal.fakes.pytest_plugin"}

def test_harmless(fake_tida00449, virtual_clock):
    fake_tida00449.i2c.write(bytes.fromhex("0B 19 7A"))
    assert virtual_clock.now() > 0

def test_balances_neighbours(fake_tida00449):
    fake_tida00449.i2c.write(bytes.fromhex("01 03 BE"))

@pytest.mark.parametrize("name", ["fake_tipd201", "fake_tida03050", "fake_tida01513"])
@pytest.mark.parametrize("mode", ["right", "wrong"])
def test_spi(request, virtual_clock, name, mode):
    from packhal.fakes.spi import FakeSPI

    board = request.getfixturevalue(name)
    if mode == "wrong":
        FakeSPI(board.adc, virtual_clock, mode=board.adc.spi_mode ^ 1).exchange(bytes(2))

def test_clears(fake_tida03050):
    fake_tida03050.spi.mode = 0
    fake_tida03050.spi.exchange(bytes(2))
    fake_tida03050.violations.clear()

def test_forgets_the_clock(fake_ads1259):
    from packhal.hal import SystemClock

    SystemClock().sleep(0.001)
    raise TimeoutError("check the wiring")
"""

USER_DRIVER = """
import spidev
from smbus import SMBus

class Monitor:
    def __init__(self, trips=True):
        self.bus = SMBus(1)
        self.bus.write_byte_data(8, 0x04, 0x10)
        if trips:
            self.bus.write_i2c_block_data(8, 0x06, [0x8C, 0x5A, 0x50, 0xB0, 0x97])
        self.bus.write_byte_data(8, 0x05, 0x03)

class ADC(spidev.SpiDev):
    def read(self):
        return [self.xfer2([0x18, 0x80]) for _ in range(3)][-1]
"""

DRIVER_TESTS = """
import pytest
from mine import ADC, Monitor

@pytest.fixture
def chip(fake_pi, virtual_clock):
    from packhal.fakes.tida00449 import FakeTIDA00449

    fake_pi.attach_i2c(FakeTIDA00449(virtual_clock, part="BQ7693000").i2c)

def test_adc(fake_pi, fake_ads7950):
    fake_pi.attach_spi(fake_ads7950)
    fake_ads7950.inputs_v[1] = 1.25
    assert ADC(0, 0).read() == [0x18, 0x00]

def test_not_waived(chip):
    Monitor()

@pytest.mark.packhal_waive("trips-read-back")
def test_waived(chip):
    Monitor()

@pytest.mark.packhal_waive("trips-read-back")
def test_worse_than_waived(chip):
    Monitor(trips=False)

@pytest.mark.packhal_waive("trips")
def test_misspelt(chip):
    pass
"""

# As on a laptop. With None in `sys.modules` the error would not be the usual one.
WITHOUT_SPIDEV = """
import sys
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *a: None if name in ("spidev", "smbus") else find(name, *a)
"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    files = {"test_1": USER_TESTS, "test_2": DRIVER_TESTS, "mine": USER_DRIVER}
    for name, text in (files | {"conftest": WITHOUT_SPIDEV}).items():
        (folder / f"{name}.py").write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-q", "-rEf", "--strict-markers"]
    command += ["-p", "no:hypothesispytest"]
    # On a CI server pytest repeats each message whole in its summary.
    env = {name: value for name, value in os.environ.items() if name not in ("CI", "BUILD_NUMBER")}
    run = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    return run.stdout


@pytest.mark.slow
def test_a_violation_fails_the_users_test(report):
    assert "1 failed, 14 passed, 7 errors" in report, report
    assert "neighbouring cells 1 and 2 were balanced together" in report
    assert report.count("ERROR test_1.py::test_spi[wrong") == 3


@pytest.mark.slow
def test_a_rule_is_waived_by_name_and_only_that_one(report):
    errors = re.findall(r"ERROR test_2.py::test_(\w+)", report)
    assert errors == ["not_waived", "worse_than_waived", "misspelt"]
    assert report.count("  [trips-read-back] ") == report.count("  [trips-written] ") == 1
    assert "there is no rule 'trips' to waive; there are adc-on," in report


@pytest.mark.slow
def test_a_forgotten_clock_is_named(report):
    assert report.count("Give it clock=virtual_clock") == 1


def test_a_repeated_violation_leaves_room_for_others():
    found = []
    for step in range(1100):
        note(found, f"at {step / 4:.3f} s: cells 1 and 2", "balance-neighbours")
        note(found, f"{step:#x} is undefined")
    note(found, "at 300.000 s: cells 7 and 8", "balance-neighbours")
    note(found, "chip select rose inside a command")
    note(found, "both were closed", "both-switches")
    assert len(found) == 10 + 100 + 3


def test_every_rule_is_in_the_manual_and_some_fake_checks_it():
    root = Path(__file__).parents[2]
    fakes = (path for path in (root / "fakes").rglob("*.py") if path.name != "violations.py")
    source = "".join(path.read_text(encoding="utf-8") for path in fakes)
    assert [rule for rule in RULES if f'"{rule}"' not in source] == []
    manual = (root / "docs" / "testing.md").read_text(encoding="utf-8")
    assert [rule for rule in RULES if f"`{rule}`" not in manual] == []


@pytest.mark.parametrize("fake_bq769x0", [{"part": "BQ7692000", "cells": 4}], indirect=True)
def test_the_bare_chips(fake_bq769x0, fake_ads7950, fake_ads1259, fake_lmt01):
    assert (fake_bq769x0.crc, fake_bq769x0.pack.series) == (False, 4)
    assert (len(fake_ads7950.inputs_v), fake_ads1259.input_v, fake_lmt01.temperature_c) == (
        4,
        0,
        25,
    )
