import io
import math
import shutil
import struct
import zlib
from dataclasses import astuple
from pathlib import Path

import cv2
import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.reader import make_reader
from mcap.records import Chunk, MessageIndex

from robot_runtime.configuration.service import LogSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Fault, Image, Imu, Odometry, PoseHint, Velocity
from robot_runtime.recording.limits import inflate
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.reader import MALFORMED, LogReader, is_log
from robot_runtime.recording.log.retention import make_room
from robot_runtime.recording.log.writer import LogWriter
from robot_runtime.recording.pictures import encode_png
from robot_runtime.telemetry.codec import pack

PIXELS = (np.arange(96, dtype=np.uint8) * 37).reshape(8, 12)
MASK = (PIXELS > 99).astype(np.uint8) * 255
SETTINGS = {"pipeline": "omni-lines", "omni": {"centre": [5.5, 3.5]}}
SAMPLES = [
    Odometry(1.0, 0.1, 0.2, 0.3),
    Image(1.1, "omni", PIXELS),
    Velocity(1.2, 0.5, math.nan),
    Bearings(1.3, np.array([0.1, -2.0]), np.array([7, 2**40])),
    Image(1.0, "omni", None),
    Bearings(math.nan, np.empty(0)),
    Fault(1.5, "odometry", "bad_packet"),
    Odometry(1.8e9, math.inf, 0.0, 0.0),
]
SECOND_FORMAT = [
    Imu(1.0, (0.1, math.nan, -0.3), (0.01, 0.02, 9.81)),
    PoseHint(1.1, 2.0, -3.0, 0.5, 0.25, 0.1),
    Imu(1.2, (0.1, 0.2, 1 / 3)),
]


def write_run(directory, samples=SAMPLES, split_at=None):
    writer = LogWriter(LogSettings(directory=str(directory), min_free_mb=0), SETTINGS, MASK)
    for number, sample in enumerate(samples):
        if number == split_at:
            writer.end_segment()
        topic, body = log_format.sample_body(sample)
        writer.write(topic, pack({"seq": number, **body}), number)
        writer.flush()
    writer.write(log_format.END, pack({"seq": len(samples)}), len(samples))
    run = writer.run
    writer.close()
    return run


def plain(samples):
    """Comparable, NaN included, and without the file that an image came in."""
    return [
        repr((type(each), astuple(each)[: 3 if isinstance(each, Image) else None]))
        for each in samples
    ]


def read(run):
    reader = LogReader(run)
    return list(reader.samples()), reader.damage


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return (write_run(tmp_path_factory.mktemp("whole")) / "000000.mcap").read_bytes()


@pytest.fixture(scope="module")
def read_bytes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed")

    def read_them(content):
        (folder / "000000.mcap").write_bytes(content)
        try:
            return read(folder)
        except InputError as error:
            return [], [str(error)]

    return read_them


def assert_holds_everything(run):
    reader = LogReader(run)
    assert plain(reader.samples()) == plain(SAMPLES)
    assert (reader.settings, reader.damage) == (SETTINGS, [])
    assert np.array_equal(reader.mask, MASK)


def test_every_kind_of_sample_comes_back_across_segments(tmp_path):
    run = write_run(tmp_path, split_at=3)
    assert is_log(run) and not is_log(tmp_path) and not is_log(tmp_path / "absent")
    assert_holds_everything(run)


def test_inertial_readings_and_pose_hints_come_back_exactly(tmp_path):
    samples, damage = read(write_run(tmp_path, SECOND_FORMAT))
    assert plain(samples) == plain(SECOND_FORMAT) and not damage


def test_a_log_of_the_first_format_still_opens(tmp_path):
    shutil.copy(Path(__file__).with_name("test_log_format_1.mcap"), tmp_path / "000000.mcap")
    assert_holds_everything(tmp_path)


def test_the_standard_reader_finds_version_and_settings_in_each_segment(tmp_path):
    segments = log_format.segments_of(write_run(tmp_path, split_at=3))
    assert len(segments) == 2
    for segment in segments:
        with segment.open("rb") as file:
            reader = make_reader(file, validate_crcs=True)
            assert [each.metadata for each in reader.iter_metadata()] == [{"format_version": "2"}]
            _, channel, first = next(reader.iter_messages())
        assert (channel.topic, channel.message_encoding) == ("log/start", "msgpack")
        assert msgpack.unpackb(first.data)["settings"] == SETTINGS


def test_the_indices_lead_the_standard_reader_to_each_message(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (700, 900), np.uint8)
    content = (
        write_run(tmp_path, [*SAMPLES, Image(2.0, "omni", noise)]) / "000000.mcap"
    ).read_bytes()
    reader = make_reader(io.BytesIO(content), validate_crcs=True)
    summary = reader.get_summary()
    assert summary.statistics.message_count == len(SAMPLES) + 3
    assert {chunk.compression for chunk in summary.chunk_indexes} == {"", "zstd"}
    found = reader.iter_messages("input/image")
    assert [msgpack.unpackb(message.data)["seq"] for _, _, message in found] == [1, 4, 8]
    summary_start, checksum = struct.unpack("<Q8xI", content[-28:-8])
    assert checksum == zlib.crc32(content[summary_start:-12])
    for chunk in summary.chunk_indexes:
        body = Chunk.read(ReadDataStream(io.BytesIO(content[chunk.chunk_start_offset + 9 :])))
        data = inflate(body.data, body.compression, body.uncompressed_size, "a chunk")
        for channel, at in chunk.message_index_offsets.items():
            ((time, offset),) = MessageIndex.read(
                ReadDataStream(io.BytesIO(content[at + 9 :]))
            ).records
            assert struct.unpack_from("<B8xH4xQ", data, offset) == (Opcode.MESSAGE, channel, time)


