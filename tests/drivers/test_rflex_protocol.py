import pytest
from drivers.driving import payloads
from hypothesis import given
from hypothesis import strategies as st
from robot_drivers.rflex_protocol import (
    FrameParser,
    MotorReport,
    decode_report,
    encode_frame,
    report_request,
)

DISTANCE = bytes.fromhex(
    "1B02 02052119 00000000 000F4240 00 00019258 0000C92C 00000000 00000000 1C 1B03"
)
HEADING = bytes.fromhex(
    "1B02 02062119 00000000 000F4240 01 00001B0003 FFFFF254 00000000 00000000 8E 1B03"
)
byte = st.integers(0, 255)
awkward_bytes = st.lists(st.sampled_from([0x1B, 0, 1, 2, 3]) | byte, max_size=60).map(bytes)
cuts = st.lists(st.integers(0, 1000), max_size=8)


def test_requests_match_the_worked_packets():
    assert report_request(0.1) == bytes.fromhex("1B02 02002208 000186A0 00000003 0C 1B03")
    assert report_request(0.05) == bytes.fromhex("1B02 02002208 0000C350 00000003 B8 1B03")


def test_worked_reports_decode_and_carry_their_age():
    found = FrameParser().feed(DISTANCE + HEADING)
    assert [decode_report(payload) for payload, _ in found] == [
        MotorReport(1_000_000, 0, 103_000, 51_500),
        MotorReport(1_000_000, 1, 6915, -3500),
    ]
    assert [age for _, age in found] == [len(DISTANCE + HEADING), len(HEADING)]


def test_padding_is_discarded():
    padded = DISTANCE[:9] + b"\x1b\x01" + DISTANCE[9:]
    assert payloads(FrameParser(), padded) == [DISTANCE[2:-3]]


@pytest.mark.parametrize(
    "damaged",
    [
        DISTANCE[:20],
        DISTANCE[:9] + b"\x1b\x07" + DISTANCE[9:],
        DISTANCE[:9] + DISTANCE[10:],
        DISTANCE[:-3] + b"\x1d\x1b\x03",
        b"\x1b\x02\x1b\x03",
        b"\x1b\x02" + bytes(5000),
    ],
    ids=["cut", "unknown escape", "wrong length", "wrong check", "empty", "endless"],
)
def test_damage_is_reported_once_and_spares_the_next_frame(damaged):
    assert payloads(FrameParser(), damaged + DISTANCE) == [None, DISTANCE[2:-3]]


@given(byte, byte, byte, awkward_bytes, awkward_bytes, cuts)
def test_any_frame_survives_any_noise_before_it(port, number, opcode, data, noise, cuts):
    found = payloads(FrameParser(), noise + encode_frame(port, number, opcode, data), cuts)
    assert found[-1] == bytes([port, number, opcode, len(data)]) + data
    is_report = (port, opcode) == (2, 33) and len(data) >= 25
    assert (decode_report(found[-1]) is not None) == is_report


@given(st.lists(awkward_bytes | st.just(HEADING), max_size=6).map(b"".join), cuts)
def test_splitting_changes_nothing(stream, cuts):
    assert payloads(FrameParser(), stream, cuts) == payloads(FrameParser(), stream)


@given(st.integers(0, len(DISTANCE) - 1), st.integers(1, 255))
def test_no_changed_byte_goes_unnoticed(index, change):
    frame = bytearray(DISTANCE)
    frame[index] ^= change
    assert not any(payloads(FrameParser(), bytes(frame)))
