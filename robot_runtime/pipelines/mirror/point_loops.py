"""When `omni-points` searches for a known place, and what it does with one."""

import math
from collections import Counter

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.pose_graph import Paths
from robot_runtime.estimation.gaussian_sum_ekf.history import GaussianSumHistory
from robot_runtime.estimation.gaussian_sum_ekf.mapper import SubmapConstraint, SubmapMapper
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.submaps import Submaps
from robot_runtime.estimation.integrity.parameters import PARAMETERS as INTEGRITY
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer
from robot_runtime.estimation.slam.parameters import PARAMETERS as SLAM
from robot_runtime.estimation.slam.pose_hint import Candidate
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import local, planar_from_pose
from robot_runtime.geometry.sim3 import IDENTITY, UncertainPose
from robot_runtime.pipelines.mirror.corrections import MapCorrection, planar_drift
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.point_places import PointPlaceRecogniser, RecognisedPlace
from robot_runtime.pipelines.mirror.serials import LandmarkSerials


class PointLoopCloser:
    """Each search is left to the next frame, which is seldom a keyframe too."""

    def __init__(
        self,
        submaps: Submaps,
        mapper: SubmapMapper,
        recogniser: PointPlaceRecogniser,
        tracking: TrackingStateMachine,
        rejected: Counter[str],
        motion: CameraMotion,
    ) -> None:
        self.serials = LandmarkSerials()
        self._motion = motion
        self._submaps = submaps
        self._mapper = mapper
        self._recogniser = recogniser
        self._tracking = tracking
        self._rejected = rejected
        self._confirmer = LoopConfirmer()
        self._queued: tuple[MirrorFrame, UncertainPose | None] | None = None
        self._searched_at_m = self._searched_at_s = -math.inf
        self._broke_at_m = -math.inf  # where all tracks last broke
        self._global_searches_left = 0
        self._global_attempt = -1
        self._loop_edges_left = 0

    @property
    def may_be_kidnapped(self) -> bool:
        """All tracks have broken lately, and no place has been recognised since."""
        near_break = self._mapper.distance_m - self._broke_at_m < PARAMETERS.global_search_m
        return near_break or self._global_searches_left > 0

    def note_broken_tracks(self, stamp: float, travel: float, frame: MirrorFrame) -> None:
        """The robot may have been carried if it stood blind, or if its view changed at once."""
        self._broke_at_m = self._mapper.distance_m
        self._global_searches_left = PARAMETERS.global_searches
        tracking, tracks = self._tracking, frame.tracks
        replaced = tracks.followed < PARAMETERS.replaced_view_share * len(tracks.ids)
        turned = tracks.last_from_this[0, 0] < math.cos(PARAMETERS.lifted_turn_rad)
        at_once = (replaced or turned) and stamp - tracking.tracked_at < SLAM.kidnap_blind_s
        if len(self._submaps.places) and (at_once or tracking.could_be_kidnapped(stamp, travel)):
            tracking.suspect_kidnap(stamp)

    def queue_search(
        self, stamp: float, frame: MirrorFrame, keyframe_from_camera: UncertainPose | None
    ) -> None:
        """Keep the frame for a search, if one is due. A frame that is a keyframe has no pose."""
        spacing = PARAMETERS.search_spacing_m / (3 if self._confirmer.views else 1)
        driven = self._mapper.distance_m - self._searched_at_m > spacing
        anywhere = self._tracking.off_map or self._global_searches_left > 0
        anywhere = anywhere or self._tracking.hint.sought is not None
        waited = stamp - self._searched_at_s > PARAMETERS.global_search_period_s
        due = (driven and keyframe_from_camera is None) or (anywhere and waited)
        if due and not self._mapper.optimising:
            self._searched_at_m = self._mapper.distance_m
            self._searched_at_s = stamp
            self._queued = frame, keyframe_from_camera

    def search_and_optimise(
        self, stamp: float, history: GaussianSumHistory | None
    ) -> MapCorrection | None:
        """Search for the queued frame, and go on optimising. Returns how the pose has moved."""
        correction = None
        if self._queued is not None:
            correction = self._search(stamp, *self._queued, history)
            self._queued = None
        if self._tracking.kidnap_suspected and not self.may_be_kidnapped:
            self._tracking.clear_suspicion()
            if self._broke_at_m > -math.inf:  # no place has been recognised: this is new ground
                self._mapper.widen(planar_drift(*np.square(INTEGRITY.carry_sigmas)))
        if self._mapper.optimise():
            first_edge = self._loop_edges_left == PARAMETERS.edges_per_loop - 1
            return "loop" if first_edge else "drift"
        return correction

    def _search(
        self,
        stamp: float,
        frame: MirrorFrame,
        keyframe_from_camera: UncertainPose | None,
        history: GaussianSumHistory | None,
    ) -> MapCorrection | None:
        """A place where the map has the robot corrects the pose. Any other needs a robot that may
        be anywhere, a strong match and a second view."""
        paths = None if self._tracking.off_map else self._mapper.paths()
        anywhere = paths is None or self.may_be_kidnapped or self._tracking.hint.sought is not None
        found = self._recognise(frame, keyframe_from_camera or IDENTITY, paths, anywhere)
        self._global_searches_left = max(self._global_searches_left - 1, 0)
        if found is None:
            self._confirmer.miss()
            return None
        constraint = found.constraint
        correction: MapCorrection | None
        if paths is not None and (sigma := self._prior_sigma(constraint, paths)) is not None:
            if sigma > PARAMETERS.single_view_sigma_m and not self._is_confirmed(constraint):
                return None
            correction = self._correct(constraint, paths)
        elif anywhere and found.inlier_share >= PARAMETERS.relocalisation_inlier_share:
            if self._tracking.kidnap_suspected:
                self._tracking.lose_map(stamp)
            if not self._is_confirmed(constraint):
                return None
            self._mapper.relocalise(constraint)
            self._loop_edges_left = 0
            correction = "relocalisation"
        else:
            self._rejected["loop.implausible"] += 1
            self._confirmer.miss()
            return None
        self._confirmer.reset()
        self.serials.tie(self._mapper.filter.next_id, found.landmark_ids)
        self._broke_at_m = -math.inf
        self._global_searches_left = 0
        if history:  # the bundle has only the filter's poses, so other frames' rays are left out
            count = len(found.landmark_ids) if keyframe_from_camera is None else 0
            observations = found.landmark_ids[:count], found.measurements[:count]
            history.add_recognition(found.place, constraint, *observations)
        return correction

    def _recognise(
        self,
        frame: MirrorFrame,
        keyframe_from_camera: UncertainPose,
        paths: Paths | None,
        anywhere: bool,
    ) -> RecognisedPlace | None:
        recogniser, hint = self._recogniser, self._tracking.hint
        trusted = paths is not None and hint.sought is None
        for place in recogniser.nearby(frame, paths, anywhere) if paths and trusted else []:
            if found := recogniser.verify(place, frame, keyframe_from_camera):
                return found
        if not anywhere:
            return None
        if not self._confirmer.views:
            self._global_attempt += 1
        candidates = recogniser.anywhere(frame, self._global_attempt)
        if hint.sought:  # and the best of all places, which shows a wrong hint
            hinted = recogniser.anywhere(frame, self._global_attempt, hint.sought)
            candidates = list(dict.fromkeys(hinted + candidates[:1]))
        verified = filter(
            None, (recogniser.verify(place, frame, keyframe_from_camera) for place in candidates)
        )
        allowed = hint.narrow(list(verified), self._candidate)
        return max(allowed, key=lambda found: found.inlier_share, default=None)

    def _candidate(self, found: RecognisedPlace) -> Candidate:
        robot = self._map_from_camera(found.constraint) @ self._motion.camera_from_robot
        proven = found.inlier_share >= PARAMETERS.relocalisation_inlier_share
        return Candidate(planar_from_pose(robot), found.inlier_share, proven)

    def _map_from_camera(self, constraint: SubmapConstraint) -> Matrix:
        return self._submaps.pose(constraint.submap).pose @ constraint.pose.pose

    def _prior_sigma(self, constraint: SubmapConstraint, paths: Paths) -> float | None:
        """Of the robot's position relative to the place, or None if the robot cannot be there."""
        predicted = self._mapper.predicted_in(constraint.submap, paths)
        covariance = (predicted.covariance + constraint.pose.covariance)[:6, :6]
        drift = paths.distances[constraint.submap] * np.array(PARAMETERS.gate_sigmas_per_m)
        widened = covariance + np.diag((drift + PARAMETERS.gate_sigmas) ** 2)
        innovation = local(predicted.pose, constraint.pose.pose)
        if innovation @ np.linalg.solve(widened, innovation) > PARAMETERS.gate_chi2:
            return None
        return math.sqrt(covariance[:3, :3].trace()) + float(drift[0])

    def _is_confirmed(self, constraint: SubmapConstraint) -> bool:
        return self._confirmer.confirm(
            self._map_from_camera(constraint), self._mapper.filter.state.pose
        )

    def _correct(self, constraint: SubmapConstraint, paths: Paths) -> MapCorrection | None:
        """A place far away along the graph closes a loop. Any other only corrects the pose."""
        mapper = self._mapper
        in_submap = lengths(mapper.submap_from_camera().pose[:3, 3])
        if paths.distances[constraint.submap] + in_submap > PARAMETERS.loop_length_m:
            self._loop_edges_left = PARAMETERS.edges_per_loop
        if not (mapper.mapping and self._loop_edges_left):
            mapper.fuse(constraint, paths)
            return "drift"
        self._loop_edges_left -= 1
        mapper.add_loop(constraint)
        return None
