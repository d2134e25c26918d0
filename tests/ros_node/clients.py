"""rospy and rclpy behind the same few methods, for robot.py. They share no code with the node's."""

import array
import importlib
import threading


def message_class(kind):
    package, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


class Ros1:
    def __init__(self):
        import rospy

        self.rospy = rospy
        rospy.init_node("robot", anonymous=True, disable_signals=True, disable_rostime=True)

    def stamp(self, nanoseconds):
        return self.rospy.Time(nsecs=nanoseconds)

    def data(self, content):
        return content

    def publisher(self, topic, kind, reliable):
        outlet = self.rospy.Publisher(topic, message_class(kind), queue_size=500, tcp_nodelay=True)
        return outlet.publish, outlet.get_num_connections

    def subscribe(self, topic, kind, callback, latched=False, reliable=True):
        self.rospy.Subscriber(
            topic, message_class(kind), callback, buff_size=2**24, tcp_nodelay=True
        )

    def published_by(self, node):
        publishers = self.rospy.get_master().getSystemState()[2][0]
        return [topic for topic, nodes in publishers if f"/{node}" in nodes]


class Ros2:
    def __init__(self):
        import rclpy

        rclpy.init(args=[])
        self.rclpy, self.node = rclpy, rclpy.create_node("robot")
        threading.Thread(target=rclpy.spin, args=[self.node], daemon=True).start()

    def stamp(self, nanoseconds):
        return self.rclpy.time.Time(nanoseconds=nanoseconds).to_msg()

    def data(self, content):
        return array.array("B", content)

    def publisher(self, topic, kind, reliable):
        outlet = self.node.create_publisher(message_class(kind), topic, self._qos(False, reliable))
        return outlet.publish, outlet.get_subscription_count

    def subscribe(self, topic, kind, callback, latched=False, reliable=True):
        qos = self._qos(latched, reliable)
        self.node.create_subscription(message_class(kind), topic, callback, qos)

    def published_by(self, node):
        return [topic for topic, _ in self.node.get_publisher_names_and_types_by_node(node, "/")]

    def _qos(self, latched, reliable):
        qos = self.rclpy.qos
        return qos.QoSProfile(
            depth=500,
            durability=qos.DurabilityPolicy["TRANSIENT_LOCAL" if latched else "VOLATILE"],
            reliability=qos.ReliabilityPolicy["RELIABLE" if reliable else "BEST_EFFORT"],
        )
