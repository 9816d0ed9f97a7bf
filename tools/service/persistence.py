"""When the supervisor's state is saved, and how a run goes on from the one before."""

import math
from contextlib import suppress

from packhal.bms.events import EventKind
from packhal.bms.snapshot import Record
from packhal.bms.supervisor import Supervisor
from packhal.fakes.pack import FakePack
from packhal.tools.rig import Rig
from packhal.tools.service.event_queue import EventQueue
from packhal.tools.store.state import SavedState

# The state is far larger than the samples between, so it is saved only when that matters.
_SAVE_EVERY_S = 60.0
_SAVE_EVERY_SOC = 0.002


class Persistence:
    """Runs on the protection thread, between cycles."""

    def __init__(self, rig: Rig, supervisor: Supervisor, events: EventQueue) -> None:
        self._supervisor = supervisor
        self._events = events
        pack = rig.simulation and rig.simulation.pack
        self._fake_pack = pack if isinstance(pack, FakePack) else None
        self._due_s = -math.inf
        self._soc = 0.0
        self._faults: object = {}

    def restore(self, saved: SavedState) -> None:
        """Before the first cycle."""
        self._supervisor.restore(saved.data)
        self._report(saved)
        if self._fake_pack is not None:
            # Simulated cells go on from where they were too, as real ones would.
            with suppress(ValueError, TypeError, IndexError):
                for cell, soc in enumerate(saved.data.get("simulated_socs", ()), start=1):
                    self._fake_pack.set_soc(soc, cell)

    def restore_faults(self, saved: SavedState) -> None:
        """From a store that answered only after the start."""
        self._supervisor.restore({**self.state().with_faults_of(saved).data, "gauge": None})
        self._report(saved)

    def state_if_due(self, record: Record, at_once: bool) -> SavedState | None:
        soc = record.soc or 0.0
        due = at_once or record.time_s >= self._due_s or abs(soc - self._soc) >= _SAVE_EVERY_SOC
        # An active fault can change without an event.
        saved = self.state() if due or record.faults else None
        if saved is None or not (due or saved.data["faults"] != self._faults):
            return None
        self._faults = saved.data["faults"]
        self._due_s, self._soc = record.time_s + _SAVE_EVERY_S, soc
        return saved

    def state(self, stopped: bool = False) -> SavedState:
        data = self._supervisor.save() | {"stopped": stopped}
        if self._fake_pack is not None:
            data["simulated_socs"] = self._fake_pack.socs
        return SavedState(data)

    def _report(self, saved: SavedState) -> None:
        if saved.data.get("stopped") is False:
            message = "the run before did not stop in order: it was killed, or the power failed"
            self._events.report("service", message)
        for name, reason in saved.latched.items():
            message = f"still latched from an earlier run ({reason}); `packhal clear` releases it"
            self._events.report(name, message, EventKind.REFUSAL)
