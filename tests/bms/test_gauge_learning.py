"""What the gauge learns of a cell that it has no model of, and what it shows meanwhile."""

import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest

from packhal.bms.gauge import DEFAULT_MODELS, CountingGauge, GaugeInput, ModelGauge, load_cell_model
from packhal.fakes.pack import CellModel
from packhal.hal import ConfigError
from support.gauged_pack import PACK_AH, Bench
from support.supervised import Supervised

RELEASED = json.loads((Path(__file__).parents[1] / "data" / "gauge-states-v1.json").read_text())
BOTH = pytest.mark.parametrize("kind", ["model", "counting"])


def cell(curve):
    return CellModel(list(curve), list(curve.values()), 0.02, 0.01, 40.0)


# None of these is a curve that the gauge knows.
FLAT = cell({-0.02: 2.0, 0: 3.0, 0.03: 3.6, 0.1: 3.72, 0.5: 3.86, 0.8: 4.0, 1: 4.19, 1.1: 4.5})
LIHV = cell({-0.02: 2.0, 0: 3.0, 0.04: 3.65, 0.4: 3.83, 0.7: 4.05, 1: 4.34, 1.1: 4.6})
SODIUM = cell({-0.02: 1.0, 0: 1.6, 0.1: 2.3, 0.4: 2.9, 0.7: 3.4, 1: 3.94, 1.1: 4.3})


def gauge_for(kind="model", chemistry="nmc", cells=1, capacity_ah=PACK_AH):
    if kind == "counting":
        return CountingGauge(chemistry=chemistry, cells=cells, capacity_ah=capacity_ah)
    model = load_cell_model(DEFAULT_MODELS[chemistry])
    return ModelGauge(model, cells=cells, capacity_ah=capacity_ah, stand_in=True)


def restarted(gauge, **changes):
    again = gauge_for(**changes)
    again.restore(json.loads(json.dumps(gauge.save(), allow_nan=False)))
    return again


def discharge(bench, gauge, *, to_v=3.0, amps=6.0, **told):
    """The states on the way to the cut-off, and the charge that was drawn."""
    bench.draw(-amps)
    states, before_ah = [], bench.pack.charge_ah
    while not states or min(bench.pack.cells_v) > to_v:
        step_s = 120 if min(bench.pack.socs) > 0.1 and states else 20
        states.append(gauge.update(replace(bench.step(step_s), **told)))
    return states, before_ah - bench.pack.charge_ah


def charge(bench, gauge, *, to_v=4.2, **told):
    bench.draw(0)
    bench.pack.connect_charger(6.0, to_v * bench.pack.series)
    states = [gauge.update(replace(bench.step(60), **told))]
    while bench.pack.current_a > 0.02 * PACK_AH:
        states.append(gauge.update(replace(bench.step(120), **told)))
    bench.draw(0)
    return [*states, *(gauge.update(replace(bench.step(60), **told)) for _ in range(5))]


def single(chemistry, soc=1.0, **options):
    return Bench(series=1, chemistry=chemistry, soc=soc, soc_spread=0, **options)


@pytest.mark.parametrize("health", [1.0, 0.6])
def test_an_unknown_cell_shows_empty_at_its_cut_off_and_is_known_a_cycle_later(health):
    bench, gauge = single(FLAT), gauge_for()
    bench.pack.weaken_cell(1, capacity=health, resistance=1)
    gauge.update(bench.step(0))
    states, _ = discharge(bench, gauge)
    assert states[-1].soc < 0.03
    assert max(state.remaining_ah for state in states) < 1.05 * PACK_AH
    charged = charge(bench, gauge)
    assert all(b.soc >= a.soc for a, b in pairwise(charged[:-5]))
    assert charged[-1].full
    assert not charged[0].full
    gauge = restarted(gauge)
    promised = gauge.update(bench.step(86400))
    states, delivered_ah = discharge(bench, gauge)
    assert promised.remaining_ah == pytest.approx(delivered_ah, rel=0.05)
    assert states[-1].cells_capacity_ah[0] == pytest.approx(health * PACK_AH, rel=0.07)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_shallow_cycling_without_a_rest_finds_the_offset_and_keeps_the_count(sign):
    bench, gauge = single(FLAT, offset_a=sign * PACK_AH / 200), gauge_for()
    gauge.update(bench.step(0))
    bench.run(gauge, -2.5, 3600, step_s=240)
    for amps in (-1.25, 1.25) * 6:
        bench.run(gauge, amps, 4 * 3600, step_s=240)
    soc, sigma = gauge.rated_soc()
    # Counting alone would be 24 points off by now.
    assert abs(soc - bench.soc) < min(0.02, 2 * sigma)


