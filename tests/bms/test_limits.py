import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.bms.gauge import ChargeState
from packhal.bms.limits import CurrentLimit, CurrentLimiter
from packhal.hal import ConfigError
from support.gauged_pack import Bench, limit_settings, obey, rebound

EASY = {
    "time_s": 0.0,
    "cells_v": (3.7, 3.7),
    "temperatures_c": (25.0,),
    "current_a": 0.0,
    "charge": ChargeState(soc=0.5, cells_resistance_ohm=(None, 0.002)),
}


def limits(**changes):
    return CurrentLimiter(limit_settings()).update(**EASY | changes)


@pytest.mark.parametrize(
    ("changes", "charge", "discharge"),
    [
        ({}, (9, "rating"), (50, "rating")),
        ({"temperatures_c": (), "current_a": None}, (9, "rating"), (50, "rating")),
        ({"cells_v": (3.7, 4.17)}, (5, "cell voltage"), (50, "rating")),
        ({"cells_v": (3.7, 4.19), "current_a": 3.0}, (3, "cell voltage"), (50, "rating")),
        ({"cells_v": (2.9, 3.7)}, (9, "rating"), (0, "cell voltage")),
        ({"temperatures_c": (5.0, None, 25.0)}, (4.5, "cold"), (50, "rating")),
        ({"temperatures_c": (25.0, 58.0)}, (0, "heat"), (10, "heat")),
        (
            {"charge": ChargeState(soc=1.0), "cells_v": (4.05,)},
            (1.8, "state of charge"),
            (50, "rating"),
        ),
        ({"charge": ChargeState(soc=0.05)}, (9, "rating"), (30, "state of charge")),
        ({"may_charge": False}, (0, "protection"), (50, "rating")),
        ({"may_discharge": False}, (9, "rating"), (0, "protection")),
        ({"cells_v": None}, (0, "no voltage reading"), (0, "no voltage reading")),
        ({"temperatures_c": (None,)}, (0, "no temperature reading"), (0, "no temperature reading")),
    ],
)
def test_each_limit_names_what_binds(changes, charge, discharge):
    found = limits(**changes)
    assert found.charge == CurrentLimit(pytest.approx(charge[0]), charge[1])
    assert found.discharge == CurrentLimit(pytest.approx(discharge[0]), discharge[1])


def test_a_heavy_discharge_leaves_the_charge_limit_as_it_is_at_rest():
    at_rest = limits(cells_v=(4.17, 4.17)).charge
    under_load = limits(cells_v=(4.17 - 40 * 0.002,) * 2, current_a=-40.0).charge
    assert under_load == CurrentLimit(pytest.approx(at_rest.current_a), "cell voltage")
    assert 0 < at_rest.current_a < 9


def test_a_limit_falls_at_once_and_rises_slowly():
    limiter = CurrentLimiter(limit_settings())
    limiter.update(**EASY)
    assert limiter.update(**EASY | {"temperatures_c": (-1.0,)}).charge.current_a == 0
    rising = limiter.update(**EASY | {"time_s": 30.0}).charge
    assert rising == CurrentLimit(pytest.approx(9 * (1 - 1 / math.e)), "ramping up")
    assert limiter.update(**EASY | {"time_s": 300.0}).charge == CurrentLimit(9, "rating")


@pytest.mark.parametrize(
    ("chemistry", "soc", "sign", "delay_s", "resistance"),
    [
        ("nmc", 0.9, 1, 0, 1),
        ("nmc", 0.9, 1, 10, 3),
        ("lfp", 0.95, 1, 3, 1),
        ("nmc", 0.15, -1, 3, 2),
    ],
)
def test_obeying_the_limit_holds_the_voltage_without_ringing(
    chemistry, soc, sign, delay_s, resistance
):
    bench = Bench(series=2, chemistry=chemistry, soc=soc)
    bench.pack.weaken_cell(2, capacity=1, resistance=resistance)
    bench.pack.hold_temperature(20)
    settings = limit_settings(chemistry)
    seen, volts = obey(bench, settings, sign=sign, seconds=900, delay_s=delay_s)
    amps = [limit.current_a for limit in seen]
    # At LFP's knee the current is cut, and recovers a little once as the cell relaxes.
    assert rebound(amps) < (0.6 if chemistry == "lfp" else 0.3)
    assert max(amps[450:]) - amps[450] < 0.15
    assert seen[-1].reason == "cell voltage"
    held_v = settings.cell_max_v if sign > 0 else settings.cell_min_v
    assert volts[-1] == pytest.approx(held_v, abs=0.01)
    assert max(sign * (v - held_v) for v in volts) < 0.06


@given(st.floats(), st.floats(), st.floats(), st.floats(0, 1))
def test_a_limit_lies_between_zero_and_its_rating(volts, celsius, amps, soc):
    found = limits(
        cells_v=(volts,), temperatures_c=(celsius,), current_a=amps, charge=ChargeState(soc=soc)
    )
    assert 0 <= found.charge.current_a <= 9
    assert 0 <= found.discharge.current_a <= 50


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"discharge_a": -50}, "discharge_a must be above 0"),
        ({"charge_min_c": math.nan}, "charge_min_c must be a number"),
        ({"cell_min_v": 4.5}, r"cell_min_v \(4.5\) must be below cell_max_v"),
    ],
)
def test_conflicting_settings_are_refused(changes, complaint):
    with pytest.raises(ConfigError, match=complaint):
        limit_settings(**changes)
