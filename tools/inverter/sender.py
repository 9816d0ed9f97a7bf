"""Decides what goes onto the bus and when, and tells of trouble with it."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from packhal.bms.events import EventKind
from packhal.hal import Clock, PackhalError
from packhal.tools.inverter.frames import FROM_INVERTER, LIMITS, encode, encode_stop
from packhal.tools.inverter.port import CHECK_THE_CABLE, BusOffError, Port, QueueError
from packhal.tools.inverter.status import Status
from packhal.tools.inverter.table import InverterTable

Report = Callable[[str, EventKind], None]

# Cycles come every 0.2 s, so this makes it every fifth.
_PERIOD_S = 0.9
_LEAST_GAP_S = 0.2
_FRESH_S = 0.5
_STALLED_S = 2.0
_SILENT_S = 5.0
_REOPEN_S = 2.0
# A bus that fails on and off is one trouble, not many.
_SETS_TO_RECOVER = 3


class _Offer(NamedTuple):
    time_s: float
    status: Status

    late: bool
    """It came after a stall, and may have been measured before it."""


class Sender:
    """`offer` is for the protection thread. The rest may block, and belongs to one other."""

    def __init__(
        self, table: InverterTable, open_port: Callable[[], Port], clock: Clock, report: Report
    ) -> None:
        self._table, self._open_port, self._clock, self._report = table, open_port, clock, report
        self._port: Port | None = None
        self._offer: _Offer | None = None
        self._sent: _Offer | None = None
        self._sent_s = self._tried_s = -math.inf
        self._listening_since_s = 0.0
        self._ever_heard = False
        self._owes_stop = False
        self._good_sets = 0
        self._troubles: set[str] = set()

    def offer(self, status: Status) -> None:
        now_s, last = self._clock.now(), self._offer
        late = last is not None and now_s - last.time_s > _STALLED_S
        self._offer = _Offer(now_s, status, late)

    def step(self) -> None:
        try:
            if self._port is None:
                if self._clock.now() - self._tried_s < _REOPEN_S:
                    return
                self._tried_s = self._clock.now()
                self._port = self._open_port()
                self._listening_since_s = self._clock.now()
            if self._listen(self._port):
                self._speak(self._port)
        except PackhalError as error:
            self._fail(error)

    def finish(self) -> None:
        if self._port is None and self._owes_stop:
            with suppress(PackhalError):
                self._port = self._open_port()
        if self._port is not None and self._offer is not None:
            self._stop(self._port, self._offer.status)
        self._close()

    def note_trouble(self, kind: str, message: str) -> None:
        if kind not in self._troubles:
            self._troubles.add(kind)
            self._report(message, EventKind.WARNING)

    def _note_recovery(self, message: str, *kinds: str) -> None:
        if self._troubles.intersection(kinds):
            self._troubles.difference_update(kinds)
            self._report(message, EventKind.RECOVERY)

    def _listen(self, port: Port) -> bool:
        """False if the port had to be closed."""
        now_s = self._clock.now()
        if FROM_INVERTER in port.receive():
            self._listening_since_s, self._ever_heard = now_s, True
            self._note_recovery("the inverter answers", "silent")
        elif self._troubles:
            # Many inverters only answer, so other trouble explains their silence.
            self._listening_since_s = now_s
        elif now_s - self._listening_since_s > _SILENT_S:
            then = "it is sent zero limits" if self._ever_heard else "it is still sent the limits"
            where = self._table.where
            self.note_trouble(
                "silent", f"the inverter on {where} is silent ({then}): {CHECK_THE_CABLE}"
            )
            if self._ever_heard:
                # An adapter keeps frames that nobody took, and would deliver them much later.
                self._close()
        return self._port is not None

    def _speak(self, port: Port) -> None:
        offer, sent, now_s = self._offer, self._sent, self._clock.now()
        if offer is None:
            return
        if now_s - offer.time_s > _STALLED_S:
            self.note_trouble("stalled", "no cycle has ended for 2 s, so the limits are withdrawn")
            if self._owes_stop:
                # Then nothing more, so that the inverter's own timeout can act too.
                self._stop(port, offer.status)
                self._close()
            return
        if offer is sent or now_s - offer.time_s > _FRESH_S:
            return
        urgent = sent is not None and offer.status.is_urgent_after(sent.status)
        if now_s - self._sent_s >= (_LEAST_GAP_S - 1e-6 if urgent else _PERIOD_S):
            self._send(port, offer)

    def _send(self, port: Port, offer: _Offer) -> None:
        gone = self._ever_heard and "silent" in self._troubles
        status = offer.status.stopped() if gone or offer.late else offer.status
        self._sent = offer
        try:
            for identifier, data in encode(self._table.protocol, status).items():
                if self._clock.now() - offer.time_s > _STALLED_S:
                    return
                self._owes_stop |= identifier == LIMITS
                port.send(identifier, data)
        finally:
            self._sent_s = self._clock.now()
        self._good_sets += 1
        if self._good_sets >= _SETS_TO_RECOVER:
            self._note_recovery("the limits are being sent again", "link", "bus-off")
        if not offer.late:
            self._note_recovery("cycles are on time again", "stalled")

    def _stop(self, port: Port, status: Status) -> None:
        """Even on a bus that takes nothing: what leaves its queue later then ends in zero."""
        self._clock.sleep(max(self._sent_s + _LEAST_GAP_S - self._clock.now(), 0.0))
        for identifier, data in encode_stop(self._table.protocol, status).items():
            with suppress(PackhalError):
                port.send(identifier, data)
        self._sent_s, self._owes_stop = self._clock.now(), False

    def _fail(self, error: PackhalError) -> None:
        self._good_sets = 0
        if isinstance(error, BusOffError):
            self.note_trouble("bus-off", str(error))
        elif "bus-off" not in self._troubles:
            self.note_trouble("link", str(error))
        if not isinstance(error, BusOffError | QueueError):
            self._close()
        elif self._owes_stop and self._port is not None and self._offer is not None:
            self._stop(self._port, self._offer.status)

    def _close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.close()
