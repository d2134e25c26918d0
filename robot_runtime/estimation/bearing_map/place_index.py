"""The place index: which stored panoramas look like this one, however the robot is turned."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.core.table import Rows

RINGS, HARMONICS = 4, 16
PANORAMA = np.dtype(
    [
        ("keyframe", np.int64),
        ("position", np.float64, 2),
        ("magnitudes", np.float32, (RINGS, HARMONICS)),  # of unit length in all
        ("phases", np.float32, (RINGS, HARMONICS)),
    ]
)
_ORDERS = np.arange(1, HARMONICS + 1)


def spectrum_of(observations: BearingObservations) -> Rows:
    """The first harmonics of each ring. With no picture, the bearings themselves are one ring."""
    spectrum = np.zeros((RINGS, HARMONICS), np.complex128)
    if observations.panorama is None:
        spectrum[0] = np.exp(-1j * _ORDERS[:, None] * observations.bearings).sum(axis=1)
    else:
        # The lowest harmonics are the strongest, and alike in every corridor.
        spectrum[:] = np.fft.rfft(observations.panorama())[:, _ORDERS] * np.sqrt(_ORDERS)
    return np.asarray(spectrum / max(np.sqrt((np.abs(spectrum) ** 2).sum()), 1e-9))


def panorama_row(
    spectrum: Rows, keyframe: int, position: Vector
) -> tuple[int, Vector, Matrix, Matrix]:
    return keyframe, position.copy(), np.abs(spectrum), np.angle(spectrum)


def most_alike(
    panoramas: Rows, among: Indices, spectrum: Rows, most: int = PARAMETERS.shortlist
) -> Indices:
    """The best of these rows, best first.

    Magnitudes do not change with a turn, and make a shortlist. The shortlist is ranked by the
    correlation of the whole panoramas at their best turn.
    """
    if len(among) > most:
        rough = np.einsum("vrh,rh->v", panoramas["magnitudes"][among], np.abs(spectrum))
        among = among[np.argsort(-rough, kind="stable")[:most]]
    stored = panoramas["magnitudes"][among] * np.exp(-1j * panoramas["phases"][among])
    products = np.pad((stored * spectrum).sum(axis=1), ((0, 0), (1, 0)))
    correlations = np.fft.irfft(products, 8 * HARMONICS).max(axis=1)
    return among[np.argsort(-correlations, kind="stable")]
