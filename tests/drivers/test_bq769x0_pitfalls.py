"""What has gone wrong for users of other bq769x0 drivers. Pitfalls of policy are in tests/bms."""

from dataclasses import replace

import pytest

from packhal.drivers.bq769x0 import BQ769x0
from packhal.drivers.monitor import Alarm
from packhal.fakes.bq769x0 import FakeBQ769x0
from packhal.fakes.clock import VirtualClock
from packhal.fakes.i2c import FakeI2C
from packhal.fakes.pack import FakePack
from packhal.hal import ConfigError, DataError, DeviceStateError, NackError
from support.monitor import TI_TRIPS, in_service, poll, wired


def test_pitfall_01_the_crc_covers_the_shifted_address_and_a_nack_raises():
    board, monitor = wired()
    monitor.write_registers(0x06, b"\x8f")
    assert board.i2c.log[-1].sent == bytes.fromhex("06 8F 78")
    assert board.chip.registers[0x06] == 0x8F
    board.i2c.faults.inject("flip-sent", count=None, bit=20)
    with pytest.raises(NackError, match="writing register 0x06 failed 3 times"):
        monitor.write_registers(0x06, b"\x95")


@pytest.mark.parametrize(
    ("fitted", "named", "word"),
    [("BQ7693003", "BQ7693002", "with a CRC"), ("BQ7693002", "BQ7693003", "without a CRC")],
)
@pytest.mark.parametrize(
    "call",
    [
        BQ769x0.start,
        lambda monitor: monitor.set_balancing([1]),
        lambda monitor: monitor.set_fets(charge=False, discharge=False),
    ],
)
def test_pitfall_02_a_wrong_crc_setting_is_named_before_anything_is_written(
    fitted, named, word, call
):
    board, _ = wired(fitted)
    with pytest.raises(DataError, match=word):
        call(BQ769x0(board.i2c, named, 10, 0.0005, clock=board.clock))
    assert all(len(transaction.sent) == 1 for transaction in board.i2c.log)


def test_pitfall_02_a_write_that_is_acknowledged_and_dropped_is_found_by_reading_back():
    board, monitor = in_service()
    board.i2c.write = lambda data: None
    with pytest.raises(DeviceStateError, match=r"0x06 reads .* after .* was written"):
        monitor.set_trips(replace(TI_TRIPS, overvoltage_v=4.2))
    with pytest.raises(DeviceStateError, match="set_trips"):
        monitor.set_fets(charge=True, discharge=True)


def test_pitfall_03_a_retry_writes_the_pointer_again_and_gives_up_after_three():
    board, monitor = wired()
    board.i2c.faults.inject("flip-received")
    assert monitor.read_registers(0x09, 2) == b"\xac\x97"
    assert [transaction.sent for transaction in board.i2c.log] == [b"\x09", b"\x09"]
    board.i2c.faults.inject("flip-received", count=None)
    with pytest.raises(DataError, match="CRC"):
        monitor.read_registers(0x09, 2)
    assert (len(board.i2c.log), monitor.bus_errors) == (5, 4)


@pytest.mark.parametrize("part", ["BQ7693002", "BQ7693003", "BQ7693006", "BQ7693007"])
def test_pitfall_04_every_address_and_crc_starts_and_changes_only_what_it_must(part):
    board, monitor = wired(part)
    monitor.start()
    assert board.chip.registers[1:12].hex(" ") == "00 00 00 18 40 00 00 00 ac 97 19"
    assert monitor.measure().cells_v == pytest.approx(board.pack.cells_v, abs=0.003)


@pytest.mark.parametrize(("shunt_ohm", "expected_a"), [(0.0005, -0.01688), (0.001, -0.00844)])
def test_pitfall_06_the_counter_is_signed_and_scales_with_the_shunt(shunt_ohm, expected_a):
    board, monitor = wired(shunt_ohm=shunt_ohm)
    board.chip.force_code("CC", 0xFFFF)
    monitor.start()
    assert monitor.measure().current_a == pytest.approx(expected_a)


def test_pitfall_08_trips_are_reported_within_one_step_of_the_request():
    _, monitor = in_service()
    taken = monitor.read_trips()
    assert 4.3 - 0.0061 < taken.overvoltage_v <= 4.3
    assert 2.75 <= taken.undervoltage_v < 2.75 + 0.0061
    assert replace(taken, overvoltage_v=4.3, undervoltage_v=2.75) == TI_TRIPS


