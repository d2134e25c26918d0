"""What a bag's TF tree says: where a camera is mounted, and where the wheels think they are."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robot_runtime.recording.formats.frames import Floats, pose_matrix
from robot_runtime.recording.ros import types
from robot_runtime.recording.ros.bag_files import BagFiles, Topic

BASES = ("base_link", "base_footprint")


def robot_from(bag: BagFiles, frame: str) -> Floats | None:
    """By the static transforms alone."""
    parents: dict[str, Any] = {}
    for topic in bag.topics.values():
        if topic.kind in types.TRANSFORMS and topic.name.endswith("tf_static"):
            parents |= {each.child_frame_id.strip("/"): each for _, each in _transforms(bag, topic)}
    result, frame = np.eye(4), frame.strip("/")
    while frame.rpartition("/")[2] not in BASES:
        if (link := parents.pop(frame, None)) is None:
            return None
        p, q = link.transform.translation, link.transform.rotation
        try:
            result = pose_matrix((p.x, p.y, p.z), (q.x, q.y, q.z, q.w)) @ result
        except ValueError:
            return None
        frame = link.header.frame_id.strip("/")
    return result if np.isfinite(result).all() else None


def wheel_transforms(bag: BagFiles, topic: Topic) -> Iterator[tuple[float, Any]]:
    """Those from odom to the robot's base, with their stamps."""
    base = None
    for time, each in _transforms(bag, topic):
        parent, child = each.header.frame_id, each.child_frame_id
        if parent.rpartition("/")[2].startswith("odom") and child.rpartition("/")[2] in BASES:
            base = base or child
            if child == base:
                yield time, each


def _transforms(bag: BagFiles, topic: Topic) -> Iterator[tuple[float, Any]]:
    for message in bag.messages(topic.name):
        for each in getattr(types.decode(message), "transforms", ()):
            stamp = each.header.stamp
            yield (stamp.sec * 10**9 + stamp.nanosec) / 10**9, each
