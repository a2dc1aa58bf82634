"""KITTI's folders and scans, written here from a simulated drive."""

from dataclasses import replace
from datetime import datetime, timezone

import numpy as np
import pytest
from support import rmse

import gptr_ros
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.kitti import read_bin_scan
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.clouds import decode_cloud
from gptr_ros.messages.point_times import AZIMUTH_TIME
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.simulation.instruments import SPINNING_32, ImuModel
from gptr_ros.simulation.scenarios import sample_truth, to_ns, vehicle

SCANS = 14
DRIVE = vehicle(2, SCANS / 10)
IMU_T_LIDAR = rigid.transform_from_xyz_rpy([0.8, -0.3, 0.4, 0, 0, 10])
LIDAR_MOTION = DRIVE.motion.mounted(IMU_T_LIDAR[:3, :3], IMU_T_LIDAR[:3, 3])
STARTS = np.arange(SCANS) / 10


def write_scans(folder, sweeps):
    """Ring after ring, each anticlockwise from the front."""
    folder.mkdir(parents=True)
    for index, (_, points, rings) in enumerate(sweeps):
        order = np.lexsort([np.arctan2(points[:, 1], points[:, 0]) % (2 * np.pi), rings])
        rows = np.pad(points[order], [(0, 0), (0, 1)], constant_values=0.5)
        rows[np.isfinite(rows[:, 0])].astype("<f4").tofile(folder / f"{index:010}.bin")


def write_dates(path, times):
    with path.open("w") as file:
        for whole, fraction in zip(*np.divmod(to_ns(times), 10**9), strict=True):
            date = datetime.fromtimestamp(int(whole), timezone.utc)
            file.write(f"{date:%Y-%m-%d %H:%M:%S}.{fraction:09}\n")


@pytest.fixture(scope="module")
def sweeps():
    lidar, rng = replace(SPINNING_32, firings=150), np.random.default_rng(0)
    return [lidar.sweep(start, LIDAR_MOTION, DRIVE.scene, rng) for start in STARTS]


@pytest.fixture
def drive(tmp_path, sweeps, rng):
    folder = tmp_path / "2011_09_26_drive_0001_sync"
    write_scans(folder / "velodyne_points" / "data", sweeps)
    for name, offset in ("_start", 0), ("", 0.05), ("_end", 0.1):
        write_dates(folder / "velodyne_points" / f"timestamps{name}.txt", STARTS + offset)
    times, gyro, accel = ImuModel(rate=10).record(DRIVE.duration, DRIVE.motion, rng)
    (folder / "oxts" / "data").mkdir(parents=True)
    write_dates(folder / "oxts" / "timestamps.txt", times)
    records = np.full((len(times), 30), 7.0)
    records[:, 11:14], records[:, 17:20] = accel, gyro
    for index, record in enumerate(records):
        np.savetxt(folder / "oxts" / "data" / f"{index:010}.txt", record[None])
    mount = rigid.invert(IMU_T_LIDAR)
    rotation, shift = (" ".join(map(str, part.flat)) for part in (mount[:3, :3], mount[:3, 3]))
    (tmp_path / "calib_imu_to_velo.txt").write_text(
        f"calib_time: 25-May-2012 16:47:16\nR: {rotation}\nT: {shift}\n"
    )
    return folder


def clouds_of(folder):
    with Recording([folder]) as recording:
        topic = recording.topics["/velodyne_points"]
        return [decode_cloud(raw, topic) for _, raw in recording.messages(topic.name)]


def test_a_point_is_timed_by_its_azimuth_clockwise_from_the_rear(tmp_path):
    rows = [[1, 0, 0, 0], [0, 1, 0, 0], [-1, 1e-6, 0, 0], [-1, -1e-6, 0, 0], [0, -1, 0, 0]]
    np.array(rows, "<f4").tofile(path := tmp_path / "0.bin")
    times = read_bin_scan(path, turn=0.2)[AZIMUTH_TIME]
    np.testing.assert_allclose(times, [0, -0.05, -0.1, 0.1, 0.05], atol=1e-6)


