"""Any camera in the runtime's two models: the mirror's, and that of an eye of a stereo head."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.cameras.models import Camera, Floats, distorted, flattened

HUB = 0.15  # of the outer radius: a mirror shows only the camera there
BEYOND = 1.25  # of the outer radius: a ring that is not known may reach so far
OUTSIDE_WEIGHT = 0.02  # enough to keep the model sane where the ring is not thought to be
WIDEST_EYE = math.radians(65)  # from the axis; a rectified picture has no use for more
THINNING = 3


@dataclass(frozen=True, slots=True, eq=False)
class Converted:
    """`settings` is a table of the configuration. It is `misses_deg` off at each of `pixels`."""

    camera: Camera
    settings: dict[str, Any]
    pixels: Floats
    misses_deg: Floats

    @property
    def worst_deg(self) -> float:
        return float(self.misses_deg.max(initial=0.0))


class _Samples:
    """Some of a camera's rays, and how a miss in pixels there becomes an angle."""

    def __init__(self, camera: Camera, chosen: NDArray[np.bool_]) -> None:
        chosen = chosen & camera.in_frame
        if chosen.any(axis=1).sum() < 4:
            raise ValueError("next to none of the ring lies in the calibrated picture")
        # Every ring keeps some of its directions, since a fit is worst at the ring's very edge.
        chosen &= np.indices(chosen.shape).sum(axis=0) % THINNING == 0
        angles, distances = camera.angles, camera.distances
        outward = (camera.pixels - camera.centre) / distances[..., None]
        radial = np.gradient(angles, axis=0) / np.gradient(distances, axis=0)
        around = outward[..., ::-1] * (-1, 1) * (np.sin(angles) / distances)[..., None]
        self._slopes = np.degrees(np.stack([outward * radial[..., None], around], 2))[chosen]
        self._scale = np.array([1.0, camera.aspect])
        self.rays, self.pixels = camera.rays[chosen], camera.pixels[chosen]
        self.distances = distances[chosen]
        self.target = self.degrees((self.pixels - camera.centre) / self._scale)

    def degrees(self, offsets: Floats) -> Floats:
        """Linear, so that the difference of two is the angle between their rays."""
        return np.asarray(np.einsum("nij,nj->ni", self._slopes, offsets * self._scale))


def as_mirror(camera: Camera, radii: tuple[float, float] | None = None) -> Converted:
    """The `[omni]` settings that miss least, at worst, within the ring."""
    pixels, misses = np.empty((0, 2)), np.empty(0)
    if camera.exact and len(camera.exact[2]) == 4:
        xi, focal, distortion = camera.exact
    else:
        known = radii or camera.radii
        rim = min(camera.size) / 2 if camera.view_deg > 150 else math.hypot(*camera.size) / 2
        rim = min(rim, float(camera.distances.max()))
        inner, outer = known or (HUB * rim, rim)
        samples = _Samples(camera, camera.distances <= outer * (1.02 if known else BEYOND))
        inside = (samples.distances >= inner - 1) & (samples.distances <= outer + 1)
        if inside.sum() < 20:
            raise ValueError("next to none of the ring lies in the calibrated picture")
        xi, focal, distortion, misses = _fit_mirror(samples, inside)
        pixels, misses = samples.pixels[inside], misses[inside]
    settings = mirror_settings(camera.centre, xi, focal, camera.aspect, distortion)
    if camera.radii and not radii:
        settings["radii"] = list(camera.radii)
    return Converted(camera, settings, pixels, misses)


def mirror_settings(
    centre: Any, xi: float, focal: float, aspect: float, distortion: Any
) -> dict[str, Any]:
    return {
        "centre": rounded(centre, 3),
        "xi": rounded(xi, 7),
        "focal": rounded(focal, 4),
        "aspect": rounded(aspect, 7),
        "distortion": rounded(distortion, 8),
    }


