"""The stand-ins for smbus2, spidev and time."""

import errno
import queue
import subprocess
import sys
import threading
import time
from time import sleep

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.fakes.ads7950 import FakeADS7950
from packhal.fakes.bq769x0.port import crc8
from packhal.fakes.clock import VirtualClock
from packhal.fakes.i2c import FakeI2C
from packhal.fakes.pi import FakePi, provide_libraries
from packhal.hal import ConfigError
from support.linux.programs import open_pi

provide_libraries()
import spidev  # noqa: E402
from smbus2 import SMBus, i2c_msg  # noqa: E402
from spidev import SpiDev  # noqa: E402

MADE_AT_IMPORT = SpiDev()


class Wire:
    """Notes what it is sent, in the notation of the kernel's smbus-protocol page."""

    def __init__(self, reply=b"\x11\x22\x33"):
        self.seen, self.reply = [], reply

    def start(self, address_byte):
        self.seen.append("Rd" if address_byte & 1 else "Wr")
        return True

    def write(self, data):
        self.seen += data.hex(" ").split()
        return True

    def read(self, length):
        self.seen.append(f"[{length}]")
        return self.reply[:length]

    def stop(self):
        self.seen.append("P")


def wired(pi, *reply):
    return pi.attach_i2c(FakeI2C(Wire(*reply), pi.clock, 0x5A)).target


@pytest.mark.parametrize(
    ("call", "args", "wire", "result"),
    [
        ("write_quick", (), "Wr P", None),
        ("read_byte", (), "Rd [1] P", 0x11),
        ("write_byte", (7,), "Wr 07 P", None),
        ("read_byte_data", (7,), "Wr 07 Rd [1] P", 0x11),
        ("write_byte_data", (7, 0x1AB), "Wr 07 ab P", None),
        ("read_word_data", (7,), "Wr 07 Rd [2] P", 0x2211),
        ("write_word_data", (7, 0xABCD), "Wr 07 cd ab P", None),
        ("process_call", (7, 0xABCD), "Wr 07 cd ab Rd [2] P", 0x2211),
        ("write_block_data", (7, [8, 9]), "Wr 07 02 08 09 P", None),
        ("write_i2c_block_data", (7, [8, 9]), "Wr 07 08 09 P", None),
        ("read_i2c_block_data", (7, 3), "Wr 07 Rd [3] P", [0x11, 0x22, 0x33]),
    ],
)
def test_smbus_calls_on_the_wire(fake_pi, call, args, wire, result):
    chip = wired(fake_pi)
    with SMBus(1) as bus:
        assert getattr(bus, call)(0x5A, *args) == result
    assert " ".join(chip.seen) == wire


def test_combined_messages(fake_pi):
    chip = wired(fake_pi)
    first, second = i2c_msg.read(0x5A, 2), i2c_msg.read(0x5A, 1)
    with SMBus("/dev/i2c-1") as bus:
        bus.i2c_rdwr(i2c_msg.write(0x5A, [7]), first)
        bus.i2c_rdwr(second)
    assert (list(first), list(second)) == ([0x11, 0x22], [0x11])
    assert " ".join(chip.seen) == "Wr 07 Rd [2] P Rd [1] P"


def test_packet_error_checking(fake_pi):
    chip = wired(fake_pi, bytes([0xD2, 0x3A, crc8(bytes.fromhex("B4 07 B5 D2 3A"))]))
    with SMBus(1) as bus:
        bus.pec = 1
        assert bus.read_word_data(0x5A, 7) == 0x3AD2
        bus.write_byte(0x5A, 7)
        assert chip.seen[-3:-1] == ["07", f"{crc8(bytes([0xB4, 7])):02x}"]
        with pytest.raises(OSError, match=rf"Errno {errno.EBADMSG}\]"):
            bus.read_word_data(0x5A, 8)


