"""The tuned numbers of the solvers that both mirror systems use."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class OmniParameters(Parameters):
    """A kernel scale is the residual, in sigmas, to which Cauchy's loss gives half the weight."""

    # Landmarks
    centre_sigma_px: float = 1.5  # by which a configured mirror centre may be off
    unknown_inverse_depth_sigma: float = 3.0  # per metre, where no ray has measured the depth
    linearity_index: float = 0.1  # Civera's, below which a depth is as good as Gaussian

    # Bundle adjustment
    kernel_scale: float = 1.5  # of an observation
    edge_kernel_scale: float = 5.0  # of a relative pose
    outlier_chi2: float = 4.0**2  # of one observation, after the adjustment
    wide_kernel_scale: float = 30.0  # at first, so that the observations that close a loop can pull
    wide_iterations: int = 3
    bundle_iterations: int = 15
    min_parallax_rad: float = 0.03  # a landmark with less is given no position


PARAMETERS = OmniParameters()
