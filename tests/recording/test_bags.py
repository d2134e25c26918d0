import math
import re
import struct
import subprocess
import sys

import cv2
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from outside import header, image_message, messages_of, odometry_message, plain, write_bag
from rosbags.highlevel import AnyReader

from robot_runtime.errors import InputError
from robot_runtime.messages import Fault, Image, Odometry, Scan, Velocity
from robot_runtime.recording.ros import types
from robot_runtime.recording.source import load_for_playing, open_recording

START = 1_700_000_000
GREY = np.random.default_rng(0).integers(0, 256, (8, 12), np.uint8)
WHEELS = [Odometry(START + n / 4, n / 8, -1.0, 0.0) for n in range(8)]
FRAMES = [Image(START + 0.125 + n / 2, "omni", GREY + n) for n in range(3)]
DRIVE = sorted(WHEELS + FRAMES, key=lambda sample: sample.time)
KINDS = "ros1 ros1-bz2 ros1-lz4 db3 db3-message db3-file mcap mcap-storage mcap-file".split()  # noqa: SIM905


def read(path, *overrides, **options):
    return list(open_recording(path, overrides, **options).samples())


def with_wheels(folder, *messages):
    return write_bag(folder / "bag", [*map(odometry_message, WHEELS), *messages])


def file_of(bag):
    return bag if bag.is_file() else next(bag.glob("bag*"))


@pytest.mark.parametrize("kind", KINDS)
def test_every_container_as_a_folder_and_as_a_file(tmp_path, kind):
    # One topic after the other: the stamps decide the order.
    bag = write_bag(tmp_path / "bag", messages_of(FRAMES + WHEELS), kind)
    assert plain(read(bag)) == plain(read(file_of(bag))) == plain(DRIVE)
    assert open_recording(bag).damage == []


def test_a_split_bag_is_one_and_two_bags_are_two(tmp_path):
    (whole := tmp_path / "whole").mkdir()
    for n, sample in enumerate(DRIVE):
        part = write_bag(tmp_path / str(n) / "bag", messages_of([sample]))
        file_of(part).rename(whole / f"drive_{n}.mcap")
    assert plain(read(whole)) == plain(DRIVE)
    (whole / "drive_0.mcap").rename(whole / "other_0.mcap")
    with pytest.raises(InputError, match="several bags"):
        read(whole)


RED = np.full((8, 12, 3), (200, 0, 0), np.uint8)
CELLS = np.tile(np.array([[200, 0], [0, 0]], np.uint8), (4, 6))
FLAT = np.full((8, 12), 60, np.uint8)  # the grey of that red


@pytest.mark.parametrize(
    ("encoding", "pixels", "more", "grey"),
    [
        ("8UC1", GREY, {}, GREY),
        ("mono8", np.pad(GREY, ((0, 0), (0, 4))), {"width": 12}, GREY),
        ("mono16", GREY.astype("<u2") * 257, {}, GREY),
        ("mono16", (GREY.astype("u2") << 4).astype(">u2"), {"is_bigendian": 1}, GREY),
        ("rgb8", RED, {}, FLAT),
        ("bgr8", RED[..., ::-1], {}, FLAT),
        ("rgba8", np.dstack([RED, GREY]), {}, FLAT),
        ("bgra8", np.dstack([RED[..., ::-1], GREY]), {}, FLAT),
        ("bayer_rggb8", CELLS, {}, FLAT),
        ("bayer_bggr8", CELLS[::-1, ::-1], {}, FLAT),
        ("bayer_grbg8", CELLS[:, ::-1], {}, FLAT),
        ("bayer_gbrg8", CELLS[::-1], {}, FLAT),
        ("yuv422", np.dstack([FLAT, GREY]), {}, GREY),
        ("yuv422_yuy2", np.dstack([GREY, FLAT]), {}, GREY),
        ("nv21", np.vstack([GREY, FLAT[:4]]), {"height": 8}, GREY),
    ],
)
def test_raw_encodings(tmp_path, encoding, pixels, more, grey):
    bag = with_wheels(tmp_path, image_message(START, pixels, encoding=encoding, **more))
    assert np.array_equal(read(bag)[1].pixels, grey)


def test_several_topics_are_listed_and_one_can_be_named(tmp_path):
    bag = with_wheels(
        tmp_path, image_message(START, GREY, "/front"), image_message(START, FLAT, "/rear"),
        image_message(START, GREY, "/depth"), odometry_message(WHEELS[3], "/fused"),
    )  # fmt: skip
    with pytest.raises(InputError, match=r"/front .*/rear \(sensor_msgs/Image, 1 message\)\. N"):
        read(bag)
    with pytest.raises(InputError, match=r"/odom .*/fused .*source.topics.odometry="):
        read(bag, "source.topics.omni=rear")
    with pytest.raises(InputError, match="Change it to /rear"):
        read(bag, "source.topics.omni=/reer")
    found = read(bag, "source.topics.omni=rear", "source.topics.odometry=/fused")
    assert plain(found) == plain([Image(float(START), "omni", FLAT), WHEELS[3]])


