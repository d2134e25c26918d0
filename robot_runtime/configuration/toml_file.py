"""A configuration file as people type it, to the table that they mean."""

import re
import tomllib
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from robot_runtime.configuration.schema import Configuration
from robot_runtime.configuration.section import LOCATION
from robot_runtime.configuration.text import is_undecoded, locate, read_text
from robot_runtime.errors import InputError

LOCATIONS = [
    (section, name)
    for section, outer in Configuration.model_fields.items()
    for name, field in getattr(outer.annotation, "model_fields", {}).items()
    if LOCATION in field.metadata
]
_NAMES = "|".join(name for _, name in LOCATIONS)
_QUOTED_PATH = re.compile(rf'(?i)\b((?:{_NAMES})[ \t]*=[ \t]*)"([^"\'\n\\]*\\[^"\'\n]*)"')
_SWITCH = re.compile(r"(?im)(=[ \t]*)(true|false)(?=[ \t]*(?:[#,}]|$))")
_DECIMAL_COMMA = re.compile(r"=\s*[-+]?\d+,\d|=\s*\[[^\]#]*\d,\d+\s*;")
_TYPESET = str.maketrans({"“": '"', "”": '"', "„": '"', "\u2018": "'", "\u2019": "'", "−": "-"})
_TYPESET[0xA0] = " "
_TYPESET.update({0xDC84: '"', 0xDC93: '"', 0xDC94: '"', 0xDC91: "'", 0xDC92: "'"})  # in a code page
_TYPESET[0xDCA0] = " "


def read_toml(path: Path) -> dict[str, Any]:
    """Its paths are still relative to the file's folder."""
    table = tomllib.loads(mended(path, read_text(path)))
    fold_case(table, Configuration)
    for section, name in LOCATIONS:
        settings = table.get(section)
        if isinstance(settings, dict) and isinstance(settings.get(name), str):
            settings[name] = _native_path(path.parent, settings[name])
        elif isinstance(settings, dict) and isinstance(settings.get(name), list):
            names = settings[name]
            names[:] = [_native_path(path.parent, n) if isinstance(n, str) else n for n in names]
    if key := _undecoded_key(table):
        raise InputError(f"{path}: {key!a} is not UTF-8 text. Save the file as UTF-8.")
    return table


def fold_case(table: dict[str, Any], model: type[BaseModel]) -> None:
    """Lower the names and choices that `model` knows. One that is there in both cases stays."""
    for key in list(table):
        name = key.lower()
        if name not in model.model_fields or (name != key and name in table):
            continue
        value = table[name] = table.pop(key)
        kind = model.model_fields[name].annotation
        if get_origin(kind) is Literal and isinstance(value, str):
            table[name] = value.lower() if value.lower() in get_args(kind) else value
        for inner in (kind, *get_args(kind)):
            if isinstance(value, dict) and isinstance(inner, type) and issubclass(inner, BaseModel):
                fold_case(value, inner)


def mended(path: Path, text: str) -> str:
    """The TOML that `text` means, line for line."""
    text = _QUOTED_PATH.sub(_literal_path, text)
    try:
        try:
            tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # only then, so that what is TOML keeps its meaning
            text = _SWITCH.sub(lambda found: found[0].lower(), text.translate(_TYPESET))
            tomllib.loads(text)
        return text
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1][:1000]
        cure = "Mend the TOML there"
        if _DECIMAL_COMMA.search(line):
            cure = "That is a decimal comma: write numbers like 1.5, and lists like [1.5, 2.5]"
        elif "\\" in line:
            cure = "Write / in place of each backslash, or put the text in single quotes"
        elif line.strip() and "=" not in line and "[" not in line and not line[0].isspace():
            cure = "If that is a title or a remark, put # in front of it"
        raise InputError(f"{path}: {error}. {cure}.") from error
    except (RecursionError, ValueError) as error:
        cure = "Check that it is the right file"
        limit = "the limit is 4,300 digits, and some hundreds of levels"
        problem = f"a value is too long or too deeply nested: {limit}"
        raise InputError(f"{path}: {problem}. {cure}.") from error


def _literal_path(found: re.Match[str]) -> str:
    """In "masks\\new.png" a backslash parts folders, though TOML would read a line end."""
    try:
        if not re.search(r"[\0-\x1f]", tomllib.loads(f'path = "{found[2]}"')["path"]):
            return found[0]
    except tomllib.TOMLDecodeError:
        pass
    return f"{found[1]}'{found[2]}'"


def _native_path(folder: Path, name: str) -> str:
    if "\\" not in name and not is_undecoded(name):
        return name
    if found := locate(folder, name):
        inside = found.is_relative_to(folder) and not name.startswith("/")
        return str(found.relative_to(folder) if inside else found)
    return name if "\\" in name and (folder / name).exists() else name.replace("\\", "/")


def _undecoded_key(value: Any, key: str = "") -> str | None:
    if isinstance(value, dict):
        inner = [(each, f"{key}.{name}" if key else name) for name, each in value.items()]
    elif isinstance(value, list):
        inner = [(each, key) for each in value]
    else:
        return key if is_undecoded(f"{key}{value if isinstance(value, str) else ''}") else None
    return next(filter(None, (_undecoded_key(*each) for each in inner)), None)
