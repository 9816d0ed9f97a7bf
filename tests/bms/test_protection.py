"""Each row of the fault table, judged by what the fake's FETs and cells really do."""

import json
import math
from itertools import pairwise

import pytest

from packhal.bms.probes import Probe, Role
from packhal.fakes.bq769x0 import FakeBQ769x0
from support.supervised import Supervised, serving

CLOSED, OPEN = (True, True), (False, False)
CHARGE_OPEN, DISCHARGE_OPEN = (False, True), (True, False)


def fet_probe(rig):
    return [Probe("lmt01", "temperature_c", lambda: rig.fet_c(), 1.0, Role.FET_TEMPERATURE)]


def with_fet_sensor(**settings):
    rig = Supervised(probes=fet_probe, **settings)
    rig.fet_c = lambda: rig.pack.fet_temperature_c
    return rig


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_healthy_pack_serves_without_a_word(chemistry):
    rig = serving(chemistry=chemistry)
    rig.pack.set_load(50)
    rig.run(30)
    rig.pack.set_load(0)
    rig.pack.connect_charger(9, 42 if chemistry == "nmc" else 36)
    last = rig.run(30)
    assert [event.kind for event in rig.events] == ["info"]
    assert (last.charge_fet, last.discharge_fet, last.reasons) == (True, True, {})


def test_pitfall_05_a_pack_that_tripped_on_undervoltage_is_charged_back_into_service():
    rig = serving(soc=0.04)
    rig.pack.set_load(25)
    last = rig.run(150)
    assert rig.logged("warning", "undervoltage")
    trip = rig.logged("trip")[0]
    assert (trip.cause, trip.action) == ("undervoltage", "discharge FET opened")
    assert trip.limit == pytest.approx(2.75, abs=0.006)
    rig.pack.set_rest_voltage(2.7)
    last = rig.run(10)
    assert (rig.fets, last.reasons["discharge_fet"]) == (DISCHARGE_OPEN, "undervoltage")
    rig.pack.set_load(0)
    rig.pack.connect_charger(8, 42)
    assert rig.run(300).faults == ()
    assert rig.fets == CLOSED
    assert rig.logged("recovery")[-1].value >= 3.05


def test_pitfall_05_a_pack_that_tripped_on_overvoltage_is_discharged_back_into_service():
    rig = serving(soc=0.97)
    rig.pack.connect_charger(8, 45)
    rig.hasten(20)
    assert max(rig.watch(120, lambda: max(rig.pack.cells_v))) < 4.26
    assert rig.fets == CHARGE_OPEN
    rig.pack.disconnect_charger()
    rig.pack.set_load(30)
    assert rig.run(60).faults == ()
    assert rig.fets == CLOSED


@pytest.mark.parametrize("strict_chip", [False, True])
def test_an_empty_pack_can_be_charged_from_a_cold_start(strict_chip):
    """TI does not say whether a latched UV also holds the charge FET open."""
    rig = Supervised()
    if strict_chip:
        write = rig.board.i2c.write
        rig.board.i2c.write = lambda data: (
            None if data[:2] == b"\x05\x41" and rig.chip.registers[0] & 0x08 else write(data)
        )
    rig.pack.set_rest_voltage(2.4)
    rig.clock.sleep(5)
    assert rig.run(10).faults == ("undervoltage",)
    assert rig.fets == DISCHARGE_OPEN


def test_a_fet_is_refused_with_the_value_and_the_limit():
    rig = Supervised()
    rig.pack.hold_temperature(-5)
    rig.run(8)
    assert not any(snapshot.charge_fet for snapshot in rig.seen)
    (refusal,) = rig.logged("refusal")
    assert (refusal.cause, round(refusal.value), refusal.limit) == ("charge_cold", -5, 0)
    assert refusal.action == "charge FET kept open"


def test_a_fet_that_the_chip_will_not_close_is_reported_once():
    rig = Supervised()
    write = rig.board.i2c.write
    rig.board.i2c.write = lambda data: None if data[:2] == b"\x05\x43" else write(data)
    assert rig.run(6).reasons["charge_fet"] == "the monitor will not close it"
    assert len(rig.logged("refusal", "monitor")) == 1


