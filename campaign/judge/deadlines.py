"""Follows each hazard from its onset until its current stops or something is reported."""

from campaign.judge.check import Check, describe
from campaign.judge.hazards import BLEEDING, hazard_table, present_hazards
from campaign.judge.truth import Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot

_NO_READINGS = frozenset({"replies_garbled", "current_clipped", "cell_clipped", "chip_upset"})
# TI's firmware keeps the FETs to itself, so there these need an alarm. Its readings are slow.
_WATCHED = ("overvoltage", "undervoltage", "charge_hot", "charge_cold", "discharge_hot")
_FIRMWARE_S = 10.0
_CYCLE_S = 0.25


class Deadlines(Check):
    """The time counts while the host, or the chip alone, could act."""

    def __init__(self, truth: Truth, verdict: Verdict) -> None:
        super().__init__(truth, verdict)
        self.hazards = hazard_table(self._ratings)
        self.present_since_s: dict[str, float] = {}
        self._due_since_s: dict[str, float] = {}
        self._reported = False

    @property
    def urgent(self) -> bool:
        """Whether a deadline is running that is too short to skip any time in."""
        return any(self.hazards[name].within_s < 600 for name in self._due_since_s)

    def observe(self, now_s: float) -> None:
        present = present_hazards(self._truth).intersection(self.hazards)
        if not (present or self.present_since_s):
            return
        for name, since_s in self._due_since_s.items():
            self._settle(name, now_s - since_s)
        self.present_since_s = {name: self.present_since_s.get(name, now_s) for name in present}
        self._due_since_s = {
            name: self._due_since_s.get(name, now_s)
            for name in present
            if self._can_be_met(name) and not self._is_met(name)
        }
        for name in present:
            self._verdict.reactions_s.setdefault(name, 0.0)

    def note_start(self) -> None:
        self._reported = False

    def note_report(self, snapshot: Snapshot) -> None:
        self._reported = bool(snapshot.faults or snapshot.warnings)
        self.observe(self._world.clock.now())

    def _settle(self, name: str, taken_s: float) -> None:
        hazard, history = self.hazards[name], self._truth.history
        within_s = hazard.within_s
        if hazard.stops and not self._truth.controlled:
            within_s += _FIRMWARE_S
        if taken_s > within_s:
            missing = "the current had not stopped" if self._stops(name) else "nothing was reported"
            state = f" ({describe(history[0])})" if history else ""
            self._fail(hazard.rule, f"late_{name}", f"{missing} {within_s:g} s into {name}{state}")
        elif self._is_met(name) and self._can_be_met(name) and within_s == hazard.within_s:
            self._verdict.note_reaction(name, taken_s)

    def _stops(self, name: str) -> tuple[int, ...]:
        return self.hazards[name].stops if self._truth.controlled else ()

    def _is_met(self, name: str) -> bool:
        if not (stops := self._stops(name)):
            return self._reported
        now = self._truth.history[0]
        # What a failed FET lets through is beyond the host. That is a hazard of its own.
        return not any(
            now.balancing if flow == BLEEDING else now.flows_a[flow] and now.gates[flow]
            for flow in stops
        )

    def _can_be_met(self, name: str) -> bool:
        hazard, truth, world = self.hazards[name], self._truth, self._world
        running = world.host_up and "host_stalled" not in world.conditions
        if name in ("link_lost", "uart_lost") or not truth.history:
            return running
        if not truth.controlled:
            return running and name in _WATCHED
        now = truth.history[0]
        if not hazard.stops:
            return truth.reachable and now.awake and _NO_READINGS.isdisjoint(world.conditions)
        if not now.guarded and now.time_s - world.chip_upset_s < _CYCLE_S > hazard.within_s:
            # Only the chip is that quick, and no host can know yet that it has lost a setting.
            return False
        return truth.reachable or (hazard.by_chip and now.guarded)
