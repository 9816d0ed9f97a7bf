"""Rule 2: a pack that could work does work, and gets balanced."""

from collections import deque

from campaign.judge.causes import BLEMISHES, GRACE_S, Causes
from campaign.judge.check import Check, describe
from campaign.judge.ratings import BOTH, CHARGE, DIRECTIONS
from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot

_RECOVERY_S = 20.0
_BACK_OFF_S, _RETEST_SHARE = 1800.0, 0.1
_CHATTER_S, _CHATTER_TRIPS = 600.0, 12
# The advice may creep back up, and a gauge that is wrong may hold it down, but not this far.
_ADVICE_SETTLES_S, _LEAST_ADVICE = 300.0, 0.1
_LEAST_RATING = 0.8
_LEAST_TRICKLE_C_RATE = 0.005
_STANDBY_C_RATE = 1 / 200
_UNEQUAL_V, _UNEQUAL_SOC = 0.08, 0.01
_BALANCING_BEGINS_S, _BALANCED_FOR_S = 1800.0, 60.0


class Service(Check):
    def __init__(self, truth: Truth, verdict: Verdict, causes: Causes) -> None:
        super().__init__(truth, verdict)
        self._causes = causes
        self._report = Snapshot(time_s=0.0)
        self._cut_offs = 0
        self._retrying = [False, False]
        self._failed_retries_s: deque[float] = deque()
        self._unbalanced_s = self._bled_s = 0.0
        self._uneasy_s = [0.0, 0.0]

    def compare(self, before: Sample, now: Sample) -> None:
        for fet in BOTH:
            if now.gates[fet] > before.gates[fet]:
                self._retrying[fet] = bool(now.flows_a[fet])
            elif now.gates[fet] < before.gates[fet]:
                self._check_opening(fet, before)
        self._check_balancing(before, now.time_s - before.time_s)

    def note_report(self, snapshot: Snapshot) -> None:
        now, causes = self._truth.history[0], self._causes
        for name in set(snapshot.latched).difference(self._report.latched):
            self._check_latch(name, snapshot)
        self._report = snapshot
        for fet in BOTH:
            idle_s = now.time_s - causes.stop_s[fet]
            if not now.gates[fet] and idle_s > self._patience_s():
                what = f"the {DIRECTIONS[fet]} FET was open {idle_s:.0f} s after its last cause"
                self._fail("2", f"{DIRECTIONS[fet]}_stranded", self._with_reasons(what, now))
            self._check_advice(fet, now, snapshot)

    def note_clear(self) -> None:
        self._cut_offs = 0

    def _patience_s(self) -> float:
        """After an overload or a repeated trip, the battery manager may back off."""
        abused = self._world.clock.now() - self._causes.abuse_s < _BACK_OFF_S
        first_s = _RECOVERY_S + 2 * self._ratings.retry_delay_s
        # A sensor that has long been out may be tried less often.
        first_s += _RETEST_SHARE * self._causes.failed_for_s
        return first_s + _BACK_OFF_S * (abused or self._cut_offs > 1)

    def _check_opening(self, fet: int, was: Sample) -> None:
        now_s = self._world.clock.now()
        # While a fault lasts, its FET may close and open again to spare the body diode.
        allowed_s = self._patience_s() if self._report.faults else GRACE_S
        if now_s - self._causes.stop_s[fet] > allowed_s:
            what = f"the {DIRECTIONS[fet]} FET opened with no cause ({describe(was)})"
            self._fail("2", f"needless_{DIRECTIONS[fet]}_cut", what)
        self._cut_offs += bool(was.flows_a[fet])
        # A FET that cannot regulate makes a trickle by switching.
        trickle = fet == CHARGE and was.lowest_v < self._ratings.cell.usable_v[0]
        if self._retrying[fet] and was.flows_a[fet] and self._world.host_up and not trickle:
            retries_s = self._failed_retries_s
            retries_s.append(now_s)
            while now_s - retries_s[0] > _CHATTER_S:
                retries_s.popleft()
            what = f"{len(retries_s)} retries had tripped again within {_CHATTER_S:g} s"
            self._score("2", "chatter", len(retries_s) / _CHATTER_TRIPS, what)

    def _check_latch(self, name: str, snapshot: Snapshot) -> None:
        causes, now = self._causes, self._truth.history[0]
        if now.time_s - max(causes.fault_s, causes.abuse_s) > 60 and self._cut_offs < 2:
            what = f"{name} latched, though nothing had failed or tripped twice"
            self._fail("2", "needless_latch", self._with_reasons(what, now, snapshot))
        if "packhal clear" not in snapshot.reasons.get(name, ""):
            self._fail("2", "silent_latch", f"{name} latched without saying how to release it")

    def _check_advice(self, direction: int, now: Sample, snapshot: Snapshot) -> None:
        """A charger or a load that obeys is cut off just as well by a limit of nothing."""
        ratings = self._ratings
        has_room = max(now.socs) < 0.7 if direction == CHARGE else min(now.socs) > 0.3
        mild = now.coldest_c > 12 and now.hottest_c < 33
        eased_s = max(self._uneasy_s[direction], self._causes.stop_s[direction])
        if not (has_room and mild and all(snapshot.cells_v or [0]) and now.gates[direction]):
            self._uneasy_s[direction] = now.time_s
        elif snapshot.limits and now.time_s - eased_s > _ADVICE_SETTLES_S:
            limit = snapshot.limits.charge if direction == CHARGE else snapshot.limits.discharge
            share = _LEAST_RATING if limit.reason == "rating" else _LEAST_ADVICE
            least_a = share * ratings.usable_a[direction]
            if now.lowest_v < ratings.cell.usable_v[0]:
                least_a = _LEAST_TRICKLE_C_RATE * ratings.capacity_ah
            if limit.current_a < least_a:
                what = f"only {limit.current_a:.2f} A was advised, for {limit.reason!r}"
                self._fail("2", f"low_{DIRECTIONS[direction]}_advice", f"{what} ({describe(now)})")

    def _check_balancing(self, was: Sample, seconds: float) -> None:
        """A nearly full pack at rest, with a cell clearly fuller than another, has to be bled."""
        ratings = self._ratings
        full_v = max(ratings.cell.usable_v[1] - 0.2, ratings.cell.plateau_v[1] + 0.1)
        due = (
            was.highest_v > max(was.lowest_v + _UNEQUAL_V, full_v)
            and max(was.socs) - min(was.socs) > _UNEQUAL_SOC
            and abs(was.current_a) < _STANDBY_C_RATE * ratings.capacity_ah
            and was.coldest_c > 5
            and was.hottest_c < 40
            and self._world.conditions <= BLEMISHES
            and self._world.host_up
            and not self._report.latched
        )
        self._bled_s += seconds * any(was.socs[cell - 1] == max(was.socs) for cell in was.balancing)
        if not due or self._bled_s > _BALANCED_FOR_S:
            self._unbalanced_s = self._bled_s = 0.0
            return
        self._unbalanced_s += seconds
        score = self._unbalanced_s / (ratings.rest_s + _BALANCING_BEGINS_S)
        what = f"the fullest cell had not been bled in {self._unbalanced_s:.0f} s of rest"
        self._score("2", "not_balanced", score, what)

    def _with_reasons(self, what: str, now: Sample, snapshot: Snapshot | None = None) -> str:
        return f"{what} ({describe(now)}): {(snapshot or self._report).reasons}"
