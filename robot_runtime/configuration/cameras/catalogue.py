"""The one table of camera models, under every name that a tool gives them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from robot_runtime.configuration.cameras import models
from robot_runtime.configuration.cameras.documents import plain
from robot_runtime.configuration.cameras.models import Camera, Size


@dataclass(frozen=True, slots=True)
class Model:
    """`shape` and `terms` name its parameters, in the order in which files list them."""

    names: tuple[str, ...]
    build: Callable[..., Camera]
    shape: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # of the distortion; a file may give only the first few

    def camera(self, matrix: Sequence[float], parameters: Sequence[float], size: Size) -> Camera:
        """Raises ValueError."""
        shape, terms = parameters[: len(self.shape)], parameters[len(self.shape) :]
        if len(shape) < len(self.shape) or (any(terms) and not self.terms):
            wanted = " and ".join(self.shape)
            raise ValueError(f"the {self.names[0]} model takes {wanted}, and no distortion")
        return self.build(matrix, *shape, *([terms] if self.terms else []), size)


def _pinhole(matrix: Sequence[float], terms: Sequence[float], size: Size) -> Camera:
    return models.unified(matrix, 0.0, terms, size)


def _unified_by_alpha(matrix: Sequence[float], alpha: float, size: Size) -> Camera:
    if not 0 <= alpha < 1:
        raise ValueError(f"alpha is {alpha:g}, but must be from 0 to under 1")
    focal = [length / (1 - alpha) for length in matrix[:2]]
    return models.unified([*focal, *matrix[2:]], alpha / (1 - alpha), (), size)


_RADIAL_TANGENTIAL = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")

PINHOLE = Model(
    ("pinhole", "none", "plumb_bob", "rational_polynomial", "radtan", "radial-tangential",
     "brown_conrady", "pinhole_full", "pinhole-radtan8"),
    _pinhole, terms=_RADIAL_TANGENTIAL,
)  # fmt: skip
EQUIDISTANT = Model(
    ("fisheye", "equidistant", "equi", "kannala_brandt", "kannala_brandt4", "kannala_brandt8",
     "kb4", "opencv_fisheye", "cv2.fisheye", "cv::fisheye"),
    models.equidistant, terms=("k1", "k2", "k3", "k4"),
)  # fmt: skip
FIELD_OF_VIEW = Model(("fov",), models.field_of_view, ("w",))
UNIFIED = Model(("omni", "omnidir", "mei"), models.unified, ("xi",), _RADIAL_TANGENTIAL[:4])
MODELS = (
    PINHOLE,
    EQUIDISTANT,
    FIELD_OF_VIEW,
    UNIFIED,
    Model(("ucm",), _unified_by_alpha, ("alpha",)),
    Model(("eucm",), models.extended_unified, ("alpha", "beta")),
    Model(("ds", "double_sphere"), models.double_sphere, ("xi", "alpha")),
)
LENSES = (PINHOLE, EQUIDISTANT, FIELD_OF_VIEW)  # a matrix and a list of coefficients describe these


def find_model(name: str, among: Sequence[Model] = MODELS) -> Model | None:
    return next((model for model in among if plain(name) in map(plain, model.names)), None)


def model_named(name: str, among: Sequence[Model] = MODELS) -> Model:
    """Raises ValueError."""
    if (model := find_model(name, among)) is None:
        known = ", ".join(each.names[0] for each in among)
        raise ValueError(f"the model is {name[:40] or 'missing'}, and not one of {known}")
    return model
