"""The recordings to measure on: the test data, or else simulated drives of the same kind."""

from pathlib import Path

from harness import DATA

from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.writer import write_recording

# Each recording's kind of data, and the pipeline for which a stand-in is simulated.
RECORDINGS = {
    "office": ("rendered", "omni-lines"),
    "office-stereo": ("rendered", "stereo-klt"),
    "kitti-0005": ("real", "stereo-odometry"),
    "woods": ("real", "bearings"),
    "mrclam-6/robot2": ("real", "bearings"),
}


class Sources:
    """`mirror` is a recording to use in the place of `office`."""

    def __init__(self, scratch, mirror=None):
        self.scratch = Path(scratch)
        self._given = {"office": Path(mirror).resolve()} if mirror else {}

    def path(self, name):
        if name in self._given or (DATA / name).is_dir():
            return self._given.get(name, DATA / name).resolve()
        if not (folder := self.scratch / f"simulated-{RECORDINGS[name][1]}").exists():
            write_recording(folder, 0, RECORDINGS[name][1])
        return folder

    def label(self, name):
        if name in self._given:
            return f"`{self._given[name].name}`"
        return f"`{name}`, {RECORDINGS[name][0]}" if (DATA / name).is_dir() else "simulated"

    def open(self, name, pipeline=None):
        return open_recording(self.path(name), [f"pipeline={pipeline}"] if pipeline else [])
