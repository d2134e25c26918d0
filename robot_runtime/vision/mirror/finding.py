"""Finds the mirror in a picture, with no settings.

Circles about the mirror's axis (its rim, its holder, the lens's reflection) are found from their
edges. The rim is the one that has the scene's detail inside it and none outside. The edge of a
round floor is such a circle too, but the walls go on beyond it.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.mirror.panorama import Ring

Floats = NDArray[np.float64]
Grey = NDArray[np.float32]

WORKING_SIZE = 400  # pixels across the picture's shorter side
SMALLEST_RIM = 0.2  # of the shorter side
MOST_VOTERS = 5000
CANDIDATE_CENTRES = 4
SECTOR = 2.5  # pixels of arc: any texture has an edge every ten pixels, but not every few
LEAST_SUPPORT = 0.5  # of the part of a circle that lies in the frame
LEAST_IN_FRAME = 0.3
IN_CORNERS = 0.12  # of a circle that shows only in the corners, all of it, with darkness beyond
ALIGNED = math.cos(math.radians(12))  # an edge's normal against the radius
USABLE = 0.985  # of the rim's radius
INSIDE, OUTSIDE = np.linspace(0.85, 0.97, 8), np.linspace(1.03, 1.12, 8)  # of a circle's radius
# The light beyond a circle against that within it, after the square root. Real rims have 0 to 0.5.
LIT, AS_BRIGHT = 0.55, 0.8
BROKEN, WHOLE = 0.75, 0.95  # support
UPRIGHTS_BEYOND = 3.0  # edges, more than run along the radius by chance


@dataclass(frozen=True, slots=True)
class _Circle:
    centre: Floats
    radius: float
    support: float


def find_mirror(image: NDArray[np.uint8]) -> Ring | None:
    """The mirror's centre and usable ring, or None if the picture shows no mirror."""
    if min(image.shape) < 100 or max(image.shape) > 4 * min(image.shape):
        return None
    grey, scale = _lifted(image)
    points, normals = _edges(grey)
    centres, circles = _voted_centres(points, normals, grey.shape), []
    # The edge of a round floor may win all of the first votes.
    for batch in (centres[:CANDIDATE_CENTRES], centres[CANDIDATE_CENTRES:]):
        circles += [c for each in batch for c in _circles_about(each, points, normals, grey)]
        large = [circle for circle in circles if circle.radius > SMALLEST_RIM * WORKING_SIZE]
        rims = [each for each in large if not _is_in_scene(grey, each, large, points, normals)]
        if rims or not large:
            break
    if not rims:
        return None
    rim = max(rims, key=lambda circle: _rim_score(grey, circle))
    hubs = [
        circle
        for circle in circles
        if circle.radius < 0.5 * rim.radius
        and math.dist(circle.centre, rim.centre) < 0.06 * rim.radius
    ]
    inner = _inner_radius(grey, rim, hubs)
    column, row = (rim.centre + 0.5) / scale - 0.5
    radii = (math.ceil(inner / scale), math.floor(USABLE * rim.radius / scale))
    return Ring((round(float(column), 2), round(float(row), 2)), radii)


def rim_in_doubt(image: NDArray[np.uint8], ring: Ring) -> bool:
    """Whether the picture is lit beyond the ring, as it is beyond a floor's edge."""
    grey, scale = _lifted(image)
    centre = (np.array(ring.centre) + 0.5) * scale - 0.5
    return _light_beyond(grey, centre, ring.radii[1] * scale / USABLE) > LIT


def _lifted(image: NDArray[np.uint8]) -> tuple[Grey, float]:
    """At the working size, and its scale."""
    scale = WORKING_SIZE / min(image.shape)
    small = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    # The square root lifts the edges in the dark parts, where a rim often runs.
    lifted = np.sqrt(small.astype(np.float32) / max(int(small.max()), 40))
    return np.asarray(cv2.GaussianBlur(lifted, (0, 0), 1), np.float32), scale


