"""Which of a bag's topics each sensor is."""

import difflib
import itertools
import re
from collections.abc import Sequence

from robot_runtime.configuration.schema import CAMERAS, EYES
from robot_runtime.configuration.service import TopicSettings
from robot_runtime.errors import InputError
from robot_runtime.recording.ros import types
from robot_runtime.recording.ros.bag_files import BagFiles, Topic, listed
from robot_runtime.recording.tables.columns import wheels_first

_KINDS = {  # those that are found, then those that must be named
    **dict.fromkeys(CAMERAS, ((types.IMAGE, types.COMPRESSED), ())),
    "odometry": (
        (types.ODOMETRY,),
        (types.POSE, types.UNSURE_POSE, types.TWIST, *types.TRANSFORMS),
    ),
    "scan": ((types.SCAN,), ()),
    "imu": ((types.IMU,), ()),
}
_SIDES = {
    "left": re.compile(r"left|cam(era)?_?0|infra1", re.IGNORECASE),
    "right": re.compile(r"right|cam(era)?_?1|infra2", re.IGNORECASE),
}
_NOT_A_VIEW = re.compile(r"depth|disparity", re.IGNORECASE)


def _shared_letters(one: str, other: str) -> int:
    pairs = zip(one, other, strict=False)
    return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))


class Topics:
    """A sensor with several candidates is refused only when it is asked for."""

    def __init__(self, bag: BagFiles, settings: TopicSettings) -> None:
        self._bag = bag
        names = settings.model_dump(exclude_none=True)
        named = {sensor: [self._named(sensor, name)] for sensor, name in names.items()}
        found = {sensor: self.of_kind(*kinds) for sensor, (kinds, _) in _KINDS.items()}
        taken = [topics[0] for topics in named.values()]
        self._pictures = pictures = [t for t in found["omni"] if self._is_a_view(t)]
        free = [topic for topic in pictures if topic not in taken]
        for eye in EYES:
            found[eye] = named.get(eye) or [t for t in free if _SIDES[eye].search(t.name)]
        if not all(found[eye] for eye in EYES) or found["left"] == found["right"]:
            found |= {eye: [] for eye in EYES}
        sided = [t for t in free if any(side.search(t.name) for side in _SIDES.values())]
        found["omni"] = [t for t in free if not (found["left"] and t in sided)]
        self.candidates = found | named

    def of_kind(self, *kinds: str) -> list[Topic]:
        return [topic for topic in self._bag.topics.values() if topic.kind in kinds]

    def choose(self, sensor: str) -> Topic:
        if len(self.candidates[sensor]) != 1:
            raise self.unclear(sensor)
        return self.candidates[sensor][0]

    def could_be(self, camera: str) -> bool:
        """Whether naming a topic would give this camera."""
        return len(self._pictures) > 1 and not self.candidates[camera]

    def unclear(self, sensor: str, among: Sequence[Topic] = ()) -> InputError:
        topics = among or self.candidates[sensor] or self._pictures
        names = [topic.name for topic in topics]
        which, name = (
            ("the wheels' own", wheels_first(names)[0])
            if sensor == "odometry"
            else ("one", names[0])
        )
        return InputError(
            f"{self._bag.path} has several topics that could be {sensor}: {listed(topics)}. Name "
            f"{which}, as with --set source.topics.{sensor}={name}."
        )

    def camera_info(self, camera: str) -> Topic | None:
        """The one whose name begins most like that of the camera's images."""
        name = self.choose(camera).name
        infos = self.of_kind(types.CAMERA_INFO)
        shared = [_shared_letters(name, info.name) for info in infos]
        best = [info for info, n in zip(infos, shared, strict=True) if n == max(shared)]
        return best[0] if len(best) == 1 else None

    def _is_a_view(self, topic: Topic) -> bool:
        """Not a depth map, nor the compressed twin of a topic that is whole."""
        twin = self._bag.topics.get(topic.name.removesuffix("/compressed"), topic)
        if twin is not topic and twin.kind == types.IMAGE and twin.count >= 0.9 * topic.count:
            return False
        return not _NOT_A_VIEW.search(topic.name)

    def _named(self, sensor: str, name: str) -> Topic:
        fitting: Sequence[Topic] = self.of_kind(*_KINDS[sensor][0], *_KINDS[sensor][1])
        for topic in fitting:
            if topic.name.strip("/") == name.strip("/"):
                return topic
        close = difflib.get_close_matches(name, [topic.name for topic in fitting], 1)
        raise InputError(
            f"source.topics.{sensor}: {self._bag.path} has no {_KINDS[sensor][0][0]} on {name}. It "
            f"holds {listed(list(self._bag.topics.values()))}. "
            + (f"Change it to {close[0]}." if close else "Name one of those, or none.")
        )
