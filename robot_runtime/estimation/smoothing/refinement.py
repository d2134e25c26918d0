"""The whole run, weighed at once."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearings.lens import LENS_SIGMAS
from robot_runtime.estimation.bearings.planar_filter import PlanarFilter
from robot_runtime.estimation.least_squares.descent import minimise
from robot_runtime.estimation.motion import CALIBRATION_SIGMAS, FREE_SLOWING, SLOWING
from robot_runtime.estimation.smoothing.bundle import (
    LEG_SCALE,
    SIGHT_SCALE,
    Bundle,
    Columns,
    Prior,
    Scene,
)
from robot_runtime.estimation.smoothing.checkpoint import calibration_of
from robot_runtime.estimation.smoothing.evidence import Evidence
from robot_runtime.estimation.smoothing.history import STAMP, History
from robot_runtime.estimation.smoothing.legs import DELAY, lengthened, loosened, spinning
from robot_runtime.estimation.smoothing.priors import DepthPrior, GaussianPrior, MapPrior
from robot_runtime.estimation.smoothing.rays import NEARNESS, points_from_rays, rays_from_points
from robot_runtime.estimation.smoothing.residuals import shrinkage
from robot_runtime.estimation.wheel_path import row_at
from robot_runtime.geometry.planar import between, compose

DELAY_SIGMA = 0.02  # s, about the delay that the live run learnt
MAP_FLOOR = 0.005**2  # m²
# The losses, from forgiving to final. A live path jumps where the filter corrected itself. At
# first the wheels are believed whatever their residual, which spreads each jump over its cause.
STAGES = ((1e3, 4 * SIGHT_SCALE), (LEG_SCALE, SIGHT_SCALE), (LEG_SCALE, SIGHT_SCALE))

Mapped = tuple[Indices, Matrix, Matrix]  # ids, positions, and their 2 by 2 covariances


@dataclass(frozen=True, slots=True, eq=False)
class Refinement:
    """`track` has a row of time, x, y and yaw for every frame."""

    track: Matrix
    landmarks: Mapped


def refine(
    history: History, estimator: PlanarFilter, start: Matrix, mapped: Mapped | None
) -> Refinement:
    """With what the `estimator` has learnt about the robot. See `Hindsight.refine`."""
    evidence, slip = (
        Evidence(history, estimator.sensor, history.dropped),
        estimator.robot.slip,
    )
    poses = start[evidence.keys]
    poses[~np.isfinite(poses)] = 0.0
    bundle, scene = assemble(evidence, estimator, poses, mapped)
    share, spins = 0.0, np.zeros(len(poses) - 1)
    for bundle.leg_scale, bundle.sight_scale in STAGES:
        bundle.legs = loosened(lengthened(evidence.legs(scene.calibration, slip), share), spins)
        scene, rows = minimise(bundle, scene)
        share = shrinkage(scene.poses, scene.calibration, bundle.legs, bundle.leg_scale)
        spins += spinning(rows.residuals[0])
    poses = evidence.fill_in(scene.poses, scene.calibration, slip)
    track = _at_stamps(evidence.frames[:, STAMP], poses, history.wheels.rows, scene.calibration)

    bundle.equations.factor(rows.jacobians, 1e-9)
    spreads = bundle.equations.marginals(bundle.columns.landmarks[:, 0].copy(), 2)
    finite = scene.landmarks[:, NEARNESS] > 2 * np.sqrt(spreads[:, 1, 1])
    points, slopes = points_from_rays(scene.landmarks[finite])
    covariances = slopes @ spreads[finite] @ slopes.transpose(0, 2, 1)
    return Refinement(track, (evidence.ids[finite], points, covariances))


def assemble(
    evidence: Evidence, estimator: PlanarFilter, poses: Matrix, mapped: Mapped | None = None
) -> tuple[Bundle, Scene]:
    """The problem and its start. Mapped landmarks hold the frame, or else the first pose does."""
    robot, calibration = estimator.robot, calibration_of(estimator)
    landmarks, hosts = evidence.guess_landmarks(poses)
    ids, positions, covariances = mapped or (
        evidence.ids[:0],
        np.zeros((0, 2)),
        np.zeros((0, 2, 2)),
    )
    _, chosen, rows = np.intersect1d(evidence.ids, ids, return_indices=True)
    columns = Columns.of(len(poses), len(landmarks), first_is_fixed=len(chosen) < 2)
    wheels = CALIBRATION_SIGMAS | ({SLOWING: FREE_SLOWING} if robot.slows else {})
    sigmas = np.array([*wheels.values(), DELAY_SIGMA, *LENS_SIGMAS])
    mean = np.where(np.arange(len(sigmas)) == DELAY, calibration, 0.0)
    priors: list[Prior] = [
        GaussianPrior(columns, mean, np.diag(sigmas**2)),
        DepthPrior(columns, hosts, estimator.sensor),
    ]
    if len(chosen):
        landmarks[chosen] = rays_from_points(landmarks[chosen, :2], positions[rows])
        spreads = covariances[rows] + MAP_FLOOR * np.eye(2)
        priors.append(MapPrior(columns, chosen, positions[rows], spreads))
    legs = evidence.legs(calibration, robot.slip)
    bundle = Bundle(columns, legs, evidence.pairs, evidence.bearings, evidence.mount, hosts, priors)
    return bundle, Scene(poses, calibration, landmarks)


def _at_stamps(stamps: Vector, poses: Matrix, wheels: Matrix, calibration: Vector) -> Matrix:
    """A frame was taken before its stamp. As in the live run, the wheels drive the rest."""
    track = np.column_stack([stamps, poses])
    for row in track:
        taken, stamped = row_at(wheels, row[0] - calibration[DELAY]), row_at(wheels, row[0])
        forward, sideways, turn = between(taken[1:4], stamped[1:4])
        row[1:] = compose(tuple(row[1:]), (forward, sideways, turn * (1 + calibration[0])))
    return track