def _edges(grey: Grey) -> tuple[Floats, Floats]:
    across, down = cv2.Sobel(grey, cv2.CV_32F, 1, 0), cv2.Sobel(grey, cv2.CV_32F, 0, 1)
    as_shorts = [(1000 * gradient).astype(np.int16) for gradient in (across, down)]
    rows, columns = np.nonzero(cv2.Canny(as_shorts[0], as_shorts[1], 40, 90, L2gradient=True))
    normals = np.column_stack([across[rows, columns], down[rows, columns]]).astype(np.float64)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.column_stack([columns, rows]).astype(np.float64), normals


def _voted_centres(points: Floats, normals: Floats, shape: tuple[int, ...]) -> list[Floats]:
    """Every edge votes along its normal; concentric circles agree on one place."""
    votes = np.zeros(shape[0] * shape[1])
    size, every = np.array(shape[::-1]), len(points) // MOST_VOTERS + 1
    points, normals = points[::every], normals[::every]
    for reach in np.array_split(np.arange(-0.8 * WORKING_SIZE, 0.8 * WORKING_SIZE, 1.5), 16):
        cells = np.rint(points[:, None] + reach[:, None] * normals[:, None]).astype(int)
        cells = cells[(np.abs(cells / size - 0.5) < 0.3).all(axis=2)]
        votes += np.bincount(cells[:, 1] * shape[1] + cells[:, 0], minlength=votes.size)
    smooth = cv2.GaussianBlur(votes.reshape(shape), (0, 0), 2)
    rows, columns = np.nonzero((smooth == cv2.dilate(smooth, np.ones((9, 9)))) & (smooth > 0))
    best = np.argsort(-smooth[rows, columns], kind="stable")[: 4 * CANDIDATE_CENTRES]
    return list(np.column_stack([columns[best], rows[best]]).astype(np.float64))


def _radial(centre: Floats, points: Floats, normals: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Each edge's distance from `centre`, and whether it runs along a circle about it."""
    rays = points - centre
    distances = np.hypot(rays[:, 0], rays[:, 1])
    return distances, np.abs((rays * normals).sum(axis=1)) > ALIGNED * distances


def _circles_about(centre: Floats, points: Floats, normals: Floats, grey: Grey) -> list[_Circle]:
    distances, aligned = _radial(centre, points, normals)
    counts = np.bincount(distances[aligned].astype(int), minlength=WORKING_SIZE)
    density = np.convolve(counts, np.hanning(7), "same") / np.sqrt(np.arange(len(counts)) + 10)
    peaks = np.flatnonzero((density > np.roll(density, 1)) & (density >= np.roll(density, -1)))
    circles = []
    for radius in sorted(peaks[peaks > 10], key=lambda peak: -density[peak])[:12]:
        near = aligned & (np.abs(distances - radius) < 14)
        circle = _fit(centre, radius + 0.5, points[near], normals[near], grey)
        if circle is not None and circle.support > LEAST_SUPPORT:
            circles.append(circle)
    return circles


def _fit(
    centre: Floats, radius: float, points: Floats, normals: Floats, grey: Grey
) -> _Circle | None:
    """Least squares in a narrowing band, on the edges that face the way most of them do."""
    for band in (4.0, 3.0, 3.0, 2.0, 2.0, 1.5, 1.5):
        distances, aligned = _radial(centre, points, normals)
        near = aligned & (np.abs(distances - radius) < band)
        outward = ((points - centre) * normals).sum(axis=1) > 0
        near &= outward == (2 * (near & outward).sum() > near.sum())
        if near.sum() < 20:
            return None
        rays = (points[near] - centre) / distances[near, None]
        design = np.column_stack([rays, np.ones(len(rays))])
        step = np.linalg.lstsq(design, distances[near] - radius, rcond=None)[0]
        centre, radius = centre + step[:2], radius + float(step[2])
        if not 8 < radius < 2 * WORKING_SIZE:  # a straight edge fits a circle of any size
            return None
    count = max(int(math.tau * radius / SECTOR), 12)
    sectors = (np.arctan2(rays[:, 1], rays[:, 0]) % math.tau * count / math.tau).astype(int)
    in_frame = _around(centre, np.array([radius]), grey.shape, count)[2].sum()
    if in_frame < IN_CORNERS * count:
        return None
    circle = _Circle(centre, radius, min(len(np.unique(sectors)) / int(in_frame), 1.0))
    if in_frame >= LEAST_IN_FRAME * count:
        return circle
    return circle if circle.support > BROKEN and _light_beyond(grey, centre, radius) < LIT else None


def _around(
    centre: Floats, radii: Floats, shape: tuple[int, ...], count: int
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.bool_]]:
    """Columns and rows on circles, and which of them lie in the frame."""
    angles = (np.arange(count) + 0.5) * math.tau / count
    columns = (centre[0] + radii[:, None] * np.cos(angles)).astype(np.float32)
    rows = (centre[1] + radii[:, None] * np.sin(angles)).astype(np.float32)
    inside = (columns > 1) & (columns < shape[1] - 2) & (rows > 1) & (rows < shape[0] - 2)
    return columns, rows, inside


