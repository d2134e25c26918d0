"""Joins the frames on both sides of a blackout by their descriptors, when no track has lasted."""

from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.vision.omni_points.features import verified_matches


class BlackoutBridge:
    """Keeps the last frame that the smoother has located."""

    def __init__(self, smoother: OmniSmoother, tracking: TrackingStateMachine) -> None:
        self._smoother = smoother
        self._tracking = tracking
        self._last: MirrorFrame | None = None
        self.was_on_map = False  # at that frame

    def remember_frame(self, frame: MirrorFrame) -> None:
        """After the smoother's update."""
        self._last = frame if self._smoother.location else None
        self.was_on_map = self._last is not None and not self._tracking.off_map

    def cross(self, frame: MirrorFrame) -> bool:
        """Before the smoother's update. True if the tracks are new, but the match with the last
        frame has corrected the prediction."""
        if self._last is None or len(frame.tracks.ids) < PARAMETERS.min_inliers:
            return False
        if self._smoother.continues(frame.measured):
            return False
        before, after = self._last.corners, frame.corners
        matches = verified_matches(before, after, PARAMETERS.place_min_inliers)
        if matches is None:
            return False
        first_rows, second_rows, views = matches
        # A look-alike place matches too, but far worse than one place does from nearly one spot.
        # So the fewer the matches, the further the robot must have moved.
        shortfall = 1 - len(first_rows) / (PARAMETERS.same_spot_match_share * len(after.rays))
        min_length = shortfall * self._smoother.window.place_spacing()
        rays = before.rays[first_rows], after.rays[second_rows]
        return self._smoother.bridge(views, *rays, min_length)
