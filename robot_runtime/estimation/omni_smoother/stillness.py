"""Tells that the camera has not shifted, although something that it sees may have.

To one camera, a walker in a still room looks like a near wall passing before a far horizon. What
decides is the landmarks that cannot be far: those below, and those whose depth is known.
"""

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.two_views import fit_rotation

BELOW, NEAR = -0.15, 0.15  # a ray's height, and an inverse depth, that make a landmark a witness
FEWEST, MOST = 6, 0.65  # witnesses, and the share of them that must have stayed
GATE = 3.5**2


def unmoved(before: Matrix, views: Matrix, inverse_depths: Vector, sigmas: Vector) -> Flags | None:
    """Which landmarks a turn alone takes from the rays `before` to their `views`, or None if the
    camera has shifted."""
    witnesses = (before[:, 2] < BELOW) | (inverse_depths - 3 * sigmas > NEAR)
    turned = before @ fit_rotation(before, views[:, :3], 0.003)
    misses = views[:, 3:9].reshape(-1, 2, 3) @ turned[:, :, None]
    stayed = (misses**2).sum(axis=(1, 2)) < GATE * views[:, 9] ** 2
    if witnesses.sum() < FEWEST:  # a bare floor, and nothing measured yet
        return stayed if stayed.mean() > (1 + MOST) / 2 else None
    return stayed if stayed[witnesses].mean() > MOST else None
