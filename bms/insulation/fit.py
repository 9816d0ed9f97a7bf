"""The maximum-likelihood fit of the transient: a linear start, then Gauss-Newton steps.

The errors of the bridge are parameters too, held by their tolerances, so the covariance includes
them and a trace with a transient partly calibrates its own gains. That freedom costs precision
when the parts are in fact exact, so the value comes from a second fit with nominal parts
whenever the trace does not contradict them, and likewise from a third in which a recorded trace
starts settled. The interval always comes from the first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from packhal.bms.insulation.branch import Branch
from packhal.bms.insulation.model import Grid, P, make_grid, respond
from packhal.bms.insulation.noise import (
    Noise,
    denoise,
    excess,
    make_whitener,
    measure_noise,
    misfit_v,
)
from packhal.bms.insulation.trace import Floats, Trace, integral, phases
from packhal.drivers.insulation_bridge import BridgeCircuit

_MAX_ITERATIONS = 30
_MAX_HALVINGS = 8
_CONVERGED = 0.01  # The step, in standard deviations, squared.
_LONGEST_TAU_S = 100.0
_SHORTEST_TAU_PERIODS = 0.05
_LARGEST_LOG_TAU_STEP = 1.0
_NUDGES = np.array([1e-7, 1e-7, 1e-5, 1e-4, 1e-3, *[1e-6] * 5, 1e-3, 1e-3, 1e-8, 1e-8])
# Exact parts pass with a chance of 99.9 % or more: about five of their errors can be observed.
_NOMINAL_CHI_SQUARE = 21.0
_NOMINAL_OFFSET_SIGMAS = 3.5
_REST_CHI_SQUARE = 11.0
_LEAST_SHARE_TO_SETTLE = 0.02  # With next to no leakage, the terminals rest at any voltage.
_DELAYS = [P.CLOSING_DELAY, P.OPENING_DELAY]
_UNIFORM = 1 / math.sqrt(3)


@dataclass(frozen=True, slots=True)
class Fit:
    parameters: Floats
    covariance: Floats
    cost: float
    excess: float
    misfit_v: float


@dataclass(frozen=True, slots=True)
class Prior:
    """A parameter whose `sigma` is 0 stays at its `mean`."""

    mean: Floats
    sigma: Floats


@dataclass(frozen=True, slots=True)
class Solution:
    best: Fit
    """For the values."""

    tolerant: Fit
    """For the intervals."""

    period_s: float


def fit_transient(
    trace: Trace, sides: tuple[Branch, Branch], circuit: BridgeCircuit, poll: Callable[[], None]
) -> Solution:
    """`poll` is called every few milliseconds, and may raise to abandon the fit."""
    battery = denoise(trace.battery_v, sides)
    trace = replace(trace, battery_v=battery.volts)
    grid = make_grid(trace, sides, circuit.reference_v)
    noise = measure_noise(trace, grid, sides, battery.left_v**2)
    prior = make_prior(grid, sides, circuit, battery.noise_v)
    prior.mean[_DELAYS] = prior.sigma[_DELAYS] = trace.switch_time_s / 2
    tolerant = refine(grid, noise, prior, _linear_start(grid, prior), poll)

    def constrained(grid: Grid, prior: Prior, start: Floats) -> Fit:
        if trace.edges_s is None:  # Take each edge to be midway between its samples.
            grid = replace(grid, window_s=grid.window_s * grid.observed)
        noise = measure_noise(trace, grid, sides, battery.left_v**2)
        return refine(grid, noise, prior, start, poll, fixed_excess=tolerant.excess)

    prior = _nominal(prior, sides)
    best = constrained(grid, prior, np.where(prior.sigma > 0, tolerant.parameters, prior.mean))
    if best.cost - tolerant.cost > _NOMINAL_CHI_SQUARE:
        return Solution(tolerant, tolerant, grid.period_s)
    leaks = best.parameters[P.POS] + best.parameters[P.NEG] > _LEAST_SHARE_TO_SETTLE
    if leaks and trace.edges_s is None and not (trace.s1[0] or trace.s2[0]):
        start = best.parameters.copy()
        start[P.START] = prior.mean[P.START] = 0.0
        # The battery may have begun to move just before the first sample.
        moved_v = trace.battery_v[1] - trace.battery_v[0]
        prior.sigma[P.START] = math.hypot(battery.noise_v, moved_v) / 2 + _NUDGES[P.START]
        rested = constrained(
            make_grid(trace, sides, circuit.reference_v, from_rest=True), prior, start
        )
        best = rested if rested.cost - best.cost < _REST_CHI_SQUARE else best
    return Solution(best, tolerant, grid.period_s)


def make_prior(
    grid: Grid, sides: tuple[Branch, Branch], circuit: BridgeCircuit, battery_noise_v: float = 0.0
) -> Prior:
    """Next to nothing about the battery; for the bridge, errors uniform within their limits."""
    mean, sigma = np.zeros(len(P)), np.zeros(len(P))
    battery_v = grid.battery_v[0]
    mean[: P.START + 1] = 0.3, 0.3, math.log(grid.period_s), 0.5, battery_v / 2
    sigma[: P.START + 1] = 10.0, 10.0, 10.0, _UNIFORM / 2, 2 * battery_v
    sigma[[P.SERIES_POS, P.SERIES_NEG]] = circuit.resistor_tolerance * _UNIFORM
    sigma[P.GAIN_BATTERY] = circuit.battery_tolerance * _UNIFORM
    for side, gain, zero in zip(
        sides, (P.GAIN_POS, P.GAIN_NEG), (P.ZERO_POS, P.ZERO_NEG), strict=True
    ):
        open_loop = (1 + 1 / side.gain) / circuit.amplifier_gain  # Equations 17 and 18.
        sigma[gain] = math.hypot(circuit.resistor_tolerance, open_loop) * _UNIFORM
        # The resting output measures the offset and bias terms of equations 9 to 14, but for the
        # offset's part in the voltage across the series resistor.
        unmeasured_v = math.hypot(circuit.amplifier_offset_v, circuit.adc_linearity_v * side.gain)
        mean[zero] = -side.offset_v * side.gain
        # Smoothing leaves the battery's mean over a phase as uncertain as it was.
        battery_mean_v = battery_noise_v / math.sqrt(side.closed.sum())
        sigma[zero] = math.hypot(
            side.offset_sigma_v * side.gain, unmeasured_v * _UNIFORM, battery_mean_v / 2
        )
    return Prior(mean, sigma)


def _nominal(prior: Prior, sides: tuple[Branch, Branch]) -> Prior:
    mean, sigma = prior.mean.copy(), prior.sigma.copy()
    sigma[P.SERIES_POS : P.ZERO_NEG + 1] = 0.0
    for side, zero in zip(sides, (P.ZERO_POS, P.ZERO_NEG), strict=True):
        if abs(side.offset_v) < _NOMINAL_OFFSET_SIGMAS * side.offset_sigma_v:
            mean[zero] = 0.0
    return Prior(mean, sigma)


def _linear_start(grid: Grid, prior: Prior) -> Floats:
    """Least squares on the node equation integrated over each phase, with equal branches."""
    zero_v = np.where(grid.s2, prior.mean[P.ZERO_NEG], prior.mean[P.ZERO_POS])
    terminal_v = grid.measured_v - zero_v + grid.reference_v
    blocks = []
    for negative, closed in enumerate((grid.s1, grid.s2)):
        for phase in phases(closed & grid.observed):
            time_s, battery_v = grid.time_s[phase], grid.battery_v[phase]
            positive_v = terminal_v[phase] + negative * battery_v
            reference = grid.reference_v * time_s
            battery = integral(battery_v, time_s)
            terms = (
                -reference - negative * battery,
                -reference + (1 - negative) * battery,
                -positive_v,
                battery_v,
                integral(terminal_v[phase], time_s) - reference,
            )
            block = np.column_stack(terms)
            blocks.append(block - block.mean(axis=0))  # Takes out the phase's constant.
    rows = np.concatenate(blocks)
    pos, neg, tau_s, _ = np.linalg.lstsq(rows[:, :4], rows[:, 4], rcond=None)[0]
    # With no transient in the trace that time constant is noise, so try a quick circuit too.
    settled = np.linalg.lstsq(rows[:, :2], rows[:, 4], rcond=None)[0]
    starts = np.array([prior.mean, prior.mean])
    starts[:, :2] = np.clip([(pos, neg), settled], 0.0, 1.0)
    quick_s = grid.period_s / 2
    starts[:, P.LOG_TAU] = np.log([min(max(tau_s, quick_s), _LONGEST_TAU_S), quick_s])
    first = int(np.argmax(grid.observed))
    starts[:, P.START] = terminal_v[first] + grid.s2[first] * grid.battery_v[first]
    errors_v = (respond(grid, starts).predicted_v - grid.measured_v)[:, grid.observed]
    return np.asarray(starts[np.argmin(np.abs(errors_v).sum(axis=1))])


def refine(
    grid: Grid,
    noise: Noise,
    prior: Prior,
    parameters: Floats,
    poll: Callable[[], None],
    fixed_excess: float | None = None,
) -> Fit:
    """Go downhill from `parameters`; the weights follow them from one step to the next."""
    for _ in range(_MAX_ITERATIONS):
        poll()
        fit, better = _step(grid, noise, prior, parameters, fixed_excess)
        if better is None:
            break
        parameters = better
    return fit


def _step(
    grid: Grid, noise: Noise, prior: Prior, parameters: Floats, fixed_excess: float | None
) -> tuple[Fit, Floats | None]:
    """The fit at `parameters`, and better ones unless these are as good as any."""
    free = prior.sigma > 0
    sigma = prior.sigma[free]
    response = respond(grid, np.vstack([parameters, parameters + np.diag(_NUDGES)[free]]))
    whitener = make_whitener(grid, noise, parameters, response)
    predicted_v = response.predicted_v
    slopes = (predicted_v[1:] - predicted_v[0]) * (sigma / _NUDGES[free])[:, np.newaxis]
    whitened = whitener.whiten(np.vstack([grid.measured_v - predicted_v[0], slopes]))
    residuals, jacobian = whitened[0], whitened[1:]
    scale = fixed_excess or excess(residuals)

    def pull(trial: Floats) -> Floats:
        return np.asarray((prior.mean - trial)[free] / sigma)

    def cost(trial: Floats, errors: Floats) -> float:
        return float(errors @ errors / scale + pull(trial) @ pull(trial))

    # In units of the priors' sigmas the matrix is at least the identity, so it always inverts.
    strengths, directions = np.linalg.eigh(jacobian @ jacobian.T / scale)
    inverse = directions / (np.maximum(strengths, 0) + 1) @ directions.T
    gradient = jacobian @ residuals / scale + pull(parameters)
    covariance = np.zeros((len(P), len(P)))
    covariance[np.ix_(free, free)] = inverse * np.outer(sigma, sigma)
    misfit = misfit_v(residuals, whitener.sigma_v)
    fit = Fit(parameters, covariance, cost(parameters, residuals), scale, misfit)

    step = np.zeros(len(P))
    step[free] = inverse @ gradient * sigma
    step /= max(1.0, abs(step[P.LOG_TAU]) / _LARGEST_LOG_TAU_STEP)
    for halvings in range(_MAX_HALVINGS if gradient @ inverse @ gradient > _CONVERGED else 0):
        trial = _bounded(parameters + step / 2**halvings, grid)
        errors_v = grid.measured_v - respond(grid, trial[np.newaxis]).predicted_v
        if cost(trial, whitener.whiten(errors_v)[0]) < fit.cost - _CONVERGED / 10:
            return fit, trial
    return fit, None


def _bounded(parameters: Floats, grid: Grid) -> Floats:
    limits = np.log([_SHORTEST_TAU_PERIODS * grid.period_s, _LONGEST_TAU_S])
    parameters[P.LOG_TAU] = np.clip(parameters[P.LOG_TAU], *limits)
    return parameters
