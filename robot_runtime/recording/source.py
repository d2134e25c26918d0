"""Opens anything that can be played: a recording folder or a logged run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.loader import build_configuration, load_configuration
from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Sample
from robot_runtime.recording.folder import FolderReader
from robot_runtime.recording.log_reader import LogReader, is_log
from robot_runtime.recording.pictures import load_mask
from robot_runtime.recording.starting_map import StartingMap, choose_map


@dataclass(frozen=True)
class Recording:
    """All that a pipeline needs to run."""

    configuration: Configuration
    mask: NDArray[np.uint8] | None
    samples: Callable[[], Iterator[Sample]]
    damage: list[str]  # complete once the samples have been read
    truth: Path | None  # only ever read to score
    starting_map: StartingMap | None = None


def open_recording(
    path: Path,
    overrides: Sequence[str] = (),
    configuration: Configuration | None = None,
    kept: Path | None = None,
) -> Recording:
    """With no `configuration`, the recording's own is used, changed by `overrides`.

    `kept` is the map file of a daemon that plays it.
    """
    if not path.is_dir():
        raise InputError(f"{path} is not a folder. Give a recording folder or one run of a log.")
    if is_log(path):
        log = LogReader(path)
        chosen = configuration or build_configuration(log.settings, overrides, origin=str(path))
        # The log holds its mask, so it replays on a machine that does not have the file.
        own_mask = chosen.omni.mask == log.settings.get("omni", {}).get("mask")
        mask = log.mask if own_mask else load_mask(chosen)
        return Recording(chosen, mask, log.samples, log.damage, None, choose_map(chosen, log))
    if configuration is None:
        if not (path / "robot.toml").exists():
            runs = sorted(child for child in path.iterdir() if is_log(child))
            cure = f"Give one run, such as {runs[-1]}" if runs else "Add it, or give --config"
            raise InputError(f"{path} has no robot.toml. {cure}.")
        configuration = load_configuration(path / "robot.toml", overrides)
    folder, truth = FolderReader(path, configuration), path / "groundtruth.tum"
    return Recording(
        configuration,
        load_mask(configuration),
        folder.samples,
        folder.damage,
        truth if truth.is_file() else None,
        choose_map(configuration, kept=kept),
    )
