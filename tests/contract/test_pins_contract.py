import itertools

import pytest

from packhal.fakes.pin import FakePin
from packhal.hal import DeviceStateError
from support.bench import ability, setting
from support.targets import RecordingI2C, RecordingSPI, pattern

LONG_LEASE_S = 2.0


def levels(pins):
    return tuple(pin.read() for pin in pins)


def dropouts_s(pin, rest):
    """For how long a line was back at rest, each time that it then left rest again."""
    changes = itertools.pairwise(list(pin.history)[1:])
    return [back_s - left_s for (left_s, level), (back_s, _) in changes if level == rest]


def test_an_input_reads_the_level_now(bench):
    wire = FakePin(bench.fake_clock)
    pin = bench.input_pin(wire)
    for level in (False, True, True, False):
        wire.write(level)
        assert pin.read() is level


def test_an_output_is_at_its_level_when_write_returns(bench):
    wire = FakePin(bench.fake_clock)
    pin = bench.output_pin(wire)
    for level in (True, False, False, True):
        pin.write(level)
        assert wire.read() is level


@pytest.mark.parametrize("level", [False, True])
def test_an_output_keeps_its_level_through_other_traffic(bench, level):
    wire = FakePin(bench.fake_clock)
    pin = bench.output_pin(wire)
    pin.write(level)
    history = list(wire.history)
    spi = bench.spi(RecordingSPI(), 0, 1e6)
    spi.exchange(b"\xff\x00")
    spi.tune(2e6)
    spi.exchange_frames(bytes(range(80)), 2)
    assert list(wire.history) == history


class Guarded:
    def __init__(self, bench, idle):
        self.rest = (idle, idle)
        self.first = (not idle, idle)
        self.second = (idle, not idle)
        self.pins = [FakePin(bench.fake_clock, idle) for _ in self.rest]
        self.outputs = bench.guarded(self.pins, self.rest)


@pytest.fixture(params=[False, True], ids=["rest low", "rest high"])
def lines(bench, request):
    return Guarded(bench, request.param)


@pytest.fixture
def lease_s(slack_s):
    return max(0.05, 8 * slack_s)


def test_guarded_lines_start_at_rest_without_a_glitch(lines):
    assert lines.outputs.rest == lines.outputs.read() == levels(lines.pins) == lines.rest
    assert [len(pin.history) for pin in lines.pins] == [1, 1]


def test_guarded_lines_follow_each_write(lines):
    for wanted in (lines.first, lines.rest, lines.second, lines.rest):
        lines.outputs.write(wanted, LONG_LEASE_S)
        assert levels(lines.pins) == wanted
        assert lines.outputs.read() == wanted


def test_a_line_at_rest_stays_there_while_another_moves(lines):
    lines.outputs.write(lines.first, LONG_LEASE_S)
    lines.outputs.write(lines.rest, LONG_LEASE_S)
    assert len(lines.pins[1].history) == 1


def test_a_lease_runs_out_on_time(bench, lines, lease_s):
    lines.outputs.write(lines.first, lease_s)
    bench.clock.sleep(0.6 * lease_s)
    assert levels(lines.pins) == lines.first
    bench.clock.sleep(0.7 * lease_s)
    assert levels(lines.pins) == lines.rest
    assert lines.outputs.read() == lines.rest


def test_reading_does_not_renew_a_lease(bench, lines, lease_s):
    lines.outputs.write(lines.first, lease_s)
    for _ in range(4):
        bench.clock.sleep(lease_s / 3)
        lines.outputs.read()
    assert levels(lines.pins) == lines.rest


def test_writing_again_renews_the_lease_without_a_glitch(bench, lines, lease_s):
    for _ in range(6):
        lines.outputs.write(lines.first, lease_s)
        bench.clock.sleep(lease_s / 2)
    assert levels(lines.pins) == lines.first
    blips_s = dropouts_s(lines.pins[0], lines.rest[0])
    assert all(blip_s < setting(bench, "renewal_blip_s") for blip_s in blips_s)
    bench.clock.sleep(lease_s)
    assert levels(lines.pins) == lines.rest


def test_a_shorter_lease_replaces_a_longer_one(bench, lines, lease_s):
    lines.outputs.write(lines.first, LONG_LEASE_S)
    lines.outputs.write(lines.first, lease_s)
    bench.clock.sleep(1.3 * lease_s)
    assert levels(lines.pins) == lines.rest


def test_an_old_lease_does_not_cut_a_new_one_short(bench, lines, lease_s):
    lines.outputs.write(lines.first, lease_s)
    lines.outputs.write(lines.rest, lease_s)
    lines.outputs.write(lines.second, LONG_LEASE_S)
    bench.clock.sleep(1.5 * lease_s)
    assert levels(lines.pins) == lines.second


def test_lines_can_be_driven_again_after_a_lease_ran_out(bench, lines, lease_s):
    lines.outputs.write(lines.first, lease_s)
    bench.clock.sleep(1.5 * lease_s)
    lines.outputs.write(lines.first, LONG_LEASE_S)
    assert levels(lines.pins) == lines.first


