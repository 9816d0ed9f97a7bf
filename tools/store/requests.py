"""Requests to the service. They go through the store, so they take the right to write it."""

import math
import os
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

from packhal.bms.events import EventKind
from packhal.hal import PackhalError, UnavailableError
from packhal.tools.store.database import Batch, Database, take_lock
from packhal.tools.store.reader import StoreReader
from packhal.tools.store.schema import Answer, DatedEvent, Request
from packhal.tools.store.state import SavedState

# Two cycles on a dead bus, and some to spare.
ANSWER_TIMEOUT_S = 30.0
_POLL_S = 0.05

Offline = Callable[[StoreReader, Request], tuple[Answer, Batch]]
"""Answers a request while no service runs, with what to write for the next run."""


class NotRunningError(PackhalError):
    """The request needs a service, and none has the store."""


def _needs_a_service(reader: StoreReader, _: Request) -> tuple[Answer, Batch]:
    raise NotRunningError(f"nothing was changed, since no service is running on {reader.path}")


def ask(
    reader: StoreReader,
    request: Request,
    offline: Offline = _needs_a_service,
    timeout_s: float = ANSWER_TIMEOUT_S,
) -> tuple[Answer, bool]:
    """The answer, and whether a running service gave it. A refusal is a `PackhalError`."""
    # Raises for a store that is empty, damaged or too new.
    reader.need_run()
    reader.saved()
    if not (os.access(reader.path, os.W_OK) and os.access(reader.path.parent, os.W_OK)):
        raise UnavailableError(
            f"`packhal {request.action}` takes the right to write {reader.path} and its folder"
        )
    with closing(Database(reader.path)) as database:
        answer, running = _ask(database, reader, request, offline, time.monotonic() + timeout_s)
    if answer.refusal is not None:
        raise PackhalError(answer.refusal)
    return answer, running


def _ask(
    database: Database, reader: StoreReader, request: Request, offline: Offline, deadline_s: float
) -> tuple[Answer, bool]:
    """A service may start or end meanwhile, so each round looks again at who has the store."""
    number = None
    try:
        while time.monotonic() < deadline_s:
            waiting = number in [pending.id for pending in database.requests()]
            if number is not None and (answer := database.answer(number)) is not None:
                return answer, True
            if (lock := take_lock(database.path)) is not None:
                try:
                    answer, batch = offline(reader, request)
                    if batch:
                        database.write(reader.need_run().number, batch, durable=True)
                    return answer, False
                finally:
                    os.close(lock)
            if not waiting:
                number = database.ask(request, deadline_s)
            time.sleep(_POLL_S)
    finally:
        if number is not None:
            with suppress(PackhalError):
                database.withdraw(number)
    raise UnavailableError(
        f"the service that has {database.path} did not answer in time, and the request is "
        "withdrawn; `packhal watch` shows whether it is stuck or its disk has failed"
    )


def clear_saved(reader: StoreReader, request: Request) -> tuple[Answer, Batch]:
    """`Offline`, for a request to clear one latched fault or all."""
    saved = reader.saved()
    names = tuple(n for n in (saved.clearable if saved else ()) if request.argument in (None, n))
    if saved is None or not names:
        return Answer(), Batch()
    saved = saved.unlatched(names)
    record = reader.last_record()
    batch = Batch(saved=saved, record=record and replace(record, latched=tuple(saved.latched)))
    message, recovery = "cleared on request, while no service ran", "in the next run"
    batch.events += [
        DatedEvent(math.nan, EventKind.CLEAR, name, message, recovery=recovery, unix_s=time.time())
        for name in names
    ]
    return Answer(names), batch


def switch_saved(reader: StoreReader, request: Request) -> tuple[Answer, Batch]:
    """`Offline`, for "off" and "on"."""
    saved, record, info = reader.saved(), reader.last_record(), reader.need_run().info
    if saved is None:
        return _needs_a_service(reader, request)
    if not ((info.cells and not info.only_watched) or (record and record.contactors)):
        return Answer(refusal="this rig has no FET or contactor that packhal could open"), Batch()
    action, direction = request
    named = {direction} if direction else {"charge", "discharge"}
    off = sorted({*saved.off, *named} if action == "off" else {*saved.off} - named)
    batch = Batch(saved=SavedState({**saved.data, "off": off}))
    message = f"{direction or 'the pack'} switched {action} on request, while no service ran"
    batch.events.append(
        DatedEvent(math.nan, EventKind.INFO, "operator", message, unix_s=time.time())
    )
    return Answer(), batch
