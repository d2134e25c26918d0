"""Files as people save them, and files past the limits."""

import math
import re
import struct
import tracemalloc
import zlib
from datetime import datetime, timedelta, timezone

import cv2
import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from outside import plain
from support import assert_refused, run_command

from robot_runtime.configuration.loader import load_configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Velocity
from robot_runtime.recording.limits import inflate
from robot_runtime.recording.pictures import read_picture
from robot_runtime.recording.scoring import read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.recording.tables.stamps import find_leaps, survey

START = 1_700_000_000
PIXELS = np.arange(64, dtype=np.uint8).reshape(8, 8)
ZONE = timezone(timedelta(hours=2))


def drive(stamp=lambda ms: f"{START + ms // 1000}.{ms % 1000:03d}", turn=0.3, rows=100):
    """The texts of an arc's odometry and bearings."""
    odometry, bearings = "time,x,y,yaw\n", "time,bearing\n"
    for n in range(rows):
        yaw = turn * n * 0.04
        odometry += f"{stamp(40 * n)},{math.sin(yaw) / turn},{(1 - math.cos(yaw)) / turn},{yaw}\n"
        bearings += f"{stamp(40 * n + 7)},{math.sin(n) / 2}\n" * (n % 4 == 0)
    return odometry, bearings


def read(folder, odometry, bearings):
    (folder / "robot.toml").write_text("pipeline = 'bearings'")
    for name, text in (("odometry.csv", odometry), ("bearings.csv", bearings)):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return list(open_recording(folder).samples())


def in_degrees(text):
    return re.sub(r"(?m)[-\d.e]+\d$", lambda cell: str(math.degrees(float(cell[0]))), text)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16-be"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace(",", "  "),
        lambda text: "Time,12:00\n" + text.replace("time", "Timestamp [s]"),
        lambda text: text.replace(f"\n{START + 2}", f"\n\ufeff{text.split()[0]}\n{START + 2}", 1),
        lambda text: text.replace(",", ";").replace(".", ",").replace("1700000", "1.700.000."),
        lambda text: text.replace("\n", "\n[s],m,m,rad\n" if "yaw" in text else "\ns,-\n", 1),
        lambda text: text + "\0" * 5_000_000,
    ],
)
def test_other_ways_to_save_a_table(tmp_path, save):
    assert plain(read(tmp_path, *map(save, drive()))) == plain(read(tmp_path, *drive()))


@pytest.mark.parametrize("start", [0, 5000, START])
@pytest.mark.parametrize("digits", [0, 3, 6])
def test_stamps_in_smaller_units(tmp_path, start, digits):
    clean = drive(lambda ms: f"{start + ms // 1000}.{ms % 1000:03d}")
    small = drive(lambda ms: (start * 1000 + ms) * 10**digits)
    for texts in (small, (clean[0], small[1]), (small[0], clean[1])):
        assert plain(read(tmp_path, *texts)) == plain(read(tmp_path, *clean))


@pytest.mark.parametrize(
    "spell",
    [
        lambda moment: moment.isoformat(),
        lambda moment: f"{moment - timedelta(hours=2):%Y-%m-%d %H:%M:%S.%f}",
        lambda moment: f"{moment - timedelta(hours=2):%Y%m%dT%H%M%S.%f}000Z",
    ],
)
def test_iso_stamps(tmp_path, spell):
    dated = drive(lambda ms: spell(datetime.fromtimestamp(START, ZONE) + timedelta(0, 0, 0, ms)))
    assert plain(read(tmp_path, *dated)) == plain(read(tmp_path, *drive()))


def test_sparse_rows_in_seconds_stay_seconds(tmp_path):
    odometry = "time,v,omega\n" + "".join(f"{n * 30},0.1,0\n" for n in range(30))
    bearings = "time,bearing\n" + "".join(f"{n / 2},0.1\n" for n in range(1600))
    assert read(tmp_path, odometry, bearings)[-1].time == 870


SPEEDS = "time,v,omega\n" + "".join(f"{START + n / 25},0.5,{0.4 * (n > 90)}\n" for n in range(110))
SPIN = "time,x,y,yaw\n" + "".join(f"{START + n / 25},0,0,{n / 50}\n" for n in range(100))


@pytest.mark.parametrize(
    ("column", "odometry"),
    [("yaw", drive()[0]), ("yaw", SPIN), ("omega", SPEEDS), ("bearing", drive()[0])],
    ids=["arc", "spin", "speeds", "bearings"],
)
def test_degrees_are_named_and_the_cure_works(tmp_path, column, odometry):
    texts, index = [odometry, drive()[1]], int(column == "bearing")
    clean = read(tmp_path, *texts)
    texts[index] = in_degrees(texts[index])
    with pytest.raises(InputError, match=f"{column} .* degrees.* call the column {column}_deg"):
        read(tmp_path, *texts)
    texts[index] = texts[index].replace(column, f"{column}_deg")
    name = {"yaw": "yaw", "omega": "turn", "bearing": "angles"}[column]
    for ours, true in zip(read(tmp_path, *texts), clean, strict=True):
        assert getattr(ours, name, 0) == pytest.approx(getattr(true, name, 0))


