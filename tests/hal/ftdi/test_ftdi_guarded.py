import itertools
from types import SimpleNamespace

import pytest
import usb.core
from hypothesis import given
from hypothesis import strategies as st
from pyftdi.ftdi import Ftdi
from pyftdi.usbtools import UsbTools

from packhal.drivers.switches import InsulationSwitches, Side, Wiring
from packhal.fakes.clock import VirtualClock
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.fakes.pin import FakePin
from packhal.hal import ConfigError, DeviceStateError, UnavailableError
from packhal.hal.ftdi import FtdiPort
from support.ftdi_rig import CHIPS, OPCODE_TIMES_S, at_transfer, open_rig, spans

PINS = ("D5", "D6")
REST, FIRST, SECOND = (True, True), (False, True), (True, False)


def levels(pins):
    return tuple(pins.level(pin) for pin in PINS)


def states(pins, names=PINS):
    """Every combination of levels that the recorded pins had for any time at all."""
    histories = [pins.history(name) for name in names]
    times_s = sorted({time_s for history in histories for time_s, _ in history})
    return [
        tuple([level for at_s, level in history if at_s <= time_s][-1] for history in histories)
        for time_s in times_s
    ]


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("active", [False, True], ids=["active low", "pulled down"])
def test_both_switches_are_never_closed_from_plug_in_to_after_close(chip, active):
    """pyftdi reports 132, 219 and 368."""
    clock = VirtualClock()
    adapter = FakeAdapter(clock, chip)
    pins, rest, down = adapter.port(), (not active,) * 2, PINS if active else ()
    for pin in down:
        pins.pull_down(pin)
    pins.record()
    first, second = (active, not active), (not active, active)
    with FakeUsb(adapter):
        for _ in range(2):
            with FtdiPort(adapter.url(), clock=clock) as port:
                outputs = port.guarded_outputs(PINS, rest=rest, pulled_down=down)
                outputs.write(first, 1.0)
                outputs.write(second, 1.0)
            adapter.replug()
    assert states(pins) == [rest, first, rest, second] * 2 + [rest]


class Death(BaseException):
    pass


def die_from(adapter, last):
    numbers = itertools.count()

    def die(kind):
        if next(numbers) >= last:
            raise Death

    adapter.before_transfer = die


def test_the_lines_return_to_rest_whichever_transfer_the_process_dies_before():
    for last in itertools.count():
        with open_rig() as rig:
            outputs = rig.port.guarded_outputs(PINS, rest=REST)
            die_from(rig.adapter, last)
            try:
                for wanted, lease_s in [(FIRST, 0.1), (FIRST, 0.1), (FIRST, 0.02), (SECOND, 0.1)]:
                    outputs.write(wanted, lease_s)
                    rig.clock.sleep(0.01)
                outputs.renew(FIRST, 0.1)
                outputs.write(REST, 0)
                break
            except Death:
                rig.clock.sleep(0.101)
                assert levels(rig.pins) == REST
            finally:
                rig.adapter.before_transfer = None
    assert last > 30


@pytest.mark.parametrize("last", range(12))
def test_a_successor_that_dies_while_opening_does_not_strand_the_old_lease(last):
    clock = VirtualClock()
    adapter = FakeAdapter(clock)
    with FakeUsb(adapter):
        ftdi = Ftdi()
        ftdi.open_mpsse_from_url(adapter.url(), direction=0x60, initial=0x40, frequency=8e3)
        ftdi.write_data(b"\x8f\x63\x00\x80\x60\x60")  # Rest after 100 ms.
        ftdi.close(freeze=True)
        die_from(adapter, last)
        port = FtdiPort(adapter.url(), clock=clock)
        with pytest.raises(Death):
            port.open()
        clock.sleep(0.11)
        assert levels(adapter.port()) == REST
        adapter.before_transfer = None
        port.close()