def test_scans_have_nan_for_no_return(tmp_path):
    fields = {
        "header": header(START), "angle_min": -1.5, "angle_increment": 0.25, "range_min": 0.1,
        "range_max": 30.0, "ranges": [2.5, 0, math.inf, 30, math.nan, 0.05],
    }  # fmt: skip
    bag = with_wheels(tmp_path, image_message(START, GREY), ("/scan", types.SCAN, START, fields))
    expected = Scan(float(START), -1.5, 0.25, np.array([2.5, *[math.nan] * 5]))
    assert plain([each for each in read(bag) if isinstance(each, Scan)]) == plain([expected])


def link(time, parent, child, shift, turn=(0.0, 0.0, 0.0, 1.0)):
    return {"header": header(time, parent), "child_frame_id": child, "transform": (shift, turn)}


def test_wheels_from_tf_from_a_twist_or_from_a_file(tmp_path):
    links = [link(w.time, "odom", "base_link", (w.x, w.y, 0.0)) for w in WHEELS]
    moves = [("/tf", types.TF, START, {"transforms": [each]}) for each in links]
    bag = write_bag(tmp_path / "tf", [*moves, *messages_of(FRAMES)], "ros1")
    assert plain(read(bag)) == plain(DRIVE)
    fields = {"header": header(START), "twist": {"twist": ((0.5, 0, 0), (0, 0, 0.25))}}
    speeds = [("/odom", types.ODOMETRY, START, fields), *messages_of(FRAMES)]
    assert read(write_bag(tmp_path / "twist", speeds))[0] == Velocity(START, 0.5, 0.25)
    (tmp_path / "w.csv").write_text(f"time,v,omega\n{START},1,0\n")
    assert read(bag, f"source.odometry={tmp_path}/w.csv")[0] == Velocity(START, 1, 0)


@pytest.mark.parametrize("kind", ["ros1", "db3"])
def test_a_stereo_bag_configures_itself(tmp_path, kind):
    mounts = [
        link(0, "base_link", "head", (0.2, 0.0, 0.5), (0.0, math.sin(0.05), 0.0, math.cos(0.05))),
        link(0, "head", "optical", (0.0, 0.05, 0.0), (-0.5, 0.5, -0.5, 0.5)),
    ]
    messages = [("/tf_static", types.TF, START, {"transforms": mounts})]
    for eye, shift in (("left", 0.0), ("right", -16.0)):
        info = {
            "header": header(START, "optical"), "width": 320, "height": 240, "d": [-0.2, 0, 0, 0],
            "k": [150, 0, 161, 0, 150, 118, 0, 0, 1], "r": np.eye(3).ravel(),
            "p": [160, 0, 159.5, shift, 0, 160, 119.5, 0, 0, 0, 1, 0],
        }  # fmt: skip
        messages += [(f"/{eye}/camera_info", types.CAMERA_INFO, START, info)]
        messages += [image_message(START, GREY, f"/{eye}/image_{n}") for n in ("rect", "raw")]
    bag = write_bag(tmp_path / "bag", messages, kind)

    def named(name):
        return [f"source.topics.{eye}=/{eye}/image_{name}" for eye in ("left", "right")]

    with pytest.raises(InputError, match="several topics that could be left"):
        open_recording(bag)
    (tmp_path / "daemon.toml").write_text("[source]\nrecording = 'bag'")
    configuration = load_for_playing(tmp_path / "daemon.toml", named("rect"))
    head = configuration.stereo
    assert configuration.pipeline == "stereo-odometry"
    assert (head.focal, head.centre, head.baseline) == (160, (159.5, 119.5), 0.1)
    assert head.position + head.rotation_deg == pytest.approx((0.2, 0.05, 0.5, 0, 5.729578, 0))
    raw = open_recording(bag, named("raw")).configuration.stereo.raw
    assert (raw.left.focal, raw.left.distortion[0], raw.translation) == (
        (150, 150),
        -0.2,
        (-0.1, 0, 0),
    )


def test_clocks_that_do_not_overlap_are_named_with_a_cure_that_works(tmp_path):
    bag = with_wheels(tmp_path, image_message(12.5, GREY))
    with pytest.raises(InputError, match=r"/odom in .* clocks do not overlap") as refusal:
        read(bag)
    cure = re.search(r"source.camera_offset = \d+\.\d+", str(refusal.value))[0]
    assert read(bag, cure)[1].time == START


