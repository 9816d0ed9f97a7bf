"""From a trace to a verdict."""

import math
from collections.abc import Callable
from dataclasses import replace

from packhal.bms.insulation import intervals, plausibility
from packhal.bms.insulation.branch import Branch, branches
from packhal.bms.insulation.fit import Solution, fit_transient
from packhal.bms.insulation.model import P
from packhal.bms.insulation.result import Estimate, InsulationResult, Status
from packhal.bms.insulation.settings import InsulationSettings, Method
from packhal.bms.insulation.steady_state import fit_settled
from packhal.bms.insulation.trace import Trace
from packhal.drivers.insulation_bridge import BridgeCircuit

_USUAL_CIRCUIT = BridgeCircuit()
_USUAL_SETTINGS = InsulationSettings()
# `ok` needs both intervals to stay above this much of the warning limit.
_SURE_FRACTION = 0.75
_SHORT_OHM_PER_VOLT = 10.0
# Shares that are further below 0 than this belong to no circuit.
_IMPOSSIBLE_SIGMAS = 6.0


def solve(
    trace: Trace,
    circuit: BridgeCircuit = _USUAL_CIRCUIT,
    settings: InsulationSettings = _USUAL_SETTINGS,
) -> InsulationResult:
    """Both resistances, the capacitance and the status. A useless trace gives `unknown`."""
    return solve_polling(trace, circuit, settings, lambda: None)


def solve_polling(
    trace: Trace, circuit: BridgeCircuit, settings: InsulationSettings, poll: Callable[[], None]
) -> InsulationResult:
    if reason := plausibility.bad_signals(trace, circuit, settings) or plausibility.bad_sequence(
        trace
    ):
        return InsulationResult(status=Status.UNKNOWN, reason=reason)
    sides = branches(trace, circuit)
    battery_v = float(trace.battery_v.mean())
    unknown = InsulationResult(status=Status.UNKNOWN, battery_v=battery_v)
    for side in sides:
        if reason := plausibility.stuck_closed(side.switch, side.resting_v, side.noise_v, circuit):
            return replace(unknown, reason=reason)
    unknown = replace(unknown, offset_pos_v=sides[0].offset_v, offset_neg_v=sides[1].offset_v)

    if settings.method == Method.FIT:
        solution = fit_transient(trace, sides, circuit, poll)
    else:
        solution = fit_settled(trace, sides, circuit)
    result = _assess(unknown, solution, battery_v, circuit, settings)
    allowed_v = settings.max_misfit * battery_v + circuit.adc_linearity_v * _larger_gain(sides)
    misfit = _misfit(solution, allowed_v, settings.method)

    if silent := plausibility.stuck_open(sides[0], circuit) or plausibility.stuck_open(
        sides[1], circuit
    ):
        # An open switch hides leakage and never adds any, so an alarm stands.
        if misfit or result.status not in (Status.WARNING, Status.FAULT):
            return replace(unknown, reason=silent)
        return replace(result, reason=f"{result.reason}; also, {silent}")
    if misfit and settings.method == Method.FIT:
        return replace(unknown, reason=misfit)
    if misfit and result.status == Status.OK:
        return replace(result, status=Status.UNKNOWN, reason=misfit)
    return replace(result, reason=f"{result.reason}; also, {misfit}") if misfit else result


def _larger_gain(sides: tuple[Branch, Branch]) -> float:
    return max(side.gain for side in sides)


def _misfit(solution: Solution, allowed_v: float, method: Method) -> str | None:
    fit = solution.tolerant
    if not fit.misfit_v <= allowed_v:
        if method == Method.EQUATION_8:
            return "the circuit had not settled, so equation 8 does not hold: use the fit"
        return (
            f"the signals stray {fit.misfit_v:.1f} V from any one circuit: the insulation changed "
            "during the measurement, or there is interference"
        )
    pos, neg = fit.parameters[:2]
    variances = (fit.covariance[0, 0], fit.covariance[1, 1], fit.covariance[:2, :2].sum())
    for share, variance in zip((pos, neg, 1 - pos - neg), variances, strict=True):
        if share < -_IMPOSSIBLE_SIGMAS * math.sqrt(abs(variance)):
            return (
                "the signals need a negative resistance: check the circuit values, the battery "
                "divider, and that the channels and switches are not swapped"
            )
    return None


def _assess(
    base: InsulationResult,
    solution: Solution,
    battery_v: float,
    circuit: BridgeCircuit,
    settings: InsulationSettings,
) -> InsulationResult:
    r_pos = intervals.resistance(solution, P.POS, circuit.series_pos_ohm)
    r_neg = intervals.resistance(solution, P.NEG, circuit.series_pos_ohm)
    name, lower = min(
        (("positive", r_pos), ("negative", r_neg)), key=lambda each: _at_most(each[1])
    )
    status, reason = _verdict(name, lower, min(r_pos.low, r_neg.low), battery_v, settings)
    return replace(
        base,
        status=status,
        reason=reason,
        r_pos=r_pos,
        r_neg=r_neg,
        capacitance=intervals.capacitance(solution, circuit.series_pos_ohm),
        ohm_per_volt=None if lower.value is None else lower.value / battery_v,
        time_constant_s=intervals.time_constant_s(solution),
    )


def _at_most(resistance: Estimate) -> float:
    if resistance.value is not None:
        return resistance.value
    return math.inf if resistance.high is None else resistance.high


def _verdict(
    name: str, lower: Estimate, least_ohm: float, battery_v: float, settings: InsulationSettings
) -> tuple[Status, str | None]:
    ohm_per_volt = _at_most(lower) / battery_v
    if lower.low == 0 and ohm_per_volt < min(_SHORT_OHM_PER_VOLT, settings.fault_ohm_per_volt):
        return Status.FAULT, f"dead short from the {name} terminal to the chassis"
    for status, limit in (
        (Status.FAULT, settings.fault_ohm_per_volt),
        (Status.WARNING, settings.warning_ohm_per_volt),
    ):
        if ohm_per_volt < limit:
            return status, f"the {name} side has {ohm_per_volt:.0f} Ω/V, under {limit:g} Ω/V"
    if least_ohm / battery_v < _SURE_FRACTION * settings.warning_ohm_per_volt:
        return Status.UNKNOWN, (
            f"too uncertain: the insulation may be as low as {least_ohm / battery_v:.0f} Ω/V. "
            "Longer phases or tighter tolerances would tell"
        )
    return Status.OK, None