def _detail(grey: Grey, centre: Floats, radii: Floats) -> Floats:
    """How much the picture changes around each circle. Parts of the camera hardly do."""
    columns, rows, inside = _around(centre, radii, grey.shape, 240)
    values = cv2.remap(grey, columns, rows, cv2.INTER_LINEAR)
    both = inside & np.roll(inside, 1, axis=1)
    change = np.abs(values - np.roll(values, 1, axis=1)) * both
    return np.asarray(change.sum(axis=1) / np.maximum(both.sum(axis=1), 1), np.float64)


def _light_beyond(grey: Grey, centre: Floats, radius: float) -> float:
    """As a share of that within."""
    levels = []
    for shares in (INSIDE, OUTSIDE):
        columns, rows, in_frame = _around(centre, radius * shares, grey.shape, 240)
        values = cv2.remap(grey, columns, rows, cv2.INTER_LINEAR)[in_frame]
        levels.append(float(np.median(values)) if values.size else 0.0)
    return levels[1] / max(levels[0], 1e-3)


def _is_in_scene(
    grey: Grey, circle: _Circle, others: list[_Circle], points: Floats, normals: Floats
) -> bool:
    """Whether the scene goes on beyond it. A mirror's struts do too, but its rim is whole."""
    if (light := _light_beyond(grey, circle.centre, circle.radius)) < LIT:
        return False
    if light > AS_BRIGHT and circle.support < BROKEN:
        return True
    around = [
        other
        for other in others
        if math.dist(other.centre, circle.centre) + OUTSIDE[-1] * circle.radius < other.radius
    ]
    if not around and circle.support >= WHOLE:
        return False
    # Upright edges point at the mirror's axis, which need not be over the middle of the floor.
    outer = max(around, key=lambda other: other.support, default=circle)
    rays, distances = points - outer.centre, np.hypot(*(points - circle.centre).T)
    reach = INSIDE[-1] * outer.radius if around else 1.5 * circle.radius
    depth = reach - OUTSIDE[0] * circle.radius
    beyond = (distances > OUTSIDE[0] * circle.radius) & (np.hypot(*rays.T) < reach)
    sines = np.abs((rays * normals).sum(axis=1))[beyond] / np.hypot(*rays[beyond].T).clip(1)
    upright, slanting = (sines < 0.15).sum(), ((sines > 0.3) & (sines < 0.45)).sum()
    return bool(upright - slanting > UPRIGHTS_BEYOND * depth)


def _rim_score(grey: Grey, circle: _Circle) -> float:
    inside = _detail(grey, circle.centre, circle.radius * INSIDE).mean()
    outside = _detail(grey, circle.centre, circle.radius * OUTSIDE).mean()
    return float(circle.support**2 * max(inside - outside, 1e-4))


def _inner_radius(grey: Grey, rim: _Circle, hubs: list[_Circle]) -> float:
    """Past the camera's own reflection: its outline if that shows, else where detail begins."""
    outlines = [hub.radius + math.dist(hub.centre, rim.centre) for hub in hubs]
    if not outlines:
        radii = rim.radius * np.linspace(0.1, 0.9, 81)
        detail = _detail(grey, rim.centre, radii)
        begins = radii[np.argmax(detail > 0.3 * np.median(detail[40:]))]
        outlines = [min(float(begins), 0.4 * rim.radius)]
    return max(0.15 * rim.radius, *outlines) + 0.015 * rim.radius
