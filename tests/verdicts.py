"""Runs a pipeline, and scores what it says of itself against the truth."""

import numpy as np

from robot_runtime.pipelines.estimate import PLANAR_BLOCK, heading_of


class Run:
    """`truth` has rows of time, x, y and unwrapped yaw, in the map frame."""

    def __init__(self, pipeline, samples, truth):
        self.pipeline, self.frames, self.told = pipeline, [], {}
        for sample in samples:
            for pose in pipeline.step(sample):
                if not pose.predicted:
                    self._note(pose)
        self.events = pipeline.take_events()
        self.times = np.array([pose.time for pose in self.frames])
        true = np.column_stack([np.interp(self.times, truth[:, 0], axis) for axis in truth.T[1:]])
        poses = [(*pose.position[:2], heading_of(pose.orientation)) for pose in self.frames]
        self.errors = poses - true
        self.errors[:, 2] = (self.errors[:, 2] + np.pi) % (2 * np.pi) - np.pi
        self.covariances = np.array([pose.covariance[PLANAR_BLOCK] for pose in self.frames])

    def _note(self, pose):
        self.frames.append(pose)
        if len(self.frames) % 4 == 0:
            for problem in self.pipeline.status().problems:
                self.told.setdefault(problem, pose.time)

    @property
    def misleading(self):
        """The share of frames that are over 0.25 m or 3° off, and over five deviations too."""
        position, yaw = self.errors[:, :2], self.errors[:, 2]
        whitened = np.linalg.solve(self.covariances[:, :2, :2], position[..., None])[..., 0]
        misplaced = (np.hypot(*position.T) > 0.25) & ((position * whitened).sum(axis=1) > 25)
        turned = (abs(yaw) > np.radians(3)) & (yaw**2 > 25 * self.covariances[:, 2, 2])
        return (misplaced | turned).mean()

    def states(self, start, end=np.inf):
        return {pose.state for pose in self.frames if start <= pose.time < end}

    def kinds(self, start=-np.inf, end=np.inf):
        return [event.kind for event in self.events if start <= event.time < end]

    def first_told(self, words):
        """When `health` first had a problem with these words."""
        return min((time for text, time in self.told.items() if words in text), default=np.inf)
