"""Cells that have been abused, or are failing."""

import json

import pytest

from packhal.bms.balancing import BalancingSettings
from support.supervised import Supervised, serving

CLOSED, OPEN = (True, True), (False, False)


@pytest.mark.parametrize(
    ("chemistry", "harm", "fault"),
    [
        ("nmc", lambda pack: pack.hold_temperature(105, 3), "cell_overheated"),
        ("nmc", lambda pack: pack.set_rest_voltage(4.55, 3), "cell_overcharged"),
        ("nmc", lambda pack: pack.set_rest_voltage(0.8, 10), "cell_overdischarged"),
        ("nmc", lambda pack: pack.set_rest_voltage(1.6), "cell_overdischarged"),
        ("lfp", lambda pack: pack.set_rest_voltage(4.2, 1), "cell_overcharged"),
        ("lfp", lambda pack: pack.set_rest_voltage(1.2, 6), "cell_overdischarged"),
    ],
)
def test_a_ruined_cell_stays_out_of_service_until_a_person_clears_it(chemistry, harm, fault):
    rig = serving(chemistry=chemistry)
    harm(rig.pack)
    rig.run(8)
    rig.pack.hold_temperature(25)
    rig.pack.set_soc(0.6)
    rig.restart(json.loads(json.dumps(rig.supervisor.save())))
    last = rig.run(20)
    assert (last.latched, rig.fets, last.limits.charge.current_a) == ((fault,), OPEN, 0)
    assert rig.supervisor.clear() == (fault,)
    assert (rig.run(4).faults, rig.fets) == ((), CLOSED)


def test_a_cell_that_only_sags_under_load_is_not_ruined():
    rig = Supervised(soc=0.1, cells={"ambient_c": -18}, limits={"undervoltage_delay_s": 8})
    rig.pack.weaken_cell(4, capacity=1, resistance=2.5)
    rig.pack.set_load(25)
    assert min(rig.watch(15, lambda: min(rig.pack.cells_v))) < 2
    assert rig.seen[-1].latched == ()


@pytest.mark.parametrize("cleared", [False, True])
def test_a_deeply_discharged_cell_gets_a_trickle_from_a_charger_that_knows_nothing(cleared):
    rig = Supervised()
    rig.pack.set_rest_voltage(1.9 if cleared else 2.1, 3)
    rig.run(8)
    assert rig.supervisor.clear() == ("cell_overdischarged",) * cleared
    rig.pack.connect_charger(9, 42)
    before_ah = rig.pack.charge_ah
    last = rig.run(60)
    assert 0.8 < 60 * (rig.pack.charge_ah - before_ah) < 1.7
    assert (last.limits.charge.current_a <= 1.26, "deep_discharge" in last.warnings) == (True, True)
    rig.pack.set_rest_voltage(2.85, 3)
    rig.run(15)
    assert min(rig.watch(5, lambda: rig.pack.current_a)) == pytest.approx(9)


def test_a_cell_that_a_trickle_does_not_lift_latches():
    rig = Supervised()
    rig.pack.set_rest_voltage(2.3, 3)
    rig.pack.leak_cell(3, 2.3 / 1.2)
    rig.pack.hold_temperature(25)
    rig.pack.connect_charger(1.2, 42)
    rig.run(6)
    assert rig.hasten(2000, step_s=10).latched[:1] == ("trickle_failed",)


@pytest.mark.parametrize("standby_a", [0, 0.4])
def test_a_cell_that_drains_at_rest_is_named_and_the_others_are_not_bled_after_it(standby_a):
    rig = serving(soc=0.8, balancing=BalancingSettings(idle_after_s=10))
    rig.pack.set_load(standby_a)
    rig.pack.leak_cell(3, 1.0)
    rig.hasten(600, step_s=4)
    assert {"self_discharge", "self_heating"} <= {event.cause for event in rig.logged("warning")}
    assert "cell 3" in rig.logged("warning", "self_discharge")[0].message
    assert not any(snapshot.balancing for snapshot in rig.seen)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_unequal_cells_that_relax_and_weather_that_warms_are_nothing(chemistry):
    rig = serving(chemistry=chemistry, soc=0.9, cells={"soc_spread": 0.02})
    rig.pack.weaken_cell(4, capacity=0.9, resistance=2)
    rig.pack.connect_charger(8, 42 if chemistry == "nmc" else 35)
    rig.hasten(120)
    rig.pack.disconnect_charger()
    rig.pack.set_ambient(38)
    rig.hasten(1500, step_s=10)
    assert not rig.logged("warning", "self_discharge") + rig.logged("warning", "self_heating")
