"""Both ends of the control socket: one msgpack map in, one out."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

import zmq
import zmq.asyncio

from robot_runtime.errors import InputError
from robot_runtime.telemetry.client import connect
from robot_runtime.telemetry.codec import Body, pack, unpack

VERSION = 1
WORK_SECONDS = 8.0
CONNECT_SECONDS = 3.0


class RefusalError(Exception):
    """The daemon cannot do what was asked. The text says why."""


Command = Callable[[Body], Awaitable[Body]]  # from the request's other keys to the reply's


async def serve(socket: zmq.asyncio.Socket, commands: Mapping[str, Command]) -> None:
    """Answer requests on a ROUTER socket, which no odd envelope can leave wedged."""
    while True:
        peer, *frames = await socket.recv_multipart()
        try:
            command, arguments = _command_in(frames, commands)
            reply = {"ok": True, **await asyncio.wait_for(command(arguments), WORK_SECONDS)}
        except RefusalError as error:
            reply = {"ok": False, "error": str(error)}
        except TimeoutError:
            reply = {"ok": False, "error": "begun, but not done in time: see ctl status"}
        await socket.send_multipart([peer, b"", pack({"version": VERSION, **reply})])
        await asyncio.sleep(0.001)  # a flood of requests must not starve the poses


def _command_in(frames: list[bytes], commands: Mapping[str, Command]) -> tuple[Command, Body]:
    try:
        delimiter, packed = frames
        body = unpack(packed)
    except ValueError:
        raise RefusalError("send one msgpack map, from a REQ socket") from None
    if delimiter or body.get("version", VERSION) != VERSION:
        raise RefusalError(f"this daemon speaks version {VERSION} of the control protocol")
    command = body.get("command")
    if not isinstance(command, str) or command not in commands:
        raise RefusalError(f"command must be one of {', '.join(commands)}")
    return commands[command], {key: body[key] for key in body.keys() - {"version", "command"}}


def request(
    address: str,
    command: str,
    key: Path | None = None,
    server_key: str | None = None,
    arguments: Body | None = None,
) -> Body:
    """Send one command and return the daemon's reply, whose `ok` says how it went."""
    with connect(zmq.REQ, address, key, server_key) as socket:
        socket.send(pack({"version": VERSION, "command": command, **(arguments or {})}))
        waits = command in ("reset", "keep", "save-map", "set-pose")
        if socket.poll(int((CONNECT_SECONDS + waits * WORK_SECONDS) * 1000)):
            try:
                return unpack(socket.recv())
            except ValueError:
                pass
    raise InputError(
        f"no daemon answers at {address}. Check that it runs with this configuration, and that "
        "you are root, in its group, or hold a key that it lists."
    )
