"""Turns the insulation monitor's results into rows and quantities of the fault table."""

from packhal.bms.insulation import InsulationMonitor, InsulationResult, Status
from packhal.bms.probes import Jobs, Mailbox
from packhal.bms.protection.evidence import Evidence
from packhal.bms.protection.rule import Opens, Rule
from packhal.bms.protection.table import sensor_rule

_PERIOD_S = 0.5
_MAX_AGE_S = 10.0


class InsulationAlarm:
    def __init__(self, monitor: InsulationMonitor) -> None:
        self._monitor = monitor
        self._results = Mailbox(monitor.measure, _PERIOD_S, _MAX_AGE_S)

    def rules(self) -> list[Rule]:
        """Alarms only: opening a FET does not part a battery from the chassis."""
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
                reset=1.1 * settings.fault_ohm_per_volt,
                recovery_s=5.0,
            ),
            sensor_rule("insulation_unknown", Opens.NONE, delay_s=8.0),
        ]

    def start(self, jobs: Jobs) -> None:
        jobs.start("insulation", [self._results])

    def stop(self) -> None:
        self._monitor.stop()

    def measure(self, now_s: float, evidence: Evidence) -> tuple[InsulationResult | None, str]:
        """Adds to `evidence`. Returns the newest result, and why it says nothing if it does not."""
        result, reason = self._results.newest(now_s)
        if result is None or result.status is Status.UNKNOWN:
            reason = reason or str(result and result.reason)
            evidence.add_condition("insulation_unknown", f"the insulation is unknown: {reason}")
            return result, reason
        evidence.add_condition("insulation_unknown", None)
        side = "positive" if result.r_pos.low < result.r_neg.low else "negative"
        subject = f"the insulation of the {side} terminal"
        evidence.quantities["insulation"] = (_ohm_per_volt(result), subject)
        return result, ""


def _ohm_per_volt(result: InsulationResult) -> float:
    """Its value, or its lower bound where the resistances are too high to have one."""
    if result.ohm_per_volt is not None:
        return result.ohm_per_volt
    lowest_ohm = min(result.r_pos.low, result.r_neg.low)
    return lowest_ohm / result.battery_v if result.battery_v else 0.0
