"""Notices that a sensor's delay is no longer the one that a long memory has learnt."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS


class DelayChange:
    """`costs` holds each candidate delay's negative log likelihood over the last few intervals."""

    def __init__(self, candidates: int) -> None:
        self.costs: NDArray[np.float64] = np.zeros(candidates)

    def refutes(self, costs: NDArray[np.float64], believed: int) -> bool:
        """Add one interval, and say whether another candidate now fits far better."""
        self.costs = PARAMETERS.change_memory * self.costs + costs
        return bool(self.costs[believed] - self.costs.min() > PARAMETERS.change_cost)
