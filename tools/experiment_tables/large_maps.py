"""Loop closure, relocalisation and the cost of a step, on large floors and over many laps."""

import copy

import numpy as np
from harness import (
    Drive,
    heading,
    megabytes,
    row,
    timed_frames,
)

from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.scoring import (
    alignment,
    position_error,
    truth_at,
)
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

INPUTS = {
    "rendered images": ("omni-lines", False),
    "bearings with ids": ("bearings", True),
    "bearings without ids": ("bearings", False),
}
TURN = 50  # frames that one of two compared stretches runs before the other has the processor


def compare(scenario, named, early, late):
    """Two stretches of one drive, each a range of frames. Two pipelines run them in turns, so
    that a machine whose speed wanders treats both alike. Returns both and their steps, and the
    track."""
    pipelines = [build_pipeline(scenario.configuration) for _ in range(2)]
    runs = [timed_frames(pipeline, scenario.samples(named)) for pipeline in pipelines]
    for _ in range(early.start):
        next(runs[0])
    track = [next(runs[1])[0] for _ in range(late.start)]
    steps = [[], []]
    for done in range(0, len(late), TURN):
        for run, taken in zip(runs, steps, strict=True):
            taken += [next(run) for _ in range(min(TURN, len(late) - done))]
    track += [pose for pose, _ in steps[1]]
    times = [np.array([spent for _, spent in taken]) for taken in steps]
    return pipelines, times, np.array([(pose.time, *pose.position[:2]) for pose in track])


def long_drive(floor, labels):
    heading(
        "Input", "Driven", "Error", "Landmarks", "Loops", "Step p50", "Step p99", "Mean", "Memory"
    )
    for label in labels:
        scenario = Scenario(0, INPUTS[label][0], floor=floor)
        tenth = len(scenario.frame_times) // 10 - 1
        stretches = range(tenth), range(9 * tenth, 10 * tenth)
        pipelines, times, track = compare(scenario, INPUTS[label][1], *stretches)
        status, driven = pipelines[1].status(), np.hypot(*np.diff(scenario.truth[:, 1:3].T)).sum()
        row(
            label, f"{driven / 1e3:.1f} km", f"{position_error(track, scenario.truth):.2f} m",
            " → ".join(str(pipeline.status().landmarks) for pipeline in pipelines),
            status.loop_closures,
            *(" → ".join(f"{np.percentile(t, q):.2f}" for t in times) + " ms" for q in (50, 99)),
            " → ".join(f"{t.mean():.2f}" for t in times) + " ms",
            " → ".join(f"{megabytes(pipeline):.1f}" for pipeline in pipelines) + " MB",
        )  # fmt: skip


def building():
    long_drive("building", INPUTS)


def campus():
    long_drive("campus", ["bearings with ids"])


def twins():
    """A closure is true if it comes within 12 m of the start, after the lap, and the pose holds."""
    heading("Input", "Seeds", "False closures", "Loops found", "Worst error")
    for label in ("rendered images", "bearings without ids"):
        false, found, errors = 0, 0, []
        for seed in range(20):
            scenario = Scenario(seed, INPUTS[label][0], floor="twins")
            result = Drive.simulated(scenario, with_ids=False).run()
            closed = [event.time for event in result.events if event.kind == "loop_closure"]
            true = [t > 100 and np.hypot(*scenario.pose_at(t)[:2]) < 12 for t in closed]
            errors.append(position_error(result.track, scenario.truth))
            false, found = false + true.count(False), found + (any(true) and errors[-1] < 0.5)
        row(label, 20, false, found, f"{max(errors):.2f} m")


def laps():
    heading("Floor", "Input", "Landmarks", "Mean step", "Memory")
    for floor, label in (("office", "rendered images"), ("twins", "bearings without ids")):
        drive = Scenario(0, "bearings", 500, floor=floor).truth
        passes = np.flatnonzero(np.diff(drive[:, 1] > 4, prepend=0) * (drive[:, 2] < 1) == 1)
        lap = drive[passes[2], 0] - drive[passes[1], 0]
        scenario = Scenario(0, INPUTS[label][0], 101 * lap, floor=floor)
        frames = int(np.searchsorted(scenario.frame_times, lap))
        stretches = range(9 * frames, 10 * frames), range(99 * frames, 100 * frames)
        pipelines, times, _ = compare(scenario, False, *stretches)
        row(
            f"`{floor}`", label,
            " → ".join(str(pipeline.status().landmarks) for pipeline in pipelines),
            " → ".join(f"{t.mean():.2f}" for t in times) + " ms",
            " → ".join(f"{megabytes(pipeline):.1f}" for pipeline in pipelines) + " MB",
        )  # fmt: skip


