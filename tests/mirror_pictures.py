"""Mirror pictures whose edges are known exactly."""

import cv2
import numpy as np

from robot_runtime.vision.mirror.panorama import Ring

RING = Ring((322.3, 237.6), (62, 228))
SHAPE = (480, 640)


def sectors(edges_deg, ring=RING, shape=SHAPE, noise=2.0, seed=0):
    """Bright from each even edge to the next, dark between; black outside the ring."""
    rows, columns = np.indices(shape)
    across, down = columns - ring.centre[0], rows - ring.centre[1]
    radius, angle = np.hypot(across, down), np.arctan2(down, across)
    picture = np.full(shape, 70.0)
    for start, end in np.radians(np.reshape(edges_deg, (-1, 2))):
        half = (end - start) % (2 * np.pi) / 2
        inside = half - np.abs(np.angle(np.exp(1j * (angle - start - half))))
        picture += 100 * (inside * radius + 0.5).clip(0, 1)
    picture *= np.minimum(radius - ring.radii[0] + 3, ring.radii[1] + 3 - radius).clip(0, 1)
    picture = cv2.GaussianBlur(picture, (0, 0), 0.7)
    return (
        (picture + np.random.default_rng(seed).normal(0, noise, shape))
        .clip(0, 255)
        .astype(np.uint8)
    )


def round_room(floor_radius, rim=228, aside=0, doors=range(0, 360, 45)):
    """A dark, mottled floor, `aside` pixels off the axis, within plain walls that have doors."""
    edges = [edge for door in doors for edge in (door + 5, door + 17)]
    picture = sectors(edges, Ring(RING.centre, (45, rim)), noise=0).astype(float) * 1.4
    rows, columns = np.indices(SHAPE)
    offsets = columns - RING.centre[0] + 1j * (rows - RING.centre[1])
    mottle = cv2.GaussianBlur(np.random.default_rng(0).normal(0, 1, SHAPE), (0, 0), 3)
    floor = (np.abs(offsets - aside) < floor_radius) & (np.abs(offsets) > 45)
    picture[floor] = (45 + 15 * mottle / mottle.std())[floor]
    return cv2.GaussianBlur(picture, (0, 0), 0.7).clip(0, 255).astype(np.uint8)


def apart(first_deg, second_deg):
    """Every difference between two lists of angles, in degrees."""
    return np.abs((np.subtract.outer(first_deg, second_deg) + 180) % 360 - 180)
