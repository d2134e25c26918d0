"""Cameras for the renderer: a ray for each pixel, a place on the robot, and a sensor."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.stereo import LensSettings, StereoSettings
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import inverse, mounting, rotation_from_vector
from robot_runtime.simulation.mirror_camera import NOISE, SURROUND
from robot_runtime.simulation.renderer import Bundle, Greys, bundle_of, render
from robot_runtime.simulation.scenery import Scenery
from robot_runtime.simulation.world import Floats
from robot_runtime.vision.stereo.rectification import CAMERA_FROM_OPTICAL

FISHEYE_HALF_VIEW = np.radians(100)
BLUR = 0.6  # pixels
UNDISTORTING_STEPS = 15


@dataclass(frozen=True, eq=False)
class SimulatedCamera:
    """A camera's rays and its mounting on the robot."""

    name: str
    bundle: Bundle
    robot_from_camera: Floats
    ring: Greys | None = None  # how much of each pixel shows the mirror

    def picture(
        self, scenery: Scenery, map_from_robot: Floats, random: np.random.Generator,
        moving: Floats | None = None,
    ) -> NDArray[np.uint8]:  # fmt: skip
        greys = render(scenery, self.bundle, map_from_robot @ self.robot_from_camera, moving)
        if self.ring is not None:
            greys = SURROUND + (greys - SURROUND) * self.ring
        noise = NOISE * random.standard_normal(greys.shape, np.float32)
        noisy = cv2.GaussianBlur(greys, (3, 3), BLUR) + noise
        return np.asarray(np.rint(noisy).clip(0, 255), np.uint8)


def stereo_cameras(settings: StereoSettings, shape: tuple[int, int]) -> list[SimulatedCamera]:
    robot_from_left, right_from_left = mounting(settings.position, settings.rotation_deg), np.eye(4)
    robot_from_left[:3, :3] @= CAMERA_FROM_OPTICAL
    if raw := settings.raw:
        lenses = raw.left, raw.right
        right_from_left[:3, :3] = rotation_from_vector(np.array(raw.rotation))
        right_from_left[:3, 3] = raw.translation
    else:
        assert settings.focal and settings.centre and settings.baseline
        lens = LensSettings(focal=(settings.focal, settings.focal), centre=settings.centre)
        lenses, right_from_left[0, 3] = (lens, lens), -settings.baseline
    return [
        SimulatedCamera("left", _through(lenses[0], shape), robot_from_left),
        SimulatedCamera(
            "right", _through(lenses[1], shape), robot_from_left @ inverse(right_from_left)
        ),
    ]


def mirror_camera(settings: OmniSettings, shape: tuple[int, int]) -> SimulatedCamera:
    assert settings.centre and settings.radii
    pixels = _pixels(shape)
    radius = np.linalg.norm(pixels - settings.centre, axis=1)
    inner, outer = settings.radii[0] - 2, settings.radii[1] + 3
    rays = mirror_model(settings).rays(pixels)[0]
    rays[(radius < inner - 2) | (radius > outer + 2)] = np.nan
    ring = np.minimum(radius - inner, outer - radius).clip(0, 1).astype(np.float32)
    mount = mounting(settings.position, (0.0, 0.0, 0.0))
    return SimulatedCamera("omni", bundle_of(rays.reshape(*shape, 3)), mount, ring.reshape(shape))


def fisheye_camera(settings: OmniSettings, shape: tuple[int, int]) -> SimulatedCamera:
    """Equidistant, which the unified model only comes near. Forward is to the right on screen."""
    assert settings.centre and settings.radii
    offsets, rim = (_pixels(shape) - settings.centre) @ [1, 1j], settings.radii[1] + 3
    polar = np.abs(offsets) / rim * FISHEYE_HALF_VIEW
    flat = np.sin(polar) * np.exp(1j * np.angle(offsets))
    upright = np.column_stack([flat.real, -flat.imag, -np.cos(polar)])
    rays = upright @ mounting((0.0, 0.0, 0.0), settings.rotation_deg)[:3, :3].T
    rays[np.abs(offsets) > rim + 2] = np.nan
    disc = (rim - np.abs(offsets)).clip(0, 1).astype(np.float32)
    mount = mounting(settings.position, (0.0, 0.0, 0.0))
    return SimulatedCamera("omni", bundle_of(rays.reshape(*shape, 3)), mount, disc.reshape(shape))


def _pixels(shape: tuple[int, int]) -> Floats:
    return np.indices(shape, np.float64)[::-1].reshape(2, -1).T.copy()


def _through(lens: LensSettings, shape: tuple[int, int]) -> Bundle:
    """In OpenCV's frame."""
    plane = (_pixels(shape) - lens.centre) / lens.focal
    if lens.distortion:
        k1, k2, p1, p2, k3, k4, k5, k6 = (*lens.distortion, 0.0, 0.0, 0.0, 0.0)[:8]
        seen = plane
        for _ in range(UNDISTORTING_STEPS):
            (x, y), square = plane.T, (plane**2).sum(axis=1)
            radial = np.polyval([k3, k2, k1, 1], square) / np.polyval([k6, k5, k4, 1], square)
            skew_x = 2 * p1 * x * y + p2 * (square + 2 * x * x)
            skew_y = 2 * p2 * x * y + p1 * (square + 2 * y * y)
            plane = (seen - np.column_stack([skew_x, skew_y])) / radial[:, None]
    rays = np.column_stack([plane, np.ones(len(plane))])
    return bundle_of((rays / np.linalg.norm(rays, axis=1, keepdims=True)).reshape(*shape, 3))
