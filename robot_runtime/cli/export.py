"""`robot-runtime export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.options import Overrides
from robot_runtime.cli.progress import progress
from robot_runtime.configuration.account import Account
from robot_runtime.errors import InputError

FORMATS = ("mcap", "db3", "ros1", "folder", "ply", "csv")
SYNONYMS = {
    **dict.fromkeys(("bag", "ros2", "rosbag", "rosbag2", "ros2bag"), "mcap"),
    **{"sqlite": "db3", "sqlite3": "db3", "rosbag1": "ros1", "recording": "folder"},
}
SUFFIXES = {".mcap": "mcap", ".db3": "db3", ".bag": "ros1", ".ply": "ply", ".csv": "csv"}
UNWRITTEN = (".pcd", ".obj", ".las", ".tum", ".txt", ".json", ".png", ".msgpack", ".mp4", ".zip")


def export(
    source: Annotated[
        Path, typer.Argument(help="A log or any recording; or a map, or its folder.")
    ],
    target: Annotated[Path | None, typer.Argument(help="In place of --out.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="What to write.")] = None,
    form: Annotated[
        str | None,
        typer.Option("--format", help=f"{', '.join(FORMATS)}. Unset: by the suffix, or a bag."),
    ] = None,
    config: Annotated[Path | None, typer.Option(help="In place of the recording's own.")] = None,
    overrides: Overrides = None,
) -> None:
    """Write a log or a recording as a ROS bag or a recording folder, or a map as PLY or CSV."""
    from robot_runtime.recording.exports.target import check_free, drafted

    if (target and out) or not (path := out or target):
        raise InputError("name one path to write: export SOURCE --out PATH.")
    chosen = _format(path, form)
    check_free(path)
    if chosen in ("ply", "csv"):
        from robot_runtime.recording.exports.points import read_landmarks, write_csv, write_ply

        with progress("reading"):
            landmarks = read_landmarks(source)
        with drafted(path) as draft:
            (write_ply if chosen == "ply" else write_csv)(draft, landmarks)
        print(f"wrote {path}: {len(landmarks.ids)} landmarks")
        account = Account(
            [f"{source}: the landmarks of its map"], unused=["all else that it holds"]
        )
        print(*account.lines(), sep="\n")
        return

    from robot_runtime.recording.source import open_recording

    result = (source / "summary.json").exists() and not (source / "robot.toml").exists()
    if source.suffix == ".msgpack" or result:
        raise InputError(
            f"{source} is a map or a replay's result. End --out in .ply or .csv or, for a bag, "
            "give the log or the recording."
        )
    with progress("reading"):
        recording = open_recording(source, overrides or (), config, whole=True)
    with drafted(path) as draft, progress("exporting", recording.progress):
        if chosen == "folder":
            from robot_runtime.recording.exports.folder import write_folder

            written, left_out = write_folder(draft, recording)
        else:
            from robot_runtime.recording.exports.bag import write_bag

            written, left_out = write_bag(draft, chosen, recording)
    for line in recording.damage + [f"left out: {n} {kind}" for kind, n in left_out.items()]:
        print(f"warning: {line}", file=sys.stderr)
    print(f"wrote {path}:", ", ".join(f"{name} ({n})" for name, n in sorted(written.items())))
    recording.account.leave("the export", (f"{n} {kind}" for kind, n in left_out.items()))
    print(*recording.account.lines(), sep="\n")


def _format(path: Path, given: str | None) -> str:
    suffix = path.suffix.lower()
    if given is None:
        if suffix in UNWRITTEN:
            raise InputError(f"{path}: export cannot write {suffix}. Use {', '.join(SUFFIXES)}.")
        return SUFFIXES.get(suffix, "mcap")
    name = given.lower()
    if SYNONYMS.get(name) == "mcap" and suffix in (".db3", ".bag"):  # some bag, as the suffix says
        name = SUFFIXES[suffix] if name in ("bag", "rosbag") or suffix == ".db3" else name
    if (chosen := SYNONYMS.get(name, name)) not in FORMATS:
        raise InputError(f"--format {given}: use one of {', '.join(FORMATS)}.")
    if SUFFIXES.get(suffix, chosen) != chosen:
        raise InputError(f"{path} ends in {suffix}, but --format is {given}. Change one of them.")
    return chosen
