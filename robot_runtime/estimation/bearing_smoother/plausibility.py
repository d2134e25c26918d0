"""Checks a refined path against the wheels and the bearings' residuals, beside the live one."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.bearing_smoother.gauge import centred
from robot_runtime.estimation.bearing_smoother.increments import MOTION, WHITENER, YAW, X, Y
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS


def scale_against_wheels(poses: Matrix, steps: Matrix) -> float:
    """The median ratio of the path's chords to the wheels', so that a passing slip is ignored.

    `steps` are the wheels' x, y and yaw from each of the `poses` to the next.
    """
    headings = np.cumsum(steps[:, YAW]) - steps[:, YAW]
    positions = np.append(0, np.cumsum(steps[:, :2] @ [1, 1j] * np.exp(1j * headings)))
    driven = np.append(0, np.cumsum(np.hypot(steps[:, X], steps[:, Y])))
    ends = driven.searchsorted(driven + PARAMETERS.chord_m).clip(max=len(driven) - 1)
    chords = np.abs(positions[ends] - positions)
    moved = (chords > PARAMETERS.chord_m / 2) & (np.diff(driven, prepend=-1.0) > 0)
    if not moved.any():
        return 1.0
    return float(np.median(np.hypot(*(poses[ends] - poses)[moved, :2].T) / chords[moved]))


def scale_to_keep(refined: Matrix, live: Matrix, increments: Matrix) -> float:
    """The factor that gives the `refined` poses the `live` ones' scale, if the wheels cannot tell
    the two scales apart; or else one. Within their noise, a change is as likely to do harm."""
    ours, theirs = centred(refined), centred(live)
    factor = float(abs(np.vdot(ours, theirs))) / max(float(np.vdot(ours, ours).real), 1e-12)
    forward = increments[X::3]
    inverse_sigma = float(np.linalg.norm(forward[:, MOTION] * forward[:, WHITENER + X]))
    gate = PARAMETERS.scale_gate_sigmas / max(inverse_sigma, 1.0)
    return factor if abs(factor - 1) < min(gate, PARAMETERS.max_kept_scale_change) else 1.0


def rejection_reason(
    refined: Matrix, live: Matrix, steps: Matrix, residuals: Vector, bias: Vector
) -> str:
    """Why the `refined` poses are not to be believed, or nothing.

    The bearings' `residuals` and the camera's `bias` are in sigmas.
    """
    if not (np.isfinite(refined).all() and np.isfinite(residuals).all()):
        return "its numbers overflowed"
    ours, theirs = scale_against_wheels(refined, steps), scale_against_wheels(live, steps)
    if abs(ours - 1) > abs(theirs - 1) + PARAMETERS.scale_tolerance:
        return f"its path is {ours:.2f} times as long as the wheels', and the live one {theirs:.2f}"
    outliers = np.count_nonzero(np.abs(residuals) > PARAMETERS.outlier_sigmas)
    if outliers > PARAMETERS.max_outlier_share * len(residuals):
        return f"{outliers / len(residuals):.0%} of the bearings contradict it"
    if np.abs(bias).max() > PARAMETERS.bias_gate_sigmas:
        return "it needs a lens that is far from the configured one"
    return ""