@pytest.mark.parametrize(
    ("fault", "address", "code"),
    [
        ("nack", 8, 121),
        ("timeout", 8, errno.ETIMEDOUT),
        ("lost-reply", 8, errno.EIO),
        (None, 9, 121),
    ],
)
def test_i2c_faults_are_the_kernels_errors(fake_pi, fake_bq769x0, fault, address, code):
    device = fake_pi.attach_i2c(fake_bq769x0)
    if fault:
        device.faults.inject(fault)
    with SMBus(1) as bus, pytest.raises(OSError, match=rf"Errno {code}\]"):
        bus.read_byte_data(address, 0)


def test_a_wrong_address_says_what_is_attached(fake_pi, fake_bq769x0):
    fake_pi.attach_i2c(fake_bq769x0)
    with SMBus(1) as bus, pytest.raises(OSError, match="no chip at 0x18; /dev/i2c-1 has 0x08"):
        bus.read_byte_data(0x18, 0)


def test_a_wrong_bus_says_what_is_attached(fake_pi, fake_bq769x0):
    fake_pi.attach_i2c(fake_bq769x0)
    for opening in (lambda: SMBus(0), lambda: SpiDev(0, 0)):
        with pytest.raises(FileNotFoundError, match="fake_pi has /dev/i2c-1"):
            opening()
    with pytest.raises(ConfigError, match="already has a chip at 0x08"):
        fake_pi.attach_i2c(fake_bq769x0)
    with pytest.raises(ConfigError, match="not a FakeBQ769x0"):
        fake_pi.attach_spi(fake_bq769x0)


def test_a_bus_that_a_module_keeps_open_follows_the_next_test():
    with FakePi(VirtualClock()) as pi:
        wired(pi, b"\x01")
        bus = SMBus(1)
    with FakePi(VirtualClock()) as pi:
        wired(pi, b"\x02")
        assert bus.read_byte(0x5A) == 2
    bus.close()


def test_everything_is_put_back():
    def names():
        return time.sleep, sleep, time.time, spidev, SpiDev, MADE_AT_IMPORT, sys.modules["spidev"]

    before = names()
    with FakePi(VirtualClock()) as pi:
        pi.attach_spi(FakeADS7950(pi.clock))
        MADE_AT_IMPORT.open(0, 0)
        assert MADE_AT_IMPORT.xfer2([0, 0]) == [0x0A, 0x5A]
        assert spidev.SpiDev is SpiDev is type(MADE_AT_IMPORT)
        with pytest.raises(ConfigError, match="only one"), FakePi(pi.clock):
            pass
    assert names() == before


SPIDEV_SESSION = """
import spidev

def show(code):
    try:
        print(code, repr(eval(code)))
    except Exception as error:
        print(code, type(error).__name__, getattr(error, "errno", None))

spi, data = spidev.SpiDev(), [0x18, 0x80]
for code in '''
[name for name in dir(spi) if name[0] != "_"]
spi.fileno(), spi.mode, spi.max_speed_hz, spi.bits_per_word, spi.cshigh, spi.read0
spi.xfer2([0, 0])
setattr(spi, "mode", 1)
setattr(spi, "max_speed_hz", 1000)
spi.open(0, 0)
setattr(spi, "max_speed_hz", 1e6)
setattr(spi, "max_speed_hz", 1000000)
setattr(spi, "max_speed", 1000000)
setattr(spi, "mode", 4)
setattr(spi, "mode", 0)
setattr(spi, "cshigh", 0)
setattr(spi, "bits_per_word", 7)
spi.mode, spi.max_speed_hz, spi.bits_per_word, spi.no_cs
spi.xfer2(data) is data, data
spi.xfer((0x119, -256))
spi.xfer2(bytes([0x18, 0]), 500000, 10, 8)
spi.xfer3([0, 0])
spi.xfer2([])
spi.xfer2(5)
spi.xfer2([1.0, 0])
spi.xfer2([0, 0], 1e6)
spi.xfer2([0, 0], speed_hz=1000)
spi.xfer2([0] * 4097)
spi.writebytes([0] * 4097)
spi.close(), spi.close(), spi.fileno(), spi.max_speed_hz
spi.readbytes(2)
'''.strip().splitlines():
    show(code)
"""


