"""One suite for the pose graph in each of its groups."""

import numpy as np
import pytest

from robot_runtime.estimation.core.groups import SE2
from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.estimation.core.spatial_groups import SE3, SIM3
from robot_runtime.estimation.core.table import TableError
from robot_runtime.estimation.slam.keyframe_map import KeyframeMap
from robot_runtime.geometry import se2, sim3

groups = pytest.mark.parametrize("group", [SE2, SE3, SIM3], ids=["SE2", "SE3", "Sim3"])
POINT = np.dtype([("keyframe", np.int64), ("position", np.float64, 3)])
SIGMA = 0.01


def relative(group, first, second):
    return np.array(se2.between(first, second)) if group is SE2 else sim3.between(first, second)


def perturbed(group, pose, tangent):
    return group.retract(pose[None], tangent[None])[0]


def circle(group, count=12):
    angles = np.linspace(0, 5.5, count)
    if group is SE2:
        return np.column_stack([3 * np.sin(angles), 3 - 3 * np.cos(angles), angles])
    tangents = np.zeros((count, 6))
    tangents[:, 0], tangents[:, 1] = 3 * np.sin(angles), 3 - 3 * np.cos(angles)
    tangents[:, 2], tangents[:, 5] = 0.1 * angles, angles
    return sim3.from_tangents(tangents)


def noisy_map(group, random, loop=True):
    truth, keyframes = circle(group), KeyframeMap(group, {"points": POINT})
    for number, pose in enumerate(truth):
        guess = perturbed(group, pose, 0.05 * (number > 0) * random.normal(size=group.dof))
        keyframes.graph.add_node(guess, group.covariance_floor)
    pairs = [(number - 1, number) for number in range(1, len(truth))] + loop * [(len(truth) - 1, 0)]
    for first, second in pairs:
        exact = relative(group, truth[first], truth[second])
        measured = perturbed(group, exact, SIGMA * random.normal(size=group.dof))
        keyframes.graph.add_edge(first, second, measured, SIGMA**2 * np.eye(group.dof))
    return truth, keyframes


def optimise(graph):
    priors = np.append(1e10, np.zeros(len(graph) - 1)) if graph.group is SIM3 else None
    graph.apply(GraphOptimisation(graph, scale_information=priors).advance(100))


def error(group, estimate, truth):
    if group is SE2:
        return np.append(truth[:2] - estimate[:2], se2.wrap(truth[2] - estimate[2]))
    return sim3.to_tangents(sim3.between(estimate, truth))[: group.dof]


@groups
def test_the_between_factors_jacobian(group):
    first, second = circle(group)[[2, 5]]
    measured, whiteners = relative(group, first, second)[None], 2 * np.eye(group.dof)[None]

    def factor(tangent):
        ends = (
            perturbed(group, first, tangent[: group.dof]),
            perturbed(group, second, tangent[group.dof :]),
        )
        return group.between_factor(ends[0][None], ends[1][None], measured, whiteners)

    steps = 1e-6 * np.eye(2 * group.dof)
    numerical = np.array([factor(step)[0][0] - factor(-step)[0][0] for step in steps]).T / 2e-6
    assert np.allclose(factor(0 * steps[0])[1][0], numerical, atol=1e-5)


@groups
def test_the_marginals_of_a_closed_loop_are_consistent(group):
    random, nees = np.random.default_rng(0), []
    for _ in range(40):
        truth, keyframes = noisy_map(group, random)
        optimise(graph := keyframes.graph)
        off = error(group, graph.poses[6], truth[6])
        nees.append(off @ np.linalg.solve(graph.covariances[6], off) / group.dof)
    assert 0.7 < np.mean(nees) < 1.4


@groups
def test_along_a_chain_the_paths_covariance_is_the_marginal(group):
    graph = noisy_map(group, np.random.default_rng(1), loop=False)[1].graph
    optimise(graph)
    assert np.allclose(graph.paths_from(7).covariances[0], graph.covariances[7], atol=2e-5)


@groups
def test_optimising_changes_nothing_until_it_is_applied(group):
    graph = noisy_map(group, np.random.default_rng(2))[1].graph
    before, optimisation = graph.poses.copy(), GraphOptimisation(graph)
    assert optimisation.advance() is None
    assert optimisation.advance(100) is not None and np.array_equal(graph.poses, before)


@groups
def test_an_edge_joins_two_components(group):
    truth, keyframes = noisy_map(group, np.random.default_rng(3))
    graph = keyframes.graph
    node = graph.add_node(truth[0], group.covariance_floor)
    assert graph.components[node] == 1 and np.isinf(graph.paths_from(0).lengths[node])
    graph.add_edge(1, node, relative(group, truth[1], truth[0]), np.eye(group.dof))
    assert not graph.components.any() and graph.count_edges(node, 1) == 1
    graph.remove_last_edge()
    assert graph.components[node] == 1


@groups
def test_a_map_is_saved_without_its_removed_rows_and_loaded_whole(group):
    keyframes = noisy_map(group, np.random.default_rng(4))[1]
    points = keyframes.tables["points"]
    rows = [points.add((keyframe, (keyframe, 0, 0))) for keyframe in (3, 5, 3, 7)]
    points.remove(rows[0])
    loaded = KeyframeMap(group, {"points": POINT}, keyframes.columns())
    loaded.require_connected()
    assert np.array_equal(loaded.graph.poses, keyframes.graph.poses)
    assert loaded.tables["points"].of(np.array([7, 3])).tolist() == [2, 1]
    assert points.add((5, (0, 0, 0))) == rows[0]


@groups
@pytest.mark.parametrize("key", ["edges.ends", "edges.covariance", "points.keyframe"])
def test_a_damaged_column_is_named(group, key):
    keyframes = noisy_map(group, np.random.default_rng(5))[1]
    keyframes.tables["points"].add((3, (0, 0, 0)))
    columns = keyframes.columns()
    with pytest.raises(TableError, match=key):
        KeyframeMap(group, {"points": POINT}, columns | {key: -columns[key]})
