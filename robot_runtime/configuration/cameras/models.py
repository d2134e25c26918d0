"""The camera models of other tools, each as a fan of rays and the pixels at which they land.

Axes are along the columns, along the rows, and towards what the centre of the picture shows.
A constructor raises ValueError for numbers that describe no camera.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Size = tuple[int, int]  # width, height

AROUND = (np.arange(24) + 0.5) * math.tau / 24
ANGLES = np.radians(np.arange(0.25, 150, 0.5))  # from the axis


@dataclass(frozen=True, slots=True, eq=False)
class Camera:
    """`rays` and `pixels` are by angle from the axis, and then by direction about it."""

    model: str
    size: Size
    centre: tuple[float, float]
    aspect: float
    rays: Floats
    pixels: Floats
    # xi, the focal length along the columns, and OpenCV's distortion, if they say all there is.
    exact: tuple[float, float, tuple[float, ...]] | None = None
    radii: tuple[float, float] | None = None
    camera_from_rig: Floats | None = None  # 4 by 4, in the file's unit of length
    remark: str | None = None

    @property
    def angles(self) -> Floats:
        return np.asarray(np.arccos(self.rays[..., 2].clip(-1, 1)))

    @property
    def distances(self) -> Floats:
        return np.asarray(np.linalg.norm(self.pixels - self.centre, axis=-1))

    @property
    def in_frame(self) -> NDArray[np.bool_]:
        return np.asarray(((self.pixels >= 0) & (self.pixels <= self.size)).all(axis=-1))

    @property
    def view_deg(self) -> float:
        """The whole width of the view, along the picture's longer side."""
        return 2 * math.degrees(self.angles[self.distances <= max(self.size) / 2].max())


def distorted(flat: Floats, distortion: Sequence[float] | Floats) -> Floats:
    """OpenCV's k1, k2, p1, p2, k3 to k6 and s1 to s4, or the first few of them."""
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = (*distortion, *[0.0] * 12)[:12]
    x, y = flat[..., 0], flat[..., 1]
    square = x * x + y * y
    gain = 1 + square * (k1 + square * (k2 + square * k3))
    gain /= 1 + square * (k4 + square * (k5 + square * k6))
    across = gain * x + 2 * p1 * x * y + p2 * (square + 2 * x * x) + square * (s1 + s2 * square)
    down = gain * y + 2 * p2 * x * y + p1 * (square + 2 * y * y) + square * (s3 + s4 * square)
    return np.stack([across, down], axis=-1)


def flattened(rays: Floats, xi: float) -> Floats:
    """The unified model's first step, for rays of any length. With no xi, a pinhole's."""
    heights = rays[..., 2:] + xi * np.linalg.norm(rays, axis=-1, keepdims=True)
    return np.asarray(rays[..., :2] / np.maximum(heights, 1e-6))


def unified(matrix: Sequence[float], xi: float, distortion: Sequence[float], size: Size) -> Camera:
    """`matrix` is both focal lengths, the centre and perhaps the skew, here and below."""
    if xi < 0:
        raise ValueError(f"xi is {xi:g}, but cannot be negative")
    if len(distortion) not in (0, 4, 5, 8, 12, 14) or any(distortion[12:]):
        raise ValueError("the distortion must be 4, 5, 8 or 12 numbers, from k1, k2, p1, p2 on")
    length = next(n for n in (4, 5, 8, 12) if not any(distortion[n:]))
    terms = (*distortion, 0.0, 0.0, 0.0, 0.0)[:length]
    exact = None if any(matrix[4:]) or length == 12 else (xi, matrix[0], terms)

    def bend(rays: Floats) -> Floats:
        return np.where(rays[..., 2:] + xi > 0.01, distorted(flattened(rays, xi), terms), np.nan)

    return _projected("unified" if xi else "pinhole", matrix, size, bend, exact)


def equidistant(matrix: Sequence[float], terms: Sequence[float], size: Size) -> Camera:
    """Kannala and Brandt's model, which is OpenCV's `fisheye`."""
    if len(terms) < 4 or any(terms[4:]):
        raise ValueError("the equidistant model's distortion must be 4 numbers")
    radii = ANGLES * np.polyval([*terms[3::-1], 1.0], ANGLES**2)
    return _radial("equidistant", matrix, size, radii)


