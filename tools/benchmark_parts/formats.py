"""For docs/reference/experiments.md: `python tools/formats.py [memory] [replay]`."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
from harness import DATA, heading, row

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.messages import Image, Odometry
from robot_runtime.recording.source import open_recording

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import outside

BIN = Path(sys.executable).parent
START, SECONDS = 1_700_000_000, 60
READ = "from robot_runtime.recording.source import *\nfor _ in open_recording(path).samples(): pass"
EXPORT = "from robot_runtime.cli.export import export\nexport(path, path.with_name('out.mcap'))"


def run(*words):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


def write_wheels(folder, samples):
    folder.mkdir(exist_ok=True)
    rows = (f"{s.time},{s.x},{s.y},{s.yaw}\n" for s in samples if isinstance(s, Odometry))
    (folder / "odometry.csv").write_text("time,x,y,yaw\n" + "".join(rows))


def pictures(samples):
    return [sample for sample in samples if isinstance(sample, Image)]


def stamped(folder, samples):
    write_wheels(folder, samples)
    for image in pictures(samples):
        (folder / f"{image.time}.jpg").write_bytes(image.encoded)
    return folder


def listed(folder, samples):
    rows = (f"{image.time},{image.time}.jpg\n" for image in pictures(samples))
    (stamped(folder, samples) / "images.csv").write_text("time,omni\n" + "".join(rows))
    (folder / "robot.toml").touch()
    return folder


def video(folder, samples):
    write_wheels(folder, samples)
    images = pictures(samples)
    outside.write_video(folder / "drive.avi", (image.pixels for image in images), 7.5, "MJPG")
    (folder / "drive.txt").write_text("".join(f"{image.time}\n" for image in images))
    return folder / "drive.avi"


def bag(kind):
    return lambda path, samples: outside.write_bag(path, outside.messages_of(samples), kind)


MIRROR = {
    "Stamped images": stamped,
    "Video, MJPEG": video,
    "ROS 1": bag("ros1-lz4"),
    "ROS 2, db3": bag("db3"),
    "ROS 2, MCAP": bag("mcap-storage"),
}
STEREO = {
    "KITTI raw": lambda *given: outside.write_kitti(*given, raw=True),
    "KITTI odometry": lambda *given: outside.write_kitti(*given, raw=False),
    "EuRoC": outside.write_euroc,
}


def peak_mb(code, path):
    """Of a process of its own. Unlike getrusage's, this peak is not inherited from the parent."""
    opening = f"import pathlib\npath = pathlib.Path({str(path)!r})\n"
    status = run(sys.executable, "-c", f"{opening}{code}\nprint(open('/proc/self/status').read())")
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def memory(scratch):
    pixels = cv2.resize(cv2.imread(str(DATA / "office/images/00000.jpg"), 0), (320, 240))
    file = cv2.imencode(".jpg", pixels)[1].tobytes()
    head = StereoSettings(focal=160, centre=(159.5, 119.5), baseline=0.1)

    def write(name, seconds):
        times = [START + n * 2 / 15 for n in range(seconds * 15 // 2)]
        if name in STEREO:
            pairs = [Image(time, eye, pixels, file) for time in times for eye in ("left", "right")]
            truth = [[time, 0, 0, 0, 0, 0, 0, 1] for time in times]
            return STEREO[name](scratch / "one/set", pairs, head, truth)
        samples = [Odometry(START + n / 25, n / 50, 0.0, 0.0) for n in range(seconds * 25)]
        samples += [Image(time, "omni", pixels, file) for time in times]
        samples.sort(key=lambda sample: sample.time)
        return MIRROR.get(name, listed)(scratch / "one/drive", samples)

    heading("Job", "1 minute, MB", "10 minutes, MB")
    for name in ("Recording folder", *MIRROR, *STEREO, "export"):
        peaks = []
        for seconds in (SECONDS, 10 * SECONDS):
            (scratch / "one").mkdir()
            peaks.append(peak_mb(EXPORT if name == "export" else READ, write(name, seconds)))
            shutil.rmtree(scratch / "one")
        row(name, *(f"{peak:.1f}" for peak in peaks))


def replay(scratch):
    def replayed(path, *options):
        run(BIN / "robot-runtime", "replay", path, "--out", scratch / "out", *options)
        error = json.loads((scratch / "out/summary.json").read_text())["error_m"]
        track = np.loadtxt(scratch / "out/trajectory.tum")
        shutil.rmtree(scratch / "out")
        return error, track

    heading("Recording", "As", "Error, m", "Furthest from the folder's poses, m")
    for name, writers in (("office", MIRROR), ("kitti-0005", STEREO)):
        recording = open_recording(DATA / name)
        samples, (error, original) = list(recording.samples()), replayed(DATA / name)
        row(name, "Recording folder", error, "")
        for kind, write in {**writers, "`export`": None}.items():
            (folder := scratch / "one").mkdir()
            options = []
            if write is None:
                run(BIN / "robot-runtime", "export", DATA / name, path := folder / "run.mcap")
            elif name == "office":
                path = write(folder / "drive", samples)
                shutil.copy(recording.truth, path if path.is_dir() else path.parent)
                options = ["--config", DATA / name / "robot.toml"]
            else:
                head = recording.configuration.stereo
                path = write(folder, samples, head, np.loadtxt(recording.truth).tolist())
            error, track = replayed(path, *options)
            apart = np.linalg.norm(track[:, 1:4] - original[:, 1:4], axis=1).max()
            row(name, kind, error, f"{apart:.2g}")
            shutil.rmtree(folder)


if __name__ == "__main__":
    for job in sys.argv[1:] or ("memory", "replay"):
        with tempfile.TemporaryDirectory() as temporary:
            {"memory": memory, "replay": replay}[job](Path(temporary))
