"""The error that a fault leaves in the map."""

import numpy as np
import pytest

from robot_runtime.estimation.integrity.unmodelled import UnmodelledError


def test_its_covariance_is_that_of_random_similarities_about_the_fault():
    error, fault, later = UnmodelledError(), 3 + 4j, 10 - 2j
    error.add(fault, position_variance=0.1**2, yaw_variance=0.02**2, scale_variance=0.03**2)
    x, y, yaw, scale = np.random.default_rng(0).normal(size=(4, 40000))
    moved = 0.1 * (x + 1j * y) + (later - fault) * (np.exp(0.03 * scale + 0.02j * yaw) - 1)
    sampled = np.cov([moved.real, moved.imag, 0.02 * yaw])
    assert error.covariance_at(later) == pytest.approx(sampled, rel=0.08, abs=1e-5)


def test_it_ends_among_older_landmarks_and_returns_among_those_that_inherited_it():
    error = UnmodelledError()
    error.close_region(newest_serial=50)
    error.add(0j, position_variance=1.0)
    error.enter_region(serial=70, newest_serial=90)
    assert error.covariance_at(0j)[0, 0] == 1
    error.enter_region(serial=10, newest_serial=90)
    assert not error
    error.enter_region(serial=95, newest_serial=99)
    assert not error
    error.enter_region(serial=70, newest_serial=99)
    assert error.covariance_at(0j)[0, 0] == 1
