import numpy as np
import pytest

from robot_runtime.configuration.particles import ParticleSettings
from robot_runtime.estimation.compass.anchor import HeadingCorrection
from robot_runtime.estimation.fastslam.filter import FastSlamFilter
from robot_runtime.estimation.fastslam.keyframes import load_map
from robot_runtime.estimation.fastslam.loop_closing import FastSlamLoopCloser
from robot_runtime.estimation.fastslam.place_recognition import SiftPlaceRecogniser
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import mounting

CAMERA = StereoCamera(160.0, (159.5, 119.5), 0.088, mounting((0.15, 0.04, 0.6), (0.0, 0.0, 0.0)))
END = np.array([6.0, 0.0, 0.0])
NO_NOISE = np.zeros((3, 3))


def straight_graph():
    """Four keyframes 2 m apart, the last of them at END."""
    graph, _ = load_map(None)
    for share in (1 / 3, 2 / 3, 1.0):
        graph.add_drift(share * END, 0.01**2 * np.eye(3))
        graph.follow(share * END, np.zeros(0, np.int64), NO_NOISE)
    return graph


def observe_standing(particle_filter, keyframe, frames):
    """The same features in each frame. Returns them."""
    random = np.random.default_rng(0)
    measurements = random.uniform((30, 30, 4), (290, 210, 10), (40, 3))
    descriptors = random.uniform(0, 100, (40, 128)).astype(np.float32)
    for _ in range(frames):
        particle_filter.predict(np.zeros(3), 1e-4**2 * np.eye(3))
        observed = particle_filter.begin_frame(measurements, np.full((40, 3), 0.01), descriptors)
        association = particle_filter.associate(observed, np.zeros(0, np.int64))
        particle_filter.update(observed, association, keyframe)
    return observed


def test_a_heading_turns_the_particles_with_their_map_and_is_no_loop():
    graph, tracking, random = straight_graph(), TrackingStateMachine(), np.random.default_rng(0)
    particle_filter = FastSlamFilter(CAMERA, ParticleSettings(), None, False, random)
    recogniser = SiftPlaceRecogniser(
        CAMERA, particle_filter.landmarks, particle_filter.tilt, random
    )
    loops = FastSlamLoopCloser(particle_filter, graph, recogniser, tracking, frozen=False)
    particle_filter.reset(END, NO_NOISE)
    observations = observe_standing(particle_filter, graph.current, 8)
    variance = loops.heading().variance
    loops.correct_heading(HeadingCorrection(0.02, variance))
    while graph.optimising:
        loops.step(0.0, observations)
    assert particle_filter.pose[2] == pytest.approx(0.01, abs=1e-3)
    assert loops.heading().variance == pytest.approx(variance / 2, rel=0.05)
    assert not tracking.events
    turned = particle_filter.pose
    observe_standing(particle_filter, graph.current, 1)
    assert particle_filter.is_fitted
    assert particle_filter.pose == pytest.approx(turned, abs=1e-3)


def test_a_constraint_is_saved_only_once_the_poses_satisfy_it():
    graph = straight_graph()
    graph.add_constraint(END, 0, np.array([5.9, 0.0, 0.0]), 1e-3**2 * np.eye(3))
    assert len(graph.columns()["edges.ends"]) == 4
    while graph.optimising:
        graph.optimise()
    assert len(graph.columns()["edges.ends"]) == 5
    assert graph.poses[graph.current, 0] == pytest.approx(5.9, abs=0.005)
