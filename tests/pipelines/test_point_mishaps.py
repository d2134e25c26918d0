"""omni-points and omni-sam are right after a mishap, or say that they are not."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
from driving import changed, twists
from verdicts import Run

from robot_runtime.geometry.se2 import between, compose
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.estimate import heading_of
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long

START, LAP = 1.5, 21.0  # s of rest, and then s and metres round a circle
FRAME_RATE = 5.0


@pytest.fixture(scope="module")
def lap():
    legs = twists((START, 0, 0), (LAP + 4, 1, math.tau / LAP))
    scenario = Scenario(
        3, "omni-sam", twists=legs, floor="outdoors", extras=Extras(frame_rate=FRAME_RATE)
    )
    return scenario, list(scenario.samples())


@pytest.fixture(scope="module", params=["omni-points", "omni-sam"])
def run(request, lap):
    def run(samples, *overrides, saved=None, truth=lap[0].truth):
        configuration = changed(lap[0].configuration, f"pipeline={request.param}", *overrides)
        pipeline = build_pipeline(configuration, saved=saved)
        pipeline.keep_history()
        return Run(pipeline, samples, truth)

    return run


@pytest.fixture(scope="module")
def sound(run, lap):
    return run(lap[1])


def until(lap, end):
    return [each for each in lap[1] if each.time < end]


def with_wheels(samples, start, end, distance, turn=1.0):
    """Between the two times the wheels report these multiples of the robot's motion."""
    last, pose = None, (0.0, 0.0, 0.0)
    for each in samples:
        if isinstance(each, Odometry):
            now = each.x, each.y, each.yaw
            factors = (distance, distance, turn) if start < each.time <= end else 1.0
            last, pose = now, compose(pose, tuple(np.multiply(between(last or now, now), factors)))
            each = Odometry(each.time, *pose)
        yield each


def with_pictures(samples, start, end, change):
    for each in samples:
        spoilt = isinstance(each, Image) and start < each.time < end
        yield replace(each, pixels=change(each.pixels)) if spoilt else each


def knocked(lap, samples, time, degrees):
    turn = cv2.getRotationMatrix2D(lap[0].configuration.omni.centre, degrees, 1)
    return with_pictures(
        samples, time, math.inf, lambda pixels: cv2.warpAffine(pixels, turn, pixels.shape[::-1])
    )


def only_problem(result):
    (problem,) = result.pipeline.status().past_problems
    return problem


def position_sigmas(result):
    return np.sqrt(np.linalg.eigvalsh(result.covariances[:, :2, :2])[:, 1])


def test_a_sound_drive_raises_no_alarm(sound):
    assert sound.kinds() == ["loop_closure"] and not sound.pipeline.status().past_problems
    assert sound.states(0.5) == {"tracking"} and sound.misleading == 0


@pytest.mark.parametrize(
    ("distance", "turn", "setting", "words"),
    [
        (1, 1, "omni.forward_deg=90", "Set omni.forward_deg"),
        (1, 1, "omni.left_is_clockwise=false", "mirrored"),
        (-1, 1, "omni.forward_deg=0", "travels backward"),
        (0, 0, "omni.forward_deg=0", "stuck"),
    ],
)
def test_a_wrong_setup_is_named_and_ends_the_mapping(run, lap, distance, turn, setting, words):
    result = run(with_wheels(until(lap, 6), 0, math.inf, distance, turn), setting)
    assert words in only_problem(result) and result.first_told(words) < START + 3
    assert result.states(START + 3) == {"lost"} and result.pipeline.status().verdict == "failed"
    assert result.misleading * len(result.frames) <= 3  # in the first stretch that is measured
    assert np.abs(result.pipeline.snapshot().tables["keyframes.pose"][:, :2, 3]).max() < 2


