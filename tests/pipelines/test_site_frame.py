"""A map whose origin a hint has set: every output is the plain run's, moved."""

import copy
import math
from functools import cache

import msgpack
import numpy as np
import pytest
from driving import changed, drive, in_order, twists
from pipelines.test_stored_maps import NAMES, opened
from pipelines.test_stored_maps import drive as stored_drive

from robot_runtime.geometry.se3 import pose_from_parts, pose_from_planar
from robot_runtime.geometry.site_frame import SiteFrame
from robot_runtime.messages import TILE, Pose, PoseHint
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.maps.alignment import align, open_map, write_aligned
from robot_runtime.recording.maps.map_file import pack_map, unpack_map
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.report.drawing import map_data
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.telemetry.codec import packed_landmarks

UTM = 691_234.5, 5_334_567.25, 2.0
INITIAL_POSE = f"map.initial_pose={list(UTM)}"


def on_site(points, origin=UTM):
    moved = points[..., :2] @ [1, 1j] * np.exp(1j * origin[2]) + complex(*origin[:2])
    return np.stack([moved.real, moved.imag], -1)


@cache
def plain(name):
    scenario = Scenario(1, name, seconds=20, extras=Extras(laser=True))
    samples = list(scenario.samples())
    pipeline = build_pipeline(scenario.configuration)
    return scenario, samples, run_offline(pipeline, samples, refine=name != "wheels")


def run(name, hints, *settings):
    scenario, samples, _ = plain(name)
    pipeline = build_pipeline(changed(scenario.configuration, *settings))
    return run_offline(pipeline, in_order(samples + hints), refine=name != "wheels")


def walls(grid):
    tiles, rows, columns = np.nonzero(grid.cells > 0)
    return (grid.keys[tiles] * TILE + np.column_stack([columns, rows]) + 0.5) * grid.cell


def assert_same_walls(grid, expected):
    ours, theirs = walls(grid) @ [1, 1j], expected @ [1, 1j]
    assert np.quantile(np.abs(ours[::5, None] - theirs).min(axis=1), 0.98) < 2 * grid.cell
    assert np.quantile(np.abs(theirs[::5, None] - ours).min(axis=1), 0.98) < 2 * grid.cell


def assert_ends_on_site(result, reference, origin, metres):
    moved = [(result.map.positions, reference.map.positions)]
    moved += [(result.saved.landmarks.positions, reference.map.positions)]
    if result.refined:
        moved += [(result.refined.poses[:, 1:], reference.refined.poses[:, 1:])]
        moved += [(result.refined.positions, reference.refined.positions)]
    for ours, theirs in moved:
        assert np.allclose(ours[:, :2], on_site(theirs, origin), rtol=0, atol=metres)
    assert_same_walls(result.grid, on_site(walls(reference.grid), origin))
    assert np.array_equal(result.odom, reference.odom)
    for path in map_data(result, None, 0.0)["paths"].values():
        assert math.dist(path[0][:2], origin[:2]) < 20


@pytest.mark.long
@pytest.mark.parametrize("name", ["bearings", "wheels"])
def test_the_initial_pose_of_a_new_map_is_its_origin(name):
    reference, result = plain(name)[2], run(name, [], INITIAL_POSE)
    assert np.allclose(result.track[:, 1:3], on_site(reference.track[:, 1:]), rtol=0, atol=1e-6)
    assert np.allclose(np.exp(1j * (result.track - reference.track)[:, 3]), np.exp(1j * UTM[2]))
    turn = pose_from_planar((0.0, 0.0, UTM[2]))[:3, :3]
    assert np.allclose(result.covariances, turn @ reference.covariances @ turn.T)
    assert np.allclose(result.map.covariances, turn @ reference.map.covariances @ turn.T)
    assert_ends_on_site(result, reference, UTM, 1e-6)
    assert len(result.events) == len(reference.events) and result.status.hint.state == "origin"


