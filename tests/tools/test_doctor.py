"""Each fault is planted on a fake board, and `doctor` has to name it first."""

import json
import math
import re
import sys

import pytest

from packhal.drivers.boards.tida00449 import TIDA00449
from packhal.fakes.clock import VirtualClock
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.fakes.pack import FakePack
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.tools.doctor.examination import examine_open
from packhal.tools.rig import open_rig
from support.benches.linux import open_bench
from support.linux import staging
from support.monitor import TI_TRIPS
from support.targets import SquareWave
from support.wired_rigs import command, edit_rig, init_rig, on_ftdi, on_serial_port, wire_pi

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


def first_wrong(packhal, rig):
    outcome = packhal("doctor", rig, "--json")
    (report,) = outcome.records
    assert (outcome.status, report["ok"]) == (1, False)
    return report["mend_first"]


def says(finding, subject, *words):
    assert finding["subject"] == subject, finding
    for word in words:
        assert word in f"{finding['detail']} {finding['mend']}", finding


@pytest.mark.parametrize("rig", ["demo", "demo-hv"])
def test_the_demos_are_sound_and_say_that_they_are_simulated(packhal, rig):
    outcome = packhal("doctor", rig)
    assert outcome.status == 0
    assert outcome.out.startswith("SIMULATED")
    assert outcome.out.endswith("Nothing wrong was found.\n")


def chip_fault(plant, subject, *words):
    return pytest.param("tida00449", plant, subject, words, id=f"{subject}-{words[0]}")


def hv_fault(board, plant, subject, *words):
    return pytest.param(board, plant, subject, words, id=f"{board}-{subject}-{words[0]}")


def corrupt_some(fakes):
    fakes.buses["tida00449.i2c"].faults.inject("flip-received", after=35, count=1)


def fail_a_fet(fakes):
    fakes.pack.stick_fets(charge=True, discharge=True)
    fakes.pack.set_load(5)


def stick(key, fault):
    return lambda fakes: fakes.buses[key].faults.inject(fault, count=None)


def change(board, name, value):
    return lambda fakes: setattr(getattr(fakes, board), name, value)


@pytest.mark.parametrize(
    ("board", "plant", "subject", "words"),
    [
        chip_fault(lambda f: f.chip.lose_power(), "answers", "boot button"),
        chip_fault(stick("tida00449.i2c", "stuck-low"), "answers", "pull-ups", "S1"),
        chip_fault(corrupt_some, "bus", "1 failed", "MSP430"),
        chip_fault(lambda f: f.chip.trip("SCD"), "alarms", "short_circuit"),
        chip_fault(lambda f: f.chip.hold_alert(True), "alarms", "ALERT"),
        chip_fault(lambda f: f.chip.raise_xready(math.inf), "alarms", "not_ready"),
        chip_fault(lambda f: f.chip.force_code("VC2", 0), "cell count", "sense wires"),
        chip_fault(lambda f: f.chip.force_code("BAT", 36_000), "cell count", "part and cells"),
        chip_fault(lambda f: f.pack.set_rest_voltage(2.74, cell=3), "cells", "cell 3"),
        chip_fault(lambda f: f.pack.open_thermistor(2), "thermistors", "TS2"),
        chip_fault(lambda f: f.pack.hold_temperature(80), "thermistors", "103AT"),
        chip_fault(fail_a_fet, "current", "failed short"),
        hv_fault("tipd201", stick("tipd201.spi", "stuck-high"), "answers", "all ones"),
        hv_fault("tipd201", change("tipd201", "current_a", 7.0), "current", "over range"),
        hv_fault("tipd201", change("tipd201", "battery_v", 900.0), "voltage", "over range"),
        hv_fault("tida03050", stick("tida03050.spi", "stuck-low"), "answers", "no answer"),
        hv_fault("tida03050", change("tida03050", "current_a", 2e3), "current", "over range"),
        hv_fault("tida03050", change("tida03050", "temperature_c", 140), "LMT01", "140"),
        hv_fault("tida01513", stick("tida01513.spi", "stuck-low"), "answers", "all zeros"),
        hv_fault(
            "tida01513", lambda f: f.tida01513.stick_switch(2, True), "ISO_NEG", "S2 is stuck"
        ),
        hv_fault("tida01513", lambda f: f.tida01513.lines[0].stick(True), "switch lines", "S1"),
        hv_fault("tida01513", change("tida01513", "battery_v", 1100.0), "battery", "divider"),
    ],
)
def test_a_fault_of_a_board(tmp_path, board, plant, subject, words):
    with open_rig(init_rig(tmp_path, "simulated", [board])) as rig:
        plant(rig.simulation)
        first = next(finding for _, finding in examine_open(rig) if not finding.ok)
    says({"subject": first.subject, "detail": first.detail, "mend": first.mend}, subject, *words)


