"""Calibration files that leave something open, or that come in several parts."""

import json
import logging
import tomllib

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_refused, run_command

from robot_runtime.configuration.cameras.catalogue import EQUIDISTANT, PINHOLE
from robot_runtime.configuration.cameras.formats import read_calibration
from robot_runtime.configuration.cameras.imported import import_cameras
from robot_runtime.configuration.cameras.reading import Reading
from robot_runtime.configuration.loader import build_configuration
from robot_runtime.errors import InputError

K = np.array([[310.0, 0, 395], [0, 312, 305], [0, 0, 1]])
FISHEYE, BARREL = [-0.02, 0.01, -0.012, 0.003], [-0.28, 0.07, 2e-4, -1e-4]
TURN, SHIFT = np.array([0.01, -0.02, 0.005]), np.array([-0.12, 0.002, 0.001])
RIGHT_FROM_LEFT = np.vstack([np.column_stack([cv2.Rodrigues(TURN)[0], SHIFT]), [0, 0, 0, 1]])
STILL = np.zeros(3), np.zeros(3)


def saved(folder, *contents):
    paths = [folder / f"{index}.yaml" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        text = json.dumps(content, default=np.ndarray.tolist)
        path.write_text(content if isinstance(content, str) else text)
    return paths


def read(folder, *contents, **choices):
    return read_calibration(saved(folder, *contents), Reading(**choices))


def ahead(camera):
    """Its rays within 60 degrees, and where they land."""
    near = camera.angles < 1.05
    return camera.rays[near][:, None], camera.pixels[near][:, None]


@pytest.mark.parametrize(
    "says",
    [{"model": "fisheye"}, {"distortion_model": "equidistant"}, {"fisheye_model": 1},
     {"camera_type": "OPENCV_FISHEYE", "model": "GoPro"}, {"is_fisheye": True}],
)  # fmt: skip
def test_a_fisheye_that_says_so_is_opencvs(tmp_path, says):
    skewed = K + np.array([[0, 3.1, 0], [0, 0, 0], [0, 0, 0]])
    found = read(tmp_path, {"K": skewed, "D": BARREL, "DIM": [800, 600]} | says)
    rays, pixels = ahead(found.cameras[0])
    true = cv2.fisheye.projectPoints(rays, *STILL, K, np.array(BARREL), alpha=0.01)[0]
    assert np.allclose(pixels, true) and found.cameras[0].size == (800, 600)
    assert found.account.assumed == []


@pytest.mark.parametrize(("terms", "model"), [(FISHEYE, "equidistant"), (BARREL, "pinhole")])
def test_four_coefficients_of_no_named_model_are_a_doubt(tmp_path, terms, model):
    file = {"camera_matrix": K, "dist_coeffs": terms, "resolution": [800, 600]}
    found = read(tmp_path, file)
    assert found.cameras[0].model == model and "--model fisheye" in found.account.assumed[0]
    for chosen, name in ((PINHOLE, "pinhole"), (EQUIDISTANT, "equidistant")):
        settled = read(tmp_path, file, model=chosen)
        assert settled.cameras[0].model == name and not settled.account.assumed
    assert not read(tmp_path, file | {"dist_coeffs": [*terms, 0]}).account.assumed


def test_a_file_that_calls_a_fisheyes_terms_plumb_bob_is_believed_and_doubted(tmp_path):
    found = read(tmp_path, {"K": K, "D": FISHEYE, "distortion_model": "plumb_bob"})
    assert found.cameras[0].model == "pinhole" and "as the file says" in found.doubts[0]


def test_a_doubt_about_a_file_in_the_configuration_is_logged(tmp_path, caplog):
    [path] = saved(tmp_path, {"K": K, "D": FISHEYE})
    with caplog.at_level(logging.WARNING):
        assert build_configuration({"omni": {"calibration": str(path)}}).omni.xi > 0.5
    assert "--model" in caplog.text


@pytest.mark.parametrize(
    "size",
    [{"image_size": [800, 600]}, {"img_shape": [600, 800, 3]}, {"resolution": "800x600"},
     {"imageSize": {"width": 800, "height": 600}}, {"width": 800, "height": 600, "size": [9, 6]}],
)  # fmt: skip
def test_the_size_under_any_name(tmp_path, size):
    assert read(tmp_path, {"mtx": K, "dist": [[*BARREL, 0]]} | size).cameras[0].size == (800, 600)


def test_a_size_that_is_missing_is_said_to_be(tmp_path):
    file = {"K": str(K.tolist()), "D": [*BARREL, 0], "rms": 0.3}
    account = read(tmp_path, file).account
    assert "about 790x610" in account.assumed[0] and account.unused[0].endswith(": rms")
    assert read(tmp_path, file, size=(800, 600)).cameras[0].size == (800, 600)
    with pytest.raises(InputError, match="pictures of 640x480, so remove --size"):
        read(tmp_path, file | {"dim": [640, 480]}, size=(800, 600))


def ost():
    lens = K, np.array([*BARREL, 0])
    r1, r2, p1, p2, *_ = cv2.stereoRectify(*lens, *lens, (800, 600), TURN, SHIFT[:, None])

    def rows(matrix):
        return "".join(" ".join(f"{x:.9f}" for x in row) + "\n" for row in np.atleast_2d(matrix))

    return "".join(
        f"# oST version 5.0 parameters\n\n\n[image]\n\nwidth\n800\n\nheight\n600\n\n"
        f"[narrow_stereo/{eye}]\n\ncamera matrix\n{rows(K)}\ndistortion\n{rows(lens[1])}\n"
        f"rectification\n{rows(r)}\nprojection\n{rows(p)}\n"
        for eye, r, p in (("left", r1, p1), ("right", r2, p2))
    )


def heads():
    terms, placing = [*BARREL, 0], {"R": RIGHT_FROM_LEFT[:3, :3], "T": SHIFT, "Q": np.eye(4)}
    lenses, one = {"M1": K, "D1": terms, "M2": K, "D2": terms}, {"K": K, "D": terms}
    imu_from_left = np.array([[0, 0, 1, 0.1], [-1, 0, 0, 0.2], [0, -1, 0, 0.3], [0, 0, 0, 1]])
    poses = [imu_from_left, imu_from_left @ np.linalg.inv(RIGHT_FROM_LEFT)]
    eye = {
        "camera_model": "pinhole", "intrinsics": [310, 312, 395, 305], "resolution": [800, 600],
        "distortion_model": "radtan", "distortion_coeffs": BARREL,
    }  # fmt: skip
    values = dict(zip(("fx", "fy", "cx", "cy"), eye["intrinsics"], strict=True))
    values |= dict(zip(("k1", "k2", "p1", "p2"), BARREL, strict=True))
    quaternions = [[*p[:3, 3], *Rotation.from_matrix(p[:3, :3]).as_quat()] for p in poses]
    basalt = {
        "T_imu_cam": [
            dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), numbers, strict=True))
            for numbers in quaternions
        ],
        "intrinsics": [{"camera_type": "pinhole-radtan8", "intrinsics": values}] * 2,
        "resolution": [[800, 600]] * 2,
    }
    sided = {"cameraMatrixL": K, "distCoeffsL": terms, "cameraMatrixR": K, "distCoeffsR": terms}
    return {
        "intrinsics and extrinsics": [lenses, placing],
        "extrinsics first": [placing, lenses],
        "a file for each eye": [one, one, placing],
        "left and right": [sided | placing],
        "a table for each eye": [{"left": one, "right": one} | placing],
        "T_imu_cam": [{f"cam{n}": eye | {"T_imu_cam": pose} for n, pose in enumerate(poses)}],
        "basalt": [{"value0": basalt}],
        "ost": [ost()],
    }


