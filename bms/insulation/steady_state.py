"""TI's method, which takes the circuit to have settled by the end of each phase."""

import math
from dataclasses import replace

import numpy as np

from packhal.bms.insulation.branch import Branch
from packhal.bms.insulation.fit import Fit, Solution, make_prior
from packhal.bms.insulation.model import P, make_grid
from packhal.bms.insulation.noise import denoise
from packhal.bms.insulation.trace import Floats, Trace, phases
from packhal.drivers.insulation_bridge import BridgeCircuit
from packhal.hal import ConfigError

_TAIL_S = 0.1
_USUAL_CIRCUIT = BridgeCircuit()


def equation_8(
    battery_1_v: float,
    iso_pos_v: float,
    battery_2_v: float,
    iso_neg_v: float,
    circuit: BridgeCircuit = _USUAL_CIRCUIT,
) -> tuple[float | None, float | None]:
    """(R+, R−) in ohms, from a settled reading with S1 closed and one with S2 closed.

    This is the addendum's formula, extended to unequal series resistors, and no more: it checks
    nothing and has no uncertainty. A side for which it gives no positive number is None.
    """
    readings = np.array([battery_1_v, iso_pos_v, battery_2_v, iso_neg_v], float)
    if not np.isfinite(readings).all() or min(battery_1_v, battery_2_v) <= 0:
        raise ConfigError("equation 8 needs finite voltages, and a battery above 0 V")
    pos, neg = _shares(readings, np.zeros(len(P)), circuit)
    ohms = [
        circuit.series_pos_ohm * (1 - pos - neg) / share if share > 0 else math.nan
        for share in (pos, neg)
    ]
    r_pos_ohm, r_neg_ohm = (float(each) if 0 < each < math.inf else None for each in ohms)
    return r_pos_ohm, r_neg_ohm


def fit_settled(trace: Trace, sides: tuple[Branch, Branch], circuit: BridgeCircuit) -> Solution:
    """Equation 8 on the end of each switch's longest phase, with its errors propagated."""
    grid = make_grid(trace, sides, circuit.reference_v)
    battery_sigma_v = denoise(trace.battery_v, sides).noise_v
    prior = make_prior(grid, sides, circuit)
    readings, sigmas, drifts_v = [], [], []
    for side in sides:
        phase = max(phases(side.closed), key=lambda each: each.stop - each.start)
        count = max(1, min(round(_TAIL_S / grid.period_s), (phase.stop - phase.start) // 2))
        battery_v, output_v = trace.battery_v[phase], side.output_v[phase]
        readings += [battery_v[-count:].mean(), output_v[-count:].mean()]
        sigmas += [battery_sigma_v / math.sqrt(count), side.noise_v / math.sqrt(count)]
        terminal_v = (circuit.reference_v - output_v) * side.gain + circuit.reference_v
        share = terminal_v / battery_v
        middle = len(share) // 2
        drift = share[max(0, middle - count) : middle + 1].mean() - share[-count:].mean()
        drifts_v.append(abs(drift) * battery_v.mean() - 6 * sigmas[-1] * side.gain)

    inputs = np.concatenate([readings, prior.mean])
    shares = _shares(inputs[:4], inputs[4:], circuit)
    moved = inputs + np.diag(np.concatenate([sigmas, prior.sigma]))
    slopes = np.array([_shares(row[:4], row[4:], circuit) - shares for row in moved])
    parameters, covariance = prior.mean.copy(), np.zeros((len(P), len(P)))
    parameters[:2], parameters[P.LOG_TAU] = shares, -math.inf
    covariance[:2, :2] = slopes.T @ slopes
    fit = Fit(parameters, covariance, cost=0.0, excess=1.0, misfit_v=max(drifts_v))
    from_noise = np.zeros_like(covariance)
    from_noise[:2, :2] = slopes[:4].T @ slopes[:4]
    return Solution(replace(fit, covariance=from_noise), fit, grid.period_s)


def _shares(readings: Floats, errors: Floats, circuit: BridgeCircuit) -> Floats:
    """Equation 7, solved for the shares of `model`."""
    battery_1_v, battery_2_v = readings[::2] * (1 + errors[P.GAIN_BATTERY])
    series_ohm = np.array([circuit.series_pos_ohm, circuit.series_neg_ohm])
    feedback_ohm = np.array([circuit.feedback_pos_ohm, circuit.feedback_neg_ohm])
    series = 1 + errors[[P.SERIES_POS, P.SERIES_NEG]]
    measured_v = (circuit.reference_v - readings[1::2]) * series_ohm / feedback_ohm
    across_v = (measured_v - errors[[P.ZERO_POS, P.ZERO_NEG]]) / series
    across_v /= 1 + errors[[P.GAIN_POS, P.GAIN_NEG]]
    alpha_v, beta_v = across_v + circuit.reference_v  # Equations 3 and 6.
    drawn = across_v * series * series_ohm[0] / series_ohm
    nodes = np.array([[alpha_v, alpha_v - battery_1_v], [beta_v + battery_2_v, beta_v]])
    return np.asarray(np.linalg.lstsq(nodes - drawn[:, np.newaxis], -drawn, rcond=None)[0])
