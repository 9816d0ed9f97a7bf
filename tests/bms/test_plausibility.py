"""Sensors that lie, and sound packs that only look as if they did."""

import random
from functools import partial
from operator import sub

import pytest

from packhal.bms.balancing import BalancingSettings
from packhal.bms.probes import Probe, Role
from packhal.bms.protection import Limits
from packhal.bms.supervisor import Supervisor
from support.supervised import Supervised, serving

CLOSED, OPEN = (True, True), (False, False)


def causes(rig):
    return {event.cause for event in rig.logged("trip")}


@pytest.mark.parametrize(("cells", "wire"), [(10, 0), (10, 1), (10, 5), (10, 10), (7, 3), (7, 7)])
def test_an_open_wire_is_found_before_any_fet_closes(cells, wire):
    rig = Supervised(cells={"series": cells})
    rig.pack.open_sense_wire(wire)
    assert not any(rig.watch(20, lambda: rig.pack.charge_fet and rig.clock.now() > 0.1))
    assert (causes(rig), rig.seen[-1].latched) == ({"open_wire"}, ())


@pytest.mark.parametrize("wire", [0, 4, 10])
def test_a_wire_that_opens_in_service_is_named_and_no_sound_cell_is_drained(wire):
    rig = serving(soc=0.9, balancing=BalancingSettings(idle_after_s=1))
    before = rig.pack.socs
    rig.pack.open_sense_wire(wire)
    assert (rig.run(10).faults, rig.fets) == (("open_wire",), OPEN)
    last = rig.hasten(1200, step_s=5)
    assert (last.faults, last.warnings) == (("open_wire",), ())
    assert rig.pack.socs == pytest.approx(before, abs=0.001)


def test_the_wire_test_takes_almost_nothing_from_a_pack_at_rest():
    rig = serving()
    bled = rig.watch(100, lambda: bool(rig.pack.balancing))
    assert not any(bled)
    rig.pack.set_load(5)
    assert 0 < sum(rig.watch(70, lambda: bool(rig.pack.balancing))) * 0.05 < 4.5


def test_readings_that_the_test_shifts_say_so_and_close_no_fet():
    rig = Supervised()
    rig.run(4)
    errors_v = [max(map(abs, map(sub, now.cells_v, rig.pack.cells_v))) for now in rig.seen]
    assert max(errors_v) > 0.01
    assert "sense_wires" in rig.seen[errors_v.index(max(errors_v))].reasons
    assert max(v for v, now in zip(errors_v, rig.seen, strict=True) if now.charge_fet) < 0.003


def test_the_wire_test_can_be_turned_off_for_a_ladder_with_a_warning():
    rig = Supervised(limits={"test_wires": False})
    assert not any(rig.watch(5, lambda: rig.pack.balancing))
    assert (rig.fets, "test_wires" in rig.logged("warning", "limits")[0].message) == (CLOSED, True)
    rig.pack.open_sense_wire(10)
    rig.supervisor.reload(Limits.preset("nmc"))
    assert rig.run(3).faults == ("open_wire",)


def test_an_empty_unequal_lfp_pack_is_no_open_wire_and_charges_again():
    rig = Supervised(chemistry="lfp", capacity_ah=100, soc=0.02, cells={"soc_spread": 0})
    rig.pack.set_soc(-0.002, cell=3)
    rig.pack.set_soc(0.063, cell=4)
    rig.pack.connect_charger(9, 35.5)
    rig.run(15)
    assert (causes(rig), rig.pack.current_a) == ({"undervoltage"}, pytest.approx(9))


@pytest.mark.parametrize("noisy", [False, True])
def test_a_frozen_cell_is_found_at_the_next_step_of_the_current(noisy):
    rig = serving()
    code = int.from_bytes(rig.chip.registers[0x14:0x16])
    rig.pack.freeze_reading(5) if noisy else rig.chip.force_code("VC5", code)
    rig.run(3)
    rig.pack.connect_charger(8, 42)
    last = rig.run(6)
    assert (last.faults, rig.fets) == (("frozen_reading",), OPEN)
    assert "cell 5" in last.reasons["frozen_reading"]
    assert rig.run(15).faults == ("frozen_reading",)


