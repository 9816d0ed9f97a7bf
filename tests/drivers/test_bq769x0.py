import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.drivers.boards.tida00449 import TIDA00449
from packhal.drivers.bq769x0 import BQ769x0, FactoryCalibration
from packhal.drivers.bq769x0.parts import PARTS
from packhal.drivers.bq769x0.trips import decode_trips, encode_trips
from packhal.drivers.monitor import Alarm, CellMonitor, Trips
from packhal.drivers.thermistor import Thermistor
from packhal.fakes.bq769x0 import FakeBQ769x0
from packhal.fakes.clock import VirtualClock
from packhal.fakes.i2c import FakeI2C
from packhal.fakes.pack import FakePack
from packhal.fakes.pin import FakePin
from packhal.hal import BusTimeoutError, ConfigError, DataError, DeviceStateError, NackError
from support.monitor import TI_TRIPS, in_service, poll, wired

EVERY_PACK = [
    (name, cells)
    for name, part in PARTS.items()
    for cells in range(3 * part.groups, 5 * part.groups + 1)
]


def test_every_variant_measures_and_balances_with_every_cell_count():
    assert len(EVERY_PACK) == 80
    for part, cells in EVERY_PACK:
        board, monitor = in_service(part, cells, pack={"soc_spread": 0.2})
        monitor.set_balancing(range(1, cells + 1, 2))
        assert board.chip.balancing == tuple(range(1, cells + 1, 2))
        readings = monitor.measure()
        assert readings.cells_v == pytest.approx(board.pack.cells_v, abs=0.004)
        assert readings.pack_v == pytest.approx(board.pack.pack_v, abs=0.02)
        assert readings.temperatures_c == pytest.approx([25] * len(monitor.groups), abs=0.2)
        assert not board.violations


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"part": "bq76930"}, "full number"),
        ({"part": "BQ7694007"}, "no bq769x0 part"),
        ({"part": "BQ7693007"}, "answers at address 0x18, not 0x08"),
        ({"cells": 5}, "6 to 10 cells"),
        ({"shunt_ohm": math.nan}, "shunt_ohm"),
        ({"thermistors": [3]}, r"TS pins \[1, 2\]"),
    ],
)
def test_wrong_arguments_are_refused(fake_tida00449, changes, message):
    arguments = {"part": "BQ7693003", "cells": 10, "shunt_ohm": 0.0005} | changes
    with pytest.raises(ConfigError, match=message):
        BQ769x0(fake_tida00449.i2c, **arguments)


def test_the_constructor_touches_no_bus_and_takes_the_number_on_the_reel(fake_tida00449):
    monitor = BQ769x0(fake_tida00449.i2c, "bq7693003dbtr", 10, 0.0005)
    assert isinstance(monitor, CellMonitor)
    with pytest.raises(DeviceStateError, match="start"):
        monitor.measure()
    with pytest.raises(ConfigError, match="0x00 to 0xff"):
        monitor.read_registers(0xFF, 2)
    assert not fake_tida00449.i2c.log
    with pytest.raises(DeviceStateError, match="start"):
        monitor.set_fets(charge=True, discharge=True)


def test_the_board_class_programs_what_tis_guide_lists(fake_tida00449):
    board = TIDA00449(fake_tida00449.i2c, clock=fake_tida00449.clock)
    board.start()
    board.set_trips(TI_TRIPS)
    assert fake_tida00449.chip.registers[6:8] == b"\x95\x2f"


def test_a_full_set_of_readings_is_one_read_and_one_acknowledgement():
    board, monitor = in_service()
    board.i2c.log.clear()
    assert monitor.measure().new_current is not None
    assert [transaction.sent for transaction in board.i2c.log] == [b"\x00", b"\x00\x80\x2b"]


def test_a_chip_that_stumbles_over_absent_registers_is_read_in_documented_spans():
    class Stumbling(FakeI2C):
        def write_read(self, data, length):
            wire = super().write_read(data, length)
            return wire[:64] + b"\xff" * (length - 64) if length > 64 else wire

    board, _ = wired()
    i2c = Stumbling(board.chip, board.clock)
    monitor = BQ769x0(i2c, "BQ7693003", 10, 0.0005, clock=board.clock)
    monitor.start()
    readings = poll(board, monitor, 3)[-1]
    assert readings.pack_v == pytest.approx(board.pack.pack_v, abs=0.02)
    assert readings.temperatures_c == pytest.approx([25, 25], abs=0.2)


