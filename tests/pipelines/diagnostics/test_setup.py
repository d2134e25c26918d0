"""The warnings of wrong settings, and the settings that mend them."""

import dataclasses
import functools
import math

import cv2
import numpy as np
import pytest
from driving import drive, twists
from rigs import Rig, changed, warped

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Image, Odometry, Velocity
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics, RingImage
from robot_runtime.pipelines.diagnostics.parameters import PARAMETERS
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.system import Context
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.vision.mirror.compass import VisualCompass
from robot_runtime.vision.mirror.panorama import Ring

SLALOM = (
    (0.6, 0, 0),
    (1.4, 0.6, 0),
    *[(1, 0.3, way) for way in (0.8, -0.8, -0.8, 0.8, 0.8, -0.8)],
    (2, 0.5, 0),
)
NAMES = ("mirrored", "centre is", "time offset")


@functools.cache
def slalom(pipeline):
    if pipeline == "omni-lines":
        rig = Rig(4, twists(*SLALOM))
        return rig.scenario, rig.samples()
    scenario = Scenario(4, pipeline, twists=twists(*SLALOM))
    scenario.delay = 0.0
    return scenario, list(scenario.samples())


def named(problems):
    return [name for name in NAMES if any(name in problem for problem in problems)]


def run(pipeline, *overrides, late=0.0, change=lambda sample: sample):
    alike = {
        "omni-sam": "omni-points",
        "stereo-odometry": "stereo-klt",
        "stereo-particles": "stereo-klt",
    }
    scenario, samples = slalom(alike.get(pipeline, pipeline))
    samples = map(change, changed(samples, late))
    return drive(scenario, f"pipeline={pipeline}", *overrides, samples=samples)


@pytest.mark.long
@pytest.mark.parametrize("pipeline", ["omni-lines", "omni-points", "omni-sam"])
def test_each_fault_of_a_mirror_is_named_with_a_hint(pipeline):
    column, row = slalom("omni-lines")[0].configuration.omni.centre
    status = run(pipeline, "omni.left_is_clockwise=false").status
    assert named(status.past_problems) == named(status.problems) == ["mirrored"]
    assert "omni.left_is_clockwise = true" in " ".join(status.problems)
    problems = run(pipeline, f"omni.centre=[{column - 6}, {row + 8}]").status.past_problems
    assert named(problems) == ["centre is"]
    assert f"[{column:.0f}, {row:.0f}]. Set omni.centre" in " ".join(problems)


@pytest.mark.long
@pytest.mark.parametrize(
    "pipeline", ["omni-lines", "omni-points", "omni-sam", "bearings", "stereo-klt"]
)
def test_a_time_offset_is_named_and_its_setting_mends_it(pipeline):
    setting = f"{pipeline.partition('-')[0]}.delay"
    problems = run(pipeline, late=0.3).status.past_problems
    assert named(problems) == ["time offset"]
    reported = next(problem for problem in problems if "time offset" in problem)
    assert abs(float(reported.partition("Add ")[2].partition(f" to {setting}")[0]) - 0.3) < 0.08


def overturning(sample):
    """The wheels of a skid-steer, which report half as much turn again as there is."""
    return (
        dataclasses.replace(sample, turn=1.5 * sample.turn)
        if isinstance(sample, Velocity)
        else sample
    )


def as_speeds(scenario):
    time, x, y, yaw = scenario.odometry.T
    ahead = (np.diff(x + 1j * y) * np.exp(-1j * yaw[:-1])).real
    return [
        Velocity(*row)
        for row in np.column_stack([time[:-1], ahead / 0.04, np.diff(yaw) / 0.04]).tolist()
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    "pipeline",
    ["omni-lines", "omni-points", "omni-sam", "bearings", "stereo-klt", "stereo-particles"],
)
def test_every_pipeline_starts_from_the_configured_delay_and_turn_scale(pipeline, late=0.6):
    scenario = slalom(
        {"omni-sam": "omni-points", "stereo-particles": "stereo-klt"}.get(pipeline, pipeline)
    )[0]
    speeds = {speed.time: overturning(speed) for speed in as_speeds(scenario)}

    def change(sample):
        return (
            speeds.get(sample.time, Velocity(sample.time, 0, 0))
            if isinstance(sample, Odometry)
            else sample
        )

    settings = f"{pipeline.partition('-')[0]}.delay={late}", "wheels.turn_scale=0.667"
    result = run(pipeline, *settings, late=late, change=change)
    learnt, track = result.status.calibration, result.track[:-5]
    assert not result.status.past_problems
    assert abs(learnt["delay_ms"] - 1e3 * late) < 40
    assert abs(learnt["turn_scale"] - scenario.wheels.turn_scale / 1.5) < 0.05
    truth = np.array([scenario.pose_at(time) for time in track[:, 0]])
    assert np.abs(track[:, 1:] - truth).max() < 0.12


def test_a_scaled_turn_bends_the_path_of_integrated_wheels():
    odometry = Context(build_configuration({"wheels": {"turn_scale": 0.5}})).odometry
    for angle in np.linspace(0, 2 * math.pi, 101).tolist():
        odometry.add(Odometry(angle, 5 + math.sin(angle), -math.cos(angle), angle))
    assert np.allclose(odometry.pose_at(odometry.time), (0, 4, math.pi))


def test_frames_that_are_stamped_early_wait_for_the_wheels():
    assert "earlier" in run("omni-lines", late=-0.4).status.past_problems[0]
    result = run("omni-lines", "omni.delay=-0.4", late=-0.4)
    truth = np.array([slalom("omni-lines")[0].pose_at(time) for time in result.track[4:, 0]])
    assert np.abs(result.track[4:, 1:] - truth).max() < 0.1 and not result.status.past_problems


