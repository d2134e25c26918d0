import dataclasses
import math
import re

import cv2
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from robot_runtime.errors import InputError
from robot_runtime.messages import Velocity
from robot_runtime.recording.pictures import decode_picture
from robot_runtime.recording.source import open_recording
from robot_runtime.recording.tables.stamps import find_leaps

ODOMETRY = "time,x,y,yaw\n0.0,0,0,0\n0.5,0.25,0,-0.1\n1.0,0.5,0,0.1\n"
BEARINGS = "time,bearing,id\n0.25,0.5,7\n0.25,-1.5,8\n0.75,0.6,7\n"


def read(folder, odometry=ODOMETRY, bearings=BEARINGS):
    (folder / "robot.toml").write_text("pipeline = 'bearings'")
    for name, text in (("odometry.csv", odometry), ("bearings.csv", bearings)):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return list(open_recording(folder).samples())


def plain(samples):
    return [[np.asarray(value).tolist() for value in dataclasses.astuple(s)] for s in samples]


def test_rows_are_merged_and_sets_grouped(tmp_path):
    assert plain(read(tmp_path)) == [
        [0, 0, 0, 0],
        [0.25, [0.5, -1.5], [7, 8]],
        [0.5, 0.25, 0, -0.1],
        [0.75, [0.6], [7]],
        [1, 0.5, 0, 0.1],
    ]


def test_speeds_and_nameless_bearings(tmp_path):
    samples = read(tmp_path, "time,v,omega\n0,1,2\n", "time,bearing\n0.1,0.3\n")
    assert samples[0] == Velocity(0, 1, 2)
    assert samples[1].ids is None


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.upper().replace(",", " , "),
        lambda text: "Run 7, café\n\n".encode("cp1252") + text.replace("\n", "\n,,\n").encode(),
        lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.split()),
        lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text) + "\0\0\0",
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    assert plain(read(tmp_path, save(ODOMETRY), save(BEARINGS))) == plain(read(tmp_path))


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"odometry": "time,x,y\n0,0,0\n"}, "odometry.csv has no column called yaw"),
        ({"odometry": "time,v\n0,0\n"}, "odometry.csv has no column called omega"),
        ({"odometry": "0,0,0,0\n"}, "odometry.csv has no column called time"),
        ({"odometry": "time,x,y,yaw\n"}, "odometry.csv has no rows"),
        ({"odometry": ODOMETRY.replace("0.25", "abc")}, "line 3: 'abc' is not a number"),
        ({"odometry": ODOMETRY.replace("0.25", "0,25")}, "line 3: the row does not have"),
        ({"odometry": ODOMETRY.replace("0.25,", "")}, "line 3: the row does not have"),
        ({"odometry": "time,x,y,yaw\n0,0,0,\n1,0,0,\n"}, "odometry.csv has no rows"),
        ({"odometry": ODOMETRY + "#DIV/0!,0,0,0\n"}, "line 5: '#DIV/0!' is not a number"),
        ({"bearings": "time,angle\n0,0\n"}, "bearings.csv has no column called bearing"),
        ({"bearings": "time,bearing,id\n0,0,1.5\n"}, "line 2: the id '1.5'"),
        ({"bearings": "time,bearing\n1700000000,0\n"}, "one clock"),
    ],
)
def test_mistakes(tmp_path, files, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(tmp_path, **files)


def test_a_last_row_that_is_cut_short_is_reported(tmp_path):
    assert len(read(tmp_path, ODOMETRY + "1.5,0.7")) == 5
    assert "line 5 is cut short" in open_recording(tmp_path).damage[0]


def test_a_lone_stamp_in_the_future_holds_nothing_up(tmp_path):
    bearings = "time,bearing\n0.1,0\n9000,0\n0.2,0\n0.3,0\n0.4,0\n"
    samples = read(tmp_path, bearings=bearings)
    assert samples.pop(2).kind == "leaping_stamp"
    assert [sample.time for sample in samples] == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 1]


@pytest.mark.parametrize(
    ("changes", "leaps"),
    [
        ({}, set()),
        ({10: 1e6, 11: 1e6 + 1}, {10, 11}),
        ({10: 1e6, 11: math.nan, 12: 3}, {10}),
        ({10: 1e6, 11: 9}, {10}),
        ({29: 1e6}, {29}),
        ({28: 1e6}, {28}),
        ({0: -1e6}, {0}),
        ({0: 1e6}, {0}),
        ({10: 11, 11: 10}, set()),
        ({10: -1e6, 20: 19}, set()),
        ({n: 1000 + n for n in range(15, 30)}, set()),
    ],
)
def test_which_stamps_leap(changes, leaps):
    assert find_leaps([changes.get(row, row) for row in range(30)]) == leaps


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(tail=st.binary(max_size=60) | st.text('0123.,;"\n\r-nae ', max_size=60).map(str.encode))
def test_any_bytes_are_read_or_refused(tmp_path, tail):
    try:
        samples = read(tmp_path, bearings=BEARINGS.encode() + tail)
    except InputError as error:
        assert "bearings.csv" in str(error)
    else:
        assert len(samples) >= 5


@pytest.mark.parametrize("kind", [".jpg", ".png"])
def test_a_picture_that_is_cut_short_is_corrupt(kind):
    pixels = np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)
    content = cv2.imencode(kind, pixels)[1].tobytes()
    assert decode_picture(content).shape == (64, 64)
    for length in (0, 1, 30, len(content) // 2, len(content) - 30):
        assert decode_picture(content[:length]) is None
