"""The textured scenes, checked against geometry that the renderer does not share."""

import itertools
import math

import cv2
import numpy as np
import pytest

from robot_runtime.cli.simulate import simulate
from robot_runtime.configuration.account import Account
from robot_runtime.configuration.loader import load_configuration
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.recording.folder import FolderReader
from robot_runtime.simulation.drive import WheelErrors, drive
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.vision.stereo.rectification import Rectifier


def pictures(scenario, *times):
    scenario.frame_times = np.array(times, float)
    return [frame.pixels for frame in scenario.frames()]


def tracking_errors(first, second, start, expected):
    """How far from `expected` each window of the first picture is found in the second."""
    start, guess = start.astype(np.float32), np.rint(expected).astype(np.float32)
    found, ok, _ = cv2.calcOpticalFlowPyrLK(
        first,
        second,
        start,
        guess,
        winSize=(11, 11),
        maxLevel=0,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    assert ok.mean() > 0.9
    return (found - expected)[ok[:, 0] > 0]


@pytest.mark.parametrize("raw", [False, True])
def test_the_floor_has_the_disparity_of_its_distance(raw):
    scenario = Scenario(1, "stereo-odometry", 1, extras=Extras(raw=raw))
    rectifier = Rectifier(scenario.configuration.stereo)
    view = rectifier.rectify(*pictures(scenario, 0.1))
    floor = np.array(
        list(itertools.product(np.linspace(1.3, 2.2, 8), np.linspace(-0.6, 0.6, 12), [0], [1]))
    )
    seen = rectifier.camera.measure(floor @ rectifier.camera.camera_from_robot.T)
    errors = tracking_errors(view.left, view.right, seen[:, :2], seen[:, :2] - seen[:, 2:] * [1, 0])
    assert np.abs(np.median(errors, axis=0)).max() < 0.06
    assert np.median(np.abs(errors)) < 0.15


@pytest.mark.long
def test_rough_ground_flows_in_the_mirror_as_the_true_poses_say():
    scenario = Scenario(2, "omni-sam", 31, floor="outdoors", extras=Extras(shake_deg=0.5))
    model, times = mirror_model(scenario.configuration.omni), np.array([30.0, 30.06])
    poses = scenario.spatial_poses(times)
    around = np.exp(1j * np.linspace(0, math.tau, 60))[:, None] * [1.1, 1.5]
    places = poses[0, :2, 3] + np.column_stack([around.real.ravel(), around.imag.ravel()])
    points = np.column_stack([places, scenario.world.ground.height(places)])
    start, end = (model.pixels((points - p[:3, 3]) @ p[:3, :3] - model.viewpoint)[0] for p in poses)
    assert np.median(np.hypot(*(end - start).T)) > 1.5
    errors = tracking_errors(*pictures(scenario, *times), start, end)
    assert np.median(np.hypot(*errors.T)) < 0.2


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_outdoor_drive_is_long_rough_and_ends_where_it_began(seed):
    scenario = Scenario(seed, "omni-points", floor="outdoors")
    poses = scenario.spatial_poses(scenario.truth[:, 0])
    places = poses[:, :3, 3]
    assert poses[0] == pytest.approx(np.eye(4))
    assert 195 < np.linalg.norm(np.diff(places, axis=0), axis=1).sum() < 210
    at_start = np.linalg.norm(places, axis=1) < 1.0
    assert (np.diff(at_start.astype(int)) == 1).sum() == 3
    assert at_start[-1]
    assert all(5 < tilt < 13 for tilt in np.degrees(np.abs(poses[:, 2, :2]).max(axis=0)))
    around = np.linspace(0, math.tau, 60)
    assert min(scenario.world.cast(place[:2], around)[0].min() for place in places[::100]) > 1


def test_the_wheels_measure_along_the_ramp():
    scenario = Scenario(0, "omni-sam", floor="ramp")
    poses = scenario.spatial_poses(scenario.truth[:, 0])
    slope = (poses[:, 0, 3] > 5.5) & (poses[:, 0, 3] < 9.5)
    assert np.degrees(np.arccos(poses[slope, 2, 2])) == pytest.approx(11.2, abs=0.01)
    assert poses[-1, 2, 3] == pytest.approx(5 * math.tan(math.radians(11.2)))
    twists, exact = np.tile([0.04, 0.0], (375, 1)), WheelErrors(1.0, 1.0, 0.0, (0.0, 0.0, 0.0))
    truth, odometry = drive(twists, exact, np.random.default_rng(0), scenario.world.ground)
    longer = 5 / math.cos(math.radians(11.2)) - 5
    assert odometry[-1, 1] - truth[-1, 1] == pytest.approx(longer, rel=0.1)


@pytest.mark.long
def test_a_walker_and_blank_walls_show_when_they_should():
    def left(time, **extras):
        return pictures(Scenario(0, "stereo-odometry", 6, extras=Extras(**extras)), time)[0]

    def changed(time, **extras):
        return (np.abs(left(time, **extras).astype(int) - left(time)) > 10).mean()

    assert 0.08 < changed(3.0, walker="crossing") < 0.3
    assert changed(0.1, walker="crossing") == 0
    assert changed(0.1, walker="ahead") > 0.05
    assert changed(3.0, bare=(-5, 20)) > 0.02
    assert left(3.0, blank=(2, 4)).std() < 3
    assert changed(5.0, blank=(2, 4)) == 0


@pytest.mark.long
def test_the_command_writes_a_recording_that_reads_back(tmp_path):
    simulate(tmp_path / "drive", 0, "stereo-odometry", 1, "ramp", wheels=False, raw=True)
    configuration = load_configuration(tmp_path / "drive" / "robot.toml")
    left, right, *_ = samples = list(
        FolderReader(tmp_path / "drive", configuration, Account()).samples()
    )
    assert configuration.stereo.raw is not None
    assert (left.camera, right.camera, left.time) == ("left", "right", right.time)
    assert {sample.pixels.shape for sample in samples} == {(240, 320)}
    with pytest.raises(InputError, match="simulated indoors"):
        simulate(tmp_path / "other", pipeline="bearings", floor="outdoors")
    with pytest.raises(InputError, match="--fisheye is simulated for omni-lines"):
        simulate(tmp_path / "other", pipeline="omni-sam", fisheye=True)
    with pytest.raises(InputError, match="--raw is for a stereo head"):
        simulate(tmp_path / "other", raw=True)
