"""Which map file the daemon keeps."""

from pathlib import Path

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError

NAME = "map.msgpack"


def kept_map(configuration: Configuration, state: Path | None) -> Path | None:
    """`state` is the service's own folder. A frozen map is read from this file, but not written."""
    settings, paper = configuration.map, configuration.filter.variant == "paper"
    if settings.save and settings.load is None and paper:  # or only the second start would fail
        raise InputError(
            f'filter.variant = "paper" cannot use the saved map {settings.save}: remove the '
            'variant or map.save, or set map.load = "".'
        )
    if settings.save is not None:
        return Path(settings.save) if settings.save else None
    if configuration.source.recording:  # an old drive must not change the robot's map
        return None
    if settings.load:
        return Path(settings.load)
    return state / NAME if state and not paper else None
