"""The tuned numbers of two-view geometry."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class TwoViewParameters(Parameters):
    """For the relative pose of two views."""

    gate_sigmas: float = 3.0  # of an inlier's epipolar error, which keeps 99.7 % of them
    min_inliers: int = 10  # five matches always fit, and a few more do by chance
    min_samples: int = 12  # of RANSAC, since a sample of inliers may still give a poor pose
    max_samples: int = 80  # bounds the time; enough for `failure_probability` at 57 % inliers
    failure_probability: float = 0.01  # that no sample was all inliers, at which RANSAC stops
    pure_rotation_share: float = 0.85  # of the inliers: if a rotation explains so many, no parallax


PARAMETERS = TwoViewParameters()
