"""The inner loops of `omni-lines`, each beside a plain peer."""

import copy
import itertools
import time
from collections import Counter

import cv2
import numpy as np
from harness import heading, row

from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, linearise
from robot_runtime.estimation.core.ekf import POINT, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import WheelPredictor
from robot_runtime.messages import Image, Odometry
from robot_runtime.recording.pictures import decode_picture, picture_file
from robot_runtime.recording.timing import StepTimer
from robot_runtime.vision.lines import edges
from robot_runtime.vision.lines.extractor import LineExtractor
from robot_runtime.vision.mirror.panorama import Panorama, Ring


class OpenCvChain:
    """The paper's steps on the same panorama. It stops at whole columns: no fit, no descriptor.

    Tuned, it unwraps by nearest pixel and has 16-bit gradients. Plain is bilinear, in floats.
    """

    def __init__(self, layout, tuned=True):
        angle = np.arange(layout.columns) * 2 * np.pi / layout.columns
        radius = layout.ring.radii[0] + layout.step * np.arange(layout.rows)[:, None]
        columns = (layout.ring.centre[0] + radius * np.cos(angle)).astype(np.float32)
        rows = (layout.ring.centre[1] + radius * np.sin(angle)).astype(np.float32)
        self.maps = cv2.convertMaps(columns, rows, cv2.CV_16SC2, nninterpolation=tuned)
        self.interpolation = cv2.INTER_NEAREST if tuned else cv2.INTER_LINEAR
        self.depth = cv2.CV_16S if tuned else cv2.CV_32F
        self.neighbours = np.ones((1, 3), np.uint8)

    def __call__(self, image):
        panorama = cv2.remap(image, *self.maps, self.interpolation)
        gradient = np.abs(cv2.Sobel(cv2.GaussianBlur(panorama, (5, 5), 0), self.depth, 1, 0))
        mean, deviation = cv2.meanStdDev(gradient)
        strong = cv2.compare(gradient, float(mean[0, 0] + deviation[0, 0]), cv2.CMP_GE)
        peaks = cv2.compare(gradient, cv2.dilate(gradient, self.neighbours), cv2.CMP_GE)
        counts = cv2.reduce(cv2.bitwise_and(strong, peaks), 0, cv2.REDUCE_SUM, dtype=cv2.CV_32S)[0]
        return np.flatnonzero(counts >= counts.mean() + counts.std())


def median_ms(functions, inputs):
    """The contestants take turns, so that a busy moment hits them all.

    Each gets a new copy of its input, as from a decoder: or the first would fetch it for the rest.
    """
    times = [[] for _ in functions]
    for start in range(0, len(inputs), 20):
        for function, spent in zip(functions, times, strict=True):
            for item in map(copy.copy, inputs[start : start + 20]):
                begin = time.thread_time()
                function(item)
                spent.append(time.thread_time() - begin)
    return [1e3 * float(np.median(spent)) for spent in times]


def ring_of(recording):
    return Ring(recording.configuration.omni.centre, recording.configuration.omni.radii)


def extraction(sources):
    recording = sources.drive("office")
    frames = (sample for sample in recording.samples() if isinstance(sample, Image))
    pictures, ring = [frame.pixels for frame in itertools.islice(frames, 400)], ring_of(recording)
    heading(
        "Lines, ms", "Ours", "Tuned chain", "Lead", "Plain chain", "Lead", "Gather", "Ours over it"
    )
    for size in ((640, 480), (1024, 768)):
        scale = size[0] / pictures[0].shape[1]
        scaled = [cv2.resize(picture, size, interpolation=cv2.INTER_CUBIC) for picture in pictures]
        centre = tuple((value + 0.5) * scale - 0.5 for value in ring.centre)
        extractor = LineExtractor(Ring(centre, tuple(r * scale for r in ring.radii)), size[::-1])
        layout = extractor.layout
        tables = layout.wedges, layout.needed, np.empty(layout.offsets.shape, np.uint8)
        chains = OpenCvChain(layout), OpenCvChain(layout, tuned=False)
        contestants = extractor.extract, *chains, lambda image, of=tables: edges.unwrap(image, *of)
        ours, *peers, floor = median_ms(contestants, scaled)
        cells = [cell for peer in peers for cell in (f"{peer:.2f}", f"{peer / ours:.1f}×")]
        row(f"{size[0]}x{size[1]}", f"{ours:.2f}", *cells, f"{floor:.2f}", f"{ours / floor:.1f}×")


