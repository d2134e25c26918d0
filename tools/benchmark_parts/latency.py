"""The daemon's latency, memory and reaction times.

A driver inside the real daemon delivers a recording's pictures at 30 Hz as a camera would, each
stamped on arrival, with odometry at 60 Hz.
"""

import contextlib
import multiprocessing
import signal
import time
import tomllib
from pathlib import Path

import msgpack
import numpy as np
import zmq
from harness import (
    process_megabytes,
)
from service.harness import Running, site_package

from benchmark_parts.looped import RATE, unpack

SECONDS = 30


def crowd(address):
    """Fifty subscribers that read everything."""
    sockets = [zmq.Context.instance().socket(zmq.SUB) for _ in range(50)]
    for socket in sockets:
        socket.subscribe("")
        socket.connect(address)
    while True:
        time.sleep(0.1)
        for socket in sockets:
            while socket.poll(0):
                socket.recv_multipart()


def stall(daemon):
    """Stop reading for the whole time, then read until a pose is current."""
    others = multiprocessing.get_context("spawn").Process(target=crowd, args=[daemon.address])
    others.start()
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvhwm, socket.rcvtimeo = 100, 5000
        socket.subscribe("pose")
        socket.connect(daemon.address)
        time.sleep(SECONDS)
        resumed, poses = time.monotonic(), []
        while not poses or poses[-1]["time"] < resumed:
            poses.append(msgpack.unpackb(socket.recv_multipart()[1]))
        spent = time.monotonic() - resumed
    others.terminate()
    gap = poses[-1]["seq"] - poses[0]["seq"] + 1 - len(poses)
    return f"the stalled client saw a gap of {gap} and was current after {spent:.2f} s"


def steady(daemon):
    time.sleep(SECONDS)
    return ""


def slowed(daemon):
    daemon.switch("slow")
    time.sleep(SECONDS / 2)
    return ""


def large_map(daemon):
    daemon.switch("large_map")
    time.sleep(SECONDS)
    return f"{daemon.health()['map']['saves']} saves of 20,000 landmarks"


def measure(label, folder, recording, scenario, images="lossless"):
    device = {"driver": "scripted", "unpacked": str(folder.parent / "unpacked")}
    device["silence"] = str(folder / "silence")
    settings = tomllib.loads((recording / "robot.toml").read_text())
    settings |= {"devices": {"robot": device}, "log": {"images": images}}
    if scenario is large_map:
        settings["map"] = {"save_period": 1}
    folder.mkdir()
    environment = site_package(
        folder / "paced", "benchmark_parts.looped:Looped", Path(__file__).parents[1]
    )
    environment["SWITCHES"] = str(folder)
    faulty = scenario in (slowed, large_map)
    # A controller has no use for a large map, and decoding one would hold up the poses behind it.
    client = {"topics": ["pose", "health"]} if scenario is large_map else {}
    with contextlib.closing(Running(folder, settings, faulty, environment, **client)) as daemon:
        daemon.ready().more(RATE, frames=True)
        remark = scenario(daemon)
        ages = [1e3 * (pose["arrival"] - pose["time"]) for pose in daemon.frames[RATE:]]
        health = daemon.health()
        peak = process_megabytes(daemon.process.pid)
        silenced = time.monotonic()
        daemon.switch("silence")
        noticed = daemon.device("robot", "silent")["arrival"] - silenced
        signalled = time.monotonic()
        daemon.end(signal.SIGTERM)
        exited = time.monotonic() - signalled
        size = sum(path.stat().st_size for path in daemon.logs.rglob("*.mcap"))
    middle, worst = np.percentile(ages, [50, 99])
    step = health["step_ms"]["p50"]
    print(
        f"{label}\n  arrival to receipt p50 {middle:.2f} ms, p99 {worst:.2f} ms; step p50 "
        f"{step:.2f} ms; added {middle - step:.2f} ms\n  {health['frames']} frames, "
        f"{health['dropped_frames']} dropped, {health['landmarks']} landmarks; peak memory "
        f"{peak:.0f} MB; log {size / health['frames'] / 1e3:.0f} kB a frame, "
        f"{health['recording']['state']}\n  silence reported after {noticed:.2f} s; exit "
        f"{exited:.2f} s after SIGTERM" + (f"\n  {remark}" if remark else ""),
        flush=True,
    )


def latency(sources):
    folder, recording = sources.scratch / "latency", sources.simulated_mirror()
    folder.mkdir()
    unpack(recording, folder / "unpacked")
    measure("lossless log", folder / "lossless", recording, steady)
    measure("JPEG log", folder / "jpeg", recording, steady, images="jpeg")
    measure("50 clients and a stalled one", folder / "crowd", recording, stall)
    measure("estimator slowed to 10 Hz", folder / "slowed", recording, slowed)
    measure("a large map, saved every second", folder / "large", recording, large_map)