@pytest.mark.long
@pytest.mark.parametrize("name", ["bearings", "wheels"])
def test_a_hint_places_a_new_map_with_all_that_is_mapped_and_a_second_corrects_it(name):
    reference = plain(name)[2]
    row = len(reference.track) // 2
    time, x, y, yaw = reference.track[row].tolist()
    there = *on_site(np.array([x, y])).tolist(), math.remainder(yaw + UTM[2], math.tau)
    result = run(name, [PoseHint(time - 1, 3, 4, 0, 1, 1), PoseHint(time, *there, 1, 1)])
    first, second = (event for event in result.events if event.kind == "origin_set")
    jump = np.add(first.jump, second.jump)[:2]
    assert np.allclose(jump, np.subtract(there[:2], (x, y)), rtol=0, atol=1.0)
    assert np.array_equal(result.poses[: row // 2], reference.poses[: row // 2])
    assert np.allclose(result.track[-1, 1:3], on_site(reference.track[-1, 1:]), rtol=0, atol=0.05)
    assert_ends_on_site(result, reference, result.saved.site_from_map, 1e-6)


@pytest.mark.long
def test_a_later_hint_leaves_a_placed_map_where_it_is():
    x, y = on_site(plain("bearings")[2].track[100, 1:]).tolist()
    rough = PoseHint(plain("bearings")[2].track[100, 0], x + 0.7, y, 0.0, 1.0, 2.0)
    result = run("bearings", [rough], INITIAL_POSE)
    assert result.saved.site_from_map[:3] == pytest.approx(UTM, abs=1e-9)
    assert [event.kind for event in result.events] == ["hint_confirmed"]


@pytest.mark.long
def test_a_placed_map_keeps_its_frame_when_it_is_saved_and_loaded():
    scenario, samples, reference = plain("bearings")
    placed = run("bearings", [], INITIAL_POSE)
    saved = unpack_map(pack_map(placed.saved), "bearings")
    again, unplaced = (
        run_offline(
            build_pipeline(scenario.configuration, None, *start), samples[len(samples) // 2 :]
        )
        for start in ((saved, placed.grid), (copy.deepcopy(reference.saved), reference.grid))
    )
    (found,) = (event for event in again.events if event.kind == "relocalisation")
    row = np.searchsorted(again.track[:, 0], found.time)
    assert np.diff(again.track[row - 1 : row + 1, 1:3].T)[:, 0] == pytest.approx(
        found.jump[:2], abs=0.15
    )
    assert math.dist(again.track[-1, 1:3], placed.track[-1, 1:3]) < 0.1
    assert again.saved.site_from_map == placed.saved.site_from_map
    assert_ends_on_site(again, unplaced, UTM, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_the_robot_finds_itself_in_the_sites_frame_on_an_aligned_map(name, tmp_path):
    (scenario, samples), saved = stored_drive(name), opened(name)[0]
    marks = np.array([[0.0, 0.0], [3.0, 0.5]])
    change = align(saved, marks, on_site(marks), False, None).new_from_old
    write_aligned(tmp_path / "old.msgpack", saved, change, tmp_path / "new.msgpack")
    configuration = changed(scenario.configuration, f"pipeline={name}", "map.frozen=true")
    pipeline = build_pipeline(configuration, None, open_map(tmp_path / "new.msgpack"))
    hint = PoseHint(1.5, *on_site(scenario.pose_at(1.5)).tolist(), UTM[2], 1.0, 0.5)
    driven = [each for each in samples if 1.5 < each.time < (12 if name == "bearings" else 4)]
    result = run_offline(pipeline, [hint, *driven], refine=True)
    true = on_site(scenario.pose_at(result.track[-1, 0]))
    assert result.status.hint.state == "confirmed"
    assert math.dist(result.track[-1, 1:3], true) < 0.15
    assert math.dist(result.refined.poses[-1, 1:3], true) < 0.15
    _, ours, theirs = np.intersect1d(result.map.ids, saved.landmarks.ids, return_indices=True)
    expected = on_site(saved.landmarks.positions[theirs])
    assert len(ours) > 30
    assert np.allclose(result.map.positions[ours, :2], expected, rtol=0, atol=1e-4)


def test_wheels_take_every_hint_as_their_pose():
    scenario = Scenario(0, "wheels", twists=twists((6, 0.6, 0.2), (1, 0, 0)))
    hints = [PoseHint(0.0, 1, 2, 3, 1, 1), PoseHint(6.6, -30, -40, -1, 1, 1)]
    result = drive(scenario, samples=in_order([*hints, *scenario.samples()]))
    assert result.track[0, 1:] == pytest.approx((1, 2, 3), abs=0.02)
    assert result.track[-1, 1:] == pytest.approx((-30, -40, -1), abs=0.02)


def test_a_tilted_pose_is_turned_about_the_vertical():
    tilted = tuple(np.array([0.1, -0.2, 0.7, 0.3]) / np.linalg.norm([0.1, -0.2, 0.7, 0.3]))
    pose = Pose(0.0, (1.0, 2.0, 3.0), tilted, np.eye(6), "tracking", (0, 0, 0), tilted, False)
    frame = SiteFrame(4.0, -5.0, 2.5)
    moved = frame.pose(pose)
    expected = pose_from_planar(frame[:3]) @ pose_from_parts(pose.position, tilted)
    assert np.allclose(pose_from_parts(moved.position, moved.orientation), expected)
    scaled = frame._replace(scale=1.5)
    assert scaled.after(scaled.inverse()) == pytest.approx(SiteFrame())


def test_a_large_map_is_sent_to_the_millimetre_on_any_site():
    landmarks = SiteFrame(*UTM).landmarks(opened("bearings")[0].landmarks)
    sent = [each["position"] for each in msgpack.unpackb(packed_landmarks(landmarks, tight=True))]
    assert np.allclose(sent, landmarks.positions, rtol=0, atol=1e-3)
