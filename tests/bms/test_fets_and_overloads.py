"""Body diodes and overloads, judged by the fake's true currents and temperatures."""

import json
from itertools import pairwise

import pytest

from packhal.bms.probes import Probe, Role
from support.supervised import Supervised, serving

CLOSED, OPEN = (True, True), (False, False)


def pulse_load(rig, load_a, on_s, off_s, duration_s):
    start_s = rig.clock.now() + 0.13
    for pulse in range(int(duration_s / (on_s + off_s)) + 1):
        on_at_s = start_s + pulse * (on_s + off_s)
        rig.clock.call_at(on_at_s, lambda: rig.pack.set_load(load_a))
        rig.clock.call_at(on_at_s + on_s, lambda: rig.pack.set_load(0))


def overvoltage(pack):
    pack.set_rest_voltage(3.66)


def undervoltage(pack):
    pack.set_rest_voltage(2.47)


@pytest.mark.parametrize(
    ("harm", "fault", "current_a"),
    [
        (overvoltage, "overvoltage", -30),
        (lambda pack: pack.hold_temperature(-5), "charge_cold", -50),
        (undervoltage, "undervoltage", 40),
    ],
)
def test_current_the_harmless_way_leaves_the_body_diode(harm, fault, current_a):
    rig = serving(chemistry="lfp", capacity_ah=280, cells={"soc_spread": 0})
    harm(rig.pack)
    assert rig.run(8).faults == (fault,)
    rig.pack.connect_charger(current_a, 36) if current_a > 0 else rig.pack.set_load(-current_a)
    seen = rig.watch(70, lambda: (rig.pack.fet_temperature_c, rig.pack.current_a))
    assert max(celsius for celsius, _ in seen) < 85
    assert (seen[-1][1], rig.fets) == (pytest.approx(current_a), CLOSED)


def test_a_charge_leaves_the_diode_after_an_overload_has_latched():
    rig = serving(limits={"retries": 0}, capacity_ah=100)
    rig.pack.set_load(150)
    assert rig.run(6).latched == ("discharge_current",)
    rig.pack.set_load(0)
    rig.pack.connect_charger(30, 42)
    last = rig.run(2)
    assert (rig.fets, last.limits.discharge.current_a) == (CLOSED, 0)
    rig.pack.disconnect_charger()
    rig.pack.set_load(20)
    rig.run(0.8)
    assert rig.pack.current_a == 0


@pytest.mark.parametrize("obeys", [True, False])
def test_where_the_fet_will_not_close_the_advice_falls_and_then_the_current_is_cut(obeys):
    rig = serving(capacity_ah=280)
    rig.run(60)
    write = rig.board.i2c.write
    rig.board.i2c.write = lambda data: None if data[:2] == b"\x05\x43" else write(data)
    rig.pack.hold_temperature(46, cell=1)
    advice, hottest_c = [rig.run(5).limits.discharge] * 3, 0
    for _ in range(60):
        rig.pack.set_load(min(45, advice[-3].current_a) if obeys else 45)
        advice.append(rig.run(1).limits.discharge)
        hottest_c = max(hottest_c, rig.pack.fet_temperature_c)
    assert hottest_c < 90
    assert "FET temperature" in [limit.reason for limit in advice]
    assert bool(rig.logged("trip", "fet_hot")) != obeys


@pytest.mark.parametrize(
    ("load_a", "on_s", "off_s"), [(12, 0.5, 0.513), (58, 0.7, 0.6), (40, 3, 2)]
)
def test_little_charge_slips_into_a_frozen_pack_between_pulses_of_load(load_a, on_s, off_s):
    rig = Supervised(chemistry="lfp", capacity_ah=100, cells={"ambient_c": -10})
    rig.pack.connect_charger(8, 35.5)
    rig.run(6)
    pulse_load(rig, load_a, on_s, off_s, 100)
    seen = rig.watch(100, lambda: (rig.pack.current_a, rig.pack.fet_temperature_c))
    assert 0.05 * sum(amps > 1 for amps, _ in seen) < 5
    assert max(celsius for _, celsius in seen) < 91


