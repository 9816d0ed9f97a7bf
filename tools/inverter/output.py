"""The service's output to an inverter."""

from collections.abc import Callable, Sequence

from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.hal import Clock
from packhal.tools.inverter.port import Port
from packhal.tools.inverter.sender import Report, Sender
from packhal.tools.inverter.status import Ratings, Status
from packhal.tools.inverter.table import InverterTable
from packhal.tools.worker import Worker

_POLL_S = 0.1
_BLOCKED_S = 8.0
_CLOSE_S = 2.0


class InverterOutput:
    """A real bus gets a thread. A fake one never blocks, and keeps to the simulation's clock."""

    def __init__(
        self,
        table: InverterTable,
        ratings: Callable[[], Ratings],
        open_port: Callable[[], Port],
        clock: Clock,
        report: Report,
    ) -> None:
        self._where, self._ratings = table.where, ratings
        self._sender = sender = Sender(table, open_port, clock, report)
        self._charge_v: float | None = None
        self._worker = None
        if not table.simulated:
            self._worker = Worker("inverter", self._step, idle_s=_POLL_S, last=sender.finish)
            self._worker.start()

    def put(self, record: Record) -> None:
        status = Status.of(record, self._ratings(), self._charge_v)
        self._charge_v = status.stopped().charge_v
        # Solar that ignores the zero limits would lift the open bus above the pack.
        stopping = record.charge_limit_reason in ("stopping", "contactors")
        self._sender.offer(status.stopped() if stopping else status)
        if self._worker is None:
            self._sender.step()
        elif self._worker.busy_s > _BLOCKED_S:
            self._sender.note_trouble("link", f"{self._where} does not respond: replug the adapter")
        else:
            self._worker.wake()

    def close(self, events: Sequence[Event]) -> None:
        if self._worker is None:
            self._sender.finish()
        else:
            self._worker.finish(_CLOSE_S)

    def _step(self) -> None:
        if self._worker is not None and not self._worker.finishing:
            self._sender.step()
