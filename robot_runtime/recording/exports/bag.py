"""A log, or any recording, as a bag of standard messages with TF."""

import contextlib
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from robot_runtime.configuration.cameras.rigid import pose_matrix, transform
from robot_runtime.configuration.loader import as_table
from robot_runtime.configuration.schema import CAMERAS, EYES
from robot_runtime.messages import Image, Imu, Odometry, PoseHint, Sample, Scan, Velocity
from robot_runtime.recording.exports.points import published_map
from robot_runtime.recording.formats import frames
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.reader import MALFORMED
from robot_runtime.recording.pictures import picture_file
from robot_runtime.recording.ros import exported_run, inertial, types
from robot_runtime.recording.ros.bag_writer import BagWriter, new_bag
from robot_runtime.recording.source import Recording
from robot_runtime.recording.truth import truth_rows
from robot_runtime.telemetry.codec import pack, unpack

LATEST = 2.0**31 - 1  # the seconds that a ROS stamp can hold
_FLOAT32 = 7
_XYZ = [{"name": n, "offset": 4 * k, "datatype": _FLOAT32, "count": 1} for k, n in enumerate("xyz")]


def write_bag(path: Path, storage: str, recording: Recording) -> tuple[Counter[str], Counter[str]]:
    """Returns the counts of what was written, by topic, and of what has no standard message."""
    with new_bag(path, storage) as bag:
        export = _Export(bag, recording)
        log = recording.log
        for sample in log.samples(export.add_published) if log else recording.samples():
            export.add(sample)
        export.add_truth(math.inf)
    return bag.counts, export.left_out


