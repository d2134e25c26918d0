"""A whole stereo run, recorded frame by frame and then adjusted at once."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack
from robot_runtime.estimation.stereo.bundle import BundleObservations, StereoBundle
from robot_runtime.estimation.stereo.observations import (
    StereoObservations,
    concatenate_observations,
)
from robot_runtime.estimation.stereo.parameters import PARAMETERS
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import (
    inverse,
    local,
    planar_from_pose,
    pose_from_planar,
    stamped_rows,
)
from robot_runtime.messages import Map


@dataclass(frozen=True, slots=True, eq=False)
class _RecordedFrame:
    """A pose as it was published."""

    time: float
    map_from_robot: Matrix
    odom_from_robot: Matrix
    lost: bool
    robot_from_camera: Matrix  # which a knock changes


class StereoRunHistory:
    """The keyframes and observations for a final bundle adjustment.

    The landmarks of a `loaded` map define the map frame. `splits_tracks` is for front ends whose
    long tracks creep across the surface, because no landmark holds them in place.
    """

    def __init__(
        self,
        camera: StereoCamera,
        planar: bool,
        loaded: Map | None = None,
        splits_tracks: bool = False,
    ) -> None:
        self._camera = camera
        self._planar = planar
        self._loaded = loaded
        self._splits_tracks = splits_tracks
        self._frames: list[_RecordedFrame] = []
        self._keyframes: list[int] = []  # indices of frames
        self._observations: list[StereoObservations] = []  # of each keyframe

    def record(
        self,
        time: float,
        map_from_robot: Matrix,
        odom_from_robot: Matrix,
        lost: bool,
        observations: StereoObservations,
    ) -> None:
        """Call once for each frame. The poses are kept, and must not be changed afterwards."""
        if not lost and self._is_keyframe(map_from_robot, len(observations.ids)):
            self._keyframes.append(len(self._frames))
            self._observations.append(concatenate_observations(observations))  # a copy
        mount = self._camera.robot_from_camera
        self._frames.append(_RecordedFrame(time, map_from_robot, odom_from_robot, lost, mount))

    def refine(self, disparity_offset: float = 0.0) -> tuple[Matrix, Indices, Matrix]:
        """Rows of time, position and quaternion; the landmarks' ids; and their positions."""
        times = [frame.time for frame in self._frames]
        poses = np.array([frame.map_from_robot for frame in self._frames]).reshape(-1, 4, 4)
        if not any(len(each.ids) for each in self._observations):
            return stamped_rows(times, poses), np.zeros(0, np.int64), np.zeros((0, 3))
        # The bundle knows only the last mounting.
        mounts = np.array([self._frames[index].robot_from_camera for index in self._keyframes])
        then_from_now = mounts @ self._camera.camera_from_robot
        keyframes = poses[self._keyframes] @ then_from_now
        adjusted, ids, points = self._adjust(keyframes, disparity_offset)
        adjusted = adjusted @ np.linalg.inv(then_from_now)
        poses = np.array([self._follow_keyframe(index, adjusted) for index in range(len(poses))])
        return stamped_rows(times, poses), ids, points

    def _is_keyframe(self, map_from_robot: Matrix, observation_count: int) -> bool:
        if not self._keyframes or observation_count > 2 * len(self._observations[-1].ids):
            return True
        motion = np.abs(local(self._frames[self._keyframes[-1]].map_from_robot, map_from_robot))
        moved = motion[:3].max() > PARAMETERS.keyframe_distance_m
        return bool(moved or motion[3:].max() > PARAMETERS.keyframe_turn_rad)

    def _follow_keyframe(self, index: int, adjusted: Stack) -> Matrix:
        """The pose of a frame that keeps its place relative to a keyframe."""
        frame = self._frames[index]
        following = int(np.searchsorted(self._keyframes, index, "right"))
        if frame.lost:  # only odometry relates the frame to the map, through the next keyframe
            keyframe = min(following, len(self._keyframes) - 1)
            start = self._frames[self._keyframes[keyframe]].odom_from_robot
            end = frame.odom_from_robot
        else:
            keyframe = following - 1
            start = self._frames[self._keyframes[keyframe]].map_from_robot
            end = frame.map_from_robot
        pose = adjusted[keyframe] @ inverse(start) @ end
        return pose_from_planar(planar_from_pose(pose)) if self._planar else pose

    def _adjust(self, poses: Stack, disparity_offset: float) -> tuple[Stack, Indices, Matrix]:
        observations = self._gather(disparity_offset)
        bundle = StereoBundle(self._camera, poses, observations, self._planar, self._loaded)
        ranks, firsts = _ranks_and_firsts(observations.ids)
        ages = observations.keyframes - observations.keyframes[firsts]
        closes_loop = ages - ranks > PARAMETERS.loop_gap_keyframes
        final_scale = PARAMETERS.observation_scale_chi2
        annealing = PARAMETERS.loop_scales_chi2 if closes_loop.any() else ()
        estimate = bundle.initial
        for loop_scale in (*annealing, final_scale):
            estimate = bundle.solve(estimate, np.where(closes_loop, loop_scale, final_scale))
        ids, points = bundle.landmarks(estimate)
        map_from_robots = estimate.map_from_cameras @ self._camera.camera_from_robot
        return map_from_robots, ids[ids >= 0], points[ids >= 0]

    def _gather(self, disparity_offset: float) -> BundleObservations:
        counts = [len(each.ids) for each in self._observations]
        keyframes = np.repeat(np.arange(len(counts)), counts)
        ids, measurements, variances = concatenate_observations(*self._observations)
        rows = np.arange(len(ids))
        if self._splits_tracks:
            rows, ids = _split_tracks(ids)
        corrected = measurements[rows] - (0, 0, disparity_offset)
        return BundleObservations(keyframes[rows], ids, corrected, variances[rows] ** -0.5)


def _ranks_and_firsts(ids: Indices) -> tuple[Indices, Indices]:
    """For each row: how many earlier rows have the same id, and the first row with that id."""
    _, firsts, groups = np.unique(ids, return_index=True, return_inverse=True)
    return ranks_within(ids), firsts[groups]


def _split_tracks(ids: Indices) -> tuple[Indices, Indices]:
    """Rows and their new ids. Every piece of a track but the first gets a negative id.

    The observation at a cut is repeated, so that it ends one piece and starts the next.
    """
    length = PARAMETERS.max_track_keyframes
    ranks, firsts = _ranks_and_firsts(ids)
    at_cut = (ranks % length == 0) & (ranks > 0)
    rows = np.repeat(np.arange(len(ids)), np.where(at_cut, 2, 1))
    pieces = ranks[rows] // length
    pieces[np.diff(rows, prepend=-1) == 0] -= 1
    return rows, np.where(pieces == 0, ids[rows], -(pieces * len(ids) + firsts[rows]))
