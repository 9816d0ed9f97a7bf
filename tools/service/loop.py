"""The loop of `packhal run`. Its thread never waits for a disk, a terminal or a broker."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from packhal.bms.events import Event, EventKind
from packhal.bms.snapshot import Record
from packhal.hal import PackhalError
from packhal.tools.rig import Rig
from packhal.tools.rig.demo import SimulatedFaults, play_script
from packhal.tools.rig.schema import RigFile
from packhal.tools.service.event_queue import EventQueue, WallClock
from packhal.tools.service.persistence import Persistence
from packhal.tools.service.request_handler import LOCAL, RequestHandler
from packhal.tools.service.store_writer import StoreWriter
from packhal.tools.service.systemd import Notifier
from packhal.tools.signals import stop_on_signals
from packhal.tools.store.database import DEFAULT_MAX_BYTES, PendingRequest
from packhal.tools.store.live import LiveWriter
from packhal.tools.store.locating import default_store
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import DatedEvent, Request, Sample

_FOREGROUND_TIMEOUT_S = 5.0
# Windows delivers no Ctrl-C to a thread that waits without end.
_SIGNAL_POLL_S = 0.2


class Output(Protocol):
    """A screen, a broker or any other taker of records. `Service.run` is given a list of them."""

    def put(self, record: Record) -> None:
        """Take a cycle's record, on the protection thread: queue it, unchanged, and return."""

    def close(self, events: Sequence[Event]) -> None:
        """Flush, with a bounded wait. It comes after the safe state, with the last events."""


