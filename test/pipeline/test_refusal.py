"""A live IMU that was refused is checked again, and used once it passes."""

import itertools

from gptr_ros.pipeline.refusal import Refusal, Standing


def standings(refusal, seconds):
    found = [refusal.standing("/imu", tenth * 10**8) for tenth in range(10 * seconds)]
    return [(standing, len(list(run))) for standing, run in itertools.groupby(found)]


def test_a_trial_follows_the_wait_and_a_second_refusal_doubles_that():
    refusal = Refusal()
    refusal.refuse("/imu")
    assert refusal.standing("/points", 0) is Standing.USED
    assert standings(refusal, 22) == [
        (Standing.REFUSED, 150),
        (Standing.TRIAL_BEGINS, 1),
        (Standing.ON_TRIAL, 59),
        (Standing.USED, 10),
    ]
    refusal.refuse("/imu")
    assert standings(refusal, 31)[0] == (Standing.REFUSED, 300)
