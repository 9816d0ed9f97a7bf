"""`packhal run` and `watch` on a real pseudo-terminal."""

import os
import re
import select
import signal

import pyte
import pytest

from packhal.tools.store.live import running_services
from packhal.tools.store.watcher import Watcher
from support.waiting import wait_until

pytestmark = pytest.mark.slow

termios = pytest.importorskip("termios")

start_on_terminal = pytest.importorskip("support.terminal").start_on_terminal

_BREAK_DRAWING = "app.draw = None"
_GO_TO_BACKGROUND = """
if os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
os.setpgid(0, 0)
"""


class Terminal:
    def __init__(self, args, before, environment):
        self.near, self.far = os.openpty()
        termios.tcsetwinsize(self.far, (24, 80))
        self.modes = termios.tcgetattr(self.far)
        self.written = b""
        self._screen = pyte.Screen(80, 24)
        self._stream = pyte.ByteStream(self._screen)
        inherited = {name: os.environ[name] for name in ("PACKHAL_LOCK_DIR", "XDG_STATE_HOME")}
        environment = inherited | {"TERM": "xterm"} | environment
        self.process = start_on_terminal(self.far, [*map(str, args)], before, environment)

    def read(self):
        while select.select([self.near], [], [], 0)[0]:
            data = os.read(self.near, 65536)
            self.written += data
            self._stream.feed(data)
        return "\n".join(self._screen.display)

    def sees(self, words):
        wait_until(lambda: words in self.read())

    def type(self, keys):
        os.write(self.near, keys)

    def ends_restored(self):
        wait_until(lambda: self.read() and self.process.exitcode is not None)
        self.read()
        assert self.process.exitcode == 0
        assert termios.tcgetattr(self.far) == self.modes
        assert self.written.rfind(b"\x1b[?1049l") > self.written.rfind(b"\x1b[?1049h") >= 0
        assert self.written.rfind(b"\x1b[?25h") > self.written.rfind(b"\x1b[?25l")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.db"


@pytest.fixture
def terminal(store):
    opened = []

    def terminal(*args, before="", **environment):
        opened.append(Terminal([*args, "--store", store], before, environment))
        return opened[-1]

    yield terminal
    for each in opened:
        each.process.kill()
        each.process.join()
        os.close(each.near)
        os.close(each.far)


def _goes_on(store, seconds):
    def time_s():
        return wait_until(lambda: running_services(store))[0].record.time_s

    start_s = time_s()
    wait_until(lambda: time_s() > start_s + seconds)


def _last_event(store):
    return Watcher(store).poll().events[-1].message


def _colours(written):
    styles = re.findall(rb"\x1b\[([\d;]*)m", written)
    return {int(code or 0) for style in styles for code in style.split(b";")} - {0, 1, 2, 7, 39, 49}


def test_run_draws_in_16_colours_watch_in_none_and_both_restore_the_terminal(terminal, store):
    run = terminal("run", "demo", "--speed", 5)
    run.sees("Discharge FET")
    watch = terminal("watch", NO_COLOR="1")
    watch.sees("SIMULATED")
    watch.process.terminate()
    watch.ends_restored()
    run.type(b"\x13\x1a")  # Ctrl-S and Ctrl-Z
    os.kill(run.process.pid, signal.SIGTSTP)
    run.type(b"d")
    run.sees("Rig file")
    _goes_on(store, 1)
    run.type(b"\x03")
    run.ends_restored()
    assert b"stopped in the safe state: the dashboard was closed" in run.written
    assert set() < _colours(run.written) <= set(range(30, 38))
    assert not _colours(watch.written)


def test_the_end_of_its_time_restores_the_terminal(terminal):
    run = terminal("run", "demo", "--for", 2, "--speed", 5)
    run.ends_restored()
    assert b"stopped in the safe state: the time is up" in run.written


@pytest.mark.parametrize("ending", ["q", "SIGTERM"])
def test_a_frozen_terminal_delays_neither_protection_nor_the_safe_state(terminal, store, ending):
    run = terminal("run", "demo", "--speed", 50, before="app.REDRAW_S = 0.01")
    run.sees("Discharge FET")
    termios.tcflow(run.far, termios.TCOOFF)
    _goes_on(store, 25)
    run.type(b"q") if ending == "q" else run.process.terminate()
    wait_until(lambda: not running_services(store))
    assert _last_event(store).startswith("stopped in the safe state")
    termios.tcflow(run.far, termios.TCOON)
    run.ends_restored()


def test_protection_outlives_a_crash_of_the_dashboard(terminal, store):
    run = terminal("run", "demo", "--speed", 10, before=_BREAK_DRAWING)
    wait_until(lambda: run.read() and b"the dashboard has failed: TypeError" in run.written)
    _goes_on(store, 2)
    run.type(b"\x03")
    run.ends_restored()
    assert _last_event(store) == "stopped in the safe state: SIGINT"


def test_a_background_job_prints_lines_and_is_not_stopped_for_the_keyboard(terminal):
    run = terminal("run", "demo", "--for", 4, "--speed", "max", before=_GO_TO_BACKGROUND)
    wait_until(lambda: run.read() and b"the time is up" in run.written)
    assert b"\x1b" not in run.written
