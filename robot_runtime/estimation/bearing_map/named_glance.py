"""Finds a lost robot from the last bearings to landmarks whose ids the map knows."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_ekf.measurement import sensor_pose
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.recognition import Match
from robot_runtime.estimation.bearing_map.window import Window
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN
from robot_runtime.geometry.se2 import compose, wrap

# Columns of a ray, which starts at the sensor and lies in the filter's frame.
X, Y, DIRECTION, VARIANCE, EFFORT = range(5)
FEWEST, MOST = 4, 24  # ids: any three fit some pose
EVERY = 3  # frames
OLDEST = 0.3  # radians by which the wheels may have spoilt a ray
FITS, LEAD = 2.5, 12.0  # χ²: per ray, and by which any other heading must fit worse
VAGUEST = 0.1, 0.2  # deviations of a fix: as a share of the sensor's range, and in radians
SHARED = 2.0**2  # the rays share their errors, so a fix's covariance is taken times this
_TURNS = np.exp(1j * np.linspace(-math.pi, math.pi, 360, endpoint=False))[:, None]


class NamedGlance:
    """In a narrow view it gathers rays as the robot turns and drives."""

    def __init__(self, window: Window, estimator: PlanarFilter) -> None:
        self._window, self._filter = window, estimator
        self._rays: dict[int, tuple[float, ...]] = {}  # the last of each id, oldest first
        self._frames = 0

    def forget(self) -> None:
        """The filter's frame has changed."""
        self._rays.clear()

    def look(self, observations: BearingObservations) -> Match | None:
        """Call it at each frame while the robot is lost."""
        assert observations.ids is not None
        atlas, robot = self._window.atlas, self._filter.robot
        x, y, yaw = sensor_pose(robot.state.mean, self._filter.mount)[0].tolist()
        effort = robot.odometer + METRES_PER_RADIAN[YAW] * robot.turned
        seen = (
            observations.ids.tolist(),
            observations.bearings.tolist(),
            observations.variances.tolist(),
        )
        for name, bearing, variance in zip(*seen, strict=True):
            row = atlas.rows_by_name.get(name)
            if row is not None and atlas.graph.islands[atlas.landmarks.rows["place"][row]] == 0:
                self._rays.pop(name, None)
                self._rays[name] = x, y, yaw + bearing, variance, effort
        self._rays = {
            name: ray
            for name, ray in list(self._rays.items())[-MOST:]
            if (effort - ray[EFFORT]) * robot.slip[YAW] < OLDEST**2
        }
        self._frames += 1
        if self._frames % EVERY or len(self._rays) < FEWEST:
            return None
        rays = np.array(list(self._rays.values()))
        rays[:, VARIANCE] += (effort - rays[:, EFFORT]) * robot.slip[YAW]
        return self._match(rays, [atlas.rows_by_name.get(name, -1) for name in self._rays])

    def _match(self, rays: Matrix, rows: list[int]) -> Match | None:
        atlas, robot = self._window.atlas, self._window.state.mean[:2]
        stored = atlas.landmarks.rows[rows]
        rays[:, :2] -= robot
        if -1 in rows or (found := resect_rays(rays, stored)) is None:
            return None
        (x, y, turn), covariance = found[0].tolist(), SHARED * found[1]
        spread = math.sqrt(covariance[0, 0] + covariance[1, 1]) / self._window.reach
        if not (spread < VAGUEST[0] and covariance[YAW, YAW] < VAGUEST[1] ** 2):
            return None
        gaps = np.hypot(*(atlas.graph.poses[stored["place"], :2] - (x, y)).T)
        atlas_from_filter = compose((x, y, turn), (-float(robot[0]), -float(robot[1]), 0.0))
        place = int(stored["place"][gaps.argmin()])
        return Match(place, atlas_from_filter, covariance, [], len(rows), proven=True, driven=False)


def resect_rays(rays: Matrix, stored: Rows) -> tuple[Vector, Matrix] | None:
    """The shift and turn that lay each ray through its landmark, and their covariance. None if
    they do not fit, or fit in two ways."""
    points, starts = stored["position"] @ [1, 1j], rays[:, :2] @ [1, 1j]
    spreads = np.einsum("pii->p", stored["covariance"]) / 2
    # For a given turn, a landmark's distance from its ray is linear in the shift.
    normals, targets = 1j * _TURNS * np.exp(1j * rays[:, DIRECTION]), points - _TURNS * starts
    sides, weights = np.stack([normals.real, normals.imag], 2), 1 / rays[:, VARIANCE]
    left = np.einsum("tpi,p,tpj->tij", sides, weights, sides) + 1e-6 * np.eye(2)
    right = np.einsum("tpi,p,tp->ti", sides, weights, (targets * normals.conj()).real)
    shifts = np.linalg.solve(left, right[..., None])[..., 0]
    offsets = targets - (shifts @ [1, 1j])[:, None]
    variances = rays[:, VARIANCE] + spreads / np.maximum(np.abs(offsets) ** 2, 0.01)
    costs = (np.angle(offsets * 1j * normals.conj()) ** 2 / variances).sum(axis=1)

    best = int(costs.argmin())
    pose = np.append(shifts[best], np.angle(_TURNS[best]))
    for _ in range(4):
        arms = np.exp(1j * pose[2]) * starts
        offsets = points - arms - complex(*pose[:2])
        squares = np.maximum(np.abs(offsets) ** 2, 0.01)
        weights = 1 / (rays[:, VARIANCE] + spreads / squares)
        residuals = wrap(np.angle(offsets) - pose[2] - rays[:, DIRECTION])
        swing = -(offsets * arms.conj()).real - squares
        jacobian = np.column_stack([offsets.imag, -offsets.real, swing]) / squares[:, None]
        covariance = np.linalg.inv(jacobian.T * weights @ jacobian + 1e-6 * np.eye(3))
        pose = pose - covariance @ (jacobian.T @ (weights * residuals))
    cost = weights @ residuals**2
    other = np.abs(wrap(np.angle(_TURNS[:, 0]) - pose[2])) > 2 * VAGUEST[1]
    return (
        (pose, covariance) if cost < FITS * len(rays) and costs[other].min() > cost + LEAD else None
    )
