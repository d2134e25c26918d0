"""The settings of a FireWire camera, and the combinations that none can have."""

from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from robot_drivers import iidc
from robot_drivers.settings import Camera, DriverSettings, Positive, Size


class FirewireSettings(DriverSettings):
    """An IIDC camera."""

    guid: Annotated[str, Field(pattern=r"^(0x)?[0-9a-fA-F]{1,16}$")] | None = None
    """The camera's identifier in hexadecimal, as a string. Unset: the only camera on the bus. With
    several, the error lists them."""
    camera: Camera | None = None
    """Which view a single camera gives. Unset: omni."""
    size: Size = (640, 480)
    """Width and height in pixels."""
    format: iidc.Coding = "mono8"
    """The pixel format on the cable. The raw ones need Format 7."""
    rate: Annotated[Positive, Field(le=1000)] = 15.0
    """Frames a second: one of 1.875, 3.75, 7.5 and so on to 240. In Format 7 any, which the packet
    size meets roughly."""
    format7: Annotated[int, Strict(), Field(ge=0, le=7)] | None = None
    """Use this Format 7 mode, with `size` as the region from the top left corner."""
    bayer: iidc.Bayer | None = None
    """The first two rows' colours, if the pixels are a mosaic. Raw formats name their own."""
    stereo: Literal["right-left", "left-right"] | None = None
    """For a stereo head, whose byte comes first in each pixel."""
    bus_speed: Literal[400, 800] = 400
    """Megabits a second. 800 needs 1394b at both ends."""

    @model_validator(mode="after")
    def _a_camera_could_do_it(self) -> Self:
        if self.format7 is None and (self.size, self.format) not in iidc.MODES:
            sizes = [str(list(size)) for size, coding in iidc.MODES if coding == self.format]
            choice = f"set size to {' or '.join(sizes)}, or " if sizes else ""
            raise ValueError(f"no fixed mode has this size in {self.format}: {choice}set format7")
        if self.format7 is None and self.rate not in iidc.RATES:
            raise ValueError(f"rate must be one of {', '.join(f'{r:g}' for r in iidc.RATES)}")
        if self.format == "yuv411" and self.size[0] % 4:
            raise ValueError("yuv411 packs four pixels together: make the width a multiple of 4")
        if self.stereo is not None and self.camera is not None:
            raise ValueError("a stereo head gives left and right: remove camera, or stereo")
        if self.stereo is not None and iidc.CODINGS[self.format][1] != 16:
            raise ValueError("stereo needs two bytes a pixel: use format yuv422, mono16 or raw16")
        if self.bayer and not (self.stereo or self.format.startswith(("mono", "raw"))):
            raise ValueError(f"{self.format} is not a mosaic: remove bayer")
        return self
