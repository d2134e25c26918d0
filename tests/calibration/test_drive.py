import dataclasses
import functools
import json
import math
import tomllib

import cv2
import numpy as np
import pytest
from driving import twists
from rigs import Rig, changed, warped
from support import assert_refused, run_command

from robot_runtime.calibration.drive import bundle as drive_bundle
from robot_runtime.calibration.drive import tracks as drive_tracks
from robot_runtime.calibration.drive.fit import MANOEUVRES, Findings, calibrate
from robot_runtime.calibration.drive.mounting import rotation_for
from robot_runtime.calibration.drive.panorama import calibrate_panorama
from robot_runtime.calibration.drive.settings import changes_for
from robot_runtime.calibration.drive.view import find_view
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.loader import build_configuration
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.messages import Image, Odometry
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.writer import write_scenario
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.mirror.panorama import Ring

TOUR = (
    (0.6, 0, 0), (4, 0.6, 0), (3.5, 0, 0.9), (2, 0.6, 0), (3.5, 0, -0.9), (2, 0.6, 0),
    (1, 0, 0.9), (1, 0, -0.9), (2, -0.5, 0),
)  # fmt: skip
MOUNTING = {"forward_deg": -115.0, "left_is_clockwise": False, "position": (-0.2, 0.1, 0.7)}


@functools.cache
def tour():
    rig = Rig(4, twists(*TOUR), delay=0.25, size=0.6, **MOUNTING)
    return rig, rig.samples()


def found(samples):
    return calibrate(lambda job: samples, "the drive")


def assert_mounted(findings, rig, forward, clockwise, delay):
    values = findings.values
    assert not findings.unknown
    assert values["left_is_clockwise"] == clockwise
    assert abs(values["forward_deg"] - forward) < 0.6
    assert math.dist(values["position"], rig.omni.position[:2]) < 0.025
    assert abs(values["delay_ms"] - delay) < min(3 * findings.sigmas["delay_ms"], 20)
    assert abs(values["turn_scale"] - rig.scenario.wheels.turn_scale) < 0.04
    assert findings.quality["agreeing"] > 0.9


@pytest.mark.long
def test_a_camera_mounted_anyhow_is_found_with_its_mast():
    rig, samples = tour()
    findings = found(samples)
    assert_mounted(findings, rig, -115, False, 250)
    assert math.dist(findings.values["centre"], rig.omni.centre) < 0.3
    assert np.allclose(findings.values["radii"], rig.omni.radii, atol=4)
    assert (findings.view.mask[rig.mast()] == 0).mean() > 0.98 and findings.view.hidden < 0.07


@pytest.mark.long
def test_a_turned_mirrored_and_larger_copy_with_early_stamps():
    rig, samples = tour()
    how = 60, True, 1.3, (400, 420), (205, 198)
    findings = found(changed(samples, -0.6, lambda pixels: warped(pixels, rig.omni.centre, *how)))
    assert_mounted(findings, rig, 175, True, -350)
    assert math.dist(findings.values["centre"], (205, 198)) < 0.4


@pytest.mark.long
def test_a_rim_that_is_not_about_the_axis_does_not_set_the_centre():
    rig, samples = tour()
    hood = np.zeros(rig.shape, np.uint8)
    cv2.circle(hood, np.rint(np.add(rig.omni.centre, (5, -4))).astype(int).tolist(), 128, 1, -1)
    findings = found(changed(samples, pixels=lambda pixels: np.where(hood, pixels, np.uint8(12))))
    assert math.dist(findings.values["centre"], rig.omni.centre) < 0.6


@pytest.mark.long
@pytest.mark.parametrize(
    ("speed", "turn", "unknown"),
    [
        (0, 0, set(MANOEUVRES)),
        (0.6, 0, set(MANOEUVRES) - {"forward_deg"}),
        (0, 0.8, {"forward_deg", "position", "delay_ms"}),
        (0.2, 0.8, {"forward_deg", "position", "delay_ms"}),
    ],
)
def test_one_steady_motion_leaves_the_rest_unknown(speed, turn, unknown):
    rig = Rig(4, twists((13, speed, turn)), size=0.6, forward_deg=40.0)
    findings = found([sample for sample in rig.samples() if sample.time > 1])
    assert findings.unknown == {name: MANOEUVRES[name] for name in unknown}
    assert not unknown & findings.values.keys()
    assert abs(findings.values.get("forward_deg", 40) - 40) < 1
    assert math.dist(findings.values["centre"], rig.omni.centre) < 0.5


@pytest.mark.long
def test_wheels_that_run_under_a_still_view_reveal_nothing():
    samples, random = tour()[1], np.random.default_rng(0)
    still = next(sample.pixels for sample in samples if isinstance(sample, Image))
    noisy = changed(
        samples, pixels=lambda _: cv2.add(still, random.integers(4, size=still.shape, dtype="u1"))
    )
    assert set(found(noisy).unknown) == set(MANOEUVRES)


