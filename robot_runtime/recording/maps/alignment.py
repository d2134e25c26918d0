"""Re-expresses a saved map in the frame of the site, from points that are known in both."""

import cmath
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.maps import LARGEST_COORDINATE
from robot_runtime.errors import InputError
from robot_runtime.estimation.grid.resampling import resampled
from robot_runtime.geometry.site_frame import Floats, SiteFrame
from robot_runtime.pipelines.outputs import SavedMap
from robot_runtime.recording.maps.grid_file import GridStore, picture_beside, read_grid
from robot_runtime.recording.maps.map_file import unpack_map
from robot_runtime.recording.maps.map_store import MapStore, naming, read_map

LEAST_SPREAD_M = 1.0  # between the two farthest points: nearer ones give no usable direction
TOLERANCE_M = 0.15  # of a residual: parking on a mark, and the error of a pose
TOLERANCE_SHARE = 0.02  # of the distance from the points' centre: the error of the wheels' scale
LARGEST_SCALE_ERROR = 0.1  # of a metric map. More is a mistake of units, and not of the wheels.
LARGEST_UNIT = 20.0  # metres in the unit of a scale-free map, and its inverse

Points = NDArray[np.complex128]


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    """The best fit of the map's points to the site's."""

    new_from_old: SiteFrame
    residuals: Floats  # metres, for each point
    tolerances: Floats
    distance_ratio: float  # of the site's distances to the map's

    @property
    def fits(self) -> bool:
        return bool((self.residuals <= self.tolerances).all())


def open_map(path: Path) -> SavedMap:
    if (content := read_map(path)) is None:
        raise InputError(f"{path} does not exist. Name a map, such as a replay's map.msgpack.")
    with naming(path):
        return unpack_map(content, None)


def align(
    saved: SavedMap, on_map: Floats, on_site: Floats, fit_scale: bool, tolerance: float | None
) -> Alignment:
    """The points are rows of x and y. A scale-free map always has its scale fitted.

    Raises InputError for points that do not fit, with their residuals.
    """
    if len(on_map) < 2:
        raise InputError("a map is aligned by two known points or more: add a --point.")
    if not (np.abs([on_map, on_site]) <= LARGEST_COORDINATE).all():
        raise InputError(f"coordinates must be metres, within {LARGEST_COORDINATE:,.0f}.")
    scale_free = bool(np.any(saved.tables.get("scale_free", False)))
    old, new = (np.asarray(each @ [1, 1j], np.complex128) for each in (on_map, on_site))
    least_old = LEAST_SPREAD_M / LARGEST_UNIT if scale_free else LEAST_SPREAD_M / 2
    if _spread(new) < LEAST_SPREAD_M or _spread(old) < least_old:
        raise InputError(
            f"the points lie within {LEAST_SPREAD_M:g} m, which gives no direction. "
            "Choose points at opposite ends of the map."
        )
    fit_scale |= scale_free
    alignment = _fitted(old, new, fit_scale, tolerance)
    scale = alignment.new_from_old.scale * saved.site_from_map.scale
    limit = LARGEST_UNIT if scale_free else 1 + LARGEST_SCALE_ERROR
    if alignment.fits and 1 / limit <= scale <= limit:
        return alignment
    residuals = ", ".join(f"{each:.2f}" for each in alignment.residuals)
    raise InputError(
        f"the points do not fit the map: their residuals are {residuals} m, and the site's "
        f"distances are {alignment.distance_ratio:.3f} times the map's. "
        f"{_cure(old, new, alignment, fit_scale, tolerance)}"
    )


def write_aligned(source: Path, saved: SavedMap, new_from_old: SiteFrame, out: Path) -> list[str]:
    """Write the map and its grid as new files, and never over any. Returns what to tell."""
    picture, grids = picture_beside(source), GridStore(out)
    for path in (out, grids.picture, grids.picture.with_suffix(".yaml")):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and is never replaced. Choose another --out.")
    aligned = replace(
        saved,
        landmarks=new_from_old.landmarks(saved.landmarks),
        site_from_map=new_from_old.after(saved.site_from_map),
    )
    grid, store = read_grid(picture), MapStore(out, saved.pipeline)
    try:
        store.claim()
        if grid:  # first, so that a failure leaves no map that lacks its grid
            grids.save(resampled(grid, new_from_old))
        store.save(aligned)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}. Choose another --out.") from error
    finally:
        store.release()
    if grid:
        return [f"wrote {out} and {grids.picture}"]
    left = f"{picture} is damaged or edited, so the new map has no grid"
    return [f"wrote {out}", *[left] * picture.exists()]


def _fitted(old: Points, new: Points, fit_scale: bool, tolerance: float | None) -> Alignment:
    """By least squares, in which a turn and a scale are one complex factor."""
    old_arms, new_arms = old - old.mean(), new - new.mean()
    ratio = float(np.linalg.norm(new_arms) / np.linalg.norm(old_arms))
    similarity = complex(np.vdot(old_arms, new_arms) / np.vdot(old_arms, old_arms))
    scale, yaw = abs(similarity) if fit_scale else 1.0, cmath.phase(similarity)
    factor = cmath.rect(scale, yaw)
    shift = complex(new.mean() - factor * old.mean())
    tolerances = TOLERANCE_M + TOLERANCE_SHARE * np.abs(new_arms)
    if tolerance is not None:
        tolerances[:] = tolerance
    residuals = np.abs(factor * old_arms - new_arms)
    return Alignment(SiteFrame(shift.real, shift.imag, yaw, scale), residuals, tolerances, ratio)


def _cure(
    old: Points, new: Points, alignment: Alignment, fit_scale: bool, tolerance: float | None
) -> str:
    """The simplest mistake that explains the residual."""
    if alignment.fits or _fitted(old, new, True, tolerance).fits:
        if abs(alignment.distance_ratio - 1) < LARGEST_SCALE_ERROR and not fit_scale:
            return "Check the points. If the wheels' scale is that far off, add --fit-scale."
        return "Check the points, and that all are in metres."
    if _fitted(old, new.conj(), fit_scale, tolerance).fits:
        return "Their mirror image fits: y must point to the left of x, seen from above."
    for index in range(len(old) if len(old) > 3 else 0):
        others = np.delete(old, index), np.delete(new, index)
        if _spread(others[0]) > 0 and _fitted(*others, fit_scale, tolerance).fits:
            return f"The others fit without point {index + 1}: check that one."
    return "Check the points, or raise --tolerance if the map is that far off."


def _spread(points: Points) -> float:
    return float(np.abs(points[:, None] - points).max())
