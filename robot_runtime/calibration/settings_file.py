"""Writes what a calibration found into the user's configuration, and leaves the rest alone."""

import contextlib
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from robot_runtime.configuration.loader import load_configuration, load_table
from robot_runtime.configuration.text import encoded_like, read_text
from robot_runtime.configuration.toml_file import LOCATIONS, mended, read_toml
from robot_runtime.errors import InputError

Changes = Mapping[str, Any]  # by dotted key, such as `omni.centre`; None removes a key or a table


def update_settings(path: Path, changes: Changes, template: Path | None = None) -> None:
    """Create or update `path`. Afterwards it loads, or lacks only what it lacked before.

    A new file starts as a copy of `template`.
    """
    target = path.resolve()  # a link stays a link
    before = read_text(path) if target.exists() else ""
    origin = template if template and not before else path
    typed = before or (read_text(template) if template else "")
    plain = mended(origin, typed)
    if origin.parent.resolve() != path.parent.resolve():
        changes = {**_anchored_paths(origin), **changes}
    try:
        lines = edited(plain, changes).split("\n")
    except TOMLKitError as error:
        raise InputError(f"{path}: {error}. Mend the TOML there, or choose another.") from error
    as_typed = dict(zip(plain.split("\n"), typed.split("\n"), strict=True))
    text = "\n".join(as_typed.get(line, line) for line in lines)

    def check(draft: Path) -> None:
        # A file may wait for a second calibration, which is no reason to refuse the first.
        problem = _problem(draft)
        if problem and not (before and problem == _problem(target)):
            raise InputError(f"left {path} as it was, since it would not load{problem}")

    content = encoded_like(target, text) if before else text.encode(errors="surrogateescape")
    write_atomically(target, content, check)


def written_settings(path: Path) -> dict[str, dict[str, Any]]:
    """The tables as the file has them, unchecked. A file that does not exist yet has none."""
    found = read_toml(path) if path.exists() else {}
    return {name: table for name, table in found.items() if isinstance(table, dict)}


def edited(text: str, changes: Changes) -> str:
    """The TOML `text` with `changes` made. From "", what to show a user who named no file."""
    document = tomlkit.parse(text)
    for key, value in changes.items():
        *parents, name = key.split(".")
        table: Any = document
        for plain_parent in parents:
            parent = _spelling(table, plain_parent)
            if parent not in table:
                if value is None:
                    break
                inline = isinstance(table, tomlkit.items.InlineTable)
                table[parent] = tomlkit.inline_table() if inline else {}
            table = table[parent]
            if not isinstance(table, Mapping):
                raise TOMLKitError(f"{parent} must be a table")
        else:
            name = _spelling(table, name)
            if value is not None:
                table[name] = _plain(value)
            elif name in table:
                del table[name]
    return tomlkit.dumps(document)


def write_atomically(
    path: Path, content: bytes, check: Callable[[Path], None] = lambda draft: None
) -> None:
    """A reader sees the old file or the whole new one. `check` may refuse the draft by raising."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                if path.exists():
                    _copy_access(path, draft)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            check(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another.") from error


def _anchored_paths(path: Path) -> Changes:
    """So that a copy in another folder names the same files."""
    table = load_table(path)
    named = ((section, name) for section, name in LOCATIONS if isinstance(table.get(section), dict))
    return {f"{section}.{name}": table[section].get(name) for section, name in named}


def _spelling(table: Mapping[str, Any], name: str) -> str:
    """The loader takes names in any case."""
    return name if name in table else next((key for key in table if key.lower() == name), name)


def _copy_access(original: Path, draft: Path) -> None:
    """The service must still be able to read a file that root has updated."""
    shutil.copymode(original, draft)
    status = original.stat()
    with contextlib.suppress(PermissionError):
        os.chown(draft, status.st_uid, status.st_gid)


def _problem(path: Path) -> str:
    try:
        load_configuration(path)
    except InputError as error:
        return ":" + str(error).removeprefix(f"{path}:")
    return ""


def _plain(value: Any) -> Any:
    """Without numpy's types, which TOML does not know."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