class Service:
    """One run of a rig. With no `store`, a real rig has its default one and a simulated rig a
    temporary one. An `unpaced` simulation has no real time to keep, so outputs may hold it up."""

    def __init__(
        self,
        rig: Rig,
        *,
        store: Path | None = None,
        store_bytes: int = DEFAULT_MAX_BYTES,
        duration_s: float = math.inf,
        unpaced: bool = False,
    ) -> None:
        self.rig = rig
        self.info = RigInfo.of(rig)
        self.unpaced = unpaced and rig.simulated
        self.simulated_faults = None if rig.simulation is None else SimulatedFaults(rig.simulation)
        self.stop_reason: str | None = None
        self.finished = False
        self._duration_s = duration_s
        self._events = EventQueue()
        self._wall_clock = WallClock(rig.simulated, self._events)
        store = store or (None if rig.simulated else default_store(rig.name))
        self._store = StoreWriter(store, self.info, store_bytes, self._events)
        self._live = LiveWriter(self._store.path, self.info)
        self._supervisor = rig.supervisor()
        self._persistence = Persistence(rig, self._supervisor, self._events)
        self._requests = RequestHandler(rig, self._supervisor, self._events)
        self._outputs: list[Output] = []
        self._failed_outputs: list[Output] = []
        self._cycles, self._time_s = 0, 0.0
        self._store_trouble: str | None = None
        self._error: BaseException | None = None

    @property
    def settings(self) -> RigFile:
        """The rig file's, with whatever a reload has taken."""
        return self._requests.settings

    def stop(self, reason: str, error: BaseException | None = None) -> None:
        """Ask to stop, from any thread or a signal handler. `run` then raises `error`."""
        self.stop_reason = self.stop_reason or reason
        self._error = self._error or error

    def report(self, cause: str, message: str, kind: EventKind = EventKind.WARNING) -> None:
        """Add an event to the next record, from any thread."""
        self._events.report(cause, message, kind)

    def ask(self, request: Request) -> None:
        """From any thread. It is carried out between two cycles, and events tell the outcome."""
        self._store.requests.append(PendingRequest(LOCAL, request, math.inf))

    def earlier_trip(self) -> DatedEvent | None:
        """The last one that the store held when it was opened."""
        return self._store.connection.last_trip

    def wait_for_stored_events(self) -> None:
        """For an output's own thread. It waits a second at most."""
        self._store.wait_for_events()

    def run(
        self, outputs: Sequence[Output], foreground: Callable[[], object] | None = None
    ) -> None:
        """Protect until the end. `foreground` has this thread meanwhile, and stops the run by
        returning."""
        self._outputs = list(outputs)
        if (notifier := Notifier.from_environment(self.info.simulated)) is not None:
            self._outputs.insert(0, notifier)
        with stop_on_signals(self.stop), self._events.catching_logs():
            try:
                self._prepare()
            except BaseException:
                self._store.close()
                self._close_outputs([])
                raise
            self._run_beside(foreground)
        if self._error is not None:
            raise self._error

    def _prepare(self) -> None:
        self._store.open()
        if self.rig.simulation is not None:
            play_script(self.rig.simulation)
        self.report("service", f"{self.info.title} started", EventKind.INFO)
        for warning in self.rig.warnings:
            self.report("rig", warning)
        for saved in self._store.take_found():
            self._persistence.restore(saved)
        self._live.start()

    def _run_beside(self, foreground: Callable[[], object] | None) -> None:
        ended, returned = threading.Event(), threading.Event()

        def protect_and_leave() -> None:
            try:
                self._protect()
            finally:
                ended.set()
            if not returned.wait(_FOREGROUND_TIMEOUT_S):
                # It is stuck on its terminal. The rig is safe, and the store is closed.
                os._exit(int(self._error is not None))

        if foreground is None:
            returned.set()
        threading.Thread(target=protect_and_leave, name="protection").start()
        try:
            if foreground is not None:
                foreground()
        finally:
            returned.set()
            if foreground is not None:
                self.stop("the display was closed")
            while not ended.wait(_SIGNAL_POLL_S):
                pass

    def _protect(self) -> None:
        failure: BaseException | None = None
        try:
            with self._supervisor:
                try:
                    self._cycle()
                    self._wind_down()
                except BaseException as error:
                    failure = error
                if self.simulated_faults is not None:
                    self.simulated_faults.end()
            why = _words(failure) if failure else self.stop_reason or "the time is up"
            left_on = any(
                event.kind is EventKind.WARNING for event in self._supervisor.final_events
            )
            kind = EventKind.WARNING if failure or left_on else EventKind.INFO
            ending = f"stopped{', but not all is off' if left_on else ' in the safe state'}: {why}"
        except BaseException as error:
            error.__context__ = failure or error.__context__
            failure = error
            ending, kind = f"stopped, NOT known to be safe: {_words(error)}", EventKind.WARNING
        self._error = failure or self._error
        self._finish([*self._supervisor.final_events, Event(self._time_s, kind, "service", ending)])

    def _cycle(self) -> None:
        clock, simulation = self.rig.clock, self.rig.simulation
        begin_s, duration_s = clock.now(), self._duration_s
        if simulation is not None and simulation.span_s is not None:
            begin_s, end_s = simulation.span_s
            duration_s = min(duration_s, end_s - begin_s) + begin_s - clock.now()
        early: list[Event] = []
        for snapshot in self._supervisor.cycles(duration_s):
            if clock.now() < begin_s:
                # A profile's lead-in is not shown; its events come with the first line.
                early += snapshot.events
            else:
                self._hand_over(Record.of(snapshot), early)
                early = []
            if simulation is not None:
                simulation.load_stopped = "contactors" in snapshot.reasons
            if self.stop_reason is not None:
                return
            for saved in self._store.take_found():
                self._persistence.restore_faults(saved)
            self._serve_requests()

    def _wind_down(self) -> None:
        """The outputs carry limits of zero before anything opens."""
        settings = self.rig.loaded.settings
        if settings.contactors is None and settings.inverter is None:
            return
        if self.rig.simulation is not None:
            self.rig.simulation.load_stopped = True
        for snapshot in self._supervisor.wind_down():
            self._hand_over(Record.of(snapshot), [])

    def _serve_requests(self) -> None:
        before = self._requests.new_limits
        self._requests.serve(self._store.requests)
        if (limits := self._requests.new_limits) and limits is not before:
            self.info = self._live.info = self.info.with_limits(limits)

    def _hand_over(self, record: Record, early: list[Event]) -> None:
        self._cycles, self._time_s = self._cycles + 1, record.time_s
        unix_s = self._wall_clock.unix_s(record.time_s)
        record = self._with_store_trouble(record)
        events = [*early, *record.events]
        if events := self._events.take(events[0].time_s if events else record.time_s) + events:
            record = replace(record, events=tuple(events))
        dated = [DatedEvent.of(event, unix_s, self._cycles) for event in events]
        answers = self._requests.take_answers(record)
        saved = self._persistence.state_if_due(record, at_once=bool(events or answers))
        self._store.put(Sample(0, self._cycles, unix_s, record), dated, saved, answers)
        self._live.put(record, dated)
        for output in [each for each in self._outputs if each not in self._failed_outputs]:
            try:
                output.put(record)
            except Exception as error:
                self._failed_outputs.append(output)
                self.report("output", f"{type(output).__name__} has failed: {_words(error)}")

    def _with_store_trouble(self, record: Record) -> Record:
        before, trouble = self._store_trouble, self._store.trouble
        self._store_trouble = trouble
        if trouble is None:
            if before is not None:
                self.report("store", "saving again", EventKind.RECOVERY)
            return record
        if before is None:
            self.report("store", trouble)
        reasons = {**record.reasons, "store": trouble}
        return replace(record, warnings=(*record.warnings, "store"), reasons=reasons)

    def _finish(self, final_events: list[Event]) -> None:
        unix_s = self._wall_clock.unix_s(self._time_s)
        events = self._events.take(self._time_s) + final_events
        saved = None
        try:
            # A request that came too late for its event and its answer is not kept either.
            saved = None if self._requests.has_answers else self._persistence.state(stopped=True)
        except Exception as error:
            self._error = self._error or error
        if not self._store.close([DatedEvent.of(e, unix_s, self._cycles) for e in events], saved):
            self.report("store", f"the end of this run could not be saved in {self._store.path}")
        self._live.close()
        self._close_outputs(events + self._events.take(self._time_s))

    def _close_outputs(self, events: list[Event]) -> None:
        for output in self._outputs:
            try:
                output.close(events)
            except Exception as error:
                self._error = self._error or error
        self.finished = True


def _words(error: BaseException) -> str:
    return str(error) if isinstance(error, PackhalError) else repr(error)
