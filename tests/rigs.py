"""Simulated drives with the mirror camera mounted in any way, and with known answers."""

import dataclasses
import heapq
import math

import cv2
import numpy as np

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.messages import Image, Odometry
from robot_runtime.simulation.mirror_camera import MirrorCamera
from robot_runtime.simulation.scenario import Scenario

MAST = math.radians(150)  # from forward


class Rig:
    """`size` scales a picture of 640 by 480. `mounting` is settings of `[omni]`."""

    def __init__(
        self, seed, twists=None, seconds=None, delay=0.0, size=1.0, floor="office", **mounting
    ):
        self.scenario = Scenario(seed, seconds=seconds, twists=twists, floor=floor)
        self.delay, self.shape = delay, (round(480 * size), round(640 * size))
        usual = self.scenario.configuration.omni
        scaled = {
            "centre": tuple(size * at for at in usual.centre), "radii": (62 * size, 228 * size),
            "focal": 140 * size, "xi": 1.0, "position": usual.position,
        }  # fmt: skip
        self.omni = OmniSettings(**scaled | mounting)
        self.scenario.configuration = self.scenario.configuration.model_copy(
            update={"omni": self.omni}
        )
        self.scenario.frames = self._frames

    def samples(self):
        wheels = (Odometry(*row) for row in self.scenario.odometry.tolist())
        return list(heapq.merge(wheels, self._frames(), key=lambda sample: sample.time))

    def mast(self):
        """Which pixels of the ring show it."""
        rows, columns = np.indices(self.shape)
        rays = columns + 1j * rows - complex(*self.omni.centre)
        hand = 1 if self.omni.left_is_clockwise else -1
        beside = np.angle(rays * np.exp(-1j * (math.radians(self.omni.forward_deg) + hand * MAST)))
        ring = (np.abs(rays) > self.omni.radii[0] + 2) & (np.abs(rays) < self.omni.radii[1] - 2)
        return ring & (np.abs(beside) < math.radians(3))

    def _frames(self):
        scenario, random = self.scenario, np.random.default_rng(0)
        camera = MirrorCamera(self.omni, self.shape, MAST)
        for time in scenario.frame_times.tolist():
            pose = scenario.pose_at(time - self.delay)
            yield Image(time, "omni", camera.render(scenario.world, pose, random))


def changed(samples, late=0.0, pixels=lambda picture: picture):
    """With every frame stamped later, and every picture changed."""

    def change(sample):
        if isinstance(sample, Image):
            return Image(sample.time + late, sample.camera, pixels(sample.pixels))
        return dataclasses.replace(sample, time=sample.time + late * hasattr(sample, "angles"))

    return sorted(map(change, samples), key=lambda sample: sample.time)


def warped(picture, centre, degrees=0.0, mirrored=False, size=1.0, shape=None, to=None):
    """Flipped top to bottom, then turned clockwise and scaled, with `centre` moved `to`."""
    cos, sin = size * math.cos(math.radians(degrees)), size * math.sin(math.radians(degrees))
    linear = np.array([[cos, -sin], [sin, cos]]) @ np.diag([1, -1 if mirrored else 1])
    matrix = np.column_stack([linear, np.subtract(to or centre, linear @ centre)])
    return cv2.warpAffine(picture, matrix, (shape or picture.shape)[::-1], borderValue=6)
