"""The keyframes that are still in the filter, and the base that its errors are relative to.

A new keyframe is a clone of the robot's pose. When it is stored in the map it becomes the base,
and the filter's covariance is made relative to it. So the filter never holds more uncertainty
than a short drive gathers, and the pose graph holds the rest.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.landmarks import POSE
from robot_runtime.estimation.bearing_ekf.state_transforms import (
    add_scale_uncertainty,
    make_relative,
)
from robot_runtime.estimation.bearing_map.map import BearingMap
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.place_index import panorama_row
from robot_runtime.estimation.core import planar_graph
from robot_runtime.estimation.core.ekf import HEADING, POINT, Gaussian
from robot_runtime.estimation.core.table import Rows
from robot_runtime.geometry.se2 import Triple

_NO_NOISE = np.zeros((2, 2))
_NO_KEYFRAMES = np.zeros(0, np.int64)
_EDGE_DRIFT = np.diag(PARAMETERS.edge_drift_sigmas) ** 2


@dataclass(eq=False)
class PoseClone:
    """A keyframe in the filter's state."""

    indices: Indices  # of its x, y and yaw in the state
    left_at_m: float  # the odometer when it was last the nearest keyframe
    neighbours: "list[PoseClone | int]" = field(default_factory=list)
    panoramas: list[tuple[Vector, Rows]] = field(default_factory=list)  # position and spectrum
    keyframe: int | None = None  # its number in the map, once it is stored


class ActiveKeyframes:
    """A keyframe is a `PoseClone`, or the number of a stored one.

    With no `base`, the filter's frame is unrelated to the map's.
    """

    def __init__(self, state: Gaussian, stored_map: BearingMap, max_range: float) -> None:
        self.state = state
        self.map = stored_map
        self.max_range = max_range
        self.clones: list[PoseClone] = []
        self.current: PoseClone | int | None = None  # the nearest keyframe
        self.base: int | None = None
        self.near: Indices = _NO_KEYFRAMES  # stored keyframes that are well known from the base
        self.anchored_at_m = -math.inf  # the odometer when stored landmarks last held the pose

    @property
    def robot_position(self) -> Vector:
        return self.state.mean[:2]

    @property
    def robot_pose(self) -> Triple:
        x, y, yaw = self.state.mean[:3].tolist()
        return x, y, yaw

    @property
    def component(self) -> int | None:
        """Of the graph, in whose frame the filter is."""
        return None if self.base is None else self.map.graph.components.item(self.base)

    def set_base(self, keyframe: int | None) -> None:
        self.base = keyframe
        length = PARAMETERS.neighbourhood_ranges * self.max_range
        self.near = _NO_KEYFRAMES if keyframe is None else self.map.graph.near(keyframe, length)

    def anchor(self, keyframe: int, odometer: float) -> None:
        """Stored landmarks around this keyframe hold the robot's pose."""
        self.anchored_at_m = odometer
        if keyframe != self.base:
            self.set_base(keyframe)

    def enter_map(self, keyframe: int, odometer: float) -> None:
        """The robot has been recognised at this keyframe."""
        self.set_base(keyframe)
        self.current = keyframe
        self.anchored_at_m = odometer

    def leave_map(self) -> None:
        """The robot has been kidnapped, so its errors start afresh."""
        make_relative(self.state, POSE)
        self.set_base(None)
        self.current = None
        self.anchored_at_m = -math.inf

    def forget_neighbourhood(self) -> None:
        """No stored landmark is to be reactivated until a place is recognised."""
        self.near = _NO_KEYFRAMES

    def nearest(self, positions: Matrix) -> tuple[Indices, Vector]:
        """For each, its keyframe's number in `near` followed by `clones`, and the distance."""
        cloned = self.state.mean[[index for clone in self.clones for index in clone.indices[:2]]]
        keyframes = np.concatenate([self.map.graph.poses[self.near, :2], cloned.reshape(-1, 2)])
        if not len(keyframes):
            return np.zeros(len(positions), np.int64), np.full(len(positions), math.inf)
        distances = np.abs((positions @ [1, 1j])[:, None] - keyframes @ [1, 1j])
        return distances.argmin(axis=1), distances.min(axis=1)

    def follow_robot(self, odometer: float, may_add: bool) -> None:
        """Make the nearest keyframe the current one, or a new one here if none is near."""
        (number,), (distance,) = self.nearest(self.robot_position[None])
        if may_add and distance > PARAMETERS.keyframe_spacing_ranges * self.max_range:
            self.clone_robot(odometer)
        elif number < len(self.near):
            self._enter(int(self.near[number]), odometer)
        elif self.clones:
            self._enter(self.clones[number - len(self.near)], odometer)

    def clone_robot(self, odometer: float) -> None:
        self._enter(
            self._add_clone(self.state.mean[:3].copy(), POSE, np.eye(3), odometer), odometer
        )

    def rebase_on_centroid(self, slots: Indices) -> None:
        """Make the base a keyframe that moves with these points as a whole.

        Their errors are then those of the map's shape, and not of where the robot started.
        """
        points = self.state.mean[slots[:, None] + [0, 1]]
        centroid = points.mean(axis=0)
        east, north = (points - centroid).T
        by_turn = np.column_stack([-north, east]).ravel() / (east @ east + north @ north + 1.0)
        jacobian = np.vstack([np.tile(np.eye(2), len(slots)) / len(slots), by_turn])
        sources = np.column_stack([slots, slots + 1]).ravel()
        keyframe = self.store(
            self._add_clone(np.append(centroid, 0.0), sources, jacobian, math.inf)
        )
        self.map.panoramas.reassign(0, keyframe)

    def lacks_panorama(self) -> bool:
        """Whether the current keyframe has none from about here."""
        if self.current is None:
            return False
        if isinstance(self.current, PoseClone):
            taken = np.array([position for position, _ in self.current.panoramas]).reshape(-1, 2)
        else:
            panoramas = self.map.panoramas
            taken = panoramas.rows["position"][panoramas.of(np.array([self.current]))]
        distances = np.hypot(*(taken - self.robot_position).T)
        return bool((distances > PARAMETERS.panorama_spacing_ranges * self.max_range).all())

    def add_panorama(self, spectrum: Rows) -> None:
        position = self.robot_position.copy()
        if isinstance(self.current, PoseClone):
            self.current.panoramas.append((position, spectrum))
        elif self.current is not None:
            self.map.panoramas.add(panorama_row(spectrum, self.current, position))

    def oldest(self) -> PoseClone:
        return min(self.clones, key=lambda clone: clone.left_at_m)

    def distance_to(self, clone: PoseClone) -> float:
        return float(np.hypot(*(self.state.mean[clone.indices[:2]] - self.robot_position)))

    def store(self, clone: PoseClone) -> int:
        """Move a keyframe from the filter into the map. Returns its number there."""
        graph, pose = self.map.graph, self.state.mean[clone.indices]
        covariance = self.state.covariance[np.ix_(clone.indices, clone.indices)]
        if self.base is None:
            distance = 0.0
            keyframe = planar_graph.add_root(graph, pose)
        else:
            distance = math.dist(pose[:2], graph.poses[self.base, :2])
            covariance += distance * _EDGE_DRIFT
            keyframe = planar_graph.add_child(graph, self.base, pose, covariance)
        clone.keyframe = keyframe
        for neighbour in map(_stored_number, clone.neighbours):
            if neighbour is not None and neighbour != self.base:
                pose_in_map = planar_graph.pose_of(graph, keyframe)
                planar_graph.constrain(graph, neighbour, keyframe, pose_in_map, covariance)
        for position, spectrum in clone.panoramas:
            self.map.panoramas.add(panorama_row(spectrum, keyframe, position))
        # If stored landmarks have held the pose since, the base that they gave is the better one.
        if clone.left_at_m >= self.anchored_at_m or self.base is None:
            make_relative(self.state, clone.indices)
            add_scale_uncertainty(self.state, distance * PARAMETERS.scale_drift_sigma**2)
            self.base = keyframe
        self.set_base(self.base)
        if self.current is clone:
            self.current = keyframe
        self._release(clone)
        return keyframe

    def drop_clones(self) -> None:
        for clone in self.clones.copy():
            self._release(clone)
        self.current = None

    def _add_clone(
        self, pose: Vector, sources: Indices, jacobian: Matrix, odometer: float
    ) -> PoseClone:
        position, heading = self.state.allocate(POINT), self.state.allocate(HEADING)
        self.state.assign(position, pose[:2], sources, jacobian[:2], _NO_NOISE)
        self.state.assign(heading, pose[2:], sources, jacobian[2:], _NO_NOISE)
        self.clones.append(PoseClone(np.array([position, position + 1, heading]), odometer))
        return self.clones[-1]

    def _release(self, clone: PoseClone) -> None:
        position, _, heading = clone.indices.tolist()
        self.clones.remove(clone)
        self.state.release(position)
        self.state.release(heading)
        clone.neighbours.clear()  # or each would keep the whole chain behind it alive
        clone.panoramas.clear()

    def _enter(self, keyframe: PoseClone | int, odometer: float) -> None:
        if isinstance(keyframe, PoseClone):
            keyframe.left_at_m = odometer
        _add_neighbour(keyframe, self.current)
        _add_neighbour(self.current, keyframe)
        self.current = keyframe


def _stored_number(keyframe: PoseClone | int) -> int | None:
    return keyframe.keyframe if isinstance(keyframe, PoseClone) else keyframe


def _add_neighbour(clone: PoseClone | int | None, other: PoseClone | int | None) -> None:
    """The two will be joined by an edge, once both are stored."""
    if not isinstance(clone, PoseClone) or other is None:
        return
    if other not in (clone, *clone.neighbours, *map(_stored_number, clone.neighbours)):
        clone.neighbours.append(other)
