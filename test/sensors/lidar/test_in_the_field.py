"""What real robots meet: other scan rates, undistorted scans, things that move, and 2D LiDARs."""

from dataclasses import replace

import numpy as np
import pytest

import gptr_ros
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.sensors.lidar.streams.laser import LASER_SCAN
from gptr_ros.simulation import motions, scenes
from gptr_ros.simulation.actuated import drifting_odometry
from gptr_ros.simulation.instruments import MID360, ImuModel
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, sample_truth, save, to_ns, vehicle

SPARSE = replace(MID360, firings=1500)


def fed(motion, duration, sweep, period=0.1, imu=True, seed=0, dark=(0, 0)):
    """`sweep` makes the times and points of the scan that begins at a time. No scan begins while it is `dark`."""
    pipeline, rng = (
        gptr_ros.Pipeline(settings={"lidar.mount": [0] * 6}),
        np.random.default_rng(seed),
    )
    times, gyro, accel = ImuModel().record(duration, motion, rng)
    for start in np.arange(0, duration - period / 2, period):
        if imu and (rows := (times >= start) & (times < start + period)).any():
            pipeline.add_imu(to_ns(times[rows]), gyro[rows], accel[rows])
        if not dark[0] < start < dark[1]:
            offsets, points = sweep(start, rng)
            pipeline.add_scan(to_ns(start + offsets), points)
    return pipeline.finish()


def sweeping(lidar, motion, scene_at):
    return lambda start, rng: lidar.sweep(start, motion, scene_at(start), rng)[:2]


def error(result, motion, duration):
    return compare_trajectory(result.trajectory, sample_truth(motion, duration)).rmse(True)


def level(x, y=lambda t: 0 * t, z=lambda t: 1 + 0 * t, yaw=lambda t: 0 * t):
    def poses(t):
        return rigid.rotation_from_vector(np.outer(yaw(t), [0, 0, 1])), np.c_[x(t), y(t), z(t)]

    return motions.Motion(poses)


def with_boxes(scene, *boxes):
    solids = [scenes.solid(0.0, centre, half, [0, 0, 0]) for centre, half in boxes]
    return scenes.Scene(np.vstack([scene.solids, *solids]))


