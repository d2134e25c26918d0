"""A camera and a stand-in for the daemon in one process, which thus times the node between them.

It runs on ROS's own Python, as tests/ros_node/robot.py does.
"""

import contextlib
import queue
import sys
import time
from pathlib import Path

import msgpack
import robot
import zmq

PERIOD = 1 / 30
PATIENCE = 0.2  # seconds, after which a frame is lost
WARM_UP = 30  # frames
LEVEL = {"position": [0, 0, 0], "orientation": [0, 0, 0, 1], "covariance": [0.0] * 36}


def kind_of(encoding):
    return robot.FILE if encoding == "jpeg" else "sensor_msgs/Image"


class Probe(robot.Robot):
    def time_arrivals(self, encoding):
        """Tell of the age of each frame on /plain, which has no node in its way."""

        def arrived(message):
            robot.tell("age", (robot.wall_time() - robot.plain(message.header.stamp)) / 1e9)

        self.ros.subscribe("/plain", kind_of(encoding), arrived, reliable=False)

    def time_frames(self, encoding, count):
        """For each frame that comes: the seconds to the bridge, and its pose's to a subscriber."""
        context, heard = zmq.Context(), queue.SimpleQueue()
        bridge, telemetry = context.socket(zmq.SUB), context.socket(zmq.PUB)
        bridge.subscribe("image")
        bridge.bind("tcp://127.0.0.1:5560")
        telemetry.bind("tcp://127.0.0.1:5555")
        self.ros.subscribe("/robot_runtime/pose", robot.POSE, lambda _: heard.put(time.monotonic()))
        content = Path(encoding).read_bytes()
        kind, fields = kind_of(encoding), {"format": encoding}
        if encoding != "jpeg":
            fields = {
                "encoding": encoding,
                "width": 640,
                "height": 480,
                "step": len(content) // 480,
            }
        self.advertise("/odom", robot.ODOMETRY)
        for topic in ("/camera", "/plain"):
            self.advertise(topic, kind, reliable=True)
        message = self._message(kind, 0, {**fields, "data": content})

        def time_one():
            time.sleep(PERIOD / 2)
            stamp = robot.wall_time()
            message.header.stamp = self.ros.stamp(stamp)
            self._publishers["/plain"][1](message)
            time.sleep(PERIOD / 4)
            self._odometry(stamp, 0.0, 0.0, 0.0)
            time.sleep(PERIOD / 4)
            published = time.monotonic()
            self._publishers["/camera"][1](message)
            if not bridge.poll(PATIENCE * 1000):
                return None
            frames, arrived = bridge.recv_multipart(copy=False), time.monotonic()
            pose = {**LEVEL, "time": msgpack.unpackb(frames[1].bytes)["time"], "state": "tracking"}
            answered = time.monotonic()
            telemetry.send_multipart([b"pose", msgpack.packb(pose)])
            with contextlib.suppress(queue.Empty):
                return arrived - published, heard.get(timeout=PATIENCE) - answered

        for _ in range(WARM_UP):
            time_one()
        return list(filter(None, (time_one() for _ in range(count))))


if __name__ == "__main__":
    robot.serve(Probe(sys.argv[1]))
