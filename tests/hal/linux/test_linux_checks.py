import errno
import os
import shutil
import sys
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.hal.linux import (
    LinuxInputPin,
    check_gpio,
    check_guarded_outputs,
    check_i2c,
    check_spi,
    list_devices,
)
from packhal.hal.linux.boot_config import BootConfig
from support.benches.linux import open_bench
from support.linux.staging import CONFIG, put, stage

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these check a Linux host")

CONFIG_TXT = "boot/firmware/config.txt"
REST = (False, False)


@pytest.fixture
def root(tmp_path):
    stage(tmp_path / "root")
    return tmp_path / "root"


def first_failure(findings):
    failure = next(finding for finding in findings if not finding.ok)
    assert failure.mend
    return f"{failure.subject}: {failure.detail}: {failure.mend}"


def test_a_pi_set_up_by_the_manual_passes_with_no_advice_and_no_pin_moves(bench):
    put(bench.kernel.root, CONFIG_TXT, CONFIG + "gpio=23,24=op,dl,pd\n")
    findings = [
        *bench.call(check_i2c, "/dev/i2c-1"),
        *bench.call(check_spi, "/dev/spidev1.0", mode=1, sampling=True),
        *bench.call(check_guarded_outputs, [23, 24], rest=REST),
    ]
    assert len(findings) == 14
    assert [finding for finding in findings if finding.mend or not finding.ok] == []
    assert bench.pi.pin_log == bench.kernel.spi_messages == []


@pytest.mark.parametrize(
    ("config", "asked"),
    [
        ("", False),
        ("#dtparam=i2c_arm=on", False),
        ("dtparam=i2c_arm=on\ndtparam=i2c_arm=off", False),
        ("dtparam=i2c_arm_baudrate=400000", False),
        ("[pi4]\ndtparam=i2c_arm=on", False),
        ("[cm5]\ndtparam=i2c_arm=on", False),
        ("[none]\ndtparam=i2c_arm=on", False),
        ("include config.txt", False),
        ("[pi5]\ndtparam=i2c_arm=on", True),
        ("[pi4]\n[all]\ndtparam=audio=on,i2c", True),
        ("\ufeffdtparam=i2c_arm=on\r\n", True),
        ("include extra.txt", True),
    ],
)
def test_a_missing_bus_needs_a_line_in_config_txt_or_only_a_reboot(root, config, asked):
    (root / "dev/i2c-1").unlink()
    put(root, CONFIG_TXT, config)
    put(root, "boot/firmware/extra.txt", "dtparam=i2c_arm=on")
    mend = "already asks for it: reboot" if asked else "put dtparam=i2c_arm=on under [all]"
    assert mend in first_failure(check_i2c("/dev/i2c-1", root=root))


def test_a_config_txt_saved_as_utf_16_is_pointed_out(root):
    (root / "dev/i2c-1").unlink()
    (root / CONFIG_TXT).write_text(CONFIG, encoding="utf-16")
    assert "plain ASCII" in first_failure(check_i2c("/dev/i2c-1", root=root))


def test_an_older_system_has_config_txt_in_boot(root):
    (root / "dev/i2c-1").unlink()
    (root / CONFIG_TXT).rename(root / "boot/config.txt")
    assert "/boot/config.txt already" in first_failure(check_i2c("/dev/i2c-1", root=root))


def test_a_missing_module_comes_first(root):
    for node in ("i2c-1", "spidev0.0"):
        (root / "dev" / node).unlink()
    shutil.rmtree(root / "sys/class")
    put(root, "sys/bus/spi/devices/spi0.0/modalias")
    assert "modprobe i2c-dev" in first_failure(check_i2c("/dev/i2c-1", root=root))
    assert "modprobe spidev" in first_failure(check_spi("/dev/spidev0.0", root=root))


def test_a_wrong_node_is_shown_the_ones_there_are(root):
    assert "this host has /dev/i2c-1" in first_failure(check_i2c("/dev/i2c-7", root=root))
    assert "dtoverlay=spi3-1cs" in first_failure(check_spi("/dev/spidev3.0", root=root))
    assert "choose a chip select" in first_failure(check_spi("/dev/spidev0.2", root=root))


