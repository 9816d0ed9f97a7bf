import errno
import os
import signal

import numpy as np
import pytest

from packhal.hal import BusError, BusTimeoutError, ConfigError, Gap, UnavailableError
from support.targets import CountingConverter

pytestmark = pytest.mark.slow

NODE = "/dev/spidev0.0"
PERIOD_S = 0.001


@pytest.fixture
def chip(bench):
    return CountingConverter(bench.fake_clock, PERIOD_S)


@pytest.fixture
def reader(bench, chip):
    return bench.paced(chip, chip.drdy, 1e6)[1]


def steps(block):
    """The true losses in a block, by the index of the frame after each."""
    lost = np.diff(CountingConverter.numbers(block.data)) - 1
    return {int(index) + 1: int(lost[index]) for index in np.flatnonzero(lost)}


@pytest.mark.parametrize(("stall_periods", "lost"), [(0.99, 1), (1.5, 1), (7.5, 7), (7.99, 8)])
def test_frames_overtaken_in_a_stall_are_dropped_and_counted(bench, reader, stall_periods, lost):
    with reader.stream(4, PERIOD_S) as stream:
        before = stream.read(2, 1.0)
        bench.pi.stall(NODE, stall_periods * PERIOD_S)
        after = stream.read(3, 1.0)
    numbers = CountingConverter.numbers(before.data + after.data)
    assert list(np.diff(numbers)) == [1, lost + 1, 1, 1]
    assert after.gaps == (Gap(0, lost, certain=True),)


def test_edges_that_the_kernel_merged_are_found_by_their_times(bench, reader):
    bench.kernel.merged_edges = {4, 5}
    with reader.stream(4, PERIOD_S) as stream:
        block = stream.read(6, 1.0)
    assert steps(block) == {3: 2}
    assert block.gaps == (Gap(3, 2, certain=False),)


@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_an_oscillator_that_is_off_makes_no_gaps_and_spoils_no_count(bench, reader, error):
    with reader.stream(4, PERIOD_S * (1 + error)) as stream:
        before = stream.read(30, 1.0)
        bench.pi.stall(NODE, 100.5 * PERIOD_S)
        after = stream.read(1, 1.0)
    assert before.gaps == ()
    assert [gap.lost for gap in after.gaps] == [100]


def test_a_caller_that_is_away_for_longer_than_a_pipe_holds_loses_nothing(bench, chip):
    reader = bench.paced(chip, chip.drdy, 4e6)[1]
    chip.shift_out = lambda: 0
    chip.shift_in = lambda value: None
    with reader.stream(400, PERIOD_S) as stream:
        bench.clock.sleep(200 * PERIOD_S)
        block = stream.read(205, 1.0)
    assert block.gaps == ()
    assert np.diff(block.times_s) == pytest.approx(PERIOD_S)


def test_a_pace_that_cannot_be_kept_says_so(bench, reader):
    bench.pi.spi_rate_share = 0.01
    with reader.stream(4, PERIOD_S) as stream, pytest.raises(BusTimeoutError, match="too late"):
        stream.read(1, 0.02)


def test_a_failed_transfer_is_raised_in_its_place_and_loses_only_its_frame(bench, reader):
    with reader.stream(4, PERIOD_S) as stream:
        bench.clock.sleep(2.5 * PERIOD_S)
        bench.pi.fail(NODE, errno.EIO)
        bench.clock.sleep(3 * PERIOD_S)
        stream.read(1, 1.0)
        with pytest.raises(BusError, match=f"{NODE}: cannot stream"):
            stream.read(4, 1.0)
        block = stream.read(4, 1.0)
    assert steps(block) == {2: 1}
    assert block.gaps == (Gap(2, 1, certain=True),)


def test_a_reader_that_was_killed_is_reported_and_replaced(bench, reader):
    with reader.stream(4, PERIOD_S) as stream:
        stream.read(1, 1.0)
        (helper,) = bench.helpers()
        os.kill(helper, signal.SIGKILL)
        with pytest.raises(UnavailableError, match="has ended"):
            stream.read(5, 1.0)
    with reader.stream(4, PERIOD_S) as stream:
        assert steps(stream.read(5, 1.0)) == {}


def test_the_line_is_an_input_pin_and_interrupts_only_in_a_stream(bench, chip, reader):
    bench.clock.sleep(0.5 * PERIOD_S)
    assert reader.read() is False
    with reader.stream(4, PERIOD_S) as stream:
        stream.read(1, 1.0)
        assert reader.read() is True
    assert [lines.watched for lines in bench.kernel.requests()] == [[]]
    reader.close()
    assert bench.kernel.open_nodes() == [NODE]
    assert bench.helpers() == []


def test_misuse_is_refused(reader):
    for frame_size, period_s in [(0, PERIOD_S), (4, 0), (4, float("inf")), (200, PERIOD_S)]:
        with pytest.raises(ConfigError), reader.stream(frame_size, period_s):
            pass
    with reader.stream(4, PERIOD_S) as stream:
        with pytest.raises(ConfigError, match="already"), reader.stream(4, PERIOD_S):
            pass
        with pytest.raises(ConfigError):
            stream.read(1, float("nan"))
        assert len(stream.read(1, 1.0).data) == 4
    with pytest.raises(UnavailableError, match="closed"):
        stream.read(1, 1.0)
