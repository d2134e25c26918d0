"""omni-points on rendered drives over rough ground."""

import dataclasses
import json
import math

import numpy as np
import pytest
from driving import in_order, twists
from hypothesis import given, settings
from hypothesis import strategies as st
from service.harness import Running, numbers, replayed
from service.test_doctor import doctor
from support import assert_refused, run_command

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.errors import InputError
from robot_runtime.geometry.se2 import between, compose
from robot_runtime.geometry.se3 import inverse, local, pose_from_parts
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.fault_injection import with_carry
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.writer import write_scenario

pytestmark = pytest.mark.long

LAP = 21.0  # s and metres
MISCENTRED = (1.5, -1.0)


class Drive:
    def __init__(self, *legs, **extras):
        self.scenario = Scenario(
            3, "omni-points", twists=twists(*legs), floor="outdoors", extras=Extras(**extras)
        )
        self.samples = list(self.scenario.samples())


class Run:
    """`errors` are those of each frame's pose, along and about the map's axes."""

    def __init__(self, drive, samples=None, *overrides, saved=None):
        table = as_table(drive.scenario.configuration)
        self.pipeline = pipeline = build_pipeline(
            build_configuration(table, overrides), None, saved
        )
        pipeline.keep_history()
        self.all = [pose for each in samples or drive.samples for pose in pipeline.step(each)]
        self.poses = [pose for pose in self.all + pipeline.finish() if not pose.predicted]
        self.times = np.array([pose.time for pose in self.poses])
        self.truth = drive.scenario.spatial_poses(self.times)
        self.errors = self.errors_of((pose.position, pose.orientation) for pose in self.poses)
        self.sigmas = np.sqrt([pose.covariance.diagonal() for pose in self.poses])
        self.states = np.array([pose.state for pose in self.poses])
        self.events, self.status = (
            [event.kind for event in pipeline.take_events()],
            pipeline.status(),
        )

    def errors_of(self, parts):
        changes = [
            local(true, pose_from_parts(*each)).reshape(2, 3) @ true[:3, :3].T
            for true, each in zip(self.truth, parts, strict=True)
        ]
        return np.reshape(changes, (-1, 6))

    def refined_errors(self):
        return self.errors_of((row[1:4], row[4:]) for row in self.pipeline.refine().poses)

    def largest_jump(self):
        return np.abs(np.diff(self.errors[:, :3], axis=0)).max()


def changed(samples, during, change):
    return [
        dataclasses.replace(each, pixels=change(each.pixels))
        if isinstance(each, Image) and during[0] < each.time < during[1]
        else each
        for each in samples
    ]


def until(drive, time):
    return [each for each in drive.samples if each.time < time]


@pytest.fixture(scope="module")
def lap():
    return Drive((0.5, 0, 0), (LAP + 2, 1, math.tau / LAP), (1, 0, 0), miscentred=MISCENTRED)


@pytest.fixture(scope="module")
def mapped(lap):
    return Run(lap)


def test_a_lap_closes_its_loop_and_ends_inside_three_sigma(lap, mapped):
    assert mapped.events == ["loop_closure"] and set(mapped.states) == {"tracking"}
    assert np.abs(mapped.errors[:, :3]).max() < 0.2
    assert np.abs(mapped.errors[-1, :3]).max() < 0.07
    assert np.degrees(np.abs(mapped.errors[-1, 3:])).max() < 0.3
    assert (np.abs(mapped.errors[-1]) < 3 * mapped.sigmas[-1]).all()
    assert 0.05 < ((mapped.errors / mapped.sigmas) ** 2).mean() < 2
    learnt = mapped.status.calibration
    assert np.allclose((learnt["centre_column_px"], learnt["centre_row_px"]), MISCENTRED, atol=0.2)
    assert len(mapped.all) > 4 * len(mapped.poses), "there are forecasts at the wheels' stamps"
    assert np.abs(mapped.refined_errors()[:, :3]).max() < 0.15


