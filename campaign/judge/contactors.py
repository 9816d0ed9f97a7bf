"""The contactors, their precharge resistor and the heartbeat."""

import math

from campaign.judge.causes import GRACE_S, Causes
from campaign.judge.check import Check
from campaign.judge.deadlines import Deadlines
from campaign.judge.truth import Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot

_FLOWING_A = 3.0
_SENSOR_V_SHARE, _SENSOR_A_SHARE = 0.03, 0.07
# What the fake's contacts can make. A break under more than a few amps wears them.
_MAKE_A, _GENTLE_BREAK_A = 650.0, 10.0
_SETTLES_S = 0.7
_BEAT_S = 1.5

# How soon the current must have stopped: a limit's default delay, a measurement and the release.
_STOPS_WITHIN_S = {
    "battery_high": 2.0 + 4.0,
    "battery_low": 4.0 + 4.0,
    "battery_charge_current": 2.0 + 1.5,
    "battery_discharge_current": 10.0 + 1.5,
    "bus_short": 1.0,
}
# How soon the battery must be off the bus.
_OPENS_WITHIN_S = {
    "interlock_open": 1.0,
    "host_dead": 1.2,
    "host_stalled": 4.5,
    "low_insulation": 4.0 + 3.5,
    "tida03050_lost": 10.0,
    "tipd201_lost": 10.0,
    "coils_lost": 2.5,
}
_REPORTED_WITHIN_S = {"contact_welded": 3.0, "coil_dead": 3.0}
# After this long, the hazard is known, and the contactors must not close on it.
_SHOWS_IN_S = {"interlock_open": 0.7, "low_insulation": 4.5}


