"""Where the daemon's samples come from: its devices, or a recording in their place."""

import logging
from collections.abc import Callable
from pathlib import Path

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Image, Sample
from robot_runtime.recording.log.format import through_jpeg
from robot_runtime.recording.maps.starting_map import choose_map
from robot_runtime.recording.pictures import load_mask
from robot_runtime.recording.source import Recording, open_recording
from robot_runtime.service.devices import Device
from robot_runtime.service.drivers import DevicePlan, exposed, plan_devices, unprovided
from robot_runtime.service.inbox import Inbox
from robot_runtime.service.kept_map import kept_map, must_set_aside
from robot_runtime.service.player import Player
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body

LIVE_PATIENCE = 0.05  # seconds; on a robot a fresh pose is worth more than an old frame
LIVE_STRICT = 0.5
PLAYED_PATIENCE, PLAYED_RAMP = 2.0, 1.0

logger = logging.getLogger(__name__)


def inbox_for(is_live: bool) -> Inbox:
    if is_live:
        return Inbox(LIVE_PATIENCE, strict_for=LIVE_STRICT)
    return Inbox(PLAYED_PATIENCE, ramp=PLAYED_RAMP)


class Sources:
    """The devices or the player. The constructor checks the settings; `start` starts them."""

    def __init__(self, configuration: Configuration, origin: str, state: Path | None) -> None:
        """`state` is the service's own folder."""
        self.kept_map = kept_map(configuration, state)
        self.map_is_damaged = must_set_aside(configuration, state)
        continued = None if self.map_is_damaged else self.kept_map
        self._configuration = configuration
        self._devices: list[Device] = []
        self._player: Player | None = None
        self.recording: Recording | None
        self.plans: list[DevicePlan]
        self.problems: list[str]
        if path := configuration.source.recording:
            self.recording = open_recording(Path(path), (), configuration, continued)
            self.mask, self.starting_map = self.recording.mask, self.recording.starting_map
            self.plans, self.problems = [], []
        else:
            self.recording = None
            self.mask = load_mask(configuration)
            self.starting_map = choose_map(configuration, kept=continued)
            self.plans = plan_devices(configuration, origin)
            self.problems = unprovided(configuration, self.plans)
        self.inbox = inbox_for(is_live=not self.recording)

    def start(self, log_is_crowded: Callable[[], bool]) -> None:
        for warning in exposed(self.plans):
            logger.warning("%s", warning)
        self._devices = [Device(plan, self._deliver) for plan in self.plans]
        if self.recording:
            speed = self._configuration.source.speed
            self._player = Player(
                self.recording, speed, self._deliver, self.inbox.__len__, log_is_crowded
            )

    def supervise(self) -> None:
        """Raises what ended the recording early, such as a malformed row."""
        for device in self._devices:
            device.supervise()
        if self._player and self._player.worker.error:
            raise self._player.worker.error

    def exhausted(self) -> bool:
        """Whether a recording has been played, and taken, to its end."""
        worker = self._player.worker if self._player else None
        return bool(worker and not worker.is_alive() and not worker.error and not len(self.inbox))

    def status(self) -> dict[str, Body]:
        return {source.name: source.status() for source in self._running()}

    def stop(self) -> list[Worker]:
        """Returns the threads to wait for."""
        for source in self._running():
            source.stop()
        played = [self._player.worker] if self._player else []
        return played + [worker for device in self._devices for worker in device.workers]

    def _running(self) -> list[Device | Player]:
        return [self._player] if self._player else list(self._devices)

    def _deliver(self, samples: list[Sample]) -> None:
        if self._configuration.log.images == "jpeg":
            samples = [through_jpeg(it) if isinstance(it, Image) else it for it in samples]
        self.inbox.put(*samples)
