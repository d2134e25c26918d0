"""Whole pipelines, each beside the estimators that people would use in its place.

The NumPy EKF and iSAM2 for bearings, and the script that runs ORB-SLAM3, are in the folder `peers`
beside the test data. ORB-SLAM3 runs with the Python that ORBSLAM_PYTHON names, or with this one,
if that has pyorbslam3. A peer that is absent gets a row that says so.
"""

import contextlib
import importlib
import os
import re
import subprocess
import sys
import time
from typing import NamedTuple

import gtsam_oracle
import numpy as np
from harness import (
    heading,
    row,
)
from inverse_depth_ekf import InverseDepthFilter
from support import DATA

from benchmark_parts.kernels import OpenCvChain, ring_of
from robot_runtime.messages import Bearings
from robot_runtime.pipelines.mirror.front_end import MirrorPointTracker
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error, spatial_error
from robot_runtime.vision.mirror.panorama import Panorama

PEERS = DATA.parent / "peers"
MOST_POSES = 3300  # that iSAM2 is run for: it slows down with each


class Figures(NamedTuple):
    name: str
    error: float | None = None  # metres
    cpu_ms: float | None = None  # a frame, in the mean, without decoding its picture


def pictures_of(drive):
    return [image for image in drive.images() if image.pixels is not None]


def own_pipeline(drive, name):
    pipeline = drive.pipeline(f"pipeline={name}")
    began = time.process_time()
    result = run_offline(pipeline, drive.samples())
    cpu_ms = 1e3 * (time.process_time() - began) / len(result.poses)
    return Figures(f"`{name}`", result.score(drive.truth)["error_m"], cpu_ms)


def opencv_chain(drive):
    images = pictures_of(drive)
    chain = OpenCvChain(Panorama(ring_of(drive), images[0].pixels.shape))
    began = time.process_time()
    for image in images:
        chain(image.pixels)
    spent = time.process_time() - began
    yield Figures("OpenCV chain, lines only", None, 1e3 * spent / len(images))


def _anchors():
    sys.path.append(str(PEERS))
    sys.dont_write_bytecode = True
    return importlib.import_module("anchors")


def bearing_estimators(drive):
    """They are told which landmark each bearing is of."""
    if not (PEERS / "anchors.py").exists() or not drive.folder.is_relative_to(DATA.resolve()):
        yield Figures("NumPy EKF and iSAM2: not run, for want of the test data")
        return
    anchors, images = _anchors(), pictures_of(drive)
    given = (anchors.office if images else anchors.bearings)(drive.folder)
    for name, estimator in (("NumPy EKF", anchors.ekf), ("iSAM2", anchors.isam2)):
        most = MOST_POSES if estimator is anchors.isam2 else None
        problem, began = (*(each[:most] for each in given[:4]), *given[4:]), time.process_time()
        path = estimator(*problem)
        cpu_ms = 1e3 * (time.process_time() - began) / len(path)
        name += ", given the bearings and their landmarks" if images else ""
        name += f", first {most} frames" if len(path) < len(given[0]) else ""
        yield Figures(name, anchors.aligned_rmse(path, problem[0][:, :2]), cpu_ms)


def point_filter(drive):
    """Civera's filter on our own tracks. It takes no wheels, so its scale is fitted."""
    images = pictures_of(drive)
    omni, rows = drive.configuration.omni, []
    front_end, baseline = MirrorPointTracker(omni, None), InverseDepthFilter(omni.position)
    began = time.process_time()
    for image in images:
        if not isinstance(frame := front_end.track(image.pixels), str):
            rows.append((image.time, *baseline.step(image.time, frame.tracks)[0][:3, 3]))
    cpu_ms = 1e3 * (time.process_time() - began) / len(images)
    error = spatial_error(np.array(rows), drive.truth, scaled=True)
    yield Figures("NumPy inverse-depth EKF, no wheels", error, cpu_ms)


def orb_slam(drive):
    """Its CPU time is that of all its threads, and its error that of its final trajectory."""
    python = os.environ.get("ORBSLAM_PYTHON", sys.executable)
    command = [python, "-B", PEERS / "orbslam.py", drive.folder]
    output = subprocess.run(command, capture_output=True, text=True, check=False)
    if found := re.search(r"ATE (\S+) m, tracking \S+ ms, cpu (\S+)", output.stdout):
        yield Figures("ORB-SLAM3", *map(float, found.groups()))
    else:
        yield Figures("ORB-SLAM3: not run; set ORBSLAM_PYTHON to a Python with pyorbslam3")


