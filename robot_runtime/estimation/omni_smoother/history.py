"""A whole run of `omni-sam`, kept for the bundle adjustment of `--refine`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.spatial_groups import SIM3
from robot_runtime.estimation.omni.bundle import AdjustedBundle, BundleEdges, adjust_bundle
from robot_runtime.estimation.omni.landmarks import RayObservations
from robot_runtime.estimation.omni_smoother.mapper import WindowMapper
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.estimation.omni_smoother.smoother import SmootherKeyframe
from robot_runtime.geometry.sim3 import (
    UncertainPose,
    between,
    from_tangents,
    rigid,
    scales,
    to_tangents,
)


@dataclass(frozen=True, slots=True, eq=False)
class PlaceConstraint:
    """The newest keyframe's pose from an old place that has been recognised."""

    place: int
    place_from_keyframe: UncertainPose
    scale_known: bool
    landmark_ids: Indices  # of the inliers, if the keyframe itself has recognised the place
    measurements: Matrix


class _ScaledEdge(NamedTuple):
    """An edge of the bundle, whose translation is in a `unit` of its own."""

    first: int
    second: int
    pose: Matrix
    covariance: Matrix
    unit: float = 1.0


class SmootherHistory:
    """Keyframes have the smoother's keys. Key 0 is at `origin`, and observes nothing.

    In the bundle, pose 0 is the map's frame, and key n is pose n + 1.
    """

    def __init__(self, places: PlaceMap, mapper: WindowMapper, origin: Matrix) -> None:
        self._places = places
        self._mapper = mapper
        self._origin = origin
        self._keyframes: list[SmootherKeyframe] = []
        self._anchors: dict[int, tuple[int, Matrix]] = {}  # by key: a place, place_from_keyframe
        self._place_keys: dict[int, int] = {}  # of the places of this run
        self._constraints: list[tuple[int, PlaceConstraint]] = []
        self._kidnapped_keys: set[int] = set()
        self._frame_keys: list[int] = []
        self._frame_offsets: list[Matrix] = []  # keyframe_from_camera
        self.stamps: list[float] = []  # of the frames

    @property
    def _newest(self) -> int:
        return len(self._keyframes)

    def add_keyframe(self, keyframe: SmootherKeyframe) -> None:
        self._keyframes.append(keyframe)

    def add_place(self, place: int) -> None:
        self._place_keys[place] = self._newest

    def add_constraint(self, constraint: PlaceConstraint) -> None:
        self._constraints.append((self._newest, constraint))

    def add_frame(self, stamp: float, keyframe_from_camera: Matrix) -> None:
        self.stamps.append(stamp)
        self._frame_keys.append(self._newest)
        self._frame_offsets.append(keyframe_from_camera)
        if self._mapper.place is not None:
            self._anchors[self._newest] = self._mapper.place, self._mapper.place_from_keyframe.pose

    def detach(self, key: int, first_place: int) -> None:
        """The robot was carried before `key`, so later anchors at earlier places are false."""
        self._kidnapped_keys.add(key)
        self._anchors = {
            each: (place, pose)
            for each, (place, pose) in self._anchors.items()
            if each < key or place >= first_place
        }

    def correct_blackout(self, start: float, end: float, predicted: Matrix, found: Matrix) -> None:
        """Share out the error of a prediction from the newest keyframe among the frames that it
        spans. The error of a wrong velocity grows with the square of the time."""
        translation = (found - predicted)[:3, 3]
        rotation = to_tangents(between(predicted, found))[3:6]
        for index in reversed(range(len(self.stamps))):
            if self.stamps[index] <= start or self._frame_keys[index] < self._newest:
                break
            share = ((self.stamps[index] - start) / (end - start)) ** 2
            pose = self._frame_offsets[index] @ from_tangents(np.r_[0, 0, 0, share * rotation])
            pose[:3, 3] += share * translation
            self._frame_offsets[index] = pose

    def refine(self) -> tuple[Matrix, AdjustedBundle]:
        """Each frame's map_from_camera, and the bundle."""
        initial = self._initial_poses()
        units, poses = scales(initial), rigid(initial)
        edges = [_ScaledEdge(0, 1, poses[0], SIM3.covariance_floor)]
        observations = []
        for key, keyframe in enumerate(self._keyframes, 1):
            edges.append(self._motion_edge(key, keyframe, units[key - 1]))
            observations.append(_observed_from(key, keyframe))
        for key, constraint in self._constraints:
            edges.append(self._loop_edge(key, constraint))
            if constraint.place in self._place_keys:
                observations.append(_observed_from(key, constraint))
        poses = np.concatenate([np.eye(4)[None], poses])
        bundle = adjust_bundle(poses, RayObservations.joined(observations), _rigid(edges), 1.0)
        return self._frame_poses(bundle.poses[1:], units), bundle

    def _motion_edge(self, key: int, keyframe: SmootherKeyframe, unit: float) -> _ScaledEdge:
        increment = keyframe.predicted
        kidnapped = key in self._kidnapped_keys
        covariance = PARAMETERS.kidnap_covariance if kidnapped else increment.covariance
        in_metres = increment.metric and not self._places.scale_free
        return _ScaledEdge(key, key + 1, increment.pose, covariance, 1.0 if in_metres else unit)

    def _loop_edge(self, key: int, constraint: PlaceConstraint) -> _ScaledEdge:
        map_from_place = self._places.graph.poses[constraint.place]
        measured = constraint.place_from_keyframe
        if constraint.place not in self._place_keys:  # a loaded map is taken as it is
            return _ScaledEdge(0, key + 1, map_from_place @ measured.pose, measured.covariance)
        covariance = measured.covariance
        if len(constraint.landmark_ids):
            covariance = PARAMETERS.redundant_edge_inflation * covariance
        first = self._place_keys[constraint.place] + 1
        return _ScaledEdge(first, key + 1, measured.pose, covariance, float(scales(map_from_place)))

    def _initial_poses(self) -> Matrix:
        """By the optimised graph. Keyframes off the map follow back from the next one on it."""
        motions = [keyframe.estimated.pose for keyframe in self._keyframes]
        poses = np.tile(self._origin, (len(motions) + 1, 1, 1))
        for key in range(len(poses)):
            if key in self._anchors:
                place, place_from_keyframe = self._anchors[key]
                poses[key] = self._places.graph.poses[place] @ place_from_keyframe
            elif key:
                poses[key] = poses[key - 1] @ motions[key - 1]
        for key in reversed(range(max(self._anchors, default=0))):
            if key not in self._anchors and key + 1 not in self._kidnapped_keys:
                poses[key] = poses[key + 1] @ np.linalg.inv(motions[key])
        return poses

    def _frame_poses(self, keyframes: Matrix, units: Vector) -> Matrix:
        """Each frame keeps its pose from its keyframe, plus a share of the correction of the motion
        to the next keyframe."""
        keys = np.array(self._frame_keys, np.int64)
        offsets = np.array(self._frame_offsets).reshape(-1, 4, 4)
        offsets[:, :3, 3] *= units[keys, None]
        motions = np.array([*(each.estimated.pose for each in self._keyframes), np.eye(4)])
        motions[:, :3, 3] *= units[:, None]
        adjusted = between(keyframes, np.concatenate([keyframes[1:], keyframes[-1:]]))
        corrections = to_tangents(between(motions, adjusted))[keys, :6]
        done = np.linalg.norm(to_tangents(offsets), axis=1)
        whole = np.linalg.norm(to_tangents(motions), axis=1)[keys]
        shares = np.minimum(done / (whole + 1e-3), 1.0)
        return np.asarray(keyframes[keys] @ offsets @ from_tangents(corrections * shares[:, None]))


def _observed_from(key: int, seen: SmootherKeyframe | PlaceConstraint) -> RayObservations:
    ids = seen.landmark_ids
    return RayObservations(np.full(len(ids), key + 1), ids, seen.measurements)


def _rigid(edges: list[_ScaledEdge]) -> BundleEdges:
    """The edges in SE(3), in the map's unit."""
    poses = np.array([edge.pose for edge in edges])
    poses[:, :3, :] *= np.array([edge.unit for edge in edges])[:, None, None]
    factors = np.where(np.arange(6) < 3, scales(poses)[:, None], 1.0)
    covariances = np.array([edge.covariance[:6, :6] for edge in edges])
    covariances = covariances * factors[:, :, None] * factors[:, None] + 1e-8 * np.eye(6)
    firsts = np.array([edge.first for edge in edges])
    seconds = np.array([edge.second for edge in edges])
    return BundleEdges(firsts, seconds, rigid(poses), covariances)
