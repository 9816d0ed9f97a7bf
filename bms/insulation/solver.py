"""From a trace to a verdict."""

import math
from collections.abc import Callable
from dataclasses import replace

from packhal.bms.insulation import disturbance, intervals, plausibility
from packhal.bms.insulation.branch import Branch, branches
from packhal.bms.insulation.fit import Solution, fit_transient
from packhal.bms.insulation.model import P
from packhal.bms.insulation.result import Estimate, InsulationResult, Status
from packhal.bms.insulation.settings import InsulationSettings, Method
from packhal.bms.insulation.steady_state import fit_settled
from packhal.bms.insulation.trace import Trace
from packhal.drivers.insulation_bridge import LARGEST_TOLERANCE, BridgeCircuit

_USUAL_CIRCUIT = BridgeCircuit()
_USUAL_SETTINGS = InsulationSettings()
# `ok` needs both intervals to stay above this much of the warning limit.
_SURE_FRACTION = 0.75
_SHORT_OHM_PER_VOLT = 10.0
# An interval that reaches above this much of the series resistor is too wide to show a fault.
_WIDEST_FAULT = 0.1
# Shares that are further below 0 than this belong to no circuit.
_IMPOSSIBLE_SIGMAS = 6.0
_CHANGED = "the insulation changed during the measurement, or there is interference"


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
    trace, circuit = _allow_for_battery_offset(trace, sides, circuit)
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
    strays = not solution.tolerant.misfit_v <= allowed_misfit_v(battery_v, circuit, settings)
    misfit = _straying(solution, settings.method) if strays else _impossible(solution)
    if strays and settings.method == Method.FIT:
        unknown = replace(unknown, reason=misfit, changed=True)
        if (dip := _assess_dip(unknown, trace, sides, circuit, settings)) is not None:
            return dip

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


def solve_abandoned(
    trace: Trace, circuit: BridgeCircuit, settings: InsulationSettings
) -> InsulationResult:
    """For a trace that was broken off when its circuit changed."""
    unknown = InsulationResult(status=Status.UNKNOWN, reason=_CHANGED, changed=True)
    if reason := plausibility.bad_signals(trace, circuit, settings):
        return replace(unknown, reason=reason)
    sides = branches(trace, circuit)
    trace, circuit = _allow_for_battery_offset(trace, sides, circuit)
    unknown = replace(unknown, battery_v=float(trace.battery_v.mean()))
    return _assess_dip(unknown, trace, sides, circuit, settings) or unknown


def allowed_misfit_v(
    battery_v: float, circuit: BridgeCircuit, settings: InsulationSettings
) -> float:
    """How far, beyond noise, a terminal may stray from the response of one circuit."""
    gain = max(
        circuit.series_pos_ohm / circuit.feedback_pos_ohm,
        circuit.series_neg_ohm / circuit.feedback_neg_ohm,
    )
    return settings.max_misfit * battery_v + circuit.adc_linearity_v * gain


def weaker_side(r_pos: Estimate, r_neg: Estimate) -> tuple[str, Estimate]:
    return min((("positive", r_pos), ("negative", r_neg)), key=lambda each: _at_most(each[1]))


def _allow_for_battery_offset(
    trace: Trace, sides: tuple[Branch, Branch], circuit: BridgeCircuit
) -> tuple[Trace, BridgeCircuit]:
    """Take out the likely part of the ADC's offset, and add the rest to the battery's tolerance.

    Behind a 200:1 divider, 4 mV is 1.7 % of 48 V, which makes a dead short read as 20 kΩ. Both
    resting outputs show that offset, each with its own amplifier's on top.
    """
    common_v = (sides[0].offset_v + sides[1].offset_v) / 2
    if (gain := trace.battery_offset_gain) is None:
        left_v = abs(common_v) * sides[0].gain  # A divider for the bridge's range has that ratio.
    else:
        spread_v = math.hypot(circuit.adc_offset_v, circuit.amplifier_offset_v / math.sqrt(2))
        share = (circuit.adc_offset_v / spread_v) ** 2 if spread_v else 0.0
        likely_v = min(max(share * common_v, -circuit.adc_offset_v), circuit.adc_offset_v)
        trace = replace(trace, battery_v=trace.battery_v - likely_v * gain)
        left_v = circuit.adc_offset_v * math.sqrt(1 - share) * abs(gain)
    tolerance = math.hypot(circuit.battery_tolerance, left_v / trace.battery_v.mean())
    return trace, replace(circuit, battery_tolerance=min(tolerance, LARGEST_TOLERANCE))


