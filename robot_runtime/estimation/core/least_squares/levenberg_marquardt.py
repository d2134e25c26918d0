"""Levenberg-Marquardt, for any problem that gives whitened residuals and Jacobians."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.least_squares.parameters import PARAMETERS
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations

Estimate = TypeVar("Estimate")


@dataclass(frozen=True, slots=True, eq=False)
class Linearisation:
    """A problem at one estimate. A robust kernel scales its rows by the root of its weight."""

    cost: float
    jacobians: Sequence[Matrix]
    residuals: Sequence[Vector]


class Problem(Protocol, Generic[Estimate]):
    """A least-squares problem on a manifold. `equations` has the pattern of its Jacobians."""

    equations: NormalEquations

    def linearise(self, estimate: Estimate) -> Linearisation: ...

    def retract(self, estimate: Estimate, step: Vector) -> Estimate:
        """A new estimate, a tangent `step` from the given one."""


def minimise(
    problem: Problem[Estimate], estimate: Estimate, rounds: int = 100, tolerance: float = 1e-5
) -> tuple[Estimate, Linearisation]:
    """Stops when a step gains less than `tolerance` of the cost, or after `rounds` steps."""
    equations = problem.equations
    linearisation = problem.linearise(estimate)
    damping = PARAMETERS.initial_damping
    gradient = None
    for _ in range(rounds):
        if gradient is None:
            equations.factor(linearisation.jacobians, damping)
            gradient = equations.gradient(linearisation.residuals)
        else:
            equations.damp(damping)
        step = -equations.solve(gradient)
        for length in PARAMETERS.step_lengths:
            trial = problem.retract(estimate, length * step)
            at_trial = problem.linearise(trial)
            gain = linearisation.cost - at_trial.cost
            if gain > 0:
                estimate, linearisation = trial, at_trial
                gradient = None
                break
        if gain > 0 and length == 1:
            damping = max(damping / 10, PARAMETERS.min_damping)
        else:
            damping = max(damping * (10 if gain > 0 else 1000), PARAMETERS.initial_damping)
        if math.fabs(gain) <= tolerance * linearisation.cost or damping > PARAMETERS.max_damping:
            break
    return estimate, linearisation