@pytest.mark.parametrize("opcode_s", OPCODE_TIMES_S)
@pytest.mark.parametrize("lease_s", [0.005, 0.5, 100.0])
def test_a_lease_lasts_its_time_to_the_millisecond(make_rig, opcode_s, lease_s):
    rig = make_rig(opcode_s=opcode_s)
    outputs = rig.port.guarded_outputs(PINS, rest=REST)
    rig.pins.record()
    outputs.write(FIRST, lease_s)
    rig.clock.sleep(lease_s + 1)
    assert spans(rig.pins.history("D5"), False) == [pytest.approx(lease_s, abs=1e-5)]


def test_rapid_renewals_neither_block_nor_outlast_the_last_lease(rig):
    outputs = rig.port.guarded_outputs(PINS, rest=REST)
    rig.pins.record()
    for _ in range(1500):
        last_s = rig.clock.now()
        outputs.write(FIRST, 1.0)
        assert rig.clock.now() - last_s < 0.001
        rig.clock.sleep(0.001)
    rig.clock.sleep(2)
    history = rig.pins.history("D5")
    assert max(spans(history, True)) <= 2e-6
    assert 1 - 1 / 32 - 0.001 <= history[-1][0] - last_s <= 1.001


def test_a_select_line_moves_only_while_its_enable_rests(rig):
    outputs = rig.port.guarded_outputs(("D4", "D5"), rest=(False, True), harmless=["D4"])
    rig.pins.record()
    outputs.write((True, False), 0.01)
    rig.clock.sleep(0.02)
    assert states(rig.pins, ("D4", "D5")) == [
        (False, True),
        (True, True),
        (True, False),
        (True, True),
        (False, True),
    ]


def test_the_switch_driver_holds_each_side_through_a_decoder(rig):
    outputs = rig.port.guarded_outputs(PINS, rest=(False, True), harmless=["D5"])
    switches = InsulationSwitches(outputs, rig.clock, wiring=Wiring.SELECT_ENABLE)
    for side, select in ((Side.POSITIVE, False), (Side.NEGATIVE, True)):
        with switches.closed(side):
            for _ in range(20):
                rig.clock.sleep(0.1)
                switches.hold()
                assert levels(rig.pins) == (select, False)
        assert levels(rig.pins) == (False, True)


def test_after_a_replug_the_lines_are_at_rest_and_work_again(rig):
    outputs = rig.port.guarded_outputs(PINS, rest=REST)
    outputs.write(FIRST, 10.0)
    rig.adapter.unplug()
    for call in (outputs.read, lambda: outputs.write(FIRST, 10.0), lambda: outputs.write(REST, 0)):
        with pytest.raises(UnavailableError):
            call()
    rig.pins.record()
    rig.adapter.replug()
    assert outputs.read() == REST
    with pytest.raises(DeviceStateError):
        outputs.renew(FIRST, 10.0)
    assert states(rig.pins) == [REST]
    outputs.write(FIRST, 10.0)
    assert outputs.read() == FIRST


@pytest.mark.parametrize(
    ("pins", "wiring", "cause"),
    [
        (PINS, {"rest": (False, False)}, "D5 rests low, but floats high"),
        (PINS, {"rest": (False, False), "pulled_down": ["D5"]}, "D6 rests low"),
        (PINS, {"rest": REST, "pulled_down": ["D6"]}, "D6 rests high"),
        (("D4", "D5"), {"rest": (False, True), "pulled_down": ["D4"]}, "D4 .* whatever resistor"),
        (("D2", "D5"), {"rest": REST}, "serial port"),
        (("D0", "D5"), {"rest": REST, "harmless": ["D0"]}, "clock"),
        (("C0", "D5"), {"rest": REST}, "read back"),
        (PINS, {"rest": (False, False), "harmless": PINS}, "beside another"),
        (PINS, {"rest": (False, False), "harmless": ["D5"]}, "D6 rests low"),
        (PINS, {"rest": REST, "harmless": ["D7"]}, "not a guarded line"),
        (("D5", "D5"), {"rest": REST}, "different pins"),
        (PINS, {"rest": (True,)}, "for each"),
    ],
)
def test_wiring_that_a_reset_would_move_is_refused_before_any_transfer(rig, pins, wiring, cause):
    rig.adapter.transfers.clear()
    with pytest.raises(ConfigError, match=cause):
        rig.port.guarded_outputs(pins, **wiring)
    assert not rig.adapter.transfers


