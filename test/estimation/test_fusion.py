"""Several kinds of sensor in one window, in a corridor that leaves the LiDAR degenerate."""

from dataclasses import replace

import numpy as np
import pytest
from support import estimate, rmse

from gptr_ros import EstimationError, Trajectory
from gptr_ros.simulation.corridor import corridor
from gptr_ros.simulation.scenarios import beside


def files(bag, *kinds):
    keys = {
        "camera": ("rig.calibration", "calibration.yaml"),
        "uwb": ("uwb.anchors", "anchors.csv"),
    }
    return [
        "camera.most_landmarks=40",
        *(f"{keys[kind][0]}={beside(bag, keys[kind][1])}" for kind in kinds),
    ]


def is_covered(folder, scenario, since=0):
    found, truth = (
        Trajectory.load(folder / "trajectory.npz"),
        scenario.lidar.truth.rows(slice(100 * since, -10, 33)),
    )
    variances = np.diagonal(found.covariances(truth.times_ns), axis1=1, axis2=2)[:, 3:6]
    return (
        (found.states(truth.times_ns).position - truth.positions) ** 2 < 3.5**2 * variances
    ).all()


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    corridor(4, 10, moving=True).write(bag := tmp_path_factory.mktemp("corridor") / "bag")
    return bag


def test_the_degenerate_axis_is_flagged_and_its_covariance_covers_the_error(tmp_path, caplog):
    scenario = corridor(5, 14)
    scenario.write(bag := tmp_path / "bag")
    summary = estimate(bag, tmp_path, initial_poses=[scenario.start_pose()])
    assert "livox_lidar is degenerate along (1, 0, " in caplog.text
    assert summary["sensors"]["livox_lidar"]["found"]["blind_s"] > 13
    found = Trajectory.load(tmp_path / "trajectory.npz")
    (spread,) = found.covariances([found.end_ns])
    assert is_covered(tmp_path, scenario, 1) and spread[3, 3] > 100 * spread[4, 4]


@pytest.mark.parametrize("kind", ["uwb", "camera"])
def test_together_they_beat_either_alone(walk, tmp_path, kind):
    fused = estimate(walk, tmp_path, *files(walk, kind), config="mid360")
    alone = estimate(walk, tmp_path, *files(walk, kind), ignored=["/livox/lidar"])
    assert rmse(fused) < min(rmse(alone), 0.1)
    assert kind != "uwb" or is_covered(tmp_path / "previous-1", corridor(4, 10, moving=True))


@pytest.mark.parametrize("seed", [6, 7, pytest.param(9, marks=pytest.mark.long)])
def test_a_start_at_speed_is_corrected_when_the_anchors_are_found(tmp_path, seed):
    """The correction is metres long, along a direction that the LiDAR knows only roughly."""
    (scenario := corridor(seed, 10, moving=True)).write(bag := tmp_path / "bag")
    assert rmse(estimate(bag, tmp_path, *files(bag, "uwb"), config="mid360")) < 0.05
    assert is_covered(tmp_path, scenario)


def test_each_sensor_may_start_late_stop_and_return(tmp_path):
    cuts = {"lidar": (0, 2), "imu": (4, 6), "camera": (6, 8), "uwb": (8, 10)}
    replace(corridor(6, 11, moving=True), cuts=cuts).write(bag := tmp_path / "bag")
    summary = estimate(bag, tmp_path, *files(bag, "uwb", "camera"), config="mid360")
    assert summary["trajectory"]["duration_s"] > 10.9 and rmse(summary) < 0.05
    assert is_covered(tmp_path, corridor(6, 11, moving=True))
    assert all(sensor["counts"]["used"] > 300 for sensor in summary["sensors"].values())


def test_odometry_that_never_moves_cannot_be_placed(tmp_path):
    corridor(0, 1).write(bag := tmp_path / "bag")
    with pytest.raises(EstimationError, match="No fix: waiting for motion"):
        estimate(bag, tmp_path, *files(bag, "uwb"))
    assert (tmp_path / "trajectory.npz").exists()
