"""Localizing in a map that was made beforehand."""

import shutil
from dataclasses import replace

import laspy
import numpy as np
import pytest
from network import poses_of, wait_until
from numpy.lib.recfunctions import unstructured_to_structured
from plyfile import PlyData, PlyElement
from pypcd4 import Encoding, PointCloud
from support import assert_close, estimate, gptr, rmse, save_ply

from gptr_ros import EstimationError, InputError, Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.mapping.prior_map import PriorMap
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.instruments import MID70
from gptr_ros.simulation.scenarios import hall, vehicle
from gptr_ros.simulation.scenes import Scene
from gptr_ros.tables import map_files as maps

UTM = np.array([500_123.456, 4_100_987.654, 250.0])


def save_las(path, points):
    las = laspy.LasData(laspy.LasHeader(point_format=3))
    las.header.offsets, las.header.scales = points.min(axis=0), np.full(3, 1e-4)
    las.x, las.y, las.z = points.T
    las.write(path)
    return path


def start_of(scenario, error=(0,) * 6):
    truth = scenario.truth
    pose = rigid.transform(rigid.rotation_from_quat(truth.quats_xyzw[0]), truth.positions[0])
    return ",".join(map(str, rigid.xyz_rpy_from_transform(pose) + error))


def localize(scenario, folder, points=None, **options):
    scenario.write(folder / "bag")
    survey = save_ply(folder / "survey.ply", scenario.survey() if points is None else points)
    return estimate(folder / "bag", folder / "out", f"lidar.map={survey}", **options)


@pytest.mark.parametrize(
    "name",
    [
        "a.ply",
        "text.ply",
        "big.ply",
        "a.las",
        "a.laz",
        *(f"{e.value}.pcd" for e in list(Encoding)[:3]),
    ],
)
def test_map_files_come_in_parts_and_keep_millimetres(rng, tmp_path, monkeypatch, name):
    monkeypatch.setattr(maps, "_PART", 100)
    points, path = rng.uniform(0, 50, (250, 3)) + UTM, tmp_path / name
    if path.suffix == ".pcd":
        PointCloud.from_points(
            np.c_[points[:, :1], points], ("intensity", *"xyz"), [np.float64] * 4
        ).save(path, Encoding(path.stem))
    elif path.suffix == ".ply":
        save_ply(
            path, points, text=name == "text.ply", byte_order=">" if name == "big.ply" else "<"
        )
    else:
        save_las(path, points)
    parts = list(maps.read_map(path))
    assert list(map(len, parts)) == [100, 100, 50]
    assert np.abs(np.concatenate(parts) - points).max() < 1e-3


def test_a_mesh_is_sampled_over_its_faces(tmp_path):
    corners = unstructured_to_structured(
        np.array([[0, 0, 1], [4, 0, 1], [4, 2, 1], [0, 2, 1.0]]), names=list("xyz")
    )
    faces = np.array([([0, 1, 2, 3],)], [("vertex_indices", "i4", 4)])
    PlyData([PlyElement.describe(corners, "vertex"), PlyElement.describe(faces, "face")]).write(
        tmp_path / "m.ply"
    )
    (points,) = maps.read_map(tmp_path / "m.ply")
    assert_close(points.mean(axis=0), [2, 1, 1], 0.03)
    assert_close(points.std(axis=0), np.array([4, 2, 0]) / 12**0.5, 0.03)


