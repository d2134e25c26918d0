"""Standard ROS messages, to and from bytes, by rosbags."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from robot_runtime.recording.ros.containers import Message

IMAGE, COMPRESSED = "sensor_msgs/Image", "sensor_msgs/CompressedImage"
CAMERA_INFO, SCAN, TF = "sensor_msgs/CameraInfo", "sensor_msgs/LaserScan", "tf2_msgs/TFMessage"
ODOMETRY, TWIST = "nav_msgs/Odometry", "geometry_msgs/TwistStamped"
POSE, UNSURE_POSE = "geometry_msgs/PoseStamped", "geometry_msgs/PoseWithCovarianceStamped"
BYTES, POINTS = "std_msgs/UInt8MultiArray", "sensor_msgs/PointCloud2"
IMU = "sensor_msgs/Imu"
TRANSFORMS = (TF, "tf/tfMessage")


@functools.cache
def store(ros1: bool) -> Typestore:
    """These messages have not changed from one distribution to the next."""
    types = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if full_name(TF) not in types.types:
        definition = "geometry_msgs/TransformStamped[] transforms"
        types.register(get_types_from_msg(definition, full_name(TF)))
    return types


def full_name(kind: str) -> str:
    return (TF if kind in TRANSFORMS else kind).replace("/", "/msg/")


def decode(message: Message) -> Any:
    """None for one that is malformed."""
    ros1 = message.channel.encoding == "ros1"
    read = store(ros1).deserialize_ros1 if ros1 else store(ros1).deserialize_cdr
    try:
        return read(message.content, full_name(message.channel.kind))
    except Exception:  # whatever generated code meets in wrong bytes
        return None


def encode(kind: str, fields: Mapping[str, Any], ros1: bool) -> bytes:
    """Fields that are left out are zero. An inner message is a mapping, or its values in order."""
    types, name = store(ros1), full_name(kind)
    write = types.serialize_ros1 if ros1 else types.serialize_cdr
    return bytes(write(_built(types, name, fields), name))


def _built(types: Typestore, name: str, given: Any) -> Any:
    fields: Any = types.fielddefs[name][1]
    if not isinstance(given, Mapping):
        given = {field: value for (field, _), value in zip(fields, given, strict=True)}
    values: list[Any] = []
    for field, (node, detail) in fields:
        value = given.get(field.lower())  # ROS 1's CameraInfo has capitals
        if node == Nodetype.BASE:
            values.append(("" if detail[0] == "string" else 0) if value is None else value)
        elif node == Nodetype.NAME:
            values.append(_built(types, detail, {} if value is None else value))
        elif detail[0][0] == Nodetype.NAME:
            values.append([_built(types, detail[0][1], each) for each in value or ()])
        elif isinstance(value, bytes):
            values.append(np.frombuffer(value, np.uint8))
        else:
            blank = np.zeros(detail[1] if node == Nodetype.ARRAY else 0)
            values.append(np.asarray(blank if value is None else value, detail[0][1][0]))
    return types.types[name](*values)
