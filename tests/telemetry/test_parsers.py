import contextlib

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from support import assert_refused, run_command
from zmq.utils import z85

from robot_runtime.configuration.addresses import checked_address, checked_key, is_local
from robot_runtime.errors import InputError
from robot_runtime.telemetry.codec import pack, unpack
from robot_runtime.telemetry.keys import create_key, read_key

SCALARS = st.none() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | st.text()
BODIES = st.dictionaries(st.text(), st.recursive(SCALARS | st.binary(), st.lists, max_leaves=5))


@given(BODIES)
def test_a_body_comes_back_but_not_when_cut_or_padded(body):
    packed = pack(body)
    assert unpack(packed) == body
    for changed in (packed[:-1], packed + b"\0"):
        with pytest.raises(ValueError, match="msgpack"):
            unpack(changed)


@given(st.sampled_from([b"", b"\x81", b"\x81\xa1a", b"\x91" * 3000, b"\xdd"]), st.binary())
def test_any_bytes_give_a_map_or_a_value_error(start, rest):
    with contextlib.suppress(ValueError):
        assert isinstance(unpack(start + rest), dict)


def test_numpy_values_and_broken_file_names_are_packed():
    body = {"count": np.int64(3), "row": np.ones(2), "name": "a\udcff"}
    assert unpack(pack(body)) == {"count": 3, "row": [1.0, 1.0], "name": "a?"}


@pytest.mark.parametrize(
    ("address", "local"),
    [
        *[(each, True) for each in ("127.0.0.1", "127.8.0.1", "localhost", "[::1]", "lo")],
        *[(each, False) for each in ("*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example", "0")],
    ],
)
def test_only_loopback_counts_as_local(address, local):
    assert is_local(checked_address(f"tcp://{address}:5555")) == local


@pytest.mark.parametrize(
    "address",
    ["5555", "tcp://lo", "tcp://lo:0", "tcp://lo:70000", "udp://lo:1", "ipc://", "tcp://lo:1;*:2"],
)
def test_malformed_addresses_are_refused(address):
    with pytest.raises(ValueError, match="tcp://HOST:PORT"):
        checked_address(address)


@given(st.binary(min_size=32, max_size=32))
def test_every_real_key_is_accepted(raw):
    key = z85.encode(raw).decode()
    assert checked_key(key) == key


@given(st.text("01az#%$~ ", min_size=39, max_size=41) | st.text("0a%#", min_size=40, max_size=40))
def test_an_accepted_key_decodes(text):
    try:
        checked_key(text)
    except ValueError:
        return
    assert len(z85.decode(text.encode())) == 32


@pytest.fixture(scope="module")
def key_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("keys") / "robot.key"
    return path, create_key(path), path.read_bytes()


@given(st.integers(0, 130), st.binary(min_size=1, max_size=4))
def test_a_damaged_key_file_is_refused_without_showing_the_secret(key_file, start, noise):
    path, pair, content = key_file
    path.write_bytes(content[:start] + noise + content[start + len(noise) :])
    try:
        assert read_key(path).public == pair.public
    except InputError as error:
        assert pair.secret[5:15] not in str(error)


def test_keygen_prints_the_public_half_and_never_overwrites(tmp_path):
    path = tmp_path / "robot.key"
    printed = run_command("keygen", path).stdout.strip()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_refused(run_command("keygen", path), "robot.key", "exists")
    assert zmq.curve_public(read_key(path).secret.encode()).decode() == printed
