"""Checks of a Linux host, for `packhal doctor`. They send nothing and move no pin.

Each gives its findings in the order in which to mend them, and leaves out what an earlier failure
makes pointless. `root` stands for "/".
"""

import getpass
import importlib
import os
import stat
import sys
from collections.abc import Sequence
from pathlib import Path

from packhal.hal.diagnosis import Finding
from packhal.hal.errors import PackhalError, UnavailableError
from packhal.hal.extras import needs_extra, pip_install
from packhal.hal.linux import gpio
from packhal.hal.linux.boot_config import BootConfig
from packhal.hal.linux.guarded import check_rest, persistence_risk
from packhal.hal.linux.i2c import adapter_name
from packhal.hal.linux.spi import bus_and_select
from packhal.hal.linux.spi_message import frames_per_message, read_bufsiz

_ROOT = Path("/")
_WANTED_BUFSIZ = 65536
_UDEV_SUBSYSTEMS = {"i2c": "i2c-dev", "spi": "spidev", "gpio": "gpio"}
_BUS_PINS = {
    "i2c-1": (2, 3),
    "spidev0.0": (8, 9, 10, 11),
    "spidev0.1": (7, 9, 10, 11),
    "spidev1.0": (18, 19, 20, 21),
}
_PI_4_BUS_PINS = {
    "spidev3.0": (0, 1, 2, 3),
    "spidev4.0": (4, 5, 6, 7),
    "spidev5.0": (12, 13, 14, 15),
    "spidev6.0": (18, 19, 20, 21),
}


def check_i2c(path: str, *, root: Path = _ROOT) -> list[Finding]:
    """Whether `LinuxI2C` can open the bus `path`: library, module, node, config.txt, access."""
    if findings := _check_system():
        return findings
    findings.append(_check_library("smbus2"))
    node = _staged(root, path)
    if os.path.exists(node):  # noqa: PTH110 (`Path.exists` raises on an overlong name)
        return [*findings, Finding(path, True, "present"), _check_access(node, "i2c")]
    if not (root / "sys/class/i2c-dev").exists():
        mend = "run sudo modprobe i2c-dev, and add i2c-dev to /etc/modules"
        findings.append(Finding("module i2c-dev", False, "not loaded", mend))
    if (root / "sys/bus/i2c/devices/i2c-1").exists() and path == "/dev/i2c-1":
        mend = "the bus is on, so the node appears once i2c-dev is loaded"
    elif path == "/dev/i2c-1":
        mend = _enabling("dtparam=i2c_arm=on", BootConfig(root))
    else:
        mend = "the bus on a Pi's header is /dev/i2c-1; any other needs its overlay in config.txt"
    return [*findings, Finding(path, False, _missing(root, "i2c-*"), mend)]


def check_spi(
    path: str, *, mode: int = 0, sampling: bool = False, root: Path = _ROOT
) -> list[Finding]:
    """Whether `LinuxSPI` can use `path` in `mode`: library, module, node, access and `bufsiz`.

    With `sampling`, whether `LinuxSampledPulses` can.
    """
    bus, select = bus_and_select(path)
    if findings := _check_system():
        return findings
    findings.append(_check_library("spidev"))
    config = BootConfig(root)
    node = _staged(root, path)
    if not node.exists():
        if (
            any((root / "sys/bus/spi/devices").glob("*"))
            and not (root / "sys/class/spidev").exists()
        ):
            findings.append(
                Finding("module spidev", False, "not loaded", "run sudo modprobe spidev")
            )
        line = "dtparam=spi=on" if bus == 0 else f"dtoverlay=spi{bus}-{select + 1}cs"
        mend = _enabling(line, config)
        if gpio.nodes(root, f"spidev{bus}.*"):
            mend = "the bus is on: choose a chip select that it has, or an overlay with more"
        return [*findings, Finding(path, False, _missing(root, "spidev*"), mend)]
    findings += [Finding(path, True, "present"), _check_access(node, "spi")]
    if config.before_pi_5:
        findings += _check_controller(root, bus, mode, sampling)
    return [*findings, _check_bufsiz(root, config, required=sampling)]


