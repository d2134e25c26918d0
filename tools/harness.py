"""What the measuring commands share: drives to run pipelines on, scores, costs and tables."""

import atexit
import dataclasses
import functools
import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import types
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from driving import changed, without_ids
from scipy.spatial.transform import Rotation, Slerp
from support import COMMAND, DATA

from robot_runtime.configuration.schema import Configuration
from robot_runtime.geometry.se3 import pose_from_parts
from robot_runtime.messages import Bearings, Image, Sample
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import read_truth, spatial_error
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.writer import write_recording

MRCLAM = [f"mrclam-6/robot{number}" for number in range(1, 6)]


@dataclasses.dataclass(frozen=True)
class Drive:
    """A recording or a simulated scenario. Overrides are written as for `--set`."""

    configuration: Configuration
    samples: Callable[[], Iterable[Sample]]
    truth: np.ndarray  # rows of time, x, y and yaw
    mask: np.ndarray | None = None
    folder: Path | None = None

    @classmethod
    def recorded(cls, name, *overrides):
        """`name` is that of a test recording, or an absolute path."""
        recording = open_recording(DATA / name, overrides)
        truth = read_truth(recording.truth)
        return cls(recording.configuration, recording.samples, truth, recording.mask, DATA / name)

    @classmethod
    def simulated(cls, scenario, with_ids=True):
        return cls(scenario.configuration, lambda: scenario.samples(with_ids), scenario.truth)

    def with_samples(self, samples):
        """The same drive on these samples, which are kept in memory."""
        kept = list(samples)
        return dataclasses.replace(self, samples=lambda: kept)

    def in_memory(self):
        return self.with_samples(self.samples())

    def without_ids(self):
        return dataclasses.replace(self, samples=lambda: without_ids(self.samples()))

    def without_wheels(self):
        return dataclasses.replace(self, samples=self.images)

    def entered_after(self, seconds):
        start = self.truth[0, 0] + seconds
        return dataclasses.replace(
            self,
            samples=lambda: (sample for sample in self.samples() if sample.time >= start),
            truth=self.truth[self.truth[:, 0] >= start],
        )

    def images(self):
        return (sample for sample in self.samples() if isinstance(sample, Image))

    def pipeline(self, *overrides, saved=None):
        return build_pipeline(changed(self.configuration, *overrides), self.mask, saved)

    def run(self, *overrides, saved=None, refine=False):
        return run_offline(self.pipeline(*overrides, saved=saved), self.samples(), refine)

    def score(self, *overrides, refine=False):
        return self.run(*overrides, refine=refine).score(self.truth)


@functools.cache
def drives_folder():
    """Where simulated drives are written: $ROBOT_RUNTIME_DRIVES, or a temporary folder."""
    if kept := os.environ.get("ROBOT_RUNTIME_DRIVES"):
        Path(kept).mkdir(parents=True, exist_ok=True)
        return Path(kept).resolve()
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


def rendered(pipeline, seed=0, floor="office", seconds=None, **extras):
    """The folder of a simulated recording, which is written once."""
    name = "-".join(map(str, [pipeline, floor, seed, seconds or "lap", *extras, *extras.values()]))
    folder = drives_folder() / name
    if not folder.exists():
        write_recording(folder, seed, pipeline, seconds, floor, Extras(**extras))
    return folder


