import base64
import json
import random
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.drivers.boards.tida00449 import TIDA00449
from packhal.fakes.clock import VirtualClock
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.fakes.paced import FakePacedReader
from packhal.fakes.pin import FakePin
from packhal.fakes.pulses import FakePulseInput
from packhal.fakes.spi import FakeSPI
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.hal import BusTimeoutError, ConfigError, NackError, PackhalError, Sampling
from packhal.hal.trace import Replay, ReplayError, devices, encoding, reader
from packhal.hal.trace.recorder import Recorder
from packhal.hal.trace.steps import OPERATIONS
from support.targets import CountingConverter, SquareWave

SAMPLE = Path(__file__).parents[2] / "data" / "read-v1.trace"
LINES = SAMPLE.read_text().splitlines(keepends=True)


def write(folder, lines):
    (folder / "trace").write_text("".join(lines))
    return folder / "trace"


def monitor_of(replay):
    return TIDA00449(replay.i2c("tida00449.i2c"), clock=replay.clock)


def test_the_version_1_sample_replays():
    """`packhal read` on a fake board whose third transfer was not acknowledged."""
    with Replay(SAMPLE) as replay:
        monitor = monitor_of(replay)
        monitor.start()
        while (readings := monitor.measure()).reasons:
            replay.clock.sleep(0.2)
    assert monitor.bus_errors == 1
    assert readings.pack_v == pytest.approx(40.45, abs=0.01)
    assert readings.temperatures_c == pytest.approx((25, 25), abs=0.1)


class Loopback:
    data = b""

    def write(self, data):
        self.data += data

    def read(self):
        data, self.data = self.data, b""
        return data


def use_every_contract(clock, i2c, spi, paced, sampled, edges, inward, outward, guarded, uart):
    with pytest.raises(NackError, match="refused a byte") as refusal:
        i2c.write(b"\x0b\x19\x00")
    seen = [str(refusal.value), i2c.address, i2c.write_read(b"\x09", 4), spi.hz, spi.samplings]
    clock.sleep(0.02)
    seen += [spi.tune(3e6, Sampling.NORMAL), spi.hz, spi.exchange(b"\x08")]
    with paced.stream(3, 0.1) as stream:
        block = stream.read(3, 2.0)
        with pytest.raises(BusTimeoutError):
            stream.read(100, 0.01)
    seen += [block.data, list(block.times_s), block.gaps, spi.exchange_frames(b"\x11" * 600, 1)]
    seen += [sampled.capture(0.01), list(edges.capture(0.01).times_s)]
    outward.write(True)
    guarded.write((True, False), 0.1)
    guarded.renew((True, False), 0.1)
    uart.write(b"hello")
    seen += [inward.read(), guarded.rest, guarded.read(), uart.read(), clock.now()]
    guarded.close()
    return seen


def test_every_contract_comes_back_as_it_was(tmp_path):
    clock = VirtualClock()
    adc, pin, wave = CountingConverter(clock, 0.1), FakePin(clock), SquareWave(clock, 10e3)
    spi = FakeSPI(adc, clock)
    paced = FakePacedReader(spi, adc.drdy, clock)
    paced.pause(0.25, after=1)
    lines = FakeGuardedOutputs([FakePin(clock), FakePin(clock)], (False, False), clock)
    ends = [
        (devices.TracedI2C, "i2c", FakeTIDA00449(clock).i2c),
        (devices.TracedSPI, "spi", spi),
        (devices.TracedPacedReader, "paced_reader", paced),
        (devices.TracedPulses, "pulse_input", FakePulseInput(wave, clock)),
        (devices.TracedPulses, "pulse_input", FakePulseInput(wave, clock, edges=True)),
        (devices.TracedInputPin, "input_pin", pin),
        (devices.TracedOutputPin, "output_pin", pin),
        (devices.TracedGuardedOutputs, "guarded_outputs", lines),
        (devices.TracedUart, "uart", Loopback()),
    ]
    with Recorder(trace := tmp_path / "trace", clock) as recorder:
        traced = [kind(recorder, name, lambda end=end: end) for kind, name, end in ends]
        recorded = use_every_contract(recorder, *traced)
    with Replay(trace) as replay:
        replayed = [getattr(replay, name)(name) for _, name, _ in ends]
        assert use_every_contract(replay.clock, *replayed) == recorded
    steps = list(map(json.loads, trace.read_text().splitlines()))
    assert {step["op"] for step in steps if "op" in step} == OPERATIONS.keys()
    assert any(step.get("gaps") for step in steps)


class JitteryClock(VirtualClock):
    """Like a busy host: time passes at every look, and sleeps overrun."""

    def __init__(self, seed):
        super().__init__(1234.5)
        self._random = random.Random(seed)

    def now(self):
        super().sleep(self._random.uniform(0, 0.004))
        return super().now()

    def sleep(self, seconds):
        super().sleep(seconds + self._random.uniform(0, 0.03))


def poll_for(clock, pin, seconds):
    deadline_s, polls = clock.now() + seconds, 0
    while not pin.read() and clock.now() < deadline_s:
        clock.sleep(0.01)
        polls += 1
    return polls, clock.now()


