"""Finds a lost robot from the last bearings to landmarks whose ids the map knows."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_ekf.measurement import sensor_pose
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.loop_closure import PlaceMatch
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN
from robot_runtime.geometry.se2 import compose, wrap

# Columns of a ray, which starts at the sensor and lies in the filter's frame. TRAVEL is the
# odometer when it was observed, with turns counted as the wheels' noise counts them.
X, Y, DIRECTION, VARIANCE, TRAVEL = range(5)
_TURNS = np.exp(1j * np.linspace(-math.pi, math.pi, 360, endpoint=False))[:, None]
_LEAST_SQUARE = 0.01  # m²: keeps a landmark at a ray's start from dividing by zero
_GAUSS_NEWTON_STEPS = 4


class IdRelocaliser:
    """A narrow view shows few landmarks at once, so it gathers rays as the robot moves."""

    def __init__(self, active: ActiveKeyframes, estimator: PlanarFilter) -> None:
        self._active = active
        self._map = active.map
        self._filter = estimator
        self._rays: dict[int, tuple[float, ...]] = {}  # the last of each id, oldest first
        self._frames = 0

    def restart(self) -> None:
        """The filter's frame has changed."""
        self._rays.clear()

    def observe(self, observations: BearingObservations) -> PlaceMatch | None:
        """Call it at each frame while the robot is lost."""
        robot = self._filter.robot
        travel = robot.odometer + METRES_PER_RADIAN[YAW] * robot.turned
        self._add_rays(observations, travel)
        self._rays = {
            landmark_id: ray
            for landmark_id, ray in list(self._rays.items())[-PARAMETERS.max_rays :]
            if (travel - ray[TRAVEL]) * robot.slip[YAW] < PARAMETERS.max_ray_sigma_rad**2
        }
        self._frames += 1
        if self._frames % PARAMETERS.ray_solve_frames or len(self._rays) < PARAMETERS.min_rays:
            return None
        if not self._rays.keys() <= self._map.rows_by_id.keys():
            return None
        rays = np.array(list(self._rays.values()))
        rays[:, VARIANCE] += (travel - rays[:, TRAVEL]) * robot.slip[YAW]
        rows = [self._map.rows_by_id[landmark_id] for landmark_id in self._rays]
        return self._match(rays, self._map.landmarks.rows[rows])

    def _add_rays(self, observations: BearingObservations, travel: float) -> None:
        assert observations.ids is not None
        x, y, yaw = sensor_pose(self._active.state.mean, self._filter.mount)[0].tolist()
        owners, components = self._map.landmarks.rows["keyframe"], self._map.graph.components
        for index, landmark_id in enumerate(observations.ids.tolist()):
            row = self._map.rows_by_id.get(landmark_id)
            if row is not None and components[owners[row]] == 0:
                direction = yaw + observations.bearings[index]
                self._rays.pop(landmark_id, None)
                self._rays[landmark_id] = x, y, direction, observations.variances[index], travel

    def _match(self, rays: Matrix, stored: Rows) -> PlaceMatch | None:
        robot = self._active.robot_position
        rays[:, [X, Y]] -= robot
        if (found := resect_rays(rays, stored)) is None:
            return None
        pose, covariance = found[0], PARAMETERS.ray_inflation * found[1]
        sigma_ranges = math.sqrt(covariance[:2, :2].trace()) / self._active.max_range
        precise = sigma_ranges < PARAMETERS.max_position_sigma_ranges
        if not (precise and covariance[YAW, YAW] < PARAMETERS.max_heading_sigma_rad**2):
            return None
        x, y, turn = pose.tolist()
        map_from_filter = compose((x, y, turn), (-float(robot[0]), -float(robot[1]), 0.0))
        keyframe = self._map.nearest_keyframe(stored["keyframe"], pose[:2])
        return PlaceMatch(keyframe, map_from_filter, covariance, [], score=len(stored))


def resect_rays(rays: Matrix, stored: Rows) -> tuple[Vector, Matrix] | None:
    """The shift and turn that lay each ray through its landmark, and their covariance. None if
    they do not fit, or fit in two ways."""
    points, starts = stored["position"] @ [1, 1j], rays[:, [X, Y]] @ [1, 1j]
    point_variances = np.einsum("pii->p", stored["covariance"]) / 2
    shifts, costs = _try_all_turns(rays, starts, points, point_variances)
    best = int(costs.argmin())
    pose = np.append(shifts[best], np.angle(_TURNS[best]))
    for _ in range(_GAUSS_NEWTON_STEPS):
        turned_starts = np.exp(1j * pose[YAW]) * starts
        offsets = points - turned_starts - complex(*pose[:2])
        squares = np.maximum(np.abs(offsets) ** 2, _LEAST_SQUARE)
        weights = 1 / (rays[:, VARIANCE] + point_variances / squares)
        residuals = wrap(np.angle(offsets) - pose[YAW] - rays[:, DIRECTION])
        by_turn = -(offsets * turned_starts.conj()).real - squares
        jacobian = np.column_stack([offsets.imag, -offsets.real, by_turn]) / squares[:, None]
        covariance = np.linalg.inv(jacobian.T * weights @ jacobian + 1e-6 * np.eye(3))
        pose = pose - covariance @ (jacobian.T @ (weights * residuals))
    chi2 = weights @ residuals**2
    turn_errors = np.abs(wrap(np.angle(_TURNS[:, 0]) - pose[YAW]))
    rival_chi2 = costs[turn_errors > 2 * PARAMETERS.max_heading_sigma_rad].min()
    consistent = chi2 < PARAMETERS.ray_fit_chi2 * len(rays)
    unique = rival_chi2 > chi2 + PARAMETERS.ray_margin_chi2
    return (pose, covariance) if consistent and unique else None


def _try_all_turns(
    rays: Matrix, starts: Rows, points: Rows, point_variances: Vector
) -> tuple[Matrix, Vector]:
    """The best shift for each of `_TURNS`, and its chi-square. Points are complex numbers.

    For a given turn, a landmark's distance from its ray is linear in the shift.
    """
    normals = 1j * _TURNS * np.exp(1j * rays[:, DIRECTION])
    targets = points - _TURNS * starts
    design, weights = np.stack([normals.real, normals.imag], 2), 1 / rays[:, VARIANCE]
    information = np.einsum("tpi,p,tpj->tij", design, weights, design) + 1e-6 * np.eye(2)
    gradient = np.einsum("tpi,p,tp->ti", design, weights, (targets * normals.conj()).real)
    shifts = np.linalg.solve(information, gradient[..., None])[..., 0]
    offsets = targets - (shifts @ [1, 1j])[:, None]
    squares = np.maximum(np.abs(offsets) ** 2, _LEAST_SQUARE)
    variances = rays[:, VARIANCE] + point_variances / squares
    return shifts, (np.angle(offsets * 1j * normals.conj()) ** 2 / variances).sum(axis=1)