def double_sphere(matrix: Sequence[float], xi: float, alpha: float, size: Size) -> Camera:
    across, along = np.sin(ANGLES), np.cos(ANGLES) + xi
    heights = alpha * np.hypot(across, along) + (1 - alpha) * along
    return _radial("double sphere", matrix, size, across / np.maximum(heights, 1e-9))


def extended_unified(matrix: Sequence[float], alpha: float, beta: float, size: Size) -> Camera:
    if beta <= 0:
        raise ValueError(f"beta is {beta:g}, but must be positive")
    across, along = np.sin(ANGLES), np.cos(ANGLES)
    heights = alpha * np.hypot(math.sqrt(beta) * across, along) + (1 - alpha) * along
    return _radial("extended unified", matrix, size, across / np.maximum(heights, 1e-9))


def field_of_view(matrix: Sequence[float], width: float, size: Size) -> Camera:
    """Devernay and Faugeras's model."""
    if abs(width) < 1e-6:
        return unified(matrix, 0.0, (), size)
    radii = np.arctan2(2 * math.tan(width / 2) * np.sin(ANGLES), np.cos(ANGLES)) / width
    return _radial("field of view", matrix, size, radii)


def polynomial(
    terms: Sequence[float], centre: Sequence[float], affine: Floats, size: Size
) -> Camera:
    """Scaramuzza's model. `affine` takes the ideal column and row to the true ones."""
    if not terms or terms[0] == 0:
        raise ValueError("the polynomial's first coefficient cannot be zero")
    if np.abs(affine - np.eye(2)).max() > 0.4:
        raise ValueError("the affine parameters must be near 1, 0 and 0")
    radii = (np.arange(300) + 0.5) * math.hypot(*size) / 600
    # Versions of the toolbox differ in which way the axis points.
    angles = np.arctan2(radii, math.copysign(1, terms[0]) * np.polyval(terms[::-1], radii))
    kept = _rising(angles) & (angles < ANGLES[-1])
    pixels = np.array(centre) + _fan(radii[kept]) @ affine.T
    aspect, rays = float(affine[1, 1] / affine[0, 0]), _rays(angles[kept])
    return _checked(Camera("polynomial", size, (centre[0], centre[1]), aspect, rays, pixels))


def pinhole_numbers(k: Sequence[float]) -> tuple[float, ...]:
    """The constructors' `matrix`, from OpenCV's, which is flat and has 3 or 4 columns."""
    columns = len(k) // 3
    return k[0], k[columns + 1], k[2], k[columns + 2], k[1]


def _radial(model: str, matrix: Sequence[float], size: Size, radii: Floats) -> Camera:
    return _projected(model, matrix, size, lambda _: _fan(radii), None)


def _projected(
    model: str,
    matrix: Sequence[float],
    size: Size,
    bend: Callable[[Floats], Floats],
    exact: tuple[float, float, tuple[float, ...]] | None,
) -> Camera:
    across, down, column, row, skew = (*matrix, 0.0)[:5]
    if min(across, down) <= 0:
        raise ValueError("a focal length is not positive, as in a camera never calibrated")
    rays = _rays(ANGLES)
    with np.errstate(all="ignore"):
        offsets = bend(rays) @ np.array([[across, 0.0], [skew, down]])
        distances = np.linalg.norm(offsets, axis=-1).mean(axis=1)
    kept = _rising(distances) & (distances < math.hypot(*size))
    pixels = offsets[kept] + (column, row)
    return _checked(Camera(model, size, (column, row), down / across, rays[kept], pixels, exact))


def _checked(camera: Camera) -> Camera:
    (width, height), (column, row) = camera.size, camera.centre
    if not (0 < column < width and 0 < row < height):
        raise ValueError(
            f"the centre, {column:g}, {row:g}, is outside the {width}x{height} picture"
        )
    if camera.in_frame.all(axis=1).sum() < 4 or camera.distances.max() < 0.1 * min(camera.size):
        raise ValueError("its numbers give rays to next to none of the picture")
    return camera


def _rising(values: Floats) -> NDArray[np.bool_]:
    """Far enough out a polynomial turns back, and from there on it means nothing."""
    return np.logical_and.accumulate(np.diff(values, prepend=0) > 0)


def _fan(radii: Floats) -> Floats:
    return np.asarray(radii[:, None, None] * np.column_stack([np.cos(AROUND), np.sin(AROUND)]))


def _rays(angles: Floats) -> Floats:
    return np.dstack([_fan(np.sin(angles)), np.outer(np.cos(angles), np.ones(len(AROUND)))])
