import math

import numpy as np
import pytest

from robot_runtime.estimation.compass.directions import DirectionMap, WallObservation
from robot_runtime.estimation.core.ekf import OTHER, POINT, YAW, Gaussian

STEP_SIGMA = math.radians(0.2)  # of the heading, in each metre


class Drive:
    """A robot whose true heading is zero."""

    def __init__(self):
        self.state = Gaussian(8)
        self.state.allocate(POINT)
        self.state.allocate(OTHER)
        self.map = DirectionMap(self.state)

    def err(self, error, sigma):
        self.state.mean[YAW] += error
        self.state.covariance[YAW, YAW] += sigma**2

    def along(self, degrees, metres):
        for _ in range(metres):
            self.err(0.0, STEP_SIGMA)
            self.map.update([WallObservation(math.radians(degrees), 0.0, 8.0, False)], 1.0)

    def heading(self):
        """The error and its stated deviation, in degrees."""
        return np.degrees([self.state.mean[YAW], math.sqrt(self.state.covariance[YAW, YAW])])


def test_a_first_direction_that_was_furniture_is_left_for_the_buildings():
    drive = Drive()
    drive.along(15, 5)
    drive.along(0, 80)
    (building,) = drive.map.directions
    assert drive.state.mean[building.slot] == pytest.approx(0, abs=1e-6)
    assert drive.heading()[0] == pytest.approx(0, abs=1e-6)


def test_a_short_wall_after_a_gap_turns_nothing_and_a_long_one_mends_the_heading():
    drive = Drive()
    drive.along(0, 100)
    drive.err(math.radians(10), math.radians(10))
    drive.along(25, 2)
    assert drive.heading() == pytest.approx([10, 10], abs=0.2)
    drive.along(0, 10)
    error, sigma = drive.heading()
    assert abs(error) < 0.3 and sigma < 2


def test_a_wing_that_is_taken_for_the_building_leaves_a_deviation_that_covers_it():
    drive = Drive()
    drive.along(0, 15)
    drive.err(0.0, math.radians(15))
    drive.along(15, 30)
    error, sigma = drive.heading()
    assert 10 < abs(error) < 3 * sigma


def test_the_heading_has_the_errors_that_its_variance_claims():
    random, chi_squares = np.random.default_rng(0), []
    for _ in range(150):
        drive = Drive()
        for _ in range(20):
            drive.err(random.normal(0, 2 * STEP_SIGMA), 2 * STEP_SIGMA)
            walls = WallObservation(0.0, 0.0, 8.0, False)
            angle = random.normal(0, math.sqrt(walls.variance))
            drive.map.update([walls._replace(angle=angle)], 2.0)
        error, sigma = drive.heading()
        chi_squares.append((error / sigma) ** 2)
    assert 0.7 < np.mean(chi_squares) < 1.4
