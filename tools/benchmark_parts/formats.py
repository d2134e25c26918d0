"""The peak memory of reading each format, for one minute and for ten."""

import shutil

import cv2
from format_writers import MIRROR, STEREO, listed
from harness import heading, row, script_megabytes
from support import DATA

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.messages import Image, Odometry

START, SECONDS = 1_700_000_000, 60
OPENING = "import pathlib, sys\npath = pathlib.Path(sys.argv[1])\n"
READ = f"""{OPENING}from robot_runtime.recording.source import open_recording
for _ in open_recording(path).samples(): pass"""
EXPORT = f"""{OPENING}from robot_runtime.cli.export import export
export(path, path.with_name("out.mcap"))"""


def formats(sources):
    scratch = sources.scratch
    pixels = cv2.resize(cv2.imread(str(DATA / "office/images/00000.jpg"), 0), (320, 240))
    file = cv2.imencode(".jpg", pixels)[1].tobytes()
    rig = StereoSettings(focal=160, centre=(159.5, 119.5), baseline=0.1)

    def write(name, seconds):
        times = [START + n * 2 / 15 for n in range(seconds * 15 // 2)]
        if name in STEREO:
            pairs = [
                Image(time, side, pixels, file) for time in times for side in ("left", "right")
            ]
            truth = [[time, 0, 0, 0, 0, 0, 0, 1] for time in times]
            return STEREO[name](scratch / "one/set", pairs, rig, truth)
        samples = [Odometry(START + n / 25, n / 50, 0.0, 0.0) for n in range(seconds * 25)]
        samples += [Image(time, "omni", pixels, file) for time in times]
        samples.sort(key=lambda sample: sample.time)
        return MIRROR.get(name, listed)(scratch / "one/drive", samples)

    heading("Job", "1 minute, MB", "10 minutes, MB")
    for name in ("Recording folder", *MIRROR, *STEREO, "export"):
        peaks = []
        for seconds in (SECONDS, 10 * SECONDS):
            (scratch / "one").mkdir()
            peaks.append(
                script_megabytes(EXPORT if name == "export" else READ, write(name, seconds))
            )
            shutil.rmtree(scratch / "one")
        row(name, *(f"{peak:.1f}" for peak in peaks))
