"""What the dashboard and MQTT cost the protection cycle, and the dashboard's CPU and memory."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from benchmarks.bench_service import compare, cycle_times
from benchmarks.figure import Figure
from benchmarks.program import PACKHAL
from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.tools.dashboard.app import REDRAW_S
from packhal.tools.dashboard.sources import RunView
from packhal.tools.mqtt.broker import Broker
from packhal.tools.mqtt.publisher import Publisher
from packhal.tools.rig.mqtt_table import MqttTable
from packhal.tools.service import Output, Service

_HOST = "127.0.0.1"
_CONNACK = b"\x20\x02\x00\x00"
_HASTE = 50
_LOOK_S = 10


def _with_stalled_broker() -> list[float]:
    """It accepts the login, and never reads again."""
    with socket.create_server((_HOST, 0)) as server, ExitStack() as links:

        def stall() -> None:
            links.enter_context(server.accept()[0]).sendall(_CONNACK)

        def outputs(service: Service) -> list[Output]:
            broker = Broker(_HOST, server.getsockname()[1])
            return [Publisher(service.info, MqttTable(host=_HOST), broker, service.report)]

        threading.Thread(target=stall, daemon=True).start()
        return cycle_times(outputs)


@contextmanager
def _terminal() -> Iterator[int]:
    """A pseudo-terminal that is read as fast as it is written."""
    ours, theirs = os.openpty()

    def read() -> None:
        with suppress(OSError):
            while os.read(ours, 65536):
                pass
        os.close(ours)

    threading.Thread(target=read, daemon=True).start()
    try:
        yield theirs
    finally:
        os.close(theirs)


@contextmanager
def _as_standard_streams(terminal: int) -> Iterator[None]:
    saved = [os.dup(number) for number in range(3)]
    for number in range(3):
        os.dup2(terminal, number)
    try:
        yield
    finally:
        for number, before in enumerate(saved):
            os.dup2(before, number)
            os.close(before)


class _Freezer:
    """Stops a terminal's output for the length of a run."""

    def __init__(self, terminal: int) -> None:
        import termios

        self._thaw = partial(termios.tcflow, terminal, termios.TCOON)
        termios.tcflow(terminal, termios.TCOOFF)

    def put(self, record: Record) -> None:
        pass

    def close(self, events: Sequence[Event]) -> None:
        self._thaw()


def _with_dashboard(frozen: bool) -> list[float]:
    views: list[RunView] = []
    with _terminal() as terminal:

        def outputs(service: Service) -> list[Output]:
            views.append(RunView(service))
            return [*views, _Freezer(terminal)] if frozen else [*views]

        return cycle_times(
            outputs, _as_standard_streams(terminal), lambda: views[0].dashboard().show()
        )


def _looks(count: int, haste: int) -> list[tuple[float, float]]:
    """The display thread's CPU seconds and the process's resident MB, every `_LOOK_S`."""
    *python, program = PACKHAL
    setting = f"from packhal.tools.dashboard import app; app.REDRAW_S /= {haste}"
    own_terminal = "import fcntl, termios; fcntl.ioctl(0, termios.TIOCSCTTY, 0)"
    command = [*python, f"{own_terminal}; {setting}; {program}", "run", "demo", f"--speed={haste}"]
    looks = []
    with (
        _terminal() as terminal,
        subprocess.Popen(
            command,
            stdin=terminal,
            stdout=terminal,
            stderr=terminal,
            start_new_session=True,
            env=os.environ | {"TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "80", "LINES": "24"},
        ) as process,
    ):
        for _ in range(count):
            time.sleep(_LOOK_S)
            cpu_ns = Path(f"/proc/{process.pid}/schedstat").read_text().split()[0]
            pages = Path(f"/proc/{process.pid}/statm").read_text().split()[1]
            looks.append((int(cpu_ns) / 1e9, int(pages) * os.sysconf("SC_PAGESIZE") / 1e6))
        process.terminate()
    return looks


def measure() -> list[Figure]:
    if sys.platform != "linux":
        return []
    usual_s = cycle_times()
    (cpu_before_s, _), (cpu_after_s, _) = _looks(2, haste=1)
    redraw_ms = 1e3 * (cpu_after_s - cpu_before_s) * REDRAW_S / _LOOK_S
    resident_mb = [mb for _, mb in _looks(6, _HASTE)]
    growth_mb = resident_mb[-1] - resident_mb[2]
    return [
        *compare("stalled broker", _with_stalled_broker(), usual_s),
        *compare("dashboard", _with_dashboard(frozen=False), usual_s),
        *compare("dashboard on a frozen terminal", _with_dashboard(frozen=True), usual_s),
        Figure("dashboard: CPU for a redraw at 80×24, twice a second", redraw_ms, "ms"),
        Figure("dashboard: memory of the whole run", max(resident_mb), "MB", at_most=150),
        Figure(f"dashboard: growth in 30 s at {_HASTE} times the pace", growth_mb, "MB", at_most=2),
    ]
