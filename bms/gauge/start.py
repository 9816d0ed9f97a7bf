"""The hypotheses that the filter starts from, given the first voltages.

They try every charge: a single filter would stay wherever it happened to start on a flat curve.
"""

import math
from statistics import median

import numpy as np

from packhal.bms.gauge import states
from packhal.bms.gauge.blocks import Block
from packhal.bms.gauge.circuit import GRID, Response
from packhal.bms.gauge.mixture import Mixture
from packhal.bms.gauge.model import Floats
from packhal.bms.gauge.prior import Prior

GUESSED = 100
"""Added to the origin of a hypothesis whose charge is a guess, while a known one is on trial."""

_GRID_POINTS = 16
_MOST_GUESSES = 80
# In all their covariances together, which bounds the time that a long string takes to start.
_MOST_NUMBERS = 500_000
# Packs are mostly left full, so that is as likely as all other charges together.
_FULL_ODDS = 1.0
_LOADED_C_RATE = 0.03
_RESTED_PAST_C_RATE = 0.05
# A current that flows at the start has probably flowed for some time.
_PAST_SHARE = 0.8
_IMBALANCE_SIGMA = 0.025
# Cells differ by this much at equal charge, through the monitor's error.
_CHANNEL_V = 0.006


def first_guesses(
    prior: Prior, known: Mixture, trust: float, first: Block, response: Response
) -> Mixture:
    """`trust` is the probability that `known` is right about the charge, too."""
    layout, tuning = prior.layout, prior.tuning
    # A restart opens the FETs, so no current then says nothing about the minutes before it.
    unrested = first.rms_c_rate > _LOADED_C_RATE or trust > 0
    sigma = math.hypot(tuning.past_c_rate, first.c_rate / 2) if unrested else _RESTED_PAST_C_RATE
    past_c_rate = _PAST_SHARE * min(max(first.c_rate, -1.0), 1.0)
    known.reset(slice(states.PAST, states.PAST + 1), past_c_rate, sigma**2)
    known.reset(layout.errors, 0.0, np.eye(layout.errors.stop - layout.errors.start))
    guesses = _guesses(prior, known, first, response)
    if not trust:
        return guesses
    known.weights *= trust
    guesses.weights *= 1 - trust
    guesses.origins += GUESSED
    return Mixture.join([known, guesses])


def _guesses(prior: Prior, known: Mixture, first: Block, response: Response) -> Mixture:
    layout, tuning = prior.layout, prior.tuning
    rows = [
        ((point + 0.5) / _GRID_POINTS, 0.6 / _GRID_POINTS, side, 0.5 / _GRID_POINTS)
        for point in range(_GRID_POINTS)
        for side in (-1.0, 1.0)
    ]
    soc, soc_sigma, side, odds = np.array([*rows, (1.0, 0.002, 1.0, _FULL_ODDS)]).T
    volts = np.array(first.cells_v)
    curves_v = np.maximum.accumulate(response.rest_v(known.means), axis=1)
    drop_v = float(response.parts_v[0, len(GRID) // 2])

    # Linearised at a steep end of the curve, a guess would fit any voltage at all.
    sigmas_v = np.sqrt(known.variances[:, states.KNOTS])
    weights = []
    for curve_v, sigma_v in zip(curves_v, sigmas_v, strict=True):
        low_v, high_v = (np.interp(soc + k * (soc_sigma + 0.003), GRID, curve_v) for k in (-1, 1))
        rest_v = np.where(soc == 1, volts.max(), median(volts)) - drop_v
        outside_v = np.maximum(np.maximum(low_v - rest_v, rest_v - high_v), 0)
        slack_v = 0.03 + 2 * abs(drop_v) + np.interp(soc, states.KNOT_SOCS, sigma_v)
        weights.append(odds * (np.exp(-0.5 * (outside_v / slack_v) ** 2) + 1e-12 / (1 + outside_v)))
    # The cut is kind to unlikely cells, which later readings may yet bear out.
    ranks = np.array(weights) * known.weights[:, None] ** 0.3
    most = min(max(_MOST_NUMBERS // layout.size**2, _GRID_POINTS), _MOST_GUESSES)
    belief, guess = np.unravel_index(np.argsort(-ranks, axis=None)[:most], ranks.shape)
    mixture = known.take(belief)
    mixture.reweigh(np.array(weights)[belief, guess])

    full = soc[guess] == 1
    socs = np.array(
        [
            _cells_socs(curves_v[b], soc[g], volts, drop_v)
            for b, g in zip(belief, guess, strict=True)
        ]
    )
    own_sigmas = _IMBALANCE_SIGMA + 0.3 * abs(socs - soc[guess, None])
    own_sigmas[full] = 0.002 + 0.5 * (1 - socs[full])
    apart = own_sigmas[:, None] ** 2 * np.eye(layout.cells) * (layout.cells > 1)
    place(mixture, layout, socs, soc_sigma[guess, None, None] ** 2 + apart)
    mixture.reset(slice(states.SIDE, states.SIDE + 1), side[guess, None], tuning.side**2)
    # A cell can only be full if nothing has been drawn from it yet.
    mixture.means[full, states.PAST] = 0.0
    for state in (states.SIDE, states.PAST):
        mixture.covariances[full, state, state] = 1e-4
    return mixture


def _cells_socs(curve_v: Floats, soc: float, volts: Floats, drop_v: float) -> Floats:
    """Each cell's charge if the pack's middle cell has `soc`, or its highest cell is full."""
    above_v = volts - (volts.max() if soc == 1 else median(volts))
    slack_v = _CHANNEL_V + 0.2 * abs(drop_v)
    above_v -= np.clip(above_v, -slack_v, slack_v)
    socs = np.interp(np.interp(soc, GRID, curve_v) + above_v, curve_v, GRID)
    return np.where(above_v == 0, soc, np.clip(socs, 0, 1))


def place(mixture: Mixture, layout: states.Layout, socs: Floats, covariance: Floats) -> None:
    """Put the cells at `socs`. The depth that this means is as uncertain as the capacity."""
    fades = mixture.means[:, layout.fade]
    depths = (1 - socs) / fades
    mixture.reset(layout.depth, depths, covariance / (fades[:, :, None] * fades[:, None]))
    per_fade, spread = -depths / fades, mixture.covariances
    spread[:, layout.depth] += per_fade[:, :, None] * spread[:, layout.fade]
    spread[:, :, layout.depth] += per_fade[:, None] * spread[:, :, layout.fade]
