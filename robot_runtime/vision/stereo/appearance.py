"""A landmark's appearance, and finding the landmark again from another viewpoint."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, kernel
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.vision.stereo.corners import BORDER
from robot_runtime.vision.stereo.disparity import BY_COLUMN
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.patches import PIXEL, SIDE, WARP, Field, cut, sample, upright
from robot_runtime.vision.stereo.tracks import (
    FEATURE,
    StereoFrame,
    TrackedFeatures,
    measurements_of,
)

Appearances = NDArray[Any]  # rows with the fields of APPEARANCE
# These define a descriptor, which saved maps hold.
GRID = 7  # cells across
SAMPLE_SPACING = 0.15  # pixels per pixel of disparity, which is a fixed size in metres
APPEARANCE = np.dtype(
    [
        ("template", np.uint8, (SIDE, SIDE)),
        ("descriptor", np.float32, GRID * GRID),  # the surroundings, coarse and normalised
        ("ray", np.float32, 4),  # homogeneous, in the camera that observed it
        ("disparity_gradient", np.float32, 2),
        ("map_from_camera", np.float32, (3, 3)),
    ]
)

_INVERSE_DEPTH = 3  # of a ray
_DISPARITY = 2  # of a measurement


def appearances_of(
    frame: StereoFrame, camera: StereoCamera, features: TrackedFeatures, map_from_camera: Matrix
) -> Appearances:
    measurements = measurements_of(features)
    appearances = np.zeros(len(features), APPEARANCE)
    appearances["template"] = cut(frame.left, measurements).round()
    appearances["descriptor"] = _descriptors(frame.left, measurements)
    appearances["ray"] = camera.rays(measurements)
    appearances["disparity_gradient"] = features["surface"][:, BY_COLUMN:]
    appearances["map_from_camera"] = map_from_camera[:3, :3]
    return appearances


def viewpoints_of(points: Matrix, appearances: Appearances) -> Matrix:
    """Where the camera was when it saw each of these landmarks."""
    in_camera = appearances["ray"][:, :3] / appearances["ray"][:, 3:]
    return np.asarray(points - np.einsum("nij,nj->ni", appearances["map_from_camera"], in_camera))


def check_appearances(appearances: Appearances) -> None:
    """Refuse a saved map's appearances if a ray has no positive depth."""
    if not (appearances["ray"][:, _INVERSE_DEPTH] > 1e-6).all():
        raise InputError("its table landmarks.ray makes no sense")


def matchable(
    camera: StereoCamera,
    rays: NDArray[Any],
    expected: Matrix,
    shape: tuple[int, ...],
    margin: float,
) -> NDArray[np.bool_]:
    """Which landmarks are expected within `margin` of the picture, at a size KLT can bridge."""
    then = rays[:, _INVERSE_DEPTH] * camera.focal * camera.baseline  # as a disparity
    now = expected[:, _DISPARITY]
    sized = (now < PARAMETERS.max_scale_change * then) & (then < PARAMETERS.max_scale_change * now)
    half = np.array(shape[::-1]) / 2
    return np.asarray(sized & (np.abs(expected[:, PIXEL] - half) < half + margin).all(axis=1))


def best_for_verification(
    camera: StereoCamera, rays: NDArray[Any], expected: Matrix, shape: tuple[int, ...]
) -> Indices:
    """The landmarks that best verify a pose. One at its stored size is unlikely to be occluded."""
    visible = np.flatnonzero(matchable(camera, rays, expected, shape, -BORDER))
    growth = expected[visible, _DISPARITY] / (
        rays[visible, _INVERSE_DEPTH] * camera.focal * camera.baseline
    )
    return visible[
        np.argsort(np.abs(np.log(growth)), kind="stable")[: PARAMETERS.max_verified_landmarks]
    ]


def candidate_matches(
    frame: StereoFrame,
    features: TrackedFeatures,
    descriptors: NDArray[np.float32],
    allowed: NDArray[np.bool_] | None,
) -> tuple[Indices, Indices]:
    """For each feature, the few descriptors most like its own: pairs of feature and descriptor.

    `allowed` has a row for each feature.
    """
    correlation = _descriptors(frame.left, measurements_of(features)) @ descriptors.T
    if allowed is not None:
        correlation[~allowed] = -1
    indices = np.arange(len(features))
    pairs = []
    for _ in range(PARAMETERS.candidates_per_feature):
        best = correlation.argmax(axis=1)
        alike = correlation[indices, best] > PARAMETERS.min_descriptor_correlation
        pairs.append(np.stack([indices, best])[:, alike])
        correlation[indices, best] = -1
    chosen, rows = np.hstack(pairs)
    return chosen, rows


