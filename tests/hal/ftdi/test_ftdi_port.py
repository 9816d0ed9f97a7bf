import errno
import itertools
import subprocess
import sys
import threading
from contextlib import suppress

import pytest
import usb.core
import usb.util
from hypothesis import given
from hypothesis import strategies as st
from pyftdi.ftdi import Ftdi
from pyftdi.usbtools import UsbTools

from packhal.fakes.clock import VirtualClock
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.fakes.pin import FakePin
from packhal.hal import BusError, ConfigError, PackhalError, UnavailableError
from packhal.hal.ftdi import FtdiPort, check_url
from support.ftdi_rig import CHIPS, at_transfer
from support.targets import RecordingI2C, RecordingSPI, pattern


class EchoSPI(RecordingSPI):
    """Answers each byte with the one before it in its frame."""

    def shift_out(self):
        return self.frames[-1][-1] if self.frames[-1] else 0


@pytest.fixture
def clock():
    return VirtualClock()


def test_the_fixed_names_work_on_the_default_clock(clock):
    adapter = FakeAdapter(clock)
    adapter.port().connect_spi(RecordingSPI())
    with FakeUsb(adapter), FtdiPort("ftdi://ftdi:232h/1") as port:
        assert port.spi(mode=0, hz=3e6).exchange(bytes(2)) == pattern(2)
    with pytest.raises(UnavailableError, match="closed"):
        port.spi()


@pytest.mark.slow
def test_importing_and_constructing_load_no_usb_library():
    code = (
        "import sys; from packhal.hal.ftdi import FtdiPort; FtdiPort('ftdi:///1');"
        "print({'usb', 'pyftdi', 'numpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "url",
    [
        "ftdi:///2",
        "ftdi://ftdi:2232/2",
        "ftdi://ftdi:ft2232h:12/2",
        "ftdi://0x403:0x6010:12/2",
        "ftdi://::12/2",
        "ftdi://ftdi:2232h:1:{address:x}/2",
    ],
)
def test_pyftdis_spellings_and_a_numeric_serial_number_find_the_port(clock, url):
    adapter = FakeAdapter(clock, "2232h", serial="12")
    with FakeUsb(adapter), FtdiPort(url.format(address=adapter.address), clock=clock) as port:
        port.output_pin("D6", initial=False)
        assert [adapter.port(number).level("D6") for number in (1, 2)] == [True, False]


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("ftdi:///?", "not an FTDI URL"),
        ("/dev/ttyUSB0", "not an FTDI URL"),
        ("ftdi://ftdi:232r/1", "232h, 2232h, 4232h"),
        ("ftdi://ftdi:232h/2", "port 1 only"),
        ("ftdi://ftdi:4232h/3", "ports 1 and 2"),
        ("ftdi://" + "x" * 1000, "at most"),
    ],
)
def test_a_bad_url_is_refused_with_the_cause(url, cause):
    with pytest.raises(ConfigError, match=cause):
        FtdiPort(url)


URL_PARTS = [
    "ftdi",
    ":",
    ":232h",
    ":2232",
    ":1",
    ":ff",
    "%",
    "%zz",
    "?",
    "/",
    "/1",
    "/9",
    "\0",
    "²",
]


@given(
    st.lists(st.sampled_from(URL_PARTS), max_size=6).map(lambda parts: "ftdi://" + "".join(parts))
)
def test_any_url_gives_a_port_or_a_clear_error(url):
    with FakeUsb(), pytest.raises((ConfigError, UnavailableError), match=r"(?i)ftdi"):
        FtdiPort(url).open()


def test_an_ambiguous_url_lists_the_choices(clock):
    with FakeUsb(FakeAdapter(clock, serial="A"), FakeAdapter(clock, serial="B")):
        with pytest.raises(ConfigError, match="ftdi://ftdi:232h:A/1, ftdi://ftdi:232h:B/1"):
            FtdiPort("ftdi://ftdi:232h/1").open()
        with pytest.raises(UnavailableError, match="found: ftdi://ftdi:232h:A/1"):
            FtdiPort("ftdi://ftdi:232h:C/1").open()


def test_four_identical_devices_are_explained_by_zadig(clock):
    """pyftdi report 377."""
    twins = [FakeAdapter(clock, "4232h") for _ in range(4)]
    with FakeUsb(*twins), pytest.raises(ConfigError, match=r"Zadig.*composite parent"):
        FtdiPort(twins[0].url()).open()


def test_outputs_keep_their_levels_through_i2c_traffic_and_each_other(rig):
    """pyftdi reports 143 and 189."""
    rig.pins.connect_i2c(RecordingI2C(0x08))
    wanted = {"D4": False, "D6": True, "C0": False, "C7": True}
    rig.pins.pull_down("D6")
    rig.pins.pull_down("C7")
    for pin, level in wanted.items():
        rig.port.output_pin(pin, initial=level)
    rig.pins.record()
    other = rig.port.output_pin("D7")
    rig.port.i2c(0x08).write_read(b"\x00", 4)
    other.write(True)
    assert {pin: [level for _, level in rig.pins.history(pin)] for pin in wanted} == {
        pin: [level] for pin, level in wanted.items()
    }


