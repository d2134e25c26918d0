"""The saved map that a run starts from."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.estimation.core.table import TableError
from robot_runtime.messages import Grid
from robot_runtime.pipelines import factory
from robot_runtime.pipelines.outputs import SavedMap
from robot_runtime.recording.log.reader import Run
from robot_runtime.recording.maps.grid_file import picture_beside, read_grid
from robot_runtime.recording.maps.map_file import unpack_map
from robot_runtime.recording.maps.map_store import naming, read_map
from robot_runtime.recording.maps.schemas import schema_of

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline


@dataclass(frozen=True, slots=True)
class StartingMap:
    """A file's checked content. The pipeline and the log both get these very bytes."""

    path: Path
    content: bytes
    landmarks: int


def choose_map(
    configuration: Configuration, log: Run | None = None, kept: Path | None = None
) -> StartingMap | None:
    """`log` is the run that is played, if any, and `kept` the file that a daemon keeps."""
    settings, start = configuration.map, None
    if log and settings.load != "" and settings.load in (None, log.map_setting):
        # The file of that name has moved on since, or is on another machine.
        if logged := log.starting_map():
            start = _checked(*logged, configuration)
    elif settings.load:
        path = Path(settings.load)
        if (content := read_map(path)) is None:
            raise InputError(
                f"map.load: {path} does not exist. Check the path, or name it in map.save "
                "instead, to begin a new map there."
            )
        start = _checked(path, content, configuration)
        if not start.landmarks:
            raise InputError(f"map.load: {path} is empty of landmarks. Map again, for longer.")
    elif kept and settings.load is None and (content := read_map(kept)) is not None:
        start = _checked(kept, content, configuration)
    if start and not start.landmarks:  # the robot would be lost on it for ever
        start = None
    if settings.frozen and not start:
        raise InputError(
            "map.frozen needs a map to localise on: set map.load, or unset map.frozen."
        )
    if start and configuration.filter.variant == "paper":
        raise InputError(
            f'filter.variant = "paper" cannot use the saved map {start.path}: remove the variant, '
            'or set map.load = "".'
        )
    return start


def start_pipeline(
    configuration: Configuration, mask: NDArray[np.uint8] | None, start: StartingMap | None
) -> "Pipeline":
    if start is None:
        return factory.build_pipeline(configuration, mask)
    saved = unpack_map(start.content, configuration.pipeline)  # afresh: the pipeline may change it
    laser = configuration.laser
    grid = read_grid(picture_beside(start.path), laser.cell) if laser.grid else None
    return _built(configuration, mask, start.path, saved, grid)


def check_replaceable(configuration: Configuration, path: Path) -> None:
    """Refuse a file that is to be saved over, for whatever `map.load` would refuse it for.

    Only a pipeline can judge the tables, so this may compile.
    """
    if (content := read_map(path)) is None:
        return
    with naming(path):
        saved = unpack_map(content, configuration.pipeline)
    if saved.tables and len(saved.landmarks.ids):  # else it holds nothing to go on from
        loading = configuration.filter.model_copy(update={"variant": "default"})
        _built(configuration.model_copy(update={"filter": loading}), None, path, saved)


def _built(
    configuration: Configuration,
    mask: NDArray[np.uint8] | None,
    path: Path,
    saved: SavedMap,
    grid: Grid | None = None,
) -> "Pipeline":
    try:
        return factory.build_pipeline(configuration, mask, saved, grid)
    except TableError as error:
        stored = schema_of(saved.pipeline).stored_name(error.key)
        raise InputError(f"{path}: {TableError(stored)}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _checked(path: Path, content: bytes, configuration: Configuration) -> StartingMap:
    with naming(path):
        saved = unpack_map(content, configuration.pipeline)
    return StartingMap(path, content, len(saved.landmarks.ids))
