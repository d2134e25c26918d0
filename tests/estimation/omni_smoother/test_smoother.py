"""The window and the wheel calibration of omni-sam, and the baseline, with known noise."""

import copy
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from inverse_depth_ekf import InverseDepthFilter
from numerics import numerical_jacobian

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.omni import landmarks
from robot_runtime.estimation.omni.bundle import BundleEdges, edge_rows
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.omni.measurements import TrackMeasurements, measurements_of
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.schur import reduce
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother
from robot_runtime.estimation.omni_smoother.wheel_calibration import HeadingCalibrator
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import mounting, pose_from_planar
from robot_runtime.geometry.sim3 import (
    between,
    chi_square,
    from_tangents,
    to_tangents,
    with_covariance,
)
from robot_runtime.messages import Odometry
from robot_runtime.simulation.drive import WheelErrors
from robot_runtime.simulation.drive import drive as wheel_drive
from robot_runtime.simulation.scenario import Scenario

MODEL = mirror_model(OmniSettings(centre=(320, 240), radii=(62, 228), xi=1, focal=140))
NOISE, VIEWPOINT = 0.3, np.array([0.0, 0.0, 0.7])
ROBOT_FROM_CAMERA = mounting(VIEWPOINT, (0, 0, 0))


def drive(seed, frames, speed=0.2):
    """Yields the smoother, the true camera and the keyframe, on a winding way among points."""
    random, buffer = np.random.default_rng(seed), OdometryBuffer(Counter())
    points = random.uniform(
        (-4, -4, 0), (frames * speed + 4, 4, 2.5), (int(20 * (frames * speed + 8)), 3)
    )
    points[::2, 2] = 0
    smoother = OmniSmoother(CameraMotion(buffer, 1.0, None, ROBOT_FROM_CAMERA), Counter())
    for frame in range(frames):
        wobble = 0.1 * np.sin(frame * np.array([0.2, 0.3, 0.4, 0.5, 0.25])) * [3, 0.3, 1, 1, 4]
        camera = from_tangents(np.append(frame * speed, wobble) + np.append(VIEWPOINT, [0, 0, 0]))
        towards = (points - camera[:3, 3]) @ camera[:3, :3]
        pixels, shown = MODEL.pixels(towards)
        tracks = np.flatnonzero(shown & (np.linalg.norm(towards, axis=1) < 4))
        rays = MODEL.rays(pixels[tracks] + random.normal(0, NOISE, (len(tracks), 2)))[0]
        buffer.coast(frame / 5)
        smoother.advance(frame / 5)
        measurements = measurements_of(rays, MODEL.pixel_jacobians(rays), np.full(len(rays), NOISE))
        keyframe = smoother.update(frame / 5, TrackMeasurements(tracks, measurements))
        if smoother.window.overfull:
            smoother.window.marginalise()
        yield smoother, camera, keyframe


