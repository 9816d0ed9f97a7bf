import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.fakes.clock import VirtualClock
from packhal.fakes.pack import CellModel, FakePack, ReplayPack, thermistor
from packhal.hal import ConfigError

LINEAR = CellModel([0, 1], [3.0, 4.0], r0_ohm=0.03, r1_ohm=0.015, tau_s=20)


@pytest.fixture
def clock():
    return VirtualClock()


@pytest.fixture
def pack(clock):
    """Ten groups of 10 Ah, 10 mΩ and 5 mΩ, resting at 3.5 V and held at 25 °C."""
    pack = FakePack(
        clock, chemistry=LINEAR, capacity_ah=10, soc=0.5, soc_spread=0, capacity_spread=0
    )
    pack.hold_temperature(25)
    return pack


def test_a_load_step_follows_the_equivalent_circuit(clock, pack):
    pack.set_load(18)
    assert pack.cells_v == pytest.approx([3.32] * 10)
    clock.sleep(20)
    assert pack.cells_v[0] == pytest.approx(3.49 - 0.18 - 0.09 * (1 - math.exp(-1)))
    assert (pack.charge_ah, pack.socs[0]) == pytest.approx((-0.1, 0.49))
    pack.set_load(0), clock.sleep(3600)
    assert pack.pack_v == pytest.approx(34.9)


@pytest.mark.parametrize(("celsius", "factor"), [(2, 2), (52, 0.5)])
def test_resistance_follows_temperature(pack, celsius, factor):
    pack.hold_temperature(celsius), pack.set_load(10)
    assert 3.5 - pack.cells_v[0] == pytest.approx(0.1 * factor, rel=0.02)


def test_the_spread_is_bounded_and_seeded(clock):
    one, same, other = (FakePack(clock, seed=seed) for seed in (1, 1, 2))
    assert one.socs == same.socs != other.socs
    assert 0.002 < np.ptp(one.socs) <= 0.01
    assert 0.05 < np.ptp(one.capacities_ah) <= 0.252


@pytest.mark.parametrize(
    ("charge", "discharge", "charging_a", "discharging_a"),
    [(True, True, 5, -7), (True, False, 5, 0), (False, True, 0, -7), (False, False, 0, 0)],
)
def test_an_open_fet_blocks_one_direction(pack, charge, discharge, charging_a, discharging_a):
    pack.drive(charge, discharge), pack.connect_charger(5, 42)
    assert pack.current_a == charging_a
    pack.set_load(12)
    assert pack.current_a == discharging_a


def test_a_body_diode_drops_voltage_and_makes_heat(clock, pack):
    pack.drive(True, False), pack.connect_charger(5, 35.6)
    assert pack.current_a == 0
    pack.disconnect_charger(), pack.drive(False, True), pack.set_load(10), clock.sleep(600)
    assert pack.fet_temperature_c > 70
    pack.drive(True, True), clock.sleep(600)
    assert pack.fet_temperature_c < 27


@pytest.mark.parametrize(("chemistry", "volts"), [("nmc", 42.0), ("lfp", 36.0)])
@pytest.mark.parametrize("celsius", [0, 60])
def test_the_charger_tapers_without_ringing_and_cuts_off(clock, chemistry, volts, celsius):
    pack = FakePack(clock, chemistry=chemistry, soc_spread=0, capacity_spread=0)
    pack.hold_temperature(celsius), pack.connect_charger(9, volts, cutoff_a=0.1)
    currents_a = []
    for _ in range(300):
        clock.sleep(47)
        currents_a.append(pack.current_a)
        assert pack.pack_v <= volts
    assert currents_a == sorted(currents_a, reverse=True)
    assert (currents_a[0], currents_a[-1], pack.charger_connected) == (9, 0, False)
    assert pack.socs[0] == pytest.approx(1, abs=0.01)


