"""The equations of the equivalent circuit, for the gauge and for the fit alike.

    voltage = rest(soc, T) + hysteresis(soc) * side + sum of resistance(soc) * drive

Each drive depends on the current and the temperature alone, so cells in series share them:
an ohmic one, a Butler-Volmer one, and four lags of which the slower three saturate. Currents are
C-rates and resistances ohms times rated Ah, so that one model serves any size of pack.
"""

import math
import operator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from packhal.bms.gauge.blocks import Block
from packhal.bms.gauge.model import CURVE_POINTS, RESISTANCE_SOCS, FittedCell, Floats, coldness
from packhal.bms.gauge.states import HYSTERESIS, KNOT_SOCS

SOCS = np.linspace(0.0, 1.0, CURVE_POINTS)
# The branches before this one answer within seconds, and the lags from it on saturate.
FIRST_SLOW = 3

# The curve goes straight on beyond its ends, so that a voltage there still has a slope.
_BEYOND = 10
GRID = np.arange(-_BEYOND, CURVE_POINTS + _BEYOND) / (CURVE_POINTS - 1)
_KNOT_SHARES = np.array([np.interp(GRID, KNOT_SOCS, unit) for unit in np.eye(len(KNOT_SOCS))])
NEAR_EMPTY_SHARE = np.clip(1 - GRID / 0.3, 0, 1) ** 2
# A start under load is linearised about a current of this size.
_TYPICAL_PAST_C_RATE = 0.2


def saturate(c_rate: Floats, knee_c_rate: float) -> Floats:
    """Linear below the knee and logarithmic above it."""
    return knee_c_rate * np.arcsinh(c_rate / knee_c_rate)


def thermal_share(soc: Floats) -> Floats:
    """Full is where the charger stops, at any temperature."""
    return np.clip((1 - soc) / 0.05, 0, 1)


def swing_left(soc: Floats, width: float) -> Floats:
    """A slow discharge from full crosses the hysteresis itself, so the rest curve holds it."""
    return np.clip((1 - soc) / width, 0.01, 1)


def charge_side(side: ArrayLike, swing: Floats) -> Floats:
    """The share of the hysteresis that shows: 0 after a long discharge, 1 after a charge."""
    return np.maximum(1 - np.subtract(1, side) / swing, 0)


class Response(NamedTuple):
    """What the model's cell would show during one block, at each state of charge of `GRID`."""

    base_v: Floats
    """At rest, without hysteresis."""

    corrections: Floats
    """What a unit of each state up to `HYSTERESIS` adds to the rest voltage."""

    parts_v: Floats
    """Rows: the fast, the medium and the slow overpotential; what a unit C-rate before the start
    would have left; the size of the recent fast swings; half the open range of the hysteresis;
    `NEAR_EMPTY_SHARE`."""

    volts_per_c_rate: float
    surface_c_rate: float
    """The recent current, weighted by how slow diffusion is at this temperature."""

    def rest_v(self, means: Floats) -> Floats:
        """The rest curve, as each of these state vectors corrects it."""
        curves_v: Floats = means[..., : HYSTERESIS + 1] @ self.corrections
        curves_v += self.base_v + self.corrections[HYSTERESIS]
        return curves_v


