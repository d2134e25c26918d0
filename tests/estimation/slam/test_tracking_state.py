"""States and events, as every pipeline has them."""

import numpy as np
import pytest

from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.geometry.se2 import compose
from robot_runtime.geometry.se3 import pose_from_planar

SURE, UNSURE = 0.01**2, 0.6**2  # variances of the heading


def tracked_until(time):
    tracking = TrackingStateMachine()
    tracking.note_frame(time, tracked=True, failed=False, travel=0.0)
    return tracking


def kinds(tracking):
    return [event.kind for event in tracking.events]


def test_without_frames_it_falls_to_dead_reckoning_and_then_is_lost_once():
    assert TrackingStateMachine().advance(0.0, SURE) == "starting"
    tracking = tracked_until(1.0)
    steps = [(1.5, SURE), (2.5, SURE), (9.0, UNSURE), (9.1, UNSURE)]
    states = [tracking.advance(*step) for step in steps]
    assert states == ["tracking", "dead_reckoning", "lost", "lost"] and kinds(tracking) == ["lost"]


def test_one_failed_frame_does_no_harm():
    tracking, states = tracked_until(1.0), []
    for time in (1.1, 1.2):
        tracking.note_frame(time, tracked=False, failed=True, travel=0.0)
        states.append(tracking.advance(time, SURE))
    assert states == ["tracking", "dead_reckoning"]


def test_on_a_saved_map_only_a_relocalisation_ends_being_lost():
    tracking = TrackingStateMachine(starts_lost=True)
    tracking.note_frame(1.0, tracked=True, failed=False, travel=0.0)
    assert tracking.advance(1.0, SURE) == "lost"
    tracking.relocalise(1.0, Jump((2.0, 0.0, 0.0)))
    assert tracking.advance(1.0, SURE) == "tracking" and kinds(tracking) == ["relocalisation"]


@pytest.mark.parametrize("cleared", [False, True])
def test_a_suspected_kidnapping_becomes_lost_unless_it_is_cleared(cleared):
    tracking = tracked_until(1.0)
    assert tracking.could_be_kidnapped(2.0, travel=0.1)
    assert not (tracking.could_be_kidnapped(1.2, 0.1) or tracking.could_be_kidnapped(2.0, 1.0))
    tracking.suspect_kidnap(2.0)
    tracking.note_frame(2.5, tracked=True, failed=False, travel=0.1)
    assert tracking.advance(2.5, SURE) == "dead_reckoning"
    if cleared:
        tracking.clear_suspicion()
    assert tracking.advance(3.2, SURE) == ("tracking" if cleared else "lost")
    assert kinds(tracking) == ([] if cleared else ["lost"])


def test_a_correction_is_told_if_it_closes_a_loop_or_is_notable():
    tracking, small, large = tracked_until(1.0), Jump((0.02, 0.0, 0.0)), Jump(turn=0.2)
    cases = [(small, False), (small, True), (large, False)]
    assert [tracking.correct(1.0, *case) for case in cases] == [False, True, True]
    assert tracking.counts["loop_closure"] == 2


def test_slip_is_told_once_in_an_episode_and_shaking_never():
    tracking = tracked_until(0.0)
    for frame in range(20):
        tracking.note_slip(frame / 10, Jump((0.05 * (-1) ** frame, 0.0, 0.0)))
    assert not tracking.events
    for time in (*np.arange(5, 8, 0.1), 12.0, 12.1):
        tracking.note_slip(time, Jump((0.05, 0.0, 0.0)))
    assert [(event.time, event.jump[0]) for event in tracking.events] == [(5.1, 0.1), (12.1, 0.1)]


def test_a_jump_is_the_same_from_planar_and_spatial_poses():
    before, after = (1.0, 2.0, 3.0), (1.5, 1.0, -3.0)
    planar = Jump.between(np.array(before), np.array(after))
    spatial = Jump.between(pose_from_planar(before), pose_from_planar(after))
    assert planar.shift == spatial.shift == (0.5, -1.0, 0.0)
    assert planar.turn == pytest.approx(spatial.turn) == pytest.approx(2 * np.pi - 6)


@pytest.mark.parametrize("form", [tuple, pose_from_planar])
def test_a_candidate_is_confirmed_only_by_one_that_moves_with_the_robot(form):
    map_from_odom, first, second = (5.0, -2.0, 2.0), (1.0, 0.0, 0.0), (2.0, 0.5, 0.4)
    for later, confirmed in ((second, True), (first, False)):
        confirmer = LoopConfirmer()
        assert not confirmer.confirm(form(compose(map_from_odom, first)), form(first))
        assert confirmer.confirm(form(compose(map_from_odom, later)), form(second)) == confirmed


@pytest.mark.parametrize(("misses", "confirmed"), [(1, True), (2, False)])
def test_too_many_searches_without_a_candidate_end_the_run(misses, confirmed):
    confirmer, pose = LoopConfirmer(patience=1), (1.0, 2.0, 0.3)
    confirmer.confirm(pose, pose)
    for _ in range(misses):
        confirmer.miss()
    assert confirmer.confirm(pose, pose) == confirmed
