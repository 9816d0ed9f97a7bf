import errno
import sys

import pytest

from packhal.hal import BusError, BusTimeoutError, ConfigError, NackError, UnavailableError
from packhal.hal.linux import LinuxI2C
from support.benches.linux import open_bench
from support.linux.pi import I2C_BUS
from support.targets import RecordingI2C, pattern


@pytest.fixture
def chip():
    return RecordingI2C(0x08)


@pytest.mark.parametrize(
    ("name", "kind", "advice"),
    [
        ("EREMOTEIO", NackError, "absent or asleep"),
        ("ENXIO", NackError, "absent or asleep"),
        ("ETIMEDOUT", BusTimeoutError, "held low"),
        ("EAGAIN", BusError, "arbitration"),
        ("EBUSY", BusError, "stayed busy"),
        ("EIO", BusError, "i2c-gpio"),
        ("EOPNOTSUPP", ConfigError, "cannot send such a message"),
        ("EINVAL", ConfigError, "length"),
        ("ENODEV", UnavailableError, "has gone"),
        ("EPROTO", BusError, "dmesg"),
    ],
)
def test_each_errno_says_what_to_check_and_the_next_call_works(bench, chip, name, kind, advice):
    i2c = bench.i2c(chip, 0x08)
    bench.pi.fail(I2C_BUS, getattr(errno, name))
    with pytest.raises(kind, match=f"0x08 on /dev/i2c-1: cannot read .{name},.*{advice}") as caught:
        i2c.write_read(b"\x00", 2)
    assert caught.type is kind
    assert caught.value.__cause__.errno == getattr(errno, name)
    assert i2c.write_read(b"\x00", 2) == pattern(2)


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        (errno.ENOENT, "dtparam=i2c_arm=on"),
        (errno.EACCES, "usermod -aG i2c"),
        (errno.ENXIO, "cannot open"),
    ],
)
def test_a_bus_that_cannot_be_opened_is_unavailable(bench, chip, code, advice):
    bench.kernel.open_failures[I2C_BUS] = code
    with pytest.raises(UnavailableError, match=advice):
        bench.i2c(chip, 0x08)


@pytest.mark.parametrize("model", [3, 4, 5])
def test_a_sleeping_chip_is_a_nack_on_every_pi_since_only_that_gets_it_woken(model, chip):
    with open_bench(model=model) as bench:
        i2c = bench.i2c(chip, 0x18)
        for call in (lambda: i2c.write(b"\x00"), lambda: i2c.write_read(b"\x00", 2)):
            with pytest.raises(NackError, match="absent or asleep"):
                call()


@pytest.mark.parametrize("model", [4, 5])
def test_a_read_with_nothing_to_write_first_works_on_both_controllers(model, chip):
    with open_bench(model=model) as bench:
        assert bench.i2c(chip, 0x08).write_read(b"", 3) == pattern(3)


def test_a_file_that_is_no_bus_is_refused(bench, tmp_path):
    (tmp_path / "i2c").touch()
    with pytest.raises(UnavailableError, match="no I2C device"):
        bench.open(LinuxI2C, tmp_path / "i2c", 0x08)


def test_an_smbus_only_adapter_is_refused_and_closed(bench, chip):
    bench.kernel.i2c_functions = 0x0EFF0000
    with pytest.raises(UnavailableError, match="SMBus-only"):
        bench.i2c(chip, 0x08)
    assert bench.kernel.open_nodes() == []


def test_a_bus_that_comes_back_is_opened_again(bench, chip):
    i2c = bench.i2c(chip, 0x08)
    bench.unplug()
    for advice in ("has gone", "dtparam"):
        with pytest.raises(UnavailableError, match=advice):
            i2c.write(b"\x01")
    bench.kernel.replug()
    assert i2c.write_read(b"\x00", 3) == pattern(3)
    assert bench.kernel.open_nodes() == [I2C_BUS]


def test_only_with_opens_the_bus(bench, chip):
    bench.pi.wire_i2c(chip)
    i2c = bench.call(LinuxI2C, I2C_BUS, 0x08)
    for _ in range(2):
        with pytest.raises(UnavailableError, match="inside `with`"):
            i2c.write(b"\x01")
        assert bench.kernel.open_nodes() == []
        with i2c:
            i2c.write(b"\x01")


@pytest.mark.parametrize("length", [0, -1, 8193, 65536 + 2])
def test_a_length_that_the_kernel_cannot_take_is_refused(bench, chip, length):
    with pytest.raises(ConfigError, match="1 to 8192 bytes"):
        bench.i2c(chip, 0x08).write_read(b"\x00", length)
    assert chip.events == []


@pytest.mark.parametrize(
    ("path", "address"), [(I2C_BUS, 0x80), (I2C_BUS, -1), (I2C_BUS, "8"), ("/dev/i2c\0", 8)]
)
def test_a_wrong_address_or_path_is_refused_at_once(path, address):
    with pytest.raises(ConfigError):
        LinuxI2C(path, address)


def test_another_system_is_told_to_use_an_adapter(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(UnavailableError, match="needs Linux"), LinuxI2C("/no/such/bus", 0x08):
        pass
