"""`robot-runtime replay`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.options import Overrides
from robot_runtime.cli.progress import progress


def replay(
    recording: Annotated[
        Path, typer.Argument(help="A recording folder, log, bag, video or data set.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for the trajectory, map and report.")],
    config: Annotated[Path | None, typer.Option(help="In place of the recording's own.")] = None,
    odometry: Annotated[Path | None, typer.Option(help="A CSV file of the wheels.")] = None,
    overrides: Overrides = None,
    refine: Annotated[bool, typer.Option("--refine", help="Also smooth the whole run.")] = False,
) -> None:
    """Run a recording through the pipeline, as fast as it goes."""
    from robot_runtime.errors import InputError
    from robot_runtime.recording.maps.replay_map import check_map_place
    from robot_runtime.recording.maps.starting_map import start_pipeline
    from robot_runtime.recording.offline import run_offline
    from robot_runtime.recording.results import prepare_folder, write_results
    from robot_runtime.recording.source import open_recording
    from robot_runtime.service.compiler.building import from_cache
    from robot_runtime.service.compiler.pool import Compilation

    changes = [f"source.odometry={odometry.absolute()}"] if odometry else []
    with progress("reading"):
        source = open_recording(recording, changes + (overrides or []), config)
    if refine and source.configuration.filter.variant == "paper":
        raise InputError('--refine cannot follow filter.variant = "paper": remove one of the two.')
    prepare_folder(out)
    check_map_place(out, source.configuration)
    compilation = Compilation.of_pipeline(source.configuration)
    with progress("compiling", compilation.progress):
        construct = partial(start_pipeline, source.configuration, source.mask, source.starting_map)
        pipeline = from_cache(construct, compilation)
    with progress("replaying", source.progress):
        result = run_offline(pipeline, source.samples(), refine, for_report=True)
    summary = write_results(out, recording.resolve().name, source, result)

    for line in summary["damage"] + summary["problems"]:
        print(f"warning: {line}", file=sys.stderr)
    print(
        f"{summary['frames']} frames, {summary['landmarks']} landmarks, "
        f"{summary['loop_closures']} loop closures, {summary['step_ms']['p50']:.2f} ms a step"
    )
    if summary["rejected"]:
        print("rejected:", ", ".join(f"{n} {kind}" for kind, n in summary["rejected"].items()))
    if "error_m" in summary:
        wheels = summary.get("wheels_error_m")
        beside = "" if wheels is None else f"; wheels alone {wheels:.3f} m"
        print(f"error {summary['error_m']:.3f} m{beside}")
    if "refined_error_m" in summary:
        print(f"refined error {summary['refined_error_m']:.3f} m")
    if result.grid and (out / "grid.pgm").exists():
        print(f"the occupancy grid is {out / 'grid.pgm'}")
    print(f"see {out / 'report.html'}", *source.account.lines(), sep="\n")
