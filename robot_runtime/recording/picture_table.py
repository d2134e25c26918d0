"""A recording folder's images.csv, and the files that it names."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from robot_runtime.configuration.schema import EYES
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.recording.pictures import decode_picture
from robot_runtime.recording.table import Table


class PictureTable:
    """One eye of a stereo head may be missing, as the pipeline can do without it for a while."""

    def __init__(self, folder: Path, pipeline: str, cameras: Sequence[str], wheels: bool) -> None:
        """With `wheels`, it may be missing altogether."""
        self._folder = folder
        if (folder / "bearings.csv").exists() and not (folder / "images.csv").exists():
            cure = (
                'Set motion = "wheels"' if pipeline == "bearings" else 'Set pipeline = "bearings"'
            )
            raise InputError(
                f"{folder} has bearings.csv but no images.csv, which the {pipeline} pipeline "
                f"needs. {cure}."
            )
        self.table = table = Table(folder / "images.csv")
        one_eyed = wheels and any(eye in table.names for eye in EYES)
        self._cameras = [c for c in cameras if c in table.names or not (c in EYES and one_eyed)]
        table.require(self._cameras, f"The {pipeline} pipeline needs time,{','.join(cameras)}")
        self._absent: dict[Path, None] = {}

    def times(self) -> Iterator[float]:
        """Of the rows that `images` gives. This checks that their files are there."""
        return (time for time, _, _ in self._rows())

    def damage(self) -> list[str]:
        if not self._absent:
            return []
        first, count = next(iter(self._absent)), len(self._absent)
        return [f"{self.table.path}: {count} of its files are missing, the first being {first}"]

    def images(self) -> Iterator[list[Image]]:
        """The pictures of each row."""
        firsts: dict[str, tuple[tuple[int, ...], str]] = {}
        for time, paths, line in self._rows():
            row = [_read(time, camera, path) for camera, path in paths.items()]
            for image, path in zip(row, paths.values(), strict=True):
                if (pixels := image.pixels) is None:
                    continue
                shape, first_name = firsts.setdefault(image.camera, (pixels.shape, path.name))
                if pixels.shape != shape:
                    raise InputError(
                        f"{path} ({self.table.path.name}, line {line}) has the size "
                        f"{pixels.shape[1]}x{pixels.shape[0]}, but {first_name} has "
                        f"{shape[1]}x{shape[0]}. Give every image the same size."
                    )
            yield row

    def _rows(self) -> Iterator[tuple[float, dict[str, Path], int]]:
        table = self.table
        for line, (time, *names) in table.rows(("time", *self._cameras)):
            paths = {
                camera: self._folder / name.replace("\\", "/")
                for camera, name in zip(self._cameras, names, strict=True)
                if name  # a row may hold only the other cameras' pictures
            }
            present = {camera: path for camera, path in paths.items() if path.is_file()}
            for camera, path in paths.items():
                if camera in present:
                    continue
                if camera not in EYES or not any(eye in present for eye in EYES):
                    raise InputError(
                        f"{table.path}, line {line}: there is no file {str(path)!r}. "
                        "Restore it, or remove the row."
                    )
                self._absent[path] = None
            if present:
                yield table.number(time, line), present, line


def _read(time: float, camera: str, path: Path) -> Image:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Mend that.") from error
    pixels = decode_picture(content)
    return Image(time, camera, pixels, None if pixels is None else content)
