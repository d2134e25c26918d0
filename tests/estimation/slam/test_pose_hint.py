import math

import numpy as np
import pytest

from robot_runtime.estimation.slam.loop_confirmation import LoopConfirmer
from robot_runtime.estimation.slam.pose_hint import Candidate, HintCheck, HintedRegion
from robot_runtime.geometry.se2 import compose

HERE, TWIN, ODOM = (5.0, 0.0, 1.0), (5.0, 10.0, 1.0), (-7.0, 2.0, -2.0)


def check_of(pose=HERE):
    check = HintCheck()
    check.begin(HintedRegion(pose, 0.5, 0.26, ODOM))
    return check


@pytest.mark.parametrize("heading_error", [-0.7, 0.0, 0.7])
def test_the_region_moves_with_the_odometry_and_still_leaves_out_the_twin(heading_error):
    region = check_of((5.0, 2.0, 1.0 + heading_error)).sought
    for metres in np.linspace(0, 20, 200).tolist():
        driven = metres, 0.1 * metres, 0.2 * metres
        region.move(compose(ODOM, driven))
        robot = compose(HERE, driven)
        assert region.contains(robot) and region.reaches(np.array([robot]), 0.0).all()
        assert not region.contains(compose(TWIN, driven))
    assert not region.contains(HERE)


def test_jitter_at_rest_neither_widens_a_hint_nor_ends_it():
    check, random = check_of(), np.random.default_rng(0)
    radius = check.sought.radius
    for time in range(20_000):
        assert not check.judge(time, TWIN, compose(ODOM, random.normal(0, 0.002, 3)), "lost")
    assert check.sought.radius == radius


def test_a_hint_that_nothing_verifies_ends_after_a_long_drive():
    check = check_of()
    verdicts = [check.judge(x, TWIN, compose(ODOM, (x, 0.0, 0.0)), "lost") for x in range(40)]
    assert list(filter(None, verdicts)) == ["expired"] and verdicts.index("expired") > 20


def test_only_a_tracked_pose_confirms():
    check = check_of()
    states = "lost", "dead_reckoning", "tracking"
    assert [check.judge(0.0, HERE, ODOM, state) for state in states] == [None, None, "confirmed"]
    assert not check.pending and check.sought is None


@pytest.mark.parametrize(("score", "verdicts"), [(20.0, []), (10.0, ["contradicted"])])
def test_a_hint_decides_between_look_alikes_but_not_against_far_better_evidence(score, verdicts):
    check, found = check_of(), []
    matches = [Candidate(TWIN, 30.0), Candidate(HERE, score)]
    assert check.narrow(matches, lambda match: match) == ([] if verdicts else matches[1:])
    for time in range(10):
        check.narrow(matches, lambda match: match)
        found.append(check.judge(time, TWIN, ODOM, "lost"))
    assert list(filter(None, found)) == verdicts


def test_the_confirmer_searches_by_turns_and_refuses_what_the_hint_rules_out():
    check = check_of()
    confirmer = LoopConfirmer(hint=check)
    assert [confirmer.next_region() for _ in range(3)] == [check.sought, None, check.sought]
    assert not any(confirmer.confirm(TWIN, ODOM) for _ in range(3))
    assert not confirmer.confirm((5.0, 0.0, 1.0 + math.pi), ODOM)
    assert not confirmer.confirm(HERE, ODOM)
    assert confirmer.next_region() is check.sought
    assert confirmer.confirm(HERE, ODOM)
