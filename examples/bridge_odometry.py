"""Feed the bridge driver. Put your robot's odometry in place of the straight line."""

import sys
import time

import msgpack
import zmq

socket = zmq.Context().socket(zmq.PUB)
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5560")
start = time.monotonic()
while True:
    now = time.monotonic()
    pose = {"time": now, "x": 0.3 * (now - start), "y": 0.0, "yaw": 0.0}
    socket.send_multipart([b"odometry", msgpack.packb(pose)])
    time.sleep(0.05)
