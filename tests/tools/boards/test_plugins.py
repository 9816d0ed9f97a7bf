import re
from abc import ABC
from typing import Generic

import pytest

from packhal import open_rig
from packhal.fakes.clock import VirtualClock
from packhal.fakes.faults import BusFault
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.hal import ConfigError, DataError
from packhal.hal.trace import Replay
from packhal.tools.plugin import Board
from packhal.tools.rig.loading import load_rig
from support.rigs import PACK, SIMULATED_PACK, write_rig

NAME = "tmp117_temperature_c"
SOURCE = """\
from packhal.bms.probes import Probe
from packhal.tools.plugin import Board, Table

class Damp(Board):
    table_type = Table
    def open(self): return None
    def simulate(self, world): pass
    def probes(self): return [Probe(self.name, "air_pct", lambda: 41.5)]
"""


def test_its_reading_reaches_read_doctor_and_run(example, tmp_path, packhal):
    rig = write_rig(tmp_path, example.replace("current_a = -5", "ambient_c = -7.25"))
    assert packhal("read", rig, "--json").records[0]["sensors"] == {NAME: -7.25}
    assert "tmp117 temperature      -7.2 °C" in packhal("read", rig).out
    assert f"ok    {NAME}: -7.25" in packhal("doctor", rig).out
    last = packhal("run", rig, "--json", "--for", 1, "--speed", "max").records[-1]
    assert last["sensors"][NAME] == pytest.approx(-7.25, abs=0.1)


@pytest.mark.parametrize(
    ("celsius", "fets"), [(30, (True, True)), (55, (False, False)), (-10, (False, True))]
)
def test_its_limit_and_its_role_move_the_fets(example, tmp_path, celsius, fets):
    charging = example.replace("current_a = -5", "current_a = 2")
    with open_rig(write_rig(tmp_path, charging)) as rig, rig.supervisor() as supervisor:
        chip = rig.simulation.chip
        list(supervisor.cycles(4))
        assert (chip.charge_fet, chip.discharge_fet) == (True, True)
        rig.simulation.tmp117.temperature_c = lambda _: celsius
        list(supervisor.cycles(8))
        assert (chip.charge_fet, chip.discharge_fet) == fets


def test_losing_a_sensor_that_has_a_limit_opens_the_fets(example, tmp_path):
    with open_rig(write_rig(tmp_path, example)) as rig, rig.supervisor() as supervisor:
        list(supervisor.cycles(4))
        rig.simulation.buses["tmp117.i2c"].faults.inject(BusFault.NACK, count=None)
        list(supervisor.cycles(10))
        assert not rig.simulation.chip.discharge_fet


def test_a_bus_stuck_low_is_no_temperature(example, tmp_path):
    with open_rig(write_rig(tmp_path, example)) as rig:
        rig.simulation.buses["tmp117.i2c"].faults.inject(BusFault.STUCK_LOW, count=None)
        with pytest.raises(DataError, match="device ID"):
            rig.tmp117.read_temperature_c()


def test_its_traffic_is_traced_and_replayed(example, tmp_path):
    path, trace = write_rig(tmp_path, example), tmp_path / "bus.trace"
    with open_rig(path, trace=trace) as rig:
        rig.simulation.tmp117.temperature_c = lambda _: 31.5
        rig.tmp117.read_temperature_c()
    with Replay(trace) as replay, open_rig(path, replay=replay) as rig:
        assert rig.tmp117.read_temperature_c() == 31.5


@pytest.mark.usefixtures("example")
def test_it_shares_the_monitors_i2c_bus_under_pyftdi(tmp_path):
    from packhal_tmp117.fake import FakeTMP117

    at = 'i2c = "ftdi://ftdi:232h/1"\n'
    text = f'{PACK}[tida00449]\n{at}[tmp117]\n{at}[coolant]\nboard = "tmp117"\n{at}'
    clock = VirtualClock()
    adapter = FakeAdapter(clock, "232h")
    for chip in (
        FakeTIDA00449(clock).chip,
        FakeTMP117(clock, 0x48, lambda _: 21.0),
        FakeTMP117(clock, 0x49, lambda _: 35.0),
    ):
        adapter.port(1).connect_i2c(chip)
    with FakeUsb(adapter):
        with open_rig(write_rig(tmp_path, text + "address = 0x49"), clock=clock) as rig:
            rig.tida00449.start()
            found = {probe.name: probe.read() for probe in rig.probes()}
        assert found == {NAME: 21.0, "coolant_temperature_c": 35.0}
        clash = pytest.raises(ConfigError, match=r"coolant.i2c: the address 0x48 .* tmp117.i2c")
        with open_rig(write_rig(tmp_path, text), clock=clock) as rig, clash:
            rig.probes()


