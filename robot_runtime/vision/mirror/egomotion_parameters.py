"""The tuned numbers of `egomotion`."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class EgomotionParameters(Parameters):
    """A wrong focal length biases the direction: by 30° for a fisheye taken for a mirror."""

    focal_ratios: tuple[float, ...] = (1.0, 0.85, 1.18, 1.4)  # to a guess: mirrors and fisheyes
    deciding_fit: float = 4.0  # summed: about seven stretches
    outer_radius_px: float = 120.0  # after reduction: a pixel is then about 0.8°
    window_px: int = 7  # of the tracker: larger ones straddle the outlines of furniture
    corners: int = 120  # enough for four unknowns among people, in half a millisecond
    corner_quality: float = 0.01  # of the best corner: low, so that dull walls have some too
    corner_spacing_px: float = 7.0  # so that one shelf does not take them all
    directions: int = 12  # of travel that are tried: Gauss-Newton converges from 8° off
    search_scales_rad: tuple[float, ...] = (0.04, 0.02, 0.01)  # of the robust kernel, narrowing
    kernel_scale_rad: float = 0.005  # the noise of a track in dim light
    iterations: int = 4  # after which the direction changes by less than its noise
    still_parallax_rad: float = 0.004  # the median of a view at rest is below it
    clear_parallax_rad: float = 0.012  # three times that: a point that has clearly moved
    min_inliers: int = 12  # three times the unknowns
    min_inlier_share: float = 0.25  # so that a person who passes a standing robot is no travel
    cheirality_ratio: float = 5.0  # of points in front to points behind


PARAMETERS = EgomotionParameters()