def test_no_single_flipped_bit_changes_a_reading():
    """That includes the pointer byte, which no CRC covers."""
    board, monitor = in_service(fake={"noise_lsb": 0}, pack={"soc_spread": 0.2})
    truth = poll(board, monitor, 0.4)[-1]
    flips = [("flip-sent", bit) for bit in range(8)]
    flips += [("flip-received", bit) for bit in range(8 * 104)]
    for fault, bit in flips:
        board.i2c.faults.clear()
        board.i2c.faults.inject(fault, bit=bit)
        readings = monitor.measure()
        assert replace(readings, time_s=truth.time_s, new_current=truth.new_current) == truth


def test_no_single_flipped_bit_changes_what_is_written():
    board, monitor = in_service()
    settings = board.chip.registers[1:12]
    for bit in range(8 * 11):
        board.i2c.faults.inject("flip-sent", bit=bit)
        monitor.set_trips(TI_TRIPS)
        assert board.chip.registers[1:12] == settings
    assert not board.violations


def test_a_flipped_pointer_cannot_give_a_wrong_calibration():
    reference, monitor = wired()
    monitor.start()
    for operation in range(reference.i2c.faults.operations):
        board, monitor = wired()
        board.i2c.faults.inject("flip-sent", after=operation, bit=operation % 8)
        monitor.start()
        assert monitor.calibration == FactoryCalibration(377, 47)


def test_registers_that_never_read_the_same_twice_are_an_error():
    board, monitor = wired("BQ7693002")
    monitor.start()

    def drift(register):
        count = board.i2c.faults.operations % 200
        board.i2c.faults.before_operation = lambda: drift(register)
        board.chip.corrupt(register, count)

    drift(0x09)
    with pytest.raises(DataError, match="differently each time"):
        monitor.read_trips()


def test_a_bus_stuck_low_is_not_taken_for_a_chip():
    board, monitor = wired("BQ7693002")
    board.i2c.faults.inject("stuck-low", count=None)
    with pytest.raises(DataError, match="stuck"):
        monitor.start()


def test_timeouts_are_bounded_in_time():
    board, monitor = in_service()
    board.i2c.faults.inject("timeout", count=None)
    start_s = board.clock.now()
    with pytest.raises(BusTimeoutError):
        monitor.measure()
    assert board.clock.now() - start_s == pytest.approx(3)


@pytest.mark.parametrize("clock_error", [-0.035, 0, 0.035])
def test_each_current_sample_is_taken_once_and_charge_follows_the_hosts_clock(clock_error):
    board, monitor = in_service(fake={"clock_error": clock_error})
    board.pack.set_load(20)
    poll(board, monitor, 1)
    made, lost = board.chip.cc_samples, board.chip.cc_overwritten
    samples = [r.new_current for r in poll(board, monitor, 120) if r.new_current]
    assert len(samples) == board.chip.cc_samples - made
    assert board.chip.cc_overwritten == lost
    assert not any(sample.missed for sample in samples)
    assert samples[-1].time_s - samples[0].time_s == pytest.approx(119.8, abs=0.5)


@pytest.mark.parametrize("period_s", [0.3, 0.5, 1.0, 2.7])
def test_missed_samples_are_counted(period_s):
    board, monitor = in_service()
    monitor.measure()
    lost = board.chip.cc_overwritten
    missed = sum(r.new_current.missed for r in poll(board, monitor, 54, period_s))
    assert missed == pytest.approx(board.chip.cc_overwritten - lost, abs=1)


def test_a_clipped_or_stopped_counter_gives_no_current():
    board, monitor = in_service()
    board.chip.force_code("CC", 0x8300)
    readings = poll(board, monitor, 1)[-1]
    assert (readings.current_a, readings.new_current) == (None, None)
    assert "over range" in readings.reasons["current_a"]
    board.chip.force_code("CC", None)
    assert poll(board, monitor, 1)[-1].current_a is not None
    for _ in range(4):
        board.clock.sleep(0.2)
        monitor.write_registers(0x00, b"\x80")
        readings = monitor.measure()
    assert readings.current_a is None
    assert "stopped" in readings.reasons["current_a"]


