"""A detector so noisy or narrow that most landmarks in view have no sure depth yet."""

import dataclasses

import numpy as np
import pytest
from driving import drive, is_frame

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.simulation.fault_injection import with_carry, with_wheelspin
from robot_runtime.simulation.scenario import Scenario

pytestmark = pytest.mark.long


def coarse(seed, view_deg, named=True):
    """Forty seconds down one corridor, with every other frame."""
    scenario = Scenario(seed, "bearings", 42, floor="twins")
    settings = "bearings.sigma_deg=1.0", f"bearings.field_of_view_deg={view_deg}"
    scenario.configuration = build_configuration(as_table(scenario.configuration), settings)
    scenario.detectable, samples = scenario.detectable[::2], []
    skipped = set(scenario.frame_times[1::2].tolist())
    for sample in scenario.samples():
        if not is_frame(sample):
            samples.append(sample)
        elif sample.time not in skipped:
            seen = np.abs(sample.angles) < np.radians(view_deg / 2)
            ids = sample.ids[seen] if named else None
            samples.append(dataclasses.replace(sample, angles=sample.angles[seen], ids=ids))
    return scenario, samples


def kinds(result):
    return [event.kind for event in result.events if event.kind != "correction"]


@pytest.mark.parametrize("seed", range(3))
def test_a_skid_before_the_first_corner_does_not_become_the_turn_scale(seed):
    scenario, samples = coarse(seed, 360)
    result = drive(scenario, samples=with_wheelspin(samples, 30, 32, 0.8, 0.3))
    assert kinds(result) == ["wheel_slip"]
    assert result.status.calibration["turn_scale"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_carry_along_the_corridor_is_noticed(seed):
    scenario, samples = coarse(seed, 360)
    result = drive(scenario, samples=with_carry(samples, 30, 34.6, blind=True))
    assert kinds(result)[0] == "lost"
    assert result.events[0].time < 35.6


def test_a_forward_view_does_not_bend_the_corridor():
    errors = []
    for seed in range(4):
        scenario, samples = coarse(seed, 70)
        result = drive(scenario, samples=samples)
        assert abs(result.status.calibration["crab_deg"]) < 0.6
        errors.append(result.score(scenario.truth)["nees"])
    assert np.median(errors) < 3


def test_landmarks_that_leave_the_view_before_their_depth_is_sure_are_mapped():
    scenario, samples = coarse(0, 180, named=False)
    assert drive(scenario, samples=samples).status.landmarks >= 10
