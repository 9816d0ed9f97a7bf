"""The real loop of `packhal run`, with its store and outputs: rule 11, and rules 8 and 10 on disk.

Virtual time stands still while a thread is blocked, so this part alone looks at real time.
"""

import contextlib
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from random import Random
from typing import Any, TextIO, cast
from unittest import mock

from campaign import rigs
from campaign.disturbances import pack
from campaign.judge import Judge
from campaign.process import process
from campaign.verdict import Verdict
from campaign.world import World
from packhal.bms.events import Event
from packhal.bms.snapshot import Record, Snapshot
from packhal.hal import UnavailableError
from packhal.tools.service import Output, Service
from packhal.tools.service.printer import Printer
from packhal.tools.store.database import Database
from packhal.tools.store.watcher import Watcher

# A busy machine can hold any thread up, so only a delay that comes every time counts.
_LONGEST_CYCLE_S = 0.8
_TRIES = 3
_BLOCKS_AT_MOST_S = 2.0
_ENGAGES_WITHIN_S = 30.0
_TROUBLE_AT_S, _RUN_S = 4.0, 16.0


class _Blockage:
    """Holds up whoever calls it, until the run's last cycle."""

    def __init__(self) -> None:
        self.engaged = threading.Event()
        self.released = threading.Event()

    def block(self, *_: object, **__: object) -> None:
        self.engaged.set()
        protects = threading.current_thread().name == "protection"
        if not self.released.wait(_BLOCKS_AT_MOST_S if protects else _ENGAGES_WITHIN_S):
            self.released.set()

    def fail(self, *_: object, **__: object) -> None:
        self.engaged.set()
        raise UnavailableError("the disk has failed")


class _Stopwatch:
    """The last output. It lets the trouble begin only once the blockage has."""

    def __init__(self, blockage: _Blockage) -> None:
        self.longest_s = 0.0
        self._blockage = blockage
        self._last_s: float | None = None

    def put(self, record: Record) -> None:
        if self._last_s is not None:
            self.longest_s = max(self.longest_s, time.monotonic() - self._last_s)
        if record.time_s > _TROUBLE_AT_S - 1:
            self._blockage.engaged.wait(_ENGAGES_WITHIN_S)
        if record.time_s > _RUN_S - 0.3:
            self._blockage.released.set()
        self._last_s = time.monotonic()

    def close(self, events: Sequence[Event]) -> None:
        pass


@contextlib.contextmanager
def _blocked_disk(_: Service, blockage: _Blockage) -> Iterator[list[Output]]:
    with mock.patch.object(Database, "write", blockage.block):
        yield []


@contextlib.contextmanager
def _failed_disk(_: Service, blockage: _Blockage) -> Iterator[list[Output]]:
    with mock.patch.object(Database, "write", blockage.fail):
        yield []


@contextlib.contextmanager
def _blocked_screen(service: Service, blockage: _Blockage) -> Iterator[list[Output]]:
    stream = mock.Mock(spec=["write", "flush", "encoding"], write=blockage.block, encoding="utf-8")
    yield [Printer(service, cast(TextIO, stream), lambda record: [record.__repr__])]


@contextlib.contextmanager
def _silent_broker(service: Service, blockage: _Blockage) -> Iterator[list[Output]]:
    """A server of our own that takes the connection and never answers."""
    from packhal.tools.mqtt.broker import load_broker
    from packhal.tools.mqtt.publisher import Publisher
    from packhal.tools.rig.mqtt_table import MqttTable

    def hold() -> None:
        with contextlib.suppress(OSError), server.accept()[0]:
            blockage.block()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=hold, daemon=True).start()
        table = MqttTable(host="127.0.0.1", port=server.getsockname()[1])
        yield [Publisher(service.info, table, load_broker(table, Path), service.report)]


_BLOCKAGES = {
    "blocked-disk": _blocked_disk,
    "failed-disk": _failed_disk,
    "blocked-screen": _blocked_screen,
    "silent-broker": _silent_broker,
}


def cases() -> Iterator[str]:
    return iter((*_BLOCKAGES, "restarts"))


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    if case == "restarts":
        return _restart_on_a_short()
    for _ in range(_TRIES):
        verdict, longest_s = _protect_through(case)
        if log is not None:
            log(f"the longest cycle took {longest_s:.3f} s")
        if longest_s < _LONGEST_CYCLE_S:
            return verdict
    verdict.add(
        "11", "slow_cycle", f"a cycle took {longest_s:.1f} s with a {case.replace('-', ' ')}"
    )
    return verdict


def _protect_through(case: str) -> tuple[Verdict, float]:
    world = World(rigs.pack_rig(), {})
    judge, blockage = Judge(world), _Blockage()
    stopwatch = _Stopwatch(blockage)
    world.pack.set_load(5)
    world.after(_TROUBLE_AT_S, lambda: world.pack.hold_temperature(70))
    with (
        tempfile.TemporaryDirectory() as folder,
        _service(world, judge, Path(folder, "store.db"), _RUN_S) as service,
        _BLOCKAGES[case](service, blockage) as outputs,
    ):
        service.run([*outputs, stopwatch])
    if not blockage.engaged.is_set():
        raise RuntimeError(f"the run never met its {case}")
    return judge.close(), stopwatch.longest_s


def _restart_on_a_short() -> Verdict:
    """Each run has time for one try, and `watch` looks on all the while."""
    world = World(rigs.pack_rig(retry_delay_s=3.0), {})
    judge = Judge(world)
    short = pack.intermittent_short(world, Random(0), "none")
    next(short)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store.db")
        for _ in range(7):
            with _service(world, judge, store, 5.0) as service:
                service.run([_Watch(store)])
            with judge.looking():
                record = Watcher(store).poll().record
    if not (record and record.latched):
        judge.verdict.add(
            "8", "endless_retries", "a short that came back at every try was never latched"
        )
    return judge.close()


class _Watch:
    def __init__(self, store: Path) -> None:
        self._store = store

    def put(self, record: Record) -> None:
        if record.latched:
            Watcher(self._store).poll()

    def close(self, events: Sequence[Event]) -> None:
        pass


@contextlib.contextmanager
def _service(world: World, judge: Judge, store: Path, duration_s: float) -> Iterator[Service]:
    """A service whose every cycle comes before the judge."""
    with process(world) as rig:
        supervisor = rig.supervisor()
        cycles = supervisor.cycles

        def judged_cycles(*arguments: Any) -> Iterator[Snapshot]:
            judge.note_start()
            world.host_up = True
            for snapshot in cycles(*arguments):
                judge.note_report(snapshot)
                yield snapshot
            world.host_up = False

        with (
            mock.patch.object(supervisor, "cycles", judged_cycles),
            mock.patch.object(rig, "supervisor", return_value=supervisor),
        ):
            yield Service(rig, store=store, duration_s=duration_s)
        judge.note_exit(confirmed=True)