def test_a_bridge_with_no_battery_yet_is_sound(packhal, tmp_path):
    rig = init_rig(tmp_path, "simulated", ["tida01513"])
    rig.write_text(rig.read_text() + "[simulation]\nbattery_v = 0\n")
    outcome = packhal("doctor", rig)
    assert outcome.status == 0
    assert "none is connected yet" in outcome.out


@pytest.mark.parametrize("tripped", [False, True])
def test_looking_moves_no_fet_and_clears_no_fault(packhal, tmp_path, tripped):
    rig = init_rig(tmp_path, "ftdi", ["tida00449", "tida01513"])
    with on_ftdi(rig) as boards:
        chip = boards.tida00449.chip
        monitor = TIDA00449(boards.tida00449.i2c, clock=boards.clock)
        monitor.start()
        monitor.set_trips(TI_TRIPS)
        monitor.set_fets(charge=True, discharge=True)
        monitor.set_balancing([2])
        if tripped:
            chip.trip("SCD")
        before = (chip.registers[0] & 0x3F, chip.registers[1:12])
        assert packhal("doctor", rig, "--trace", tmp_path / "trace").status == tripped
        assert (chip.registers[0] & 0x3F, chip.registers[1:12]) == before
        assert boards.fets == (True, not tripped)
        assert not boards.a_switch_has_closed
    steps = map(json.loads, (tmp_path / "trace").read_text().splitlines())
    writes = {step["what"] for step in steps if step.get("op") == "i2c.write"}
    assert writes == {"write SYS_STAT=0x80 (CC_READY)"}


@pytest.mark.parametrize("part", ["BQ7693002", "BQ7693006", "BQ7693007"])
def test_another_variant_is_found_without_a_write(packhal, tmp_path, part):
    rig = init_rig(tmp_path, "ftdi", ["tida00449"])
    with on_ftdi(rig, tida00449={"part": part}) as boards:
        before = boards.tida00449.chip.registers[1:12]
        says(first_wrong(packhal, rig), "answers", f'"{part}"')
        assert boards.tida00449.chip.registers[1:12] == before


@pytest.mark.parametrize(("fitted", "stated"), [(10, 9), (8, 10)])
def test_a_wrong_cell_count(packhal, tmp_path, fitted, stated):
    rig = init_rig(tmp_path, "pi", ["tida00449"])
    edit_rig(rig, "cells = 10", f"cells = {stated}")
    with open_bench() as bench:
        clock = bench.fake_clock
        bench.pi.wire_i2c(FakeTIDA00449(clock, FakePack(clock, series=fitted)).chip)
        says(on_pi(bench, rig)["mend_first"], "cell count", f"set cells = {fitted}")


def on_pi(bench, rig):
    _, out, _ = bench.call(command, rig.parent, "doctor", rig, "--json")
    return json.loads(out)


