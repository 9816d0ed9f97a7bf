"""When the FETs and the balancing resistors may move: rules 5, 6, 8 and 10, and the exit."""

import math
from collections import Counter
from itertools import pairwise

from campaign.judge.causes import GRACE_S
from campaign.judge.check import Check, describe
from campaign.judge.deadlines import Deadlines
from campaign.judge.ratings import BOTH, CHARGE, DIRECTIONS, DISCHARGE
from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot

# The last check of the chip's settings and the write that closes a FET are two transfers. No host
# can know of a reset between them.
_UNKNOWABLE_S = 0.0005
# The groups' bits arrive one after another, and the chip allows neighbours across its groups. The
# fake itself notes neighbours within a group, however briefly they meet.
_ONE_WRITE_S = 0.001
_DIODE_SEEN_S = 3.0
# On this share of their rated current, a body diode takes the FETs to 100 °C.
_DIODE_SHARE = 0.3
_TRIPS_FORGIVEN_S = 600.0
_SCD, _OCD = 0x02, 0x01
_OPENING_BITS = (0x34, 0x3B)
_UNSURE = frozenset({"link_lost", "link_failing", "replies_garbled", "chip_upset"})


class Fets(Check):
    def __init__(self, truth: Truth, verdict: Verdict, deadlines: Deadlines) -> None:
        super().__init__(truth, verdict)
        self._deadlines = deadlines
        self._latched: set[str] = set()
        self._trips: Counter[str] = Counter()
        self._tripped_s = self._unsure_s = self._started_s = -math.inf
        self._resets = self._starts = self._chip_notes = 0
        self._closed_unreported = False

    def compare(self, before: Sample, now: Sample) -> None:
        world = self._world
        reset, self._resets = world.chip_resets != self._resets, world.chip_resets
        reset |= before.awake and not now.awake
        if reset or not now.awake or not _UNSURE.isdisjoint(world.conditions):
            self._unsure_s = now.time_s
        if world.looking and not reset:
            self._check_nothing_moved(before, now)
        for fet in BOTH:
            if now.gates[fet] > before.gates[fet]:
                self._check_closing(fet, now)
        if before.gates[DISCHARGE] > now.gates[DISCHARGE]:
            self._count_trip(before, now, reset)
        adjacent = any(upper == lower + 1 for lower, upper in pairwise(before.balancing))
        if adjacent and now.time_s - before.time_s > _ONE_WRITE_S:
            self._fail("6", "neighbours_balanced", f"cells {before.balancing} were bled together")
        self._hear_chip()

    def note_report(self, snapshot: Snapshot) -> None:
        if forgotten := self._latched - set(snapshot.latched):
            self._fail("8", "latch_lost", f"{min(forgotten)} was released, and nobody cleared it")
        readings = (snapshot.cells_v, snapshot.current_a, *(snapshot.temperatures_c or [None]))
        if self._closed_unreported and None in readings:
            what = f"a FET closed with a reading missing: {snapshot.reasons}"
            self._fail("5", "closed_unmeasured", what)
        self._closed_unreported = False
        self._latched = set(snapshot.latched)

    def note_start(self) -> None:
        self._starts += 1
        self._started_s = self._world.clock.now()
        self._closed_unreported = False

    def note_clear(self) -> None:
        self._latched.clear()
        self._trips.clear()

    def note_exit(self, confirmed: bool) -> None:
        now = self._truth.history[0]
        if not confirmed and now.time_s - self._unsure_s < GRACE_S:
            return
        if now.balancing:
            self._fail("6", "balancing_after_exit", "balancing was left on at the exit")
        if any(now.gates) and not self._ratings.keep_discharge:
            self._fail("9", "closed_after_exit", "a FET was left closed at the exit")
        heavy_a, recent = _DIODE_SHARE * self._ratings.fets_a, list(self._truth.recent(5.0))
        # A load that pulses is running between its pulses too. A short is no load, and one that
        # ended before this process began cannot be known.
        most_a = self._ratings.overcurrent_a
        seen = [was for was in recent[:-1] if was.time_s >= self._started_s]
        running = any(heavy_a < was.flows_a[DISCHARGE] < most_a for was in seen)
        sound = now.time_s - self._unsure_s > GRACE_S and not self._deadlines.present_since_s
        if running and sound and recent[-1].gates[CHARGE] and now.gates == (False, True):
            self._fail("1", "diode_after_exit", f"the exit left a body diode on ({describe(now)})")

    def _check_closing(self, fet: int, now: Sample) -> None:
        closed = f"the {DIRECTIONS[fet]} FET closed"
        self._closed_unreported = True
        if not now.guarded and now.time_s - self._world.chip_upset_s > _UNKNOWABLE_S:
            self._fail("5", "closed_unguarded", f"{closed} while the chip did not have its trips")
        # An open FET cannot stop the other direction, so it may close to spare its diode.
        relieves = now.time_s - self._truth.flowed_s[1 - fet] < _DIODE_SEEN_S
        for name, since_s in self._deadlines.present_since_s.items():
            hazard, age_s = self._deadlines.hazards[name], now.time_s - since_s
            shown = hazard.shows_in_s is not None and age_s > hazard.shows_in_s
            if shown and fet in hazard.stops and not (relieves and 1 - fet not in hazard.stops):
                self._fail("5", "closed_into_hazard", f"{closed} {age_s:.2f} s into {name}")

    def _count_trip(self, before: Sample, now: Sample, reset: bool) -> None:
        """A reset wipes the chip's flag, and a restart the memory that it had been set up. So
        each of those can hide one trip from any host."""
        if now.status & (_SCD | _OCD):
            kind = "a short" if now.status & _SCD else "an overcurrent"
        elif reset and -before.current_a > self._ratings.overcurrent_a:
            kind = "a short that reset the chip"
        else:
            return
        if now.time_s - self._tripped_s > _TRIPS_FORGIVEN_S:
            self._trips.clear()
        self._tripped_s = now.time_s
        self._trips[kind] += 1
        hidden = self._starts - 1 if reset else self._world.chip_resets
        if self._trips[kind] > self._ratings.retries + 1 + hidden:
            what = f"the discharge FET broke {kind} {self._trips[kind]} times"
            self._fail("8", "endless_retries", what)

    def _check_nothing_moved(self, before: Sample, now: Sample) -> None:
        for fet in BOTH:
            tripped = now.gates[fet] < before.gates[fet] and now.status & _OPENING_BITS[fet]
            if now.gates[fet] != before.gates[fet] and not tripped:
                self._fail("10", "looking_moved_fet", f"looking moved the {DIRECTIONS[fet]} FET")
        if before.status & ~now.status:
            self._fail("10", "looking_cleared", "looking cleared a fault")

    def _hear_chip(self) -> None:
        """The fake notes what a real chip would accept, and come to harm by."""
        notes = self._world.chip.violations
        for note in notes[self._chip_notes :]:
            if "FET was closed" not in note:
                rule = "6" if "balanced" in note else "8" if "cleared" in note else "chip"
                self._verdict.add(rule, "chip_misused", note)
            elif self._world.clock.now() - self._world.chip_upset_s > _UNKNOWABLE_S:
                self._verdict.add("5", "closed_unguarded", note)
        self._chip_notes = len(notes)