def step(sources):
    """As in `replay`, each picture is decoded just before its step. So it is for the chains."""
    recording, timer, files = sources.drive("house-field"), StepTimer(), []
    pipeline, chains = recording.pipeline(), {}
    for sample in recording.samples():
        timer.step(pipeline, sample)
        if isinstance(sample, Image) and sample.pixels is not None:
            files.append(picture_file(sample)[1])
        if len(files) == 40:
            if not chains:
                layout = Panorama(ring_of(recording), sample.pixels.shape)
                chains = {OpenCvChain(layout, tuned): [] for tuned in (True, False)}
            for chain, spent in chains.items():
                for picture in map(decode_picture, files[:20]):
                    begin = time.perf_counter()
                    chain(picture)
                    spent.append(1e3 * (time.perf_counter() - begin))
            files.clear()
    middle, slow = (timer.summary()[key] for key in ("p50", "p99"))
    heading("Whole step, ms", "p50", "p99", "Over p50", "Tuned chain", "Ratio", "Plain", "Ratio")
    peers = map(np.median, chains.values())
    cells = [cell for peer in peers for cell in (f"{peer:.2f}", f"{middle / peer:.2f}×")]
    label = sources.label("house-field")
    row(label, f"{middle:.2f}", f"{slow:.2f}", f"{slow / middle:.1f}×", *cells)


def update(_, landmarks=200, bearings=25):
    """Each contestant is given the same Jacobian, and must reach the same covariance."""
    random, state = np.random.default_rng(0), Gaussian(2 * landmarks)
    slots = np.array([state.allocate(POINT) for _ in range(6 + landmarks)][6:])
    size, root = state.size, random.normal(0, 0.01, (state.size, state.size))
    state.mean[:size], prior = random.uniform(-8, 8, size), root @ root.T
    seen, anchors = random.choice(slots, bearings, replace=False), np.full(bearings, NO_ANCHOR)
    indices, sparse = linearise(state.mean, np.zeros(2), seen, anchors)[2:]
    jacobian = np.zeros((bearings, size))
    np.add.at(jacobian, (np.arange(bearings)[:, None], indices), sparse)
    residual, noise = random.normal(0, 0.003, bearings), np.full(bearings, 0.003**2)

    def textbook(_):
        gain = prior @ jacobian.T @ np.linalg.inv(jacobian @ prior @ jacobian.T + np.diag(noise))
        return gain @ residual, (np.eye(size) - gain @ jacobian) @ prior

    def thrifty(_):
        cross = prior @ jacobian.T
        gain = np.linalg.solve(jacobian @ cross + np.diag(noise), cross.T).T
        posterior = prior - gain @ cross.T
        return gain @ residual, (posterior + posterior.T) / 2

    state.covariance[:size, :size] = prior
    state.update(indices, sparse, residual, noise, invariant=False)
    for peer in (textbook, thrifty):
        np.testing.assert_allclose(state.covariance[:size, :size], peer(None)[1], atol=1e-10)
    contestants = lambda _: state.update(indices, sparse, residual, noise, True), textbook, thrifty
    ours, *peers = median_ms(contestants, range(200))
    heading(f"Update, {landmarks} landmarks and {bearings} bearings", "ms", "Our lead")
    row("Ours, with the invariant correction", f"{ours:.2f}", "")
    for name, spent in zip(("(I − KH)P", "P − K(HP), made symmetric"), peers, strict=True):
        row(f"Dense NumPy, {name}", f"{spent:.2f}", f"{spent / ours:.1f}×")


def prediction(_):
    heading("Prediction, landmarks", "µs", "Of one pass over the covariance")
    for landmarks in (100, 400, 1600):
        state, path = Gaussian(landmarks + 7), OdometryBuffer(Counter())
        robot = WheelPredictor(state, path, 1.0)
        for _ in range(landmarks):
            state.allocate(POINT)
        stamps = (np.arange(100) * 0.04).tolist()
        for stamp in stamps:
            path.add(Odometry(stamp, 0.5 * stamp, 0.0, 0.0))
        ours, full = median_ms([robot.advance, lambda _, of=state: of.covariance.sum()], stamps)
        row(landmarks, f"{1e3 * ours:.0f}", f"{ours / full:.3f}")