def test_a_wrong_polarity_is_found_before_it_closes_both_switches_on_a_pi(tmp_path):
    rig = init_rig(tmp_path, "pi", ["tida01513"])
    with open_bench() as bench:
        boards = wire_pi(bench.pi, rig, active_low=True)
        says(on_pi(bench, rig)["mend_first"], "switch lines", "active_low = true")
        assert not [entry for entry in bench.pi.pin_log if entry[0] == "drive"]
        assert bench.pi.pulls == {}
    assert not boards.a_switch_has_closed


def test_a_wrong_polarity_is_found_before_it_closes_both_switches_on_ftdi(packhal, tmp_path):
    rig = init_rig(tmp_path, "ftdi", ["tida01513"])
    with on_ftdi(rig, active_low=False) as boards:
        says(first_wrong(packhal, rig), "switch lines", "active_low = false")
        edit_rig(rig, "active_low = true", "active_low = false")
        says(first_wrong(packhal, rig), "switch lines", "pulled_down")
        edit_rig(rig, "active_low = false", "pulled_down = true\nactive_low = false")
        assert packhal("doctor", rig).status == 0
    assert not boards.a_switch_has_closed


def test_the_rate_that_link_training_suggests_works(packhal, tmp_path):
    rig = init_rig(tmp_path, "simulated", ["tipd201"])
    with open_rig(rig) as opened:
        opened.simulation.tipd201.adc.isolator_delay_s = 200e-9
        (wrong,) = (finding for _, finding in examine_open(opened) if not finding.ok)
    assert wrong.subject == "link"
    rig.write_text(rig.read_text() + re.search(r"hz = \d+", wrong.mend)[0])
    with open_rig(rig) as opened:
        opened.simulation.tipd201.adc.isolator_delay_s = 200e-9
        assert all(finding.ok for _, finding in examine_open(opened))


@pytest.mark.parametrize(
    ("loose", "subject"), [("tida03050.drdy", "DRDY"), ("tida03050.lmt01.pulses", "LMT01")]
)
def test_a_loose_wire_is_named_on_both_hosts(packhal, tmp_path, loose, subject):
    rig = init_rig(tmp_path, "ftdi", ["tida03050"])
    with on_ftdi(rig, without=[loose]):
        says(first_wrong(packhal, rig), subject, "ftdi://ftdi:2232h/")
    rig = init_rig(tmp_path, "pi", ["tida03050"])
    with open_bench() as bench:
        wire_pi(bench.pi, rig, without=[loose])
        says(on_pi(bench, rig)["mend_first"], subject, "wire")


def test_drdy_on_the_wrong_wire(tmp_path):
    rig = init_rig(tmp_path, "pi", ["tida03050"])
    with open_bench() as bench:
        wire_pi(bench.pi, rig)
        bench.pi.wire_pin(25, SquareWave(bench.fake_clock, 200))
        says(on_pi(bench, rig)["mend_first"], "DRDY", "GPIO25")


@needs_pty
@pytest.mark.parametrize(
    ("bases", "broken", "subject", "word"),
    [
        ({"cell_base_v": 2.2}, "", "bases", "cell_base_v"),
        ({}, "hung", "frames", "J7-7"),
        ({}, "i2c_broken", "monitor", "J6"),
    ],
)
def test_a_fault_behind_the_uart(packhal, tmp_path, bases, broken, subject, word):
    rig = init_rig(tmp_path, "pi", ["tida00449_uart"])
    with on_serial_port(rig, **bases) as firmware:
        if broken:
            setattr(firmware, broken, True)
        says(first_wrong(packhal, rig), subject, word)


@needs_pty
def test_a_missing_serial_port_and_a_name_that_stays_text(packhal, tmp_path):
    rig = init_rig(tmp_path, "pi", ["tida00449_uart"])
    edit_rig(rig, "/dev/ttyUSB0", f"{tmp_path}/\\u001b[2J")
    outcome = packhal("doctor", rig)
    assert outcome.status == 1
    assert "plug the cable in" in outcome.out
    assert "\x1b" not in outcome.out


