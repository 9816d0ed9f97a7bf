import math

import pytest

from packhal.bms.insulation import InsulationMonitor, InsulationSettings, Status, Trace, solve
from packhal.drivers.ads7950 import ADS7950, Range
from packhal.drivers.boards.correction import Correction
from packhal.drivers.boards.tida01513 import TIDA01513
from packhal.hal import ConfigError
from support.insulation_rig import (
    QUICK_CIRCUIT,
    alarm_after_fault,
    driving_v,
    first_fault,
    holds,
    make_rig,
    measure_random_pack,
    pulsed,
)

OPEN = (False, False)
LARGE_Y = {"c_pos_f": 1e-6, "c_neg_f": 1e-6}
NO_Y = {"c_pos_f": 1e-9, "c_neg_f": 1e-9}
BRIEF = InsulationSettings(max_phase_s=0.5)


def timed_measurement(rig):
    start_s = rig.clock.now()
    return rig.monitor.measure(), rig.clock.now() - start_s


@pytest.mark.parametrize("wiring", ["direct", "direct-low", "select-enable"])
def test_a_measurement_through_the_real_adc_driver(wiring):
    rig = make_rig(quick=False, settings=BRIEF, wiring=wiring, r_pos_ohm=8e5, r_neg_ohm=3e5, seed=2)
    result = rig.monitor.measure()
    assert (result.status, rig.monitor.settings) == (Status.OK, BRIEF)
    assert (result.r_pos.value, result.r_neg.value) == pytest.approx((8e5, 3e5), rel=0.02)
    assert result.capacitance.value == pytest.approx(200e-9, rel=0.02)
    assert (rig.fake.commanded, rig.fake.violations) == (OPEN, [])


def test_a_noiseless_adc_is_no_misfit():
    assert make_rig(quick=False, averages=1, **LARGE_Y).monitor.measure().status == Status.OK


def test_phases_follow_the_time_constant():
    rig = make_rig(r_pos_ohm=30e3, **LARGE_Y)
    durations_s = [timed_measurement(rig)[1] for _ in range(2)]
    rig.fake.r_pos_ohm = 10e6
    durations_s += [timed_measurement(rig)[1] for _ in range(2)]
    assert durations_s == pytest.approx([2.8, 1.3, 1.3, 4.3], abs=0.1)


def test_the_interval_holds_the_truth_on_boards_with_errors():
    held = 0
    for seed in range(10):
        pack, result = measure_random_pack(seed, circuit=QUICK_CIRCUIT)
        held += holds(result.r_pos, pack.r_pos_ohm) + holds(result.r_neg, pack.r_neg_ohm)
    assert held >= 17


@pytest.mark.parametrize(
    ("at_s", "side"),
    [(0.0, "pos"), (0.1, "pos"), (1.0, "neg"), (2.05, "neg"), (3.0, "pos"), (4.2, "neg")],
)
def test_the_alarm_comes_within_4_s_with_2_uf_and_no_ok_before_it(at_s, side):
    alarm_s, last_ok_s = alarm_after_fault(at_s, [side], seed=1, **LARGE_Y)
    assert alarm_s < 3.8  # The supervisor looks every 0.2 s.
    assert last_ok_s <= 0


@pytest.mark.parametrize("side", ["pos", "neg"])
def test_a_fault_between_two_settled_phases_is_not_ok(side):
    rig = make_rig(settings=BRIEF, **NO_Y)
    rig.fake.lines[1].watch(lambda _: setattr(rig.fake, f"r_{side}_ohm", 30e3))
    assert rig.monitor.measure().status == Status.UNKNOWN
    assert rig.monitor.measure().status == Status.FAULT


@pytest.mark.parametrize("side", ["pos", "neg"])
@pytest.mark.parametrize("seed", range(3))
def test_a_dead_short(side, seed):
    rig = make_rig(settings=BRIEF, seed=seed, **{f"r_{side}_ohm": 0.0})
    assert rig.monitor.measure().reason.startswith(f"dead short from the {side}")


