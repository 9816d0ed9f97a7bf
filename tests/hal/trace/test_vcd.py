"""The waveforms are judged by sigrok's own importer and decoders, which are PulseView's."""

import io
import json
import os
import shutil
import struct
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.hal import ConfigError
from packhal.hal.trace import vcd
from packhal.hal.trace.reader import Trace, read_trace
from packhal.hal.trace.steps import Step
from packhal.tools.commands.export_trace import export_trace, wants_waveforms

RELEASED = Path(__file__).parents[2] / "data" / "read-v1.trace"
EVERY_BYTE = bytes(range(256))
SPI = "spi:clk=b.spi.CLK:miso=b.spi.MISO:mosi=b.spi.MOSI:cs=b.spi.CS"
SPI_OPEN = ("b.spi", "spi.open", {"actual_hz": 4e6, "samplings": []})


def write_trace(path, *calls):
    """A call every millisecond."""
    lines = [{"packhal_trace": 1, "dropped": 0, "start_s": 5.0}]
    for index, (device, op, fields) in enumerate(calls):
        lines.append({"t": 5 + index / 1000, "device": device, "op": op, "took_us": 0} | fields)
    path.write_text("".join(json.dumps(line, default=bytes.hex) + "\n" for line in lines))
    return path


@pytest.fixture
def decode(tmp_path):
    if shutil.which("sigrok-cli") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs sigrok-cli")

    def run(trace, decoder, annotations, *options):
        path = trace if isinstance(trace, Path) else write_trace(tmp_path / "trace", *trace)
        export_trace(path, tmp_path / "x.vcd", json=False)
        command = ["sigrok-cli", "-i", tmp_path / "x.vcd", "-I", "vcd", "-P", decoder]
        done = subprocess.run(
            [*command, "-A", annotations, *options], capture_output=True, text=True, check=True
        )
        assert done.stderr == ""
        lines = done.stdout.splitlines()
        return lines if options else [line.split(": ", 1)[1] for line in lines]

    return run


@pytest.mark.slow
def test_i2c_of_a_released_trace(decode, tmp_path):
    lines = RELEASED.read_text().splitlines(keepends=True)
    records = [r for r in map(json.loads, lines) if r.get("op", "").startswith("i2c.write")]
    wanted = []
    for record in records:
        wanted += ["Address write: 08", *["NACK"] * ("error" in record)]
        if "error" not in record:
            wanted += [f"Data write: {byte.upper()}" for byte in record["data"].split()]
        if "reply" in record:
            read = [f"Data read: {byte.upper()}" for byte in record["reply"].split()]
            wanted += ["Start repeat", "Address read: 08", *read, "NACK"]
        wanted.append("Stop")
    found = decode(
        RELEASED,
        "i2c:scl=tida00449.i2c.SCL:sda=tida00449.i2c.SDA",
        "i2c=address-read:address-write:data-read:data-write:nack:stop:repeat-start:warnings",
    )
    assert len(records) > 10
    assert [each for each in found if each not in ("Read", "Write")] == wanted
    assert "tida00449.i2c.error" in (tmp_path / "x.vcd").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [0, 1])
def test_spi_transfers_frames_and_streams(decode, mode):
    times_s = struct.pack("<2d", 5.0035, 5.0036)
    calls = [
        SPI_OPEN,
        ("b.spi", "spi.exchange", {"data": EVERY_BYTE, "reply": EVERY_BYTE[::-1]}),
        ("b.spi", "spi.exchange_frames", {"data": b"abcd", "frame_size": 2, "reply": b"wxyz"}),
        ("b.drdy", "paced.start", {"frame_size": 3, "period_s": 1e-4}),
        ("b.drdy", "paced.read", {"count": 2, "reply": b"123456", "times_s": times_s, "gaps": []}),
    ]
    for wire, wanted in (
        ("mosi", [EVERY_BYTE, b"ab", b"cd", bytes(3), bytes(3)]),
        ("miso", [EVERY_BYTE[::-1], b"wx", b"yz", b"123", b"456"]),
    ):
        found = decode(calls, f"{SPI}:cpha={mode}", f"spi={wire}-transfer")
        assert list(map(bytes.fromhex, found)) == wanted