class MappedRecording:
    """A recording, its map, and the map's alignment to the truth."""

    def __init__(self, name):
        self._drive = Drive.recorded(name)
        self.samples, self.truth = list(self._drive.samples()), self._drive.truth
        self.result = self.run(self.samples)
        self.truth_from_map = alignment(self.result.track, self.truth)

    def run(self, samples, saved=None):
        frozen = f"map.frozen={str(saved is not None).lower()}"
        return self._drive.with_samples(samples).run(frozen, saved=copy.deepcopy(saved))

    def errors(self, result):
        """The stamps and errors of the poses that are not `lost`."""
        track = result.track[result.covariances[:, 0, 0] < 1e5]
        (turn, shift), (covered, true) = self.truth_from_map, truth_at(track[:, 0], self.truth)
        return track[covered, 0], np.hypot(*(track[covered, 1:3] @ turn.T + shift - true[:, :2]).T)


def relocalisation():
    heading("Recording", "Starts", "Found", "Median time", "Longest", "Worst error after")
    maps = {}
    for name, patience in (
        ("office", 12),
        ("office-hard", 12),
        ("woods", 12),
        ("mrclam-6/robot5", 120),
    ):
        mapped = maps[name] = MappedRecording(name)
        waits, worst = [], 0.0
        starts = np.linspace(mapped.samples[0].time, mapped.samples[-1].time - patience, 100)
        for start in starts:
            samples = [s for s in mapped.samples if start <= s.time < start + patience]
            times, errors = mapped.errors(mapped.run(samples, mapped.result.saved))
            if len(times):
                waits.append(times[0] - start)
                worst = max(worst, errors.max())
        row(
            f"`{name}`", len(starts), len(waits), f"{np.median(waits):.1f} s",
            f"{max(waits):.1f} s", f"{worst:.2f} m",
        )  # fmt: skip
    for name, other in (("office", "office-hard"), ("office-hard", "office")):
        result = maps[name].run(maps[name].samples, maps[other].result.saved)
        print(f"{name} on the map of {other}: {result.status.relocalisations} relocalisations")


def mishaps():
    heading("Mishap", "Trials", "Flagged", "Recovered", "Median wait", "Longest", "Landmarks")
    maps = [MappedRecording("office"), MappedRecording("office-hard")]
    for label in ("2 s of wheelspin", "3 m carry", "3 m carry, blind", "3 m carry, blind, mapped"):
        flagged, waits, shares = 0, [], []
        for mapped in maps:
            truth = mapped.truth
            for start in np.linspace(truth[0, 0] + 10, truth[-1, 0] - 20, 10):
                ahead = truth[truth[:, 0] >= start]
                end = ahead[np.argmax(np.hypot(*(ahead[:, 1:3] - ahead[0, 1:3]).T) > 3), 0]
                samples = with_carry(mapped.samples, start, end, "blind" in label)
                if "wheelspin" in label:
                    end, samples = start + 2, with_wheelspin(mapped.samples, start, start + 2)
                result = mapped.run(samples, mapped.result.saved if "mapped" in label else None)
                flagged += any(
                    event.kind in ("wheel_slip", "lost") and start < event.time < end + 5
                    for event in result.events
                )
                times, errors = mapped.errors(result)
                if len(errors) and errors[-1] < 0.3 and times[-1] == result.track[-1, 0]:
                    wrong = times[errors > 0.3].max(initial=end)
                    waits.append(times[times > max(wrong, end)][0] - end)
                shares.append(result.status.landmarks / mapped.result.status.landmarks)
        row(
            label, len(shares), flagged, len(waits), f"{np.median(waits):.1f} s",
            f"{max(waits):.1f} s", f"{min(shares):.0%} to {max(shares):.0%}",
        )  # fmt: skip
