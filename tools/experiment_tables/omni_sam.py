"""The tables of docs/reference/experiments.md#omni-sam.

python tools/omni_sam.py [recordings] [ramp] [outdoors] [speed]

Simulated recordings are written to a temporary folder, or kept in $ROBOT_RUNTIME_DRIVES.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import DATA
from inverse_depth_ekf import InverseDepthFilter
from scipy.spatial.transform import Rotation, Slerp

from robot_runtime.estimation.core.table import Table
from robot_runtime.estimation.omni_smoother.graph import EDGE, PLACE, Graph
from robot_runtime.geometry.se3 import pose_from_parts
from robot_runtime.geometry.sim3 import from_tangents
from robot_runtime.messages import Image
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.mirror.pipeline import PointsFrontEnd
from robot_runtime.recording.scoring import read_truth, spatial_error
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.outdoors import RAMP_DEG, RAMP_END, RAMP_START
from robot_runtime.simulation.writer import write_recording

RAMPS, FIELDS = range(1, 7), range(2)


class Course:
    """Estimated poses beside the truth. Scale-free ones get one factor, about their start."""

    def __init__(self, folder, times, poses, covariances=None, scale_free=True):
        true = np.loadtxt(folder / "groundtruth.tum")
        stamps, since = true[:, 0] - true[0, 0], (times - true[0, 0]).clip(0, np.ptp(true[:, 0]))
        self.places = poses[:, :3, 3]
        self.true = np.column_stack([np.interp(since, stamps, axis) for axis in true.T[1:4]])
        truth = read_truth(folder / "groundtruth.tum")
        self.error = spatial_error(np.column_stack([times, self.places]), truth, scale_free)
        self.unit = (self.true**2).sum() / (self.places * self.true).sum() if scale_free else 1.0
        turns = Rotation.from_matrix(poses[:, :3, :3])
        turns = turns * Slerp(stamps, Rotation.from_quat(true[:, 4:]))(since).inv()
        self.misses = np.hstack([self.places - self.true / self.unit, turns.as_rotvec()])
        self.covariances = covariances

    def nees(self):
        """Of the position and of the orientation, per degree of freedom."""
        parts = ((self.misses[:, p], self.covariances[:, p, p]) for p in (slice(3), slice(3, 6)))
        return [(e * np.linalg.solve(c, e[:, :, None])[:, :, 0]).mean() for e, c in parts]

    def ramp_error(self):
        """In degrees, of the line through the positions on the slope."""
        on = (self.true[:, 0] > RAMP_START + 0.5) & (self.true[:, 0] < RAMP_END - 0.5)
        slope = np.polyfit(self.places[on, 0], self.places[on, 2], 1)[0]
        return abs(np.degrees(np.arctan(slope)) - RAMP_DEG)


def simulated(drives, floor, seed, **extras):
    folder = drives / "-".join(map(str, [floor, seed, *extras.values()]))
    if not folder.exists():
        write_recording(folder, seed, "omni-sam", floor=floor, extras=Extras(**extras))
    return folder


def smoothed(folder, wheels):
    """The live path, the refined one, and the status."""
    recording = open_recording(folder, ["pipeline=omni-sam"])
    pipeline = build_pipeline(recording.configuration, recording.mask)
    pipeline.remember()
    samples = (each for each in recording.samples() if wheels or isinstance(each, Image))
    poses = [pose for sample in samples for pose in pipeline.step(sample)] + pipeline.finish()
    poses, refined = [pose for pose in poses if not pose.predicted], pipeline.refine().poses
    live = np.array([pose_from_parts(pose.position, pose.orientation) for pose in poses])
    later = np.array([pose_from_parts(row[1:4], row[4:]) for row in refined])
    times, spreads = refined[:, 0], np.array([pose.covariance for pose in poses])
    paths = (
        Course(folder, times, live, spreads, not wheels),
        Course(folder, times, later, None, not wheels),
    )
    return *paths, pipeline.status()


def filtered(folder):
    """The baseline's path, from the same front end."""
    recording = open_recording(folder, ["pipeline=omni-sam"])
    omni, rows = recording.configuration.omni, []
    front_end, baseline = PointsFrontEnd(omni, recording.mask), InverseDepthFilter(omni.position)
    for image in (each for each in recording.samples() if isinstance(each, Image)):
        if not isinstance(sight := front_end.see(image.pixels), str):
            rows.append((image.time, *baseline.step(image.time, sight.tracks)))
    return Course(folder, *map(np.array, zip(*rows, strict=True)))


def header(*names):
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def recordings(_):
    header("Recording", "Wheels", "Live", "Refined", "Loops", "Position NEES", "EKF")
    for name in ("office", "office-hard"):
        for wheels in (True, False):
            live, refined, status = smoothed(DATA / name, wheels)
            baseline = "" if wheels else f"{filtered(DATA / name).error:.3f}"
            errors = f"{live.error:.3f}", f"{refined.error:.3f}"
            nees = f"{live.nees()[0]:.1f}"
            row(
                f"`{name}`",
                "yes" if wheels else "no",
                *errors,
                status.loop_closures,
                nees,
                baseline,
            )


