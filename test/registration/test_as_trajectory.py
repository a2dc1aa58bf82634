"""A registration as a `Trajectory`."""

import numpy as np
import pytest

from gptr_ros import InputError, register
from gptr_ros.simulation.warps import RandomWarp


def registered(rng, gain=1.0, **method):
    warp = RandomWarp.draw(rng, 0.3, 20)
    moving, times, stationary = warp.trial(rng.normal(5, 3, (2000, 3)), rng, 0.01, matched=True)
    return register(moving, gain * (times + 7), stationary, matched=True, **method)


@pytest.mark.parametrize(
    ("method", "within"),
    [
        ({}, 1e-5),
        ({"controls": 4}, 1e-5),
        ({"order": 3, "controls": 8}, 1e-3),
        ({"order": 2, "controls": 6}, 0.03),
    ],
)
def test_it_has_the_same_poses_and_covariances(rng, method, within):
    found = registered(rng, **method)
    trajectory, times = found.trajectory(), np.linspace(7, 9, 173)
    assert (trajectory.start_ns, trajectory.end_ns) == (7 * 10**9, 9 * 10**9)
    states = trajectory.states(times_ns := np.rint(times * 1e9).astype(int))
    poses = np.concatenate([states.rotation, states.position[..., None]], axis=2)
    assert np.abs(poses - found.poses(times)[:, :3]).max() < within
    ours, theirs = trajectory.covariances(times_ns)[:, :6, :6], found.covariances(times)
    if within < 1e-2:
        assert np.abs(ours - theirs).max() < 0.05 * theirs.max()
        draws = [each.states(times_ns[-5]).position[0] for each in trajectory.sample(200, 0)]
        assert np.var(draws, axis=0) == pytest.approx(theirs[-5].diagonal()[3:], rel=0.35)


def test_its_rates_are_in_seconds(rng):
    found = registered(rng, 1e3)
    states = found.trajectory(1e-3, origin_ns=10**18).states(10**18 + 8_123_000_000)
    before, after = found.poses([8122.9, 8123.1])[:, :3, 3]
    assert states.velocity[0] == pytest.approx((after - before) / 2e-4, abs=1e-4)
    with pytest.raises(InputError, match="unit"):
        found.trajectory(1e9)
