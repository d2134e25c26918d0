"""Checks a robot's set-up, and says how to mend it."""

import asyncio
import math
import os
import shutil
import statistics
import time
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TypeGuard

import numpy as np
import zmq
import zmq.asyncio
from numpy.typing import NDArray

from robot_runtime.configuration.schema import EYES, Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Fault, Image, Sample
from robot_runtime.recording.log.retention import MEGABYTE, log_directory, service_state
from robot_runtime.recording.maps.map_store import MapStore, is_read_only
from robot_runtime.recording.maps.starting_map import check_replaceable, start_pipeline
from robot_runtime.service.access import Access
from robot_runtime.service.devices import Device
from robot_runtime.service.drivers import DevicePlan, exposed
from robot_runtime.service.finding import Finding
from robot_runtime.service.installation import (
    CONFIGURATION,
    STATE,
    obstacle_for_service,
    obstacles_for_unit,
)
from robot_runtime.service.rates import SLOW_SECONDS
from robot_runtime.service.sandbox import python_paths
from robot_runtime.service.sources import Sources
from robot_runtime.service.stereo_check import check_stereo

LISTEN_SECONDS = SLOW_SECONDS + 0.1
OPEN_SECONDS = 15.0  # a laser is listened for, and then asked, at each of its rates
SLOWEST, SLOWEST_CAMERA = {"odometry": 5.0, "imu": 20.0}, 3.0  # Hz
LONGEST_DELAY = 0.5  # seconds from capture to arrival
CENTRE_TOLERANCE = 0.04  # of the ring's outer radius
FAULT_HINTS = {
    "dirty_window": "Clean the laser's window",
    "disconnected": "A sender ended, or sent a frame of over 8 MiB",
    "future_stamp": "Stamp with time.monotonic",
    "not_three_axes": "Give three rates, and three accelerations or none",
    "repeated": "If they are many, set the rate that the device has",
}
FEWEST_LINES, FEWEST_POINTS = 8, 40


def examine(configuration: Configuration, origin: str) -> Iterator[Finding]:
    """Raises InputError for a configuration that the daemon would refuse."""
    mirrored = configuration.omni.projection == "mirror"
    if mirrored and configuration.pipeline in ("omni-points", "omni-sam"):
        from robot_runtime.geometry.cameras.mirror import mirror_model

        mirror_model(configuration.omni, centre=(0.0, 0.0))
    access, sources = Access(configuration), Sources(configuration, origin, _state(origin))
    yield Finding("ok", "configuration", f"{origin}, pipeline {configuration.pipeline}")
    yield from (Finding("warning", "access", text) for text in access.warnings)
    yield from (Finding("warning", "access", text) for text in exposed(sources.plans))
    yield asyncio.run(_sockets(configuration, access))
    yield _disk(configuration)
    yield from _map(configuration, sources)
    obstacles = obstacles_for_unit(configuration, python_paths())
    yield from (Finding("warning", "service", text) for text in obstacles)
    yield from (Finding("problem", "devices", text) for text in sources.problems)
    pictures: list[Image] = []
    stereo_images: deque[Image] = deque(maxlen=8)
    if sources.recording:
        # A bag's wheels may run for a while before its camera does.
        samples = islice(sources.recording.samples(), 20_000)
        opening = list(islice((each for each in samples if isinstance(each, Image)), 24))
        stereo_images.extend(filter(_is_stereo, opening))
        pictures = [sample for sample in opening if _is_picture(sample)]
        yield Finding("ok", "recording", f"{configuration.source.recording} replaces the devices")
    for plan in sources.plans:
        yield from _device(plan, pictures, stereo_images)
        if plan.driving:
            yield Finding("ok", "driving", plan.driving)
        for value in configuration.devices[plan.name].values():
            if isinstance(value, str) and (obstacle := obstacle_for_service(Path(value))):
                yield Finding("warning", plan.name, obstacle)
    if "omni" in configuration.streams:
        yield from _mirror(configuration, sources, pictures)
    if "left" in configuration.streams:
        yield check_stereo(configuration.stereo, list(stereo_images))


def _state(origin: str) -> Path | None:
    """The installed configuration is checked against the service's map, whoever asks."""
    return STATE if Path(origin).resolve() == CONFIGURATION.resolve() else service_state()