# A recording, our pipelines, and their peers. Ratios are to the first peer.
CONTESTS = (
    ("office", ["omni-lines"], [opencv_chain, bearing_estimators]),
    ("office", ["omni-points", "omni-sam"], [point_filter]),
    ("woods", ["bearings", "wheels"], [bearing_estimators]),
    ("mrclam-6/robot2", ["bearings"], [bearing_estimators]),
    ("kitti-0005", ["stereo-odometry"], [orb_slam]),
    ("office-stereo", ["stereo-klt", "stereo-particles"], [orb_slam]),
)


@contextlib.contextmanager
def one_core():
    """Or GTSAM would use them all, and spin on them."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def pipelines(sources):
    heading("Recording", "System", "Error, m", "CPU a frame, ms", "Against the first peer")
    for name, ours, theirs in CONTESTS:
        drive = sources.drive(name).in_memory()
        with contextlib.nullcontext() if orb_slam in theirs else one_core():
            own = [own_pipeline(drive, pipeline) for pipeline in ours]
            others = [figures for peer in theirs for figures in peer(drive)]
        for each in own + others:
            ratio = each in own and others[0].cpu_ms and f"{each.cpu_ms / others[0].cpu_ms:.2f}×"
            error = "" if each.error is None else f"{each.error:.3f}"
            cpu = "" if each.cpu_ms is None else f"{each.cpu_ms:.2f}"
            row(sources.label(name), each.name, error, cpu, ratio or "")


def isam2(sources):
    """Whole runs, since iSAM2 also has a pose for every second in which nothing is seen.

    It is given the odometry integrated, so the second figure leaves out the steps with no frame.
    """
    heading("Robot", "iSAM2, s", "Ours, s", "Lead", "Frames only, s", "Lead", "Error, m", "iSAM2's")
    for name in (f"mrclam-6/robot{number}" for number in range(1, 6)):
        if not ((DATA / name).is_dir() and (PEERS / "anchors.py").exists()):
            row(f"`{name}`: not run, for want of the test data")
            continue
        drive, anchors = sources.drive(name).in_memory(), _anchors()
        pipeline, frames, in_frames = drive.pipeline(), [], 0.0
        pipeline.predicts_rarely = True
        problem = anchors.bearings(drive.folder)
        with one_core():
            began = time.process_time()
            path = anchors.isam2(*problem)
            theirs, began = time.process_time() - began, time.process_time()
            waiting = False
            for sample in drive.samples():
                # Only steps that may give a frame's pose are timed, as the clock is slow to read.
                waiting = waiting or isinstance(sample, Bearings)
                start = time.process_time() if waiting else 0.0
                poses = [pose for pose in pipeline.step(sample) if not pose.predicted]
                in_frames += time.process_time() - start if waiting else 0.0
                frames += [(pose.time, *pose.position[:2]) for pose in poses]
                waiting = waiting and not poses
            ours = time.process_time() - began
        times = [
            cell for own in (ours, in_frames) for cell in (f"{own:.2f}", f"{theirs / own:.1f}×")
        ]
        errors = (
            position_error(np.array(frames), drive.truth),
            anchors.aligned_rmse(path, problem[0][:, :2]),
        )
        row(f"`{name}`", f"{theirs:.2f}", *times, *(f"{error:.3f}" for error in errors))


def smoother(sources):
    """The problem that `--refine` starts from, solved by both."""
    heading("Recording", "Poses", "Ours, s", "GTSAM, s", "Lead", "Error, ours", "Error, GTSAM")
    for name in ("office", "woods", "mrclam-6/robot2"):
        drive = sources.drive(name).in_memory()
        pipeline = drive.pipeline()
        pipeline.keep_history()
        result = run_offline(pipeline, drive.samples())
        with one_core():
            _, (own, other), tracks = gtsam_oracle.race(pipeline, result)
        errors = (f"{position_error(track, drive.truth):.3f}" for track in tracks)
        times = f"{own:.2f}", f"{other:.2f}", f"{other / own:.1f}×"
        row(sources.label(name), len(tracks[0]), *times, *errors)
