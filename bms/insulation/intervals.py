"""From fitted shares to ohms and farads, with intervals that may be open at either end."""

import math

import numpy as np

from packhal.bms.insulation.fit import Fit, Solution
from packhal.bms.insulation.model import P
from packhal.bms.insulation.result import Estimate

_Z_95 = 1.96
# A share or a time constant counts as observed once it is this many sigmas above 0.
_OBSERVED_SIGMAS = 4.0
_WIDEST_SHORT = 0.05  # Of the series resistor.


def resistance(solution: Solution, side: P, series_ohm: float) -> Estimate:
    """`series_ohm` × the branch's share / the share of `side`."""
    low, high = _fieller(solution.tolerant, side)
    branch, share, covariance = _ratio_terms(solution.best, side)
    # Beside a dead short both terms are all but nil, and their ratio is anything.
    hidden = low == 0 and high > _WIDEST_SHORT
    if hidden or share <= _OBSERVED_SIGMAS * math.sqrt(covariance[1][1]):
        return _estimate(None, low, high, series_ohm)
    return _estimate(max(branch / share, 0.0), low, high, series_ohm)


def likeliest_ohm(solution: Solution, side: P, series_ohm: float) -> float:
    """The best fit's resistance, even where it is too uncertain to be given as a value."""
    branch, share, _ = _ratio_terms(solution.best, side)
    return series_ohm * max(branch, 0.0) / share if share > 0 else math.inf


def time_constant_s(solution: Solution) -> float | None:
    """None if it is below the sample period, or the trace has no transient to show it."""
    best = solution.best
    tau_s = math.exp(best.parameters[P.LOG_TAU])
    sharp = best.covariance[P.LOG_TAU, P.LOG_TAU] < _OBSERVED_SIGMAS**-2
    return tau_s if sharp and tau_s >= solution.period_s else None


def capacitance(solution: Solution, series_ohm: float) -> Estimate:
    """The time constant / (`series_ohm` × the branch's share)."""
    tolerant = solution.tolerant
    branch, _, covariance = _ratio_terms(tolerant, P.POS)
    margin = _Z_95 * math.sqrt(covariance[0][0])
    best_branch = _ratio_terms(solution.best, P.POS)[0]
    if min(branch, best_branch) <= margin or tolerant.parameters[P.LOG_TAU] == -math.inf:
        return Estimate()
    tau_s = time_constant_s(solution)
    fitted_s = math.exp(tolerant.parameters[P.LOG_TAU])
    if tau_s is None:
        # A switch always starts a transient, so one that cannot be seen is quick.
        longest_s = 2 * max(solution.period_s, fitted_s)
        return _estimate(None, 0.0, longest_s / (branch - margin), 1 / series_ohm)
    slopes = np.zeros(len(P))
    slopes[[P.POS, P.NEG, P.LOG_TAU]] = 1 / branch, 1 / branch, 1.0
    spread = math.exp(min(_Z_95 * math.sqrt(slopes @ tolerant.covariance @ slopes), 10.0))
    centre = fitted_s / branch
    return _estimate(tau_s / best_branch, centre / spread, centre * spread, 1 / series_ohm)


def _ratio_terms(fit: Fit, side: P) -> tuple[float, float, list[list[float]]]:
    """The branch's share, that of `side`, and their covariance."""
    pos, neg = fit.parameters[:2].tolist()
    mixing = np.array([[-1.0, -1.0], [side == P.POS, side == P.NEG]])
    covariance = mixing @ fit.covariance[:2, :2] @ mixing.T
    np.fill_diagonal(covariance, np.abs(covariance.diagonal()))
    return 1 - pos - neg, pos if side == P.POS else neg, covariance.tolist()


def _fieller(fit: Fit, side: P) -> tuple[float, float]:
    """The span of the ratios r ≥ 0 for which top − r × bottom may well be 0 (Fieller's theorem)."""
    top, bottom, ((top_var, both), (_, bottom_var)) = _ratio_terms(fit, side)
    # Neither can be negative, and an estimate that is must not tighten the bound.
    top, bottom = max(top, 0.0), max(bottom, 0.0)
    a = bottom**2 - _Z_95**2 * bottom_var
    b = top * bottom - _Z_95**2 * both
    c = top**2 - _Z_95**2 * top_var
    root = math.sqrt(max(b * b - a * c, 0.0))
    low = c / (b + root) if c > 0 and b + root > 0 else 0.0
    return low, (b + root) / a if a > 0 else math.inf


def _estimate(value: float | None, low: float, high: float, unit: float) -> Estimate:
    if value is not None:
        low, high = min(low, value), max(high, value)
    return Estimate(
        None if value is None else value * unit,
        low * unit,
        None if high == math.inf else high * unit,
    )
