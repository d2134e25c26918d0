"""`robot-runtime lines`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from robot_runtime.configuration.account import Account
from robot_runtime.errors import InputError

CHECK = "--overlay shows it, and omni.centre and omni.radii in --config settle it"


def lines(
    image: Annotated[Path, typer.Argument(help="A picture from a mirror camera.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    overlay: Annotated[Path | None, typer.Option(help="Draw the result to this PNG.")] = None,
    mask: Annotated[Path | None, typer.Option(help="Black where the robot is.")] = None,
    config: Annotated[Path | None, typer.Option(help="Take ring and mask from here.")] = None,
    projection: Annotated[str | None, typer.Option(help="panorama or equirectangular.")] = None,
) -> None:
    """Find the mirror and its vertical lines in one picture."""
    import cv2
    import numpy as np

    from robot_runtime.configuration.loader import build_configuration, load_configuration
    from robot_runtime.pipelines.mirror.ring import RingSearch
    from robot_runtime.recording.pictures import load_mask, read_mask, read_picture
    from robot_runtime.vision.lines.extractor import LineExtractor
    from robot_runtime.vision.lines.levelling import Levelling
    from robot_runtime.vision.lines.overlay import draw_lines
    from robot_runtime.vision.mirror.finding import rim_in_doubt

    chosen = [f"omni.projection={projection}"] if projection else []
    configuration = (
        load_configuration(config, chosen) if config else build_configuration({}, chosen)
    )
    pixels = read_picture(image)
    hidden = read_mask(mask) if mask else load_mask(configuration)
    if overlay and overlay.exists() and any(map(overlay.samefile, (image, mask or image))):
        raise InputError(f"--overlay {overlay} would overwrite an input. Choose another name.")
    search = RingSearch(configuration.omni, hidden)
    width, seen = pixels.shape[1], search.as_ring(pixels)
    if seen is None or (ring := search.find(seen)) is None:
        raise InputError(
            f"{image}: found no mirror. Use a well-lit picture that shows the mirror's rim, "
            "or give omni.centre and omni.radii in --config. For a panorama, give --projection."
        )
    extractor = LineExtractor(ring, seen.shape, search.mask, Levelling.of(search.settings, ring))
    found = extractor.extract(seen)
    if overlay:
        drawing = draw_lines(seen, extractor.layout, found)
        try:
            overlay.write_bytes(cv2.imencode(".png", drawing)[1].tobytes())
        except OSError as error:
            raise InputError(
                f"cannot write {overlay}: {error.strerror}. Choose another."
            ) from error

    omni = configuration.omni
    account = Account([f"{image}: {width}x{pixels.shape[0]} pixels"])
    account.read += [str(path) for path in (config, mask or omni.mask) if path]
    if search.wrapper and not omni.elevation_deg:
        account.assumed.append("square pixels about the horizon: omni.elevation_deg says otherwise")
    elif not (search.wrapper or (omni.centre and omni.radii)):
        account.assumed.append(f"the ring, as found in the picture. {CHECK}")
    account.unused += [f"{omni.mask}, as --mask replaces it"] if mask and omni.mask else []
    if doubted := not (search.wrapper or omni.radii) and rim_in_doubt(seen, ring):
        problem = "is lit beyond the ring, which may be a round floor's edge and not the rim"
        print(f"warning: {image} {problem}. {CHECK}.", file=sys.stderr)

    degrees, sides = np.degrees(found.angles), found.polarities
    if search.wrapper:
        degrees, sides = search.wrapper.degrees_right(degrees) % 360, -sides
    order = np.argsort(degrees)
    angles, sigmas = degrees[order].round(3), np.degrees(np.sqrt(found.variances[order])).round(3)
    polarities, extents = sides[order].astype(int), found.extents[order].round(1)
    if as_json:
        result = {
            "centre": ring.centre,
            "radii": ring.radii,
            "quality": found.quality,
            "ring_in_doubt": doubted,
            "image_angles_deg": (angles % 360).tolist(),
            "sigmas_deg": sigmas.tolist(),
            "polarities": polarities.tolist(),
            "extents": extents.tolist(),
            "descriptors": found.descriptors[order].round(3).tolist(),
        }
        if search.wrapper:
            result["columns"] = ((angles + 180) % 360 / 360 * width - 0.5).round(2).tolist()
        print(json.dumps(result | account.as_table()))
        return
    if not search.wrapper:
        print(f"centre = {list(ring.centre)}\nradii = {list(ring.radii)}")
    verdict = "the ring is in doubt" if doubted else f"the picture is {found.quality}"
    print(f"{len(order)} lines; {verdict}")
    print("  angle°   sigma°  edge     radii")
    for angle, sigma, polarity, (inner, outer) in zip(
        angles, sigmas, polarities, extents, strict=True
    ):
        edge = "rising" if polarity > 0 else "falling"
        print(f"{angle:8.2f} {sigma:8.3f}  {edge:8} {inner:.0f} to {outer:.0f}")
    print(*account.lines(), sep="\n")
