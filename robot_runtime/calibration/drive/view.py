"""What stays put in the pictures of a drive: the mirror's ring, and the robot's own parts."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.se2 import wrap
from robot_runtime.messages import Image, Odometry, Sample, Velocity
from robot_runtime.vision.lines.parameters import PARAMETERS as LINES
from robot_runtime.vision.mirror.compass import BANDS, VisualCompass
from robot_runtime.vision.mirror.finding import find_mirror
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.mirror.vanishing_point import VanishingPointVotes

Grey = NDArray[np.uint8]
Floats = NDArray[np.float32]

WORKING_SIZE = 480  # pixels across the shorter side, at most
MIN_TURN, HEADINGS_REMEMBERED = 0.15, 6  # weaving shows the same edges again and again
FEWEST_PICTURES, ENOUGH_PICTURES = 8, 100
CHANGED, CHANGED_SHARE = 12, 0.02  # grey levels, and of the pixels: wheels may spin on the spot
KEPT, RIMS = 6, 4  # pictures that are kept at least, and that are searched for the rim
HUB_GREY, HUB_OUTLINE = 0.6, 0.01  # of the ring's grey, and of the pixels about the centre
EDGE, LASTING = 1.5, 0.6  # grey levels per pixel, and the share of pictures that show such an edge
QUIET = 0.35  # of the change that is usual at a radius
OUTLINED = 0.4  # the share of a quiet patch's outline that must be a lasting edge
LARGEST_HOLE = 0.02  # of the ring
SMALLEST_PART, MARGIN = 25, 3  # pixels of area, and round each part


@dataclass(frozen=True, slots=True, eq=False)
class MirrorView:
    """The ring and the mask that a drive's pictures show."""

    pictures: list[Grey]  # a few, from all along the drive
    ring: Ring
    mask: Grey | None  # black on the robot; None if it turned too little to tell
    looks_up: bool  # the scene fills the centre, where a mirror would show the camera

    @property
    def picture(self) -> Grey:
        return self.pictures[len(self.pictures) // 2]

    @property
    def hidden(self) -> float | None:
        """The share of the ring that the mask covers."""
        if self.mask is None:
            return None
        rows, columns = np.ogrid[: self.mask.shape[0], : self.mask.shape[1]]
        radius = np.hypot(columns - self.ring.centre[0], rows - self.ring.centre[1])
        inside = (radius > self.ring.radii[0]) & (radius < self.ring.radii[1])
        return float((self.mask[inside] == 0).mean())


class _PictureSums:
    """Sums over pictures at different headings, and a few pictures from the whole drive."""

    def __init__(self, first: Grey) -> None:
        self.shape, self.scale = first.shape, min(WORKING_SIZE / min(first.shape), 1.0)
        self._last = self._small(first)
        self.totals = np.zeros((4, *self._last.shape), np.float32)  # grey, its square, and the edge
        self.count, self._headings = 0, list[float]()
        self.kept: list[Grey] = []
        self._seen, self._every = 0, 1

    def add(self, pixels: Grey, heading: float) -> None:
        if self._seen % self._every == 0:
            self.kept.append(pixels)
            if len(self.kept) == 2 * KEPT:
                self.kept, self._every = self.kept[::2], 2 * self._every
        self._seen += 1
        if any(abs(wrap(heading - old)) < MIN_TURN for old in self._headings):
            return
        grey = self._small(pixels)
        if (np.abs(grey - self._last) > CHANGED).mean() < CHANGED_SHARE:
            return
        self._headings = [heading, *self._headings][:HEADINGS_REMEMBERED]
        self._last, self.count = grey, self.count + 1
        across, down = (cv2.Sobel(grey, cv2.CV_32F, *way) / 8 for way in ((1, 0), (0, 1)))
        square = across**2 + down**2
        # Twice the angle, so that an edge counts alike before a bright and a dark background.
        weight = (square > EDGE**2) / np.maximum(square, EDGE**2)
        self.totals += [grey, grey**2, (across**2 - down**2) * weight, 2 * across * down * weight]

    def _small(self, pixels: Grey) -> Floats:
        small = cv2.resize(pixels, None, fx=self.scale, fy=self.scale, interpolation=cv2.INTER_AREA)
        return np.asarray(cv2.GaussianBlur(small.astype(np.float32), (0, 0), 1), np.float32)


def is_lit(sample: Sample, shape: tuple[int, ...] | None = None) -> bool:
    """Whether a sample is a mirror picture with some contrast, and of `shape` if given."""
    if not (isinstance(sample, Image) and sample.camera == "omni" and sample.pixels is not None):
        return False
    pixels = sample.pixels
    return pixels.shape == (shape or pixels.shape) and pixels[::8, ::8].std() > LINES.dark_grey / 2


def find_view(samples: Iterable[Sample], ring: Ring | None = None) -> MirrorView | None:
    """None if no picture shows a mirror. Reading stops once there are enough pictures."""
    path, sums = OdometryBuffer(Counter()), None
    for sample in samples:
        if isinstance(sample, Odometry | Velocity):
            path.add(sample)
        elif is_lit(sample, sums.shape if sums else None):
            assert isinstance(sample, Image) and sample.pixels is not None
            sums = sums or _PictureSums(sample.pixels)
            sums.add(sample.pixels, path.last[3])
            if sums.count == ENOUGH_PICTURES:
                break
    if sums is None or (ring := ring or _ring(sums.kept)) is None:
        return None
    if sums.count < FEWEST_PICTURES:
        return MirrorView(sums.kept, ring, None, looks_up=False)
    return MirrorView(sums.kept, ring, _mask(sums, ring), _lacks_hub(sums, ring))


def _ring(pictures: list[Grey]) -> Ring | None:
    """About the rim's centre; with no rim, about the point at which upright edges meet."""
    rims = [rim for each in pictures[:: -(-len(pictures) // RIMS)] if (rim := find_mirror(each))]
    if rims:
        found = np.array([[*rim.centre, *rim.radii] for rim in rims])
        apart = np.abs(found[:, None] - found).sum(axis=2)
        usual = apart[apart.sum(axis=1).argmin()] < 0.05 * found[:, 3].max()
        column, row, inner, outer = np.median(found[usual], axis=0).tolist()
        return Ring((column, row), (inner, outer))
    height, width = pictures[0].shape  # the mirror may fill the picture
    ring = Ring((width / 2, height / 2), (0.15 * min(height, width), min(height, width) / 2))
    compass, votes = VisualCompass(ring, pictures[0].shape, None), VanishingPointVotes(ring)
    for picture in pictures:
        compass.measure_turn(picture)
        for _ in range(BANDS):
            votes.add_votes(picture, compass)
    vanishing = votes.estimate()
    return None if vanishing is None else recentred(ring, vanishing.point)


def recentred(ring: Ring, centre: tuple[float, float]) -> Ring:
    """The widest ring about `centre` that lies within this one."""
    apart = math.dist(centre, ring.centre)
    return Ring(centre, (ring.radii[0] + apart, ring.radii[1] - apart))


def _lacks_hub(sums: _PictureSums, ring: Ring) -> bool:
    """A mirror's centre shows the camera, which is dark or has an outline that stays put."""
    mean, _, cos, sin = sums.totals / sums.count
    rows, columns = np.indices(mean.shape) / sums.scale
    radius = np.hypot(columns - ring.centre[0], rows - ring.centre[1]) / ring.radii[1]
    lit = np.median(mean[radius < 0.1]) > HUB_GREY * np.median(mean[np.abs(radius - 0.7) < 0.2])
    return bool(lit and (np.hypot(cos, sin)[radius < 0.4] > LASTING).mean() < HUB_OUTLINE)


def _mask(sums: _PictureSums, ring: Ring) -> Grey:
    """Edges that last, and patches between them that hardly change."""
    mean, square, cos, sin = sums.totals / sums.count
    change = np.sqrt(np.maximum(square - mean**2, 0))
    centre = (np.array(ring.centre) + 0.5) * sums.scale - 0.5
    rows, columns = np.indices(mean.shape)
    radius = np.hypot(columns - centre[0], rows - centre[1])
    inner, outer = (sums.scale * each for each in ring.radii)
    inside = (radius > inner) & (radius < outer)

    steps = np.arange(math.floor(inner), outer + 4, 4)
    circles = [np.abs(radius - step) < 2 for step in steps]
    usual_change, usual_grey = (
        np.interp(radius, steps, [np.percentile(of[on], rank) if on.any() else 0 for on in circles])
        for of, rank in ((change, 70), (mean, 50))
    )
    # A floor's edge keeps its place under a robot that spins, but runs round the ring.
    angle = 2 * np.arctan2(rows - centre[1], columns - centre[0])
    lasting = np.hypot(cos, sin) > LASTING
    along_ring = cos * np.cos(angle) + sin * np.sin(angle) > 0.7 * np.hypot(cos, sin)
    quiet = (change < QUIET * usual_change) | (np.abs(mean - usual_grey) > 4 * change + CHANGED)

    body = lasting & ~along_ring & inside
    count, labels = cv2.connectedComponents(_opened(quiet & inside & ~lasting))
    outline = (cv2.erode((labels > 0).astype(np.uint8), _disc(1)) == 0) & (labels > 0)
    outline &= (radius > inner + 2 * MARGIN) & (radius < outer - 2 * MARGIN)
    edged = cv2.dilate(lasting.astype(np.uint8), _disc(MARGIN))[outline]
    lengths = np.bincount(labels[outline], minlength=count)
    body |= (np.bincount(labels[outline], edged, count) > OUTLINED * lengths)[labels]

    _, labels, sizes, _ = cv2.connectedComponentsWithStats(body.astype(np.uint8))
    parts = (body & (sizes[:, cv2.CC_STAT_AREA] >= SMALLEST_PART)[labels]).astype(np.uint8)
    closed = cv2.morphologyEx(parts, cv2.MORPH_CLOSE, _disc(2 * MARGIN))
    # Where the floor changes as little as a mast, only the mast's outline has shown.
    _, labels, sizes, _ = cv2.connectedComponentsWithStats(
        (inside & (closed == 0)).astype(np.uint8)
    )
    closed[(labels > 0) & (sizes[:, cv2.CC_STAT_AREA] < LARGEST_HOLE * inside.sum())[labels]] = 1
    hidden = cv2.resize(255 * cv2.dilate(closed, _disc(MARGIN)), sums.shape[::-1])
    return np.where(hidden > 127, 0, 255).astype(np.uint8)


def _disc(radius: int) -> Grey:
    return np.asarray(cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2), np.uint8)


def _opened(flags: NDArray[np.bool_]) -> Grey:
    return np.asarray(cv2.morphologyEx(flags.astype(np.uint8), cv2.MORPH_OPEN, _disc(1)), np.uint8)
