import dataclasses
import json
import math
import re
from collections import Counter

import numpy as np
import pytest
from driving import is_frame, pipeline_for
from evo.core import metrics, sync
from evo.tools.file_interface import read_tum_trajectory_file
from service.harness import wait_until
from support import run_command
from web.stand_ins import pixels

from robot_runtime.messages import Bearings, Fault, Image, Odometry
from robot_runtime.pipelines.outputs import FrameObservations, Status
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.report import faults, lifetimes, replay_statistics
from robot_runtime.recording.results import write_results
from robot_runtime.recording.scoring import evo_errors, read_truth
from robot_runtime.recording.source import Recording
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.writer import write_recording

NAME = "<img src=x onerror=alert(1)><!--<script>"


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """A drive whose wheels give NaN at 4 s, and its report."""
    folder = tmp_path_factory.mktemp("report")
    write_recording(folder / NAME, pipeline="bearings", seconds=20)
    wheels = np.loadtxt(folder / NAME / "odometry.csv", delimiter=",", skiprows=1)
    wheels[100, 1] = math.nan
    np.savetxt(
        folder / NAME / "odometry.csv", wheels, "%.6f", ",", header="time,x,y,yaw", comments=""
    )
    result = run_command("replay", folder / NAME, "--out", folder / "out", "--refine")
    assert (result.returncode, result.stderr) == (0, "")
    return folder / NAME, folder / "out"


def by_evo(truth, estimate, scaled=False):
    pair = sync.associate_trajectories(*map(read_tum_trajectory_file, (truth, estimate)))
    pair[1].align(pair[0], correct_scale=scaled)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data(pair)
    return error


@pytest.mark.long
def test_the_report_draws_everything_from_one_file(replayed, visit):
    report = replayed[1] / "report.html"
    page = visit(report.as_uri(), offline=True)
    assert report.stat().st_size < 200_000
    assert page.title() == page.locator("h1").inner_text() == NAME
    assert page.locator("img").count() == 0
    for colour in ("landmark", "ellipse", "estimate", "reckoning", "truth"):
        wait_until(lambda colour=colour: pixels(page, colour) > 20)
    charts = "x y heading nees residuals residual_sizes lifetimes lifetime_lengths steps"
    for name in charts.split():
        wait_until(lambda name=name: pixels(page, "estimate", f"[data-plot={name}] canvas") > 50)

    fault, canvas = (
        page.locator("tr", has_text="odometry.not_finite").first,
        page.locator(".map > canvas"),
    )
    assert fault.locator("td").all_inner_texts()[1:] == ["4.000", "odometry.not_finite", "1"]
    before = canvas.evaluate("canvas => canvas.toDataURL()")
    fault.click()  # which puts the robot where it then was
    wait_until(lambda: canvas.evaluate("canvas => canvas.toDataURL()") != before)


@pytest.mark.long
def test_its_errors_are_evos_and_its_charts_are_the_files(replayed):
    drive, out = replayed
    html = (out / "report.html").read_text()
    for name in ("trajectory.tum", "refined.tum"):
        cells = re.search(f"<td>{name}</td>(.*?)</tr>", html)[1]
        error = by_evo(drive / "groundtruth.tum", out / name)
        theirs = [
            error.get_all_statistics()[key] for key in ("rmse", "mean", "median", "std", "max")
        ]
        ours = [float(cell) for cell in re.findall(r"[\d.]+", cells)]
        assert ours == pytest.approx([*theirs, len(error.error)], abs=5.1e-5)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["refined_error_m"] == pytest.approx(theirs[0], abs=0.002)

    plots = json.loads(re.search(r'type="application/json">(.*)</script>', html)[1])["plots"]
    bound, error = (np.array(series["points"])[:, 1] for series in plots["y"]["series"])
    poses, truth = np.loadtxt(out / "trajectory.tum"), np.loadtxt(drive / "groundtruth.tum")
    variances = np.loadtxt(out / "covariance.csv", delimiter=",", skiprows=1)[:, 4]
    assert bound == pytest.approx(3 * np.sqrt(variances), rel=0.01)
    true = np.interp(poses[:, 0], truth[:, 0], truth[:, 2])
    assert error == pytest.approx(poses[:, 2] - true, rel=0.01, abs=1e-5)
    nees = np.array(plots["nees"]["series"][0]["points"])[:, 1]
    assert nees.mean() == pytest.approx(summary["nees"], rel=0.01)


