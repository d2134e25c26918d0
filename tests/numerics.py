"""Numerical derivatives and random covariances."""

import numpy as np


def numerical_jacobian(function, at, step=1e-6):
    columns = [(function(at + d) - function(at - d)) / (2 * step) for d in step * np.eye(len(at))]
    return np.column_stack(columns)


def random_covariance(random, size, scale=0.1):
    root = scale * random.normal(size=(size, size)) / np.sqrt(size)
    return root @ root.T + (0.1 * scale) ** 2 * np.eye(size)


def dense(indices, jacobian, size):
    """A sparse Jacobian as an ordinary matrix."""
    full = np.zeros((len(indices), size))
    np.add.at(full, (np.arange(len(indices))[:, None], indices), jacobian)
    return full
