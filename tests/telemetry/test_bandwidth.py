import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robot_runtime.messages import ON_REQUEST, TOPICS, Map
from robot_runtime.telemetry.codec import pack, pack_pose, packed_landmarks, unpack
from robot_runtime.telemetry.monitor import patience
from robot_runtime.telemetry.pacing import FRAMING, MapPacing
from robot_runtime.telemetry.views import MOST_CHANGES, Changes, preview_body

# Numbers whose own bytes hold a float's tag and zeros, among ordinary ones.
AWKWARD = st.lists(st.sampled_from([0, 0, 0xCB, 0x3F]), min_size=8, max_size=8)
NUMBERS = st.floats() | st.just(0.0) | AWKWARD.map(lambda raw: struct.unpack(">d", bytes(raw))[0])


def scattered(count, first_id=0):
    random = np.random.default_rng(0)
    positions, covariances = random.normal(0, 50, (count, 3)), random.random((count, 3, 3))
    return Map(0.0, first_id + np.arange(count), positions, covariances)


@given(st.integers(0, 2**40) | st.just(0xCB), st.lists(NUMBERS, min_size=2, max_size=36))
def test_a_pose_is_packed_tighter_and_comes_back_to_the_bit(seq, numbers):
    body = {"seq": seq, "time": numbers[0], "covariance": [*numbers, 0.0], "predicted": False}
    assert len(pack_pose(body)) < len(pack(body))
    assert pack(unpack(pack_pose(body))) == pack(body)


@pytest.mark.parametrize(("first_id", "size"), [(0, 89), (65_500, 91), (2**32, 95), (-5, 95)])
def test_a_tight_map_decodes_as_a_wide_one_does(first_id, size):
    landmarks = scattered(100, first_id)
    packed = packed_landmarks(landmarks, tight=True)
    rows = msgpack.unpackb(packed)
    assert len(packed) == 3 + 100 * size
    assert [row["id"] for row in rows] == landmarks.ids.tolist()
    assert [row["position"] for row in rows] == landmarks.positions.astype("f4").tolist()
    assert rows[7]["covariance"] == landmarks.covariances[7].astype("f4").ravel().tolist()


def test_a_number_too_large_for_float32_is_not_rounded_to_infinity():
    landmarks = scattered(2)
    landmarks.covariances[1, 0, 0] = 1e60
    assert msgpack.unpackb(packed_landmarks(landmarks, tight=True))[1]["covariance"][0] == 1e60
    assert msgpack.unpackb(packed_landmarks(scattered(0), tight=True)) == []


@pytest.mark.parametrize("poses_a_second", [20, 40, 55, 80])
@pytest.mark.parametrize("landmarks", [300, 1000, 2000, 20_000])
def test_maps_keep_within_what_poses_leave(poses_a_second, landmarks):
    pacing, size, sent = MapPacing(50), 89 * landmarks, []
    for now in np.arange(0, 1500, 1 / poses_a_second)[:20_000].tolist():
        pacing.count("pose", 500, now)
        if now > 3 and pacing.is_due(now):
            sent.append(pacing.spend(size, now))
    rest, period = (500 + FRAMING) * poses_a_second, sent[0]
    for window in (max(10, period / 2), max(10, period), 3 * max(10, period)):
        assert rest + (window // period + 1) * size / window < 50_000
    assert size / period > 0.4 * (50_000 - rest)  # and no slower than need be


def test_small_maps_and_a_high_limit_give_one_a_second_and_monitors_wait_for_large_ones():
    assert MapPacing(1).period(200 * 89) == MapPacing(1e6).period(20_000 * 89) == 1
    assert [patience({"period": period}) for period in (1.0, 20.0, None, "x")] == [2, 21, 2, 2]


def test_no_topic_begins_with_another():
    names = [*TOPICS, *ON_REQUEST]
    assert [a for a in names for b in names if a.startswith(b)] == names


def test_changes_bring_a_client_up_to_date_nearest_first():
    old, new = scattered(500), scattered(500)
    new.positions[:200] += 0.5
    new.covariances[300] *= 0.5
    new.ids[-3:] += 1000
    held, changes = dict(zip(old.ids.tolist(), old.positions.tolist(), strict=True)), Changes(old)
    assert changes.body(old, (0, 0, 0)) is None
    reaches = []
    while body := changes.body(new, (0, 0, 0)):
        body = unpack(pack(body))
        held = {name: at for name, at in held.items() if name not in body["removed"]}
        held |= {row["id"]: row["position"] for row in body["landmarks"]}
        reaches.append([np.linalg.norm(row["position"]) for row in body["landmarks"]])
    assert [len(each) for each in reaches] == [MOST_CHANGES, 204 - MOST_CHANGES]
    assert max(reaches[0]) < min(reaches[1])
    assert sorted(held) == new.ids.tolist()
    assert np.array([held[name] for name in new.ids]) == pytest.approx(new.positions, abs=1e-4)


def test_a_preview_of_any_camera_is_small_and_its_marks_keep_their_pixels():
    import cv2

    picture = np.tile(np.linspace(0, 255, 4000).astype(np.uint8), (3000, 1))
    body = unpack(pack(preview_body(1.0, picture, np.full((900, 2), 3999), np.zeros(900, int))))
    assert cv2.imdecode(np.frombuffer(body["jpeg"], np.uint8), 0).shape == (360, 480)
    assert (body["size"], body["marks"]) == ([4000, 3000], [[3999, 3999]] * 300)
    assert body["counts"] == [900, 0, 0]
