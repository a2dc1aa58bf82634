"""The UWB estimator, on simulated flights and on the real ones."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import assert_close, estimate, gptr, rmse

from gptr_ros import Trajectory
from gptr_ros.estimation.odom_frame import OdomFrame
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.poses import decode_poses
from gptr_ros.report.accuracy import compare_poses, compare_trajectory
from gptr_ros.sensors.uwb import stream as ranging
from gptr_ros.simulation import flight as flights
from gptr_ros.simulation.flight import ANCHORS, BOOT_NS, flight
from gptr_ros.simulation.scenarios import recorded, save


def fly(scenario, folder, *assignments, rewrite=None, config="util", **options):
    """`rewrite` changes the recorded streams: UWB, truth and IMU."""
    bag, streams = folder / "flight.bag", scenario.streams("ros1")
    save(bag, rewrite(*streams) if rewrite else streams, scenario.truth)
    np.savez(folder / "anchors.npz", an_pos=flights.ANCHORS)
    summary = estimate(
        bag,
        folder / "out",
        f"uwb.anchors={folder / 'anchors.npz'}",
        *assignments,
        config=config,
        **options,
    )
    return summary, Trajectory.load(folder / "out" / "trajectory.npz")


def without(stream, *gaps):
    return [
        item
        for item in stream
        if not any(start < (item[0] - BOOT_NS) / 1e9 < end for start, end in gaps)
    ]


def turn_errors(trajectory, truth):
    rows = (truth.times_ns >= trajectory.start_ns) & (truth.times_ns <= trajectory.end_ns)
    turns = rigid.rotation_from_quat(truth.quats_xyzw[rows]) @ np.swapaxes(
        trajectory.states(truth.times_ns[rows]).rotation, 1, 2
    )
    return np.degrees(np.linalg.norm(rigid.vector_from_rotation(turns), axis=1))


@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({}, 0.05),
        ({"moving": True}, 0.05),
        ({"imu": False}, 0.05),
        ({"blocked": True}, 0.12),
        ({"blocked": True, "moving": True}, 0.12),
    ],
)
def test_simulated_flights_with_no_start_pose(tmp_path, options, target):
    scenario = flight(seed=11, duration=30, **options)
    summary, trajectory = fly(scenario, tmp_path)
    assert rmse(summary, aligned=False) < target
    if scenario.imu:
        assert summary["sensors"]["imu_data"]["counts"]["used"] > 29_900
        assert np.median(turn_errors(trajectory, scenario.truth)) < 4


def test_two_way_ranges_with_no_preset_find_their_offset_and_the_imus_units(tmp_path):
    summary, _ = fly(
        flight(seed=12, duration=20, two_way=True), tmp_path, "uwb.tags=0,0,0.09", config=None
    )
    assert rmse(summary, aligned=False) < 0.08
    offset = summary["parameters"]["range_offset"]
    assert abs(offset["value"][0] - flights.RANGE_OFFSET) < 3 * offset["sigma"][0] < 0.05
    assert summary["sensors"]["imu_data"]["found"]["gyro_unit"] == "deg/s"


def test_at_rest_the_heading_is_said_to_be_unknown(tmp_path):
    summary, trajectory = fly(flight(seed=13, duration=2.9), tmp_path)
    found = summary["sensors"]["imu_data"]["found"]
    assert not found["heading_known"] and found["rest_s"] > 2
    assert (np.sqrt(trajectory.covariances(trajectory.knot_times_ns)[:, 2, 2]) > 2).all()
    assert np.ptp(trajectory.knots.position, axis=0).max() < 0.01


def test_reported_sigmas_match_monte_carlo_errors(tmp_path):
    ratios = []
    for seed in range(6):
        scenario, folder = flight(30 + seed, duration=20), tmp_path / str(seed)
        folder.mkdir()
        trajectory = fly(scenario, folder)[1]
        comparison = compare_trajectory(trajectory, scenario.truth)
        variances = np.diagonal(trajectory.covariances(comparison.times_ns[::13]), axis1=1, axis2=2)
        ratios.append(comparison.errors(aligned=False)[::13] ** 2 / variances[:, 3:6])
    assert_close(np.sqrt(np.concatenate(ratios).mean(axis=0)), 1, 0.45)


def test_two_in_five_measurements_wrong(tmp_path):
    assert (
        rmse(fly(replace(flight(seed=14, duration=20), outliers=0.4), tmp_path)[0], aligned=False)
        < 0.08
    )


@pytest.mark.long
def test_gaps_in_either_stream_and_in_both(tmp_path):
    scenario = flight(seed=15, duration=55)
    summary, trajectory = fly(
        scenario,
        tmp_path,
        rewrite=lambda uwb, _, imu: [
            without(uwb, (12, 17), (36, 39)),
            without(imu, (22, 25), (36, 39)),
        ],
    )
    assert rmse(summary, aligned=False) < 0.15
    online = compare_poses(read_poses(tmp_path / "out" / "online.tum"), scenario.truth)
    assert np.linalg.norm(online.errors(aligned=False)[-25:], axis=1).max() < 0.15
    assert turn_errors(trajectory, scenario.truth)[-500:].max() < 8


def test_it_recovers_from_being_carried_off_unawares(tmp_path):
    here, there = flight(seed=16, duration=24), flight(seed=17, duration=24)
    summary, _ = fly(
        here,
        tmp_path,
        rewrite=lambda uwb, _, imu: [
            without(uwb, (12, 99)),
            without(there.streams("ros1")[0], (0, 12)),
            without(imu, (12, 99)),
            without(there.streams("ros1")[2], (0, 12)),
        ],
    )
    online = compare_poses(read_poses(tmp_path / "out" / "online.tum"), there.truth)
    assert np.linalg.norm(here.truth.positions[1200] - there.truth.positions[1200]) > 1.5
    assert np.linalg.norm(online.errors(aligned=False)[-12:], axis=1).max() < 0.3
    assert summary["status"] == "done"


@pytest.mark.parametrize("imu", [True, False])
def test_two_tags_on_standard_range_topics_give_the_heading(tmp_path, imu):
    scenario, tags, composer = (
        flight(seed=18, duration=12, two_way=True, imu=imu),
        [(0.4, 0, 0), (-0.4, 0, 0.1)],
        serialization.Composer("cdr"),
    )
    streams = scenario.streams("cdr")[2:]
    for name, tag in zip(("/uwb/front", "/uwb/rear"), tags, strict=True):
        ranges = scenario.ranges(tag)
        streams.append(
            recorded(
                serialization.Topic(name, ranging.RANGE),
                ranges.times_ns,
                ranging.encode_standard(ranges, composer),
            )
        )
    save(tmp_path / "bag", streams, scenario.truth)
    np.savez(tmp_path / "a.npz", an_pos=ANCHORS)
    summary = estimate(
        tmp_path / "bag",
        tmp_path,
        f"uwb.anchors={tmp_path / 'a.npz'}",
        "uwb.tags=0.4,0,0,-0.4,0,0.1",
        config="util",
    )
    trajectory, truth = (
        Trajectory.load(tmp_path / "trajectory.npz"),
        scenario.truth.rows(slice(10, -10)),
    )
    forward = np.sum(
        trajectory.states(truth.times_ns).rotation[:, :, 0]
        * rigid.rotation_from_quat(truth.quats_xyzw)[:, :, 0],
        axis=1,
    )
    assert rmse(summary, aligned=False) < 0.1 and np.median(forward) > np.cos(np.radians(10))
    assert len(summary["uwb_links"]) == 16


def test_anchors_in_one_plane_work_once_the_side_is_told(tmp_path, monkeypatch):
    """Under a ceiling of anchors the offset mimics height, so here it is known."""
    monkeypatch.setattr(flights, "ANCHORS", ANCHORS * [1, 1, 0] + [0, 0, 3.5])
    summary, _ = fly(
        flight(seed=19, duration=12, two_way=True),
        tmp_path,
        "uwb.range_offset_sigma=0",
        initial_poses=["0,0,0.5,0,0,0"],
    )
    assert rmse(summary, aligned=False) < 0.15


def test_the_command_names_an_unknown_anchor_and_reports_each_pair(tmp_path):
    assert (
        gptr(
            "simulate", "flight", "--duration", 8, "--blocked", "--out", tmp_path / "f.bag"
        ).returncode
        == 0
    )
    anchors = tmp_path / "f_anchors.csv"
    anchors.write_text("".join(anchors.read_text().splitlines(keepends=True)[:-1]))
    done = gptr(
        "run",
        tmp_path / "f.bag",
        "--config",
        "util",
        "--anchors",
        anchors,
        "--out",
        tmp_path,
        "--ground-truth",
        "/pose_data",
    )
    assert done.returncode == 0 and done.stderr.count("Skipping anchor 7") == 1
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["sensors"]["tdoa_data"]["counts"]["unknown_anchor"] == 800
    assert [link["anchors"] for link in summary["uwb_links"]] == [
        f"{i + 1} − {i}" for i in range(6)
    ]
    assert "6 − 5" in (tmp_path / "report.html").read_text()

    done = gptr("run", tmp_path / "f.bag", "--out", tmp_path)
    assert done.returncode == 2 and "--anchors" in done.stderr


def test_corrections_go_into_the_map_frame_and_odom_stays_level():
    odom, before = OdomFrame(), rigid.transform_from_xyz_rpy([1, 2, 3, 5, -8, 40])
    published = odom.odom_T_base(before, 0.008)
    after = rigid.transform_from_xyz_rpy([0.5, -1, 0.2, 0, 0, 160]) @ before
    odom.revise(after, for_good=True)
    assert_close(odom.odom_T_base(after, 0.008), published)
    assert_close(odom.solved_T_odom[2, :3], [0, 0, 1])


@pytest.mark.long
def test_reproducing_the_range_batch(tmp_path):
    assert gptr("reproduce", "range-batch", "--quick", "--out", tmp_path).returncode == 0
    cases = json.loads((tmp_path / "summary.json").read_text())["cases"]
    fastest = {
        (c["motion"], c["group"]): c["position_rmse_m"]
        for c in cases
        if c["frequency"] > 3 and c["kinematics"] == "exact"
    }
    assert fastest["split", "so3xr3"] < min(0.13, fastest["split", "se3"])
    assert fastest["non-split", "se3"] < min(0.13, fastest["non-split", "so3xr3"])
    assert (tmp_path / "report.html").read_text().count("<img") == 6  # three for each noise


@pytest.mark.long
@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "anchors", "whole", "airborne"),
    [
        ("const3-tdoa2", "const3_survey.txt", 0.165, 0.165),
        ("0426-traj3", "0426.npz", 0.30, 0.12),
        ("0426-traj13", "0426.npz", 0.30, 0.22),
    ],
)
def test_the_real_flights(data, tmp_path, name, anchors, whole, airborne):
    bag = data / "util" / f"{name}.bag"
    summary = estimate(
        bag,
        tmp_path,
        f"uwb.anchors={data / 'util' / f'anchor_{anchors}'}",
        config="util",
        ground_truth="/pose_data",
    )
    with Recording([bag]) as recording:
        truth = decode_poses(
            (raw for _, raw in recording.messages("/pose_data")), recording.topics["/pose_data"]
        )
    comparison = compare_poses(read_poses(tmp_path / "trajectory.tum"), truth)
    assert rmse(summary, aligned=False) < whole
    assert (
        np.sqrt(
            np.mean(
                np.sum(comparison.errors(aligned=False)[comparison.true[:, 2] > 0.3] ** 2, axis=1)
            )
        )
        < airborne
    )
    counts = summary["sensors"]["imu_data"]["counts"]
    assert counts["used"] == counts["messages"]


@pytest.mark.real_data
@pytest.mark.long
def test_a_real_vendors_message_beats_the_vendors_own_fixes(data, tmp_path):
    """Even with the vendor's fixes that are over a metre off left out of its score."""
    bag, vive = data / "isas" / "ISAS-Walk1.bag", "/vive/transform/tracker_1_ref"
    with Recording([bag]) as recording:
        truth, fixes = (
            decode_poses((raw for _, raw in recording.messages(n)), recording.topics[n])
            for n in (vive, "/rtls_pose")
        )
        listed = serialization.deserialize(
            next(recording.messages("/anchor_list"))[1], recording.topics["/anchor_list"]
        )
    # The survey's z axis points down.
    (tmp_path / "a.csv").write_text(
        "".join(f"{a.id},{a.position.x},{-a.position.y},{-a.position.z}\n" for a in listed.anchor)
    )
    summary = estimate(
        bag, tmp_path, f"uwb.anchors={tmp_path / 'a.csv'}", config="isas", ground_truth=vive
    )
    assert rmse(summary) < compare_poses(fixes, truth).without_errors_over(1.0).rmse(aligned=True)