@pytest.mark.long
def test_clocks_that_are_seconds_apart_are_named():
    findings = found(changed(tour()[1], 2.5))
    assert set(findings.unknown) == set(MANOEUVRES) - {"mask"}
    assert "one clock" in findings.unknown["delay_ms"]


def test_pictures_without_a_mirror_are_refused():
    random = np.random.default_rng(0)
    for pixels in (
        None,
        np.zeros((240, 320), "u1"),
        random.integers(255, size=(240, 320), dtype="u1"),
    ):
        with pytest.raises(InputError, match="the drive: found no mirror"):
            found([Odometry(0.0, 0.0, 0.0, 0.0), Image(0.1, "omni", pixels)])


@pytest.mark.long
def test_a_long_drive_keeps_only_its_best_stretches(monkeypatch):
    monkeypatch.setattr(drive_tracks, "MOST_TURNING", 2)
    monkeypatch.setattr(drive_tracks, "MOST_STEADY", 1)
    samples = tour()[1]
    laps = (dataclasses.replace(s, time=s.time + 22 * lap) for lap in range(4) for s in samples)
    survey = drive_tracks.LineSurvey(find_view(samples), laps, OmniSettings())
    assert survey.frames > 8 * drive_tracks.FRAMES and len(survey.stretches) == 3
    assert max(np.ptp(stretch.wheels[:, 0]) for stretch in survey.stretches) < 16


@pytest.mark.long
def test_the_jacobians_match_numerical_ones():
    samples = tour()[1]
    stretch = drive_tracks.LineSurvey(find_view(samples), samples, OmniSettings()).stretches[0]
    values = np.array([-2.0, 0.3, -0.2, 0.001, 0.002, -0.2, 0.1, 1.05, 0.01, 0.25])
    bundle, random = drive_bundle.StretchBundle(stretch, -1, values), np.random.default_rng(0)
    by_poses, by_lines = (1e-7 * random.normal(size=x.shape) for x in (bundle.poses, bundle.lines))
    by_terms = 1e-7 * random.normal(size=len(values))
    by_terms[drive_bundle.DELAY] = 0  # its column is the camera's change of rate, on purpose
    _, of_pose, of_line, *_ = bundle.linearise_bearings(values, 0.01, 1.0)
    residuals, (of_wheels, errors) = (
        bundle.residuals,
        bundle.linearise_wheels(values, np.ones(3), math.inf),
    )
    turning = np.repeat(np.abs(np.diff(bundle.poses[:, 2])) > drive_bundle.LEAST_TURN, 3)
    bundle.poses, bundle.lines = bundle.poses + by_poses, bundle.lines + by_lines
    bundle.linearise_bearings(values + by_terms, 0.01, 1.0)
    expected = (of_pose * by_poses[bundle.frames]).sum(1) + (of_line * by_lines[bundle.tracks]).sum(
        1
    )
    assert np.allclose(
        bundle.residuals - residuals, expected - bundle.basis @ by_terms[:5], atol=1e-10
    )
    # The weights are held in a step, so their own change, which goes with the error, is let off.
    change = bundle.linearise_wheels(values + by_terms, np.ones(3), math.inf)[1] - errors
    wrong = np.abs(change - of_wheels @ np.append(by_poses, by_terms))
    assert turning.any() and (wrong < 1e-10 + 5e-6 * np.abs(errors))[turning].all()


@pytest.mark.parametrize("rotation", [(0, 0, 25), (180, 0, 25)])
def test_a_configured_rotation_is_not_counted_twice(rotation):
    omni = {"centre": [320, 240], "xi": 1, "focal": 140, "rotation_deg": rotation}
    before = build_configuration({"pipeline": "omni-sam", "omni": omni})
    seen = {"centre": [320, 240], "radii": [60, 220], "forward_deg": 70, "left_is_clockwise": False}
    changes = changes_for(Findings(None, seen), before)
    after = before.omni.model_copy(update={key[5:]: value for key, value in changes.items()})
    columns, rows = (mirror_model(after).pixels(np.eye(3)[:2])[0] - (320, 240)).T
    assert np.allclose(np.degrees(np.arctan2(rows, columns)), (70, -20))