async def _sockets(configuration: Configuration, access: Access) -> Finding:
    context = zmq.asyncio.Context()
    try:
        access.bind_both(context.socket(zmq.XPUB), context.socket(zmq.ROUTER))
    except InputError as error:
        hint = " A running daemon holds the devices too." if "in use" in str(error) else ""
        return Finding("problem", "sockets", f"{error}{hint}")
    finally:
        context.destroy(linger=0)
        access.remove_socket_files()
    return Finding("ok", "sockets", f"{configuration.telemetry.bind} is free")


def _disk(configuration: Configuration) -> Finding:
    settings = configuration.log
    directory = log_directory(settings)
    existing, writable = _nearest(directory)
    if not writable:
        hint = "Give this user write access, or change log.directory"
        return Finding("problem", "disk", f"cannot create logs in {existing}. {hint}")
    free = shutil.disk_usage(existing).free // MEGABYTE
    if free < settings.min_free_mb:
        hint = "Make room, or lower log.min_free_mb"
        return Finding("problem", "disk", f"only {free} MB are free for {directory}. {hint}")
    return Finding("ok", "disk", f"{free} MB are free for {directory}")


def _map(configuration: Configuration, sources: Sources) -> Iterator[Finding]:
    start, path = sources.starting_map, sources.kept_map
    if start:
        start_pipeline(configuration, sources.mask, start)  # only it can judge the map's tables
        use = "frozen on" if configuration.map.frozen else "starts from"
        yield Finding("ok", "map", f"{use} {start.path}, with {start.landmarks} landmarks")
    if configuration.map.frozen:
        return
    if path is None:
        yield Finding("ok", "map", "it is not saved. To keep it, set map.save")
        return
    store = MapStore(path, configuration.pipeline)
    if sources.map_is_damaged:
        hint = "Restore it from a copy, or the service sets it aside and saves a new map"
        yield Finding("warning", "map", f"{path} is damaged. {hint}")
    elif not start or start.path != path:
        check_replaceable(configuration, path)
    old = path.exists()
    folder, writable = _nearest(path.resolve().parent)
    hint = "Give this user write access, or set map.save or map.frozen"
    if not writable:
        yield Finding("problem", "map", f"cannot save {path.name} in {folder}. {hint}")
    elif old and is_read_only(path):
        yield Finding("problem", "map", f"{path} is read-only. {hint}")
    elif old and shutil.disk_usage(folder).free < path.stat().st_size:
        yield Finding("problem", "map", f"the disk is too full to save {path}. Make room")
    elif store.is_claimed():
        yield Finding("problem", "map", f"a running daemon keeps {path}. Stop it, or set map.save")
    else:
        yield Finding("ok", "map", f"it is saved to {path}")


def _nearest(folder: Path) -> tuple[Path, bool]:
    """The folder or its nearest parent that exists, and whether files can be made there."""
    # pathlib's test raises where it may not look.
    existing = next(filter(os.path.exists, (folder, *folder.parents)))
    return existing, existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


def _device(
    plan: DevicePlan, pictures: list[Image], stereo_images: deque[Image]
) -> Iterator[Finding]:
    delays: list[float] = []
    faults: Counter[str] = Counter()

    def note(samples: list[Sample]) -> None:
        for sample in samples:
            if isinstance(sample, Fault):
                faults[f"{sample.source}.{sample.kind}"] += 1
            elif isinstance(sample, Image) and sample.pixels is None:
                faults["image.corrupt"] += 1
            else:
                delays.append(time.monotonic() - sample.time)
                if _is_picture(sample):
                    pictures[:] = [sample]  # the last, as exposure takes a moment to settle
                elif _is_stereo(sample):
                    stereo_images.append(sample)

    device = Device(plan, note)
    deadline = time.monotonic() + OPEN_SECONDS
    while not delays and device.status()["state"] != "absent" and time.monotonic() < deadline:
        time.sleep(0.05)
    if delays:
        time.sleep(LISTEN_SECONDS)
    status = device.status()
    device.stop()
    device.workers[0].join(2.0)
    if faults:
        counts = ", ".join(f"{count} {name}" for name, count in sorted(faults.copy().items()))
        hints = (hint for kind, hint in FAULT_HINTS.items() if f".{kind}" in counts)
        hint = next(hints, "Check the cable")
        yield Finding("warning", plan.name, f"{counts}. {hint}")
    if status["state"] != "ok":
        yield Finding("problem", plan.name, f"{status['state']}: {status['detail']}")
        return
    for stream, rate in status["rates"].items():
        slowest = SLOWEST.get(stream, SLOWEST_CAMERA)
        if rate < slowest:
            hint = f"Raise it to {slowest:g} Hz or more; for a camera, add light or shrink its size"
            if stream == "scan":
                hint = "Set baud = 38400 or more, or resolution_deg = 1"
            elif stream == "imu":
                hint = f"Raise it to {slowest:g} Hz or more, or quick turns fall between readings"
            yield Finding("warning", plan.name, f"{stream} at only {rate} Hz. {hint}")
        else:
            yield Finding("ok", plan.name, f"{stream} at {rate} Hz")
    # A scan may spend its whole period on the wire.
    on_the_wire = 1 / max(status["rates"]["scan"], 1.0) if "scan" in status["rates"] else 0.0
    if (delay := statistics.median(delays)) > LONGEST_DELAY + on_the_wire:
        hint = "Stamps must be capture times on this machine's monotonic clock"
        yield Finding("problem", plan.name, f"samples arrive {delay:.1f} s late. {hint}")


