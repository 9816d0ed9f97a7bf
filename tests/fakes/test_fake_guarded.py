import math

import pytest

from packhal.fakes.clock import VirtualClock
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.fakes.pin import FakePin
from packhal.hal import BusError, BusTimeoutError, ConfigError, DeviceStateError, UnavailableError


@pytest.fixture
def clock():
    return VirtualClock()


@pytest.fixture
def pins(clock):
    return [FakePin(clock), FakePin(clock)]


@pytest.fixture
def outputs(pins, clock):
    return FakeGuardedOutputs(pins, (False, False), clock)


def test_lines_change_one_at_a_time_lowest_first(pins, outputs):
    outputs.write((False, True), 1.0)
    states = []
    for pin in pins:
        pin.watch(lambda _: states.append((pins[0].read(), pins[1].read())))
    outputs.write((True, False), 1.0)
    assert states == [(True, True), (True, False)]


@pytest.mark.parametrize("persist", [False, True])
def test_after_death_nothing_the_process_does_reaches_the_lines(clock, pins, outputs, persist):
    outputs.write((True, False), 1.0)
    outputs.kill(lines_persist=persist)
    with pytest.raises(UnavailableError):
        outputs.write((False, False), 1.0)
    outputs.close()
    clock.sleep(2)
    assert pins[0].read() == persist


@pytest.mark.parametrize(
    ("fault", "error", "reaches"),
    [
        ("timeout", BusTimeoutError, False),
        ("unplugged", UnavailableError, False),
        ("lost-reply", BusError, True),
    ],
)
def test_a_failed_write_leaves_the_lease_to_do_its_work(
    clock, pins, outputs, fault, error, reaches
):
    outputs.write((True, False), 1.0)
    outputs.faults.inject(fault)
    with pytest.raises(error):
        outputs.write((False, False), 1.0)
    assert pins[0].read() != reaches
    clock.sleep(1)
    assert not pins[0].read()


@pytest.mark.parametrize(
    ("levels", "lease_s"), [((True,), 1.0), ((True, False), 0.0), ((True, False), math.inf)]
)
def test_a_bad_write_moves_nothing(outputs, levels, lease_s):
    with pytest.raises(ConfigError):
        outputs.write(levels, lease_s)
    assert outputs.read() == outputs.rest


def test_a_lease_is_renewed_only_while_it_lasts(outputs, clock):
    outputs.write((True, False), 1.0)
    clock.sleep(0.9)
    outputs.renew((True, False), 1.0)
    clock.sleep(0.9)
    assert outputs.read() == (True, False)
    clock.sleep(0.2)
    with pytest.raises(DeviceStateError, match="lease has ended"):
        outputs.renew((True, False), 1.0)
    assert outputs.read() == (False, False)
