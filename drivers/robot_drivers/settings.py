"""What the drivers' tables of settings have in common."""

import ipaddress
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, Strict

Camera = Literal["omni", "left", "right"]
Switch = Annotated[bool, Strict()]
Positive = Annotated[float, Strict(), Field(gt=0)]
Baud = Annotated[int, Strict(), Field(ge=300, le=4_000_000)]
DevicePath = Annotated[str, Field(pattern=r"^[^\x00]+$")]
_Side = Annotated[int, Strict(), Field(ge=16, le=4096)]
Size = tuple[_Side, _Side]


class DriverSettings(BaseModel):
    """Refuses unknown keys, NaN and infinity. A field's docstring is its description."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def split_address(address: str, key: str) -> tuple[str, int]:
    """The parts of `host:port`. Names are refused, since one can resolve to anywhere."""
    host, _, port = address.rpartition(":")
    try:
        if port.isascii() and port.isdigit() and int(port) < 2**16:
            return str(ipaddress.IPv4Address(host)), int(port)
    except ValueError:
        pass
    raise ValueError(f"{key} must hold an IPv4 address and a port, such as 127.0.0.1:5556")


def is_loopback(host: str) -> bool:
    """Whether only this computer can reach the address."""
    return ipaddress.ip_address(host).is_loopback


def check_exposure(host: str, insecure: bool) -> None:
    """Refuse to listen beyond this computer without the explicit opt-out."""
    if not (insecure or is_loopback(host)):
        raise ValueError(
            f"binding {host} lets anyone on that network feed the estimator: "
            "bind 127.0.0.1, or accept that with insecure = true"
        )
