"""What `doctor` makes of a stereo head's pictures."""

from collections import Counter

import numpy as np

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.service.finding import Finding

CELLS, FEWEST_POINTS = 200, 30
SUBJECT = "stereo"


def check_stereo(settings: StereoSettings, images: list[Image]) -> Finding:
    """Judges the last pair among `images`."""
    # These compile kernels, which the other checks need not wait for.
    from robot_runtime.pipelines.stereo.front_end import StereoFrontEnd
    from robot_runtime.pipelines.stereo.pairs import PairSynchroniser, StereoRig
    from robot_runtime.vision.stereo.tracks import StereoFrame

    pairing, head = PairSynchroniser(Counter()), StereoRig(settings)
    pairs = [pair for image in images for pair in pairing.add(image)]
    if not pairs:
        return Finding("problem", SUBJECT, "there is no pair to check. Mend the cameras first")
    try:
        view = head.view(pairs[-1])
    except InputError as error:
        return Finding("problem", SUBJECT, str(error))
    if isinstance(view, str):
        reason = StereoFrontEnd.reasons[view]
        return Finding("problem", SUBJECT, f"{reason}. Check both cameras and their stamps")
    frame = StereoFrame(view)
    corners = frame.corners(CELLS, np.empty((0, 2)))
    disparities = frame.features_at(corners)["surface"][:, 0]
    if len(disparities) < FEWEST_POINTS:
        plain = len(corners) < 2 * FEWEST_POINTS
        hint = "Add light, or face more texture" if plain else "Rectify them: see stereo.raw"
        text = f"only {len(disparities)} of {len(corners)} corners match between the eyes. {hint}"
        return Finding("warning", SUBJECT, text)
    depth = head.camera.focal * head.camera.baseline / max(float(np.median(disparities)), 0.01)
    return Finding("ok", SUBJECT, f"{len(disparities)} points, half of them within {depth:.1f} m")