@pytest.mark.parametrize("offset_a", [0.1, -0.1])
def test_open_fets_tell_an_offset_from_a_standby_drain(offset_a):
    bench, gauge = single("lfp", offset_a=offset_a), gauge_for(chemistry="lfp")
    gauge.update(replace(bench.step(0), disconnected=True))
    bench.run(gauge, -12, 1300, step_s=50)
    state = bench.run(gauge, -0.06, 40 * 3600, step_s=900)
    # The drain took 19 points, and the offset would have counted for 32.
    assert state.soc == pytest.approx(bench.soc, abs=0.05)


@BOTH
def test_nothing_is_counted_through_open_fets_unless_one_has_failed(kind):
    gauge = gauge_for(kind)
    gauge.update(GaugeInput(0, (3.7,), 0.1, disconnected=True))
    assert gauge.update(GaugeInput(60, (3.7,), 0.1, disconnected=True)).throughput_ah == 0
    assert gauge.update(GaugeInput(120, (3.6,), -6.0, disconnected=True)).throughput_ah > 0


def test_a_rest_that_was_not_logged_is_not_counted_at_the_next_current():
    bench, gauge = single("lfp"), gauge_for(chemistry="lfp")
    bench.run(gauge, -12, 1500, step_s=50)
    bench.run(gauge, 0, 100)
    bench.step(86400)
    assert bench.run(gauge, -12, 200).soc == pytest.approx(bench.soc, abs=0.03)


def test_cold_and_load_shorten_what_is_left_but_leave_the_percentage():
    def usable_ah(amps, ambient_c):
        bench, gauge = single("nmc", ambient_c=ambient_c), gauge_for()
        bench.pack.hold_temperature(ambient_c)
        gauge.update(replace(bench.step(0), empty_v=3.1))
        states, delivered_ah = discharge(bench, gauge, to_v=3.1, amps=amps, empty_v=3.1)
        state = next(state for state in states if state.counted_ah < -0.3 * PACK_AH)
        assert state.soc == pytest.approx(1 + state.counted_ah / PACK_AH, abs=0.04)
        assert state.remaining_ah == pytest.approx(delivered_ah + state.counted_ah, abs=1.2)
        assert states[-1].soc < 0.03
        return state.remaining_ah - state.counted_ah

    assert usable_ah(20, 0) < usable_ah(5, 25) - 1


@BOTH
def test_time_to_empty_is_right_ten_seconds_into_a_load_and_steady_under_pulses(kind):
    bench, gauge = single("nmc"), gauge_for(kind)
    bench.run(gauge, 0, 300)
    assert bench.run(gauge, -PACK_AH, 10, step_s=1).time_to_empty_s == pytest.approx(3600, rel=0.12)
    times_s = [bench.run(gauge, amps, 5, step_s=1).time_to_empty_s for amps in (0, -12) * 30]
    assert max(times_s[-10:]) < 1.2 * min(times_s[-10:])