def test_a_raw_drive_gives_the_imus_path(drive):
    result = gptr_ros.run(drive.parent)
    assert set(result.summary["sensors"]) == {"velodyne_points", "oxts_imu"}
    assert compare_trajectory(result.trajectory, DRIVE.truth).rmse(aligned=True) < 0.03
    # A wrong mount would hardly bend so short a path, but it would turn the body against it.
    times = np.array([1.0])
    found, velocity = result.trajectory.states(to_ns(times)), DRIVE.motion.rates(times)[1]
    in_body = velocity[0] @ DRIVE.motion.poses(times)[0][0]
    np.testing.assert_allclose(found.velocity[0] @ found.rotation[0], in_body, atol=0.15)


def test_a_folder_of_bin_scans_is_tracked(tmp_path, sweeps):
    write_scans(tmp_path / "scans", sweeps)
    truth = sample_truth(LIDAR_MOTION, DRIVE.duration, epoch_ns=-50_000_000)
    trajectory = gptr_ros.run(tmp_path / "scans").trajectory
    assert compare_trajectory(trajectory, truth).rmse(aligned=True) < 0.03


def test_an_odometry_sequence_is_tracked_though_it_is_undistorted_already(tmp_path, sweeps):
    def undistorted(start, sweep):
        rotations, positions = LIDAR_MOTION.poses(start + np.append(sweep.offsets, 0.05))
        world = np.einsum("nij,nj->ni", rotations[:-1], sweep.points) + positions[:-1]
        return sweep._replace(points=(world - positions[-1]) @ rotations[-1])

    write_scans(tmp_path / "velodyne", map(undistorted, STARTS, sweeps))
    np.savetxt(tmp_path / "times.txt", STARTS, "%e")
    truth = sample_truth(LIDAR_MOTION, DRIVE.duration, epoch_ns=-50_000_000)
    trajectory = gptr_ros.run(tmp_path).trajectory
    assert compare_trajectory(trajectory, truth).rmse(aligned=True) < 0.03


def test_a_lost_or_broken_scan_shifts_no_other(drive, caplog):
    raw = drive / "velodyne_points"
    (raw / "data" / f"{3:010}.bin").unlink()
    (raw / "data" / f"{5:010}.bin").write_bytes(bytes(17))
    lines = (raw / "timestamps.txt").read_text().split("\n")
    (raw / "timestamps.txt").write_text("\n".join([*lines[:8], "", *lines[9:]]))
    stamps = [cloud.stamp_ns for cloud in clouds_of(drive)]
    assert stamps == to_ns(np.delete(STARTS, [3, 5, 8]) + 0.05).tolist()
    assert "is not a KITTI scan" in caplog.text


def test_a_broken_oxts_record_is_skipped(drive, caplog):
    (drive / "oxts" / "data" / f"{4:010}.txt").write_text("49.0 8.4 116.4")
    with Recording([drive]) as recording:
        stamps = [stamp for stamp, _ in recording.messages("/oxts/imu")]
    assert stamps == to_ns(np.delete(np.arange(SCANS + 1), 4) / 10).tolist()
    assert "0000000004.txt" in caplog.text


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("velodyne_points/timestamps.txt", "line 1: expected a date or seconds"),
        ("../calib_imu_to_velo.txt", "needs the lines `R:`"),
    ],
)
def test_a_broken_file_is_named(drive, file, cause):
    (drive / file).write_text("R: one\n")
    with pytest.raises(gptr_ros.InputError, match=cause):
        gptr_ros.run(drive)


@pytest.mark.real_data
def test_a_real_drive(data):
    result = gptr_ros.run(data / "kitti", ground_truth=data / "kitti" / "truth.tum")
    bias = result.summary["parameters"]["gyro_bias"]
    assert rmse(result.summary) < 0.2 and result.health["verdict"] == "ok"
    assert (np.abs(bias["value"]) < 3 * np.array(bias["sigma"])).all()