def align_templates(
    frame: StereoFrame,
    camera: StereoCamera,
    appearances: Appearances,
    targets: Matrix,
    map_from_camera: Matrix | None,
) -> tuple[TrackedFeatures, Indices]:
    """Align each stored template near its target. Returns the features found, and their rows.

    The warp for the change of view depends on the surface's slant, which a short baseline
    measures badly, so other slants are tried too. Without `map_from_camera` the viewing
    direction is taken to be unchanged.
    """
    growth = targets[:, _DISPARITY] / appearances["ray"][:, _INVERSE_DEPTH]
    growth /= camera.focal * camera.baseline
    features = np.zeros(len(appearances), FEATURE)
    features["placement"] = upright(targets[:, PIXEL])
    features["template"] = appearances["template"]
    features["surface"] = np.column_stack(
        [targets[:, _DISPARITY], appearances["disparity_gradient"]]
    )
    if map_from_camera is None:
        warps = growth[:, None, None] * np.array([[[1.0, 0, 0, 1]]])
    else:
        warps = growth[:, None, None] * _warps(
            camera, appearances, targets, map_from_camera[:3, :3]
        )
    rows, slants = np.nonzero(_worth_trying(warps))
    features = features[rows]
    features["placement"][:, WARP] = warps[rows, slants]
    dissimilarity = frame.align(features, PARAMETERS.stored_warp_sigma)
    order = np.argsort(dissimilarity, kind="stable")[
        : (dissimilarity < PARAMETERS.max_template_dissimilarity).sum()
    ]
    best = order[np.unique(rows[order], return_index=True)[1]]
    features, rows = features[best], rows[best]
    matched = frame.match(features)
    return features[matched], rows[matched]


def _worth_trying(warps: Stack) -> NDArray[np.bool_]:
    """Warps that neither mirror nor stretch too far, and that differ from the measured one."""
    determinants = warps[..., 0] * warps[..., 3] - warps[..., 1] * warps[..., 2]
    longest = np.abs(warps).max(axis=2)
    usable = (longest < PARAMETERS.max_stretch) & (determinants * PARAMETERS.max_stretch > longest)
    usable &= warps[..., 0] > 0
    usable[:, 1:] &= np.abs(warps[:, 1:] - warps[:, :1]).max(axis=2) > PARAMETERS.same_warp
    return np.asarray(usable)


def _warps(
    camera: StereoCamera, appearances: Appearances, targets: Matrix, map_from_camera: Matrix
) -> Stack:
    """For each landmark and each slant, the template's warp, but for the change of distance."""
    map_from_old = appearances["map_from_camera"].astype(np.float64)
    old, new = appearances["ray"].astype(np.float64), camera.rays(targets)[:, :3]
    measured = np.column_stack(
        [old[:, _INVERSE_DEPTH], -appearances["disparity_gradient"] / camera.baseline]
    )
    measured[:, 0] -= (measured[:, 1:] * old[:, 1:3]).sum(axis=1)
    old_in_map = np.einsum("nij,nj->ni", map_from_old, old[:, :3])
    new_in_map = new @ map_from_camera.T
    headings = [np.exp(1j * np.arctan2(ray[:, 1], ray[:, 0])) for ray in (old_in_map, new_in_map)]
    walls = np.angle(headings[0] + headings[1])[:, None] + np.radians(PARAMETERS.wall_slants_deg)
    normals = np.zeros((len(appearances), 2 + walls.shape[1], 3))  # as measured, level, the walls
    normals[:, 0] = np.einsum("nij,nj->ni", map_from_old, measured)
    normals[:, 1, 2] = 1.0
    normals[:, 2:, 0], normals[:, 2:, 1] = np.cos(walls), np.sin(walls)
    facing = normals @ old_in_map[:, :, None]
    # `along`: how a step across or down the old picture moves the point on the surface.
    lean = normals @ map_from_old[:, :, 1:] / np.where(np.abs(facing) < 1e-6, 1e-6, facing)
    along = map_from_old[:, None, :, 1:] - old_in_map[:, None, :, None] * lean[:, :, None, :]
    in_camera = map_from_camera.T @ along
    warps = in_camera[:, :, 1:] - new[:, None, 1:, None] * in_camera[:, :, :1]
    return np.asarray(warps.reshape(*normals.shape[:2], 4))


@kernel
def _descriptors(field: Field, measurements: Matrix) -> Field:
    """Box-filtered greys with zero mean and unit length, or all zero near the picture's edge."""
    side = 2 * GRID + 1
    results = np.zeros((measurements.shape[0], GRID * GRID), np.float32)
    placement, values = np.zeros(6), np.empty(side * side, np.float32)
    for index in range(measurements.shape[0]):
        placement[0], placement[1] = measurements[index, 0], measurements[index, 1]
        placement[2] = placement[5] = SAMPLE_SPACING * measurements[index, _DISPARITY]
        if not sample(field, placement, GRID, values):
            continue
        descriptor = results[index]
        mean, energy = 0.0, 1e-9
        for cell in range(descriptor.size):
            corner = 2 * (cell // GRID * side + cell % GRID)
            for near in range(9):
                descriptor[cell] += values[corner + near // 3 * side + near % 3]
            mean += descriptor[cell] / descriptor.size
        for value in descriptor:
            energy += (value - mean) ** 2
        for cell in range(descriptor.size):
            descriptor[cell] = (descriptor[cell] - mean) / energy**0.5
    return results
