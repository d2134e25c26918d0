import json
import shutil
import tomllib

import cv2
import numpy as np
import pytest
import yaml
from support import assert_refused, run_command

from robot_runtime.configuration.camera_info import CameraInfo, settings_from_camera_info
from robot_runtime.configuration.cameras.formats import read_calibration
from robot_runtime.configuration.cameras.imported import import_cameras
from robot_runtime.configuration.loader import as_table, build_configuration, load_configuration
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.service.installation import plan_installation

XI, FOCAL, ASPECT, CENTRE, SIZE = 0.92, 262.0, 1.003, (521.5, 377.25), (1024, 768)
TERMS = [-0.03, 0.002, 0.0, 0.0]
TRUTH = {"xi": XI, "focal": FOCAL, "aspect": ASPECT, "centre": CENTRE, "distortion": TERMS}
K = [FOCAL, 0, CENTRE[0], 0, FOCAL * ASPECT, CENTRE[1], 0, 0, 1]
ANGLES = np.radians(np.linspace(0.1, 113, 400))
FLAT = np.sin(ANGLES) / (np.cos(ANGLES) + XI)
RADII = FOCAL * FLAT * (1 + TERMS[0] * FLAT**2 + TERMS[1] * FLAT**4)


def polynomial(radii):
    terms = np.linalg.lstsq((radii[:, None] / 400) ** [0, 2, 3, 4], -radii / np.tan(ANGLES))[0]
    return np.insert(terms / 400.0 ** np.array([0, 2, 3, 4]), 1, 0).tolist()


def ocamcalib():
    terms = " ".join(f"{term:e}" for term in polynomial(RADII))
    return (
        f"#direct\n\n5 {terms}\n\n#inverse\n\n2 260.1 270.2\n\n"
        f"#center\n\n{CENTRE[1]} {CENTRE[0]}\n\n"
        f"#affine\n\n{ASPECT} 0.0 0.0\n\n#size\n\n{SIZE[1]} {SIZE[0]}\n"
    )


def kalibr_camera(model="omni", own=(XI,), lens="radtan", terms=TERMS, focal=FOCAL):
    return {
        "camera_model": model, "intrinsics": [*own, focal, focal * ASPECT, *CENTRE],
        "distortion_model": lens, "distortion_coeffs": list(terms), "resolution": list(SIZE),
    }  # fmt: skip


def kalibr():
    return yaml.safe_dump({"cam0": kalibr_camera()})


def opencv(suffix, **values):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    matrices = {
        "camera_matrix": np.reshape(K, (3, 3)),
        "distortion_coefficients": np.array([TERMS]),
    }
    for name, value in (values or matrices | {"xi": XI}).items():
        storage.write(name, value)
    return storage.releaseAndGetString()


def camodocal(model, **tables):
    head = {"model_type": model, "image_width": SIZE[0], "image_height": SIZE[1]}
    return "%YAML:1.0\n---\n" + yaml.safe_dump(
        head | {f"{k}_parameters": tables[k] for k in tables}
    )


def mei():
    return camodocal(
        "MEI", mirror={"xi": XI},
        distortion=dict(zip(("k1", "k2", "p1", "p2"), TERMS, strict=True)),
        projection={"gamma1": FOCAL, "gamma2": K[4], "u0": CENTRE[0], "v0": CENTRE[1]},
    )  # fmt: skip


def scaramuzza():
    poly = {f"p{i}": term for i, term in enumerate(polynomial(RADII * ASPECT))}
    affine = {"ac": 1 / ASPECT, "ad": 0, "ae": 0, "cx": CENTRE[0], "cy": CENTRE[1]}
    return camodocal("scaramuzza", poly=poly, affine=affine)


def equidistant():
    focal, *terms = np.linalg.lstsq(ANGLES[:, None] ** [1, 3, 5, 7, 9], RADII)[0].tolist()
    return focal, [term / focal for term in terms]