class Circuit:
    """Each `Response` shares its arrays with the next, so it holds only until then."""

    def __init__(self, model: FittedCell) -> None:
        self._model = model
        self._activations_k = [branch.activation_k for branch in model.branches]
        self._ohm_ah = model.rated_ah * np.array(
            [np.interp(GRID, RESISTANCE_SOCS, branch.ohm) for branch in model.branches]
        )
        self._middle_ohm_ah: list[float] = self._ohm_ah[:, len(GRID) // 2].tolist()
        rest_v, beyond = np.array(model.rest_v), np.arange(1, _BEYOND + 1)
        below_v = rest_v[0] - (rest_v[1] - rest_v[0]) * beyond[::-1]
        above_v = rest_v[-1] + (rest_v[-1] - rest_v[-2]) * beyond
        self._rest_v = np.concatenate([below_v, rest_v, above_v])
        self._rest_v_per_k = model.rest_v_per_k * thermal_share(GRID)
        self._hysteresis_v = np.pad(model.hysteresis_v, _BEYOND, "edge")
        self._swing = swing_left(GRID, model.hysteresis_width)
        self._corrections = np.vstack([_KNOT_SHARES, np.zeros_like(GRID)])
        self._parts_v = np.zeros((7, len(GRID)))
        self._parts_v[6] = NEAR_EMPTY_SHARE
        self._sides = (-1.0, -1.0)

    def pulse_ohm_ah(self) -> float:
        """The fast branches in a 10 s pulse, at half charge and 25 °C."""
        ohmic, kinetic, lag = self._middle_ohm_ah[:FIRST_SLOW]
        return ohmic + kinetic + lag * (1 - math.exp(-1))

    def respond(self, block: Block) -> Response:
        if block.sides != self._sides:
            self._sides = low, high = block.sides
            low_v = high_v = self._hysteresis_v * charge_side(low, self._swing)
            if high > low:
                high_v = self._hysteresis_v * charge_side(high, self._swing)
            self._corrections[HYSTERESIS] = (low_v + high_v) / 2
            self._parts_v[5] = (high_v - low_v) / 2

        factors, knee = self._factors(block.temperature_c), self._model.saturation_c_rate
        weights = self._weights(factors, block.c_rate, block.kinetic, block.lags)
        past = [0.0, 0.0, factors[2] * block.unforgotten[0]]
        swings = [factor * block.recent_c_rate for factor in factors[:FIRST_SLOW]]
        slopes = factors[:FIRST_SLOW]
        for factor, lag, left in zip(
            factors[FIRST_SLOW:], block.lags[1:], block.unforgotten[1:], strict=True
        ):
            steepness = math.hypot(1, factor * lag / knee)
            typical = factor * left * _TYPICAL_PAST_C_RATE / knee
            past.append(factor * left / math.hypot(steepness, typical))
            slopes.append(factor / steepness)
        np.dot([*weights, past, [*swings, 0.0, 0.0, 0.0]], self._ohm_ah, out=self._parts_v[:5])
        return Response(
            self._rest_v + self._rest_v_per_k * (block.temperature_c - 25),
            self._corrections,
            self._parts_v,
            sum(map(operator.mul, slopes, self._middle_ohm_ah)),
            factors[FIRST_SLOW] * (block.lags[1] + block.lags[2]) / 2,
        )

    def under_load(self, mean: float, peak: float, temperature_c: float) -> tuple[Floats, float]:
        """The fast, medium and slow overpotentials at the peaks of a lasting load, given as
        C-rates, and its `Response.surface_c_rate`."""
        factors, knee = self._factors(temperature_c), self._model.kinetic_c_rate
        kinetic = knee * math.asinh(factors[1] * peak / knee)
        lags = [peak, (peak + 2 * mean) / 3, mean, mean]
        parts_v = np.dot(self._weights(factors, peak, kinetic, lags), self._ohm_ah)
        return parts_v, factors[FIRST_SLOW] * (lags[1] + lags[2]) / 2

    def _factors(self, temperature_c: float) -> list[float]:
        cold = coldness(temperature_c)
        return [math.exp(activation_k * cold) for activation_k in self._activations_k]

    def _weights(
        self, factors: list[float], c_rate: float, kinetic: float, lags: list[float]
    ) -> list[list[float]]:
        """What each branch's resistance is multiplied by in the three overpotentials."""
        knee = self._model.saturation_c_rate
        medium, *slow = [
            knee * math.asinh(factor * lag / knee)
            for factor, lag in zip(factors[FIRST_SLOW:], lags[1:], strict=True)
        ]
        return [
            [factors[0] * c_rate, kinetic, factors[2] * lags[0], 0.0, 0.0, 0.0],
            [0.0, 0.0, 0.0, medium, 0.0, 0.0],
            [0.0, 0.0, 0.0, 0.0, *slow],
        ]
