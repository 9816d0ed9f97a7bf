"""From the fake bridge to the supervisor's faults and events."""

from types import SimpleNamespace

import pytest

from packhal.bms.insulation import Estimate, InsulationResult, InsulationSettings, Status
from packhal.bms.supervisor import Supervisor
from packhal.fakes.clock import VirtualClock
from support.insulation_rig import make_rig, pulsed

SMALL_Y = {"c_pos_f": 10e-9, "c_neg_f": 10e-9}


def supervise(duration_s, **rig_settings):
    rig = make_rig(**rig_settings)
    with Supervisor(rig.clock, insulation=rig.monitor) as supervisor:
        return list(supervisor.cycles(duration_s))


def events(snapshots):
    return [(str(event.kind), event.cause) for each in snapshots for event in each.events]


@pytest.mark.parametrize(("side", "name"), [("pos", "positive"), ("neg", "negative")])
def test_a_dead_short_at_48_v_trips_within_4_s_and_names_its_side(side, name):
    short = {f"r_{side}_ohm": 10.0}
    *_, last = supervise(4, quick=False, averages=1, battery_v=48, seed=3, **short)
    assert last.faults == ("insulation_low",)
    assert f"the {name} terminal" in last.reasons["insulation_low"]


def test_a_fault_of_1_s_trips():
    snapshots = supervise(4, r_pos_ohm=pulsed(5e3, 1.0, 12.0, 1.0), **SMALL_Y)
    assert ("trip", "insulation_low") in events(snapshots)


GOOD = InsulationResult(status=Status.OK, ohm_per_volt=5e3, battery_v=400)
BAD = InsulationResult(
    status=Status.FAULT, r_neg=Estimate(high=6e3), ohm_per_volt=12, battery_v=400
)
CHANGED = InsulationResult(status=Status.UNKNOWN, reason="it changed", changed=True)


def script(duration_s, result_at, takes_s=0.5):
    """The supervisor, over a monitor whose results are `result_at(time_s)`."""

    def measure():
        clock.sleep(takes_s)
        return result_at(clock.now())

    clock = VirtualClock()
    monitor = SimpleNamespace(measure=measure, settings=InsulationSettings(), stop=lambda: None)
    with Supervisor(clock, insulation=monitor) as supervisor:
        return list(supervisor.cycles(duration_s))


def test_an_intermittent_fault_stays_raised_between_its_spells_and_clears_after_them():
    snapshots = script(100, lambda t: BAD if t < 35 and 5 < t % 12 < 6 else GOOD)
    assert all(each.faults == ("insulation_low",) for each in snapshots if 18 < each.time_s < 90)
    assert snapshots[-1].faults == ()


def test_a_fault_that_no_cycle_saw_as_the_newest_result_trips_and_recovers():
    snapshots = script(8, lambda t: BAD if 1.02 < t < 1.1 else GOOD, takes_s=0.05)
    assert events(snapshots)[-2:] == [("trip", "insulation_low"), ("recovery", "insulation_low")]


def test_a_fault_by_its_interval_trips_and_does_not_chatter_at_the_limit():
    def near_the_limit(time_s):
        low_ohm, status = (39e3, Status.FAULT) if time_s < 2 else (41e3, Status.WARNING)
        r_pos = Estimate(low_ohm + 7e3, low_ohm, low_ohm + 14e3)
        ohm_per_volt = r_pos.value / 400
        return InsulationResult(
            status=status, r_pos=r_pos, ohm_per_volt=ohm_per_volt, battery_v=400
        )

    assert script(10, near_the_limit)[-1].faults == ("insulation_low",)


def test_changes_that_keep_coming_are_not_passed_over():
    snapshots = script(30, lambda t: CHANGED if t % 4 < 1 else GOOD)
    assert events(snapshots) == [("trip", "insulation_unknown")]
