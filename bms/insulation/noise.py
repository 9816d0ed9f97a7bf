"""The noise in a trace, and how the differences from its circuit are weighed.

The differences are not white: noise on the battery channel goes through the circuit, and a switch
or a step of the battery that falls between two samples leaves an error that fades with the time
constant. A scalar Kalman filter turns them into independent innovations of known variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from packhal.bms.insulation.branch import Branch, white_noise
from packhal.bms.insulation.model import Grid, P, Response, recur
from packhal.bms.insulation.plausibility import moving_sum
from packhal.bms.insulation.trace import Flags, Floats, Trace

_UNIFORM_VARIANCE = 1 / 12
_BLOCK = 32
_MISFIT_WINDOWS = (1, 8, 64)
_MISFIT_SIGMAS = 6.0
_MEDIAN_OF_SQUARES = 0.455  # Of a unit normal variable.
_COST_OF_A_TERM = 4.0  # In variances of the noise.
_SMOOTH_FRACTION = 0.25


@dataclass(frozen=True, slots=True)
class Battery:
    volts: Floats

    noise_v: float
    """Of one sample as it was measured."""

    left_v: float
    """The RMS noise that is still in `volts`."""


def denoise(battery_v: Floats, sides: tuple[Branch, Branch]) -> Battery:
    """Drop the top of the spectrum if it holds noise only; steps and fast ripple are left alone.

    Left in, the noise makes a fit prefer whichever time constant filters it best.
    """
    count = len(battery_v)
    index = np.arange(count)
    line_v = np.polyval(np.polyfit(index, battery_v, 1), index)
    spectrum = np.fft.rfft(np.pad(battery_v - line_v, (0, count), mode="symmetric"))
    power = np.abs(spectrum[:count]) ** 2 / (2 * count)
    # Steps inflate the first figure and ripple the second. What is far above the outputs' own
    # noise is taken for real movement, which they follow.
    noise_v = min(
        math.sqrt(np.median(power[count // 2 :]) / _MEDIAN_OF_SQUARES),
        white_noise(battery_v),
        2 * max(side.noise_v * side.gain for side in sides),
    )
    dropped = np.cumsum(power[::-1])[::-1]
    kept = int(np.argmin(dropped + _COST_OF_A_TERM * noise_v**2 * index))
    if kept > _SMOOTH_FRACTION * count:
        return Battery(battery_v, noise_v, noise_v)
    spectrum[kept:] = 0
    smooth_v = line_v + np.fft.irfft(spectrum)[:count]
    return Battery(smooth_v, noise_v, noise_v * math.sqrt((kept + 2) / count))


@dataclass(frozen=True, slots=True)
class Noise:
    """Variances, in volts squared at the terminals."""

    output: Floats
    battery: float

    between: Floats
    """Of the battery's mean between two nodes, where it is not smooth."""


def measure_noise(trace: Trace, grid: Grid, sides: tuple[Branch, Branch], battery: float) -> Noise:
    pos, neg = ((side.noise_v * side.gain) ** 2 for side in sides)
    rises_v = np.pad(np.diff(trace.battery_v), 1, mode="edge")
    kinks = (np.diff(rises_v, 2) / 2) ** 2  # White noise gives these 5 times its variance.
    between = np.maximum(kinks - 9 * 5 * battery, 0) * _UNIFORM_VARIANCE
    middles_s = trace.time_s[-1] - grid.time_s[-1] + (grid.time_s[1:] + grid.time_s[:-1]) / 2
    interval = np.searchsorted(trace.time_s, middles_s).clip(1, len(between)) - 1
    return Noise(np.where(grid.s2, neg, pos), battery, between[interval])


