"""Notices motion that the wheels do not tell: they spin, or the robot is pushed or carried."""

import math
from enum import Enum, auto

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_model import NO_ANCHOR
from robot_runtime.estimation.gaussian import project, solve, whitener
from robot_runtime.geometry.planar import wrap

JOLT = np.diag([0.08, 0.08, 0.15]) ** 2  # of the pose, in one frame
FEWEST, MOST = 4, 12  # mapped points: a jolt explains any three bearings
PROOF = 14.0  # the log odds that begin a slip; any above even keep it going
LINGERS = 1.0  # s
FITS = 4.0  # χ² per bearing
CONTRADICTS = 16.0  # χ² of one bearing, even after a jolt


class Verdict(Enum):
    CALM = auto()
    JOLTED = auto()
    STRANGE = auto()  # no small motion explains the view


@kernel
def weigh_jolt(
    covariance: Matrix, indices: IndexRows, jacobian: Matrix, residual: Vector, noise: Vector
) -> tuple[float, float, int]:
    """The log odds of a jolt; and given one, the χ² and how many bearings contradict the map."""
    projected, odds, misfit = project(covariance, indices, jacobian), 0.0, 0.0
    for sign in (-1.0, 1.0):
        whiten, misfit = whitener(projected, noise), 0.0
        weights = solve(whiten, residual)
        for r in range(noise.size):
            misfit += weights[r] * residual[r]
            odds += sign * math.log(whiten[r, r])
            for c in range(noise.size if sign < 0 else 0):
                for axis in range(3):
                    projected[r, c] += jacobian[r, axis] * JOLT[axis, axis] * jacobian[c, axis]
        odds -= sign * misfit / 2
    against = 0
    for r in range(noise.size):
        against += residual[r] ** 2 > CONTRADICTS * (projected[r, r] + noise[r])
    return odds, misfit, against


@kernel
def _weigh_points(
    covariance: Matrix, anchors: Indices, matches: Indices, predicted: Vector, indices: IndexRows,
    jacobian: Matrix, bearings: Vector, variances: Vector,
) -> tuple[int, float, float, int]:  # fmt: skip
    """How many sightings of mapped points are weighed, spread round the view, and the result."""
    found, count = np.empty(matches.size, np.int64), 0
    for sighting, row in enumerate(matches):
        if row >= 0 and anchors[row] == NO_ANCHOR:
            found[count], count = sighting, count + 1
    used = min(count, MOST)
    rows, residual, noise = np.empty(used, np.int64), np.empty(used), np.empty(used)
    for r in range(used):
        sighting = found[r * count // used]
        rows[r], noise[r] = matches[sighting], variances[sighting]
        residual[r] = wrap(bearings[sighting] - predicted[rows[r]])
    odds, misfit, against = weigh_jolt(covariance, indices[rows], jacobian[rows], residual, noise)
    return used, odds, misfit, against


class SlipWatch:
    """`episodes` counts slips, however many frames each lasts."""

    def __init__(self) -> None:
        self._slipped_at, self._counted = -math.inf, False
        self.episodes = 0

    def judge(
        self, stamp: float, covariance: Matrix, anchors: Indices, matches: Indices,
        model: tuple[Vector, IndexRows, Matrix], bearings: Vector, variances: Vector, doubted: bool,
    ) -> Verdict:  # fmt: skip
        """`model` is each landmark's predicted bearing and Jacobian. Once `doubted`, a view stays
        strange until mapped points agree with it."""
        count, odds, misfit, against = _weigh_points(
            covariance, anchors, matches, *model, bearings, variances
        )
        fits = misfit < FITS * count
        if (doubted and not (fits and count > 1)) or (count >= 3 and 2 * against > count):
            return Verdict.STRANGE
        proof = 0.0 if self.goes_on(stamp) else PROOF
        return Verdict.JOLTED if count >= FEWEST and fits and odds > proof else Verdict.CALM

    def goes_on(self, stamp: float) -> bool:
        return stamp - self._slipped_at < LINGERS

    def note(self, stamp: float, proven: bool) -> None:
        """The wheels were wrong in this frame. Unless `proven`, it takes two to make a slip."""
        self._counted &= self.goes_on(stamp)
        if not self._counted and (proven or self.goes_on(stamp)):
            self.episodes, self._counted = self.episodes + 1, True
        self._slipped_at = stamp