class _Export:
    def __init__(self, bag: BagWriter, recording: Recording) -> None:
        self.left_out: Counter[str] = Counter()
        self._bag, self._head = bag, recording.configuration.stereo
        self._imu = recording.configuration.imu
        # A log's odom is the published one, which the camera corrects. The wheels then get theirs.
        self._wheel_frame = "wheels" if recording.log else "odom"
        self._speed: Velocity | None = None
        self._driven = (0.0, 0.0, 0.0)
        self._posed_at = self._wheels_at = -math.inf
        self._truth = truth_rows(recording.truth or (lambda: iter(())))
        self._true = next(self._truth, None)
        times = (sample.time for sample in recording.samples())
        self._now = next(filter(_fits, times), 0.0)
        if self._true and _fits(self._true[0]):
            self._now = min(self._now, self._true[0])
        self._begin(recording)

    def add(self, sample: Sample) -> None:
        fits = _fits(sample.time)
        if fits:
            self.add_truth(sample.time)
            self._now = max(self._now, sample.time)
        picture = isinstance(sample, Image) and fits and sample.camera in CAMERAS
        if isinstance(sample, Image) and picture and sample.pixels is not None:
            body = {"topic": "input/image", "time": sample.time, "camera": sample.camera}
            self._picture(sample, *sample.pixels.shape)
        else:
            topic, body = log_format.sample_body(sample)
            body["topic"] = topic
            if not fits:
                self.left_out["samples whose stamps ROS cannot hold"] += 1
            elif isinstance(sample, Odometry | Velocity):
                self._wheels(sample)
            elif isinstance(sample, Scan):
                self._scan(sample)
            elif isinstance(sample, Imu):
                self._write(
                    "/imu",
                    types.IMU,
                    header=_header(sample.time, "imu"),
                    **inertial.imu_fields(sample, self._imu),
                )
            elif isinstance(sample, PoseHint) and math.isfinite(sample.yaw):
                self._hint(sample)
        self._write(exported_run.INPUT, types.BYTES, data=pack(body))

    def add_published(self, topic: str, packed: bytes) -> None:
        with contextlib.suppress(*MALFORMED):
            if topic == "pose":
                self._pose(unpack(packed))
            elif topic == "map" and len(points := published_map(packed).positions):
                self._write(
                    "/landmarks", types.POINTS, header=_header(self._now, "map"), height=1,
                    width=len(points), fields=_XYZ, point_step=12, row_step=12 * len(points),
                    data=points.astype("<f4").tobytes(), is_dense=True,
                )  # fmt: skip

    def add_truth(self, until: float) -> None:
        while (row := self._true) and not (_fits(row[0]) and row[0] > until):
            if _fits(row[0]):
                self._now = max(self._now, row[0])
                header = _header(row[0], "map")
                self._write(exported_run.TRUTH, types.POSE, header=header, pose=(row[1:4], row[4:]))
            self._true = next(self._truth, None)

    def _write(self, topic: str, kind: str, **fields: Any) -> None:
        self._bag.write(topic, kind, _nanoseconds(self._now), fields)

    def _begin(self, recording: Recording) -> None:
        configuration, start = recording.configuration, recording.starting_map
        settings = as_table(configuration)
        del settings["source"]  # it told how to read another recording
        opening = {
            "format": log_format.FORMAT,
            "settings": settings,
            "mask": log_format.picture_body(recording.mask),
            "map": start.content if start else None,
        }
        self._write(exported_run.START, types.BYTES, data=pack(opening))
        mounts = {"omni": transform(np.eye(3), configuration.omni.position)}
        turn = Rotation.from_euler("z", configuration.laser.yaw_deg, degrees=True).as_matrix()
        mounts["laser"] = transform(turn, configuration.laser.position)
        turn = Rotation.from_euler("xyz", self._imu.rotation_deg, degrees=True).as_matrix()
        mounts["imu"] = transform(turn)
        if (head := self._head).described:
            turn = Rotation.from_euler("xyz", head.rotation_deg, degrees=True).as_matrix()
            left = transform(turn, head.position) @ frames.OPTICAL_FROM_CAMERA.T
            right_from_left = transform(np.eye(3), (-(head.baseline or 0.0), 0, 0))
            if head.raw:
                turn = Rotation.from_rotvec(head.raw.rotation).as_matrix()
                right_from_left = transform(turn, head.raw.translation)
            mounts |= {"left": left, "right": left @ np.linalg.inv(right_from_left)}
        self._static = [_link(self._now, "base_link", name, pose) for name, pose in mounts.items()]
        self._write("/tf_static", types.TF, transforms=self._static)

    def _picture(self, image: Image, height: int, width: int) -> None:
        header, (kind, content) = _header(image.time, image.camera), picture_file(image)
        topic = exported_run.picture_topic(image.camera)
        self._write(topic, types.COMPRESSED, header=header, format=kind, data=content)
        head, right = self._head, image.camera == "right"
        if image.camera not in EYES or not head.described:
            return
        if head.raw:
            lens = head.raw.right if right else head.raw.left
            (fx, fy), (cx, cy), bends, shift = lens.focal, lens.centre, lens.distortion, 0.0
        else:
            assert head.focal and head.centre and head.baseline
            fx, fy, (cx, cy), bends = head.focal, head.focal, head.centre, ()
            shift = -fx * head.baseline if right else 0.0
        self._write(
            f"/{image.camera}/camera_info", types.CAMERA_INFO, header=header, height=height,
            width=width, distortion_model="rational_polynomial" if len(bends) == 8 else "plumb_bob",
            d=[*bends, *[0.0] * (5 - len(bends))], k=[fx, 0, cx, 0, fy, cy, 0, 0, 1],
            r=np.eye(3).ravel(), p=[fx, 0, cx, shift, 0, fy, cy, 0, 0, 0, 1, 0],
        )  # fmt: skip

    def _wheels(self, sample: Odometry | Velocity) -> None:
        twist = {}
        if isinstance(sample, Odometry):
            x, y, yaw = sample.x, sample.y, sample.yaw
        elif math.isfinite(sample.forward + sample.turn):
            x, y, yaw = self._driven = _along_arc(self._driven, self._speed or sample, sample.time)
            self._speed = sample
            twist = {"twist": ((sample.forward, 0.0, 0.0), (0.0, 0.0, sample.turn))}
        else:
            return
        if not math.isfinite(x + y + yaw):
            return
        pose = (x, y, 0.0), (0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2))
        header = _header(sample.time, self._wheel_frame)
        self._write(
            "/odom", types.ODOMETRY, header=header, child_frame_id="base_link",
            pose={"pose": pose}, twist=twist,
        )  # fmt: skip
        if self._wheel_frame == "odom" and sample.time > self._wheels_at:
            link = {"header": header, "child_frame_id": "base_link", "transform": pose}
            self._write("/tf", types.TF, transforms=[link])
        elif self._wheels_at == -math.inf:  # so that the wheels' path begins at the map's origin
            link = _link(sample.time, "map", "wheels", np.linalg.inv(pose_matrix(*pose)))
            self._write("/tf_static", types.TF, transforms=[*self._static, link])
        self._wheels_at = max(self._wheels_at, sample.time)

    def _scan(self, scan: Scan) -> None:
        self._write(
            "/scan", types.SCAN, header=_header(scan.time, "laser"), angle_min=scan.first_angle,
            angle_max=scan.first_angle + scan.angle_step * (len(scan.ranges) - 1),
            angle_increment=scan.angle_step, range_max=1000.0,
            ranges=np.where(np.isnan(scan.ranges), np.inf, scan.ranges),
        )  # fmt: skip

    def _hint(self, hint: PoseHint) -> None:
        """Not on /initialpose, which would move a robot whose network the bag is played on."""
        sigmas = [hint.position_sigma, hint.position_sigma, 0.0, 0.0, 0.0, hint.yaw_sigma]
        pose = (hint.x, hint.y, 0.0), Rotation.from_euler("z", hint.yaw).as_quat().tolist()
        unsure = {"pose": pose, "covariance": np.diag(np.square(sigmas)).ravel()}
        self._write("/pose_hint", types.UNSURE_POSE, header=_header(hint.time, "map"), pose=unsure)

    def _pose(self, body: dict[str, Any]) -> None:
        if not _fits(time := body["time"]):
            return
        pose = body["position"], body["orientation"]
        if not body["predicted"]:
            unsure = {"pose": pose, "covariance": body["covariance"]}
            self._write("/pose", types.UNSURE_POSE, header=_header(time, "map"), pose=unsure)
        if time > self._posed_at:  # TF takes each stamp once
            self._posed_at = time
            odom_from_robot = pose_matrix(body["odom_position"], body["odom_orientation"])
            map_from_odom = pose_matrix(*pose) @ np.linalg.inv(odom_from_robot)
            links = [
                _link(time, "map", "odom", map_from_odom),
                _link(time, "odom", "base_link", odom_from_robot),
            ]
            self._write("/tf", types.TF, transforms=links)


def _along_arc(
    start: tuple[float, float, float], speed: Velocity, until: float
) -> tuple[float, float, float]:
    elapsed = max(until - speed.time, 0.0)
    half = speed.turn * elapsed / 2
    chord = speed.forward * elapsed * (math.sin(half) / half if half else 1.0)
    x, y, yaw = start
    return x + chord * math.cos(yaw + half), y + chord * math.sin(yaw + half), yaw + 2 * half


def _fits(time: float) -> bool:
    return 0 <= time < LATEST


def _nanoseconds(time: float) -> int:
    return int(time) * 10**9 + round(time % 1 * 1e9)


def _header(time: float, frame: str) -> dict[str, Any]:
    return {"stamp": divmod(_nanoseconds(time), 10**9), "frame_id": frame}


def _link(time: float, parent: str, child: str, pose: NDArray[Any]) -> dict[str, Any]:
    numbers = frames.pose_numbers(pose)
    transform = numbers[:3], numbers[3:]
    return {"header": _header(time, parent), "child_frame_id": child, "transform": transform}
