"""From a rig's settings to its rectified model, and from its pictures to rectified ones."""

import cv2
import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.stereo import LensSettings, StereoSettings
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import mounting, rotation_from_vector
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectified import Grey, RectifiedPair

# OpenCV's camera frame is x right, y down, z forward.
CAMERA_FROM_OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


class Rectifier:
    """Rectifies a rig's pictures, unless they are rectified already. `camera` is the result."""

    def __init__(self, settings: StereoSettings) -> None:
        robot_from_camera = mounting(settings.position, settings.rotation_deg)
        raw = settings.raw
        self._lenses: list[tuple[LensSettings, Matrix]] = []  # each with rectified_from_lens
        self._maps: list[tuple[cv2.typing.MatLike, cv2.typing.MatLike]] = []
        self._mask: Grey | None = None
        if raw is None:
            assert settings.focal and settings.centre and settings.baseline
            focal, centre, baseline = settings.focal, settings.centre, settings.baseline
        else:
            right_from_left = rotation_from_vector(np.array(raw.rotation))
            right_centre = -right_from_left.T @ raw.translation
            baseline = float(np.linalg.norm(right_centre))
            # The rectified axis is square to the baseline, midway between the lenses' axes.
            down = np.cross(np.eye(3)[2] + right_from_left[2], right_centre)
            across, down = right_centre / baseline, down / np.linalg.norm(down)
            rectified_from_left = np.array([across, down, np.cross(across, down)])
            self._lenses = [
                (raw.left, rectified_from_left),
                (raw.right, rectified_from_left @ right_from_left.T),
            ]
            focal = float(np.mean([raw.left.focal, raw.right.focal]))
            # Centred so that both pictures stay as near as they can to where they were.
            column, row = np.mean(
                [lens.centre - focal * turn[:2, 2] / turn[2, 2] for lens, turn in self._lenses], 0
            ).tolist()
            centre = column, row
            left_from_rectified = CAMERA_FROM_OPTICAL @ rectified_from_left.T
            robot_from_camera[:3, :3] @= left_from_rectified @ CAMERA_FROM_OPTICAL.T
        self.camera = StereoCamera(focal, centre, baseline, robot_from_camera)

    def rectify(self, left: Grey, right: Grey) -> RectifiedPair:
        """Every pair must have the size of the first."""
        if not self._lenses:
            return RectifiedPair(np.ascontiguousarray(left), np.ascontiguousarray(right), None)
        if not self._maps:
            self._prepare(left.shape)
        edge = cv2.BORDER_REPLICATE
        left, right = (
            np.asarray(cv2.remap(picture, *maps, cv2.INTER_LINEAR, borderMode=edge), np.uint8)
            for picture, maps in zip((left, right), self._maps, strict=True)
        )
        return RectifiedPair(left, right, self._mask)

    def _prepare(self, shape: tuple[int, ...]) -> None:
        camera = self.camera
        mask = np.full(shape, 255, np.uint8)
        white = mask.copy()
        rectified = _matrix((camera.focal, camera.focal), camera.centre)
        for lens, turn in self._lenses:
            distortion = np.array(lens.distortion or (0.0,) * 4)
            maps = cv2.initUndistortRectifyMap(
                _matrix(lens.focal, lens.centre),
                distortion,
                turn,
                rectified,
                shape[::-1],
                cv2.CV_16SC2,
            )
            self._maps.append(maps)
            mask &= np.asarray(cv2.remap(white, *maps, cv2.INTER_NEAREST), np.uint8)
        square = np.ones((2 * PARAMETERS.mask_margin_px + 1,) * 2, np.uint8)
        self._mask = np.asarray(cv2.erode(mask, square))


def _matrix(focal: tuple[float, float], centre: tuple[float, float]) -> Matrix:
    return np.array([[focal[0], 0.0, centre[0]], [0.0, focal[1], centre[1]], [0.0, 0.0, 1.0]])