def ros(k=None, d=None, model="equidistant", r=None, p=None):
    focal, terms = equidistant()
    k = k or [focal, 0, CENTRE[0], 0, focal * ASPECT, CENTRE[1], 0, 0, 1]
    matrices = {
        "camera_matrix": k, "distortion_coefficients": d or terms,
        "rectification_matrix": r or [1, 0, 0, 0, 1, 0, 0, 0, 1],
        "projection_matrix": p or [0] * 12,
    }  # fmt: skip
    head = {"image_width": SIZE[0], "image_height": SIZE[1], "distortion_model": model}
    return yaml.safe_dump(head | {name: {"data": data} for name, data in matrices.items()})


def kannala_brandt():
    focal, terms = equidistant()
    matrix = {"mu": focal, "mv": focal * ASPECT, "u0": CENTRE[0], "v0": CENTRE[1]}
    return camodocal(
        "KANNALA_BRANDT", projection=matrix | {f"k{i + 2}": terms[i] for i in range(4)}
    )


WRITERS = {
    "ocamcalib": ocamcalib, "kalibr": kalibr, "mei": mei, "scaramuzza": scaramuzza, "ros": ros,
    "kannala_brandt": kannala_brandt, "xml": lambda: opencv(".xml"), "yml": lambda: opencv(".yml"),
    "json": lambda: opencv(".json"),
}  # fmt: skip


def named(tmp_path, content):
    path = tmp_path / "camera"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return build_configuration({"omni": {"calibration": str(path)}}).omni


def rays_of(omni, pixels):
    model = mirror_model(omni.model_copy(update={"radii": None}))
    rays, valid = model.rays(pixels)
    assert valid.all()
    return rays @ model.mirror_from_robot.T


def ring(centre, inner, outer):
    radii, around = np.random.default_rng(0).uniform((inner, 0), (outer, 7), (2000, 2)).T
    return centre + radii[:, None] * np.column_stack([np.cos(around), np.sin(around)])


def apart_deg(first, second):
    return np.degrees(np.linalg.norm(first - second, axis=1).max())


