"""An inertial unit's readings, from every format and back."""

import math

import numpy as np
import pytest
from outside import OPTICAL, header, odometry_message, rigid, write_bag, write_euroc, write_kitti
from scipy.spatial.transform import Rotation
from support import run_command

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.messages import Fault, Image, Imu, Odometry, PoseHint
from robot_runtime.recording.exports.bag import write_bag as export_bag
from robot_runtime.recording.exports.folder import write_folder
from robot_runtime.recording.ros import types
from robot_runtime.recording.source import Recording, open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

START = 1_700_000_000
TIMES = [START + n / 8 for n in range(16)]
RATES, FELT = (0.25, -0.5, 0.75), (0.125, -0.25, 9.75)
READINGS = [Imu(time, RATES, FELT) for time in TIMES]
WHEELS = [Odometry(time, n / 8, 0.0, 0.0) for n, time in enumerate(TIMES)]
NO_DATA = [-1.0, *[0.0] * 8]
HEAD = StereoSettings(focal=160.0, centre=(31.5, 31.5), baseline=0.1)
PAIRS = [Image(t, eye, np.zeros((64, 64), np.uint8)) for t in TIMES for eye in ("left", "right")]
STILL = [[time, 0, 0, 0, 0, 0, 0, 1] for time in TIMES]
EUROC = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)


def readings(recording):
    return [sample for sample in recording.samples() if isinstance(sample, Imu)]


def numbers(samples):
    return np.array([[s.time - START, *s.rates, *s.accelerations] for s in samples])


def in_robot_axes(recording, vector):
    angles = recording.configuration.imu.rotation_deg
    return Rotation.from_euler("xyz", angles, degrees=True).apply(vector)


def folder_with(folder, head, row, *overrides):
    wheels = "".join(f"{each.time},{each.x},0,0\n" for each in WHEELS)
    (folder / "odometry.csv").write_text(f"time,x,y,yaw\n{wheels}")
    rows = (row.format(s=time, ns=int(time * 8) * 125_000_000) for time in TIMES)
    (folder / "imu.csv").write_text("\n".join([head, *rows]).strip())
    return open_recording(folder, ["pipeline=wheels", *overrides])


def fields(prefix, joint):
    names = ("angular_velocity", "linear_acceleration")
    return ",".join(f"{prefix}{name}{joint}{axis}" for name in names for axis in "xyz")


PLAIN = ",".join(map(str, RATES + FELT))
CONVERTED = ",".join(map(str, [*np.degrees(RATES), *np.divide(FELT, 9.80665)]))


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,wx,wy,wz,ax,ay,az", "{s}," + PLAIN),
        (EUROC, "{ns}," + PLAIN),
        ("%time,field.header.stamp," + fields("field.", "."), "7,{ns}," + PLAIN),
        ("__time," + fields("/imu/data/", "/"), "{s}," + PLAIN),
        ("Timestamp,gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z", "{ns}," + PLAIN),
        ("t,gx (deg/s),gy (deg/s),gz (deg/s),ax [g],ay [g],az [g]", "{s}," + CONVERTED),
        ("time,wx,wy,wz,ax,ay,az\ns,°/s,°/s,°/s,g,g,g", "{s}," + CONVERTED),
        ("time,wx,wy,wz,ax,ay,az\ns,rad/s,rad/s,rad/s,m/s^2,m/s^2,m/s^2", "{s}," + PLAIN),
    ],
)
def test_tables_as_exporters_write_them(tmp_path, head, row):
    recording = folder_with(tmp_path, head, row)
    assert numbers(readings(recording)) == pytest.approx(numbers(READINGS))
    assert not recording.damage
    assert any("16 inertial readings" in line for line in recording.account.read)


def test_ros2s_echo_has_no_header_and_may_say_that_there_are_no_accelerations(tmp_path):
    folder_with(tmp_path, "", "")
    cells = ["imu", 0, 0, 0, 1, *NO_DATA, *RATES, *[0] * 9, *FELT, *NO_DATA]
    rows = (f"{START},{n * 10**8}," + ",".join(map(str, cells)) for n in range(9))
    (tmp_path / "imu.csv").write_text("\n".join(rows))
    found = readings(open_recording(tmp_path, ["pipeline=wheels"]))
    assert len(found) == 9 and found[5] == Imu(START + 0.5, RATES, None)


