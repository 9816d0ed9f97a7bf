from dataclasses import replace

import pytest

from packhal.fakes.clock import VirtualClock
from packhal.fakes.inverter import decode_order
from packhal.hal import UnavailableError
from packhal.tools.inverter.port import BusOffError, QueueError
from packhal.tools.inverter.sender import Sender
from packhal.tools.inverter.status import Status
from packhal.tools.inverter.table import InverterTable

SERVING = Status(charge_v=53.2, charge_a=40, discharge_a=50, discharge_v=42, pack_v=50.0)


class Bus:
    """With the cable out, frames wait in a queue of ten: the kernel's, or else an adapter's, which
    says nothing of it and is emptied by closing."""

    def __init__(self, kernel=True):
        self.clock, self.kernel = VirtualClock(), kernel
        self.plugged = self.cable = self.answers = True
        self.off = False
        self.queue, self.orders, self.told = [], [], []
        table = InverterTable(protocol="pylontech", channel="can0")
        self.sender = Sender(table, self.open, self.clock, lambda *news: self.told.append(news))

    def open(self):
        if not self.plugged:
            raise UnavailableError("unplugged")
        return self

    def send(self, identifier, data):
        self.open()
        if len(self.queue) < 10 and not self.off:
            self.queue.append((identifier, data))
        self.deliver()
        if self.off or (self.kernel and not self.cable):
            raise QueueError("queue")

    def deliver(self):
        while self.cable and self.queue:
            identifier, data = self.queue.pop(0)
            if identifier == 0x351:
                self.orders.append((self.clock.now(), decode_order(data)))

    def receive(self):
        self.open()
        if self.off == "just":
            self.off = True
            raise BusOffError("bus-off")
        return [0x305] * (self.cable and self.answers and not self.off)

    def close(self):
        self.queue = self.queue if self.kernel else []

    def run(self, seconds, status=SERVING):
        """Returns the charge limits that arrived meanwhile. With no `status`, no cycle ends."""
        before = len(self.orders)
        for _ in range(round(seconds / 0.2)):
            self.deliver()
            if status is not None:
                self.sender.offer(status)
            self.sender.step()
            self.clock.sleep(0.2)
        return [order.charge_a for _, order in self.orders[before:]]

    @property
    def kinds(self):
        return [kind for _, kind in self.told]


def test_limits_go_once_a_second_and_a_stop_within_one_cycle():
    bus = Bus()
    assert bus.run(3.2) == [40] * 4
    assert bus.run(0.2, replace(SERVING, charge_a=0)) == [0]
    assert bus.told == []


def test_a_stall_withdraws_the_limits_once_and_the_late_cycle_is_not_believed():
    bus = Bus()
    bus.run(2)
    assert bus.run(60, None) in ([0], [40, 0])
    assert bus.orders[-1][0] < 4.1
    assert bus.run(2) == [0, 40]
    assert bus.kinds == ["warning", "recovery"]


def test_exit_sends_zero_limits_at_the_present_voltage():
    bus = Bus()
    bus.run(1.2)
    bus.sender.finish()
    assert bus.orders[-1][1] == (50.0, 0, 0, 42)
    assert bus.orders[-1][0] - bus.orders[-2][0] >= 0.2 - 1e-9


def test_exit_just_after_a_replug_still_sends_zero_limits():
    bus = Bus()
    bus.run(1)
    bus.plugged = False
    bus.run(0.2)
    bus.plugged = True
    bus.sender.finish()
    assert [order.charge_a for _, order in bus.orders] == [40, 0]


@pytest.mark.parametrize("kernel", [True, False])
@pytest.mark.parametrize("cycling", [True, False])
def test_old_limits_do_not_arrive_late_from_a_queue(kernel, cycling):
    bus = Bus(kernel)
    bus.run(2)
    bus.cable = False
    bus.run(1)
    bus.run(30, SERVING if cycling else None)
    bus.run(0.6, None)
    bus.cable = True
    assert not any(bus.run(5, None))


@pytest.mark.parametrize(
    ("name", "broken", "mended", "words"),
    [
        ("plugged", False, True, "unplugged"),
        ("cable", False, True, "queue"),
        ("off", "just", False, "bus-off"),
        ("answers", False, True, "silent"),
    ],
)
@pytest.mark.parametrize("after_s", [0, 3])
def test_trouble_is_reported_once_and_recovered_from(name, broken, mended, words, after_s):
    bus = Bus()
    bus.run(after_s)
    for times in (1, 2):
        setattr(bus, name, broken)
        bus.run(30)
        assert words in bus.told[-1][0]
        setattr(bus, name, mended)
        assert bus.run(6)[-3:] == [40] * 3
        assert bus.kinds == ["warning", "recovery"] * times


def test_an_inverter_that_never_answers_is_still_served():
    bus = Bus()
    bus.answers = False
    assert bus.run(20) == [40] * 20
