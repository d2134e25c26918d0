"""The window and the graph of omni-sam, and the baseline, on exact geometry with known noise."""

import copy
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from inverse_depth_ekf import InverseDepthFilter
from numerics import numerical_jacobian

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.estimation.core.table import Table
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.omni import landmarks as marks
from robot_runtime.estimation.omni.bundle import BundleEdges, edge_rows
from robot_runtime.estimation.omni.measurements import measurements_of
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.estimation.omni_smoother.graph import EDGE, PLACE, PlaceGraph
from robot_runtime.estimation.omni_smoother.movement import SmootherMotion
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.schur import reduce
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import pose_from_planar
from robot_runtime.geometry.sim3 import (
    between,
    chi_square,
    from_tangents,
    scales,
    to_tangents,
    whiteners,
    with_covariance,
)
from robot_runtime.messages import Odometry
from robot_runtime.simulation.drive import Wheels
from robot_runtime.simulation.drive import drive as wheel_drive
from robot_runtime.simulation.scenario import Scenario

MODEL = mirror_model(OmniSettings(centre=(320, 240), radii=(62, 228), xi=1, focal=140))
NOISE, VIEWPOINT = 0.3, np.array([0.0, 0.0, 0.7])


def drive(seed, frames, speed=0.2):
    """Yields the smoother, the true camera and the keyframe, on a winding way among points."""
    random, path = np.random.default_rng(seed), OdometryBuffer(Counter())
    points = random.uniform(
        (-4, -4, 0), (frames * speed + 4, 4, 2.5), (int(20 * (frames * speed + 8)), 3)
    )
    points[::2, 2] = 0
    smoother = OmniSmoother(SmootherMotion(path, VIEWPOINT, 1.0), Counter())
    for frame in range(frames):
        wobble = 0.1 * np.sin(frame * np.array([0.2, 0.3, 0.4, 0.5, 0.25])) * [3, 0.3, 1, 1, 4]
        camera = from_tangents(np.append(frame * speed, wobble) + np.append(VIEWPOINT, [0, 0, 0]))
        towards = (points - camera[:3, 3]) @ camera[:3, :3]
        pixels, shown = MODEL.pixels(towards)
        tracks = np.flatnonzero(shown & (np.linalg.norm(towards, axis=1) < 4))
        rays = MODEL.rays(pixels[tracks] + random.normal(0, NOISE, (len(tracks), 2)))[0]
        path.coast(frame / 5)
        smoother.advance(frame / 5)
        measurements = measurements_of(rays, MODEL.pixel_jacobians(rays), np.full(len(rays), NOISE))
        keyframe = smoother.observe(tracks, measurements)[1]
        if smoother.window.overfull:
            smoother.window.marginalise()
        yield smoother, camera, keyframe