@pytest.mark.parametrize(
    ("head", "row", "words"),
    [
        ("time,wx,wy", "{s},0,0", "no column called wz"),
        ("time,wx,wy,wz,ax", "{s},0,0,0,0", "no column called ay or az"),
        ("time,wx,wy,wz", "{s},0,0,fast", "line 2: 'fast' is not a number"),
        ("time,wx,wy,wz", "5{s},0,0,0", "clocks do not overlap"),
        (f"__time,{fields('/a/', '/')},{fields('/b/', '/')}", "{s}" + ",1" * 12, "topics.imu=/a"),
    ],
)
def test_a_table_that_cannot_be_used_costs_only_the_imu_and_is_told(tmp_path, head, row, words):
    recording = folder_with(tmp_path, head, row)
    assert list(recording.samples()) == WHEELS
    [told] = recording.damage
    assert words in told and "inertial readings are left out" in told


def test_an_imu_that_is_switched_off_is_not_read(tmp_path):
    recording = folder_with(tmp_path, "time,wx", "{s},0", "imu.use=false")
    assert not recording.damage and "imu.csv" in recording.account.unused[0]


def imu_topic(topic="/imu/data", frame="imu_link", **more):
    body = {"angular_velocity": RATES, "linear_acceleration": FELT} | more
    return [(topic, types.IMU, time, body | {"header": header(time, frame)}) for time in TIMES]


def bag_with(folder, *messages, kind="mcap", overrides=()):
    every = sorted([*messages, *map(odometry_message, WHEELS)], key=lambda message: message[2])
    path = write_bag(folder / ("a.bag" if kind == "ros1" else "bag"), every, kind)
    return open_recording(path, ["pipeline=wheels", *overrides])


@pytest.mark.parametrize(("kind", "degrees"), [("ros1", (180, 0, 90)), ("mcap", (30, -90, 0))])
def test_a_bags_imu_is_turned_as_tf_says(tmp_path, kind, degrees):
    turn = Rotation.from_euler("xyz", degrees, degrees=True)
    link = {"header": header(START, "base_link"), "child_frame_id": "imu_link"}
    link["transform"] = (0.1, 0.0, 0.2), turn.as_quat().tolist()
    static = "/tf_static", types.TF, START, {"transforms": [link]}
    recording = bag_with(tmp_path, static, *imu_topic(), kind=kind)
    assert readings(recording) == READINGS and recording.account.unused == []
    assert in_robot_axes(recording, RATES) == pytest.approx(turn.apply(RATES), abs=1e-4)


def test_a_bag_without_a_mount_says_so(tmp_path):
    assert (
        "imu.rotation_deg = [0.0, 0.0, 0.0]" in bag_with(tmp_path, *imu_topic()).account.assumed[-1]
    )


def test_what_a_message_marks_as_absent_is_not_used(tmp_path):
    gyro = imu_topic("/gyro", "gyro", linear_acceleration_covariance=NO_DATA)
    gyro[5] = imu_topic("/gyro", "gyro", angular_velocity_covariance=NO_DATA)[5]
    accelerometer = imu_topic("/accel", "accel", angular_velocity_covariance=NO_DATA)
    recording = bag_with(tmp_path, *gyro, *accelerometer)
    assert readings(recording) == [Imu(time, RATES) for time in TIMES if time != TIMES[5]]
    assert Fault(TIMES[5], "imu", "no_rates") in recording.samples()
    assert "/accel" in recording.account.unused[0]


def test_of_one_units_topics_the_raw_one_is_taken(tmp_path):
    filtered = imu_topic(linear_acceleration=(0.1, 0.0, 0.0))
    recording = bag_with(tmp_path, *filtered, *imu_topic("/imu/data_raw"))
    assert readings(recording) == READINGS
    assert any("/imu/data_raw is the best" in line for line in recording.account.assumed)


@pytest.mark.parametrize("named", [False, True])
def test_of_two_units_one_must_be_named(tmp_path, named):
    other = imu_topic("/camera/imu", "camera", angular_velocity=(0.0, 0.0, 0.0))
    overrides = ["source.topics.imu=/imu/data"] * named
    recording = bag_with(tmp_path, *other, *imu_topic(), overrides=overrides)
    assert readings(recording) == READINGS * named
    assert named != any("source.topics.imu=" in line for line in recording.damage)


def test_a_real_bags_imu(data):
    path = data / "bags/robot_localization_test1.bag"
    found = numbers(readings(open_recording(path, ["pipeline=wheels"])))
    assert len(found) == 11865
    assert np.linalg.norm(found[:, 4:].mean(axis=0)) == pytest.approx(9.81, abs=0.3)