def test_landmarks_lie_on_the_ground_or_above(lap, mapped):
    found = mapped.pipeline.map()
    heights = found.positions[:, 2] - lap.scenario.world.ground.height(
        found.positions[:, :2].copy()
    )
    assert len(set(found.ids)) == len(found.ids) == mapped.status.landmarks > 150
    assert (heights > -0.2).mean() > 0.97 and (np.abs(heights) < 0.1).mean() > 0.3
    assert np.linalg.eigvalsh(found.covariances).min() > 0


@pytest.mark.parametrize("frozen", [True, False])
def test_it_finds_itself_on_a_saved_map(lap, mapped, frozen):
    saved, later = mapped.pipeline.snapshot(), [each for each in lap.samples if 9 < each.time < 14]
    run = Run(lap, later, f"map.frozen={str(frozen).lower()}", saved=saved)
    assert run.events == ["relocalisation"] and (run.states[0], run.states[-1]) == (
        "lost",
        "tracking",
    )
    assert np.abs(run.errors[run.states != "lost", :3]).max() < 0.2
    assert np.abs(run.refined_errors()[:, :3]).max() < 0.2, "even from before it was found"
    after = run.pipeline.snapshot().tables
    assert len(after["places.end"]) == len(saved.tables["places.end"])
    assert not frozen or all(np.array_equal(after[key], saved.tables[key]) for key in after)


def test_it_stays_lost_in_another_world(mapped):
    other = Scenario(4, "omni-points", 3, floor="outdoors")
    pipeline = build_pipeline(other.configuration, None, mapped.pipeline.snapshot())
    assert {pose.state for each in other.samples() for pose in pipeline.step(each)} == {"lost"}


def test_damaged_tables_are_refused(lap, mapped):
    saved = mapped.pipeline.snapshot()
    damages = [(key, table[:-1]) for key, table in saved.tables.items()]
    for key in (
        "edges.ends",
        "places.keyframe",
        "places.end",
        "landmarks.keyframe",
        "keyframes.pose",
    ):
        damages += [(key, saved.tables[key] + 99), (key, saved.tables[key] - 99)]
    for key in ("edges.ends", "edges.covariance", "points.ray"):
        damages.append((key, saved.tables[key] * 0))
    for key, table in damages:
        broken = dataclasses.replace(saved, tables={**saved.tables, key: table})
        with pytest.raises(InputError, match=key.partition(".")[0]):
            build_pipeline(lap.scenario.configuration, None, broken)


