"""The calibration of a drive whose pictures are already unwrapped."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from robot_runtime.calibration.drive.fit import Findings, calibrate
from robot_runtime.calibration.drive.view import is_lit
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image, Sample
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.mirror.unwrapped import PanoramaWrapper


def calibrate_panorama(
    samples: Callable[[str], Iterable[Sample]], name: str, settings: OmniSettings
) -> tuple[Findings, Findings]:
    """The findings for the panorama, and those for the ring that it was wrapped into."""
    first = next(filter(is_lit, samples("finding a picture")), None)
    if not isinstance(first, Image) or first.pixels is None:
        raise InputError(f"{name}: none of its pictures shows anything. Record in good light.")
    wrapper = PanoramaWrapper(
        settings.model_copy(update={"forward_deg": 0.0}), first.pixels.shape, None
    )

    def wrapped(job: str) -> Iterator[Sample]:
        for sample in samples(job):
            if not isinstance(sample, Image):
                yield sample
            elif sample.pixels is not None and sample.pixels.shape == wrapper.shape:
                yield Image(sample.time, sample.camera, wrapper.wrap(sample.pixels))

    assert wrapper.settings.centre and wrapper.settings.radii
    ring = Ring(wrapper.settings.centre, wrapper.settings.radii)
    in_ring = calibrate(wrapped, name, wrapper.settings, ring)
    values = {key: each for key, each in in_ring.values.items() if key not in ("centre", "radii")}
    unknown = {key: each for key, each in in_ring.unknown.items() if key != "mask"}
    if "forward_deg" in values:
        values["forward_deg"] = round(float(wrapper.degrees_right(values["forward_deg"])), 2)
    view = replace(in_ring.view, mask=None)
    return replace(in_ring, view=view, values=values, unknown=unknown), in_ring
