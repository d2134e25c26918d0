"""From a configuration to its pipeline."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.pipelines.interface import Pipeline, SavedMap


def build_pipeline(
    configuration: Configuration,
    mask: NDArray[np.uint8] | None = None,
    saved: SavedMap | None = None,
) -> Pipeline:
    """Every kernel that it will run is compiled when this returns."""
    # Importing a module compiles its kernels, so only those in use are imported.
    from robot_runtime.pipelines.planar import FrontEnd, PlanarPipeline

    rejected: Counter[str] = Counter()
    front_end: FrontEnd
    if configuration.pipeline == "bearings":
        from robot_runtime.pipelines.bearings import BearingsFrontEnd

        front_end = BearingsFrontEnd(configuration.bearings, rejected)
    else:
        from robot_runtime.pipelines.omni_lines import LinesFrontEnd

        front_end = LinesFrontEnd(configuration.omni, mask)
    if configuration.filter.variant == "paper":
        from robot_runtime.estimation.paper_filter import PaperFilter

        return PlanarPipeline(configuration, front_end, PaperFilter, rejected)
    from robot_runtime.estimation.bearing_filter import BearingFilter

    return PlanarPipeline(configuration, front_end, BearingFilter, rejected, saved)
