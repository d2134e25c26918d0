"""A whole run, kept so that it can be smoothed at once."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.omni.bundle import AdjustedBundle, BundleEdges, adjust_bundle
from robot_runtime.estimation.omni.landmarks import RayObservations
from robot_runtime.estimation.omni_smoother.atlas import LOOSE, PlaceMap
from robot_runtime.estimation.omni_smoother.graph import FLOOR
from robot_runtime.estimation.omni_smoother.smoother import SmootherKeyframe
from robot_runtime.geometry.sim3 import (
    UncertainPose,
    between,
    from_tangents,
    rigid,
    scales,
    to_tangents,
)

WEAKER = 25.0  # a fix's variance as a link, where its observations are there too


@dataclass(frozen=True, slots=True, eq=False)
class PlaceConstraint:
    """An old place, found again."""

    place: int
    offset: UncertainPose  # place_from_keyframe
    ids: Indices  # of the landmarks that it was found by, if that was in the keyframe itself
    measurements: Matrix


class SmootherHistory:
    """Keyframe n is the smoother's key n. The first sees nothing, and is not given."""

    def __init__(self, origin: Matrix) -> None:
        self._origin = origin
        self._keyframes: list[SmootherKeyframe] = []
        self._ties: dict[int, tuple[int, Matrix]] = {}  # by key: a place, and place_from_keyframe
        self._made: dict[int, int] = {}  # the key of each place of this run
        self._fixes: list[tuple[int, PlaceConstraint]] = []
        self._cuts: set[int] = set()
        self._frames: list[tuple[float, int, Matrix]] = []

    def add_keyframe(self, keyframe: SmootherKeyframe) -> None:
        self._keyframes.append(keyframe)

    def add_place(self, place: int) -> None:
        self._made[place] = len(self._keyframes)

    def add_fix(self, fix: PlaceConstraint) -> None:
        self._fixes.append((len(self._keyframes), fix))

    def cut(self, key: int, first_place: int) -> None:
        """The step to this keyframe is not what it seemed, nor are its ties to earlier places."""
        self._cuts.add(key)
        self._ties = {k: tie for k, tie in self._ties.items() if k < key or tie[0] >= first_place}

    def add_frame(self, time: float, keyframe_from_camera: Matrix, atlas: PlaceMap) -> None:
        self._frames.append((time, len(self._keyframes), keyframe_from_camera))
        if atlas.ties:
            self._ties[len(self._keyframes)] = atlas.ties[-1].place, atlas.place_from_keyframe.pose

    def mend(self, seen_at: float, time: float, expected: Matrix, found: Matrix) -> None:
        """The frames after `seen_at` were guessed, and led to `expected` where the camera is now
        `found`, from the last keyframe. A wrong velocity errs by the square of the time."""
        shift, turn = (found - expected)[:3, 3], to_tangents(between(expected, found))[3:6]
        for index in reversed(range(len(self._frames))):
            then, key, guess = self._frames[index]
            if then <= seen_at or key < len(self._keyframes):
                break
            share = ((then - seen_at) / (time - seen_at)) ** 2
            pose = guess @ from_tangents(np.append(np.zeros(3), share * turn))
            pose[:3, 3] += share * shift
            self._frames[index] = then, key, pose

    def smooth(self, atlas: PlaceMap) -> tuple[Vector, Matrix, AdjustedBundle]:
        """The time and map_from_camera of each frame, and the adjusted keyframes and landmarks."""
        guesses = self._guesses(atlas)
        units, poses = scales(guesses), rigid(guesses)
        # Pose 0 is the map's frame, and keyframe n is pose n + 1.
        start = UncertainPose(poses[0], FLOOR)
        links = [(0, 1, start, 1.0)]
        seen = [(0, np.zeros(0, np.int64), np.zeros((0, 10)))]
        for key, keyframe in enumerate(self._keyframes, 1):
            metres = keyframe.expected.by_wheels and not atlas.scale_free
            step = keyframe.expected.motion
            step = UncertainPose(step.pose, LOOSE) if key in self._cuts else step
            links.append((key, key + 1, step, 1.0 if metres else units[key - 1]))
            seen.append((key + 1, keyframe.ids, keyframe.measurements))
        for key, fix in self._fixes:
            place = atlas.graph.places.rows["pose"][fix.place]
            if fix.place in self._made:
                step = UncertainPose(
                    fix.offset.pose, fix.offset.covariance * (WEAKER if len(fix.ids) else 1)
                )
                links.append((self._made[fix.place] + 1, key + 1, step, float(scales(place))))
                seen.append((key + 1, fix.ids, fix.measurements))
            else:  # a loaded map is taken as it is
                links.append(
                    (0, key + 1, UncertainPose(place @ fix.offset.pose, fix.offset.covariance), 1.0)
                )
        observations = RayObservations(
            np.concatenate([np.full(len(ids), pose) for pose, ids, _ in seen]),
            np.concatenate([ids for _, ids, _ in seen]),
            np.vstack([measurements for _, _, measurements in seen]),
        )
        adjusted = adjust_bundle(
            np.concatenate([np.eye(4)[None], poses]), observations, _links(links), 1.0
        )
        times = np.array([time for time, _, _ in self._frames])
        return times, self._between_keyframes(adjusted.poses[1:], units), adjusted

    def _guesses(self, atlas: PlaceMap) -> Matrix:
        """Where the graph now has each keyframe. Those of a robot that was lost follow backwards
        from where it was found."""
        steps, places = (
            [each.seen.pose for each in self._keyframes],
            atlas.graph.places.rows["pose"],
        )
        poses = np.tile(self._origin, (len(steps) + 1, 1, 1))
        for key in range(len(poses)):
            if key in self._ties:
                poses[key] = places[self._ties[key][0]] @ self._ties[key][1]
            elif key:
                poses[key] = poses[key - 1] @ steps[key - 1]
        for key in reversed(range(max(self._ties, default=0))):
            if key not in self._ties and key + 1 not in self._cuts:
                poses[key] = poses[key + 1] @ between(steps[key], np.eye(4))
        return poses

    def _between_keyframes(self, poses: Matrix, units: Vector) -> Matrix:
        """Each frame keeps its way from its keyframe, bent so that it leads on to the next."""
        keys = np.array([key for _, key, _ in self._frames], np.int64)
        offsets = np.array([offset for _, _, offset in self._frames]).reshape(-1, 4, 4)
        steps = np.array([*(each.seen.pose for each in self._keyframes), np.eye(4)])
        offsets[:, :3, 3] *= units[keys, None]
        steps[:, :3, 3] *= units[:, None]
        misses = to_tangents(
            between(steps, between(poses, np.concatenate([poses[1:], poses[-1:]])))
        )
        done, whole = (np.linalg.norm(to_tangents(ways), axis=1) for ways in (offsets, steps))
        shares = np.minimum(done / (whole[keys] + 1e-3), 1.0)
        return np.asarray(poses[keys] @ offsets @ from_tangents(misses[keys, :6] * shares[:, None]))


def _links(links: list[tuple[int, int, UncertainPose, float]]) -> BundleEdges:
    """Each is two poses, the step between them, and the unit of its shift."""
    firsts, seconds, motions, units = zip(*links, strict=True)
    steps = np.array([motion.pose for motion in motions])
    steps[:, :3, :] *= np.array(units)[:, None, None]
    sizes = np.where(np.arange(6) < 3, scales(steps)[:, None], 1.0)
    spreads = np.array([motion.covariance[:6, :6] for motion in motions])
    spreads = spreads * sizes[:, :, None] * sizes[:, None] + 1e-8 * np.eye(6)
    return BundleEdges(np.array(firsts), np.array(seconds), rigid(steps), spreads)
