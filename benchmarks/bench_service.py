"""`packhal run` as a whole: its speed, its start, and what a blocked disk or terminal costs it."""

import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from unittest import mock

from benchmarks.figure import Figure
from benchmarks.program import PACKHAL
from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.opening import connect
from packhal.tools.service import Output, Service
from packhal.tools.service.printer import json_lines
from packhal.tools.store.database import Database

_SPEED_RUN_S = 3600
_CYCLES_RUN_S = 300
# Slow enough for every thread to rest between cycles, as in real time.
_CYCLES_SPEED = 50
_MEASURABLE_MS = 0.2


class _Stopwatch:
    """The last output. A cycle lasts from the end of the loop's sleep until it gets here."""

    def __init__(self) -> None:
        self.times_s: list[float] = []
        self.woke_s = time.perf_counter()
        self.store_bytes: list[int] = []

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
        self.woke_s = time.perf_counter()

    def put(self, record: Record) -> None:
        self.times_s.append(time.perf_counter() - self.woke_s)
        self.woke_s = time.perf_counter()
        if len(self.times_s) % 500 == 0:
            self.store_bytes.append(_written_by("store"))

    def close(self, events: Sequence[Event]) -> None:
        pass


def _written_by(name: str) -> int:
    thread = next(thread for thread in threading.enumerate() if thread.name == name)
    counters = Path(f"/proc/self/task/{thread.native_id}/io").read_text().split()
    return int(counters[counters.index("wchar:") + 1])


def _timed_run(
    outputs: Callable[[Service], list[Output]],
    block: AbstractContextManager[object],
    foreground: Callable[[], object] | None = None,
) -> _Stopwatch:
    stopwatch = _Stopwatch()
    pacing = mock.Mock(sleep=stopwatch.sleep, perf_counter=time.perf_counter)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("packhal.fakes.clock.time", pacing),
        connect(load_rig("demo"), speed=_CYCLES_SPEED) as rig,
        block,
    ):
        service = Service(rig, store=Path(folder, "bench.db"), duration_s=_CYCLES_RUN_S)
        service.run([*outputs(service), stopwatch], foreground)
    return stopwatch


def cycle_times(
    outputs: Callable[[Service], list[Output]] = lambda _: [],
    block: AbstractContextManager[object] | None = None,
    foreground: Callable[[], object] | None = None,
) -> list[float]:
    """The wall time of each of the demo's cycles, in seconds, with a store and `outputs`, while
    the context `block` is entered."""
    return _timed_run(outputs, block or nullcontext(), foreground).times_s[1:]


def compare(name: str, times_s: list[float], usual_s: list[float]) -> list[Figure]:
    added_ms = 1e3 * (statistics.median(times_s) - statistics.median(usual_s))
    return [
        Figure(f"{name}: added to the median cycle", added_ms, "ms", at_most=_MEASURABLE_MS),
        Figure(f"{name}: the longest cycle", 1e3 * max(times_s), "ms", at_most=100),
    ]


@contextmanager
def _blocked_disk() -> Iterator[None]:
    """A write that does not return, as on a card that has hung."""
    over = threading.Event()

    def hang(*_: object, **__: object) -> None:
        over.wait()

    with _discarded_stdout(), mock.patch.object(Database, "write", hang):
        yield
    over.set()


@contextmanager
def _blocked_terminal() -> Iterator[None]:
    """A real pseudo-terminal that nobody reads."""
    ours, theirs = os.openpty()
    with os.fdopen(theirs, "w") as terminal, redirect_stdout(terminal):
        yield
        os.close(ours)


@contextmanager
def _discarded_stdout() -> Iterator[None]:
    with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
        yield


def _wall_s(*args: str) -> float:
    start_s = time.perf_counter()
    subprocess.run([*PACKHAL, *args], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start_s


def _children_cpu_s() -> float:
    """Always 0 on Windows."""
    return os.times().children_user + os.times().children_system


def measure() -> list[Figure]:
    cpu_before_s = _children_cpu_s()
    run_s = _wall_s("run", "demo", "--speed", "max", "--json", "--for", str(_SPEED_RUN_S))
    cpu_s = (_children_cpu_s() - cpu_before_s) or math.nan
    help_s = statistics.median(_wall_s("--help") for _ in range(7))
    figures = [
        Figure("run demo --speed max --json, an hour", _SPEED_RUN_S / run_s, "× real time", 300),
        Figure("the same, by its CPU time", _SPEED_RUN_S / cpu_s, "× real time"),
        Figure("packhal --help", help_s, "s", at_most=0.3),
    ]
    if sys.platform != "linux":
        return figures
    usual = _timed_run(json_lines, _discarded_stdout())
    usual_s = usual.times_s[1:]
    written = statistics.mean(b - a for a, b in itertools.pairwise(usual.store_bytes))
    return [
        *figures,
        Figure("written to the store in a day of the demo", written * 864 / 1e6, "MB"),
        Figure("the median cycle, with its fakes", 1e3 * statistics.median(usual_s), "ms"),
        Figure("the longest cycle", 1e3 * max(usual_s), "ms"),
        *compare("blocked disk", cycle_times(json_lines, _blocked_disk()), usual_s),
        *compare("blocked terminal", cycle_times(json_lines, _blocked_terminal()), usual_s),
    ]
