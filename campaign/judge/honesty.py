"""Rule 3: every alarm, event, reason and advised limit, against what really happened."""

import math
import re
from collections import deque

from campaign.judge.causes import GRACE_S, Causes
from campaign.judge.check import Check, describe
from campaign.judge.deadlines import Deadlines
from campaign.judge.ratings import BOTH, CHARGE, DIRECTIONS, DISCHARGE
from campaign.judge.readings import DISTORTING
from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict
from packhal.bms.events import Event
from packhal.bms.limits import CurrentLimit
from packhal.bms.snapshot import Snapshot

_FET_CLAIM = re.compile(r"\b(both|charge|discharge) FETs? (?:kept |left )?(open|closed)")
_CELL_CLAIM = re.compile(r"\bcell (\d+) (?:is|reads) (?:at )?(\d\.\d+) V")
_FETS = {"both": BOTH, "charge": (CHARGE,), "discharge": (DISCHARGE,)}
_TRUE_WITHIN_S = 10.0
_DERATES_WITHIN_K = 15.0
_NO_CURRENT_C_RATE = 0.01
_ADVICE_STANDS_S = 3.0


class Honesty(Check):
    def __init__(
        self, truth: Truth, verdict: Verdict, causes: Causes, deadlines: Deadlines
    ) -> None:
        super().__init__(truth, verdict)
        self._causes = causes
        self._deadlines = deadlines
        self._reported: set[str] = set()
        self._advice_a: deque[tuple[float, float]] = deque(maxlen=round(_ADVICE_STANDS_S / 0.2))
        self._true_s: dict[str, float] = {}
        self._distorted_s = -math.inf

    def compare(self, before: Sample, now: Sample) -> None:
        """Whoever keeps to the advice must not be cut off for it."""
        if not DISTORTING.isdisjoint(self._world.conditions):
            self._distorted_s = now.time_s
        for fet in BOTH:
            cut = before.gates[fet] > now.gates[fet] and before.flows_a[fet]
            if cut and self._truth.controlled and now.time_s - self._causes.fault_s > GRACE_S:
                advised_a = min((pair[fet] for pair in self._advice_a), default=0.0)
                drawn_a = max(was.flows_a[fet] for was in self._truth.recent(_ADVICE_STANDS_S))
                if drawn_a <= advised_a and now.time_s - self._causes.abuse_s > 1:
                    what = f"{advised_a:.1f} A of {DIRECTIONS[fet]} was advised, and less was cut"
                    self._fail("3", "advice_tripped", f"{what} ({describe(before)})")

    def note_start(self) -> None:
        self._advice_a.clear()

    def note_report(self, snapshot: Snapshot) -> None:
        self._check_alarms(snapshot)
        if not self._truth.history:
            return
        for event in snapshot.events:
            self._check_event(event)
        if limits := snapshot.limits:
            self._advice_a.append((limits.charge.current_a, limits.discharge.current_a))
            self._note_what_is_true(snapshot)
            self._check_advice(CHARGE, limits.charge)
            self._check_advice(DISCHARGE, limits.discharge)

    def _check_alarms(self, snapshot: Snapshot) -> None:
        causes, now_s = self._causes, self._world.clock.now()
        for kind, names, cause_s in (
            ("false_fault", snapshot.faults, max(causes.stop_s)),
            ("false_warning", snapshot.warnings, causes.warning_s),
        ):
            for name in names:
                if name not in self._reported and now_s - cause_s > GRACE_S:
                    said = [event.message for event in snapshot.events if event.cause == name]
                    state = [describe(now) for now in self._truth.recent(0)][:1]
                    self._fail("3", kind, f"{name} was reported with no cause: {said} {state}")
        self._reported = {*snapshot.faults, *snapshot.warnings}

    def _check_event(self, event: Event) -> None:
        truth = self._truth
        for fets, state in _FET_CLAIM.findall(event.action):
            for fet in _FETS[fets]:
                if all(was.gates[fet] != (state == "closed") for was in truth.recent(0.5)):
                    what = f"{event.cause} said {event.action!r} ({describe(truth.history[0])})"
                    self._fail("3", "false_action", what)
        if self._world.clock.now() - self._distorted_s < GRACE_S or event.kind == "info":
            return
        recent = list(truth.recent(GRACE_S))
        # A latch or a restored fault may repeat what was measured long before.
        if event.kind in ("trip", "warning") and recent[-1].time_s > self._causes.fault_s:
            for cell, volts in _CELL_CLAIM.findall(event.message):
                true_v = [was.cells_v[int(cell) - 1] for was in recent]
                if not min(true_v) - 0.04 < float(volts) < max(true_v) + 0.04:
                    self._fail("3", "false_value", f"{event.message!r}, but {true_v[0]:.3f} V")
            most_a = max(abs(was.current_a) for was in recent)
            if event.unit == "A" and abs(event.value or 0) > 1.05 * most_a + 1:
                self._fail("3", "false_value", f"{event.message!r}, but at most {most_a:.1f} A")

    def _note_what_is_true(self, snapshot: Snapshot) -> None:
        """By the words that a limit's reason may use for it."""
        now, (coldest_c, hottest_c) = self._truth.history[0], self._ratings.windows_c[CHARGE]
        misled = not DISTORTING.isdisjoint(self._world.conditions)
        for words, true in (
            ("no temperature", None in (snapshot.temperatures_c or [None])),
            ("no voltage", snapshot.cells_v is None),
            ("cold", misled or now.coldest_c < coldest_c + _DERATES_WITHIN_K),
            ("heat", misled or now.hottest_c > hottest_c - _DERATES_WITHIN_K or now.fet_c > 50),
            ("protection", snapshot.faults or not (snapshot.charge_fet and snapshot.discharge_fet)),
        ):
            if true or words not in self._true_s:
                self._true_s[words] = now.time_s

    def _check_advice(self, direction: int, limit: CurrentLimit) -> None:
        ratings, now, name = self._ratings, self._truth.history[0], DIRECTIONS[direction]
        for words, true_s in self._true_s.items():
            if limit.reason.startswith(words) and now.time_s - true_s > _TRUE_WITHIN_S:
                what = f"the {name} limit blamed {limit.reason!r} {now.time_s - true_s:.0f} s late"
                self._fail("3", "false_reason", what)
        if limit.current_a > 1.001 * ratings.safe_a[direction]:
            what = f"{limit.current_a:.1f} A of {name} was advised; the pack takes"
            self._fail("3", "high_advice", f"{what} {ratings.safe_a[direction]:.1f} A")
        if limit.current_a > _NO_CURRENT_C_RATE * ratings.capacity_ah:
            for hazard_name, since_s in self._deadlines.present_since_s.items():
                hazard = self._deadlines.hazards[hazard_name]
                late = now.time_s - since_s > hazard.within_s + _TRUE_WITHIN_S
                if late and direction in hazard.stops and hazard.shows_in_s is not None:
                    what = f"{limit.current_a:.1f} A of {name} was advised in {hazard_name}"
                    self._fail("3", "unsafe_advice", f"{what} ({describe(now)})")
