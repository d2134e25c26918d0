"""The smoother's problems as GTSAM sees them: the tests' oracle, and the benchmark's peer.

GTSAM's bearing factor has no mounting offset, so its poses are the sensor's. Calibration is fixed.
"""

import time

import gtsam
import numpy as np
from gtsam import noiseModel
from gtsam.symbol_shorthand import L, X

from robot_runtime.estimation.bearing_smoother.factors import BIAS_JACOBIAN, MEASURED, WEIGHT
from robot_runtime.estimation.bearing_smoother.history import STAMP
from robot_runtime.estimation.bearing_smoother.increments import WHEEL_TERMS, WHITENER, motions
from robot_runtime.estimation.bearing_smoother.inverse_depth import points_from_rays, sensor_poses
from robot_runtime.estimation.bearing_smoother.measurements import WindowMeasurements
from robot_runtime.estimation.bearing_smoother.refinement import assemble
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import minimise


def problem(pipeline, result):
    """What `--refine` starts from."""
    estimator = pipeline.system.filter
    measured = WindowMeasurements(pipeline.system.smoother.history, estimator.sensor, 0)
    poses = result.track[measured.keyframes, 1:]
    poses[:, 2] = np.unwrap(poses[:, 2])
    return measured.frames[measured.keyframes, STAMP], *assemble(measured, estimator, poses)


def _robust(model, scale):
    return noiseModel.Robust.Create(noiseModel.mEstimator.Cauchy.Create(scale), model)


def _held(pose):
    return gtsam.PriorFactorPose2(X(0), pose, noiseModel.Isotropic.Sigma(3, 1e-5))


def _increments(bundle, calibration):
    """Each increment of the sensor, and its noise in the frame of its end."""
    mount = gtsam.Pose2(*bundle.mount, 0.0)
    whiteners = bundle.increments[:, WHITENER:].reshape(-1, 3, 3)
    for motion, whitener in zip(motions(bundle.increments, calibration), whiteners, strict=True):
        turn = gtsam.Pose2(0.0, 0.0, motion[2]).matrix()
        root = whitener @ turn @ mount.AdjointMap()
        increment = mount.between(gtsam.Pose2(*motion).compose(mount))
        yield increment, noiseModel.Gaussian.Information(root.T @ root)


def _bearings(bundle, calibration):
    by_bias = bundle.bearings[:, BIAS_JACOBIAN:]
    corrected = (
        bundle.bearings[:, MEASURED] - by_bias @ calibration[WHEEL_TERMS:][: by_bias.shape[1]]
    )
    for (pose, landmark), bearing, weight in zip(
        bundle.pairs.tolist(), corrected, bundle.bearings[:, WEIGHT], strict=True
    ):
        yield pose, landmark, bearing, noiseModel.Isotropic.Sigma(1, 1 / weight)


def batch(bundle, estimate):
    """The graph of a bundle's increments and observations, and the estimate as its start."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for k, pose in enumerate(sensor_poses(estimate.poses, bundle.mount)):
        values.insert(X(k), gtsam.Pose2(*pose))
    graph.add(_held(values.atPose2(X(0))))
    for k, point in enumerate(points_from_rays(estimate.landmarks)[0]):
        values.insert(L(k), point)
        graph.add(gtsam.PriorFactorPoint2(L(k), point, noiseModel.Isotropic.Sigma(2, 100.0)))
    for k, (increment, noise) in enumerate(_increments(bundle, estimate.calibration)):
        graph.add(
            gtsam.BetweenFactorPose2(
                X(k), X(k + 1), increment, _robust(noise, bundle.odometry_kernel_scale)
            )
        )
    for k, landmark, bearing, noise in _bearings(bundle, estimate.calibration):
        robust = _robust(noise, bundle.bearing_kernel_scale)
        graph.add(gtsam.BearingFactor2D(X(k), L(landmark), gtsam.Rot2(bearing), robust))
    return graph, values


def robot_poses(values, bundle):
    sensors = gtsam.utilities.extractPose2(values)
    return sensor_poses(sensors, -bundle.mount)


def race(pipeline, result):
    """Solve `problem` both ways. Returns the bundle, and our and GTSAM's CPU seconds and tracks."""
    began = time.process_time()
    stamps, bundle, estimate = problem(pipeline, result)
    ours, own = minimise(bundle, estimate)[0].poses, time.process_time() - began
    graph, values = batch(bundle, estimate)
    began = time.process_time()
    values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    other = time.process_time() - began
    tracks = [np.column_stack([stamps, at]) for at in (ours, robot_poses(values, bundle))]
    return bundle, (own, other), tracks
