import errno

import pytest

from packhal.fakes.pin import FakePin
from packhal.hal import ConfigError, UnavailableError
from packhal.hal.linux import LinuxEdgePulses, LinuxInputPin, LinuxOutputPin
from packhal.hal.linux.pins import LinuxIdlePin
from support.benches.linux import open_bench


def test_an_input_has_its_pull_switched_off(bench):
    bench.pi.pulls[4] = True
    bench.open(LinuxInputPin, 4)
    assert bench.pi.pulls == {4: None}


@pytest.mark.parametrize("level", [False, True])
def test_an_output_starts_at_its_level(bench, level):
    bench.open(LinuxOutputPin, 17, level=level)
    assert bench.pi.pin_log == [("drive", 17, level)]


def test_a_look_sees_a_pin_that_a_pi_5_has_not_used_yet_and_keeps_its_pull(bench):
    bench.pi.pulls[4] = True
    assert bench.open(LinuxIdlePin, 4).read()
    assert bench.pi.pulls == {4: True}


@pytest.mark.parametrize("model", [4, 5])
@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("resistor", [False, True, None])
def test_a_look_reads_the_resistor_and_not_what_the_firmware_drives(model, driven, resistor):
    with open_bench(model=model, persist=True) as bench:
        wire = FakePin(bench.fake_clock)
        bench.pi.wire_pin(23, wire)
        bench.pi.resistors = {} if resistor is None else {23: resistor}
        bench.kernel.drive_at_boot(23, driven)
        with bench.call(LinuxIdlePin, 23) as pin:
            seen = pin.read()
        assert seen is wire.read() is (driven if resistor is None else resistor)


def test_a_pin_in_use_names_its_holder(bench):
    bench.open(LinuxOutputPin, 17)
    with pytest.raises(UnavailableError, match=r"GPIO17 is held by packhal \(process \d+\)"):
        bench.open(LinuxInputPin, 17)


def test_another_board_needs_its_label():
    with open_bench(chips={0: "gpio0", 1: "gpio1"}) as bench:
        with pytest.raises(UnavailableError, match=r"found: gpio0, gpio1.*`chip`"):
            bench.open(LinuxInputPin, 17)
        with pytest.raises(ConfigError, match="lines 0 to 53"):
            bench.open(LinuxInputPin, 54, chip="gpio1")
        bench.open(LinuxInputPin, 40, chip="gpio1")
        assert bench.kernel.open_nodes() == ["/dev/gpiochip1"]


def test_a_denied_chip_matters_only_if_the_header_is_not_found():
    with open_bench(chips={0: "other", 1: "pinctrl-rp1"}) as bench:
        bench.kernel.open_failures["/dev/gpiochip0"] = errno.EACCES
        bench.open(LinuxInputPin, 17)
        bench.kernel.open_failures["/dev/gpiochip1"] = errno.EACCES
        with pytest.raises(UnavailableError, match="usermod -aG gpio"):
            bench.open(LinuxInputPin, 22)


def test_an_output_that_comes_back_does_not_pass_through_its_old_level(bench):
    wire = FakePin(bench.fake_clock, True)
    pin = bench.output_pin(wire)
    bench.unplug()
    with pytest.raises(UnavailableError, match="has gone"):
        pin.write(True)
    bench.kernel.replug()
    bench.pi.pin_log.clear()
    pin.write(False)
    assert {level for what, _, level in bench.pi.pin_log if what == "drive"} == {False}


@pytest.mark.parametrize("pin", [-1, 28, 37, "17", True])
def test_only_bcm_numbers_are_pins(pin):
    with pytest.raises(ConfigError, match="BCM number"):
        LinuxInputPin(pin)


def test_a_pin_cannot_be_its_own_spare():
    with pytest.raises(ConfigError, match="GPIO22 is given twice"):
        LinuxEdgePulses(22, spare=22)
