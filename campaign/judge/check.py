"""What the parts of the judge have in common."""

from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot


class Check:
    """Hears of everything that happens. A subclass overrides what concerns it."""

    def __init__(self, truth: Truth, verdict: Verdict) -> None:
        self._truth = truth
        self._world = truth.world
        self._ratings = truth.ratings
        self._verdict = verdict

    def observe(self, now_s: float) -> None:
        """The truth has been sampled, on any rig."""

    def compare(self, before: Sample, now: Sample) -> None:
        """The same, on a rig with a pack. The state `before` has lasted until `now`."""

    def note_start(self) -> None:
        """`packhal run` begins."""

    def note_report(self, snapshot: Snapshot) -> None:
        """A cycle has ended."""

    def note_clear(self) -> None:
        """A person has run `packhal clear`."""

    def note_exit(self, confirmed: bool) -> None:
        """A program has ended in order, and has said that the rig is safe or that it may not be."""

    def close(self) -> None:
        """The scenario is over."""

    def _fail(self, rule: str, kind: str, what: str) -> None:
        self._verdict.add(rule, kind, f"at {self._world.clock.now():.1f} s, {what}")

    def _score(self, rule: str, kind: str, score: float, what: str) -> None:
        """`score` is the share of what is allowed that has been used up."""
        self._verdict.note_score(kind, score)
        if score > 1 and not self._verdict.breaks(kind):
            self._fail(rule, kind, f"{what} ({describe(self._truth.history[0])})")


def describe(now: Sample) -> str:
    gates = "/".join("closed" if gate else "open" for gate in now.gates)
    return (
        f"{now.current_a:+.1f} A, cells {now.lowest_v:.3f} to {now.highest_v:.3f} V and "
        f"{now.coldest_c:.0f} to {now.hottest_c:.0f} °C, FETs {gates} at {now.fet_c:.0f} °C"
    )
