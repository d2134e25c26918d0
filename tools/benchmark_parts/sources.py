"""The recordings to measure on: the test data, or else simulated drives of the same kind."""

import contextlib
import tempfile
from pathlib import Path

import cv2
from harness import Drive, rendered
from support import DATA

# Each recording's kind of data, and the pipeline for which a stand-in is simulated.
RECORDINGS = {
    "office": ("rendered", "omni-lines"),
    "house-field": ("rendered", "omni-lines"),
    "office-stereo": ("rendered", "stereo-klt"),
    "kitti-0005": ("real", "stereo-odometry"),
    "woods": ("real", "bearings"),
    "mrclam-6/robot2": ("real", "bearings"),
}


class Sources:
    """What each part is given. `mirror` is a recording to use in place of the mirror ones."""

    def __init__(self, scratch, mirror=None):
        self.scratch = scratch
        self._given = dict.fromkeys(("office", "house-field"), mirror.resolve()) if mirror else {}

    def path(self, name):
        if name in self._given:
            return self._given[name]
        return (DATA / name).resolve() if (DATA / name).is_dir() else rendered(RECORDINGS[name][1])

    def simulated_mirror(self):
        return self._given.get("office") or rendered("omni-lines")

    def label(self, name):
        if name in self._given:
            return f"`{self._given[name].name}`"
        return f"`{name}`, {RECORDINGS[name][0]}" if (DATA / name).is_dir() else "simulated"

    def drive(self, name, *overrides):
        return Drive.recorded(self.path(name), *overrides)


@contextlib.contextmanager
def opened_sources(mirror):
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        yield Sources(Path(scratch), mirror)
