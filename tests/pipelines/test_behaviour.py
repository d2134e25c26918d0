import dataclasses
import itertools
import math

import numpy as np
import pytest
from driving import drive, in_order, is_frame, pipeline_for, twists

from robot_runtime.geometry.se2 import between, compose
from robot_runtime.messages import Image, Odometry, PoseHint
from robot_runtime.simulation.mirror_camera import MirrorCamera
from robot_runtime.simulation.scenario import SHAPE, Scenario


@pytest.mark.long
def test_ten_minutes_of_standing_still():
    scenario = Scenario(2, twists=twists((0.5, 0, 0), (6, 0.6, 0), (4, 0, 0)))
    pipeline, samples = pipeline_for(scenario), list(scenario.samples())
    for sample in samples:
        pipeline.step(sample)
    before, (end, *wheels) = pipeline.status().landmarks, scenario.odometry[-1]
    pictures = itertools.cycle([s.pixels for s in samples if is_frame(s)][-20:])
    random, poses = np.random.default_rng(0), []
    for step in range(1, 3000):
        time = end + step / 5
        poses += pipeline.step(Image(time - 0.01, "omni", next(pictures)))
        poses += pipeline.step(Odometry(time, *(wheels + random.normal(0, 2e-4, 3))))
    assert max(math.dist(pose.position, poses[0].position) for pose in poses) < 0.01
    assert pipeline.status().landmarks == before > 0
    assert poses[-1].state == "tracking"


@pytest.mark.long
@pytest.mark.parametrize("lead_in", [0.0, 0.6], ids=["at the start", "after a drive"])
def test_two_turns_on_the_spot(lead_in):
    legs = (0.5, 0, 0), (4, lead_in, 0), (1, 0, 0), (4 * math.pi / 0.9, 0, 0.9), (1, 0, 0)
    scenario = Scenario(3, twists=twists(*legs))
    assert abs(scenario.odometry[-1, 3] - scenario.truth[-1, 3]) > math.radians(20)
    error = drive(scenario).track[-1, 3] - scenario.truth[-1, 3]
    assert abs(math.remainder(error, math.tau)) < math.radians(2)


@pytest.mark.long
def test_a_camera_that_is_turned_mirrored_and_far_off_the_axis():
    scenario = Scenario(4, seconds=25)
    changes = {"forward_deg": 115.0, "left_is_clockwise": False, "position": (-0.35, 0.2, 0.7)}
    omni = scenario.configuration.omni.model_copy(update=changes)
    scenario.configuration = scenario.configuration.model_copy(update={"omni": omni})
    assert drive(scenario).score(scenario.truth)["error_m"] < 0.08


@pytest.mark.long
def test_a_centre_that_is_some_pixels_off_is_learnt():
    scenario = Scenario(4, seconds=40)
    samples = list(scenario.samples())
    column, row = scenario.configuration.omni.centre
    result = drive(scenario, f"omni.centre=[{column + 4}, {row - 3}]", samples=samples)
    assert result.status.calibration["centre_error_px"] == pytest.approx(5, abs=2.5)
    assert result.score(scenario.truth)["error_m"] < 0.06
    assert result.score(scenario.truth)["nees"] < 3


@pytest.mark.long
def test_wheels_that_creep_before_the_first_drive_while_sightings_are_missed():
    legs = (40, 0, 0), (8, 0.6, 0), (2, 0.3, 0.8), (4, 0.6, 0)
    scenario = Scenario(1, "bearings", twists=twists(*legs))
    scenario.odometry[:, 1] -= 0.02 * scenario.odometry[:, 0].clip(max=40)
    result = drive(scenario)
    assert result.status.rejected["odometry.slipping"] > 200
    assert np.abs(result.track[200:290, 1:3]).max() < 0.02
    assert result.score(scenario.truth)["error_m"] < 0.08


def test_the_mirror_is_found_in_the_first_frame_that_shows_it():
    scenario = Scenario(4, seconds=12)
    omni = scenario.configuration.omni.model_copy(update={"centre": None, "radii": None})
    samples = [
        dataclasses.replace(s, pixels=s.pixels * 0) if is_frame(s) and s.time < 0.5 else s
        for s in scenario.samples()
    ]
    scenario.configuration = scenario.configuration.model_copy(update={"omni": omni})
    result = drive(scenario, samples=samples)
    assert result.status.rejected == {"image.no_mirror": 10}
    assert result.status.landmarks > 10
    assert result.score(scenario.truth)["error_m"] < 0.06


@pytest.mark.long
@pytest.mark.parametrize("delay", [-0.06, 0.15])
def test_the_delay_is_learnt(delay):
    scenario = Scenario(5, "bearings", seconds=120)
    scenario.delay = delay
    result = drive(scenario)
    assert result.status.calibration["delay_ms"] == pytest.approx(1e3 * delay, abs=25)