@pytest.mark.parametrize(("cells", "charger_a"), [(10, 2), (6, 5)])
def test_a_cell_that_is_frozen_from_the_start_is_found_as_the_fets_close(cells, charger_a):
    rig = Supervised(soc=0.8, cells={"series": cells})
    rig.chip.force_code("VC2", 10_450)
    rig.pack.set_rest_voltage(4.9, 2)
    rig.pack.connect_charger(charger_a, 42)
    assert (rig.run(8).faults, rig.pack.current_a) == (("frozen_reading",), 0)


def test_a_frozen_cell_is_found_in_a_slow_charge_too():
    rig = serving(soc=0.8)
    rig.pack.connect_charger(1.5, 42)
    rig.run(5)
    rig.pack.freeze_reading(5)
    rig.hasten(1800, step_s=6)
    assert "frozen_reading" in causes(rig)
    assert rig.pack.socs[4] < 0.86


@pytest.mark.parametrize("noise_lsb", [0, 0.3, 0.6, 1])
@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_quiet_converter_is_not_taken_for_a_frozen_one(chemistry, noise_lsb):
    rig = serving(chemistry=chemistry, soc=0.8, chip={"noise_lsb": noise_lsb})
    draw = random.Random(1)
    for _ in range(40):
        load_a = draw.choice([0, 0, 1, 9, 40])
        rig.clock.call_at(rig.clock.now() + draw.random() / 5, partial(rig.pack.set_load, load_a))
        rig.run(draw.choice([0.4, 1, 2, 7]))
    rig.pack.set_load(0)
    rig.hasten(300)
    assert not rig.logged("trip")


@pytest.mark.parametrize("period_s", [0.251, 0.4, 1.3])
def test_quick_pulses_raise_no_doubt_of_the_cells(period_s):
    rig = serving(chemistry="lfp", capacity_ah=100, cells={"series": 8})
    for half in range(int(80 / period_s)):
        rig.clock.call_at(5 + half * period_s / 2, partial(rig.pack.set_load, 45 * (half % 2)))
    assert not any(rig.watch(40, lambda: rig.pack.balancing))
    assert not rig.logged("trip")


@pytest.mark.parametrize("noise_lsb", [0, 1])
def test_a_small_cold_packs_answer_to_a_small_load_is_no_stuck_current(noise_lsb):
    rig = Supervised(capacity_ah=2, cells={"ambient_c": -15}, chip={"noise_lsb": noise_lsb})
    for load_a in (0, 0.02, 0.1, 0.4, 0):
        rig.pack.set_load(load_a)
        rig.run(9)
    assert causes(rig) == {"charge_cold"}


def test_a_whole_frozen_converter_is_found():
    rig = serving()
    for cell in range(1, 11):
        rig.chip.force_code(f"VC{cell}", 10_000)
    rig.run(2)
    rig.pack.set_load(20)
    assert rig.run(5).faults == ("frozen_reading",)


def test_a_frozen_thermistor_is_found_when_the_other_moves():
    rig = serving()
    rig.chip.force_code("TS2", 4300)
    rig.hasten(30)
    rig.pack.hold_temperature(32)
    assert "thermistor 2" in rig.hasten(10).reasons["frozen_reading"]


def test_no_cell_is_bled_down_to_one_that_does_not_flicker():
    rig = Supervised(balancing=BalancingSettings(idle_after_s=15))
    rig.chip.force_code("VC5", 9500)
    rig.run(30)
    assert not any(snapshot.balancing for snapshot in rig.seen)


@pytest.mark.parametrize(
    ("chemistry", "capacity_ah", "stuck_a", "load_a"),
    [("nmc", 12.6, 0, 100), ("lfp", 280, 0, 50), ("nmc", 20, 10, 0)],
)
def test_a_frozen_current_is_found_by_the_cells_step(chemistry, capacity_ah, stuck_a, load_a):
    rig = serving(chemistry=chemistry, capacity_ah=capacity_ah)
    rig.pack.set_load(stuck_a)
    rig.run(6)
    rig.chip.force_code("CC", round(-stuck_a / 0.01688) & 0xFFFF)
    rig.pack.set_load(load_a)
    assert "every cell stepped" in rig.run(10).reasons["current_mismatch"]
    assert rig.fets == OPEN


