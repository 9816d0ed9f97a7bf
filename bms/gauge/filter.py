"""The estimator: a Gaussian-sum Kalman filter over the whole pack, advanced a block at a time.

The rest curve is among its states. So a voltage at a charge that the pack has not seen before
teaches the curve, and only a voltage at a familiar charge corrects the count.

The model's passing errors are states too, which fade with charge and time. Taken for white noise,
they would make the filter surer with every reading of the same wrong voltage.
"""

import math

import numpy as np

from packhal.bms.gauge import states as st
from packhal.bms.gauge.blocks import Block
from packhal.bms.gauge.circuit import GRID, Circuit
from packhal.bms.gauge.detectors import QuietDetector
from packhal.bms.gauge.mixture import Mixture
from packhal.bms.gauge.model import CURVE_POINTS, Floats, coldness
from packhal.bms.gauge.prior import Prior
from packhal.bms.gauge.start import GUESSED, first_guesses

SLOW_FOLLOWS_FAST = 0.5
"""A cell whose fast resistance is high has a high slow one too, by this share."""

_ERROR_HOURS = 5.0
_SHIFT_SPAN = 0.3
_MAX_DEPTH_VARIANCE = 0.3**2
# How much a variance grows in an hour, or while one capacity's worth of charge moves.
_OFFSET_WALK_PER_HOUR = 2e-9
_DEPTH_WALK = 0.004**2
_FADE_WALK = 0.005**2
_SELF_DISCHARGE_WALK_PER_HOUR = 1e-8
_RELEARN_SHARE = 0.002

_ZERO_SIGMA_C_RATE = 0.0003
# How likely a real current is to give a quiet reading, as a density over the C-rate: a standby
# drain is common, and a trickle of charge is rare. An offset that has never been measured gets
# the benefit of the doubt, as taking one for a drain does the more harm.
_DRAIN = 8.0
_DRAIN_ONCE_ZEROED = 100.0
_TRICKLE = 1.0
_KNOWN_OFFSET_C_RATE = 0.003
_FULL_SIGMA = 0.003
_MOST_HYPOTHESES = 24
_SIMPLIFY_EVERY = 12
_HABIT_S = 300.0
_DIRECTION_CHARGE = 0.01
_OTHER_SIDE_ODDS = 1 / 9
_SIGMA_POINTS = np.array([-1.0, 0.0, 1.0])[:, None, None]
# The slope is taken over no more than this either way; the hypotheses cover wider doubts.
_MOST_REACH = 0.05


