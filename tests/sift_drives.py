"""Drives whose SIFT features are extracted once, so that many filters can run on them."""

import heapq
from dataclasses import dataclass

import numpy as np
from driving import changed
from scipy.spatial import KDTree

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.geometry.se3 import inverse
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.pipeline import Pipeline
from robot_runtime.pipelines.stereo.pairs import StereoPair, StereoRig
from robot_runtime.pipelines.stereo.sift_front_end import SiftFrontEnd
from robot_runtime.pipelines.stereo_particles import StereoParticles
from robot_runtime.pipelines.system import Context
from robot_runtime.recording.offline import run_offline
from robot_runtime.vision.stereo.sift import SiftFeatures, StereoSift


@dataclass(frozen=True)
class FeatureDrive:
    """A drive with SIFT features in the place of its pictures."""

    configuration: Configuration
    samples: list  # the pictures are left out of the images
    features: dict  # by stamp; or why the pair is of no use
    truth: np.ndarray

    def pipeline(self, *overrides, saved=None):
        context = Context(changed(self.configuration, *overrides), saved=saved)
        return Pipeline(
            context, StereoParticles(context, ExtractedFeatures(context, self.features))
        )

    def run(self, *overrides, saved=None, samples=None, refine=False):
        return run_offline(self.pipeline(*overrides, saved=saved), samples or self.samples, refine)


class ExtractedFeatures(SiftFrontEnd):
    """Looks each frame's features up by its stamp."""

    def __init__(self, context, features):
        super().__init__(context)
        self._features = features

    def process(self, frame, odom):
        features = self._features[frame.time]
        too_few = (
            not isinstance(features, str) and len(features.measurements) < PARAMETERS.min_inliers
        )
        return "featureless" if too_few else features


def extract(configuration, samples, truth):
    rig, sift = StereoRig(configuration.stereo), StereoSift()
    kept, features, images = [], {}, {}
    for sample in samples:
        if not isinstance(sample, Image):
            kept.append(sample)
            continue
        kept.append(Image(sample.time, sample.camera, None))
        images[sample.camera] = sample
        if len(images) == 2:
            view = rig.view(StereoPair(sample.time, images.pop("left"), images.pop("right")))
            features[sample.time] = view if isinstance(view, str) else sift.extract(view)
    return FeatureDrive(configuration, kept, features, truth)


class SyntheticFeatures:
    """The features of a scenario without its pictures: points on the floor and the walls."""

    def __init__(self, scenario, seed=0):
        self._scenario, self._seed = scenario, seed
        self._camera = StereoRig(scenario.configuration.stereo).camera
        random, walls = np.random.default_rng(0), scenario.world.walls
        low, high = walls[:, :2].min(axis=0), walls[:, :2].max(axis=0)
        floor = random.uniform((*low, 0), (*high, 0), (int(7 * np.prod(high - low)), 3))
        hung = walls.repeat((4 * np.hypot(*(walls[:, 2:] - walls[:, :2]).T)).astype(int), axis=0)
        along = hung[:, :2] + random.random((len(hung), 1)) * (hung[:, 2:] - hung[:, :2])
        points = np.vstack([floor, np.column_stack([along, random.uniform(0, 2.5, len(hung))])])
        self._points = np.column_stack([points, np.ones(len(points))])
        self._tree, self._descriptors = (
            KDTree(points[:, :2]),
            random.exponential(30, (2, 1013, 128)),
        )

    def __getitem__(self, stamp):
        scenario, random = self._scenario, np.random.default_rng([self._seed, round(stamp * 1e4)])
        pose = scenario.spatial_poses(np.array([stamp - scenario.delay]))[0]
        pose = pose @ self._camera.robot_from_camera
        ids = np.array(self._tree.query_ball_point(pose[:2, 3], 5.0, return_sorted=True))
        seen = self._camera.measure(self._points[ids] @ inverse(pose).T)
        inside = (np.abs(seen[:, :2] - self._camera.centre) < (150, 115)).all(axis=1)
        inside &= random.random(len(ids)) < 0.8
        rays = (self._points[ids[inside], :2] - pose[:2, 3]) @ (1, 1j)
        inside[inside] = np.abs(rays) < scenario.world.cast(pose[:2, 3], np.angle(rays))[0] + 1e-3
        ids, seen = ids[inside], seen[inside]
        descriptors = self._descriptors[0, ids % 1009] + self._descriptors[1, ids % 1013]
        descriptors = random.normal(descriptors, 8).clip(0, 255).astype(np.float32)
        features = SiftFeatures(
            seen, random.uniform(0.05, 0.25, len(ids)) ** 2, descriptors, len(ids)
        )
        seen += random.normal(size=seen.shape) * np.sqrt(features.variances)
        return features


def synthesise(scenario, seed=0):
    """A drive that needs neither rendering nor SIFT. `seed` is that of its features' noise."""
    wheels = [Odometry(*row) for row in scenario.odometry.tolist()]
    stamps = scenario.frame_times.tolist()
    images = [Image(stamp, side, None) for stamp in stamps for side in ("left", "right")]
    samples = list(heapq.merge(wheels, images, key=lambda sample: sample.time))
    return FeatureDrive(
        scenario.configuration, samples, SyntheticFeatures(scenario, seed), scenario.truth
    )
