"""Carries out what a person asks of the running service."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from operator import attrgetter
from typing import cast

from pydantic import BaseModel

from packhal.bms.battery import refuse_removal
from packhal.bms.events import EventKind
from packhal.bms.protection import Limits
from packhal.bms.snapshot import Record
from packhal.bms.supervisor import Direction, Supervisor
from packhal.hal import ConfigError, PackhalError
from packhal.tools.boards.monitor import monitor_of
from packhal.tools.boards.settings import given
from packhal.tools.rig import Rig
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.schema import RigFile
from packhal.tools.service.event_queue import EventQueue
from packhal.tools.store.database import PendingRequest
from packhal.tools.store.schema import Answer, Request

LOCAL = 0
"""The id of a request that did not come through the store."""

_RELOADED_TABLES = ("limits", "balancing", "charging")
# Limits that were written for other cells must not be put on these.
_DEFINE_THE_PACK = ("pack.chemistry", "pack.cells", "pack.capacity_ah")
# Contactors open only once the load has had time to stop.
_CONTACTORS_WITHIN_S = 20.0


class RequestHandler:
    """Runs on the protection thread, between cycles."""

    def __init__(self, rig: Rig, supervisor: Supervisor, events: EventQueue) -> None:
        self.new_limits: Limits | None = None
        """Those that the last reload took."""
        self._rig = rig
        self.settings = rig.loaded.settings
        self._path = rig.loaded.path and rig.loaded.path.absolute()
        self._supervisor = supervisor
        self._events = events
        self._files_read: deque[tuple[PendingRequest, RigFile | PackhalError]] = deque()
        self._answers: dict[int, Answer] = {}
        self._switching_off: dict[int, tuple[Request, float]] = {}
        self._time_s = -math.inf

    @property
    def has_answers(self) -> bool:
        return bool(self._answers)

    def serve(self, requests: deque[PendingRequest]) -> None:
        while requests:
            if (pending := requests.popleft()).request.action == "reload":
                threading.Thread(target=self._read_file, args=[pending], daemon=True).start()
            else:
                self._answer(pending)
        while self._files_read:
            self._answer(*self._files_read.popleft())

    def take_answers(self, record: Record) -> dict[int, Answer]:
        """To be stored with this cycle's state, so that nothing is confirmed and then lost."""
        self._time_s = record.time_s
        answers, self._answers = self._answers, {}
        for number, (request, since_s) in list(self._switching_off.items()):
            opening = request.argument is None and record.contactors not in (None, "open")
            if not opening or record.time_s > since_s + _CONTACTORS_WITHIN_S:
                answers[number] = _read_back(record, request.argument, opening)
                del self._switching_off[number]
        return answers

    def _answer(self, pending: PendingRequest, file: RigFile | PackhalError | None = None) -> None:
        number, request, expires_s = pending
        if time.monotonic() >= expires_s:
            return
        try:
            if isinstance(file, PackhalError):
                raise file
            answer = self._carry_out(request) if file is None else self._reload(file)
        except PackhalError as error:
            answer = Answer(refusal=f"nothing was changed: {error}")
            self._events.report("operator", f"{request.action} was refused: {error}")
        if request.action == "off" and answer.refusal is None:
            self._switching_off[number] = (request, self._time_s)
            return
        self._answers[number] = answer
        if (number, request.action, answer.changed) == (LOCAL, "clear", ()):
            self._events.report("service", "nothing to clear", EventKind.INFO)

    def _carry_out(self, request: Request) -> Answer:
        supervisor, (action, argument) = self._supervisor, request
        if action == "clear":
            return Answer(supervisor.clear(argument))
        if action in ("off", "on"):
            (supervisor.off if action == "off" else supervisor.on)(cast(Direction | None, argument))
        elif action == "gauge":
            supervisor.set_soc(_number(argument) / 100)
        else:
            raise PackhalError(f"the running service is too old for `{action}`: restart it")
        return Answer()

    def _read_file(self, pending: PendingRequest) -> None:
        """In a thread of its own, since the disk may be slow."""
        try:
            if self._path is None:
                raise ConfigError("a built-in rig has no file to read again")
            self._files_read.append((pending, load_rig(self._path).settings))
        except PackhalError as error:
            self._files_read.append((pending, error))

    def _reload(self, file: RigFile) -> Answer:
        keys = list(_changed_keys(self.settings, file))
        if other := [key for key in keys if key in _DEFINE_THE_PACK]:
            raise ConfigError(f"{other[0]} is not that of the running pack, which takes a restart")
        kept = given(file.limits)
        refuse_removal([f"limits.{key}" for key in given(self.settings.limits) if key not in kept])
        tables = _RELOADED_TABLES if self.settings.pack else ("limits",)
        taken = [key for key in keys if key.partition(".")[0] in tables]
        settings = self.settings.model_copy(update={name: getattr(file, name) for name in tables})
        if taken and (monitor := monitor_of(settings.parts(self._rig))):
            limits = monitor.limits()
            self._supervisor.reload(
                limits,
                battery=settings.battery_limits(),
                balancing=settings.balancing_settings(),
                charging=settings.charging_settings(),
            )
            self.new_limits = limits
        elif taken:
            self._supervisor.reload(battery=settings.battery_limits())
        self.settings = settings
        said = [f"{key} (removed)" if attrgetter(key)(file) is None else key for key in taken]
        note = f"read {self._path}: " + (f"took {', '.join(said)}" if said else "no limit is new")
        if later := [key for key in keys if key not in taken]:
            note += f"; only a restart takes {', '.join(later)}"
        self._events.report("operator", note, EventKind.WARNING if later else EventKind.INFO)
        return Answer(tuple(taken), note=note)


def _read_back(record: Record, direction: str | None, contactors_stuck: bool) -> Answer:
    fets = {"charge": record.charge_fet, "discharge": record.discharge_fet}
    states = {name: "closed" if on else "open" for name, on in fets.items() if on is not None}
    other_way = (record.current_a or 0) * (-1 if direction == "charge" else 1) > 0
    if direction and fets[direction] and other_way:
        states[direction] += " only while the current flows the other way"
    found = [f"{name} FET {state}" for name, state in states.items()]
    found += [f"contactors {record.contactors}"] * (record.contactors is not None)
    if contactors_stuck or not found:
        why = "the contactors have not opened" if found else "the FETs cannot be read back"
        return Answer(refusal=f"the pack may STILL BE ON: {why}. The service goes on trying")
    return Answer(note=", ".join(found))


def _number(text: str | None) -> float:
    try:
        return float(text or "")
    except ValueError:
        raise ConfigError(f"{text!r:.60} is not a number") from None


def _changed_keys(old: BaseModel, new: BaseModel) -> Iterator[str]:
    for key in dict(old) | dict(new):
        before, now = getattr(old, key, None), getattr(new, key, None)
        if isinstance(before, BaseModel) and isinstance(now, BaseModel):
            yield from (f"{key}.{inner}" for inner in _changed_keys(before, now))
        elif before != now:
            yield key
