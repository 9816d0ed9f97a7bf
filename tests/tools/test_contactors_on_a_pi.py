"""The contactors open however `packhal run` ends. `make test-kernel` runs this too."""

import signal
import time

import pytest

from packhal.fakes.contactors import FakeContactors
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.tools.rig.loading import load_rig
from support.linux.programs import open_pi

# SIGUSR1 hangs the protection thread alone, while the job that renews the lease lives on.
HANGS_ON_REQUEST = """
import signal, sys, threading
from packhal.bms.supervisor import Supervisor
from packhal.tools.cli import main
hang = lambda _: threading.Event().wait()
signal.signal(signal.SIGUSR1, lambda *_: setattr(Supervisor, "cycle", hang))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("end", ["SIGKILL", "SIGSTOP", "SIGUSR1", "SIGTERM"])
def test_they_open_and_the_heartbeat_stops(packhal, tmp_path, record_property, end):
    rig = tmp_path / "rig.toml"
    assert packhal("init", rig, "--contactors", "--heartbeat").status == 0
    text = rig.read_text(encoding="utf-8").replace("precharge_s = 2", "precharge_s = 0.6")
    rig.write_text(text, encoding="utf-8")
    pins = load_rig(rig).settings.connections
    with open_pi() as pi:
        with pi.lock:
            board = FakeTIDA00449(pi.clock)
            fake = FakeContactors(pi.clock, board.pack, capacitance_f=1e-4)
            pi.wire_i2c(board.chip)
            wires = {**fake.coils, "feedback": fake.feedback, "interlock": fake.interlock}
            for name, wire in wires.items():
                pi.wire_pin(int(pins[f"contactors.{name}"].pin), wire)
            pi.wire_pin(int(pins["heartbeat.pin"].pin), fake.heartbeat)
        process = pi.start("run", rig, "--for", 60, code=HANGS_ON_REQUEST)
        said = []
        while not said or "contactors: closed" not in said[-1]:
            said.append(process.stdout.readline())
            assert said[-1], "".join(said) + process.stderr.read()
        time.sleep(0.5)
        assert fake.closed == ("negative", "positive")
        began_s = time.monotonic()
        process.send_signal(getattr(signal, end))
        pi.wait_for(lambda: not any(coil.read() for coil in fake.coils.values()))
        record_property("coils_off_s", round(time.monotonic() - began_s, 3))
        if end == "SIGSTOP":
            process.send_signal(signal.SIGCONT)
        moves, beats = len(pi.pin_log), len(fake.heartbeat.history)
        time.sleep(0.6)
        with pi.lock:
            coil_pins = {int(pins[f"contactors.{name}"].pin) for name in fake.coils}
            assert not [m for m in pi.pin_log[moves:] if m[1] in coil_pins and m[2]]
            # Letting the pin go may be one last edge.
            assert end == "SIGSTOP" or len(fake.heartbeat.history) <= beats + 2 < 2 * beats
        assert not fake.welded
