"""A whole run, kept for `--refine`, and its bundle adjustment."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.gaussian_sum_ekf.graph import fields
from robot_runtime.estimation.gaussian_sum_ekf.legs import EkfIncrement
from robot_runtime.estimation.gaussian_sum_ekf.mapper import SubmapConstraint, SubmapMapper
from robot_runtime.estimation.gaussian_sum_ekf.state import CALIBRATION_SIZE
from robot_runtime.estimation.omni.bundle import BundleEdges, adjust_bundle
from robot_runtime.estimation.omni.landmarks import RayObservations
from robot_runtime.geometry.se3 import inverse, retract
from robot_runtime.geometry.sim3 import UncertainPose, between, rigid, with_covariance


@dataclass(frozen=True, slots=True, eq=False)
class _Step:
    increment: EkfIncrement
    calibration: Matrix  # by which the leg was made
    submap: int | None
    in_submap: Matrix
    in_filter: Matrix


class GaussianSumHistory:
    """Pose n of the bundle is the filter's step n. Pose 0 is where the filter began."""

    def __init__(self, mapper: SubmapMapper) -> None:
        self._mapper, self._loaded = mapper, len(mapper.atlas.places)
        self._steps: list[_Step] = []
        self._observations: list[tuple[Indices, Indices, Matrix]] = []
        self._ties: list[tuple[int, UncertainPose]] = []  # poses in the frame of a loaded map
        self._frames: list[tuple[float, int, Matrix]] = []

    def note_step(self, increment: EkfIncrement, calibration: Matrix) -> None:
        mapper = self._mapper
        in_filter = mapper.filter.state.pose.copy()
        self._steps.append(
            _Step(increment, calibration, mapper.submap, mapper.in_submap().pose, in_filter)
        )
        self._observations += [(f.poses, f.landmarks, f.measurements) for f in mapper.filter.fused]

    def note_frame(self, time: float, since: Matrix) -> None:
        """`since` is the robot's pose, from the camera's at the last step."""
        self._frames.append((time, len(self._steps), since))

    def note_fix(
        self, place: int, fix: SubmapConstraint, ids: Indices, measurements: Matrix
    ) -> None:
        """`measurements` are of landmarks of the place, from the last step."""
        number = len(self._steps)
        if place < self._loaded:
            self._ties.append((number, self._mapper.atlas.graph.submap(fix.submap) @ fix.pose))
        else:
            self._observations.append((np.full(len(ids), number), ids, measurements))

    def refine(self, origin: Matrix) -> tuple[list[float], Matrix, Indices, Matrix]:
        """Each frame's stamp and map_from_robot, and the landmarks' ids and positions."""
        poses, ids, positions = self._guesses(origin), np.zeros(0, np.int64), np.zeros((0, 3))
        if self._observations:
            observations = RayObservations(
                *map(np.concatenate, zip(*self._observations, strict=True))
            )
            if len(np.unique(observations.landmarks)) < len(observations.landmarks):
                adjusted = adjust_bundle(poses, observations, self._links(origin), 1.0)
                poses, ids, positions = adjusted.poses, adjusted.ids, adjusted.positions
        if self._ties:  # pose 0 then only holds the loaded map's frame
            poses[0] = poses[1] @ inverse(self._steps[0].increment.step)
        track = [poses[number] @ since for _, number, since in self._frames]
        return [time for time, _, _ in self._frames], np.reshape(track, (-1, 4, 4)), ids, positions

    def _guesses(self, origin: Matrix) -> Matrix:
        """By the relaxed graph. What came before a loaded map was found hangs on what follows."""
        graph, poses, map_from_filter = self._mapper.atlas.graph, [], np.eye(4)
        for step in reversed(self._steps):
            if step.submap is not None:
                pose = graph.poses[step.submap] @ step.in_submap
                map_from_filter = pose @ np.linalg.inv(step.in_filter)
            poses.append(map_from_filter @ step.in_filter)
        return rigid(np.array([origin, *reversed(poses)]))

    def _links(self, origin: Matrix) -> BundleEdges:
        """The legs, under the calibration that the filter ended with, and the ties."""
        calibration, links = self._mapper.filter.state.mean.calibration[:CALIBRATION_SIZE], []
        for number, step in enumerate(self._steps):
            if number or not self._ties:
                increment = step.increment
                pose = with_covariance(
                    retract(increment.step, increment.jacobian @ (calibration - step.calibration)),
                    increment.noise,
                )
                links.append((number, number + 1, *fields(pose)))
        for number, tie in self._ties:
            links.append(
                (0, number, *fields(UncertainPose(between(origin, tie.pose), tie.covariance)))
            )
        return BundleEdges(*map(np.array, zip(*links, strict=True)))