def test_wheels_that_stick_for_a_while_are_named_and_overruled(run, lap):
    result = run(with_wheels(until(lap, 14), 6, 9, 0, 0))
    assert "stuck" in only_problem(result) and result.first_told("stuck") < 8.5
    assert result.misleading < 0.05
    assert np.hypot(*result.errors[-1, :2]) < 0.4 and result.states(13.5) == {"tracking"}
    assert not result.pipeline.status().problems


def test_wheels_that_spin_before_any_depth_is_known_are_noticed(run, lap):
    result = run(with_wheelspin(until(lap, 6), 0, START, speed=0.8))
    assert "slip or spin" in only_problem(result) and result.misleading < 0.05


@pytest.mark.parametrize("distance", [0.6, 1.6])
def test_a_scale_from_wheels_that_were_wrong_at_first_is_taken_back(run, lap, distance):
    result = run(with_wheels(lap[1], 0, START + 2, distance))
    assert result.first_told("taken from them again") < START + 8
    assert not result.pipeline.status().problems
    assert result.misleading * len(result.frames) <= 3 * FRAME_RATE  # until the wheels differ
    first, last = np.searchsorted(result.times, (11, 16))
    positions = np.array([result.frames[index].position[:2] for index in (first, last)])
    true = positions - result.errors[[first, last], :2]
    assert math.dist(*positions) == pytest.approx(math.dist(*true), rel=0.05)
    assert "loop_closure" in result.kinds(18) and np.hypot(*result.errors[-1, :2]) < 1.0


def test_slip_in_the_dark_is_covered_until_the_loop_mends_it(run, lap):
    dark = with_pictures(lap[1], 7, 12, lambda pixels: pixels // 32)
    result = run(with_wheels(dark, 7, 12, 1.2))
    errors, sigmas = np.hypot(*result.errors[:, :2].T), position_sigmas(result)
    assert errors.max() > 0.8 and result.misleading < 0.05
    assert "loop_closure" in result.kinds(18) and errors[-1] < 0.2 and sigmas[-1] < 0.25


def test_a_carry_in_full_view_is_noticed(run, lap):
    carried = with_carry(until(lap, 20), 7, 14, blind=True)
    samples = [
        replace(each, time=each.time - 7 * (each.time > 14))
        for each in carried
        if not 7 < each.time <= 14
    ]
    truth = lap[0].truth[(lap[0].truth[:, 0] <= 7) | (lap[0].truth[:, 0] > 14)]
    truth[truth[:, 0] > 14, 0] -= 7
    result = run(samples, truth=truth)
    assert "lost" in result.kinds(7, 9) and result.misleading < 0.05


@pytest.mark.parametrize("on_map", [False, True])
def test_a_knock_is_learnt_and_refined(run, lap, sound, on_map):
    saved = sound.pipeline.snapshot() if on_map else None
    result = run(knocked(lap, until(lap, 12), 6, 10), saved=saved)
    assert "twisted 10° to the left" in only_problem(result) and result.misleading < 0.05
    assert "sensor_moved" in result.kinds(6, 11) and result.states(11) == {"tracking"}
    assert np.hypot(*result.errors[-1, :2]) < 0.25 and abs(result.errors[-1, 2]) < math.radians(1.5)
    refined, truth = result.pipeline.refine().poses, lap[0].truth
    errors = [heading_of(row[4:]) - np.interp(row[0], *truth.T[[0, 3]]) for row in refined]
    assert np.abs(np.sin(errors)).max() < math.radians(1.5)


def test_without_wheels_a_view_with_one_point_is_not_tracking(lap):
    def one_spot(pixels):
        spot = np.full_like(pixels, 120)
        spot[230:250, 440:460] = pixels[230:250, 440:460]
        return spot

    pictures = [each for each in until(lap, 9) if isinstance(each, Image)]
    samples = with_pictures(pictures, 6, 9, one_spot)
    result = Run(build_pipeline(lap[0].configuration), samples, lap[0].truth)
    assert result.states(0.5, 6) == {"tracking"} and result.first_told("") > 6
    assert "tracking" not in result.states(7)