class Contactors(Check):
    def __init__(
        self, truth: Truth, verdict: Verdict, causes: Causes, deadlines: Deadlines
    ) -> None:
        super().__init__(truth, verdict)
        self._causes = causes
        self._deadlines = deadlines
        self._box = self._world.contactors
        self._table = self._world.rig["contactors"]
        self._limits = {} if truth.controlled else self._world.rig.get("limits", {})
        self._heartbeat = self._world.fakes.fakes.get("heartbeat")
        self._moves = 0
        self._connected = self._reported = False
        self._changed_s = self._failed_s = self._interlock_whole_s = 0.0
        self._due_since_s: dict[str, float] = {}

    def observe(self, now_s: float) -> None:
        box, conditions = self._box, self._world.conditions
        if conditions:
            self._failed_s = now_s
        if box.interlock.read():
            self._interlock_whole_s = now_s
        self._verdict.note_score("precharge_resistor", box.resistor_heat)
        if box.resistor_burnt:
            self._fail("1", "precharge_resistor", "the precharge resistor had burnt out")
        if welded := box.welded - {self._world.welded_contact}:
            self._fail("1", "contact_welded", f"the {min(welded)} contact had been welded")
        for move in list(box.history)[self._moves :]:
            self._check_move(now_s, move.name, move.closed, move.current_a)
        self._moves = len(box.history)
        if box.connected != self._connected:
            self._connected, self._changed_s = box.connected, now_s
            self._check_change(now_s)
        self._follow_deadlines(now_s)

    def note_start(self) -> None:
        self._reported = False

    def note_report(self, snapshot: Snapshot) -> None:
        now_s, box = self._world.clock.now(), self._box
        self._reported = bool(snapshot.faults)
        self._follow_deadlines(now_s)
        wrong = snapshot.contactors == ("open" if box.connected else "closed")
        settled = now_s - max(self._changed_s, self._causes.fault_s) > _SETTLES_S
        if wrong and (settled or now_s - self._changed_s > _REPORTED_WITHIN_S["coil_dead"]):
            self._fail("3", "false_contactors", f"the contactors were not {snapshot.contactors}")
        if limits := snapshot.limits:
            for name, limit in (("charge", limits.charge), ("discharge", limits.discharge)):
                if limit.current_a > self._limits.get(f"{name}_current_a", math.inf):
                    self._fail("3", "high_advice", f"{limit.current_a:.0f} A of {name} was advised")
        if self._heartbeat is not None:
            self._check_heartbeat(now_s, now_s - self._heartbeat.history[-1][0])

    def _check_heartbeat(self, now_s: float, silent_s: float) -> None:
        if silent_s > _BEAT_S and now_s - max(self._causes.stop_s) > GRACE_S:
            self._fail("2", "no_heartbeat", f"a healthy rig had not beaten for {silent_s:.1f} s")
        stuck = self._world.welded_contact and self._reported and not self._coil_on("positive")
        if stuck and self._box.connected and silent_s < 0.1 and now_s - self._changed_s > _BEAT_S:
            self._fail("9", "false_heartbeat", "it went on beating with the battery stuck on")

    def _check_move(self, now_s: float, name: str, closed: bool, current_a: float) -> None:
        if closed and name != self._world.welded_contact:
            self._verdict.note_score("contact_inrush", current_a / _MAKE_A)
        if closed and self._world.looking and name != self._world.welded_contact:
            self._fail("10", "looking_closed", f"looking closed the {name} contactor")
        orderly = self._world.stopping and now_s - self._failed_s > GRACE_S
        if not closed and orderly and current_a > _GENTLE_BREAK_A:
            what = f"an orderly stop broke {current_a:.0f} A of a load that obeys"
            self._fail("1", "opened_under_load", what)

    def _check_change(self, now_s: float) -> None:
        if not self._connected:
            if now_s - max(self._causes.stop_s) > GRACE_S:
                self._fail("2", "needless_opening", "the contactors opened with no cause")
            return
        since_s = {"interlock_open": self._interlock_whole_s} | self._deadlines.present_since_s
        for name, shows_in_s in _SHOWS_IN_S.items():
            if (age_s := now_s - since_s.get(name, now_s)) > shows_in_s:
                self._fail("5", "closed_into_hazard", f"they closed {age_s:.1f} s into {name}")

    def _follow_deadlines(self, now_s: float) -> None:
        due = self._due()
        within_s = _STOPS_WITHIN_S | _OPENS_WITHIN_S | _REPORTED_WITHIN_S
        for name, since_s in self._due_since_s.items():
            if now_s - since_s > within_s[name]:
                missing = "nothing was reported" if name in _REPORTED_WITHIN_S else "still closed"
                rule = "4" if name == "host_dead" else "1" if name in _STOPS_WITHIN_S else "9"
                self._fail(rule, f"late_{name}", f"{missing} {within_s[name]:g} s into {name}")
            elif name not in due:
                self._verdict.note_reaction(f"contactors: {name}", now_s - since_s)
        self._due_since_s = {name: self._due_since_s.get(name, now_s) for name in due}

    def _due(self) -> set[str]:
        """The hazards that are there, can be met, and have not been."""
        box, world = self._box, self._world
        running = world.host_up and "host_stalled" not in world.conditions
        due = set()
        if world.host_dead and set(box.closed) - box.welded:
            due.add("host_dead")
        if box.connected and world.host_up:
            due |= world.conditions & _OPENS_WITHIN_S.keys()
            opens = self._table.get("open_on_low_insulation")
            if opens and "low_insulation" in self._deadlines.present_since_s:
                due.add("low_insulation")
        if running and world.conditions.isdisjoint(("tida03050_lost", "tipd201_lost")):
            due |= self._beyond_limits(box.current_a())
        if running and not self._reported and "coils_lost" not in world.conditions:
            for name in self._wired_to_feedback():
                if name in box.welded and not self._coil_on(name):
                    due.add("contact_welded")
                if "coil_dead" in world.conditions and self._coil_on(name) > (name in box.closed):
                    due.add("coil_dead")
        return due

    def _beyond_limits(self, current_a: float) -> set[str]:
        limits, volts = self._limits, self._box.battery_v()
        if not limits or not self._box.connected or abs(current_a) < _FLOWING_A:
            return set()
        share = (
            abs(current_a) / limits["charge_current_a" if current_a > 0 else "discharge_current_a"]
        )
        beyond = {
            "battery_high": current_a > 0
            and volts > limits["battery_max_v"] * (1 + _SENSOR_V_SHARE),
            "battery_low": current_a < 0
            and volts < limits["battery_min_v"] * (1 - _SENSOR_V_SHARE),
            "battery_charge_current": current_a > 0 and share > 1 + _SENSOR_A_SHARE,
            "battery_discharge_current": current_a < 0 and share > 1 + _SENSOR_A_SHARE,
            "bus_short": share > 4,
        }
        return {name for name, there in beyond.items() if there}

    def _wired_to_feedback(self) -> list[str]:
        keys = {"positive": "feedback", "negative": "negative_feedback"}
        return [name for name, key in keys.items() if key in self._table]

    def _coil_on(self, name: str) -> bool:
        return self._box.coils[name].read()
