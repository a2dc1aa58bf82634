"""The search for an offset between two rate signals."""

import numpy as np
import pytest

from gptr_ros.geometry import rigid
from gptr_ros.sensors.clock_offset import search, slid, unexplained


@pytest.mark.parametrize(("turn", "is_level"), [([1, -2, 0.5], False), ([0, 0, 2.5], True)])
def test_an_offset_is_found_under_any_scale_and_rotation_but_no_mirror(turn, is_level):
    def rates(times):
        return np.sin(np.outer(times, [2.1, 3.4, 5.3]))

    times, middles = np.arange(0, 8, 0.005), np.arange(2, 6, 0.1)
    gyro = 57 * rates(times + 0.23) @ rigid.rotation_from_vector(np.array([turn], float))[0].T

    def found(signal):
        spans, seen = middles[:, None] + [-0.01, 0.01], rates(middles)
        return search(
            lambda by: unexplained(slid(times, signal, spans, by), seen, is_level), 0.6, 0.01
        )

    best = found(gyro)
    assert best.seconds == pytest.approx(0.23) and best.misfit < 1e-6
    assert min(best.at_zero, best.of_rival, found(gyro * [1, -1, 1]).misfit) > 0.1
