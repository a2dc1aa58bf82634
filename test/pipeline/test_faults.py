"""Units, clocks, mounts and formats as strangers' recordings have them: the right result, or the cause."""

import json
from dataclasses import replace

import numpy as np
import pytest
from faults import covered, mapped, record, same, shifted, timeless
from network import poses_of
from support import estimate, gptr, rmse

from gptr_ros import InputError, Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.messages.serialization import Composer
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation import scenes
from gptr_ros.simulation.corridor import without
from gptr_ros.simulation.instruments import SPINNING_32
from gptr_ros.simulation.scenarios import hall, save, truth_path


def spoiled(values):
    values = values.copy()
    values[50::97, 0], values[70::131, 2] = np.nan, np.inf
    return values


def paused(samples):
    return type(samples)(*(np.delete(column, slice(600, 900), axis=0) for column in samples))


def jumbled(messages):
    """Each is recorded up to 0.25 s late, and every seventh twice."""
    rng = np.random.default_rng(0)
    late = [(time + int(rng.uniform(0, 2.5e8)), *rest) for time, *rest in messages + messages[::7]]
    return sorted(late, key=lambda message: message[0])


def turned(*rpy):
    return mapped(lambda values: values @ rigid.transform_from_xyz_rpy([0, 0, 0, *rpy])[:3, :3])


def shuffled(clouds):
    return [
        cloud._replace(records=np.random.default_rng(0).permutation(cloud.records))
        for cloud in clouds
    ]


