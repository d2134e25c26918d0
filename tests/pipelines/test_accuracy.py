"""The figures of docs/evaluation.md, each with a margin of about a half."""

import numpy as np
import pytest
from driving import drive, in_order, without_ids

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.pictures import read_picture
from robot_runtime.recording.scoring import alignment, read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long


def replay(folder, change=iter):
    recording = open_recording(folder)
    result = run_offline(
        build_pipeline(recording.configuration), change(recording.samples()), refine=True
    )
    truth = read_truth(recording.truth)
    return result, truth, result.score(truth)


def distances_to_walls(result, truth, walls):
    rotation, shift = alignment(result.track, truth)
    points = (result.map.positions[:, :2] @ rotation.T + shift)[:, None] - walls[:, :2]
    along = walls[:, 2:4] - walls[:, :2]
    share = ((points * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
    return np.linalg.norm(points - share[..., None] * along, axis=2).min(axis=1)


def test_office(data):
    result, truth, score = replay(data / "office")
    assert score["error_m"] <= 0.05
    assert score["refined_error_m"] <= 0.033
    assert score["wheels_error_m"] == pytest.approx(2.13, abs=0.03)  # as evo scores it
    assert 0.2 <= score["nees"] <= 3
    assert result.status.loop_closures == 1
    assert result.status.landmarks == len(result.map.ids) >= 60
    walls = np.loadtxt(data / "office" / "true_walls.csv", delimiter=",", skiprows=1)
    assert (distances_to_walls(result, truth, walls) <= 0.3).mean() >= 0.95


def test_office_hard(data):
    result, _, score = replay(data / "office-hard")
    assert score["error_m"] <= 0.04 and score["refined_error_m"] <= 0.012
    assert result.status.rejected["image.dark"] == pytest.approx(3 * 7.5, abs=1)
    assert result.status.calibration["delay_ms"] == pytest.approx(40, abs=10)


def test_mrclam(data):
    scores = [replay(data / "mrclam-6" / f"robot{n}")[2] for n in range(1, 6)]
    errors = [score["error_m"] for score in scores]
    assert np.median(errors) <= 0.21
    assert np.median([score["refined_error_m"] for score in scores]) <= 0.105
    assert max(errors) <= 0.45


@pytest.mark.parametrize("change", [iter, without_ids])
def test_woods(data, change):
    score = replay(data / "woods", change)[2]
    assert score["error_m"] <= (0.045 if change is iter else 0.11)
    assert score["refined_error_m"] <= (0.035 if change is iter else 0.04)


@pytest.mark.parametrize("speed", [0.0, 0.3], ids=["wheels at rest", "wheels spinning"])
def test_no_landmark_gains_a_depth_from_a_still_camera(data, speed):
    paths = sorted((data / "mirror" / "still").iterdir())
    frames = [Image(0.1 + n / 7.5, "omni", read_picture(path)) for n, path in enumerate(paths)]
    wheels = [Odometry(n / 25, speed * n / 25, 0, 0) for n in range(170)]
    result = run_offline(build_pipeline(build_configuration({})), in_order(frames + wheels))
    assert result.status.frames == 48
    assert "image.no_mirror" not in result.status.rejected
    assert result.status.landmarks == 0


def test_nees_over_fifty_simulated_runs():
    scores = [drive(s := Scenario(seed, "bearings")).score(s.truth) for seed in range(50)]
    assert 0.7 <= np.mean([score["nees"] for score in scores]) <= 1.5
    assert max(score["error_m"] for score in scores) < 0.2


@pytest.mark.parametrize("seed", [0, 1])
def test_a_rendered_lap_with_a_mast_in_view(seed):
    scenario = Scenario(seed)
    result = drive(scenario)
    score = result.score(scenario.truth)
    assert score["error_m"] < min(0.08, score["wheels_error_m"] / 10)
    assert score["nees"] < 3
    assert result.status.loop_closures == 1
    assert (distances_to_walls(result, scenario.truth, scenario.world.walls) < 0.3).mean() > 0.95
    learnt = result.status.calibration
    assert learnt["turn_scale"] == pytest.approx(scenario.wheels.turn_scale, abs=0.02)
    assert learnt["drift_deg_per_m"] == pytest.approx(np.degrees(scenario.wheels.drift), abs=0.4)


@pytest.mark.parametrize("named", [True, False])
def test_the_papers_filter_beats_the_wheels_and_the_default_beats_it(named):
    errors = []
    for seed in range(3):
        scenario = Scenario(seed, "bearings")
        paper = drive(
            scenario, "filter.variant=paper", "wheels.noise=0.5", samples=scenario.samples(named)
        )
        ours = drive(scenario, samples=scenario.samples(named)).score(scenario.truth)
        assert paper.status.landmarks > 20
        errors.append(
            (ours["error_m"], paper.score(scenario.truth)["error_m"], ours["wheels_error_m"])
        )
    default, paper, wheels = np.mean(errors, axis=0)
    assert default < paper < wheels / 2
