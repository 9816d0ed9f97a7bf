import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib import resources

import pytest

from packhal.hal.linux import child
from support.service import serve
from support.system import require_program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")
UNIT = resources.files("packhal.tools.service") / "packhal.service"


@pytest.fixture(params=["path", "abstract"])
def manager(request, monkeypatch):
    """Returns the messages since the last call."""
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        abstract = request.param == "abstract"
        listener.bind("\0" * abstract + f"{folder}/notify")
        listener.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" * abstract + f"{folder}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "4")

        def received():
            lines = []
            with suppress(BlockingIOError):
                while True:
                    lines += listener.recv(4096).decode().split("\n")
            return lines

        yield received


@pytest.mark.slow
def test_only_a_completed_cycle_feeds_the_watchdog(manager, store):
    def stall(_):
        ready, fed, status = manager()
        assert (ready, fed) == ("READY=1", "WATCHDOG=1")
        assert status.startswith("STATUS=SIMULATED: ")
        time.sleep(0.1)
        assert manager() == []

    run = serve("demo", store, 1.1, {0: stall})
    rest = [line for line in manager() if not line.startswith("STATUS=")]
    assert rest == ["WATCHDOG=1"] * (len(run.records) - 1) + ["STOPPING=1"]


def test_another_process_s_watchdog_is_not_fed(manager, store, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    serve("demo", store, 1)
    assert [line for line in manager() if "STATUS" not in line] == ["READY=1", "STOPPING=1"]


@pytest.mark.parametrize("manager", ["path"], indirect=True)
def test_a_manager_that_does_not_read_does_not_block(manager, store):
    run = serve("demo", store, 120)
    assert 0 < manager().count("WATCHDOG=1") < len(run.records)


@pytest.mark.slow
def test_the_unit_passes_systemds_own_check():
    command = [require_program("systemd-analyze", "systemd"), "verify", "--man=no", str(UNIT)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0
    assert "packhal" not in result.stdout + result.stderr


@pytest.mark.slow
def test_the_unit_keeps_the_safety_rules():
    lines = [line for line in UNIT.read_text().splitlines() if "=" in line and line[0] != "#"]
    unit = dict(line.split("=", 1) for line in lines)
    assert (unit["Type"], unit["User"]) == ("notify", "packhal")
    assert unit["ExecStopPost"] == unit["ExecStart"].replace(" run ", " safe ")
    assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("always", "0")
    assert (unit["KillMode"], unit["ReadWritePaths"]) == ("control-group", "/run/lock")
    assert float(unit["WatchdogSec"]) > 2 * 10

    # systemd sends these to every process of the unit, and a guardian has to outlive both.
    guardian = (
        f"import os, signal, {child.__name__} as child; child.Parent(os.getppid())\n"
        f"signal.raise_signal(signal.SIGTERM); signal.raise_signal(signal.{unit['WatchdogSignal']})"
    )
    ours, theirs = socket.socketpair()
    with ours, theirs:
        subprocess.run([sys.executable, "-c", guardian], stdin=theirs, check=True)
