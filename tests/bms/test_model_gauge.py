import json
import math
import random
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packhal.bms.gauge import DEFAULT_MODELS, CountingGauge, GaugeInput, ModelGauge, load_cell_model
from packhal.hal import ConfigError
from support.gauged_pack import PACK_AH, Bench, cycle_partly, fitted_model

BIASED = {"gain": 1.01, "offset_a": PACK_AH / 100}


def gauge_for(chemistry="nmc", cells=3):
    return ModelGauge(fitted_model(chemistry), cells=cells, capacity_ah=PACK_AH)


def stand_in_for(chemistry, cells=3):
    model = load_cell_model(DEFAULT_MODELS[chemistry])
    return ModelGauge(model, cells=cells, capacity_ah=PACK_AH, stand_in=True)


def restarted(gauge, chemistry):
    again = gauge_for(chemistry)
    again.restore(json.loads(json.dumps(gauge.save(), allow_nan=False)))
    return again


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize("soc", [0.02, 1.0])
@pytest.mark.slow
def test_either_end_is_recognised_from_the_first_sample(chemistry, soc):
    bench = Bench(series=3, chemistry=chemistry, soc=soc, soc_spread=0)
    state = gauge_for(chemistry).update(bench.step(0))
    assert state.soc == pytest.approx(soc, abs=0.02)
    assert state.soc_sigma < 0.04


@pytest.mark.parametrize(("amps", "ambient_c"), [(-12, 25), (6, 25), (-12, 0)])
def test_a_start_under_load_settles(amps, ambient_c):
    bench = Bench(series=3, soc=0.6, ambient_c=ambient_c, **BIASED)
    bench.draw(amps)
    bench.step(300)
    state = bench.run(gauge_for(), amps, 900)
    assert abs(state.soc - bench.soc) < min(0.02, 2 * state.soc_sigma)


def test_on_the_lfp_plateau_it_admits_doubt_until_the_curve_bends():
    bench, gauge = Bench(series=3, chemistry="lfp", soc=0.55), gauge_for("lfp")
    assert bench.run(gauge, 0, 60).soc_sigma > 0.05
    state = bench.run(gauge, -4, 5400)
    assert state.soc == pytest.approx(bench.soc, abs=0.02)
    assert state.soc_sigma < 0.02


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_days_of_partial_cycling_with_a_biased_sensor_do_not_drift(sign):
    bench = Bench(series=3, gain=1 + 0.01 * sign, offset_a=sign * PACK_AH / 100)
    run = list(cycle_partly(bench, gauge_for(), days=1.5, step_s=60))[10:]
    assert max(abs(error) for _, error in run) < 0.03
    assert not any(state.weak_cells for state, _ in run)
    assert abs(run[-1][0].counted_ah - bench.pack.charge_ah) > 0.3 * PACK_AH


def test_a_standby_drain_is_not_taken_for_an_offset():
    bench, gauge = Bench(series=3, chemistry="lfp", soc=1.0, soc_spread=0), gauge_for("lfp")
    bench.run(gauge, -12, 1300)
    state = bench.run(gauge, -PACK_AH / 100, 20 * 3600, step_s=240)
    # Ignoring the drain would leave the figure 20 points high.
    assert -0.08 < state.soc - bench.soc < 0.02


def test_an_offset_is_zeroed_at_rest():
    bench = Bench(series=3, chemistry="lfp", soc=1.0, soc_spread=0, **BIASED)
    gauge = gauge_for("lfp")
    bench.run(gauge, -12, 1900)
    before = bench.run(gauge, 0, 600)
    # With no voltages to help, three hours of this offset would count as three points.
    for _ in range(90):
        state = gauge.update(replace(bench.step(120), cells_v=None))
    assert state.soc == pytest.approx(before.soc, abs=0.012)


