"""The daemon's three sockets with a test behind them, for states that are hard to drive into."""

import time

import msgpack
import numpy as np
import zmq
from service.harness import PATIENCE

from robot_runtime.messages import Pose
from robot_runtime.telemetry.codec import pack, pose_body


class StandIn:
    """Its addresses are files, which a network namespace does not hide."""

    def __init__(self, folder):
        kinds = {"bridge": zmq.SUB, "telemetry": zmq.XPUB, "control": zmq.REP}
        self.addresses = {name: f"ipc://{folder}/{name}" for name in kinds}
        self._context = zmq.Context()
        self._sockets = {name: self._context.socket(kind) for name, kind in kinds.items()}
        for name, socket in self._sockets.items():
            socket.rcvtimeo = round(PATIENCE * 1000)
            socket.bind(self.addresses[name])
        self._sockets["bridge"].subscribe(b"")
        self._subscribed = set()

    def frames(self, topic, condition=lambda _: True, seconds=PATIENCE):
        """Of the next such message to the bridge, or None."""
        deadline = time.monotonic() + seconds
        while self._sockets["bridge"].poll(max(deadline - time.monotonic(), 0) * 1000):
            frames = self._sockets["bridge"].recv_multipart()
            if frames[0].decode() == topic and condition(msgpack.unpackb(frames[1])):
                return frames
        return None

    def publish(self, topic, body):
        """Waits until the node has subscribed."""
        socket = self._sockets["telemetry"]
        while b"\x01" + topic.encode() not in self._subscribed:
            self._subscribed.add(socket.recv())
        socket.send_multipart([topic.encode(), pack({"version": 1, "seq": 0, **body})])

    def pose(self, stamp, x, state, scale_free=False):
        position, level = (x, 2.0, 0.0), (0.0, 0.0, 0.0, 1.0)
        covariance = np.arange(36.0).reshape(6, 6)
        pose = Pose(stamp, position, level, covariance, state, position, level, True, scale_free)
        self.publish("pose", pose_body(pose))

    def answer(self, **reply):
        """Returns the request."""
        request = msgpack.unpackb(self._sockets["control"].recv())
        self._sockets["control"].send(pack(reply))
        return request

    def close(self):
        self._context.destroy(linger=0)