def test_a_blackout_makes_no_jump(lap):
    run = Run(lap, changed(until(lap, 10), (4, 7), lambda pixels: pixels // 30))
    assert set(run.states[(run.times > 4.5) & (run.times < 7)]) == {"dead_reckoning"}
    assert run.states[-1] == "tracking" and "dark" in run.status.past_problems[0]
    assert run.largest_jump() < 0.06 and not run.events
    assert (np.abs(run.errors) < 3.5 * run.sigmas).all()


@pytest.mark.parametrize("on_map", [False, True])
def test_a_drive_that_begins_in_the_dark_is_refined(lap, mapped, on_map):
    samples = changed(until(lap, 5), (-1, 2.5), lambda pixels: pixels * 0)
    run = Run(lap, samples, saved=mapped.pipeline.snapshot() if on_map else None)
    assert np.abs(run.refined_errors()[:, :2]).max() < 0.2


def test_nothing_is_mapped_until_the_wheels_give_the_scale(lap):
    run = Run(lap, [each for each in until(lap, 6) if isinstance(each, Image) or each.time > 2.5])
    assert "tracking" not in run.states[run.times < 2] and run.states[-1] == "tracking"
    assert "no odometry" in run.status.past_problems[0]
    driven = math.dist(run.poses[-1].position, run.poses[-15].position)
    assert driven == pytest.approx(math.dist(*run.truth[[-1, -15], :3, 3]), rel=0.1)


def test_a_plausible_but_wrong_focal_length_is_told(lap):
    problems = Run(lap, until(lap, 7), "omni.focal=75").status.problems
    assert any("omni.focal" in each and "calibrate" in each for each in problems)


def test_a_robot_that_is_carried_back_finds_itself(lap):
    first = until(lap, 14)
    wheels = [dataclasses.astuple(each)[1:] for each in first if isinstance(each, Odometry)]
    again = []
    for each in until(lap, 7)[len(until(lap, 3)) :]:
        if isinstance(each, Odometry):
            each = Odometry(
                each.time, *compose(wheels[-1], between(wheels[74], dataclasses.astuple(each)[1:]))
            )
        again.append(dataclasses.replace(each, time=each.time + 11))
    run = Run(lap, first + again)
    true = lap.scenario.spatial_poses(run.times[-1:] - 11)[0]
    assert run.events == ["lost", "relocalisation"]
    assert math.dist(run.poses[-1].position, true[:3, 3]) < 0.15


def test_a_robot_that_is_carried_in_the_dark_is_lost_until_it_finds_itself(lap):
    run = Run(lap, list(with_carry(lap.samples, 12, LAP + 1, blind=True)))
    assert run.events == ["lost", "relocalisation"]
    assert "lost" in run.states and run.states[-1] == "tracking"
    assert np.abs(run.errors[-1, :3]).max() < 0.15


def test_a_long_blackout_without_wheels_loses_the_heading(lap):
    samples = [each for each in until(lap, 9) if isinstance(each, Image) or each.time < 4]
    run = Run(lap, changed(samples, (4, 9), lambda pixels: pixels * 0))
    assert run.events == ["lost"] and run.states[-1] == "lost"


def test_wheels_that_spin_are_overruled(lap):
    samples, last, pose = [], None, (0.0, 0.0, 0.0)
    for each in until(lap, 8):
        if isinstance(each, Odometry):
            now = dataclasses.astuple(each)[1:]
            x, y, yaw = between(last or now, now)
            last, pose = now, compose(pose, (x * (2 if 5 < each.time < 6.5 else 1), y, yaw))
            each = Odometry(each.time, *pose)
        samples.append(each)
    run = Run(lap, samples)
    assert "wheel_slip" in run.events and np.abs(run.errors[-1, :3]).max() < 0.3


@pytest.mark.parametrize("wrong", ["omni.forward_deg=90", "omni.left_is_clockwise=false"])
def test_a_camera_that_is_described_the_wrong_way_round_is_told(lap, mapped, wrong):
    (problem,) = Run(lap, until(lap, 5), wrong).status.past_problems
    assert f"Set {wrong.partition('=')[0]} = " in problem
    assert not mapped.status.past_problems


def test_standing_and_turning_on_the_spot_make_no_false_depth():
    drive = Drive((2, 0, 0), (4, 0, 0.8), (0.5, 0, 0), (3, 1, 0))
    still, turned, run = Run(drive, until(drive, 2)), Run(drive, until(drive, 6.5)), Run(drive)
    assert still.status.landmarks == 0 and np.abs(still.errors).max() < 0.005
    # The viewpoint is off the axis, so the nearest ground does get a depth.
    found = turned.pipeline.map()
    ground = drive.scenario.world.ground.height(found.positions[:, :2].copy())
    assert (found.positions[:, 2] - ground > -3 * np.sqrt(found.covariances[:, 2, 2])).all()
    assert run.largest_jump() < 0.04 and (np.abs(run.errors) < 3 * run.sigmas).all()
    assert np.degrees(np.abs(run.errors[-1, 3:])).max() < 0.3
    assert np.abs(run.errors[:, :3]).max() < 0.15 and run.status.landmarks > 30


@pytest.fixture(scope="module")
def headed():
    return Drive((0.4, 0, 0), (5, 1, 0.2), stereo=True)


def test_a_stereo_head_needs_no_wheels_nor_the_mirrors_stamps(headed):
    pictures = [each for each in headed.samples if isinstance(each, Image)]
    apart = [each for n, each in enumerate(pictures) if (each.camera == "omni") == (n // 3 % 3 > 0)]
    wheels = [each for each in headed.samples if isinstance(each, Odometry)]
    for samples in (pictures, in_order(apart + wheels)):
        run = Run(headed, samples)
        assert len(run.poses) == sum(getattr(each, "camera", "") == "omni" for each in samples)
        assert np.abs(run.errors[-1, :3]).max() < 0.15 and not run.status.problems
        odom = pose_from_parts(run.poses[-1].odom_position, run.poses[-1].odom_orientation)
        assert np.abs((inverse(run.truth[-1]) @ odom)[:3, 3]).max() < 0.3


def test_a_missing_eye_falls_back_to_the_wheels_and_says_so(headed):
    run = Run(
        headed, [s for s in headed.samples if getattr(s, "camera", "") != "right" or s.time < 2]
    )
    assert np.abs(run.errors[-1, :3]).max() < 0.2 and run.states[-1] == "tracking"
    assert "right eye is missing" in run.status.problems[0]


def test_a_described_head_is_used_unless_the_wheels_are_asked_for(headed):
    table = as_table(headed.scenario.configuration)
    del table["motion"]
    assert build_configuration(table).streams == ("omni", "left", "right")
    assert build_configuration(table, ["motion=wheels"]).streams == ("omni",)


GAPS = st.sampled_from([0.04, 0.13, 0.13, 0.0, -1.0, 4.0, 50.0, math.nan])


@settings(max_examples=20)
@given(st.lists(st.tuples(GAPS, st.integers(-12, 17)), max_size=14), st.booleans())
def test_any_order_of_samples_gives_sound_poses(headed, stream, stereo):
    pictures = [each for each in headed.samples if isinstance(each, Image)][::5]
    table = as_table(headed.scenario.configuration) | {"motion": "stereo" if stereo else "wheels"}
    pipeline, clock, poses = build_pipeline(build_configuration(table)), 0.0, []
    pipeline.keep_history()
    for gap, choice in stream:
        time, clock = clock + gap, clock + (gap if abs(gap) < 10 else 0)
        sample = Odometry(time, choice / 40, 0, choice / 50) if choice < 0 else pictures[choice]
        poses += pipeline.step(dataclasses.replace(sample, time=time))
    for pose in poses + pipeline.finish():
        assert np.isfinite(pose.position).all() and np.linalg.eigvalsh(pose.covariance)[0] > 0
    assert np.isfinite(pipeline.refine().poses).all()
    build_pipeline(build_configuration(table), None, pipeline.snapshot())


def test_the_commands_and_the_daemon(tmp_path):
    folder, scenario = tmp_path / "drive", Scenario(1, "omni-points", 5)
    folder.mkdir()
    write_scenario(folder, scenario)
    result = run_command("replay", folder, "--out", tmp_path / "out", "--refine")
    assert result.returncode == 0, result.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["refined_error_m"] < 0.05
    table = scenario.configuration.model_dump(mode="json", exclude_unset=True)
    table |= {"source": {"recording": str(folder)}}
    daemon = Running(tmp_path / "run", table | {"map": {"load": str(tmp_path / "out/map.msgpack")}})
    try:
        assert daemon.end() == 0, daemon.output
    finally:
        daemon.close()
    assert (daemon.poses[0]["state"], daemon.poses[-1]["state"]) == ("lost", "tracking")
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
    assert " points" in doctor(tmp_path, table, None).stdout.splitlines()[-1]
    del table["omni"]["xi"]
    assert_refused(doctor(tmp_path, table, None), "omni.xi", "calibrate")
    wrong = run_command("replay", folder, "--out", tmp_path / "no", "--set", "omni.focal=3.6")
    assert_refused(wrong, "omni.focal", "calibrate")
    (folder / "odometry.csv").unlink()
    assert_refused(run_command("replay", folder, "--out", tmp_path / "no"), "odometry", "omni-sam")


def test_the_office(data, tmp_path):
    result = run_command(
        "replay", data / "office", "--out", tmp_path, "--set", "pipeline=omni-points"
    )
    assert result.returncode == 0, result.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["error_m"] < 0.063 and summary["loop_closures"] >= 1 and summary["nees"] < 2.5
