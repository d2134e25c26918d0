"""omni-sam on rendered pictures."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from driving import twists
from support import assert_refused, run_command

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.maps.map_file import pack_map, unpack_map
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.drive import PERIOD
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long

SHIFT = (1.0, -0.7)


def pictures(samples):
    return [sample for sample in samples if isinstance(sample, Image)]


def between(samples, start, end):
    return [sample for sample in samples if start <= sample.time < end]


def darkened(samples, start, end):
    return [
        replace(each, pixels=each.pixels * 0)
        if isinstance(each, Image) and start < each.time < end
        else each
        for each in samples
    ]


def kinds(result):
    return [event.kind for event in result.events]


def errors_of(scenario, poses):
    return np.linalg.norm(poses[:, 1:4] - scenario.spatial_poses(poses[:, 0])[:, :3, 3], axis=1)


@pytest.fixture(scope="module")
def lap():
    """The robot spins from about 20 to 28 s, and is back at its start at about 52 s."""
    scenario = Scenario(2, "omni-sam", 58, extras=Extras(frame_rate=4.0, miscentred=SHIFT))
    return scenario, list(scenario.samples())


@pytest.fixture(scope="module")
def mapped(lap):
    return run_offline(build_pipeline(lap[0].configuration), lap[1], refine=True)


def test_a_lap_closes_its_loop_and_maps_the_walls_and_the_floor(lap, mapped):
    scenario, score = lap[0], mapped.score(lap[0].truth)
    assert kinds(mapped) == ["loop_closure"]
    assert not mapped.status.scale_free
    assert max(score["error_m"], score["refined_error_m"]) < 0.08
    assert 0.1 < score["nees"] < 3
    assert mapped.covariances[-1, 2, 2] < mapped.covariances[:, 2, 2].max() / 2
    assert np.linalg.norm(np.diff(mapped.odom, axis=0), axis=1).max() < 0.2
    learnt = mapped.status.calibration
    assert (learnt["centre_column_px"], learnt["centre_row_px"]) == pytest.approx(SHIFT, abs=0.25)
    around = np.arange(4) * math.pi / 2
    places = mapped.map.positions[::5]
    walls = [scenario.world.cast(place[:2], around)[0].min() for place in places]
    nearest = np.minimum(walls, np.abs(places[:, 2:] - [0, 2.6]).min(axis=1))
    assert len(places) > 50
    assert (nearest < 0.2).mean() > 0.95
    assert (np.linalg.eigvalsh(mapped.map.covariances) > 0).all()


@pytest.mark.parametrize("frozen", [True, False])
def test_it_finds_itself_on_a_saved_map_which_gives_it_metres(lap, mapped, frozen):
    scenario, saved = lap[0], unpack_map(pack_map(mapped.saved), "omni-sam")
    settings = {**as_table(scenario.configuration), "map": {"load": "map", "frozen": frozen}}
    pipeline = build_pipeline(build_configuration(settings), saved=saved)
    first, *rest = pictures(between(lap[1], 32, 42))
    pipeline.keep_history()
    assert pipeline.step(first)[0].state == "lost"
    result = run_offline(pipeline, rest)
    assert kinds(result) == ["relocalisation"]
    assert not result.status.scale_free
    assert errors_of(scenario, result.poses[5:]).max() < 0.25
    assert errors_of(scenario, pipeline.refine().poses).max() < 0.25
    before, after = mapped.saved.tables, result.saved.tables
    if frozen:
        assert all(np.array_equal(before[name], after[name]) for name in before)
    assert len(after["keyframes.pose"]) <= len(before["keyframes.pose"]) + 1


def test_damaged_tables_are_refused(lap, mapped):
    tables, configuration = mapped.saved.tables, lap[0].configuration
    cases = [{k: v for k, v in tables.items() if k != name} for name in tables]
    cases += [{**tables, name: table[:-1]} for name, table in tables.items()]
    free = {"points.inverse_depth", "points.repeated", "points.descriptor"}  # any value may be true
    for name in tables.keys() - free:
        cases.append(
            {
                **tables,
                name: ~tables[name] if tables[name].dtype.kind in "iu" else -1 - tables[name],
            }
        )
    for damaged in cases:
        with pytest.raises(InputError, match="missing or makes no sense"):
            build_pipeline(configuration, saved=replace(mapped.saved, tables=damaged))


@pytest.mark.parametrize("wheels", [True, False])
def test_a_blackout_is_spanned_and_no_pose_jumps(lap, wheels):
    samples = darkened(between(lap[1], 0, 12), 6, 8.2)
    result = run_offline(
        build_pipeline(lap[0].configuration), samples if wheels else pictures(samples), refine=True
    )
    assert result.status.scale_free is not wheels
    assert result.status.rejected["image.dark"] > 5
    assert kinds(result) in ([], ["lost", "relocalisation"])
    for track in (result.odom, result.poses[:, 1:4], result.refined.poses[:, 1:4]):
        assert np.linalg.norm(np.diff(track, axis=0), axis=1).max() < 0.3
    assert errors_of(lap[0], result.poses)[-1] < (0.2 if wheels else 0.6)
    # In the unit that the map had before the blackout.
    last_seen, true = (
        np.searchsorted(result.poses[:, 0], 6) - 1,
        lap[0].spatial_poses(result.poses[:, 0]),
    )
    unit = 1.0 if wheels else result.poses[last_seen, 1] / true[last_seen, 0, 3]
    errors = result.poses[last_seen:, 1:3] - unit * true[last_seen:, :2, 3]
    assert (errors**2 < 3.5**2 * result.covariances[last_seen:, [0, 1], [0, 1]]).all()


def test_a_robot_without_wheels_that_stands_covered_is_found_again_by_its_old_tracks():
    drive = twists((0.5, 0, 0), (9, 0.7, 0), (12, 0, 0))
    scenario = Scenario(2, "omni-sam", twists=drive, extras=Extras(frame_rate=4.0))
    samples = darkened(pictures(scenario.samples()), 12, 19)
    pipeline = build_pipeline(scenario.configuration)
    poses = [pose for each in samples for pose in pipeline.step(each)]
    assert [event.kind for event in pipeline.take_events()] == ["lost", "relocalisation"]
    assert poses[-1].state == "tracking"


def test_the_leap_after_a_stalled_camera_is_not_taken_for_speed(lap):
    frames = pictures(between(lap[1], 0, 9))
    frames[24:29] = [replace(each, pixels=frames[23].pixels) for each in frames[24:29]]
    result = run_offline(build_pipeline(lap[0].configuration), frames)
    assert np.linalg.norm(np.diff(result.odom, axis=0), axis=1).max() < 0.7


def test_wheels_in_the_dark_are_dead_reckoning_from_the_start(lap):
    pipeline, samples = build_pipeline(lap[0].configuration), darkened(lap[1][:90], -1, 9)
    assert [pose for each in samples for pose in pipeline.step(each)][-1].state == "dead_reckoning"


def test_a_plausible_but_wrong_focal_length_is_told(lap, mapped):
    configuration = build_configuration(as_table(lap[0].configuration), ["omni.focal=280"])
    problems = run_offline(build_pipeline(configuration), between(lap[1], 0, 12)).status.problems
    assert any("omni.focal" in each and "calibrate" in each for each in problems)
    assert not mapped.status.past_problems


def test_spinning_wheels_are_told_of_and_overruled(lap):
    samples = with_wheelspin(between(lap[1], 0, 11), 6, 9, speed=1.0)
    result = run_offline(build_pipeline(lap[0].configuration), samples)
    assert kinds(result) == ["wheel_slip"]
    assert errors_of(lap[0], result.poses).max() < 0.2


def test_a_robot_that_is_carried_away_is_lost_until_it_sees_a_place_that_it_knows(lap):
    samples = with_carry(lap[1], 10, 44, blind=True)
    result = run_offline(build_pipeline(lap[0].configuration), samples, refine=True)
    assert kinds(result)[:2] == ["lost", "relocalisation"]
    assert errors_of(lap[0], result.poses)[-1] < 0.15
    assert errors_of(lap[0], result.refined.poses).max() < 0.4
    build_pipeline(lap[0].configuration, saved=result.saved)


@pytest.mark.parametrize(("turn_rate", "walker"), [(0.0, "crossing"), (0.9, None)])
def test_standing_and_turning_on_the_spot_give_no_depth_and_no_shift(turn_rate, walker):
    twists = np.tile([0.0, turn_rate * PERIOD], (int(6 / PERIOD), 1))
    scenario = Scenario(1, "omni-sam", twists=twists, extras=Extras(wheels=False, walker=walker))
    omni = scenario.configuration.omni.model_copy(update={"position": (0.0, 0.0, 0.7)})
    scenario.configuration = scenario.configuration.model_copy(update={"omni": omni})
    result = run_offline(build_pipeline(scenario.configuration), scenario.samples(), refine=True)
    assert (len(result.map.ids), len(result.refined.ids), result.events) == (0, 0, [])
    assert "image.untracked" not in result.status.rejected
    assert errors_of(scenario, result.poses).max() < 0.015  # turning wheels slip a little
    turned = np.unwrap(result.track[:, 3])[-1]
    assert turned == pytest.approx(turn_rate * np.ptp(result.poses[:, 0]), abs=0.005)


def test_a_run_with_no_frame_or_no_light_still_gives_its_results(lap):
    for samples in ([], darkened(between(lap[1], 0, 2), -1, 3)):
        result = run_offline(build_pipeline(lap[0].configuration), samples, refine=True)
        assert result.refined.poses.shape == result.poses.shape == (len(pictures(samples)), 8)
        assert np.allclose(result.refined.poses, result.poses, atol=1e-6)
        unpack_map(pack_map(result.saved), "omni-sam")


def test_the_commands_measure_a_ramp_without_wheels(tmp_path):
    drive, out = tmp_path / "drive", tmp_path / "out"
    options = "--pipeline", "omni-sam", "--floor", "ramp", "--no-wheels", "--seconds", 11.5
    assert run_command("simulate", drive, *options).returncode == 0
    assert run_command("replay", drive, "--out", out, "--refine").returncode == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["scale_free"]
    assert summary["error_m"] < 0.03
    assert unpack_map((out / "map.msgpack").read_bytes(), "omni-sam").tables["scale_free"] == [1]
    for name in ("trajectory.tum", "refined.tum"):
        track = np.loadtxt(out / name)
        x, z = track[(track[:, 0] > 6.8) & (track[:, 0] < 10.2)][:, [1, 3]].T
        assert math.degrees(math.atan(np.polyfit(x, z, 1)[0])) == pytest.approx(11.2, abs=0.5)
    assert_refused(run_command("replay", drive, "--out", out, "--set", "omni.focal=4"), "calibrate")


def test_stereo_odometry_gives_all_six_degrees_of_freedom_while_the_mirror_is_dark():
    scenario = Scenario(0, "omni-sam", 9, floor="ramp", extras=Extras(stereo=True, wheels=False))
    samples = [
        replace(each, pixels=each.pixels * 0) if each.camera == "omni" and each.time > 4 else each
        for each in pictures(scenario.samples())
    ]
    configuration = build_configuration(as_table(scenario.configuration), ["motion=stereo"])
    result = run_offline(build_pipeline(configuration), samples)
    height = scenario.spatial_poses(result.poses[-1:, 0])[0, 2, 3]
    assert not result.status.scale_free
    assert height > 0.3
    assert result.poses[-1, 3] == pytest.approx(height, abs=0.05)


def test_the_office_recording(data):
    recording = open_recording(data / "office", ["pipeline=omni-sam"])
    result = run_offline(build_pipeline(recording.configuration), recording.samples(), refine=True)
    assert result.status.loop_closures == 1
    score = result.score(read_truth(recording.truth))
    assert score["error_m"] < 0.053 and score["refined_error_m"] < 0.044