def test_headers_without_stamps_take_the_time_of_arrival(tmp_path):
    assert (
        read(with_wheels(tmp_path, image_message(START + 0.1, GREY, header={})))[1].time
        == START + 0.1
    )


def test_a_malformed_message_is_counted(tmp_path):
    whole = types.encode(*odometry_message(Odometry(START + 2, 0, 0, 0))[1::2], False)
    short = image_message(START, GREY, data=b"123")
    samples = read(with_wheels(tmp_path, short, ("/odom", types.ODOMETRY, START + 2, whole[:40])))
    assert samples[1].pixels is None and samples[-1] == Fault(START + 2, "odometry", "bad_packet")


@pytest.mark.parametrize("kind", ["ros1", "mcap", "db3"])
def test_a_bag_that_was_cut_short_gives_what_it_has(tmp_path, kind):
    frames = [Image(START + n / 8, "omni", np.full((500, 600), n, np.uint8)) for n in range(12)]
    drive = sorted(WHEELS + frames, key=lambda sample: sample.time)
    file = file_of(write_bag(tmp_path / "bag", messages_of(drive), kind))
    file.write_bytes(file.read_bytes()[:3_000_000])
    recording = open_recording(file)
    kept = [sample.pixels[0, 0] for sample in recording.samples() if isinstance(sample, Image)]
    assert 8 <= len(kept) < 12 and kept == list(range(len(kept)))
    assert "cut short" in recording.damage[0]


@pytest.mark.parametrize("kind", ["ros1-lz4", "mcap-storage"])
def test_a_chunk_that_claims_gigabytes_is_refused(tmp_path, kind):
    file = file_of(write_bag(tmp_path / "bag", messages_of(DRIVE), kind))
    content = bytearray(file.read_bytes())
    place = content.index(b"size=") + 5 if "ros1" in kind else content.index(b"\4\0\0\0zstd") - 12
    struct.pack_into("<I", content, place, 4_000_000_000)
    file.write_bytes(content)
    with pytest.raises(InputError, match="too large: it claims 4,000 MB"):
        read(file)


def test_an_image_that_claims_gigapixels_is_refused(tmp_path):
    with pytest.raises(InputError, match="claims 60000x60000 pixels"):
        read(with_wheels(tmp_path, image_message(START, GREY, width=60_000, height=60_000)))


@pytest.fixture(scope="module", params=["ros1", "mcap", "db3"])
def sound(request, tmp_path_factory):
    bag = write_bag(tmp_path_factory.mktemp("sound") / "bag", messages_of(DRIVE), request.param)
    return file_of(bag)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_any_damage_is_survived_or_refused(tmp_path, sound, seed):
    content, random = np.fromfile(sound, np.uint8), np.random.default_rng(seed)
    content[random.choice(np.flatnonzero(content > 32), 8)] = random.integers(0, 256, 8)
    (tmp_path / "damaged.bag").write_bytes(content.tobytes())
    try:
        assert read(tmp_path / "damaged.bag")
    except InputError as error:
        assert "damaged.bag" in str(error) and "\n" not in str(error)


@pytest.mark.long
@pytest.mark.parametrize("name", ["robot_localization_test1.bag", "nav2_turtlebot.mcap"])
def test_real_odometry_is_what_rosbags_reads(data, name):
    path = data / "bags" / name
    with pytest.raises(InputError, match=r"holds .*odom \(nav_msgs/Odometry.* needs: one camera"):
        read(path)
    with AnyReader([path]) as reader:
        wanted = [each for each in reader.connections if each.msgtype.endswith("/Odometry")]
        theirs = [reader.deserialize(raw, c.msgtype) for c, _, raw in reader.messages(wanted)]
    wheels = [sample for sample in read(path, whole=True) if isinstance(sample, Odometry)]
    for ours, message in zip(wheels, theirs, strict=True):
        stamp, pose = message.header.stamp, message.pose.pose
        assert ours.time == pytest.approx(stamp.sec + stamp.nanosec / 1e9, abs=1e-6, rel=0)
        assert (ours.x, ours.y) == (pose.position.x, pose.position.y)
        turn = 2 * math.atan2(pose.orientation.z, pose.orientation.w)
        assert abs(math.remainder(ours.yaw - turn, math.tau)) < 1e-9


def test_a_real_compressed_image(data):
    with pytest.raises(InputError, match=r"CompressedImage, 1 message.* needs: odometry"):
        read(data / "bags/aruco_images.bag")
    [image] = read(data / "bags/aruco_images.bag", whole=True)
    assert image.pixels.shape == (960, 1280) and cv2.meanStdDev(image.pixels)[1] > 10


@pytest.mark.long
def test_the_daemon_does_not_import_rosbags():
    code = "import sys, robot_runtime.service.daemon; sys.exit('rosbags' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0
