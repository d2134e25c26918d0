"""The pose graph, changes of frame, and the atlas as a file holds it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numerics import numerical_jacobian, random_covariance
from scipy.optimize import least_squares

from robot_runtime.errors import InputError
from robot_runtime.estimation.bearing_ekf import state_transforms
from robot_runtime.estimation.bearing_ekf.measurement import NO_ANCHOR, linearise, point_from_ray
from robot_runtime.estimation.bearing_ekf.positions import landmark_positions
from robot_runtime.estimation.bearing_map.atlas import LANDMARK, Atlas
from robot_runtime.estimation.bearing_map.panoramas import HARMONICS, RINGS, view_of
from robot_runtime.estimation.bearing_map.pose_graph import linearise_links
from robot_runtime.estimation.core.ekf import HEADING, OTHER, POINT, RAY, Gaussian
from robot_runtime.geometry.se2 import between, compose

SLOTS, ANCHORS = np.array([12, 16]), np.array([NO_ANCHOR, 14])
CLONE = np.array([18, 19, 20])


def some_state():
    """A robot, a point, a ray with its anchor, and a cloned pose."""
    random, state = np.random.default_rng(0), Gaussian(11)
    for kind in (POINT, *[OTHER] * 5, POINT, POINT, RAY, POINT, HEADING):
        state.allocate(kind)
    state.mean[:] = random.normal(size=22)
    state.covariance[:22, :22] = random_covariance(random, 22)
    state.mean[17] = 0.4
    return state


def bearings_with_covariance(state):
    predicted, _, indices, jacobian = linearise(state.mean, np.zeros(2), SLOTS, ANCHORS)
    full = np.zeros((2, 22))
    np.add.at(full, (np.arange(2)[:, None], indices), jacobian)
    return np.append(predicted, full @ state.covariance[:22, :22] @ full.T)


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state_transforms.transform_state(state, (3.0, -2.0, 1.1)),
        lambda state: state_transforms.make_relative(state, CLONE),
        lambda state: state_transforms.add_pose_uncertainty(state, np.diag([1.0, 2.0, 0.5])),
        lambda state: state_transforms.add_scale_uncertainty(state, 0.1),
    ],
)
def test_no_bearing_sees_a_change_of_frame(change):
    state = some_state()
    before, covariance = bearings_with_covariance(state), state.covariance.copy()
    change(state)
    assert bearings_with_covariance(state) == pytest.approx(before, abs=1e-9)
    assert not np.allclose(state.covariance, covariance)


def test_a_rebased_pose_has_the_error_of_its_step_from_the_base():
    state = some_state()
    base = tuple(state.mean[CLONE])

    def from_the_base(mean):
        return np.array(compose(base, between(tuple(mean[CLONE]), tuple(mean[:3]))))

    jacobian = numerical_jacobian(from_the_base, state.mean)
    expected = jacobian @ state.covariance[:22, :22] @ jacobian.T
    state_transforms.make_relative(state, CLONE)
    assert state.covariance[:3, :3] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("from_robot", [False, True])
def test_locating_matches_numerical_propagation(from_robot):
    state = some_state()
    robot = tuple(state.mean[:3])

    def point(mean):
        position = point_from_ray(mean, 16, 14)[0]
        seen = compose(robot, between(tuple(mean[:3]), (*position, 0.0)))[:2]
        return np.array(seen) if from_robot else position

    jacobian = numerical_jacobian(point, state.mean)
    positions, spreads = landmark_positions(
        state.mean, state.covariance, SLOTS, ANCHORS, from_robot
    )
    assert positions == pytest.approx(np.array([state.mean[12:14], point(state.mean)]))
    expected = jacobian @ state.covariance[:22, :22] @ jacobian.T
    assert spreads[1] == pytest.approx(expected.ravel(), abs=1e-7)


def ring(count=12):
    """Places round a circle whose steps each turn too far, and a link that closes it."""
    random, atlas = np.random.default_rng(1), Atlas.empty()
    graph, pose = atlas.graph, (0.0, 0.0, 0.0)
    graph.add_place(np.zeros(3), np.zeros((3, 3)), None)
    for place in range(1, count):
        pose = compose(pose, (3.0, 0.0, 2 * np.pi / count + 0.02))
        graph.add_place(np.array(pose), random_covariance(random, 3), place - 1)
        landmark = np.zeros((), LANDMARK)
        landmark["place"], landmark["id"], landmark["covariance"] = place, place, 0.01 * np.eye(2)
        landmark["position"] = compose(pose, (1.0, 2.0, 0.0))[:2]
        atlas.store(landmark)
        atlas.add_view(*view_of(np.ones((RINGS, HARMONICS), complex), place, np.array(pose[:2])))
    graph.link(count - 1, 0, compose(pose, (3.0, 0.0, 2 * np.pi / count)), 1e-3 * np.eye(3))
    return atlas


def finish(work):
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def test_link_jacobians():
    graph = ring().graph
    link = graph.links.rows[3:4]
    ends = link["ends"][0]

    def residual(both):
        poses = graph.poses.copy()
        poses[ends] = both.reshape(2, 3)
        return linearise_links(poses, link)[0][0]

    expected = numerical_jacobian(residual, graph.poses[ends].ravel())
    assert linearise_links(graph.poses, link)[1][0] == pytest.approx(expected, abs=1e-7)


def test_relaxing_matches_a_dense_solver_and_landmarks_follow():
    atlas = ring()
    graph = atlas.graph
    whiteners = np.linalg.inv(np.linalg.cholesky(graph.links.rows["covariance"]))

    def residuals(free):
        poses = np.append(np.zeros(3), free).reshape(-1, 3)
        return (whiteners @ linearise_links(poses, graph.links.rows)[0][..., None]).ravel()

    dense = least_squares(residuals, graph.poses[1:].ravel(), xtol=1e-12, ftol=1e-12)
    assert np.abs(dense.x - graph.poses[1:].ravel()).max() > 0.5
    atlas.move_places(finish(graph.relax(graph.poses.copy())))
    assert graph.poses[1:].ravel() == pytest.approx(dense.x, abs=1e-3)
    marginal = np.linalg.inv(dense.jac.T @ dense.jac)[15:18, 15:18]
    assert graph.places.rows["covariance"][6] == pytest.approx(marginal, abs=1e-4)
    for landmark in atlas.landmarks.rows:
        seen = between(graph.pose(landmark["place"]), (*landmark["position"], 0.0))
        assert seen[:2] == pytest.approx((1.0, 2.0))


def test_a_route_gathers_the_errors_of_its_links():
    atlas = Atlas.empty()
    graph, error = atlas.graph, np.diag([0.01, 0.02, 0.003])
    graph.add_place(np.zeros(3), error, None)
    for place in (1, 2):
        graph.add_place(np.array([4.0 * place, 0.0, 0.0]), error, place - 1)
    stray = graph.add_place(np.zeros(3), error, None)
    routes = graph.routes(2)
    assert routes.errors[0].diagonal() == pytest.approx([0.02, 0.04 + 16 * 0.003, 0.006], abs=1e-4)
    assert routes.lengths[stray] == np.inf
    assert graph.islands.tolist() == [0, 0, 0, 1]


def test_an_atlas_comes_back_from_its_columns():
    atlas = ring()
    atlas.forget(4)
    columns = atlas.columns()
    again = Atlas.from_columns(columns).columns()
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
        ("place", "ends", "covariance", "identified")
    ):
        with pytest.raises(InputError, match="its table"):
            Atlas.from_columns(columns)
    elif fault == "negative":
        graph = Atlas.from_columns(columns).graph
        assert np.isfinite(finish(graph.relax(graph.poses.copy()))["pose"]).all()
