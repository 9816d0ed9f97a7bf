"""The ways in which a real process can end or hang with a switch closed.

These run on the shim and on the real kernel. The kernel leaves outputs driven, so that only the
guardian can be what opens the switch.
"""

import os
import signal

import pytest

from packhal.fakes.pin import FakePin
from support.linux.programs import open_pi
from support.linux.remote import children

pytestmark = pytest.mark.slow

OWNER = """
import sys
from packhal.hal.linux import LinuxGuardedOutputs
with LinuxGuardedOutputs((23, 24), rest=(False, False), accept_persistence=True) as outputs:
    outputs.write((True, False), 3600)
    print("closed", flush=True)
    for line in sys.stdin:
        exec(line)
        print("done", flush=True)
"""


class Owner:
    def __init__(self, pi):
        self.pi = pi
        self.switch = FakePin(pi.clock)
        pi.wire_pin(23, self.switch)
        self.process = pi.start(code=OWNER, start_new_session=True)
        assert self.process.stdout.readline() == "closed\n", self.process.stderr.read()
        assert self.switch.read()
        (self.guardian,) = children(self.process.pid)

    def tell(self, code):
        self.process.stdin.write(code + "\n")
        self.process.stdin.flush()

    def do(self, code):
        self.tell(code)
        assert self.process.stdout.readline() == "done\n"

    def wait_until_open(self):
        self.pi.wait_for(lambda: not self.switch.read())

    def wait_until_freed(self):
        self.pi.wait_for(lambda: ("free", 23, None) in self.pi.pin_log)


@pytest.fixture
def owner():
    with open_pi(persist=True) as pi:
        yield Owner(pi)


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGINT", "SIGHUP"])
def test_a_signal_to_the_process_group_opens_the_switch(owner, name):
    owner.do("import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    owner.do("signal.signal(signal.SIGHUP, signal.SIG_DFL)")
    os.killpg(owner.process.pid, getattr(signal, name))
    owner.wait_until_freed()
    assert not owner.switch.read()


def test_the_guardian_outlasts_a_service_manager_that_signals_every_process(owner):
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        os.kill(owner.guardian, number)
    owner.do("outputs.write((True, False), 3600)")
    owner.process.kill()
    owner.wait_until_open()


def test_a_fork_of_the_owner_does_not_hide_its_death(owner):
    owner.do("import os; os.fork() or os._exit(len(sys.stdin.read()))")
    owner.process.kill()
    owner.wait_until_open()


@pytest.mark.parametrize(
    "hang", ["import os, signal; os.killpg(0, signal.SIGSTOP)", "any(iter(bool, True))"]
)
def test_a_hang_opens_the_switch_when_the_lease_ends(owner, hang):
    owner.tell(f"outputs.write((True, False), 0.5); {hang}")
    owner.wait_until_open()
    assert owner.process.poll() is None
    assert owner.switch.history[-1][0] - owner.switch.history[-2][0] >= 0.5


COILS = (
    "coils = LinuxGuardedOutputs((17, 27, 22), rest=(False,) * 3, accept_persistence=True); "
    "coils.__enter__(); coils.write((True, False, True), 3600)"
)


def test_a_kill_opens_a_second_group_too(owner):
    coil = FakePin(owner.pi.clock)
    owner.pi.wire_pin(22, coil)
    owner.do(COILS)
    assert coil.read()
    owner.process.kill()
    owner.pi.wait_for(lambda: not coil.read() and not owner.switch.read())


def test_a_stopped_owner_loses_its_coils_and_is_told_so_when_it_goes_on(owner):
    coil = FakePin(owner.pi.clock)
    owner.pi.wire_pin(22, coil)
    owner.do(COILS)
    renew = "coils.renew((True, False, True), 0.3)"
    owner.tell(f"import os, signal; {renew}; os.killpg(0, signal.SIGSTOP); {renew}")
    os.waitid(os.P_PID, owner.process.pid, os.WSTOPPED)
    owner.pi.wait_for(lambda: not coil.read())
    assert owner.switch.read()
    owner.process.send_signal(signal.SIGCONT)
    assert "DeviceStateError" in owner.process.stderr.read()
    assert [level for _, level in coil.history] == [False, True, False]


def test_a_stopped_guardian_is_noticed_and_the_owner_opens_the_switch(owner):
    os.kill(owner.guardian, signal.SIGSTOP)
    owner.tell("outputs.write((True, False), 3600)")
    assert "does not answer" in owner.process.stderr.read()
    assert not owner.switch.read()


def test_a_lease_that_is_over_before_it_starts_closes_nothing(owner):
    other = FakePin(owner.pi.clock)
    owner.pi.wire_pin(24, other)
    owner.tell("outputs.write((False, True), 1e-9)")
    assert "BusTimeoutError" in owner.process.stderr.read()
    assert len(other.history) == 1


@pytest.mark.parametrize("persist", [False, True])
def test_if_both_are_killed_only_the_kernel_can_open_the_switch(persist):
    with open_pi(persist=persist) as pi:
        owner = Owner(pi)
        os.kill(owner.guardian, signal.SIGKILL)
        owner.process.kill()
        owner.wait_until_freed()
        with pi.lock:
            assert owner.switch.read() is persist
