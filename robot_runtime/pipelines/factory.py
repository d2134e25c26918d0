"""From a configuration to its pipeline.

Importing a module compiles its kernels, so only those in use are imported.
"""

import importlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.pipelines.interface import Pipeline, SavedMap

Mask = NDArray[np.uint8] | None


def build_pipeline(
    configuration: Configuration, mask: Mask = None, saved: SavedMap | None = None
) -> Pipeline:
    """Every kernel that it will run is compiled when this returns.

    The pipeline `omni-lines` is wired by the function `build` of `omni_lines.py`, and so on.
    """
    from robot_runtime.pipelines import pipeline
    from robot_runtime.pipelines.system import Context

    wiring = importlib.import_module(f"{__package__}.{configuration.pipeline.replace('-', '_')}")
    if not hasattr(wiring, "build"):
        return _unported(configuration, mask, saved)
    stereo_motion = None
    if configuration.motion == "stereo" and configuration.pipeline != "stereo-odometry":
        from robot_runtime.pipelines.stereo.motion import StereoMotionSource

        stereo_motion = StereoMotionSource(configuration)
        configuration = _on_visual_odometry(configuration)
    context = Context(configuration, mask, saved, stereo_motion)
    return pipeline.Pipeline(context, wiring.build(context))


def _on_visual_odometry(configuration: Configuration) -> Configuration:
    """For a pipeline whose odometry is the stereo rig's: true in its turns, and on its clock."""
    changes: dict[str, Any] = {
        "motion": "wheels",
        "wheels": configuration.wheels.model_copy(update={"turn_scale": 1.0}),
    }
    for sensor in (configuration.sensor, "laser"):
        own = getattr(configuration, sensor)
        changes[sensor] = own.model_copy(update={"delay": own.delay - configuration.delay})
    return configuration.model_copy(update=changes)


def _unported(configuration: Configuration, mask: Mask, saved: SavedMap | None) -> Pipeline:
    name = configuration.pipeline
    wiring = importlib.import_module(f"{__package__}.{name.replace('-', '_')}")
    if configuration.motion == "stereo" and name not in ("omni-points", "stereo-odometry"):
        from robot_runtime.pipelines.stereo.legacy_motion import StereoMotion

        inner = _unported(_on_visual_odometry(configuration), mask, saved)
        return StereoMotion(configuration, inner)
    kind = {
        "omni-points": "OmniPointsPipeline",
        "omni-sam": "OmniSamPipeline",
    }[name]
    masks = (mask,) if configuration.sensor == "omni" else ()
    built: Pipeline = getattr(wiring, kind)(configuration, *masks, saved)
    return built
