from dataclasses import replace

import numpy as np
import pytest
from driving import pipeline_for, twists
from sift_drives import extract, synthesise

from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.pipelines.stereo.visual_odometry import StereoVisualOdometry
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import pose_nees, read_truth, truth_at
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long

FEW = "particles.count=10"
ROCKING = Extras(shake_deg=0.3, delay=0.03)


def scenario(seed=1, **options):
    return Scenario(seed, "stereo-particles", **{"extras": ROCKING, **options})


def errors(result, drive):
    """Of each position, with nothing aligned."""
    return np.hypot(*(result.track[:, 1:3] - truth_at(result.track[:, 0], drive.truth)[1][:, :2]).T)


def kinds(result):
    return [event.kind for event in result.events]


def without(drive, start, end, reason="blank"):
    stamps = {sample.time for sample in drive.samples if isinstance(sample, Image)}
    return replace(
        drive, features={t: reason if start < t < end else drive.features[t] for t in stamps}
    )


@pytest.fixture(scope="module")
def short():
    return without(synthesise(scenario(seconds=10)), 0, 0)


@pytest.fixture(scope="module")
def saved(short):
    return short.run(FEW).saved


def test_the_office_recording(data):
    recording = open_recording(data / "office-stereo", ["pipeline=stereo-particles"])
    drive = extract(recording.configuration, recording.samples(), read_truth(recording.truth))
    result = drive.run()
    score = result.score(drive.truth)
    assert score["error_m"] < 0.02
    assert 0.1 < score["nees"] < 2
    assert kinds(result) == ["loop_closure"]


def test_a_loop_mends_what_the_wheels_lost_in_the_dark():
    drive = without(synthesise(scenario()), 30, 42)
    result = drive.run(FEW, refine=True)
    assert kinds(result) == ["loop_closure"]
    closed = result.track[:, 0] >= result.events[0].time
    before = errors(result, drive)[~closed][-1]
    assert before > 0.15 > 0.03 > errors(result, drive)[closed].max()
    assert np.hypot(*result.events[0].jump[:2]) == pytest.approx(before, abs=0.05)
    assert np.abs(np.diff(result.odom, axis=0)).max() < 0.12
    score = result.score(drive.truth)
    assert score["nees"] < 3
    assert score["refined_error_m"] < score["error_m"]
    assert result.status.past_problems[0].endswith("falls back to the wheels")
    assert not result.status.problems


def test_the_covariance_is_honest_over_many_drives():
    nees = []
    for seed in range(6):
        drive = synthesise(scenario(seed, seconds=10, extras=Extras(shake_deg=0.15)), seed)
        # It allows for a baseline that is off by a hundredth.
        result = drive.run(FEW, f"stereo.baseline={0.088 * (1 + 0.01 * (-1) ** seed)}")
        nees.append(pose_nees(result.track, result.covariances, drive.truth).mean())
    assert 0.3 < np.mean(nees) < 2


def test_a_seed_gives_one_result_and_asking_changes_nothing(short):
    pipeline, poses = short.pipeline(FEW), []
    for count, sample in enumerate(short.samples):
        poses += [pose.position for pose in pipeline.step(sample) if not pose.predicted]
        if count % 20 == 0:
            pipeline.snapshot(), pipeline.status()
    assert np.array_equal(poses, short.run(FEW, refine=True).poses[:, 1:4])
    assert not np.array_equal(poses, short.run(FEW, "particles.seed=1").poses[:, 1:4])


@pytest.mark.parametrize(
    "setting", ["particles.count=1", "particles.proposal=wheels", "particles.distance=euclidean"]
)
def test_the_variants_track(short, setting):
    assert errors(short.run(setting), short).max() < 0.15


@pytest.mark.parametrize(("speed", "turn_rate"), [(0.5, 0.0), (0.0, 1.5)])
def test_spinning_wheels_are_overruled(short, speed, turn_rate):
    samples = list(with_wheelspin(short.samples, 4, 6, speed, turn_rate))
    result = short.run(FEW, samples=samples)
    if speed:  # so early, a turn that is too large passes for a poor robot's
        assert kinds(result) == ["wheel_slip"]
        assert result.status.calibration["distance_scale"] == pytest.approx(1, abs=0.05)
    assert errors(result, short)[-1] < 0.05


