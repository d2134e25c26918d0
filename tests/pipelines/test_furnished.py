"""`omni-lines` among furniture and people, on a robot that skids and rocks under a leaning mast."""

import functools
import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from driving import in_order, pipeline_for
from support import run_command

from robot_runtime.configuration.loader import load_configuration
from robot_runtime.estimation.bearing_smoother import refinement
from robot_runtime.messages import Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.results import write_results
from robot_runtime.recording.scoring import fitted_unit, position_error, read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import FIELD, Extras
from robot_runtime.simulation.scenario import Scenario

FISHEYE = Path(__file__).parents[2] / "config" / "fisheye.toml"


@functools.cache
def rendered(seed, floor="furnished", extras=FIELD, seconds=25):
    scenario = Scenario(seed, seconds=seconds, floor=floor, extras=extras)
    return scenario, list(scenario.frames())


def run(drive, *overrides, odometry=None):
    scenario, frames = drive
    wheels = [
        Odometry(*row) for row in (scenario.odometry if odometry is None else odometry).tolist()
    ]
    return run_offline(pipeline_for(scenario, *overrides), in_order(wheels + frames), refine=True)


def assert_sound(result, scenario, error=0.04, size=0.01, problems=0):
    """Against the truth at the wheels' scale, which no estimator can see."""
    truth = scenario.truth / [1, *[scenario.wheels.distance_scale] * 2, 1]
    score = result.score(truth)
    assert score["error_m"] < error and 0.1 < score["nees"] < 2.5
    assert score["refined_error_m"] < 1.1 * score["error_m"] and not result.refined.warning
    assert fitted_unit(result.track, truth) == pytest.approx(1, abs=size)
    assert len(result.status.past_problems) == problems


def lean(result):
    return [result.status.calibration[f"lean_{axis}_deg"] for axis in ("roll", "pitch")]


def test_all_the_troubles_of_the_field_at_once():
    result = run(drive := rendered(0))
    assert_sound(result, drive[0])
    assert lean(result) == pytest.approx(FIELD.lean_deg, abs=0.2)


def test_a_centre_that_is_off_does_not_take_the_scale_from_the_wheels():
    column, row = (drive := rendered(0))[0].configuration.omni.centre
    result = run(drive, f"omni.centre=[{column + 1.5}, {row - 1.5}]")
    assert_sound(result, drive[0], error=0.05)
    assert result.status.calibration["centre_error_px"] == pytest.approx(2.1, abs=0.5)


def test_a_wrong_forward_turns_the_map_and_the_covariance_says_so():
    result = run(drive := rendered(0), "omni.forward_deg=3")
    assert abs(result.status.calibration["crab_deg"]) == pytest.approx(3, abs=0.5)
    assert_sound(result, drive[0], error=0.05)


def test_wheelspin_is_caught_in_the_field():
    scenario, _ = drive = rendered(0)
    odometry = scenario.odometry.copy()
    spin = 0.025 * (np.abs(odometry[:, 0] - 10) < 1.5) * np.exp(1j * odometry[:, 3])
    odometry[:, 1:3] += np.column_stack([spin.real, spin.imag]).cumsum(axis=0)  # 1.9 m in all
    result = run(drive, odometry=odometry)
    assert [round(event.time) for event in result.events if event.kind == "wheel_slip"] == [9]
    assert_sound(result, scenario, error=0.06, size=0.015, problems=1)  # it is 16 % of the way
    assert "they slip or spin" in result.status.past_problems[0]


def test_two_sills_and_a_ramp_of_five_degrees():
    result = run(drive := rendered(1, "split-level", seconds=20))
    assert_sound(result, drive[0], error=0.05)


@pytest.mark.parametrize("configured", [0, 20])
def test_a_camera_mounted_twenty_degrees_off(configured):
    drive = rendered(3, extras=Extras(lean_deg=(0, 20)), seconds=20)
    result = run(drive, f"omni.rotation_deg=[0, {configured}, 0]")
    assert_sound(result, drive[0])
    assert lean(result) == pytest.approx([0, 20 - configured], abs=0.2)


def test_a_fisheye_with_the_ready_configuration():
    drive = rendered(2, extras=replace(FIELD, fisheye=True), seconds=20)
    ready, simulated = load_configuration(FISHEYE).omni, drive[0].configuration.omni
    assert ready.rotation_deg == simulated.rotation_deg
    assert ready.left_is_clockwise == simulated.left_is_clockwise
    result = run(drive)
    assert_sound(result, drive[0], error=0.05)
    assert lean(result) == pytest.approx(FIELD.lean_deg, abs=0.3)


def test_a_refinement_that_disagrees_with_the_wheels_is_dropped_and_says_so(monkeypatch, tmp_path):
    assert run_command("simulate", tmp_path / "drive", "--seconds", 8).returncode == 0
    monkeypatch.setattr(refinement, "shrinkage", lambda *_: 0.2)  # which stretches the map
    recording = open_recording(tmp_path / "drive")
    result = run_offline(build_pipeline(recording.configuration), recording.samples(), refine=True)
    assert result.refined.poses == pytest.approx(result.poses, abs=0.02)
    assert np.array_equal(result.refined.ids, result.map.ids)
    (problem,) = write_results(tmp_path, "drive", recording, result)["problems"]
    assert "kept the live estimates" in problem and "1.20 times as long as the wheels'" in problem


@pytest.mark.long
def test_refining_outdoors_where_the_edges_are_far():
    scenario, _ = drive = rendered(0, "outdoors", Extras(), 45)
    result, truth = run(drive), scenario.truth / [1, *[scenario.wheels.distance_scale] * 2, 1]
    live, refined = (position_error(poses, truth) for poses in (result.poses, result.refined.poses))
    assert refined < 1.1 * live < 0.08 and not result.refined.warning


@pytest.mark.long
def test_a_leaning_fisheye_from_no_configuration(tmp_path):
    drive, config = tmp_path / "drive", tmp_path / "robot.toml"
    run_command("simulate", drive, "--seed", 2, "--floor", "furnished", "--field", "--fisheye")
    (drive / "robot.toml").unlink()
    report = json.loads(run_command("calibrate", "drive", drive, "--out", config, "--json").stdout)
    assert not report["unknown"] and report["lean_deg"] == pytest.approx(2, abs=0.3)
    omni = tomllib.loads(config.read_text())["omni"]
    assert not omni["left_is_clockwise"]
    assert np.mod(omni["rotation_deg"][:2], 360) == pytest.approx([181.2, 358.4], abs=0.3)
    recording = open_recording(drive, [], config)
    result = run_offline(build_pipeline(recording.configuration), recording.samples(), refine=True)
    assert_sound(result, Scenario(2, floor="furnished", extras=FIELD), error=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "error"), [("house", 0.04), ("house-field", 0.06), ("warehouse-field", 0.04)]
)
def test_buildings_that_others_drew(data, name, error):
    recording = open_recording(data / name)
    result = run_offline(build_pipeline(recording.configuration), recording.samples(), refine=True)
    score = result.score(truth := read_truth(recording.truth))
    assert score["error_m"] < error and 0.3 < score["nees"] < 2.5
    assert score["refined_error_m"] < min(0.025, score["error_m"])
    assert fitted_unit(result.track, truth) == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_refining_a_small_real_room(data):
    recording = open_recording(data / "flat-tour")
    result = run_offline(build_pipeline(recording.configuration), recording.samples(), refine=True)
    score = result.score(read_truth(recording.truth))
    assert score["refined_error_m"] < score["error_m"] < 0.015 and not result.refined.warning
