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
    large_picture_px: int = 200_000  # a larger one is searched at half its width, to save time
    mask_margin_px: int = 8  # along the edge of a lens's view, where a window would reach beyond it

    # Corners
    min_corner_gradient: float = 1.1  # grey levels per pixel, in the weakest direction: over noise
    edge_share: float = 0.04  # of the larger eigenvalue, which noise on an edge lends the smaller
    min_roundness: float = 0.08  # about the ratio of a template's eigenvalues: less is an edge

    # Tracking
    coarse_window_px: int = 8  # small for speed, since the fine fit follows
    coarsest_width_px: int = 40  # of the pyramid: five windows, and less would hold no detail
    max_correction_px: float = 2.5  # from the coarse position to the fine: more is another corner
    align_iterations: int = 8  # bounds the time of a template that does not converge
    align_tolerance_px: float = 0.03  # well under a measurement's 0.12 px of unmodelled error
    warp_sigma: float = 0.04  # of a template's unforeseen change in a frame: an 8 cm step at 2 m
    max_track_dissimilarity: float = 0.2  # a correlation of 0.9; less suggests an occlusion
    renewal_stretch: float = 1.45  # either way, before a new template: late, since each adds drift

    # Disparity
    min_disparity_px: float = -0.5  # infinity is at zero, give or take
    max_disparity_share: float = 0.16  # of the width: bounds the search, and so the least depth
    search_radius_px: int = 4  # 9 by 9: enough texture to be unique, and little slant
    min_search_correlation: float = 0.8  # looser than tracking's, since this search fits no slant
    uniqueness_ratio: float = 2.0  # of the two best peaks' 1 - correlation: less is a repetition
    disparity_gradient_sigma: float = 0.08  # px per px: a wall at 45°, twelve baselines away
    disparity_iterations: int = 6  # bounds the time; it starts within about a pixel
    disparity_tolerance_px: float = 0.02  # a third of a disparity's unmodelled error

    # Herath's depth filter, on 3 by 3 cells round a feature
    cell_spacing_px: int = 2  # so that the cells cover about the template
    cell_radius_px: int = 2  # 5 by 5: small enough to lie on one side of a depth edge
    max_cell_sigma_px: float = 0.3  # beyond it a cell's noise would pass for a depth edge
    max_depth_deviation_m: float = 0.2  # the paper's bound
    noise_disparity_px: float = 0.3  # far away, a smaller deviation is noise whatever its metres

    # Finding a stored landmark again
    min_descriptor_correlation: float = 0.6  # loose, since it only proposes pairs for KLT to test
    candidates_per_feature: int = 2  # the best may be a look-alike; each costs an alignment
    max_template_dissimilarity: float = 0.15  # stricter than tracking, since many warps are tried
    stored_warp_sigma: float = 0.15  # wider than `warp_sigma`, since the slant is only guessed
    max_scale_change: float = 2.2  # that a template can bridge: at 2, it still finds two thirds
    max_stretch: float = 2.6  # a little more along one axis, for a slanted wall
    same_warp: float = 0.12  # a nearer one is within `stored_warp_sigma`, so it is not tried
    # Spaced so that the alignment can bridge the gaps; a steeper wall shows too little.
    wall_slants_deg: tuple[float, ...] = (-65, -40, 0, 40, 65)  # from facing both views
    max_verified_landmarks: int = 60  # bounds the time of a verification
    # Wider than a track's, since a stored template is seen from another place.
    rematch_sigmas_px: tuple[float, float, float] = (0.7, 0.7, 0.3)  # column, row, disparity

    # Aligning the rows of the two pictures
    row_cells: int = 150  # each of which gives a corner: enough where only a few match
    row_min_corners: int = 20  # so that a robust line through their offsets survives false ones
    row_first_frames: int = 4  # that are all measured, so that an offset is corrected at once
    row_period_frames: int = 20  # from then on: a head seldom shifts, and measuring costs time
    row_memory: float = 0.9  # of the information outlasts a measurement: ten, so a knock is learnt
    row_sigma_px: float = 0.3  # of an inlier: about twice a tracked row's error
    min_row_offset_px: float = 0.2  # that is corrected: less is not worth resampling the picture
    row_knock_px: float = 0.7  # a view that is further from the offset replaces it: over any noise
    max_row_offset_px: float = 6.0  # half a template: more needs a new calibration
    epipolar_memory: float = 0.98  # longer than `row_memory`, since it measures smaller errors

    # SIFT
    sift_points: int = 400  # the strongest, so that a dim room gives as many as a bright one
    sift_contrast: float = 0.012  # OpenCV's `contrastThreshold`: under its 0.04, for dim rooms
    sift_edge_ratio: float = 10.0  # the largest ratio of a point's two curvatures: Lowe's value
    sift_row_tolerance_px: float = 1.2  # between the pictures: the error of two detections
    sift_size_ratio: float = 1.4  # half an octave, since both eyes are equally far from a point
    sift_max_disparity_share: float = 0.2  # of the width: more would admit more false pairs
    sift_max_distance: float = 300.0  # between descriptors that are 512 long: a correlation of 0.83
    sift_distance_ratio: float = 0.8  # to the next best, as in Lowe's test
    sift_max_dissimilarity: float = 0.3  # of the two patches: loose, as the descriptors also agree
    sift_max_sigma_px: float = 0.4  # of a refined disparity: more is no better than the detections
    sift_max_correction_px: float = 2.0  # by refining: further, it has found another match
    # The deviations of column, row and disparity: the least, and per pixel of the patch's own.
    sift_min_sigmas_px: tuple[float, float, float] = (0.07, 0.1, 0.02)
    sift_sigma_gains: tuple[float, float, float] = (2.0, 0.6, 1.0)

    @cached_property
    def rematch_variances(self) -> Vector:
        """Of a measurement through a stored template."""
        return np.array(self.rematch_sigmas_px) ** 2


PARAMETERS = StereoVisionParameters()