def test_a_map_that_is_cut_short_or_unknown_is_refused(rng, tmp_path):
    path = save_ply(tmp_path / "a.ply", rng.normal(size=(100, 3)))
    path.write_bytes(path.read_bytes()[:-240])
    (tmp_path / "a.e57").touch()
    for name, cause in (
        ("a.ply", "after 90 of its 100"),
        ("a.e57", "not a map"),
        ("b.las", "does not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            list(maps.read_map(tmp_path / name))


def test_a_large_survey_gets_coarser_and_stays_whole(rng):
    parts = (
        np.c_[rng.uniform(0, 10, (20_000, 2)) + np.array([10 * i, 0]), np.zeros(20_000)] + UTM
        for i in range(30)
    )
    prior = PriorMap(parts, 0.02, 20_000)
    queries = np.c_[np.linspace(2, 298, 100), np.full(100, 5), np.full(100, 0.01)] + UTM
    planes = prior.match(queries, np.zeros(100))
    planes, queries = planes[planes[:, 2] != 0], queries[planes[:, 2] != 0]
    assert len(queries) > 95  # a point just off a surface may be in a voxel of its own
    assert prior.voxels.size > 0.25 and prior.voxels.count <= 20_000
    assert_close(
        np.abs(np.einsum("ni,ni->n", planes[:, :3], queries) + planes[:, 3]) / np.abs(planes[:, 2]),
        0.01,
        1e-3,
    )


@pytest.mark.parametrize(
    ("seed", "imu", "moving"),
    [
        pytest.param(1, True, False, marks=pytest.mark.long),
        (2, True, True),
        (3, False, True),
        pytest.param(6, False, True, marks=pytest.mark.long),
    ],
)
def test_with_no_start_pose(tmp_path, seed, imu, moving):
    summary = localize(hall(seed, duration=5, imu=imu, moving=moving), tmp_path)
    assert rmse(summary, aligned=False) < 0.015 and rmse(summary, "online", aligned=False) < 0.04


@pytest.mark.long
def test_from_a_rough_pose_in_a_town_in_utm(tmp_path):
    scenario = vehicle(seed=5, duration=4)
    scenario.write(tmp_path / "bag")
    survey = save_las(tmp_path / "town.las", scenario.survey() + UTM)
    start = start_of(scenario, [*(UTM + np.array([0.7, -0.7, 0.2])), 0, 0, 20])
    assert (
        gptr(
            "run", tmp_path / "bag", "--map", survey, "--initial-pose", start, "--out", tmp_path
        ).returncode
        == 0
    )
    found = read_poses(tmp_path / "trajectory.tum")
    assert (
        compare_poses(found._replace(positions=found.positions - UTM), scenario.truth).rmse(
            aligned=False
        )
        < 0.015
    )


@pytest.mark.long
def test_a_narrow_lidar_alone_keeps_track_in_its_map(tmp_path):
    scenario = replace(vehicle(seed=6, duration=12, layout="livox-custom", imu=False), lidar=MID70)
    assert (
        rmse(localize(scenario, tmp_path, initial_poses=[start_of(scenario)]), aligned=False) < 0.1
    )


@pytest.mark.long
def test_a_rough_pose_does_not_leave_a_narrow_view_slid_along_a_street(tmp_path):
    scenario = replace(vehicle(seed=100, duration=2, layout="livox-custom", imu=False), lidar=MID70)
    rough = start_of(scenario, [0.7, 0.7, 0, 0, 0, 20])
    assert rmse(localize(scenario, tmp_path, initial_poses=[rough]), aligned=False) < 0.02


@pytest.mark.long
def test_a_bare_room_is_ambiguous_until_a_pose_is_given(tmp_path):
    """The run is too short to show the IMU's mount, so the preset gives it."""
    scenario = hall(seed=1, duration=2)
    bare = replace(scenario, scene=Scene(scenario.scene.solids[:1]))
    with pytest.raises(EstimationError, match="several places"):
        localize(bare, tmp_path)
    assert (tmp_path / "out" / "online.tum").read_text() == ""
    shutil.rmtree(tmp_path / "bag")
    assert (
        rmse(
            localize(
                bare,
                tmp_path,
                config="mid360",
                initial_poses=[start_of(bare, [0.6, 0.8, 0, 0, 0, -20])],
            ),
            aligned=False,
        )
        < 0.015
    )


def test_the_map_of_another_place_is_named(tmp_path):
    with pytest.raises(InputError, match="does not fit the scans"):
        localize(hall(seed=1, duration=2), tmp_path, vehicle(seed=1, duration=1).survey())
    assert len(read_poses(tmp_path / "out" / "trajectory.tum").times_ns) == 201


@pytest.mark.long
def test_it_leaves_the_map_and_locks_on_again(tmp_path):
    """The far part of the map lies 0.6 m aside, as if odometry had drifted that much on the way."""
    scenario = replace(vehicle(seed=7, duration=16), lidar=replace(vehicle().lidar, reach=30.0))
    points, shift = scenario.survey(), np.array([0.4, -0.4, 0.2])
    x = points[:, 0] - scenario.truth.positions[0, 0]
    summary = localize(
        scenario,
        tmp_path,
        np.vstack([points[x < 25], points[x > 100] + shift]),
        initial_poses=[start_of(scenario)],
    )
    errors = compare_poses(read_poses(tmp_path / "out" / "trajectory.tum"), scenario.truth).errors(
        aligned=False
    )
    assert np.abs(errors[:600]).max() < 0.05
    assert_close(errors[-200:], np.tile(shift, (200, 1)), 0.03)
    assert summary["sensors"]["ouster_points"]["counts"]["relocations"] == 1


@pytest.mark.long
@pytest.mark.real_data
def test_the_real_cars_second_half_in_our_map_of_the_first(data, tmp_path):
    scans = sorted((data / "car" / "scans").iterdir())
    for name, half in ("first", scans[:25]), ("second", scans[25:]):
        (tmp_path / name).mkdir()
        for scan in half:
            (tmp_path / name / scan.name).symlink_to(scan)
    estimate(data / "car" / "scans", tmp_path / "whole")
    estimate(tmp_path / "first", tmp_path / "a")
    estimate(tmp_path / "second", tmp_path / "b", f"lidar.map={tmp_path / 'a' / 'map.ply'}")
    whole, second = (read_poses(tmp_path / name / "trajectory.tum") for name in ("whole", "b"))
    assert np.linalg.norm(compare_poses(second, whole).errors(aligned=False), axis=1).max() < 0.1


@pytest.mark.long
def test_the_node_waits_in_odom_until_rviz_gives_a_pose(network):
    scenario = hall(seed=1, duration=9)
    bare = replace(scenario, scene=Scene(scenario.scene.solids[:1]))
    bare.write(network.folder / "bag")
    survey = save_ply(network.folder / "survey.ply", bare.survey())
    node = network.node("lidar_node", config="mid360", lidar__map=survey, interfaces=True)
    probe = network.probe("/gptr/odometry", "/tf", interfaces=True)
    replay = network.node("replay_node", bag="bag", wait=True, rate=0.5)
    node.wait_for("several places")
    wait_until(lambda: probe["/gptr/odometry"])
    assert probe["/gptr/odometry"][-1].header.frame_id == "odom"

    probe.ask("trigger", "/replay_node/pause")
    (rotation,), (position,) = bare.motion.poses(
        (poses_of(probe["/gptr/odometry"]).times_ns[-1:] - bare.truth.times_ns[0]) / 1e9
    )
    probe.ask(
        "initial pose", [position[0] + 0.3, position[1], np.arctan2(rotation[1, 0], rotation[0, 0])]
    )
    probe.ask("trigger", "/replay_node/resume")
    replay.finish()
    node.interrupt()
    in_map = [message for message in probe["/gptr/odometry"] if message.header.frame_id == "map"]
    assert compare_poses(poses_of(in_map), bare.truth).rmse(aligned=False) < 0.02
    assert [link.header.frame_id for link in probe["/tf"][-1].transforms] == ["odom", "map"]
    smooth = poses_of([message.transforms[0] for message in probe["/tf"]])
    assert (
        np.linalg.norm(np.diff(smooth.positions, axis=0), axis=1)
        < 4e-9 * np.diff(smooth.times_ns) + 0.02
    ).all()


def test_rviz_gets_a_frame_to_follow_and_the_prior_map_again_when_a_bag_loops(network):
    scenario = hall(seed=1, duration=3)
    scenario.write(network.folder / "bag")
    survey = save_ply(network.folder / "survey.ply", scenario.survey())
    node = network.node("lidar_node", config="mid360", lidar__map=survey, interfaces=True)
    probe = network.probe("/gptr/prior_map", "/tf_static", interfaces=True)
    wait_until(lambda: probe["/gptr/prior_map"])
    network.node("replay_node", bag="bag", wait=True, loop=True)
    node.wait_for("gone back in time")
    before = len(probe["/gptr/prior_map"])
    wait_until(lambda: len(probe["/gptr/prior_map"]) > before)
    parents = {t.child_frame_id: t.header.frame_id for t in probe["/tf_static"][-1].transforms}
    assert parents == {"map_origin": "map", "gptr_base": "livox_frame"}


def test_a_survey_in_utm_that_was_saved_as_float32(tmp_path, caplog):
    scenario = hall(seed=1, duration=2, moving=True)
    points = scenario.survey() + UTM
    assert not PriorMap([points], 0.02, 100_000).rounding.any() and "float32" not in caplog.text
    localize(scenario, tmp_path, points.astype(np.float32))
    assert "float32" in caplog.text and "0.031, 0.25" in caplog.text
    found = Trajectory.load(tmp_path / "out" / "trajectory.npz")
    times = scenario.truth.times_ns[10:-10]
    errors = found.states(times).position - UTM - scenario.truth.positions[10:-10]
    sigmas = np.sqrt(np.diagonal(found.covariances(times), axis1=1, axis2=2)[:, 3:6])
    assert np.abs(errors[:, :2]).max() > 0.01
    assert (np.abs(errors) < 3 * sigmas)[:, :2].all() and sigmas.max() < 0.1
