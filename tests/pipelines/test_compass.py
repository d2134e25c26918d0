"""The laser's compass: on the wheels alone, and beside each planar pipeline's camera."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from corridors import Corridor, heading_errors, rms
from laser_logs import real_log, scores, shortened, stalled

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.estimation.compass.anchor import FilterHeading, HeadingAnchor
from robot_runtime.messages import Bearings, Odometry, Scan
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

STRAIGHT = ("walls", 14, 0)


def built(configuration, *settings, saved=None):
    changes = ["laser.compass=true", "laser.grid=false", *settings]
    return build_pipeline(build_configuration(as_table(configuration), changes), None, saved)


@functools.cache
def drive(pipeline, floor="office", seconds=40):
    scenario = Scenario(3, pipeline, seconds, floor=floor, extras=Extras(laser=True))
    return scenario, list(scenario.samples())


@pytest.mark.long
@pytest.mark.parametrize(("name", "degrees", "metres"), [("fr079", 1.5, 0.2), ("aces", 0.8, 0.35)])
def test_it_holds_the_heading_in_a_real_building(data, name, degrees, metres):
    configuration, samples, reference = real_log(data, name)
    heading, covered, position = scores(run_offline(built(configuration), samples), reference)
    assert heading < degrees and covered > 0.97
    assert position < metres  # or corridors are drawn twice


@pytest.mark.long
def test_a_few_door_frames_do_not_outweigh_the_wheels_along_a_real_corridor(data):
    configuration, samples, reference = real_log(data, "aces")
    result = run_offline(built(configuration), shortened(samples, 4.0))
    _, _, position = scores(result, reference)
    assert position < 0.5


def test_it_learns_the_wheels_and_its_variance_covers_its_error():
    scenario, samples = drive("wheels", seconds=90)
    result = run_offline(built(scenario.configuration), samples)
    errors, learnt = heading_errors(result, scenario.truth), result.status.calibration
    assert rms(errors) < 0.3
    # The simulated walls are exactly square, and the variance allows for those of real buildings.
    assert np.mean(np.radians(errors) ** 2 / result.covariances[:, 2, 2]) < 1
    assert result.covariances[:, 2, 2].max() < math.radians(1.5) ** 2
    assert learnt["turn_scale"] == pytest.approx(scenario.wheels.turn_scale, abs=0.03)
    assert learnt["drift_deg_per_m"] == pytest.approx(math.degrees(scenario.wheels.drift), abs=0.3)


@pytest.mark.parametrize("degrees", [5, 10, 30])
def test_a_wing_is_not_taken_for_the_building(degrees):
    errors = Corridor(1, STRAIGHT, ("walls", 1, degrees), ("walls", 25, 0)).run()[1]
    assert np.abs(errors[:-20]).max() < 1


@pytest.mark.parametrize(
    ("stretch", "reason"), [(("crates", 20, 30), "no_walls"), (("walls", 25, 25), "curved_walls")]
)
def test_scan_matching_alone_holds_the_heading_among_clutter_and_in_a_bend(stretch, reason):
    corridor = Corridor(0, stretch)
    corridor.scans = corridor.scans[:-40]  # the last metres of a bend are too short to show it
    result, errors = corridor.run()
    assert np.abs(errors[: len(corridor.scans)]).max() < 1
    assert result.status.rejected[f"scan.{reason}"] > 0.5 * len(corridor.scans)


def test_clutter_is_not_taken_for_the_building():
    errors = Corridor(0, STRAIGHT, ("crates", 40, 30), STRAIGHT).run()[1]
    assert np.abs(errors[:-20]).max() < 1.5


def last_error(samples):
    """Of the position and of the heading, at the end of the office drive."""
    scenario, _ = drive("wheels")
    time, *pose = run_offline(built(scenario.configuration), samples).track[-1]
    x, y, yaw = pose - scenario.pose_at(time)
    return math.hypot(x, y), abs(math.degrees(math.remainder(yaw, math.tau)))


def test_wheels_that_stall_and_catch_up_are_not_counted_twice():
    metres, degrees = last_error(stalled(drive("wheels")[1], every=6.0, seconds=1.8))
    assert metres < 0.1 and degrees < 0.5


@pytest.mark.parametrize("turn", [0.4, 1.05])
def test_one_scan_from_another_moment_of_a_turn_leaves_no_error(turn):
    samples = list(drive("wheels")[1])
    index, scan = next((i, s) for i, s in enumerate(samples) if isinstance(s, Scan) and s.time > 9)
    samples[index] = replace(scan, first_angle=scan.first_angle + turn)
    metres, degrees = last_error(samples)
    assert metres < 0.1 and degrees < 0.5


def test_it_recovers_after_a_long_silence():
    errors = Corridor(2, STRAIGHT, ("nothing", 70, 90), STRAIGHT).run()[1]
    assert np.abs(errors).max() > 5
    assert np.abs(errors[-60:-20]).max() < 2


@pytest.mark.parametrize("seconds", [0.01, 1.0, 8.0])
def test_wheels_that_make_up_a_turn_are_overruled(seconds):
    corridor = Corridor(0, ("walls", 24, 0))
    times, x, y, yaw = corridor.odometry.T
    false = math.radians(15 if seconds > 0.1 else 8) * np.clip((times - 15.1) / seconds, 0, 1)
    places = np.cumsum(np.diff(x + 1j * y, prepend=0) * np.exp(1j * false))
    corridor.odometry = np.column_stack([times, places.real, places.imag, yaw + false])
    assert np.abs(corridor.run()[1][-60:-20]).max() < 2


def test_the_mounting_and_the_delay_are_allowed_for():
    scenario, samples = drive("wheels", seconds=90)
    moved = [
        replace(each, time=each.time + 0.3, first_angle=each.first_angle - math.pi / 6)
        if isinstance(each, Scan)
        else each
        for each in samples
    ]
    moved.sort(key=lambda sample: sample.time)
    pipeline = built(scenario.configuration, "laser.yaw_deg=30", "laser.delay=0.3")
    assert rms(heading_errors(run_offline(pipeline, moved), scenario.truth)) < 1.2


@pytest.mark.long
@pytest.mark.parametrize("pipeline", ["wheels", "bearings"])
def test_bad_scans_are_counted_and_change_nothing(pipeline):
    scenario, samples = drive(pipeline)
    index, scan = next((i, s) for i, s in enumerate(samples) if isinstance(s, Scan) and s.time > 3)
    bad = [
        scan,
        replace(scan, time=math.nan),
        replace(scan, time=scan.time - 0.1),
        replace(scan, time=scan.time + 0.01, angle_step=math.nan),
        replace(scan, time=scan.time + 0.02, angle_step=0.0),
    ]
    spoilt = samples[: index + 1] + bad + samples[index + 1 : 400]
    result = run_offline(built(scenario.configuration), spoilt)
    clean = run_offline(built(scenario.configuration), samples[:400])
    assert np.allclose(result.track[-1], clean.track[-1], atol=2e-3)
    kinds = ("repeated_stamp", "not_finite", "backward_stamp", "bad_angles")
    assert [result.status.rejected[f"scan.{kind}"] for kind in kinds] == [1, 1, 1, 2]


@pytest.mark.long
@pytest.mark.parametrize(
    ("pipeline", "setting"),
    [
        ("bearings", "filter.variant=default"),
        ("bearings", "filter.variant=paper"),
        ("omni-lines", "motion=wheels"),
        ("stereo-klt", "motion=wheels"),
        ("stereo-klt", "motion=stereo"),
        ("stereo-particles", "motion=wheels"),
    ],
)
def test_it_holds_every_planar_pipeline_whose_camera_is_dead(pipeline, setting):
    scenario, samples = drive("wheels")
    configuration, errors = Scenario(3, pipeline, 1).configuration, []
    for compass in ("false", "true"):
        running = built(configuration, setting, f"laser.compass={compass}")
        poses = [pose for sample in samples for pose in running.step(sample)][::10]
        yaws = np.array([2 * math.atan2(*pose.orientation[2:]) for pose in poses])
        true = np.array([scenario.pose_at(pose.time)[2] for pose in poses])
        errors.append(rms(np.degrees(np.angle(np.exp(1j * (yaws - true))))))
    assert errors[1] < min(errors[0] / 2, 5)


@pytest.mark.long
def test_it_does_no_harm_where_nothing_is_square():
    scenario, samples = drive("bearings", "wings")
    off, on = (
        run_offline(built(scenario.configuration, f"laser.compass={compass}"), samples)
        for compass in ("false", "true")
    )
    assert not np.array_equal(off.track, on.track)
    assert rms(heading_errors(on, scenario.truth)) < rms(heading_errors(off, scenario.truth)) + 0.1


@pytest.mark.long
def test_the_direction_is_learnt_on_a_loaded_map_and_holds_when_the_landmarks_end():
    scenario, samples = drive("bearings", seconds=70)
    saved = run_offline(built(scenario.configuration), samples).saved
    later = [s for s in samples if s.time > 22 and not (isinstance(s, Bearings) and s.time > 35)]
    pipeline = built(scenario.configuration, saved=saved)
    last = [pose for sample in later for pose in pipeline.step(sample)][-1]
    error = 2 * math.atan2(*last.orientation[2:]) - scenario.pose_at(last.time)[2]
    assert pipeline.status().relocalisations == 1
    assert abs(math.remainder(error, math.tau)) < 3 * math.sqrt(last.covariance[5, 5]) < 0.2


def test_an_anchored_heading_has_the_errors_that_its_variance_claims():
    random, chi_squares = np.random.default_rng(0), []
    for _ in range(300):
        variance = 0.02**2  # which the direction inherits
        yaw = random.normal(0, 0.02)
        anchor = HeadingAnchor.at(
            FilterHeading(yaw, variance, variance), random.normal(0, 0.0087), 0.0087**2
        )
        for _ in range(20):
            yaw, variance = yaw + random.normal(0, 0.02), variance + 0.02**2
            heading = FilterHeading(yaw, variance, variance)
            if correction := anchor.correct(heading, random.normal(0, 0.0087), 0.0087**2, 2.0):
                gain = variance / (variance + correction.variance)
                yaw, variance = yaw + gain * correction.residual, variance * (1 - gain)
        chi_squares.append(yaw**2 / (variance + anchor.withheld_variance))
    assert 0.7 < np.mean(chi_squares) < 1.5


def test_each_of_sparse_scans_is_a_frame_and_the_wheels_stand_in_when_they_end():
    pipeline = build_pipeline(build_configuration({"pipeline": "wheels"}))
    samples = []
    for time in (0.0, 2.0, 4.0):
        samples += [Odometry(time, time, 0.0, 0.0), Scan(time, -1.0, 0.01, np.ones(200))]
    samples += [Odometry(time, time, 0.0, 0.0) for time in (5.0, 6.0, 6.05, 7.0)]
    result = run_offline(pipeline, samples)
    assert result.track[:, 0].tolist() == [0, 2, 4, 6, 7]
    assert np.allclose(result.track[:, 1], result.track[:, 0])
    assert not result.status.rejected
