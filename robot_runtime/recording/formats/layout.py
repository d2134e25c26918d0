"""What every outside format offers, and the files that may lie beside any of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.schema import CAMERAS, EYES, Configuration
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import entry
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.recording.formats.frames import Floats
from robot_runtime.recording.log.reader import Run
from robot_runtime.recording.pictures import PictureFiles
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.clocks import Clock, agree
from robot_runtime.recording.tables.imu_table import IMU, add_imu, imu_table
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table
from robot_runtime.recording.tables.wheel_table import add_wheels, is_wheel_table, wheel_table
from robot_runtime.recording.truth import Truth, truth_in

Listing = Callable[[], Iterator[tuple[float, Path]]]  # one camera's stamps and files

_NEEDS = {
    "omni": "one camera's images",
    "left": "a left camera's images",
    "right": "a right camera's images",
    "scan": "laser scans",
    "bearings": "bearings, which only a recording folder or a log holds",
}


class Layout(ABC):
    """One recording. A single camera is `omni`, and a pair is `left` and `right`."""

    def __init__(self, path: Path, source: SourceSettings) -> None:
        self.path, self.source = path, source
        self.folder = path if path.is_dir() else path.parent  # of the files beside it
        self.account = Account()
        self.damage: list[str] = []

    @abstractmethod
    def cameras(self) -> list[str]: ...

    @abstractmethod
    def holds(self) -> str:
        """Its content, in words."""

    @abstractmethod
    def _frames(self, camera: str, damage: list[str]) -> Stream: ...

    def head(self) -> dict[str, Any]:
        """The table [stereo], from its own calibration."""
        raise InputError(
            f"{self.path} holds no calibration of its stereo head. Give --config with a table "
            "[stereo], which `robot-runtime calibrate stereo` can write."
        )

    def settings(self) -> dict[str, Any]:
        """The pipeline that suits it, and what it knows of the table [laser]."""
        return {}

    def imu_mount(self) -> Floats | None:
        """robot_from_imu, if it has an inertial unit and says how that is turned."""
        return None

    def run(self) -> Run | None:
        """The run that it was exported from, if it holds that."""
        return None

    def has(self, configuration: Configuration) -> bool:
        """Whether its own sensors are all that the pipeline needs, but for bearings."""
        wheels = self._has_wheels() or not configuration.needs_wheels
        return wheels and set(configuration.streams) <= {"bearings", *self._held()}

    def mirror(self) -> dict[str, Any]:
        """What it knows of the table [omni]."""
        return {}

    def truth(self) -> Truth | None:
        return truth_in(self.folder, self.account)

    def note_unused(self) -> None:  # noqa: B027 (most keep each sensor in files of its own)
        """What it holds within its files, once all that is wanted has been asked for."""

    def read(self, configuration: Configuration, whole: bool) -> Streams:
        """What the pipeline takes or, if `whole`, all that there is."""
        streams, held = Streams(self.account, self.source.camera_offset), self._held()
        streams.damage = self.damage
        wanted = held if whole else configuration.streams
        table = self._wheel_table()
        wheelless = configuration.needs_wheels and not (table or self._has_wheels())
        if not whole and (wheelless or not set(wanted) <= set(held)):
            raise self.lack(configuration.pipeline, wanted, wheelless)
        cameras = [name for name in CAMERAS if name in wanted]
        agree(([table.clock] if table else []) + self._clocks(cameras))
        if table:
            add_wheels(streams, table)
        elif self._has_wheels():
            streams.add(self._wheels())
        for camera in cameras:
            streams.add(self._frames(camera, streams.damage))
        self._add_more(streams)
        if streams.count and (whole or configuration.imu.use):
            with streams.optional("imu"):
                self._add_imu(streams, ([table.clock] if table else []) + self._clocks(cameras))
        if not streams.count:
            raise InputError(
                f"{self.path} holds {self.holds()}, but no images, odometry or scans. Name a "
                "topic of poses in source.topics.odometry, or record again."
            )
        return streams

    def _held(self) -> list[str]:
        return self.cameras() + ["scan"] * self._has_scans()

    def _has_scans(self) -> bool:
        return False

    def _has_wheels(self) -> bool:
        """Of its own, apart from any CSV file."""
        return False

    def _wheels(self) -> Stream:
        raise NotImplementedError

    def _clocks(self, cameras: Sequence[str]) -> list[Clock]:
        """Those whose unit the wheels may have to settle."""
        return []

    def _add_more(self, streams: Streams) -> None:  # noqa: B027 (most have no more)
        """Whatever else it has."""

    def _add_imu(self, streams: Streams, clocks: Sequence[Clock]) -> None:
        """Its own inertial unit, or else that of a file beside it."""
        names = (f"{self.path.stem}_{IMU}", IMU)
        if path := next(filter(Path.is_file, (entry(self.folder, name) for name in names)), None):
            add_imu(streams, imu_table(path, self.source.topics.imu), clocks)

    def _wheel_table(self) -> Table | None:
        topic = self.source.topics.odometry
        if self.source.odometry:
            return wheel_table(Path(self.source.odometry), topic)
        stem = self.path.stem
        for name in (f"{stem}_odometry.csv", f"{stem}.csv", "odometry.csv", "odom.csv"):
            path = entry(self.folder, name)
            if path.is_file() and ("odom" in name or is_wheel_table(path)):
                if not self._has_wheels():
                    return wheel_table(path, topic)
                self.account.files.add(path)
                self.account.unused.append(
                    f"{path}, as the recording has wheels: --odometry takes it"
                )
        return None

    def lack(self, pipeline: str, wanted: Sequence[str], wheels: bool) -> InputError:
        """The refusal of a pipeline that wants cameras, or `wheels`, that are not there."""
        lacking, cures = [_NEEDS[name] for name in wanted if name not in self._held()], []
        if wheels:
            lacking = [*lacking, "odometry"]
            cures.append("give the wheels as a CSV file in source.odometry")
        if set(EYES) <= set(self.cameras()) and "left" not in wanted:
            cures.append('set pipeline = "stereo-odometry"')
        if not wheels and not self.cameras() and pipeline != "wheels":
            cures.append("follow the wheels alone with --set pipeline=wheels")
        cures.append("take out what it has with `robot-runtime export --format folder`")
        return InputError(
            f"{self.path} holds {self.holds()}. It lacks what the {pipeline} "
            f"pipeline needs: {' and '.join(lacking)}. Record that too, or {', or '.join(cures)}."
        )


def listed_frames(name: Path, camera: str, listing: Listing, damage: list[str]) -> Stream:
    """Files that are listed but absent are passed over, as data sets are often cut down."""
    absent, first_absent = 0, None
    for _, path in listing():
        if not path.is_file():
            absent, first_absent = absent + 1, first_absent or path

    def present() -> Iterator[tuple[float, Path]]:
        return (frame for frame in listing() if not absent or frame[1].is_file())

    def rows() -> Iterator[list[Image]]:
        files = PictureFiles()
        return ([files.read(time, camera, path)] for time, path in present())

    stamps = survey(lambda: (time for time, _ in present()))
    if absent:
        missing = f"{name}: {absent} of its files are missing, the first being {first_absent}"
        if stamps.span is None:
            raise InputError(f"{missing}. Restore them.")
        damage.append(missing)
    return Stream(str(name), "image", rows, stamps)
