"""From a configuration to its pipeline.

Importing a module compiles its kernels, so only those in use are imported.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.pipelines.interface import Pipeline, SavedMap

Mask = NDArray[np.uint8] | None


def build_pipeline(
    configuration: Configuration, mask: Mask = None, saved: SavedMap | None = None
) -> Pipeline:
    """Every kernel that it will run is compiled when this returns."""
    if configuration.pipeline == "omni-points":
        from robot_runtime.pipelines.omni_points import OmniPointsPipeline

        return OmniPointsPipeline(configuration, mask, saved)
    if configuration.pipeline == "stereo-odometry":
        from robot_runtime.pipelines.stereo_odometry import OdometryPipeline

        return OdometryPipeline(configuration, saved)
    if configuration.motion == "wheels":
        return _planar(configuration, mask, saved)
    from robot_runtime.pipelines.stereo.motion import StereoMotion

    return StereoMotion(configuration, _planar(_behind_head(configuration), mask, saved))


def _behind_head(configuration: Configuration) -> Configuration:
    """For a pipeline whose wheels are the stereo head: true in its turns, and on its own clock."""
    changes = {
        "motion": "wheels",
        "wheels": configuration.wheels.model_copy(update={"turn_scale": 1.0}),
    }
    for sensor in (configuration.sensor, "laser"):
        own = getattr(configuration, sensor)
        changes[sensor] = own.model_copy(update={"delay": own.delay - configuration.delay})
    return configuration.model_copy(update=changes)


def _planar(configuration: Configuration, mask: Mask, saved: SavedMap | None) -> Pipeline:
    if configuration.pipeline == "wheels":
        from robot_runtime.pipelines.wheels import WheelsPipeline

        return WheelsPipeline(configuration)
    if configuration.pipeline == "stereo-klt":
        from robot_runtime.pipelines.stereo_klt import KltPipeline

        return KltPipeline(configuration, saved)
    if configuration.pipeline == "omni-sam":
        from robot_runtime.pipelines.omni_sam import OmniSamPipeline

        return OmniSamPipeline(configuration, mask, saved)
    if configuration.pipeline == "stereo-particles":
        from robot_runtime.pipelines.stereo_particles import ParticlePipeline

        return ParticlePipeline(configuration, saved)
    return _bearing_only(configuration, mask, saved)


def _bearing_only(configuration: Configuration, mask: Mask, saved: SavedMap | None) -> Pipeline:
    from robot_runtime.pipelines.common.planar import FrontEnd, PlanarPipeline

    rejected: Counter[str] = Counter()
    front_end: FrontEnd
    if configuration.pipeline == "bearings":
        from robot_runtime.pipelines.bearings import BearingsFrontEnd

        front_end = BearingsFrontEnd(configuration.bearings, rejected)
    else:
        assert configuration.pipeline == "omni-lines", "this pipeline has no branch here"
        from robot_runtime.pipelines.omni_lines import LinesFrontEnd

        front_end = LinesFrontEnd(configuration.omni, mask, configuration.filter.variant == "paper")
    if configuration.filter.variant == "paper":
        from robot_runtime.estimation.bearing_ekf.paper_filter import PaperFilter

        return PlanarPipeline(configuration, front_end, PaperFilter, rejected)
    from robot_runtime.estimation.bearing_ekf.filter import BearingFilter

    return PlanarPipeline(configuration, front_end, BearingFilter, rejected, saved)
