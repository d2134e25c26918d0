"""robot-runtime align-map"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.messages import Map


def align_map(
    source: Annotated[Path, typer.Argument(metavar="MAP", help="A saved map, which is only read.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The new map. Its grid goes beside.")],
    point: Annotated[
        list[str],
        typer.Option(
            metavar="X,Y=X,Y",
            help="A position on the map, or a landmark's id, and where that is on the site, in "
            "metres. Give two or more.",
        ),
    ],
    fit_scale: Annotated[
        bool, typer.Option("--fit-scale", help="Also correct the map's size, by up to 10 %.")
    ] = False,
    tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="METRES",
            help="The largest residual. Default: 0.15 and 2 % of the way from the points' centre.",
        ),
    ] = None,
) -> None:
    """Re-express a saved map and its grid in the frame of the site, from known points."""
    import numpy as np

    from robot_runtime.recording.maps.alignment import align, open_map, write_aligned

    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError("--tolerance must be metres, above zero.")
    saved = open_map(source)
    pairs = np.array([_pair(text, saved.landmarks) for text in point])
    alignment = align(saved, pairs[:, :2], pairs[:, 2:], fit_scale, tolerance)
    written = write_aligned(source, saved, alignment.new_from_old, out)
    for number, (text, residual) in enumerate(zip(point, alignment.residuals, strict=True), 1):
        print(f"point {number}, {text}: residual {residual:.3f} m")
    x, y, yaw, scale = alignment.new_from_old
    print(
        f"the old origin is at {x:.3f}, {y:.3f}, turned by {math.degrees(yaw):.2f} degrees and "
        f"scaled by {scale:.4f}; the site's distances are {alignment.distance_ratio:.4f} times the "
        "old map's"
    )
    if len(point) == 2:
        print("two points would also fit if they were swapped: a third checks them")
    print("\n".join(written))


def _pair(text: str, landmarks: "Map") -> list[float]:
    """x and y on the map, and then on the site."""
    on_map, _, on_site = text.partition("=")
    try:
        site_x, site_y = map(float, on_site.split(","))
        if "," in on_map:
            x, y = map(float, on_map.split(","))
        elif len(found := landmarks.positions[landmarks.ids == int(on_map)]):
            x, y = found[0, :2].tolist()
        else:
            raise InputError(f"--point {text}: the map has no landmark {on_map}. Check its id.")
    except ValueError:
        raise InputError(
            f"--point {text}: write the map's X,Y or a landmark's id, then = and the site's X,Y, "
            "as in 3.2,-1=103.5,40."
        ) from None
    return [x, y, site_x, site_y]