def in_parallel(function, jobs):
    """The results of calling `function` with each tuple of arguments, on all cores."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def run_command(*arguments):
    subprocess.run([COMMAND, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def replayed(recording, *options):
    """The summary and the trajectory that `robot-runtime replay` writes."""
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        run_command("replay", recording, "--out", out, *options)
        return json.loads((out / "summary.json").read_text()), np.loadtxt(out / "trajectory.tum")


class SpatialErrors:
    """The 6-DoF errors of poses, along and about the map's axes. Only `rmse` is after alignment.

    A scale-free path is given one factor about its start: `unit`, in metres.
    """

    def __init__(self, drive, times, poses, covariances=None, scale_free=False):
        true = np.loadtxt(drive.folder / "groundtruth.tum")
        stamps = true[:, 0] - true[0, 0]
        since = (times - true[0, 0]).clip(0, stamps[-1])
        self.positions = poses[:, :3, 3]
        self.true = np.column_stack([np.interp(since, stamps, axis) for axis in true.T[1:4]])
        self.rmse = spatial_error(np.column_stack([times, self.positions]), drive.truth, scale_free)
        self.unit = (self.true**2).sum() / (self.positions * self.true).sum() if scale_free else 1.0
        true_rotations = Slerp(stamps, Rotation.from_quat(true[:, 4:]))(since)
        rotations = Rotation.from_matrix(poses[:, :3, :3]) * true_rotations.inv()
        self.errors = np.hstack([self.positions - self.true / self.unit, rotations.as_rotvec()])
        self.covariances = covariances

    def sigmas(self):
        """Each error over its standard deviation."""
        return np.abs(self.errors) / np.sqrt(self.covariances.diagonal(0, 1, 2))

    def inside_three_sigma(self):
        return (self.sigmas() < 3).all(axis=1).mean()

    def final_error(self):
        """Of the last pose, in metres and in degrees."""
        distance, angle = np.linalg.norm(self.errors[-1].reshape(2, 3), axis=1)
        return distance * self.unit, np.degrees(angle)

    def nees(self):
        """Of the position and of the orientation, per degree of freedom."""
        means = []
        for part in (slice(3), slice(3, 6)):
            errors = self.errors[:, part, None]
            means.append((errors * np.linalg.solve(self.covariances[:, part, part], errors)).mean())
        return means


def spatial_run(drive):
    """The live and the refined SpatialErrors of a recorded drive, and the pipeline's status."""
    pipeline = drive.pipeline()
    pipeline.keep_history()
    poses = [pose for pose, _ in timed_frames(pipeline, drive.samples())]
    refined, status = pipeline.refine().poses, pipeline.status()
    times = np.array([pose.time for pose in poses])
    covariances = np.array([pose.covariance for pose in poses])
    live = np.array([pose_from_parts(pose.position, pose.orientation) for pose in poses])
    smoothed = np.array([pose_from_parts(each[1:4], each[4:]) for each in refined])
    return (
        SpatialErrors(drive, times, live, covariances, status.scale_free),
        SpatialErrors(drive, refined[:, 0], smoothed, None, status.scale_free),
        status,
    )


def timed_frames(pipeline, samples):
    """Yields each frame's pose and CPU milliseconds. Forecasts between frames are not counted."""
    spent_ms = 0.0
    for sample in samples:
        start = time.thread_time()
        poses = [pose for pose in pipeline.step(sample) if not pose.predicted]
        if poses or isinstance(sample, Image | Bearings):
            spent_ms += 1e3 * (time.thread_time() - start)
        if poses:
            yield from ((pose, spent_ms / len(poses)) for pose in poses)
            spent_ms = 0.0
    yield from ((pose, spent_ms) for pose in pipeline.finish() if not pose.predicted)


def megabytes(root):
    """The memory of an object and of all that it refers to."""
    shared = type | types.ModuleType | types.FunctionType
    seen, pending, total = set(), [root], 0
    while pending:
        item = pending.pop()
        if id(item) not in seen and not isinstance(item, shared):
            seen.add(id(item))
            total += sys.getsizeof(item)
            pending += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return total / 1e6


def process_megabytes(pid="self", field="VmHWM"):
    """A process's peak memory. Unlike getrusage's, this peak is not inherited from the parent."""
    return _megabytes_in(Path(f"/proc/{pid}/status").read_text(), field)


def script_megabytes(script, *arguments):
    """The peak memory of a Python script in a process of its own."""
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    command = [sys.executable, "-c", f"{report}\n{script}", *map(str, arguments)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return _megabytes_in(output, "VmHWM")


def replay_megabytes(recording, *options):
    script = f"import runpy; runpy.run_path({COMMAND!r}, run_name='__main__')"
    with tempfile.TemporaryDirectory() as out:
        return script_megabytes(script, "replay", recording, "--out", out, *options)


def _megabytes_in(status, field):
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def median_and_worst(values):
    return f"{np.median(values):.3f}", f"{max(values):.3f}"


def heading(*columns):
    """Starts a Markdown table, which is printed row by row."""
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
