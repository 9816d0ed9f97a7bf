from itertools import pairwise

import pytest

from packhal.drivers.switches import InsulationSwitches, Side, Wiring
from packhal.fakes.clock import VirtualClock
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.fakes.tida01513 import FakeTIDA01513
from packhal.hal import BusError, ConfigError, DeviceStateError

WIRINGS = ["direct", "direct-low", "select-enable"]
OPEN = (False, False)


def wire(wiring="direct", **settings):
    clock = VirtualClock()
    fake = FakeTIDA01513(clock, wiring=wiring)
    kind = Wiring.SELECT_ENABLE if wiring == "select-enable" else Wiring.DIRECT
    return clock, fake, InsulationSwitches(fake.outputs, clock, wiring=kind, **settings)


def cycle(clock, switches):
    for side in (Side.POSITIVE, Side.NEGATIVE, Side.POSITIVE):
        with switches.closed(side):
            clock.sleep(0.1)
            switches.hold()


def assert_break_before_make(fake):
    history = list(fake.switch_history)
    for (opened_s, *before), (closed_s, *after) in pairwise(history):
        if any(after):
            assert not any(before)
            assert closed_s - opened_s >= 0.01 - 1e-9
    assert fake.violations == []


@pytest.mark.parametrize("wiring", WIRINGS)
def test_open_dead_time_close(wiring):
    clock, fake, switches = wire(wiring)
    assert fake.outputs.faults.operations == 0
    cycle(clock, switches)
    s1, s2 = (True, False), (False, True)
    assert [entry[1:] for entry in fake.switch_history] == [OPEN, s1, OPEN, s2, OPEN, s1, OPEN]
    assert_break_before_make(fake)


def test_a_decoder_whose_high_select_chooses_s1():
    _, fake, switches = wire("select-enable", select_high=Side.POSITIVE)
    with switches.closed(Side.POSITIVE):
        assert fake.outputs.read() == (True, True)


def test_a_second_switch_cannot_be_closed():
    _, fake, switches = wire()
    with switches.closed(Side.POSITIVE):
        with pytest.raises(ConfigError, match="inside"), switches.closed(Side.NEGATIVE):
            pass
        assert fake.commanded == (True, False)


@pytest.mark.parametrize("wiring", WIRINGS)
def test_the_lease_is_renewed_only_while_held_and_never_after_a_stall(wiring):
    clock, fake, switches = wire(wiring)
    with switches.closed(Side.POSITIVE):
        for _ in range(300):
            clock.sleep(0.01)
            switches.hold()
        assert len(fake.switch_history) == 2
        clock.sleep(0.6)
        assert fake.commanded == OPEN
        with pytest.raises(DeviceStateError, match="opened by itself"):
            switches.hold()
    assert len(fake.switch_history) == 3


@pytest.mark.parametrize("wiring", WIRINGS)
@pytest.mark.parametrize("fault", ["timeout", "lost-reply", "interrupt"])
def test_a_failure_at_any_step_leaves_both_open(wiring, fault):
    clock, fake, switches = wire(wiring)
    cycle(clock, switches)
    for step in range(fake.outputs.faults.operations):
        clock, fake, switches = wire(wiring)
        faults = fake.outputs.faults

        def interrupt(faults=faults, step=step):
            if faults.operations == step:
                faults.before_operation = None
                raise KeyboardInterrupt

        if fault == "interrupt":
            faults.before_operation = interrupt
        else:
            faults.inject(fault, after=step)
        with pytest.raises((BusError, KeyboardInterrupt)):
            cycle(clock, switches)
        assert fake.commanded == OPEN
        cycle(clock, switches)
        if fault != "timeout":  # That outlasts the lease, and the backend picks its own order.
            assert_break_before_make(fake)


@pytest.mark.parametrize("wiring", WIRINGS)
def test_a_lease_that_lapses_inside_the_block_is_reported_at_its_end(wiring):
    clock, fake, switches = wire(wiring)
    with pytest.raises(DeviceStateError, match="by itself"), switches.closed(Side.POSITIVE):
        clock.sleep(0.6)
    assert fake.commanded == OPEN


def test_a_switch_that_opens_before_its_lease_is_over_is_reported_too():
    _, fake, switches = wire()
    with pytest.raises(DeviceStateError, match="reads low"), switches.closed(Side.POSITIVE):
        fake.outputs.write(fake.rest, 1.0)


def test_a_lapsed_lease_does_not_hide_the_blocks_own_error():
    def stall_and_fail():
        clock.sleep(0.6)
        raise KeyError

    clock, _, switches = wire()
    with pytest.raises(KeyError), switches.closed(Side.POSITIVE):
        stall_and_fail()


def test_a_line_stuck_active_keeps_the_other_switch_open():
    _, fake, switches = wire()
    switches.open_both()
    fake.lines[0].stick(True)
    with pytest.raises(DeviceStateError, match=r"S1 line.*high"), switches.closed(Side.NEGATIVE):
        pass
    assert not any(s2 for _, _, s2 in fake.switch_history)


@pytest.mark.parametrize(("wiring", "line"), [("direct", 1), ("select-enable", 0)])
def test_a_line_that_does_not_follow_is_an_error(wiring, line):
    _, fake, switches = wire(wiring)
    fake.lines[line].stick(False)
    with pytest.raises(DeviceStateError, match="reads low"), switches.closed(Side.NEGATIVE):
        pass
    assert len(fake.switch_history) == 1


def test_opening_from_an_unknown_state_disables_before_it_deselects():
    _, fake, switches = wire("select-enable")
    fake.outputs.write((True, False), 1.0)
    fake.outputs.write((True, True), 1.0)
    switches.open_both()
    assert [entry[1:] for entry in fake.switch_history] == [OPEN, (False, True), OPEN]


@pytest.mark.parametrize(
    "settings", [{"dead_time_s": 0}, {"lease_s": float("inf")}, {"select_high": "both"}]
)
def test_bad_settings(settings):
    with pytest.raises(ConfigError):
        wire(**settings)


def test_bad_wiring():
    clock, fake, _ = wire()
    with pytest.raises(ConfigError, match="2 lines"):
        InsulationSwitches(FakeGuardedOutputs(fake.lines[:1], [False], clock), clock)
    with pytest.raises(ConfigError, match="direct or select-enable"):
        InsulationSwitches(fake.outputs, clock, wiring="relay")
