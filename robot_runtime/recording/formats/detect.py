"""Tells the format of a recording from its names. A reader is imported only when it is used."""

import importlib
import itertools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from robot_runtime.configuration.schema import CAMERAS
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import entry
from robot_runtime.recording.formats.carmen_lines import is_carmen
from robot_runtime.recording.formats.layout import Layout

BAGS = (".bag", ".bag.active", ".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
BAG_MARKS = (b"#ROSBAG V", b"\x89MCAP", b"SQLite format 3")
RAW_VIDEOS = (".mjpeg", ".mjpg", ".h264", ".h265")  # which have no clock
VIDEOS = (".mp4", ".avi", ".mkv", ".mov", ".webm", ".m4v", ".mpg", ".mpeg", ".wmv", *RAW_VIDEOS)
PICTURES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".pnm", ".bmp", ".tif", ".tiff", ".webp")
PICTURE_FOLDERS = ("images", "image", "frames", "rgb", "cam0", "camera", "data", "img")
_MASK = re.compile(r"-mask(-\d{1,3})?\.png$")
STAMPED = "stamped_pictures.StampedPictures"

Opener = Callable[[SourceSettings], Layout]


def detect(path: Path) -> Opener | None:
    """None for a recording folder, and for what is no recording."""
    if path.is_file():
        if path.name == "metadata.yaml":
            return detect(path.parent)
        with path.open("rb") as file:
            marked = file.read(16).startswith(BAG_MARKS)
        if marked or path.name.lower().endswith(BAGS):
            return _reader("bag.Bag", path, [path])
        if path.suffix.lower() in VIDEOS:
            return _reader("video.Video", path, [path])
        return _reader("carmen.Carmen", path) if is_carmen(path) else None
    if not path.is_dir() or is_recording_folder(path):
        return None
    if any((path / root / "cam0" / "data.csv").exists() for root in ("mav0", ".")):
        return _reader("euroc.Euroc", path)
    if any((path / f"image_{n}").is_dir() for n in ("00", "02", "0", "2")):
        return _reader("kitti.Kitti", path)
    if bags := _files(path, BAGS):
        return _reader("bag.Bag", path, bags)
    # Pictures come first, as a video beside them is mostly made from them.
    folders = {name: entry(path, name) for name in CAMERAS if _has_pictures(entry(path, name))}
    if _has_pictures(path / "cam0") and _has_pictures(path / "cam1"):
        return _reader(STAMPED, path, {"left": path / "cam0", "right": path / "cam1"})
    if "omni" not in folders:
        places = [entry(path, name) for name in PICTURE_FOLDERS] + [path] * (not folders)
        folders |= {"omni": one} if (one := next(filter(_has_pictures, places), None)) else {}
    if folders:
        return _reader(STAMPED, path, folders)
    return _reader("video.Video", path, videos) if (videos := _files(path, VIDEOS)) else None


def is_recording_folder(path: Path) -> bool:
    return any(entry(path, name).exists() for name in ("images.csv", "bearings.csv"))


def picture_names(folder: Path) -> Iterator[str]:
    """Without the masks that `calibrate drive` leaves."""
    return (name for name in names_ending(folder, PICTURES) if not _MASK.search(name))


def _reader(name: str, path: Path, *more: object) -> Opener:
    def opener(source: SourceSettings) -> Layout:
        module, _, kind = name.partition(".")
        reader = getattr(importlib.import_module(f"{__package__}.{module}"), kind)
        layout: Layout = reader(path, source, *more)
        return layout

    return opener


def names_ending(folder: Path, endings: tuple[str, ...]) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for each in entries:
            if each.name.lower().endswith(endings) and each.name[0] != "." and each.is_file():
                yield each.name


def _files(folder: Path, endings: tuple[str, ...]) -> list[Path]:
    """With part 10 after part 9."""
    names = sorted(names_ending(folder, endings), key=lambda name: (len(name), name))
    return [folder / name for name in names]


def _has_pictures(folder: Path) -> bool:
    """A mask or two do not make a recording."""
    numbered = (name for name in picture_names(folder) if re.search(r"\d.*\.", name))
    return folder.is_dir() and len(list(itertools.islice(numbered, 2))) == 2
