import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.bms.balancing import Balancer, BalancingSettings
from packhal.bms.plausibility.steps import Step
from packhal.bms.probes import Probe
from support.supervised import Supervised, balancing, serving

GROUPS = ((1, 2, 3, 4, 5), (6, 7, 8, 9, 10))


def choose(high, base_v=4.0, current_a=1.0, after_s=0.0, settings=None):
    balancer = Balancer(settings or BalancingSettings(), GROUPS, 12.6, 4.2)
    balancer.note_step(Step(10, [0.06] * 10))
    cells_v = [base_v + high.get(cell, 0) for cell in range(1, 11)]
    balancer.update(0, None, current_a, allowed=True)
    return [balancer.update(after_s, cells_v, current_a, allowed=True) for _ in range(3)][-1]


@pytest.mark.parametrize(
    ("high", "conditions", "expected"),
    [
        ({2: 0.06, 4: 0.07, 9: 0.051}, {}, (4, 9)),
        ({2: 0.049}, {}, ()),
        ({2: 0.06}, {"base_v": 3.9}, ()),
        ({5: 0.08, 6: 0.07, 8: 0.06}, {}, (5, 8)),
        ({2: 0.06}, {"base_v": 3.3, "current_a": 0, "after_s": 1799}, ()),
        ({2: 0.06}, {"base_v": 3.3, "current_a": 0, "after_s": 1800}, (2,)),
        ({2: 0.06}, {"base_v": 3.2, "current_a": 0, "after_s": 1800}, ()),
        ({2: 0.06}, {"settings": BalancingSettings(enabled=False)}, ()),
        ({2: 0.06}, {"base_v": 3.4, "settings": BalancingSettings.preset("lfp")}, (2,)),
    ],
)
def test_tis_policy(high, conditions, expected):
    assert choose(high, **conditions) == expected


def test_pitfall_07_a_heavy_discharge_is_not_idle():
    assert choose({2: 0.06}, current_a=-40, after_s=3600) == ()


@given(st.lists(st.floats(0, 0.2), min_size=10, max_size=10), st.integers(1, 3))
def test_neighbours_and_the_lowest_cell_are_never_chosen(excess_v, per_group):
    settings = BalancingSettings(cells_per_group=per_group)
    chosen = choose(dict(enumerate(excess_v, start=1)), settings=settings)
    assert not any(cell + 1 in chosen for cell in chosen)
    assert all(excess_v[cell - 1] > min(excess_v) + 0.049 for cell in chosen)
    assert all(len(set(chosen) & set(group)) <= per_group for group in GROUPS)


def test_pitfall_14_readings_taken_while_bleeding_decide_nothing():
    """Bleeding cell 5 lifts the reading of cell 6, in the next group, by more than the limit."""
    settings = BalancingSettings(difference_v=0.012, burst_s=2)
    rig = serving(soc=0.85, cells={"soc_spread": 0, "capacity_spread": 0}, balancing=settings)
    rig.pack.set_soc(0.9, cell=5)
    rig.pack.connect_charger(0.3, 42)
    rig.run(20)
    assert {snapshot.balancing for snapshot in rig.seen} == {(), (5,)}


def test_balancing_takes_charge_from_the_fuller_cell():
    rig = balancing(charger_a=1)
    before = rig.pack.socs
    rig.run(300)
    gained_ah = [
        (soc - old) * ah
        for soc, old, ah in zip(rig.pack.socs, before, rig.pack.capacities_ah, strict=True)
    ]
    assert gained_ah[0] - gained_ah[2] == pytest.approx(0.1 * 300 / 3600, rel=0.1)


def test_a_discharge_or_a_fault_of_the_cells_stops_it():
    rig = balancing(charger_a=1)
    rig.pack.set_load(10)
    rig.run(0.6)
    assert rig.chip.balancing == ()
    rig = balancing(charger_a=1)
    rig.chip.trip("UV")
    assert rig.supervisor.cycle().balancing == rig.chip.balancing == ()


def test_pitfall_11_balancing_comes_back_after_xready():
    rig = balancing(charger_a=1)
    rig.chip.raise_xready()
    rig.run(5)
    assert rig.chip.balancing == ()
    assert rig.run(15).faults == ()
    assert rig.chip.balancing == (3,)


def share_bled(rig, cell):
    return sum(cell in snapshot.balancing for snapshot in rig.seen) / len(rig.seen)


def test_the_cell_that_tripped_overvoltage_is_bled_at_once():
    rig = serving(soc=0.87)
    rig.pack.set_rest_voltage(4.26, cell=3)
    assert rig.run(8).faults == ("overvoltage",)
    rig.run(20)
    assert share_bled(rig, 3) > 0.8


def test_an_alarm_that_does_not_concern_the_pack_does_not_stop_it():
    rig = balancing(probes=lambda _: [Probe("room", "temperature_c", lambda: 1 / 0)])
    assert rig.run(8).faults == ("room_sensor",)
    assert rig.chip.balancing == (3,)


@pytest.mark.parametrize(
    ("chemistry", "capacity_ah", "soc", "link_ohm", "current_a"),
    [("lfp", 280, 0.6, 0.004, 50), ("nmc", 12.6, 0.8, 0.015, 8), ("nmc", 50, 0.85, 0.004, 18)],
)
@pytest.mark.parametrize("ramp_steps", [1, 20])
def test_a_cell_behind_a_resistive_link_is_not_taken_for_a_full_one(
    chemistry, capacity_ah, soc, link_ohm, current_a, ramp_steps
):
    rig = serving(chemistry=chemistry, capacity_ah=capacity_ah, soc=soc)
    rig.pack.set_link_resistance(5, link_ohm)
    for step in range(1, ramp_steps + 1):
        rig.pack.connect_charger(current_a * step / ramp_steps, 42)
        rig.run(0.6)
    last = rig.run(8)
    assert last.cells_v[4] > min(last.cells_v) + 0.06
    assert share_bled(rig, 5) == 0


@pytest.mark.parametrize(
    ("capacity_ah", "shunt_ohm", "standby_a"),
    [(280, 0.0001, 0), (280, 0.0005, 2), (12.6, 5e-4, 0.4)],
)
def test_noise_and_a_standby_load_are_still_rest(capacity_ah, shunt_ohm, standby_a):
    rig = Supervised(chemistry="lfp", capacity_ah=capacity_ah, shunt_ohm=shunt_ohm, soc=0.9)
    rig.pack.set_rest_voltage(3.62, 4)
    rig.pack.set_load(standby_a)
    rig.run(4)
    rig.hasten(1790, step_s=10)
    assert share_bled(rig, 4) == 0
    rig.run(40)
    assert share_bled(rig, 4) > 0.4
