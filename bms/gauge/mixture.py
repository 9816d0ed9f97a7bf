"""A weighted sum of Gaussians: rival Kalman filters, run side by side.

Arrays are indexed by hypothesis, then by state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packhal.bms.gauge.model import Floats

# Student's t with eight degrees of freedom: one wild reading does not kill a hypothesis.
_FREEDOM = 8.0
_OUTLIER_SQUARED = 9.0
_DEAD_WEIGHT = 1e-4
_ALIKE_SQUARED = 1.0


@dataclass
class Mixture:
    means: Floats
    covariances: Floats
    weights: Floats
    origins: NDArray[np.int_]
    """Which first guess each hypothesis comes from."""

    @classmethod
    def join(cls, parts: Sequence["Mixture"]) -> "Mixture":
        joined = cls(
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.covariances for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.origins for part in parts]),
        )
        joined.reweigh(1.0)
        return joined

    def take(self, which: NDArray[Any]) -> "Mixture":
        """A copy of the hypotheses that `which` indexes, with their weights as they are."""
        return Mixture(
            self.means[which], self.covariances[which], self.weights[which], self.origins[which]
        )

    @property
    def variances(self) -> Floats:
        return self.covariances.diagonal(axis1=1, axis2=2)

    def reset(self, states: slice, means: Floats | float, covariance: Floats | float) -> None:
        """Forget these states, and all that ties them to the others."""
        self.covariances[:, states] = self.covariances[:, :, states] = 0.0
        self.means[:, states], self.covariances[:, states, states] = means, covariance

    def observe(self, slopes: Floats, surprises: Floats, noises: Floats) -> tuple[Floats, Floats]:
        """Take in readings, which lie `surprises` above what each hypothesis expected.

        Returns each hypothesis's log-likelihood, and its mean squared surprise in sigmas. Only the
        readings' mean enters the likelihood: cells that agree because they are well balanced
        would otherwise speak for whichever hypothesis has the flattest curve.
        """
        count = surprises.shape[1]
        spread = slopes @ self.covariances
        covariance = spread @ slopes.swapaxes(1, 2)
        if count == 1:
            covariance += noises[..., None]
            gains, variance, noise = spread / covariance, covariance[:, 0, 0], noises[:, 0]
            squared = common = surprises[:, 0] ** 2 / variance
        else:
            noise = noises.mean(axis=1)
            variance = covariance.mean(axis=(1, 2)) + noise
            common = surprises.mean(axis=1) ** 2 / variance
            inverse = np.linalg.inv(covariance + noises[..., None] * np.eye(count))
            gains = inverse @ spread
            squared = abs(surprises[:, None] @ inverse @ surprises[..., None])[:, 0, 0]
        gains /= np.maximum(squared / (_OUTLIER_SQUARED + count - 1), 1)[:, None, None]
        self.means += (surprises[:, None] @ gains)[:, 0]
        columns = gains.swapaxes(1, 2)
        self.covariances -= columns * spread if count == 1 else columns @ spread
        # Against the white noise, or each block would count for the hypothesis that expects least.
        unlikelihood = np.log(variance / noise) + (_FREEDOM + 1) * np.log1p(common / _FREEDOM)
        return -0.5 * unlikelihood, squared / count

    def observe_state(self, state: int, value: Floats | float, variance: Floats | float) -> None:
        """Take in a reading of one state, which leaves the weights alone."""
        spread = self.covariances[:, state].copy()
        gains = spread / (spread[:, state] + variance)[:, None]
        self.means += gains * (value - self.means[:, state])[:, None]
        self.covariances -= gains[:, :, None] * spread[:, None]

    def reweigh(self, factors: Floats | float) -> None:
        weights = self.weights * factors + 1e-300
        self.weights = weights / weights.sum()

    def merged(self, groups: NDArray[np.int_]) -> "Mixture":
        """One hypothesis for each group, with the group's mean and covariance."""
        # Not `np.unique`, which may import a module on the thread that protects the pack.
        labels = groups.tolist()
        kinds = sorted(set(labels))
        first, index = [labels.index(kind) for kind in kinds], np.searchsorted(kinds, groups)
        shares = (index == np.arange(len(first))[:, None]) * self.weights
        weights = shares.sum(axis=1)
        shares /= weights[:, None]
        means = shares @ self.means
        apart = self.means - means[index]
        spreads = self.covariances + apart[:, :, None] * apart[:, None]
        # Not a matrix product: one this large wakes BLAS's threads, which then spin for 0.1 s.
        covariances = np.einsum("gh,hij->gij", shares, spreads)
        return Mixture(means, covariances, weights, self.origins[first])

    def simplified(self, most: int) -> "Mixture":
        """Without the hypotheses that have lost, and with those that agree merged."""
        order = np.argsort(-self.weights)[:most]
        alive = self.take(order[self.weights[order] > _DEAD_WEIGHT])
        alive.covariances = (alive.covariances + alive.covariances.swapaxes(1, 2)) / 2
        alive.reweigh(1.0)
        if len(alive.weights) == 1:
            return alive
        means, variances = alive.means, abs(alive.variances) + 1e-12
        apart = (means - means[:, None]) ** 2 / np.minimum(variances, variances[:, None])
        groups = (apart.max(axis=2) < _ALIKE_SQUARED).argmax(axis=1)
        return alive if (groups == np.arange(len(groups))).all() else alive.merged(groups)