def test_a_c_pin_is_read_where_the_chip_has_one(make_rig):
    rig = make_rig("2232h")
    rig.pins.connect_input("C3", FakePin(rig.clock, False))
    assert [rig.port.input_pin(pin).read() for pin in ("C3", "C4", "D3")] == [False, True, True]
    with pytest.raises(ConfigError, match="FT4232H has no pin C3"):
        make_rig("4232h").port.input_pin("C3")


def test_a_second_owner_in_this_process_is_refused_and_disturbs_nothing(rig):
    rig.port.output_pin("D4", initial=False)
    with pytest.raises(UnavailableError, match="open already"):
        FtdiPort("ftdi:///1").open()
    assert not rig.pins.level("D4")


def test_an_owner_with_its_own_usb_handle_is_respected_as_another_process_would_be(clock):
    adapter = FakeAdapter(clock)
    with FakeUsb(adapter):
        other = Ftdi()
        other.open_mpsse_from_url(adapter.url(), direction=0x10, initial=0)
        with pytest.raises(UnavailableError, match="another program"):
            FtdiPort(adapter.url()).open()
        assert not check_url(adapter.url())[0].ok
        assert not adapter.port().level("D4")
        other.close()
        with FtdiPort(adapter.url(), clock=clock):
            device = usb.core.find(backend=UsbTools.find_backend())
            with pytest.raises(usb.core.USBError, match="busy"):
                usb.util.claim_interface(device, 0)


def test_a_port_leaves_the_chips_other_ports_alone(make_rig):
    """pyftdi reports 366 and 381."""
    rig = make_rig("4232h")
    rig.port.output_pin("D4", initial=False)
    device = usb.core.find(backend=UsbTools.find_backend())
    with FtdiPort(rig.adapter.url(2), clock=rig.clock):
        assert [device.is_kernel_driver_active(n) for n in range(4)] == [False, False, True, True]
    assert [device.is_kernel_driver_active(n) for n in range(4)] == [False, True, True, True]
    assert not rig.pins.level("D4")
    assert rig.port.input_pin("D5").read()


@pytest.mark.parametrize("driver_bound", [False, True])
@pytest.mark.parametrize("leave", ["close", "check"])
def test_on_macos_leaving_one_port_does_not_end_the_other(monkeypatch, driver_bound, leave):
    clock = VirtualClock()
    adapter = FakeAdapter(clock, "2232h")
    with FakeUsb(adapter):
        device = usb.core.find(backend=UsbTools.find_backend())
        if not driver_bound:
            for interface in (0, 1):
                device.detach_kernel_driver(interface)
        first_address = adapter.address
        monkeypatch.setattr(device.backend, "attach_kernel_driver", lambda *_: adapter.replug())
        monkeypatch.setattr(sys, "platform", "darwin")
        with FtdiPort(adapter.url(1), clock=clock) as port:
            pin = port.output_pin("D4", initial=False)
            if leave == "check":
                assert check_url(adapter.url(2))[0].ok
            else:
                with FtdiPort(adapter.url(2), clock=clock):
                    pass
            assert not adapter.port(1).level("D4")
            pin.write(True)
    assert (adapter.address != first_address) is driver_bound


def test_a_serial_driver_that_may_not_be_detached_is_not_taken_for_another_program(mocker):
    adapter = FakeAdapter(VirtualClock())
    with FakeUsb(adapter):
        denied = usb.core.USBError("Access denied", -3, errno.EACCES)
        mocker.patch.object(UsbTools.find_backend(), "detach_kernel_driver", side_effect=denied)
        with pytest.raises(UnavailableError, match="no access"):
            FtdiPort(adapter.url(), clock=adapter.clock).open()


def test_a_slow_long_read_is_not_cut_short_by_its_timeout(make_rig, mocker):
    """At 20 kHz each packet fills just within the latency timer, so one USB read lasts 0.8 s."""
    rig = make_rig("2232h")
    lose_all = usb.core.USBTimeoutError("Operation timed out", -7, errno.ETIMEDOUT)
    mocker.patch("packhal.fakes.ftdi.channel._partial", side_effect=lose_all)
    assert rig.port.spi(hz=20e3).exchange(bytes(2000)) == b"\xff" * 2000


JOBS = {
    "i2c": lambda port: port.i2c(0x08),
    "spi": lambda port: port.spi(cs="D4"),
    "paced": lambda port: port.paced_reader(port.spi()),
    "pulses": lambda port: port.pulse_input(),
    "guarded": lambda port: port.guarded_outputs(["D6"], rest=[True]),
}


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(JOBS, 2)))
def test_jobs_that_cannot_share_a_port_are_refused(rig, first, second):
    JOBS[first](rig.port)
    with pytest.raises(ConfigError, match=r"another (pin or )?port"):
        JOBS[second](rig.port)


