"""Limits that fit the pack, its FETs and its shunt."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.bms.protection import Limits
from packhal.drivers.bq769x0.trips import check_voltage_trips, encode_protect, trip_ranges
from packhal.hal import ConfigError
from support.supervised import Supervised, serving


@pytest.mark.parametrize(
    ("chemistry", "changes", "message"),
    [
        ("lfp", {"overvoltage_v": 4.2}, "does not suit lfp"),
        ("nmc", {"undervoltage_v": 2.0}, "does not suit nmc"),
        ("nmc", {"charge_min_c": -10}, "charge_min_c"),
        ("nmc", {"overvoltage_hysteresis_v": 1.5}, "must be below"),
        ("nmc", {"discharge_current_a": 250}, r"discharge_current_a \(250\) must be below"),
        ("nmc", {"charge_max_c": 55, "discharge_max_c": 50}, "must lie within"),
        ("nmc", {"retry_delay_s": float("nan")}, "above 0"),
        ("nmc", {"retries": 1000}, "retries"),
        ("nmc", {"fet_max_c": 200}, "fet_max_c"),
        ("lead", {}, "chemistry"),
    ],
)
def test_contradictory_limits_are_refused(chemistry, changes, message):
    with pytest.raises(ConfigError, match=message):
        Limits.preset(chemistry, **changes)


def test_a_small_pack_gets_smaller_currents():
    assert Limits.preset("nmc", capacity_ah=2.52).discharge_current_a == pytest.approx(11)


@pytest.mark.parametrize(
    ("settings", "currents_a"),
    [
        ({}, (10, 55, 200, 310)),
        ({"capacity_ah": 2}, (1.59, 8.73, 31.7, 49.2)),
        ({"capacity_ah": 280}, (55, 55, 200, 310)),
        ({"capacity_ah": 60}, (30, 55, 200, 310)),
        ({"capacity_ah": 20, "trip_ranges": trip_ranges(0.005)}, (10, 10, 20, 40)),
        (
            {"capacity_ah": 280, "trip_ranges": trip_ranges(0.0001), "fet_rating_a": 200},
            (140, 220, 800, 1240),
        ),
    ],
)
def test_presets_follow_the_capacity_the_fets_and_the_shunt(settings, currents_a):
    limits = Limits.preset("lfp", **settings)
    found = (limits.charge_current_a, limits.discharge_current_a, limits.overcurrent_a)
    assert (*found, limits.short_circuit_a) == pytest.approx(currents_a, rel=0.01)


@given(st.floats(0.01, 10_000), st.floats(2e-5, 0.05), st.floats(5, 1000))
def test_the_chip_can_take_every_preset(capacity_ah, shunt_ohm, fet_rating_a):
    ranges = trip_ranges(shunt_ohm)
    limits = Limits.preset(
        "nmc", capacity_ah=capacity_ah, trip_ranges=ranges, fet_rating_a=fet_rating_a
    )
    assert len(encode_protect(limits.trips, shunt_ohm)) == 3


@given(
    st.floats(0.01, 1000),
    st.sampled_from([0.0001, 0.00025, 0.0005, 0.001, 0.005]),
    st.dictionaries(
        st.sampled_from(["discharge_current_a", "overcurrent_a", "short_circuit_a"]),
        st.integers(1, 400),
    ),
)
def test_whatever_was_accepted_beside_tis_currents_still_is(capacity_ah, shunt_ohm, given_a):
    tis_a = {"discharge_current_a": 55 * min(1, capacity_ah / 12.6)}
    tis_a |= {"overcurrent_a": 200, "short_circuit_a": 310}
    try:
        encode_protect(Limits.preset("nmc", **tis_a | given_a).trips, shunt_ohm)
    except ConfigError:
        return
    limits = Limits.preset(
        "nmc", capacity_ah=capacity_ah, trip_ranges=trip_ranges(shunt_ohm), **given_a
    )
    assert len(encode_protect(limits.trips, shunt_ohm)) == 3
    assert all(getattr(limits, name) == value for name, value in given_a.items())


def test_a_small_pack_is_cut_off_from_a_short_that_could_never_reach_200_a():
    rig = serving(capacity_ah=2, soc=0.95)
    rig.pack.short(0.4)
    rig.clock.sleep(0.05)
    assert rig.pack.current_a == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"capacity_ah": 2, "limits": {"overcurrent_a": 200}}, "more than a 2 Ah pack"),
        ({"limits": {"discharge_current_a": 120}}, "set fet_rating_a"),
    ],
)
def test_unwise_limits_are_a_warning(settings, words):
    (warning,) = serving(**settings).logged("warning", "limits")
    assert words in warning.message


def test_a_cautious_lfp_overvoltage_limit_recovers_above_the_plateau():
    rig = Supervised(chemistry="lfp", soc=0.999, limits={"overvoltage_v": 3.5})
    assert rig.run(6).faults == ("overvoltage",)
    rig.pack.set_soc(0.96)
    assert (rig.run(6).faults, rig.fets) == ((), (True, True))


def test_a_cautious_lfp_undervoltage_limit_recovers_below_the_plateau():
    rig = Supervised(chemistry="lfp", soc=0.02, limits={"undervoltage_v": 3.0})
    assert rig.run(8).faults == ("undervoltage",)
    rig.pack.set_soc(0.12)
    assert rig.run(6).faults == ()
    assert rig.seen[-1].limits.discharge.current_a > 0


@pytest.mark.parametrize(
    ("window", "cell_v", "celsius"),
    [
        ({"overvoltage_v": 4.4}, 4.35, 25),
        ({"overvoltage_v": 4.0, "undervoltage_v": 1.9, "charge_min_c": -15}, 2.3, -8),
    ],
)
def test_other_cells_take_an_explicit_choice(window, cell_v, celsius):
    with pytest.raises(ConfigError, match="custom_window = true"):
        Limits.preset("nmc", **window)
    rig = Supervised(limits=window | {"custom_window": True})
    rig.pack.set_rest_voltage(cell_v)
    rig.pack.hold_temperature(celsius)
    assert (rig.run(8).faults, rig.fets) == ((), (True, True))


def test_the_chip_cannot_protect_lto():
    limits = Limits.preset("lfp", custom_window=True, overvoltage_v=2.85, undervoltage_v=1.9)
    with pytest.raises(ConfigError, match=r"trips only from 3\.15"):
        check_voltage_trips(limits.trips)
