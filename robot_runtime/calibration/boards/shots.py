"""The pictures that a user names: which camera took each, and which were taken together."""

import glob
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from robot_runtime.errors import InputError

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".gif", ".webp")
NAMES = {
    "omni": ("omni", "mirror", "pano", "panoramic"),
    "left": ("left", "l", "cam0"),
    "right": ("right", "r", "cam1"),
}


def pictures_in(arguments: Sequence[str | Path]) -> list[Path]:
    """Files, folders and patterns, as each picture once, in the order of their numbers."""
    found = {path.resolve(): path for argument in arguments for path in _expand(Path(argument))}
    return sorted(found.values(), key=lambda path: _natural(str(path)))


def _expand(path: Path, depth: int = 2) -> Iterator[Path]:
    if path.is_dir():
        try:
            inside = [child for child in path.iterdir() if not child.name.startswith(".")]
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
        own = [child for child in inside if child.suffix.lower() in SUFFIXES and child.is_file()]
        yield from own
        if depth and not own:
            for folder in filter(Path.is_dir, inside):
                yield from _expand(folder, depth - 1)
    elif path.exists():
        yield path
    elif matches := glob.glob(str(path)):  # noqa: PTH207 - a pattern that no shell expanded
        for match in matches:
            yield from _expand(Path(match))
    else:
        raise InputError(f"there is no {path}. Give pictures, or folders of them.")


def _natural(text: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]


def by_camera(
    arguments: Sequence[str],
    cameras: Sequence[str],
    screen: Callable[[list[Path]], list[Path]] = list,
) -> dict[str, list[Path]]:
    """What follows `--left` and the like is that camera's. The rest is told by its names."""
    groups: dict[str, list[str]] = {camera: [] for camera in ("", *cameras)}
    current = ""
    for argument in arguments:
        if not argument.startswith("--"):
            groups[current].append(argument)
            continue
        option, _, value = argument[2:].partition("=")
        if (current := "omni" if option == "mirror" else option) not in cameras:
            raise InputError(f"there is no option --{option}. See --help.")
        groups[current] += [value] if value else []
    loose = groups.pop("")
    paths = [path for path in screen(pictures_in(loose)) if path.suffix.lower() in SUFFIXES]
    owners = [_owner(path) for path in paths]
    if not any(owners) and 2 <= len(loose) <= len(cameras) and all(Path(f).is_dir() for f in loose):
        for camera, folder in zip(cameras, loose, strict=False):
            groups[camera].append(folder)
    for path, owner in zip(paths, owners, strict=True):
        if owner in groups:
            groups[owner].append(str(path))
    found = {camera: screen(pictures_in(group)) for camera, group in groups.items()}
    if lacking := [camera for camera in cameras[:2] if not found[camera]]:
        raise InputError(
            f"no picture is named as the {lacking[0]} camera's. Put `{lacking[0]}` in the names of "
            f"its files or folder, or --{lacking[0]} before them."
        )
    return found


def _owner(path: Path) -> str | None:
    for name in (path.stem, *reversed(path.absolute().parent.parts[-2:])):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
        words = set(re.findall(r"cam\d|[a-z]+", spaced))
        owners = [camera for camera, names in NAMES.items() if words.intersection(names)]
        if len(owners) == 1:
            return owners[0]
    return None


def taken_together(pictures: Mapping[str, Sequence[Path]]) -> list[tuple[Path, ...]]:
    """By the last number in their names, or else by their order."""
    groups = list(pictures.values())
    keys = [[_last_number(path) for path in group] for group in groups]
    if all(None not in each and max(Counter(each).values()) == 1 for each in keys):
        named = [
            dict(zip(each, group, strict=True)) for each, group in zip(keys, groups, strict=True)
        ]
        shared = [key for key in keys[0] if all(key in table for table in named)]
        if 2 * len(shared) > min(map(len, groups)):
            return [tuple(table[key] for table in named) for key in shared]
    if len(set(map(len, groups))) > 1:
        counts = " and ".join(f"{len(group)} {camera}" for camera, group in pictures.items())
        raise InputError(f"{counts} pictures do not pair up. Give one moment's the same number.")
    return list(zip(*groups, strict=True))


def _last_number(path: Path) -> int | None:
    numbers = re.findall(r"\d+", re.sub(r"(?i)cam[01](?!\d)", "", path.stem))
    return int(numbers[-1]) if numbers else None