def test_health_is_unknown_at_first_and_then_names_the_weak_cell():
    bench, gauge = Bench(series=4, **BIASED), gauge_for(cells=4)
    bench.pack.weaken_cell(3, capacity=0.8, resistance=1.5)
    rested = bench.run(gauge, 0, 600)
    assert rested.cells_capacity_ah == rested.cells_resistance_ohm == (None,) * 4
    *_, (state, _) = cycle_partly(bench, gauge, days=1, step_s=60)
    assert state.weak_cells == (3,)
    assert state.cells_capacity_ah == pytest.approx(bench.pack.capacities_ah, rel=0.04)
    # The fake's 10 s resistance: (0.075 + 0.042 * (1 - exp(-1/3))) ohm Ah.
    sound_ohm = 0.0869 / PACK_AH
    expected_ohm = [sound_ohm, sound_ohm, 1.5 * sound_ohm, sound_ohm]
    assert state.cells_resistance_ohm == pytest.approx(expected_ohm, rel=0.2)
    after = gauge_for(cells=4)
    after.restore(gauge.save())
    assert after.update(bench.step(1)).weak_cells == (3,)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_stand_in_model_is_honest_about_a_cell_of_another_make(chemistry):
    bench = Bench(series=3, chemistry=chemistry, **BIASED)
    run = list(cycle_partly(bench, stand_in_for(chemistry), days=0.7, step_s=60))
    assert sum(abs(error) <= 2 * state.soc_sigma for state, error in run) > 0.9 * len(run)
    assert max(abs(error) for _, error in run[len(run) // 2 :]) < 0.09


def test_uneven_steps_and_missing_voltages_do_no_harm():
    bench, gauge, rng = Bench(series=3, soc=0.9), gauge_for(), random.Random(0)
    bench.run(gauge, 0, 60)
    for step in range(1500):
        if step % 50 == 0:
            bench.draw(rng.uniform(-15, 3))
        sample = bench.step(rng.choice((0, 0.01, 0.25, 1, 9)) if step > 300 else 0.01)
        state = gauge.update(replace(sample, cells_v=None) if rng.random() < 0.3 else sample)
    assert state.soc == pytest.approx(bench.soc, abs=0.01)


@pytest.mark.parametrize("reported_a", [None, 0.0], ids=["sensor lost", "gap in the log"])
def test_charge_that_moved_unseen_is_found_again_without_a_jump(reported_a):
    bench, gauge = Bench(series=3, soc=0.8), gauge_for()
    before = bench.run(gauge, 0, 600)
    bench.draw(-5)
    bench.step(3600)
    bench.draw(0)
    blind = gauge.update(replace(bench.step(300), current_a=reported_a))
    assert blind.soc_sigma > 3 * before.soc_sigma or blind.soc == pytest.approx(bench.soc, abs=0.03)
    states = [gauge.update(bench.step(1)) for _ in range(1000)]
    assert max(abs(b.soc - a.soc) for a, b in pairwise(states)) < 0.001
    assert all(abs(state.soc - bench.soc) < 2 * state.soc_sigma for state in states)
    assert states[-1].soc == pytest.approx(bench.soc, abs=0.01)


@pytest.mark.parametrize("counted_s", [0, 300])
@pytest.mark.parametrize("kind", ["model", "counting"])
def test_without_a_current_the_figure_follows_the_voltage(kind, counted_s):
    bench, counting = Bench(series=3, soc=0.9), {"chemistry": "nmc", "capacity_ah": PACK_AH}
    gauge = stand_in_for("nmc") if kind == "model" else CountingGauge(cells=3, **counting)
    bench.draw(-4)
    for second in range(0, 7200, 5):
        sample = bench.step(5)
        state = gauge.update(sample if second < counted_s else replace(sample, current_a=None))
        assert abs(state.soc - bench.soc) < 2 * state.soc_sigma
    assert state.soc == pytest.approx(bench.soc, abs=0.06)
    assert 0.08 < state.soc_sigma < 0.25
    assert state.time_to_empty_s is None


def test_the_shown_figure_outlives_a_restart_while_it_catches_up():
    bench, gauge = Bench(series=3, chemistry="lfp", soc=0.9), gauge_for("lfp")
    before = bench.run(gauge, -25, 120)
    assert abs(before.soc - min(before.cells_soc)) > 0.02
    assert restarted(gauge, "lfp").update(bench.step(0)).soc == pytest.approx(before.soc)


def test_a_filter_that_is_sure_and_wrong_starts_again():
    bench, gauge = Bench(series=3, chemistry="lfp", soc=1.0, soc_spread=0), gauge_for("lfp")
    bench.run(gauge, -12, 1800)
    bench.pack.set_soc(0.03)
    assert bench.run(gauge, 0, 1500).soc == pytest.approx(0.03, abs=0.02)


def test_balancing_is_counted_for_the_cell_that_it_drains():
    bench, gauge = Bench(series=3, soc_spread=0), gauge_for()
    bench.run(gauge, 0, 60)
    for _ in range(360):
        state = gauge.update(replace(bench.step(10), cells_v=None, bleed_a=(0, 0.63, 0)))
    assert state.cells_soc[0] - state.cells_soc[1] == pytest.approx(0.05, abs=0.003)


def test_without_a_temperature_a_cold_pack_is_still_covered():
    bench, gauge = Bench(series=3, soc=0.8, ambient_c=0), gauge_for()
    for amps in (0, -12, -3, -20, -6) * 4:
        bench.draw(amps)
        for _ in range(10):
            state = gauge.update(replace(bench.step(10), temperature_c=None))
    assert abs(state.soc - bench.soc) < min(0.03, 2 * state.soc_sigma)


def test_a_restart_on_the_plateau_keeps_the_charge():
    bench, gauge = Bench(series=3, chemistry="lfp", soc=1.0, soc_spread=0), gauge_for("lfp")
    before = bench.run(gauge, -12, 1500)
    bench.run(gauge, 0, 300)
    again = restarted(restarted(gauge, "lfp"), "lfp")
    assert again.update(replace(bench.step(1), cells_v=None)).soc is None
    assert again.rated_soc() is None
    state = bench.run(again, 0, 300)
    assert state.soc == pytest.approx(bench.soc, abs=0.01)
    assert state.soc_sigma < 0.035
    assert not state.saved_state_was_stale
    assert state.throughput_ah == pytest.approx(before.throughput_ah)


def test_a_restart_just_after_a_heavy_load_is_not_taken_for_stale():
    bench, gauge = Bench(series=3, soc=1.0, soc_spread=0), gauge_for()
    bench.run(gauge, 0, 20)
    bench.run(gauge, -30, 600)
    state = bench.run(restarted(gauge, "nmc"), 0, 200, step_s=2)
    assert not state.saved_state_was_stale
    assert state.soc == pytest.approx(bench.soc, abs=0.015)


@pytest.mark.parametrize(("chemistry", "now"), [("nmc", 0.35), ("nmc", 0.8), ("lfp", 1.0)])
def test_a_stale_state_is_recognised(chemistry, now):
    bench = Bench(series=3, chemistry=chemistry, soc=1.0, soc_spread=0)
    gauge = gauge_for(chemistry)
    bench.run(gauge, -12, 1500)
    bench.run(gauge, 0, 300)
    bench.pack.set_soc(now)
    state = bench.run(restarted(gauge, chemistry), 0, 600)
    assert state.saved_state_was_stale
    assert state.soc == pytest.approx(now, abs=0.02)


def test_a_state_saved_before_any_reading_restores():
    assert restarted(gauge_for(), "nmc").update(Bench(series=3).step(0)).soc > 0.5


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"version": 3}, "upgrade packhal"),
        ({"version": None}, "no version"),
        ({"cells": 4}, "another pack"),
        (CountingGauge(chemistry="nmc", cells=3, capacity_ah=PACK_AH).save(), "its kind"),
        ({"summary": []}, "cells are missing"),
        ({"throughput_ah": math.nan}, "damaged: throughput_ah"),
    ],
)
def test_a_bad_saved_state_is_refused(changes, complaint):
    with pytest.raises(ConfigError, match=complaint):
        gauge_for().restore(gauge_for().save() | changes)


