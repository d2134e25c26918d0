"""From a configuration to its pipeline.

Importing a module compiles its kernels, so only those in use are imported.
"""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Grid
from robot_runtime.pipelines.outputs import SavedMap

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

Mask = NDArray[np.uint8] | None


def build_pipeline(
    configuration: Configuration,
    mask: Mask = None,
    saved: SavedMap | None = None,
    grid: Grid | None = None,
) -> "Pipeline":
    """Every kernel that it will run is compiled when this returns.

    The pipeline `omni-lines` is wired by the function `build` of `omni_lines.py`, and so on.
    """
    from robot_runtime.pipelines.pipeline import Pipeline
    from robot_runtime.pipelines.system import Context

    wiring = importlib.import_module(f"{__package__}.{configuration.pipeline.replace('-', '_')}")
    stereo_motion = None
    if configuration.motion == "stereo" and configuration.pipeline != "stereo-odometry":
        from robot_runtime.pipelines.stereo.motion import StereoMotionSource

        stereo_motion = StereoMotionSource(configuration)
        configuration = _on_visual_odometry(configuration)
    context = Context(configuration, mask, saved, stereo_motion, grid)
    return Pipeline(context, wiring.build(context))


def _on_visual_odometry(configuration: Configuration) -> Configuration:
    """For a pipeline whose odometry is the stereo rig's: true in its turns, and on its clock."""
    changes: dict[str, Any] = {
        "motion": "wheels",
        "wheels": configuration.wheels.model_copy(update={"turn_scale": 1.0}),
    }
    for sensor in (configuration.sensor, "laser", "imu"):
        own = getattr(configuration, sensor)
        changes[sensor] = own.model_copy(update={"delay": own.delay - configuration.delay})
    return configuration.model_copy(update=changes)
