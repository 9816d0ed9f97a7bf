import numpy as np
import pytest

from packhal.fakes.pin import FakePin
from packhal.hal import BusError, BusTimeoutError, ConfigError, UnavailableError
from support.ftdi_rig import at_transfer
from support.targets import CountingConverter

FASTEST_S = 1 / 14_400


class Converter(CountingConverter):
    """As on an ADS1259, data-ready is high for only 2.7 µs after an unread result."""

    def __init__(self, rig, period_s, **settings):
        super().__init__(rig.clock, period_s)
        self._wave._duty = 2.7e-6 / period_s
        rig.pins.connect_spi(self)
        rig.pins.connect_input("D5", self.drdy)
        self.spi = rig.port.spi(1, 2e6)
        self.reader = rig.port.paced_reader(self.spi, **settings)


def losses_and_gaps(blocks):
    """Both as {number of the frame in the stream: results lost before it}."""
    steps = np.diff(CountingConverter.numbers(b"".join(block.data for block in blocks)))
    gaps, first = {}, 0
    for block in blocks:
        gaps |= {first + gap.index: gap.lost for gap in block.gaps}
        first += len(block.times_s)
    return {int(index) + 1: int(steps[index]) - 1 for index in np.flatnonzero(steps != 1)}, gaps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chip", "pause_s", "assumed"),
    [
        ("232h", 0.008, {}),
        ("4232h", 0.022, {}),
        ("2232h", 0.050, {}),
        ("2232h", 0.050, {"opcode_s": 0.15e-6, "transfer_s": 500e-6}),
    ],
)
def test_nothing_is_lost_or_doubted_through_pauses_that_the_fifo_covers(
    make_rig, chip, pause_s, assumed
):
    rig = make_rig(chip, **assumed)
    with Converter(rig, FASTEST_S).reader.stream(4, FASTEST_S) as stream:
        blocks = []
        for _ in range(2):
            blocks.append(stream.read(10, 1.0))
            rig.clock.sleep(pause_s)
        blocks.append(stream.read(round(2.4 * pause_s / FASTEST_S), 1.0))
    assert losses_and_gaps(blocks) == ({}, {})


def test_a_longer_pause_is_reported_in_its_place_with_its_size_and_true_times(rig):
    chip = Converter(rig, FASTEST_S)
    with chip.reader.stream(4, FASTEST_S) as stream:
        blocks = [stream.read(50, 1.0)]
        rig.clock.sleep(0.1)
        blocks.append(stream.read(400, 1.0))
    losses, gaps = losses_and_gaps(blocks)
    assert len(losses) == 1
    assert gaps == pytest.approx(losses, abs=3)
    true_s = chip.ready_time(chip.numbers(blocks[1].data))
    assert blocks[1].times_s == pytest.approx(true_s, abs=0.0005)


@pytest.mark.parametrize("pause_s", [0.0125, 0.014, 0.03])
@pytest.mark.parametrize("transfer", range(3))
def test_no_loss_goes_unreported_wherever_the_host_stops(rig, transfer, pause_s):
    with Converter(rig, FASTEST_S).reader.stream(4, FASTEST_S) as stream:
        blocks = [stream.read(30, 1.0)]
        at_transfer(rig.adapter, transfer, lambda: rig.clock.sleep(pause_s))
        blocks.append(stream.read(330, 1.0))
    losses, gaps = losses_and_gaps(blocks)
    assert set(losses) <= set(gaps)
    assert losses or pause_s < 0.03
    assert (np.diff(np.concatenate([block.times_s for block in blocks])) > 0).all()


@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_times_follow_the_hosts_clock_and_not_the_converters(rig, error):
    chip = Converter(rig, 0.0025 * (1 + error))
    with chip.reader.stream(4, 0.0025) as stream:
        block = stream.read(300, 2.0)
    assert block.times_s == pytest.approx(chip.ready_time(chip.numbers(block.data)), abs=0.002)
    assert block.gaps == ()


@pytest.mark.parametrize(
    ("period_s", "queue_s", "longest_s"), [(0.1, 0.25, 0.31), (0.01, 0.05, 0.06)]
)
def test_a_slow_stream_closes_soon_and_without_a_reset(rig, period_s, queue_s, longest_s):
    chip = Converter(rig, period_s, queue_s=queue_s)
    rig.port.output_pin("D4", initial=False)
    rig.pins.record()
    with chip.reader.stream(4, period_s) as stream:
        assert losses_and_gaps([stream.read(4, 1.0)]) == ({}, {})
        start_s = rig.clock.now()
    assert rig.clock.now() - start_s < longest_s
    assert len(rig.pins.history("D4")) == 1


def test_a_stream_goes_on_after_a_timeout_and_keeps_its_frames(rig):
    with Converter(rig, 0.001).reader.stream(4, 0.001) as stream:
        first = stream.read(2, 1.0)
        with pytest.raises(BusTimeoutError, match="D5"):
            stream.read(50, 0.01)
        assert losses_and_gaps([first, stream.read(50, 1.0)]) == ({}, {})


def test_pins_are_restored_after_data_ready_has_died(rig):
    chip = Converter(rig, 0.001)
    rig.port.output_pin("D4", initial=False)
    with chip.reader.stream(4, 0.001) as stream:
        stream.read(2, 1.0)
        chip.converting = False
    assert [rig.pins.level(pin) for pin in ("D0", "D3", "D4")] == [False, True, False]


def test_only_inputs_can_be_used_beside_an_open_stream(rig):
    chip = Converter(rig, 0.001, queue_s=0.01)
    rig.pins.connect_input("D6", FakePin(rig.clock, False))
    alert, output = rig.port.input_pin("D6"), rig.port.output_pin("D4")
    with chip.reader.stream(4, 0.001) as stream:
        assert alert.read() is False
        for call in (
            lambda: output.write(True),
            lambda: chip.spi.exchange(b"\x00"),
            chip.reader.stream(4, 0.001).__enter__,
        ):
            with pytest.raises(ConfigError, match="close the stream"):
                call()
        assert losses_and_gaps([stream.read(20, 1.0)]) == ({}, {})
    with pytest.raises(ConfigError, match="closed"):
        stream.read(1, 1.0)


def test_a_replug_ends_the_stream_and_a_new_one_works(rig):
    chip = Converter(rig, 0.001, queue_s=0.01)
    with chip.reader.stream(4, 0.001) as stream:
        rig.adapter.unplug()
        with pytest.raises(UnavailableError):
            stream.read(5, 1.0)
        rig.adapter.replug()
        with pytest.raises(BusError, match="new stream"):
            stream.read(5, 1.0)
    with chip.reader.stream(4, 0.001) as stream:
        assert losses_and_gaps([stream.read(5, 1.0)]) == ({}, {})


def test_a_clock_too_slow_for_the_pace_is_refused(rig):
    chip = Converter(rig, FASTEST_S)
    chip.spi.tune(400e3)
    with pytest.raises(ConfigError, match="overtaken"), chip.reader.stream(4, FASTEST_S):
        pass