def lens_settings(focal: Any, centre: Any, distortion: Any) -> dict[str, Any]:
    return {
        "focal": rounded(focal, 4),
        "centre": rounded(centre, 3),
        "distortion": rounded(distortion, 8),
    }


def rounded(values: Any, digits: int) -> Any:
    """Plain numbers, and never a negative zero."""
    return (np.round(np.asarray(values, np.float64), digits) + 0.0).tolist()


def _fit_mirror(
    samples: _Samples, inside: NDArray[np.bool_]
) -> tuple[float, float, tuple[float, ...], Floats]:
    """For a given xi the rest is linear, so xi is searched for on ever finer grids."""
    lowest = float(samples.rays[:, 2].min())
    least, most = max(0.0, 0.02 - lowest), min(5.0, 0.98 / max(-lowest, 1e-9))

    def solve(xi: float) -> tuple[float, float, Floats, Floats]:
        flat = flattened(samples.rays, xi)
        terms = [flat, *(distorted(flat, unit) - flat for unit in np.eye(4))]
        design = np.stack([samples.degrees(term) for term in terms], axis=2)
        importance = np.where(inside, 1.0, OUTSIDE_WEIGHT)
        weights = importance**2
        for _ in range(6):  # Lawson's reweighting leads from least squares to the least worst
            weighted = (design * weights[:, None, None]).reshape(-1, 5).T
            normal = weighted @ design.reshape(-1, 5)
            found = np.linalg.lstsq(normal, weighted @ samples.target.ravel(), rcond=1e-15)[0]
            misses = np.linalg.norm(design @ found - samples.target, axis=1)
            weights = weights * (importance * misses + 1e-9)
            weights /= weights.max()
        square = (flat**2).sum(axis=1)
        unfolded = (found[0] + 3 * found[1] * square + 5 * found[2] * square**2 > 0).all()
        sound = unfolded and np.abs(found[1:]).max() < 100 * found[0]
        return float((importance * misses).max()) if sound else math.inf, xi, found, misses

    grid = np.expm1(np.linspace(math.log1p(least), math.log1p(most), 41))
    for _ in range(4):
        tried = [solve(xi) for xi in grid]
        best = int(np.argmin([cost for cost, *_ in tried]))
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 9)
    cost, xi, found, misses = tried[best]
    if cost == math.inf:
        raise ValueError("no camera of the unified model is like it")
    return xi, found[0], tuple(np.round(found[1:] / found[0], 6)), misses


def as_eye(camera: Camera) -> Converted:
    """A `[stereo.raw]` lens, over what a rectified picture shows."""
    pixels, misses = np.empty((0, 2)), np.empty(0)
    if camera.exact and camera.exact[0] == 0:
        _, focal, distortion = camera.exact
    else:
        from scipy.optimize import least_squares

        focal = float((camera.distances[0] / camera.angles[0]).mean())
        widest = min(WIDEST_EYE, math.atan(0.55 * math.hypot(*camera.size) / focal))
        samples = _Samples(camera, camera.angles <= widest)
        flat = flattened(samples.rays, 0.0)

        def missed(guess: Floats) -> Floats:
            return samples.degrees(guess[0] * distorted(flat, guess[1:])) - samples.target

        # A denominator with no negative term has no pole. The small pull settles what cancels.
        found = least_squares(
            lambda guess: np.append(missed(guess), 1e-3 * guess[1:]),
            [focal, 0, 0, 0, 0, 0, 0.3, 0.01, 0.001],
            bounds=([-np.inf] * 6 + [0] * 3, np.inf),
            x_scale="jac",
            max_nfev=60,
        ).x
        focal, distortion = found[0], tuple(found[1:])
        pixels, misses = samples.pixels, np.linalg.norm(missed(found), axis=1)
    settings = lens_settings((focal, focal * camera.aspect), camera.centre, distortion)
    return Converted(camera, settings, pixels, misses)
