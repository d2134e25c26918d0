"""With a stereo head, the pose is right or the runtime says that it is not."""

from itertools import takewhile

import cv2
import numpy as np
import pytest
from driving import changed, recorded
from stereo_mishaps import (
    carried,
    escorted,
    knocked,
    painted,
    rendered,
    scaled_wheels,
    with_moved_eye,
)
from verdicts import Run

from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import normalised_squares, pose_errors
from robot_runtime.simulation.fault_injection import with_wheelspin

pytestmark = pytest.mark.long

ODOMETRY, KLT, PARTICLES = "stereo-odometry", "stereo-klt", "stereo-particles"
both = pytest.mark.parametrize("name", [ODOMETRY, KLT])
all_three = pytest.mark.parametrize("name", [ODOMETRY, KLT, PARTICLES])


def judged(name, samples=None, *overrides, truth=None, refine=False):
    configuration, sound, sound_truth = rendered()
    pipeline = build_pipeline(changed(configuration, f"pipeline={name}", *overrides))
    if refine:
        pipeline.keep_history()
    run = Run(pipeline, samples or sound, sound_truth if truth is None else truth)
    assert run.misleading < 0.05
    return run


def is_right(run, metres=0.1):
    return np.hypot(*run.errors[-1, :2]) < metres and run.frames[-1].state == "tracking"


@pytest.mark.parametrize("settings", [[ODOMETRY], [KLT], [KLT, None, "motion=stereo"]])
def test_a_sound_drive_raises_no_alarm(settings):
    run = judged(*settings)
    assert is_right(run) and not run.told and not run.events


@both
@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ((0.0, 0.0), "report no motion"),
        ((0.0, 0.0, 4, 9), "report no motion"),
        ((1.3, 1.0, 4, 10), "more distance"),
        ((0.8, 0.8), "wheel size"),
    ],
)
def test_wrong_wheels_are_named_and_overruled(name, factors, words):
    run = judged(name, scaled_wheels(rendered()[1], *factors))
    assert is_right(run) and run.first_told(words) < 10


@both
def test_wheels_with_the_wrong_sign_are_named(name):
    run = judged(name, scaled_wheels(rendered()[1], -1.0))
    assert run.first_told("sign of the odometry") < 6 and run.states(6) == {"lost"}