def ramp(drives):
    header("Estimator", "Angle, mean", "Angle, worst", "Error", "Position NEES", "Orientation NEES")
    folders = [simulated(drives, "ramp", seed) for seed in RAMPS]
    live, refined, _ = zip(*(smoothed(folder, False) for folder in folders), strict=True)
    for name, paths in (("Live", live), ("Refined", refined), ("EKF", [*map(filtered, folders)])):
        angles, nees = [path.ramp_error() for path in paths], ["", ""]
        if name != "Refined":
            nees = [f"{value:.2f}" for value in np.mean([path.nees() for path in paths], axis=0)]
        error = f"{np.mean([path.error for path in paths]):.3f}"
        row(name, f"{np.mean(angles):.2f}°", f"{max(angles):.2f}°", error, *nees)


def outdoors(drives):
    header("Seed", "Wheels", "Live", "Refined", "Loops", "End", "End, most σ", "NEES")
    for seed in FIELDS:
        for wheels in (True, False):
            live, refined, status = smoothed(simulated(drives, "outdoors", seed), wheels)
            shift, turn = np.linalg.norm(live.misses[-1].reshape(2, 3), axis=1)
            sigmas = np.abs(live.misses[-1]) / np.sqrt(live.covariances[-1].diagonal())
            row(
                seed, "yes" if wheels else "no", f"{live.error:.3f}", f"{refined.error:.3f}",
                status.loop_closures, f"{shift * live.unit:.3f} m, {np.degrees(turn):.2f}°",
                f"{sigmas.max():.1f}", "{:.1f}, {:.1f}".format(*live.nees()),
            )  # fmt: skip


def speed(drives):
    folder = simulated(drives, "office", 0, frame_rate=30.0)
    recording = open_recording(folder)
    pipeline = build_pipeline(recording.configuration)
    front_end, steps, alone = PointsFrontEnd(recording.configuration.omni, None), [], []
    for sample in recording.samples():
        start = time.thread_time()
        pipeline.step(sample)
        spent = time.thread_time() - start
        if isinstance(sample, Image):
            steps.append(spent)
            front_end.see(sample.pixels)
            alone.append(time.thread_time() - start - spent)
        elif steps:  # a frame waits for the wheels' next sample
            steps[-1] += spent
    mean, median, high, most = 1e3 * np.array(
        [np.mean(steps), *np.percentile(steps, [50, 99, 100])]
    )
    print(
        f"CPU ms a frame at 30 Hz: mean {mean:.1f}, median {median:.1f}, 99 % {high:.1f}, most "
        f"{most:.1f}; {np.mean(steps) / np.mean(alone):.2f} times the front end's"
    )
    for options in ([], ["--refine"]):
        print("replay of 200 m", *options, _replay(simulated(drives, "outdoors", 0), options))
    for count in (100, 1000, 5000):
        print(f"a loop of {count} places: longest stage {_longest_stage(count):.0f} ms")


def _replay(folder, options):
    with tempfile.TemporaryDirectory() as out:
        command = [Path(sys.executable).with_name("robot-runtime"), "replay", folder, "--out", out]
        with subprocess.Popen([*command, *options], stdout=subprocess.DEVNULL) as process:
            peak = 0  # not by rusage, which would count the memory of this process too
            while process.poll() is None:
                lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                peak = max([peak, *(int(line.split()[1]) for line in lines if "VmHWM" in line)])
                time.sleep(0.05)
        error = json.loads((Path(out) / "summary.json").read_text())["error_m"]
    return f"peaks at {peak // 1000} MB; error {error:.3f} m"


def _longest_stage(count):
    step = from_tangents(np.array([1.5, 0, 0, 0, 0, 2 * np.pi / count]))
    places, edges = np.zeros(count, PLACE), np.zeros(count, EDGE)
    places["pose"] = [np.linalg.matrix_power(step, power) for power in range(count)]
    places["scale_weight"], edges["covariance"] = 1e3, 1e-5 * np.eye(7)
    edges["first"], edges["second"] = np.arange(count), (np.arange(count) + 1) % count
    edges["step"] = step @ from_tangents(np.random.default_rng(0).normal(0, 1e-3, (count, 7)))
    marks = [time.thread_time()]
    marks += [time.thread_time() for _ in Graph(Table(places), Table(edges)).optimise()]
    return 1e3 * np.diff([*marks, time.thread_time()]).max()


if __name__ == "__main__":
    tables = {table.__name__: table for table in (recordings, ramp, outdoors, speed)}
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or tables:
            tables[chosen](Path(os.environ.get("ROBOT_RUNTIME_DRIVES", scratch)))
            print()