class PackFilter:
    """Starts from `known`, as far as `trust` goes, with the first block that has voltages."""

    def __init__(self, prior: Prior, known: Mixture, trust: float, first: Block) -> None:
        self._prior = prior
        self._layout = layout = prior.layout
        self.circuit = Circuit(prior.model)
        self.response = self.circuit.respond(first)
        self.mixture = first_guesses(prior, known, trust, first, self.response)
        self.misfit = 1.0
        """The recent mean squared surprise, in sigmas: about 1 or less while the model holds."""
        self.contradicted = False
        """The voltages spoke against the charge that it started from."""
        self._quiet = QuietDetector()
        self._quiet_c_rate = math.inf
        self._drain = _DRAIN
        self._blocks, self._simplify_at = 0, _SIMPLIFY_EVERY
        self._age_s = self._charge = 0.0
        self._side_is_open = not trust
        self._walk, self._hourly_walk = self._walks()
        self._keeps = np.ones(layout.size)
        self._cell_index = np.arange(layout.cells)
        self._lowest, self._highest = np.full((2, layout.size), [[-10.0], [10.0]])
        for state, low, high in (
            (slice(st.HYSTERESIS, st.NEAR_EMPTY + 1), -1.0, 20.0),
            (st.DIFFUSION, -0.03, 0.3),
            (st.OFFSET, -0.1, 0.1),
            (layout.depth, -0.005, 5.0),
            (layout.fade, *st.FADE_RANGE),
            (layout.resistance, -0.9, 50.0),
        ):
            self._lowest[state], self._highest[state] = low, high
        if first.zero is not None:
            self._observe_zero(*first.zero)
        self._compare_voltages(first)
        self._tidy()

    def advance(self, block: Block) -> None:
        self._predict(block)
        self._guess_the_past(block)
        if block.zero is not None:
            self._observe_zero(*block.zero)
        if block.cells_v is not None:
            if block.counted_s == block.seconds:
                reading = self._quiet.add(block.seconds, block.c_rate, block.rms_c_rate)
                if reading is not None:
                    self._observe_quiet(reading)
            self.response = self.circuit.respond(block)
            self._compare_voltages(block)
            self._blocks += 1
        self._tidy()

    def sigmas(self, cell: int) -> tuple[float, float]:
        """Of a cell's state of charge, and of its depth."""
        mixture, layout = self.mixture, self._layout
        states = slice(layout.depth.start + cell, layout.resistance.start, layout.cells)
        depth, fade = self.mean[states].tolist()
        apart = mixture.means[:, states] - self.mean[states]
        spreads = mixture.covariances[:, states, states] + apart[:, :, None] * apart[:, None]
        of_depth, both, _, of_fade = (mixture.weights @ spreads.reshape(-1, 4)).tolist()
        of_soc = fade * (fade * of_depth + 2 * depth * both) + depth * depth * of_fade
        # Voltages that keep surprising the filter show that it is surer than it should be.
        widening = max(self.misfit, 1.0)
        unmodelled = (self._prior.tuning.gain * depth) ** 2 + _FULL_SIGMA**2
        return (
            math.sqrt(abs(of_soc) * widening + unmodelled),
            math.sqrt(abs(of_depth) * widening + unmodelled),
        )

    def _observe_zero(self, c_rate: float, seconds: float) -> None:
        mixture, variance = self.mixture, _ZERO_SIGMA_C_RATE**2 * (1 + 4 / seconds)
        squared = (c_rate - mixture.means[:, st.OFFSET]) ** 2
        spread = mixture.variances[:, st.OFFSET] + variance
        mixture.reweigh((np.exp(-0.5 * squared / spread) + 1e-3) / np.sqrt(spread))
        self._drain = _DRAIN_ONCE_ZEROED
        # An offset that has jumped says nothing about the charge counted before.
        mixture.covariances[:, st.OFFSET, st.OFFSET] += (squared > 9 * spread) * squared
        mixture.observe_state(st.OFFSET, c_rate, variance)

    def observe_soc(self, cell: int, soc: float, sigma: float) -> None:
        """Something other than the voltage says that a cell, counted from 0, is at `soc`."""
        mixture, depths = self.mixture, self._layout.depth
        state, variance = depths.start + cell, sigma**2 + _FULL_SIGMA**2
        depth = (1 - soc) / mixture.means[:, self._layout.fade.start + cell]
        squared = (depth - mixture.means[:, state]) ** 2
        spread = mixture.variances[:, state] + variance
        mixture.reweigh((1 + squared / (spread + 1e-4) / 4) ** -2.5 / np.sqrt(spread + 1e-4))
        # What the known errors cannot explain must have been miscounted.
        mixture.covariances[:, depths, depths] += np.maximum(squared / 4 - spread, 0)[:, None, None]
        mixture.observe_state(state, depth, variance)
        self._tidy()

    def _walks(self) -> tuple[Floats, Floats]:
        """The covariance that is added for each capacity's worth of charge, and each hour."""
        prior, layout = self._prior, self._layout
        own = np.eye(layout.cells)
        walk, hourly = np.zeros((2, layout.size, layout.size))
        lasting = slice(st.OFFSET)
        walk[lasting, lasting] = _RELEARN_SHARE * prior.beliefs().covariances[0, lasting, lasting]
        walk[layout.depth, layout.depth] = _DEPTH_WALK * (1 + 0.02 * own)
        walk[layout.fade, layout.fade] = _FADE_WALK * (0.8 + 0.2 * own)
        resistance = prior.tuning.resistance_walk**2 * (0.95 + 0.05 * own)
        walk[layout.resistance, layout.resistance] = resistance
        hourly[st.OFFSET, st.OFFSET] = _OFFSET_WALK_PER_HOUR
        hourly[layout.depth, layout.depth] = _SELF_DISCHARGE_WALK_PER_HOUR * (1 + own)
        return walk, hourly

    def _predict(self, block: Block) -> None:
        tuning, layout = self._prior.tuning, self._layout
        means, spread, depth = self.mixture.means, self.mixture.covariances, layout.depth
        hours, counted_h, moved = block.seconds / 3600, block.counted_s / 3600, abs(block.charge)
        means[:, depth] += counted_h * means[:, st.OFFSET, None] - block.charge
        if block.bled is not None:
            means[:, depth] += block.bled
        spread[:, depth] += counted_h * spread[:, st.OFFSET, None]
        spread[:, :, depth] += counted_h * spread[:, :, st.OFFSET, None]

        rest = math.exp(-moved / tuning.rest_span - hours / _ERROR_HOURS)
        load, shift = (
            math.exp(-moved / tuning.load_span),
            math.exp(-moved / _SHIFT_SPAN - hours / _ERROR_HOURS),
        )
        keeps = np.array([load, rest, shift] + [shift] * layout.cells)
        errors = layout.errors
        self._keeps[errors] = keeps
        means *= self._keeps
        spread *= self._keeps[:, None] * self._keeps
        noise = moved * self._walk + hours * self._hourly_walk
        noise.ravel()[:: layout.size + 1][errors] = 1 - keeps * keeps
        if counting := block.charge_variance + block.unseen_variance:
            noise[depth, depth] += min(counting, _MAX_DEPTH_VARIANCE)
        spread += noise

    def _guess_the_past(self, block: Block) -> None:
        """Before the start, the pack was probably doing what it does just after."""
        mixture, was_young = self.mixture, self._age_s < _HABIT_S
        self._age_s += block.seconds
        self._charge += block.charge
        if was_young and self._age_s >= _HABIT_S:
            c_rate = 3600 * self._charge / self._age_s
            mixture.observe_state(st.PAST, 0.8 * c_rate, (0.1 + 0.5 * abs(c_rate)) ** 2)
        if self._side_is_open and abs(self._charge) >= _DIRECTION_CHARGE:
            self._side_is_open = False
            against = mixture.means[:, st.SIDE] * math.copysign(1, self._charge) < -0.5
            against &= mixture.variances[:, st.SIDE] > 1e-3
            mixture.reweigh(np.where(against, _OTHER_SIDE_ODDS, 1.0))

    def _observe_quiet(self, c_rate: float) -> None:
        """A quiet reading is the sensor's offset or a real standby current. Both are tried."""
        mixture, variance = self.mixture, _ZERO_SIGMA_C_RATE**2
        spread = mixture.variances[:, st.OFFSET] + variance
        squared = (c_rate - mixture.means[:, st.OFFSET]) ** 2 / spread
        settled = (spread < 9 * variance) & (squared < 9)
        if settled.all() or abs(c_rate - self._quiet_c_rate) < 3 * _ZERO_SIGMA_C_RATE:
            mixture.observe_state(st.OFFSET, c_rate, np.where(settled, 4 * variance, 1e6))
            return
        self._quiet_c_rate = c_rate
        zero = mixture.take(np.arange(len(spread)))
        zero.observe_state(st.OFFSET, c_rate, variance)
        zero.weights *= np.exp(-0.5 * squared) / np.sqrt(spread)
        unknown = spread > _KNOWN_OFFSET_C_RATE**2
        drawn = c_rate < np.maximum(mixture.means[:, st.OFFSET], 0) - 3 * _ZERO_SIGMA_C_RATE
        mixture.weights *= np.where(drawn, self._drain, _TRICKLE)
        # A sensor that is not to blame for this reading is probably a good one.
        mixture.observe_state(st.OFFSET, 0.0, np.where(unknown, 0.002**2, 1e6))
        self.mixture = Mixture.join([zero, mixture])

    def _compare_voltages(self, block: Block) -> None:
        tuning, layout, response = self._prior.tuning, self._layout, self.response
        mixture, cell = self.mixture, self._cell_index
        means, spread = mixture.means, mixture.covariances
        fade = means[:, layout.fade]
        depth = means[:, layout.depth] + block.charge_since_mean
        surface = means[:, st.DIFFUSION, None] * response.surface_c_rate
        soc = 1 - depth * fade + surface
        variances = mixture.variances
        tie = spread[:, layout.depth, layout.fade].diagonal(axis1=1, axis2=2)
        variance = fade * (fade * variances[:, layout.depth] + 2 * depth * tie)
        variance += depth * depth * variances[:, layout.fade]

        # The slope across the doubt, not at a point: an LFP curve is steps and plateaus.
        reach = np.minimum(np.sqrt(3 * abs(variance) + 2.5e-5), _MOST_REACH)
        reach = np.minimum(reach, np.maximum(1 - soc, 0.005))
        places = (soc + _SIGMA_POINTS * reach - GRID[0]) * (CURVE_POINTS - 1)
        index = np.minimum(np.maximum(places.astype(int), 0), len(GRID) - 2)
        share = places - index
        curves_v = response.rest_v(means)
        flat = index + len(GRID) * np.arange(len(means))[:, None]
        left_v = curves_v.take(flat)
        below_v, rest_v, above_v = left_v + share * (curves_v.take(flat + 1) - left_v)
        slope = np.maximum(above_v - below_v, 0) / (2 * reach)
        bend_v = (above_v + below_v - 2 * rest_v) / 6
        parts_v = response.parts_v.take(index[1], axis=1)
        fast_v, medium_v, slow_v, past_v, swing_v, side_v, low = parts_v
        lagging_v = medium_v + slow_v
        load_v = fast_v + lagging_v
        own_v = fast_v + SLOW_FOLLOWS_FAST * lagging_v

        slopes = np.zeros((len(means), layout.cells, layout.size))
        slopes[..., st.MEDIUM] = medium_v
        slopes[..., st.SLOW] = slow_v
        slopes[..., st.NEAR_EMPTY] = load_v * low
        slopes[..., st.COLD] = load_v * (1000 * coldness(block.temperature_c))
        if block.counted_s:
            slopes[..., st.OFFSET] = -response.volts_per_c_rate
        slopes[..., st.SIDE] = side_v
        slopes[..., st.PAST] = past_v
        slopes[..., st.LOAD_ERROR] = self._load_error(block) * (lagging_v + 0.3 * fast_v)
        cold = max(25 - block.temperature_c, 0) / 50
        slopes[..., st.REST_ERROR] = tuning.rest_error_v * (1 + cold + 2 * low)
        shift = tuning.shift_error + tuning.shift_per_c_rate * abs(response.surface_c_rate)
        slopes[..., st.SHIFT_ERROR] = slope * shift
        slopes[:, cell, cell + layout.cell_error.start] = 0.002 + 0.003 * slope
        slopes[:, cell, cell + layout.resistance.start] = own_v
        load_v += (slopes @ means[..., None])[..., 0]
        surprises_v = np.array(block.cells_v) - rest_v - load_v

        table = response.corrections.T
        left = table[index[1]]
        right_share = np.minimum(np.maximum(share[1], 0), 1)[..., None]
        slopes[..., : st.HYSTERESIS + 1] = left + right_share * (table[index[1] + 1] - left)
        slopes[..., st.DIFFUSION] = slope * response.surface_c_rate
        slopes[:, cell, cell + layout.depth.start] = -slope * fade
        slopes[:, cell, cell + layout.fade.start] = -slope * depth

        swing_v *= tuning.noise_per_swing * (1 + 2 * low)
        noise = (tuning.noise_v**2 + swing_v**2) / block.averaging
        noise += 2 * bend_v**2 + (0.002 * slope) ** 2
        if block.charge_variance:
            # A current that was sampled too seldom leaves the lags in doubt as well.
            noise += block.charge_variance * (5000 * response.volts_per_c_rate / block.seconds) ** 2
        likelihoods, squared = mixture.observe(slopes, surprises_v, noise)
        if len(means) > 1:
            mixture.reweigh(np.exp(tuning.evidence * (likelihoods - likelihoods.max())))
        self.misfit += 0.1 * (min(float(mixture.weights @ squared), 100) - self.misfit)

    def _load_error(self, block: Block) -> float:
        """It grows beyond the temperatures that were fitted."""
        tuning, celsius = self._prior.tuning, block.temperature_c
        coldest_c, warmest_c = self._prior.model.fitted_c
        beyond_c = max(coldest_c - celsius, celsius - warmest_c, 0) if block.has_temperature else 20
        return tuning.load_error + tuning.unfitted_temperature * beyond_c / 20

    def _tidy(self) -> None:
        mixture = self.mixture
        mixture.means = np.minimum(np.maximum(mixture.means, self._lowest), self._highest)
        self.mean: Floats = mixture.weights @ mixture.means
        self.offset = float(self.mean[st.OFFSET])
        if self._blocks <= _SIMPLIFY_EVERY:
            self.contradicted |= mixture.weights[mixture.origins >= GUESSED].sum() > 0.5
        if self._blocks == _SIMPLIFY_EVERY:
            mixture.origins %= GUESSED
        if self._blocks == self._simplify_at:
            self._simplify_at += _SIMPLIFY_EVERY
            self.mixture = mixture.simplified(_MOST_HYPOTHESES)
