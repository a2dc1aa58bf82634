"""The whole estimator on short recordings. benchmarks/lidar.py runs the full-length ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import assert_close, estimate, rmse

from gptr_ros import EstimationError, Trajectory
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.playback import play
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.serialization import Composer
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import select_topics
from gptr_ros.simulation import motions
from gptr_ros.simulation.scenarios import hall, save, truth_path, vehicle
from gptr_ros.tables.point_files import read_points


def simulate_and_run(scenario, folder, *assignments):
    scenario.write(folder / "bag")
    return estimate(folder / "bag", folder / "out", *assignments)


@pytest.mark.parametrize(
    ("group", "kinematics", "layout", "moving"),
    [
        ("so3xr3", "exact", "livox", False),
        ("se3", "exact", "livox-custom", True),
        ("se3", "approximate", "livox", True),
    ],
)
def test_hall_with_an_imu_whose_mount_is_not_given(tmp_path, group, kinematics, layout, moving):
    scenario = hall(seed=7, duration=6, layout=layout, moving=moving)
    summary = simulate_and_run(
        scenario, tmp_path, f"trajectory.group={group}", f"trajectory.kinematics={kinematics}"
    )
    assert rmse(summary) < 0.003
    assert_close(summary["lidar_mount"]["xyz_rpy"][:3], scenario.layout.imu_t_lidar, 0.003)
    assert summary["sensors"]["livox_imu"]["counts"]["used"] == 1201


@pytest.mark.parametrize("seed", range(3))
def test_hall_without_an_imu_from_its_fastest_swing(tmp_path, seed):
    scenario, times = hall(seed, duration=3, imu=False, moving=True), np.arange(0, 27, 0.05)
    peak = times[np.linalg.norm(scenario.motion.rates(times)[0], axis=1).argmax()]
    swinging = replace(scenario, motion=motions.Motion(lambda t: scenario.motion.poses(t + peak)))
    assert rmse(simulate_and_run(swinging, tmp_path)) < 0.01


@pytest.mark.parametrize("rpy", [(180, 0, 0), (0, 90, 0), (50, -40, 10)])
def test_at_any_tilt_the_world_has_z_up(tmp_path, rpy):
    scenario = hall(seed=3, duration=4, moving=True)
    tilted = replace(
        scenario, motion=scenario.motion.mounted(motions.euler(np.radians(rpy)), np.zeros(3))
    )
    assert rmse(simulate_and_run(tilted, tmp_path)) < 0.005
    found, truth = read_poses(tmp_path / "out" / "trajectory.tum"), tilted.truth
    assert_close(found.positions[0], 0)
    assert_close(found.positions[:, 2], truth.positions[:, 2] - truth.positions[0, 2], 0.015)


@pytest.mark.parametrize(
    ("layout", "imu", "pace"), [("ouster", True, 1), ("velodyne", True, 2.5), ("hesai", False, 1)]
)
def test_vehicle_from_road_speed(tmp_path, layout, imu, pace):
    scenario = vehicle(seed=4, duration=4 * pace, layout=layout, imu=imu)
    paced = replace(
        scenario, duration=4, motion=motions.Motion(lambda t: scenario.motion.poses(pace * t))
    )
    summary = simulate_and_run(paced, tmp_path)
    assert rmse(summary) < 0.01
    assert not imu or summary["lidar_mount"]["source"] == "taken from TF"


@pytest.mark.parametrize("imu", [True, False])
def test_reported_sigmas_match_monte_carlo_errors(tmp_path, imu):
    """In the world that the first pose defines, with no alignment, at times between the knots."""
    ratios = []
    for seed in range(6):
        scenario, folder = hall(20 + seed, duration=2.5, imu=imu, moving=True), tmp_path / str(seed)
        motion = scenario.motion if imu else scenario.lidar_motion
        scenario.write(folder / "bag")
        (rotation,), (position,) = motion.poses(np.zeros(1))
        start = ",".join(
            map(str, rigid.xyz_rpy_from_transform(rigid.transform(rotation, position)))
        )
        estimate(folder / "bag", folder / "out", initial_poses=[start])
        trajectory, times = (
            Trajectory.load(folder / "out" / "trajectory.npz"),
            np.arange(0.52, 2.4, 0.13),
        )
        times_ns = trajectory.start_ns + (times * 1e9).astype(np.int64)
        found, (rotations, positions), (omega, velocity, _) = (
            trajectory.states(times_ns),
            motion.poses(times),
            motion.rates(times),
        )
        turn = rigid.vector_from_rotation(np.swapaxes(found.rotation, 1, 2) @ rotations)
        errors = np.hstack(
            [
                turn,
                positions - found.position,
                omega - found.angular_velocity,
                velocity - found.velocity,
            ]
        )
        ratios.append(
            errors**2 / np.diagonal(trajectory.covariances(times_ns), axis1=1, axis2=2)[:, :12]
        )
    spread = np.sqrt(np.reshape(ratios, (-1, 4, 3)).mean(axis=(0, 2)))
    assert (spread > 0.3).all() and (spread < 1.5).all(), spread


def feed(bag, rearrange):
    with Recording([bag]) as recording:
        rig = Rig(select_topics(recording.topics.values(), Settings()), Settings())
        batches = [
            (stream, batch)
            for _, stream, batch in itertools.islice(play(recording, rig.streams), 90)
        ]
    session = Session(rig, Host())
    sensors, estimator = session.sensors, session.estimator
    for stream, batch in rearrange(batches, rig):
        estimator.add(sensors[stream], batch)
        list(estimator.updates())
    list(estimator.updates(finishing=True))
    comparison = compare_trajectory(
        estimator.close().result().trajectory, read_poses(truth_path(bag))
    )
    return comparison.rmse(aligned=True), sensors[rig.lidars[0]].counts, sensors[rig.imu].counts


def test_late_measurements_inside_the_window_are_used(hall_bag):
    def swap_neighbours(batches, _):
        return [batches[i ^ 1] for i in range(len(batches))]

    error, lidar, imu = feed(hall_bag, swap_neighbours)
    assert error < 0.003
    assert (lidar["late"], imu["late"], imu["used"]) == (0, 0, imu["received"])


def test_stale_and_misdated_measurements_are_counted_and_harmless(hall_bag):
    def spoil(batches, rig):
        stream, samples = next(pair for pair in batches if pair[0] is rig.imu)
        future = samples._replace(times_ns=samples.times_ns + 10**10)
        return [*batches[:50], (stream, samples), (stream, future), *batches[50:]]

    error, _, imu = feed(hall_bag, spoil)
    assert error < 0.003
    assert (imu["late"], imu["misdated"]) == (20, 20)  # a tenth of a second at 200 Hz


def test_a_leap_of_the_clock_ends_the_estimate(hall_bag):
    def leap(batches, _):
        return batches[:50] + [
            (s, batch._replace(times_ns=batch.times_ns + 10**12)) for s, batch in batches[50:]
        ]

    with pytest.raises(EstimationError, match=r"leap 1000\.\d s ahead"):
        feed(hall_bag, leap)


@pytest.mark.real_data
def test_the_real_ouster_starts_at_speed(data, tmp_path):
    """Steps are taken between the scans' middles, which is what rigid registration measures."""
    estimate(data / "ouster" / "accelerating.bag", tmp_path)
    trajectory = Trajectory.load(tmp_path / "trajectory.npz")
    middles = trajectory.states(trajectory.start_ns + np.array([50, 150, 250]) * 10**6).position
    steps = np.linalg.norm(np.diff(middles, axis=0), axis=1)
    assert ((steps > 0.22) & (steps < 0.28)).all(), steps


