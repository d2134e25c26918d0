"""Finds a scan's pose on the local map, and the directions in which that pose is measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsygv

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.compass.local_map import Alignment, LocalMap
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple

# Of a scan, to bound the time: the most points in a match, and in a comparison of starts.
FINE_POINTS, COARSE_POINTS = 200, 36
_STEP_VARIANCES = np.square(PARAMETERS.step_sigmas)
_MATCH_VARIANCES = np.square(PARAMETERS.match_sigmas)
_REGULARISER = 1e-6 * np.eye(3)


class ScanConstraint(NamedTuple):
    """Independent measurements of a pose: fewer than three in a bare corridor or a round room."""

    local_from_robot: Triple
    jacobian: Matrix  # a row for each measurement, in x, y and yaw
    variances: Vector
    motions: Matrix  # a row for each: the change of pose that adds one to it and none to the rest


def match_scan(
    local_map: LocalMap, scan: Matrix, predictions: Sequence[Triple], variances: Vector,
    other_starts: Sequence[Triple],
) -> ScanConstraint | None:  # fmt: skip
    """`predictions` are what the wheels may mean, the likeliest first, each with `variances`."""
    information = 1 / (variances + _STEP_VARIANCES)

    def aligned(points: Matrix, start: Triple) -> tuple[float, Alignment]:
        alignment = local_map.align(points, start)
        offsets = np.subtract(predictions, alignment.local_from_robot)
        chi_square = min(offsets**2 @ information)
        penalty = PARAMETERS.prior_weight * math.log1p(chi_square / PARAMETERS.gate_chi_square)
        return alignment.inliers / len(points) - penalty, alignment

    fine = _thinned(scan, FINE_POINTS)
    score, best = aligned(fine, predictions[0])
    if score < PARAMETERS.good_score:
        x, y, yaw = predictions[0]
        steps = range(-PARAMETERS.starts_each_side, PARAMETERS.starts_each_side + 1)
        turned = [(x, y, yaw + step * PARAMETERS.start_spacing_rad) for step in steps if step]
        coarse = _thinned(scan, COARSE_POINTS)
        rivals = [aligned(coarse, start) for start in (*predictions[1:], *other_starts, *turned)]
        _, rival = max(rivals, key=lambda each: each[0])
        rival_score, rival = aligned(fine, rival.local_from_robot)
        if rival_score > score:
            score, best = rival_score, rival
    if score < PARAMETERS.min_score or best.inliers < PARAMETERS.min_inliers:
        return None
    return constraint_of(best)


def _thinned(scan: Matrix, most: int) -> Matrix:
    return scan if len(scan) <= most else scan[np.arange(most) * len(scan) // most]


def constraint_of(alignment: Alignment) -> ScanConstraint:
    """Leaves out each motion that only slides the points along their surfaces.

    With H the Hessian along the normals and T that along the surfaces, an eigenvalue of
    H v = λ (H + T) v is the share of the motion v that crosses the surfaces. Noise in the normals
    adds its variance to every share.
    """
    total = alignment.hessian + alignment.tangent_hessian + _REGULARISER
    shares, vectors, _ = dsygv(alignment.hessian, total)  # `eigh` spends far longer on its checks
    shares -= PARAMETERS.normal_sigma_rad**2
    observable = shares > PARAMETERS.normal_sigma_rad**2
    motions = vectors.T[observable]
    jacobian = motions @ total
    # Independent points would give σ²/λ. But a weak motion rests on a few, such as a door frame's,
    # whose errors recur in every scan.
    variances = (PARAMETERS.point_sigma_m / shares[observable]) ** 2
    variances += jacobian**2 @ _MATCH_VARIANCES
    return ScanConstraint(alignment.local_from_robot, jacobian, variances, motions)
