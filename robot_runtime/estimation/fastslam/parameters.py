"""The tuned numbers of `stereo-particles`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix, Parameters


@dataclass(frozen=True, eq=False)
class FastSlamParameters(Parameters):
    """A scale multiplies a variance. A rate is the share of an error that one frame removes."""

    # Descriptors, in SIFT's levels of 0 to 255
    descriptor_distance: float = 250.0  # for a feature to match a class: half a descriptor's length
    min_descriptor_variance: float = 25.0  # or a robot at rest would narrow a class to one view
    # A few views cannot give 128 variances, so each starts from a prior that counts as some views.
    descriptor_variance_per_level: float = 2.5  # as in counts, the variance grows with the level
    descriptor_prior_views: int = 2  # few, so that the real views soon outweigh it
    descriptor_memory_views: int = 20  # after which old views fade, since the viewpoint changes

    # Association
    textured_features: int = 40  # in an image: with so many, too few matches is not a blank wall
    search_sigmas: float = 3.5  # to the edge of a search window, which then misses under 0.1 %
    search_margin: float = 0.25  # of the features' extent; landmarks further out only cost time
    min_inliers: int = 8  # for a pose: two fit any planar one, and a few more do by chance
    min_inlier_ratio: float = 0.2  # of the matches, likewise, as chance inliers grow with them

    # Wheel slip
    slip_sigmas: tuple[float, ...] = (0.04, 0.02, 0.02)  # m, m, rad: a step of spinning wheels
    slip_gate_chi2: float = 30.0  # of a fit against the wheels: well over the 16.3 of 99.9 %
    slip_fit_scale: float = 4.0  # on the fit's covariance there, since its landmarks share errors
    jump_gate_chi2: float = 9.0  # the same where only descriptors found the pose: 97 %
    no_slip_inlier_ratio: float = 0.7  # if so many matches bear out the wheels, no slip is tried
    # A moving object may outnumber the walls, but it fills only a part of the image, and some
    # matches still bear out the wheels.
    min_slip_inliers: int = 15  # about twice `min_inliers`, since they overrule the wheels
    min_slip_width: float = 0.12  # the deviation of those inliers' columns, over the image's width
    min_wheel_inliers: int = 5  # that only the wheels' pose explains, to rule out a slip

    # Pose fit
    student_dof: float = 4.0  # of the residuals' Student's t: the usual choice for heavy tails
    annealing_scales: tuple[float, ...] = (100.0, 15.0, 3.0, 1.0, 1.0)  # wide first, so all pull
    initial_noise_scale: float = 2.0  # on the features' variances: cautious until it is learnt
    noise_scale_range: tuple[float, float] = (0.5, 50.0)  # bounds what outliers can teach
    noise_rate: float = 0.03  # of that scale and the tilt's variance: one frame is a noisy sample
    initial_tilt_sigma_rad: float = 0.005  # 0.3° of rocking, until it is learnt
    tilt_sigma_range_rad: tuple[float, float] = (0.0005, 0.03)  # never rigid, and still linear
    mean_tilt_rate: float = 0.1  # ten frames, which average out the rocking
    # A lasting tilt is the map's, and would grow if new landmarks inherited all of it.
    mean_tilt_removed: float = 0.6  # the share of the mean tilt that new landmarks do not inherit

    # Particles
    slots: int = 512  # landmarks with an EKF in each particle: more than one image has features
    particle_gate_chi2: float = 16.3  # 99.9 % for three degrees of freedom
    max_depth_m: float = 200.0  # a farther landmark is put here, so that its position stays finite

    # Landmarks
    max_used: int = 120  # in one update, whose time is this times the particles
    max_in_view: int = 70  # beyond which none is added: more cost time and add little
    min_separation_rad: float = 0.05  # of a new landmark from the others, so that they spread out
    observations_to_add: int = 4  # of a candidate, so that SIFT's unstable points take no slot
    observations_to_confirm: int = 7  # of a landmark that is kept: one seen less will not recur
    candidate_patience_frames: int = 2  # unseen, before it goes: SIFT may miss a frame or two
    landmark_patience_frames: int = 10  # the same for an unconfirmed landmark, which is worth more
    spare_rows: int = 2000  # for candidates and unconfirmed landmarks: five pictures' features
    thinned_share: float = 0.95  # of `particles.max_landmarks` kept, so that thinning is rare
    max_published_depth_error: float = 0.25  # relative; beyond it no ellipsoid describes the error

    # Covariance. A fit takes its landmarks' errors as independent, and they are not. Both scales
    # were set on office-stereo and five simulated floors.
    fit_scale: float = 2.0  # the pose's variance against the landmarks, over the fit's
    inherited_scale: float = 2.5  # the variance that a new generation of landmarks adds, likewise

    # Place recognition
    landmarks_per_query: int = 1500  # a larger map takes several frames
    max_ransac_matches: int = 60  # the nearest descriptors, which hold the most true matches
    min_ransac_inliers: int = 10  # over `min_inliers`, since no predicted pose limits the matches
    min_verified_inliers: int = 20  # at the found pose: twice that, as a true pose finds more
    revisit_noise_scale: float = 2.0  # on a measurement's variance, as the viewpoint has changed
    loop_search_period_frames: int = 3  # spreads the cost; consecutive frames show much the same
    recognition_range_m: float = 3.0  # from a keyframe, for its landmarks to match: two spacings
    loop_search_sigmas: float = 4.0  # of the drift, added to that range: a miss costs a loop
    loop_gate_chi2: float = 60.0  # wide, as a loop is how an error beyond the covariance is mended
    loop_views: int = 2  # that must find the same pose, since one may match by chance
    relocalisation_views: int = 3  # one more, since no gate helps
    look_alike_ratio: float = 0.6  # of the usual share of matches: less is only a repeated part
    confirmation_patience: int = 2  # empty searches between those views, as one may be blurred

    # Keyframes
    keyframe_spacing_m: float = 1.5  # near enough to move landmarks rigidly; less grows the graph
    local_map_m: float = 12.0  # along the graph; further, drift spoils a landmark's prediction
    same_view_rad: float = 1.0  # between two headings with much the same view: about a lens's field
    min_revisit_landmarks: int = 6  # of an earlier visit, to reuse its keyframe: not chance

    # Kidnapping. A failure to match is evidence only between two views that have enough to match.
    min_familiar_landmarks: int = 15  # confirmed, in the view before: about twice `min_inliers`
    min_kidnap_features: int = 30  # in the view after: twice that, since not all would match
    max_unseen_slip_m: float = 0.5  # a larger jump after blind frames is a relocalisation

    # Wheels
    distance_scale_sigma: float = 0.05  # relative: wide for the error of a tyre's radius
    distance_scale_walk: float = 5e-4  # per √m: 0.5 % in 100 m, since floors and loads change
    min_increment_sigmas: tuple[float, ...] = (3e-4, 3e-4, 1e-4)  # m, m and rad, even at rest
    slip_rate_per_m: float = 0.5  # at which their noise is learnt: over 2 m, as floors change
    outlier_slip_rate_per_m: float = 0.01  # the same beyond the gate: one skid must teach little
    max_slip_learning_m: float = 0.5  # that one increment counts for, since it is only one sample

    # Compass: metres and radians of travel between two headings. The graph's cost more.
    filter_heading_stride: float = 0.25
    graph_heading_stride: float = 3.0

    @cached_property
    def slip_covariance(self) -> Matrix:
        return np.diag(self.slip_sigmas) ** 2


PARAMETERS = FastSlamParameters()
