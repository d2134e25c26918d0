"""The choice between the odometry's scale and that of an estimator which holds its own."""

from robot_runtime.estimation.integrity.scale import ScaleTest


def lasting_variance(agreeing_m, disagreeing_m):
    """After half-metre windows that agree, then differ by a quarter, and then agree again."""
    ratios = [1.0] * round(2 * agreeing_m) + [1.25] * round(2 * disagreeing_m) + [1.0] * 4
    test = ScaleTest()
    variance = sum(test.add(0.5 + 0j, 0.5 / ratio + 0j) for ratio in ratios)
    assert test.position_variance == 0 and not test.favours_odometry
    return variance


def test_an_unproven_scale_stays_in_doubt_after_a_long_disagreement():
    assert lasting_variance(6, 3) > (0.2 * 9 / 3) ** 2


def test_a_short_disagreement_or_a_proven_scale_leaves_no_doubt():
    assert lasting_variance(6, 1) == lasting_variance(20, 3) == 0
