"""Relocalisation in two identical corridors, with no hint, a rough one and a wrong one."""

import copy
import math

import numpy as np
from harness import heading, row

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.messages import PoseHint
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.scenario import Scenario

INPUTS = {
    "bearings without ids": ("bearings", range(20)),
    "rendered images": ("omni-lines", range(5, 11)),
}
CORRIDORS = (8, 28), (76, 96)  # seconds of the lap in which a start is drawn, one in each twin
SECONDS = 20  # of each run
RIGHT_M = 1.0  # from the pose that the mapping run had; the twin is 10 m away
# Each hint's error: metres in a random direction, radians, and metres along the corridor.
CASES = {"none": None, "2 m and 20° off": (2.0, 0.35, 0.0), "wrong by 8 m": (0.0, 0.0, 8.0)}
DEVIATIONS = (1.0, 0.52), (0.5, 0.26)  # the defaults, and those of RViz


def twins():
    """The robot is switched on in each corridor, on the map of an earlier lap."""
    heading("Input", "Hint", "Runs", "Right", "Wrong", "Rejected", "Verdict, median", "Worst")
    for label, (pipeline, seeds) in INPUTS.items():
        outcomes = {case: [] for case in CASES}
        for seed in seeds:
            for case, outcome in _runs(seed, pipeline):
                outcomes[case].append(outcome)
        for case, runs in outcomes.items():
            right, wrong, rejected, seconds = np.array(runs).T
            seconds = seconds[np.isfinite(seconds)]
            spread = (np.median(seconds), seconds.max()) if len(seconds) else ()
            times = [f"{each:.1f} s" for each in spread] or ["", ""]
            counts = (int(each.sum()) for each in (right, wrong, rejected))
            row(label, case, len(runs), *counts, *times)


def _runs(seed, pipeline):
    """The second drive has fresh noise in its frames. Every other seed freezes the map."""
    scenario = Scenario(seed, pipeline, 150, floor="twins")
    mapped = run_offline(build_pipeline(scenario.configuration), scenario.samples(named=False))
    frozen = f"map.frozen={str(seed % 2 == 1).lower()}"
    configuration = build_configuration(as_table(scenario.configuration), [frozen])
    random, times = np.random.default_rng(seed), scenario.frame_times
    for corridor, deviations in zip(CORRIDORS, random.permutation(DEVIATIONS), strict=True):
        start = random.uniform(*corridor)
        scenario.frame_times = times[(start < times) & (times < start + SECONDS)]
        samples = [each for each in scenario.samples(False) if 0 < each.time - start < SECONDS]
        x, y, yaw = _poses_at(mapped.track, start).tolist()
        for case, error in CASES.items():
            hints = []
            if error:
                shift = error[0] * np.exp(1j * random.uniform(0, math.tau))
                shift += math.copysign(error[2], 15 - x)
                turned = math.remainder(yaw + random.choice([-1, 1]) * error[1], math.tau)
                hints = [PoseHint(start, x + shift.real, y + shift.imag, turned, *deviations)]
            second = build_pipeline(configuration, None, copy.deepcopy(mapped.saved))
            yield case, _outcome(run_offline(second, hints + samples), mapped.track, start)


def _poses_at(track, times):
    return track[np.searchsorted(track[:, 0], times), 1:]


def _outcome(result, mapped_track, start):
    """Whether it was right, ever wrong, and rejected the hint; and the seconds to the verdict."""
    track = result.track[np.array(result.states) != "lost"]
    errors = np.hypot(*(track[:, 1:3] - _poses_at(mapped_track, track[:, 0])[:, :2]).T)
    wrong = (errors > RIGHT_M).any()
    verdict = next((event for event in result.events if event.kind.startswith("hint_")), None)
    rejected = verdict is not None and verdict.kind == "hint_rejected"
    return len(track) and not wrong, wrong, rejected, verdict.time - start if verdict else math.nan