@pytest.mark.slow
def test_spidev_answers_as_the_real_library_does(capsys):
    inputs_v = (0.5, 1.0, 1.5, 2.0)
    with open_pi() as pi:
        pi.wire_spi("/dev/spidev0.0", FakeADS7950(pi.clock, inputs_v=inputs_v))
        real = pi.run(code=SPIDEV_SESSION)
    with FakePi(VirtualClock()) as fake:
        fake.attach_spi(FakeADS7950(fake.clock, inputs_v=inputs_v))
        exec(SPIDEV_SESSION, {})
    # On a closed descriptor the shim gives ENOTTY, where a kernel gives EBADF.
    expected = real.stdout.replace("OSError 25", "OSError 9").splitlines()
    assert capsys.readouterr().out.splitlines() == expected, real.stderr


def test_the_drivers_mode_and_rate_reach_the_chip(fake_pi, fake_ads1259):
    fake_pi.attach_spi(fake_ads1259, 1, 2)
    with SpiDev(1, 2) as spi:
        spi.max_speed_hz = 8_000_000
        spi.xfer2([0x11])
    assert [found.rule for found in fake_ads1259.violations] == ["spi-mode", "spi-rate"]
    fake_ads1259.violations.clear()


def test_one_way_transfers_and_long_ones(fake_pi, fake_ads7950):
    device = fake_pi.attach_spi(fake_ads7950)
    fake_ads7950.inputs_v[1] = 1.25
    with SpiDev(0, 0) as spi:
        spi.writebytes([0x18, 0x80])
        spi.writebytes2(bytes(2))
        assert spi.readbytes(2) == [0x18, 0x00]
        assert len(spi.xfer3([0] * 4098)) == 4098
    assert device.frames == 3 + 2
    assert fake_ads7950.violations.pop().rule == "frame-length"


def test_16_bit_words_lie_low_byte_first(fake_pi, fake_ads7950):
    fake_pi.attach_spi(fake_ads7950)
    with SpiDev(0, 0) as spi:
        spi.bits_per_word = 16
        assert spi.xfer2([0x80, 0x18]) == [0x5A, 0x0A]
    assert list(fake_ads7950.words) == [0x1880]


@given(seconds=st.floats(0, 1e6))
def test_every_clock_follows_a_sleep(fake_pi, seconds):
    def read():
        return time.time(), time.monotonic(), time.perf_counter_ns() / 1e9, fake_pi.clock.now()

    before = read()
    sleep(seconds)
    assert [b - a for a, b in zip(before, read(), strict=True)] == pytest.approx(
        [seconds] * 4, abs=1e-4
    )


def test_a_busy_wait_ends_and_a_bad_sleep_is_refused(fake_pi):
    deadline_s = time.monotonic() + 0.001
    while time.monotonic() < deadline_s:
        pass
    assert fake_pi.clock.now() == pytest.approx(0.001, abs=1e-5)
    with pytest.raises(ValueError, match="non-negative"):
        time.sleep(-1)


def test_spawned_jobs_are_on_virtual_time_but_threads_and_the_standard_library_are_not(fake_pi):
    thread = threading.Thread(target=lambda: time.sleep(0.001))
    thread.start()
    thread.join()
    with pytest.raises(queue.Empty):
        queue.Queue().get(timeout=0.001)
    assert fake_pi.clock.now() == 0
    assert fake_pi.clock.spawn(lambda: time.sleep(3), "job").join(4)
    assert fake_pi.clock.now() == pytest.approx(3, abs=0.01)


@pytest.mark.slow
def test_smbus2_runs_without_fcntl_as_on_windows():
    code = """
import importlib.util, sys
from packhal.fakes.pi import FakePi, provide_libraries
from packhal.fakes.clock import VirtualClock
from packhal.fakes.tida00449 import FakeTIDA00449
sys.modules.pop("fcntl", None)
find = importlib.util.find_spec
importlib.util.find_spec = lambda name: None if name == "fcntl" else find(name)
provide_libraries()
import smbus2
assert "fcntl" not in sys.modules
with FakePi(VirtualClock()) as pi:
    pi.attach_i2c(FakeTIDA00449(pi.clock).i2c)
    assert smbus2.SMBus(1).read_byte_data(8, 0x51) == 47
"""
    subprocess.run([sys.executable, "-c", code], check=True)
