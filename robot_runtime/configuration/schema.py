"""The whole configuration."""

from typing import Any, Literal

from pydantic import Field

from robot_runtime.configuration.estimator import (
    BearingsSettings,
    FilterSettings,
    OmniSettings,
    WheelSettings,
)
from robot_runtime.configuration.maps import MapSettings
from robot_runtime.configuration.section import Section
from robot_runtime.configuration.service import (
    AccessSettings,
    ControlSettings,
    LogSettings,
    SourceSettings,
    TelemetrySettings,
)


class Configuration(Section):
    """One robot.toml."""

    version: Literal[1] = 1
    """The format of this file."""
    pipeline: Literal["omni-lines", "bearings"] = "omni-lines"
    """Which system runs."""
    omni: OmniSettings = OmniSettings()
    bearings: BearingsSettings = BearingsSettings()
    wheels: WheelSettings = WheelSettings()
    filter: FilterSettings = FilterSettings()
    map: MapSettings = MapSettings()
    devices: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """One table per device: `driver`, then that driver's own settings."""
    source: SourceSettings = SourceSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
    control: ControlSettings = ControlSettings()
    access: AccessSettings = AccessSettings()
    log: LogSettings = LogSettings()