def test_a_newer_format_is_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(log_format, "FORMAT", 3)
        run = write_run(tmp_path)
    with pytest.raises(InputError, match=r"format 3.*Upgrade"):
        LogReader(run)


@pytest.mark.long
@pytest.mark.parametrize("zeros", [False, True])
def test_a_cut_at_any_byte_leaves_what_came_before_and_is_reported(whole, read_bytes, zeros):
    expected, counts = plain(SAMPLES), []
    for length in range(len(whole)):
        samples, damage = read_bytes(whole[:length].ljust(zeros * len(whole), b"\0"))
        assert plain(samples) == expected[: len(samples)], length
        assert damage, length
        counts.append(len(samples))
    assert counts == sorted(counts)
    assert set(counts) == set(range(len(SAMPLES) + 1))


@given(st.data())
def test_changed_bytes_never_alter_a_sample_or_lose_one_silently(whole, read_bytes, data):
    start = data.draw(st.integers(0, len(whole) - 1))
    noise = data.draw(st.binary(min_size=1, max_size=12))
    samples, damage = read_bytes(whole[:start] + noise + whole[start + len(noise) :])
    assert set(plain(samples)) <= set(plain(SAMPLES))
    assert damage or len(samples) == len(SAMPLES)


@given(st.binary(max_size=300))
def test_rubbish_is_refused(whole, read_bytes, rubbish):
    samples, damage = read_bytes(whole[:8] + rubbish)
    assert not samples and "nothing that replays" in damage[0]


def test_reading_goes_on_after_a_damaged_chunk(whole, read_bytes):
    third_chunk = make_reader(io.BytesIO(whole)).get_summary().chunk_indexes[2]
    at = third_chunk.chunk_start_offset + third_chunk.chunk_length // 2
    samples, damage = read_bytes(whole[:at] + b"??" + whole[at + 2 :])
    assert plain(samples) == plain(SAMPLES[:1] + SAMPLES[2:])
    assert "inputs 1 to 1 are missing" in damage[1]


@pytest.mark.parametrize(
    ("lost", "left", "words"),
    [(0, SAMPLES[3:], "inputs 0 to 2 are missing"), (1, SAMPLES[:3], "before the run's end")],
)
def test_a_lost_segment_is_reported(tmp_path, lost, left, words):
    run = write_run(tmp_path, split_at=3)
    log_format.segments_of(run)[lost].unlink()
    samples, damage = read(run)
    assert plain(samples) == plain(left)
    assert len(damage) == 1 and words in damage[0]


def test_retention_spares_a_run_while_it_is_being_read(tmp_path):
    run, current = write_run(tmp_path), write_run(tmp_path)
    tight = LogSettings(max_size_mb=1, min_free_mb=0)
    samples = LogReader(run).samples()
    next(samples)
    make_room(current, tight, 1_000_000)
    assert len(list(samples)) == len(SAMPLES) - 1 and run.exists()
    make_room(current, tight, 1_000_000)
    assert not run.exists()


def test_a_file_is_logged_as_it_came_only_if_it_gives_the_pixels(tmp_path):
    jpeg = log_format.through_jpeg(Image(0.0, "omni", PIXELS))
    assert not np.array_equal(jpeg.pixels, PIXELS)
    decoded_otherwise = Image(1.0, "omni", PIXELS, jpeg.encoded)
    (first, second), damage = read(write_run(tmp_path, [jpeg, decoded_otherwise]))
    assert first.encoded == jpeg.encoded and np.array_equal(first.pixels, jpeg.pixels)
    assert np.array_equal(second.pixels, PIXELS) and not damage


def test_a_decoder_that_gives_other_pixels_is_reported(tmp_path, monkeypatch):
    run = write_run(tmp_path, [log_format.through_jpeg(Image(0.0, "omni", PIXELS))])
    decode = cv2.imdecode
    monkeypatch.setattr(cv2, "imdecode", lambda *arguments: decode(*arguments) ^ 1)
    assert read(run)[1] == ["1 pictures do not decode to the pixels that were logged"]


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 1), (48, 64), (300, 501)])
def test_our_png_and_the_logs_own_codec_are_lossless(shape):
    noise = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    for pixels in (noise, noise.T, noise // 255):
        file = np.frombuffer(encode_png(pixels), np.uint8)
        assert np.array_equal(cv2.imdecode(file, cv2.IMREAD_UNCHANGED), pixels)
        decoded, exact = log_format.picture_from(log_format.picture_body(pixels))
        assert exact and np.array_equal(decoded, pixels)


@pytest.mark.parametrize("size", [(12, 7), (-12, -8), (10**6, 10**6), (12,), "ab", None])
def test_a_picture_of_another_size_than_it_claims_is_malformed(size):
    with pytest.raises(MALFORMED):
        log_format.picture_from({**log_format.picture_body(PIXELS), "size": size})


def test_a_file_is_not_trusted_for_pixels_that_have_been_replaced():
    image = log_format.through_jpeg(Image(0.0, "omni", PIXELS))
    assert log_format.picture_body(image.pixels, image.encoded)["file"] is image.encoded
    pixels, exact = log_format.picture_from(log_format.picture_body(~image.pixels, image.encoded))
    assert exact and np.array_equal(pixels, ~image.pixels)
