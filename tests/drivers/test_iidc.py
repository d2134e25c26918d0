import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robot_drivers.iidc import CODINGS, Layout, grey_pictures


@pytest.mark.parametrize(
    ("coding", "options", "frame"),
    [
        ("mono8", {}, "10 20 30 ff"),
        ("yuv411", {}, "80 10 20 81 30 ff"),
        ("yuv422", {}, "80 10 81 20 82 30 83 ff"),
        ("yuv422", {"low_byte_first": True}, "10 80 20 81 30 82 ff 83"),
        ("yuv444", {}, "801081 822083 843085 86ff87"),
        ("rgb8", {}, "101010 6b0000 303030 ffffff"),
        ("mono16", {}, "1001 2002 3003 ff04"),
        ("mono16", {"depth": 0}, "1001 2002 3003 ff04"),
        ("mono16", {"depth": 10}, "0040 0081 00c2 0500"),
        ("raw16", {"low_byte_first": True}, "0110 0220 0330 04ff"),
    ],
)
def test_each_coding_gives_the_brightness(coding, options, frame):
    (picture,) = grey_pictures(bytes.fromhex(frame), Layout((4, 1), coding, **options))
    assert picture.tolist() == [[0x10, 0x20, 0x30, 0xFF]]


@pytest.mark.parametrize("pattern", ["rggb", "gbrg", "grbg", "bggr"])
def test_a_mosaic_of_pure_red_is_an_even_grey(pattern):
    cell = np.array([200 * (colour == "r") for colour in pattern], np.uint8).reshape(2, 2)
    (picture,) = grey_pictures(np.tile(cell, (4, 4)).tobytes(), Layout((8, 8), "mono8", pattern))
    np.testing.assert_allclose(picture, 0.299 * 200, atol=1)


@given(st.sampled_from(list(CODINGS)), st.integers(0, 40), st.booleans(), st.data())
def test_any_frame_gives_whole_pictures_or_none(coding, depth, mosaic, data):
    two_eyes = CODINGS[coding][1] == 16 and data.draw(st.booleans())
    layout = Layout((8, 4), coding, "rggb" if mosaic else None, two_eyes, depth)
    frame = data.draw(st.binary(min_size=layout.length, max_size=layout.length + 8))
    assert grey_pictures(frame[: layout.length - 1], layout) is None
    pictures = grey_pictures(frame, layout)
    assert len(pictures) == 1 + two_eyes
    for picture in pictures:
        assert (picture.shape, picture.dtype) == ((4, 8), np.uint8)
        assert picture.flags.c_contiguous and picture.flags.writeable