@pytest.mark.parametrize("kind", heads())
def test_one_head_however_it_is_filed(tmp_path, kind):
    raw = import_cameras(read(tmp_path, *heads()[kind]).cameras).settings["raw"]
    assert raw["rotation"] == pytest.approx(TURN, abs=1e-6)
    assert raw["translation"] == pytest.approx(SHIFT, abs=1e-6)
    assert raw["right"] == {"focal": [310, 312], "centre": [395, 305], "distortion": BARREL}


def test_half_of_a_pair_of_files_names_the_other(tmp_path):
    lenses, placing = heads()["intrinsics and extrinsics"]
    with pytest.raises(InputError, match=r"intrinsics\.yml extrinsics\.yml"):
        read(tmp_path, placing)
    with pytest.raises(ValueError, match="holds R and T"):
        import_cameras(read(tmp_path, lenses).cameras)


@pytest.mark.parametrize(
    ("kind", "own"),
    [("ucm", {"alpha": 0.6}), ("eucm", {"alpha": 0.6, "beta": 1}), ("ds", {"xi": 0, "alpha": 0.6})],
)
def test_basalts_wide_models_where_they_are_one(tmp_path, kind, own):
    lens = {"camera_type": kind, "intrinsics": {"fx": 200, "fy": 201, "cx": 395, "cy": 305} | own}
    pose = dict.fromkeys(("px", "py", "pz", "qx", "qy", "qz"), 0) | {"qw": 1}
    file = {"T_imu_cam": [pose], "intrinsics": [lens], "resolution": [[800, 600]], "vignette": []}
    found = read(tmp_path, {"value0": file})
    rays, pixels = ahead(found.cameras[0])
    assert np.allclose(
        pixels, rays[..., :2] / (0.6 + 0.4 * rays[..., 2:]) * (200, 201) + (395, 305)
    )
    assert found.format == "Basalt" and found.account.unused[0].endswith(": vignette")
    lens["camera_type"] = "fisheye624"
    with pytest.raises(InputError, match="fisheye624, and not one of pinhole"):
        read(tmp_path, {"value0": file})


