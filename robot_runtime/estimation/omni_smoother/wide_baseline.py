"""The lengths and scales that the window's depths give to views which no tracks connect."""

from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, seen_from
from robot_runtime.estimation.omni.pose_solver import baseline_length, two_view_pose
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.window import OmniWindow
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance
from robot_runtime.geometry.two_views import TwoViews

MEDIAN_SIGMA_PER_MAD = 1.85  # a median's sigma, times √n, over the median absolute deviation


class ScaleRatio(NamedTuple):
    """A place's units in one of the window's."""

    ratio: float
    log_variance: float


def scale_ratio(
    points: Rows,
    rays: Matrix,
    place_from_camera: Matrix,
    window: OmniWindow,
    window_from_camera: Matrix,
) -> ScaleRatio | None:
    """From a place's `points`, which the camera observes along `rays`. None if too few of them
    have a depth in both the place and the window."""
    in_window = _inverse_depths(window, window_from_camera, rays)
    in_place = points["inverse_depth"]
    shared = (in_window > 0) & (points["sigma"] < PARAMETERS.depth_relative_sigma * in_place)
    if shared.sum() < PARAMETERS.min_depths_for_scale:
        return None
    ranges = np.linalg.norm(points["ray"] - in_place[:, None] * place_from_camera[:3, 3], axis=1)
    log_ratios = np.log((in_window * ranges)[shared] / in_place[shared])
    median = float(np.median(log_ratios))
    sigma = MEDIAN_SIGMA_PER_MAD * float(np.median(np.abs(log_ratios - median)))
    sigma = max(sigma, PARAMETERS.min_scale_sigma)
    return ScaleRatio(float(np.exp(median)), sigma**2 / len(log_ratios))


def two_view_motion(
    views: TwoViews,
    first_rays: Matrix,
    second_rays: Matrix,
    window: OmniWindow,
    window_from_first: Matrix,
    predicted_length: float,
) -> UncertainPose:
    """first_from_second. If too few of the rays have a depth in the window, the length is the
    predicted one, with a wide variance."""
    inverse_depths = _inverse_depths(window, window_from_first, first_rays)
    known = inverse_depths > 0
    if known.sum() >= PARAMETERS.min_depths_for_length or not views.direction.any():
        length = baseline_length(
            views, first_rays[known], inverse_depths[known], second_rays[known]
        )
        length_sigma = PARAMETERS.two_view_length_error * abs(length)
    else:
        length = predicted_length
        length_sigma = 2 * predicted_length + 1
    rotation_sigma = PARAMETERS.two_view_sigma_rad / np.sqrt(len(first_rays))
    across = (2 * rotation_sigma * length) ** 2 + PARAMETERS.two_view_sigma_m**2
    covariance = np.diag([across] * 3 + [rotation_sigma**2] * 3)
    direction = views.direction @ views.first_from_second
    covariance[:3, :3] += length_sigma**2 * np.outer(direction, direction)
    return with_covariance(two_view_pose(views, length), covariance)


def _inverse_depths(window: OmniWindow, window_from_camera: Matrix, rays: Matrix) -> Vector:
    """Of the window's landmark along each ray, or zero where there is none with a known depth."""
    if not len(window.table):
        return np.zeros(len(rays))
    directions, factors = seen_from(window.table, window_from_camera[:3, 3])
    cosines = rays @ (directions @ window_from_camera[:3, :3]).T
    rows = cosines.argmax(axis=1)
    inverse_depths = window.table[rows, INVERSE_DEPTH]
    known = window.landmarks["sigma"][rows] < PARAMETERS.depth_relative_sigma * inverse_depths
    aligned = cosines.max(axis=1) > np.cos(PARAMETERS.same_point_rad)
    return np.where(known & aligned, inverse_depths * factors[rows], 0.0)
