"""A pack's contactors: their coils, their auxiliary contacts and the interlock loop."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple, Self

from packhal.hal import (
    ConfigError,
    DeviceStateError,
    InputPin,
    PackhalError,
    RenewableOutputs,
    Scheduler,
    Task,
)

__all__ = ["Coil", "ContactorReadings", "Contactors"]

_RENEW_EVERY_S = 0.1
# An FTDI adapter changes a line only as the running lease ends, so steps take a shorter one.
_STEP_LEASE_S = 0.5
_LEASE_S = 1.0
_RELEASE_S = 0.1
_RELEASE_POLL_S = 0.02
_JOIN_TIMEOUT_S = 3.0


class Coil(StrEnum):
    """One of the contactors, in the order in which they close."""

    NEGATIVE = "negative"
    PRECHARGE = "precharge"
    POSITIVE = "positive"


class ContactorReadings(NamedTuple):
    """What the pins show."""

    driven: frozenset[Coil]
    """The coils whose lines read back as on."""

    closed: Mapping[Coil, bool]
    """Each contactor that has an auxiliary contact, by that contact."""

    interlock_closed: bool | None
    """None if there is no loop."""

    dropped: str | None
    """Why the coils went off although they were held, until the next `open`."""


class _Hold(NamedTuple):
    coils: frozenset[Coil]
    until_s: float
    closing: int


class Contactors:
    """`coils` name the lines of `outputs`. An auxiliary contact or the interlock loop reads
    `closed_level` while it is closed; wire them so that a broken wire gives the other level.

    Inside a `with` block a job renews the lease, so that a caller may stall on another bus for as
    long as `hold` allows. Coils that have gone off stay off until `open` and the next `hold`.
    """

    def __init__(
        self,
        outputs: RenewableOutputs,
        coils: Sequence[Coil],
        clock: Scheduler,
        *,
        feedback: Mapping[Coil, InputPin] | None = None,
        interlock: InputPin | None = None,
        closed_level: bool = True,
    ) -> None:
        self.coils = tuple(map(Coil, coils))
        self._feedback = dict(feedback or {})
        if Coil.POSITIVE not in coils or not len(set(coils)) == len(coils) == len(outputs.rest):
            raise ConfigError("contactors need a positive one, and one line for each coil")
        if strangers := self._feedback.keys() - set(coils):
            raise ConfigError(f"there is feedback from a {min(strangers)} contactor, but no coil")
        self._outputs = outputs
        self._clock = clock
        self._closed_level = closed_level
        self._interlock = interlock
        self._hold: _Hold | None = None
        self._closing = 0
        self._dropped = (-1, "")
        self._job: Task | None = None
        self._running = False

    def __enter__(self) -> Self:
        self._running = True
        self._job = self._clock.spawn(self._renew, "contactors")
        return self

    def __exit__(self, *_: object) -> None:
        self._running = False
        try:
            self.open()
        finally:
            if self._job is not None:
                self._job.join(_JOIN_TIMEOUT_S)

    def hold(self, coils: Collection[Coil], for_s: float) -> None:
        """Have just these coils on, and none after `for_s` unless it is called again.

        It returns at once. The lines follow within 0.1 s, or 0.6 s on FTDI; `read` shows when.
        """
        if not self._running:
            raise ConfigError("contactors close only inside their `with` block")
        if not (coils and set(coils) <= set(self.coils) and 0 < for_s < math.inf):
            raise ConfigError(f"hold takes some of {', '.join(self.coils)}, and a time above 0")
        self._hold = _Hold(frozenset(coils), self._clock.now() + for_s, self._closing)

    def open(self) -> ContactorReadings:
        """Switch every coil off, and wait up to 0.1 s for the auxiliary contacts to open.

        `DeviceStateError` if a line stays on. A contact that stays closed shows in the result.
        """
        self._hold = None
        self._closing += 1
        try:
            self._rest()
        except PackhalError:
            # One failed transfer must not leave it all to the lease.
            self._rest()
        deadline_s = self._clock.now() + _RELEASE_S
        while True:
            readings = self.read()
            still = readings.driven or any(readings.closed.values())
            if not still or self._clock.now() >= deadline_s:
                break
            self._clock.sleep(_RELEASE_POLL_S)
        if readings.driven:
            raise DeviceStateError(
                f"the line of the {min(readings.driven)} contactor's coil reads on although it is "
                "driven off: check it for a short, and that nothing else drives it"
            )
        return readings

    def confirm_open(self) -> None:
        """`open`, and `DeviceStateError` if an auxiliary contact stays closed."""
        if stuck := [coil for coil, closed in self.open().closed.items() if closed]:
            raise DeviceStateError(
                f"the {' and the '.join(stuck)} contactor stays closed with its coil off: it may "
                "be welded, so take the load's side to be live"
            )

    def read(self) -> ContactorReadings:
        """Moves nothing."""
        lines = zip(self.coils, self._outputs.read(), self._outputs.rest, strict=True)
        closing, why = self._dropped
        return ContactorReadings(
            frozenset(coil for coil, level, rest in lines if level != rest),
            {coil: pin.read() == self._closed_level for coil, pin in self._feedback.items()},
            None if self._interlock is None else self._interlock.read() == self._closed_level,
            why if closing == self._closing else None,
        )

    def _rest(self) -> None:
        self._outputs.write(self._outputs.rest, 0.0)

    def _renew(self) -> None:
        """Only this job ever drives a coil, so no stale renewal can undo a step."""
        begun = -1
        while self._running:
            hold = self._hold
            if hold is not None and hold.closing != self._dropped[0]:
                try:
                    self._drive(hold, first=hold.closing != begun)
                except PackhalError as error:
                    self._dropped = (hold.closing, str(error))
                if hold.closing in (self._dropped[0], self._closing - 1):
                    # The second case is an `open` that came just before the first write.
                    with suppress(PackhalError):
                        self._rest()
                begun = hold.closing
            self._clock.sleep(_RENEW_EVERY_S)

    def _drive(self, hold: _Hold, first: bool) -> None:
        if self._clock.now() > hold.until_s:
            raise DeviceStateError("the protection cycle stalled, so the coils were switched off")
        lines = zip(self.coils, self._outputs.rest, strict=True)
        levels = tuple(rest != (coil in hold.coils) for coil, rest in lines)
        settled = Coil.POSITIVE in hold.coils and Coil.PRECHARGE not in hold.coils
        drive = self._outputs.write if first else self._outputs.renew
        drive(levels, _LEASE_S if settled else _STEP_LEASE_S)
