"""The time and memory of the heavier pipelines' parts."""

import time

import numpy as np
from harness import (
    Drive,
    heading,
    rendered,
    replay_megabytes,
    row,
    timed_frames,
)
from sift_drives import extract

from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.geometry.sim3 import from_tangents, with_covariance
from robot_runtime.vision.omni_points.places import LENGTH, PlaceIndex


def print_step_times(drives):
    heading("At 30 Hz, CPU ms a frame", "Mean", "Median", "99 %", "Most")
    for label, drive in drives.items():
        steps = [spent for _, spent in timed_frames(drive.pipeline(), drive.samples())][1:]
        row(label, *np.round([np.mean(steps), *np.percentile(steps, [50, 99, 100])], 1))


def omni_points(sources):
    def outdoors(stereo):
        folder = rendered("omni-points", 1, "outdoors", 15, stereo=stereo, frame_rate=30)
        return Drive.recorded(folder)

    print_step_times({"With wheels": outdoors(False), "With a stereo head": outdoors(True)})
    print(f"\nA query among 10,000 places takes {query_ms(10_000):.1f} ms.")
    peak = replay_megabytes(rendered("omni-points", 0, "outdoors", stereo=True))
    print(f"A replay of 200 m with a stereo head peaks at {peak:.0f} MB.")


def query_ms(places):
    random = np.random.default_rng(0)
    signatures = random.dirichlet(np.ones(LENGTH), places + 200).astype(np.float32)
    index, seconds = PlaceIndex(signatures[:places]), []
    for signature in signatures[places:]:
        start = time.thread_time()
        index.query(signature, 9)
        seconds.append(time.thread_time() - start)
    return 1e3 * np.median(seconds)


def omni_sam(sources):
    print_step_times({"With wheels": Drive.recorded(rendered("omni-sam", frame_rate=30.0))})
    outdoors = rendered("omni-sam", 0, "outdoors")
    live, refined = replay_megabytes(outdoors), replay_megabytes(outdoors, "--refine")
    print(f"\nA replay of 200 m peaks at {live:.0f} MB, and at {refined:.0f} MB with --refine.")
    for count in (100, 1000, 5000):
        print(
            f"The longest stage of a loop of {count} places takes {longest_stage_ms(count):.0f} ms."
        )


def longest_stage_ms(count):
    step = from_tangents(np.array([1.5, 0, 0, 0, 0, 2 * np.pi / count]))
    places, none = PlaceMap(np.eye(4), None), np.zeros(0, np.int64)
    noise = from_tangents(np.random.default_rng(0).normal(0, 1e-3, (count, 7)))
    for place in range(1, count):
        places.add_place(none, np.zeros((0, 128), np.uint8), none)
        places.set_leaf(place, with_covariance(places.pose(place - 1).pose @ step), 1e3)
    for place in range(count):
        places.graph.add_edge(place, (place + 1) % count, step @ noise[place], 1e-5 * np.eye(7))
    marks = [time.thread_time()]
    optimisation, solution = places.optimisation(), None
    while solution is None:
        solution = optimisation.advance()
        marks.append(time.thread_time())
    return 1e3 * np.diff(marks).max()


def stereo_particles(sources):
    """SIFT and the filter take turns, so that a busy machine slows both."""
    drive = sources.drive("office-stereo", "pipeline=stereo-particles")
    extracted = extract(drive.configuration, drive.samples(), drive.truth)
    limits = 1500, 20_000
    filters = [extracted.pipeline(f"particles.max_landmarks={limit}") for limit in limits]
    pipelines, spent_ms = [drive.pipeline(), *filters], np.zeros(3)
    for samples in zip(drive.samples(), extracted.samples, extracted.samples, strict=True):
        for index, (pipeline, sample) in enumerate(zip(pipelines, samples, strict=True)):
            start = time.process_time()
            pipeline.step(sample)
            spent_ms[index] += 1e3 * (time.process_time() - start) / len(extracted.features)
    sift_ms = spent_ms[0] - spent_ms[-1]
    heading("Most landmarks", "At the end", "SIFT, ms", "Filter, ms", "Ratio")
    for limit, pipeline, filter_ms in zip(limits, filters, spent_ms[1:], strict=True):
        held = len(pipeline.snapshot().tables["landmarks.id"])
        row(limit, held, f"{sift_ms:.1f}", f"{filter_ms:.1f}", f"{filter_ms / sift_ms:.2f}")
    live, refined = (
        replay_megabytes(drive.folder, "--set=pipeline=stereo-particles", *options)
        for options in ([], ["--refine"])
    )
    print(f"\nA replay peaks at {live:.0f} MB, and at {refined:.0f} MB with --refine.")