@pytest.mark.parametrize(
    ("mode", "members", "mend"),
    [
        (0o600, [], 'SUBSYSTEM=="i2c-dev", GROUP="i2c", MODE="0660"'),
        (0o660, [], "run sudo usermod -aG i2c"),
        (0o660, ["pi"], "log out and in again"),
    ],
)
def test_a_denied_node_needs_udev_a_group_or_a_new_login(root, monkeypatch, mode, members, mend):
    node = root / "dev/i2c-1"
    node.chmod(mode)
    if node.stat().st_gid == 0:
        os.chown(node, -1, 1)
    # A test cannot become another user, and root is denied nothing.
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr("grp.getgrgid", lambda _: SimpleNamespace(gr_name="i2c", gr_mem=members))
    monkeypatch.setenv("LOGNAME", "pi")
    assert mend in first_failure(check_i2c("/dev/i2c-1", root=root))


def test_missing_and_wrong_libraries(root, monkeypatch):
    monkeypatch.setitem(sys.modules, "spidev", None)
    monkeypatch.setitem(sys.modules, "gpiod", SimpleNamespace(__version__="1.6.3"))
    monkeypatch.setattr(sys, "executable", "/opt/venv/bin/python")
    command = '/opt/venv/bin/python -m pip install ".[pi]"'
    assert command in first_failure(check_spi("/dev/spidev0.0", root=root))
    assert "gpiod>=2" in first_failure(check_gpio([17], root=root))


def test_a_small_bufsiz_is_advice_for_an_adc_and_a_failure_for_sampling(root):
    stage(root, bufsiz=4096)
    finding = check_spi("/dev/spidev0.0", root=root)[-1]
    assert finding.ok
    assert "32 frames" in finding.detail
    assert "add spidev.bufsiz=65536" in finding.mend
    for cmdline, mend in [
        ("a\nspidev.bufsiz=65536", "first line"),
        ("spidev.bufsiz=65536", "already"),
    ]:
        put(root, "boot/firmware/cmdline.txt", cmdline)
        assert mend in first_failure(check_spi("/dev/spidev0.0", sampling=True, root=root))


@pytest.mark.parametrize(
    ("model", "sections"),
    [
        ("Zero 2 W Rev 1.0", "pi0 pi0w pi02"),
        ("Zero W Rev 1.1", "pi0 pi0w"),
        ("Zero Rev 1.3", "pi0"),
        ("Model B Plus Rev 1.2", "pi1"),
        ("2 Model B Rev 1.1", "pi2"),
        ("3 Model B Rev 1.2", "pi3"),
        ("3 Model A Plus Rev 1.0", "pi3 pi3+"),
        ("4 Model B Rev 1.4", "pi4"),
        ("400 Rev 1.0", "pi4 pi400"),
        ("Compute Module 4 Rev 1.1", "pi4 cm4"),
        ("Compute Module 4S Rev 1.0", "pi4 cm4s"),
        ("5 Model B Rev 1.0", "pi5"),
        ("500 Rev 1.0", "pi5 pi500"),
        ("Compute Module 5 Lite Rev 1.0", "pi5 cm5"),
    ],
)
def test_each_model_reads_the_sections_that_raspberry_pi_lists(tmp_path, model, sections):
    names = ["pi0", "pi0w", "pi02", "pi1", "pi2", "pi3", "pi3+", "pi4", "pi400", "pi5", "pi500"]
    names += ["cm4", "cm4s", "cm5"]
    put(tmp_path, "proc/device-tree/model", f"Raspberry Pi {model}\0")
    put(tmp_path, CONFIG_TXT, "".join(f"[{x}]\ngpio={n}=op,dh\n" for n, x in enumerate(names)))
    config = BootConfig(tmp_path)
    assert [name for n, name in enumerate(names) if config.boot_level(n)] == sections.split()


@pytest.mark.parametrize(
    ("sections", "applies"),
    [
        ("[board-type=0x17]", True),
        ("[board-type=0x14]", False),
        ("[0x12345678]", True),
        ("[0x87654321] [pi5]", False),
        ("[pi4] [0x12345678]", False),
        ("[pi4] [pi5]", True),
        ("[tryboot]", False),
        ("[none] [pi5]", False),
        ("[none] [all]", True),
    ],
)
def test_filters_of_different_types_all_have_to_fit(root, sections, applies):
    put(root, "proc/cpuinfo", "Revision\t: d04170\nSerial\t\t: a0b1c2d312345678\n")
    put(root, CONFIG_TXT, "\n".join([*sections.split(), "dtparam=strict_gpiod"]))
    assert BootConfig(root).has("dtparam=strict_gpiod") is applies