def _straying(solution: Solution, method: Method) -> str:
    if method == Method.EQUATION_8:
        return "the circuit had not settled, so equation 8 does not hold: use the fit"
    return f"the signals stray {solution.tolerant.misfit_v:.1f} V from any one circuit: {_CHANGED}"


def _impossible(solution: Solution) -> str | None:
    fit = solution.tolerant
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
    name, lower = weaker_side(r_pos, r_neg)
    side = P.POS if lower is r_pos else P.NEG
    likeliest_ohm = intervals.likeliest_ohm(solution, side, circuit.series_pos_ohm)
    status, reason = _verdict(name, lower, likeliest_ohm, battery_v, circuit, settings)
    least = min(r_pos.low, r_neg.low) / battery_v
    if status == Status.OK and least < _SURE_FRACTION * settings.warning_ohm_per_volt:
        status = Status.UNKNOWN
        reason = (
            f"too uncertain: the insulation may be as low as {least:.0f} Ω/V. "
            "Longer phases or tighter tolerances would tell"
        )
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


def _assess_dip(
    base: InsulationResult,
    trace: Trace,
    sides: tuple[Branch, Branch],
    circuit: BridgeCircuit,
    settings: InsulationSettings,
) -> InsulationResult | None:
    """An alarm, if a terminal's fall towards the chassis shows one."""
    battery_v = float(trace.battery_v.mean())
    dip = disturbance.deepest_dip(trace, sides, circuit, circuit.battery_tolerance * battery_v)
    if dip is None:
        return None
    reached = Estimate(dip.ohm, max(dip.ohm - dip.error_ohm, 0.0), dip.ohm + dip.error_ohm)
    status, _ = _verdict(dip.terminal, reached, dip.ohm, battery_v, circuit, settings)
    if status == Status.OK:
        return None
    bound = Estimate(high=reached.high)
    return replace(
        base,
        status=status,
        reason=f"the {dip.terminal} side fell to about {dip.ohm / battery_v:.0f} Ω/V or less",
        r_pos=bound if dip.terminal == "positive" else Estimate(),
        r_neg=bound if dip.terminal == "negative" else Estimate(),
        ohm_per_volt=dip.ohm / battery_v,
    )


def _at_most(resistance: Estimate) -> float:
    if resistance.value is not None:
        return resistance.value
    return math.inf if resistance.high is None else resistance.high


def _verdict(
    name: str,
    lower: Estimate,
    likeliest_ohm: float,
    battery_v: float,
    circuit: BridgeCircuit,
    settings: InsulationSettings,
) -> tuple[Status, str | None]:
    ohm_per_volt = _at_most(lower) / battery_v
    fault, warning = settings.fault_ohm_per_volt, settings.warning_ohm_per_volt
    found = f"the {name} side has {ohm_per_volt:.0f} Ω/V"
    if lower.low == 0 and ohm_per_volt < min(_SHORT_OHM_PER_VOLT, fault):
        return Status.FAULT, f"dead short from the {name} terminal to the chassis"
    if ohm_per_volt < fault:
        return Status.FAULT, f"{found}, under {fault:g} Ω/V"
    # The bridge's errors are several kΩ at any voltage, which at 48 V is more than the limit.
    high_ohm = math.inf if lower.high is None else lower.high
    suspect = likeliest_ohm / battery_v < warning and lower.low / battery_v < fault
    if suspect and high_ohm < _WIDEST_FAULT * circuit.series_pos_ohm:
        return Status.FAULT, (
            f"the {name} side has {lower.low / battery_v:.0f} to {high_ohm / battery_v:.0f} Ω/V, "
            f"which may be under {fault:g} Ω/V"
        )
    if ohm_per_volt < warning:
        return Status.WARNING, f"{found}, under {warning:g} Ω/V"
    return Status.OK, None
