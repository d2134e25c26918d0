from drivers.driving import payloads
from hypothesis import given
from hypothesis import strategies as st
from robot_drivers import pioneer_protocol as protocol
from robot_drivers.pioneer_protocol import FrameParser, decode_model, decode_status, encode_frame

STATUS = bytes.fromhex("FAFB1B 33 E803 F67F 0004 C800 C800 7D 0000 0004 0100 0000 0000000000 BDEF")
NAMES = bytes.fromhex("FAFB17 02 626F7400 50696F6E65657200 703364782D736800 CED5")
noises = st.lists(st.binary(max_size=8) | st.just(b"\xfa\xfb"), max_size=8).map(b"".join)
cuts = st.lists(st.integers(0, 1000), max_size=8)


def test_commands_match_the_worked_packets():
    commands = (protocol.PULSE, protocol.OPEN, protocol.CLOSE, protocol.SONAR_OFF)
    assert [encode_frame(command).hex() for command in commands] == [
        "fafb03000000",
        "fafb03010001",
        "fafb03020002",
        "fafb061c3b00001c3b",
    ]


def test_worked_answers_decode_and_carry_their_age():
    names, status = FrameParser().feed(NAMES + STATUS)
    assert decode_model(names.payload) == "p3dx-sh"
    assert decode_status(names.payload) is None
    assert decode_status(status.payload) == (1000, 2**15 - 10, 1024, True)
    assert (names.age, status.age) == (len(NAMES + STATUS), len(STATUS))


def test_frames_within_the_span_of_a_damaged_count_are_kept():
    assert payloads(FrameParser(), b"\xfa\xfb\x50" + 3 * STATUS) == [None] + 3 * [STATUS[3:-2]]


@given(st.binary(min_size=1, max_size=247), cuts)
def test_any_payload_survives_splitting_and_decodes_or_is_passed_over(payload, cuts):
    assert payloads(FrameParser(), encode_frame(payload), cuts) == [payload]
    assert (decode_status(payload) is not None) == (payload[0] in b"23" and len(payload) >= 18)
    assert len(decode_model(payload)) < len(payload)


@given(noises, cuts)
def test_noise_loses_no_frame_after_it(noise, cuts):
    found = payloads(FrameParser(), noise + 10 * STATUS, cuts)
    assert found[-10:] == 10 * [STATUS[3:-2]]
    assert found == payloads(FrameParser(), noise + 10 * STATUS)


@given(st.integers(0, len(STATUS) - 1), st.integers(1, 255))
def test_no_changed_byte_goes_unnoticed(index, change):
    frame = bytearray(STATUS)
    frame[index] ^= change
    assert not any(payloads(FrameParser(), bytes(frame)))