@pytest.mark.parametrize(("model", "empty_v", "full_v"), [(LIHV, 3.0, 4.35), (SODIUM, 1.8, 3.95)])
@BOTH
def test_an_unusual_window_is_full_and_empty_at_its_own_ends(kind, model, empty_v, full_v):
    bench, gauge, window = (
        single(model, 0.7),
        gauge_for(kind),
        {"empty_v": empty_v, "full_v": full_v},
    )
    first = gauge.update(replace(bench.step(0), **window))
    assert first.soc == pytest.approx(0.7, abs=0.15)
    full = charge(bench, gauge, to_v=full_v, **window)[-1]
    assert full.full
    assert full.soc > 0.97
    states, delivered_ah = discharge(bench, gauge, to_v=empty_v, **window)
    middle = states[len(states) // 3]
    drawn_ah = full.counted_ah - middle.counted_ah
    assert middle.soc == pytest.approx(1 - drawn_ah / delivered_ah, abs=0.1)
    assert states[-1].soc < 0.05


def test_a_lower_charge_voltage_is_full_and_holds_less():
    bench, gauge = single("nmc", 0.5), gauge_for()
    full = charge(bench, gauge, to_v=4.05, empty_v=3.0, full_v=4.05)[-1]
    assert full.full
    assert full.soc > 0.97
    assert full.remaining_ah == pytest.approx(bench.soc * PACK_AH, rel=0.1)


@BOTH
def test_a_pack_that_protection_holds_off_as_empty_shows_nothing_left(kind):
    gauge = gauge_for(kind)
    assert gauge.update(GaugeInput(0, (3.4,), 0.0)).soc > 0.05
    state = gauge.update(GaugeInput(1, (3.4,), 0.0, cut_off="empty"))
    assert state.soc == state.remaining_ah == 0


@BOTH
def test_a_charge_that_was_set_holds_and_outlives_a_restart(kind):
    bench, gauge = Bench(series=3, chemistry="lfp", soc=0.4), gauge_for(kind, "lfp", cells=3)
    unsure = bench.run(gauge, 0, 60)
    gauge.set_soc(0.4)
    state = bench.run(gauge, 0, 300, step_s=30)
    assert state.soc == pytest.approx(0.4, abs=0.01)
    assert state.soc_sigma < unsure.soc_sigma / 2
    again = restarted(gauge, kind=kind, chemistry="lfp", cells=3)
    assert bench.run(again, 0, 60).soc == pytest.approx(0.4, abs=0.015)
    with pytest.raises(ConfigError, match="between 0 and 1"):
        gauge.set_soc(40)


@BOTH
def test_a_corrected_rating_keeps_the_counters_and_what_was_learned(kind):
    bench, gauge = single(FLAT), gauge_for(kind)
    bench.pack.weaken_cell(1, capacity=0.85, resistance=1)
    discharge(bench, gauge)
    before = charge(bench, gauge)[-1]
    assert (
        before.energy_in_wh > before.energy_out_wh == pytest.approx(0.85 * PACK_AH * 3.8, rel=0.05)
    )
    after = restarted(gauge, kind=kind, capacity_ah=11.5).update(bench.step(1))
    for counter in ("throughput_ah", "energy_in_wh", "energy_out_wh"):
        assert getattr(after, counter) == getattr(before, counter)
    assert after.soc == pytest.approx(before.soc, abs=0.01)
    if kind == "model":
        assert after.cells_capacity_ah == pytest.approx(before.cells_capacity_ah, rel=0.01)
        assert after.remaining_ah == pytest.approx(before.remaining_ah, rel=0.02)


def test_a_rating_that_is_corrected_before_anything_is_learned_is_believed():
    bench, gauge = single("nmc"), gauge_for(capacity_ah=4)
    bench.run(gauge, 0, 60)
    assert restarted(gauge).update(bench.step(1)).remaining_ah == pytest.approx(PACK_AH, rel=0.1)


@BOTH
def test_a_state_that_the_release_saved_is_carried_over(kind):
    state, cells_v = RELEASED[kind]["state"], tuple(RELEASED[kind]["cells_v"])
    gauge = gauge_for(kind, cells=4)
    gauge.restore(state)
    gauge = restarted(gauge, kind=kind, cells=4)
    *_, after = [
        gauge.update(GaugeInput(time_s, cells_v, 0.0, 25.0)) for time_s in range(0, 200, 10)
    ]
    assert after.throughput_ah == state["throughput_ah"]
    assert after.soc == pytest.approx(state["shown_soc"], abs=0.02)
    assert not after.saved_state_was_stale
    if kind == "model":
        assert after.cells_capacity_ah[0] == pytest.approx(13.5, rel=0.03)


def test_a_capacity_that_the_release_learned_far_above_the_rating_is_dropped():
    state, cells_v = RELEASED["model"]["state"], tuple(RELEASED["model"]["cells_v"])
    gauge = gauge_for(cells=4)
    gauge.restore(state | {"beliefs": [each | {"capacity_ah": 20.4} for each in state["beliefs"]]})
    after = gauge.update(GaugeInput(0, cells_v, 0.0))
    assert after.cells_capacity_ah == (None,) * 4
    assert after.remaining_ah < 0.8 * PACK_AH


def test_another_model_takes_over_the_charge_and_the_capacity():
    bench, gauge = single("nmc"), gauge_for()
    bench.pack.weaken_cell(1, capacity=0.8, resistance=1)
    discharge(bench, gauge)
    before = bench.run(gauge, 6, 3600, step_s=120)
    fitted = ModelGauge(load_cell_model("panasonic-18650pf"), cells=1, capacity_ah=PACK_AH)
    fitted.restore(gauge.save())
    after = fitted.update(bench.step(1))
    assert after.cells_soc == pytest.approx(before.cells_soc, abs=0.03)
    assert after.cells_capacity_ah == pytest.approx(before.cells_capacity_ah, rel=0.03)


def test_the_saved_state_of_fifteen_cells_is_small_even_while_all_is_in_doubt():
    bench, gauge = Bench(series=15), gauge_for(cells=15)
    gauge.update(bench.step(0))
    assert len(json.dumps(gauge.save())) < 32_000


def test_well_balanced_cells_are_no_evidence_of_a_flat_curve():
    bench = Bench(series=10, soc=0.6, soc_spread=0)
    assert bench.run(gauge_for(cells=10), 0, 60).soc == pytest.approx(0.6, abs=0.08)


@BOTH
def test_an_interrupted_charge_is_not_taken_for_a_full_one(kind):
    gauge = gauge_for(kind, "lfp")
    for time_s in range(0, 300, 10):
        gauge.update(GaugeInput(time_s, (3.44 + time_s / 7500,), PACK_AH))
    # The voltage outlasts the current, and the sensor reads a little high.
    for time_s, volts in enumerate((3.45, 3.44, 3.435, 3.43, 3.42, 3.41), start=291):
        assert not gauge.update(GaugeInput(time_s, (volts,), PACK_AH / 100)).full


def test_a_burst_of_current_does_not_empty_the_gauge():
    bench, gauge = single("nmc"), gauge_for()
    gauge.update(bench.step(0))
    before = bench.run(gauge, -6, 2700, step_s=100).soc
    bench.run(gauge, -6 * PACK_AH, 10, step_s=1)
    assert bench.run(gauge, -6, 20, step_s=1).soc == pytest.approx(before - 0.02, abs=0.02)


@pytest.mark.parametrize(("soc", "empty"), [(0.12, True), (0.6, False)])
def test_a_peak_that_reaches_the_cut_off_ends_only_a_discharge_that_is_nearly_over(soc, empty):
    bench, gauge = single("nmc"), gauge_for()
    gauge.update(replace(bench.step(0), empty_v=3.0))
    while bench.soc > soc:
        for amps in (-2, -8):
            bench.draw(amps)
            before = gauge.update(replace(bench.step(30), empty_v=3.0))
    assert before.soc > 0.05
    after = gauge.update(replace(bench.step(1), cells_v=(3.0,), empty_v=3.0))
    assert (after.soc < 0.01) == empty


def test_an_unsure_figure_does_not_climb_while_next_to_nothing_flows():
    bench, gauge = single("lfp", soc=0.6), gauge_for(chemistry="lfp")
    first = gauge.update(bench.step(0))
    later = bench.run(gauge, 0.05 * PACK_AH, 60, step_s=1)
    assert later.soc < first.soc + 0.004


def test_the_supervisor_gives_the_gauge_a_zero_before_it_closes_the_fets(monkeypatch):
    gauge = gauge_for(cells=10)
    update = gauge.update

    def read_high(sample):
        current_a = None if sample.current_a is None else sample.current_a + 0.1
        return update(replace(sample, current_a=current_a))

    monkeypatch.setattr(gauge, "update", read_high)
    monkeypatch.setattr("support.supervised.CountingGauge", lambda **_: gauge)
    rig = Supervised()
    rig.run(4)
    assert rig.fets == (True, True)
    assert gauge.save()["offset_a"] == pytest.approx(0.1, abs=0.01)
