"""Bundle adjustment of a whole run, for `--refine`."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import MAST_HEIGHT
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.bundle import (
    BEARINGS,
    ODOMETRY,
    PlanarBundle,
    PlanarColumns,
    PlanarEstimate,
    PlanarPrior,
)
from robot_runtime.estimation.bearing_smoother.checkpoint import calibration_of
from robot_runtime.estimation.bearing_smoother.factors import WEIGHT, shrinkage, without_kernel
from robot_runtime.estimation.bearing_smoother.history import STAMP, BearingHistory
from robot_runtime.estimation.bearing_smoother.increments import (
    DELAY,
    TURN_SCALE_TERM,
    WHEEL_TERMS,
    adjusted,
    find_wheelspin,
    motions,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    ANCHOR,
    INVERSE_DEPTH,
    LANDMARK,
    points_from_rays,
    rays_from_points,
)
from robot_runtime.estimation.bearing_smoother.measurements import WindowMeasurements
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.bearing_smoother.plausibility import rejection_reason, scale_to_keep
from robot_runtime.estimation.bearing_smoother.priors import DepthPrior, GaussianPrior, MapPrior
from robot_runtime.estimation.bearing_smoother.reweighting import line_weights
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation, minimise
from robot_runtime.estimation.motion.odometry_buffer import pose_in, row_at
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION_PARAMETERS
from robot_runtime.estimation.motion.wheels import CALIBRATION_SIGMAS, SLOWING
from robot_runtime.geometry.se2 import between, compose

PlanarLandmarks = tuple[Indices, Matrix, Matrix]  # ids, positions, and their 2 by 2 covariances
NO_LANDMARKS: PlanarLandmarks = np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 2, 2))


@dataclass(frozen=True, slots=True, eq=False)
class PlanarRefinement:
    """A refined run. `track` has a row of time, x, y and yaw for every frame."""

    track: Matrix
    landmarks: PlanarLandmarks
    rejection: str = ""  # why the result was dropped: `track` is then the live one


def refine(
    history: BearingHistory, estimator: PlanarFilter, start: Matrix, mapped: PlanarLandmarks | None
) -> PlanarRefinement:
    """Uses what the `estimator` has learnt about the robot. See `FixedLagSmoother.refine`."""
    sensor, slip = estimator.sensor, estimator.robot.slip
    mast_height = estimator.state.mean.item(MAST_HEIGHT)
    measured = WindowMeasurements(history, sensor, history.first_frame, mast_height=mast_height)
    live = start[measured.keyframes]
    live[~np.isfinite(live)] = 0.0
    bundle, estimate = assemble(measured, estimator, live, mapped)
    estimate, linearised, residuals = _solve_in_stages(bundle, estimate, measured, estimator)

    calibration = estimate.calibration
    steps = motions(measured.increments(calibration, slip), calibration)
    bias = calibration[WHEEL_TERMS:] / sensor.bias_sigmas
    if reason := rejection_reason(estimate.poses, live, steps, residuals, bias):
        return unrefined(history, estimator, start, reason)

    scale = 1.0 if mapped else scale_to_keep(estimate.poses, live, bundle.increments)
    track = _track(history, measured.interpolate(estimate.poses, calibration, slip), calibration)
    track[:, 1:3] *= scale
    finite, points, covariances = _points(bundle, estimate, linearised)
    return PlanarRefinement(track, (measured.ids[finite], scale * points, covariances))


def unrefined(
    history: BearingHistory, estimator: PlanarFilter, start: Matrix, reason: str
) -> PlanarRefinement:
    """The path that a refinement started from, and no landmarks."""
    track = _track(history, start, calibration_of(estimator))
    return PlanarRefinement(np.where(np.isfinite(track), track, 0.0), NO_LANDMARKS, reason)


def assemble(
    measured: WindowMeasurements,
    estimator: PlanarFilter,
    poses: Matrix,
    mapped: PlanarLandmarks | None = None,
) -> tuple[PlanarBundle, PlanarEstimate]:
    """The problem and its start. Mapped landmarks hold the frame, or else the first pose does."""
    calibration = calibration_of(estimator)
    landmarks, hosts = measured.guess_landmarks(poses)
    ids, positions, covariances = mapped or NO_LANDMARKS
    _, chosen, rows = np.intersect1d(measured.ids, ids, return_indices=True)
    columns = PlanarColumns.of(len(poses), len(landmarks), first_is_fixed=len(chosen) < 2)
    priors: list[PlanarPrior] = [
        _calibration_prior(columns, estimator),
        DepthPrior(columns, hosts, estimator.sensor),
    ]
    if len(chosen):
        landmarks[chosen] = rays_from_points(landmarks[chosen, ANCHOR], positions[rows])
        floored = covariances[rows] + PARAMETERS.min_map_variance_m2 * np.eye(2)
        priors.append(MapPrior(columns, chosen, positions[rows], floored))
    increments = measured.increments(calibration, estimator.robot.slip)
    bundle = PlanarBundle(
        columns, increments, measured.pairs, measured.bearings, measured.mount, hosts, priors
    )
    return bundle, PlanarEstimate(poses, calibration, landmarks)


def _calibration_prior(columns: PlanarColumns, estimator: PlanarFilter) -> GaussianPrior:
    """The filter's priors before the run, since its estimates come from the same measurements."""
    wheels = dict(CALIBRATION_SIGMAS)
    if estimator.robot.slows:
        wheels[SLOWING] = MOTION_PARAMETERS.free_slowing_sigma_s_rad
    sigmas = np.array([*wheels.values(), PARAMETERS.delay_sigma_s, *estimator.sensor.bias_sigmas])
    mean = np.zeros(len(sigmas))
    mean[DELAY] = estimator.robot.delay
    return GaussianPrior(columns, mean, np.diag(sigmas**2))