@pytest.mark.parametrize("rotation", [(12, -16, 0), (175, 20, 25), (-3, 0, -140)])
@pytest.mark.parametrize("clockwise", [True, False])
def test_the_rotation_that_is_written_gives_the_camera_that_was_seen(rotation, clockwise):
    omni = {"centre": [320, 240], "radii": [60, 220], "xi": 1, "focal": 140}
    real = OmniSettings(**omni, rotation_deg=rotation, left_is_clockwise=clockwise, forward_deg=70)
    levelling = Levelling.of(real, Ring(real.centre, real.radii))
    forward, handedness = math.degrees(levelling.forward), levelling.handedness > 0
    found = rotation_for(levelling.model.mirror_from_robot[:, 2], forward, handedness, rotation[2])
    assert found == pytest.approx(rotation, abs=0.01)
    seen = {"forward_deg": forward, "left_is_clockwise": handedness, "rotation_deg": found}
    changes = changes_for(Findings(None, seen), build_configuration({"omni": omni}))
    assert changes["omni.forward_deg"] == pytest.approx(70, abs=0.02)
    assert changes["omni.left_is_clockwise"] == clockwise


@pytest.mark.long
def test_a_mirror_that_is_mounted_twenty_degrees_off_is_found_with_no_model():
    scenario = Scenario(3, floor="furnished", extras=Extras(lean_deg=(12, -16)))
    findings = found(list(scenario.samples()))
    changes = changes_for(findings, build_configuration({}))
    assert not findings.unknown and changes["omni.left_is_clockwise"]
    assert changes["omni.rotation_deg"] == pytest.approx([12, -16, 0], abs=0.5)
    assert changes["omni.forward_deg"] == pytest.approx(0, abs=0.6)
    assert math.dist(changes["omni.centre"], scenario.configuration.omni.centre) < 0.5


@pytest.mark.long
def test_the_office_replays_from_its_own_calibration(data, tmp_path):
    (drive := tmp_path / "office").mkdir()
    for name in ("images", "images.csv", "odometry.csv", "groundtruth.tum"):
        (drive / name).symlink_to(data / "office" / name)
    result = run_command("calibrate", "drive", drive, "--out", tmp_path / "new" / "robot.toml")
    assert result.returncode == 0 and "unknown" not in result.stdout, result
    assert " ms" in result.stdout and "deg RMS" in result.stdout
    assert cv2.imread(str(tmp_path / "new" / "robot-drive.png")).std() > 10
    run_command(
        "replay", drive, "--config", tmp_path / "new" / "robot.toml", "--out", tmp_path / "out"
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["error_m"] < 0.05 and not summary["problems"]


@pytest.mark.long
def test_the_late_stamps_of_the_hard_office_are_found(data, tmp_path):
    options = "--out", tmp_path / "robot.toml", "--json"
    report = json.loads(run_command("calibrate", "drive", data / "office-hard", *options).stdout)
    assert abs(report["delay_ms"] - 40) < 10 and not report["unknown"]
    written = tomllib.loads((tmp_path / "robot.toml").read_text())
    assert written["omni"]["delay"] == pytest.approx(report["delay_ms"] / 1e3)


@pytest.mark.long
def test_an_update_keeps_comments_earlier_masks_and_what_is_unknown(tmp_path):
    (drive := tmp_path / "spin").mkdir()
    write_scenario(drive, Rig(4, twists((9, 0, 0.8)), size=0.6).scenario)
    config, painted = tmp_path / "mine.toml", tmp_path / "mine-mask.png"
    config.write_text(
        '[omni]\nforward_deg = 33  # by eye\nposition = [0.1, 0, 0.9]\nmask = "gone.png"\n'
    )
    painted.write_bytes(b"painted")
    result = run_command("calibrate", "drive", drive, "--out", config)
    assert f"unknown: {MANOEUVRES['forward_deg']}" in result.stdout, result
    omni = tomllib.loads(config.read_text())["omni"]
    assert "forward_deg = 33  # by eye" in config.read_text() and omni["position"] == [0.1, 0, 0.9]
    assert (omni["mask"], painted.read_bytes()) == ("mine-mask-2.png", b"painted")
    assert_refused(run_command("calibrate", "drive", drive, "--out", tmp_path), "is a folder")
    (drive / "odometry.csv").unlink()
    assert_refused(run_command("calibrate", "drive", drive, "--out", config), "odometry")


@pytest.mark.long
def test_a_panorama_is_calibrated_in_its_own_columns():
    rig, samples = tour()
    up, right = np.radians(np.mgrid[24:-40:-0.5, -179.75:180:0.5])
    # This camera's left is counter-clockwise, so columns to the right go clockwise in its ring.
    turned = right + math.radians(rig.omni.forward_deg - 30)
    places = complex(*rig.omni.centre) + 84 * np.tan(math.pi / 4 + up / 2) * np.exp(1j * turned)
    maps = places.real.astype("f4"), places.imag.astype("f4")
    panoramas = changed(samples, pixels=lambda pixels: cv2.remap(pixels, *maps, cv2.INTER_LINEAR))
    before = build_configuration(
        {"omni": {"projection": "equirectangular", "elevation_deg": [24, -40]}}
    )
    findings, _ = calibrate_panorama(lambda job: panoramas, "the drive", before.omni)
    assert_mounted(findings, rig, 30, True, 250)
    assert "omni.centre" not in changes_for(findings, before)