@pytest.mark.parametrize(
    ("temperature_c", "faults", "fets"),
    [
        (48, {"charge_hot"}, CHARGE_OPEN),
        (63, {"charge_hot", "discharge_hot"}, OPEN),
        (-3, {"charge_cold"}, CHARGE_OPEN),
        (-23, {"charge_cold", "discharge_cold"}, OPEN),
    ],
)
def test_the_temperature_windows(temperature_c, faults, fets):
    rig = serving()
    rig.pack.hold_temperature(temperature_c)
    assert set(rig.run(5).faults) == faults
    assert rig.fets == fets
    rig.pack.hold_temperature(42 if temperature_c > 0 else 3)
    rig.run(10)
    assert rig.fets == CHARGE_OPEN
    rig.pack.hold_temperature(25)
    rig.run(5)
    assert rig.fets == CLOSED


def test_a_discharge_does_not_go_through_the_body_diode_of_a_cold_packs_charge_fet():
    rig = serving()
    rig.pack.hold_temperature(-5)
    rig.run(5)
    rig.pack.set_load(40)
    assert rig.run(1).faults == ("charge_cold",)
    assert rig.fets == CLOSED
    rig.pack.set_load(0)
    rig.pack.connect_charger(5, 42)
    rig.run(0.8)
    assert (rig.fets, rig.pack.current_a) == (CHARGE_OPEN, 0)


@pytest.mark.parametrize(
    ("apply", "fault", "delay_s", "fets"),
    [
        (lambda pack: pack.connect_charger(12, 42), "charge_current", 2, CHARGE_OPEN),
        (lambda pack: pack.set_load(60), "discharge_current", 10, DISCHARGE_OPEN),
    ],
)
def test_a_continuous_current_trips_after_its_delay_and_is_tried_again(apply, fault, delay_s, fets):
    rig = serving()
    apply(rig.pack)
    rig.run(delay_s)
    assert rig.fets == CLOSED
    rig.run(1)
    assert rig.fets == fets
    latched, trips = rig.run(100).latched, len(rig.logged("trip", fault))
    assert (latched, trips) == (((fault,), 4) if fault == "discharge_current" else ((), 3))


def test_a_brief_excursion_neither_trips_nor_adds_up():
    rig = serving()
    for _ in range(5):
        rig.pack.set_load(70)
        rig.run(8)
        rig.pack.set_load(10)
        rig.run(1)
    assert not rig.logged("trip")
    assert len(rig.logged("warning", "discharge_current")) == 1
    assert rig.run(6).warnings == ()


def short_once(rig):
    rig.pack.short()
    rig.run(1)
    rig.pack.remove_short()
    return rig.run(12)


@pytest.mark.parametrize(
    ("apply", "fault"),
    [(lambda pack: pack.short(), "short_circuit"), (lambda p: p.set_load(250), "overcurrent")],
)
def test_after_a_short_it_waits_for_the_load_to_go(apply, fault):
    rig = serving()
    apply(rig.pack)
    last = rig.run(60)
    assert (rig.fets, last.faults) == (OPEN, (fault,))
    assert "load to be removed" in last.reasons[fault]
    rig.pack.remove_short()
    rig.pack.set_load(0)
    rig.run(9)
    assert rig.fets == OPEN
    rig.run(2)
    assert rig.fets == CLOSED


def test_after_a_short_it_waits_for_the_fets_to_cool():
    rig = with_fet_sensor()
    with rig.supervisor:
        rig.run(4)
        rig.fet_c = lambda: 75
        assert "cool to 60" in short_once(rig).reasons["short_circuit"]
        assert rig.fets == OPEN
        rig.fet_c = lambda: 55
        rig.run(12)
        assert rig.fets == CLOSED


def test_hot_fets_and_a_lost_fet_sensor_open_both():
    rig = with_fet_sensor()
    with rig.supervisor:
        rig.run(4)
        rig.fet_c = lambda: 95
        assert (rig.run(4).faults, rig.fets) == (("fet_hot",), OPEN)
        rig.fet_c = lambda: 40
        assert (rig.run(4).faults, rig.fets) == ((), CLOSED)
        rig.fet_c = lambda: 1 / 0
        last = rig.run(7)
        assert ("fet_sensor" in last.faults, last.fet_temperature_c, rig.fets) == (True, None, OPEN)


