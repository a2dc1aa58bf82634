"""A 2D LiDAR in map_server's grids, on a simulated floor."""

import heapq
from operator import itemgetter

import cv2
import floors
import numpy as np
import pytest
import yaml
from network import wait_until
from support import gptr, save_ply

import gptr_ros
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.mapping.floor_localization import FloorLocalizer
from gptr_ros.mapping.floor_plan import FloorPlan, Outline
from gptr_ros.mapping.localization import Surfaces
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms, transform_of
from gptr_ros.sensors.lidar.prior_maps import load_prior_map
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.simulation.scenarios import hall, to_ns
from gptr_ros.tables.grid_files import read_grid

SIZE, CELL, CORNER = 12.0, 0.05, -3 - 3j
ORIGIN, TURN = 500 - 40j, np.exp(0.7j)  # of the grid in the map
ENDS = floors.walls((1, 1), SIZE, np.random.default_rng(0))
WAY = [(0.6, 0), (1, 0), (1, 0.4)]


def in_map(places):
    return ORIGIN + TURN * (places - CORNER)


def save_grid(path, pixels, suffix=".png", **keys):
    cv2.imwrite(str(path.with_suffix(suffix)), pixels)
    usual = {"image": path.stem + suffix, "resolution": CELL, "origin": [500.0, -40.0, 0.7]}
    path.write_text(yaml.safe_dump(usual | keys))
    return path


def drawn(ends=ENDS):
    """Black walls, with white corridors and grey behind them."""
    image = np.full((360, 360), 254, np.uint8)
    cells = (np.linspace(*ends.T, 600).ravel() - CORNER) / CELL
    image[cells.imag.astype(int), cells.real.astype(int)] = 0
    for behind in (0, 0), (180, 180):
        cv2.floodFill(image, None, behind, 205)
    return image[::-1]


@pytest.fixture
def grid(tmp_path):
    return save_grid(tmp_path / "grid.yaml", drawn())


def test_a_grid_is_kept_until_its_image_changes(grid):
    settings = LidarSettings(map=str(grid))
    first = load_prior_map(settings)
    assert load_prior_map(settings) is first
    cv2.imwrite(
        str(grid.with_suffix(".png")), np.vstack([drawn(), np.full((20, 360), 205, np.uint8)])
    )
    assert load_prior_map(settings, as_before=True) is first
    moved = load_prior_map(settings).samples.mean(axis=0) - first.samples.mean(axis=0)
    assert np.linalg.norm(moved) == pytest.approx(1, abs=0.05)
    grid.unlink()
    with pytest.raises(InputError, match="does not exist"):
        load_prior_map(settings)


def localized(prior, way=WAY, mount=(0, 0, -0.3, 0, 0, 0), carried_to=None):
    """The result, and its errors in the map. The wheels notice nothing of being carried."""
    rng = np.random.default_rng(1)
    times, places, headings = floors.route(way, SIZE)
    driven, turned = places, headings
    if carried_to:
        _, more, facing = floors.route(carried_to, SIZE)
        turn = headings[-1] - facing[0]
        driven = np.append(places, places[-1] + np.exp(1j * turn) * (more - more[0]))
        turned = np.append(headings, facing + turn)
        places, headings = np.append(places, more), np.append(headings, facing)
        times = floors.TICK * np.arange(len(places))
    positions, quats = floors.wheels(driven, turned, rng)
    pipeline = gptr_ros.Pipeline(settings={"odometry.mount": list(mount), "lidar.map": str(prior)})
    lidar_R_base = rigid.transform_from_xyz_rpy(mount)[:3, :3]
    for i, time_ns in enumerate(to_ns(times)):
        pipeline.add_odometry([time_ns], positions[[i]], quats[[i]])
        if not i % 2:
            pipeline.add_scan(
                time_ns, floors.scan(ENDS, places[i], headings[i], rng) @ lidar_R_base.T
            )
    result = pipeline.finish()
    found = result.trajectory.states(to_ns(times[2:-2])).position
    return result, np.abs(found @ [1, 1j, 0] - in_map(places[2:-2]))


@pytest.mark.parametrize(
    ("pixels", "keys", "cells"),
    [
        ([0, 89, 90, 205, 206, 255], {}, "##??.."),
        ([0, 49, 50, 165, 166, 255], {"negate": True}, "..??##"),
        (
            [0, 120, 130, 205],
            {"occupied_thresh": 0.5, "free_thresh": 0.25, "mode": "Scale"},
            "##?.",
        ),
        ([0, 50, 100, 255], {"mode": "raw", "negate": 1}, ".?#?"),
        ([[0, 0, 0, 255], [0, 0, 0, 254], [255] * 4, [255, 255, 255, 0]], {}, "#?.?"),
        ([[255, 0, 0], [0, 255, 0], [200, 255, 255]], {}, "#?."),
    ],
)
def test_pixels_mean_what_they_do_to_map_server(tmp_path, pixels, keys, cells):
    found = read_grid(save_grid(tmp_path / "m.yaml", np.array([pixels], np.uint8), **keys))
    assert "".join(np.select([found.occupied, found.free], ["#", "."], "?").ravel()) == cells


