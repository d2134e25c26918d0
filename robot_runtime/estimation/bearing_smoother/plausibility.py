"""Checks a refined path against the wheels and the bearings' residuals, beside the live one."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_smoother.increments import MOTION, WHITENER

SIZE_GATE, MOST_KEPT = 3.0, 0.01  # deviations of the wheels' distance, and a share of it
STRETCH_LENGTH = 0.5  # m, over which the wheels and a path are compared
SIZE_TOLERANCE = 0.03  # by which the refined path may disagree with the wheels more than the live
MOST_OUTLIERS, OUTLIER = 0.3, 4.0  # the share of the bearings, and deviations
CALIBRATION_GATE = 6.0  # deviations of the lens's prior


def size_against_wheels(poses: Matrix, steps: Matrix) -> float:
    """The median ratio of the path's length to the wheels', so that a passing slip is ignored.

    `steps` are the wheels' x, y and yaw from each of the `poses` to the next.
    """
    headings = np.cumsum(steps[:, 2]) - steps[:, 2]
    driven = np.append(0, np.cumsum(steps[:, :2] @ [1, 1j] * np.exp(1j * headings)))
    way = np.append(0, np.cumsum(np.hypot(steps[:, 0], steps[:, 1])))
    ends = way.searchsorted(way + STRETCH_LENGTH).clip(max=len(way) - 1)
    chords = np.abs(driven[ends] - driven)
    moved = (chords > STRETCH_LENGTH / 2) & (np.diff(way, prepend=-1.0) > 0)
    if not moved.any():
        return 1.0
    return float(np.median(np.hypot(*(poses[ends] - poses)[moved, :2].T) / chords[moved]))


def size_to_keep(refined: Matrix, live: Matrix, legs: Matrix) -> float:
    """The factor that gives the `refined` poses the `live` ones' size, if the wheels cannot tell
    the two sizes apart; or else one. Within their noise, a change is as likely to do harm."""
    ours, theirs = (
        (poses[:, :2] - poses[:, :2].mean(axis=0)) @ [1, 1j] for poses in (refined, live)
    )
    factor = float(abs(np.vdot(ours, theirs)) / max(np.vdot(ours, ours).real, 1e-12))
    precision = float(np.linalg.norm(legs[::3, MOTION] * legs[::3, WHITENER]))
    return factor if abs(factor - 1) < min(SIZE_GATE / max(precision, 1.0), MOST_KEPT) else 1.0


def rejection_reason(
    refined: Matrix, live: Matrix, steps: Matrix, residuals: Vector, lens: Vector
) -> str:
    """Why the `refined` poses are not to be believed, or nothing.

    The bearings' `residuals` and the `lens` terms are in deviations.
    """
    if not (np.isfinite(refined).all() and np.isfinite(residuals).all()):
        return "its numbers overflowed"
    size, live_size = (size_against_wheels(poses, steps) for poses in (refined, live))
    if abs(size - 1) > abs(live_size - 1) + SIZE_TOLERANCE:
        return (
            f"its path is {size:.2f} times as long as the wheels', and the live one {live_size:.2f}"
        )
    outliers = np.count_nonzero(np.abs(residuals) > OUTLIER)
    if outliers > MOST_OUTLIERS * len(residuals):
        return f"{outliers / len(residuals):.0%} of the bearings contradict it"
    if np.abs(lens).max() > CALIBRATION_GATE:
        return "it needs a lens that is far from the configured one"
    return ""