@pytest.mark.parametrize("name", WRITERS)
def test_one_camera_gives_the_same_rays_in_every_format(tmp_path, name):
    pixels, truth = ring(CENTRE, 0, 380), build_configuration({"omni": TRUTH}).omni
    found = named(tmp_path, WRITERS[name]())
    assert apart_deg(rays_of(found, pixels), rays_of(truth, pixels)) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("name", ["ocamcalib", "mei", "xml"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, name, encoding):
    clean = WRITERS[name]()
    text = clean + ("<!-- café -->" if name == "xml" else "# café")
    assert named(tmp_path, text.replace("\n", "\r\n").encode(encoding)) == named(tmp_path, clean)


@pytest.mark.parametrize(
    ("model", "own"), [("ds", (0.0, 0.55)), ("eucm", (0.55, 1.0)), ("ds", (0.55 / 0.45, 0.0))]
)
def test_kalibrs_other_models_where_they_are_the_unified_one(tmp_path, model, own):
    focal = 180.0 / (0.45 if own[1] == 0 else 1)
    found = named(tmp_path, yaml.safe_dump(kalibr_camera(model, own, "none", [], focal)))
    truth = TRUTH | {"xi": 0.55 / 0.45, "focal": 400.0, "distortion": [0, 0, 0, 0]}
    pixels, omni = ring(CENTRE, 50, 370), build_configuration({"omni": truth}).omni
    assert apart_deg(rays_of(found, pixels), rays_of(omni, pixels)) < 0.01


@pytest.mark.parametrize("change", [(": ", ":\u00a0"), ("\n  ", "\n\t"), ("cam0", "```yaml\nCam0")])
def test_yaml_that_was_copied_or_typed(tmp_path, change):
    assert named(tmp_path, kalibr().replace(*change)) == named(tmp_path, kalibr())


def test_coefficients_of_no_named_model_are_not_guessed(tmp_path):
    with pytest.raises(InputError, match="distortion_model"):
        named(tmp_path, kalibr().replace("distortion_model", "lens"))


@pytest.mark.long
def test_every_shared_file_loads(data):
    files = sorted((data / "calibrations").glob("*/*"))
    found = {
        path.stem: build_configuration({}, [f"omni.calibration={path}"]).omni for path in files
    }
    assert len(found) >= 13
    assert found["scaramuzza_catadioptric"].centre == (515.324, 382.294)
    assert found["lfvio_pal_scaramuzza"].centre == (645.108, 486.025)
    assert found["insta360_flat_no_cam0"].xi == pytest.approx(1.75038, abs=1e-5)
    cropped = found["omniunwarp_extra_sections"]
    assert (cropped.centre, cropped.radii) == ((974.319, 545.873), (235, 600))


@pytest.mark.parametrize("name", ["scaramuzza_catadioptric", "nirmal_33_invpol", "lfvio_pal"])
def test_the_error_that_is_told_is_the_true_one(data, name):
    path = data / "calibrations" / "ocamcalib" / f"{name}.txt"
    lines = [line.split() for line in path.read_text().splitlines() if line[:1].isdigit()]
    terms, _, (row, column), (c, d, e), _ = ([float(x) for x in line] for line in lines)
    pixels = ring((column, row), 100, 380)
    down, across = np.linalg.solve([[c, d], [e, 1]], (pixels[:, ::-1] - (row, column)).T)
    rays = np.column_stack([across, down, -np.polyval(terms[:0:-1], np.hypot(across, down))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    found = import_cameras(read_calibration([path]).cameras, (100, 380))
    true = apart_deg(rays_of(build_configuration(found.table).omni, pixels), rays)
    assert found.cameras[0].worst_deg == pytest.approx(true, rel=0.15) and true < 0.2


LENS = np.array([[610.0, 0, 515], [0, 612, 380], [0, 0, 1]]), np.array([-0.2, 0.05, 1e-3, 0, 0.01])
TURN, SHIFT = np.array([0.01, -0.02, 0.005]), np.array([-0.12, 0.002, 0.001])


def ros_pair():
    turn = cv2.Rodrigues(TURN)[0]
    r1, r2, p1, p2, *_ = cv2.stereoRectify(*LENS, *LENS, SIZE, turn, SHIFT[:, None])
    k, d = LENS[0].ravel().tolist(), LENS[1].tolist()
    return [
        (k, d, "plumb_bob", r.ravel().tolist(), p.ravel().tolist()) for r, p in ((r1, p1), (r2, p2))
    ]


@pytest.mark.parametrize("kind", ["ros", "ros swapped", "kalibr", "opencv"])
def test_one_head_in_every_format(tmp_path, kind):
    right_from_left = np.eye(4)
    right_from_left[:3] = np.column_stack([cv2.Rodrigues(TURN)[0], SHIFT])
    eye = kalibr_camera("pinhole", (), terms=LENS[1].tolist()) | {
        "intrinsics": [610, 612, 515, 380]
    }
    matrices = {"M1": LENS[0], "D1": LENS[1][None], "M2": LENS[0], "D2": LENS[1][None]}
    texts = {
        "ros": [ros(*info) for info in ros_pair()],
        "ros swapped": [ros(*info) for info in ros_pair()[::-1]],
        "kalibr": [
            json.dumps({"cam0": eye, "cam1": eye | {"T_cn_cnm1": right_from_left.tolist()}})
        ],
        "opencv": [opencv(".yml", **matrices, R=right_from_left[:3, :3], T=SHIFT[:, None])],
    }[kind]
    for i, text in enumerate(texts):
        (tmp_path / f"{i}.yaml").write_text(text)
    names = [f"{i}.yaml" for i in range(len(texts))]
    (tmp_path / "robot.toml").write_text(f'pipeline = "stereo-klt"\nstereo.calibration = {names}')
    raw = load_configuration(tmp_path / "robot.toml").stereo.raw
    assert raw.rotation == pytest.approx(TURN, abs=1e-6)
    assert raw.translation == pytest.approx(SHIFT, abs=1e-6)
    assert (raw.right.focal, raw.left.distortion) == ((610, 612), tuple(LENS[1]))
    plan = plan_installation(tmp_path / "program", str(tmp_path / "robot.toml"), tmp_path / "root")
    assert set(names) <= {path.name for path in plan.files}


def test_camera_info_of_rectified_pictures():
    infos = [CameraInfo(SIZE, model, k, d, r, p) for k, d, model, r, p in ros_pair()]
    stereo = build_configuration(settings_from_camera_info(infos, rectified=True).table).stereo
    assert stereo.baseline == pytest.approx(np.linalg.norm(SHIFT), abs=1e-6)
    assert stereo.focal == pytest.approx(infos[0].p[0], abs=1e-3)
    with pytest.raises(InputError, match="one place"):
        settings_from_camera_info(infos[:1] * 2)
    with pytest.raises(InputError, match="never calibrated"):
        settings_from_camera_info([CameraInfo(SIZE, "", [0] * 9, [], [0] * 9, [0] * 12)])


def test_a_fisheye_pair_becomes_lenses_that_opencv_reads_alike(tmp_path):
    terms, moved = [-0.01, 0.04, -0.04, 0.007], np.eye(4)
    moved[0, 3] = -0.064
    eye = kalibr_camera("pinhole", (), "equidistant", terms, 340.0)
    path = tmp_path / "chain.yaml"
    path.write_text(json.dumps({"cam0": eye, "cam1": eye | {"T_cn_cnm1": moved.tolist()}}))
    lens = build_configuration({}, [f"stereo.calibration={path}"]).stereo.raw.left
    points = np.column_stack([ring((0, 0), 0, 1.5), np.ones(2000)])[:, None]

    def matrix(across, down):
        return np.array([[across, 0, CENTRE[0]], [0, down, CENTRE[1]], [0, 0, 1]])

    still = np.zeros(3), np.zeros(3)
    true = cv2.fisheye.projectPoints(points, *still, matrix(340, 340 * ASPECT), np.array(terms))[0]
    found = cv2.projectPoints(points, *still, matrix(*lens.focal), np.array(lens.distortion))[0]
    assert np.abs(found - true).max() < 0.1


def test_the_settings_of_a_run_need_no_file(tmp_path):
    (tmp_path / "camera.yaml").write_text(kalibr())
    (tmp_path / "robot.toml").write_text('[omni]\ncalibration = "camera.yaml"\ncentre = [5, 6]\n')
    logged = as_table(load_configuration(tmp_path / "robot.toml"))
    other = shutil.move(tmp_path / "camera.yaml", tmp_path / "other.yaml")
    omni = build_configuration(logged).omni
    assert (omni.xi, omni.centre) == (XI, (5, 6))
    assert build_configuration(logged, [f"omni.calibration={other}"]).omni.centre == CENTRE
    with pytest.raises(InputError, match=r"omni\.xi too"):
        build_configuration({"omni": {"calibration": str(other), "xi": 1}})


@pytest.mark.long
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_refused_or_read_but_never_a_crash(tmp_path, name):
    text, random, refused = WRITERS[name](), np.random.default_rng(3), 0
    for at in random.integers(len(text), size=10):
        for damaged in (text[:at], text[:at] + random.choice(list("-9[:e\n")) + text[at + 1 :]):
            try:
                named(tmp_path, damaged)
            except InputError as error:
                refused += 1
                assert "\n" not in str(error)
    assert refused >= 8


@pytest.mark.long
def test_the_command(tmp_path):
    source, config = tmp_path / "calib_results.txt", tmp_path / "robot.toml"
    source.write_text(ocamcalib())
    shown = tomllib.loads(run_command("calibrate", "import", source, cwd=tmp_path).stdout)
    assert shown["omni"]["centre"] == list(CENTRE) and not config.exists()
    config.write_text('[omni]\ncalibration = "gone.yaml"\nradii = [70, 380] # mine\n')
    found = json.loads(run_command("calibrate", "import", source, "--out", config, "--json").stdout)
    assert found["format"] == "OCamCalib" and 0 < found["worst_error_deg"] < 0.05
    assert load_configuration(config).omni.xi == found["xi"] and "# mine" in config.read_text()
    assert cv2.imread(found["picture"]).shape == (720, 960, 3)
    source.write_text(ros(*ros_pair()[0]))
    assert_refused(run_command("calibrate", "import", source, "--out", config), "both eyes")