def test_retries_are_bounded_across_restarts_and_only_clear_releases_the_latch():
    rig = serving()
    for _ in range(3):
        assert short_once(rig).faults == ()
        rig.restart(json.loads(json.dumps(rig.supervisor.save())))
        rig.run(4)
    assert short_once(rig).latched == ("short_circuit",)
    rig.chip.reboot()
    rig.restart(rig.supervisor.save())
    last = rig.run(60)
    assert (rig.fets, last.latched) == (OPEN, ("short_circuit",))
    assert "packhal clear" in last.reasons["short_circuit"]
    assert rig.supervisor.clear("overvoltage") == ()
    rig.pack.short()
    assert rig.supervisor.clear() == ("short_circuit",)
    rig.run(20)
    assert rig.fets == OPEN
    rig.pack.remove_short()
    rig.run(12)
    assert rig.fets == CLOSED


def test_a_trip_found_again_after_a_restart_is_not_counted_twice():
    rig = serving()
    rig.pack.short()
    rig.run(1)
    rig.restart(rig.supervisor.save())
    rig.run(5)
    assert rig.supervisor.save()["faults"]["short_circuit"]["trips"] == 1


def test_long_service_forgives_old_trips(mocker):
    mocker.patch("packhal.bms.protection.fault.FORGIVEN_AFTER_S", 30)
    rig = serving()
    short_once(rig)
    rig.run(20)
    assert "short_circuit" in rig.supervisor.save()["faults"]
    rig.run(15)
    assert rig.supervisor.save()["faults"] == {}


@pytest.mark.parametrize(
    ("apply", "fault"),
    [
        (lambda chip: chip.raise_xready(math.inf), "monitor_fault"),
        (lambda chip: chip.hold_alert(True), "override"),
    ],
)
def test_pitfall_11_a_lasting_chip_fault_is_retried_slowly_and_then_latches(apply, fault):
    rig = serving()
    apply(rig.chip)
    assert fault in rig.run(80).latched
    assert rig.fets == OPEN
    times_s = [event.time_s for event in rig.logged("trip", fault)]
    assert len(times_s) == 4
    assert min(b - a for a, b in pairwise(times_s)) >= 10


@pytest.mark.parametrize(
    ("apply", "mend", "fault", "within_s"),
    [
        (
            lambda r: r.pack.open_thermistor(1),
            lambda r: r.pack.mend_thermistor(1),
            "temperature_sensor",
            7,
        ),
        (
            lambda r: r.chip.force_code("CC", 32000),
            lambda r: r.chip.force_code("CC", None),
            "current_sensor",
            4,
        ),
        (
            lambda r: r.chip.force_code("VC2", 0x3DE1),
            lambda r: r.chip.force_code("VC2", None),
            "cell_sensor",
            3,
        ),
        (
            lambda r: r.chip.force_code("VC2", 0),
            lambda r: r.chip.force_code("VC2", None),
            "implausible_low_cell",
            2,
        ),
        (
            lambda r: r.chip.force_code("VC2", 13000),
            lambda r: r.chip.force_code("VC2", None),
            "implausible_high_cell",
            2,
        ),
        (lambda r: r.pack.open_sense_wire(4), lambda r: r.pack.mend_sense_wire(4), "open_wire", 20),
    ],
)
def test_a_bad_sensor_opens_both_fets_until_it_is_mended(apply, mend, fault, within_s):
    rig = serving()
    apply(rig)
    assert fault in rig.run(within_s).faults
    assert rig.fets == OPEN
    mend(rig)
    rig.run(15)
    assert rig.fets == CLOSED


def test_one_weak_cell_is_no_open_wire():
    rig = serving()
    rig.pack.set_rest_voltage(3.1, cell=4)
    assert rig.run(10).faults == ()


def test_current_through_an_open_fet_latches_at_once():
    rig = serving()
    rig.pack.stick_fets(charge=True)
    rig.pack.connect_charger(5, 42)
    rig.pack.hold_temperature(50)
    assert rig.run(10).latched == ("fet_stuck",)
    assert rig.logged("trip", "fet_stuck")[0].value == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("lose_settings", [FakeBQ769x0.reboot, FakeBQ769x0.lose_adc_enable])
def test_a_chip_that_lost_its_settings_is_made_safe_and_set_up_again(lose_settings):
    rig = serving()
    lose_settings(rig.chip)
    assert rig.supervisor.cycle().faults == ("monitor_reset",)
    assert rig.fets == OPEN
    assert rig.run(6).faults == ()
    assert (rig.fets, rig.chip.registers[6:8]) == (CLOSED, b"\x95\x2f")