def test_writing_rest_takes_no_lease(lines):
    lines.outputs.write(lines.first, LONG_LEASE_S)
    lines.outputs.write(lines.rest, 0.0)
    assert levels(lines.pins) == lines.rest


def test_read_back_comes_from_the_pins(lines):
    lines.pins[0].stick(lines.rest[0])
    lines.outputs.write(lines.first, LONG_LEASE_S)
    assert lines.outputs.read() == lines.rest


def test_closing_returns_the_lines_to_rest(lines):
    lines.outputs.write(lines.second, LONG_LEASE_S)
    lines.outputs.close()
    assert levels(lines.pins) == lines.rest


def test_the_lines_do_not_outlive_the_process(bench, lines, lease_s):
    kill = ability(bench, "kill")
    lines.outputs.write(lines.first, lease_s)
    kill()
    bench.clock.sleep(1.3 * lease_s)
    assert levels(lines.pins) == lines.rest


def test_a_renewal_after_a_lapse_drives_nothing_until_the_next_write(bench, lines, lease_s):
    lines.outputs.write(lines.first, lease_s)
    bench.clock.sleep(1.3 * lease_s)
    for wanted in (lines.first, lines.second, lines.first):
        with pytest.raises(DeviceStateError, match="lease"):
            lines.outputs.renew(wanted, LONG_LEASE_S)
    assert [len(pin.history) for pin in lines.pins] == [3, 1]
    lines.outputs.write(lines.first, LONG_LEASE_S)
    lines.outputs.renew(lines.first, LONG_LEASE_S)
    assert levels(lines.pins) == lines.first


def test_a_renewal_never_starts_a_lease_and_can_always_end_one(lines):
    for _ in range(2):
        with pytest.raises(DeviceStateError):
            lines.outputs.renew(lines.first, LONG_LEASE_S)
        lines.outputs.renew(lines.rest, 0.0)
        lines.outputs.write(lines.first, LONG_LEASE_S)
        lines.outputs.renew(lines.rest, 0.0)
        assert levels(lines.pins) == lines.rest


def test_contactors_close_in_order_and_none_drops_out_meanwhile(bench, lease_s):
    negative, precharge, positive = pins = [FakePin(bench.fake_clock) for _ in range(3)]
    coils = bench.guarded(pins, (False,) * 3)
    coils.write((True, False, False), lease_s)
    for step in [(True, True, False), (True, True, True), (True, False, True)]:
        for _ in range(7):
            bench.clock.sleep(lease_s / 5)
            coils.renew(step, lease_s)
        assert coils.read() == levels(pins) == step
    assert negative.history[1][0] < precharge.history[1][0] < positive.history[1][0]
    assert positive.history[1][0] < precharge.history[-1][0]
    blip_s = setting(bench, "renewal_blip_s")
    assert all(each_s < blip_s for pin in pins for each_s in dropouts_s(pin, False))
    bench.clock.sleep(1.3 * lease_s)
    assert levels(pins) == (False,) * 3


@pytest.mark.parametrize("count", [1, 3])
def test_a_second_group_is_held_through_all_else_that_a_rig_does(bench, count):
    switches = Guarded(bench, True)
    pins = [FakePin(bench.fake_clock) for _ in range(count)]
    coils, closed = bench.guarded(pins, (False,) * count), (True,) * count
    contact, beat = FakePin(bench.fake_clock), FakePin(bench.fake_clock)
    feedback, heartbeat = bench.input_pin(contact), bench.output_pin(beat)
    i2c = bench.i2c(RecordingI2C(0x08), 0x08)
    coils.write(closed, 1.0)
    for level in (True, False) * 4:
        start_s = bench.clock.now()
        coils.renew(closed, 1.0)
        assert bench.clock.now() - start_s < setting(bench, "time_slack_s")
        switches.outputs.write(switches.first, 0.1)  # This one is left to lapse each time.
        contact.write(level)
        heartbeat.write(level)
        assert feedback.read() is beat.read() is level
        assert i2c.write_read(b"\x00", 2) == pattern(2)
        bench.clock.sleep(0.2)
        assert (levels(pins), levels(switches.pins)) == (closed, switches.rest)
    blip_s = setting(bench, "renewal_blip_s")
    assert all(each_s < blip_s for pin in pins for each_s in dropouts_s(pin, False))
    switches.outputs.write(switches.first, LONG_LEASE_S)
    bench.clock.sleep(0.9)
    assert (levels(pins), levels(switches.pins)) == ((False,) * count, switches.first)


def test_neither_of_two_groups_outlives_the_process(bench, lease_s):
    kill = ability(bench, "kill")
    groups = [Guarded(bench, idle) for idle in (False, True)]
    for group in groups:
        group.outputs.write(group.first, lease_s)
        group.outputs.renew(group.first, lease_s)
    kill()
    bench.clock.sleep(1.3 * lease_s)
    assert [levels(group.pins) for group in groups] == [group.rest for group in groups]
