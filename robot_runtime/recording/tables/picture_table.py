"""A recording folder's images.csv, and the files that it names."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.text import entry, locate
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.recording.pictures import PictureFiles
from robot_runtime.recording.tables.table import Table


class PictureTable:
    """One eye of a stereo head may be missing, as the pipeline can do without it for a while."""

    def __init__(self, folder: Path, pipeline: str, cameras: Sequence[str], wheels: bool) -> None:
        """With `wheels`, it may be missing altogether."""
        self._folder = folder
        index = entry(folder, "images.csv")
        if entry(folder, "bearings.csv").exists() and not index.exists():
            cure = (
                'Set motion = "wheels"' if pipeline == "bearings" else 'Set pipeline = "bearings"'
            )
            raise InputError(
                f"{folder} has bearings.csv but no images.csv, which the {pipeline} pipeline "
                f"needs. {cure}."
            )
        self.table = table = Table(index)
        one_eyed = wheels and any(eye in table.names for eye in EYES)
        self._cameras = [c for c in cameras if c in table.names or not (c in EYES and one_eyed)]
        table.require(self._cameras, f"The {pipeline} pipeline needs time,{','.join(cameras)}")
        self._absent, self._first_absent = 0, folder
        self.folders: set[Path] = set()
        """Those that hold the pictures. Known once `times` has been read."""

    def times(self) -> Iterator[float]:
        """Of the rows that `images` gives. This checks that their files are there."""
        return (time for time, _, _ in self._rows())

    def damage(self) -> list[str]:
        if not self._absent:
            return []
        first, count = self._first_absent, self._absent
        return [f"{self.table.path}: {count} of its files are missing, the first being {first}"]

    def images(self) -> Iterator[list[Image]]:
        """The pictures of each row."""
        files = PictureFiles()
        for time, paths, line in self._rows():
            listed = f" ({self.table.path.name}, line {line})"
            yield [files.read(time, camera, path, listed) for camera, path in paths.items()]

    def _rows(self) -> Iterator[tuple[float, dict[str, Path], int]]:
        table, first, absent = self.table, None, 0
        for line, (time, *names) in table.rows(("time", *self._cameras)):
            paths = {
                camera: self._path(name)
                for camera, name in zip(self._cameras, names, strict=True)
                if name  # a row may hold only the other cameras' pictures
            }
            # pathlib's test raises for a name that is too long.
            present = {c: path for c, path in paths.items() if os.path.isfile(path)}  # noqa: PTH113
            for camera, path in paths.items():
                if camera in present:
                    continue
                if camera not in EYES or not any(eye in present for eye in EYES):
                    raise InputError(
                        f"{table.path}, line {line}: there is no file {str(path)!r}. "
                        "Restore it, or remove the row."
                    )
                first, absent = first or path, absent + 1
            self.folders.update(path.parent for path in present.values())
            if present:
                yield table.stamp(time, line), present, line
        self._first_absent, self._absent = first or self._folder, absent

    def _path(self, name: str) -> Path:
        path = self._folder / name.replace("\\", "/")
        return path if os.path.isfile(path) else locate(self._folder, name) or path  # noqa: PTH113
