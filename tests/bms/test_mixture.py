import numpy as np
import pytest

from packhal.bms.gauge.mixture import Mixture


def mixture(means, weights):
    """Of one state, with a variance of 1."""
    count = len(means)
    means = np.array(means, dtype=float)[:, None]
    return Mixture(means, np.ones((count, 1, 1)), np.array(weights, dtype=float), np.arange(count))


def test_a_reading_moves_each_guess_and_favours_the_nearer():
    guesses = mixture([0, 3], [1, 1])
    log_likelihoods, _ = guesses.observe(np.ones((2, 1, 1)), 1 - guesses.means, np.ones((2, 1)))
    guesses.reweigh(np.exp(log_likelihoods))
    assert guesses.means.ravel() == pytest.approx([0.5, 2])
    assert guesses.covariances.ravel() == pytest.approx([0.5, 0.5])
    assert guesses.weights[0] > 0.6


def test_guesses_that_agree_merge_and_keep_their_spread():
    guesses = mixture([-0.2, 0.2, 50], [1, 1, 1e-12]).simplified(most=3)
    assert guesses.weights == pytest.approx([1])
    assert (guesses.means.item(), guesses.variances.item()) == pytest.approx((0, 1.04))


def test_a_faint_but_different_guess_is_kept():
    assert mixture([0, 5], [1, 0.001]).simplified(most=2).means.ravel() == pytest.approx([0, 5])