def test_an_open_charge_fet_does_not_cut_the_charger_off(clock, pack):
    pack.drive(False, False), pack.connect_charger(5, 42, cutoff_a=1), clock.sleep(60)
    pack.drive(True, True)
    assert pack.current_a == 5


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_abuse_reaches_over_and_under_voltage(clock, chemistry):
    pack = FakePack(clock, chemistry=chemistry)
    pack.connect_charger(9, 45), clock.sleep(86400)
    assert max(pack.cells_v) > 4.45
    pack.disconnect_charger(), pack.set_load(20), clock.sleep(86400)
    assert pack.pack_v == pytest.approx(0, abs=0.1)
    assert min(pack.socs) > -0.1


def test_one_long_sleep_gives_what_many_short_ones_do():
    def run(steps):
        clock = VirtualClock()
        pack = FakePack(clock)
        for change in (lambda: pack.set_load(30), lambda: pack.connect_charger(39, 41)):
            change()
            for _ in range(steps):
                clock.sleep(800 / steps)
                assert pack.pack_v > 25
        return pack

    coarse, fine = run(1), run(3200)
    assert coarse.cells_v == pytest.approx(fine.cells_v, abs=0.001)
    assert coarse.temperatures_c == pytest.approx(fine.temperatures_c, abs=0.2)


def test_a_month_of_cycling_conserves_charge(clock):
    pack = FakePack(clock, soc=0.9)
    before = pack.socs
    for _ in range(30):
        pack.set_load(5), clock.sleep(5400), pack.set_load(0)
        pack.connect_charger(6, 41.5, cutoff_a=0.3), clock.sleep(81000)
    moved_ah = (np.array(pack.socs) - before) * pack.capacities_ah
    assert list(moved_ah) == pytest.approx([pack.charge_ah] * 10)
    assert pack.charge_ah > 0.3


def test_balancing_drains_its_cell_past_the_shunt(clock, pack):
    pack.drive(False, False, (3,)), clock.sleep(3600)
    lost_ah = [10 * (0.5 - soc) for soc in pack.socs]
    assert lost_ah == pytest.approx([0, 0, 0.7 * 3.495 / 28.7] + [0] * 7, abs=1e-4)
    assert pack.charge_ah == 0


def test_cells_warm_under_load_and_settle_at_ambient(clock):
    pack = FakePack(clock, soc=1)
    pack.set_load(50), clock.sleep(800)
    assert 45 < max(pack.temperatures_c) < 70
    pack.set_load(0), pack.set_ambient(-10), clock.sleep(86400)
    assert [*pack.temperatures_c, pack.fet_temperature_c] == pytest.approx([-10] * 11)


def test_breaking_a_short_heats_the_fets(clock, pack):
    pack.short(0.0075)
    assert pack.current_a == pytest.approx(-35 / 0.11)
    pack.drive(True, False)
    assert (pack.current_a, pack.load_present) == (0, True)
    assert pack.fet_temperature_c > 32
    pack.heat_fets(125), clock.sleep(60)
    assert pack.fet_temperature_c == pytest.approx(25 + 100 / math.e)


def test_a_weak_cell_sags_and_empties_first(clock, pack):
    pack.weaken_cell(4, capacity=0.5, resistance=3), pack.set_load(10)
    assert pack.cells_v[2:4] == pytest.approx([3.4, 3.2])
    clock.sleep(360)
    assert pack.socs[2:4] == pytest.approx([0.4, 0.3])


def test_a_stuck_fet_ignores_its_gate(pack):
    pack.drive(False, False), pack.set_load(3), pack.stick_fets(discharge=True)
    assert (pack.charge_fet, pack.discharge_fet, pack.current_a) == (False, True, -3)
    pack.stick_fets()
    assert pack.current_a == 0


def test_thermistors_see_a_hot_cell_of_their_share_and_can_break(clock, pack):
    pack.hold_temperature(60, cell=7)
    assert pack.thermistors_ohm(2) == pytest.approx([10_000, 3020])
    pack.open_thermistor(1), pack.short_thermistor(2)
    assert pack.thermistors_ohm(2) == [math.inf, 0]
    pack.mend_thermistor(2), pack.hold_temperature(None), clock.sleep(86400)
    assert pack.thermistors_ohm(2) == pytest.approx([math.inf, 10_000])


