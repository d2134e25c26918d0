"""The rest of a ROS robot. It runs on ROS's own Python: `robot.py VERSION`.

Each line of input calls a method of `Robot`. Each line of output is a topic and what was heard on
it, or "result" and what the method gave. Both are JSON, and stamps are nanoseconds.
"""

import csv
import json
import math
import queue
import sys
import threading
import time
from pathlib import Path

import clients
import msgpack
import numpy as np
import zmq

ODOMETRY, FILE = "nav_msgs/Odometry", "sensor_msgs/CompressedImage"
POSE = "geometry_msgs/PoseWithCovarianceStamped"
WRITING = threading.Lock()


def tell(topic, content):
    line = json.dumps([topic, content]) + "\n"
    with WRITING:
        sys.stdout.write(line)


def in_background(job):
    threading.Thread(target=job, daemon=True).start()


def wall_time():
    return time.clock_gettime_ns(time.CLOCK_REALTIME)


def plain(value):
    if hasattr(value, "nanosec"):
        return value.sec * 10**9 + value.nanosec
    if hasattr(value, "nsecs"):
        return value.to_nsec()
    if hasattr(value, "__slots__"):
        names = getattr(value, "_fields_and_field_types", value.__slots__)
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, (list, tuple, bytes)):
        return [plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def planar(prefix, x, y, yaw):
    place = "translation" if prefix == "transform" else "position"
    turn = "rotation" if prefix == "transform" else "orientation"
    return {
        f"{prefix}.{place}.x": x,
        f"{prefix}.{place}.y": y,
        f"{prefix}.{turn}.z": math.sin(yaw / 2),
        f"{prefix}.{turn}.w": math.cos(yaw / 2),
    }


class Robot:
    def __init__(self, version):
        self.ros = {"1": clients.Ros1, "2": clients.Ros2}[version]()
        self._publishers = {}
        self._has_tf = False

    def published_by(self, node):
        return sorted(self.ros.published_by(node))

    def listen(self, topic, kind, latched=False):
        self.ros.subscribe(topic, kind, lambda message: tell(topic, plain(message)), latched)

    def tap(self, *topics):
        """The daemon's own telemetry, which only this namespace can reach."""
        socket = zmq.Context.instance().socket(zmq.SUB)
        socket.connect("tcp://127.0.0.1:5555")
        for topic in topics:
            socket.subscribe(topic)

        def read():
            for topic, packed in iter(socket.recv_multipart, None):
                tell(topic.decode(), msgpack.unpackb(packed, raw=False))

        in_background(read)

    def advertise(self, topic, kind, reliable=False, awaited=True):
        publish, subscribers = self.ros.publisher(topic, kind, reliable)
        self._publishers[topic] = kind, publish
        while awaited and not subscribers():
            time.sleep(0.02)

    def publish(self, topic, fields, stamp=None):
        """The fields have dotted names. Returns the stamp."""
        kind, publish = self._publishers[topic]
        stamp = wall_time() if stamp is None else stamp
        publish(self._message(kind, stamp, fields))
        return stamp

    def repeat(self, topic, fields, offset=0):
        def run():
            while True:
                self.publish(topic, fields, wall_time() + offset)
                time.sleep(0.1)

        in_background(run)

    def roll(self, speed, start=(0.0, 0.0, 0.0)):
        """Drive straight on, and tell of each odometry's stamp and distance as "rolled"."""
        self.advertise("/odom", ODOMETRY, awaited=False)
        (x, y, yaw), began = start, wall_time()

        def run():
            for stamp in iter(wall_time, None):
                way = speed * (stamp - began) / 1e9
                self._odometry(stamp, x + way * math.cos(yaw), y + way * math.sin(yaw), yaw)
                tell("rolled", [stamp, way])
                time.sleep(0.05)

        in_background(run)

    def play(self, folder, speed=None):
        """A recording, as it happened; or with a `speed`, in simulated time under its own stamps.

        Returns the nanoseconds that were added to its stamps.
        """
        rows = []
        for name in ("odometry.csv", "images.csv"):
            with Path(folder, name).open() as file:
                rows += [
                    (round(float(row["time"]) * 1e6) * 1000, row) for row in csv.DictReader(file)
                ]
        rows.sort(key=lambda row: row[0])
        self.advertise("/odom", ODOMETRY)
        self.advertise("/camera/compressed", FILE)
        if speed:
            self.advertise("/clock", "rosgraph_msgs/Clock")
        time.sleep(1)  # the other end of a connection may learn of it later
        first, began = rows[0][0], wall_time()
        shift = 0 if speed else began - first
        for stamp, row in rows:
            time.sleep(max(began + (stamp - first) / (speed or 1) - wall_time(), 0) / 1e9)
            if "omni" in row:
                content = Path(folder, row["omni"]).read_bytes()
                self.publish("/camera/compressed", {"data": content}, stamp + shift)
                continue
            if speed:
                kind, publish = self._publishers["/clock"]
                publish(clients.message_class(kind)(clock=self.ros.stamp(stamp)))
            self._odometry(stamp + shift, *(float(row[key]) for key in ("x", "y", "yaw")))
        return shift

    def look_up(self):
        """A real tf2 listener, which ROS 1 alone has here. It tells what it finds, or its error.

        "at pose" is map to base_link at each pose's stamp, and "at present" is map to odom now.
        """
        import tf2_ros

        rospy, poses = self.ros.rospy, queue.SimpleQueue()
        buffer = tf2_ros.Buffer()
        self._listener = tf2_ros.TransformListener(buffer, tcp_nodelay=True)
        self.advertise("/tf", "tf2_msgs/TFMessage")
        self._has_tf = True
        self.ros.subscribe("/robot_runtime/pose", POSE, lambda pose: poses.put((wall_time(), pose)))

        def attempt(parent, child, stamp):
            try:
                return plain(buffer.lookup_transform(parent, child, stamp).transform)
            except tf2_ros.TransformException as error:
                return str(error)

        def at_each_pose():
            for arrival, pose in iter(poses.get, None):
                time.sleep(max(arrival + 2e8 - wall_time(), 0) / 1e9)  # /tf has its own socket
                found = attempt("map", "base_link", pose.header.stamp)
                tell("at pose", {"stamp": plain(pose.header.stamp), "found": found})

        def at_present():
            for now in iter(wall_time, None):
                tell(
                    "at present",
                    {"stamp": now, "found": attempt("map", "odom", rospy.Time(nsecs=now))},
                )
                time.sleep(0.03)

        in_background(at_each_pose)
        in_background(at_present)

    def _odometry(self, stamp, x, y, yaw):
        frames = {"header.frame_id": "odom", "child_frame_id": "base_link"}
        if self._has_tf:
            kind, publish = self._publishers["/tf"]
            fields = {**frames, **planar("transform", x, y, yaw)}
            link = self._message("geometry_msgs/TransformStamped", stamp, fields)
            publish(clients.message_class(kind)(transforms=[link]))
        self.publish("/odom", {**frames, **planar("pose.pose", x, y, yaw)}, stamp)

    def _message(self, kind, stamp, fields):
        message = clients.message_class(kind)()
        message.header.stamp = self.ros.stamp(stamp)
        for name, value in fields.items():
            *path, last = name.split(".")
            owner = message
            for part in path:
                owner = getattr(owner, part)
            if last == "data":
                value = self.ros.data(bytes(value))
            setattr(owner, last, np.array(value) if last.endswith("covariance") else value)
        return message


def serve(robot):
    for line in sys.stdin:
        method, arguments, options = json.loads(line)
        tell("result", getattr(robot, method)(*arguments, **options))


if __name__ == "__main__":
    serve(Robot(sys.argv[1]))
