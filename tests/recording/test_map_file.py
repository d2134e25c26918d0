import hashlib
import math
import tracemalloc
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from maps import made_up

from robot_runtime.recording.maps.map_file import MapError, pack_map, unpack_map

SOUND = pack_map(made_up(2))
TABLE = msgpack.unpackb(SOUND)["tables"]["places"]
LANDMARK = msgpack.unpackb(SOUND)["landmarks"][0]


def sealed(packed):
    return packed[:-32] + hashlib.sha256(packed[:-32]).digest()


def rewritten(**changes):
    """By msgpack alone, with a right checksum."""
    content = {**msgpack.unpackb(SOUND), **changes}
    content["checksum"] = content.pop("checksum")
    return sealed(msgpack.packb(content))


def exactly(saved):
    named = {"ids": saved.landmarks.ids, "at": saved.landmarks.positions}
    named |= {"spread": saved.landmarks.covariances}
    tables = [*named.items(), *saved.tables.items()]
    numbers = [
        (name, a.dtype.name, a.shape, a.astype(a.dtype.name).tobytes()) for name, a in tables
    ]
    return saved.pipeline, saved.landmarks.time, numbers


tables = st.dictionaries(
    st.text(max_size=8),
    arrays(
        st.sampled_from(["<f8", ">f8", "<f4", "<i8", "u1"]), array_shapes(min_dims=0, min_side=0)
    ).map(np.transpose),
    max_size=4,
)


@given(st.integers(0, 40), tables)
def test_a_map_reads_back_bit_for_bit(count, tables):
    saved = replace(made_up(count), tables=tables)
    read = unpack_map(pack_map(saved), "bearings")
    assert exactly(read) == exactly(saved)
    assert all(each.flags.writeable and each.dtype.isnative for each in read.tables.values())


def test_msgpack_alone_reads_it():
    saved = made_up(70_000)  # past the longest list that a 16-bit header counts
    content = msgpack.unpackb(pack_map(saved))
    assert list(content.items())[:2] == [("format", "robot-runtime map"), ("version", 2)]
    assert content["landmarks"][-1] == {
        "id": 69_998_999,
        "position": saved.landmarks.positions[-1].tolist(),
        "covariance": saved.landmarks.covariances[-1].ravel().tolist(),
    }
    table = content["tables"]["places"]
    assert (table["dtype"], table["shape"]) == ("float64", [3, 2])
    assert table["bytes"] == saved.tables["places"].astype("<f8").tobytes()


@pytest.mark.parametrize(
    ("version", "names"),
    [(1, []), *((n, ["float64", "float32", "int64", "uint8"]) for n in (2, 3))],
)
def test_every_version_still_opens_and_only_whole(version, names):
    content = Path(__file__).with_name(f"map_version_{version}.msgpack").read_bytes()
    saved = unpack_map(content, "bearings")
    assert saved.landmarks.ids.tolist() == [7]
    assert saved.site_from_map == ((100, -50, 0.5, 1) if version == 3 else (0, 0, 0, 1))
    assert saved.landmarks.positions.tolist() == [[1.5, -2.0, 0.0]]
    assert [(name, table.dtype.name, table.tolist()) for name, table in saved.tables.items()] == [
        (name, name, [[1, 2, 3], [4, 5, 6]]) for name in names
    ]
    for damaged in (content[:-1], content + b"\n"):
        with pytest.raises(MapError, match="damaged"):
            unpack_map(damaged, "bearings")


def test_an_older_version_number_does_not_switch_the_checksum_off():
    with pytest.raises(MapError, match="checksum"):
        unpack_map(SOUND.replace(b"version\x02", b"version\x01"), "bearings")


def test_every_cut_every_flipped_bit_and_any_addition_is_refused():
    whole = int.from_bytes(SOUND)
    flipped = [(whole ^ 1 << bit).to_bytes(len(SOUND)) for bit in range(8 * len(SOUND))]
    for content in [*(SOUND[:size] for size in range(len(SOUND))), *flipped, SOUND + b"\n"]:
        with pytest.raises(MapError):
            unpack_map(content, "bearings")


def test_a_key_that_a_later_release_adds_is_passed_over():
    assert exactly(unpack_map(rewritten(more=[0] * 5000), "bearings")) == exactly(made_up(2))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format": "another map"}, "not a robot-runtime map"),
        ({"version": 4, "landmarks": None}, "version 4.*Upgrade"),
        ({"version": 3}, "damaged"),
        *(
            ({"version": 3, "site_from_map": frame}, "damaged")
            for frame in ([0, 0, 0], [0, 0, 0, 0], [math.nan, 0, 0, 1], [0, 0, "0", 1], "abcd")
        ),
        ({"pipeline": "omni-lines"}, "pipeline 'omni-lines', not 'bearings'"),
        ({"time": math.nan}, "damaged"),
        ({"landmarks": [{**LANDMARK, "position": [0, 0, math.inf]}]}, "damaged"),
        ({"landmarks": [{**LANDMARK, "position": [0] * 6}]}, "damaged"),
        ({"landmarks": [{**LANDMARK, "id": 2**63}]}, "damaged"),
        ({"tables": {"a": {**TABLE, "dtype": "object"}}}, "damaged"),
        ({"tables": {"a": {**TABLE, "shape": [-1]}}}, "damaged"),
        ({"tables": {"a": {**TABLE, "shape": [60_000, 60_000]}}}, "damaged"),
        ({"tables": {"a": {**TABLE, "shape": [2**40, 0], "bytes": b""}}}, "damaged"),
    ],
)
def test_a_right_checksum_does_not_excuse_wrong_content(changes, words):
    with pytest.raises(MapError, match=words):
        unpack_map(rewritten(**changes), "bearings")


@given(st.lists(st.tuples(st.integers(0, len(SOUND) - 33), st.binary(max_size=5)), max_size=3))
def test_nothing_but_a_refusal_comes_of_sealed_nonsense(edits):
    content = bytearray(SOUND)
    for at, new in edits:
        content[at : at + 1] = new
    try:
        saved = unpack_map(sealed(bytes(content)), "bearings")
    except MapError:
        return
    assert exactly(unpack_map(pack_map(saved), "bearings")) == exactly(saved)


@pytest.mark.parametrize("key", ["time", "landmarks", "tables"])
@pytest.mark.parametrize(
    "bomb",
    [b"\xdd\x00\x0f\x42\x40" + b"\x90" * 10**6, b"\xdd\x7f\xff\xff\xff" * 500, b"\x91" * 10**6],
    ids=["many lists", "long lists", "deep lists"],
)
def test_a_small_file_cannot_take_much_memory(key, bomb):
    content = sealed(rewritten(**{key: "BOMB"}).replace(b"\xa4BOMB", bomb))
    tracemalloc.start()
    with pytest.raises(MapError):
        unpack_map(content, "bearings")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


def test_what_could_not_be_read_back_is_not_written():
    saved = made_up(2)
    saved.landmarks.positions[1, 0] = math.nan
    with pytest.raises(MapError, match="not finite"):
        pack_map(saved)
