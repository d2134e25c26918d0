"""The planar problem: its derivatives, and its optimum against GTSAM's."""

from dataclasses import replace

import gtsam
import gtsam_oracle
import numpy as np
import pytest
from driving import pipeline_for
from gtsam.symbol_shorthand import L, X
from numerics import dense, numerical_jacobian, random_covariance

from robot_runtime.estimation.bearing_smoother import priors
from robot_runtime.estimation.bearing_smoother.bundle import PlanarBundle, PlanarEstimate
from robot_runtime.estimation.bearing_smoother.history import FRAME_COLUMNS, STAMP
from robot_runtime.estimation.bearing_smoother.increments import (
    CALIBRATION,
    DELAY,
    JACOBIAN,
    WHITENER,
    integrate_increments,
    motions,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import INVERSE_DEPTH, points_from_rays
from robot_runtime.estimation.bearing_smoother.measurements import WindowMeasurements
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.bearing_smoother.priors import GaussianPrior, MapPrior
from robot_runtime.estimation.bearing_smoother.refinement import assemble
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import minimise
from robot_runtime.estimation.motion.odometry_buffer import row_at
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.wheels import ROBOT_SIZE, TURN_SCALE, integrate
from robot_runtime.geometry.se2 import compose, exp
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.scenario import Scenario

SLIP = MOTION.slip_variances


def problem(scenario):
    pipeline = pipeline_for(scenario)
    pipeline.keep_history()
    run_offline(pipeline, scenario.samples())
    measured = WindowMeasurements(
        pipeline.system.smoother.history, pipeline.system.filter.sensor, 0
    )
    return assemble(measured, pipeline.system.filter, measured.keyframe_poses())


@pytest.fixture(scope="module")
def short():
    """Lines, so that the bias counts; every kind of prior; and an estimate that is off."""
    bundle, estimate = problem(Scenario(0, seconds=2.5))
    random = np.random.default_rng(0)
    estimate = bundle.retract(estimate, random.normal(0, 0.004, bundle.equations.size))
    estimate.landmarks[5, INVERSE_DEPTH] = -0.01
    points = points_from_rays(estimate.landmarks[:3])[0] + random.normal(0, 0.1, (3, 2))
    covariances = np.array([random_covariance(random, 2) for _ in points])
    mapped = MapPrior(bundle.columns, np.arange(3), points, covariances)
    return replace(bundle, priors=[*bundle.priors, mapped]), estimate


def test_every_jacobian(short, monkeypatch):
    bundle, estimate = short
    monkeypatch.setattr(priors, "PARAMETERS", replace(PARAMETERS, map_kernel_scale=1e9))
    monkeypatch.setattr(bundle, "odometry_kernel_scale", 1e9)
    monkeypatch.setattr(bundle, "bearing_kernel_scale", 1e9)
    size = bundle.equations.size
    groups = zip(bundle.indices, bundle.linearise(estimate).jacobians, strict=True)
    found = np.vstack([dense(*group, size + 1) for group in groups])
    expected = numerical_jacobian(
        lambda step: np.concatenate(bundle.linearise(bundle.retract(estimate, step)).residuals),
        np.zeros(size),
    )
    np.testing.assert_allclose(found[:, 3:size], expected[:, 3:], rtol=1e-5, atol=1e-4)


def test_robust_rows_have_the_gradient_of_the_robust_cost(short):
    bundle, estimate = short
    rows = bundle.linearise(estimate)
    bundle.equations.factor(rows.jacobians, 1.0)
    expected = numerical_jacobian(
        lambda step: np.array([bundle.linearise(bundle.retract(estimate, step)).cost]),
        np.zeros(bundle.equations.size),
        step=1e-7,
    )
    found = bundle.equations.gradient(rows.residuals)
    np.testing.assert_allclose(found[3:], expected[0, 3:], rtol=1e-4, atol=1e-2)


def test_an_increment_is_the_filters_prediction_with_a_jacobian_in_the_calibration():
    times, poses = np.arange(0, 8, 0.02), [(0.0, 0.0, 0.0)]
    for time in times[1:]:
        twist = 0.02 * (0.5 + 0.2 * np.sin(time)), 0.0, 0.02 * (0.5 + 0.3 * np.cos(time))
        poses.append(compose(poses[-1], exp(twist)))
    wheels = np.column_stack([times, poses, np.zeros((len(times), 2))])
    frames, keyframes = np.zeros((6, FRAME_COLUMNS)), np.array([0, 5])
    frames[:, STAMP] = np.linspace(2, 5, 6)

    def increment(at):
        return integrate_increments(
            frames, keyframes, wheels, np.pad(at, (0, CALIBRATION - 5)), SLIP, 0.0
        )

    at, robot = np.array([0.03, 0.01, -0.01, 0.02, 0.1]), np.zeros(ROBOT_SIZE)
    robot[TURN_SCALE:] = at[:DELAY]
    pose, _, noise, _ = integrate(robot, SLIP, wheels, np.array(row_at(wheels, 1.9)), 4.9)
    whitener = increment(at)[:, WHITENER:]
    assert motions(increment(at), at)[0] == pytest.approx(pose)
    assert whitener @ noise @ whitener.T == pytest.approx(np.eye(3), abs=1e-3)
    expected = numerical_jacobian(lambda at: motions(increment(at), at)[0], at, 1e-3)
    assert increment(at)[:, JACOBIAN:WHITENER] == pytest.approx(expected, abs=0.005)


def test_a_landmark_that_moves_with_its_host_does_so_exactly(short):
    bundle, estimate = short
    shift, jacobians = np.array([30.0, -20.0]), points_from_rays(estimate.landmarks)[1]
    step = np.concatenate(
        [
            np.tile([*shift, 0], len(estimate.poses)),
            np.zeros(CALIBRATION),
            (np.linalg.inv(jacobians) @ shift).ravel(),
        ]
    )
    moved = bundle.retract(estimate, step).landmarks
    assert moved == pytest.approx(estimate.landmarks + np.append(shift, [0, 0]), abs=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_the_optimum_and_its_covariances_are_gtsams(seed):
    bundle, estimate = problem(Scenario(seed, "bearings", seconds=25))
    estimate = minimise(bundle, estimate)[0]
    # GTSAM has no inverse depth, so leave out the landmarks that need one.
    sure = np.flatnonzero(np.bincount(bundle.pairs[:, 1]) > 40)
    rows = np.isin(bundle.pairs[:, 1], sure)
    pairs, bearings = bundle.pairs[rows], bundle.bearings[rows]
    pairs[:, 1] = sure.searchsorted(pairs[:, 1])
    bearings[::50, 0] += 0.2  # outliers
    columns = bundle.columns.of(len(estimate.poses), len(sure))
    held = GaussianPrior(columns, estimate.calibration, 1e-14 * np.eye(CALIBRATION))
    bundle = PlanarBundle(
        columns, bundle.increments, pairs, bearings, bundle.mount, bundle.hosts[sure], [held]
    )
    start = PlanarEstimate(estimate.poses * 1.02, estimate.calibration, estimate.landmarks[sure])

    ours, rows = minimise(bundle, start, tolerance=1e-10)
    graph, values = gtsam_oracle.batch(bundle, start)
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-10)
    theirs = gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
    points, jacobians = points_from_rays(ours.landmarks)
    assert np.abs(ours.poses - start.poses).max() > 0.05
    assert rows.cost == pytest.approx(graph.error(theirs), rel=1e-3)
    assert ours.poses[:, :2] == pytest.approx(
        gtsam_oracle.robot_poses(theirs, bundle)[:, :2], abs=1e-3
    )
    assert points == pytest.approx(gtsam.utilities.extractPoint2(theirs), abs=2e-3)

    marginals = gtsam.Marginals(graph, theirs)
    bundle.equations.factor(rows.jacobians)
    covariances = bundle.equations.marginals(columns.landmarks[:, 0].copy(), 2)
    for k, covariance in enumerate(jacobians @ covariances @ jacobians.transpose(0, 2, 1)):
        expected = marginals.marginalCovariance(L(k))
        assert covariance == pytest.approx(expected, abs=0.02 * expected.trace())
    heading = bundle.equations.covariance(columns.poses[-1])[2, 2]
    assert heading == pytest.approx(
        marginals.marginalCovariance(X(len(ours.poses) - 1))[2, 2], 0.02
    )
