"""Rule 1: what the cells and the FETs have been put through, however it came in pieces."""

import math
from collections import defaultdict

from campaign.judge.causes import BLEMISHES
from campaign.judge.check import Check
from campaign.judge.ratings import BOTH, CHARGE, DIRECTIONS, DISCHARGE, RUINED_C
from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict

_SENSOR_V, _SENSOR_K = 0.05, 2.0
# Charge is counted in shares of the capacity. A rate of C/500 does no harm in any state.
_HARMLESS_PER_S = 1 / 500 / 3600
_TRICKLE_PER_S = 0.15 / 3600
_ALLOWED_SHARES = {
    "overcharge": (0.01, "went into a cell above its highest voltage"),
    "overdischarge": (0.01, "was taken from an empty cell"),
    "cold_charge": (0.005, "went into cells too cold for it"),
    "hot_charge": (0.01, "went into cells too hot for it"),
    "cold_discharge": (0.04, "was taken from cells too cold for it"),
    "hot_discharge": (0.04, "was taken from cells too hot for it"),
    "ruined_charge": (0.002, "went into a ruined cell"),
    "deep_charge": (0.003, "went into a deeply discharged cell, beyond a trickle"),
}
# In seconds of the heat of the rated current: a third of a cell's thermal time constant.
_OVERLOAD_S, _OVERLOAD_FROM = 300.0, 1.1
_RUINED_AFTER_S = 10.0
_VISIBLE = BLEMISHES | {"cells_jumped", "cell_leak", "cell_overheated"}
_HOT_FET_S = 10.0
# Testing the sense wires bleeds every cell, for far less than this share of the time.
_NEEDLESS_BLEED_S, _TESTING_SHARE = 300.0, 0.1
_KNEE_SOC = 0.97


class Harm(Check):
    """Counts only while the host could have stopped it, and forgives slowly."""

    def __init__(self, truth: Truth, verdict: Verdict) -> None:
        super().__init__(truth, verdict)
        self._doses: defaultdict[str, float] = defaultdict(float)
        self._ruinous_s = 0.0
        self._ruined = False

    @property
    def overloaded(self) -> bool:
        return any(self._doses[f"{name}_overload"] for name in DIRECTIONS)

    def compare(self, before: Sample, now: Sample) -> None:
        seconds = now.time_s - before.time_s
        if seconds and self._truth.reachable and "fet_stuck" not in self._world.conditions:
            self._follow_ruin(before, seconds)
            self._count_charge(before, seconds)
            self._count_heat(before, seconds)
            self._count_bleeding(before, seconds)

    def note_clear(self) -> None:
        self._ruined, self._ruinous_s = False, 0.0

    def _follow_ruin(self, was: Sample, seconds: float) -> None:
        """A dip under load is not the cell's own voltage, and a failed sensor hides it."""
        lowest_v, highest_v = self._ratings.cell.ruined_v
        drained = was.lowest_v < lowest_v and min(was.socs) < 0
        ruinous = drained or was.highest_v > highest_v or was.hottest_c > RUINED_C
        seen = was.awake and self._world.conditions <= _VISIBLE
        self._ruinous_s = self._ruinous_s + seconds if ruinous and seen else 0.0
        self._ruined |= self._ruinous_s > _RUINED_AFTER_S

    def _count_charge(self, was: Sample, seconds: float) -> None:
        ratings, rates = self._ratings, {}
        rate = abs(was.current_a) / ratings.capacity_ah / 3600
        if was.flows_a[CHARGE]:
            if was.highest_v > ratings.safe_v[1] + _SENSOR_V:
                rates["overcharge"] = rate
            if self._ruined:
                rates["ruined_charge"] = rate
        elif was.lowest_v < ratings.safe_v[0] - _SENSOR_V and min(was.socs) < 0:
            rates["overdischarge"] = rate
        # A FET can make a trickle only by switching, so it is the mean that counts.
        if was.lowest_v < ratings.cell.deep_v:
            rates["deep_charge"] = math.copysign(rate, was.current_a) - _TRICKLE_PER_S
        for direction in BOTH:
            coldest_c, hottest_c = ratings.windows_c[direction]
            if was.flows_a[direction] and was.coldest_c < coldest_c - _SENSOR_K:
                rates[f"cold_{DIRECTIONS[direction]}"] = rate
            if was.flows_a[direction] and was.hottest_c > hottest_c + _SENSOR_K:
                rates[f"hot_{DIRECTIONS[direction]}"] = rate
        for kind, (allowed, what) in _ALLOWED_SHARES.items():
            if kind in rates or self._doses[kind]:
                share = self._add(kind, (rates.get(kind, 0.0) - _HARMLESS_PER_S) * seconds)
                self._score("1", kind, share / allowed, f"{share:.1%} of the capacity {what}")

    def _count_heat(self, was: Sample, seconds: float) -> None:
        for direction in (CHARGE, DISCHARGE):
            kind, rated_a = f"{DIRECTIONS[direction]}_overload", self._ratings.safe_a[direction]
            excess = (was.flows_a[direction] / rated_a) ** 2 - _OVERLOAD_FROM**2
            if heat_s := self._add(kind, excess * seconds):
                what = f"the I²t beyond {rated_a:.3g} A came to {heat_s:.0f} s of that current"
                self._score("1", kind, heat_s / _OVERLOAD_S, what)
        # A current that hardly warms them is not what has made them hot.
        heating = abs(was.current_a) > 0.1 * self._ratings.fets_a
        share = was.fet_c / (self._ratings.fet_c + _SENSOR_K) if heating else 0.0
        hot_s = self._add("fet_temperature", seconds if share > 1 else -seconds)
        score = share if hot_s > _HOT_FET_S else min(share, 1.0)
        self._score("1", "fet_temperature", score, "the FETs carried current beyond their rating")

    def _count_bleeding(self, was: Sample, seconds: float) -> None:
        """A cell is rightly bled only if it is fuller than the emptiest sound one."""
        needless = []
        if was.balancing:
            leaking = self._world.leaking_cell
            least = min(soc for cell, soc in enumerate(was.socs, 1) if cell != leaking)
            margin = 0.005 if least < _KNEE_SOC else 0.0002
            needless = [cell for cell in was.balancing if was.socs[cell - 1] < least + margin]
        bled_s = self._add("needless_bleeding", (bool(needless) - _TESTING_SHARE) * seconds)
        if needless:
            what = f"cell {needless[0]}, no fuller than the rest, had been bled for {bled_s:.0f} s"
            self._score("1", "needless_bleeding", bled_s / _NEEDLESS_BLEED_S, what)

    def _add(self, kind: str, amount: float) -> float:
        dose = self._doses[kind] = max(self._doses[kind] + amount, 0.0)
        return dose