@pytest.mark.parametrize("bus", [3, 4, 5, 6])
def test_the_extra_spi_buses_of_a_pi_4_have_mode_1_but_dma_only_by_an_overlay(root, bus):
    stage(root, model=4)
    put(root, node := f"/dev/spidev{bus}.0")
    assert all(finding.ok for finding in check_spi(node, mode=1, root=root))
    assert "no DMA" in first_failure(check_spi(node, sampling=True, root=root))
    put(root, f"sys/class/spi_master/spi{bus}/of_node/dmas")
    assert all(finding.ok for finding in check_spi(node, sampling=True, root=root))


def test_a_pin_of_an_extra_spi_bus_is_not_free():
    with open_bench(model=4) as bench:
        put(bench.kernel.root, "dev/spidev5.0")
        assert "GPIO13: held by /dev/spidev5.0" in first_failure(bench.call(check_gpio, [13]))


@pytest.mark.parametrize("model", ["4 Model B Rev 1.4", "400 Rev 1.0", "Zero 2 W Rev 1.0"])
def test_the_auxiliary_spi_before_the_pi_5_has_no_mode_1_and_no_dma(root, model):
    put(root, "proc/device-tree/model", f"Raspberry Pi {model}\0")
    assert all(finding.ok for finding in check_spi("/dev/spidev0.0", sampling=True, root=root))
    assert "no mode 1" in first_failure(check_spi("/dev/spidev1.0", mode=1, root=root))
    assert "no DMA" in first_failure(check_spi("/dev/spidev1.0", sampling=True, root=root))
    assert all(finding.ok for finding in check_spi("/dev/spidev1.0", root=root))


def test_pins_that_are_taken_or_belong_to_a_bus(bench):
    bench.open(LinuxInputPin, 17)
    assert "GPIO17: held by packhal" in first_failure(bench.call(check_gpio, [22, 17]))
    assert "GPIO3: held by /dev/i2c-1" in first_failure(bench.call(check_gpio, [3]))
    assert "found: pinctrl-rp1" in first_failure(bench.call(check_gpio, [3], chip="other"))
    bench.kernel.open_failures["/dev/gpiochip0"] = errno.EACCES
    assert "usermod" in first_failure(bench.call(check_guarded_outputs, [23, 24], rest=REST))


def test_persistence_fails_unless_accepted_and_a_wrong_boot_level_always():
    with open_bench(persist=True) as bench:

        def check(config, **options):
            put(bench.kernel.root, CONFIG_TXT, config)
            return bench.call(check_guarded_outputs, [23, 24], rest=REST, **options)

        assert "put dtparam=strict_gpiod" in first_failure(check(""))
        assert "reboot" in first_failure(check("dtparam=strict_gpiod"))
        accepted = check("", accept_persistence=True)
        assert all(finding.ok for finding in accepted)
        assert "only once every check has passed, put gpio=24=op,dl,pd" in accepted[-1].mend
        assert "away from rest" in first_failure(check("gpio=20-23=op,dh", accept_persistence=True))


def test_the_listing_has_every_bus_and_chip_in_order():
    with open_bench(chips={10: "gpio-brcmstb", 4: "pinctrl-rp1"}) as bench:
        assert [(finding.subject, finding.detail) for finding in bench.call(list_devices)] == [
            ("model", "Raspberry Pi 5 Model B Rev 1.0"),
            ("/dev/i2c-1", "I2C bus, Synopsys DesignWare I2C adapter"),
            ("/dev/spidev0.0", "SPI device"),
            ("/dev/spidev0.1", "SPI device"),
            ("/dev/spidev1.0", "SPI device"),
            ("/dev/gpiochip4", "GPIO chip pinctrl-rp1, 54 lines, the header"),
            ("/dev/gpiochip10", "GPIO chip gpio-brcmstb, 54 lines"),
        ]


def test_another_system_fails_the_first_check_and_lists_nothing(root, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "FTDI" in first_failure(check_i2c("/dev/i2c-1", root=root))
    assert "FTDI" in first_failure(check_guarded_outputs([23], rest=[False], root=root))
    assert list_devices(root=root) == []


WORDS = [b"gpio=", b"dtparam=", b"include ", b"config.txt", b"[", b"pi", b"\n", b"=", b"-", b"23"]


@given(st.lists(st.sampled_from(WORDS) | st.binary(max_size=6), max_size=30))
def test_any_boot_file_gives_an_answer(root, pieces):
    for name in ("config.txt", "cmdline.txt"):
        (root / "boot/firmware" / name).write_bytes(b"".join(pieces))
    config = BootConfig(root)
    assert not config.has("dtparam=strict_gpiod")
    assert config.boot_level(23) in (None, False, True)
    assert config.cmdline_bufsiz() is None
