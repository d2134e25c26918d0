"""robot-runtime ctl"""

import json
import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.cli.monitor import Key, ServerKey
from robot_runtime.cli.options import Overrides
from robot_runtime.errors import InputError

# Or a negative number would be taken for an option. `_split` refuses the unknown options instead.
PARSING = {"ignore_unknown_options": True}


class Action(StrEnum):
    STATUS = "status"
    START_RECORDING = "start-recording"
    STOP_RECORDING = "stop-recording"
    KEEP = "keep"
    SAVE_MAP = "save-map"
    RESET = "reset"
    SET_POSE = "set-pose"


def ctl(
    action: Annotated[Action, typer.Argument(help="What to ask for.")],
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[X Y YAW] [CONFIG]",
            help="For set-pose, the robot's pose on the map: metres, and radians or such as 90deg. "
            "CONFIG is the daemon's. Default: the installed service's.",
        ),
    ] = None,
    overrides: Overrides = None,
    address: Annotated[
        str | None, typer.Option(help="The daemon's control.bind, in place of CONFIG.")
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
    position_sigma: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="The standard deviation of X and Y. Default: 1."),
    ] = None,
    yaw_sigma: Annotated[
        str | None, typer.Option(metavar="ANGLE", help="That of YAW. Default: 30deg.")
    ] = None,
) -> None:
    """Ask a daemon for its status, to start, stop or keep its log, to save its map, or to reset.
    Or tell it where the robot is."""
    from robot_runtime.configuration.loader import build_configuration, load_configuration
    from robot_runtime.service.access import control_address
    from robot_runtime.service.control import request
    from robot_runtime.service.installation import CONFIGURATION
    from robot_runtime.telemetry.text import printable

    pose, config = _split(words or [], action)
    arguments = None
    if action is Action.SET_POSE:
        arguments = _hint(pose, position_sigma, yaw_sigma)
    elif position_sigma is not None or yaw_sigma is not None:
        raise InputError("--position-sigma and --yaw-sigma belong to set-pose: remove them.")
    if address and (config or overrides):
        raise InputError("--address takes the place of CONFIG and --set: give one or the other.")
    if not address:
        if config or CONFIGURATION.exists():
            configuration = load_configuration(config or CONFIGURATION, overrides or ())
        else:
            configuration = build_configuration({}, overrides or ())
        address = control_address(configuration)
    reply = request(address, action.value, key, server_key, arguments)
    if not reply.get("ok"):
        print(f"robot-runtime: {action.value}: {printable(reply.get('error'))}", file=sys.stderr)
        raise typer.Exit(1)
    print(json.dumps(reply.get("health"), indent=2, default=repr, skipkeys=True))


def _split(words: list[str], action: Action) -> tuple[list[str], Path | None]:
    """The words of the pose, and the configuration, which may stand before them or after."""
    for word in words:
        if word.startswith("-") and _number(word) is None:
            raise InputError(f"{word} is neither a number nor an option. See ctl --help.")
    if action is not Action.SET_POSE:
        if len(words) > 1:
            raise InputError(f"{action.value} takes only CONFIG: remove {' '.join(words[1:])}.")
        return [], Path(words[0]) if words else None
    if len(words) != 4:
        return words, None
    if _number(words[0]) is None:
        return words[1:], Path(words[0])
    return words[:3], Path(words[3])


def _hint(pose: list[str], position_sigma: float | None, yaw_sigma: str | None) -> dict[str, float]:
    from robot_runtime.configuration.maps import HINT_SIGMAS, hint_fault
    from robot_runtime.messages import PoseHint

    numbers = [number for number in map(_number, pose) if number is not None]
    if not len(pose) == len(numbers) == 3 or "deg" in pose[0] + pose[1]:
        raise InputError(
            "set-pose needs X Y YAW, in metres and radians: such as set-pose 12.5 -3 1.57, or "
            "set-pose 12.5 -3 90deg."
        )
    turn_sigma = HINT_SIGMAS[1] if yaw_sigma is None else _number(yaw_sigma)
    if turn_sigma is None:
        raise InputError("--yaw-sigma must be an angle: radians, or such as 20deg.")
    numbers += [HINT_SIGMAS[0] if position_sigma is None else position_sigma, turn_sigma]
    if fault := hint_fault(PoseHint(0.0, *numbers)):
        cure = " Write degrees as in 90deg." if fault.startswith("yaw") else ""
        raise InputError(f"set-pose: {fault}.{cure}")
    return dict(zip(("x", "y", "yaw", "position_sigma", "yaw_sigma"), numbers, strict=True))


def _number(word: str) -> float | None:
    """Degrees, which end in `deg`, become radians."""
    try:
        number = float(word.removesuffix("deg"))
    except ValueError:
        return None
    return math.radians(number) if word.endswith("deg") else number
