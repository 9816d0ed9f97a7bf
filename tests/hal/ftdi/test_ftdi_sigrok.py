"""sigrok's decoders, which share nothing with the backend or the emulator, read the waveforms."""

import subprocess

import pytest

from support.system import require_program
from support.targets import RecordingI2C, RecordingSPI, pattern

pytestmark = pytest.mark.slow


def decode(path, decoder, rows):
    command = [require_program("sigrok-cli"), "-I", "vcd", "-i", path, "-P", decoder, "-A", rows]
    lines = subprocess.check_output(command, text=True, timeout=60).splitlines()
    return [line.split(": ", 1)[1] for line in lines]


@pytest.mark.parametrize("mode", [0, 1])
def test_spi(rig, tmp_path, mode):
    rig.pins.connect_spi(RecordingSPI(mode, loop_delay_s=60e-9))
    spi, path = rig.port.spi(mode, 3e6), tmp_path / "spi.vcd"
    rig.pins.record()
    reply = spi.exchange_frames(pattern(40, 7), 2)
    rig.pins.write_vcd(path, {"D0": "clk", "D1": "mosi", "D2": "miso", "D3": "cs"})

    def frames(line, phase):
        decoder = f"spi:clk=clk:mosi=mosi:miso=miso:cs=cs:cpha={phase}"
        return [bytes.fromhex(text) for text in decode(path, decoder, f"spi={line}-transfer")]

    sent = [pattern(2, start) for start in range(7, 47, 2)]
    assert frames("mosi", mode) == sent
    assert b"".join(frames("miso", mode)) == reply == pattern(40)
    # Told the wrong phase, the referee must disagree.
    if mode == 0:
        assert frames("mosi", 1) != sent
    else:
        assert b"".join(frames("miso", 0)) != reply


@pytest.mark.parametrize(("chip", "opcode_s"), [("232h", 0.15e-6), ("2232h", 0.5e-6)])
def test_i2c(make_rig, tmp_path, chip, opcode_s):
    rig = make_rig(chip, opcode_s=opcode_s)
    rig.pins.connect_i2c(RecordingI2C(0x08))
    i2c, path = rig.port.i2c(0x08), tmp_path / "i2c.vcd"
    rig.pins.record()
    i2c.write_read(b"\x0d", 3)
    rig.pins.write_vcd(path, {"D0": "scl", "D1": "sda"})
    first, second, third = (f"Data read: {value:02X}" for value in pattern(3))
    assert decode(path, "i2c:scl=scl:sda=sda", "i2c=addr-data") == [
        *("Start", "Write", "Address write: 08", "ACK", "Data write: 0D", "ACK"),
        *("Start repeat", "Read", "Address read: 08", "ACK"),
        *(first, "ACK", second, "ACK", third, "NACK", "Stop"),
    ]
