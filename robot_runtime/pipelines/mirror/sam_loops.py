"""When `omni-sam` searches for an old place, whether it believes one, and when it makes one."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.motion.model import YAW
from robot_runtime.estimation.omni_smoother.history import PlaceConstraint, SmootherHistory
from robot_runtime.estimation.omni_smoother.mapper import WindowMapper
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.place_map import PlaceMap
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother, SmootherKeyframe
from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer
from robot_runtime.estimation.slam.parameters import PARAMETERS as SLAM
from robot_runtime.estimation.slam.pose_hint import HintedRegion
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.geometry.sim3 import scales
from robot_runtime.pipelines.mirror.corrections import MapCorrection
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.sam_places import SamPlaceRecogniser
from robot_runtime.pipelines.mirror.serials import LandmarkSerials


@dataclass(slots=True)
class TrackingBreak:
    """The tracks have broken, and no place from before has been recognised since."""

    key: int  # of the keyframe that began the new window
    first_place: int  # of those that are made afterwards
    kidnapped: bool  # the robot may be anywhere
    keyframe_searches: int = PARAMETERS.break_keyframe_searches  # that are left
    spacings: int = PARAMETERS.break_spacings  # left, until the robot is taken to be on new ground


class SamLoopCloser:
    """Searches once for each place spacing, and more often after the tracks have broken."""

    def __init__(
        self,
        places: PlaceMap,
        mapper: WindowMapper,
        smoother: OmniSmoother,
        recogniser: SamPlaceRecogniser,
        tracking: TrackingStateMachine,
        mapping: bool,
    ) -> None:
        self.serials = LandmarkSerials()
        self._places = places
        self._mapper = mapper
        self._smoother = smoother
        self._recogniser = recogniser
        self._tracking = tracking
        self._mapping = mapping
        self._confirmer = LoopConfirmer()
        self._break: TrackingBreak | None = None
        self._searched_at = -math.inf
        self._last_due_at = np.full(3, np.inf)  # a position in the window
        self._places_since_loop = PARAMETERS.places_between_loops

    def lose_map_if_heading_unknown(self, stamp: float) -> None:
        if len(self._places) > 1 and not self._heading_is_known():  # else there is no map to lose
            self._tracking.lose_map(stamp)

    def regain_map_if_heading_known(self, stamp: float) -> None:
        """This frame is joined to one that was on the map. The correction is blended in."""
        if self._tracking.off_map and self._heading_is_known():
            self._tracking.relocalise(stamp, Jump())

    def _heading_is_known(self) -> bool:
        """Relative to the last place."""
        poses = self._mapper.place_from_keyframe, self._smoother.offset
        variance = sum(pose.covariance[YAW, YAW] for pose in poses)
        return bool(variance <= SLAM.lost_heading_sigma_rad**2)

    def note_new_window(self, stamp: float, keyframe: SmootherKeyframe, bridged: bool) -> None:
        """A robot that has hardly moved, and yet does not match its last view, has been carried."""
        self._confirmer.reset()
        if len(self._places) == 1:
            return
        stayed = self._spacings(keyframe.estimated.pose) < PARAMETERS.matching_spacings
        kidnapped = self._mapper.place is None or (stayed and not bridged)
        if kidnapped:
            self._tracking.lose_map(stamp)
        first = self._break or TrackingBreak(self._smoother.window.oldest, len(self._places), False)
        self._break = TrackingBreak(first.key, first.first_place, kidnapped or first.kidnapped)

    def update(
        self,
        stamp: float,
        frame: MirrorFrame,
        keyframe: SmootherKeyframe | None,
        history: SmootherHistory | None,
    ) -> MapCorrection:
        """Go on optimising, search if it is time, and make a place where there is none."""
        self._mapper.optimise()
        if self._mapper.optimising:
            return "drift"
        due = keyframe is not None and self._is_place_due()
        if not self._spend_search(stamp, due, at_keyframe=keyframe is not None):
            return "drift"
        correction: MapCorrection = "drift"
        region = self._tracking.hint.sought
        found = self._search_by_hint(frame, region) if region else self._search(frame)
        if found is not None:
            correction = self._accept(found, history)
        if due and keyframe is not None:
            self._last_due_at = self._smoother.window.poses[-1, :3, 3].copy()
            distance = self._spacings(found.place_from_keyframe.pose) if found else math.inf
            new_ground = distance > PARAMETERS.same_place_spacings
            mapping = self._mapping and self._tracking.verdict != "failed"
            if new_ground and mapping and not self._mapper.optimising:
                place = self._recogniser.store(frame, keyframe.landmark_ids)
                self._places_since_loop += 1
                if history:
                    history.add_place(place)
        return correction

    def _spacings(self, pose: Matrix) -> float:
        """The length of a pose's translation, in place spacings."""
        length = float(np.linalg.norm(pose[:3, 3]) / scales(pose))
        return length / self._smoother.window.place_spacing()

    def _is_place_due(self) -> bool:
        window = self._smoother.window
        if self._mapper.place is None or len(window.poses) < 3:
            return False
        moved = math.dist(window.poses[-1, :3, 3], self._last_due_at)
        return self._mapper.spacings_travelled() >= 1 and moved >= window.place_spacing() / 2

    def _spend_search(self, stamp: float, place_due: bool, at_keyframe: bool) -> bool:
        """Whether to search now. A search counts against those that a break allows."""
        broken, off_map = self._break, self._tracking.off_map
        after_break = broken is not None and at_keyframe and broken.keyframe_searches > 0
        lost = broken is not None and off_map and broken.spacings > 0
        waited = stamp - self._searched_at >= PARAMETERS.lost_search_period_s
        eager = lost or self._confirmer.views or self._tracking.hint.sought
        if not (place_due or after_break or (waited and eager)):
            return False
        self._searched_at = stamp
        if broken is not None:
            if after_break:
                broken.keyframe_searches -= 1
            if place_due:
                broken.spacings -= 1
            if broken.spacings <= 0 and not off_map:
                self._break = None
        return True

    def _precedes_break(self, place: int) -> bool:
        return self._break is not None and place < self._break.first_place

    def _needs_relocalisation(self, place: int) -> bool:
        misplaced = self._tracking.off_map or self._tracking.hint.sought is not None
        return misplaced and self._precedes_break(place)

    def _candidates(self, frame: MirrorFrame) -> list[int]:
        """Before the break and after it, the nearest place and the most alike."""
        first_place = self._break.first_place if self._break else 0
        candidates = []
        if self._mapper.place is not None:
            near = self._mapper.candidates(first_place)
            for group in (near[near < first_place], near[near >= first_place]):
                candidates += group[:1].tolist() + self._recogniser.most_alike(frame, group[1:])
        if self._break and self._break.kidnapped:
            candidates += self._recogniser.most_alike(frame, np.arange(1, first_place))
        return list(dict.fromkeys(candidates))

    def _search(self, frame: MirrorFrame) -> PlaceConstraint | None:
        """A place where the map has the robot is believed at once. Any other needs a second view,
        and a robot that is lost, since a look-alike corridor passes a second view too."""
        for place in self._candidates(frame):
            found = self._recogniser.verify(place, frame)
            if found is None:
                continue
            if self._needs_relocalisation(place):
                return found if self._is_confirmed(found) else None
            usable = found.scale_known or self._precedes_break(place)
            if usable and self._mapper.is_plausible(place, found.place_from_keyframe):
                return found
        self._confirmer.miss()
        return None

    def _search_by_hint(self, frame: MirrorFrame, region: HintedRegion) -> PlaceConstraint | None:
        """In the hint's region, and at the place that is most alike, which shows a wrong hint."""
        recogniser = self._recogniser
        old = np.arange(1, self._break.first_place if self._break else len(self._places))
        hinted = old[region.reaches(self._places.graph.poses[old, :2, 3])]
        places = recogniser.most_alike(frame, hinted) + recogniser.most_alike(frame, old)[:1]
        for place in dict.fromkeys(places):
            found = recogniser.verify(place, frame)
            if found and self._tracking.hint.narrow([found], recogniser.candidate):
                if not self._is_confirmed(found):
                    return None
                if self._break is None:  # it was tracking in a look-alike: as if carried from there
                    key = self._smoother.window.newest
                    self._break = TrackingBreak(key, len(self._places), kidnapped=True)
                return found
        self._confirmer.miss()
        return None

    def _is_confirmed(self, found: PlaceConstraint) -> bool:
        map_from_keyframe = self._places.pose(found.place).pose @ found.place_from_keyframe.pose
        return self._confirmer.confirm(map_from_keyframe, self._smoother.window.poses[-1])

    def _accept(self, found: PlaceConstraint, history: SmootherHistory | None) -> MapCorrection:
        mapper, broken = self._mapper, self._break
        correction: MapCorrection = "drift"
        self._confirmer.reset()
        if found.place not in mapper.recent_places:
            if self._mapping and self._places_since_loop >= PARAMETERS.places_between_loops:
                correction = "loop"
            self._places_since_loop = 0
        if broken and self._needs_relocalisation(found.place):
            correction = "relocalisation"
            mapper.detach(broken.first_place, found.place, found.place_from_keyframe, self._mapping)
            if history:
                history.detach(broken.key, broken.first_place)
        mapper.add_constraint(found.place, found.place_from_keyframe, self._mapping)
        mapper.optimise()
        points = self._places.points_of(np.array([found.place]))
        self.serials.tie(self._smoother.next_id, points["id"])
        if history:
            history.add_constraint(found)
        if broken and self._precedes_break(found.place):
            self._break = None
            if not found.scale_known:  # the next keyframes have depths, and can measure it
                key = self._smoother.window.newest
                searches = max(broken.keyframe_searches, 1)
                self._break = TrackingBreak(
                    key, len(self._places), False, searches, broken.spacings
                )
        return correction