def at_low_voltage(battery_v, seed, **ohms):
    """Seeds 0 and 3 give the ADC an offset near each of its limits."""
    return make_rig(
        quick=False, averages=1, settings=BRIEF, battery_v=battery_v, seed=seed, **NO_Y, **ohms
    )


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize(("battery_v", "side"), [(42, "neg"), (48, "pos"), (96, "neg")])
def test_a_dead_short_at_a_low_voltage_is_a_fault(battery_v, side, seed):
    monitor = at_low_voltage(battery_v, seed, **{f"r_{side}_ohm": 10.0}).monitor
    live = monitor.measure()
    columns = ("time_s", "s1", "s2", "iso_pos_v", "iso_neg_v", "battery_v")
    table = Trace(**{name: getattr(monitor.last_trace, name) for name in columns})
    assert (live.status, f"the {side}" in live.reason) == (Status.FAULT, True)
    # A table does not say its divider, so the ADC's offset can only widen its interval.
    assert solve(table).status == (Status.UNKNOWN if (battery_v, seed) == (42, 3) else Status.FAULT)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("ohms", [(100e3, 100e3), (50e3, 10e6), (math.inf, math.inf)])
def test_a_healthy_48_v_pack_is_ok(ohms, seed):
    result = at_low_voltage(48, seed, r_pos_ohm=ohms[0], r_neg_ohm=ohms[1]).monitor.measure()
    assert result.status == Status.OK
    assert holds(result.r_pos, ohms[0])


@pytest.mark.parametrize("ohms", [(30e3, 10e6), (45e3, 45e3)])
def test_a_48_v_pack_just_above_the_warning_limit_is_too_uncertain_and_no_fault(ohms):
    result = at_low_voltage(48, 0, r_pos_ohm=ohms[0], r_neg_ohm=ohms[1]).monitor.measure()
    assert result.reason.startswith("too uncertain")


def test_an_offset_that_calibration_took_out_is_not_taken_out_again():
    rig = at_low_voltage(48, seed=3)
    adc = ADS7950(rig.fake.spi, ranges=Range.DOUBLE)
    correction = Correction(offset=rig.board.read_uncorrected("voltage", 200) - 48)
    board = TIDA01513(adc, rig.board.switches, battery_ratio=200, correction=correction, averages=1)
    result = InsulationMonitor(board, rig.clock, BRIEF).measure()
    assert (abs(correction.offset) > 0.5, result.battery_v) == (True, pytest.approx(48, abs=0.1))


@pytest.mark.parametrize(
    ("side", "ohm", "length_s", "settings"),
    [
        ("pos", 5e3, 0.03, NO_Y),
        ("neg", 5e3, 0.1, LARGE_Y),
        ("pos", 30e3, 0.6, LARGE_Y | {"battery_v": driving_v}),
        ("neg", 100.0, 0.2, {"battery_v": 48}),
    ],
)
def test_a_brief_fault_is_found_by_its_second_time(side, ohm, length_s, settings):
    rig = make_rig(seed=2, **settings, **{f"r_{side}_ohm": pulsed(ohm, length_s, 1.0, 0.3)})
    result = first_fault(rig, until_s=2.0)
    assert f"the {side}" in result.reason
    assert holds(getattr(result, f"r_{side}"), ohm)


@pytest.mark.parametrize(
    ("ohms", "y"), [((10e6, 300e3), NO_Y), ((10e6, 300e3), LARGE_Y), ((300e3, 10e6), NO_Y)]
)
def test_a_change_between_healthy_values_ends_the_measurement_and_is_no_alarm(ohms, y):
    rig = make_rig(settings=InsulationSettings(max_phase_s=1), r_neg_ohm=ohms[0], seed=1, **y)
    rig.clock.call_at(0.2, lambda: setattr(rig.fake, "r_neg_ohm", ohms[1]))
    result, duration_s = timed_measurement(rig)
    assert (result.status, result.changed, duration_s < 0.7) == (Status.UNKNOWN, True, True)
    assert rig.monitor.measure().r_neg.value == pytest.approx(ohms[1], rel=0.03)


def test_one_wild_sample_is_no_fault():
    rig = make_rig(r_neg_ohm=pulsed(10.0, 0.003, 100, 0.3), **NO_Y)
    assert first_fault(rig, until_s=0.4) is None


@pytest.mark.parametrize("switch", [1, 2])
def test_no_switch_closes_beside_one_that_is_stuck_closed(switch):
    rig = make_rig()
    rig.fake.stick_switch(switch, True)
    result, duration_s = timed_measurement(rig)
    assert result.reason.startswith(f"S{switch} is stuck closed")
    assert len(rig.fake.switch_history) == 1
    assert duration_s == pytest.approx(0.5)