@given(st.floats(-80, 150))
def test_the_thermistor_table_inverts(celsius):
    ohm = thermistor.resistance_ohm(celsius)
    assert thermistor.temperature_c(ohm) == pytest.approx(celsius, abs=1e-6)


def test_an_open_wire_drifts_and_collapses_under_balancing(clock, pack):
    pack.open_sense_wire(3)
    assert pack.sensed_v() == [3.5] * 10
    clock.sleep(60)
    assert pack.sensed_v()[1:5] == pytest.approx([3.5, 4.132, 2.868, 3.5], abs=0.001)
    for cell, expected_v in [(3, [0, 7]), (4, [7, 0])]:
        pack.drive(True, True, (cell,)), clock.sleep(100)
        assert pack.sensed_v()[2:4] == pytest.approx(expected_v)
    pack.drive(True, True), clock.sleep(1)
    assert pack.sensed_v()[3] < 0.1
    pack.mend_sense_wire(3)
    assert pack.sensed_v() == pack.cells_v == [3.5] * 10


@pytest.mark.parametrize(("wire", "cell"), [(0, 1), (10, 10), (5, 5), (5, 6)])
def test_any_open_wire_collapses_the_cell_that_is_balanced(pack, wire, cell):
    pack.open_sense_wire(wire), pack.drive(True, True, (cell,))
    assert pack.sensed_v()[cell - 1] == pytest.approx(0)


def test_balancing_both_neighbours_hides_an_open_wire(clock, pack):
    pack.open_sense_wire(5), clock.sleep(60), pack.drive(True, True, (5, 6)), clock.sleep(1)
    assert pack.sensed_v() == pytest.approx([3.5] * 10)


def test_a_capacitor_draws_an_inrush_that_watchers_see_die_away(clock, pack):
    seen_a = []
    pack.watch_current(seen_a.append), pack.connect_capacitor(0.01, ohm=0.0075)
    assert pack.current_a == pytest.approx(-35 / 0.11)
    clock.sleep(0.0011)
    assert seen_a[-1] == pytest.approx(-35 / 0.11 / math.e, rel=0.1)
    clock.sleep(1)
    assert seen_a[-1] == 0
    assert 3600 * pack.charge_ah == pytest.approx(-35 * 0.01, rel=0.01)


def test_a_load_drains_the_capacitor_behind_an_open_fet(clock, pack):
    pack.connect_capacitor(0.01, ohm=0.0075), clock.sleep(1)
    pack.drive(True, False), clock.sleep(10), pack.drive(True, True)
    assert pack.current_a == 0
    pack.drive(True, False), pack.set_load(0.01), clock.sleep(17.5), pack.drive(True, True)
    assert pack.current_a == pytest.approx(-17.5 / 0.11, rel=0.01)


def test_a_leaking_cell_drains_and_heats_with_no_current_in_the_shunt(clock, pack):
    pack.hold_temperature(None), pack.leak_cell(3, 3.5), clock.sleep(360)
    assert (pack.current_a, pack.socs[1:3]) == (0, pytest.approx([0.5, 0.49], abs=2e-4))
    assert pack.temperatures_c[1:3] == pytest.approx([25, 29.7], abs=0.1)
    pack.leak_cell(3, None), clock.sleep(3600)
    assert pack.socs[2] == pytest.approx(0.49, abs=2e-4)


def test_a_poor_link_is_in_the_reading_but_not_in_the_cell(pack):
    pack.set_link_resistance(2, 0.005), pack.set_load(10)
    assert (pack.cells_v[1], pack.sensed_v()[1]) == pytest.approx((3.4, 3.35))