def test_a_cold_bike_that_brakes_every_ten_seconds_is_not_cut_off():
    rig = Supervised(capacity_ah=20, soc=0.8, cells={"ambient_c": -3})
    rig.pack.hold_temperature(-3)
    rig.pack.connect_charger(8, 42)
    rig.run(6)
    pulse_load(rig, 33, 8.5, 1.5, 200)
    seen = rig.watch(200, lambda: (rig.pack.current_a, rig.pack.discharge_fet))
    assert all(closed for _, closed in seen)
    assert 0.05 * sum(max(amps, 0) for amps, _ in seen) / 200 < 20 / 50


def test_pulses_add_up_to_an_overload():
    rig = serving(soc=0.95)
    pulse_load(rig, 90, 4, 0.6, 40)
    assert max(rig.watch(40, lambda: rig.pack.fet_temperature_c)) < 70
    assert "has added up" in rig.logged("trip", "discharge_current")[0].message


def test_pulses_whose_heat_is_within_the_limit_never_trip():
    rig = serving(soc=0.95)
    pulse_load(rig, 100, 2, 6, 40)
    rig.run(40)
    assert not rig.logged("trip")


@pytest.mark.parametrize(("shunt_ohm", "charger_a"), [(0.0005, 26), (0.0005, 80), (0.005, 70)])
@pytest.mark.parametrize("phase_s", [0.01, 0.09, 0.17])
def test_a_gross_charge_current_is_cut_within_a_second(shunt_ohm, charger_a, phase_s):
    rig = serving(soc=0.1, shunt_ohm=shunt_ohm)
    rig.clock.call_at(rig.clock.now() + phase_s, lambda: rig.pack.connect_charger(charger_a, 42))
    assert 0 < 0.05 * sum(rig.watch(3, lambda: rig.pack.current_a > 0)) < 1


def test_the_fets_are_guarded_without_a_sensor_and_a_restart_does_not_cool_them():
    rig = serving(capacity_ah=280, limits={"discharge_current_a": 150})
    rig.pack.set_load(140)
    assert 85 < max(rig.watch(22, lambda: rig.pack.fet_temperature_c)) < 91
    assert "estimated" in rig.logged("trip", "fet_hot")[0].message
    rig.restart(json.loads(json.dumps(rig.supervisor.save())))
    assert (rig.run(10).faults, rig.fets) == (("fet_hot",), OPEN)


@pytest.mark.parametrize("told_by", ["rating", "sensor"])
def test_larger_fets_carry_more(told_by):
    def sensor(rig):
        return [Probe("lmt01", "c", lambda: rig.pack.fet_temperature_c, 1, Role.FET_TEMPERATURE)]

    limits = {"discharge_current_a": 150} | ({"fet_rating_a": 150} if told_by == "rating" else {})
    rig = Supervised(capacity_ah=280, limits=limits, probes=sensor if told_by == "sensor" else None)
    rig.pack.size_fets(150)
    rig.pack.set_load(140)
    with rig.supervisor:
        assert (rig.run(40).faults, rig.fets) == ((), CLOSED)


def test_undervoltage_under_load_is_retried_ever_more_slowly():
    rig = Supervised(soc=0.1, cells={"ambient_c": -15})
    rig.pack.set_load(40)
    rig.run(100)
    times_s = [event.time_s for event in rig.logged("trip", "undervoltage")]
    gaps_s = [later - earlier for earlier, later in pairwise(times_s)]
    assert len(times_s) in (3, 4)
    assert all(later > 1.5 * earlier for earlier, later in pairwise(gaps_s))


def test_clear_allows_one_retry_into_a_load_that_is_still_wired():
    rig = serving()
    rig.pack.set_load(0.5)
    rig.pack.short()
    assert "`packhal clear`" in rig.run(1).reasons["short_circuit"]
    assert rig.supervisor.clear() == ("short_circuit",)
    rig.run(30)
    assert (len(rig.logged("trip")), rig.fets) == (2, OPEN)
    rig.pack.remove_short()
    assert rig.supervisor.clear() == ("short_circuit",)
    assert (rig.run(12).faults, rig.fets) == ((), CLOSED)
    assert rig.supervisor.clear() == ()
