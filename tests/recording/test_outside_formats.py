import shutil
from datetime import UTC, datetime

import cv2
import numpy as np
import pytest
from outside import plain, pose_of, write_euroc, write_kitti, write_video
from scipy.spatial.transform import Rotation

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image, Imu
from robot_runtime.recording.source import open_recording
from robot_runtime.recording.truth import truth_rows

START = 1_700_000_000
PICTURES = np.random.default_rng(0).integers(0, 256, (24, 16, 32), np.uint8)
TIMES = [START + n / 8 for n in range(24)]
HEAD = StereoSettings(focal=160, centre=(159.5, 119.5), baseline=0.125)
PAIRS = [
    Image(time, eye, PICTURES[2 * n + k])
    for n, time in enumerate(TIMES[:4])
    for k, eye in enumerate(("left", "right"))
]
TRUTH = [
    [time, 9.0 * n, n * n, 0.1 * n, *Rotation.from_rotvec([0.01 * n, 0.02 * n, 0.3 * n]).as_quat()]
    for n, time in enumerate(TIMES[:4])
]


def frames(path, *overrides):
    return [each for each in open_recording(path, overrides).samples() if isinstance(each, Image)]


def wheels(folder, start=START):
    folder.mkdir(exist_ok=True)
    rows = "".join(f"{start + n / 10},0.5,0\n" for n in range(32))
    (folder / "odometry.csv").write_text("time,v,omega\n" + rows)


def expected(times):
    return plain(Image(time, "omni", pixels) for time, pixels in zip(times, PICTURES, strict=True))


@pytest.mark.parametrize(
    "write",
    [
        lambda root: write_kitti(root, PAIRS, HEAD, TRUTH, raw=True),
        lambda root: write_kitti(root, PAIRS, HEAD, TRUTH, raw=False),
        lambda root: write_euroc(root / "MH_01", PAIRS, HEAD, TRUTH),
        lambda root: write_euroc(root / "MH_01", PAIRS, HEAD, TRUTH) / "mav0",
    ],
)
def test_a_data_set_brings_its_calibration_and_its_truth(tmp_path, write):
    folder = write(tmp_path)
    recording = open_recording(folder)
    assert recording.configuration.pipeline == "stereo-odometry"
    assert recording.configuration.stereo == HEAD
    pictures = (sample for sample in recording.samples() if not isinstance(sample, Imu))
    assert plain(pictures) == plain(PAIRS) and not recording.damage
    for ours, true in zip(truth_rows(recording.truth), TRUTH, strict=True):
        assert ours[0] == true[0] and np.allclose(pose_of(ours), pose_of(true), atol=1e-3)
    assert open_recording(folder, ["stereo.focal=170"]).configuration.stereo.focal == 170
    with pytest.raises(InputError, match="Give one recording, such as"):
        open_recording(tmp_path)


def test_a_data_set_with_parts_missing(tmp_path):
    folder = write_kitti(tmp_path, PAIRS, HEAD, TRUTH, raw=False)
    (folder / "image_1/000002.png").unlink()
    assert "1 of its files are missing" in open_recording(folder).damage[0]
    assert plain(frames(folder)) == plain(PAIRS[:5] + PAIRS[6:])
    wheels(folder, start=0)
    with pytest.raises(InputError, match="clocks do not overlap"):
        open_recording(folder)
    (folder / "calib.txt").unlink()
    with pytest.raises(InputError, match=r"has no calib\.txt"):
        open_recording(folder)


def test_lenses_that_bend_become_a_raw_head(tmp_path):
    folder = write_euroc(tmp_path, PAIRS, HEAD, TRUTH)
    sensor = folder / "mav0/cam1/sensor.yaml"
    sensor.write_text(sensor.read_text().replace("[0, 0, 0, 0]", "[-0.28, 0.07, 0, 1.7e-05]"))
    raw = open_recording(folder).configuration.stereo.raw
    assert raw.translation == (-0.125, 0, 0) and raw.right.distortion == (-0.28, 0.07, 0, 1.7e-5)


def test_a_kitti_drive_that_is_not_rectified(tmp_path):
    folder = write_kitti(tmp_path, PAIRS, HEAD, TRUTH, raw=True)
    with (folder.parent / "calib_cam_to_cam.txt").open("a") as file:
        file.write("S_00: 32 16\nS_rect_00: 30 14\n")
        for n in (0, 1):
            file.write(f"K_0{n}: 99 0 16 0 98 8 0 0 1\nD_0{n}: -0.3 0.2 0 0 0\n")
            file.write(f"R_0{n}: 1 0 0 0 1 0 0 0 1\nT_0{n}: {-0.5 * n} 0 0\n")
    raw = open_recording(folder).configuration.stereo.raw
    assert (raw.left.focal, raw.translation) == ((99, 98), (-0.5, 0, 0))


