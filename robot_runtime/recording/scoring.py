"""Errors against ground truth."""

from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from robot_runtime.errors import InputError
from robot_runtime.recording.truth import Truth, truth_rows

Floats = NDArray[np.float64]

LONGEST_GAP = 0.5  # s in the truth across which it is still interpolated
PAIRED_WITHIN = 0.01  # s, as in evo
_RULE = (
    f"A pose needs a row within {PAIRED_WITHIN:g} s, or one on each side with at most "
    f"{LONGEST_GAP:g} s between them"
)


def read_truth(truth: Truth) -> Floats:
    """Rows of time, x, y, unwrapped yaw and z."""
    poses = np.fromiter(chain.from_iterable(truth_rows(truth)), np.float64).reshape(-1, 8)
    table = np.column_stack([track_of(poses), poses[:, 3]])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < 2:
        name = truth if isinstance(truth, Path) else "the ground truth"
        raise InputError(f"{name} holds fewer than two poses. Mend or remove it.")
    table = table[np.argsort(table[:, 0], kind="stable")]
    table[:, 3] = np.unwrap(table[:, 3])
    return np.asarray(table)


def track_of(poses: Floats) -> Floats:
    """Rows of time, x, y, yaw from those of a TUM trajectory."""
    x, y, z, w = poses[:, 4:8].T
    yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return np.column_stack([poses[:, :3], yaw])