def test_s2_does_not_close_after_s1_has_welded():
    rig = make_rig(settings=BRIEF)
    rig.clock.call_at(0.3, lambda: rig.fake.stick_switch(1, True))
    assert rig.monitor.measure().reason.startswith("S1 is stuck closed")
    assert not any(s2 for _, _, s2 in rig.fake.switch_history)


def test_a_switch_that_closes_by_itself_ends_the_phase():
    rig = make_rig()
    rig.clock.call_at(1.0, lambda: rig.fake.stick_switch(2, True))
    assert rig.monitor.measure().reason.startswith("S2 is stuck closed")
    assert rig.fake.switch_history[-1][0] < 1.05


@pytest.mark.parametrize("switch", [1, 2])
@pytest.mark.parametrize("y", [NO_Y, LARGE_Y])
def test_a_switch_stuck_open(switch, y):
    rig = make_rig(settings=BRIEF, seed=3, **y)
    rig.fake.stick_switch(switch, False)
    result = rig.monitor.measure()
    assert result.status == Status.UNKNOWN
    assert result.reason.startswith(f"S{switch} seems stuck open")


def test_a_low_battery_closes_no_switch():
    rig = make_rig(battery_v=20.0)
    assert "too low" in rig.monitor.measure().reason
    assert len(rig.fake.switch_history) == 1


def test_a_saturated_amplifier():
    rig = make_rig(battery_v=800.0, r_neg_ohm=50e3, seed=1)
    result = rig.monitor.measure()
    assert (result.status, rig.fake.commanded) == (Status.UNKNOWN, OPEN)
    assert "saturated" in result.reason


def test_a_lost_sample_is_taken_again_but_a_lost_adc_is_unknown_until_it_is_back():
    rig = make_rig(quick=False, settings=BRIEF, averages=1)
    rig.fake.spi.faults.inject("stuck-low", after=50)
    assert rig.monitor.measure().status == Status.OK
    rig.fake.spi.faults.inject("stuck-low", after=50, count=None)
    assert "all zeros" in rig.monitor.measure().reason
    assert (rig.fake.commanded, rig.monitor.last_trace) == (OPEN, None)
    rig.fake.spi.faults.clear()
    assert rig.monitor.measure().status == Status.OK


def test_a_host_that_stalls_past_the_lease_gives_unknown():
    rig = make_rig(quick=False, averages=1)
    faults = rig.fake.spi.faults
    faults.before_operation = lambda: rig.clock.sleep(1.0 * (faults.operations == 50))
    assert "opened by itself" in rig.monitor.measure().reason


def test_an_interrupt_leaves_both_open():
    def interrupt():
        assert rig.fake.commanded == (True, False)
        raise KeyboardInterrupt

    rig = make_rig()
    rig.clock.call_at(1.0, interrupt)
    with pytest.raises(KeyboardInterrupt):
        rig.monitor.measure()
    assert rig.fake.commanded == OPEN


@pytest.mark.parametrize(("at_s", "battery_v"), [(0.01, 400), (0.3, 400), (0.8, 400), (0.2, 0)])
def test_stop_from_another_job(at_s, battery_v):
    rig = make_rig(settings=BRIEF, battery_v=battery_v)
    results = []
    task = rig.clock.spawn(lambda: results.append(rig.monitor.measure()), "insulation")
    rig.clock.sleep(at_s)
    assert not rig.monitor.stopped
    rig.monitor.stop()
    assert task.join(0.02)
    assert (results[0].status, rig.fake.commanded) == (Status.UNKNOWN, OPEN)
    result, duration_s = timed_measurement(rig)
    assert ("stopped" in result.reason, duration_s) == (True, 0)


def test_insulation_too_good_to_measure_is_ok():
    result = make_rig(r_pos_ohm=math.inf, r_neg_ohm=math.inf, seed=4).monitor.measure()
    assert result.status == Status.OK
    assert min(result.r_pos.low, result.r_neg.low) > 100e6


def test_the_dead_time_must_cover_the_switches():
    with pytest.raises(ConfigError, match="dead_time_s"):
        make_rig(settings=InsulationSettings(switch_time_s=0.02))