@pytest.mark.parametrize("name", ["drive.avi", "drive.mkv"])
def test_a_video_on_its_own_clock_or_with_a_list_of_stamps(tmp_path, name):
    write_video(video := tmp_path / name, PICTURES, 8)
    with pytest.raises(InputError, match="needs: odometry"):
        frames(video)
    wheels(tmp_path, start=0)
    assert plain(frames(video)) == plain(frames(tmp_path)) == expected(n / 8 for n in range(24))
    wheels(tmp_path)
    with pytest.raises(InputError, match=rf"do not overlap.*source.camera_offset = {START}\.0"):
        frames(video)
    assert plain(frames(video, f"source.camera_offset={START}")) == expected(TIMES)
    late = [time + 0.0625 for time in TIMES]
    (tmp_path / "drive.txt").write_text("\n".join(map(str, late)))
    assert plain(frames(video)) == expected(late)
    (tmp_path / "drive.txt").write_text("\n".join(map(str, late[:12])))
    with pytest.raises(InputError, match="12 stamps for the 24 frames"):
        frames(video)


def test_a_video_that_is_none(tmp_path):
    wheels(tmp_path)
    (tmp_path / "drive.mp4").write_bytes(bytes(1000))
    with pytest.raises(InputError, match="not a whole video"):
        frames(tmp_path / "drive.mp4")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (START, lambda t: f"{t:.6f}"),
        (START, lambda t: f"cam0_{int(t * 8) * 125_000_000}"),
        (START, lambda t: f"frame-{int(t * 1000)}"),
        (START, lambda t: f"{int(t * 8) % 99:04d}_{int(t)}_{int(t % 1 * 1e9):09d}"),
        (START, lambda t: f"{datetime.fromtimestamp(t, UTC):%Y-%m-%dT%H-%M-%S.%f}Z"),
        (START, lambda t: f"IMG_{datetime.fromtimestamp(t, UTC):%Y%m%d_%H%M%S_%f}"[:-3]),
        (9, lambda t: f"img2_{t}"),
        (9, lambda t: f"{int(t * 1000)}"),
    ],
)
def test_stamps_in_the_names_of_pictures(tmp_path, start, name):
    times, folder = [start + n / 8 for n in range(24)], tmp_path / "images"
    wheels(tmp_path, start)
    folder.mkdir()
    for time, pixels in zip(times, PICTURES, strict=True):
        cv2.imwrite(str(folder / f"{name(time)}.png"), pixels)
    cv2.imwrite(str(folder / "mask.png"), PICTURES[0])
    assert plain(frames(tmp_path)) == plain(frames(folder)) == expected(times)
    shutil.move(tmp_path / "odometry.csv", folder)
    assert plain(frames(folder)) == expected(times)


@pytest.mark.parametrize("name", ["{eye}/{time}.png", "{eye}_{time}.png", "cam{index}/{time}.png"])
def test_stamped_pairs(tmp_path, name):
    for image in PAIRS:
        path = tmp_path / name.format(
            eye=image.camera, time=image.time, index=int(image.camera == "right")
        )
        path.parent.mkdir(exist_ok=True)
        cv2.imwrite(str(path), image.pixels)
    with pytest.raises(InputError, match="no calibration of its stereo head"):
        frames(tmp_path)
    (tmp_path / "robot.toml").write_text("[stereo]\nfocal = 99\ncentre = [9, 9]\nbaseline = 0.1")
    assert plain(frames(tmp_path)) == plain(PAIRS)


def test_a_video_with_frames_that_depend_on_others(tmp_path):
    wheels(tmp_path, start=0)
    write_video(
        tmp_path / "a.mp4", (np.full((16, 32), 10 * n, np.uint8) for n in range(24)), 8, "mp4v"
    )
    found = frames(tmp_path / "a.mp4")
    assert [image.time for image in found] == [n / 8 for n in range(24)]
    assert np.allclose([image.pixels.mean() for image in found], range(0, 240, 10), atol=4)


def test_numbered_pictures_need_their_stamps(tmp_path):
    wheels(tmp_path)
    for n, pixels in enumerate(PICTURES):
        cv2.imwrite(str(tmp_path / f"{n}.png"), pixels)
    with pytest.raises(InputError, match="frame numbers, not stamps"):
        frames(tmp_path)
    (tmp_path / "times.txt").write_text("\n".join(map(str, TIMES)))
    assert plain(frames(tmp_path)) == expected(TIMES)