@pytest.mark.parametrize(("scaled", "truth_hz"), [(False, 25), (True, 25), (False, 3)])
def test_errors_in_space_pair_and_align_as_evo_does(tmp_path, scaled, truth_hz):
    random, files = np.random.default_rng(1), (tmp_path / "truth.tum", tmp_path / "ours.tum")
    for file, hertz, size, axes in zip(
        files, (truth_hz, 7.5), (1, 0.8), ([0, 1, 2], [1, 2, 0]), strict=True
    ):
        times = np.arange(0, 60, 1 / hertz)
        times += random.uniform(0, 0.02, len(times))
        path = size * np.column_stack([np.cos(times / 5), np.sin(times / 7), times / 30])[:, axes]
        path += random.normal(0, 0.02, path.shape)
        np.savetxt(file, np.column_stack([times, path, np.tile([0, 0, 0, 1], (len(times), 1))]))
    ours = evo_errors(np.loadtxt(files[1]), read_truth(files[0]), scaled)
    assert ours == pytest.approx(by_evo(*files, scaled).error, abs=1e-9)


@pytest.mark.long
def test_every_fault_has_its_time_and_noting_them_changes_no_pose():
    scenario, samples = Scenario(0, "bearings", seconds=16), []
    for sample in scenario.samples():
        if is_frame(sample) and 2 < sample.time < 3:
            sample = dataclasses.replace(sample, angles=np.append(math.nan, sample.angles[1:]))
        if not is_frame(sample) and sample.time >= 9:
            sample = dataclasses.replace(sample, x=sample.x + 50)
        if not (is_frame(sample) and 12 < sample.time < 14):
            samples.append(sample)
        if sample.time == 5:
            samples += [
                Fault(5.01, "scan", "bad_packet"),
                Fault(math.nan, "image", "leaping_stamp"),
            ]
        if sample.time == 7:
            samples += [Odometry(-100, 0, 0, 0), Bearings(math.nan, np.zeros(1))]
    result = run_offline(pipeline_for(scenario), samples, for_report=True)
    assert np.array_equal(result.poses, run_offline(pipeline_for(scenario), samples).poses)
    runs = result.statistics.faults.runs()
    for kind, count in result.status.rejected.items():
        assert sum(run.count for run in runs if run.kind == kind) == count
    spans = {run.kind: (run.first, run.last) for run in reversed(runs)}
    for kind, span in {
        "bearings.not_an_angle": (2, 3),
        "scan.bad_packet": (5, 5),
        "image.leaping_stamp": (5, 5),
        "odometry.backward_stamp": (7, 7),
        "bearings.not_finite": (7, 7),
        "odometry.reset": (9, 9),
        "bearings.gap": (12, 14),
    }.items():
        assert spans[kind] == pytest.approx(span, abs=0.14), kind
    assert "odometry.gap" not in spans


@pytest.mark.long
@pytest.mark.parametrize("seconds", [0, 0.07, 6])
def test_a_grid_with_no_landmarks_and_a_run_of_one_frame_or_none_have_reports(
    visit, tmp_path, seconds
):
    scenario = Scenario(0, "wheels", seconds=6)
    samples = [sample for sample in scenario.samples() if sample.time < seconds]
    pipeline = pipeline_for(scenario)
    result = run_offline(pipeline, samples, for_report=True)
    recording = Recording(scenario.configuration, None, list, [], None)
    write_results(tmp_path, "laser", recording, result)
    page = visit((tmp_path / "report.html").as_uri())
    assert "No landmark was followed" in page.locator("body").inner_text()
    wait_until(lambda: pixels(page, "occupied" if seconds > 1 else "rule") > 100)


