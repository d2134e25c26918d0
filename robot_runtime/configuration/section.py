"""The base of every table of settings."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, Strict

Number = Annotated[float, Strict()]  # takes 1 and 1.0, refuses true and "1"
Positive = Annotated[Number, Field(gt=0)]


class _Location:
    """Marks a setting that names a file or folder."""


LOCATION = _Location()
# The loader makes these absolute: from the file's folder, or for --set from the working one.
Location = Annotated[str | None, LOCATION]


class Section(BaseModel):
    """Refuses unknown keys, NaN and infinity. A field's docstring is its description."""

    model_config = ConfigDict(
        extra="forbid",
        defer_build=True,
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )
