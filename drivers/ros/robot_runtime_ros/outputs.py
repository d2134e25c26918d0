"""The daemon's telemetry as ROS messages."""

from __future__ import annotations

import array
from typing import Any, Iterator, Mapping, Sequence

import numpy as np

from robot_runtime_ros.grid import WholeGrid
from robot_runtime_ros.middleware import Message, Middleware, message_class, new_message
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.rigid import Rigid
from robot_runtime_ros.transforms import Stamped

POSE = "geometry_msgs/PoseWithCovarianceStamped"
TRANSFORMS = "tf2_msgs/TFMessage"
GRID = "nav_msgs/OccupancyGrid"
CLOUD = "sensor_msgs/PointCloud2"
DIAGNOSTICS = "diagnostic_msgs/DiagnosticArray"

_FIELD = "sensor_msgs/PointField"
_TYPES = {"<u4": 6, "<f4": 7, "<f8": 8}  # as a PointField numbers them


def map_from_base(body: Mapping[str, Any]) -> Rigid:
    x, y, z = map(float, body["position"])
    i, j, k, w = map(float, body["orientation"])
    return Rigid((x, y, z), (i, j, k, w))


class Outputs:
    """Makes the messages, all in the map frame."""

    def __init__(self, ros: Middleware, map_frame: str, odom_frame: str) -> None:
        self._ros, self._map_frame, self._odom_frame = ros, map_frame, odom_frame

    def pose(self, stamp: int, pose: Rigid, covariance: Sequence[float]) -> Message:
        if len(covariance) != 36:
            raise ValueError("a covariance has 36 numbers")
        message = self._stamped(POSE, stamp)
        _fill(message.pose.pose.position, message.pose.pose.orientation, pose)
        message.pose.covariance = np.array(covariance, np.float64)
        return message

    def transforms(self, transforms: Sequence[Stamped]) -> Message:
        links = []
        for stamp, map_from_odom in transforms:
            link = self._stamped("geometry_msgs/TransformStamped", stamp)
            link.child_frame_id = self._odom_frame
            _fill(link.transform.translation, link.transform.rotation, map_from_odom)
            links.append(link)
        return new_message(TRANSFORMS, transforms=links)

    def grid(self, stamp: int, grid: WholeGrid) -> Message:
        message = self._stamped(GRID, stamp)
        info = message.info
        info.map_load_time, info.resolution = message.header.stamp, grid.resolution
        info.height, info.width = grid.cells.shape
        corner = Rigid((*grid.origin, 0.0), (0.0, 0.0, 0.0, 1.0))
        _fill(info.origin.position, info.origin.orientation, corner)
        message.data = array.array("b", grid.cells.tobytes())  # rclpy would check a list's items
        return message

    def cloud(self, stamp: int, landmarks: Sequence[Mapping[str, Any]]) -> Message:
        positions = np.reshape([each["position"] for each in landmarks], (-1, 3))
        # RViz reads only float32, but that would spoil a site's own coordinates, such as UTM.
        far = np.abs(positions).max(initial=0) > PARAMETERS.float32_reach_m
        layout = [(axis, "<f8" if far else "<f4") for axis in "xyz"] + [("id", "<u4")]
        points = np.zeros(len(landmarks), layout)
        points["x"], points["y"], points["z"] = positions.T
        points["id"] = [each["id"] % 2**32 for each in landmarks]  # a field has no wider integer
        message = self._stamped(CLOUD, stamp)
        message.fields = [
            new_message(
                _FIELD, name=name, offset=at * points["x"].itemsize, datatype=_TYPES[kind], count=1
            )
            for at, (name, kind) in enumerate(layout)
        ]
        message.height, message.width, message.is_dense = 1, len(points), True
        message.point_step, message.row_step = points.itemsize, points.nbytes
        # Each ROS has its own type for bytes, which an empty message shows.
        is_array = isinstance(message.data, array.array)
        message.data = array.array("B", points.tobytes()) if is_array else points.tobytes()
        return message

    def diagnostics(self, stamp: int, statuses: Sequence[Message]) -> Message:
        message = new_message(DIAGNOSTICS, status=list(statuses))
        message.header.stamp = self._ros.stamp(stamp)
        return message

    def _stamped(self, kind: str, stamp: int) -> Message:
        message = new_message(kind)
        message.header.stamp, message.header.frame_id = self._ros.stamp(stamp), self._map_frame
        return message


def status(part: str, level: str, text: str, values: Mapping[str, Any]) -> Message:
    """`level` is OK, WARN, ERROR or STALE. Nested values get dotted keys."""
    kind = message_class("diagnostic_msgs/DiagnosticStatus")
    pairs = [
        new_message("diagnostic_msgs/KeyValue", key=key, value=value)
        for key, value in _flattened(values, "")
    ]
    return kind(
        level=getattr(kind, level),
        name=f"robot_runtime: {part}",
        message=text,
        hardware_id="robot_runtime",
        values=pairs,
    )


def _flattened(values: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", "" if value is None else str(value)


def _fill(place: Message, turn: Message, pose: Rigid) -> None:
    place.x, place.y, place.z = pose.position
    turn.x, turn.y, turn.z, turn.w = pose.orientation