def test_a_frozen_reading_stays_until_it_is_let_go(pack):
    pack.freeze_reading(2), pack.set_soc(0.9)
    assert pack.sensed_v()[:2] == pytest.approx([3.9, 3.5])
    pack.freeze_reading(2, frozen=False)
    assert pack.sensed_v() == pack.cells_v


@pytest.mark.parametrize("rated_a", [10, 50, 250])
def test_sized_fets_are_equally_warm_at_their_rating(clock, rated_a):
    pack = FakePack(clock, capacity_ah=280)
    pack.size_fets(rated_a), pack.set_load(rated_a), clock.sleep(900)
    assert pack.fet_temperature_c == pytest.approx(60, abs=0.1)


def test_an_open_end_wire_makes_one_cell_read_low(clock, pack):
    pack.open_sense_wire(0), pack.open_sense_wire(10), clock.sleep(3600)
    assert pack.sensed_v() == pytest.approx([2.5] + [3.5] * 8 + [2.5])


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda pack: pack.set_load(-5), "0 or more"),
        (lambda pack: pack.set_soc(60), "soc must be"),
        (lambda pack: pack.set_soc(0.5, cell=0), "from 1 to 10"),
        (lambda pack: pack.connect_charger(math.nan, 42), "above 0"),
        (lambda pack: pack.open_sense_wire(11), "from 0 to 10"),
        (lambda pack: pack.open_thermistor(0), "from 1 to 3"),
        (lambda pack: FakePack(VirtualClock(), chemistry="lead"), "nmc, lfp"),
        (lambda pack: FakePack(VirtualClock(), parallel=0), "parallel"),
        (lambda pack: CellModel([0, 1], [4, 3], 0.1, 0.1, 1), "must not fall"),
        (lambda pack: CellModel([1, 0], [3, 4], 0.1, 0.1, 1), "must rise"),
        (lambda pack: CellModel([0], [3], 0.1, 0.1, 1), "at least two"),
    ],
)
def test_bad_values_are_refused_and_change_nothing(pack, act, cause):
    with pytest.raises(ConfigError, match=cause):
        act(pack)
    assert (pack.cells_v, pack.current_a) == ([3.5] * 10, 0)


def test_a_replay_plays_each_row_since_the_previous_whatever_the_fets_do(clock):
    columns = np.array([[100, 101, 101, 104], [4, 3.9, 3.8, 3.7], [9, -2, 50, 1], [20, 21, 22, 23]])
    pack = ReplayPack(clock, *columns, series=4, parallel=2, start_s=5)
    pack.drive(False, False, (1,))
    seen = []
    for time_s in (0, 5, 5.5, 6, 7, 9, 20):
        clock.sleep(time_s - clock.now())
        row = (pack.cells_v[3], pack.current_a, pack.temperatures_c[3], 3600 * pack.charge_ah)
        seen.append((pack.log_time_s, *row, pack.finished))
    assert np.array(seen) == pytest.approx(
        np.array(
            [
                (95, 4, 0, 20, 0, False),
                (100, 4, 0, 20, 0, False),
                (100.5, 3.9, -4, 21, -2, False),
                (101, 3.9, -4, 21, -4, False),
                (102, 3.7, 2, 23, -2, False),
                (104, 3.7, 2, 23, 2, True),
                (115, 3.7, 0, 23, 2, True),
            ]
        )
    )
    pack.restart(), clock.sleep(1)
    assert (pack.end_s, pack.log_time_s, 3600 * pack.charge_ah) == pytest.approx((24, 101, -2))


@pytest.mark.parametrize(
    ("times_s", "volts", "cause"),
    [
        ([], [], "empty"),
        ([0, 1], [4], "2 rows of time_s but 1 of voltage_v"),
        ([0, 1], [4, math.nan], "voltage_v is nan at row 2"),
        ([1, 0], [4, 4], "goes back at row 2"),
    ],
)
def test_a_bad_log_is_refused(clock, times_s, volts, cause):
    with pytest.raises(ConfigError, match=cause):
        ReplayPack(clock, times_s, volts, [0, 0], [25, 25])
