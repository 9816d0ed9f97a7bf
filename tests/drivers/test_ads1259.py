import itertools
import operator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from packhal.drivers.ads1259 import ADS1259, RATES_SPS, Command, Settings
from packhal.fakes.pin import FakePin
from packhal.hal import (
    BusError,
    BusTimeoutError,
    ConfigError,
    DataError,
    DeviceStateError,
    OutOfRangeError,
    PackhalError,
    UnavailableError,
)
from support.ads1259 import Wired
from support.vectors import load_vectors

VECTORS = load_vectors("ads1259")
SETTLED = 1e-5  # The reference, 1 s after it came on.


def volts(value):
    return pytest.approx(value, abs=1e-6)


@pytest.fixture
def rig():
    """Set up, with 1 V at its input."""
    wired = Wired()
    wired.adc.set_up()
    wired.spi.sent.clear()
    return wired


def test_construction_makes_no_traffic():
    assert Wired().spi.sent == []


@pytest.mark.parametrize("pin", [False, True])
@pytest.mark.parametrize("sinc", [1, 2])
@pytest.mark.parametrize("rate_sps", RATES_SPS)
def test_every_rate_and_filter_on_a_slow_oscillator(rate_sps, sinc, pin):
    rig = Wired(rate_sps=rate_sps, sinc=sinc, pin=pin, chip={"clock_error": -0.02})
    for input_v in (1.0, -2.4, -298e-9):
        rig.chip.input_v = input_v
        assert rig.adc.read_volts() == pytest.approx(input_v, abs=2e-7)
    assert rig.chip.violations == []


@pytest.mark.parametrize(("checksum", "flag"), list(product([True, False], repeat=2)))
def test_all_four_formats_and_their_clipping(checksum, flag):
    rig = Wired(checksum=checksum, flag=flag)
    assert rig.adc.read_volts(3) == volts(1)
    for input_v, flagged in ((2.55, False), (-2.55, False), (2.8, flag), (-2.8, flag)):
        rig.chip.input_v = input_v
        block = rig.adc.read()
        assert (block.clipped[0], block.out_of_range[0]) == (True, flagged)
        with pytest.raises(OutOfRangeError):
            rig.adc.read_volts()


@pytest.mark.parametrize("hz", [100e3, 4e6])
@pytest.mark.parametrize("latency_s", [0, 125e-6, 0.016, 0.3])
def test_single_reads_are_fresh_at_any_host_latency(latency_s, hz):
    rig = Wired(rate_sps=14400, hz=hz, chip={"clock_error": 0.02})
    rig.spi.latency_s = latency_s
    for input_v in (0.5, -1.5, 2.0):
        rig.chip.input_v = input_v
        assert rig.adc.read_volts(2) == volts(input_v)
    rig.chip.lose_starts()
    with pytest.raises(DataError, match="START began no conversion"):
        rig.adc.read_volts()
    assert (rig.chip.torn_reads, rig.chip.violations) == (0, [])


def test_a_conversion_far_slower_than_expected_is_waited_for():
    rig = Wired(rate_sps=10, clock_hz=12e6)
    rig.adc.read()
    rig.chip.input_v = -1.0
    assert rig.adc.read_volts() == volts(-1)


def test_a_conversion_that_does_not_end_times_out():
    rig = Wired(rate_sps=10, clock_hz=30e6)
    rig.clock.sleep(0.02)
    with pytest.raises(BusTimeoutError, match="did not end"):
        rig.adc.read()


def test_a_loose_drdy_wire_gives_no_stale_result(rig):
    pin = FakePin(rig.clock)
    adc = ADS1259(rig.spi, Settings(clock_hz=9e6), drdy=pin, clock=rig.clock)
    adc.read()
    rig.chip.input_v = 2.0
    assert adc.read_volts() == volts(2)
    pin.write(True)
    with pytest.raises(BusTimeoutError, match="DRDY stays high"):
        adc.read()


