import pytest

from packhal.fakes.clock import VirtualClock
from packhal.hal import ConfigError


def test_timers_run_in_order_at_their_own_time():
    clock = VirtualClock()
    seen = []
    for time_s in (2.0, 1.0, 9.0):
        clock.call_at(time_s, lambda: seen.append(clock.now()))
    clock.call_at(1.5, lambda: seen.append("cancelled")).cancel()
    clock.sleep(3)
    assert seen == [1.0, 2.0]
    assert clock.now() == 3


def test_jobs_take_turns_by_waking_time():
    clock = VirtualClock()
    seen = []

    def job(name, step_s):
        def run():
            for _ in range(3):
                clock.sleep(step_s)
                seen.append((clock.now(), name))

        return clock.spawn(run, name)

    slow, fast = job("slow", 2.5), job("fast", 1)
    assert fast.join(4)
    assert not slow.join(1)
    assert slow.join(10)
    assert seen == [
        (1, "fast"),
        (2, "fast"),
        (2.5, "slow"),
        (3, "fast"),
        (5, "slow"),
        (7.5, "slow"),
    ]


def test_a_job_that_blocks_does_not_delay_its_starter():
    clock = VirtualClock()
    task = clock.spawn(lambda: clock.sleep(100), "slow")
    clock.sleep(0.25)
    assert clock.now() == 0.25
    assert task.join(100)


def test_a_failing_timer_reaches_the_sleeper_and_leaves_the_clock_usable():
    clock = VirtualClock()
    task = clock.spawn(lambda: clock.sleep(5), "other")
    clock.sleep(1)
    clock.call_at(2, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        clock.sleep(2)
    assert task.join(10)


def test_speed_holds_virtual_time_back(mocker):
    real_time = mocker.patch("packhal.fakes.clock.time")
    real_time.perf_counter.return_value = 100.0
    VirtualClock(speed=10).sleep(5)
    real_time.sleep.assert_called_once_with(0.5)


@pytest.mark.parametrize("speed", [0, -1, float("nan")])
def test_a_senseless_speed_is_refused(speed):
    with pytest.raises(ConfigError, match="speed"):
        VirtualClock(speed=speed)


def test_a_skipped_timer_runs_late():
    clock = VirtualClock()
    seen = []
    clock.call_at(1.0, lambda: seen.append(clock.now()))
    clock.skip(5.0)
    assert seen == []
    clock.sleep(0.0)
    assert seen == [5.0]