def truth_at(times: Floats, truth: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """Which stamps the truth covers, and its x, y and yaw at those."""
    after = np.searchsorted(truth[:, 0], times).clip(1, len(truth) - 1)
    covered = (times >= truth[0, 0]) & (times <= truth[-1, 0])
    since, until = times - truth[after - 1, 0], truth[after, 0] - times
    gaps = truth[after, 0] - truth[after - 1, 0]
    covered &= (gaps <= LONGEST_GAP) | (np.minimum(since, until) <= PAIRED_WITHIN)
    poses = [np.interp(times[covered], truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)]
    return covered, np.column_stack(poses)


def alignment(track: Floats, truth: Floats) -> tuple[Floats, Floats]:
    """The rotation and shift, truth_from_map, that best fit rows of time, x, y to the truth."""
    covered, true = truth_at(track[:, 0], truth)
    if not covered.any():
        raise InputError(_uncovered(track[:, 0], truth[:, 0]))
    ours, theirs = track[covered, 1:3] @ [1, 1j], true[:, :2] @ [1, 1j]
    angle = np.angle(np.vdot(ours - ours.mean(), theirs - theirs.mean()))
    shift = theirs.mean() - np.exp(1j * angle) * ours.mean()
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return rotation, np.array([shift.real, shift.imag])


def coverage(times: Floats, truth: Floats) -> list[str]:
    """A clause if some of the poses, stamped `times`, are not scored."""
    if not (unscored := int((~truth_at(times, truth)[0]).sum())):
        return []
    return [f"for the score: {unscored} of {len(times)} poses, where there is no truth. {_RULE}"]


def _uncovered(times: Floats, true_times: Floats) -> str:
    if not len(times):
        return "there are no poses."
    start, end = true_times[[0, -1]]
    if times.max() < start or times.min() > end:
        return (
            f"the ground truth runs from {start:.1f} to {end:.1f} s, and covers none of the poses, "
            f"from {times.min():.1f} to {times.max():.1f} s. Stamp both on one clock."
        )
    return (
        f"the ground truth's rows are {np.median(np.diff(true_times)):.2f} s apart, and it covers "
        f"none of the poses. {_RULE}. Give it more often, or at the frames' stamps."
    )


def position_error(track: Floats, truth: Floats) -> float:
    """The position RMSE of rows of time, x, y after rigid alignment."""
    rotation, shift = alignment(track, truth)
    covered, true = truth_at(track[:, 0], truth)
    errors = track[covered, 1:3] @ rotation.T + shift - true[:, :2]
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def spatial_error(poses: Floats, truth: Floats, scaled: bool = False) -> float:
    """The position RMSE of rows of time, x, y, z after alignment in space, `scaled` or rigid."""
    covered, true = truth_positions(poses[:, 0], truth)
    return float(np.sqrt((_distances(poses[covered, 1:4], true, scaled) ** 2).mean()))


def evo_errors(poses: Floats, truth: Floats, scaled: bool = False) -> Floats:
    """The distances that `evo_ape --align` sums up, for rows of time, x, y, z.

    It pairs each stamp of the shorter trajectory with the other's nearest, and interpolates none.
    """
    ours, theirs = poses[:, :4], truth[:, [0, 1, 2, 4]]
    short, long = (ours, theirs) if len(theirs) >= len(ours) else (theirs, ours)
    after = np.searchsorted(long[:, 0], short[:, 0], side="right").clip(1, len(long) - 1)
    nearest = after - (short[:, 0] - long[after - 1, 0] <= long[after, 0] - short[:, 0])
    paired = np.abs(long[nearest, 0] - short[:, 0]) <= PAIRED_WITHIN
    pairs = short[paired, 1:], long[nearest[paired], 1:]
    ours, theirs = pairs if short is ours else pairs[::-1]
    return _distances(ours, theirs, scaled) if len(ours) >= 3 else np.empty(0)


def truth_positions(times: Floats, truth: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """Which stamps the truth covers, and its x, y and z at those."""
    covered, true = truth_at(times, truth)
    heights = truth[:, 4] if truth.shape[1] > 4 else np.zeros(len(truth))
    return covered, np.column_stack([true[:, :2], np.interp(times[covered], truth[:, 0], heights)])


def rigid_fit(points: Floats, onto: Floats, scaled: bool) -> tuple[Floats, Floats]:
    """Umeyama's: the rotation, times a scale if `scaled`, and the shift."""
    ours, theirs = points - points.mean(0), onto - onto.mean(0)
    left, sizes, right = np.linalg.svd(theirs.T @ ours)
    signs = np.array([1.0, 1.0, np.linalg.det(left @ right)])
    scale = sizes @ signs / max((ours**2).sum(), 1e-18) if scaled else 1.0
    turn = scale * (left * signs @ right)
    return turn, onto.mean(0) - turn @ points.mean(0)


def _distances(ours: Floats, theirs: Floats, scaled: bool) -> Floats:
    turn, shift = rigid_fit(ours, theirs, scaled)
    return np.asarray(np.linalg.norm(ours @ turn.T + shift - theirs, axis=1))


def fitted_unit(track: Floats, truth: Floats) -> float:
    """Metres per unit for scale-free rows of time, x, y, by how far they reach from the start."""
    covered, true = truth_at(track[:, 0], truth)
    ours, theirs = np.hypot(*track[covered, 1:3].T), np.hypot(*(true[:, :2] - truth[0, 1:3]).T)
    return float((ours @ theirs + 1e-2) / (ours @ ours + 1e-2))  # 1 for a robot that stays


def pose_nees(track: Floats, covariances: Floats, truth: Floats) -> Floats:
    """NEES per degree of freedom for rows of time, x, y, yaw, in the frame of the first truth.

    Nothing is fitted: 1 is an honest covariance, more is over-confidence.
    """
    covered, errors = pose_errors(track, truth)
    return normalised_squares(errors, covariances[covered])


def pose_errors(track: Floats, truth: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """Which rows the truth covers, and their errors in x, y and yaw, as `pose_nees` takes them."""
    covered, true = truth_at(track[:, 0], truth)
    start = truth[0, 1:]
    places = (true[:, :2] - start[:2]) @ [1, 1j] * np.exp(-1j * start[2])
    errors = track[covered, 1:4] - np.column_stack(
        [places.real, places.imag, true[:, 2] - start[2]]
    )
    errors[:, 2] = (errors[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return covered, errors


def normalised_squares(errors: Floats, covariances: Floats) -> Floats:
    weighted = np.linalg.solve(covariances, errors[:, :, None])[:, :, 0]
    return np.asarray((errors * weighted).sum(axis=1) / 3)