@pytest.mark.parametrize(
    ("wanted", "lease_s"), [(FIRST, 0), (FIRST, float("inf")), (FIRST, float("nan")), ((False,), 1)]
)
def test_a_bad_write_moves_nothing(rig, wanted, lease_s):
    outputs = rig.port.guarded_outputs(PINS, rest=REST)
    with pytest.raises(ConfigError):
        outputs.write(wanted, lease_s)
    assert levels(rig.pins) == REST


@pytest.mark.parametrize("verb", ["write", "renew"])
@pytest.mark.parametrize("rate", [0.99, 1.01])
def test_a_lease_neither_drains_nor_grows_when_the_clocks_disagree(verb, rate):
    """1 % for 200 s is the error of a 50 ppm crystal in eleven hours."""
    clock = VirtualClock()
    host = SimpleNamespace(now=lambda: rate * clock.now(), sleep=lambda s: clock.sleep(s / rate))
    adapter = FakeAdapter(clock)
    with FakeUsb(adapter), FtdiPort(adapter.url(), clock=host) as port:
        outputs = port.guarded_outputs(PINS, rest=REST)
        adapter.port().record()
        outputs.write(FIRST, 1.0)
        for _ in range(1000):
            host.sleep(0.2)
            getattr(outputs, verb)(FIRST, 1.0)
        last_s = clock.now()
        clock.sleep(5)
        history = adapter.port().history("D5")
    assert max(spans(history, True)) <= 2e-6
    assert history[-1][0] - last_s == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("host_clock_stops", [False, True], ids=["stopped", "suspended"])
@pytest.mark.parametrize("number", range(4))
def test_a_stall_anywhere_in_a_renewal_is_reported_and_pulls_no_coil_in(number, host_clock_stops):
    clock, missed_s = VirtualClock(), []
    host = SimpleNamespace(now=lambda: clock.now() - sum(missed_s), sleep=clock.sleep)

    def stall():
        clock.sleep(3.0)
        missed_s.append(3.0 * host_clock_stops)

    adapter = FakeAdapter(clock)
    with FakeUsb(adapter), FtdiPort(adapter.url(), clock=host) as port:
        outputs = port.guarded_outputs(PINS, rest=REST)
        adapter.port().record()
        outputs.write(FIRST, 1.0)
        clock.sleep(0.2)
        at_transfer(adapter, number, stall)
        with pytest.raises(DeviceStateError, match="D5, D6 are at rest"):
            outputs.renew(FIRST, 1.0)
        clock.sleep(2)
        changes = [time_s for time_s, _ in adapter.port().history("D5") if time_s > 2.0]
    assert not changes or (len(changes), changes[1] - changes[0] < 0.0005) == (2, True)


@given(
    st.lists(st.tuples(st.integers(0, 130), st.sampled_from([FIRST, (False, False)])), max_size=9)
)
def test_renewals_at_any_times_hold_a_line_in_one_piece_and_fail_only_when_late(steps):
    with open_rig() as rig:
        outputs = rig.port.guarded_outputs(PINS, rest=REST)
        rig.pins.record()
        last_s, lapsed = rig.clock.now(), False
        outputs.write(FIRST, 0.1)
        for pause_ms, wanted in steps:
            rig.clock.sleep(pause_ms / 1000)
            try:
                outputs.renew(wanted, 0.1)
            except DeviceStateError:
                assert rig.clock.now() - last_s > 0.095
                lapsed = True
            else:
                assert not lapsed
                last_s = rig.clock.now()
        rig.clock.sleep(0.2)
        history = rig.pins.history("D5")
    assert all(gap_s <= 2e-6 for gap_s in spans(history, True))
    assert history[-1][0] - last_s < 0.103


