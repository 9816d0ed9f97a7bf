"""Safety rule 8: a slow or full disk costs records, never time, and the file says so."""

import json
import os
import subprocess
import sys
import threading

import pytest

from packhal.fakes.clock import VirtualClock
from packhal.fakes.pin import FakePin
from packhal.hal import ConfigError, SystemClock
from packhal.hal.trace import Replay, ReplayError, writer
from packhal.hal.trace.devices import TracedOutputPin
from packhal.hal.trace.recorder import Recorder

needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a FIFO or a size limit")


def pin_on(recorder, name="pin"):
    return TracedOutputPin(recorder, name, lambda: FakePin(VirtualClock()))


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def test_threads_lose_and_tear_nothing(tmp_path):
    def toggle(pin):
        for count in range(300):
            recorder.now()
            pin.write(count % 2 == 1)

    with Recorder(tmp_path / "trace", SystemClock()) as recorder:
        pins = [pin_on(recorder, f"pin{n}") for n in range(4)]
        tasks = [recorder.spawn(lambda pin=pin: toggle(pin), "job") for pin in pins]
        assert all(task.join(60) for task in tasks)
    lines = parsed((tmp_path / "trace").read_text())
    for number, job in enumerate(["job", "job#2", "job#3", "job#4"]):
        own = [line for line in lines if line.get("job") == job]
        assert [line["level"] for line in own] == [False, True] * 150
        assert {(line["device"], len(line["clock"])) for line in own} == {(f"pin{number}", 1)}
    assert (lines[0]["dropped"], lines[-1]) == (0, {"end": True})


@needs_posix
def test_a_disk_that_hangs_holds_up_no_call(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(writer, "MAX_QUEUED_BYTES", 6000)
    monkeypatch.setattr(writer, "PATIENCE_S", 0.05)
    os.mkfifo(fifo := tmp_path / "fifo")
    with Recorder(fifo, VirtualClock()) as recorder:
        pin = pin_on(recorder)
        for _ in range(99):
            pin.write(True)
    assert "is incomplete" in caplog.text

    # Only now does the disk answer.
    (tmp_path / "trace").write_text(text := fifo.read_text())
    assert parsed(text)[11:] == [{"dropped": 90}, {"end": True}]
    replayed = Replay(tmp_path / "trace").output_pin("pin")
    for _ in range(9):
        replayed.write(True)
    with pytest.raises(ReplayError, match="records were dropped at line 12"):
        replayed.write(True)


_FILL_THE_DISK = """
import resource, sys, time
from packhal.hal.trace.writer import Writer

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

def put(number):
    writer.put(lambda: '{"clock": [%d]}' % number, 1)

writer = Writer(sys.argv[1], {"start_s": 0.0})
limit(100)
for number in range(50):
    put(number)
while writer._queue or not writer._dropped:
    time.sleep(0.01)
time.sleep(0.1)
if sys.argv[2] == "mends":
    limit(10_000)
    put(50)
writer.close()
"""


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("disk", ["mends", "stays full"])
def test_a_full_disk_is_noted_in_the_file(tmp_path, disk):
    trace = tmp_path / "trace"
    command = [sys.executable, "-B", "-c", _FILL_THE_DISK, trace, disk]
    result = subprocess.run(command, capture_output=True, text=True, check=True, timeout=100)
    assert "incomplete: File too large" in result.stderr
    header, *lines = parsed(trace.read_text())
    kept = [line for line in lines if "clock" in line]
    assert header["dropped"] > 40
    assert header["dropped"] + len(kept) == (51 if disk == "mends" else 50)
    if disk == "mends":
        assert lines[-3:] == [{"dropped": header["dropped"]}, {"clock": [50]}, {"end": True}]


def test_names_are_worked_out_off_the_callers_thread(tmp_path):
    names = {"pin": lambda step: threading.current_thread().name}
    with Recorder(tmp_path / "trace", VirtualClock(), names=names) as recorder:
        pin_on(recorder)
    assert parsed((tmp_path / "trace").read_text())[1]["what"] == "trace"


@pytest.mark.parametrize("name", ["missing/trace", ".", "notes.txt"])
def test_a_bad_path_is_refused_and_nothing_is_lost(tmp_path, name):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ConfigError, match="cannot write the trace"):
        Recorder(tmp_path / name, VirtualClock())
    assert (tmp_path / "notes.txt").read_text() == "mine"
