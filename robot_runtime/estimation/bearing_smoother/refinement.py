"""The whole run, weighed at once."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import MAST_HEIGHT
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_smoother.bundle import (
    LEG_SCALE,
    SIGHT_SCALE,
    PlanarBundle,
    PlanarColumns,
    PlanarEstimate,
    PlanarPrior,
)
from robot_runtime.estimation.bearing_smoother.checkpoint import calibration_of
from robot_runtime.estimation.bearing_smoother.factors import WEIGHT, shrinkage, without_loss
from robot_runtime.estimation.bearing_smoother.history import STAMP, BearingHistory
from robot_runtime.estimation.bearing_smoother.increments import (
    DELAY,
    WHEEL_TERMS,
    find_wheelspin,
    lengthened,
    loosened,
    motions,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    INVERSE_DEPTH,
    points_from_rays,
    rays_from_points,
)
from robot_runtime.estimation.bearing_smoother.measurements import WindowMeasurements
from robot_runtime.estimation.bearing_smoother.plausibility import rejection_reason, size_to_keep
from robot_runtime.estimation.bearing_smoother.priors import DepthPrior, GaussianPrior, MapPrior
from robot_runtime.estimation.bearing_smoother.reweighting import weights_of
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import minimise
from robot_runtime.estimation.motion.odometry_buffer import row_at
from robot_runtime.estimation.motion.wheels import CALIBRATION_SIGMAS, FREE_SLOWING, SLOWING
from robot_runtime.geometry.se2 import between, compose

DELAY_SIGMA = 0.02  # s, about the delay that the live run learnt
MAP_FLOOR = 0.005**2  # m²
# The losses, from forgiving to final. A live path jumps where the filter corrected itself. At
# first the wheels are believed whatever their residual, which spreads each jump over its cause.
STAGES = ((1e3, 4 * SIGHT_SCALE), (LEG_SCALE, SIGHT_SCALE), (LEG_SCALE, SIGHT_SCALE))
REWEIGHTINGS = 2  # further stages, in which the weights of lines settle

PlanarLandmarks = tuple[Indices, Matrix, Matrix]  # ids, positions, and their 2 by 2 covariances


@dataclass(frozen=True, slots=True, eq=False)
class PlanarRefinement:
    """`track` has a row of time, x, y and yaw for every frame."""

    track: Matrix
    landmarks: PlanarLandmarks
    rejection: str = ""  # why the result was dropped: `track` is then the live one


def refine(
    history: BearingHistory, estimator: PlanarFilter, start: Matrix, mapped: PlanarLandmarks | None
) -> PlanarRefinement:
    """With what the `estimator` has learnt about the robot. See `FixedLagSmoother.refine`."""
    sensor, slip, wheels = estimator.sensor, estimator.robot.slip, history.wheels.rows
    mast_height = estimator.state.mean.item(MAST_HEIGHT)
    evidence = WindowMeasurements(history, sensor, history.dropped, mast_height=mast_height)
    live = start[evidence.keys]
    live[~np.isfinite(live)] = 0.0
    bundle, scene = assemble(evidence, estimator, live, mapped)
    share, spins, own_weights = 0.0, np.zeros(len(live) - 1), evidence.bearings[:, WEIGHT].copy()
    stages = STAGES + STAGES[-1:] * (REWEIGHTINGS if sensor.sees_edges else 0)
    for bundle.odometry_kernel_scale, bundle.bearing_kernel_scale in stages:
        bundle.increments = loosened(
            lengthened(evidence.increments(scene.calibration, slip), share), spins
        )
        scene, rows = minimise(bundle, scene)
        share = shrinkage(
            scene.poses, scene.calibration, bundle.increments, bundle.odometry_kernel_scale
        )
        spins = find_wheelspin(rows.residuals[0], spins, LEG_SCALE)
        residuals = without_loss(rows.residuals[1], bundle.bearing_kernel_scale)
        residuals *= own_weights / bundle.bearings[:, WEIGHT]
        if sensor.sees_edges:
            bundle.bearings[:, WEIGHT] = own_weights * weights_of(residuals, evidence.pairs[:, 1])

    steps = motions(evidence.increments(scene.calibration, slip), scene.calibration)
    lens = scene.calibration[WHEEL_TERMS:] / sensor.bias_sigmas
    if reason := rejection_reason(scene.poses, live, steps, residuals, lens):
        return unrefined(history, estimator, start, reason)
    poses = evidence.fill_in(scene.poses, scene.calibration, slip)
    track = _at_stamps(evidence.frames[:, STAMP], poses, wheels, scene.calibration)
    size = 1.0 if mapped else size_to_keep(scene.poses, live, bundle.increments)
    track[:, 1:3] *= size

    bundle.equations.factor(rows.jacobians, 1e-9)
    spreads = bundle.equations.marginals(bundle.columns.landmarks[:, 0].copy(), 2)
    finite = scene.landmarks[:, INVERSE_DEPTH] > 2 * np.sqrt(spreads[:, 1, 1])
    points, slopes = points_from_rays(scene.landmarks[finite])
    covariances = slopes @ spreads[finite] @ slopes.transpose(0, 2, 1)
    return PlanarRefinement(track, (evidence.ids[finite], size * points, covariances))


def unrefined(
    history: BearingHistory, estimator: PlanarFilter, start: Matrix, reason: str
) -> PlanarRefinement:
    """The path that a refinement started from, and no landmarks."""
    stamps = history.frames.rows[:, STAMP]
    track = _at_stamps(stamps, start, history.wheels.rows, calibration_of(estimator))
    nothing = np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 2, 2))
    return PlanarRefinement(np.where(np.isfinite(track), track, 0.0), nothing, reason)


def assemble(
    evidence: WindowMeasurements,
    estimator: PlanarFilter,
    poses: Matrix,
    mapped: PlanarLandmarks | None = None,
) -> tuple[PlanarBundle, PlanarEstimate]:
    """The problem and its start. Mapped landmarks hold the frame, or else the first pose does."""
    robot, calibration = estimator.robot, calibration_of(estimator)
    landmarks, hosts = evidence.guess_landmarks(poses)
    ids, positions, covariances = mapped or (
        evidence.ids[:0],
        np.zeros((0, 2)),
        np.zeros((0, 2, 2)),
    )
    _, chosen, rows = np.intersect1d(evidence.ids, ids, return_indices=True)
    columns = PlanarColumns.of(len(poses), len(landmarks), first_is_fixed=len(chosen) < 2)
    wheels = CALIBRATION_SIGMAS | ({SLOWING: FREE_SLOWING} if robot.slows else {})
    sigmas = np.array([*wheels.values(), DELAY_SIGMA, *estimator.sensor.bias_sigmas])
    mean = np.where(np.arange(len(sigmas)) == DELAY, calibration, 0.0)
    priors: list[PlanarPrior] = [
        GaussianPrior(columns, mean, np.diag(sigmas**2)),
        DepthPrior(columns, hosts, estimator.sensor),
    ]
    if len(chosen):
        landmarks[chosen] = rays_from_points(landmarks[chosen, :2], positions[rows])
        spreads = covariances[rows] + MAP_FLOOR * np.eye(2)
        priors.append(MapPrior(columns, chosen, positions[rows], spreads))
    legs = evidence.increments(calibration, robot.slip)
    bundle = PlanarBundle(
        columns, legs, evidence.pairs, evidence.bearings, evidence.mount, hosts, priors
    )
    return bundle, PlanarEstimate(poses, calibration, landmarks)


def _at_stamps(stamps: Vector, poses: Matrix, wheels: Matrix, calibration: Vector) -> Matrix:
    """A frame was taken before its stamp. As in the live run, the wheels drive the rest."""
    track = np.column_stack([stamps, poses])
    for row in track:
        taken, stamped = row_at(wheels, row[0] - calibration[DELAY]), row_at(wheels, row[0])
        forward, sideways, turn = between(taken[1:4], stamped[1:4])
        row[1:] = compose(tuple(row[1:]), (forward, sideways, turn * (1 + calibration[0])))
    return track
