"""Settings of the daemon: where samples come from, and where results go."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from robot_runtime.configuration.addresses import checked_address, checked_key
from robot_runtime.configuration.section import Location, Number, Positive, Section

Address = Annotated[str, BeforeValidator(lambda value: checked_address(str(value)))]
PublicKey = Annotated[str, AfterValidator(checked_key)]


class TopicSettings(Section):
    """Which of a bag's topics each sensor is. Unset: found by its type and name."""

    omni: str | None = None
    """The mirror camera's images."""
    left: str | None = None
    """The left eye's images."""
    right: str | None = None
    """The right eye's images."""
    odometry: str | None = None
    """The wheels."""
    scan: str | None = None
    """The laser's scans."""
    imu: str | None = None
    """The inertial unit."""


class SourceSettings(Section):
    """A recording to play in place of the devices, and how to read one that is no log."""

    recording: Location = None
    """A recording in any format that `replay` takes."""
    speed: Positive = 1.0
    """How many times faster than life it plays."""
    odometry: Location = None
    """A CSV file of odometry, in place of the recording's own. `--odometry FILE` sets it."""
    camera_offset: Number = 0.0
    """Seconds added to the stamps of a recording's frames, to bring them to the wheels' clock."""
    topics: TopicSettings = TopicSettings()


class TelemetrySettings(Section):
    """The ZeroMQ publisher."""

    bind: Address = "tcp://127.0.0.1:5555"
    """A tcp:// or ipc:// address."""
    max_kb_per_s: Annotated[Number, Field(ge=1, le=1e9)] = 50.0
    """For pose, map and health together. Large maps are spaced out to keep within it."""


class ControlSettings(Section):
    """The socket that `ctl` talks to."""

    bind: Address | None = None
    """Unset: a local socket that only root and the daemon's own user and group may use."""


class AccessSettings(Section):
    """Who may connect to `telemetry.bind` and `control.bind`."""

    key: Location = None
    """The daemon's key file, from `keygen`. Setting it turns CURVE on."""
    clients: tuple[PublicKey, ...] = ()
    """The public keys that are let in."""
    insecure: StrictBool = False
    """Allows a bind beyond loopback with neither encryption nor a check of clients."""

    @model_validator(mode="after")
    def _is_one_policy(self) -> Self:
        if self.key and self.insecure:
            raise ValueError("key and insecure contradict each other: remove one")
        if bool(self.key) != bool(self.clients):
            raise ValueError("key and clients need each other: set both, or neither")
        return self


class LogSettings(Section):
    """The log."""

    directory: Location = None
    """Holds one subfolder per run. Unset: `/var/lib/robot-runtime/logs` for the service, and
    otherwise `robot-runtime/logs` in `$XDG_STATE_HOME` or `~/.local/state`."""
    images: Literal["lossless", "jpeg"] = "lossless"
    """Lossless, or JPEG at quality 90. With `jpeg` the pipeline too gets the compressed picture, so
    replay stays exact. A picture that arrives as a JPEG file is stored as it is."""
    max_size_mb: Annotated[Number, Field(ge=1, le=1e12)] = 10_000.0
    """The most that all runs together may take."""
    min_free_mb: Annotated[Number, Field(ge=0, le=1e12)] = 500.0
    """The space that is always left free on the disk."""
