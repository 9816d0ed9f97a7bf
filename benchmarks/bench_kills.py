"""What a store loses when `packhal run` is killed, over and over, at seeded random moments.

The pack is LFP, whose voltage says little of its charge: only the store can carry that over. Its
script shorts it in each run, until it latches.
"""

import json
import random
import shutil
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from benchmarks.figure import Figure
from benchmarks.program import PACKHAL
from packhal.bms.snapshot import Record
from packhal.tools.store.reader import Span, StoreReader
from packhal.tools.store.requests import ask, clear_saved
from packhal.tools.store.schema import Request, read_record

_RIG = """\
version = 1
[pack]
chemistry = "lfp"
cells = 10
capacity_ah = 12.6
[limits]
retries = {retries}
retry_delay_s = 4
[tida00449]
i2c = "simulated"
[simulation]
script = "demo"
soc = 0.4
"""
_SPEED = 100
_LONGEST_RUN_S = 100
_RUNS_LATCHED = 2


@dataclass
class Tally:
    kills: int = 0
    damaged: int = 0
    events: int = 0
    lost_events: int = 0
    latches: int = 0
    lost_latches: int = 0
    soc_step: float = 0.0
    lost_samples_s: float = 0.0


def _killed_run(rig: Path, store: Path, moment: str, chance: random.Random) -> list[Record]:
    """What it printed. It is killed as its store opens, just after a trip, or at any time."""
    output = store.with_name("output")
    log = store.with_name(f"{store.name}-wal")
    log_before = log.stat().st_mtime_ns if log.exists() else None
    sign = {"trip": b'"kind": "trip"', "any": b"\n"}.get(moment)

    def has_come() -> bool:
        if sign is None:
            return log.exists() and log.stat().st_mtime_ns != log_before
        text = output.read_bytes()
        # A latched pack cannot trip.
        return sign in text or text.count(b"\n") > 5 * _LONGEST_RUN_S

    command = [*PACKHAL, "run", str(rig), "--json", "--speed", str(_SPEED), "--store", str(store)]
    with output.open("wb") as stream, subprocess.Popen(command, stdout=stream) as process:
        try:
            deadline_s = time.monotonic() + 60
            while not has_come():
                if process.poll() is not None or time.monotonic() > deadline_s:
                    raise RuntimeError("the run ended by itself, or did not begin")
                time.sleep(0.002)
            time.sleep(chance.uniform(0, _LONGEST_RUN_S / _SPEED if moment == "any" else 0.01))
        finally:
            process.kill()
    return [read_record(json.loads(line)) for line in output.read_bytes().split(b"\n")[:-1]]


def _is_sound(store: Path) -> bool:
    """Judged on a copy, so that the next run meets the files as the kill left them."""
    with tempfile.TemporaryDirectory() as folder:
        for file in store.parent.glob(f"{store.name}*"):
            shutil.copy(file, folder)
        with closing(sqlite3.connect(Path(folder, store.name))) as copy:
            sound = copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    return sound and not any(store.parent.glob("*.damaged*"))


def _check_store(store: Path, records: list[Record], tally: Tally) -> None:
    reader = StoreReader(store)
    run = reader.need_run().number
    keys = ("time_s", "kind", "cause", "message")
    stored = [
        [getattr(event, key) for key in keys] for event in reader.events() if event.run == run
    ]
    shown = [[getattr(event, key) for key in keys] for record in records for event in record.events]
    tally.events += len(shown)
    tally.lost_events += sum(event not in stored for event in shown)
    kept_s = max((sample.record.time_s for sample in reader.samples(Span.of_run(run))), default=0.0)
    tally.lost_samples_s = max(tally.lost_samples_s, records[-1].time_s - kept_s)


def kill_repeatedly(folder: Path, moments: list[str], *, seed: int, retries: int) -> Tally:
    """The last moment only serves to see what the kill before it has left."""
    rig, store = folder / "rig.toml", folder / "kills.db"
    rig.write_text(_RIG.format(retries=retries))
    chance, tally = random.Random(seed), Tally(kills=len(moments) - 1)
    soc: float | None = None
    latched: tuple[str, ...] = ()
    for moment in moments:
        records = _killed_run(rig, store, moment, chance)
        tally.damaged += not _is_sound(store)
        if not records:
            continue
        _check_store(store, records, tally)
        tally.latches += len(latched)
        tally.lost_latches += sum(name not in records[0].latched for name in latched)
        if socs := [record.soc for record in records if record.soc is not None]:
            tally.soc_step = max(tally.soc_step, 0.0 if soc is None else abs(socs[0] - soc))
            soc = socs[-1]
        if latched and tally.latches % _RUNS_LATCHED == 0:
            ask(StoreReader(store), Request("clear"), clear_saved)
            latched = ()
        else:
            latched = records[-1].latched
    return tally


def measure() -> list[Figure]:
    moments = random.Random(1).choices(["opening", "trip", "any"], weights=[1, 2, 5], k=50)
    with tempfile.TemporaryDirectory() as folder:
        tally = kill_repeatedly(Path(folder), [*moments, "trip"], seed=1, retries=1)
    return [
        Figure(f"stores damaged by {tally.kills} SIGKILLs", tally.damaged, "", at_most=0),
        Figure(f"events lost, of {tally.events}", tally.lost_events, "", at_most=0),
        Figure("latched faults put to the test", tally.latches, "", at_least=5),
        Figure("latched faults lost", tally.lost_latches, "", at_most=0),
        Figure("the largest step in the state of charge", 100 * tally.soc_step, "points", None, 1),
        Figure(
            f"the most samples lost, at {_SPEED} times real time",
            tally.lost_samples_s,
            "simulated s",
        ),
    ]
