"""Bundle adjustment in six degrees: all the poses and landmarks of a run at once."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.core.least_squares.levenberg_marquardt import Linearisation, minimise
from robot_runtime.estimation.core.least_squares.sparse import NormalEquations
from robot_runtime.estimation.omni_smoother.landmarks import (
    ANCHOR,
    DIRECTION,
    GUESS,
    INVERSE_DEPTH,
    Sightings,
    move_anchors,
    new_landmarks,
    prior_rows,
    rows_of,
    stepped,
)
from robot_runtime.geometry.sim3 import between_factor, from_tangents, whiteners

REACH, LINK_REACH = 1.5, 5.0  # deviations at which an error has half its weight
OUTLIER = 4.0**2
CENTRE_SIGMA = 1.5  # pixels by which a configured centre may be off
# Each is a reach and a most of rounds. The wide one lets the sightings that close a loop pull.
STAGES = ((30.0, 3), (REACH, 15))
VAGUE = 3.0  # per metre: the deviation of an inverse depth that nothing else tells
LEAST_PARALLAX = 0.03  # rad between the rays of a landmark that is said to have a depth


@dataclass(frozen=True, slots=True, eq=False)
class Links:
    """Measured steps between pairs of poses. They must tie every pose to the first, if loosely."""

    firsts: Indices
    seconds: Indices
    steps: Matrix  # first_from_second, n by 4 by 4
    covariances: Matrix  # of a change of the step, n by 6 by 6


@dataclass(frozen=True, slots=True, eq=False)
class Adjusted:
    poses: Matrix
    ids: Indices  # of the landmarks that have a depth
    positions: Matrix
    centre: Vector  # the mirror's, less the one by which the rays were made, in pixels


def adjust(poses: Matrix, sightings: Sightings, links: Links, noise: float) -> Adjusted:
    """`poses` are the first guess at map_from_camera, n by 4 by 4, and the first is held.

    A camera has the viewpoint as its origin and the robot's axes, in `links` too. The sightings
    may name their landmarks by any numbers, and `noise` is their deviation in pixels.
    """
    ids, numbers, counts = np.unique(sightings.landmarks, return_inverse=True, return_counts=True)
    again = counts[numbers] > 1
    numbers = np.cumsum(counts > 1)[numbers] - 1
    sightings, ids = Sightings(sightings.poses, numbers, sightings.views)[again], ids[counts > 1]
    sightings = sightings[np.lexsort((sightings.poses, sightings.landmarks))]
    firsts = sightings[np.searchsorted(sightings.landmarks, np.arange(len(ids)))]
    problem = _Bundle(len(poses), len(ids), sightings, links, noise)
    table, centre = _triangulated(poses, sightings, firsts), np.zeros(2)
    for problem.reach, rounds in STAGES:
        move_anchors(table, poses[firsts.poses, :3, 3])
        table[:, GUESS] = table[:, INVERSE_DEPTH]
        poses, table, centre = minimise(problem, (poses, table, centre), rounds, 1e-4)[0]
    fitting = sightings[rows_of(poses, table, centre, sightings, noise, REACH)[2] < OUTLIER]
    own = table[fitting.landmarks]
    aside = np.cross(own[:, DIRECTION], own[:, ANCHOR] - poses[fitting.poses, :3, 3])
    wide = np.linalg.norm(aside, axis=1) * own[:, INVERSE_DEPTH] > LEAST_PARALLAX
    deep = np.unique(fitting.landmarks[wide])
    positions = table[deep, ANCHOR] + table[deep, DIRECTION] / table[deep, INVERSE_DEPTH, None]
    return Adjusted(poses, ids[deep], positions, centre)


def link_rows(poses: Matrix, links: Links, weights: Matrix) -> tuple[Matrix, Matrix, Vector]:
    """`between_factor` under a robust loss, and each link's chi-square."""
    errors, slopes = between_factor(poses[links.firsts], poses[links.seconds], links.steps, weights)
    squares = (errors**2).sum(axis=1)
    robust = 1 / np.sqrt(1 + squares / LINK_REACH**2)
    return errors * robust[:, None], slopes * robust[:, None, None], squares


def _triangulated(poses: Matrix, sightings: Sightings, firsts: Sightings) -> Matrix:
    """Along its first ray, where each landmark best fits its others."""
    count = len(firsts.poses)
    table = new_landmarks(
        poses[firsts.poses], firsts.views[:, :3], np.zeros(count), np.full(count, VAGUE)
    )
    own, cameras = table[sightings.landmarks], poses[sightings.poses]
    rays = (cameras[:, :3, :3] @ sightings.views[:, :3, None])[:, :, 0]
    base, miss = (
        np.cross(rays, own[:, ANCHOR] - cameras[:, :3, 3]),
        np.cross(rays, own[:, DIRECTION]),
    )
    pull, firmness = (
        np.bincount(sightings.landmarks, (base * other).sum(axis=1), count)
        for other in (-miss, base)
    )
    table[:, INVERSE_DEPTH] = np.maximum(pull, 0) / (firmness + 1e-4)
    return table


Estimate = tuple[Matrix, Matrix, Vector]  # the poses, the landmarks and the centre


class _Bundle:
    """The columns are the centre, each pose but the first, and the landmarks."""

    def __init__(
        self, poses: int, landmarks: int, sightings: Sightings, links: Links, noise: float
    ) -> None:
        self._sightings, self._links, self._noise = sightings, links, noise
        self._weights, self.reach = whiteners(links.covariances), REACH
        self._first = 2 + 6 * (poses - 1)
        of_pose = np.append(np.full(6, -1), np.arange(2, self._first)).reshape(-1, 6)
        of_landmark = self._first + np.arange(3 * landmarks).reshape(-1, 3)
        of_centre = np.tile([0, 1], (len(sightings.poses), 1))
        seen = np.hstack([of_pose[sightings.poses], of_landmark[sightings.landmarks], of_centre])
        linked = np.hstack([of_pose[links.firsts], of_pose[links.seconds]])
        indices = [seen.repeat(2, 0), linked.repeat(6, 0), of_landmark, np.array([[0], [1]])]
        self.equations = NormalEquations(self._first + 3 * landmarks, indices, self._first, 3)

    def linearise(self, estimate: Estimate) -> Linearisation:
        poses, table, centre = estimate
        errors, slopes, squares = rows_of(*estimate, self._sightings, self._noise, self.reach)
        link_errors, link_slopes, link_squares = link_rows(poses, self._links, self._weights)
        prior_errors, prior_slopes = prior_rows(table)
        off_centre = centre / CENTRE_SIGMA
        cost = self.reach**2 * np.log1p(squares / self.reach**2).sum()
        cost += LINK_REACH**2 * np.log1p(link_squares / LINK_REACH**2).sum()
        return Linearisation(
            float(cost + (prior_errors**2).sum() + off_centre @ off_centre),
            [slopes, link_slopes.reshape(-1, 12), prior_slopes, np.full((2, 1), 1 / CENTRE_SIGMA)],
            [errors, link_errors.ravel(), prior_errors, off_centre],
        )

    def retract(self, estimate: Estimate, step: Vector) -> Estimate:
        poses, table, centre = estimate
        changes = np.append(np.zeros(6), step[2 : self._first]).reshape(-1, 6)
        landmarks = stepped(table, step[self._first :].reshape(-1, 3))
        return poses @ from_tangents(changes), landmarks, centre + step[:2]
