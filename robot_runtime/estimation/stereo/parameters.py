"""The tuned numbers that all three stereo systems share."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class StereoParameters(Parameters):
    """A triple in pixels is of column, row and disparity."""

    scale_sigma: float = 0.01  # the relative error that a calibrated baseline still has

    # Measurement noise
    # The alignment's own variance leaves out that a patch is neither flat nor a point.
    unmodelled_sigmas_px: tuple[float, ...] = (0.12, 0.12, 0.06)
    initial_noise_factor: float = 2.0  # on the variances, until the residuals have set it
    noise_factor_range: tuple[float, float] = (0.5, 16.0)  # bounds what outliers can teach
    noise_learning_rate: float = 0.05  # for each frame: slow, so that a blurred one is harmless
    median_chi2_per_dof: float = 0.85  # what correct variances give, for a few degrees of freedom

    # Regions of the view, which vote in a consensus
    sector_width: float = 0.25  # of the focal length: 14°, a person's width at 2 m
    rings_per_octave: float = 2.0  # of distance, which parts a walker from the wall behind

    # Witnesses. A motion is the length of forward, sideways and turn, in metres and radians.
    escort_range_m: float = 2.5  # further away, people cannot fill the view
    escort_play: float = 0.7  # the motion against the robot after which an escort is out of view
    witness_motion: float = 0.15  # through which a point must stay fixed: more than a person sways
    min_witnesses: int = 3  # one or two may agree by chance
    witness_share: float = 0.2  # of a consensus, since a few far points fit any small translation
    disagreement_share: float = 0.5  # of the larger motion: even tracks report more than half
    least_motion: float = 0.005  # within the noise of one frame and its stamp
    contradictions_to_distrust: int = 2  # frames against the wheels, as one may be a late stamp
    max_contradictions: int = 8  # that are remembered, so that trust returns within a second
    familiar_points: int = 8  # with fewer, a view is lost without any mishap
    same_view_travel: float = 0.4  # of odometry, over which some tracks last; a restart takes half

    # RANSAC for a planar pose
    min_trials: int = 10  # since a sample of inliers may still give a poor pose
    max_trials: int = 150  # bounds the time of a step
    failure_probability: float = 0.01  # the search ends when a better pose is this unlikely
    min_separation_m: float = 0.25  # two landmarks that are closer give no heading

    # The history of a run
    keyframe_distance_m: float = 0.05  # a frame that has moved less follows its keyframe
    keyframe_turn_rad: float = 0.02  # the same for turns, which keeps the history small
    loop_gap_keyframes: int = 20  # a landmark that was unobserved for longer closes a loop
    max_track_keyframes: int = 32  # a longer track creeps, so it is split

    # Bundle adjustment. A robust scale is the chi-square at which Cauchy's weight is a half.
    observation_scale_chi2: float = 6.0  # twice an inlier's mean, for three degrees of freedom
    loop_scales_chi2: tuple[float, ...] = (1e4, 100.0)  # annealed: a loop starts far from closed
    # The published increments constrain whatever the pictures do not. In metres and radians.
    increment_sigmas: tuple[float, ...] = (0.01, 0.01, 0.01, 0.005, 0.005, 0.005)
    increment_relative_sigma: float = 0.05  # of its size: loose, so that the pictures decide
    increment_scale_chi2: float = 20.0  # rejects the jump at a closed loop
    floor_sigmas: tuple[float, ...] = (0.005, 0.01, 0.01)  # height in m, roll, pitch: a flat floor
    saved_landmark_sigma_m: float = 0.05  # relative to its neighbours, so it leaves out the drift


PARAMETERS = StereoParameters()