@pytest.mark.usefixtures("example")
def test_init_writes_its_table(tmp_path, packhal):
    path = tmp_path / "new.toml"
    assert packhal("init", path, "--board", "tmp117", "--json").records[0]["to_do"] == []
    assert '[tmp117]\ni2c = "/dev/i2c-1"' in path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[sensors.tmp117_temperature_c]", "[sensors.tmp117_temp_c]", f"did you mean {NAME}?"),
        ('"cell_temperature"', '"current"', "which is for a reading that ends in _a"),
        ("[tmp117]", "[tmp117]\nadress = 1", "tmp117.adress: unknown key; did you mean address?"),
        ("[tmp117]", "[tmp118]", "install the plug-in"),
        ("[tmp117]", '[json]\nboard = "tmp117"', "cannot be called json"),
        ("[tmp117]", '["a/#"]\nboard = "tmp117"', "must begin with a small letter"),
        ("[tmp117]", '[more]\nboard = "tmp17"', "did you mean tmp117?"),
        ("[tmp117]", '[more]\nboard = "tida00449"', "a rig has one tida00449"),
        (
            "cells = 10",
            'cells = 10\ncurrent_sensor = "tmp117"',
            'no reading with the role "current"',
        ),
    ],
)
def test_a_wrong_rig_is_refused_by_run_and_doctor(example, tmp_path, packhal, old, new, message):
    rig = write_rig(tmp_path, example.replace(old, new))
    outcome = packhal("run", rig, "--for", 1, "--speed", "max")
    assert (outcome.status, message in outcome.err) == (2, True)
    outcome = packhal("doctor", rig)
    assert outcome.status
    assert message in " ".join((outcome.out + outcome.err).split())


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_library", "ModuleNotFoundError: No module named 'no_such_library'"),
        ("def broken(:", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("Damp = 5", "is no subclass of"),
        (SOURCE.replace("def probes", "def probe"), "does not define probes"),
        (SOURCE.replace("table_type = Table", "table_type = dict"), "table_type"),
        (SOURCE + "    def make_safe(self): pass", "Damp.make_safe: packhal uses that name"),
        (SOURCE + "class Damp(type('Mix', (), {'rank': 1}), Damp): pass", "call it _rank"),
    ],
    ids=["import", "syntax", "exit", "no board", "no probes", "no table", "hook", "mixed-in hook"],
)
def test_a_broken_one_stops_only_a_rig_that_uses_it(install, tmp_path, packhal, source, cause):
    install("damp_board", {"damp": "damp_board:Damp"}, source)
    assert packhal("read", "demo").status == 0
    rig = write_rig(tmp_path, SIMULATED_PACK + "[damp]\nsome_key = 1")
    outcome = packhal("read", rig)
    assert outcome.status == 2
    assert "the plug-in board damp, from damp_board, cannot be loaded" in outcome.err
    assert cause in outcome.err
    assert "discharge FET open" in packhal("safe", rig).out


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("41.5", "1 / 0", "the plug-in damp_board failed: ZeroDivisionError"),
        ("41.5", "float('nan')", "gave nan, which is no measurement"),
        ("41.5", "None", "gave None"),
        ("return [Probe", "return 5 or [Probe", "TypeError"),
        ('"air_pct"', '"Air/#"', "must begin with a small letter"),
        ("41.5", "41.5, period_s=0", "period_s must be above 0"),
        ("return [Probe", "self.sensors = []; return [Probe", "call it _sensors"),
        ("def simulate", "def fake", "has no fake"),
    ],
)
def test_a_bug_in_one_is_named_without_a_traceback(install, tmp_path, packhal, old, new, cause):
    install("damp_board", {"damp": "damp_board:Damp"}, SOURCE.replace(old, new))
    outcome = packhal("read", write_rig(tmp_path, SIMULATED_PACK + "[damp]"))
    assert outcome.status
    assert cause in outcome.err


def test_no_name_that_begins_with_an_underscore_is_taken():
    board = load_rig("demo").settings.parts()["tida00449"]
    taken = {*dir(Board), *vars(board)} - {*dir(ABC), *dir(Generic)}
    assert [name for name in taken if re.match("_[a-z]", name)] == []


def test_a_reading_of_any_unit_is_shown_and_held_to_its_limit(install, tmp_path, packhal):
    install("damp_board", {"damp": "damp_board:Damp"}, SOURCE)
    rig = write_rig(tmp_path, SIMULATED_PACK + "[damp]\n[sensors.damp_air_pct]\nhigh = 40")
    assert "41.5" in packhal("read", rig).out
    assert "FAIL  damp_air_pct: 41.5, above its limit of 40" in packhal("doctor", rig).out


def test_one_cannot_take_the_place_of_another_board(install, tmp_path, packhal):
    install("damp_board", {"damp": "damp_board:Damp", "tida00449": "damp_board:Damp"}, SOURCE)
    install("rival", {"damp": "damp_board:Damp"})
    assert len(packhal("read", "demo", "--json").records[0]["cells_v"]) == 10
    outcome = packhal("read", write_rig(tmp_path, SIMULATED_PACK + "[damp]"))
    assert "from damp_board and rival" in outcome.err
