"""Finds the jobs that are sure to fail, without reading their recordings."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from robot_runtime.batch.plan import Job, Settings
from robot_runtime.batch.recordings import is_own_format
from robot_runtime.configuration.loader import build_configuration, load_table, overridden
from robot_runtime.configuration.schema import Configuration
from robot_runtime.configuration.text import entry
from robot_runtime.configuration.toml_file import LOCATIONS
from robot_runtime.errors import InputError
from robot_runtime.recording.formats.detect import detect
from robot_runtime.recording.log.reader import LogReader, is_log
from robot_runtime.recording.pictures import load_mask

_DAEMON_ONLY = (("map", "save"), ("source", "recording"), ("access", "key"), ("log", "directory"))


def hopeless_jobs(jobs: Sequence[Job]) -> dict[Job, str]:
    """Those with settings that no recording can run with, and why. Raises if that is all."""
    groups: dict[Settings, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.settings, []).append(job)
    reasons = {job: why for group in groups.values() for job, why in _all_fail(group).items()}
    if len(reasons) < len(jobs):
        return reasons
    reason = reasons[jobs[0]]
    values = (override.partition("=")[2] for override in jobs[0].settings.overrides)
    if any("," in value and f"is {value!r}" in reason for value in values):
        reason += " To try several values, write --sweep in place of --set."
    raise InputError(reason)


def needed_files(job: Job) -> list[str]:
    """Those that the command names and this machine has. A worker must see them too."""
    settings = job.settings
    names = [str(job.recording), str(settings.config or "")]
    with contextlib.suppress(InputError):
        table = load_table(settings.config) if settings.config else {}
        table = overridden(table, settings.overrides)
        for section, key in LOCATIONS:
            if (section, key) not in _DAEMON_ONLY and isinstance(table.get(section), dict):
                value = table[section].get(key)
                names += value if isinstance(value, list) else [value]
    return [name for name in names if isinstance(name, str) and os.path.exists(name)]  # noqa: PTH110


def _all_fail(jobs: Sequence[Job]) -> dict[Job, str]:
    """Empty as soon as one of them may run."""
    reasons = {}
    for job in jobs:
        try:
            _check(job)
        except InputError as error:
            reasons[job] = str(error)
        except OSError as error:
            reasons[job] = f"cannot read {job.recording}: {error.strerror}. Check the path."
        else:
            return {}
    return reasons


def _check(job: Job) -> None:
    path, settings = job.recording, job.settings
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    own = path.is_dir() and is_own_format(path)
    if not (own or detect(path) or entry(path, "robot.toml").exists()):
        raise InputError(
            f"{path} is no recording, and holds none. Give what `replay` takes, or a folder of it."
        )
    log = LogReader(path) if is_log(path) else None
    table: dict[str, Any] = log.settings if log else {}
    file = settings.config or (entry(path, "robot.toml") if own and not log else None)
    if file and (settings.config or file.exists()):
        table = load_table(file)
    if not own:
        _check_named_files(settings)
    try:
        configuration = build_configuration(table, settings.overrides, str(file or path))
    except InputError as error:
        if own or not _may_be_completed(error):
            raise
        return
    if job.refine and configuration.filter.variant == "paper":
        raise InputError('--refine cannot follow filter.variant = "paper": remove one of the two.')
    if own:
        _check_files(configuration, log)


def _may_be_completed(error: InputError) -> bool:
    """A bag's own calibration can supply what is missing, but it cannot mend a name or a type."""
    cause = error.__cause__
    problems = cause.errors() if isinstance(cause, ValidationError) else []
    return bool(problems) and all(each["type"] in ("value_error", "missing") for each in problems)


def _check_named_files(settings: Settings) -> None:
    """Only those of --set: a bag from `export` holds the ones that its configuration names."""
    table = overridden({}, settings.overrides)
    for section, key in (("map", "load"), ("omni", "mask"), ("source", "odometry")):
        name = table[section].get(key) if isinstance(table.get(section), dict) else None
        if name and isinstance(name, str) and not Path(name).exists():
            raise InputError(f"{section}.{key}: {name} does not exist. Check the path.")


def _check_files(configuration: Configuration, log: LogReader | None) -> None:
    if configuration.map.load or configuration.map.frozen:
        # Few batches need it, and it loads numba.
        from robot_runtime.recording.maps.starting_map import choose_map

        choose_map(configuration, log)
    if log is None:  # which holds its mask and its wheels
        load_mask(configuration)
        if (wheels := configuration.source.odometry) and not Path(wheels).exists():
            raise InputError(f"source.odometry: {wheels} does not exist. Check the path.")