def test_a_reset_by_another_program_is_not_taken_for_a_running_lease(rig):
    outputs = rig.port.guarded_outputs(PINS, rest=REST)
    outputs.write(FIRST, 1.0)
    device = usb.core.find(backend=UsbTools.find_backend())
    device.ctrl_transfer(Ftdi.REQ_OUT, Ftdi.SIO_REQ_SET_BITMODE, 0, 1)
    with pytest.raises(DeviceStateError):
        outputs.renew(FIRST, 1.0)
    assert levels(rig.pins) == REST


@pytest.mark.parametrize("lease_s", [0.01, 1.0, 300.0])
def test_a_lease_fits_one_full_speed_packet_so_that_no_death_can_split_it(rig, mocker, lease_s):
    outputs = rig.port.guarded_outputs(PINS, rest=(False, True), harmless=["D5"])
    writes = mocker.spy(Ftdi, "write_data")
    outputs.write((True, False), lease_s)
    rig.clock.sleep(0.6 * lease_s)
    outputs.renew((True, False), lease_s)
    assert [len(call.args[1]) <= 64 for call in writes.call_args_list] == [True, True]


def test_unplugging_lets_go_of_coils_that_rest_low(rig):
    rig.pins.pull_down("D3")
    outputs = rig.port.guarded_outputs(["D3"], rest=[False], pulled_down=["D3"])
    outputs.write((True,), 1.0)
    rig.adapter.unplug()
    assert not rig.pins.level("D3")
    with pytest.raises(UnavailableError):
        outputs.renew((True,), 1.0)


@pytest.mark.parametrize("input_first", [False, True])
def test_an_input_on_the_same_port_is_read_at_once_during_a_lease(rig, input_first):
    contact = FakePin(rig.clock)
    rig.pins.connect_input("D7", contact)
    early = rig.port.input_pin("D7") if input_first else None
    outputs = rig.port.guarded_outputs(PINS, rest=REST)
    feedback = early or rig.port.input_pin("D7")
    outputs.write(FIRST, 1.0)
    start_s = rig.clock.now()
    for level in (True, False):
        contact.write(level)
        assert feedback.read() is level
    assert rig.clock.now() - start_s < 0.001
    outputs.renew(FIRST, 1.0)
    assert levels(rig.pins) == FIRST


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "other",
    [
        lambda port: port.output_pin("D7"),
        lambda port: port.output_pin("C0"),
        lambda port: port.input_pin("C0"),
        lambda port: port.input_pin("D5"),
        lambda port: port.guarded_outputs(["D3"], rest=[True]),
    ],
    ids=["D output", "C output", "C input", "a guarded line", "second group"],
)
def test_what_would_wait_behind_a_lease_is_refused_on_its_port(rig, other, order):
    first, second = [lambda port: port.guarded_outputs(PINS, rest=REST), other][::order]
    first(rig.port)
    with pytest.raises(ConfigError, match=r"only for inputs on D1 to D7.* another pin or port"):
        second(rig.port)


def test_the_other_port_of_the_chip_can_be_opened_reset_and_closed_during_a_lease(make_rig):
    rig = make_rig("2232h")
    coils = rig.port.guarded_outputs(PINS, rest=REST)
    coils.write(FIRST, 1.0)
    rig.pins.record()
    with FtdiPort(rig.adapter.url(2), clock=rig.clock) as port:
        switches = port.guarded_outputs(PINS, rest=REST)
        for wanted in (FIRST, SECOND, REST):
            switches.write(wanted, 1.0)
    coils.renew(FIRST, 1.0)
    assert states(rig.pins) == [FIRST]
