"""Speed, as ratios to the paper's chain in OpenCV, measured in the same run on one thread.

    python tools/benchmark.py [RECORDING]

The recording defaults to `office` in the test data, or to a simulated one without that.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import cv2
import numpy as np
from shared_data import DATA

from robot_runtime.estimation.gaussian import POINT, Gaussian
from robot_runtime.estimation.motion import Robot
from robot_runtime.estimation.wheel_path import WheelPath
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.source import open_recording
from robot_runtime.recording.timing import StepTimer
from robot_runtime.simulation.writer import write_recording
from robot_runtime.vision.lines.extractor import LineExtractor
from robot_runtime.vision.mirror.panorama import Ring


class OpenCvChain:
    """The paper's steps on the same panorama. It stops at whole columns: no fit, no descriptor."""

    def __init__(self, layout, interpolation):
        angle = np.arange(layout.columns) * 2 * np.pi / layout.columns
        radius = layout.ring.radii[0] + layout.step * np.arange(layout.rows)[:, None]
        columns = (layout.ring.centre[0] + radius * np.cos(angle)).astype(np.float32)
        rows = (layout.ring.centre[1] + radius * np.sin(angle)).astype(np.float32)
        nearest = interpolation == cv2.INTER_NEAREST
        self.maps = cv2.convertMaps(columns, rows, cv2.CV_16SC2, nninterpolation=nearest)
        self.interpolation, self.neighbours = interpolation, np.ones((1, 3), np.uint8)

    def __call__(self, image):
        panorama = cv2.remap(image, *self.maps, self.interpolation)
        gradient = np.abs(cv2.Sobel(cv2.GaussianBlur(panorama, (5, 5), 0), cv2.CV_16S, 1, 0))
        mean, deviation = cv2.meanStdDev(gradient)
        strong = cv2.compare(gradient, float(mean[0, 0] + deviation[0, 0]), cv2.CMP_GE)
        peaks = cv2.compare(gradient, cv2.dilate(gradient, self.neighbours), cv2.CMP_GE)
        counts = cv2.reduce(cv2.bitwise_and(strong, peaks), 0, cv2.REDUCE_SUM, dtype=cv2.CV_32S)[0]
        return np.flatnonzero(counts >= counts.mean() + counts.std())


def median_ms(functions, inputs):
    """The contestants take turns, so that a busy moment hits them all."""
    times = [[] for _ in functions]
    for start in range(0, len(inputs), 20):
        for function, spent in zip(functions, times, strict=True):
            for item in inputs[start : start + 20]:
                begin = time.perf_counter()
                function(item)
                spent.append(time.perf_counter() - begin)
    return [1e3 * float(np.median(spent)) for spent in times]


def extraction(pictures, ring):
    for size in ((640, 480), (1024, 768)):
        scale = size[0] / pictures[0].shape[1]
        scaled = [cv2.resize(picture, size, interpolation=cv2.INTER_CUBIC) for picture in pictures]
        centre = tuple((value + 0.5) * scale - 0.5 for value in ring.centre)
        extractor = LineExtractor(Ring(centre, tuple(r * scale for r in ring.radii)), size[::-1])
        chains = [
            OpenCvChain(extractor.layout, how) for how in (cv2.INTER_NEAREST, cv2.INTER_LINEAR)
        ]
        ours, nearest, linear = median_ms([extractor.extract, *chains], scaled)
        print(
            f"lines {size[0]}x{size[1]}: {ours:.3f} ms; OpenCV {nearest:.3f} ms, "
            f"{nearest / ours:.2f}x (bilinear {linear:.3f} ms, {linear / ours:.2f}x)"
        )


def whole_step(recording, samples, pictures, ring):
    pipeline, timer = build_pipeline(recording.configuration, recording.mask), StepTimer()
    chain = OpenCvChain(LineExtractor(ring, pictures[0].shape).layout, cv2.INTER_NEAREST)
    peers = []
    for index, sample in enumerate(samples):
        timer.step(pipeline, sample)
        if index % 400 == 0:
            peers += median_ms([chain], pictures[:20])
    step, peer = timer.summary(), float(np.median(peers))
    print(
        f"whole step: p50 {step['p50']:.3f} ms, p99 {step['p99']:.3f} ms; "
        f"{step['p50'] / peer:.2f}x the OpenCV chain's {peer:.3f} ms"
    )


def prediction():
    for landmarks in (100, 400, 1600):
        state, path = Gaussian(landmarks + 7), WheelPath(Counter())
        robot = Robot(state, path, 1.0)
        for _ in range(landmarks):
            state.allocate(POINT)
        stamps = (np.arange(100) * 0.04).tolist()
        for stamp in stamps:
            path.add(Odometry(stamp, 0.5 * stamp, 0.0, 0.0))
        ours, full = median_ms([robot.advance, lambda _, of=state: of.covariance.sum()], stamps)
        print(
            f"prediction with {landmarks} landmarks: {1e3 * ours:.0f} us, "
            f"{ours / full:.3f} of one pass over the matrix"
        )


def main(folder):
    cv2.setNumThreads(1)
    recording = open_recording(folder)
    samples = list(recording.samples())
    pictures = [s.pixels for s in samples if isinstance(s, Image) and s.pixels is not None][:400]
    ring = Ring(recording.configuration.omni.centre, recording.configuration.omni.radii)
    print(f"recording: {folder.name}")
    extraction(pictures, ring)
    whole_step(recording, samples, pictures, ring)
    prediction()


if __name__ == "__main__":
    if len(sys.argv) > 1 or (DATA / "office").is_dir():
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else DATA / "office")
    else:
        with tempfile.TemporaryDirectory() as scratch:
            write_recording(Path(scratch) / "simulated")
            main(Path(scratch) / "simulated")