def test_a_sensor_that_begins_late_or_stops_after_one_sample_has_a_gap():
    noted = faults.Faults()
    for tenth in range(100):
        noted.observe(Odometry(tenth / 10, 0, 0, 0))
        if tenth >= 50:
            noted.observe(Bearings(tenth / 10, None))
        if tenth == 10:
            noted.observe(Image(1.0, "omni", None))
    noted.finish()
    spans = [(run.kind, run.first, run.last) for run in noted.runs()]
    assert spans == [("bearings.gap", 0, 5), ("image.gap", 1, 9.9)]


def written(folder, truth=None, spoilt=False):
    scenario = Scenario(0, "bearings", seconds=3)
    result = run_offline(pipeline_for(scenario), scenario.samples(), for_report=True)
    if spoilt:
        result.poses[5, 1:] = math.nan
    write_results(folder, NAME, Recording(scenario.configuration, None, list, [], truth), result)
    assert len(np.loadtxt(folder / "trajectory.tum")) == result.status.frames > 10
    return json.loads((folder / "summary.json").read_text()), (folder / "report.html").read_text()


@pytest.mark.parametrize("part", ["page.map_data", "lifetimes.Lifetimes.add"])
def test_a_report_that_fails_says_so_and_costs_no_other_file(tmp_path, monkeypatch, part):
    monkeypatch.setattr(f"robot_runtime.recording.report.{part}", lambda *_: 1 / 0)
    summary, html = written(tmp_path)
    assert "ZeroDivisionError" in summary["damage"][0] and "ZeroDivisionError" in html
    assert NAME not in html


@pytest.mark.parametrize("start", [0, 2])
def test_a_truth_that_begins_late_is_doubted(tmp_path, start):
    times = np.arange(start, 3.1, 0.1)
    np.savetxt(tmp_path / "truth.tum", [(time, time, 0, 0, 0, 0, 0, 1) for time in times])
    _, html = written(tmp_path, tmp_path / "truth.tum")
    assert ("truth begins" in html) == ("truth covers only" in html) == bool(start)


def test_a_pose_that_is_not_finite_costs_only_the_score(tmp_path):
    np.savetxt(tmp_path / "truth.tum", [(n / 10, n, 0, 0, 0, 0, 0, 1) for n in range(31)])
    summary, html = written(tmp_path, tmp_path / "truth.tum", spoilt=True)
    assert summary["damage"][0].startswith("not scored") and "data-plot" in html


class Endless:
    """Ten landmarks a frame, each for five frames, and a fault every second."""

    frame = 0

    def status(self):
        return Status(0, 0, 0, 0, {"image.dark": self.frame // 10}, {})

    def last_observations(self):
        ids, tenths = 2 * self.frame + np.arange(10), np.full(10, math.radians(-0.101))
        return FrameObservations(0.0, (0, 0, 0), None, np.zeros(10, int), ids, tenths)


@pytest.mark.long
def test_a_long_run_is_noted_in_bounded_memory_with_nothing_uncounted():
    pipeline = Endless()
    noted, pose = (
        replay_statistics.ReplayStatistics(pipeline, Counter()),
        dataclasses.make_dataclass("Pose", ["time", "predicted"]),
    )
    for pipeline.frame in range(20_000):
        time = pipeline.frame / 10
        noted.note(Bearings(time, None), [pose(time, False)], 50.0 if time == 777 else 1.0)
    noted.note(None, [], 0.0)
    assert len(noted.bins) <= replay_statistics.MOST_BINS
    assert noted.bins[:, replay_statistics.MATCHES].sum() == noted.residuals[50] == 200_000
    assert noted.bins[:, replay_statistics.LONGEST_STEP].max() == 50
    kept = noted.lifetimes
    assert len(kept.ids) <= lifetimes.MOST_STRETCHES and np.median(kept.stretches[:, 2]) == 5
    assert len(kept.ids) * kept.one_in == pytest.approx(40_000, rel=0.05)
    runs = noted.faults.runs()
    assert len(runs) <= faults.MOST_RUNS and sum(run.count for run in runs) == 1999
