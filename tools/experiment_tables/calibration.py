"""The errors of `calibrate drive` on rendered drives, and how soon a wrong setting is reported."""

import math
from collections import Counter
from itertools import takewhile

import numpy as np
from driving import changed as with_overrides
from harness import (
    MRCLAM,
)
from rigs import Rig, changed, warped
from support import DATA

from robot_runtime.calibration.drive.fit import calibrate
from robot_runtime.calibration.drive.settings import changes_for
from robot_runtime.configuration.loader import build_configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.messages import Image
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics, RingImage
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.source import open_recording
from robot_runtime.vision.mirror.panorama import Ring

NAMES = ("mirrored", "centre", "time offset")  # words by which the warnings are known


def report(name, samples, centre, forward, clockwise, position, delay, scale=math.nan):
    """Each found value less the true one."""
    findings = calibrate(lambda job: samples, name)
    values = {"forward_deg": math.nan, "position": [math.nan] * 2} | findings.values
    print(
        f"{name:24} centre {math.dist(values['centre'], centre):.2f} px,",
        f"handedness {'right' if values.get('left_is_clockwise') == clockwise else 'WRONG'},",
        f"forward {(values['forward_deg'] - forward + 180) % 360 - 180:+.2f} deg,",
        f"position {1e3 * math.dist(values['position'], position[:2]):.0f} mm,",
        f"delay {values.get('delay_ms', math.nan) - 1e3 * delay:+.1f} ms,",
        f"scale {values.get('turn_scale', math.nan) - scale:+.3f},",
        f"mask {findings.view.hidden or 0:.1%}", *findings.unknown, flush=True,
    )  # fmt: skip
    return findings


def drives():
    for name, delay in (("office", 0.0), ("office-hard", 0.04)):
        recording = open_recording(DATA / name)
        omni, samples = recording.configuration.omni, list(recording.samples())
        findings = report(name, samples, omni.centre, 0, True, omni.position, delay)
        changes = changes_for(findings, build_configuration({}))
        settings = build_configuration({}, [f"{k}={str(v).lower()}" for k, v in changes.items()])
        result = run_offline(build_pipeline(settings, findings.view.mask), samples)
        print("  then replays to", result.score(np.loadtxt(recording.truth))["error_m"], "m")
        copies = (
            (137, True, 1.0, (480, 640), (310, 236)),
            (-70, False, 1.6, (768, 1024), (530, 380)),
        )
        for copy in copies if name == "office" else [(200, True, 0.6, (300, 300), (151, 148))]:
            other = changed(samples, 0.2, lambda p, at=omni.centre, how=copy: warped(p, at, *how))
            label = f"  {copy[0]} deg, {copy[3][1]}x{copy[3][0]}"
            report(label, other, copy[4], copy[0], not copy[1], omni.position, delay + 0.2)
    for seed in range(6):
        random = np.random.default_rng(seed)
        rig = Rig(
            seed, seconds=50, delay=random.uniform(-0.1, 0.4), floor=("office", "twins")[seed % 2],
            forward_deg=random.uniform(-180, 180), left_is_clockwise=seed % 3 > 0,
            position=(random.uniform(-0.3, 0.35), random.uniform(-0.2, 0.2), 0.7),
        )  # fmt: skip
        omni, scale = rig.omni, rig.scenario.wheels.turn_scale
        truth = omni.centre, omni.forward_deg, omni.left_is_clockwise, omni.position, rig.delay
        mask = report(f"simulated {seed}", rig.samples(), *truth, scale).view.mask
        print(f"  {(mask[rig.mast()] == 0).mean():.1%} of the mast is masked")


def warning_times(configuration, samples, *overrides):
    """Seconds until each warning. A mirror's need only its diagnostics, not its pipeline."""
    settings, path = (
        with_overrides(configuration, *overrides),
        OdometryBuffer(Counter()),
    )
    diagnostics, first = SetupDiagnostics(settings, path), {}
    mirror = MirrorDiagnostics(settings, path, diagnostics)
    pipeline = None if settings.sensor == "omni" else build_pipeline(settings)
    for sample in samples:
        if pipeline:
            pipeline.step(sample)
        elif isinstance(sample, Image):
            ring = Ring(settings.omni.centre, settings.omni.radii)
            mirror.observe(sample.time, RingImage(sample.pixels, ring))
        else:
            path.add(sample)
        if hasattr(sample, "pixels") or hasattr(sample, "angles"):
            for problem in (pipeline.status() if pipeline else diagnostics).problems:
                for name in (name for name in NAMES if name in problem):
                    first.setdefault(name, round(sample.time - samples[0].time))
    return first


def warnings():
    def cases():
        for name in ("office", "office-hard"):
            recording = open_recording(DATA / name)
            yield name, recording.configuration, list(recording.samples())
        for seed in range(4):
            rig = Rig(seed, seconds=50, delay=0.02 * seed)
            yield f"simulated, {20 * seed} ms late", rig.scenario.configuration, rig.samples()

    for name, configuration, samples in cases():
        column, row = configuration.omni.centre
        print(name, "as it is:", warning_times(configuration, samples))
        print("  mirrored:", warning_times(configuration, samples, "omni.left_is_clockwise=false"))
        print(
            "  10 px:",
            warning_times(configuration, samples, f"omni.centre=[{column + 6}, {row - 8}]"),
        )
        for late in (0.1, 0.3, -0.2):
            print(f"  {late} s:", warning_times(configuration, changed(samples, late)), flush=True)


def filters():
    for name in ("woods", *MRCLAM, "office-stereo"):
        recording = open_recording(DATA / name, ["pipeline=stereo-klt"] * ("stereo" in name))
        samples = list(recording.samples())
        print(name, "as it is:", warning_times(recording.configuration, samples), flush=True)
        end = samples[0].time + (60 if "stereo" in name else 300)
        start = list(takewhile(lambda sample, end=end: sample.time < end, samples))
        for late in (0.3,) if "mrclam" in name else (0.15, 0.5):
            print(
                f"  {late} s:",
                warning_times(recording.configuration, changed(start, late)),
                flush=True,
            )
