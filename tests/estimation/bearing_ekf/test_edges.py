"""The error model of vertical edges."""

import numpy as np
import pytest
from numerics import numerical_jacobian, random_covariance

from robot_runtime.estimation.bearing_ekf import edges
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_TERMS, bias_jacobians
from robot_runtime.estimation.bearing_ekf.landmarks import RECORD
from robot_runtime.estimation.bearing_ekf.measurement import CAMERA, NO_ANCHOR, linearise
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import whitener
from robot_runtime.vision.lines.vertical import levelled

random = np.random.default_rng


def test_the_jacobian_in_the_masts_height():
    mean, sway = random(0).uniform(-3, 3, 18), np.array([0.02, -0.03])
    layout = np.array([14, 16]), np.full(2, NO_ANCHOR)
    bearings, inverse_distances, _, jacobian = linearise(mean, np.zeros(2), *layout)
    edges.add_camera_terms(jacobian, bearings, inverse_distances, np.zeros(2, RECORD), sway, sway)
    expected = numerical_jacobian(lambda at: linearise(mean, -at * sway, *layout)[0], np.zeros(1))
    assert jacobian[:, CAMERA + BIAS_TERMS] == pytest.approx(expected[:, 0], abs=1e-7)


@pytest.mark.parametrize("azimuth", [0.3, 2.0, 4.4])
def test_the_jacobian_in_the_horizon(azimuth):
    """A line that is really higher than the model says keeps some of the tilt."""
    tilt = np.array([0.002, -0.001])
    left = numerical_jacobian(
        lambda error: np.array([levelled(azimuth, 0.4 - error[0], tilt)]), np.zeros(1)
    )
    by_bias = bias_jacobians(np.array([azimuth]), np.ones(1), tilt[None])
    assert by_bias[0, -1] == pytest.approx(left.item(), rel=0.01)


def test_leave_one_out_residuals_are_the_plain_conditionals():
    covariance, residual = random_covariance(random(1), 6), random(2).normal(0, 0.1, 6)
    noise, expected = np.full(6, 0.01), []
    total = covariance + np.diag(noise)
    for row in range(6):
        others = np.arange(6) != row
        gain = np.linalg.solve(total[np.ix_(others, others)], total[others, row])
        variance = total[row, row] - gain @ total[others, row]
        expected.append((residual[row] - gain @ residual[others]) / variance**0.5)
    weighted, information = edges.leave_one_out(whitener(covariance, noise), residual)
    assert weighted / np.sqrt(information) == pytest.approx(expected)


def test_a_residual_that_keeps_its_sign_costs_more_weight_than_one_that_changes():
    records, ones = np.zeros(2, RECORD), np.ones(2)
    for frame in range(20):
        residuals = np.array([2.0, 2.0 * (-1) ** frame])
        lasting, passing = edges.robust_variances(records, np.arange(2), residuals, ones, ones)
    assert lasting > 5 * passing


def test_a_dense_shelf_does_not_crowd_out_the_rest_of_the_room():
    bearings = np.append(np.linspace(0.01, 0.5, 60), [2.0, -2.0])
    variances, candidates = np.linspace(1, 2, 62), np.arange(62.0)[:, None].repeat(3, axis=1)
    chosen = edges.worth_adding(candidates, np.full(62, -1), bearings, variances)[:, 0]
    assert chosen.tolist() == [*range(PARAMETERS.enough_edges), 60, 61]
