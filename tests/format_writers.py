"""Writers of a list of samples in each format that is read, by the format's name."""

import outside

from robot_runtime.messages import Image, Odometry


def write_wheels(folder, samples):
    folder.mkdir(exist_ok=True)
    rows = (f"{s.time},{s.x},{s.y},{s.yaw}\n" for s in samples if isinstance(s, Odometry))
    (folder / "odometry.csv").write_text("time,x,y,yaw\n" + "".join(rows))


def pictures(samples):
    return [sample for sample in samples if isinstance(sample, Image)]


def stamped(folder, samples):
    write_wheels(folder, samples)
    for image in pictures(samples):
        (folder / f"{image.time}.jpg").write_bytes(image.encoded)
    return folder


def listed(folder, samples):
    rows = (f"{image.time},{image.time}.jpg\n" for image in pictures(samples))
    (stamped(folder, samples) / "images.csv").write_text("time,omni\n" + "".join(rows))
    (folder / "robot.toml").touch()
    return folder


def video(folder, samples):
    write_wheels(folder, samples)
    images = pictures(samples)
    outside.write_video(folder / "drive.avi", (image.pixels for image in images), 7.5, "MJPG")
    (folder / "drive.txt").write_text("".join(f"{image.time}\n" for image in images))
    return folder / "drive.avi"


def bag(kind):
    return lambda path, samples: outside.write_bag(path, outside.messages_of(samples), kind)


MIRROR = {
    "Stamped images": stamped,
    "Video, MJPEG": video,
    "ROS 1": bag("ros1-lz4"),
    "ROS 2, db3": bag("db3"),
    "ROS 2, MCAP": bag("mcap-storage"),
}
STEREO = {
    "KITTI raw": lambda *given: outside.write_kitti(*given, raw=True),
    "KITTI odometry": lambda *given: outside.write_kitti(*given, raw=False),
    "EuRoC": outside.write_euroc,
}
