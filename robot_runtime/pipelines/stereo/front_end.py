"""The first stage of every stereo system: two images in, one rectified pair out."""

from collections.abc import Callable
from typing import ClassVar

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.stereo import PAIRED_WITHIN
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image, Scan
from robot_runtime.pipelines.outcomes import PointOutcomes, no_points
from robot_runtime.pipelines.outputs import FrameObservations
from robot_runtime.pipelines.pictures import FrozenPictureDetector, is_grey
from robot_runtime.pipelines.stereo.pairs import PairSynchroniser, StereoPair, StereoRig
from robot_runtime.pipelines.system import Context, FrontEnd
from robot_runtime.vision.stereo.rectified import RectifiedPair


class StereoFrontEnd(FrontEnd[StereoPair, RectifiedPair]):
    """`is_moving` tells a frozen picture from a robot at rest, for a robot without wheels."""

    reasons: ClassVar = {
        "left_missing": "the left eye is missing",
        "right_missing": "the right eye is missing",
        "apart": f"the stamps of the two eyes differ by over {1000 * PAIRED_WITHIN:g} ms",
        "left_blank": "the left eye is blank, or covered",
        "right_blank": "the right eye is blank, or covered",
        "blank": "both eyes see a blank wall, or are covered",
        "featureless": "the view has too little texture, as of a blank wall",
        "unmatched": "the two eyes see different things, are swapped, or are not rectified",
        "frozen": "the stereo head repeats one picture",
        "one_eye_twice": "both eyes give the same picture, so one camera is named twice",
        "corrupt": "the stereo images are corrupt",
        "wrong_size": "the stereo images have changed their size",
        "untracked": "the view changes too much to be tracked",
        "escorted": "something near fills the view and moves with the robot, unless the wheels "
        "spin in front of it. Keep people and loads out of the head's view",
        "starting": "the features are too new to hold the pose",
        "silent": "no stereo images arrive",
    }

    def __init__(self, context: Context, is_moving: Callable[[], bool] = lambda: False) -> None:
        # Visual odometry is given the same pairs, so its rig rectifies them for both.
        shared = context.stereo_motion
        self.rig = shared.rig if shared else StereoRig(context.configuration.stereo)
        self.camera = self.rig.camera
        self._pairs = PairSynchroniser(context.rejected)
        self._frozen_pictures = FrozenPictureDetector()
        self._is_moving = is_moving
        self._last: tuple[StereoPair, RectifiedPair | str] | None = None

    def frames(self, sample: Image | Bearings | Scan) -> list[StereoPair] | None:
        if isinstance(sample, Image) and sample.camera in EYES:
            return self._pairs.add(sample)
        return None

    def overdue(self, now: float) -> list[StereoPair]:
        return self._pairs.expire(now)

    def process(self, frame: StereoPair, odom: Triple | None) -> RectifiedPair | str:
        result = self.rig.view(frame)
        if not isinstance(result, str) and self._frozen_pictures.check(
            result.samples, odom, self._is_moving()
        ):
            result = "frozen"
        self._last = frame, result
        return result

    def calibration(self) -> dict[str, float]:
        return {"row_offset_px": self.rig.row_offset, "epipolar_error_px": self.rig.epipolar_error}

    def new_outcomes(self, measurements: Matrix) -> PointOutcomes:
        """For rows of column, row and disparity, each marked as new."""
        rays = self.camera.rays(measurements)[:, :3] @ self.camera.robot_from_camera[:3, :3].T
        return PointOutcomes(measurements[:, :2].copy(), rays)

    def last_observations(self, outcomes: Callable[[], PointOutcomes]) -> FrameObservations | None:
        """`outcomes` is what the system made of the last pair. It is asked only for a good one."""
        if self._last is None:
            return None
        pair, result = self._last
        origin = self.camera.robot_from_camera[:3, 3]
        if not isinstance(result, str):
            return outcomes().for_frame(pair.time, origin, result.left)
        picture = pair.left.pixels if pair.left else None
        return no_points().for_frame(pair.time, origin, picture) if is_grey(picture) else None
