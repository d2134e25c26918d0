"""What the ROS node adds to a 640x480 frame, under real ROS 1 and ROS 2."""

from pathlib import Path

import cv2
import numpy as np
import pytest
from ros_node import network

from robot_runtime.messages import Image
from robot_runtime.recording.source import open_recording

FRAMES = 150
PROBE = Path(__file__).with_name("ros_probe.py")
PROFILE = {"FASTDDS_DEFAULT_PROFILES_FILE": str(network.PACKAGE / "dds/large_frames.xml")}
COLUMNS = ("ROS", "Encoding", "To a subscriber", "To the bridge", "Added", "Pose back", "Lost")


def pictures(sources):
    """Writes a file for each encoding."""
    samples = open_recording(sources.path("office")).samples()
    grey = cv2.resize(next(each for each in samples if isinstance(each, Image)).pixels, (640, 480))
    contents = {
        "mono8": grey,
        "jpeg": cv2.imencode(".jpg", grey)[1],
        "bayer_rggb8": grey,
        "rgb8": np.dstack([grey] * 3),
    }
    for encoding, content in contents.items():
        (sources.scratch / encoding).write_bytes(content.tobytes())
    return list(contents)


def measure(ros, encoding):
    ros.master()
    ros.node(image_topic="/camera")
    command = ros.python, PROBE, ros.version
    camera, subscriber = (
        ros.start(*command, kind=network.Robot, PYTHONPATH=network.HERE) for _ in range(2)
    )
    subscriber.call("time_arrivals", encoding)
    seconds = camera.call("time_frames", encoding, FRAMES, seconds=FRAMES)
    frame, pose = 1e3 * np.median(seconds, axis=0)
    plain = 1e3 * np.median(subscriber["age"][-FRAMES:])
    return [*(f"{each:.2f}" for each in (plain, frame, frame - plain, pose)), FRAMES - len(seconds)]


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def ros(sources):
    print("Milliseconds at p50 from publishing a frame: to a subscriber that does nothing, and")
    print("through the node to the bridge. Then from the daemon's pose to a ROS subscriber.\n")
    print_row(*COLUMNS)
    print_row(*["---"] * len(COLUMNS))
    encodings = pictures(sources)
    for version in (2, 1):
        try:
            for encoding in encodings:
                variables = PROFILE if encoding == "rgb8" else {}
                with network.Network(version, sources.scratch, **variables) as made:
                    print_row(version, f"`{encoding}`", *measure(made, encoding))
        except pytest.skip.Exception as reason:
            print(f"not measured: {reason}")
