from contextlib import ExitStack

import pytest

from packhal.bms.charge_voltage import ChargeVoltage
from packhal.bms.charging import ChargingSettings
from packhal.bms.protection import Limits
from packhal.bms.snapshot import Record
from packhal.fakes.inverter import FakeInverter
from packhal.hal import ConfigError
from packhal.tools.inverter.output import InverterOutput
from packhal.tools.inverter.status import Ratings
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.opening import connect
from support.inverter import inverter_rig
from support.supervised import Supervised, serving

HOUR_S = 3600


class Advised:
    """Ten LFP cells of 12.6 Ah, at voltages that the test chooses."""

    def __init__(self, **settings):
        rig = Supervised(chemistry="lfp", **settings)
        self.policy, self.time_s = ChargeVoltage(rig.supervisor._pack), 0

    def hold(self, seconds, others_v, highest_v=None, counted_ah=0.0):
        cells_v = [others_v] * 9 + [highest_v or others_v]
        for _ in range(seconds // 60):
            self.time_s += 60
            volts = self.policy.update(self.time_s, cells_v, 0.0, counted_ah, stopped=False)
        return round(volts / 10, 3)


def test_absorption_gives_way_to_float_and_returns_after_a_discharge():
    pack = Advised()
    assert pack.hold(5 * HOUR_S, 3.3) == pack.hold(HOUR_S - 60, 3.55) == 3.55
    assert 3.5 < pack.hold(300, 3.55) < 3.55
    assert pack.hold(HOUR_S, 3.4) == pack.hold(HOUR_S, 3.33, counted_ah=-0.5) == 3.375
    assert pack.hold(120, 3.33, counted_ah=-0.7) > 3.53


def test_absorption_waits_for_the_balancer_but_not_for_ever():
    pack = Advised()
    assert pack.hold(70 * HOUR_S, 3.42, 3.57) == 3.435
    assert pack.hold(3 * HOUR_S, 3.42, 3.57) == 3.375


def test_one_wild_reading_is_soon_forgotten():
    pack = Advised()
    assert pack.hold(60, 3.3, 4.5) < 3.0
    assert pack.hold(60, 3.3) > 3.3


def test_the_voltages_are_settings_within_the_limits():
    pack = Advised(charging=ChargingSettings(absorption_v=3.45, float_v=3.35, absorption_s=600))
    assert (pack.hold(600, 3.45), pack.hold(HOUR_S, 3.45)) == (3.45, 3.35)
    assert Advised(charging=ChargingSettings(absorption_v=4.2)).hold(60, 3.3) == 3.57
    with pytest.raises(ConfigError, match="for one cell"):
        ChargingSettings(absorption_v=53.2)


def test_a_reload_moves_the_charge_voltage():
    rig = serving(chemistry="lfp")
    rig.supervisor.reload(Limits.preset("lfp"), charging=ChargingSettings(absorption_v=3.4))
    assert rig.run(0.4).charge_limit_v == pytest.approx(34.0)


@pytest.fixture
def closed_loop(packhal, tmp_path):
    """Fifteen LFP cells of 100 Ah with a fake inverter. It gives the rig and what runs it."""
    with ExitStack() as stack:

        def start(protocol, soc, charging="", **traits):
            tables = f"[simulation]\nsoc = {soc}\n[charging]\n{charging}\n"
            loaded = load_rig(inverter_rig(packhal, tmp_path, protocol, tables=tables))
            rig = stack.enter_context(connect(loaded, armed=True))
            supervisor, pack = stack.enter_context(rig.supervisor()), rig.simulation.pack
            fake = FakeInverter(rig.clock, pack, protocol, **traits)
            table, ratings = loaded.settings.inverter, Ratings(100, 42)
            output = InverterOutput(table, lambda: ratings, lambda: fake, rig.clock, print)

            def run(seconds):
                currents_a = []
                for _ in range(seconds):
                    output.put(record := Record.of(supervisor.cycle()))
                    assert (record.faults, fake.violations) == ((), [])
                    rig.clock.sleep(1)
                    currents_a.append(pack.current_a)
                return currents_a

            return pack, run

        yield start


def test_late_solar_that_ignores_the_current_limit_stops_for_the_highest_cell(closed_loop):
    pack, run = closed_loop("pylontech", 0.95, supply_a=30, delay_s=10, ignores_current=True)
    pack.set_soc(0.992, cell=4)
    currents_a = run(180)
    assert (max(currents_a), currents_a[-1]) == pytest.approx((30, 0), abs=2)
    assert 3.53 < max(pack.cells_v) < 3.6


@pytest.mark.parametrize("load_a", [0, 20])
def test_stop_at_does_not_make_an_sma_discharge_the_pack(closed_loop, load_a):
    _, run = closed_loop("sma", 0.97, "stop_at = 0.5", supply_a=10, load_a=load_a)
    currents_a = run(60)
    assert currents_a[-1] == min(currents_a) == pytest.approx(min(10 - load_a, 0), abs=0.01)
