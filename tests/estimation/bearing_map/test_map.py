"""The stored map: how it follows its pose graph, and how a file holds it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numerics import random_covariance
from scipy.optimize import least_squares

from robot_runtime.errors import InputError
from robot_runtime.estimation.bearing_map.map import LANDMARK, BearingMap
from robot_runtime.estimation.bearing_map.place_index import HARMONICS, RINGS, panorama_row
from robot_runtime.estimation.core.groups import SE2
from robot_runtime.estimation.core.planar_graph import (
    add_child,
    add_root,
    constrain,
    covariance_at,
    pose_of,
)
from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.geometry.covariance import transported
from robot_runtime.geometry.se2 import between, compose


def ring(count=12):
    """Keyframes round a circle whose steps each turn too far, and an edge that closes it."""
    random, stored = np.random.default_rng(1), BearingMap()
    graph, pose = stored.graph, (0.0, 0.0, 0.0)
    add_root(graph, np.zeros(3))
    for keyframe in range(1, count):
        pose = compose(pose, (3.0, 0.0, 2 * np.pi / count + 0.02))
        add_child(graph, keyframe - 1, np.array(pose), random_covariance(random, 3))
        landmark = np.zeros((), LANDMARK)
        landmark["keyframe"] = landmark["id"] = keyframe
        landmark["covariance"] = 0.01 * np.eye(2)
        landmark["position"] = compose(pose, (1.0, 2.0, 0.0))[:2]
        stored.add_landmark(landmark)
        spectrum = np.ones((RINGS, HARMONICS), complex)
        stored.panoramas.add(panorama_row(spectrum, keyframe, np.array(pose[:2])))
    constrain(graph, count - 1, 0, compose(pose, (3.0, 0.0, 2 * np.pi / count)), 1e-3 * np.eye(3))
    return stored


def test_optimising_matches_a_dense_solver_and_landmarks_follow():
    stored = ring()
    graph, edges = stored.graph, stored.graph.edges.rows
    whiteners = np.linalg.inv(np.linalg.cholesky(edges["covariance"]))

    def residuals(free):
        firsts, seconds = np.append(np.zeros(3), free).reshape(-1, 3)[edges["ends"].T]
        return SE2.between_factor(firsts, seconds, edges["pose"], whiteners)[0].ravel()

    dense = least_squares(residuals, graph.poses[1:].ravel(), xtol=1e-12, ftol=1e-12)
    assert np.abs(dense.x - graph.poses[1:].ravel()).max() > 0.5
    stored.apply(GraphOptimisation(graph).advance(100))
    assert graph.poses[1:].ravel() == pytest.approx(dense.x, abs=1e-3)
    marginal = np.linalg.inv(dense.jac.T @ dense.jac)[15:18, 15:18]
    assert graph.covariances[6] == pytest.approx(marginal, abs=1e-4)
    for landmark in stored.landmarks.rows:
        seen = between(pose_of(graph, landmark["keyframe"]), (*landmark["position"], 0.0))
        assert seen[:2] == pytest.approx((1.0, 2.0))


def test_the_covariance_at_a_position_is_its_keyframes_transported_there():
    graph, offset = ring().graph, np.array([3.0, -5.0])
    expected = transported(graph.covariances[4], offset)
    assert covariance_at(graph, 4, graph.poses[4, :2] + offset) == pytest.approx(expected)


def test_a_path_sums_the_covariances_of_its_edges():
    graph, covariance = BearingMap().graph, np.diag([0.01, 0.02, 0.003])
    add_root(graph, np.zeros(3))
    for keyframe in (1, 2):
        add_child(graph, keyframe - 1, np.array([4.0 * keyframe, 0.0, 0.0]), covariance)
    summed = graph.paths_from(2).covariances[0].diagonal()
    assert summed == pytest.approx([0.02, 0.04 + 16 * 0.003, 0.006], abs=1e-4)


def test_a_map_comes_back_from_its_columns():
    stored = ring()
    stored.remove_landmark(4)
    columns = stored.columns()
    again = BearingMap(columns).columns()
    assert len(columns["landmarks.id"]) == 10
    assert all(np.array_equal(columns[key], again[key]) for key in columns)


@given(
    st.sampled_from(sorted(ring().columns())),
    st.sampled_from(["missing", "short", "flat", "type", "not finite", "negative", "huge"]),
)
def test_spoilt_columns_are_refused_or_harmless(key, fault):
    columns = ring().columns()
    column = columns.pop(key)
    if fault != "missing":
        columns[key] = {
            "short": column[1:],
            "flat": column.reshape(1, 1, 1, -1),
            "type": column.astype(np.uint8),
            "not finite": column * np.nan,
            "negative": -1 - column,
            "huge": column + 10**13,
        }[fault]
    if fault not in ("negative", "huge") or key.endswith(
        ("keyframe", "ends", "covariance", "identified")
    ):
        with pytest.raises(InputError, match="its table"):
            BearingMap(columns)
    elif fault == "negative":
        graph = BearingMap(columns).graph
        assert np.isfinite(GraphOptimisation(graph).advance(100).poses).all()