def check_gpio(
    pins: Sequence[int], *, chip: str | None = None, root: Path = _ROOT
) -> list[Finding]:
    """Whether the BCM `pins` can be had: library, access, the chip's label, and who holds them."""
    gpio.check_pins(pins, chip)
    findings = _check_system() or [_check_library("gpiod")]
    if not findings[-1].ok:
        return findings
    try:
        found = gpio.find_chip(chip, root)
        held = gpio.holders(found, pins) if pins else {}
    except (PackhalError, OSError) as error:
        accesses = (_check_access(node, "gpio") for node in gpio.nodes(root, "gpiochip*"))
        mend = "check the pins and the chip's label against the list from packhal doctor"
        failure = Finding("GPIO chip", False, str(error), mend)
        return [*findings, next((access for access in accesses if not access.ok), failure)]
    findings.append(Finding("GPIO chip", True, f"{found.label} is /dev/{found.path.name}"))
    buses = _BUS_PINS if found.label in gpio.HEADER_DRIVERS else {}
    if found.label == "pinctrl-bcm2711":
        buses = buses | _PI_4_BUS_PINS
    for bus, bus_pins in buses.items():
        if (root / "dev" / bus).exists():
            # The kernel would hand such a pin over, and so cut the bus.
            held = dict.fromkeys(bus_pins, f"/dev/{bus}") | held
    return findings + [_check_free(pin, held.get(pin)) for pin in pins]


def check_guarded_outputs(
    pins: Sequence[int],
    *,
    rest: Sequence[bool],
    accept_persistence: bool = False,
    chip: str | None = None,
    root: Path = _ROOT,
) -> list[Finding]:
    """`check_gpio`, and whether the lines are at `rest` after a crash and during a boot."""
    check_rest(pins, rest)
    findings = check_gpio(pins, chip=chip, root=root)
    if not any(finding.ok and finding.subject == "GPIO chip" for finding in findings):
        return findings
    config = BootConfig(root)
    subject = "outputs after a crash"
    if risk := persistence_risk(gpio.find_chip(chip, root), root):
        mend = _enabling("dtparam=strict_gpiod", config) + " (kernels before April 2024 lack it)"
        if accept_persistence:
            findings.append(Finding(subject, True, f"{risk}; the rig accepts that", mend))
        else:
            findings.append(Finding(subject, False, risk, f"{mend}, or set accept_persistence"))
    else:
        findings.append(Finding(subject, True, "the kernel lets them go"))
    return findings + [_check_boot(*line, config) for line in zip(pins, rest, strict=True)]


def list_devices(*, root: Path = _ROOT) -> list[Finding]:
    """The host's model, I2C buses, SPI devices and GPIO chips. Empty on other systems."""
    if _check_system():
        return []
    model = BootConfig(root).model
    findings = [Finding("model", True, model)] if model else []
    for kind, pattern in (("i2c", "i2c-*"), ("spi", "spidev*"), ("gpio", "gpiochip*")):
        for node in gpio.nodes(root, pattern):
            access = _check_access(node, kind)
            detail = _describe(node, kind, root) if access.ok else access.detail
            findings.append(Finding(f"/dev/{node.name}", access.ok, detail, access.mend))
    return findings


def _describe(node: Path, kind: str, root: Path) -> str:
    if kind == "i2c":
        adapter = adapter_name(node.name, root)
        return f"I2C bus, {adapter}" if adapter else "I2C bus"
    if kind == "spi":
        return "SPI device"
    try:
        gpio.require_gpiod()
        chip = gpio.read_chip(node)
    except PackhalError as error:
        return f"GPIO chip of unknown label: {error}"
    header = ", the header" if chip.label in gpio.HEADER_DRIVERS else ""
    return f"GPIO chip {chip.label}, {chip.lines} lines{header}"


def _missing(root: Path, pattern: str) -> str:
    others = ", ".join(f"/dev/{node.name}" for node in gpio.nodes(root, pattern))
    return f"missing; this host has {others}" if others else "missing"


def _check_controller(root: Path, bus: int, mode: int, sampling: bool) -> list[Finding]:
    """Before the Pi 5, SPI1 and SPI2 are a simpler design, and only SPI0 is given DMA."""
    if bus in (1, 2) and mode in (1, 3):
        mend = "use SPI0, or on a Pi 4 one of SPI3 to SPI6"
        return [Finding(f"SPI{bus}", False, f"before the Pi 5 it has no mode {mode}", mend)]
    given_dma = (root / f"sys/class/spi_master/spi{bus}/of_node/dmas").exists()
    if sampling and bus != 0 and not given_dma:
        detail = "before the Pi 5 it has no DMA, so captures can have holes"
        mend = "give the pulses SPI0 to themselves, or an FT232H"
        return [Finding(f"SPI{bus}", False, detail, mend)]
    return []


