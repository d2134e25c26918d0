"""Follows vertical lines through a drive, knowing nothing of the camera but its ring.

The drive is cut into stretches of a few seconds, and only the most informative are kept.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from robot_runtime.calibration.drive.view import MirrorView, is_lit
from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, Row
from robot_runtime.estimation.motion.turn_match import DELAYS, TurnMatcher
from robot_runtime.messages import Fault, Image, Odometry, Sample, Velocity
from robot_runtime.vision.lines.camera import LineCamera
from robot_runtime.vision.lines.extractor import Lines
from robot_runtime.vision.mirror.compass import VisualCompass

# Columns of an observation.
FRAME, TRACK, ANGLE, VARIANCE, CENTRE_JACOBIAN = range(5)
# Columns of a track. Its rate is beyond the picture's turn, or NaN while it is new.
_ID, _ANGLE, _RATE, _MISSED, _DESCRIPTOR = range(5)

PAUSE, LONGEST_PAUSE = 0.095, 1.1  # s between the frames that are used
FRAMES, FEWEST_FRAMES, SHORTEST_TRACK = 60, 8, 4
WHEELS_AROUND, WHEELS_PAUSE = float(DELAYS[-1]) + 0.3, 0.004  # s
MOST_TURNING, MOST_STEADY = 40, 20  # stretches
MOST_TILTS = 20_000
USUAL_HORIZON_ERROR = 0.2  # of its radius
TURN_CHANGE = 0.15  # rad/s, within a stretch that counts as turning
NEAREST = 1.5  # m: a line so near moves by one deviation of the first guess
ANGLE_SIGMA, DESCRIPTOR_SIGMA = math.radians(0.3), 0.12
GATE_CHI2, AMBIGUOUS, MOST_MISSED = 14.0, 2.5, 2


@dataclass(frozen=True, slots=True, eq=False)
class Stretch:
    """A few seconds of a drive, which are adjusted together."""

    stamps: Vector
    turned: Vector  # the picture since the first frame, clockwise on screen
    observations: Matrix  # by frame; the tracks are numbered from 0
    wheels: Matrix  # rows of their path

    @property
    def rates(self) -> Vector:
        return np.diff(self.turned) / np.diff(self.stamps)

    @property
    def driven(self) -> float:
        """By the wheels, in steps long enough that their noise is no distance."""
        times = np.append(np.arange(self.stamps[0], self.stamps[-1], 1.0), self.stamps[-1])
        x, y = (np.interp(times, self.wheels[:, 0], self.wheels[:, axis]) for axis in (1, 2))
        steps = np.hypot(np.diff(x), np.diff(y))
        return float(steps[steps > 0.03 + 0.05 * np.abs(self.rates).mean()].sum())


class _LineTracker:
    """Associates lines from frame to frame, by the picture's turn and each line's last rate."""

    def __init__(self) -> None:
        self._tracks = np.zeros((0, 9))
        self._next_id = 0

    def follow(self, lines: Lines, turn: float, seconds: float, driven: float) -> Indices:
        """A track id for each line."""
        tracks = self._tracks
        descriptors = np.column_stack([lines.polarities, lines.descriptors])
        fresh, own = np.isnan(tracks[:, _RATE]), np.nan_to_num(tracks[:, _RATE]) * seconds
        tracks[:, _ANGLE] += turn + own
        sigmas = (
            ANGLE_SIGMA
            + 0.04 * abs(turn)
            + 0.25 * np.abs(own)
            + driven / NEAREST * np.where(fresh, 1.06, 0.06)
        )
        sigmas *= 1 + tracks[:, _MISSED] / 2
        residuals = (lines.angles - tracks[:, _ANGLE, None] + math.pi) % math.tau - math.pi
        descriptor_chi2 = ((descriptors - tracks[:, None, _DESCRIPTOR:]) ** 2).sum(
            axis=2
        ) / DESCRIPTOR_SIGMA**2
        costs = (residuals / sigmas[:, None]) ** 2 + descriptor_chi2 / 2
        costs = np.where(
            costs < GATE_CHI2, costs + 2 * np.log(sigmas / ANGLE_SIGMA)[:, None], np.inf
        )
        rivals = [
            (costs < costs.min(axis, keepdims=True, initial=np.inf) + AMBIGUOUS) for axis in (0, 1)
        ]
        alone = [near & (near.sum(axis, keepdims=True) == 1) for axis, near in enumerate(rivals)]
        old, new = np.nonzero(alone[0] & alone[1])

        ids, rates = self._next_id + np.arange(len(descriptors)), np.full(len(descriptors), np.nan)
        ids[new] = tracks[old, _ID]
        rates[new] = (own[old] + residuals[old, new] / (1 + tracks[old, _MISSED])) / seconds
        self._next_id += len(descriptors)
        tracks[:, _MISSED] += 1
        waits = ~fresh & (tracks[:, _MISSED] <= MOST_MISSED) & ~rivals[1].any(axis=1)
        seen = np.column_stack([ids, lines.angles, rates, np.zeros(len(descriptors)), descriptors])
        self._tracks = np.vstack([seen, tracks[waits]])
        return ids


@dataclass
class _OpenStretch:
    """The frames of a stretch that has no odometry yet."""

    stamps: list[float] = field(default_factory=list)
    turns: list[float] = field(default_factory=list)
    observations: list[Matrix] = field(default_factory=list)


class LineSurvey:
    """One pass over a drive. `matcher` takes the camera for one whose left is clockwise.

    Angles are those of the levelled picture. `settings` give the model, if there is one.
    """

    def __init__(self, view: MirrorView, samples: Iterable[Sample], settings: OmniSettings) -> None:
        shape = view.picture.shape
        about_ring = {"centre": view.ring.centre, "radii": view.ring.radii}
        self._camera = LineCamera(
            settings.model_copy(update=about_ring), view.ring, shape, view.mask
        )
        for picture in view.pictures:  # so that the compass is laid out level too
            self._camera.extract(picture)
        self._compass = VisualCompass(
            view.ring, shape, view.mask, self._camera.extractor.levelling.pixels_at
        )
        self._tracker, self._vanishing_points = _LineTracker(), deque[Vector](maxlen=MOST_TILTS)
        self._odometry, self._rows = OdometryBuffer(Counter()), deque[Row]()
        self._open, self._waiting = _OpenStretch(), deque[_OpenStretch]()
        self._stamp, self._position = -math.inf, (0.0, 0.0)
        self._turning: list[Stretch] = []
        self._steady: list[Stretch] = []
        self.matcher, self.frames = TurnMatcher(), 0
        for sample in samples:
            if isinstance(sample, Odometry | Velocity):
                self._add_odometry(sample)
            elif isinstance(sample, Fault) and (sample.source, sample.kind) == (
                "odometry",
                "reset",
            ):
                self._odometry.interrupt()
            elif sample.time - self._stamp >= PAUSE and is_lit(sample, shape):
                assert isinstance(sample, Image)
                self._add_image(sample)
        self._close()
        self._attach_wheels(math.inf)

    @property
    def stretches(self) -> list[Stretch]:
        return sorted(self._turning + self._steady, key=lambda stretch: stretch.stamps[0])

    @property
    def vanishing_point(self) -> Vector | None:
        """The pixel at which vertical lines usually meet."""
        enough = len(self._vanishing_points) >= FEWEST_FRAMES
        return np.median(self._vanishing_points, axis=0) if enough else None

    @property
    def centre_ambiguity(self) -> float:
        """The error of the centre, in pixels, that a guessed horizon can mimic under a lean."""
        point, levelling = self.vanishing_point, self._camera.extractor.levelling
        if point is None or levelling.measured:
            return 0.0
        # The vanishing point moves about half as far as the horizon.
        return 2 * USUAL_HORIZON_ERROR * math.dist(point, levelling.model.centre)

    def _add_odometry(self, sample: Odometry | Velocity) -> None:
        odometry, rows = self._odometry, self._rows
        if not odometry.add(sample) or (rows and sample.time - rows[-1][0] < WHEELS_PAUSE):
            return
        rows.append(odometry.last)
        if sample.time - self._stamp > 2 * LONGEST_PAUSE:
            self._close()
        self._attach_wheels(sample.time)
        oldest = (self._waiting[0] if self._waiting else self._open).stamps or [sample.time]
        while len(rows) > 2 and rows[1][0] < oldest[0] - 2 * WHEELS_AROUND:
            rows.popleft()

    def _add_image(self, image: Image) -> None:
        assert image.pixels is not None
        lines = self._camera.extract(image.pixels)
        if lines.quality != "clear":
            return
        if lines.tilt_measured:
            self._vanishing_points.append(
                self._camera.extractor.levelling.vanishing_point(lines.tilt)
            )
        turn, seconds = self._compass.measure_turn(image.pixels), image.time - self._stamp
        self.matcher.add_turn(self._stamp, image.time, -turn)
        self.matcher.learn(self._odometry.rows)
        driven = math.dist(self._position, self._odometry.last[1:3])
        self._stamp = image.time
        self._position = self._odometry.last[1:3]
        self.frames += 1
        if math.isnan(turn) or seconds > LONGEST_PAUSE:
            self._close()
            self._tracker = _LineTracker()
            turn, seconds = 0.0, PAUSE
        ids, frames = self._tracker.follow(lines, turn, seconds, driven), self._open
        number = np.full(len(ids), len(frames.stamps))
        columns = [
            number,
            ids,
            lines.angles,
            lines.variances,
            self._camera.centre_jacobians(lines),
        ]
        frames.observations.append(np.column_stack(columns))
        frames.stamps.append(image.time)
        frames.turns.append(turn)
        if len(frames.stamps) == FRAMES:
            self._close()

    def _close(self) -> None:
        if len(self._open.stamps) >= FEWEST_FRAMES:
            self._waiting.append(self._open)
        self._open = _OpenStretch()
        self._attach_wheels(self._stamp - 2 * WHEELS_AROUND)  # the wheels may have fallen silent

    def _attach_wheels(self, now: float) -> None:
        """Give the wheels' rows to the frames that wait for them."""
        while self._waiting and self._waiting[0].stamps[-1] + WHEELS_AROUND < now:
            frames = self._waiting.popleft()
            observations, turned = (
                np.vstack(frames.observations),
                np.cumsum([0.0, *frames.turns[1:]]),
            )
            _, which, counts = np.unique(
                observations[:, TRACK], return_inverse=True, return_counts=True
            )
            observations = observations[counts[which] >= SHORTEST_TRACK]
            observations[:, TRACK] = np.unique(observations[:, TRACK], return_inverse=True)[1]
            if len(self._rows) > 1 and len(observations) >= 3 * len(turned):
                self._keep(
                    Stretch(np.array(frames.stamps), turned, observations, np.array(self._rows))
                )

    def _keep(self, stretch: Stretch) -> None:
        if np.ptp(stretch.rates) > TURN_CHANGE:
            ranked = sorted([*self._turning, stretch], key=lambda each: -each.rates.std())
            self._turning, spare = ranked[:MOST_TURNING], ranked[MOST_TURNING:]
        else:
            spare = [stretch] if stretch.driven or abs(stretch.turned[-1]) > 0.05 else []
        if spare:
            self._steady = sorted(self._steady + spare, key=lambda each: -each.driven)[:MOST_STEADY]
