"""The tuned numbers of the stereo front ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Parameters, Vector


@dataclass(frozen=True, eq=False)
class StereoVisionParameters(Parameters):
    """A dissimilarity is 0 for the same pattern, and 2 for unrelated ones."""

    # Pictures
    smoothing_sigma_px: float = 0.8  # hides aliasing, and the bias of interpolation
    grey_noise: float = 4.0  # of a template's pixel, allowing for correlated neighbours
    large_picture_px: int = 200_000  # a larger picture is searched at half its width
    mask_margin_px: int = 8  # along the edge of a lens's view, where a window would reach beyond it

    # Corners
    min_corner_gradient: float = 1.1  # grey levels per pixel, in the window's weakest direction
    edge_share: float = 0.04  # of the larger eigenvalue, which noise on an edge lends the smaller
    min_roundness: float = 0.08  # about the ratio of a template's two eigenvalues

    # Tracking
    coarse_window_px: int = 8
    coarsest_width_px: int = 40  # of the pyramid
    max_correction_px: float = 2.5  # from the coarse position to the fine one
    align_iterations: int = 8
    align_tolerance_px: float = 0.03
    warp_sigma: float = 0.04  # of a template's unforeseen change of shape between two frames
    max_track_dissimilarity: float = 0.2
    renewal_stretch: float = 1.45  # either way, at which a template is cut afresh

    # Disparity
    min_disparity_px: float = -0.5  # infinity is at zero, give or take
    max_disparity_share: float = 0.16  # of the picture's width
    search_radius_px: int = 4
    min_search_correlation: float = 0.8
    uniqueness_ratio: float = 2.0  # of the next best peak's 1 - correlation to the best one's
    disparity_gradient_sigma: float = 0.08
    disparity_iterations: int = 6
    disparity_tolerance_px: float = 0.02

    # Herath's depth filter, on 3 by 3 cells round a feature
    cell_spacing_px: int = 2
    cell_radius_px: int = 2
    max_cell_sigma_px: float = 0.3  # beyond which a cell's disparity is unknown
    max_depth_deviation_m: float = 0.2  # the paper's bound
    noise_disparity_px: float = 0.3  # far away, a smaller deviation is noise whatever its metres

    # Finding a stored landmark again
    min_descriptor_correlation: float = 0.6
    candidates_per_feature: int = 2
    max_template_dissimilarity: float = 0.15
    stored_warp_sigma: float = 0.15
    max_scale_change: float = 2.2  # that a template can bridge
    max_stretch: float = 2.6
    same_warp: float = 0.12  # a warp that differs less from the measured one is not tried
    wall_slants_deg: tuple[float, ...] = (-65, -40, 0, 40, 65)  # from facing both views
    max_verified_landmarks: int = 60
    rematch_sigmas_px: tuple[float, float, float] = (0.7, 0.7, 0.3)  # column, row, disparity

    # Aligning the rows of the two pictures
    row_cells: int = 150  # each of which gives a corner
    row_min_corners: int = 20
    row_first_frames: int = 4  # that are all measured
    row_period_frames: int = 20  # from then on
    row_memory: float = 0.9  # the share of the information that outlasts a measurement
    row_sigma_px: float = 0.3  # of an inlier
    min_row_offset_px: float = 0.2  # that is corrected
    max_row_offset_px: float = 6.0

    # SIFT
    sift_points: int = 400  # the strongest, so that a dim room gives as many as a bright one
    sift_contrast: float = 0.012  # OpenCV's `contrastThreshold`
    sift_edge_ratio: float = 10.0  # the largest ratio of a point's two curvatures
    sift_row_tolerance_px: float = 1.2  # between the two pictures
    sift_size_ratio: float = 1.4
    sift_max_disparity_share: float = 0.2  # of the picture's width
    sift_max_distance: float = 300.0  # between descriptors that are 512 long
    sift_distance_ratio: float = 0.8  # to the next best, as in Lowe's test
    sift_max_dissimilarity: float = 0.3  # of the left and right patches
    sift_max_sigma_px: float = 0.4  # of a refined disparity
    sift_max_correction_px: float = 2.0  # by which refining may move it
    # The deviations of column, row and disparity: the least, and per pixel of the patch's own.
    sift_min_sigmas_px: tuple[float, float, float] = (0.07, 0.1, 0.02)
    sift_sigma_gains: tuple[float, float, float] = (2.0, 0.6, 1.0)

    @cached_property
    def rematch_variances(self) -> Vector:
        """Of a measurement through a stored template."""
        return np.array(self.rematch_sigmas_px) ** 2


PARAMETERS = StereoVisionParameters()