def test_a_row_of_units_is_believed(tmp_path):
    odometry = f"time,v,omega\ns,mm/s,deg/s\n{START},500,180\n"
    assert read(tmp_path, odometry, drive()[1])[0] == Velocity(START, 0.5, math.pi)


def test_many_turns_in_radians_and_a_glitch_are_not_degrees(tmp_path):
    assert read(tmp_path, *drive(turn=2.0, rows=1000))[-1].yaw > 79
    assert read(tmp_path, SPEEDS.replace(",0.0\n", ",90\n", 3), drive()[1])[0].turn == 90


@pytest.mark.parametrize(
    ("odometry", "words"),
    [
        ('time,v,omega\n0,"1,234",0\n', "decimal one or mark thousands"),
        ("time,v,omega\n0,5,0,25,0\n", "decimal commas"),
        ("time,v,omega\n01/02/2024 12:00:00,1,0\n", "like 2024-05-31T12:00:00.25Z"),
        ("time,v,omega\n" + "1.7E+09,1,0\n" * 30, "a spreadsheet has rounded the stamps"),
        (f"time,v,omega\n{START + 7200},1,0\n", "time zone apart, set source.camera_offset = 7200"),
        ("time,v,omega\n" + "1" * 5_000_000, "line 2 is too long"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_named(tmp_path, odometry, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(tmp_path, odometry, drive()[1])


@pytest.mark.parametrize(
    "name", ["vidéo\\a.png", "VIDÉO\\A.PNG", ".\\vidéo\\a.png", "C:\\Users\\me\\vidéo\\a.png"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_paths_from_windows(tmp_path, name, encoding):
    (tmp_path / "vidéo").mkdir()
    cv2.imwrite(str(tmp_path / "vidéo/a.png"), PIXELS * 4)
    (tmp_path / "Odometry.CSV").write_text("time,v,omega\n0,0,0\n")
    (tmp_path / "images.csv").write_text(f"time,omni\n0,{name}\n", encoding)
    (tmp_path / "robot.toml").write_text(f'[omni]\nmask = "{name}"\n', encoding)
    recording = open_recording(tmp_path)
    assert np.array_equal([recording.mask, list(recording.samples())[1].pixels], [PIXELS * 4] * 2)


def load(folder, text):
    (folder / "robot.toml").write_text(text)
    return load_configuration(folder / "robot.toml")


def test_toml_as_people_type_it(tmp_path):
    typed = 'Pipeline = “Omni-Lines”\n[OMNI]\nLeft_Is_Clockwise = False\nMask = "masks\\new.png"'
    clean = "[omni]\nleft_is_clockwise = false\nmask = 'masks/new.png'"
    assert load(tmp_path, typed) == load(tmp_path, clean)
    assert load(tmp_path, '[omni]\nmask = "caf\\u00e9"').omni.mask == str(tmp_path / "café")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[omni]\nfocal = 140,5", "decimal comma"),
        ("My robot\n[omni]", "put # in front"),
        ("a = " + "[" * 5000, "too deeply nested"),
        (("#" * 99 + "\n") * 170_000, "too large"),
    ],
    ids=range(4),
)
def test_toml_that_cannot_be_read(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "Vicon\n\ntime;x;y;z;qx;qy;qz;qw\n1700000000,5;1,5;0;0;0;0;0;1\n1700000001;2;0;0;0;0;0;1",
        "1700000000500000000,1.5,0,0,0,0,0,1\r\n1700000001000000000, 2, 0, 0, 0, 0, 0, 1",
        "QW TX TY TZ QX QY QZ Timestamp\n1 1.5 0 0 0 0 0 2023-11-14T22:13:20.5Z\n"
        "1\t2\t0\t0\t0\t0\t0\t2023-11-14 22:13:21",
    ],
)
def test_ground_truth_as_people_save_it(tmp_path, text):
    (tmp_path / "truth").write_text(text)
    rows = read_truth(tmp_path / "truth").tolist()
    assert rows == [[START + 0.5, 1.5, 0, 0, 0], [START + 1, 2, 0, 0, 0]]


@pytest.mark.long
def test_a_small_picture_that_claims_a_huge_size(tmp_path):
    png, jpeg, bmp = (bytearray(cv2.imencode(k, PIXELS)[1]) for k in (".png", ".jpg", ".bmp"))
    struct.pack_into(">II", png, 16, 30_000, 20_000)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, 20_000, 30_000)
    for content in (png, jpeg):
        (tmp_path / "picture").write_bytes(content)
        with pytest.raises(InputError, match="claims 30000x20000 pixels, and the limit is 128"):
            read_picture(tmp_path / "picture")
    struct.pack_into("<II", bmp, 18, 12_800, 10_001)
    (tmp_path / "picture").write_bytes(bmp)
    assert_refused(run_command("lines", tmp_path / "picture"), "128 megapixels")
    with (tmp_path / "picture").open("wb") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(InputError, match="claims 3,000 MB"):
        read_picture(tmp_path / "picture")


def peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_chunk_is_not_unpacked_beyond_what_it_claims():
    packed = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(50_000_000))

    def refused():
        with pytest.raises(ValueError, match="another size"):
            inflate(packed, "zstd", 1000, "it")

    assert peak(refused) < 10**6


def test_stamps_in_order_are_judged_in_constant_memory():
    assert peak(lambda: survey(lambda: (n / 25 for n in range(30_000)))) < 20_000


@given(
    st.lists(st.sampled_from([0, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 100, 1e4, math.nan]), max_size=40)
)
def test_the_ends_alone_give_the_verdict_on_stamps_in_order(steps):
    times = np.where(np.isnan(steps), math.nan, np.nancumsum(steps)).tolist()
    assert survey(lambda: times).leaps == find_leaps(times)


def speeds(stamps, turn=lambda time: 0):
    return "time,v,omega\n" + "".join(f"{time},0.1,{turn(time)}\n" for time in stamps)


def sightings(stamps, angle=lambda time: 0.1):
    return "time,bearing\n" + "".join(f"{time},{angle(time)}\n" for time in stamps)


@pytest.mark.parametrize(
    ("wheels", "frames", "unit"),
    [
        (range(0, 600, 10), range(0, 600, 3), 1),
        (range(0, 7201, 3600), range(0, 7200), 1),
        (1.7e12 + np.arange(0, 9, 0.04), 1.7e12 + np.arange(0, 9, 0.2), 1),
        (range(0, 10**9, 10**6), range(0, 4 * 10**9, 10**8), 10**9),
        (range(10**15, 10**15 + 10**10, 4 * 10**7), range(10**15, 10**15 + 10**10, 10**8), 10**9),
        (range(0, 10**8, 10**5), range(0, 10**8, 10**6), 10**6),
        (range(0, 9000, 5), range(0, 9000, 100), 1000),
    ],
    ids=["sparse", "hourly", "huge", "kilohertz", "uptime", "slow frames", "milliseconds"],
)
def test_the_unit_of_unusual_clocks(tmp_path, wheels, frames, unit):
    times = [sample.time for sample in read(tmp_path, speeds(wheels), sightings(frames))]
    assert times == sorted(stamp / unit for stamp in (*wheels, *frames))


def test_a_robot_that_stops_for_each_frame_counts_seconds(tmp_path):
    stamps = range(0, 900, 15)
    odometry = "time,x,y,yaw\n" + "".join(f"{time},{time / 20},0,0\n" for time in stamps)
    assert read(tmp_path, odometry, sightings(stamps))[-1].time == 885


@pytest.mark.parametrize(("label", "rate"), [("omega", 8), ("omega_rad", 14)])
def test_a_fast_spin_opens_with_a_warning(tmp_path, label, rate):
    odometry = speeds(np.arange(0, 9, 0.04), lambda time: rate * (time > 6))
    assert read(tmp_path, odometry.replace("omega", label), sightings(range(9)))[-1].turn == rate
    assert "may be in degrees" in open_recording(tmp_path).damage[0]


def test_degrees_in_one_short_turn_or_a_narrow_view(tmp_path):
    stamps = np.arange(0, 60, 0.02)
    with pytest.raises(InputError, match=r"omega reaches 22\.8 and looks like degrees"):
        read(tmp_path, speeds(stamps, lambda time: 22.8 * (time < 0.9)), sightings(range(60)))
    narrow = ["bearings.field_of_view_deg=64"]
    read(tmp_path, speeds(stamps), sightings(range(60), lambda time: time / 6))
    with pytest.raises(InputError, match=r"bearing .* looks like degrees"):
        open_recording(tmp_path, narrow)
    wrapped = sightings(range(60), lambda time: math.sin(time) / 2 % math.tau if time else 123)
    read(tmp_path, speeds(stamps), wrapped)
    assert not open_recording(tmp_path, narrow).damage


def test_plain_speeds_come_before_a_pose_under_other_names(tmp_path):
    odometry = "time,v,omega,x,y,theta\n0,0.5,0.1,0,0,0\n"
    assert read(tmp_path, odometry, sightings([0]))[0] == Velocity(0, 0.5, 0.1)


def test_other_cells_show_that_a_quoted_comma_is_a_decimal_one(tmp_path):
    odometry = 'time,v,omega\n0,"1,234","0,125"\n'
    assert read(tmp_path, odometry, sightings([0]))[0] == Velocity(0, 1.234, 0.125)


def test_names_of_pictures_give_their_stamps_or_are_refused(tmp_path):
    (tmp_path / "odometry.csv").write_text(speeds([START]))
    for name in (f"{START}_50000000", f"{START}_250000000", "robot-mask-2", "robot-mask-3"):
        cv2.imwrite(str(tmp_path / f"{name}.png"), PIXELS)
    assert [s.time for s in open_recording(tmp_path).samples()][1:] == [START + 0.05, START + 0.25]
    for count in range(6):
        cv2.imwrite(str(tmp_path / f"{START}_{count}.png"), PIXELS)
    with pytest.raises(InputError, match="several pictures one stamp"):
        open_recording(tmp_path)