@both
def test_stuck_wheels_are_not_trusted_in_the_dark(name):
    stuck = scaled_wheels(rendered()[1], 0.0, 0.0, start=3)
    run = judged(name, painted(stuck, 7, 10, lambda image: image.pixels // 128))
    assert "tracking" not in run.states(7.5, 10)


def test_a_turn_that_neither_stuck_wheels_nor_the_camera_measure_is_covered():
    stuck = scaled_wheels(rendered()[1], 0.0, 0.0, start=3)
    run = judged(PARTICLES, painted(stuck, 7, 7.4, lambda image: image.pixels // 128))
    before, after = run.covariances[np.searchsorted(run.times, (6.9, 7.6)), 2, 2]
    assert after - before > (0.4 * 0.3) ** 2


@pytest.mark.parametrize("settings", [[ODOMETRY], [KLT], [KLT, "motion=stereo"]])
@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ("stereo.baseline=0.105", "stereo.baseline"),
        ("stereo.rotation_deg=[0, 0, 8]", "stereo.rotation_deg = [0, 0, 0]"),
        ("stereo.rotation_deg=[0, 8, 0]", "to the pitch"),
    ],
)
def test_a_wrong_setting_is_named_and_covered(settings, wrong, words):
    assert judged(settings[0], None, wrong, *settings[1:]).first_told(words) < 12


@all_three
def test_a_knocked_head_is_learnt_again(name):
    run = judged(name, knocked(4, 10), refine=True)
    assert run.first_told("has been knocked") < 9 and "sensor_moved" in run.kinds(4, 9)
    assert is_right(run) and abs(run.errors[-1, 2]) < np.radians(3)
    refined = run.pipeline.refine().poses
    live = np.array([pose.position for pose in run.frames])
    assert np.abs(refined[: len(live), 1:3] - live[:, :2]).max() < 0.1


def test_a_knock_that_breaks_all_tracks_is_learnt_after_relocalising(data):
    configuration, samples, truth = recorded("office-stereo")
    focal, (column, row) = configuration.stereo.focal, configuration.stereo.centre
    camera = np.array([[focal, 0, column], [0, focal, row], [0, 0, 1]])
    turn = camera @ cv2.Rodrigues(np.radians([0, 10.0, 0]))[0] @ np.linalg.inv(camera)
    start = truth[0, 0]
    turned = painted(
        takewhile(lambda sample: sample.time < start + 25, samples),
        start + 20,
        np.inf,
        lambda image: cv2.warpPerspective(
            image.pixels, turn, (320, 240), borderMode=cv2.BORDER_REPLICATE
        ),
    )
    pipeline = build_pipeline(configuration)
    poses = [pose for sample in turned for pose in pipeline.step(sample)]
    assert [event.kind for event in pipeline.take_events()] == ["relocalisation", "sensor_moved"]
    assert poses[-1].state == "tracking"


@both
def test_an_eye_that_moves_on_the_way_is_learnt_again(name):
    run = judged(name, with_moved_eye(rendered()[1], 4, 1))
    assert run.pipeline.status().calibration["disparity_offset_px"] == pytest.approx(-1, abs=0.2)
    assert run.first_told("one eye has moved") < 10


@pytest.mark.parametrize(
    ("name", "columns"),
    [(ODOMETRY, 400), (ODOMETRY, 240), (KLT, 400), (KLT, 240), (PARTICLES, 400)],
)
def test_an_escort_does_not_hold_the_pose_back(name, columns):
    run = judged(name, escorted(rendered()[1], 4, 9, columns))
    assert is_right(run, 0.4) and not run.pipeline.status().problems
    if columns > 320:
        assert run.first_told("fills the view") < 6 and run.states(4.5, 9) == {"dead_reckoning"}
        assert "lost" not in run.kinds()


@both
def test_wheelspin_is_no_escort(name):
    run = judged(name, with_wheelspin(rendered()[1], 4, 8, speed=1.0))
    assert run.states(1) == {"tracking"} and run.first_told("slip or spin") < 7


@both
def test_carried_to_new_ground_it_is_lost_and_maps_nothing(name):
    samples, truth = carried(*rendered()[1:], left_at=3, resumed_at=9)
    run = judged(name, samples, truth=truth)
    assert run.states(4.6) == {"lost"} and run.first_told("carried") < 5.5
    before = judged(name, [sample for sample in rendered()[1] if sample.time < 3.4])
    assert len(run.pipeline.map().ids) <= len(before.pipeline.map().ids)


@all_three
def test_carried_to_mapped_ground_it_finds_itself(name):
    samples, truth = carried(*rendered()[1:], left_at=9, resumed_at=3)
    run = judged(name, (sample for sample in samples if sample.time < 13), truth=truth)
    assert is_right(run) and "relocalisation" in run.kinds(9, 12)
    assert not run.pipeline.status().problems


def test_the_covariance_follows_the_quality_of_the_calibration():
    configuration, samples, truth = rendered(2, raw=True)
    across, down = configuration.stereo.raw.right.focal
    sigmas = []
    for error in (0.0, 0.4):
        focal = f"stereo.raw.right.focal=[{across + error}, {down + error}]"
        run = Run(
            build_pipeline(changed(configuration, f"pipeline={ODOMETRY}", focal)), samples, truth
        )
        assert 0.1 < normalised_squares(run.errors, run.covariances).mean() < 3
        sigmas.append(np.sqrt(run.covariances[-1, 2, 2]))
    assert sigmas[1] > 5 * sigmas[0]


def test_the_heading_of_the_real_drive_has_an_honest_covariance(data):
    """The reference's positions are too poor to judge by: it slides sideways, as no car does."""
    configuration, samples, truth = recorded("kitti-0005")
    result = run_offline(build_pipeline(configuration), samples)
    covered, errors = pose_errors(result.track, truth)
    assert 0.3 < np.mean(errors[:, 2] ** 2 / result.covariances[covered, 2, 2]) < 3
    assert result.status.calibration["epipolar_error_px"] == pytest.approx(0.5, abs=0.1)
