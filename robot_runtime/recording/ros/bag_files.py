"""A bag of one file or several, and what one pass over it finds."""

import re
import shutil
import struct
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import zstandard

from robot_runtime.errors import InputError
from robot_runtime.recording.limits import ZSTD_MARK, inflate
from robot_runtime.recording.ros.containers import Message, open_container
from robot_runtime.recording.tables.stamps import Stamps, Survey

MOST_LISTED = 30  # topics in a message
_PART = re.compile(r"[-_\d]*_\d+(\.\w+)(?:\.active|\.zstd)?$")  # how a split bag's files end


@dataclass
class Topic:
    """Its stamps are those of its headers, unless its publisher left them all at zero."""

    name: str
    kind: str
    by_header: Survey = field(default_factory=Survey)
    by_arrival: Survey = field(default_factory=Survey)
    stamped: bool = False

    @property
    def count(self) -> int:
        return self.by_arrival.count

    def time_of(self, message: Message) -> float:
        return _header_time(message) if self.stamped else message.received / 10**9

    def __str__(self) -> str:
        return f"{self.name} ({self.kind}, {self.count} message{'s' * (self.count != 1)})"


class BagFiles:
    """The parts of one bag, in order."""

    def __init__(self, path: Path, files: Sequence[Path]) -> None:
        self.path = path
        self.damage: list[str] = []
        self.files = [*files, path / "metadata.yaml"]
        # `ros2 bag play` leaves an unpacked copy beside a compressed file.
        files = [f for f in files if f.suffix != ".zstd" or f.with_suffix("") not in files]
        if len({_PART.sub(r"\1", file.name) for file in files}) > 1:
            names = ", ".join(file.name for file in files[:MOST_LISTED])
            raise InputError(f"{path} holds several bags: {names}. Give one of them.")
        self._parts = [open_container(self._unpacked(f), f, self.damage) for f in files]
        self.topics: dict[str, Topic] = {}
        for message in self.messages():
            name, kind, encoding = message.channel
            if (name, encoding) == ("log/start", "msgpack"):
                raise InputError(f"{path} is one segment of a log. Give its run's folder.")
            if (topic := self.topics.get(name)) is None:
                known = encoding in ("cdr", "ros1")
                topic = self.topics[name] = Topic(name, kind if known else f"{encoding} {kind}")
            topic.by_header.add(time := _header_time(message))
            topic.by_arrival.add(message.received / 10**9)
            topic.stamped |= time > 0
        if not self.topics:
            reason = f" ({self.damage[0]})" if self.damage else ""
            raise InputError(f"{path} holds no messages{reason}. Record again.")

    def messages(self, topic: str | None = None) -> Iterator[Message]:
        for part in self._parts:
            for message in part.messages(topic):
                if message.channel.encoding == "cdr" and message.content.startswith(ZSTD_MARK):
                    try:
                        content = inflate(
                            message.content, "zstd", None, f"a message in {self.path}"
                        )
                    except ValueError:
                        content = b""
                    message = message._replace(content=content)
                yield message

    def stamps(self, topic: Topic) -> Stamps:
        survey = topic.by_header if topic.stamped else topic.by_arrival
        return survey.verdict(lambda: map(topic.time_of, self.messages(topic.name)))

    def _unpacked(self, file: Path) -> Path:
        """A file that was compressed whole can only be read from a copy."""
        if file.suffix != ".zstd":
            return file
        folder = tempfile.mkdtemp(prefix="robot-runtime-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        copy, most = Path(folder) / file.stem, shutil.disk_usage(folder).free // 2
        with file.open("rb") as packed, copy.open("wb") as unpacked:
            reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
            try:
                while piece := reader.read(1 << 20):
                    unpacked.write(piece)
                    if unpacked.tell() > most:
                        raise InputError(
                            f"{file} is too large to unpack in {Path(folder).parent}: the limit is "
                            f"half of the free space, {most // 10**6:,} MB. Set TMPDIR "
                            "to a larger disk, or unpack it with `zstd -d`."
                        )
            except zstandard.ZstdError:
                self.damage.append(f"{file}: cut short or damaged")
        return copy


def listed(topics: Sequence[Topic]) -> str:
    more = len(topics) - MOST_LISTED
    return ", ".join(map(str, topics[:MOST_LISTED])) + (f" and {more} more" if more > 0 else "")


def _header_time(message: Message) -> float:
    """It follows ROS 1's sequence number, or CDR's four opening bytes. NaN if there is none."""
    content, ros1 = message.content, message.channel.encoding == "ros1"
    if len(content) < 12:
        return float("nan")
    layout = "<II" if ros1 else "<iI" if content[1] & 1 else ">iI"
    seconds, nanoseconds = struct.unpack_from(layout, content, 4)
    return float((seconds * 10**9 + nanoseconds) / 10**9)
