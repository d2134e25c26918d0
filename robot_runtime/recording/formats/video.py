"""A video file, or left and right ones, with the wheels in a CSV file."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np

from robot_runtime.configuration.schema import CAMERAS
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.recording.formats.detect import RAW_VIDEOS
from robot_runtime.recording.formats.layout import Layout
from robot_runtime.recording.formats.stamp_list import check_count, find_stamp_list, listed_times
from robot_runtime.recording.limits import check_pixels
from robot_runtime.recording.streams import Stream
from robot_runtime.recording.tables.clocks import Clock
from robot_runtime.recording.tables.stamps import Stamps, survey

os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # damage is reported, not printed


class Video(Layout):
    """Frames take their stamps from a list beside the file, or else from the video's clock."""

    def __init__(self, path: Path, source: SourceSettings, files: Sequence[Path]) -> None:
        # One file in a folder lends its name to the files beside it, as it would alone.
        super().__init__(files[0] if len(files) == 1 else path, source)
        self._files = {file.stem.lower(): file for file in files}
        if len(files) == 1:
            self._files = {"omni": files[0]}
        elif not self._files.keys() <= set(CAMERAS):
            raise InputError(
                f"{path} holds several videos: {', '.join(file.name for file in files)}. Give one "
                "of them, or call a stereo head's left and right."
            )
        self._lists = {c: find_stamp_list(self.folder, f.stem) for c, f in self._files.items()}

    def cameras(self) -> list[str]:
        return list(self._files)

    def holds(self) -> str:
        return "video alone, with no odometry.csv beside it"

    def _clocks(self, cameras: Sequence[str]) -> list[Clock]:
        return [table.clock for camera in cameras if (table := self._lists[camera])]

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        path, table = self._files[camera], self._lists[camera]
        if not table and path.suffix.lower() in RAW_VIDEOS:
            raise InputError(
                f"{path} is a bare stream, which has no clock. Add {path.stem}.txt with one stamp "
                "a line."
            )
        count, seconds, claimed = _measure(path)
        if count < 0.95 * claimed - 2:
            damage.append(f"{path} may be cut short: it has {count} frames and claims {claimed}")
        if table:
            damage += check_count(table, count, path)

        def rows() -> Iterator[list[Image]]:
            times, done = listed_times(table) if table else None, 0
            with _opened(path) as video:
                while (picture := video.read()[1]) is not None:
                    done += 1
                    time = next(times, None) if times else video.get(cv2.CAP_PROP_POS_MSEC) / 1e3
                    if time is None:
                        return
                    grey = np.asarray(cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY), np.uint8)
                    yield [Image(round(time, 9), camera, grey)]
            problem = f"{path} is damaged: only {done} of its {count} frames decode"
            if done < count - 2 and problem not in damage:
                damage.append(problem)

        self.account.files.add(path)
        if table:
            stamps = survey(lambda: listed_times(table))
            table.account_for(self.account)
            return Stream(f"{path} by {table.path.name}", "image", rows, stamps)
        self.account.assumed.append(
            f"{path} begins at {self.source.camera_offset:g} s (source.camera_offset) and keeps "
            f"its nominal rate: {path.stem}.txt, with one stamp a line, would say"
        )
        return Stream(str(path), "image", rows, Stamps(set(), (0.0, seconds), count))


def _measure(path: Path) -> tuple[int, float, int]:
    """Its frames, its seconds, and the frames that its header claims. Nothing is decoded."""
    with _opened(path) as video:
        claimed, rate = int(video.get(cv2.CAP_PROP_FRAME_COUNT)), video.get(cv2.CAP_PROP_FPS)
        video.set(cv2.CAP_PROP_FORMAT, -1)
        count = sum(1 for _ in iter(video.grab, False))
    if not count:
        raise InputError(f"{path} has no frames. Record again.")
    return count, max(count, claimed) / rate if rate > 0 else 0.0, claimed


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[cv2.VideoCapture]:
    # Absolute, so that no name is taken for a protocol.
    video = cv2.VideoCapture(str(path.absolute()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    try:
        if not video.isOpened():
            raise InputError(
                f"{path} is not a whole video that OpenCV can read. Convert it to H.264 or MJPEG."
            )
        video.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # the centre is in the sensor's pixels
        width, height = video.get(cv2.CAP_PROP_FRAME_WIDTH), video.get(cv2.CAP_PROP_FRAME_HEIGHT)
        check_pixels(int(width), int(height), path)
        yield video
    finally:
        video.release()
