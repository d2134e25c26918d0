"""What a refinement allows for between its stages, and the checks on its result."""

import numpy as np
import pytest

from robot_runtime.estimation.bearing_smoother.increments import (
    INCREMENT_COLUMNS,
    MOTION,
    WHITENER,
    find_wheelspin,
)
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.bearing_smoother.plausibility import rejection_reason, scale_to_keep
from robot_runtime.estimation.bearing_smoother.reweighting import (
    line_weights,
    long_run_variances,
)

random = np.random.default_rng


def test_an_error_that_lasts_has_a_large_long_run_variance():
    residuals, landmarks = random(3).normal(size=(4000, 5)), np.tile(np.arange(5), 4000)
    residuals[:, 4] = 1.0
    variances = long_run_variances(residuals.ravel(), landmarks)[:5]
    assert variances == pytest.approx([1, 1, 1, 1, PARAMETERS.batch_observations], rel=0.25)
    assert line_weights(residuals.ravel(), landmarks)[:5] == pytest.approx([1, 1, 1, 1, 0], abs=0.2)


def test_an_error_of_scale_is_no_wheelspin():
    residuals, none = random(4).normal(size=(300, 3)) + np.array([2.0, 0, 0]), np.zeros(300)
    assert not find_wheelspin(residuals.ravel(), none).any()
    residuals[100:130, 0] -= 4
    found = find_wheelspin(residuals.ravel(), none)
    assert found[100:130].all() and not found[:70].any() and not found[160:].any()


def test_the_live_scale_is_kept_only_within_the_wheels_noise():
    poses, increments = (
        np.arange(101)[:, None] * [0.1, 0.0, 0.0],
        np.zeros((300, INCREMENT_COLUMNS)),
    )
    increments[::3, MOTION], increments[::3, WHITENER] = 0.1, 1 / 0.002  # 2 cm in 10 m
    assert scale_to_keep(poses, 1.005 * poses, increments) == pytest.approx(1.005)
    assert scale_to_keep(poses, 1.007 * poses, increments) == 1


def test_each_reason_to_reject_a_refinement():
    steps, fine, bias = np.tile([0.1, 0.0, 0.0], (50, 1)), random(5).normal(size=100), np.zeros(5)
    live = np.vstack([np.zeros(3), steps.cumsum(axis=0)])
    assert rejection_reason(1.01 * live, live, steps, fine, bias) == ""
    assert (
        rejection_reason(1.2 * live, 1.2 * live, steps, fine, bias) == ""
    )  # the wheels spun all along
    assert "0.90 times" in rejection_reason(0.9 * live, live, steps, fine, bias)
    assert "contradict" in rejection_reason(live, live, steps, 10 * fine, bias)
    assert "lens" in rejection_reason(live, live, steps, fine, bias + 7)
    assert "overflowed" in rejection_reason(live * np.nan, live, steps, fine, bias)