def test_a_walker_who_keeps_pace_is_not_taken_for_the_world():
    walked = scenario(5, seconds=4, extras=Extras(walker="ahead"))
    drive = extract(walked.configuration, walked.samples(), walked.truth)
    result = drive.run(FEW)
    assert kinds(result) == []
    assert errors(result, drive).max() < 0.05


@pytest.mark.parametrize("motion", ["wheels", "stereo"])
def test_one_visual_odometer_learns_the_offset_in_the_disparities(motion, monkeypatch):
    measuring, measure = set(), StereoVisualOdometry.measure

    def counted(odometer, *arguments):
        measuring.add(odometer)
        return measure(odometer, *arguments)

    monkeypatch.setattr(StereoVisualOdometry, "measure", counted)
    driven = scenario(seconds=3)
    result = run_offline(pipeline_for(driven, FEW, f"motion={motion}"), driven.samples())
    (odometer,) = measuring
    assert result.status.calibration["disparity_offset_px"] == odometer.disparity_offset != 0
    assert errors(result, driven).max() < 0.05


def test_a_robot_that_is_carried_back_in_the_dark_finds_itself():
    legs = twists((6, 0.6, 0), (2, 0, 1.57), (3, -0.3, 0), (2, 0, -1.57), (4, -0.6, 0), (3, 0.3, 0))
    drive = synthesise(scenario(twists=legs))
    result = drive.run(FEW, samples=list(with_carry(drive.samples, 6, 17, blind=True)))
    assert kinds(result) == ["lost", "relocalisation"]
    assert errors(result, drive)[-1] < 0.05


def test_a_robot_that_is_carried_off_its_map_is_lost_until_it_returns():
    drive = synthesise(scenario())
    result = drive.run(FEW, samples=list(with_carry(drive.samples, 12, 50, blind=True)))
    assert kinds(result) == ["lost", "relocalisation"]
    assert errors(result, drive)[-1] < 0.05


@pytest.mark.parametrize("frozen", [False, True])
def test_a_saved_map_is_found_again(saved, frozen):
    drive = synthesise(scenario(seconds=14), 1)
    late = [sample for sample in drive.samples if sample.time > 4]
    result = drive.run(FEW, f"map.frozen={str(frozen).lower()}", saved=saved, samples=late)
    assert kinds(result) == ["relocalisation"]
    found = result.track[:, 0] >= result.events[0].time
    assert result.events[0].time < 5
    assert (result.covariances[~found, 0, 0] > 1e5).all()
    assert errors(result, drive)[found].max() < 0.08
    tables = result.saved.tables
    assert all(np.array_equal(tables[key], saved.tables[key]) for key in tables) == frozen


def test_the_map_of_another_place_is_not_found(saved):
    drive = synthesise(scenario(seconds=30))
    result = drive.run(FEW, saved=saved, samples=[s for s in drive.samples if s.time > 25])
    assert kinds(result) == []
    assert np.array_equal(result.map.ids, saved.landmarks.ids)


def test_damaged_tables_are_refused(short, saved):
    for key, table in saved.tables.items():
        spoilt = [table[1:], table.astype(np.float32)]
        if table.dtype != np.uint8:
            spoilt.append(np.full_like(table, np.nan if table.dtype.kind == "f" else -1))
        for tables in ({key: each} for each in spoilt):
            with pytest.raises(InputError, match=key.partition(".")[0]):
                short.pipeline(FEW, saved=replace(saved, tables=saved.tables | tables))
    with pytest.raises(InputError, match="missing"):
        short.pipeline(saved=replace(saved, tables={}))


def test_a_full_map_is_thinned_and_keeps_every_keyframe():
    drive = synthesise(scenario(seconds=25))
    result = drive.run(FEW, "particles.max_landmarks=250")
    owners = result.saved.tables["landmarks.keyframe"]
    assert 200 < len(owners) < 270
    assert len(set(owners)) >= len(result.saved.tables["keyframes.pose"]) - 1
    assert errors(result, drive).max() < 0.08


def test_standing_still_adds_neither_error_nor_landmarks():
    drive = synthesise(scenario(twists=twists((2, 0.5, 0), (20, 0, 0))))
    result = drive.run(FEW)
    assert errors(result, drive)[40:].max() < 0.015
    assert result.covariances[-1, 0, 0] < 1.5 * result.covariances[40, 0, 0]
    assert result.status.landmarks < 150
