"""When `omni-sam` looks for an old place, whether it believes one, and when it makes a new one."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.estimation.omni_smoother.atlas import GATE, PlaceMap, spacing
from robot_runtime.estimation.omni_smoother.history import PlaceConstraint, SmootherHistory
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother, SmootherKeyframe
from robot_runtime.geometry.sim3 import UncertainPose, chi_square, scales, with_covariance
from robot_runtime.messages import EventKind
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.sam_places import FEWEST, SamPlaceRecogniser
from robot_runtime.vision.omni_points.features import verified_matches

SEARCH_EVERY = 0.35  # s, while the robot is lost
NEW_LOOP_AFTER = 5  # places made since the last fix
# In spacings: within which a place that is recognised serves, and within which two views match.
SAME_PLACE, IN_SIGHT = 0.8, 0.6
SAME_SPOT = 0.2  # of the corners, which match between two pictures from one spot
SLACK = np.diag([0.05] * 3 + [0.02] * 3 + [0.1]) ** 2  # between two fixes that confirm each other


@dataclass(slots=True)
class TrackingBreak:
    """The tracks have broken off, and no place from before has been seen since."""

    key: int  # of the keyframe that began afresh
    first_place: int  # of those that are made afterwards
    carried: bool  # it may be anywhere: it seemed to stay where it was, but sees another place
    searches: int = 4  # keyframes in a row that still look for an earlier place
    patience: int = 10  # spacings, after which it is taken to be on new ground


class SamMapper:
    """Its owner may set `lost`, and it clears that when it finds the robot."""

    def __init__(
        self, atlas: PlaceMap, gallery: SamPlaceRecogniser, smoother: OmniSmoother, mapping: bool
    ) -> None:
        self._atlas, self._gallery, self._smoother = atlas, gallery, smoother
        self._mapping, self.lost = mapping, not atlas.ties
        self.history: SmootherHistory | None = None
        self._doubt: TrackingBreak | None = None
        self._rumour: UncertainPose | None = (
            None  # map_from_window, by a fix that is not believed yet
        )
        self._searched_at = -math.inf
        self._last: MirrorFrame | None = None  # that held the pose
        self._lost_then = self.lost
        self._visited = np.full(3, np.inf)  # where in the window a visit was last due
        self._unfixed = NEW_LOOP_AFTER

    @property
    def anywhere(self) -> bool:
        """Whether nothing is known of where the robot is on the map."""
        return not self._atlas.ties or bool(self.lost and self._doubt and self._doubt.carried)

    def look(self, frame: MirrorFrame) -> bool:
        """Before the smoother sees it. True if its tracks are new, but the picture still shows
        how the robot has come here."""
        last = self._last
        if last is None or self._smoother.knows(frame.tracks.ids):
            return False
        self._last = None
        if (matched := verified_matches(last.corners, frame.corners, FEWEST)) is None:
            return False
        before, after = last.corners.rays[matched[0]], frame.corners.rays[matched[1]]
        # Look-alike places match too, but far worse than one place does from nearly the same spot.
        poor = 1 - len(before) / (SAME_SPOT * len(frame.corners.rays))
        if not self._smoother.span(
            matched[2], before, after, poor * spacing(self._smoother.window)
        ):
            return False
        self.lost = self._lost_then
        return True

    def take(
        self, frame: MirrorFrame, held: bool, spanned: bool, keyframe: SmootherKeyframe | None
    ) -> None:
        """After the smoother has seen it."""
        atlas, window = self._atlas, self._smoother.window
        self._last, self._lost_then = frame if held else None, self.lost
        if keyframe is None:
            return
        if self.history:
            self.history.add_keyframe(keyframe)
        if not keyframe.new_window:
            atlas.follow(window)
            return
        atlas.bridge(window, keyframe.seen, keyframe.expected.by_wheels)
        self._rumour, count = None, len(atlas.graph.places)
        if count > 1:
            moved = float(np.linalg.norm(keyframe.seen.pose[:3, 3])) / spacing(window)
            carried = not atlas.ties or (moved < IN_SIGHT and not spanned)
            earlier, self.lost = (
                self._doubt or TrackingBreak(window.oldest, count, False),
                self.lost or carried,
            )
            self._doubt = TrackingBreak(
                earlier.key, earlier.first_place, carried or earlier.carried
            )

    def visit(
        self, time: float, frame: MirrorFrame, keyframe: SmootherKeyframe | None
    ) -> EventKind | None:
        """Returns what the user should be told of, if the robot is found at an old place."""
        atlas, window, doubt = self._atlas, self._smoother.window, self._doubt
        if atlas.busy:
            return None
        due = keyframe is not None and self._is_due()
        anxious = bool(doubt and keyframe and doubt.searches > 0)
        restless = (self.lost and doubt and doubt.patience > 0) or self._rumour
        if not (due or anxious or (restless and time - self._searched_at >= SEARCH_EVERY)):
            return None
        self._searched_at = time
        if doubt:
            doubt.searches, doubt.patience = doubt.searches - anxious, doubt.patience - due
            self._doubt = doubt if doubt.patience > 0 or self.lost else None
        fix, event = self._search(frame)
        if due and keyframe:
            self._visited, apart = window.poses[-1, :3, 3].copy(), math.inf
            if fix:
                apart = float(np.linalg.norm(fix.offset.pose[:3, 3]) / scales(fix.offset.pose))
            if self._mapping and not atlas.busy and apart > SAME_PLACE * spacing(window):
                self._add_place(frame, keyframe)
        return event

    def _is_due(self) -> bool:
        atlas, window = self._atlas, self._smoother.window
        if not atlas.ties or len(window.poses) < 3 or atlas.travelled(window) < 1:
            return False
        return math.dist(window.poses[-1, :3, 3], self._visited) >= spacing(window) / 2

    def _add_place(self, frame: MirrorFrame, keyframe: SmootherKeyframe) -> None:
        place = self._atlas.add_place(self._smoother.window, keyframe.ids)
        self._gallery.add(frame)
        self._unfixed += 1
        if self.history:
            self.history.add_place(place)

    def _candidates(self, frame: MirrorFrame) -> list[int]:
        atlas, gallery, doubt, places = self._atlas, self._gallery, self._doubt, []
        first = doubt.first_place if doubt else 0
        if atlas.ties:
            near = atlas.candidates(self._smoother.window, first)
            for some in (near[near < first], near[near >= first]):
                places += gallery.likeliest(frame, some)
        if doubt and doubt.carried:
            places += gallery.likeliest(frame, np.arange(1, first), nearest=False)
        return list(dict.fromkeys(places))

    def _search(self, frame: MirrorFrame) -> tuple[PlaceConstraint | None, EventKind | None]:
        """A place that the map expects is believed at once. Any other must be found twice, and
        only by a robot that is lost: look-alike corridors are found twice too."""
        atlas, doubt, smoother = self._atlas, self._doubt, self._smoother
        rumour, self._rumour = self._rumour, None
        for place in self._candidates(frame):
            if (found := self._gallery.find(place, frame, smoother)) is None:
                continue
            fix, scaled = found
            earlier = doubt is not None and place < doubt.first_place
            trusted = bool(atlas.ties) and not (self.lost and earlier)
            if trusted and (scaled or earlier) and atlas.agrees(place, fix.offset):
                return fix, self._accept(fix, scaled)
            if doubt and earlier and self.lost:
                back = UncertainPose(smoother.window.poses[-1], SLACK).inverse()
                self._rumour = with_covariance(atlas.graph.pose(place).pose) @ fix.offset @ back
                if rumour is None or chi_square(rumour, self._rumour) > GATE:
                    break
                atlas.unhook(doubt.first_place, place, fix.offset, self._mapping)
                if self.history:
                    self.history.cut(doubt.key, doubt.first_place)
                self._rumour, self.lost = None, False
                self._accept(fix, scaled)
                return fix, "relocalisation"
        return None, None

    def _accept(self, fix: PlaceConstraint, scaled: bool) -> EventKind | None:
        atlas, doubt, returned = self._atlas, self._doubt, fix.place not in self._atlas.recent
        closes = self._mapping and returned and self._unfixed >= NEW_LOOP_AFTER
        self._unfixed = 0 if returned else self._unfixed
        atlas.fix(self._smoother.window, fix.place, fix.offset, self._mapping)
        atlas.work(self._smoother.window)
        if doubt and fix.place < doubt.first_place:
            # The next keyframes have depths, and can tell the scale.
            window, count = self._smoother.window, len(atlas.graph.places)
            again = TrackingBreak(
                window.newest, count, False, max(doubt.searches, 1), doubt.patience
            )
            self._doubt = None if scaled else again
        if self.history:
            self.history.add_fix(fix)
        return "loop_closure" if closes else None