def test_eliminating_the_landmarks_gives_the_step_of_the_whole_problem():
    window = list(drive(0, 6))[-1][0].window
    poses, table, observations = window.poses, window.table, window.observations
    count, first = len(poses), 2 + 6 * len(poses)
    firsts = np.arange(count - 1)
    edges = BundleEdges(
        firsts,
        firsts + 1,
        np.tile(np.eye(4), (count - 1, 1, 1)),
        np.tile(np.eye(6), (count - 1, 1, 1)),
    )
    errors, jacobian, _ = landmarks.observation_rows(
        poses, table, window.centre, observations, 1.0, OMNI.kernel_scale
    )
    edge_errors, edge_jacobian, _ = edge_rows(poses, edges)
    prior_errors, prior_jacobian, _ = landmarks.depth_prior_rows(table)
    whole = np.zeros((len(errors) + edge_errors.size + len(table), first + 3 * len(table)))
    for row, values in enumerate(jacobian):
        pose, landmark = (
            2 + 6 * observations.poses[row // 2],
            first + 3 * observations.landmarks[row // 2],
        )
        whole[row, np.r_[pose : pose + 6, landmark : landmark + 3, 0, 1]] = values
    for edge, values in enumerate(edge_jacobian):
        whole[len(errors) + 6 * edge :][:6, 2 + 6 * edge : 14 + 6 * edge] = values
    for landmark, values in enumerate(prior_jacobian):
        whole[landmark - len(table), first + 3 * landmark : first + 3 * landmark + 3] = values
    damping = np.diag(np.arange(whole.shape[1]) < first)
    gradient = whole.T @ np.concatenate([errors, edge_errors.ravel(), prior_errors])
    expected = -np.linalg.solve(whole.T @ whole + damping, gradient)
    reduced = reduce(poses, table, window.centre, observations, edges)
    step = -np.linalg.solve(reduced.hessian[:-1, :-1] + np.eye(first), reduced.hessian[:-1, -1])
    assert step == pytest.approx(expected[:first], abs=1e-5)
    assert reduced.landmark_steps(step).ravel() == pytest.approx(expected[first:], abs=1e-4)


@pytest.mark.long
def test_the_window_is_bounded_consistent_and_keeps_its_scale():
    chi2, drifts = [], []
    for seed in range(6):
        truths, units = {}, []
        for smoother, camera, keyframe in drive(seed, 70):
            window = smoother.window
            assert len(window.poses) <= PARAMETERS.window_keyframes
            if keyframe:
                truths[window.newest] = camera
            if keyframe and len(window.poses) > 8 and window.newest % 4 == 0:
                true = between(truths[window.oldest + 1], truths[window.newest - 1])
                whole = window.relative(window.oldest + 1, window.newest - 1).pose
                units.append(np.linalg.norm(whole[:3, 3]) / np.linalg.norm(true[:3, 3]))
                step = between(truths[window.newest - 4], camera)
                step[:3, 3] *= units[-1]
                chi2.append(
                    chi_square(
                        window.relative(window.newest - 4, window.newest), with_covariance(step)
                    )
                )
        assert window.oldest > PARAMETERS.window_keyframes
        assert window.table[:, landmarks.EUCLIDEAN].mean() > 0.5
        assert not smoother.window.metric
        drifts.append(units[-1] / units[0] - 1)
    # This noise does not last from frame to frame, and the robust loss gives up some of its weight.
    assert 0.5 < PARAMETERS.covariance_inflation * np.mean(chi2) / 6 < 1.4
    assert np.abs(drifts).max() < 0.01


def test_landmarks_hold_the_pose_from_their_first_observation_on():
    frames = drive(1, 2)
    smoother, _, keyframe = next(frames)
    assert keyframe.new_window
    assert len(smoother.window.table) == len(keyframe.landmark_ids)
    assert not smoother.window.table[:, landmarks.EUCLIDEAN].any()
    camera = next(frames)[1]
    error = to_tangents(between(camera, smoother.window.poses[-1] @ smoother.offset.pose))
    assert np.abs(error[:3]).max() < 0.06
    assert np.abs(error[3:]).max() < 0.003


@pytest.mark.long
@pytest.mark.parametrize("delay", [0.0, 0.06])
def test_the_turn_scale_of_the_wheels_and_the_delay_of_the_frames_are_learnt(delay):
    twists, learnt = Scenario(0, "bearings", 120).truth, []
    twists = np.column_stack([np.hypot(*np.diff(twists[:, 1:3], axis=0).T), np.diff(twists[:, 3])])
    for seed in range(4):
        wheels = WheelErrors(1.0, 1.08, 0.0, (0.012, 0.006, 0.016))
        truth, odometry = wheel_drive(twists, wheels, np.random.default_rng(seed))
        buffer = OdometryBuffer(Counter())
        motion = CameraMotion(buffer, 1.0, None, ROBOT_FROM_CAMERA)
        calibrator, last = HeadingCalibrator(motion.model.slip), np.eye(4)
        for index, row in enumerate(odometry.tolist()):
            buffer.add(Odometry(*row))
            if index % 10 == 9:
                stamp = row[0] - 0.01
                motion.advance(stamp)
                pose = pose_from_planar(
                    [np.interp(stamp - delay, truth[:, 0], a) for a in truth.T[1:]]
                )
                calibrator.update(motion.since_keyframe(), between(last, pose))
                motion.restart(stamp, calibrator.applied)
                last = pose
        learnt.append([motion.wheel_calibration()[key] for key in ("turn_scale", "delay_ms")])
    turn_scale, delay_ms = np.mean(learnt, axis=0)
    assert turn_scale == pytest.approx(1.08, abs=0.02)
    assert delay_ms == pytest.approx(1e3 * delay, abs=15)


def test_the_jacobian_of_the_baseline():
    random, baseline = np.random.default_rng(0), InverseDepthFilter(VIEWPOINT)
    rays = random.normal(size=(4, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    baseline.step(0.0, SimpleNamespace(ids=np.arange(4), rays=rays, variances=np.full(4, 1e-5)))
    baseline.retract(random.normal(0, 0.1, len(baseline.mean)))

    def residuals(change):
        other = copy.deepcopy(baseline)
        other.retract(change)
        return other.linearise(rays)[0]

    expected = numerical_jacobian(residuals, np.zeros(len(baseline.mean)))
    assert baseline.linearise(rays)[1] == pytest.approx(expected, abs=1e-7)
