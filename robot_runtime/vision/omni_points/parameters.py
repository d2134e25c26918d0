"""The tuned numbers of the mirror's point tracker."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class OmniPointParameters(Parameters):
    """Eigenvalues are of the structure tensor, in squared grey levels per pixel."""

    # Corners
    derivative_sigma_px: float = 0.9
    integration_sigma_px: float = 0.65  # after halving: 1.6 whole pixels in all
    min_eigenvalue: float = 0.8  # thrice a camera's noise
    min_roundness: float = 0.06  # the lower eigenvalue over the sum of both: less is an edge
    corner_margin_px: int = 6  # from whatever is hidden
    # Squared steps between neighbours at a quarter of the size, over those at the whole. A scene
    # has about 4, or 0.8 where it barely shows through noise. Noise has 0.25, or 0.6 if smoothed.
    min_coarseness: float = 0.7

    # Alignment
    max_iterations: int = 12
    # A corner looks the same at any scale, so the warp has a prior at its guess, with this share
    # of the information that the picture has on the shift.
    warp_prior_share: float = 0.3
    shift_damping_share: float = 0.02  # of that prior, so that a patch cannot race along an edge
    coarse_template_px: int = 11  # across, with the border
    min_coarse_correlation: float = 0.7
    coarse_tolerance_px: float = 0.1  # the step at which the iteration stops
    fine_tolerance_px: float = 0.03

    # Keeping a track
    min_correlation: float = 0.82  # with the template
    min_visible_share: float = 0.85  # of the template
    max_warp_change: float = 0.5  # of any entry, from the prediction
    faded_share: float = 0.5  # of `min_eigenvalue`: a weaker corner may slide along an edge
    renewal_correlation: float = 0.93  # below which the template is cut afresh
    renewal_stretch: float = 1.25  # and beyond which, either way
    min_sigma_px: float = 0.2
    max_sigma_px: float = 0.9
    correlated_pixels: float = 8.0  # that share their noise after smoothing

    # The set of tracks
    wanted_tracks: int = 110  # beyond them, only an empty sector gets a new one
    max_tracks_in_sector: int = 5
    min_tracks: int = 8  # that give a rotation
    new_spacing_px: float = 8.0  # from a new point to the others
    merge_distance_px: float = 3.0  # between two tracks that are one
    compass_below_share: float = 0.6  # found: below it, the panoramas predict the rotation instead
    retry_below_share: float = 0.9  # and below this, lost tracks try their neighbours' parallax
    rotation_kernel_rad: float = 0.01

    # A point that stays put while the scene moves may be on the robot, and is not reported.
    stationary_px: float = 0.8
    scene_moved_px: float = 4.0
    flow_noise_px: float = 0.4  # by which a still scene may seem to move in a frame

    # Masking the robot. Evidence rises by one for a frame that repeats an edge, and else falls.
    body_min_gradient: float = 2.5  # grey levels per pixel
    body_min_radial_share: float = 0.4  # the horizon stays put too, so an edge must cross the ring
    body_parallel_sine: float = 0.2  # of the angle between an edge and its repetition
    body_masked_evidence: int = 5
    body_max_evidence: int = 14
    body_dilation_px: int = 9

    # Descriptors
    sample_spacing_rad: float = math.radians(0.7)
    detection_sigma_rad: float = math.radians(0.25)  # between two detections of one corner
    max_descriptor_distance: float = 0.6  # in descriptor lengths
    max_distance_ratio: float = 0.85  # to the next best, as in Lowe's test


PARAMETERS = OmniPointParameters()
