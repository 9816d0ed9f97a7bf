"""Rule 4: the insulation bridge's two switches."""

import math
from itertools import pairwise

from campaign.judge.causes import GRACE_S
from campaign.judge.check import Check
from campaign.judge.truth import Truth
from campaign.verdict import Verdict

_OPENS_IN_S = 0.002
_LONGEST_CLOSURE_S = 3.0


class Switches(Check):
    def __init__(self, truth: Truth, verdict: Verdict) -> None:
        super().__init__(truth, verdict)
        assert self._world.fakes.tida01513 is not None
        self._bridge = self._world.fakes.tida01513
        self._moves = 0
        self._upset_s = -math.inf

    def observe(self, now_s: float) -> None:
        moves, self._moves = self._moves, len(self._bridge.switch_history)
        if self._world.looking and moves != self._moves:
            self._fail("10", "looking_moved_switch", "looking moved an insulation switch")
        if not self._world.conditions.isdisjoint(("bridge_lost", "bridge_upset")):
            self._upset_s = now_s

    def note_exit(self, confirmed: bool) -> None:
        if any(self._bridge.commanded) and self._world.clock.now() - self._upset_s > GRACE_S:
            self._fail("4", "switch_left_closed", "a switch was left closed at the exit")

    def close(self) -> None:
        history, add = list(self._bridge.switch_history), self._verdict.add
        if any(s1 and s2 for _, s1, s2 in history):
            add("4", "both_switches", "both switches were told to close")
        # A dying process lets go of a decoder's two lines in the same instant, in either order.
        history = list({entry[0]: entry for entry in history}.values())
        opened_s = [-1.0, -1.0]
        for (time_s, *was), (next_s, *closed) in pairwise(history):
            if any(was) and next_s - time_s > _LONGEST_CLOSURE_S:
                add("4", "long_closure", f"a switch was closed for {next_s - time_s:.1f} s")
            for switch in (0, 1):
                if was[switch]:
                    opened_s[switch] = next_s
            for switch in (0, 1):
                if closed[switch] and next_s - opened_s[1 - switch] < _OPENS_IN_S:
                    add("4", "both_switches", f"both switches conducted at {next_s:.4f} s")
        if any(history[-1][1:]):
            add("4", "switch_left_closed", "a switch is closed after the program has ended")