def test_a_shunt_with_shorted_leads_is_found_the_same_way():
    rig = serving()
    rig.pack.shunt_ohm = 1e-9
    rig.run(3)
    rig.pack.set_load(100)
    rig.run(8)
    assert (causes(rig), rig.fets) == ({"current_mismatch"}, OPEN)


def with_second(role, quantity="current_a", **settings):
    rig = Supervised(
        probes=lambda rig: [Probe("other", quantity, lambda: rig.other(), 0.05, role)], **settings
    )
    rig.other = lambda: rig.pack.current_a if quantity == "current_a" else rig.pack.pack_v + 1
    return rig


@pytest.mark.parametrize("role", [Role.CURRENT, Role.SECOND_CURRENT])
@pytest.mark.parametrize("gain", [-1, 0, 0.5, 2])
def test_two_current_sensors_that_part_open_both_fets(role, gain):
    rig = with_second(role)
    with rig.supervisor:
        rig.pack.set_load(20)
        rig.run(8)
        rig.other = lambda: gain * rig.pack.current_a
        rig.run(6)
        assert (causes(rig) - {"charge_current"}, rig.fets) == ({"current_mismatch"}, OPEN)


def test_a_sensor_that_shows_a_false_discharge_never_closes_a_frozen_packs_charge_fet():
    rig = with_second(Role.CURRENT, cells={"ambient_c": -15})
    rig.other = lambda: -3.0 - rig.pack.current_a
    rig.pack.connect_charger(8, 42)
    with rig.supervisor:
        assert max(rig.watch(15, lambda: rig.clock.now() > 0.1 and rig.pack.current_a)) == 0


def test_sensors_that_agree_stay_silent_under_pulses():
    rig = with_second(Role.CURRENT, soc=0.9)
    rig.other = lambda: 1.05 * rig.pack.current_a + 0.3
    with rig.supervisor:
        rig.run(4)
        for step, load_a in enumerate([45, 0, 30, 2, 45, 45, 0, 0, 20] * 4):
            rig.clock.call_at(5 + 0.37 * step, lambda load_a=load_a: rig.pack.set_load(load_a))
        rig.run(16)
    assert not rig.logged("warning") + rig.logged("trip")


def test_a_reload_widens_what_two_sensors_may_differ_by():
    rig = with_second(Role.SECOND_CURRENT)
    rig.other = lambda: rig.pack.current_a + 3
    with rig.supervisor:
        assert rig.run(6).warnings == ("current_mismatch",)
        rig.supervisor.reload(Limits.preset("nmc", open_fet_current_a=2))
        assert rig.run(6).warnings == ()


def test_a_sensor_on_another_circuit_only_warns():
    rig = with_second(Role.SECOND_CURRENT)
    rig.other = lambda: 40.0
    with rig.supervisor:
        last = rig.run(20)
        assert (last.faults, last.warnings, rig.fets) == ((), ("current_mismatch",), CLOSED)


def test_the_packs_voltage_is_held_against_the_sum_of_the_cells():
    rig = with_second(Role.VOLTAGE, "battery_v")
    with rig.supervisor:
        rig.run(6)
        rig.pack.set_load(40)
        assert (rig.run(6).warnings, causes(rig)) == ((), set())
        rig.pack.set_load(0)
        rig.other = lambda: rig.pack.pack_v + 1.7
        assert (rig.run(10).faults, rig.fets) == (("voltage_mismatch",), OPEN)


def test_a_voltage_sensor_on_another_battery_is_reported_once():
    rig = with_second(Role.VOLTAGE, "battery_v")
    rig.other = lambda: 400.0
    with rig.supervisor:
        assert (rig.run(10).faults, rig.fets) == ((), CLOSED)
    assert ["something else" in event.message for event in rig.logged("warning")] == [True]


def test_sources_are_compared_in_a_rig_with_no_cell_monitor(virtual_clock):
    second_a = [100.0]
    probes = [
        Probe("a", "current_a", lambda: 100.0, role=Role.CURRENT),
        Probe("b", "current_a", lambda: second_a[0], role=Role.SECOND_CURRENT),
    ]
    with Supervisor(virtual_clock, probes=probes) as supervisor:
        assert list(supervisor.cycles(3))[-1].faults == ()
        second_a[0] = 0.0
        assert list(supervisor.cycles(4))[-1].faults == ("current_mismatch",)
