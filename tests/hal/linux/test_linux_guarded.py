import math
import os
import signal

import pytest

from packhal.fakes.pin import FakePin
from packhal.hal import ConfigError, DeviceStateError, UnavailableError
from packhal.hal.linux import LinuxGuardedOutputs
from support.benches.linux import open_bench
from support.linux.staging import persistence_path, put

pytestmark = pytest.mark.slow

REST = (False, False)


def guard(bench, rest=REST, **options):
    pins = [FakePin(bench.fake_clock, level) for level in rest]
    return pins, bench.guarded(pins, rest, **options)


@pytest.mark.parametrize(("model", "other_model"), [(4, 5), (5, 4)])
def test_persistence_is_read_from_the_driver_of_the_chip(model, other_model):
    with open_bench(model=model, persist=True) as bench:
        put(bench.kernel.root, persistence_path(other_model), "N\n")
        with pytest.raises(UnavailableError, match="strict_gpiod"):
            guard(bench)


def test_the_risk_can_be_accepted_and_closing_still_leaves_rest():
    with open_bench(persist=True) as bench:
        pins, outputs = guard(bench, accept_persistence=True)
        outputs.write((True, False), 10.0)
        outputs.close()
        assert not pins[0].read()
        assert bench.kernel.open_nodes() == bench.helpers() == []


def test_each_pin_is_pulled_towards_rest(bench):
    guard(bench, (True, False))
    assert bench.pi.pulls == {17: True, 22: False}


def test_a_swap_in_one_write_opens_before_it_closes(bench):
    pins, outputs = guard(bench)
    both = []
    for pin in pins:
        pin.watch(lambda _: both.append(pins[0].read() and pins[1].read()))
    for levels in [(False, True), (True, False), (False, True)]:
        outputs.write(levels, 1.0)
    assert both == [False] * 5


@pytest.mark.parametrize("call", ["read", "renew", "rest"])
def test_losing_the_guardian_drives_rest_and_the_next_call_starts_another(call):
    with open_bench(persist=True) as bench:
        pins, outputs = guard(bench, accept_persistence=True)
        outputs.write((True, False), 10.0)
        (guardian,) = bench.helpers()
        os.kill(guardian, signal.SIGKILL)
        bench.call(exec, f"import os; os.waitid(os.P_PID, {guardian}, os.WEXITED | os.WNOWAIT)")
        calls = {
            "read": outputs.read,
            "renew": lambda: outputs.renew((True, False), 10.0),
            "rest": lambda: outputs.write(REST, 0.0),
        }
        with pytest.raises(UnavailableError, match="guardian of GPIO17 and GPIO22"):
            calls[call]()
        with pytest.raises(DeviceStateError):
            outputs.renew((True, False), 10.0)
        assert not pins[0].read()
        outputs.write((False, True), 0.1)
        assert pins[1].read()
        bench.clock.sleep(0.102)
        assert not pins[1].read()


def test_a_wrong_write_moves_nothing(bench):
    pins, outputs = guard(bench)
    for lease_s in (0, -1, math.inf, math.nan):
        with pytest.raises(ConfigError, match="lease"):
            outputs.write((True, False), lease_s)
    with pytest.raises(ConfigError, match="take 2 levels"):
        outputs.write((True,), 1.0)
    assert len(pins[0].history) == 1


@pytest.mark.parametrize(("pins", "rest"), [((), ()), ((23, 24), (False,)), ((23, 23), REST)])
def test_wrong_pins_are_refused_at_once(pins, rest):
    with pytest.raises(ConfigError):
        LinuxGuardedOutputs(pins, rest=rest)


@pytest.mark.parametrize("ending", ["lease", "close"])
def test_an_enable_rests_before_the_select_line_in_front_of_it_moves(bench, ending):
    (select, enable), outputs = guard(bench)
    outputs.write((True, False), 0.1)
    outputs.write((True, True), 0.1)
    enabled = []
    select.watch(lambda _: enabled.append(enable.read()))
    if ending == "close":
        outputs.close()
    bench.clock.sleep(0.102)
    assert enabled == [False]