@pytest.mark.parametrize(
    "image",
    [
        b"P2\n2 2\n15\n0 15\n8 15\n",
        b"P5\n# by hand\n2 2\n15\n\x00\x0f\x08\x0f",
        b"P5 2 2 1000\n" + np.array([0, 1000, 500, 1000], ">u2").tobytes(),
    ],
)
def test_a_pgm_has_its_own_white_and_its_first_row_on_top(tmp_path, image):
    path = save_grid(tmp_path / "m.yaml", np.zeros((1, 1), np.uint8), ".pgm")
    path.with_suffix(".pgm").write_bytes(image)
    found = read_grid(path)
    assert found.occupied.tolist() == [[False, True], [False, False]]
    assert found.free.tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"image": "absent.pgm"}, "absent.pgm does not exist"),
        ({"image": "m.yaml"}, "not a readable image"),
        ({"resolution": 0}, "resolution"),
        ({"origin": [0, 0]}, "origin"),
        ({"mode": "binary"}, "mode"),
        ({"mode": "raw"}, "no obstacles"),
    ],
)
def test_a_bad_grid_is_refused_with_its_cause(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        load_prior_map(LidarSettings(map=str(save_grid(tmp_path / "m.yaml", drawn(), **keys))))


def test_a_wall_is_met_on_the_face_that_is_turned_to_the_lidar():
    occupied = np.zeros((40, 40), bool)
    occupied[20:24] = True
    plan = FloorPlan([Outline.of_cells(occupied, ~occupied, CELL, np.eye(4))], 0.02)
    for viewer, face in (0.0, 1.025), (2.0, 1.175):
        (plane,) = plan.match(np.array([[1.1, 1, 0]]), np.zeros(1), np.array([viewer, 1, 0]))
        assert -plane[3] / plane[0] == pytest.approx(face)


@pytest.mark.parametrize("mount", [(0, 0, -0.3, 0, 0, 0), (0, 0, 0.3, 180, 0, 0)])
def test_it_finds_itself_with_its_wheels_on_the_floor_whichever_way_up(grid, mount):
    result, errors = localized(grid, mount=mount)
    assert errors.max() < 0.06
    np.testing.assert_allclose(result.trajectory.knots.position[:, 2], 0.3, atol=0.02)


def test_a_runs_folder_is_a_map(grid, tmp_path):
    localized(grid)[0].save(tmp_path / "a,b")
    result, errors = localized(tmp_path / "a,b", [(0.7, 0), (1, 0), (1, 0.2)])
    assert errors.max() < 0.08
    np.testing.assert_allclose(result.trajectory.knots.position[:, 2], 0.3, atol=0.02)


@pytest.mark.long
def test_a_robot_that_is_carried_off_finds_itself_again(grid):
    _, errors = localized(grid, carried_to=[(0.7, 1), (0, 1), (0, 0.2)])
    assert errors[:30].max() < 0.06 and errors[-20:].max() < 0.06


def test_a_bare_room_is_ambiguous_until_a_rough_pose_is_given():
    free = np.pad(np.ones((160, 100), bool), 1)
    plan = FloorPlan([Outline.of_cells(~free, free, CELL, np.eye(4))], 0.02)
    cloud = Surfaces(plan.samples, plan.samples.mean(axis=0) - plan.samples)
    cloud = cloud._replace(normals=cloud.normals / np.linalg.norm(cloud.normals, axis=1)[:, None])
    localizer = FloorLocalizer(plan)
    assert localizer.anywhere(cloud).outcome == "ambiguous"
    assert localizer.anywhere(cloud._replace(points=0.6 * cloud.points)).outcome == "misfit"
    rough = rigid.transform_from_xyz_rpy([1.2, -1.0, 0, 0, 0, 30])
    verdict = localizer.near(cloud, rough, np.zeros(3))
    assert verdict.outcome == "found"
    np.testing.assert_allclose(verdict.map_T_cloud, np.eye(4), atol=0.01)


def test_a_lidar_and_a_map_of_different_dimensions_are_refused(grid, tmp_path):
    scenario = hall(seed=1, duration=1)
    survey = save_ply(tmp_path / "hall.ply", scenario.survey()[::20])
    write_bag(tmp_path / "bag", heapq.merge(*scenario.streams(Composer("cdr")), key=itemgetter(0)))
    with pytest.raises(InputError, match=r"is a 2D map, and .* is a 3D LiDAR"):
        gptr_ros.run(tmp_path / "bag", map=grid)
    with pytest.raises(InputError, match=r"is a 3D map, and .* is a 2D LiDAR"):
        localized(survey)
    with pytest.raises(InputError, match="cannot be one map"):
        gptr_ros.run(tmp_path / "bag", map=[grid, survey])


def test_several_clouds_are_one_map(tmp_path):
    survey = hall(seed=1, duration=1).survey()[::20]
    paths = [save_ply(tmp_path / f"{x}.ply", survey + np.array([x, 0, 0])) for x in (0, 100)]
    samples = load_prior_map(LidarSettings(map=f"{paths[0]}, {paths[1]}")).samples
    assert np.mean(samples[:, 0] > 50) == pytest.approx(0.5, abs=0.01)


def record(bag):
    """A LaserScan 0.3 m up, and odom → base_link. Returns the path in the map, its headings, and the path in odom."""
    rng, composer, messages = np.random.default_rng(1), Composer("cdr"), []
    times, places, headings = floors.route(WAY, SIZE)
    positions, quats = floors.wheels(places, headings, rng)
    mount = [("base_link", "laser", rigid.transform(np.eye(3), [0, 0, 0.3]))]
    for i, stamp in enumerate(to_ns(times).tolist()):
        if not i:
            messages.append(
                (stamp, Topic("/tf_static", TF_MESSAGE), encode_transforms(stamp, mount, composer))
            )
        pose = rigid.transform(rigid.rotation_from_quat(quats[i]), positions[i])
        link = encode_transforms(stamp, [("odom", "base_link", pose)], composer)
        ranges = np.linalg.norm(floors.scan(ENDS, places[i], headings[i], rng), axis=1).astype("f4")
        fields = *floors.BEARINGS[[0, -1]], np.radians(1), 0.0, floors.TICK, 0.1, 30.0
        scan = composer.make(
            "sensor_msgs/LaserScan", composer.header(stamp, "laser"), *fields, ranges, ranges[:0]
        )
        messages.append((stamp, Topic("/tf", TF_MESSAGE), link))
        messages.append(
            (stamp, Topic("/scan", "sensor_msgs/msg/LaserScan"), composer.serialize(scan))
        )
    write_bag(bag, messages)
    return in_map(places), headings + np.angle(TURN), positions


@pytest.mark.long
def test_several_grids_are_one_map_to_the_command(tmp_path):
    places, *_ = record(tmp_path / "bag")
    halves = np.repeat(drawn()[None], 2, axis=0)
    halves[0, :, 180:] = halves[1, :, :180] = 205
    east, west = (save_grid(tmp_path / f"{i}.yaml", halves[i]) for i in (1, 0))
    gptr(
        "run",
        tmp_path / "bag",
        "--map",
        east,
        "--map",
        west,
        "--out",
        tmp_path / "out",
        "--no-report",
    )
    last = np.loadtxt(tmp_path / "out" / "trajectory.tum")[-1, 1:4]
    assert abs(last @ [1, 1j, 0] - places[-1]) < 0.1 and last[2] == pytest.approx(0.3, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("has_twin", [False, True])
def test_the_node_stands_in_for_amcl(network, has_twin):
    """Beside a second floor that is just the same, only /initialpose can tell."""
    places, headings, positions = record(network.folder / "bag")
    save_grid(network.folder / "grid.yaml", np.hstack([drawn()] * (1 + has_twin)))
    settings = {"node__only_map_to_odom": True, "lidar__map": "grid.yaml", "use_sim_time": True}
    node = network.node("lidar_node", interfaces=True, **settings)
    probe = network.probe("/tf", "/gptr/prior_map", interfaces=True)
    wait_until(lambda: probe["/gptr/prior_map"])
    if has_twin:
        probe.ask("initial pose", [places[0].real + 0.5, places[0].imag - 0.4, headings[0] + 0.2])
    network.node("replay_node", bag="bag", wait=True, interfaces=True).finish()
    node.wait_for("Found the place")
    ours = [link for m in probe["/tf"] for link in m.transforms if link.header.frame_id == "map"]
    assert {link.child_frame_id for link in ours} == {"odom"}
    base = rigid.apply(transform_of(ours[-1]), positions[-1])
    assert abs(base @ [1, 1j, 0] - places[-1]) < 0.15 and abs(base[2]) < 0.02