def _solve_in_stages(
    bundle: PlanarBundle,
    estimate: PlanarEstimate,
    measured: WindowMeasurements,
    estimator: PlanarFilter,
) -> tuple[PlanarEstimate, Linearisation, Vector]:
    """Solve several times, and in between allow for shrinkage, wheelspin and lines' lasting errors.

    Returns the last solution, and its bearings' residuals in their own sigmas.
    """
    reweightings = estimator.sensor.model.reweighting_stages
    final = PARAMETERS.odometry_kernel_scale, PARAMETERS.bearing_kernel_scale
    stages = [PARAMETERS.first_kernel_scales] + [final] * (2 + reweightings)
    own_weights = bundle.bearings[:, WEIGHT].copy()
    shrunk = 0.0
    spinning = np.zeros(len(estimate.poses) - 1)
    for odometry_scale, bearing_scale in stages:
        increments = measured.increments(estimate.calibration, estimator.robot.slip)
        bundle.increments = adjusted(increments, shrunk, spinning)
        bundle.odometry_kernel_scale, bundle.bearing_kernel_scale = odometry_scale, bearing_scale
        estimate, linearised = minimise(bundle, estimate)

        shrunk = shrinkage(estimate.poses, estimate.calibration, bundle.increments, odometry_scale)
        spinning = find_wheelspin(linearised.residuals[ODOMETRY], spinning)
        residuals = without_kernel(linearised.residuals[BEARINGS], bearing_scale)
        residuals *= own_weights / bundle.bearings[:, WEIGHT]
        if reweightings:
            weights = line_weights(residuals, bundle.pairs[:, LANDMARK])
            bundle.bearings[:, WEIGHT] = own_weights * weights
    return estimate, linearised, residuals


def _points(
    bundle: PlanarBundle, estimate: PlanarEstimate, linearised: Linearisation
) -> tuple[Indices, Matrix, Matrix]:
    """The landmarks that are clearly not at infinity, with their positions and covariances."""
    bundle.equations.factor(linearised.jacobians, 1e-9)
    of_rays = bundle.equations.marginals(bundle.columns.landmarks[:, 0].copy(), 2)
    finite = np.flatnonzero(estimate.landmarks[:, INVERSE_DEPTH] > 2 * np.sqrt(of_rays[:, 1, 1]))
    points, jacobians = points_from_rays(estimate.landmarks[finite])
    return finite, points, jacobians @ of_rays[finite] @ jacobians.transpose(0, 2, 1)


def _track(history: BearingHistory, poses: Matrix, calibration: Vector) -> Matrix:
    """The poses at the frames' stamps. Each frame was taken earlier; the wheels drive the rest."""
    odometry = history.odometry.rows
    track = np.column_stack([history.frames.rows[:, STAMP], poses])
    for stamp, pose in zip(track[:, 0], track[:, 1:], strict=True):
        taken, stamped = row_at(odometry, stamp - calibration[DELAY]), row_at(odometry, stamp)
        forward, sideways, turn = between(pose_in(taken), pose_in(stamped))
        turn *= 1 + calibration[TURN_SCALE_TERM]
        pose[:] = compose(tuple(pose), (forward, sideways, turn))
    return track
