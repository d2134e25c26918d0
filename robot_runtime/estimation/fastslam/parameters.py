"""The tuned numbers of `stereo-particles`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix, Parameters


@dataclass(frozen=True, eq=False)
class FastSlamParameters(Parameters):
    """A scale multiplies a variance. A rate is the share of an error that one frame removes."""

    # Descriptors, in SIFT's levels of 0 to 255
    descriptor_distance: float = 250.0  # below which a feature may match a class
    min_descriptor_variance: float = 25.0  # or a robot at rest would narrow a class to one view
    # A few views cannot give 128 variances, so each starts from a prior that counts as some views.
    descriptor_variance_per_level: float = 2.5
    descriptor_prior_views: int = 2
    descriptor_memory_views: int = 20  # after which old views fade

    # Association
    textured_features: int = 40  # in each image, of which some should match in the other
    search_sigmas: float = 3.5  # from a predicted measurement to the edge of its search window
    search_margin: float = 0.25  # of the features' extent: landmarks further outside are skipped
    min_inliers: int = 8  # for a pose to be accepted
    min_inlier_ratio: float = 0.2  # of the matches, likewise

    # Wheel slip
    slip_sigmas: tuple[float, ...] = (0.04, 0.02, 0.02)  # m, m and rad that slip adds to one step
    slip_gate_chi2: float = 30.0  # of a fitted pose against the wheels' prediction
    slip_fit_scale: float = 4.0  # on the fit's covariance in that test
    jump_gate_chi2: float = 9.0  # the same for a pose that only the descriptors have found
    no_slip_inlier_ratio: float = 0.7  # if so many matches bear out the wheels, no slip is tried
    # A moving object may outnumber the walls, but it fills only a part of the image, and some
    # matches still bear out the wheels.
    min_slip_inliers: int = 15
    min_slip_width: float = 0.12  # the deviation of those inliers' columns, over the image's width
    min_wheel_inliers: int = 5  # that only the wheels' pose explains, to rule out a slip

    # Pose fit
    student_dof: float = 4.0  # of the Student's t that the residuals follow
    annealing_scales: tuple[float, ...] = (100.0, 15.0, 3.0, 1.0, 1.0)  # one for each iteration
    initial_noise_scale: float = 2.0  # on the variances that come with the features
    noise_scale_range: tuple[float, float] = (0.5, 50.0)
    noise_rate: float = 0.03  # at which that scale and the tilt's variance are learnt
    initial_tilt_sigma_rad: float = 0.005
    tilt_sigma_range_rad: tuple[float, float] = (0.0005, 0.03)
    mean_tilt_rate: float = 0.1
    mean_tilt_removed: float = 0.6  # the share of the mean tilt that new landmarks do not inherit

    # Particles
    slots: int = 512  # landmarks with an EKF in each particle: more than one image has features
    particle_gate_chi2: float = 16.3  # 99.9 % for three degrees of freedom
    max_depth_m: float = 200.0  # a landmark that is farther is put here

    # Landmarks
    max_used: int = 120  # in one update
    max_in_view: int = 70  # beyond which none is added
    min_separation_rad: float = 0.05  # between a new landmark and the others in view
    observations_to_add: int = 4  # of a candidate
    observations_to_confirm: int = 7  # of a landmark that is kept
    candidate_patience_frames: int = 2  # without an observation, after which a candidate goes
    landmark_patience_frames: int = 10  # the same for a landmark that is not confirmed
    spare_rows: int = 2000  # for candidates, and for landmarks that are not confirmed
    thinned_share: float = 0.95  # of `particles.max_landmarks`, which a full map is cut down to
    max_published_depth_error: float = 0.25  # the relative deviation of a landmark's distance

    # Covariance. A fit takes its landmarks' errors as independent, and they are not. Both scales
    # were set on office-stereo and five simulated floors.
    fit_scale: float = 2.0  # the pose's variance against the landmarks, over the fit's
    inherited_scale: float = 2.5  # the variance that a new generation of landmarks adds, likewise

    # Place recognition
    landmarks_per_query: int = 1500  # a larger map takes several frames
    max_ransac_matches: int = 60  # the nearest descriptors
    min_ransac_inliers: int = 10
    min_verified_inliers: int = 20  # among all landmarks near their predictions at the found pose
    revisit_noise_scale: float = 2.0  # on a measurement's variance, as the viewpoint has changed
    loop_search_period_frames: int = 3
    recognition_range_m: float = 3.0  # from a keyframe, within which its landmarks may match
    loop_search_sigmas: float = 4.0  # of the drift, by which that range is widened
    loop_gate_chi2: float = 60.0  # wide, as a loop is how an error beyond the covariance is mended
    loop_views: int = 2  # that must find the same pose
    relocalisation_views: int = 3  # the same, where no gate helps
    confirmation_patience: int = 2  # searches in a row that may find nothing between those views

    # Keyframes
    keyframe_spacing_m: float = 1.5
    local_map_m: float = 12.0  # along the graph, within which landmarks are predicted and matched
    same_view_rad: float = 1.0  # between two headings with much the same view
    min_revisit_landmarks: int = 6  # of an earlier visit, for its keyframe to be used again

    # Kidnapping. A failure to match is evidence only between two views that have enough to match.
    min_familiar_landmarks: int = 15  # confirmed, in the view before
    min_kidnap_features: int = 30  # in the view after
    max_unseen_slip_m: float = 0.5  # a larger jump after blind frames is a relocalisation

    # Wheels
    distance_scale_sigma: float = 0.05
    distance_scale_walk: float = 5e-4  # per √m
    min_increment_sigmas: tuple[float, ...] = (3e-4, 3e-4, 1e-4)  # m, m and rad, even at rest
    slip_rate_per_m: float = 0.5  # at which their noise is learnt
    outlier_slip_rate_per_m: float = 0.01  # the same, from an increment that fails its gate
    max_slip_learning_m: float = 0.5  # for which one increment counts

    # Compass: metres and radians of travel between two headings. The graph's cost more.
    filter_heading_stride: float = 0.25
    graph_heading_stride: float = 3.0

    @cached_property
    def slip_covariance(self) -> Matrix:
        return np.diag(self.slip_sigmas) ** 2


PARAMETERS = FastSlamParameters()