def test_start_delay_and_an_external_reference():
    rig = Wired(
        rate_sps=14400,
        start_delay_clocks=4096,
        external_reference=True,
        reference_output=False,
        reference_v=4.096,
        chip={"external_ref_v": 4.096, "input_v": 3.0},
    )
    assert rig.adc.read_volts() == volts(3)
    assert rig.clock.now() < 0.1


@pytest.mark.parametrize("config0", [0x25, 0xA5])
def test_either_id_is_accepted_and_the_reference_stays_on(config0):
    rig = Wired(chip={"config0": config0})
    assert rig.adc.read_volts() == volts(1)
    assert bytes(rig.chip.registers[:2]) == bytes([config0, 0xC0])
    assert not {Command.OFSCAL, Command.GANCAL} & set(rig.chip.commands)


@pytest.mark.parametrize("fault", ["stuck-low", "stuck-high"])
@pytest.mark.parametrize("checksum", [True, False])
def test_a_dead_bus_is_never_a_reading(fault, checksum):
    rig = Wired(checksum=checksum)
    rig.adc.read()
    rig.bus.faults.inject(fault, count=None)
    for _ in ("while running", "at set-up"):
        with pytest.raises(BusError, match="no answer"):
            rig.adc.read()
    rig.bus.faults.clear()
    assert rig.adc.read_volts() == volts(1)


def test_the_wrong_spi_mode_is_named():
    with pytest.raises(DeviceStateError, match="mode 1"):
        Wired(mode=0).adc.read()


def test_a_device_that_answers_short(mocker):
    with pytest.raises(BusError, match="answered"):
        ADS1259(mocker.Mock(exchange=lambda data: b""), clock=Wired().clock).read()


def test_opens_a_chip_that_is_still_streaming_at_any_phase():
    for phase_s in np.arange(0, 70e-6, 1e-6).tolist():
        rig = Wired()
        for command in ("11", "40 02 05 C0 07", "08", "10"):
            rig.bus.exchange(bytes.fromhex(command))
        rig.clock.sleep(phase_s)
        assert rig.adc.read_volts() == volts(1)


def test_the_reference_is_waited_for_only_when_it_may_be_cold():
    def duration_s():
        start_s = rig.clock.now()
        rig.adc.set_up()
        return rig.clock.now() - start_s

    rig = Wired()
    assert duration_s() > 1
    assert duration_s() < 0.03
    rig.adc.write_registers(0, b"\x01")
    assert duration_s() > 1
    rig.chip.power_cycle()
    assert duration_s() > 1
    rig.adc.power_down()
    assert duration_s() > 1
    assert duration_s() < 0.03


@pytest.mark.parametrize("checksum", [True, False])
def test_a_reset_at_any_point_of_a_read_is_noticed_and_mended(checksum):
    for transfer in range(5):
        rig = Wired(checksum=checksum, offset_code=1000)
        expected_v = rig.adc.read_volts()
        faults, due = rig.bus.faults, rig.bus.faults.operations + transfer
        faults.before_operation = lambda rig=rig, due=due: (
            rig.bus.faults.operations == due and rig.chip.spontaneous_reset()
        )
        with pytest.raises(DeviceStateError, match="has reset"):
            rig.adc.read()
        assert faults.operations > due
        assert rig.adc.read_volts() == expected_v


def test_recovers_from_an_unplugged_adapter(rig):
    rig.bus.faults.inject("unplugged", after=2)
    with pytest.raises(UnavailableError):
        rig.adc.read()
    rig.chip.power_cycle()
    assert rig.adc.read_volts() == pytest.approx(1, rel=SETTLED)
    assert rig.chip.violations == []


@pytest.mark.parametrize("fault", ["flip-sent", "flip-received"])
@pytest.mark.parametrize("checksum", [True, False])
def test_no_single_bit_error_in_any_transfer_of_a_read_gives_a_wrong_value(fault, checksum):
    rig = Wired(checksum=checksum, rate_sps=14400)
    rig.adc.read()
    sizes = [len(data) for data in rig.spi.sent[-5:]]
    caught = 0
    for transfer, size in enumerate(sizes):
        for bit in range(8 * size):
            rig.chip.input_v = input_v = 0.1 + transfer / 4 + bit / 1000
            rig.bus.faults.inject(fault, after=transfer, bit=bit)
            try:
                assert rig.adc.read_volts() == volts(input_v)
            except PackhalError as error:
                caught += not isinstance(error, OutOfRangeError)
            rig.bus.faults.clear()
            rig.clock.sleep(0.01)
            rig.adc.set_up()
            assert rig.adc.read_volts() == volts(input_v)
    assert caught > 30


