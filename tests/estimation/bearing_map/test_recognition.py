"""The pieces that recognise a place: the index, registration and resection."""

import numpy as np
import pytest
from numerics import numerical_jacobian

from robot_runtime.estimation.bearing_ekf.observations import (
    DESCRIPTOR_SIZE,
    BearingObservations,
    BearingSensor,
)
from robot_runtime.estimation.bearing_map import registration, resection
from robot_runtime.estimation.bearing_map.id_relocalisation import resect_rays
from robot_runtime.estimation.bearing_map.map import LANDMARK
from robot_runtime.estimation.bearing_map.place_index import (
    PANORAMA,
    most_alike,
    panorama_row,
    spectrum_of,
)
from robot_runtime.geometry.se2 import wrap

POSE = np.array([0.7, -0.4, 2.0])


def landmarks(seed, count=30):
    random, stored = np.random.default_rng(seed), np.zeros(count, LANDMARK)
    stored["position"] = random.uniform(-5, 5, (count, 2))
    stored["covariance"], stored["min_inverse_distance"], stored["view_to"] = (
        1e-4 * np.eye(2),
        0.1,
        7.0,
    )
    stored["descriptor"] = random.normal(0, 0.3, (count, DESCRIPTOR_SIZE))
    stored["descriptor"][:, 0] = random.choice([-1, 1], count)
    return stored


def seen_from(pose, stored):
    return (stored["position"] - pose[:2]) @ [1, 1j] * np.exp(-1j * pose[2])


def frame_of(stored):
    count, bearings = len(stored), np.angle(seen_from(POSE, stored))
    return resection.CorrectedFrame(
        bearings, np.full(count, 1e-5), stored["descriptor"].copy(), np.zeros((count, 4)),
        np.zeros((4, 4)), BearingSensor((0.0, 0.0), np.pi, 10.0, True),
    )  # fmt: skip


def test_a_panorama_is_found_however_it_is_turned():
    random, none = np.random.default_rng(0), np.zeros(0)

    def spectrum(rings):
        return spectrum_of(BearingObservations(none, none, none, none, None, lambda: rings))

    pictures = random.normal(size=(300, 4, 90))
    panoramas = np.array(
        [panorama_row(spectrum(rings), 0, np.zeros(2)) for rings in pictures], PANORAMA
    )
    for wanted, turn in ((7, 0), (130, 31), (299, 77)):
        asked = 0.5 * np.roll(pictures[wanted], turn, axis=1) + random.normal(0, 0.2, (4, 90))
        assert most_alike(panoramas, np.arange(300), spectrum(asked))[0] == wanted


def as_points(offsets, descriptors):
    count = len(offsets)
    return np.column_stack(
        [offsets.real, offsets.imag, np.full(count, 1e-3), np.zeros(count), descriptors]
    )


@pytest.mark.parametrize("descriptors", [0, 1])
def test_a_set_of_points_is_registered_among_outliers_and_no_other(descriptors):
    stored, other = landmarks(1, 60), landmarks(2, 60)
    old = as_points(stored["position"] @ [1, 1j], descriptors * stored["descriptor"])
    mixed = np.concatenate([stored[:20], other[:4]])[np.random.default_rng(0).permutation(24)]
    new = as_points(1.02 * seen_from(POSE, mixed), descriptors * mixed["descriptor"])
    solutions, partners = registration.register_points(new, old, 5, 14)
    best = solutions[:, registration.LOG_ODDS].argmax()
    real, imaginary, *shift = solutions[best, : registration.INLIERS]
    assert [*shift, np.arctan2(imaginary, real)] == pytest.approx(POSE, abs=0.02)
    assert set(partners[best]) >= set(range(20))
    assert solutions[best, registration.LOG_ODDS] > 20
    new = as_points(seen_from(POSE, other[:24]), descriptors * other["descriptor"][:24])
    assert registration.register_points(new, old, 5, 14)[0][:, registration.LOG_ODDS].max() < 5


def test_the_sweep_matches_a_plain_count_of_votes():
    stored = landmarks(3, 12)
    frame, per_bin = frame_of(stored), 2 * np.pi / resection.HEADINGS
    limits = np.column_stack([stored["position"], np.tile([0.0, 2.0, 5.0], (12, 1))])
    odds = np.random.default_rng(0).normal(-3, 1, (12, 12))
    for x, y, heading, score in resection._sweep(limits, frame.bearings, odds, np.zeros(2))[::50]:
        rays = (stored["position"] - (x, y)) @ [1, 1j]
        shown = (np.abs(rays) < 5) & (np.abs(np.angle(rays)) < 2)
        bins = (np.angle(rays)[:, None] - frame.bearings) // per_bin % resection.HEADINGS
        weights = np.maximum(odds - np.log(2 * per_bin), 0) * shown[:, None]
        votes = np.bincount(bins.astype(int).ravel(), weights.ravel(), resection.HEADINGS)
        votes += np.roll(votes, -1)
        assert score == pytest.approx(votes.max() - 2 * votes.mean())
        assert votes[round(heading / per_bin) - 1] == pytest.approx(votes.max())


def test_one_view_is_placed_on_its_own_map_only():
    stored = landmarks(4)
    frame = frame_of(stored)
    found = resection.resect(frame, stored, resection.sweep(frame, stored, np.zeros(2))[0, :3])
    assert wrap(found.pose - POSE) == pytest.approx(np.zeros(3), abs=0.01)
    assert found.score > 60
    assert np.array_equal(found.observations, found.landmarks)
    other = landmarks(5)
    assert (
        resection.resect(frame, other, resection.sweep(frame, other, np.zeros(2))[0, :3]).score < 5
    )


def test_rays_with_ids_give_the_pose_and_its_covariance():
    stored = landmarks(6, 6)
    stored["covariance"] = 0
    starts = np.random.default_rng(0).normal(0, 0.5, (6, 2))

    def directions(pose):
        return np.angle(seen_from(pose, stored) - starts @ [1, 1j])

    rays = np.column_stack([starts, directions(POSE), np.full(6, 1e-4), np.zeros(6)])
    pose, covariance = resect_rays(rays, stored)
    jacobian = numerical_jacobian(directions, POSE)
    assert pose == pytest.approx(POSE, abs=1e-6)
    assert covariance == pytest.approx(1e-4 * np.linalg.inv(jacobian.T @ jacobian), rel=1e-3)
    rays[2, 2] += 0.5  # a misread id
    assert resect_rays(rays, stored) is None
