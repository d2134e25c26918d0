"""stereo-odometry and stereo-klt, on the shared recordings and on rendered drives."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from driving import changed, inside_two_sigma, recorded, twists
from hypothesis import given, settings
from hypothesis import strategies as st
from stereo_mishaps import rendered

from robot_runtime.errors import InputError
from robot_runtime.messages import Fault, Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.pipeline import Pipeline
from robot_runtime.pipelines.stereo_klt import StereoKlt
from robot_runtime.pipelines.system import Context
from robot_runtime.recording.maps.map_file import pack_map, unpack_map
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import truth_at
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long

both = pytest.mark.parametrize("name", ["stereo-odometry", "stereo-klt"])


def run(name, drive, change=iter, *overrides, saved=None, refine=False):
    configuration, samples, _ = drive
    pipeline = build_pipeline(changed(configuration, f"pipeline={name}", *overrides), None, saved)
    return run_offline(pipeline, change(samples), refine)


def errors(result, drive):
    """Of the position, with nothing aligned."""
    covered, true = truth_at(result.track[:, 0], drive[2])
    return np.hypot(*(result.track[covered, 1:3] - true[:, :2]).T)


def pictures_only(samples):
    return (sample for sample in samples if isinstance(sample, Image))


@cache
def mapped(name):
    return pack_map(run(name, rendered()).saved)


def test_real_traffic_with_no_wheels(data):
    drive = recorded("kitti-0005")
    result = run("stereo-odometry", drive, refine=True)
    score = result.score(drive[2])
    assert max(score["error_m"], score["refined_error_m"]) < 1.1 * 0.97
    assert result.status.frames == 154 and not result.status.past_problems


def test_the_office_loop_closes_and_the_errors_are_inside_their_bounds(data):
    drive = recorded("office-stereo")
    result = run("stereo-klt", drive, refine=True)
    score, start = result.score(drive[2]), result.poses[0, 0]
    assert score["refined_error_m"] < 0.02 and score["error_m"] < 0.038 and score["nees"] > 0.1
    assert inside_two_sigma(result, drive[2]).min() >= 0.9
    assert any(e.kind == "loop_closure" and e.time > start + 80 for e in result.events)


@both
def test_the_covariance_is_honest_over_several_floors(name):
    drives = [rendered(0), rendered(1, shake_deg=0.5), rendered(2, raw=True)]
    scores = [run(name, drive).score(drive[2]) for drive in drives]
    assert max(score["error_m"] for score in scores) < 0.04
    assert 0.02 < np.mean([score["nees"] for score in scores]) < 1.5


@both
def test_a_walker_who_keeps_ahead_does_not_carry_the_pose_along(name):
    drive = rendered(3, 18, walker="ahead")
    assert errors(run(name, drive), drive).max() < 0.2


def test_validation_is_what_keeps_the_walker_out():
    drive = rendered(3, 18, walker="ahead")
    context = Context(drive[0])
    system = StereoKlt(context, uses_ransac=False, filters_depth=False)
    plain = run_offline(Pipeline(context, system), drive[1])
    assert errors(plain, drive).max() > 2 * errors(run("stereo-klt", drive), drive).max()


@pytest.mark.parametrize("name", ["stereo-odometry", "stereo-klt", "stereo-particles"])
def test_a_head_that_has_been_knocked_learns_its_offsets(name):
    def knocked(sample):
        if not (isinstance(sample, Image) and sample.camera == "right"):
            return sample
        between = (sample.pixels.astype(int) + np.roll(sample.pixels, 1, axis=1) + 1) // 2
        return Image(sample.time, "right", np.roll(between, 2, axis=0).astype(np.uint8))

    result = run(name, rendered(), lambda samples: map(knocked, samples), refine=True)
    assert result.status.calibration["disparity_offset_px"] == pytest.approx(-0.5, abs=0.15)
    assert result.status.calibration["row_offset_px"] == pytest.approx(2, abs=0.1)
    score = result.score(rendered()[2])
    assert max(score["error_m"], score["refined_error_m"]) < 0.05  # 0.2 without the offsets


def spoilt(fault, samples):
    noise, first = np.random.default_rng(0), {}
    for sample in samples:
        if not (isinstance(sample, Image) and 4 < sample.time < 8):
            yield sample
        elif fault == "no stereo images" or (fault, sample.camera) == ("eye is missing", "right"):
            continue
        elif fault == "blank wall":
            yield Image(
                sample.time, sample.camera, noise.normal(120, 2, (240, 320)).astype(np.uint8)
            )
        elif (fault, sample.camera) == ("left eye is blank", "left"):
            yield Image(sample.time, "left", np.zeros((240, 320), np.uint8))
        elif fault == "repeats one picture":
            yield dataclasses.replace(first.setdefault(sample.camera, sample), time=sample.time)
        else:
            yield sample


@both
@pytest.mark.parametrize(
    "fault",
    [
        "blank wall",
        "eye is missing",
        "left eye is blank",
        "repeats one picture",
        "no stereo images",
    ],
)
def test_a_view_of_no_use_falls_back_to_the_wheels_and_says_so(name, fault):
    configuration, samples, truth = rendered()
    pipeline, poses, said = build_pipeline(changed(configuration, f"pipeline={name}")), [], ()
    for sample in spoilt(fault, samples):
        poses += pipeline.step(sample)
        said = pipeline.status().problems if 7.7 < sample.time < 7.9 else said
    assert len(said) == 1 and fault in said[0] and "falls back to the wheels" in said[0]
    assert pipeline.status().past_problems == said and not pipeline.status().problems
    assert {pose.state for pose in poses if 5.5 < pose.time < 8} == {"dead_reckoning"}
    assert poses[-1].state == "tracking"
    error = np.subtract(poses[-1].position[:2], truth[-1, 1:3])
    assert (error**2 < np.minimum(9 * poses[-1].covariance.diagonal()[:2], 0.5**2)).all()
    odom = np.array([pose.odom_position for pose in poses if pose.predicted])
    assert np.abs(np.diff(odom, axis=0)).max() < 0.06


@pytest.mark.parametrize("name", ["stereo-odometry", "stereo-klt"])
@pytest.mark.parametrize("fault", ["blank wall", "repeats one picture"])
def test_blind_and_without_wheels_the_pose_admits_to_being_a_guess(name, fault):
    drive = rendered()
    result = run(name, drive, lambda s: spoilt(fault, pictures_only(s)), "motion=stereo")
    assert fault in result.status.past_problems[0]
    assert "as there are no wheels" in result.status.past_problems[0]
    assert errors(result, drive)[-1] < 3 * np.sqrt(result.covariances[-1, :2, :2].trace())


@both
def test_a_bare_wall_from_the_start_is_dead_reckoning(name):
    bands = np.repeat(np.array([[200], [60]], np.uint8), 120, axis=0).repeat(320, axis=1)
    configuration, samples, _ = rendered()
    pipeline, poses = build_pipeline(changed(configuration, f"pipeline={name}")), []
    for sample in samples[:100]:
        bare = dataclasses.replace(sample, pixels=bands) if isinstance(sample, Image) else sample
        poses += pipeline.step(bare)
    assert poses[-1].state == "dead_reckoning" and "blank wall" in pipeline.status().problems[0]


@pytest.mark.parametrize(
    ("stamped", "delivered", "paired"), [(0.01, 0.01, True), (0, 0.2, True), (0.05, 0.05, False)]
)
def test_a_right_eye_that_lags_is_paired_or_named(stamped, delivered, paired):
    def lagging(samples):
        for sample in pictures_only(samples[:150]):
            late = sample.camera == "right"
            time = sample.time + late * stamped
            yield sample.time + late * delivered, dataclasses.replace(sample, time=time)

    def in_order(samples):
        return [sample for _, sample in sorted(lagging(samples), key=lambda each: each[0])]

    status = run("stereo-odometry", rendered(), in_order).status
    if paired:
        assert not status.past_problems and status.landmarks > 10
    else:
        assert "stamps of the two eyes differ" in status.problems[0]


@both
def test_a_robot_that_stands_does_not_drift(name):
    scenario = Scenario(0, "stereo-klt", twists=twists((8, 0, 0)))
    result = run(name, (scenario.configuration, scenario.samples(), None))
    assert np.abs(result.track[:, 1:]).max() < 0.004
    assert result.status.landmarks > 10


@both
def test_wheelspin_is_overruled(name):
    result = run(name, rendered(), lambda samples: with_wheelspin(samples, 4, 7, speed=1.0))
    assert errors(result, rendered()).max() < 0.15
    assert name != "stereo-klt" or [event.kind for event in result.events] == ["wheel_slip"]


def test_the_stereo_filter_takes_stereo_odometry_for_wheels():
    result = run("stereo-klt", rendered(), pictures_only, "motion=stereo")
    assert errors(result, rendered()).max() < 0.1 and not result.status.past_problems


@pytest.mark.parametrize("wheels", [False, True])
def test_so_does_the_mirror_even_when_an_eye_fails(wheels):
    lines, head = Scenario(0, "omni-lines", 12), rendered()
    samples = [s for s in head[1] if wheels or isinstance(s, Image)] + list(lines.frames())
    samples = spoilt("eye is missing" if wheels else "", sorted(samples, key=lambda s: s.time))
    configuration = lines.configuration.model_copy(update={"stereo": head[0].stereo})
    result = run("omni-lines", (configuration, samples, None), iter, "motion=stereo")
    assert result.score(lines.truth)["error_m"] < 0.08 and result.status.landmarks > 10
    assert len(result.status.past_problems) == wheels


@both
@pytest.mark.parametrize("frozen", [False, True])
def test_it_finds_itself_on_a_saved_map(name, frozen):
    drive, saved, later = rendered(), unpack_map(mapped(name), name), lambda s: s[len(s) // 2 :]
    result = run(name, drive, later, f"map.frozen={str(frozen).lower()}", saved=saved, refine=True)
    found = result.covariances[:, 0, 0] < 1
    assert result.status.relocalisations == 1 and not found[0] and found[8:].all()
    assert errors(result, drive)[found].max() < 0.1
    assert np.abs(result.refined.poses[found, 1:3] - result.poses[found, 1:3]).max() < 0.05
    before = unpack_map(mapped(name), name)
    assert (
        len(set(result.map.ids.tolist())) == len(result.map.ids) < 1.5 * len(before.landmarks.ids)
    )
    if frozen:
        assert np.array_equal(result.map.positions, before.landmarks.positions)


@both
def test_it_stays_lost_on_the_map_of_another_floor(name):
    result = run(name, rendered(1, shake_deg=0.5), saved=unpack_map(mapped(name), name))
    assert not result.events and result.covariances[:, 0, 0].min() > 1e5


def test_carried_in_the_dark_it_finds_itself_again():
    saved = unpack_map(mapped("stereo-klt"), "stereo-klt")
    result = run("stereo-klt", rendered(), lambda s: with_carry(s, 4, 8, blind=True), saved=saved)
    assert result.status.relocalisations == 2 and errors(result, rendered())[-15:].max() < 0.1


def test_carried_in_the_dark_to_unmapped_ground_it_is_lost():
    result = run("stereo-klt", rendered(), lambda s: with_carry(s, 1, 9, blind=True))
    assert [event.kind for event in result.events] == ["lost"]
    assert result.covariances[-1, 0, 0] > 1e5


def test_blind_for_long_it_loses_its_heading_and_says_so():
    def blinded(samples):
        return [sample for sample in samples if sample.time < 2 or isinstance(sample, Odometry)]

    configuration, samples, truth = rendered()
    circling = [
        Odometry(12 + 0.1 * k, *truth[-1, 1:3], truth[-1, 3] + 0.1 * k) for k in range(1500)
    ]
    result = run("stereo-klt", (configuration, samples + circling, None), blinded)
    assert [event.kind for event in result.events] == ["lost"]


def test_covered_while_it_stands_it_is_not_lost():
    scenario = Scenario(0, "stereo-klt", twists=twists((2, 0.4, 0), (9, 0, 0)))
    for fault in ("left eye is blank", "blank wall"):
        samples = spoilt(fault, scenario.samples())
        result = run("stereo-klt", (scenario.configuration, samples, None))
        assert not result.events and result.covariances[-1, 0, 0] < 0.01


@both
def test_a_damaged_table_is_refused_or_does_no_harm(name):
    configuration, samples, _ = rendered()
    for key, table in unpack_map(mapped(name), name).tables.items():
        for damaged in (
            table[1:],
            table[..., None],
            np.zeros_like(table),
            np.full_like(table, 200),
        ):
            saved = unpack_map(mapped(name), name)
            saved.tables[key] = damaged
            try:
                result = run(name, (configuration, samples[:40], None), saved=saved)
            except InputError as error:
                assert "table" in str(error)
            else:
                assert damaged.shape == table.shape and np.isfinite(result.poses).all()


@both
@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.integers(0, 80), st.sampled_from([0.13, 0.13, 0, -1, 40])),
        max_size=25,
    )
)
def test_any_stream_gives_finite_poses(name, stream):
    configuration, samples, _ = rendered()
    images, stream_samples, time = list(pictures_only(samples)), [], 0.0
    for kind, frame, gap in [(0, 0, 0.1), *stream]:
        time += gap
        left, right = (
            image.pixels
            for image in images[2 * (frame if kind == 1 else len(stream_samples) // 3) :][:2]
        )
        if kind == 2:  # only a speck of the view is left
            left, right = (
                np.where(np.hypot(*np.indices(each.shape) - 150) < frame, each, 90)
                for each in (left, right)
            )
        right = {3: None, 4: right[:100], 5: right[::-1], 6: left}.get(kind, right)
        stream_samples += [
            Image(time, "left", left),
            Image(np.nan if kind == 7 else time, "right", right),
        ]
        stream_samples.append(
            Fault(time, "odometry", "reset") if kind == 8 else Odometry(time, time / 2, 0, 0)
        )
    result = run(name, (configuration, stream_samples, None), refine=True)
    assert np.isfinite(result.poses).all() and np.isfinite(result.refined.poses).all()
    assert (np.linalg.eigvalsh(result.covariances) > 0).all()
    pack_map(result.saved)
