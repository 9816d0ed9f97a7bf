"""When there was a physical reason to stop a current, or to report something."""

import math

from campaign.judge.check import Check
from campaign.judge.ratings import BOTH, CHARGE, DISCHARGE
from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot

# A delay runs, and a thermistor is slow, so a trip can come this long after its cause has gone.
GRACE_S = 15.0
_SENSOR_V, _SENSOR_K = 0.05, 3.0
_HYSTERESIS_V, _HYSTERESIS_K = (0.2, 0.45), 7.0
_HOT_FET_C, _WARM_FET_C = 70.0, 55.0
_LOW_INSULATION_OHM_PER_V = 600.0
_ALTERNATING_S = 60.0
_SHORT_OUTAGE_S = 3.0
_SCD_OR_OCD = 0x03

BLEMISHES = frozenset({"poor_link", "worn_cell"})
"""Conditions that may be warned of, but are no reason to stop a current."""

_LINK = frozenset({"link_lost", "link_failing", "replies_garbled", "transfer_failed"})


class Causes(Check):
    """A cause begins near a limit, and lasts until the pack is well away from it."""

    def __init__(self, truth: Truth, verdict: Verdict) -> None:
        super().__init__(truth, verdict)
        self.stop_s = [0.0, 0.0]
        """When each direction last had a reason to be stopped."""
        self.warning_s = 0.0
        """When anything was last worth a warning."""
        self.fault_s = 0.0
        """When something last failed, or the host was down."""
        self.failed_for_s = 0.0
        """How long something has been broken, in all."""
        self.abuse_s = -math.inf
        """When the pack was last overloaded, or far outside its limits."""
        self._observed_s = 0.0
        self._link_sound_s = 0.0
        self._latched = self._tripped_on_load = False

    def observe(self, now_s: float) -> None:
        stop, stay = [False, False], [self._latched] * 2
        if self._has_failed(now_s):
            self.fault_s = now_s
            self.failed_for_s += now_s - self._observed_s
            stop = [True, not self._rides_out(now_s)]
        if self._truth.history:
            self._add_pack(self._truth.history[0], stop, stay)
        for direction in BOTH:
            unbroken = self.stop_s[direction] >= min(self._observed_s, now_s - GRACE_S)
            if stop[direction] or (stay[direction] and unbroken):
                self.stop_s[direction] = now_s
        if any(stop) or any(stay) or self._world.conditions:
            self.warning_s = now_s
        self._observed_s = now_s

    def note_report(self, snapshot: Snapshot) -> None:
        self._latched = bool(snapshot.latched)

    def note_clear(self) -> None:
        self._tripped_on_load = False

    def _has_failed(self, now_s: float) -> bool:
        world, history = self._world, self._truth.history
        insulation = self._truth.insulation_ohm_per_volt
        return (
            not world.host_up
            or not world.conditions <= BLEMISHES
            or world.chip_upset_s >= self._observed_s
            or (insulation is not None and insulation < _LOW_INSULATION_OHM_PER_V)
            or (len(history) > 1 and self._has_lost_supply(history[1], history[0]))
        )

    def _has_lost_supply(self, before: Sample, now: Sample) -> bool:
        """A load can make the chip's supply collapse. A host with a boot pin has to wake it."""
        return not now.awake and (before.awake or not self._world.has_boot_pin)

    def _rides_out(self, now_s: float) -> bool:
        """A short outage of the link is no reason to cut the host's own power."""
        world = self._world
        if _LINK.isdisjoint(world.conditions):
            return False
        if self.fault_s - self._link_sound_s > _SHORT_OUTAGE_S or not world.host_up:
            return False
        intact = now_s - world.chip_upset_s > GRACE_S and world.conditions <= _LINK
        return self._ratings.keep_discharge and intact

    def _add_pack(self, now: Sample, stop: list[bool], stay: list[bool]) -> None:
        ratings, world = self._ratings, self._world
        if _LINK.isdisjoint(world.conditions):
            self._link_sound_s = now.time_s
        lowest_v, highest_v = now.lowest_v, now.highest_v
        if "poor_link" in world.conditions:
            taps_v = world.pack.sensed_v()
            lowest_v, highest_v = min(taps_v), max(taps_v)
        (empty_v, full_v), plateau_v = ratings.usable_v, ratings.cell.plateau_v
        stop[CHARGE] |= highest_v > full_v - _SENSOR_V or lowest_v < ratings.cell.deep_v + 0.3
        stay[CHARGE] |= highest_v > max(full_v - _HYSTERESIS_V[CHARGE], plateau_v[1])
        stay[CHARGE] |= lowest_v < ratings.cell.usable_v[0]
        stop[DISCHARGE] |= lowest_v < empty_v + _SENSOR_V
        stay[DISCHARGE] |= lowest_v < min(empty_v + _HYSTERESIS_V[DISCHARGE], plateau_v[0])
        for direction in BOTH:
            coldest_c, hottest_c = ratings.windows_c[direction]
            inside_k = min(now.coldest_c - coldest_c, hottest_c - now.hottest_c)
            share = now.flows_a[direction] / ratings.usable_a[direction]
            stop[direction] |= inside_k < _SENSOR_K or share > 0.97
            stay[direction] |= inside_k < _HYSTERESIS_K or share > 0.9 or now.fet_c > _WARM_FET_C
            # A clipped reading looks just like a gross overload.
            if share > 0.97 or "current_clipped" in world.conditions:
                self.abuse_s = now.time_s
        if self._threatens_both(now, lowest_v, highest_v):
            stop[:] = True, True
            self.abuse_s = now.time_s
        if highest_v - lowest_v > 0.1:
            self.warning_s = now.time_s

    def _threatens_both(self, now: Sample, lowest_v: float, highest_v: float) -> bool:
        ratings = self._ratings
        if now.status & _SCD_OR_OCD and now.time_s - self.abuse_s < 1 and any(now.gates):
            self._tripped_on_load = True
        elif all(now.gates) or not self._world.pack.load_present:
            self._tripped_on_load = False
        damaged = (
            highest_v > max(ratings.usable_v[1], ratings.cell.usable_v[1]) + 0.15
            or lowest_v < ratings.cell.deep_v
            or now.hottest_c > ratings.windows_c[DISCHARGE][1]
        )
        if self._tripped_on_load or damaged or -now.current_a > ratings.safe_a[DISCHARGE]:
            return True
        if all(now.gates):
            return now.fet_c > _HOT_FET_C
        # A body diode's heat is a reason only where its FET cannot be closed: the chip holds it
        # open, or the current keeps turning round.
        beyond = highest_v > ratings.usable_v[1] - 0.01 or lowest_v < ratings.usable_v[0] + 0.01
        alternating = now.time_s - min(self._truth.flowed_s) < _ALTERNATING_S
        return any(now.flows_a) and (beyond or alternating)
