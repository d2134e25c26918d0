"""Hesch and Trawny's filter beside the default, and the refinement of a large building."""

import time

from harness import MRCLAM, Drive, heading, process_megabytes, row

from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error
from robot_runtime.simulation.scenario import Scenario


def without_smoother(drive):
    pipeline = drive.pipeline()
    pipeline.system.smoother.relinearises = False
    return run_offline(pipeline, drive.samples()).score(drive.truth)


def paper():
    heading("Recording", "Paper", "No smoother", "Its NEES", "Landmarks")
    names = "office", "office-hard", "woods", *MRCLAM
    drives = {f"`{name}`": Drive.recorded(name) for name in names}
    drives["`woods`, ids removed"] = drives["`woods`"].without_ids()
    for label, drive in drives.items():
        published, alone = drive.score("filter.variant=paper"), without_smoother(drive)
        errors = f"{published['error_m']:.2f}", f"{alone['error_m']:.3f}"
        row(label, *errors, f"{alone['nees']:.2f}", drive.run().status.landmarks)


def building():
    heading("Frames", "Landmarks", "Live", "Refined", "Time to refine", "Peak memory")
    scenario = Scenario(0, "bearings", floor="building")
    pipeline = build_pipeline(scenario.configuration)
    pipeline.keep_history()
    result = run_offline(pipeline, scenario.samples(named=False))
    start = time.process_time()
    tracks = result.poses, pipeline.refine().poses
    seconds, peak = time.process_time() - start, process_megabytes()
    errors = (f"{position_error(track, scenario.truth):.3f}" for track in tracks)
    status = result.status
    row(status.frames, status.landmarks, *errors, f"{seconds:.0f} s", f"{peak:.0f} MB")