def test_a_delay_in_milliseconds_is_refused():
    with pytest.raises(InputError, match=r"omni\.delay: 40 .* seconds, not milliseconds"):
        build_configuration({"omni": {"delay": 40}})


@pytest.mark.long
def test_the_check_rests_while_all_is_right_and_still_finds_a_knocked_camera(monkeypatch):
    rig, checks, measure_turn = (
        Rig(4, twists(*SLALOM, *SLALOM[2:-1] * 2, (8, 0.1, 0.3))),
        [],
        VisualCompass.measure_turn,
    )
    centre, knock = rig.omni.centre, 16
    moved = functools.partial(warped, centre=centre, to=(centre[0] + 10, centre[1]))
    monkeypatch.setattr(
        VisualCompass, "measure_turn", lambda *given: checks.append(stamp) or measure_turn(*given)
    )
    pipeline, frames, reported = build_pipeline(rig.scenario.configuration), [], math.inf
    for sample in rig.samples():
        if isinstance(sample, Image) and sample.time > knock:
            sample = dataclasses.replace(sample, pixels=moved(sample.pixels))
        stamp = sample.time
        frames += [stamp for pose in pipeline.step(sample) if not pose.predicted]
        if named(pipeline.status().problems) == ["centre is"]:
            reported = min(reported, stamp)
    assert np.diff(checks).max() == pytest.approx(PARAMETERS.rest_s, abs=0.3)
    assert knock < reported < knock + PARAMETERS.rest_s + 3
    assert {stamp for stamp in frames if stamp > reported} <= set(checks)


@pytest.mark.long
@pytest.mark.parametrize("stamp", [math.nan, math.inf])
def test_a_frame_with_no_time_hurries_no_other(stamp):
    scenario, samples = slalom("omni-points")
    at = next(i for i, s in enumerate(samples) if isinstance(s, Image) and s.time > 0.8)
    clean, stranger = samples[: at + 12], dataclasses.replace(samples[at], time=stamp)
    spoilt = [*clean[: at + 1], stranger, *clean[at + 1 :]]
    results = [drive(scenario, samples=each) for each in (clean, spoilt)]
    assert np.array_equal(results[0].poses, results[1].poses)


def test_a_warning_ends_with_its_cause():
    scenario, samples = slalom("omni-lines")
    centre = scenario.configuration.omni.centre
    moved = functools.partial(warped, centre=centre, to=(centre[0] + 10, centre[1]))
    shifted = [
        dataclasses.replace(s, pixels=moved(s.pixels)) if isinstance(s, Image) and s.time < 4 else s
        for s in samples
    ]
    status = drive(scenario, samples=shifted).status
    assert (named(status.past_problems), status.problems) == (["centre is"], ())


@pytest.mark.long
def test_robots_that_follow_commands_late_raise_no_alarm(data):
    recording = open_recording(data / "mrclam-6" / "robot5")
    samples = list(recording.samples())
    start = [sample for sample in samples if sample.time < samples[0].time + 160]
    for late, expected in ((0.0, []), (0.3, ["time offset"])):
        status = run_offline(build_pipeline(recording.configuration), changed(start, late)).status
        assert named(status.past_problems) == expected


def warnings_for(pictures, centre, radii):
    configuration = build_configuration({})
    path = Context(configuration).odometry
    diagnostics = SetupDiagnostics(configuration, path)
    mirror = MirrorDiagnostics(configuration, path, diagnostics)
    for number in range(60):
        mirror.observe(number / 5, RingImage(pictures[number % len(pictures)], Ring(centre, radii)))
    return named(diagnostics.past_problems)


@pytest.mark.parametrize(
    ("pattern", "centre", "radii", "has_uprights"),
    [("lab/*.png", (692.9, 572.1), (75, 505), True), ("still/*.jpg", (329, 252), (42, 208), False),
     ("singles/office*", (974.3, 545.9), (235, 600), False)],
)  # fmt: skip
def test_real_mirrors_raise_no_false_alarm(data, pattern, centre, radii, has_uprights):
    pictures = [cv2.imread(str(path), 0) for path in sorted((data / "mirror").glob(pattern))[:6]]
    assert not warnings_for(pictures, centre, radii)
    if has_uprights:
        assert warnings_for(pictures, (centre[0] + 12, centre[1]), radii) == ["centre is"]


def test_a_slope_is_not_a_wrong_centre():
    """The scene shifts, as it does on a ramp, and the rim stays."""
    scenario, samples = slalom("omni-lines")
    centre, hood = scenario.configuration.omni.centre, np.zeros((480, 640), np.uint8)
    cv2.circle(hood, np.rint(centre).astype(int).tolist(), 215, 1, -1)
    frames = [sample.pixels for sample in samples if isinstance(sample, Image)][::4]
    pictures = [hood * warped(each, centre, to=(centre[0] + 10, centre[1])) for each in frames]
    assert not warnings_for(pictures, centre, (62, 212))


@pytest.mark.parametrize("degrees", [-31.4, 0.0, 2.3])
def test_the_compass_measures_the_turn_of_a_real_picture(data, degrees):
    picture, centre = cv2.imread(str(data / "mirror" / "lab" / "Im_R0_T0.png"), 0), (692.9, 572.1)
    compass = VisualCompass(Ring(centre, (75, 505)), picture.shape, None)
    assert math.isnan(compass.measure_turn(picture))
    assert math.degrees(compass.measure_turn(warped(picture, centre, degrees))) == pytest.approx(
        degrees, abs=0.1
    )
    assert math.isnan(compass.measure_turn(np.full_like(picture, 90)))