def test_eliminating_the_landmarks_gives_the_step_of_the_whole_problem():
    window = list(drive(0, 6))[-1][0].window
    poses, table, seen = window.poses, window.table, window.observations
    count, first = len(poses), 2 + 6 * len(poses)
    firsts = np.arange(count - 1)
    links = BundleEdges(
        firsts,
        firsts + 1,
        np.tile(np.eye(4), (count - 1, 1, 1)),
        np.tile(np.eye(6), (count - 1, 1, 1)),
    )
    errors, jacobian, _ = marks.observation_rows(
        poses, table, window.centre, seen, 1.0, OMNI.kernel_scale
    )
    link_errors, link_jacobian, _ = edge_rows(poses, links, whiteners(links.covariances))
    prior_errors, prior_jacobian, _ = marks.depth_prior_rows(table)
    whole = np.zeros((len(errors) + link_errors.size + len(table), first + 3 * len(table)))
    for row, values in enumerate(jacobian):
        pose, mark = 2 + 6 * seen.poses[row // 2], first + 3 * seen.landmarks[row // 2]
        whole[row, np.r_[pose : pose + 6, mark : mark + 3, 0, 1]] = values
    for link, values in enumerate(link_jacobian):
        whole[len(errors) + 6 * link :][:6, 2 + 6 * link : 14 + 6 * link] = values
    for mark, values in enumerate(prior_jacobian):
        whole[mark - len(table), first + 3 * mark : first + 3 * mark + 3] = values
    damping = np.diag(np.arange(whole.shape[1]) < first)
    gradient = whole.T @ np.concatenate([errors, link_errors.ravel(), prior_errors])
    expected = -np.linalg.solve(whole.T @ whole + damping, gradient)
    reduced = reduce(poses, table, window.centre, seen, links)
    step = -np.linalg.solve(reduced.hessian[:-1, :-1] + np.eye(first), reduced.hessian[:-1, -1])
    assert step == pytest.approx(expected[:first], abs=1e-5)
    assert reduced.landmark_steps(step).ravel() == pytest.approx(expected[first:], abs=1e-4)


@pytest.mark.long
def test_the_window_is_bounded_consistent_and_keeps_its_scale():
    squares, drifts = [], []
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
                squares.append(
                    chi_square(
                        window.relative(window.newest - 4, window.newest), with_covariance(step)
                    )
                )
        assert window.oldest > PARAMETERS.window_keyframes
        assert window.table[:, marks.EUCLIDEAN].mean() > 0.5
        assert not smoother.window.metric
        drifts.append(units[-1] / units[0] - 1)
    # This noise does not last from frame to frame, and the robust loss gives up some of its weight.
    assert 0.5 < PARAMETERS.covariance_inflation * np.mean(squares) / 6 < 1.4
    assert np.abs(drifts).max() < 0.01


def test_landmarks_hold_the_pose_from_their_first_observation_on():
    frames = drive(1, 2)
    smoother, _, keyframe = next(frames)
    assert keyframe.new_window
    assert len(smoother.window.table) == len(keyframe.ids)
    assert not smoother.window.table[:, marks.EUCLIDEAN].any()
    camera = next(frames)[1]
    miss = to_tangents(between(camera, smoother.window.poses[-1] @ smoother.offset.pose))
    assert np.abs(miss[:3]).max() < 0.06
    assert np.abs(miss[3:]).max() < 0.003


def test_a_loop_shares_out_the_drift_of_scale_and_shrinks_the_covariance():
    count, step = 20, from_tangents(np.array([1.0, 0, 0, 0, 0, 2 * np.pi / 20]))
    drifting = step @ from_tangents(np.array([0, 0, 0, 0, 0, 0.002, 0.01]))
    graph, spread = (
        PlaceGraph(Table(np.zeros(count, PLACE)), Table(np.zeros(count, EDGE))),
        1e-4 * np.eye(7),
    )
    graph.places.rows[0] = np.eye(4), 1e-10 * np.eye(7), 1e10, 0
    edge = with_covariance(drifting, spread[:6, :6], 1e-4)
    for place in range(count):
        graph.edges.rows[place] = place, (place + 1) % count, drifting, spread
        if place:
            graph.hang(place, graph.pose(place - 1) @ edge, 0.0)
    before = graph.pose(count - 1)
    assert scales(before.pose) > 1.2
    stages = list(graph.optimise())
    after, true = graph.pose(count - 1), np.linalg.matrix_power(step, count - 1)
    assert len(stages) > 2
    assert np.abs(to_tangents(between(true, after.pose))).max() < 0.03
    assert after.covariance.trace() < before.covariance.trace() / 50


@pytest.mark.long
@pytest.mark.parametrize("delay", [0.0, 0.06])
def test_the_turn_scale_of_the_wheels_and_the_delay_of_the_frames_are_learnt(delay):
    twists, learnt = Scenario(0, "bearings", 120).truth, []
    twists = np.column_stack([np.hypot(*np.diff(twists[:, 1:3], axis=0).T), np.diff(twists[:, 3])])
    for seed in range(4):
        wheels = Wheels(1.0, 1.08, 0.0, (0.012, 0.006, 0.016))
        truth, odometry = wheel_drive(twists, wheels, np.random.default_rng(seed))
        path = OdometryBuffer(Counter())
        movement, last = SmootherMotion(path, VIEWPOINT, 1.0), np.eye(4)
        for index, row in enumerate(odometry.tolist()):
            path.add(Odometry(*row))
            if index % 10 == 9:
                stamp = row[0] - 0.01
                step = movement.advance(stamp - movement.delay)
                pose = pose_from_planar(
                    [np.interp(stamp - delay, truth[:, 0], a) for a in truth.T[1:]]
                )
                movement.learn(step, between(last, pose))
                last = pose
        learnt.append([movement.calibration()[key] for key in ("turn_scale", "delay_ms")])
    turn_scale, delay_ms = np.mean(learnt, axis=0)
    assert turn_scale == pytest.approx(1.08, abs=0.02)
    assert delay_ms == pytest.approx(1e3 * delay, abs=15)


def test_the_jacobian_of_the_baseline():
    random, baseline = np.random.default_rng(0), InverseDepthFilter(VIEWPOINT)
    rays = random.normal(size=(4, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    baseline.step(0.0, SimpleNamespace(ids=np.arange(4), rays=rays, variances=np.full(4, 1e-5)))
    baseline.shift(random.normal(0, 0.1, len(baseline.mean)))

    def misses(change):
        other = copy.deepcopy(baseline)
        other.shift(change)
        return other.sight(rays)[0]

    expected = numerical_jacobian(misses, np.zeros(len(baseline.mean)))
    assert baseline.sight(rays)[1] == pytest.approx(expected, abs=1e-7)
