"""Writes recordings as other programs do."""

import contextlib
import dataclasses
import math
from datetime import UTC, datetime

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from scipy.spatial.transform import Rotation

from robot_runtime.messages import Image, Odometry
from robot_runtime.recording.ros import types

OPTICAL = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])  # from x forward


def plain(samples):
    """Comparable, NaN included, and without the file that an image came in."""
    rows = [dataclasses.astuple(s)[: 3 if isinstance(s, Image) else None] for s in samples]
    return [repr([np.asarray(value).tolist() for value in row]) for row in rows]


def nanoseconds(time):
    return int(time) * 10**9 + round(time % 1 * 1e9)


def header(time, frame=""):
    return {"stamp": divmod(nanoseconds(time), 10**9), "frame_id": frame}


def odometry_message(sample, topic="/odom"):
    turn = (0.0, 0.0, math.sin(sample.yaw / 2), math.cos(sample.yaw / 2))
    fields = {"header": header(sample.time), "pose": {"pose": ((sample.x, sample.y, 0.0), turn)}}
    return topic, types.ODOMETRY, sample.time, fields


def image_message(time, pixels, topic="/camera/image_raw", encoding="mono8", **more):
    fields = {
        "header": header(time, "lens"), "height": pixels.shape[0], "width": pixels.shape[1],
        "encoding": encoding, "step": pixels[0].nbytes, "data": pixels.tobytes(),
    }  # fmt: skip
    return topic, types.IMAGE, time, fields | more


def messages_of(samples):
    for sample in samples:
        if isinstance(sample, Odometry):
            yield odometry_message(sample)
        elif sample.encoded:
            fields = {"header": header(sample.time), "format": "jpeg", "data": sample.encoded}
            yield f"/{sample.camera}/image_raw/compressed", types.COMPRESSED, sample.time, fields
        else:
            yield image_message(sample.time, sample.pixels, f"/{sample.camera}/image_raw")


def write_bag(path, messages, kind="mcap"):
    """`kind` is ros1, mcap or db3, and then perhaps a compression. Returns what to open."""
    storage, _, compression = kind.partition("-")
    if ros1 := storage == "ros1":
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression.upper()])
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if storage == "mcap" else "SQLITE3"]
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        if compression:
            mode = rosbag2.CompressionMode[compression.upper()]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, name, time, fields in messages:
            if topic not in connections:
                full, store = types.full_name(name), types.store(ros1)
                connections[topic] = writer.add_connection(topic, full, typestore=store)
            content = fields if isinstance(fields, bytes) else types.encode(name, fields, ros1)
            writer.write(connections[topic], nanoseconds(time), content)
    return path


def write_video(path, pictures, rate, codec="FFV1"):
    with contextlib.ExitStack() as stack:
        writer = None
        for pixels in pictures:
            if writer is None:
                code, size = cv2.VideoWriter.fourcc(*codec), pixels.shape[::-1]
                writer = cv2.VideoWriter(str(path), cv2.CAP_FFMPEG, code, rate, size, False)
                stack.callback(writer.release)
            writer.write(pixels)


def rigid(angles, shift):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_euler("xyz", angles).as_matrix(), shift
    return result


def pose_of(row):
    """Of a TUM row."""
    return rigid(Rotation.from_quat(row[4:]).as_euler("xyz"), row[1:4])


def _line(numbers):
    return " ".join(f"{number:.12e}" for number in np.ravel(numbers)) + "\n"


def _save(path, image):
    path.parent.mkdir(parents=True, exist_ok=True)
    if image.encoded:  # the decoder goes by the content
        path.write_bytes(image.encoded)
    else:
        cv2.imwrite(str(path), image.pixels)


def _dates(times):
    days = (f"{datetime.fromtimestamp(int(time), UTC):%Y-%m-%d %H:%M:%S}" for time in times)
    return "".join(f"{d}.{nanoseconds(t) % 10**9:09d}\n" for d, t in zip(days, times, strict=True))


