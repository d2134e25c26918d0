"""The roll and pitch of a planar robot, which move its features by more than their own error.

The tilt of each frame is estimated once for all particles, which then get the measurements of a
level camera.
"""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import StereoCamera


class TiltModel:
    """How a tilt changes the measurements, with its learnt mean and `variances`."""

    def __init__(self, camera: StereoCamera) -> None:
        self._camera = camera
        self._mean = np.zeros(2)
        self.variances = np.full(2, PARAMETERS.initial_tilt_sigma_rad**2)

    def jacobians(self, measurements: Matrix) -> Matrix:
        """Of each measurement, in the robot's roll and pitch."""
        camera = self._camera
        left, up = ((camera.centre - measurements[:, :2]) / camera.focal).T
        disparities = measurements[:, 2]
        jacobians = np.zeros((len(left), 3, 3))  # in a rotation about each of the camera's axes
        of_column, of_row, of_disparity = jacobians.transpose(1, 2, 0)
        of_column[:] = -up, -left * up, 1 + left**2
        of_row[:] = left, -1 - up**2, left * up
        of_disparity[1:] = disparities * up, -disparities * left
        jacobians[:, :2] *= camera.focal
        return np.asarray(jacobians @ camera.camera_from_robot[:3, :2])

    def measurement_variances(self, measurements: Matrix) -> Matrix:
        """What an unknown tilt adds to the variances of each measurement."""
        return np.asarray(self.jacobians(measurements) ** 2 @ self.variances)

    def level(self, measurements: Matrix, tilt: Vector) -> Matrix:
        """What a camera without this tilt would have measured."""
        return np.asarray(measurements - self.jacobians(measurements) @ tilt)

    def for_new_landmarks(self, levelled: Matrix) -> Matrix:
        """Levelled measurements, with a part of the mean tilt put back.

        A lasting tilt is the map's and not the robot's. If new landmarks inherited it, the robot
        would seem to climb, which a planar pose can only explain by more tilt.
        """
        tilt = PARAMETERS.mean_tilt_removed * self._mean
        return np.asarray(levelled + self.jacobians(levelled) @ tilt)

    def learn(self, tilt: Vector, variances: Vector) -> None:
        """From one frame's estimate."""
        least, most = PARAMETERS.tilt_sigma_range_rad
        self._mean += PARAMETERS.mean_tilt_rate * (tilt - self._mean)
        self.variances += PARAMETERS.noise_rate * (tilt**2 + variances - self.variances)
        self.variances = self.variances.clip(least**2, most**2)
