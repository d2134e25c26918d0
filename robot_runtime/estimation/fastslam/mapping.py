"""Joins the particle filter to the keyframes: the drift, and the covariances in the map."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.filter import FastSlamFilter, FastSlamUpdate
from robot_runtime.estimation.fastslam.inverse_depth import to_points
from robot_runtime.estimation.fastslam.keyframes import DriftGraph
from robot_runtime.estimation.fastslam.parameters import PARAMETERS


class FastSlamMap:
    """The filter's landmarks on the graph's keyframes. A `frozen` map gains no keyframes."""

    def __init__(self, particle_filter: FastSlamFilter, graph: DriftGraph, frozen: bool) -> None:
        self._filter = particle_filter
        self._landmarks = particle_filter.landmarks
        self._graph = graph
        self._frozen = frozen

    def update_keyframes(self, update: FastSlamUpdate) -> None:
        graph, pose = self._graph, self._filter.pose
        owners = self._landmarks.keyframes(update.used.rows)
        if self._frozen:
            commonest = int(np.bincount(owners).argmax()) if len(owners) else graph.current
            if commonest != graph.current:
                graph.attach(commonest)
            return
        if len(update.added):
            # New landmarks inherit the pose's error, in proportion to their share of the view.
            used, added = len(update.used), len(update.added)
            share = added / (used + added) if used else 0.0
            inherited = PARAMETERS.inherited_scale * share * self._filter.fit_covariance
            graph.add_drift(pose, inherited + self._filter.take_pending_noise())
        graph.follow(pose, owners, PARAMETERS.fit_scale * self._filter.fit_covariance)

    def pose_covariance(self) -> Matrix:
        """Of the filter's pose, in the map."""
        return self._graph.covariance_at(self._filter.pose) + self._filter.local_covariance

    def points(self) -> tuple[Indices, Matrix, Matrix]:
        """The published landmarks' ids, positions and covariances."""
        landmarks = self._landmarks
        rows = landmarks.published()
        rows = rows[np.argsort(landmarks.ids(rows))]
        points, covariances = to_points(landmarks.estimates(rows))
        covariances *= PARAMETERS.fit_scale
        covariances[:, :2, :2] += self._graph.point_covariances(landmarks.keyframes(rows), points)
        return landmarks.ids(rows), points, covariances

    def tables(self) -> dict[str, Rows]:
        return self._landmarks.columns() | self._graph.columns()
