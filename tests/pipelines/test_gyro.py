"""A gyro in whole pipelines: what it gains, and that each of its faults is named and harmless."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from driving import drive, in_order, pipeline_for, twists
from scipy.spatial.transform import Rotation

from robot_runtime.messages import Bearings, Image, Imu, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

TRACKED = Extras(imu=True, tracks=True)
SLALOM = twists(
    (1.5, 0, 0), (0.7, 0.4, 0.8), *[(1.4, 0.2, -0.8), (1.4, 0.6, 0.8)] * 6, (1, 0, 0)
)  # fmt: skip


@pytest.fixture(scope="module")
def scenario():
    return Scenario(1, "bearings", twists=SLALOM, extras=TRACKED)


@pytest.fixture(scope="module")
def samples(scenario):
    return list(scenario.samples())


@pytest.fixture(scope="module")
def without(scenario, samples):
    return drive(scenario, samples=[s for s in samples if not isinstance(s, Imu)])


def changed(samples, change, after=0.0):
    """`change` takes a reading, and gives another or None."""
    spoilt = (change(s) if isinstance(s, Imu) and s.time > after else s for s in samples)
    return [sample for sample in spoilt if sample is not None]


def rates(change):
    return lambda s: replace(s, rates=tuple(change(np.array(s.rates)).tolist()))


def accelerations(change):
    return lambda s: replace(s, accelerations=tuple(change(np.array(s.accelerations)).tolist()))


def mounted(*degrees):
    to_imu = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix().T
    return lambda s: rates(to_imu.dot)(accelerations(to_imu.dot)(s))


def late(seconds):
    return lambda s: replace(s, time=s.time + seconds)


def dark(samples, start, end):
    return [s for s in samples if not (isinstance(s, Bearings) and start < s.time < end)]


def error(result, scenario):
    return result.score(scenario.truth)["error_m"]


def heading_error(pose, scenario):
    yaw = 2 * math.atan2(pose.orientation[2], pose.orientation[3])
    return math.remainder(yaw - scenario.pose_at(pose.time)[2], math.tau)


def last_pose(pipeline, samples):
    return [pose for sample in samples for pose in pipeline.step(sample)][-1]


def test_it_learns_the_gyro_and_the_wheels_and_says_nothing(scenario, samples):
    result = drive(scenario, samples=changed(samples, rates(lambda w: 1.03 * w + 0.02)))
    resting = np.mean([s.rates[2] for s in samples if isinstance(s, Imu) and s.time < 1.4])
    learnt = result.status.calibration
    assert learnt["gyro_bias_deg_s"] == pytest.approx(math.degrees(resting + 0.02), abs=0.03)
    assert learnt["gyro_scale"] == pytest.approx(1 / 1.03, abs=0.01)
    assert learnt["turn_scale"] == pytest.approx(0.87, abs=0.08)
    assert result.status.past_problems == ()


def test_turned_off_it_changes_no_pose(scenario, samples, without):
    result = drive(scenario, "imu.use=false", samples=samples)
    assert np.array_equal(result.poses, without.poses)
    assert result.status.rejected["imu.unused"] == sum(isinstance(s, Imu) for s in samples)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (rates(np.degrees), 'Set imu.rate_unit = "deg/s"'),
        (rates(lambda w: w[[0, 2, 1]]), "a turn comes on its y axis"),
        (rates(lambda w: w * [1, 1, -1]), "a turn has the wrong sign"),
        (rates(lambda w: w / 2), "reads about 0.5 times"),
        (rates(lambda w: 0 * w), "is stuck"),
        (rates(lambda w: w * math.nan), "not numbers"),
        (mounted(180, 0, 0), "Set imu.rotation_deg = [180, 0, 0]"),
        (lambda s: replace(mounted(0, 90, 0)(s), accelerations=None), "= [0, 90, 0]"),
        (late(1000.0), "one clock"),
    ],
)
def test_a_wrong_gyro_is_named_and_never_used(scenario, samples, without, change, words):
    result = drive(scenario, samples=changed(samples, change))
    assert [words in problem for problem in result.status.problems] == [True]
    assert np.array_equal(result.poses, without.poses)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (rates(lambda w: w.clip(-0.5, 0.5)), "saturates at 29°/s"),
        (lambda s: replace(s, rates=(0.001, 0.002, 0.3)), "is stuck"),
        (rates(lambda w: w[[0, 1, 0]]), "is stuck"),
        (lambda s: None, "is silent"),
        (lambda s: replace(s, rates=(0, 0, math.inf)) if s.time % 0.3 < 0.01 else s, "not numbers"),
    ],
)
def test_a_gyro_that_fails_is_named_and_left(scenario, samples, without, change, words):
    result = drive(scenario, samples=changed(samples, change, after=8.0))
    assert [words in problem for problem in result.status.problems] == [True]
    assert error(result, scenario) < error(without, scenario) + 0.01


@pytest.mark.parametrize(
    "change",
    [
        rates(np.degrees),
        accelerations(lambda a: a / 9.81),
        mounted(90, 0, 0),
        mounted(0, 0, -90),
        mounted(0, 25, 0),
        late(0.15),
        late(-0.2),
    ],
)
def test_the_value_that_is_named_cures_it(scenario, samples, change):
    spoilt = in_order(changed(samples, change))
    (problem,) = drive(scenario, samples=spoilt).status.problems
    cure = re.search(r"Set (imu\.\w+) = (.*?)\. [A-Z]", problem)
    status = drive(scenario, f"{cure[1]}={cure[2]}", samples=spoilt).status
    assert status.past_problems == ()
    assert status.calibration["gyro_scale"] == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda samples: with_wheelspin(samples, 9, 14, speed=0.0, turn_rate=0.9),
        lambda samples: with_carry(samples, 9, 14, blind=False),
    ],
    ids=["spinning", "frozen"],
)
def test_wheels_that_fail_do_not_get_the_gyro_blamed(scenario, samples, spoil, blind):
    pipeline = pipeline_for(scenario)
    spoilt = list(spoil(dark(samples, 8, 99) if blind else samples))
    pose = last_pose(pipeline, spoilt)
    assert not [p for p in pipeline.status().past_problems if "gyro" in p or "IMU" in p]
    assert pipeline.context.odometry.gyro.trusted
    assert not blind or abs(heading_error(pose, scenario)) < 0.03


def test_a_bias_that_jumps_is_learnt_again(scenario, samples):
    clean = drive(scenario, samples=samples).status.calibration["gyro_bias_deg_s"]
    result = drive(scenario, samples=changed(samples, rates(lambda w: w + 0.03), after=8.0))
    learnt = result.status.calibration["gyro_bias_deg_s"]
    assert learnt - clean == pytest.approx(math.degrees(0.03), abs=0.2)


def test_the_heading_does_not_drift_at_rest():
    scenario = Scenario(
        2, "bearings", twists=np.vstack([SLALOM, twists((8, 0, 0))]), extras=TRACKED
    )
    pipeline = pipeline_for(scenario)
    poses = [pose for sample in scenario.samples() for pose in pipeline.step(sample)]
    yaws = [pose.odom_orientation[2] for pose in poses if pose.time > poses[-1].time - 7]
    assert pipeline.context.odometry.gyro.trusted
    assert np.ptp(yaws) < 1e-12


@pytest.mark.long
def test_in_the_dark_the_heading_holds_and_its_variance_is_honest():
    errors, by_wheels, nees, gains = [], [], [], []
    for seed in range(5):
        scenario = Scenario(seed, "bearings", twists=SLALOM[:-50], extras=TRACKED)
        samples = dark(scenario.samples(), 8, 99)
        pose = last_pose(pipeline_for(scenario), samples)
        errors.append(heading_error(pose, scenario))
        nees.append(errors[-1] ** 2 / pose.covariance[5, 5])
        other = last_pose(pipeline_for(scenario, "imu.use=false"), samples)
        by_wheels.append(heading_error(other, scenario))
        gains.append(other.covariance[5, 5] / pose.covariance[5, 5])
    assert np.linalg.norm(errors) < np.linalg.norm(by_wheels) / 4
    assert np.mean(nees) < 2.5
    assert np.median(gains) > 2


@pytest.mark.parametrize("lag", [0.0, 0.12], ids=["prompt", "samples that arrive late"])
def test_dead_reckoning_needs_no_camera_to_trust_it(lag):
    scenario = Scenario(1, "wheels", twists=SLALOM, extras=TRACKED)
    samples = [s for s in scenario.samples() if isinstance(s, Odometry | Imu)]
    samples.sort(key=lambda s: s.time + lag * isinstance(s, Imu))
    pipeline = pipeline_for(scenario)
    poses = [pose for sample in samples for pose in pipeline.step(sample) if pose.time > 5]
    errors = np.array_split([heading_error(pose, scenario) for pose in poses], 5)
    assert np.ptp([part.mean() for part in errors]) < 0.02
    assert pipeline.status().past_problems == ()


@pytest.mark.long
def test_refining_uses_the_gyro_across_a_blackout(scenario, samples):
    errors = []
    for use in ("true", "false"):
        pipeline = pipeline_for(scenario, f"imu.use={use}")
        result = run_offline(pipeline, dark(samples, 8, 17), True)
        errors.append(result.score(scenario.truth)["refined_error_m"])
    assert errors[0] < min(errors[1], 0.07)  # most of it is the wheels' error of distance


@pytest.mark.long
def test_house_field_in_the_dark(data):
    errors = []
    for use in ("true", "false"):
        recording = open_recording(data / "house-field", [f"imu.use={use}"])
        truth = read_truth(recording.truth)
        samples = (
            Image(s.time, s.camera, s.pixels // 32)
            if isinstance(s, Image) and 30 < s.time - truth[0, 0] < 55
            else s
            for s in recording.samples()
        )
        result = run_offline(build_pipeline(recording.configuration), samples)
        errors.append(result.score(truth)["error_m"])
    assert errors[0] < min(errors[1] / 2, 0.15)


@pytest.mark.long
@pytest.mark.parametrize("wheels", [True, False])
def test_gravity_holds_the_tilt_under_a_leaning_mast(wheels):
    extras = Extras(imu=True, wheels=wheels, shake_deg=0.5, lean_deg=(1.5, -1.5))
    turn_about = twists((1, 0, 0), (3, 0.5, 0), (4, 0.1, 0.8), (3, 0.4, 0))
    scenario = Scenario(0, "omni-sam", twists=turn_about, extras=extras)
    samples, tilts = list(scenario.samples()), []
    for use in ("true", "false"):
        result = run_offline(pipeline_for(scenario, f"imu.use={use}"), samples, True)
        for poses in result.poses[-10:], result.refined.poses[-10:]:
            up = Rotation.from_quat(poses[:, 4:]).as_matrix()[:, 2]
            true_up = scenario.spatial_poses(poses[:, 0])[:, 2, :3]
            tilts.append(np.degrees(np.linalg.norm(up - true_up, axis=1).mean()))
    assert max(tilts[:2]) < 1.2
    assert min(tilts[2:]) > 3
