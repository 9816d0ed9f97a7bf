import itertools
import os
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.hal import ConfigError, UnavailableError
from packhal.tools.boards.settings import PackTable
from packhal.tools.rig import open_rig
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.lock import hold_device
from packhal.tools.rig.template import rig_text
from support.rigs import PACK, SIMULATED_PACK, write_rig

VERSION_1 = Path(__file__).parents[1] / "data" / "rig-v1.toml"
SHUNT = 'version = 1\n[tida03050]\nspi = "/dev/spidev0.0"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            SIMULATED_PACK + "[limits]\novervoltge_v = 4.2",
            r"limits.overvoltge_v: unknown key; did you mean overvoltage_v\?",
        ),
        (SIMULATED_PACK.replace("[tida00449]", "[tida0449]"), r"did you mean tida00449\?"),
        (SIMULATED_PACK + "undervoltage_v = 3", r"did you mean to put it under \[limits\]\?"),
        (
            SIMULATED_PACK.replace('"nmc"', '"li-ion"'),
            "pack.chemistry: 'li-ion' is not valid; choose from nmc, nca, lfp",
        ),
        (
            SIMULATED_PACK.replace("cells = 10", 'cells = "10"'),
            'pack.cells: must be a whole number, not "10"; write it without quotes',
        ),
        (
            SIMULATED_PACK.replace("cells = 10", "cells = 12"),
            "pack.cells: a BQ7693003 takes 6 to 10 cells",
        ),
        (SIMULATED_PACK.replace("cells = 10\n", ""), "pack.cells: missing"),
        (SIMULATED_PACK.replace("12.6", "12,6"), "line 5.*decimal point"),
        (SIMULATED_PACK.replace("12.6", "12.6 Ah"), "leave the unit out"),
        (SIMULATED_PACK.replace("12.6", "nan"), "pack.capacity_ah: must be a finite number"),
        (SIMULATED_PACK.replace('"nmc"', "“nmc”"), "straight quotes"),
        (SIMULATED_PACK.replace('"nmc"', "nmc"), "in quotes"),
        (SIMULATED_PACK.replace("cells =", "cells\u00a0="), "plain space"),
        (SIMULATED_PACK + 'part = "bq76930"', "tida00449.part: 'bq76930' is no bq769x0 part"),
        (
            SIMULATED_PACK + "[limits]\novervoltage_v = 4.6",
            "limits: overvoltage_v = 4.6 does not suit nmc",
        ),
        (
            SIMULATED_PACK + "[limits]\novervoltage_v = true",
            "limits.overvoltage_v: must be a number, not true",
        ),
        (
            SIMULATED_PACK + "shunt_ohm = 0.005\n[limits]\nshort_circuit_a = 310",
            "limits: short_circuit_a = 310 .* out of range",
        ),
        (SIMULATED_PACK + "[charging]\nstop_at = 80", "charging: .*stop_at"),
        (SIMULATED_PACK + 'boot = "GPIO4"', "wholly simulated or wholly real"),
        (SIMULATED_PACK.replace("version = 1", ""), "version = 1"),
        (SIMULATED_PACK.replace("version = 1", "version = 2"), "later packhal"),
        (SIMULATED_PACK.replace("version = 1", "version = 0"), "0 is not valid; write 1"),
        (PACK + '[tida00449]\ni2c = "1"', 'tida00449.i2c: .* write it like "/dev/i2c-1"'),
        (PACK + 'current_sensor = "tipd201"\n[tida00449]\ni2c = "simulated"', r"no \[tipd201\]"),
        (
            PACK + '[tida00449_uart]\nport = "COM3"',
            "tida00449_uart.baud: missing: TI does not publish it",
        ),
        (PACK, "names no board"),
        (SIMULATED_PACK.replace('"nmc"', '"LTO"'), "no lower than 3.15 V"),
        (SIMULATED_PACK.replace('"nmc"', '"Na-ion"'), "custom_window = true"),
        (SIMULATED_PACK.replace("cells = 10", "cells = 16"), "15 inputs and cannot be stacked"),
        (SIMULATED_PACK.replace("cells = 10", "cells = 2"), "pack.cells: must be 3 or more, not 2"),
        (SIMULATED_PACK + "thermistors = []", "has 0 entries, and must have at least 1"),
        (SIMULATED_PACK + "[limits]\nretry_delay_s = 5m", 'in quotes, as in "5m"'),
        ('version = 1\n[tida00449]\ni2c = "simulated"', "pack: missing"),
        ('version = 1\ntipd201 = "simulated"', r"write \[tipd201\] on a line"),
        (SHUNT + "shunt_ppm_per_k = 50", r"add \[tida03050.lmt01\]"),
        (SHUNT + '[tida03050.lmt01]\npulses = "GPIO22"', "spare"),
        (SHUNT + 'drdy = "ftdi://ftdi:232h/1#D5"', "pin D5 of the same port"),
        (SHUNT + '[tipd201]\nspi = "/dev/spidev0.0"', "already taken by tipd201.spi"),
        (SHUNT + "[limits]\novervoltage_v = 4", "needs a cell monitor"),
        pytest.param("a" + ".a" * 30_000 + " = 1", "nested", id="long-key"),
        pytest.param("a = " + "[" * 30_000, "nested", id="deep-array"),
        pytest.param("# padding\n" * 10_000, "larger than", id="too-large"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_wrong_file_gets_its_key_and_the_cause(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message):
        load_rig(write_rig(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_notepad_just_works(tmp_path, encoding):
    text = "# at 25 °C\n" + SIMULATED_PACK
    path = tmp_path / "notepad.toml"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_rig(path).settings == load_rig(write_rig(tmp_path, text)).settings


@pytest.mark.parametrize("typed", ["LFP", "lifepo4", "LiFePO4"])
def test_what_people_type_is_understood(tmp_path, packhal, typed):
    text = SIMULATED_PACK.replace("nmc", typed) + '[limits]\nretry_delay_s = "1m 30s"'
    settings = load_rig(write_rig(tmp_path, text)).settings
    assert (settings.pack.chemistry, settings.pack_limits().retry_delay_s) == ("lfp", 90)
    path = tmp_path / "new.toml"
    assert packhal("init", path, "--chemistry", typed, "--board", "TIDA-00449").status == 0
    assert load_rig(path).settings.pack.chemistry == "lfp"


def test_a_calibration_file_is_not_offered_as_a_rig(tmp_path):
    (tmp_path / "rig.calibration.toml").touch()
    with pytest.raises(ConfigError, match="there is no rig file") as caught:
        load_rig(tmp_path / "rig.toml")
    assert "calibration.toml" not in str(caught.value)


@pytest.mark.skipif(getattr(os, "geteuid", int)() == 0, reason="needs a POSIX user other than root")
def test_a_file_in_a_closed_folder_is_not_called_missing(tmp_path):
    (tmp_path / "closed").mkdir(mode=0o600)
    with pytest.raises(ConfigError, match="Permission denied"):
        load_rig(tmp_path / "closed" / "rig.toml")


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    write_rig(tmp_path, SIMULATED_PACK, "rig.toml.txt")
    with pytest.raises(ConfigError, match=r"did you mean .*rig\.toml\.txt"):
        load_rig(tmp_path / "rig.toml")
    with pytest.raises(ConfigError, match="did you mean demo-hv"):
        load_rig("demo_hv")


def test_a_file_of_version_1_opens_whole():
    settings = load_rig(VERSION_1).settings
    assert settings.boards == ("tida00449", "tipd201", "tida03050", "tida01513")
    assert settings.pack_limits().overvoltage_v == 3.6
    assert settings.balancing_settings().difference_v == 0.03
    assert settings.insulation_settings().method == "fit"
    assert str(settings.connections["tida01513.switches.pins[1]"]) == "ftdi://ftdi:4232h/2#D6"


VALUES = [
    "-1",
    "0",
    "1e400",
    "1e-400",
    "9" * 30,
    "true",
    '""',
    '"\\u0000"',
    "[]",
    "[0]",
    "{}",
    "1979-05-27",
]


@given(st.data())
def test_any_damage_gives_a_rig_or_a_clear_error(tmp_path, data):
    lines = VERSION_1.read_text(encoding="utf-8").split("\n")
    for index in data.draw(st.lists(st.integers(0, len(lines) - 1), max_size=3)):
        key = lines[index].partition("=")[0]
        values = st.sampled_from(VALUES).map(lambda value, key=key: f"{key}= {value}")
        lines[index] = data.draw(values | st.text(max_size=12))
    try:
        told = " ".join(load_rig(write_rig(tmp_path, "\n".join(lines))).settings.boards)
    except ConfigError as error:
        told = str(error)
    assert told
    assert not re.search("should (be|have)|validation|valid (integer|number|string)", told)


def test_a_board_that_the_rig_lacks_is_named():
    with open_rig("demo") as rig, pytest.raises(ConfigError, match="no tipd201, only tida00449"):
        _ = rig.tipd201


def test_tables_and_models_are_found_beside_the_rig_file(tmp_path, packhal):
    (tmp_path / "ntc.csv").write_text("Temp (°C);R (kOhm)\n0;20,0\n60;5,0\n", encoding="cp1252")
    path = write_rig(tmp_path, SIMULATED_PACK + 'thermistor_table = "ntc.csv"')
    (record,) = packhal("read", path, "--json").records
    assert record["temperatures_c"] == pytest.approx([30, 30], abs=0.1)
    text = SIMULATED_PACK.replace("cells =", 'cell_model = "a123-26650"\ncells =')
    outcome = packhal("run", write_rig(tmp_path, text), "--for", 1, "--speed", "max")
    assert (outcome.status, "model of lfp cells" in outcome.err) == (2, True)


def test_a_second_user_of_a_device_is_told_who_holds_it():
    with hold_device("/dev/i2c-1"), hold_device("/dev/i2c-2"):
        refused = pytest.raises(UnavailableError, match=r"/dev/i2c-1 is in use by process \d+ \(")
        with refused, hold_device("/dev/i2c-1"):
            pass
    with hold_device("/dev/i2c-1"):
        pass


BOARDS = ("tida00449", "tida00449_uart", "tipd201", "tida03050", "tida01513")
MIXES = [
    mix
    for size in range(1, 5)
    for mix in itertools.combinations(BOARDS, size)
    if not {"tida00449", "tida00449_uart"} <= set(mix)
]


def init(packhal, path, host, boards):
    options = [word for board in boards for word in ("--board", board)]
    return packhal("init", path, "--host", host, "--json", *options).records[0]


@pytest.mark.parametrize("host", ["pi", "ftdi"])
def test_init_leaves_to_the_user_only_what_ti_does_not_publish(tmp_path, packhal, host):
    unknown = {
        "tida00449_uart": ["baud", "cell_base_v", "pack_base_v"],
        "tida01513": ["battery_ratio"],
    }
    for number, boards in enumerate(MIXES):
        path = tmp_path / f"{number}.toml"
        to_do = init(packhal, path, host, boards)["to_do"]
        keys = [key for board in boards for key in unknown.get(board, [])]
        assert [line.split(": ")[1].split(".")[1] for line in to_do] == keys
        text = path.read_text(encoding="utf-8")
        for key in keys:
            text = text.replace(f"# {key} =", f"{key} = 20")
        assert load_rig(write_rig(tmp_path, text)).settings.boards == boards


@pytest.mark.parametrize("shunt_ohm", [0.0001, 0.0005, 0.0033, 0.02])
@pytest.mark.parametrize("capacity_ah", [0.5, 12.6, 280])
def test_the_trips_that_init_writes_survive_a_calibration(tmp_path, capacity_ah, shunt_ohm):
    pack = PackTable(chemistry="lfp", cells=8, capacity_ah=capacity_ah)
    path = write_rig(tmp_path, rig_text("simulated", ["tida00449"], pack, shunt_ohm))
    written = load_rig(path).settings.pack_limits()
    for true_ohm in (0.92 * shunt_ohm, 1.08 * shunt_ohm):
        text = f"version = 1\n[simulated.tida00449.shunt]\nshunt_ohm = {true_ohm}\n"
        text += f"made_with = {{ shunt_ohm = {shunt_ohm}, seed = 0 }}"
        write_rig(tmp_path, text, "rig.calibration.toml")
        with open_rig(path) as rig:
            rig.tida00449.start()
            took = rig.tida00449.set_trips(rig.parts["tida00449"].limits().trips)
        assert 0.7 < took.overcurrent_a / written.overcurrent_a < 1 + 1e-9


def test_read_works_on_any_mix_of_boards(tmp_path, packhal):
    for number, boards in enumerate(MIXES):
        path = tmp_path / f"{number}.toml"
        init(packhal, path, "simulated", boards)
        outcome = packhal("read", path, "--json")
        (record,) = outcome.records
        assert (outcome.status, record["simulated"]) == (0, True)
        assert ("cells_v" in record) == boards[0].startswith("tida00449")
        for board in {"tipd201", "tida03050", "tida01513"} & set(boards):
            assert any(name.startswith(board) for name in record["sensors"])
