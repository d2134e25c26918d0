"""The map and the grid that `replay` leaves in its folder."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Grid
from robot_runtime.pipelines.outputs import SavedMap
from robot_runtime.recording.maps.grid_file import GridStore
from robot_runtime.recording.maps.map_store import MapStore, is_read_only, read_map
from robot_runtime.recording.maps.starting_map import check_replaceable

NAME = "map.msgpack"


def check_map_place(folder: Path, configuration: Configuration) -> None:
    """Called before the work, so that a refusal does not waste it."""
    if not _is_the_frozen_map(folder / NAME, configuration):
        with _claimed(folder / NAME, configuration) as store:
            check_replaceable(configuration, store.path)
            if store.path.exists() and is_read_only(store.path):
                raise InputError(f"{store.path} is read-only. Choose another --out.")


def write_map(
    folder: Path, configuration: Configuration, saved: SavedMap, grid: Grid | None = None
) -> list[str]:
    """Returns warnings."""
    if _is_the_frozen_map(folder / NAME, configuration):
        return []
    with _claimed(folder / NAME, configuration) as store:
        old = store.check()
        if old and len(old.landmarks.ids) and not len(saved.landmarks.ids):
            return [f"nothing was mapped, so {store.path} is still the earlier map"]
        store.adopt(read_map(store.path))  # an earlier result, which goes as the other files do
        store.save(saved)
        return _write_grid(GridStore(store.path), grid)


def _write_grid(store: GridStore, grid: Grid | None) -> list[str]:
    if grid is None:
        store.withdraw(keep=False)
        return []
    store.adopt()
    try:
        aside = store.save(grid)
    except InputError as error:  # the poses are good without it
        store.withdraw(keep=False)
        return [str(error)]
    return [f"{store.picture} was not a replay's own, and is now {aside.name}"] if aside else []


def _is_the_frozen_map(path: Path, configuration: Configuration) -> bool:
    settings = configuration.map
    named = [os.path.realpath(name) for name in (settings.load, settings.save) if name]
    return settings.frozen and os.path.realpath(path) in named


@contextlib.contextmanager
def _claimed(path: Path, configuration: Configuration) -> Iterator[MapStore]:
    store = MapStore(path, configuration.pipeline)
    try:
        store.claim()
        yield store
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another --out.") from error
    except InputError as error:
        raise InputError(f"--out: {error}") from error
    finally:
        store.release()
