"""A bag that `export` wrote holds the run itself, beside its standard messages.

Those round stamps and angles, lose the order of arrival, and have no place for bearings, faults or
settings. So two more topics hold msgpack maps as the log's, less the pictures.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from robot_runtime.errors import InputError
from robot_runtime.messages import Sample
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.reader import MALFORMED
from robot_runtime.recording.ros import types
from robot_runtime.recording.ros.bag_files import BagFiles
from robot_runtime.recording.ros.containers import Message
from robot_runtime.recording.ros.sensors import Camera
from robot_runtime.telemetry.codec import Body, unpack

START, INPUT, TRUTH = "/robot_runtime/start", "/robot_runtime/input", "/ground_truth"


def picture_topic(camera: str) -> str:
    return f"/{camera}/image/compressed"


class ExportedRun:
    """Reads like a `LogReader`."""

    def __init__(self, bag: BagFiles) -> None:
        self._bag, self._done = bag, 0
        self.damage = bag.damage
        try:
            start = _body(next(bag.messages(START)))
            if start["format"] > log_format.FORMAT:
                raise InputError(f"{bag.path} is from a later release. Upgrade robot-runtime.")
            self.settings: dict[str, Any] = dict(start["settings"])
            self.mask = log_format.picture_from(start["mask"])[0]
            self._map = bytes(start["map"]) if start["map"] else None
        except MALFORMED as error:
            raise InputError(f"{bag.path}: {START} is damaged. Export it again.") from error

    @property
    def map_setting(self) -> object:
        table = self.settings.get("map")
        return table.get("load") if isinstance(table, dict) else None

    def starting_map(self) -> tuple[Path, bytes] | None:
        return (self._bag.path, self._map) if self._map else None

    def progress(self) -> float:
        return self._done / self._bag.topics[INPUT].count

    def samples(self) -> Iterator[Sample]:
        pictures: dict[str, _Pictures] = {}
        for done, message in enumerate(self._bag.messages(INPUT)):
            self._done = done
            try:
                body = _body(message)
                if "camera" in body and "picture" not in body:
                    camera = str(body["camera"])
                    if camera not in pictures:
                        pictures[camera] = _Pictures(self._bag, camera)
                    yield pictures[camera].at(float(body["time"]), message.received)
                else:
                    yield log_format.sample_from(str(body["topic"]), body)[0]
            except MALFORMED:
                if (problem := f"{self._bag.path}: {INPUT} is damaged") not in self.damage:
                    self.damage.append(problem)


class _Pictures:
    """Each was written at the same moment as its input. One that was filtered out is corrupt."""

    def __init__(self, bag: BagFiles, camera: str) -> None:
        self._camera = Camera(camera, f"{picture_topic(camera)} in {bag.path}")
        self._messages = bag.messages(picture_topic(camera))
        self._next = next(self._messages, None)

    def at(self, time: float, received: int) -> Sample:
        while self._next and self._next.received < received:
            self._next = next(self._messages, None)
        if not self._next or self._next.received > received:
            return self._camera.image(time, None)
        message, self._next = self._next, next(self._messages, None)
        return self._camera.image(time, types.decode(message))


def _body(message: Message) -> Body:
    if (decoded := types.decode(message)) is None or message.channel.kind != types.BYTES:
        raise ValueError("not bytes")
    return unpack(decoded.data.tobytes())
