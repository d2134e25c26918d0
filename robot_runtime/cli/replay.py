"""`robot-runtime replay`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robot_runtime.cli.options import Overrides

if TYPE_CHECKING:
    from robot_runtime.messages import Sample


def replay(
    recording: Annotated[Path, typer.Argument(help="A recording folder, or one run of a log.")],
    out: Annotated[Path, typer.Option(help="The folder for the trajectory, map and report.")],
    config: Annotated[Path | None, typer.Option(help="In place of the recording's own.")] = None,
    overrides: Overrides = None,
    refine: Annotated[bool, typer.Option("--refine", help="Also smooth the whole run.")] = False,
) -> None:
    """Run a recording through the pipeline, as fast as it goes."""
    from robot_runtime.configuration.loader import load_configuration
    from robot_runtime.errors import InputError
    from robot_runtime.recording.offline import run_offline
    from robot_runtime.recording.replay_map import check_map_place
    from robot_runtime.recording.results import prepare_folder, write_results
    from robot_runtime.recording.source import open_recording
    from robot_runtime.recording.starting_map import start_pipeline

    configuration = load_configuration(config, overrides or ()) if config else None
    source = open_recording(recording, overrides or (), configuration)
    if refine and source.configuration.filter.variant == "paper":
        raise InputError('--refine cannot follow filter.variant = "paper": remove one of the two.')
    prepare_folder(out)
    check_map_place(out, source.configuration)
    pipeline = start_pipeline(source.configuration, source.mask, source.starting_map)
    result = run_offline(pipeline, _with_progress(source.samples()), refine)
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
    print(f"see {out / 'report.html'}")


def _with_progress(samples: "Iterator[Sample]") -> "Iterator[Sample]":
    if not sys.stderr.isatty():
        yield from samples
        return
    from rich.console import Console

    with Console(stderr=True).status("replaying") as status:
        for count, sample in enumerate(samples):
            if count % 500 == 0:
                status.update(f"replaying: {count} samples")
            yield sample