def test_wheels_that_spin_under_a_still_view_are_not_believed():
    scenario = Scenario(
        1, "bearings", twists=twists((0.5, 0, 0), (5, 0.6, 0), (1, 0, 0), (9, 0, 0))
    )
    scenario.odometry[:, 1] += 0.1 * (scenario.odometry[:, 0] - 6.5).clip(0)
    result = drive(scenario)
    assert result.status.rejected["odometry.slipping"] > 20
    assert math.dist(result.track[-1, 1:3], scenario.truth[-1, 1:3]) < 0.2  # the wheels claim 0.85


@pytest.mark.long
def test_a_loop_is_closed_after_a_long_blind_stretch():
    scenario = Scenario(2, seconds=75)
    camera, random = MirrorCamera(scenario.configuration.omni, SHAPE), np.random.default_rng(0)
    frames = [
        Image(time, "omni", camera.render(scenario.world, scenario.pose_at(time), random))
        for time in scenario.frame_times.tolist()
        if not 34 < time < 50
    ]
    wheels = [Odometry(*row) for row in scenario.odometry.tolist()]
    result = drive(scenario, samples=in_order(frames + wheels))
    truth = np.array([scenario.pose_at(time) for time in result.track[:, 0]])
    errors = np.hypot(*(result.track[:, 1:3] - truth[:, :2] / scenario.wheels.distance_scale).T)
    assert errors[result.track[:, 0] > 50][0] > 0.3
    assert errors[-1] < 0.1
    assert result.status.loop_closures >= 1


@pytest.mark.long
@pytest.mark.parametrize("jolt", [-0.2, 0.12])
def test_a_sudden_turn_that_the_wheels_miss(jolt):
    scenario = Scenario(0, seconds=14)
    pivot = tuple(scenario.truth[300, 1:])
    for row in scenario.truth[300:]:
        row[1:] = compose((*pivot[:2], pivot[2] + jolt), between(pivot, tuple(row[1:])))
    result = drive(scenario)
    assert result.status.rejected["odometry.jolt"] in (1, 2)
    assert result.track[-1, 3] == pytest.approx(scenario.pose_at(result.track[-1, 0])[2], abs=0.02)


@pytest.mark.long
def test_past_the_limit_landmarks_retire_but_stay_on_the_map():
    scenario = Scenario(0, seconds=40)
    result = drive(scenario, "filter.max_landmarks=50")
    assert result.status.landmarks == len(set(result.map.ids)) > 60
    assert result.score(scenario.truth)["error_m"] < 0.1


def test_a_pose_uses_no_data_later_than_the_odometry_that_brackets_it():
    scenario = Scenario(0, "bearings", seconds=20)
    whole = drive(scenario)
    cut = drive(scenario, samples=itertools.takewhile(lambda s: s.time < 15.05, scenario.samples()))
    assert len(cut.poses) > 100
    assert np.array_equal(cut.poses, whole.poses[: len(cut.poses)])


def test_frames_that_arrive_behind_the_odometry_keep_their_stamps():
    scenario = Scenario(0, "bearings", seconds=30)
    arrived = sorted(scenario.samples(), key=lambda s: s.time + 0.3 * is_frame(s))
    result = drive(scenario, samples=arrived)
    assert result.poses[:, 0].tolist() == scenario.frame_times.tolist()
    assert result.score(scenario.truth)["error_m"] < 0.08


def test_poses_between_frames_and_the_pose_that_never_jumps():
    scenario = Scenario(0, "bearings", seconds=20)
    pipeline = pipeline_for(scenario)
    poses = [pose for sample in scenario.samples() for pose in pipeline.step(sample)]
    assert len(poses) >= len(scenario.odometry) + len(scenario.frame_times) - 3
    assert [state for state, _ in itertools.groupby(p.state for p in poses)] == [
        "starting",
        "tracking",
    ]
    for before, after in itertools.pairwise(poses):
        assert math.dist(before.odom_position, after.odom_position) < 0.05
        assert math.dist(after.position[:2], scenario.pose_at(after.time)[:2]) < 0.4
        assert np.array_equal(after.covariance, after.covariance.T)
        assert np.linalg.eigvalsh(after.covariance).min() > 0


def test_rare_predictions_change_neither_the_frames_poses_nor_their_events():
    scenario = Scenario(0, "bearings", seconds=40)
    sparse = [s for s in scenario.samples() if not is_frame(s) or s.time % 6 < 2]
    samples = in_order([*sparse, PoseHint(27.3, 1.0, 2.0, 0.5, 0.3, 0.1)])

    def run(rarely):
        pipeline = pipeline_for(scenario)
        pipeline.predicts_rarely = rarely
        poses = [pose for sample in samples for pose in pipeline.step(sample)]
        frames = [
            (pose.time, pose.position, pose.orientation, pose.covariance.tolist(), pose.state)
            for pose in poses
            if not pose.predicted
        ]
        return len(poses), frames, pipeline.take_events()

    (all_poses, *expected), (fewer_poses, *found) = run(False), run(True)
    assert fewer_poses < 0.8 * all_poses
    assert found == expected
    assert "correction" in [event.kind for event in found[1]]