@dataclass(frozen=True, slots=True)
class Whitener:
    decay: Floats
    gain: Floats
    observed: Flags

    sigma_v: Floats
    """Of each observed innovation."""

    def whiten(self, errors_v: Floats) -> Floats:
        """Rows of errors at all nodes become rows of unit noise at the observed ones."""
        forcing = self.gain * errors_v[:, :-1]
        expected_v = recur(self.decay - self.gain, forcing, np.zeros((len(errors_v), 1)))
        return np.asarray((errors_v - expected_v)[:, self.observed] / self.sigma_v)


def make_whitener(grid: Grid, noise: Noise, parameters: Floats, response: Response) -> Whitener:
    """For the first row of `response`."""
    decay, from_start, from_end = response.decay[0], response.from_start[0], response.from_end[0]
    # A sample's battery noise reaches its own output, and the state of the next node.
    carried = np.concatenate([[0.0], from_end])
    to_output = carried + response.direct[0]
    to_state = decay * carried[:-1] + from_start
    slope = np.diff(response.positive_v[0] - grid.s2 * grid.battery_v, prepend=0.0)[1:]
    jitter_v = np.append(slope / np.maximum(np.diff(grid.time_s), grid.period_s), 0.0)
    jitter_v[grid.edges - 1] = 0.0
    output = noise.output + to_output**2 * noise.battery
    output += (jitter_v * grid.window_s) ** 2 * _UNIFORM_VARIANCE
    process = to_state**2 * noise.battery + (from_start + from_end) ** 2 * noise.between
    process[grid.edges - 1] += _edge_variance(grid, parameters, response)
    shared = to_state * to_output[:-1] * noise.battery
    gain, variance = _kalman(decay, process, shared, output, grid.observed)
    return Whitener(decay, gain, grid.observed, np.sqrt(variance[grid.observed]))


def _edge_variance(grid: Grid, parameters: Floats, response: Response) -> Floats:
    """The branch's current flows for a little more or less time than is assumed."""
    edges = grid.edges
    on_negative = grid.s2[edges] | grid.s2[edges - 1]
    terminal_v = response.positive_v[0, edges] - on_negative * grid.battery_v[edges]
    branch = 1 - parameters[P.POS] - parameters[P.NEG]
    fraction = np.minimum(grid.window_s[edges] / math.exp(parameters[P.LOG_TAU]), 1.0)
    return np.asarray((branch * terminal_v * fraction) ** 2 * _UNIFORM_VARIANCE)


def _kalman(
    decay: Floats, process: Floats, shared: Floats, output: Floats, observed: Flags
) -> tuple[Floats, Floats]:
    gains, variances = [], []
    state = 0.0
    columns = (decay, process, shared, output[:-1], observed[:-1])
    for a, q, s, r, seen in zip(*(column.tolist() for column in columns), strict=True):
        variance = state + r
        gain = (a * state + s) / variance if seen else 0.0
        state = a * a * state + q - gain * gain * variance
        gains.append(gain)
        variances.append(variance)
    return np.array(gains), np.array([*variances, state + output[-1]])


def excess(residuals: Floats) -> float:
    """How many times too small the variances are, counting slow errors at their true weight."""
    ratio = float(np.mean(residuals**2))
    blocks = len(residuals) // _BLOCK
    if blocks:
        sums = residuals[-blocks * _BLOCK :].reshape(blocks, _BLOCK).sum(axis=1)
        slow = float(np.mean(sums**2)) / _BLOCK
        if slow > 1 + 3 * math.sqrt(2 / blocks):
            ratio = max(ratio, slow)
    return max(ratio, 1.0)


def misfit_v(residuals: Floats, sigma_v: Floats) -> float:
    """The largest error, brief or slow, beyond what noise explains."""
    noise_v = sigma_v * max(1.0, white_noise(residuals))
    return max(
        float(
            np.max(
                np.abs(moving_sum(residuals * sigma_v, count))
                - _MISFIT_SIGMAS * np.sqrt(moving_sum(noise_v**2, count))
            )
        )
        / count
        for count in _MISFIT_WINDOWS
        if count <= len(residuals)
    )
