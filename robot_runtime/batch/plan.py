"""The jobs of a batch: each recording with each of the settings."""

import functools
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from robot_runtime.batch.recordings import anchored, distinct_names, find_recordings
from robot_runtime.batch.text import slug
from robot_runtime.configuration.loader import overridden
from robot_runtime.errors import InputError

OWN = "own"  # the recording's own configuration, as a name and as a value of --config
MOST_SETTINGS = 10_000


@dataclass(frozen=True)
class Settings:
    config: Path | None
    overrides: tuple[str, ...]
    difference: str  # from the others of its batch

    @property
    def name(self) -> str:
        return self.difference or self.words

    @property
    def words(self) -> str:
        """All of it."""
        file = [self.config.name] if self.config else []
        return " ".join([*file, *self.overrides]) or OWN

    @functools.cached_property
    def folder(self) -> str:
        """The same for the same settings, from whichever working folder they are given."""
        if not (self.config or self.overrides):
            return OWN
        meant = [str(self.config), *(overridden({}, [each]) for each in self.overrides)]
        return slug(self.words, json.dumps(meant, default=str))


@dataclass(frozen=True)
class Job:
    recording: Path
    name: str  # of the recording
    settings: Settings
    refine: bool

    @property
    def place(self) -> Path:
        """Of its folder among the others. It does not depend on what else is in the batch."""
        return Path(slug(self.recording.name, str(self.recording)), self.settings.folder)

    def arguments(self) -> list[str]:
        """Of `replay`, but for --out."""
        config = [f"--config={self.settings.config}"] if self.settings.config else []
        overrides = [f"--set={override}" for override in self.settings.overrides]
        return [str(self.recording), *config, *overrides, *["--refine"] * self.refine]


def plan_jobs(paths: Sequence[Path], settings: Sequence[Settings], refine: bool) -> list[Job]:
    recordings = find_recordings(paths)
    return [Job(path, name, one, refine) for path, name in recordings.items() for one in settings]


def plan_settings(
    configs: Sequence[Path], overrides: Sequence[str], sweeps: Sequence[str]
) -> list[Settings]:
    """Each file with each combination of the swept values. `overrides` are in all of them."""
    files = [None if str(c) == OWN and not c.is_file() else anchored(c) for c in configs] or [None]
    names = distinct_names({file: 1 for file in files if file})
    axes: dict[str, list[str]] = {}
    for sweep in sweeps:
        key, values = _swept(sweep)
        axes.setdefault(key, []).extend(f"{key}={value}" for value in values)
    if (count := len(files) * math.prod(map(len, axes.values()))) > MOST_SETTINGS:
        raise InputError(
            f"--sweep makes {count:,} combinations, and the limit is {MOST_SETTINGS:,}. "
            "Sweep fewer keys at a time."
        )
    planned: dict[str, Settings] = {}
    for file, swept in itertools.product(files, itertools.product(*axes.values())):
        named = [names[file] if file else OWN] if len(files) > 1 else []
        settings = Settings(file, (*overrides, *swept), " ".join([*named, *swept]))
        planned.setdefault(settings.folder, settings)
    return list(planned.values())


def _swept(sweep: str) -> tuple[str, list[str]]:
    key, equals, text = sweep.partition("=")
    values = _split(text)
    if len(values) == 1 and values[0].startswith("[") and values[0].endswith("]"):
        values = _split(values[0][1:-1])  # the values as one list
    if not equals or not all(key.strip().split(".")) or not all(values):
        raise InputError(
            f"--sweep {sweep}: write it as dotted.key=value,value, such as wheels.noise=0.5,1,2."
        )
    return key.strip(), values


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    values, depth, quote = [""], 0, ""
    for letter in text:
        if quote:
            quote = "" if letter == quote else quote
        elif letter in "\"'" and (depth or not values[-1].strip()):
            quote = letter
        elif letter == "," and not depth:
            values.append("")
            continue
        else:
            depth += (letter in "[{") - (letter in "]}")
        values[-1] += letter
    return [value.strip() for value in values]
