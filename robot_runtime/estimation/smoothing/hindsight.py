"""Remembers what a filter was given, in order to weigh it again."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.lens import LENS, LENS_TERMS
from robot_runtime.estimation.motion import HEAD, TURN_SCALE
from robot_runtime.estimation.planar_filter import PlanarFilter
from robot_runtime.estimation.sightings import Sightings
from robot_runtime.estimation.smoothing.history import JOLT, POSE, SKIPPED, History
from robot_runtime.estimation.smoothing.refinement import Mapped, Refinement, refine

HELD = np.diag([0.003, 0.003, 0.003]) ** 2  # motion in a frame whose wheels are not believed
CARRIED = np.diag([30.0, 30.0, 10.0]) ** 2
LONGEST_LIE = 100  # frames of false motion that the filter may take back


class Hindsight:
    """Call `note` after every frame, and `follow` at least every few seconds between frames."""

    def __init__(self, estimator: PlanarFilter) -> None:
        self.keeps_all = False  # set it before the first frame, for `refine`
        self._filter, self._history = estimator, History()
        self._interrupted = False

    def adopt(self, estimator: PlanarFilter) -> None:
        """Go on with a new filter."""
        self._filter = estimator
        estimator.robot.skipped = False
        self.restart_window()

    def note(self, stamp: float, used: Sightings | None, may_repair: bool = True) -> None:
        """The filter has moved to this frame, and fused `used`."""
        history, robot, merged = self._history, self._filter.robot, self._filter.landmarks.merged
        history.add_wheels(robot.path.rows)
        frame = history.add_frame(stamp, self._filter.state.mean[:3], used)
        for ended, kept in merged:
            history.rename(ended, kept)
        if robot.jolted is not None:
            cos, sin = math.cos(frame[POSE + 2]), math.sin(frame[POSE + 2])
            map_from_robot = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
            frame[JOLT:] = (map_from_robot.T @ robot.jolted @ map_from_robot).ravel()
        if robot.skipped:
            self._disown_wheels()
        if self._interrupted:
            frame[JOLT:] += CARRIED.ravel()
        robot.jolted, robot.skipped, self._interrupted = None, False, False
        merged.clear()
        if not self.keeps_all:
            history.forget_before(history.count - 1)

    def follow(self) -> None:
        """Take the wheels' path before it forgets."""
        self._history.add_wheels(self._filter.robot.path.rows)
        if not self.keeps_all:
            self._history.forget_before(self._history.count)

    def interrupt(self) -> None:
        """The wheels do not connect the frame that is noted next to the one before."""
        self._interrupted = True
        self.restart_window()

    def restart_window(self) -> None:
        """The filter has been changed by more than frames and wheels."""

    def refine(self, start: Matrix | None = None, priors: Mapped | None = None) -> Refinement:
        """Smooth all the frames that are kept. The filter stays as it is.

        `start` has a first guess at each frame's x, y and yaw, in place of the live one. `priors`
        are the landmarks of a loaded map, whose frame the result then has.
        """
        history, robot = self._history, self._filter.robot
        history.add_wheels(robot.path.rows)
        if not len(history.frames):
            nothing = np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 2, 2))
            return Refinement(np.zeros((0, 4)), nothing)
        return refine(history, self._filter.sensor, self._calibration(), robot.slip, start, priors)

    def _calibration(self) -> Vector:
        mean, delay = self._filter.state.mean, self._filter.robot.delay
        return np.concatenate([mean[TURN_SCALE:HEAD], [delay], mean[LENS : LENS + LENS_TERMS]])

    def _disown_wheels(self) -> None:
        """A filter that starts to hold its pose may go back to an earlier one: find which."""
        frames = self._history.frames.rows[-LONGEST_LIE:]
        gaps = np.abs(frames[:-1, POSE:JOLT] - frames[-1, POSE:JOLT]).sum(axis=1)[::-1]
        false = frames[-1 - (int(gaps.argmin()) if len(gaps) else 0) :]
        false[:, SKIPPED], false[:, POSE:JOLT] = 1.0, frames[-1, POSE:JOLT].copy()
        false[:, JOLT:] += HELD.ravel()