@pytest.mark.parametrize("fault", ["flip-sent", "flip-received", "lost-reply", "timeout"])
def test_a_fault_in_any_step_of_the_set_up_is_survived(fault):
    for step, bit in product(range(8), range(0, 88, 5) if "flip" in fault else [0]):
        rig = Wired()
        rig.bus.faults.inject(fault, after=step, bit=bit)
        with suppress(BusError):
            assert rig.adc.read_volts() == volts(1)
        assert rig.adc.read_volts() == volts(1)


@pytest.mark.parametrize("row", VECTORS["register_commands"], ids=lambda row: row["tx"])
def test_register_command_vectors(rig, row):
    if row["op"] == "RREG":
        rig.adc.read_registers(row["address"], row["count"])
    else:
        rig.adc.write_registers(row["address"], bytes.fromhex(row["data"]))
    assert rig.spi.sent == [bytes.fromhex(row["tx"]) + bytes(row.get("count", 0))]


def test_a_real_parts_dump_after_reset_is_accepted(rig, mocker):
    dump, exchange = bytes.fromhex(VECTORS["register_reads"][0]["rx"]), rig.spi.exchange

    def as_the_real_part(data):
        reply = exchange(data)
        return reply[:2] + dump if len(reply) == 11 and reply[3] == 0x08 else reply

    mocker.patch.object(rig.spi, "exchange", as_the_real_part)
    rig.adc.set_up()
    assert rig.adc.read_volts() == volts(1)


@pytest.mark.parametrize("row", VECTORS["calibration"], ids=lambda row: row["result"])
def test_calibration_vectors(row):
    def signed(name):
        return int.from_bytes(bytes.fromhex(row[name][2:]), signed=True)

    chip = {"input_v": signed("filter_output") * 2.5 / (2**23 - 1)}
    rig = Wired(offset_code=signed("ofc"), gain_code=int(row["fsc"], 16), chip=chip)
    assert rig.adc.read().codes[0] == pytest.approx(signed("result"), abs=1)


@pytest.mark.parametrize(("rate_sps", "sinc"), [(10, 2), (400, 1), (14400, 1)])
def test_offset_then_gain_calibration_outlives_a_reset(rate_sps, sinc):
    rig = Wired(rate_sps=rate_sps, sinc=sinc, chip={"input_v": -0.001, "clock_error": -0.02})
    assert rig.adc.calibrate_offset() == pytest.approx(-3355, abs=1)
    rig.chip.input_v = 1.999
    assert rig.adc.calibrate_gain() == pytest.approx(1.25 * 0x400000, abs=2)
    assert rig.chip.violations == []
    rig.chip.power_cycle()
    rig.chip.input_v = 0.999
    rig.adc.set_up()
    assert rig.adc.read_volts() == pytest.approx(1.25, rel=SETTLED)


def test_a_calibration_that_does_not_hold_is_dropped(rig):
    before = rig.adc.settings
    rig.chip.input_v = 0.1
    with pytest.raises(DataError, match="calibration failed"):
        rig.adc.calibrate_gain()
    rig.chip.input_v = lambda time_s: np.sin(time_s)
    with pytest.raises(DataError, match="steady"):
        rig.adc.calibrate_offset()
    rig.chip.input_v = 0.1
    assert (rig.adc.settings, rig.adc.read_volts()) == (before, volts(0.1))


def test_a_calibration_that_is_misread_is_dropped(rig):
    rig.bus.faults.inject("flip-received", after=10, bit=47)
    with pytest.raises(DataError, match="differ"):
        rig.adc.calibrate_offset()
    assert rig.adc.settings.offset_code == 0


