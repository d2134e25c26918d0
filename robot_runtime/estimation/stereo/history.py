"""A whole stereo run, remembered and then adjusted at once."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import minimise
from robot_runtime.estimation.stereo.bundle import BundleObservations, StereoBundle
from robot_runtime.geometry.arrays import ranks_within
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import (
    inverse,
    local,
    planar_from_pose,
    pose_from_parts,
    pose_from_planar,
    stamped_rows,
)
from robot_runtime.messages import Map, Pose

KEY_DISTANCE, KEY_TURN = 0.05, 0.02  # after which a frame is adjusted, rather than carried along
VARIANCES = np.array([0.4, 0.4, 0.25]) ** 2  # of a measurement that comes without
# Chi-squares at which a sighting has lost half its say. One that closes a loop is far off at first.
LENIENT_TOLERANCES, TOLERANCE = (1e4, 100.0), 6.0
LONGEST_GAP, LONGEST_PIECE = 20, 16  # keys: unseen in a track that is no loop, and in a piece


Sighted = tuple[Indices, Matrix, Matrix]  # ids, measurements and their variances


def nothing_seen() -> Sighted:
    return np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3))


@dataclass(frozen=True, slots=True, eq=False)
class _Frame:
    time: float
    pose: Matrix  # as it was published
    odom: Matrix
    lost: bool


class StereoRunHistory:
    """`loaded` is the saved map that the run is on, whose landmarks then give the frame.

    `cuts_tracks` is for ids that nothing holds to one point, and which creep in a long track.
    """

    def __init__(
        self,
        camera: StereoCamera,
        planar: bool,
        loaded: Map | None = None,
        cuts_tracks: bool = False,
    ) -> None:
        self._cuts_tracks = cuts_tracks
        self._camera, self._planar, self._loaded = camera, planar, loaded
        self._frames: list[_Frame] = []
        self._keys: list[int] = []
        self._seen: list[tuple[Indices, Matrix]] = []  # from each key: measurements and variances

    def note(
        self, pose: Pose, ids: Indices, measurements: Matrix, variances: Matrix | None = None
    ) -> None:
        """Once for each frame, with the landmarks that it saw."""
        odom = pose_from_parts(pose.odom_position, pose.odom_orientation)
        lost = bool(pose.covariance[0, 0] > 1e5)
        frame = _Frame(pose.time, pose_from_parts(pose.position, pose.orientation), odom, lost)
        if not lost and self._is_key(frame.pose, ids):
            variances = np.tile(VARIANCES, (len(ids), 1)) if variances is None else variances
            self._keys.append(len(self._frames))
            self._seen.append((ids.copy(), np.hstack([measurements, variances])))
        self._frames.append(frame)

    def refine(self, offset: float = 0.0) -> tuple[Matrix, Indices, Matrix]:
        """Rows of time, position and quaternion; and the landmarks' ids and positions.

        `offset` is what is too much in every disparity.
        """
        frames, keys = self._frames, self._keys
        poses = np.array([frame.pose for frame in frames]).reshape(-1, 4, 4)
        ids, points = np.zeros(0, np.int64), np.zeros((0, 3))
        if any(len(names) for names, _ in self._seen):
            adjusted, ids, points = self._adjust(poses[keys], offset)
            for index, frame in enumerate(frames):
                # While lost, only the odom pose ties a frame to the map, through the next key.
                after = int(np.searchsorted(keys, index, "right"))
                key = min(after, len(keys) - 1) if frame.lost else after - 1
                base = frames[keys[key]]
                start, end = (base.odom, frame.odom) if frame.lost else (base.pose, frame.pose)
                poses[index] = adjusted[key] @ inverse(start) @ end
                if self._planar:
                    poses[index] = pose_from_planar(planar_from_pose(poses[index]))
        return stamped_rows([frame.time for frame in frames], poses), ids, points

    def _is_key(self, pose: Matrix, ids: Indices) -> bool:
        if not self._keys or len(ids) > 2 * len(self._seen[-1][0]):
            return True
        change = np.abs(local(self._frames[self._keys[-1]].pose, pose))
        return bool(change[:3].max() > KEY_DISTANCE or change[3:].max() > KEY_TURN)

    def _adjust(self, poses: Matrix, offset: float) -> tuple[Matrix, Indices, Matrix]:
        names, rows = zip(*self._seen, strict=True)
        views = np.repeat(np.arange(len(names)), [len(each) for each in names])
        ids, table = np.concatenate(names), np.vstack(rows)
        if self._cuts_tracks:
            chosen, ids = _in_pieces(ids)
            views, table = views[chosen], table[chosen]
        sightings = BundleObservations(
            views, ids, table[:, :3] - (0, 0, offset), table[:, 3:] ** -0.5
        )
        bundle = StereoBundle(self._camera, poses, sightings, self._planar, self._loaded)
        ranks, firsts = _ranks(ids)
        returns, estimate = views - views[firsts] > ranks + LONGEST_GAP, bundle.start
        for lenient in (*LENIENT_TOLERANCES, TOLERANCE) if returns.any() else (TOLERANCE,):
            bundle.tolerances = np.where(returns, lenient, TOLERANCE)
            estimate, _ = minimise(bundle, estimate, rounds=10, tolerance=1e-3)
        poses, ids, points = bundle.results(estimate)
        return poses, ids[ids >= 0], points[ids >= 0]


def _ranks(ids: Indices) -> tuple[Indices, Indices]:
    """For each row: how many earlier rows have its id, and the first that has."""
    _, firsts, numbers = np.unique(ids, return_index=True, return_inverse=True)
    return ranks_within(ids), firsts[numbers]


def _in_pieces(ids: Indices) -> tuple[Indices, Indices]:
    """Rows and their new ids. Pieces of a track share a sighting; later ones have ids below 0."""
    ranks, firsts = _ranks(ids)
    rows = np.repeat(np.arange(len(ids)), 1 + ((ranks % LONGEST_PIECE == 0) & (ranks > 0)))
    pieces = ranks[rows] // LONGEST_PIECE - (np.diff(rows, prepend=-1) == 0)
    return rows, np.where(pieces == 0, ids[rows], -(pieces * len(ids) + firsts[rows]))