@pytest.mark.parametrize(("code", "word"), [(0, "shorted"), (8639, "open"), (0x3FFF, "open")])
def test_pitfall_09_an_impossible_thermistor_code_is_a_reason_and_not_a_number(code, word):
    board, monitor = in_service()
    board.chip.force_code("TS2", code)
    readings = poll(board, monitor, 2.2)[-1]
    assert readings.temperatures_c == (pytest.approx(25, abs=0.2), None)
    assert f"TS2 is {word}" in readings.reasons["temperatures_c"]


def test_pitfall_10_shorted_inputs_are_skipped_but_a_dead_cell_is_reported():
    board, monitor = in_service("BQ7694003", 13)
    readings = monitor.measure()
    assert readings.cells_v == pytest.approx(board.pack.cells_v, abs=0.003)
    assert readings.pack_v == pytest.approx(board.pack.pack_v, abs=0.02)
    monitor.set_balancing([9, 13])
    assert board.chip.balancing == monitor.measure().balancing == (9, 13)
    board.chip.force_code("VC10", 0)
    assert poll(board, monitor, 1)[-1].cells_v[8] == pytest.approx(0.047)


def test_pitfall_11_readings_are_invalid_during_xready_and_until_converted_again():
    board, monitor = in_service()
    board.chip.raise_xready()
    readings = poll(board, monitor, 1)[-1]
    assert (readings.cells_v, readings.pack_v, readings.temperatures_c) == (None, None, (None,) * 2)
    assert "XREADY" in readings.reasons["cells_v"]
    monitor.clear_alarms([Alarm.NOT_READY])
    after = [readings.cells_v for readings in poll(board, monitor, 1)]
    assert after[0] is None
    assert after[-1] is not None
    assert all(min(cells_v) > 3.5 for cells_v in after if cells_v)


def test_pitfall_12_start_waits_for_the_first_conversion_and_rejects_a_blank_boot():
    board, monitor = wired()
    monitor.start()
    assert board.clock.now() >= 0.4
    assert monitor.calibration.offset_mv == 47
    board.chip.reboot(blank=True)
    with pytest.raises(DataError, match="every cell reads zero"):
        monitor.start()


@pytest.mark.parametrize(
    ("lose_settings", "word"),
    [
        (FakeBQ769x0.lose_adc_enable, "lost ADC_EN"),
        (FakeBQ769x0.reboot, "rebooted"),
        (lambda chip: chip.corrupt(0x09, 0xFF), "0x09 has changed by itself"),
    ],
)
def test_pitfall_13_polling_notices_lost_settings_and_no_fet_closes_on_them(lose_settings, word):
    board, monitor = in_service()
    monitor.set_fets(charge=False, discharge=False)
    lose_settings(board.chip)
    with pytest.raises(DeviceStateError, match=word):
        monitor.measure()
    with pytest.raises(DeviceStateError, match=word):
        monitor.set_fets(charge=True, discharge=True)
    assert not board.chip.charge_fet
    monitor.start()
    assert monitor.measure().cells_v is not None


def test_pitfall_15_a_value_that_moves_between_transactions_is_never_torn():
    board, monitor = in_service()

    def move():
        board.chip.force_code("VC1", 0x07FF + board.i2c.faults.operations % 3 % 2)
        board.clock.sleep(0.3)

    board.i2c.faults.before_operation = move
    seen = {monitor.measure().cells_v[0] for _ in range(20)}
    assert seen == {monitor.calibration.cell_v(0x07FF), monitor.calibration.cell_v(0x0800)}


def test_pitfall_16_the_offset_is_signed():
    clock = VirtualClock()
    pack = FakePack(clock)
    i2c = FakeI2C(FakeBQ769x0(clock, pack, offset_mv=-1), clock)
    monitor = BQ769x0(i2c, "BQ7693003", 10, 0.0005, clock=clock)
    monitor.start()
    assert monitor.calibration.offset_mv == -1
    assert monitor.measure().cells_v == pytest.approx(pack.cells_v, abs=0.003)


def test_pitfall_16_a_trip_out_of_range_is_refused_and_nothing_is_written():
    board, monitor = in_service()
    operations = board.i2c.faults.operations
    with pytest.raises(ConfigError, match=r"overvoltage_v = 4\.75 is out of range"):
        monitor.set_trips(replace(TI_TRIPS, overvoltage_v=4.75))
    assert board.i2c.faults.operations == operations


def test_pitfall_16_a_fault_survives_acknowledging_a_sample():
    board, monitor = in_service()
    board.chip.trip("SCD")
    readings = poll(board, monitor, 2)
    assert sum(reading.new_current is not None for reading in readings) >= 8
    assert readings[-1].alarms == {Alarm.SHORT_CIRCUIT}