@pytest.mark.parametrize("head", [EUROC, ""])
def test_eurocs_imu_is_turned_by_its_own_and_the_cameras_mount(tmp_path, head):
    unit = write_euroc(tmp_path, PAIRS, HEAD, STILL) / "mav0/imu0"
    unit.mkdir()
    rows = (f"{int(time * 8) * 125_000_000},{PLAIN}" for time in TIMES)
    (unit / "data.csv").write_text("\r\n".join([head, *rows]).strip())
    body_from_imu = rigid((0.3, 0.0, -1.0), (0.1, 0, 0))
    (unit / "sensor.yaml").write_text(f"T_BS:\n  rows: 4\n  data: {body_from_imu.ravel().tolist()}")
    recording = open_recording(tmp_path)
    body_from_robot = rigid((0, 0, math.pi / 2), (0, 0, 0)) @ OPTICAL
    true = (body_from_robot.T @ body_from_imu)[:3, :3] @ RATES
    assert readings(recording) == READINGS and recording.account.unused == []
    assert in_robot_axes(recording, RATES) == pytest.approx(true, abs=1e-4)

    (unit / "sensor.yaml").write_text(f"T_BS:\n  data: {[0] * 16}")
    recording = open_recording(tmp_path)
    assert not readings(recording) and "T_BS holds no rotation" in recording.damage[0]


def test_kittis_imu_agrees_with_its_cameras_motion(tmp_path):
    half_turns = [0.2 * (time - START) for time in TIMES]
    truth = [
        [t, 0, 0, 0, 0, 0, math.sin(a), math.cos(a)] for t, a in zip(TIMES, half_turns, strict=True)
    ]
    recording = open_recording(write_kitti(tmp_path, PAIRS, HEAD, truth, raw=True))
    found = readings(recording)
    assert [each.time for each in found] == TIMES
    assert in_robot_axes(recording, found[3].rates) == pytest.approx([0, 0, 0.4], abs=1e-4)
    assert in_robot_axes(recording, found[3].accelerations) == pytest.approx([0, 0, 9.81], abs=1e-3)


@pytest.fixture
def exportable(tmp_path):
    """In the units and the axes of a hobby board."""
    settings = ["imu.rate_unit=deg/s", "imu.acceleration_unit=g", "imu.rotation_deg=[180,0,90]"]
    source = folder_with(tmp_path, "time,wx,wy,wz,ax,ay,az", "{s}," + CONVERTED, *settings)
    samples = [*source.samples(), Imu(START + 2, RATES), PoseHint(START + 2, 1, 2, 0.5, 0.3, 0.1)]
    return Recording(source.configuration, None, lambda: iter(samples), [], None)


def test_a_folder_holds_the_readings_and_reports_the_hint(tmp_path, exportable):
    _, left_out = write_folder(tmp_path / "out", exportable)
    again = open_recording(tmp_path / "out")
    assert readings(again) == readings(exportable) and left_out == {"pose hint": 1}
    assert again.configuration.imu == exportable.configuration.imu


def test_a_bag_holds_the_run_and_standard_messages_in_standard_units(tmp_path, exportable):
    written, _ = export_bag(tmp_path / "out.mcap", "mcap", exportable)
    assert (written["/imu"], written["/pose_hint"]) == (17, 1)
    assert list(open_recording(tmp_path / "out.mcap").samples()) == list(exportable.samples())
    standard = open_recording(tmp_path / "out.mcap", ["source.topics.imu=/imu"])
    *whole, bare = readings(standard)
    assert numbers(whole) == pytest.approx(numbers(READINGS)) and bare.accelerations is None
    settings = standard.configuration.imu
    assert (settings.rate_unit, settings.acceleration_unit) == ("rad/s", "m/s2")


def test_the_simulated_imu_follows_the_truth():
    scenario = Scenario(3, "bearings", seconds=40, extras=Extras(imu=True))
    rows = numbers(scenario.inertial_readings())
    heading = np.interp(rows[:, 0] + START + 0.005, *scenario.truth[:, [0, 3]].T)
    excess = np.cumsum(rows[:, 3]) / 100 - heading
    line = np.polynomial.Polynomial.fit(np.arange(len(rows)), excess, 1)
    assert np.ptp(heading) > 1 and np.abs(excess - line(np.arange(len(rows)))).max() < 0.005
    assert rows[:, 4:].mean(axis=0) == pytest.approx([0, 0, 9.81], abs=0.15)


@pytest.mark.long
def test_simulate_writes_an_imu_on_request(tmp_path):
    options = "--pipeline", "bearings", "--seconds", "3", "--imu"
    assert run_command("simulate", tmp_path / "drive", *options).returncode == 0
    assert len(readings(open_recording(tmp_path / "drive"))) == 300
