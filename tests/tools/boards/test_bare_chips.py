import pytest

from packhal import open_rig
from packhal.fakes.ads1259 import FakeADS1259
from packhal.fakes.ads7950 import FakeADS7950
from packhal.fakes.clock import VirtualClock
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.hal import ConfigError
from packhal.tools.reading import read_once
from packhal.tools.rig.loading import load_rig
from support.rigs import SIMULATED_PACK, write_rig

ADS7953 = """\
[ads7950]
spi = "simulated"
part = "ADS7953"
[ads7950.channels]
battery = { input = 0, scale = 200, role = "voltage" }
link = { input = 15, scale = 200, role = "bus_voltage" }
air = { input = 4, scale = 100, zero_v = 0.5, unit = "C" }
supply = { input = 9, scale = 2, double_range = true }
"""
ADS1259 = """\
[ads1259]
spi = "simulated"
channels.shunt = { scale = -200, zero_v = 0.1, role = "current" }
"""
LMT01 = '[lmt01]\npulses = "simulated"\n'
ALL = f"version = 1\n{ADS7953}{ADS1259}{LMT01}[simulation]\ncurrent_a = -80\nambient_c = 31\n"


def test_a_rig_of_bare_chips_measures_its_battery(tmp_path, packhal):
    rig = write_rig(tmp_path, ALL)
    assert packhal("doctor", rig).status == 0
    for command in (["read"], ["run", "--for", 2, "--speed", "max"]):
        record = packhal(*command, rig, "--json").records[-1]
        assert (record["pack_v"], record["current_a"]) == pytest.approx((400, -80), rel=0.01)
        for name in ("ads7950_air_c", "lmt01_temperature_c"):
            assert record["sensors"][name] == pytest.approx(31, abs=0.5)


def test_known_volts_at_the_pins_give_the_scaled_readings_through_pyftdi(tmp_path):
    clock = VirtualClock()
    adapter = FakeAdapter(clock, "2232h")
    many, one = FakeADS7950(clock, "ADS7953"), FakeADS1259(clock, input_v=-0.4)
    for channel, volts in {0: 1.5, 4: 0.3, 9: 4.0, 15: 0.0}.items():
        many.inputs_v[channel] = volts
    adapter.port(1).connect_spi(many)
    adapter.port(2).connect_spi(one)
    text = "version = 1\n" + "".join(
        table.replace("simulated", f"ftdi://ftdi:2232h/{port}")
        for port, table in ((1, ADS7953), (2, ADS1259))
    )
    with FakeUsb(adapter), open_rig(write_rig(tmp_path, text), clock=clock) as rig:
        assert read_once(rig).sensors == pytest.approx(
            {
                "ads7950_battery_v": 300,
                "ads7950_link_v": 0,
                "ads7950_air_c": -20,
                "ads7950_supply_v": 8,
                "ads1259_shunt_a": 100,
            },
            abs=0.1,
        )
    assert many.violations == one.violations == []


@pytest.mark.parametrize(("volts", "end"), [(0.0, "bottom"), (2.6, "top")])
def test_a_clipped_input_has_no_value(tmp_path, volts, end):
    with open_rig(write_rig(tmp_path, f"version = 1\n{ADS7953}")) as rig:
        rig.simulation.ads7950.inputs_v[4] = volts - 0.01
        reading = read_once(rig)
    assert reading.sensors["ads7950_air_c"] is None
    assert f"at the {end} of its range" in reading.reasons["ads7950_air_c"]
    assert reading.sensors["ads7950_battery_v"] == pytest.approx(400, rel=0.01)


def test_a_bare_converter_is_the_packs_current_sensor_only_if_the_pack_names_it(tmp_path):
    for line, role in (('current_sensor = "ads1259"\n', "current"), ("", "second_current")):
        text = SIMULATED_PACK.replace("cells =", f"{line}cells =") + ADS1259
        with open_rig(write_rig(tmp_path, text)) as rig:
            assert [probe.role for probe in rig.probes()] == [role]


def test_a_small_branch_is_not_compared_with_the_batterys_current():
    with open_rig("demo-hv") as rig:
        roles = {probe.name: probe.role for probe in rig.probes()}
    assert (roles["tida03050_current_a"], roles["tipd201_current_a"]) == ("current", None)


def test_an_lmt01_on_a_frozen_cell_stops_the_charging(tmp_path):
    text = f'{SIMULATED_PACK}[corner]\nboard = "lmt01"\npulses = "simulated"\n'
    with open_rig(write_rig(tmp_path, text + 'role = "Cell temperature"')) as rig:
        rig.simulation.corner.temperature_c = -10
        with rig.supervisor() as supervisor:
            list(supervisor.cycles(8))
            chip = rig.simulation.chip
            assert (chip.charge_fet, chip.discharge_fet) == (False, True)


def test_two_readings_cannot_have_one_name(tmp_path):
    text = f'{SIMULATED_PACK}lmt01.pulses = "simulated"\n{LMT01}'
    with open_rig(write_rig(tmp_path, text)) as rig, pytest.raises(ConfigError, match="two read"):
        rig.supervisor()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ADS7953", "ADS7951", "channels.link: an ADS7951 has inputs 0 to 7"),
        ("input = 15", "input = 4", "input 4 is taken by link"),
        ("scale = 2,", "scale = 0,", "scale must be from"),
        ("scale = 2,", "", "supply.scale: missing: the reading for each volt"),
        ('role = "voltage"', 'role = "volts"', "did you mean voltage?"),
        ('role = "voltage"', 'role = "voltage", unit = "A"', "does not go with the unit A"),
        ('unit = "C"', "low = 5, high = 1", "low = 5 must be below high = 1"),
        ("air =", '"A b" =', "must begin with a small letter"),
        ("[ads1259]", "[ads1259]\nrate_sps = 10\naverages = 64", "lower averages"),
        ("[ads1259]", "[ads1259]\nrate_sps = 61", "rate_sps"),
        ("[ads1259]", "[ads1259]\nchannels.more.scale = 1", "must have at most 1"),
    ],
)
def test_a_wrong_table_gets_its_cause(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load_rig(write_rig(tmp_path, ALL.replace(old, new)))


@pytest.mark.parametrize("board", ["ads7950", "ADS1259", "lmt01"])
def test_init_writes_a_simulated_one_that_works(tmp_path, packhal, board):
    rig = tmp_path / "rig.toml"
    assert packhal("init", rig, "--host", "simulated", "--board", board).status == 0
    assert None not in packhal("read", rig, "--json").records[0]["sensors"].values()
