"""The baseline that Joly and Rives compare with: Civera's EKF, with six parameters a landmark.

The state is the camera's position, a small rotation in its own axes, its velocity in the map and
its angular velocity; then for each landmark the position from which it was first seen, its azimuth
and elevation, and its inverse depth. It takes the tracks, the noise and the first guesses at depth
that `omni-sam` takes, and drops a landmark when its track ends.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from robot_runtime.estimation.omni_smoother.smoother import inverse_depth_priors
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.geometry.sim3 import skews
from robot_runtime.geometry.two_views import tangents

ACCELERATION, ANGULAR_ACCELERATION = 2.0, 2.0  # deviations, in m/s² and rad/s²
GATE = 13.8
CAMERA = 12


def directions(angles):
    """Unit vectors, and their Jacobians in azimuth and elevation."""
    (cos, level), (sin, up) = np.cos(angles.T), np.sin(angles.T)
    units = np.column_stack([level * cos, level * sin, up])
    by_azimuth = np.column_stack([-level * sin, level * cos, 0 * up])
    return units, np.stack([by_azimuth, np.column_stack([-up * cos, -up * sin, level])], axis=2)


class InverseDepthFilter:
    def __init__(self, viewpoint):
        self.viewpoint, self.turn, self.time = np.array(viewpoint), np.eye(3), None
        self.mean = np.append(self.viewpoint, np.zeros(9))
        self.covariance = np.diag([1e-3] * 3 + [1e-4] * 3 + [0.1] * 6) ** 2
        self.ids = np.zeros(0, np.int64)

    def step(self, time, tracks):
        """Returns map_from_robot, and its covariance along and about the map's axes."""
        if self.time is not None:
            self._predict(time - self.time)
        self.time = time
        self._keep(np.isin(self.ids, tracks.ids))
        if len(self.ids):
            rows = np.searchsorted(tracks.ids, self.ids)
            self._keep(self._update(tracks.rays[rows], tracks.variances[rows]))
        new = ~np.isin(tracks.ids, self.ids)
        self._add(tracks.ids[new], tracks.rays[new], tracks.variances[new])
        pose, carry = np.eye(4), np.eye(6)
        pose[:3, :3], pose[:3, 3] = self.turn, self.mean[:3] - self.turn @ self.viewpoint
        carry[:3, 3:], carry[3:, 3:] = self.turn @ skews(self.viewpoint), self.turn
        return pose, carry @ self.covariance[:6, :6] @ carry.T

    def sight(self, rays):
        """How far each landmark is predicted from its ray, across it, and the Jacobian of that."""
        marks, count = self.mean[CAMERA:].reshape(-1, 6), len(rays)
        units, by_angles = directions(marks[:, 3:5])
        back, inverse = marks[:, :3] - self.mean[:3], marks[:, 5, None, None]
        seen = (marks[:, 5:] * back + units) @ self.turn
        lengths = np.linalg.norm(seen, axis=1)[:, None, None]
        across = tangents(rays)
        misses = across @ seen[:, :, None] / lengths
        by_seen = (across - misses * seen[:, None] / lengths) / lengths
        by_map = by_seen @ self.turn.T
        slopes = np.zeros((count, 2, len(self.mean)))
        slopes[:, :, :3], slopes[:, :, 3:6] = -inverse * by_map, by_seen @ skews(seen)
        own = np.concatenate(
            [inverse * by_map, by_map @ by_angles, by_map @ back[:, :, None]], axis=2
        )
        for row in range(count):
            slopes[row, :, CAMERA + 6 * row : CAMERA + 6 * row + 6] = own[row]
        return misses.ravel(), slopes.reshape(2 * count, -1)

    def shift(self, change):
        self.mean = self.mean + change
        self.turn, self.mean[3:6] = self.turn @ rotation_from_vector(self.mean[3:6].copy()), 0

    def _predict(self, seconds):
        turn, motion = rotation_from_vector(self.mean[9:12] * seconds), np.eye(CAMERA)
        motion[3:6, 3:6], motion[:6, 6:] = turn.T, seconds * np.eye(6)
        self.mean[:3] += self.mean[6:9] * seconds
        self.turn = self.turn @ turn
        kicks = motion[:, 6:] * seconds * np.repeat([ACCELERATION, ANGULAR_ACCELERATION], 3)
        self.covariance[:CAMERA] = motion @ self.covariance[:CAMERA]
        self.covariance[:, :CAMERA] = self.covariance[:, :CAMERA] @ motion.T
        self.covariance[:CAMERA, :CAMERA] += kicks @ kicks.T

    def _update(self, rays, variances):
        """Returns which landmarks fit. Each is judged against all the others, since the
        prediction alone is too wide to reject anything."""
        misses, slopes = self.sight(rays)
        shared = slopes @ self.covariance
        spread = shared @ slopes.T + np.diag(variances.repeat(2))
        firmness, count = np.linalg.inv(spread), len(rays)
        pulls = (firmness @ misses).reshape(count, 2, 1)
        blocks = firmness.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count)]
        fits = (pulls * np.linalg.solve(blocks, pulls)).sum(axis=(1, 2)) < GATE
        rows = fits.repeat(2)
        gains = cho_solve(cho_factor(spread[np.ix_(rows, rows)]), shared[rows]).T
        self.shift(-gains @ misses[rows])
        self.covariance -= gains @ shared[rows]
        self.covariance = (self.covariance + self.covariance.T) / 2
        return fits

    def _keep(self, kept):
        columns = np.append(np.ones(CAMERA, bool), kept.repeat(6))
        self.ids, self.mean = self.ids[kept], self.mean[columns]
        self.covariance = self.covariance[np.ix_(columns, columns)]

    def _add(self, ids, rays, variances):
        x, y, z = (rays @ self.turn.T).T
        angles, count = np.column_stack([np.arctan2(y, x), np.arcsin(z.clip(-1, 1))]), len(ids)
        guesses, sigmas = inverse_depth_priors(rays, self.viewpoint[2])
        to_angles = np.linalg.pinv(directions(angles)[1])
        slopes = np.zeros((count, 6, 6))
        slopes[:, :3, :3], slopes[:, 3:5, 3:] = np.eye(3), -to_angles @ self.turn @ skews(rays)
        slopes = slopes.reshape(-1, 6)
        noise = np.zeros((count, 6))
        noise[:, 3], noise[:, 4], noise[:, 5] = variances / (1 - z * z), variances, sigmas**2
        shared = slopes @ self.covariance[:6]
        own = shared[:, :6] @ slopes.T + np.diag(noise.ravel())
        self.covariance = np.block([[self.covariance, shared.T], [shared, own]])
        marks = np.column_stack([np.tile(self.mean[:3], (count, 1)), angles, guesses])
        self.mean, self.ids = np.append(self.mean, marks), np.append(self.ids, ids)
