import numpy as np
import pytest

from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.estimation.gaussian_sum_ekf.submaps import Submaps
from robot_runtime.geometry.se3 import retract
from robot_runtime.geometry.sim3 import with_covariance


def test_a_loop_is_shared_out_among_the_edges_and_moves_a_submap_that_is_added_meanwhile():
    submaps = Submaps(np.eye(4), None)
    rising_side = retract(np.eye(4), np.array([5, 0, 0.1, 0, 0, np.pi / 2]))
    covariance = np.diag([0.05] * 3 + [0.001] * 3) ** 2
    for parent in range(4):
        submaps.add_submap(parent, with_covariance(rising_side, covariance))
    paths = submaps.graph.paths_from(4)
    assert paths.distances == pytest.approx([20, 15, 10, 5, 0], abs=0.01)
    assert submaps.relative(paths, 4, 0).covariance[2, 2] > 4 * 0.05**2
    submaps.add_edge(0, 4, with_covariance(np.eye(4), covariance))
    optimisation = GraphOptimisation(submaps.graph)
    assert optimisation.advance() is None
    submaps.add_submap(4, with_covariance(np.eye(4), covariance))
    submaps.apply(optimisation.advance(100))
    assert np.allclose(submaps.graph.poses[:, 2, 3], [0, 0.02, 0.04, 0.06, 0.08, 0.08], atol=0.005)
    assert submaps.pose(4).covariance[2, 2] == pytest.approx(0.8 * 0.05**2, rel=0.05)