@pytest.mark.real_data
@pytest.mark.parametrize("first", [6, 11, 25, 30, 41])
def test_the_real_car_starts_from_any_scan(data, tmp_path, first):
    """A real spinning scan copies the bend of the one before, which can feed back on the start."""
    for scan in sorted((data / "car" / "scans").iterdir())[first : first + 7]:
        (tmp_path / scan.name).symlink_to(scan)
    estimate(tmp_path, tmp_path / "out")
    reference = np.loadtxt(data / "car" / "reference_xy_yaw.csv", delimiter=",", skiprows=1)
    quats = read_poses(tmp_path / "out" / "trajectory.tum").quats_xyzw[[9, 69]]
    turned = np.diff(rigid.vector_from_rotation(rigid.rotation_from_quat(quats))[:, 2])
    assert_close(turned, reference[first + 6, 3] - reference[first, 3], 0.02)


@pytest.mark.real_data
def test_the_real_car_follows_its_reference_and_maps_crisply(data, tmp_path):
    estimate(data / "car" / "scans", tmp_path)
    trajectory = Trajectory.load(tmp_path / "trajectory.npz")
    plan = trajectory.states(trajectory.start_ns + np.arange(1, 51) * 10**8).position * [1, 1, 0]
    reference = np.loadtxt(data / "car" / "reference_xy_yaw.csv", delimiter=",", skiprows=1)[
        :, 1:
    ] * [1, 1, 0]
    assert (
        np.sqrt(
            np.mean(
                np.sum((rigid.apply(rigid.align(plan, reference), plan) - reference) ** 2, axis=1)
            )
        )
        < 0.2
    )

    # The long wall 85 m behind the start, seen in every scan.
    records = read_points(tmp_path / "map.ply")
    points = np.column_stack([records[axis] for axis in "xyz"]).astype(float)
    along, across = np.array([-0.83, 0.557]), np.array([0.557, 0.83])
    offsets = points[:, :2] - [-80, 18]
    wall = points[(np.abs(offsets @ along) < 5) & (np.abs(offsets @ across) < 1.5)]
    assert len(wall) > 100
    assert np.sqrt(np.linalg.eigvalsh(np.cov(wall.T))[0]) < 0.1


def rewritten(folder, clouds=list, imu=list, duration=3):
    """A simulated hall whose recorded streams have been tampered with."""
    scenario = hall(seed=8, duration=duration, layout="livox-custom", moving=True)
    inertial, scans, _ = scenario.streams(Composer("cdr"))
    save(folder / "bag", [clouds(list(scans)), imu(list(inertial))], scenario.truth)
    return folder / "bag"


def restamped(item, seconds):
    time_ns, topic, raw = item
    return (
        time_ns,
        topic,
        raw[:4] + (int.from_bytes(raw[4:8], "little") + seconds).to_bytes(4, "little") + raw[8:],
    )


@pytest.mark.parametrize("seconds", [-1_700_000_000, 5000])
def test_a_stray_first_stamp_does_not_set_the_clock(tmp_path, seconds):
    summary = estimate(
        rewritten(tmp_path, lambda scans: [restamped(scans[0], seconds), *scans[1:]]), tmp_path
    )
    assert rmse(summary) < 0.005 and summary["trajectory"]["duration_s"] == pytest.approx(3)


def test_either_sensor_may_pause(tmp_path):
    bag = rewritten(
        tmp_path,
        lambda scans: scans[:20] + scans[30:],
        lambda imu: imu[:800] + imu[1100:],
        duration=7,
    )
    assert rmse(estimate(bag, tmp_path)) < 0.01