def kitti():
    text = "calib_time: 09-Jan-2012 13:57:47\n"
    for n, across in enumerate((0, -0.5, 0.06, -0.47)):
        text += (
            f"S_0{n}: 1392 512\nK_0{n}: 980 0 690 0 975 240 0 0 1\nD_0{n}: -0.3 0.2 0 0 -0.07\n"
            f"R_0{n}: 1 0 0 0 1 0 0 0 1\nT_0{n}: {across} 0 0\nS_rect_0{n}: 1242 375\n"
            f"P_rect_0{n}: 720 0 610 {720 * across} 0 720 170 {0.1 * n} 0 0 1 {0.001 * n}\n"
        )
    return text


def test_kittis_cameras_rectified_or_not(tmp_path):
    found = read(tmp_path, kitti())
    head = {"focal": 720, "centre": [610, 170], "baseline": 0.5}
    assert import_cameras(found.cameras).settings == head
    assert "--unrectified" in found.account.assumed[0]
    assert import_cameras(found.cameras[2:]).settings == head | {"baseline": 0.53}
    raw = import_cameras(read(tmp_path, kitti(), rectified=False).cameras).settings["raw"]
    assert (raw["left"]["focal"], raw["translation"]) == ([980, 975], [-0.5, 0, 0])
    sequence = "P0: 720 0 610 0 0 720 170 0 0 0 1 0\nP1: 720 0 610 -360 0 720 170 0 0 0 1 0\n"
    assert import_cameras(read(tmp_path, sequence).cameras).settings == head


def test_a_limit_is_stated(tmp_path):
    lenses, placing = heads()["intrinsics and extrinsics"]
    with pytest.raises(ValueError, match=r"limit for a stereo head is 2\.5 m"):
        import_cameras(read(tmp_path, lenses, placing | {"T": 1000 * SHIFT}).cameras)
    with pytest.raises(InputError, match="the limit for such a file is 16 MB"):
        read(tmp_path, ("#" * 99_999 + "\n") * 170)


@pytest.mark.long
def test_the_command_ends_with_its_account(tmp_path):
    fisheye, drive = saved(tmp_path, {"K": K, "D": FISHEYE, "rms": 0.2}, kitti())

    def run(*arguments):
        return run_command("calibrate", "import", *arguments, cwd=tmp_path)

    text = run(fisheye).stdout
    assert "for pictures of" not in text and tomllib.loads(text)["omni"]["centre"] == [395, 305]
    titles = [line.partition(":")[0] for line in text.splitlines()[-4:]]
    assert titles == ["# read", "# assumed", "# assumed", "# not used"]
    found = json.loads(run(fisheye, "--model", "pinhole", "--size", "800x600", "--json").stdout)
    assert (found["model"], found["size"], found["assumed"]) == ("pinhole", [800, 600], [])
    colour = json.loads(run(drive, "--camera", 2, "--camera", 3, "--json").stdout)
    assert colour["baseline"] == 0.53 and colour["unused"][-1].endswith("camera 0, camera 1")
    assert_refused(run(fisheye, "--model", "wide"), "pinhole or fisheye")
    assert_refused(run(fisheye, "--size", "800"), "640x480")