def write_kitti(root, images, head, truth, raw):
    """`truth` is the left camera's, in TUM rows, one for each pair. Returns the sequence."""
    folder = root / ("2011_09_26/2011_09_26_drive_0001_sync" if raw else "sequences/07")
    times = []
    for image in images:
        times += [image.time] * (image.camera == "left")
        eye, n = int(image.camera == "right"), len(times) - 1
        name = f"image_0{eye}/data/{n:010d}.png" if raw else f"image_{eye}/{n:06d}.png"
        _save(folder / name, image)
    (cx, cy), f = head.centre, head.focal
    left, right = ([f, 0, cx, x, 0, f, cy, 0, 0, 0, 1, 0] for x in (0, -f * head.baseline))
    if not raw:
        (folder / "times.txt").write_text("".join(f"{time!r}\n" for time in times))
        (folder / "calib.txt").write_text(f"P0: {_line(left)}P1: {_line(right)}")
        (root / "poses").mkdir()
        poses = ((OPTICAL @ pose_of(row) @ OPTICAL.T)[:3] for row in truth)
        (root / "poses/07.txt").write_text("".join(map(_line, poses)))
        return folder
    rectifying = rigid((0.004, -0.007, -0.01), (0, 0, 0))
    chain = {
        "velo_to_cam": OPTICAL @ rigid((0.01, 0.015, -0.008), (-0.27, 0.0, 0.08)),
        "imu_to_velo": rigid((0.015, -0.002, 0.001), (-0.81, 0.32, -0.8)),
    }
    for name, link in chain.items():
        text = f"calib_time: 15-Mar-2012 11:37:16\nR: {_line(link[:3, :3])}T: {_line(link[:3, 3])}"
        (folder.parent / f"calib_{name}.txt").write_text(text)
    (folder.parent / "calib_cam_to_cam.txt").write_text(
        f"R_rect_00: {_line(rectifying[:3, :3])}P_rect_00: {_line(left)}P_rect_01: {_line(right)}"
    )
    (folder / "oxts/data").mkdir(parents=True)
    for name in ("image_00", "image_01", "oxts"):
        (folder / name / "timestamps.txt").write_text(_dates(times))
    camera_from_imu = OPTICAL.T @ rectifying @ chain["velo_to_cam"] @ chain["imu_to_velo"]
    degree = math.radians(6_378_137.0)  # metres, along a meridian
    for n, row in enumerate(truth):
        imu = rigid((0, 0, 2.0), (0, 0, 110)) @ pose_of(row) @ camera_from_imu
        east, north, up = imu[:3, 3]
        place = 49 + north / degree, 8.4 + east / degree / math.cos(math.radians(49)), up
        angles = Rotation.from_matrix(imu[:3, :3]).as_euler("xyz")
        before, after = truth[max(n - 1, 0)], truth[min(n + 1, len(truth) - 1)]
        step = np.linalg.solve(pose_of(before) @ camera_from_imu, pose_of(after) @ camera_from_imu)
        rates = Rotation.from_matrix(step[:3, :3]).as_rotvec() / (after[0] - before[0] or 1.0)
        # Five speeds come before ax, ay, az, and af, al, au before wx, wy, wz.
        cells = [*place, *angles, *[0] * 5, *9.81 * imu[2, :3], 0, 0, 9.81, *rates, *[0] * 10]
        (folder / f"oxts/data/{n:010d}.txt").write_text(_line(cells))
    return folder


def write_euroc(folder, images, head, truth):
    """With the body's x up and its z along the view, as on that drone."""
    body_from_left = rigid((0, 0, math.pi / 2), (-0.02, -0.06, 0.01))
    for index in (0, 1):
        (folder / f"mav0/cam{index}").mkdir(parents=True)
        (folder / f"mav0/cam{index}/data.csv").write_text("#timestamp [ns],filename\r\n")
        mount = body_from_left @ rigid((0, 0, 0), (index * head.baseline, 0, 0))
        (folder / f"mav0/cam{index}/sensor.yaml").write_text(
            f"%YAML:1.0\nT_BS:\n  cols: 4\n  rows: 4\n  data: {mount.ravel().tolist()}\n"
            f"camera_model: pinhole\nintrinsics: {[head.focal, head.focal, *head.centre]} #fu\n"
            "distortion_model: radial-tangential\ndistortion_coefficients: [0, 0, 0, 0]\n"
        )
    for image in images:
        camera, stamp = folder / f"mav0/cam{int(image.camera == 'right')}", nanoseconds(image.time)
        _save(camera / f"data/{stamp}.png", image)
        with (camera / "data.csv").open("a") as file:
            file.write(f"{stamp},{stamp}.png\r\n")
    lines = [
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
        "q_RS_z [], v_RS_R_x [m s^-1]"
    ]
    for row in truth:
        body = (
            rigid((0.1, 0.2, 2), (4, 1, 0)) @ pose_of(row) @ np.linalg.inv(body_from_left @ OPTICAL)
        )
        x, y, z, w = Rotation.from_matrix(body[:3, :3]).as_quat()
        lines.append(",".join(map(str, [nanoseconds(row[0]), *body[:3, 3], w, x, y, z, 0])))
    (folder / "mav0/state_groundtruth_estimate0").mkdir()
    (folder / "mav0/state_groundtruth_estimate0/data.csv").write_text("\n".join(lines))
    return folder