def lose(rig, is_lost):
    """Transfers for which `is_lost(count, data)` gives other bytes reach the chip as those."""
    exchange, count = rig.spi.exchange, itertools.count()
    rig.spi.exchange = lambda data: exchange(is_lost(next(count), data) or data)


CALIBRATIONS = [("calibrate_offset", 2e-3, 0.0), ("calibrate_gain", 2.498, 2.5)]


@pytest.mark.parametrize(("method", "input_v", "wanted_v"), CALIBRATIONS)
def test_a_calibration_that_loses_any_one_transfer_is_right_or_raises(method, input_v, wanted_v):
    succeeded = 0
    for lost in range(40):
        rig = Wired(rate_sps=1200, chip={"input_v": input_v})
        lose(rig, lambda count, data, lost=lost: count == lost and bytes(len(data)))
        try:
            getattr(rig.adc, method)()
        except PackhalError:
            assert rig.adc.settings == Wired(rate_sps=1200).adc.settings
        else:
            succeeded += 1
            del rig.spi.exchange
            assert rig.adc.read().volts[0] == pytest.approx(wanted_v, abs=1e-5)
    assert succeeded > 10


@pytest.mark.parametrize(("method", "input_v", "_"), CALIBRATIONS)
@pytest.mark.parametrize("mask", [b"\xff\x00", b"\x00\xff"], ids=["command", "start"])
def test_a_calibration_that_never_reaches_the_chip_raises(method, input_v, _, mask):
    rig = Wired(chip={"input_v": input_v})
    commands = (b"\x08\x18", b"\x08\x19")
    lose(rig, lambda _, data: data in commands and bytes(map(operator.and_, data, mask)))
    with pytest.raises(DataError, match="did not carry out"):
        getattr(rig.adc, method)()


def test_a_calibration_may_find_what_it_found_before():
    rig = Wired(chip={"input_v": 0.0})
    assert rig.adc.calibrate_offset() == rig.adc.calibrate_offset() == 0


def test_a_wired_pin_does_not_need_the_status_bit_to_fall():
    def bit_stays_high(data):
        reply = exchange(data)
        return reply[:-1] + bytes([reply[-1] | 0x80]) if data[-3:-1] == b"\x22\x00" else reply

    rig = Wired(pin=True)
    exchange, rig.spi.exchange = rig.spi.exchange, bit_stays_high
    assert rig.adc.read_volts(3) == volts(1)
    lose(rig, lambda _, data: data[0] == Command.START and b"\x00" + data[1:])
    with pytest.raises(BusTimeoutError):  # The pin is still low from the last result.
        rig.adc.read()


def test_sleeps_and_wakes(rig):
    rig.adc.power_down()
    assert rig.chip.asleep
    assert rig.adc.read_volts() == volts(1)
    assert rig.chip.violations == []


def test_new_settings_apply_from_the_next_read(rig):
    rig.adc.configure(replace(rig.adc.settings, rate_sps=400))
    assert rig.spi.sent == []
    assert np.diff(rig.adc.read(3).times_s) == pytest.approx(0.003, rel=0.05)


@pytest.mark.parametrize("pin", [False, True])
def test_gate_control_by_hand(pin):
    rig = Wired(pin=pin)
    rig.adc.set_up()
    rig.adc.write_registers(2, b"\x03")
    rig.adc.send(Command.START)
    for _ in range(3):
        assert not rig.adc.data_ready()
        rig.clock.sleep(0.018)
        assert rig.adc.data_ready()
        assert rig.adc.read_result().code == 3355443
    assert rig.adc.read_volts() == volts(1)
    assert rig.chip.violations == []


@pytest.mark.parametrize(
    "call",
    [
        lambda adc: adc.read(0),
        lambda adc: adc.read(2.5),
        lambda adc: adc.read_registers(8, 2),
        lambda adc: adc.read_registers(0, 0),
        lambda adc: adc.write_registers(-1, b"\0"),
        lambda adc: adc.send(0x1A),
        lambda adc: adc.send(Command.RDATA),
    ],
)
def test_bad_calls_send_nothing(rig, call):
    with pytest.raises(ConfigError):
        call(rig.adc)
    assert rig.spi.sent == []