@pytest.mark.slow
@pytest.mark.parametrize(("wire", "wanted"), [("tx", EVERY_BYTE), ("rx", b"\x00\xffOK")])
def test_uart(decode, wire, wanted):
    calls = [
        ("u", "uart.write", {"data": EVERY_BYTE}),
        ("u", "uart.read", {"reply": b"\x00\xff"}),
        ("u", "uart.read", {"reply": b"OK"}),
    ]
    found = decode(calls, "uart:rx=u.RX:tx=u.TX", f"uart={wire}-data:{wire}-warnings")
    assert bytes.fromhex("".join(found)) == wanted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wire", "ticks"),
    [
        ("boot", [1010]),
        ("switches.1", [3010, 3510]),  # Its lease runs out.
        ("sampled", [5018, 5026]),
        ("stamped", [6110, 6114]),
    ],
)
def test_pins_change_when_they_did(decode, wire, ticks):
    stamps = {"times_s": struct.pack("<d", 1e-4), "watched_s": 1e-3}
    calls = [
        ("boot", "output.write", {"level": False}),
        ("boot", "output.write", {"level": True}),
        ("switches", "guarded.open", {"rest": [True, True]}),
        ("switches", "guarded.write", {"levels": [True, False], "lease_s": 0.0005}),
        ("switches", "guarded.close", {}),
        ("sampled", "pulses.capture", {"duration_s": 1, "bits": b"\0\xff\0", "nominal_hz": 1e6}),
        ("stamped", "pulses.capture", {"duration_s": 1} | stamps),
    ]
    found = decode(
        calls, f"counter:data={wire}", "counter=edge_count", "--protocol-decoder-samplenum"
    )
    assert [int(line.split()[0].split("-")[1]) for line in found] == ticks


@given(st.lists(st.tuples(st.text(max_size=4), st.floats(0, 1), st.binary(max_size=3)), min_size=1))
def test_any_names_and_overlapping_calls_give_a_well_formed_dump(calls):
    steps = [
        Step("", name, "uart.write", {"data": data}, {}, time_s, time_s, [])
        for name, time_s, data in calls[:10]
    ]
    wires = vcd.write_vcd(Trace(0.0, steps, "", False), stream := io.StringIO())
    lines = stream.getvalue().splitlines()
    ticks = [int(line[1:]) for line in lines if line.startswith("#")]
    assert ticks == sorted(set(ticks))
    assert [line.split()[4:] for line in lines if "$var" in line] == [[w, "$end"] for w in wires]


def test_too_little_and_too_much_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match="0 wires"):
        vcd.write_vcd(read_trace(write_trace(tmp_path / "empty")), io.StringIO())
    monkeypatch.setattr(vcd, "MAX_BUS_BYTES", 100)
    with pytest.raises(ConfigError, match="too much to draw"):
        vcd.write_vcd(read_trace(RELEASED), io.StringIO())


def test_only_an_earlier_export_is_replaced(tmp_path):
    trace = write_trace(tmp_path / "trace", SPI_OPEN)
    recorded = trace.read_bytes()
    for _ in range(2):
        export_trace(trace, tmp_path / "x.vcd", json=False)
    with pytest.raises(ConfigError, match="no earlier export"):
        export_trace(trace, trace, json=False)
    assert trace.read_bytes() == recorded


def test_a_trace_is_known_by_its_content(tmp_path):
    assert wants_waveforms(RELEASED, None)
    assert not wants_waveforms("demo", tmp_path / "x.csv")
    with pytest.raises(ConfigError, match="demo is missing or is no trace"):
        wants_waveforms("demo", tmp_path / "x.vcd")
