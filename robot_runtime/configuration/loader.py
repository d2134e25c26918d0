"""From a TOML file and --set overrides to a checked configuration."""

import copy
import difflib
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from robot_runtime.configuration.cameras.named import REPLACED, expand_calibration
from robot_runtime.configuration.schema import Configuration
from robot_runtime.configuration.toml_file import LOCATIONS, read_toml
from robot_runtime.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def load_configuration(path: Path, overrides: Sequence[str] = ()) -> Configuration:
    """Read a file, then apply each `dotted.key=value`."""
    return build_configuration(load_table(path), overrides, origin=str(path))


def load_table(path: Path) -> dict[str, Any]:
    """A file's settings, unchecked, with absolute paths."""
    table = read_toml(path)
    _anchor_locations(table, path.parent)
    return table


def build_configuration(
    table: Mapping[str, Any], overrides: Sequence[str] = (), origin: str = "the configuration"
) -> Configuration:
    """Check settings that are already parsed. `origin` names their source in messages."""
    merged = overridden(table, overrides)
    origin = f"{origin} with --set" if overrides else origin
    for section in REPLACED:
        if isinstance(merged.get(section), dict) and "calibration" in merged[section]:
            expand_calibration(section, merged[section], origin)
    return validate(Configuration, merged, origin)


def overridden(table: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A copy, after each `dotted.key=value`."""
    merged = copy.deepcopy(dict(table))
    for override in overrides:
        _apply(merged, override)
    _anchor_locations(merged, Path.cwd())
    return merged


def as_table(configuration: Configuration) -> dict[str, Any]:
    """Every setting, defaults included, in the form that `build_configuration` takes."""
    return configuration.model_dump(mode="json", exclude_none=True)


def validate(model: type[Model], table: Mapping[str, Any], origin: str, prefix: str = "") -> Model:
    """Build `model`, or raise one message that names each wrong key."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        problems = [_explain(model, problem, prefix) for problem in error.errors()]
        raise InputError(f"{origin}: {'; '.join(dict.fromkeys(problems))}.") from error


def _explain(model: type[BaseModel], problem: Mapping[str, Any], prefix: str) -> str:
    names = [part for part in problem["loc"] if isinstance(part, str)]
    key = ".".join([prefix, *names] if prefix else names)
    if problem["type"] == "extra_forbidden":
        for name in names[:-1]:
            inner = model.model_fields[name].annotation
            if not (isinstance(inner, type) and issubclass(inner, BaseModel)):
                return f"unknown setting {key}: remove it"
            model = inner
        known = list(model.model_fields)
        close = difflib.get_close_matches(names[-1].lower(), known, n=1)
        cure = f"change it to {close[0]}" if close else f"use one of {', '.join(known)}"
        return f"unknown setting {key}: {cure}"
    if problem["type"] == "missing":
        listed = isinstance(problem["loc"][-1], int)
        return f"{key} has too few numbers: add the rest" if listed else f"{key} is missing: add it"
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        return f"{key}: {reason}" if key else reason
    if problem["type"] == "model_type":
        return f"{key} must be a table, written [{key}]"
    reason = problem["msg"].replace("Input should", "it should").replace("tuple", "list")
    return f"{key} is {problem['input']!r}, but {reason[0].lower()}{reason[1:]}"


def _apply(table: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    *parents, name = parts = key.strip().split(".")
    if not equals or not all(parts):
        raise InputError(f"--set {override}: write it as dotted.key=value.")
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {override}: {parent} is a value, not a table. Set it whole.")
    if name == "calibration":  # it overrides the numbers that it stands for
        for replaced in REPLACED.get(".".join(parents), ()):
            table.pop(replaced, None)
    try:
        table[name] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        table[name] = text
    # A folder may well be called 2026 or 2026-12-18, both of which are TOML too.
    if tuple(parts) in LOCATIONS and not isinstance(table[name], str | list):
        table[name] = text


def _anchor_locations(table: dict[str, Any], folder: Path) -> None:
    for section, name in LOCATIONS:
        settings = table.get(section)
        if isinstance(settings, dict) and isinstance(settings.get(name), str):
            if section == "map" and not settings[name]:  # says "no map", where unset has a default
                continue
            settings[name] = str((folder / Path(settings[name]).expanduser()).absolute())
        elif isinstance(settings, dict) and isinstance(settings.get(name), list):
            settings[name] = [
                str((folder / Path(each).expanduser()).absolute())
                if isinstance(each, str)
                else each
                for each in settings[name]
            ]