@pytest.mark.parametrize(("rate", "imu"), [(2, True), (3, False), (100, True), (100, False)])
def test_any_scan_rate(rate, imu):
    scene, period = hall(3).scene, 1 / rate
    fast = hall(3, moving=True).motion
    motion = motions.Motion(lambda t: fast.poses(min(rate / 10, 1) * t))
    lidar, duration = (
        replace(MID360, firings=min(20_000 // rate, 3000), period=period),
        max(8 / rate, 1.5),
    )
    result = fed(motion, duration, sweeping(lidar, motion, lambda _: scene), period, imu)
    assert error(result, motion, duration) < 0.02
    assert result.health["verdict"] == "ok"


def test_undistorted_scans_are_told_by_their_fit_and_the_imus_clock_is_not_blamed():
    scenario = hall(1, moving=True)

    def sweep(start, rng):
        frozen = motions.Motion(lambda t: scenario.motion.poses(0 * t + start))
        return SPARSE.sweep(start, frozen, scenario.scene, rng)[:2]

    result = fed(scenario.motion, 3.5, sweep)
    assert [fault["settings"] for fault in result.summary["mended"]] == [
        {"lidar.time_field": "none"}
    ]
    assert error(result, scenario.motion, 3.5) < 0.01


def test_vans_that_pull_away_neither_carry_the_estimate_nor_stay_in_the_map():
    room, motion = scenes.room(30, 7, 3), level(lambda t: 0 * t)

    def scene_at(t):
        gone = 0.6 * max(t - 2, 0) ** 2
        return with_boxes(
            room, *(([x + gone, y, 1.3], [0.5, 1.1, 1.3]) for x, y in [(2, 1.4), (2, -1.4)])
        )

    result = fed(motion, 7, sweeping(SPARSE, motion, scene_at))
    assert error(result, motion, 7) < 0.02
    assert any("is moving" in span["cause"] for span in result.health["spans"])
    x, y, z = result.map.T
    ghosts = z[(np.abs(x - 1.5) < 0.1) & (np.abs(y) < 2.3) & (np.abs(z) < 0.9)]
    # Only along the lowest rays, which have no returns below them to show that the space is free.
    assert len(ghosts) < 300 and (ghosts < -0.1).all()
    assert np.count_nonzero((np.abs(y - 3.5) < 0.1) & (np.abs(x) < 2)) > 1500


def test_a_ride_in_a_lift_is_felt_and_its_sigma_grows():
    cabin = scenes.room(2.2, 2.0, 2.4)
    motion, still = (
        level(lambda t: 0 * t, z=lambda t: 1 + motions.after_rest(t, 3, 3)),
        level(lambda t: 0 * t),
    )
    result = fed(motion, 7, sweeping(SPARSE, still, lambda _: cabin))
    end = [result.trajectory.end_ns]
    height, sigma = (
        result.trajectory.states(end).position[0, 2],
        result.trajectory.covariances(end)[0, 5, 5] ** 0.5,
    )
    assert abs(height - 2.5) < min(3 * sigma, 0.3)
    assert result.health["verdict"] == "degraded"


def test_scans_of_another_place_fail_and_keep_what_was_good():
    scenario = hall(2)

    def sweep(start, rng):
        place = scenario if start < 2 else vehicle(int(100 * start), 1)
        return SPARSE.sweep(start, place.motion, place.scene, rng)[:2]

    result = fed(scenario.motion, 3.2, sweep, imu=False)
    failed = [span for span in result.health["spans"] if span["verdict"] == "failed"]
    assert 1.8 < failed[0]["start_s"] < 2.3
    assert "do not fit its map" in str(result.failure)
    assert error(result, scenario.motion, 1.8) < 0.01


def error_and_sigma_at_the_end(result, motion):
    times_ns = np.array([result.trajectory.start_ns, result.trajectory.end_ns])
    found, (rotations, places) = (
        result.trajectory.states(times_ns),
        motion.poses((times_ns - EPOCH_NS) / 1e9),
    )
    miss = (
        np.diff(found.position, axis=0) @ found.rotation[0] - np.diff(places, axis=0) @ rotations[0]
    )
    return np.linalg.norm(miss), np.sqrt(
        result.trajectory.covariances(times_ns)[1, 3:6, 3:6].trace()
    )


@pytest.mark.parametrize("seed", range(4))
def test_carried_to_another_room_and_back_in_the_dark(seed):
    """It returns turned, and is found where the IMU says, not where it was last seen."""
    scenario = hall(seed, moving=True)

    def poses(times):
        (rotations, positions), u = scenario.motion.poses(times), np.clip((times - 3) / 10, 0, 1)
        away, turned = np.sin(np.pi * u) ** 4, u**3 * (10 - 15 * u + 6 * u**2)
        yaws = rigid.rotation_from_vector(np.outer(2.5 * turned + 2 * away, [0, 0, 1]))
        return yaws @ rotations, positions + np.outer(away, [12, 3, 0])

    motion = motions.Motion(poses)
    result = fed(
        motion, 17, sweeping(SPARSE, motion, lambda _: scenario.scene), seed=seed, dark=(2.85, 13)
    )
    miss, sigma = error_and_sigma_at_the_end(result, motion)
    assert miss < 0.02 and sigma < 0.1
    assert result.health["verdict"] == "degraded"


@pytest.mark.parametrize("seed", [0, 4])
def test_a_drive_that_leaves_its_map_in_the_dark_begins_a_new_one(seed):
    """The far edge of the old map is too little to place a scan, and must neither drag it nor fail the run."""
    drive = vehicle(seed, 11)
    lidar = replace(drive.lidar, firings=drive.lidar.firings // 2)
    result = fed(
        drive.motion,
        11,
        sweeping(lidar, drive.motion, lambda _: drive.scene),
        seed=seed,
        dark=(2.5, 9.5),
    )
    miss, sigma = error_and_sigma_at_the_end(result, drive.motion)
    assert miss < 3 * sigma < 6
    assert result.health["verdict"] == "degraded"


def test_swung_through_a_brief_dropout_with_no_imu_it_is_often_right_and_else_failed():
    """The hall's walls fit each other, so a wrong pose explains most of what it meets."""

    def miss_unless_failed(seed):
        scenario = hall(seed, moving=True)
        sweep = sweeping(SPARSE, scenario.motion, lambda _: scenario.scene)
        result = fed(scenario.motion, 3.5, sweep, imu=False, seed=seed, dark=(1.45, 2.1))
        miss, _ = error_and_sigma_at_the_end(result, scenario.motion)
        return [] if result.health["verdict"] == "failed" else [miss]

    misses = [miss for seed in (0, 4, 6, 9, 22) for miss in miss_unless_failed(seed)]
    assert len(misses) >= 3 and max(misses) < 0.02


@pytest.mark.long
def test_a_2d_lidar_with_reversed_rays_and_odometry_on_another_clock(tmp_path):
    motion = level(
        lambda t: 0.4 * t - 1, z=lambda t: 0.3 + 0 * t, yaw=lambda t: 0.5 * np.sin(2.5 * t)
    )
    scene, rng = hall(4).scene, np.random.default_rng(0)
    composer, bearings = Composer("cdr"), np.linspace(-np.pi, np.pi, 500, endpoint=False)

    def scans():
        for start in np.arange(0, 6, 0.125):
            rotations, positions = motion.poses(start + 0.00025 * np.arange(500)[::-1])
            rays = (
                rotations
                @ np.c_[
                    np.cos(bearings),
                    np.sin(bearings),
                    0 * bearings,
                ][..., None]
            )[..., 0]
            ranges = (scene.cast(positions, rays, 30) + rng.normal(0, 0.01, 500)).astype(np.float32)
            fields = bearings[0], bearings[-1], 2 * np.pi / 500, 0.00025, 0.125, 0.1, 30.0
            stamp, end = to_ns(start + np.array([0, 0.125])).tolist()
            scan = composer.make(
                "sensor_msgs/LaserScan",
                composer.header(stamp, "base_link"),
                *fields,
                ranges,
                ranges[:0],
            )
            yield end, Topic("/scan", LASER_SCAN, "cdr"), composer.serialize(scan)

    early = motions.Motion(lambda t: motion.poses(t + 0.2))
    save(
        bag := tmp_path / "bag",
        [scans(), drifting_odometry(early, 6, 0, composer, False)],
        sample_truth(motion, 6),
    )
    result = gptr_ros.run(bag)
    order, clock = (fault["settings"] for fault in result.summary["mended"])
    assert order == {"lidar.ray_order": "reversed"}
    assert clock["odometry.time_offset"] == pytest.approx(0.2, abs=0.02)
    assert error(result, motion, 6) < 0.02
