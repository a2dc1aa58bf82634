"""A start that is wrong is made again, and doubted if that does not help."""

import numpy as np
import pytest

import gptr_ros
from gptr_ros.geometry import rigid
from gptr_ros.mapping.voxel_map import VoxelMap
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.start.confirmation import Confirmation
from gptr_ros.sensors.lidar.start.initialization import _Start
from gptr_ros.simulation.scenarios import hall, to_ns, vehicle
from gptr_ros.trajectory import state

SPINS = -6.0, 9.0  # rad/s, where the truth is under one


def misled(monkeypatch, spin, searches):
    """A drive whose quick guess spins. Returns the result, and its error and σ at the end."""

    def wrong_guess(start, curve, velocity):
        knots = curve.knots.copy()
        turns = np.outer(curve.knot_times, [0, 0, spin])
        knots[:, state.ROTATION] = rigid.rotation_from_vector(turns)
        knots[:, state.OMEGA] = 0, 0, spin
        return curve.with_knots(knots)

    monkeypatch.setattr(_Start, "steady_motion", wrong_guess)
    monkeypatch.setattr(_Start, "_needs_no_search", lambda s, *_: not (searches and s.is_wide))
    drive, pipeline, rng = vehicle(3, 1), gptr_ros.Pipeline(), np.random.default_rng(0)
    for start in np.arange(8) / 10:
        offsets, points = drive.lidar.sweep(start, drive.motion, drive.scene, rng)[:2]
        pipeline.add_scan(to_ns(start + offsets), points)
    result, times = pipeline.finish(), np.array([0.01, 0.79])
    found, (rotations, positions) = (
        result.trajectory.states(to_ns(times)),
        drive.motion.poses(times),
    )
    error = (
        np.diff(found.position, axis=0) @ found.rotation[0]
        - np.diff(positions, axis=0) @ rotations[0]
    )
    sigmas = np.sqrt(np.diag(result.trajectory.covariances(to_ns(times))[1])[3:6])
    return result, np.abs(error[0]), sigmas


@pytest.mark.parametrize("spin", SPINS)
def test_a_wider_search_mends_it(monkeypatch, spin):
    result, error, sigmas = misled(monkeypatch, spin, searches=True)
    assert error.max() < 0.05 and sigmas.max() < 0.1
    assert result.health["verdict"] == "ok"


@pytest.mark.parametrize("spin", SPINS)
def test_one_that_stays_wrong_says_so_and_its_sigma_covers_it(monkeypatch, spin):
    result, error, sigmas = misled(monkeypatch, spin, searches=False)
    first = result.health["spans"][0]
    assert first["start_s"] == 0 and "disagree since its start" in first["cause"]
    assert error.max() > 0.5 and (error < 3 * sigmas).all()


def test_the_doubt_ends_when_three_views_in_a_row_agree():
    scenario, rng = hall(0), np.random.default_rng(0)
    doubt = Confirmation(lambda size, capacity: VoxelMap(size, 0.02, capacity))
    doubt.begin(holds_up=False, has_gyro=False)

    def lasts_after(shift, is_degenerate=False):
        points = scenario.lidar.sweep(0.0, scenario.motion, scenario.scene, rng)[1]
        doubt.see(np.ascontiguousarray(points + shift), 0.5, is_degenerate)
        doubt.move(state.at_rest(1)[0], 0.1)
        return doubt.is_pending

    assert all(lasts_after(0.2 * (view % 2)) for view in range(6))
    assert all(lasts_after(0.0, is_degenerate=True) for _ in range(5))
    assert [lasts_after(0.0) for _ in range(4)] == [True, True, False, False]
    assert doubt.travel == pytest.approx(13 * 0.3) and doubt.turn == pytest.approx(13 * 0.05)


@pytest.mark.parametrize("name", ["", "lidar"])
def test_only_a_named_lidar_warns_since_a_side_run_has_no_name(caplog, name):
    lidar = LidarSensor(name, LidarSettings())
    lidar._status.note_new_map(lidar.name, 2.0, has_imu=False)
    assert ("is lost" in caplog.text) == bool(name)