def _check_bufsiz(root: Path, config: BootConfig, *, required: bool) -> Finding:
    bufsiz = read_bufsiz(root)
    detail = f"{bufsiz} bytes: {frames_per_message(2, bufsiz)} frames a system call"
    if bufsiz >= _WANTED_BUFSIZ:
        return Finding("spidev.bufsiz", True, detail)
    path = config.folder / "cmdline.txt"
    mend = f"add spidev.bufsiz={_WANTED_BUFSIZ} to the first line of {path}, then reboot"
    if (config.cmdline_bufsiz() or 0) >= _WANTED_BUFSIZ:
        mend = f"{path} already raises it: reboot"
    if required:
        return Finding("spidev.bufsiz", False, f"{bufsiz} bytes is too little for a capture", mend)
    return Finding("spidev.bufsiz", True, detail, f"for faster captures, {mend}")


def _check_free(pin: int, holder: str | None) -> Finding:
    if holder is None:
        return Finding(f"GPIO{pin}", True, "free")
    mend = "stop that program or overlay, or choose another pin"
    return Finding(f"GPIO{pin}", False, f"held by {holder}", mend)


def _check_boot(pin: int, rest: bool, config: BootConfig) -> Finding:
    subject = f"GPIO{pin} during boot"
    level = config.boot_level(pin)
    if level == rest:
        return Finding(subject, True, "config.txt drives it to rest")
    if level is None:
        mend = (
            f"fit a pull-{'up' if rest else 'down'} resistor; only once every check has passed, "
            f"put gpio={pin}=op,{'dh,pu' if rest else 'dl,pd'} in {config.folder / 'config.txt'}"
        )
        return Finding(subject, True, "nothing drives it", mend)
    mend = (
        f"disconnect the high voltage, take GPIO{pin} out of the gpio= lines of "
        f"{config.folder / 'config.txt'} and reboot"
    )
    return Finding(subject, False, "config.txt drives it away from rest", mend)


def _staged(root: Path, path: str) -> Path:
    return root / path.lstrip("/")


def _check_system() -> list[Finding]:
    if sys.platform.startswith("linux"):
        return []
    mend = "run this rig on the Raspberry Pi, or connect the boards through an FTDI adapter"
    return [Finding("Linux", False, f"this host is {sys.platform}", mend)]


def _check_library(name: str) -> Finding:
    subject = f"library {name}"
    try:
        with needs_extra("pi"):
            module = importlib.import_module(name)
    except UnavailableError:
        mend = (
            f"in the packhal checkout, run {pip_install('.[pi]')} "
            "(after sudo apt install gcc python3-dev)"
        )
        return Finding(subject, False, "not installed", mend)
    version = str(getattr(module, "__version__", "unknown"))
    if name == "gpiod" and not hasattr(module, "request_lines"):
        detail = "this is gpiod 1, a different library"
        return Finding(subject, False, detail, f"run {pip_install('gpiod>=2')}")
    return Finding(subject, True, f"version {version}")


def _enabling(line: str, config: BootConfig) -> str:
    """How to get the effect of a line of config.txt."""
    path = config.folder / "config.txt"
    if not config.is_plain_text:
        return f"{path} looks like UTF-16: save it as plain ASCII, with {line} in it, then reboot"
    if config.has(line):
        return f"{path} already asks for it: reboot, and if that does not help look in dmesg"
    return f"put {line} under [all] in {path}, then reboot"


def _check_access(node: Path, kind: str) -> Finding:
    """`kind` is "i2c", "spi" or "gpio", which is also the usual group."""
    import grp

    subject = f"access to /dev/{node.name}"
    if os.access(node, os.R_OK | os.W_OK):
        return Finding(subject, True, "readable and writable")
    try:
        status = node.stat()
        group = grp.getgrgid(status.st_gid)
    except (OSError, KeyError):
        return Finding(subject, False, "it or its group cannot be looked up", _udev_mend(kind))
    detail = f"denied: it is {stat.filemode(status.st_mode)} with group {group.gr_name}"
    if status.st_gid == 0 or ~status.st_mode & (stat.S_IRGRP | stat.S_IWGRP):
        return Finding(subject, False, detail, _udev_mend(kind))
    if _user() in group.gr_mem:
        mend = f"you joined {group.gr_name} after this login: log out and in again"
    else:
        mend = f"run sudo usermod -aG {group.gr_name} $USER, then log in again"
    return Finding(subject, False, detail, mend)


def _user() -> str | None:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return None


def _udev_mend(kind: str) -> str:
    rule = f'SUBSYSTEM=="{_UDEV_SUBSYSTEMS[kind]}", GROUP="{kind}", MODE="0660"'
    return (
        f"put {rule} in /etc/udev/rules.d/60-packhal.rules, run sudo groupadd -f {kind} and "
        f"sudo usermod -aG {kind} $USER, then reboot"
    )