@pytest.mark.parametrize("seed", range(8))
def test_a_deadline_falls_as_it_did_on_a_jittery_host(tmp_path, seed):
    with Recorder(tmp_path / "trace", JitteryClock(seed)) as recorder:
        pin = devices.TracedInputPin(recorder, "pin", lambda: FakePin(VirtualClock()))
        recorded = poll_for(recorder, pin, 0.5)
    for only in (None, ["pin"]):
        with Replay(tmp_path / "trace", only=only) as replay:
            assert poll_for(replay.clock, replay.input_pin("pin"), 0.5) == recorded


def test_code_that_reads_the_clock_more_often_still_replays():
    with Replay(SAMPLE) as replay:
        monitor = monitor_of(replay)
        monitor.start()
        while monitor.measure().reasons:
            times_s = [replay.clock.now() for _ in range(5)]
            assert np.ptp(times_s) < 0.001
            replay.clock.sleep(0.2)


def test_a_different_call_is_shown_beside_the_recorded_one():
    with pytest.raises(ReplayError) as caught, Replay(SAMPLE) as replay:
        monitor_of(replay).read_registers(0x0C, 12)
    assert str(caught.value).splitlines() == [
        f"{SAMPLE}, line 3: the code departs from the recording",
        "  recorded: tida00449.i2c i2c.write_read(data=[00], length=24)  (read SYS_STAT..CC_CFG)",
        "  called:   tida00449.i2c i2c.write_read(data=[0c], length=24)",
        "  byte 0 of the data was 0x00 and is 0x0c",
    ]


def test_a_divergence_that_the_code_swallows_still_fails():
    with pytest.raises(ReplayError, match="line 3"), Replay(SAMPLE) as replay, suppress(Exception):
        monitor_of(replay).read_registers(0x0C, 2)


def test_unused_steps_are_a_complaint_unless_skipped():
    with pytest.raises(ReplayError, match=r"unused, the first at line 3"), Replay(SAMPLE) as replay:
        monitor_of(replay)
    with Replay(SAMPLE) as replay:
        before = replay.remaining
        monitor_of(replay).read_registers(0, 12)
        assert replay.remaining == before - 2
        replay.skip_rest()


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(ReplayError, match=r"it has: tida00449\.i2c"):
        Replay(SAMPLE).i2c("monitor")
    with pytest.raises(ConfigError, match=r"it has: tida00449\.i2c"):
        Replay(SAMPLE, only=["monitor"])


def test_a_trace_whose_program_was_killed_replays_up_to_the_cut(tmp_path):
    monitor = monitor_of(Replay(write(tmp_path, [*LINES[:3], LINES[3][:50]])))
    monitor.read_registers(0, 12)
    with pytest.raises(ReplayError, match="the file is cut short, but the code goes on"):
        monitor.read_registers(0, 12)


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
def test_a_trace_that_windows_has_saved(tmp_path, codec):
    (tmp_path / "trace").write_bytes("\n".join(["", *LINES]).replace("\n", "\r\n").encode(codec))
    assert Replay(tmp_path / "trace").remaining == Replay(SAMPLE).remaining


def packed_step(data):
    packed = "zlib:" + base64.b64encode(zlib.compress(data)).decode()
    return json.dumps(json.loads(LINES[2]) | {"reply": packed}) + "\n"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "is no trace"),
        (LINES[1:], "is no trace"),
        ([LINES[0].replace(": 1,", ": 2,", 1)], "version 2, from a later packhal"),
        ([LINES[0], "{\n"], "line 2: it is not JSON"),
        ([LINES[0], "[" * 100_000 + "\n"], "line 2: it is nested too deeply"),
        ([LINES[0], LINES[2].replace('"data": "00"', '"data": "0"')], 'line 2: "data" is wrong'),
        ([LINES[0], LINES[2].replace('"length"', '"size"')], 'line 2: "length" is missing'),
        ([LINES[0], LINES[2].replace("i2c.write_read", "can.send")], "is no operation"),
        ([LINES[0], packed_step(bytes(2 << 20))], "unpacks to over 1 MB"),
        ([*LINES, *LINES], "keep one recording in a file"),
        ([LINES[0], " " * (1 << 20)], "larger than 1 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, monkeypatch, lines, message):
    monkeypatch.setattr(encoding, "MAX_UNPACKED_BYTES", 1 << 20)
    monkeypatch.setattr(reader, "MAX_BYTES", 1 << 20)
    with pytest.raises(ConfigError, match=message):
        Replay(write(tmp_path, lines))


def test_a_missing_file(tmp_path):
    with pytest.raises(ConfigError, match="cannot read the trace"):
        Replay(tmp_path / "none")


def replay_or_refuse(path):
    """Anything but an error of packhal's own fails the test."""
    with suppress(PackhalError), Replay(path) as replay:
        monitor_of(replay).start()


@given(st.binary(max_size=200), st.integers(0, 1500), st.integers(0, 40))
def test_any_bytes_give_a_result_or_a_clear_error(tmp_path, junk, start, length):
    data = SAMPLE.read_bytes()
    (tmp_path / "trace").write_bytes(data[:start] + junk + data[start + length :])
    replay_or_refuse(tmp_path / "trace")


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just("zlib:eA=="),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("woke"), inner),
    max_leaves=5,
)


@given(st.data())
def test_any_value_gives_a_result_or_a_clear_error(tmp_path, data):
    records = [json.loads(line) for line in LINES[:8]]
    record = data.draw(st.sampled_from(records))
    record[data.draw(st.sampled_from(sorted(record)))] = data.draw(ANY_JSON)
    replay_or_refuse(write(tmp_path, [json.dumps(each) + "\n" for each in records]))