@pytest.mark.parametrize(
    ("board", "setup", "subject", "word"),
    [
        ("tida01513", {"persist": True}, "outputs after a crash", "config.txt"),
        ("tida03050", {"bufsiz": 4096}, "spidev.bufsiz", "cmdline.txt"),
        ("tida03050", {"model": 4}, "SPI1", "SPI0"),
    ],
)
def test_the_host_comes_first_and_its_board_is_left_alone(tmp_path, board, setup, subject, word):
    rig = init_rig(tmp_path, "pi", [board])
    with open_bench(**setup) as bench:
        report = on_pi(bench, rig)
        assert bench.kernel.spi_messages == bench.pi.pin_log == []
    says(report["mend_first"], subject, word)
    assert report["not_checked"] == [board]


def test_what_the_rig_file_advises_for_a_pi_3_and_4_passes(tmp_path):
    for model, line in (
        (3, 'pulses = "GPIO22"\nspare = "GPIO26"'),
        (4, 'pulses = "/dev/spidev0.0"'),
    ):
        rig = init_rig(tmp_path, "pi", ["tida03050"])
        assert all(quoted in rig.read_text() for quoted in re.findall('".*"', line))
        if model == 4:
            edit_rig(rig, 'spi = "/dev/spidev0.0"', 'spi = "/dev/spidev6.0"')
        edit_rig(rig, 'pulses = "/dev/spidev1.0"', line)
        with open_bench(model=model) as bench:
            staging.put(bench.kernel.root, "dev/spidev6.0")
            wire_pi(bench.pi, rig)
            assert on_pi(bench, rig)["mend_first"] is None


def test_a_bus_shared_with_the_isolator_gets_a_warning(tmp_path):
    rig = init_rig(tmp_path, "pi", ["tipd201", "tida01513"])
    edit_rig(rig, "/dev/spidev1.0", "/dev/spidev0.0")
    with open_bench() as bench:
        findings = {finding["subject"]: finding for finding in on_pi(bench, rig)["findings"]}
    says(findings["tipd201.spi"], "tipd201.spi", "tida01513.spi", "MISO")


def test_a_missing_adapter_does_not_keep_the_other_boards_from_their_check(packhal, tmp_path):
    rig = init_rig(tmp_path, "ftdi", ["tida03050", "tida01513"])
    with on_ftdi(rig) as boards:
        boards.adapters["2232h"].unplug()
        outcome = packhal("doctor", rig)
    assert outcome.status == 1
    assert "Not checked until the host is mended: tida03050" in outcome.out
    assert "ok    ISO_POS" in outcome.out
    assert "not plugged in" in outcome.out.partition("Mend this first")[2]


def test_a_rig_in_use_is_left_alone(packhal, tmp_path):
    rig = init_rig(tmp_path, "ftdi", ["tida00449"])
    with on_ftdi(rig) as boards, open_rig(rig):
        says(first_wrong(packhal, rig), "rig", "in use by process")
        assert not boards.adapters["232h"].transfers


def test_with_no_rig_it_lists_the_adapters(packhal):
    with FakeUsb(FakeAdapter(VirtualClock(), "2232h", serial="HV1")):
        assert "ftdi://ftdi:2232h:HV1/2" in packhal("doctor").out


def test_with_no_rig_it_lists_the_buses(tmp_path):
    with open_bench() as bench:
        _, out, _ = bench.call(command, tmp_path, "doctor", "--json")
    subjects = {finding["subject"] for finding in json.loads(out)["findings"]}
    assert {"/dev/i2c-1", "/dev/spidev0.0", "/dev/gpiochip0"} <= subjects


def test_a_trace_needs_a_rig(packhal, tmp_path):
    assert packhal("doctor", "--trace", tmp_path / "rig.toml").status == 2