def test_rated_charge_counts_down_from_full_whatever_the_cell_holds():
    bench, gauge = Bench(series=1, soc=1.0, soc_spread=0), gauge_for(cells=1)
    bench.pack.weaken_cell(1, capacity=0.8, resistance=1)
    gauge.update(bench.step(0))
    state = bench.run(gauge, -PACK_AH / 2, 5040)
    assert gauge.rated_soc()[0] == pytest.approx(0.3, abs=0.02)
    assert state.soc == pytest.approx(bench.soc, abs=0.03)


wild = st.floats() | st.none()
readings = st.tuples(
    st.sampled_from([0.0, 0.25, 11.0, 400.0, 1e7, -5.0]),
    st.floats(0.9, 5.1) | wild,
    st.floats(-1e4, 1e4) | wild,
    st.floats(-120, 220) | wild,
)


@settings(max_examples=50)
@given(st.sampled_from(["nmc", "lfp"]), st.lists(readings, max_size=40))
@pytest.mark.filterwarnings("error")
def test_any_readings_give_a_figure_in_range_and_a_state_that_restores(chemistry, samples):
    gauge, time_s = stand_in_for(chemistry, cells=2), 0.0
    for step_s, volts, amps, celsius in samples:
        time_s += step_s
        state = gauge.update(GaugeInput(time_s, (volts and (volts, 3.3)) or None, amps, celsius))
        if state.soc is not None:
            assert 0 <= state.soc <= 1
            assert 0 < state.soc_sigma < 1.2
            assert all(map(math.isfinite, (*gauge.rated_soc(), state.remaining_wh)))
    stand_in_for(chemistry, cells=2).restore(gauge.save())
