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
        self.viewpoint, self.rotation, self.time = np.array(viewpoint), np.eye(3), None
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
        pose, transport = np.eye(4), np.eye(6)
        pose[:3, :3], pose[:3, 3] = self.rotation, self.mean[:3] - self.rotation @ self.viewpoint
        transport[:3, 3:], transport[3:, 3:] = self.rotation @ skews(self.viewpoint), self.rotation
        return pose, transport @ self.covariance[:6, :6] @ transport.T

    def linearise(self, rays):
        """How far each landmark is predicted from its ray, across it, and the Jacobian of that."""
        landmarks, count = self.mean[CAMERA:].reshape(-1, 6), len(rays)
        units, by_angles = directions(landmarks[:, 3:5])
        back, inverse = landmarks[:, :3] - self.mean[:3], landmarks[:, 5, None, None]
        seen = (landmarks[:, 5:] * back + units) @ self.rotation
        lengths = np.linalg.norm(seen, axis=1)[:, None, None]
        across = tangents(rays)
        residuals = across @ seen[:, :, None] / lengths
        by_seen = (across - residuals * seen[:, None] / lengths) / lengths
        by_map = by_seen @ self.rotation.T
        jacobian = np.zeros((count, 2, len(self.mean)))
        jacobian[:, :, :3], jacobian[:, :, 3:6] = -inverse * by_map, by_seen @ skews(seen)
        own = np.concatenate(
            [inverse * by_map, by_map @ by_angles, by_map @ back[:, :, None]], axis=2
        )
        for row in range(count):
            jacobian[row, :, CAMERA + 6 * row : CAMERA + 6 * row + 6] = own[row]
        return residuals.ravel(), jacobian.reshape(2 * count, -1)

    def retract(self, change):
        self.mean = self.mean + change
        self.rotation, self.mean[3:6] = (
            self.rotation @ rotation_from_vector(self.mean[3:6].copy()),
            0,
        )

    def _predict(self, seconds):
        rotation, motion = rotation_from_vector(self.mean[9:12] * seconds), np.eye(CAMERA)
        motion[3:6, 3:6], motion[:6, 6:] = rotation.T, seconds * np.eye(6)
        self.mean[:3] += self.mean[6:9] * seconds
        self.rotation = self.rotation @ rotation
        by_noise = motion[:, 6:] * seconds * np.repeat([ACCELERATION, ANGULAR_ACCELERATION], 3)
        self.covariance[:CAMERA] = motion @ self.covariance[:CAMERA]
        self.covariance[:, :CAMERA] = self.covariance[:, :CAMERA] @ motion.T
        self.covariance[:CAMERA, :CAMERA] += by_noise @ by_noise.T

    def _update(self, rays, variances):
        """Returns which landmarks fit. Each is judged against all the others, since the
        prediction alone is too wide to reject anything."""
        residuals, jacobian = self.linearise(rays)
        cross = jacobian @ self.covariance
        covariance = cross @ jacobian.T + np.diag(variances.repeat(2))
        information, count = np.linalg.inv(covariance), len(rays)
        weighted = (information @ residuals).reshape(count, 2, 1)
        blocks = information.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count)]
        inliers = (weighted * np.linalg.solve(blocks, weighted)).sum(axis=(1, 2)) < GATE
        rows = inliers.repeat(2)
        gains = cho_solve(cho_factor(covariance[np.ix_(rows, rows)]), cross[rows]).T
        self.retract(-gains @ residuals[rows])
        self.covariance -= gains @ cross[rows]
        self.covariance = (self.covariance + self.covariance.T) / 2
        return inliers

    def _keep(self, kept):
        columns = np.append(np.ones(CAMERA, bool), kept.repeat(6))
        self.ids, self.mean = self.ids[kept], self.mean[columns]
        self.covariance = self.covariance[np.ix_(columns, columns)]

    def _add(self, ids, rays, variances):
        x, y, z = (rays @ self.rotation.T).T
        angles, count = np.column_stack([np.arctan2(y, x), np.arcsin(z.clip(-1, 1))]), len(ids)
        inverse_depths, sigmas = inverse_depth_priors(rays, self.viewpoint[2])
        to_angles = np.linalg.pinv(directions(angles)[1])
        jacobian = np.zeros((count, 6, 6))
        jacobian[:, :3, :3], jacobian[:, 3:5, 3:] = (
            np.eye(3),
            -to_angles @ self.rotation @ skews(rays),
        )
        jacobian = jacobian.reshape(-1, 6)
        noise = np.zeros((count, 6))
        noise[:, 3], noise[:, 4], noise[:, 5] = variances / (1 - z * z), variances, sigmas**2
        cross = jacobian @ self.covariance[:6]
        own = cross[:, :6] @ jacobian.T + np.diag(noise.ravel())
        self.covariance = np.block([[self.covariance, cross.T], [cross, own]])
        landmarks = np.column_stack([np.tile(self.mean[:3], (count, 1)), angles, inverse_depths])
        self.mean, self.ids = np.append(self.mean, landmarks), np.append(self.ids, ids)
