import numpy as np

from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.geometry.sim3 import UncertainPose, between, from_tangents, scales, to_tangents


def test_a_loop_shares_out_the_drift_of_scale_and_shrinks_the_covariance():
    count = 20
    step = from_tangents(np.array([1.0, 0, 0, 0, 0, 2 * np.pi / count]))
    drift = from_tangents(np.array([0, 0, 0, 0, 0, 0.002, 0.01]))
    edge = UncertainPose(step @ drift, 1e-4 * np.eye(7))
    places, none = PlaceMap(np.eye(4), None), np.zeros(0, np.int64)
    for earlier in range(count - 1):
        place = places.add_place(none, np.zeros((0, 128), np.uint8), none)
        places.graph.add_edge(earlier, place, edge.pose, edge.covariance)
        places.set_leaf(place, places.pose(earlier) @ edge, 0.0)
    places.graph.add_edge(count - 1, 0, edge.pose, edge.covariance)
    before = places.pose(count - 1)
    assert scales(before.pose) > 1.2
    optimisation = places.optimisation()
    assert optimisation.advance(2) is None
    places.graph.apply(optimisation.advance(100))
    after, true = places.pose(count - 1), np.linalg.matrix_power(step, count - 1)
    assert np.abs(to_tangents(between(true, after.pose))).max() < 0.03
    assert after.covariance.trace() < before.covariance.trace() / 50
