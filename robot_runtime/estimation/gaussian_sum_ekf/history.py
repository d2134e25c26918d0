"""A whole run of `omni-points`, kept for the bundle adjustment of `--refine`."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.gaussian_sum_ekf.mapper import SubmapConstraint, SubmapMapper
from robot_runtime.estimation.gaussian_sum_ekf.submaps import Submaps, storable
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.omni.bundle import AdjustedBundle, BundleEdges, adjust_bundle
from robot_runtime.estimation.omni.landmarks import RayObservations
from robot_runtime.geometry.se3 import inverse, retract
from robot_runtime.geometry.sim3 import UncertainPose, between, rigid, with_covariance


@dataclass(frozen=True, slots=True, eq=False)
class _FilterStep:
    """One step of the filter, and the camera's pose after it."""

    increment: Increment
    calibration: Vector  # by which the increment was made
    submap: int | None  # None while the robot was off the map
    in_submap: Matrix
    in_filter: Matrix


class GaussianSumHistory:
    """Pose n of the bundle is the filter's step n. Pose 0 is `origin`, where the filter began."""

    def __init__(self, submaps: Submaps, mapper: SubmapMapper, origin: Matrix) -> None:
        self._submaps = submaps
        self._mapper = mapper
        self._origin = origin
        self._loaded_places = len(submaps.places)
        self._steps: list[_FilterStep] = []
        self._observations: list[RayObservations] = []
        self._on_loaded_map: list[tuple[int, UncertainPose]] = []  # a step, and map_from_camera
        self._frames: list[tuple[int, Matrix]] = []  # a step, and the frame's pose from it
        self.stamps: list[float] = []  # of the frames

    def add_step(self, increment: Increment, calibration: Vector, off_map: bool) -> None:
        mapper = self._mapper
        submap = None if off_map else mapper.submap
        poses = mapper.submap_from_camera().pose, mapper.filter.state.pose.copy()
        self._steps.append(_FilterStep(increment, calibration, submap, *poses))
        self._observations += mapper.filter.fused

    def add_frame(self, stamp: float, step_from_camera: Matrix) -> None:
        self.stamps.append(stamp)
        self._frames.append((len(self._steps), step_from_camera))

    def add_recognition(
        self, place: int, constraint: SubmapConstraint, ids: Indices, measurements: Matrix
    ) -> None:
        """The last step has recognised a place, by these observations of its landmarks."""
        step = len(self._steps)
        if place < self._loaded_places:
            map_from_camera = self._submaps.pose(constraint.submap) @ constraint.pose
            self._on_loaded_map.append((step, map_from_camera))
        else:
            self._observations.append(RayObservations(np.full(len(ids), step), ids, measurements))

    def refine(self, calibration: Vector) -> tuple[Matrix, AdjustedBundle]:
        """Each frame's map_from_camera and the bundle, under the filter's final `calibration`."""
        poses = self._initial_poses()
        observations = RayObservations.joined(self._observations)
        if len(np.unique(observations.landmarks)) < len(observations.landmarks):
            bundle = adjust_bundle(poses, observations, self._edges(calibration), 1.0)
        else:
            bundle = AdjustedBundle(poses, np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(2))
        poses = bundle.poses
        if self._on_loaded_map:  # pose 0 has then only fixed the loaded map's frame
            poses[0] = poses[1] @ inverse(self._steps[0].increment.pose)
        cameras = [poses[step] @ offset for step, offset in self._frames]
        return np.reshape(cameras, (-1, 4, 4)), bundle

    def _initial_poses(self) -> Matrix:
        """By the optimised graph. Steps off the map follow backwards from the next one on it."""
        poses = []
        map_from_filter = np.eye(4)
        for step in reversed(self._steps):
            if step.submap is not None:
                map_from_camera = self._submaps.graph.poses[step.submap] @ step.in_submap
                map_from_filter = map_from_camera @ np.linalg.inv(step.in_filter)
            poses.append(map_from_filter @ step.in_filter)
        return rigid(np.array([self._origin, *reversed(poses)]))

    def _edges(self, calibration: Vector) -> BundleEdges:
        edges = []
        for number, step in enumerate(self._steps):
            if number or not self._on_loaded_map:
                increment = step.increment
                correction = increment.jacobian @ (calibration - step.calibration)
                motion = with_covariance(retract(increment.pose, correction), increment.covariance)
                edges.append((number, number + 1, *storable(motion)))
        for number, camera in self._on_loaded_map:
            from_origin = UncertainPose(between(self._origin, camera.pose), camera.covariance)
            edges.append((0, number, *storable(from_origin)))
        return BundleEdges(*map(np.array, zip(*edges, strict=True)))
