"""The tuned numbers of the mirror's point tracker."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class OmniPointParameters(Parameters):
    """Eigenvalues are of the structure tensor, in squared grey levels per pixel."""

    # Corners
    derivative_sigma_px: float = 0.9  # smooths noise and JPEG blocks, but keeps corners apart
    integration_sigma_px: float = 0.65  # after halving: 1.6 whole pixels in all
    min_eigenvalue: float = 0.8  # thrice a camera's noise
    min_roundness: float = 0.06  # the lower eigenvalue over the sum of both: less is an edge
    corner_margin_px: int = 6  # from whatever is hidden, whose outline would make false corners
    # Squared steps between neighbours at a quarter of the size, over those at the whole. A scene
    # has about 4, or 0.8 where it barely shows through noise. Noise has 0.25, or 0.6 if smoothed.
    min_coarseness: float = 0.7

    # Alignment
    max_iterations: int = 12  # bounds the time of a patch that does not converge
    # A corner looks the same at any scale, so the warp has a prior at its guess, with this share
    # of the information that the picture has on the shift.
    warp_prior_share: float = 0.3
    shift_damping_share: float = 0.02  # of that prior, so that a patch cannot race along an edge
    coarse_template_px: int = 11  # across, with the border: small, as it need only come near
    min_coarse_correlation: float = 0.7  # looser than `min_correlation`, since it fits no warp
    coarse_tolerance_px: float = 0.1  # the step at which it stops; the fine fit does the rest
    fine_tolerance_px: float = 0.03  # well under `min_sigma_px`

    # Keeping a track
    min_correlation: float = 0.82  # with the template: below it a third of the variance is misfit
    min_visible_share: float = 0.85  # of the template: with less, the warp is poorly held
    max_warp_change: float = 0.5  # of any entry, from the prediction: more is a fit that diverged
    faded_share: float = 0.5  # of `min_eigenvalue`: a weaker corner may slide along an edge
    renewal_correlation: float = 0.93  # below it the template is cut afresh, before the track fails
    renewal_stretch: float = 1.25  # and beyond this, either way, as resampling loses detail
    min_sigma_px: float = 0.2  # the fit's own variance leaves out that a patch is not flat
    max_sigma_px: float = 0.9  # a track that has gathered more is worse than a new corner
    correlated_pixels: float = 8.0  # that share their noise after smoothing

    # The set of tracks
    wanted_tracks: int = 110  # bounds a frame's time; beyond it only an empty sector gets one
    max_tracks_in_sector: int = 5  # three times an even share, so that no object takes them all
    min_tracks: int = 8  # that give a rotation: two fit any, and the rest outvote false ones
    new_spacing_px: float = 8.0  # from a new point to the others, so that patches share few pixels
    merge_distance_px: float = 3.0  # two tracks this near are on one corner, and would count twice
    compass_below_share: float = 0.6  # found; fewer suggest a wrong turn, so panoramas predict it
    retry_below_share: float = 0.9  # and below this, the neighbours' parallax is worth trying
    rotation_kernel_rad: float = 0.01  # a pixel or two, so that near points' parallax loses weight

    # A point that stays put while the scene moves may be on the robot, and is not reported.
    stationary_px: float = 0.8  # four times `min_sigma_px`, so that noise is not motion
    scene_moved_px: float = 4.0  # five times that, so that most true points have moved
    flow_noise_px: float = 0.4  # by which a still scene may seem to move in a frame

    # Masking the robot. Evidence rises by one for a frame that repeats an edge, and else falls.
    body_min_gradient: float = 2.5  # grey levels per pixel: a fainter edge's direction is noise
    body_min_radial_share: float = 0.4  # the horizon stays put too, so an edge must cross the ring
    body_parallel_sine: float = 0.2  # of an edge and its repetition: 12°, for noise and shake
    body_masked_evidence: int = 5  # headings; a scene's edge seldom repeats in so many
    body_max_evidence: int = 14  # so that a part that is taken off is soon forgotten
    body_dilation_px: int = 9  # closes the gaps between edges, and covers their shake

    # Descriptors
    sample_spacing_rad: float = math.radians(0.7)  # a pixel or two; a patch is 11° across
    detection_sigma_rad: float = math.radians(0.25)  # of one corner, detected anew: under a pixel
    max_descriptor_distance: float = 0.6  # in descriptor lengths: a correlation of 0.82
    max_distance_ratio: float = 0.85  # to the next best: over Lowe's 0.8, since RANSAC follows


PARAMETERS = OmniPointParameters()
