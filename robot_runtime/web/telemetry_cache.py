"""All that the monitor has received from one robot, kept so that any page can catch up."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from robot_runtime.telemetry.codec import Body
from robot_runtime.telemetry.monitor import STALE_SECONDS, patience
from robot_runtime.web import readings
from robot_runtime.web.drawn_path import DrawnPath
from robot_runtime.web.pages import as_json

CHANNELS = ("pose", "path", "map", "grid", "events", "health", "steps", "sightings", "preview")
MOST_EVENTS, MOST_STEPS, MOST_CHANGES = 200, 300, 1000
MOST_TILES, MOST_TILE_BYTES = 30_000, 64_000_000
LONGEST_PATIENCE = 3600.0

Cursor = dict[str, tuple[int, int]]  # by channel, the edition and how many of its items a page has


@dataclass(slots=True)
class _Channel:
    """Items as JSON. They are only appended to, until a new edition replaces them all."""

    edition: int = 0
    items: list[str] = field(default_factory=list)


class TelemetryCache:
    """One robot's telemetry. One thread writes, and each page's reads; a slow page skips."""

    def __init__(self) -> None:
        self.trouble: str | None = None  # why nothing comes, and the hint
        self.unreadable = 0
        self._lock = threading.Lock()
        self._channels = {name: _Channel() for name in CHANNELS}
        self._arrivals: dict[str, float] = {}
        self._map_patience = STALE_SECONDS
        self._unplaced: deque[Body] = deque(maxlen=MOST_EVENTS)  # events that wait for their pose
        self._begin_run()

    def take(self, topic: str, body: Body) -> None:
        try:
            if isinstance(number := body.get("seq"), int):
                if number < self._numbers.get(topic, number):
                    self._restart("restart")
                self._numbers[topic] = number
            getattr(self, f"_take_{topic}")(body)
            self._arrivals[topic] = time.monotonic()
        except readings.UNREADABLE:
            self.unreadable += 1

    def news(self, cursor: Cursor) -> Iterator[tuple[str, bool, list[str]]]:
        """Each channel that has changed, whether it begins anew, and its items. Moves `cursor`."""
        for name, channel in self._channels.items():
            with self._lock:
                edition, count = cursor.get(name, (-1, 0))
                anew = edition != channel.edition
                items = channel.items[0 if anew else count :]
                cursor[name] = channel.edition, len(channel.items)
            if anew or items:
                yield name, anew, items

    def status(self) -> Body:
        arrivals, now = self._arrivals.copy(), time.monotonic()
        return {
            "ages": {topic: round(now - at, 2) for topic, at in arrivals.items()},
            "patience": dict.fromkeys(arrivals, STALE_SECONDS) | {"map": self._map_patience},
            "trouble": self.trouble,
            "unreadable": self.unreadable,
        }

    def _begin_run(self) -> None:
        self._numbers: dict[str, int] = {}
        self._frames = 0.0
        self._path = DrawnPath()
        self._tiles: dict[tuple[int, int], tuple[Any, str]] = {}  # the edition, and the JSON
        self._tile_bytes = 0

    def _restart(self, kind: str) -> None:
        """What was drawn may belong to another map frame."""
        self._begin_run()
        for name in ("path", "grid", "events", "sightings", "preview"):
            self._replace(name, [])
        if kind == "restart":
            self._replace("map", [])
            self._replace("pose", [])
        self._note({"kind": kind, "jump": [0, 0, 0], "turn": 0}, None)

    def _replace(self, name: str, items: Iterable[str]) -> None:
        channel, fresh = self._channels[name], list(items)
        with self._lock:
            channel.edition, channel.items = channel.edition + 1, fresh

    def _append(self, name: str, item: str, most: int | None = None) -> None:
        items = self._channels[name].items
        with self._lock:
            items.append(item)
        if most and len(items) >= 2 * most:
            self._replace(name, items[-most:])

    def _note(self, event: Body, position: list[float] | None) -> None:
        stamped = {**event, "position": position, "heard": time.strftime("%H:%M:%S")}
        self._append("events", as_json(stamped), MOST_EVENTS)

    def _take_pose(self, body: Body) -> None:
        pose, point = readings.pose(body), self._path.add(body)
        self._replace("pose", [as_json(pose)])
        if self._path.thin():
            self._replace("path", map(as_json, self._path.points))
        elif point:
            self._append("path", as_json(point))
        while self._unplaced:
            self._note(self._unplaced.popleft(), pose["position"])

    def _take_event(self, body: Body) -> None:
        self._unplaced.append(readings.event(body))
        if body["kind"] == "origin_set":  # what was drawn belongs to the old frame
            self._path = DrawnPath()
            self._replace("path", [])
            self._replace("events", [])

    def _take_map(self, body: Body) -> None:
        self._replace("map", [as_json(readings.landmarks(body))])
        self._map_patience = min(patience(body), LONGEST_PATIENCE)

    def _take_changes(self, body: Body) -> None:
        if len(self._channels["map"].items) < MOST_CHANGES:
            changes = readings.landmarks({**body, "landmarks": body["landmarks"][:MOST_CHANGES]})
            self._append("map", as_json(changes))

    def _take_health(self, body: Body) -> None:
        health = readings.health(body)
        frames, step = health["frames"] or 0, health["last_step_ms"] or health["step_ms"]["p50"]
        if frames < self._frames:
            self._restart("reset")
        if step and frames > self._frames:
            self._append("steps", as_json([round(time.monotonic(), 1), step]), MOST_STEPS)
        self._frames = frames
        self._replace("health", [as_json(health)])
        while self._unplaced and self.status()["ages"].get("pose", 9) > 1:  # none is coming
            self._note(self._unplaced.popleft(), None)

    def _take_grid(self, body: Body) -> None:
        edition, tiles = readings.number(body.get("edition")), self._tiles
        for tile in readings.tiles(body):
            key, item = (tile["column"], tile["row"]), as_json(tile)
            before = tiles.get(key, (None, ""))[1]
            size = self._tile_bytes + len(item) - len(before)
            if size <= MOST_TILE_BYTES and (before or len(tiles) < MOST_TILES):
                tiles[key], self._tile_bytes = (edition, item), size
                if item != before:
                    self._append("grid", item)
        # Old tiles stay until the new edition is whole, or the grid would blink at each loop.
        current = {key: each for key, each in tiles.items() if each[0] == edition}
        outdated = len(tiles) > len(current) >= (readings.number(body.get("total")) or 0)
        if outdated:
            self._tiles, self._tile_bytes = current, sum(len(item) for _, item in current.values())
        if outdated or len(self._channels["grid"].items) > 2 * len(tiles) + 200:
            self._replace("grid", (item for _, item in self._tiles.values()))

    def _take_sightings(self, body: Body) -> None:
        self._replace("sightings", [as_json(readings.sightings(body))])

    def _take_preview(self, body: Body) -> None:
        self._replace("preview", [as_json(readings.preview(body))])
