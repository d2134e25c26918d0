"""Chooses the squares of the map that a search from single frames sweeps."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Vector
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.parameters import PARAMETERS
from robot_runtime.estimation.bearing_map.place_index import most_alike, spectrum_of
from robot_runtime.estimation.slam.pose_hint import HintedRegion


class Tile(NamedTuple):
    keyframe: int
    centre: Vector


class TileProposer:
    """From the place index, a hint's region, and the spot of a kidnapping."""

    def __init__(self, active: ActiveKeyframes, estimator: PlanarFilter) -> None:
        self._active = active
        self._map = active.map
        self._filter = estimator
        self._kidnapped_from: Tile | None = None
        self._kidnapped_at_m = -math.inf

    def note_kidnapping(self) -> None:
        """The robot was on the map here, and has been moved."""
        if self._active.base is not None:
            self._kidnapped_from = Tile(self._active.base, self._active.robot_position.copy())
            self._kidnapped_at_m = self._filter.robot.odometer

    def for_search(self, seen: BearingObservations, region: HintedRegion | None) -> list[Tile]:
        tiles = self._tiles_of_hint(region) if region else self._tiles_around_kidnapping()
        return self._proposed(seen, tiles, PARAMETERS.proposed_tiles, PARAMETERS.tile_m / 3)

    def for_look_alikes(self, seen: BearingObservations) -> list[Tile]:
        """They cover a small map, and of a large one the places that are most alike."""
        count, spacing = PARAMETERS.look_alike_tiles, PARAMETERS.look_alike_spacing_m
        return self._proposed(seen, [], count, spacing)

    def _proposed(
        self, seen: BearingObservations, tiles: list[Tile], count: int, spacing: float
    ) -> list[Tile]:
        """`tiles`, and up to `count` more round the panoramas that are most like this frame's."""
        panoramas, among, most = self._map.panoramas.rows, self._panoramas(), len(tiles) + count
        # Bare bearings make too poor an index to be sure of proposing a place's look-alike.
        if not (len(among) and self._filter.sensor.sees_edges):
            return tiles
        shortlist = max(3 * count, PARAMETERS.shortlist)
        ranked = most_alike(panoramas, among, spectrum_of(seen), shortlist)
        for row in ranked[: 3 * count]:
            position = panoramas["position"][row].copy()
            offsets = np.reshape([tile.centre for tile in tiles], (-1, 2)) - position
            if len(tiles) < most and np.abs(offsets).max(axis=1).min(initial=math.inf) > spacing:
                tiles.append(Tile(int(panoramas["keyframe"][row]), position))
        return tiles

    def _panoramas(self) -> Indices:
        """The rows of those that are on the map itself."""
        return np.flatnonzero(self._map.graph.components[self._map.panoramas.rows["keyframe"]] == 0)

    def _tiles_of_hint(self, region: HintedRegion) -> list[Tile]:
        """Those near a panorama. None if they are too many, since a search of only some could
        take a look-alike for the true place."""
        side = PARAMETERS.tile_m
        panoramas, among = self._map.panoramas.rows, self._panoramas()
        among = among[region.reaches(panoramas["position"][among], side)]
        # In sides from the region's centre, which is the centre of a tile.
        mapped = (panoramas["position"][among] - region.centre) / side
        corners = np.floor(mapped)[:, None] + list(itertools.product((0, 1), repeat=2))
        steps = np.unique(corners.reshape(-1, 2), axis=0)
        steps = steps[side * np.hypot(*np.maximum(np.abs(steps) - 0.5, 0).T) < region.radius]
        if len(steps) > PARAMETERS.hinted_tiles:
            return []
        nearest = (among[np.hypot(*(mapped - step).T).argmin()] for step in steps)
        return [
            Tile(int(panoramas["keyframe"][row]), side * step + region.centre)
            for row, step in zip(nearest, steps, strict=True)
        ]

    def _tiles_around_kidnapping(self) -> list[Tile]:
        driven = self._filter.robot.odometer - self._kidnapped_at_m
        if self._kidnapped_from is None or driven >= PARAMETERS.around_spot_m:
            return []
        keyframe, spot = self._kidnapped_from
        count = PARAMETERS.tiles_around
        offsets = PARAMETERS.tile_m * (np.arange(count) - (count - 1) / 2)
        return [Tile(keyframe, spot + offset) for offset in itertools.product(offsets, repeat=2)]
