"""What the stereo pipelines share: they are given rectified pairs."""

from abc import abstractmethod
from dataclasses import replace

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.schema import EYES, Configuration
from robot_runtime.configuration.stereo import PAIRED_WITHIN
from robot_runtime.messages import Image
from robot_runtime.pipelines.common.camera_pipeline import CameraPipeline
from robot_runtime.pipelines.common.pictures import Repeats, is_grey
from robot_runtime.pipelines.common.verdicts import Verdicts, no_points
from robot_runtime.pipelines.interface import FrameObservations, Status
from robot_runtime.pipelines.stereo.pairs import PairSynchroniser, StereoPair, StereoRig
from robot_runtime.vision.stereo.rectified import RectifiedPair

SCALE_SIGMA = 0.01  # the relative error that a calibrated baseline still has
REASONS = {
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
    "starting": "the features are too new to hold the pose",
    "silent": "no stereo images arrive",
}


class StereoPipeline(CameraPipeline[StereoPair]):
    """A pair that is of no use leaves the pose to the wheels."""

    REASONS = REASONS

    def __init__(self, configuration: Configuration, needs_wheels: bool = True) -> None:
        super().__init__(configuration, needs_wheels)
        self._pairing, self._head = (
            PairSynchroniser(self._rejected),
            StereoRig(configuration.stereo),
        )
        self._repeats = Repeats()
        self._last: tuple[StereoPair, RectifiedPair | str] | None = None

    @abstractmethod
    def _observe(self, time: float, view: RectifiedPair) -> str | None:
        """Move on to `time` and use the view. Returns a key of REASONS if it holds no pose."""

    @abstractmethod
    def _verdicts(self) -> Verdicts:
        """What the last `_observe` made of its features."""

    def share(self, odometry: "StereoPipeline") -> None:
        """Before the first sample. That pipeline is given the same pairs, and prepares them."""
        self._head = odometry._head
        self._head.share()

    def seen(self) -> FrameObservations | None:
        if self._last is None:
            return None
        (pair, view), origin = self._last, self._head.camera.robot_from_camera[:3, 3]
        if not isinstance(view, str):
            return self._verdicts().seen(pair.time, origin, view.left)
        picture = pair.left.pixels if pair.left else None
        return no_points().seen(pair.time, origin, picture) if is_grey(picture) else None

    def status(self) -> Status:
        status, rows = super().status(), {"row_offset_px": self._head.row_offset}
        return replace(status, calibration=status.calibration | rows)

    def _frames_from(self, image: Image) -> list[StereoPair] | None:
        return self._pairing.add(image) if image.camera in EYES else None

    def _overdue(self, now: float) -> list[StereoPair]:
        return self._pairing.expire(now)

    def _use(self, frame: StereoPair) -> str | None:
        view = self._head.view(frame)
        if not isinstance(view, str) and self._is_frozen(frame.time, view):
            view = "frozen"
        self._last = frame, view
        if not isinstance(view, str):
            return self._observe(frame.time, view)
        self._advance(frame.time)
        return view

    def _all_new(self, measurements: Matrix) -> Verdicts:
        camera = self._head.camera
        rays = camera.rays(measurements)[:, :3] @ camera.robot_from_camera[:3, :3].T
        return Verdicts(measurements[:, :2].copy(), rays)

    def _is_frozen(self, time: float, view: RectifiedPair) -> bool:
        wheels = self._timeline.wheels_at(time)
        return self._repeats.is_frozen(view.samples, wheels, self._was_moving())

    def _was_moving(self) -> bool:
        """At the last new view, for a robot that has no wheels to ask."""
        return False
