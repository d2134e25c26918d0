"""Levenberg-Marquardt, for any problem that gives whitened rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations

Estimate = TypeVar("Estimate")

FIRST_DAMPING, MOST_DAMPING = 1e-5, 1e8
LEAST_DAMPING = 1e-10
SHARES = (1.0, 0.5, 0.2)  # of a step


@dataclass(frozen=True, slots=True, eq=False)
class Linearisation:
    """A problem at one estimate. A robust loss scales its rows by the root of its weight."""

    cost: float
    jacobians: Sequence[Matrix]
    residuals: Sequence[Vector]


class Problem(Protocol, Generic[Estimate]):
    """`equations` has the pattern of the rows' Jacobians."""

    equations: NormalEquations

    def linearise(self, estimate: Estimate) -> Linearisation: ...

    def retract(self, estimate: Estimate, step: Vector) -> Estimate:
        """A new estimate; the old one stays as it is."""


def minimise(
    problem: Problem[Estimate], estimate: Estimate, rounds: int = 100, tolerance: float = 1e-5
) -> tuple[Estimate, Linearisation]:
    """Stops when a step gains less than `tolerance` of the cost, or after `rounds` steps."""
    equations, rows, damping = problem.equations, problem.linearise(estimate), FIRST_DAMPING
    gradient = None
    for _ in range(rounds):
        if gradient is None:
            equations.factor(rows.jacobians, damping)
            gradient = equations.gradient(rows.residuals)
        else:
            equations.damp(damping)
        step = -equations.solve(gradient)
        for share in SHARES:  # a shorter step costs less to try than a new factorisation
            trial = problem.retract(estimate, share * step)
            trial_rows = problem.linearise(trial)
            if (gain := rows.cost - trial_rows.cost) > 0:
                break
        if gain > 0:
            estimate, rows, gradient = trial, trial_rows, None
        if gain > 0 and share == 1:
            damping = max(damping / 10, LEAST_DAMPING)
        else:
            damping = max(damping * (10 if gain > 0 else 1000), FIRST_DAMPING)
        if math.fabs(gain) <= tolerance * rows.cost or damping > MOST_DAMPING:
            break
    return estimate, rows
