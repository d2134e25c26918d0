"""The search for the jointly most likely pairs."""

import itertools

import numpy as np
import pytest
from numerics import random_covariance
from scipy.stats import multivariate_normal

from robot_runtime.estimation.bearing_ekf.joint_compatibility import (
    ACCEPTED,
    AMBIGUOUS,
    best_pairing,
)


def pair_up(predicted, measured, shared_sigma):
    pairs = np.array(
        [(p, p, m) for p, m in itertools.product(range(len(predicted)), range(len(measured)))]
    )
    residuals = (np.array(measured)[pairs[:, 2]] - np.array(predicted)[pairs[:, 0]])[:, None]
    joint = np.full((len(predicted),) * 2, shared_sigma**2)
    count = len(pairs)
    verdicts, *scores = best_pairing(
        joint, pairs, residuals, np.tile([1e-5, 0, np.inf], (count, 1)), count
    )
    return pairs[verdicts == ACCEPTED, 1:].tolist(), int((verdicts == AMBIGUOUS).sum()), *scores


def test_a_shared_error_does_not_pair_each_door_with_its_neighbour():
    predicted = [0.0, 0.1, 0.2, 0.55, 0.9]
    accepted, _, total, rival = pair_up(predicted, [angle + 0.09 for angle in predicted], 0.1)
    assert accepted == [[index, index] for index in range(5)]
    assert total > rival + 5


def test_two_observations_that_fit_equally_are_both_left_alone():
    accepted, ambiguous, _, _ = pair_up([0.0, 1.0], [0.001, -0.001, 1.0], 0.001)
    assert (accepted, ambiguous) == ([[1, 2]], 1)


@pytest.mark.parametrize("width", [1, 2])
def test_the_score_is_the_joint_likelihood(width):
    random, count = np.random.default_rng(width), 4
    joint = random_covariance(random, count * width)
    covariance = joint + 0.002 * np.eye(count * width)
    residuals = random.multivariate_normal(np.zeros(count * width), covariance)
    pairs = np.repeat(np.arange(count), 3).reshape(count, 3)
    verdicts, total, _ = best_pairing(
        joint, pairs, residuals.reshape(count, width), np.tile([0.002, 9, np.inf], (count, 1)), 3
    )
    assert (verdicts == ACCEPTED).all()
    assert total == pytest.approx(9 * count + multivariate_normal(cov=covariance).logpdf(residuals))