def _is_stereo(sample: Sample) -> TypeGuard[Image]:
    return isinstance(sample, Image) and sample.camera in EYES


def _is_picture(sample: Sample) -> TypeGuard[Image]:
    return isinstance(sample, Image) and sample.camera == "omni" and sample.pixels is not None


def _mirror(
    configuration: Configuration, sources: Sources, pictures: list[Image]
) -> Iterator[Finding]:
    if not pictures or (pixels := pictures[-1].pixels) is None:
        yield Finding("problem", "mirror", "there is no picture to check. Mend the camera first")
        return
    if configuration.omni.projection == "mirror":
        yield from _ring(configuration, pixels)
    check = _lines if configuration.pipeline == "omni-lines" else _points
    try:
        yield from check(configuration, sources, pictures[-1])
    except InputError as error:
        yield Finding("problem", "picture", str(error))


def _ring(configuration: Configuration, pixels: NDArray[np.uint8]) -> Iterator[Finding]:
    from robot_runtime.vision.mirror.finding import find_mirror

    found, centre = find_mirror(pixels), configuration.omni.centre
    if found is None:
        hint = "Check the light, and that the whole mirror is in view"
        yield Finding("warning" if centre else "problem", "mirror", f"none is found. {hint}")
    else:
        values = (
            f"centre = [{found.centre[0]:.1f}, {found.centre[1]:.1f}], "
            f"radii = [{found.radii[0]:.0f}, {found.radii[1]:.0f}]"
        )
        offset = math.dist(centre, found.centre) if centre else 0.0
        if offset > CENTRE_TOLERANCE * found.radii[1]:
            text = f"it lies {offset:.0f} pixels from omni.centre. Under [omni], set {values}"
            yield Finding("problem", "mirror", text)
        else:
            yield Finding("ok", "mirror", f"found with {values}")


def _points(configuration: Configuration, sources: Sources, picture: Image) -> Iterator[Finding]:
    # A front end compiles kernels, which the other checks need not wait for.
    from robot_runtime.pipelines.mirror.front_end import MirrorPointTracker

    seen = MirrorPointTracker(configuration.omni, sources.mask).track(picture.pixels)
    if isinstance(seen, str):
        yield from _useless(seen)
    elif (count := len(seen.tracks.ids)) < FEWEST_POINTS:
        hint = "Add light, check the focus, and see that omni.mask leaves the ring free"
        yield Finding("warning", "picture", f"only {count} points. {hint}")
    else:
        yield Finding("ok", "picture", f"{count} points")


def _useless(reason: str) -> Iterator[Finding]:
    if reason != "no_mirror":
        hint = "Add light, or take off the cap" if reason == "dark" else "Focus on the mirror"
        yield Finding("problem", "picture", f"it is {reason}. {hint}")


def _lines(configuration: Configuration, sources: Sources, picture: Image) -> Iterator[Finding]:
    from robot_runtime.pipelines.omni_lines import LinesFrontEnd
    from robot_runtime.pipelines.system import Context

    seen = LinesFrontEnd(Context(configuration, sources.mask)).process(picture, None)
    if isinstance(seen, str):
        yield from _useless(seen)
    elif len(seen.bearings) < FEWEST_LINES:
        hint = "Check that the mirror's axis is upright, and try robot-runtime lines"
        yield Finding("warning", "picture", f"only {len(seen.bearings)} vertical lines. {hint}")
    else:
        yield Finding("ok", "picture", f"{len(seen.bearings)} vertical lines")
