"""The tables of docs/reference/experiments.md#omni-points.

python tools/omni_points.py FOLDER [lab] [recordings] [outdoors] [offices] [speed] [memory]

Drives are rendered into FOLDER, and taken from there the next time.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import subprocess
import sys
import time
from pathlib import Path

import cv2
import numpy as np
from harness import DATA, heading, row
from scipy.spatial.transform import Rotation, Slerp

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.geometry.se3 import vector_from_rotation
from robot_runtime.messages import Image
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.mirror.pipeline import PointsFrontEnd
from robot_runtime.recording.scoring import read_truth, spatial_error
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.writer import write_recording
from robot_runtime.vision.omni_points.features import verified_matches
from robot_runtime.vision.omni_points.places import LENGTH, PlaceIndex, chi_square

LAB = OmniSettings(centre=(692.9, 572.1), radii=(75, 505), xi=0.988, focal=425.2, aspect=0.9993)
VIEWS = ("R0_T0", "R45_T0", "R90_T30", "R90_T60")
TROUBLE = Extras(walker="crossing", shake_deg=0.6, delay=0.04, miscentred=(1.5, -1.0))


def rendered(folder, seed, floor, name="wheels", seconds=None, extras=None):
    path = folder / f"{floor}-{name}-{seed}"
    if not path.exists():
        write_recording(path, seed, "omni-points", seconds, floor, extras or Extras())
    return path


def opened(path):
    return open_recording(path, ["pipeline=omni-points"])


class Run:
    """`errors` are along and about the map's axes, with nothing aligned."""

    def __init__(self, path):
        recording = opened(path)
        self.pipeline, poses, self.costs = build_pipeline(recording.configuration), [], []
        self.pipeline.remember()
        cost = 0.0
        for sample in recording.samples():
            began = time.process_time()
            new = [pose for pose in self.pipeline.step(sample) if not pose.predicted]
            cost += time.process_time() - began
            if new:  # with the wheels' samples and the forecasts since the last frame
                poses, self.costs, cost = poses + new, [*self.costs, 1e3 * cost], 0.0
        true, self.truth = np.loadtxt(recording.truth), read_truth(recording.truth)
        times = np.clip([pose.time for pose in poses], true[0, 0], true[-1, 0])
        self.track = np.column_stack([times, [pose.position for pose in poses]])
        places = np.column_stack([np.interp(times, true[:, 0], axis) for axis in true.T[1:4]])
        turns = Slerp(true[:, 0], Rotation.from_quat(true[:, 4:]))(times)
        turns = Rotation.from_quat([pose.orientation for pose in poses]) * turns.inv()
        self.errors = np.hstack([self.track[:, 1:] - places, turns.as_rotvec()])
        self.deviations = np.abs(self.errors) / np.sqrt([p.covariance.diagonal() for p in poses])
        self.loops = self.pipeline.status().loop_closures

    def accuracy(self):
        live, inside = spatial_error(self.track, self.truth), (self.deviations < 3).all(1).mean()
        refined = spatial_error(self.pipeline.refine().poses, self.truth)
        return f"{live:.3f}", f"{refined:.3f}", self.loops, f"{inside:.0%}"


ACCURACY = "Live (m)", "Refined (m)", "Loops", "Frames inside 3σ"


def lab(_):
    pictures = [cv2.imread(str(DATA / f"mirror/lab/Im_{name}.png"), 0) for name in VIEWS]
    sights = [PointsFrontEnd(LAB, None).see(picture) for picture in pictures]
    heading("Views", "Verified matches", "Turn (°)", "χ² × 1000")
    for (first, a), (second, b) in itertools.combinations(zip(VIEWS, sights, strict=True), 2):
        ours, _, views = verified_matches(a.corners, b.corners)
        turn = np.degrees(np.linalg.norm(vector_from_rotation(views.first_from_second)))
        distance = chi_square(a.signature[None], b.signature)[0]
        row(f"`{first}`, `{second}`", len(ours), f"{turn:.2f}", f"{1e3 * distance:.2f}")


def recordings(_):
    heading("Recording", *ACCURACY)
    for name in ("office", "office-hard"):
        row(f"`{name}`", *Run(DATA / name).accuracy())


def offices(folder):
    heading("Drive", *ACCURACY)
    for seed, floor in ((0, "office"), (1, "office"), (2, "twins")):
        path = rendered(folder, seed, floor, "trouble", extras=TROUBLE)
        row(f"Simulated `{floor}`, seed {seed}", *Run(path).accuracy())


def outdoors(folder):
    heading("Motion", "Seed", "End (m)", "End (°)", "End, worst axis (σ)", *ACCURACY)
    drives = [("wheels", seed, None) for seed in range(1, 5)]
    drives += [("stereo", seed, Extras(stereo=True)) for seed in (0, 5)]
    for name, seed, extras in drives:
        run = Run(rendered(folder, seed, "outdoors", name, extras=extras))
        shift, turn = np.linalg.norm(run.errors[-1].reshape(2, 3), axis=1)
        end = f"{shift:.3f}", f"{np.degrees(turn):.2f}", f"{run.deviations[-1].max():.1f}"
        row(name.title(), seed, *end, *run.accuracy())


def speed(folder):
    heading("At 30 Hz, in CPU ms a frame", "Mean", "Median", "99 %", "Most")
    for name in ("wheels", "stereo"):
        extras = Extras(stereo=name == "stereo", frame_rate=30)
        path = rendered(folder, 1, "outdoors", f"{name}-30", 15, extras)
        costs = Run(path).costs[1:]
        row(f"With {name}", *np.round([np.mean(costs), *np.percentile(costs, [50, 99, 100])], 1))
    recording, random = opened(DATA / "office"), np.random.default_rng(0)
    index = PlaceIndex(random.dirichlet(np.ones(LENGTH), 10_000).astype(np.float32))
    front_end, costs = PointsFrontEnd(recording.configuration.omni, None), []
    for image in itertools.islice((s for s in recording.samples() if isinstance(s, Image)), 200):
        began = time.process_time()
        sight = front_end.see(image.pixels)
        seen, signature, signed = time.process_time(), sight.signature, time.process_time()
        index.query(signature, 9)
        costs.append((seen - began, signed - seen, time.process_time() - signed))
    print("\nFront end, signature, query among 10,000 (ms):", 1e3 * np.median(costs, axis=0))


def memory(folder):
    """The child reads its own peak, since the one that it inherits would be this process's."""
    command = str(Path(sys.executable).with_name("robot-runtime"))
    peak = "print(*[line for line in open('/proc/self/status') if 'VmHWM' in line])"
    script = f"import atexit, runpy; atexit.register(lambda: {peak}); "
    script += f"runpy.run_path({command!r}, run_name='__main__')"
    path = rendered(folder, 0, "outdoors", "stereo", extras=Extras(stereo=True))
    arguments = ["replay", path, "--out", folder / "out", "--set", "pipeline=omni-points"]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)


if __name__ == "__main__":
    every = lab, recordings, outdoors, offices, speed, memory
    tables = {table.__name__: table for table in every}
    for name in sys.argv[2:] or tables:
        tables[name](Path(sys.argv[1]))
        print()
