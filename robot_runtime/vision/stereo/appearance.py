"""How a landmark looked, and finding it again from somewhere else."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, kernel
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.vision.stereo.corners import BORDER
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import SIDE, Field, cut, sample, upright
from robot_runtime.vision.stereo.tracks import (
    FEATURE,
    StereoFrame,
    TrackedFeatures,
    measurements_of,
)

Appearances = NDArray[Any]  # rows with the fields of LOOK
GRID = 7
APPEARANCE = np.dtype(
    [
        ("template", np.uint8, (SIDE, SIDE)),
        ("descriptor", np.float32, GRID * GRID),  # its surroundings at a fixed size in metres
        ("ray", np.float32, 4),  # in the camera that saw it
        ("disparity_gradient", np.float32, 2),  # of its disparity
        ("map_from_camera", np.float32, (3, 3)),
    ]
)

OUTLINE_STEP = 0.15  # pixels between samples per pixel of disparity
LEAST_OUTLINE_LIKENESS, CANDIDATES = 0.6, 2
SHAPE_GIVE = 0.15
MOST_GROWTH, MOST_STRETCH = 2.2, 2.6
MOST_CHECKED = 60
SAME_SHAPE = 0.12
SLANTS = np.radians([-65, -40, 0, 40, 65])  # of the walls that are tried, from facing both views


def appearances_of(
    eyes: StereoFrame, camera: StereoCamera, features: TrackedFeatures, map_from_camera: Matrix
) -> Appearances:
    measurements, looks = measurements_of(features), np.zeros(len(features), APPEARANCE)
    looks["template"] = cut(eyes.left, measurements).round()
    looks["descriptor"], looks["ray"] = (
        _outlines(eyes.left, measurements),
        camera.rays(measurements),
    )
    looks["disparity_gradient"], looks["map_from_camera"] = (
        features["surface"][:, 1:],
        map_from_camera[:3, :3],
    )
    return looks


def check_appearances(looks: Appearances) -> None:
    """Refuse those of a saved map that no camera can have given."""
    if not (looks["ray"][:, 3] > 1e-6).all():
        raise InputError("its table landmarks.ray makes no sense")


def matchable(
    camera: StereoCamera,
    rays: NDArray[Any],
    expected: Matrix,
    shape: tuple[int, ...],
    margin: float,
) -> NDArray[np.bool_]:
    """Which looks are expected within `margin` of the picture, at a size that KLT can bridge."""
    then, half = rays[:, 3] * camera.focal * camera.baseline, np.array(shape[::-1]) / 2
    sized = (expected[:, 2] < MOST_GROWTH * then) & (then < MOST_GROWTH * expected[:, 2])
    return np.asarray(sized & (np.abs(expected[:, :2] - half) < half + margin).all(axis=1))


def best_for_verification(
    camera: StereoCamera, rays: NDArray[Any], expected: Matrix, shape: tuple[int, ...]
) -> Indices:
    """The looks to put a pose to proof by. One seen at its own size is surely behind no wall."""
    shown = np.flatnonzero(matchable(camera, rays, expected, shape, -BORDER))
    growth = expected[shown, 2] / (rays[shown, 3] * camera.focal * camera.baseline)
    return shown[np.argsort(np.abs(np.log(growth)), kind="stable")[:MOST_CHECKED]]


def candidate_matches(
    eyes: StereoFrame,
    features: TrackedFeatures,
    outlines: NDArray[np.float32],
    allowed: NDArray[np.bool_] | None,
) -> tuple[Indices, Indices]:
    """For each feature, the few outlines most like its own: pairs of feature and outline.

    `allowed` has a row for each feature.
    """
    likeness = _outlines(eyes.left, measurements_of(features)) @ outlines.T
    if allowed is not None:
        likeness[~allowed] = -1
    everyone, pairs = np.arange(len(features)), []
    for _ in range(CANDIDATES):
        best = likeness.argmax(axis=1)
        pairs.append(
            np.stack([everyone, best])[:, likeness[everyone, best] > LEAST_OUTLINE_LIKENESS]
        )
        likeness[everyone, best] = -1
    chosen, rows = np.hstack(pairs)
    return chosen, rows


def align_templates(
    eyes: StereoFrame,
    camera: StereoCamera,
    looks: Appearances,
    targets: Matrix,
    map_from_camera: Matrix | None,
) -> tuple[TrackedFeatures, Indices]:
    """Put each look's KLT window at its target measurement. Returns those found, and their rows.

    The window is warped for the change of view. That depends on the surface's slant, which a
    short baseline tells badly, so other slants are tried as well. Without `map_from_camera`
    each is taken to be seen from the side that it was seen from.
    """
    features, growth = np.zeros(len(looks), FEATURE), targets[:, 2] / looks["ray"][:, 3]
    growth /= camera.focal * camera.baseline
    features["placement"], features["template"] = upright(targets[:, :2]), looks["template"]
    features["surface"] = np.column_stack([targets[:, 2], looks["disparity_gradient"]])
    if map_from_camera is None:
        shapes = growth[:, None, None] * np.array([[[1.0, 0, 0, 1]]])
    else:
        shapes = growth[:, None, None] * _shapes(camera, looks, targets, map_from_camera[:3, :3])
    sizes = shapes[..., 0] * shapes[..., 3] - shapes[..., 1] * shapes[..., 2]
    longest = np.abs(shapes).max(axis=2)
    worth = (longest < MOST_STRETCH) & (sizes * MOST_STRETCH > longest) & (shapes[..., 0] > 0)
    worth[:, 1:] &= np.abs(shapes[:, 1:] - shapes[:, :1]).max(axis=2) > SAME_SHAPE
    rows, slants = np.nonzero(worth)
    features = features[rows]
    features["placement"][:, 2:] = shapes[rows, slants]
    unlike = eyes.align(features, SHAPE_GIVE)
    order = np.argsort(unlike, kind="stable")[
        : (unlike < PARAMETERS.max_template_dissimilarity).sum()
    ]
    best = order[np.unique(rows[order], return_index=True)[1]]
    features, rows = features[best], rows[best]
    matched = eyes.match(features)
    return features[matched], rows[matched]


def _shapes(
    camera: StereoCamera, looks: Appearances, targets: Matrix, map_from_camera: Matrix
) -> Stack:
    """For each look and each slant, the warp of its window, but for the change of distance."""
    turns = looks["map_from_camera"].astype(np.float64)
    old, new = looks["ray"].astype(np.float64), camera.rays(targets)[:, :3]
    measured = np.column_stack([old[:, 3], -looks["disparity_gradient"] / camera.baseline])
    measured[:, 0] -= (measured[:, 1:] * old[:, 1:3]).sum(axis=1)
    old_in_map, new_in_map = np.einsum("nij,nj->ni", turns, old[:, :3]), new @ map_from_camera.T
    headings = [np.exp(1j * np.arctan2(ray[:, 1], ray[:, 0])) for ray in (old_in_map, new_in_map)]
    walls = np.angle(headings[0] + headings[1])[:, None] + SLANTS
    normals = np.zeros((len(looks), 2 + len(SLANTS), 3))  # as measured, level, then the walls
    normals[:, 0], normals[:, 1, 2] = np.einsum("nij,nj->ni", turns, measured), 1.0
    normals[:, 2:, 0], normals[:, 2:, 1] = np.cos(walls), np.sin(walls)
    facing = normals @ old_in_map[:, :, None]
    # A step across or down the old picture moves the point along the surface, by this.
    lean = normals @ turns[:, :, 1:] / np.where(np.abs(facing) < 1e-6, 1e-6, facing)
    along = turns[:, None, :, 1:] - old_in_map[:, None, :, None] * lean[:, :, None, :]
    seen = map_from_camera.T @ along
    shapes = seen[:, :, 1:] - new[:, None, 1:, None] * seen[:, :, :1]
    return np.asarray(shapes.reshape(len(looks), 2 + len(SLANTS), 4))


@kernel
def _outlines(field: Field, measurements: Matrix) -> Field:
    """Of unit length, or zero where the picture ends too near."""
    side = 2 * GRID + 1
    results = np.zeros((measurements.shape[0], GRID * GRID), np.float32)
    placement, values = np.zeros(6), np.empty(side * side, np.float32)
    for index in range(measurements.shape[0]):
        placement[0], placement[1] = measurements[index, 0], measurements[index, 1]
        placement[2] = placement[5] = OUTLINE_STEP * measurements[index, 2]
        if not sample(field, placement, GRID, values):
            continue
        outline, mean, energy = results[index], 0.0, 1e-9
        for cell in range(outline.size):
            corner = 2 * (cell // GRID * side + cell % GRID)
            for near in range(9):
                outline[cell] += values[corner + near // 3 * side + near % 3]
            mean += outline[cell] / outline.size
        for value in outline:
            energy += (value - mean) ** 2
        for cell in range(outline.size):
            outline[cell] = (outline[cell] - mean) / energy**0.5
    return results
