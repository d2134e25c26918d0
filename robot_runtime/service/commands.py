"""What `ctl` can ask of the daemon."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Protocol

from robot_runtime.configuration.maps import HINT_SIGMAS, hint_fault
from robot_runtime.errors import InputError
from robot_runtime.messages import PoseHint
from robot_runtime.service.control import Command, RefusalError
from robot_runtime.service.estimator import Estimator
from robot_runtime.service.map_saver import MapSaver
from robot_runtime.service.recorder import Recorder
from robot_runtime.telemetry.codec import Body

SAVE_SECONDS = 5.0  # well short of the control socket's own limit
HINT_SECONDS = 1.0  # for a hint to show in the reply's health
# The keys of `set-pose`, with their defaults.
HINT_KEYS = {"x": None, "y": None, "yaw": None} | dict(
    zip(("position_sigma", "yaw_sigma"), HINT_SIGMAS, strict=True)
)

logger = logging.getLogger(__name__)


class Controlled(Protocol):
    """What commands need of the daemon. A reset replaces its recorder and its estimator."""

    phase: str | None
    recorder: Recorder
    estimator: Estimator
    saver: MapSaver

    def report(self) -> Body: ...

    def now(self) -> float: ...

    def add_hint(self, hint: PoseHint) -> None: ...

    async def begin_again(self) -> None: ...


def commands_for(daemon: Controlled) -> dict[str, Command]:
    """Each is answered with the health that follows it."""

    async def answer(action: Callable[[Controlled], Awaitable[None]] | None, _: Body) -> Body:
        if action:
            await action(daemon)
        return {"health": daemon.report()}

    async def set_pose(arguments: Body) -> Body:
        return await answer(partial(_set_pose, arguments=arguments), arguments)

    actions = {
        "status": None,
        "start-recording": _start_recording,
        "stop-recording": _stop_recording,
        "keep": _keep,
        "save-map": _save_map,
        "reset": _reset,
    }
    commands: dict[str, Command] = {name: partial(answer, each) for name, each in actions.items()}
    return commands | {"set-pose": set_pose}


async def _start_recording(daemon: Controlled) -> None:
    daemon.recorder.enable(True)
    logger.info("recording started by ctl")


async def _stop_recording(daemon: Controlled) -> None:
    daemon.recorder.enable(False)
    logger.info("recording stopped by ctl")


async def _keep(daemon: Controlled) -> None:
    try:
        await asyncio.wrap_future(daemon.recorder.keep())
    except OSError as error:
        raise RefusalError(f"cannot mark the run: {error}") from error
    logger.info("ctl keeps %s", daemon.recorder.status()["run"])


async def _save_map(daemon: Controlled) -> None:
    _require_running(daemon)
    status = daemon.saver.status()
    if status["state"] == "frozen":
        raise RefusalError("a frozen map is never written: unset map.frozen to go on mapping")
    if status["state"] == "off":
        raise RefusalError("this daemon keeps no map file: set map.save")
    if not await _saved(daemon):
        raise RefusalError("there are no landmarks to save yet: drive further")
    logger.info("ctl saved the map to %s", status["file"])


async def _reset(daemon: Controlled) -> None:
    _require_running(daemon)
    # An estimator that has broken down has nothing worth saving, and needs the reset most.
    if daemon.saver.enabled and daemon.estimator.state() == "ok":
        try:
            await _saved(daemon)
        except RefusalError as error:
            raise RefusalError(f"not done, as the present map would be lost: {error}") from error
    logger.info("reset by ctl: a new run begins")
    await daemon.begin_again()


async def _set_pose(daemon: Controlled, arguments: Body) -> None:
    hint = _hint_in(arguments, daemon.now())
    _require_running(daemon)
    earlier = daemon.estimator.status.hint
    daemon.add_hint(hint)
    logger.info("ctl gives the pose %.2f %.2f %.2f as a hint", hint.x, hint.y, hint.yaw)
    deadline = time.monotonic() + HINT_SECONDS
    while time.monotonic() < deadline:
        status = daemon.estimator.status.hint
        if status and status.number > (earlier.number if earlier else 0):
            break
        await asyncio.sleep(0.02)


def _hint_in(arguments: Body, stamp: float) -> PoseHint:
    if arguments.keys() - HINT_KEYS.keys():
        raise RefusalError(f"set-pose takes only the keys {', '.join(HINT_KEYS)}")
    numbers = []
    for key, default in HINT_KEYS.items():
        value = default if arguments.get(key) is None else arguments[key]
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise RefusalError(f"set-pose needs a number for {key}, in metres or radians")
        numbers.append(float(value))
    hint = PoseHint(stamp, *numbers)
    if fault := hint_fault(hint):
        raise RefusalError(fault)
    return hint


async def _saved(daemon: Controlled) -> bool:
    try:
        return await asyncio.wait_for(asyncio.wrap_future(daemon.saver.request()), SAVE_SECONDS)
    except InputError as error:
        raise RefusalError(str(error)) from error
    except TimeoutError:
        raise RefusalError("the map is not saved yet: see ctl status") from None


def _require_running(daemon: Controlled) -> None:
    if daemon.phase is not None:
        raise RefusalError(f"the daemon is {daemon.phase}: try again")
