import numpy as np
import pytest
from numerics import dense

from robot_runtime.estimation.core.least_squares.parameters import PARAMETERS
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations

POSES = 60


def problem(width, seed=0):
    """A chain of poses with short-lived landmarks, one seen by all, and two that share a row."""
    random, first = np.random.default_rng(seed), 3 * POSES
    chain = (3 * np.arange(-1, POSES - 1)[:, None] + np.arange(6)).clip(-1).repeat(3, axis=0)
    views = [range(start, start + 8) for start in range(0, POSES - 8, 3)] + [range(POSES)]
    observations = np.array(
        [
            [*range(3 * pose, 3 * pose + 3), *range(first + width * k, first + width * (k + 1))]
            for k, view in enumerate(views)
            for pose in view
        ]
    )
    shared = np.array([[first, first + width, 5, 5]])
    indices, size = [chain, observations, shared], first + width * len(views)
    jacobians = [random.normal(size=group.shape) for group in indices]
    full = np.vstack([dense(*group, size + 1) for group in zip(indices, jacobians, strict=True)])
    return indices, jacobians, full[:, :size], len(views)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("schur", [False, True])
def test_steps_and_covariances_match_the_dense_ones(width, schur):
    indices, jacobians, full, landmarks = problem(width)
    size = full.shape[1]
    equations = NormalEquations(size, indices, 3 * POSES if schur else None, width)
    assert PARAMETERS.max_schur_neighbours < 3 * POSES
    assert equations.kept == size - schur * width * (landmarks - 3)
    residuals = [np.cos(np.arange(len(group))) for group in indices]
    equations.factor([2 * group for group in jacobians], 3.0)
    equations.factor(jacobians, 0.5)
    for damping in (0.5, np.linspace(0.1, 1, size)):
        equations.damp(damping)
        inverse = np.linalg.inv(full.T @ full + damping * np.eye(size))
        step = equations.solve(equations.gradient(residuals))
        assert step == pytest.approx(inverse @ full.T @ np.concatenate(residuals), abs=1e-9)
        columns = np.array([0, 100, size - 1, size - 2 * width])
        assert equations.covariance(columns) == pytest.approx(inverse[np.ix_(columns, columns)])
        firsts = np.arange(0, size - 4, 5)
        blocks = [inverse[first : first + 4, first : first + 4] for first in firsts]
        assert equations.marginals(firsts, 4) == pytest.approx(np.array(blocks), abs=1e-9)


def test_a_column_without_rows_stays_put():
    equations = NormalEquations(3, [np.array([[0, -1], [2, -1]])])
    equations.factor([np.full((2, 2), 2.0)])
    assert equations.solve(equations.gradient([np.array([2.0, 4.0])])) == pytest.approx([1, 0, 2])


def test_a_free_direction_is_refused():
    equations = NormalEquations(2, [np.array([[0, 1]])])
    with pytest.raises(np.linalg.LinAlgError):
        equations.factor([np.array([[1.0, -1.0]])])
