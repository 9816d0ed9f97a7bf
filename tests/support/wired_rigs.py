"""The rig files that `init` writes, with fake boards wired to match, under the real libraries."""

import contextlib
import io
import os
import select
from contextlib import contextmanager
from unittest import mock

from packhal.fakes.clock import VirtualClock
from packhal.fakes.firmware import FakeTIDA00449Firmware
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.fakes.pin import FakePin
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.fakes.tida01513 import FakeTIDA01513
from packhal.fakes.tida03050 import FakeTIDA03050
from packhal.fakes.tipd201 import FakeTIPD201
from packhal.tools.boards.connection import Kind
from packhal.tools.cli import main
from packhal.tools.rig.loading import load_rig

ALL_BOARDS = ("tida00449", "tipd201", "tida03050", "tida01513")

_FILLED_IN = {
    "# battery_ratio =": "battery_ratio = 200",
    "# baud =": "baud = 9600",
    "# cell_base_v =": "cell_base_v = 2.0",
    "# pack_base_v =": "pack_base_v = 20.0",
}


def command(lock_folder, *args):
    """`packhal ARGS` in whatever process this is called in: (status, output, errors)."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.dict(os.environ, PACKHAL_LOCK_DIR=str(lock_folder)),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = main([str(arg) for arg in args])
    return status, out.getvalue(), err.getvalue()


def init_rig(folder, host, boards):
    """Untouched, but for the values that `init` tells the user to fill in."""
    path = folder / "rig.toml"
    choices = [word for board in boards for word in ("--board", board)]
    assert command(folder, "init", path, "--force", "--host", host, *choices)[0] == 0
    text = path.read_text(encoding="utf-8")
    for blank, filled in _FILLED_IN.items():
        text = text.replace(blank, filled)
    path.write_text(text, encoding="utf-8")
    return path


def edit_rig(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


class Boards:
    """One of each. `options` are by board."""

    def __init__(self, clock, *, active_low, **options):
        wiring = "direct-low" if active_low else "direct"
        self.clock = clock
        self.tida00449 = FakeTIDA00449(clock, **options.get("tida00449", {}))
        self.tipd201 = FakeTIPD201(clock, current_a=-2.0, **options.get("tipd201", {}))
        self.tida03050 = FakeTIDA03050(clock, current_a=-120.0, temperature_c=30.0)
        self.tida01513 = FakeTIDA01513(
            clock, r_pos_ohm=800e3, r_neg_ohm=2e6, c_pos_f=5e-9, c_neg_f=5e-9, wiring=wiring
        )
        self.ends = {
            "tida00449.i2c": self.tida00449.chip,
            "tipd201.spi": self.tipd201.adc,
            "tida03050.spi": self.tida03050.adc,
            "tida03050.drdy": self.tida03050.drdy,
            "tida03050.lmt01.pulses": self.tida03050.lmt01,
            "tida01513.spi": self.tida01513.adc,
            "tida01513.switches.pins[0]": self.tida01513.lines[0],
            "tida01513.switches.pins[1]": self.tida01513.lines[1],
        }

    @property
    def violations(self):
        return [text for name in ALL_BOARDS for text in getattr(self, name).violations]

    @property
    def fets(self):
        return (self.tida00449.chip.charge_fet, self.tida00449.chip.discharge_fet)

    @property
    def a_switch_has_closed(self):
        return any(s1 or s2 for _, s1, s2 in self.tida01513.switch_history)

    def wires(self, rig, without=()):
        for key, at in load_rig(rig).settings.connections.items():
            if key in self.ends and key not in without:
                yield key, at, self.ends[key]


def wire_pi(pi, rig, *, without=(), active_low=False, **options):
    with pi.lock:
        boards = Boards(pi.clock, active_low=active_low, **options)
        for key, at, end in boards.wires(rig, without):
            if at.kind is Kind.I2C:
                pi.wire_i2c(end)
            elif at.kind is Kind.GPIO:
                pi.wire_pin(int(at.pin), end)
            elif key.endswith(".pulses"):
                pi.wire_miso(at.device, end)
            else:
                pi.wire_spi(at.device, end)
    return boards


@contextmanager
def on_ftdi(rig, *, without=(), active_low=True, **options):
    """Commands in this process meet these boards, in virtual time. `adapters` are by name."""
    clock = VirtualClock()
    boards = Boards(clock, active_low=active_low, **options)
    boards.adapters = {}
    for key, at, end in boards.wires(rig):
        name, port = at.device.removeprefix("ftdi://ftdi:").split("/")
        if name not in boards.adapters:
            chip, _, serial = name.partition(":")
            boards.adapters[name] = FakeAdapter(clock, chip, serial=serial or f"FT{chip}")
        if key not in without:
            _wire_port(clock, boards.adapters[name].port(int(port)), key, at.pin, end, active_low)
    with FakeUsb(*boards.adapters.values()), _virtual_time(clock):
        yield boards


def _wire_port(clock, pins, key, pin, end, active_low):
    if key.endswith(".i2c"):
        pins.connect_i2c(end)
    elif key.endswith(".spi"):
        pins.connect_spi(end, cs=pin or "D3")
    elif ".switches." in key:
        if not active_low:
            pins.pull_down(pin)
        pins.connect_output(pin, _behind_a_relay(clock, end))
    else:
        pins.connect_input(pin or "D2", end)


def _behind_a_relay(clock, line):
    """The fake's switches are instant, and would follow the 2 µs blip of a renewed lease."""
    pin = FakePin(clock, line.read())
    pin.watch(lambda _: clock.call_at(clock.now() + 20e-6, lambda: line.write(pin.read())))
    return pin


@contextmanager
def on_serial_port(rig, **bases):
    """TI's firmware behind a pseudo-terminal, which takes the place of the rig's port."""
    import tty

    clock = VirtualClock()
    bases = {"cell_base_v": 2.0, "pack_base_v": 20.0} | bases
    firmware = FakeTIDA00449Firmware(clock, period_s=0.25, **bases)
    board_end, host_end = os.openpty()
    tty.setraw(host_end)
    edit_rig(rig, "/dev/ttyUSB0", os.ttyname(host_end))

    def pump():
        if select.select([board_end], [], [], 0)[0]:
            firmware.receive(os.read(board_end, 4096))
        if data := firmware.transmit():
            os.write(board_end, data)
            select.select([host_end], [], [], 5)  # The kernel hands it over in its own time.
        clock.call_at(clock.now() + 0.05, pump)

    pump()
    try:
        with _virtual_time(clock):
            yield firmware
    finally:
        os.close(board_end)
        os.close(host_end)


def _virtual_time(clock):
    return mock.patch("packhal.tools.rig.opening.SystemClock", return_value=clock)