def test_a_pin_has_one_use_but_data_ready_may_also_be_read(rig):
    rig.port.paced_reader(rig.port.spi())
    assert rig.port.input_pin("D5").read()
    rig.port.output_pin("D6")
    for pin, use in (("D3", "a chip select"), ("D5", "an input"), ("D6", "an output")):
        with pytest.raises(ConfigError, match=f"{pin} cannot be an output, as it is {use}"):
            rig.port.output_pin(pin)


@pytest.mark.parametrize("serial", ["A", None])
@pytest.mark.parametrize("chip", CHIPS)
def test_the_same_objects_work_after_a_replug(clock, chip, serial):
    """pyftdi reports 148, 276 and 432."""
    adapter, target = FakeAdapter(clock, chip, serial=serial), EchoSPI(1)
    target.max_hz = 1e6
    adapter.port().connect_spi(target)
    with FakeUsb(adapter), FtdiPort(adapter.url(), clock=clock) as port:
        spi, pin = port.spi(1, 1e6), port.output_pin("D4", initial=False)
        for _ in range(2):
            adapter.unplug()
            for call in (lambda: spi.exchange(b"\x00"), lambda: pin.write(True)):
                with pytest.raises(UnavailableError):
                    call()
            adapter.replug()
            assert spi.exchange(b"\xa5\x00") == b"\x00\xa5"
            assert not adapter.port().level("D4")
    assert target.violations == []


@pytest.mark.parametrize("serial", ["A", None])
def test_another_adapter_is_not_taken_for_the_unplugged_one(clock, serial):
    adapter = FakeAdapter(clock, serial=serial)
    with FakeUsb(adapter) as bus, FtdiPort("ftdi://ftdi:232h/1", clock=clock) as port:
        pin = port.input_pin("D4")
        adapter.unplug()
        bus.add(FakeAdapter(clock, serial=serial and "B"))
        for _ in range(2):
            with pytest.raises(UnavailableError):
                pin.read()


def test_both_ports_of_a_chip_come_back(make_rig):
    rig = make_rig("2232h")
    with FtdiPort(rig.adapter.url(2), clock=rig.clock) as second:
        pins = [port.input_pin("D6") for port in (rig.port, second)]
        rig.adapter.replug()
        for pin in pins:
            with pytest.raises(UnavailableError):
                pin.read()
            assert pin.read()
        assert all(pin.read() for pin in pins)


def _glitch():
    raise usb.core.USBError("Input/Output Error", -1, errno.EIO)


@pytest.mark.parametrize("unplugged", [False, True], ids=["glitch", "unplugged"])
def test_a_failure_at_any_transfer_leaks_no_library_error_and_leaves_the_port_usable(
    clock, unplugged
):
    adapter = FakeAdapter(clock)
    adapter.port().connect_spi(EchoSPI())

    def use():
        with FtdiPort(adapter.url(), clock=clock) as port:
            assert port.spi().exchange(b"\xa5\x00") == b"\x00\xa5"

    with FakeUsb(adapter):
        use()
        for number in range(adapter.transfers.total()):
            at_transfer(adapter, number, adapter.unplug if unplugged else _glitch)
            with suppress(PackhalError):
                use()
            adapter.before_transfer = None
            if unplugged:
                adapter.replug()
            use()


def test_a_usb_glitch_is_a_bus_error_after_which_the_pins_are_back(rig):
    pin = rig.port.output_pin("D4", initial=False)
    at_transfer(rig.adapter, 0, _glitch)
    with pytest.raises(BusError, match="writing D4"):
        pin.write(False)
    assert not rig.pins.level("D4")


def _chatter(spi, value, replies):
    return lambda: replies.extend((value, spi.exchange(bytes([value, 0]))[1]) for _ in range(50))


def test_real_threads_share_a_port(clock):
    adapter, replies = FakeAdapter(clock), []
    adapter.port().connect_spi(EchoSPI())
    adapter.before_transfer = lambda kind: threading.Event().wait(1e-5)
    with FakeUsb(adapter), FtdiPort(adapter.url()) as port:
        spi = port.spi()
        threads = [threading.Thread(target=_chatter(spi, value, replies)) for value in (1, 2, 3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(30)
    assert sorted(replies) == sorted([(1, 1), (2, 2), (3, 3)] * 50)


def test_jobs_on_a_virtual_clock_take_a_port_in_turn(rig):
    rig.pins.connect_spi(EchoSPI())
    spi, replies = rig.port.spi(), []
    tasks = [rig.clock.spawn(_chatter(spi, value, replies), "chatter") for value in (1, 2)]
    assert all(task.join(1.0) for task in tasks)
    assert replies == [(1, 1), (2, 2)] * 50
