"""Turns the insulation monitor's results into rows and quantities of the fault table."""

import math
from collections import deque

from packhal.bms.insulation import InsulationMonitor, InsulationResult, Status
from packhal.bms.insulation.solver import weaker_side
from packhal.bms.probes import Jobs, Mailbox
from packhal.bms.protection.evidence import Quantities, condition
from packhal.bms.protection.rule import Opens, Rule
from packhal.bms.protection.table import sensor_rule

_PERIOD_S = 0.05
_MAX_AGE_S = 10.0
_RESET_FACTOR = 1.1

# Spells that are this brief, and come back this soon, are one intermittent fault.
_BRIEF_S = 10.0
_RECURS_WITHIN_S = 600.0
_LEAST_HOLD_S = 60.0
_HOLD_GAPS = 3


class _Recurrence:
    """Notices a condition that keeps coming back, and outlasts the gaps between its spells."""

    def __init__(self, spells: int) -> None:
        self._ends_s: deque[float] = deque([-math.inf] * spells, maxlen=spells)
        self._since_s: float | None = None
        self._until_s = -math.inf

    def note(self, now_s: float, present: bool) -> None:
        if present and self._since_s is None:
            self._since_s = now_s
        elif not present and self._since_s is not None:
            if now_s - self._since_s < _BRIEF_S:
                self._ends_s.append(now_s)
                if now_s - self._ends_s[0] < _RECURS_WITHIN_S:
                    hold_s = max(_LEAST_HOLD_S, _HOLD_GAPS * (now_s - self._ends_s[-2]))
                    self._until_s = max(self._until_s, now_s + hold_s)
            self._since_s = None

    def holds(self, now_s: float) -> bool:
        return now_s < self._until_s


class InsulationAlarm:
    def __init__(self, monitor: InsulationMonitor) -> None:
        self._monitor = monitor
        self._results = Mailbox(monitor.measure, _PERIOD_S, _MAX_AGE_S)
        self._faults = _Recurrence(spells=2)
        self._changes = _Recurrence(spells=5)
        self._last_fault = (0.0, "")

    def rules(self, retries: int | None = None) -> list[Rule]:
        """They open no FET, which would not part a battery from the chassis."""
        settings = self._monitor.settings
        return [
            Rule(
                name="insulation_low",
                opens=Opens.NONE,
                quantity="insulation",
                unit="Ω/V",
                low=True,
                warning=settings.warning_ohm_per_volt,
                trip=settings.fault_ohm_per_volt,
                reset=_RESET_FACTOR * settings.fault_ohm_per_volt,
                recovery_s=5.0,
                retries=retries,
            ),
            sensor_rule("insulation_unknown", Opens.NONE, delay_s=8.0),
        ]

    def start(self, jobs: Jobs) -> None:
        jobs.start("insulation", [self._results])

    def stop(self) -> None:
        self._monitor.stop()

    def measure(self, now_s: float) -> tuple[InsulationResult | None, str, Quantities]:
        """The newest result, why it says nothing if it does not, and its quantities."""
        quantities: Quantities = {}
        result, reason = self._results.newest(now_s)
        if result is not None and result.status is Status.UNKNOWN:
            reason = str(result.reason)
        elif result is not None:
            quantities["insulation"] = self._quantity(result)

        # A result may be replaced before a cycle has seen it.
        missed = self._note_new_results(now_s)
        intermittent = self._faults.holds(now_s)
        if missed or (intermittent and (result is None or result.status is not Status.FAULT)):
            ohm_per_volt, subject = self._last_fault
            quantities["insulation"] = (
                ohm_per_volt,
                f"{subject} during an intermittent fault" if intermittent else subject,
            )

        problem = f"the insulation is unknown: {reason}" if reason else None
        if problem is None and self._changes.holds(now_s) and not intermittent:
            problem = "the insulation keeps changing too briefly to be measured"
        quantities["insulation_unknown"] = condition(problem)
        return result, reason, quantities

    def _note_new_results(self, now_s: float) -> bool:
        """Whether one of them is a fault."""
        unseen, any_fault = self._results.unseen, False
        while unseen:
            result = unseen.popleft()
            self._changes.note(now_s, result.changed)
            if result.status is not Status.UNKNOWN:
                self._faults.note(now_s, result.status is Status.FAULT)
            if result.status is Status.FAULT:
                self._last_fault, any_fault = self._quantity(result), True
        return any_fault

    def _quantity(self, result: InsulationResult) -> tuple[float, str]:
        """The value; but near the fault limit the low end of its interval, as in the verdict."""
        side, estimate = weaker_side(result.r_pos, result.r_neg)
        subject = f"the insulation of the {side} terminal"
        limit = self._monitor.settings.fault_ohm_per_volt
        value, least = result.ohm_per_volt, estimate.low / (result.battery_v or math.inf)
        near = least < _RESET_FACTOR * limit and (least >= limit or result.status is Status.FAULT)
        if value is None or (near and value >= limit):
            return least, f"the lower bound on {subject}"
        return value, subject