def test_clipped_or_blank_cells_give_no_voltages():
    board, monitor = in_service()
    board.chip.force_code("VC4", 0x3DE1)
    assert "cell 4 is over range" in poll(board, monitor, 0.6)[-1].reasons["cells_v"]
    for n in range(1, 11):
        board.chip.force_code(f"VC{n}", 0)
    assert poll(board, monitor, 0.6)[-1].reasons["cells_v"] == "every cell reads zero"


def test_a_die_temperature_is_never_taken_for_a_thermistor():
    board, monitor = wired(pack={"ambient_c": 5})
    board.clock.sleep(3)
    monitor.start()
    seen = poll(board, monitor, 4)
    assert monitor.read_die_temperatures_c() == pytest.approx([5, 5], abs=3)
    seen += poll(board, monitor, 4)
    known_c = [t for readings in seen for t in readings.temperatures_c if t is not None]
    assert 0 < len(known_c) < 2 * len(seen)
    assert known_c == pytest.approx([5] * len(known_c), abs=0.2)
    board.chip.raise_xready()
    with pytest.raises(DataError, match="die temperature"):
        monitor.read_die_temperatures_c()


def test_a_users_thermistor_on_chosen_pins():
    board, monitor = in_service(thermistor=Thermistor([(0, 20e3), (60, 5e3)]), thermistors=[2])
    board.pack.open_thermistor(1)
    assert poll(board, monitor, 3)[-1].temperatures_c == pytest.approx([30], abs=0.1)


@pytest.mark.parametrize(
    ("points", "message"),
    [([(0, 1e4)], "two points"), ([(0, 1e4), (9, 2e4)], "must fall"), ([(0, 1), (9, 0)], "imposs")],
)
def test_a_table_that_is_no_ntc_is_refused(points, message):
    with pytest.raises(ConfigError, match=message):
        Thermistor(points)


@given(
    wanted=st.builds(
        Trips,
        overvoltage_v=st.floats(3.4, 4.3),
        overvoltage_delay_s=st.floats(1, 8),
        undervoltage_v=st.floats(1.8, 2.8),
        undervoltage_delay_s=st.floats(1, 16),
        overcurrent_a=st.floats(34, 200),
        overcurrent_delay_s=st.floats(0.008, 1.28),
        short_circuit_a=st.floats(88, 400),
        short_circuit_delay_s=st.floats(70e-6, 400e-6),
    ),
    trim=st.builds(FactoryCalibration, st.integers(365, 396), st.integers(-128, 127)),
)
def test_every_trip_is_rounded_to_the_side_that_acts_sooner(wanted, trim):
    registers = encode_trips(wanted, trim, 0.0005)
    taken = decode_trips(registers, trim, 0.0005)
    assert -1e-8 <= wanted.overvoltage_v - taken.overvoltage_v < 0.0064
    assert -1e-8 <= taken.undervoltage_v - wanted.undervoltage_v < 0.0064
    for name in Trips.__slots__:
        if not name.endswith("_v"):
            assert 0.24 < getattr(taken, name) / getattr(wanted, name) <= 1 + 1e-8
    assert decode_trips(encode_trips(taken, trim, 0.0005), trim, 0.0005) == taken


@pytest.mark.parametrize(
    "changes",
    [
        {"short_circuit_a": 500},
        {"overcurrent_a": 20},
        {"overvoltage_delay_s": 0.5},
        {"undervoltage_v": 1.2},
        {"overvoltage_v": math.nan},
    ],
)
def test_a_trip_that_the_chip_cannot_reach_is_refused(changes):
    with pytest.raises(ConfigError, match=f"{next(iter(changes))} = .* out of range"):
        encode_trips(replace(TI_TRIPS, **changes), FactoryCalibration(377, 47), 0.0005)


def test_no_fet_closes_before_the_trips_are_set():
    board, monitor = wired()
    monitor.start()
    with pytest.raises(DeviceStateError, match="set_trips"):
        monitor.set_fets(charge=None, discharge=True)
    assert not board.chip.discharge_fet


