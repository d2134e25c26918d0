"""Settings of the particle filter."""

from typing import Annotated, Literal

from pydantic import Field

from robot_runtime.configuration.section import Section


class ParticleSettings(Section):
    """The `stereo-particles` pipeline."""

    count: Annotated[int, Field(strict=True, ge=1, le=1000)] = 100
    """The number of particles."""
    max_landmarks: Annotated[int, Field(strict=True, ge=200, le=100_000)] = 20_000
    """The most in the map; past it, the most crowded places lose their least seen. A larger map
    that is loaded keeps its size."""
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"
    """How a descriptor is compared with a landmark's."""
    proposal: Literal["view", "wheels"] = "view"
    """What poses are drawn from: the wheels and the view together, or the wheels alone. That is Gil
    and others' choice, kept for comparison."""
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**63)] = 0
    """The seed of the random draws."""
