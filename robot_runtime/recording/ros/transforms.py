"""What a bag's TF tree says: where a sensor is mounted, and where the wheels think they are."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from robot_runtime.configuration.cameras.rigid import inverse, pose_matrix
from robot_runtime.recording.formats.frames import Floats
from robot_runtime.recording.ros import types
from robot_runtime.recording.ros.bag_files import BagFiles, Topic

BASES = ("base_link", "base_footprint")
STILL = 1e-3  # m, and of a quaternion, by which a fixed link's numbers may vary

_Link = tuple[str, Floats, str]  # the parent, the parent from the child, and the topic


class Mounts:
    """The links that never move: those of /tf_static, and those that ROS 1 repeats on /tf."""

    def __init__(self, bag: BagFiles, base: str | None) -> None:
        """`base` is the frame that the wheels follow, if they say."""
        self._bag, self._base = bag, (base or "").strip("/")
        self.used: set[str] = set()  # topics

    def robot_from(self, frame: str) -> Floats | None:
        frame = frame.strip("/")
        found = self._through(self._static, frame)
        return self._through(self._repeated | self._static, frame) if found is None else found

    @functools.cached_property
    def _static(self) -> dict[str, _Link]:
        return self._links(static=True)

    @functools.cached_property
    def _repeated(self) -> dict[str, _Link]:
        return self._links(static=False)

    def _links(self, static: bool) -> dict[str, _Link]:
        """By child. Of static transforms the last counts, as it does in tf."""
        seen: dict[str, tuple[str, tuple[float, ...], str]] = {}
        moving = set()
        for topic in self._bag.topics.values():
            if topic.kind not in types.TRANSFORMS or topic.name.endswith("tf_static") != static:
                continue
            for _, each in _transforms(self._bag, topic):
                p, q = each.transform.translation, each.transform.rotation
                child, parent = each.child_frame_id.strip("/"), each.header.frame_id.strip("/")
                link = parent, (p.x, p.y, p.z, q.x, q.y, q.z, q.w), topic.name
                if static or child not in seen:
                    seen[child] = link
                elif parent != seen[child][0] or math.dist(link[1], seen[child][1]) > STILL:
                    moving.add(child)
        return {
            child: (parent, pose_matrix(numbers[:3], numbers[3:]), name)
            for child, (parent, numbers, name) in seen.items()
            if child not in moving
            and math.isfinite(sum(numbers))
            and math.hypot(*numbers[3:]) > 0.5
        }

    def _through(self, links: dict[str, _Link], frame: str) -> Floats | None:
        """The base need not be above the frame: both may hang from a third."""
        root, root_from_frame, topics = _to_root(links, frame)
        names = [frame, *links, *(parent for parent, _, _ in links.values())]
        bases = (name for base in BASES for name in names if name.rpartition("/")[2] == base)
        for base in filter(None, (self._base, *bases)):
            base_root, root_from_base, more = _to_root(links, base)
            if base_root == root:
                self.used |= topics | more
                return inverse(root_from_base) @ root_from_frame
        return None


def _to_root(links: dict[str, _Link], frame: str) -> tuple[str, Floats, set[str]]:
    root_from_frame, topics, left = np.eye(4), set(), dict(links)
    while frame in left:  # each is taken once, so a loop ends
        frame, parent_from_child, topic = left.pop(frame)
        root_from_frame = parent_from_child @ root_from_frame
        topics.add(topic)
    return frame, root_from_frame, topics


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