CASES = {  # how it is recorded, and what the log must say
    "clean": ({}, ""),
    "degrees": ({"imu": mapped(np.degrees, same)}, "imu.gyro_unit=deg/s"),
    "degrees and g, moving": (
        {"imu": mapped(np.degrees, lambda a: a / 9.80665), "moving": True},
        "deg/s",
    ),
    "not finite": ({"imu": mapped(spoiled)}, "not finite"),
    "imu gap": ({"imu": paused}, ""),
    "saturated": (
        {"imu": mapped(lambda w: w.clip(-1.5, 1.5), lambda a: a.clip(-11, 11))},
        "saturates",
    ),
    "covered": ({"clouds": covered(30, 40)}, ""),
    "unsorted points": ({"clouds": shuffled}, ""),
    "jumbled": ({"order": jumbled}, ""),
    "topic after topic": (
        {"order": lambda messages: sorted(messages, key=lambda m: m[1].name)},
        "",
    ),
    "37 s": ({"imu": shifted(37)}, "+37.00"),
    "37 s, converted": ({"imu": shifted(-37), "by_stamp": True}, "-37.00"),
    "from boot": ({"imu": shifted(-1_699_999_000)}, "another clock"),
    "8 ms": ({"imu": shifted(0.008)}, ""),
    "40 ms": ({"imu": shifted(-0.04)}, ""),
    "300 ms": ({"imu": shifted(0.3), "moving": True}, "ms off"),
    "flipped": ({"imu": turned(180, 0, 0)}, "turned 1"),
    "turned": ({"imu": turned(0, 0, 90), "moving": True}, "turned 90°"),
    "livox without times": ({"clouds": timeless}, "Livox's order"),
    "ouster without times": ({"clouds": timeless, "layout": "ouster"}, "from the spin"),
    "velodyne without times": ({"clouds": timeless, "layout": "velodyne"}, "stamped at the end"),
    "flipped on a car": (
        {"imu": turned(180, 0, 90), "layout": "ouster", "moving": True, "driven": True},
        "turned 1",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_good_trajectory_with_no_settings(tmp_path, caplog, name):
    recording, said = CASES[name]
    summary = estimate(record(tmp_path / "bag", **recording), tmp_path)
    assert rmse(summary) < 0.02 and summary["trajectory"]["duration_s"] > 5.7
    assert said in caplog.text and not (tmp_path / "previous-1").exists()
    if name in ("clean", "8 ms", "40 ms"):
        offset = (
            summary["settings"]["imu"]["time_offset"]
            + summary["parameters"]["imu_time_offset"]["value"][0]
        )
        assert offset == pytest.approx({"clean": 0, "8 ms": -0.008, "40 ms": 0.04}[name], abs=5e-4)
    assert name != "clean" or not caplog.text


@pytest.mark.parametrize(
    ("imu", "cause"),
    [
        (mapped(lambda w: 2 * w, same), "turns 2(.0.)? times as fast"),
        (mapped(lambda v: v * [1, -1, 1]), "left-handed"),
        (lambda samples: samples._replace(times_ns=0 * samples.times_ns), "do not advance"),
    ],
)
def test_what_cannot_be_corrected_is_refused_with_its_size(tmp_path, imu, cause):
    with pytest.raises(InputError, match=cause):
        estimate(record(tmp_path / "bag", imu), tmp_path)


@pytest.mark.long
def test_inspect_names_each_fault_and_its_setting(tmp_path):
    def faulty(samples):
        return shifted(37)(turned(0, 0, 90)(mapped(np.degrees, lambda a: a / 9.8)(samples)))

    bag = record(tmp_path / "a.bag", faulty)
    report = json.loads(gptr("inspect", bag, "--json").stdout)
    imu, remedies = (
        report["topics"]["/imu"],
        " ".join(w.get("settings", "") for w in report["warnings"]),
    )
    assert (round(imu["rate_hz"]), imu["gyro_unit"], imu["accel_unit"]) == (200, "deg/s", "g")
    assert report["topics"]["/points"]["point_times"] == "`timestamp`, in ns, absolute"
    assert report["gyro_against_lidar"]["turn_from_mount_deg"] == pytest.approx(90, abs=2)
    assert all(
        key in remedies for key in ("imu.time_offset=-37", "imu.gyro_unit=deg/s", "lidar.mount=")
    )
    assert "would use /points, /imu" in gptr("inspect", bag).stdout
    assert estimate(bag, tmp_path, *remedies.split())["mended"] == []


def sigmas_off(folder, scenario, seconds):
    """The errors of position over their σ, and the σ."""
    found, truth = (
        Trajectory.load(folder / "trajectory.npz"),
        scenario.truth.rows(slice(5, 100 * seconds - 10, 20)),
    )
    spread = np.sqrt(np.diagonal(found.covariances(truth.times_ns), axis1=1, axis2=2)[:, 3:6])
    return np.abs(found.states(truth.times_ns).position - truth.positions) / spread, spread


def start_of(scenario):
    truth = scenario.truth
    pose = rigid.transform(rigid.rotation_from_quat(truth.quats_xyzw[0]), truth.positions[0])
    return [",".join(map(str, rigid.xyz_rpy_from_transform(pose)))]


@pytest.mark.parametrize(("imu", "dropout"), [(True, 20), (False, 3)])
def test_after_a_long_blackout_it_says_so_and_recovers(tmp_path, caplog, imu, dropout):
    scenario = hall(6, dropout + 5, imu=imu, moving=True)
    inertial, clouds, _ = scenario.streams(Composer("cdr"))
    save(bag := tmp_path / "bag", [inertial, without(clouds, 2, 2 + dropout)], scenario.truth)
    estimate(bag, tmp_path, config="mid360", initial_poses=start_of(scenario))
    ratios, spread = sigmas_off(tmp_path, scenario, dropout + 5)
    assert "is lost" in caplog.text and ratios.max() < 4 and spread[-1].max() > 0.5
    after = read_poses(tmp_path / "trajectory.tum").rows(slice(-250, None))
    assert compare_poses(after, scenario.truth).rmse(aligned=True) < 0.01


@pytest.mark.parametrize("imu", [True, False])
def test_flat_ground_is_flagged_and_its_covariance_grows(tmp_path, caplog, imu):
    scenario = replace(
        hall(6, 6, "ouster", imu), scene=scenes.room(900, 900, 900), lidar=SPINNING_32
    )
    scenario.write(bag := tmp_path / "bag")
    estimate(bag, tmp_path, initial_poses=start_of(scenario))
    ratios, spread = sigmas_off(tmp_path, scenario, 6)
    assert "degenerate within the plane whose normal is (0, 0, 1)" in caplog.text
    assert ratios[:, :2].max() < 4 and spread[-1, :2].min() > 0.1


@pytest.mark.long
def test_a_node_corrects_a_flipped_imu_on_another_clock(network):
    bag = record(
        network.folder / "bag",
        lambda s: shifted(37)(turned(180, 0, 0)(s)),
        moving=True,
        duration=10,
    )
    node = network.node("lidar_node").wait_for("Waiting for")
    probe = network.probe("/gptr/odometry")
    network.node("replay_node", bag=bag, wait=True).finish()
    node.interrupt()
    assert "another clock" in node.output and "lidar.mount=" in node.output
    last = poses_of(probe["/gptr/odometry"][-250:])
    assert compare_poses(last, read_poses(truth_path(bag))).rmse(aligned=True) < 0.03
