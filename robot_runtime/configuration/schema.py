"""The whole configuration."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from robot_runtime.configuration.estimator import (
    BearingsSettings,
    FilterSettings,
    OmniSettings,
    WheelSettings,
)
from robot_runtime.configuration.imu import ImuSettings
from robot_runtime.configuration.laser import LaserSettings
from robot_runtime.configuration.maps import MapSettings
from robot_runtime.configuration.particles import ParticleSettings
from robot_runtime.configuration.section import Section
from robot_runtime.configuration.service import (
    AccessSettings,
    ControlSettings,
    LogSettings,
    SourceSettings,
    TelemetrySettings,
)
from robot_runtime.configuration.stereo import StereoSettings

PipelineName = Literal[
    "omni-lines",
    "bearings",
    "stereo-odometry",
    "stereo-klt",
    "stereo-particles",
    "omni-points",
    "omni-sam",
    "wheels",
]
EYES = ("left", "right")
CAMERAS = ("omni", *EYES)
SPATIAL = ("stereo-odometry", "omni-points", "omni-sam")
WITHOUT_WHEELS = ("stereo-odometry", "omni-sam")


class Configuration(Section):
    """One robot.toml."""

    version: Literal[1] = 1
    """The format of this file."""
    pipeline: PipelineName = "omni-lines"
    """Which system runs."""
    motion: Literal["wheels", "stereo"] = "wheels"
    """What moves the estimate between frames. `stereo` is stereo odometry, which needs no wheels
    but falls back to them. It is the default for `omni-points` with a stereo head."""
    omni: OmniSettings = OmniSettings()
    stereo: StereoSettings = StereoSettings()
    bearings: BearingsSettings = BearingsSettings()
    wheels: WheelSettings = WheelSettings()
    imu: ImuSettings = ImuSettings()
    laser: LaserSettings = LaserSettings()
    filter: FilterSettings = FilterSettings()
    particles: ParticleSettings = ParticleSettings()
    map: MapSettings = MapSettings()
    devices: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """One table per device: `driver`, then that driver's own settings."""
    source: SourceSettings = SourceSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
    control: ControlSettings = ControlSettings()
    access: AccessSettings = AccessSettings()
    log: LogSettings = LogSettings()

    @model_validator(mode="before")
    @classmethod
    def _moves_by_its_stereo_head(cls, table: Any) -> Any:
        """omni-points does so by default, if it has one."""
        if isinstance(table, dict) and table.get("pipeline") == "omni-points":
            head = table.get("stereo")
            if isinstance(head, dict) and head.keys() & {"focal", "centre", "baseline", "raw"}:
                return {"motion": "stereo", **table}
        return table

    @model_validator(mode="after")
    def _describes_its_sensors(self) -> Self:
        if self.filter.variant == "paper" and self.pipeline not in ("omni-lines", "bearings"):
            raise ValueError(f'{self.pipeline} has no filter.variant "paper": remove that')
        if self.pipeline == "wheels" and (self.map.load or self.map.frozen):
            raise ValueError(
                "the wheels pipeline has no landmarks to find itself on a map by: "
                'set map.load = "" and map.frozen = false'
            )
        if self.laser.compass and self.pipeline in SPATIAL:
            raise ValueError(
                f"laser.compass is for planar pipelines, and {self.pipeline} is not one: remove it"
            )
        guessed = self.omni.projection == "panorama" and self.omni.xi is None
        if guessed and self.pipeline in ("omni-points", "omni-sam") and not self.omni.elevation_deg:
            raise ValueError(f"{self.pipeline} needs a panorama's omni.elevation_deg: add it")
        if "left" in self.streams and not self.stereo.described:
            raise ValueError(
                f"the stereo head lacks {', '.join(self.stereo.lacking())}: add what is missing, "
                "or [stereo.raw] for pictures that are not rectified"
            )
        return self

    @property
    def sensor(self) -> str:
        """The table that describes the pipeline's own sensor."""
        return "laser" if self.pipeline == "wheels" else self.pipeline.partition("-")[0]

    @property
    def delay(self) -> float:
        """Of the sensor whose frames are set against the wheels."""
        return float(getattr(self, "stereo" if self.motion == "stereo" else self.sensor).delay)

    @property
    def streams(self) -> tuple[str, ...]:
        """The frames that the pipeline takes, under the names by which drivers provide them."""
        own = () if self.sensor in ("stereo", "laser") else (self.sensor,)
        eyes = EYES if "stereo" in (self.sensor, self.motion) else ()
        return own + eyes + ("scan",) * self.laser.used

    @property
    def needs_wheels(self) -> bool:
        return self.motion == "wheels" and self.pipeline not in WITHOUT_WHEELS
