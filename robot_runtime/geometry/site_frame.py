"""The frame of the site, in which a pipeline publishes.

An estimator's own frame begins at the map's first pose. That keeps its numbers small on a site with
large coordinates, and the errors of scale and of direction grow from there.
"""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from robot_runtime.messages import Event, Map, Pose

Floats = NDArray[np.float64]
PlanarPose = tuple[float, float, float]


class SiteFrame(NamedTuple):
    """site_from_map: a scaling, a turn about the vertical, and then a level shift.

    The identity returns what it is given, so it changes no bit of any output.
    """

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    scale: float = 1.0

    @classmethod
    def placing(cls, in_map: PlanarPose, in_site: PlanarPose) -> Self:
        """The frame that gives one pose the other's coordinates."""
        yaw = math.remainder(in_site[2] - in_map[2], math.tau)
        shift = complex(*in_site[:2]) - cmath.rect(1.0, yaw) * complex(*in_map[:2])
        return cls(shift.real, shift.imag, yaw)

    def inverse(self) -> "SiteFrame":
        shift = -complex(self.x, self.y) / cmath.rect(self.scale, self.yaw)
        return SiteFrame(shift.real, shift.imag, -self.yaw, 1 / self.scale)

    def after(self, first: "SiteFrame") -> "SiteFrame":
        """The change `first`, and then this one."""
        x, y, yaw = self.planar_pose((first.x, first.y, first.yaw))
        return SiteFrame(x, y, math.remainder(yaw, math.tau), self.scale * first.scale)

    def planar_pose(self, pose: PlanarPose) -> PlanarPose:
        turned = cmath.rect(self.scale, self.yaw) * complex(*pose[:2])
        return turned.real + self.x, turned.imag + self.y, pose[2] + self.yaw

    def planar_poses(self, poses: Floats) -> Floats:
        """Rows of x, y and yaw."""
        if self == IDENTITY:
            return poses
        return np.column_stack([self.points(poses[:, :2]), poses[:, 2] + self.yaw])

    def points(self, points: Floats) -> Floats:
        """With two coordinates each, or three."""
        if self == IDENTITY:
            return points
        size = points.shape[-1]
        linear = self.scale * self._rotation()[:size, :size]
        return np.asarray(points @ linear.T + (self.x, self.y, 0.0)[:size])

    def stamped_poses(self, rows: Floats) -> Floats:
        """Rows of time, position and quaternion."""
        if self == IDENTITY:
            return rows
        return np.column_stack([rows[:, 0], self.points(rows[:, 1:4]), self._turned(rows[:, 4:])])

    def pose(self, pose: Pose) -> Pose:
        """Its odometry pose stays as it is."""
        if self == IDENTITY:
            return pose
        jacobian = np.zeros((6, 6))
        jacobian[3:, 3:] = self._rotation()
        jacobian[:3, :3] = self.scale * jacobian[3:, 3:]
        covariance = jacobian @ pose.covariance @ jacobian.T
        return replace(
            pose,
            position=tuple(self.points(np.array(pose.position)).tolist()),
            orientation=tuple(self._turned(np.array(pose.orientation)).tolist()),
            covariance=(covariance + covariance.T) / 2,
        )

    def event(self, event: Event) -> Event:
        if self == IDENTITY:
            return event
        return replace(event, jump=tuple((self.scale * self._rotation() @ event.jump).tolist()))

    def landmarks(self, landmarks: Map) -> Map:
        if self == IDENTITY:
            return landmarks
        linear = self.scale * self._rotation()
        covariances = linear @ landmarks.covariances @ linear.T
        return Map(landmarks.time, landmarks.ids, self.points(landmarks.positions), covariances)

    def _rotation(self) -> Floats:
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])

    def _turned(self, quaternions: Floats) -> Floats:
        """Each is x, y, z and w, and w is never negative."""
        cos, sin = math.cos(self.yaw / 2), math.sin(self.yaw / 2)
        product = [[cos, sin, 0, 0], [-sin, cos, 0, 0], [0, 0, cos, -sin], [0, 0, sin, cos]]
        turned = quaternions @ np.array(product)
        return np.asarray(np.where(turned[..., 3:] < 0, -turned, turned))


IDENTITY = SiteFrame()
