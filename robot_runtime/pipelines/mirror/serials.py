"""The age of the map that holds a mirror camera's pose, as the integrity monitor needs it."""

import numpy as np

from robot_runtime.compiled import Indices
from robot_runtime.estimation.integrity.evidence import Inliers


class LandmarkSerials:
    """A point that is seen again becomes a new landmark, with a new id. But a recognised place ties
    the landmarks in view to its own, so they count as being as old as those."""

    def __init__(self) -> None:
        self._tied_below = 0  # an id
        self._serial = 0

    def tie(self, next_id: int, place_ids: Indices) -> None:
        """A place with these landmarks has been recognised. Later ones will begin at `next_id`."""
        if len(place_ids):
            self._tied_below, self._serial = next_id, int(np.median(place_ids))

    def applied(self, inliers: Inliers | None) -> Inliers | None:
        """For inliers whose serials are their ids."""
        if inliers is None:
            return None
        ids = inliers.serials
        return inliers._replace(serials=np.where(ids < self._tied_below, self._serial, ids))
