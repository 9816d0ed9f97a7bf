"""Runs the service in this process, with a test's hands in its loop."""

import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.opening import connect
from packhal.tools.service import Service
from packhal.tools.store.reader import Span, StoreReader
from support.rigs import SIMULATED_PACK, write_rig

PROGRAM = "import sys; from packhal.tools.cli import main; sys.exit(main())"


def latching_rig(folder, retries=0):
    """Shorted from 10 s to 12 s."""
    tables = f'[limits]\nretries = {retries}\nretry_delay_s = 1\n[simulation]\nscript = "demo"\n'
    return write_rig(folder, SIMULATED_PACK + tables)


class Run:
    """An output that keeps everything, and calls `at[second](run)` on the protection thread."""

    def __init__(self, at=None):
        self.records, self.closing = [], None
        self._at = dict(at or {})

    def put(self, record):
        self.records.append(record)
        for second in [second for second in self._at if second <= record.time_s]:
            try:
                self._at.pop(second)(self)
            except Exception as error:
                self.service.stop("the test failed", error)

    def close(self, events):
        self.closing, self.fets_at_close = events, self.fets

    @property
    def fets(self):
        chip = self.service.rig.simulation.chip
        return chip and (chip.charge_fet, chip.discharge_fet)

    def events(self, cause=None):
        found = [event for record in self.records for event in record.events] + self.closing
        return [event for event in found if cause in (None, event.cause)]

    def said(self, cause):
        return "\n".join(event.message for event in self.events(cause))

    def go(self, rig, store, duration_s, outputs=lambda _: [], foreground=None, **options):
        with connect(load_rig(rig), armed=True) as opened:
            self.service = Service(opened, store=store, duration_s=duration_s, **options)
            self.service.run([*outputs(self.service), self], foreground)
        return self


def serve(rig, store, duration_s, at=None, **options):
    return Run(at).go(rig, store, duration_s, **options)


def stored_times(store, span=None):
    return [sample.record.time_s for sample in StoreReader(store).samples(span or Span())]


def stored_events(store):
    return list(StoreReader(store).events())


def sql(store, script):
    with closing(sqlite3.connect(store)) as connection:
        connection.executescript(script)


@contextmanager
def started(*args, before="", **options):
    """`packhal` as a process of its own, which is killed at the end."""
    command = [sys.executable, "-c", f"{before}\n{PROGRAM}", *map(str, args)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()