def test_a_second_host_starts_without_moving_a_fet_or_clearing_an_alarm():
    board, _ = in_service()
    board.chip.trip("OV")
    monitor = TIDA00449(board.i2c, clock=board.clock)
    monitor.start()
    readings = monitor.measure()
    assert (readings.fets, readings.alarms) == ((False, True), {Alarm.OVERVOLTAGE})


def test_after_a_short_the_load_is_seen_once_both_fets_are_open():
    board, monitor = in_service()
    board.pack.short()
    readings = poll(board, monitor, 0.2)[-1]
    assert (readings.fets, readings.load_present) == ((True, False), None)
    assert monitor.set_fets(charge=False, discharge=True) == (False, False)
    assert monitor.measure().load_present is True
    board.pack.remove_short()
    assert monitor.measure().load_present is False
    monitor.clear_alarms([Alarm.SHORT_CIRCUIT])
    assert not board.chip.discharge_fet
    assert monitor.set_fets(charge=True, discharge=True) == (True, True)


def test_only_the_named_alarms_are_cleared():
    board, monitor = in_service()
    board.chip.trip("OV")
    board.chip.trip("OCD")
    monitor.measure()
    monitor.clear_alarms([Alarm.OVERVOLTAGE])
    assert monitor.measure().alarms == {Alarm.OVERCURRENT}


def test_a_fet_or_a_cell_that_stays_on_is_an_error():
    board, monitor = in_service()
    monitor.set_balancing([2])
    board.i2c.write = lambda data: None
    with pytest.raises(DeviceStateError, match="0x05 reads 43 after 40"):
        monitor.set_fets(charge=False, discharge=False)
    with pytest.raises(DeviceStateError, match="0x01 reads 02 00 after 00 00"):
        monitor.set_balancing([])


@given(st.sets(st.integers(0, 9)))
def test_no_request_can_balance_neighbours_even_across_a_shorted_input(cells):
    board, monitor = wired(cells=8)
    try:
        monitor.set_balancing(cells)
    except ConfigError:
        assert cells & {0, 9} or any({n, n + 1} <= cells for n in (1, 2, 3, 5, 6, 7))
        assert not board.chip.balancing
    else:
        assert set(board.chip.balancing) == cells
    assert not board.violations


def test_alert_is_optional():
    board, plain = in_service()
    with pytest.raises(ConfigError, match="alert pin"):
        plain.wait_for_alert(1)
    monitor = BQ769x0(board.i2c, "BQ7693003", 10, 0.0005, clock=board.clock, alert=board.chip.alert)
    monitor.start()
    assert monitor.wait_for_alert(0.3)
    assert monitor.measure().new_current is not None
    assert monitor.wait_for_alert(0.3)
    assert monitor.measure().new_current is not None
    assert not monitor.wait_for_alert(0.1)


@pytest.mark.parametrize("acknowledged", [True, False])
def test_ship_mode(acknowledged):
    board, monitor = in_service()
    board.chip.acknowledges_ship = acknowledged
    monitor.ship()
    assert not board.chip.awake
    with pytest.raises(NackError, match="boot button"):
        monitor.start()
    with pytest.raises(ConfigError, match="boot pin"):
        monitor.boot()


def test_a_chip_that_will_not_ship_is_left_measuring():
    class Deaf(FakeI2C):
        def write(self, data):
            if data[:2] != b"\x04\x02":
                super().write(data)

    board, _ = wired()
    monitor = TIDA00449(Deaf(board.chip, board.clock), clock=board.clock)
    with pytest.raises(DeviceStateError, match="still answers"):
        monitor.ship()
    assert board.chip.registers[4] == 0x18


def test_start_boots_a_sleeping_chip_and_releases_ts1():
    clock = VirtualClock()
    pin = FakePin(clock)
    chip = FakeBQ769x0(clock, FakePack(clock), awake=False, boot_pin=pin)
    monitor = TIDA00449(FakeI2C(chip, clock), clock=clock, boot=pin)
    monitor.start()
    assert chip.awake
    assert [level for _, level in pin.history] == [False, True, False]


def test_a_driver_on_another_clock_than_its_fake_does_not_blame_the_cells():
    board, _ = wired()
    with pytest.raises(DataError, match="clock=") as caught:
        BQ769x0(board.i2c, "BQ7693003", 10, 0.0005, clock=VirtualClock()).start()
    assert "connections" not in str(caught.value)
