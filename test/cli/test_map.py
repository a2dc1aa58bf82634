import json
import shutil
from dataclasses import replace

import laspy
import numpy as np
import pymap3d
import pytest
import yaml
from scipy.spatial import KDTree
from support import estimate, gptr

from gptr_ros import Trajectory
from gptr_ros.cli.map import Request, make_map
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.dense.voxel_filter import one_a_voxel
from gptr_ros.io.files.clouds import POINT
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.images import COMPRESSED_IMAGE, IMAGE, decode_colour, encode_compressed
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.simulation import scenes
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, vehicle
from gptr_ros.tables.point_files import coordinates, read_points

HALL = hall(seed=1, duration=1.5, moving=True)


def mapped(run, out, *inputs, voxel=0.0, colour=False, calibration=(), scans=None, static=False):
    inputs = inputs or [run / "in.bag"]
    make_map(Request(run, inputs, out, voxel, colour, calibration, scans, static))
    return laspy.read(out) if out.suffix in (".las", ".laz") else read_points(out)


def run_of(scenario, folder):
    """It starts from the true pose, so its world is the scene's."""
    scenario.write(folder / "in.bag")
    (rotation,), (position,) = scenario.motion.poses(np.zeros(1))
    start = ",".join(map(str, rigid.xyz_rpy_from_transform(rigid.transform(rotation, position))))
    estimate(folder / "in.bag", folder, initial_poses=[start])
    return folder


def in_scene(scenario, run, points):
    own = Trajectory.load(run / "trajectory.npz").states([EPOCH_NS + 10**9])
    (rotation,), (position,) = scenario.motion.poses(np.ones(1))
    estimated = rigid.transform(own.rotation[0], own.position[0])
    return rigid.apply(rigid.transform(rotation, position) @ rigid.invert(estimated), points)


def range_errors(scene, origins, points):
    ranges = np.linalg.norm(points - origins, axis=1)
    return np.abs(scene.cast(origins, (points - origins) / ranges[:, None], 100) - ranges)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_of(HALL, tmp_path_factory.mktemp("run"))


def test_every_point_lies_on_a_surface_in_every_format(run, tmp_path):
    done = gptr("map", run, run / "in.bag", "--out", tmp_path / "a.ply", "--voxel", 0)
    assert (done.returncode, done.stderr) == (0, "")
    records = read_points(tmp_path / "a.ply")
    assert len(records) == 15 * 20_000 and (records["intensity"] == 80).all()
    origins = HALL.lidar_motion.poses(records["time"][::20] - EPOCH_NS / 1e9)[1]
    errors = range_errors(HALL.scene, origins, in_scene(HALL, run, coordinates(records[::20])))
    assert np.percentile(errors, 90) < 0.07
    assert (mapped(run, tmp_path / "a.pcd") == records).all()
    for name in "a.las", "a.laz":
        las = mapped(run, tmp_path / name)
        assert np.abs(las.xyz - coordinates(records)).max() < 6e-4
        assert (las.gps_time == records["time"]).all() and (las.intensity == 80).all()


def test_the_scans_with_their_poses_are_the_map(run, tmp_path):
    whole = coordinates(mapped(run, tmp_path / "a.ply", scans=tmp_path / "scans"))
    poses, rows = read_poses(tmp_path / "scans/poses.tum"), np.loadtxt(tmp_path / "scans/poses.txt")
    files = sorted((tmp_path / "scans").glob("*.pcd"))
    assert len(files) == len(rows) == len(poses.times_ns) == 15
    pose = rigid.transform(rigid.rotation_from_quat(poses.quats_xyzw[-1]), poses.positions[-1])
    assert np.allclose(pose[:3].ravel(), rows[-1], atol=1e-5)
    placed = rigid.apply(pose, coordinates(read_points(files[-1])))
    assert np.allclose(placed, whole[-len(placed) :], atol=1e-4)


def test_a_voxel_keeps_one_point_and_prefers_a_coloured_one(rng):
    points = np.zeros(450_000, POINT)
    points["x"], points["y"] = rng.uniform(-30, 30, len(points)), rng.uniform(-1, 1, len(points))
    points["is_coloured"][-1000:] = True
    kept = np.concatenate(list(one_a_voxel(np.array_split(points, 9), 0.1)))

    def voxels(rows):
        return set(map(tuple, np.floor(coordinates(rows) / 0.1).tolist()))

    assert len(kept) == len(voxels(kept)) == 600 * 20
    assert voxels(kept[kept["is_coloured"]]) == voxels(points[-1000:])


@pytest.mark.parametrize("heading", [None, 90.0])
def test_las_has_the_coordinate_system_of_gnss_that_fixed_or_aided_the_run(run, tmp_path, heading):
    copy = shutil.copytree(run, tmp_path / "run")
    entry = {"datum": {"latitude_deg": 48.1, "longitude_deg": 11.5, "height_m": 520.0}}
    if heading:
        entry = {"frames": {"earth": entry | {"xyz_rpy": [0, 900, 0, 0, 0, heading]}}}
    summary = json.loads((run / "summary.json").read_text())
    (copy / "summary.json").write_text(json.dumps(summary | entry))
    las = mapped(copy, tmp_path / "a.las", voxel=1.0)
    x, y, z = coordinates(mapped(copy, tmp_path / "a.ply", voxel=1.0)).T
    east, north = (y - 900, -x) if heading else (x, y)
    assert np.allclose(las.x, east, atol=0.1) and np.allclose(las.y, north, atol=0.1)
    assert np.allclose(las.z, pymap3d.enu2geodetic(east, north, z, 48.1, 11.5, 520)[2], atol=1e-3)
    assert '"latitude_of_origin",48.1000' in las.header.vlrs[0].string


def test_colours_are_taken_at_the_images_time_and_not_through_furniture(run, tmp_path):
    """The scene is red near the walls and blue elsewhere. The camera is 0.6 m aside, and stamps late."""
    import cv2

    def is_wall(points):
        return (np.abs(points[:, :2]) > [9.7, 7.7]).any(axis=1)

    imu_T_camera = rigid.transform_from_xyz_rpy([0, 0.6, 0, -90, 0, -90])
    rays = np.dstack(
        [*np.meshgrid(np.arange(320) - 160, np.arange(240) - 120), np.full((240, 320), 130)]
    )
    rays = (rays / np.linalg.norm(rays, axis=2, keepdims=True)).reshape(-1, 3)
    messages, poses = [], []
    for time in np.arange(0.01, 1.5, 0.25):
        (rotation,), (position,) = HALL.motion.poses(np.array([time]))
        poses.append(pose := rigid.transform(rotation, position) @ imu_T_camera)
        origins, turned = np.tile(pose[:3, 3], (len(rays), 1)), rays @ pose[:3, :3].T
        walls = is_wall(origins + turned * HALL.scene.cast(origins, turned, 100)[:, None])
        bgr = np.where(walls[:, None], [0, 0, 255], [255, 0, 0]).astype(np.uint8)
        data = cv2.imencode(".png", bgr.reshape(240, 320, 3))[1].tobytes()
        stamp_ns = EPOCH_NS + round((time + 0.1) * 1e9)
        raw = encode_compressed(stamp_ns, "camera", "png", data)
        messages.append((stamp_ns, Topic("/cam0/compressed", COMPRESSED_IMAGE), raw))
    write_bag(tmp_path / "images.mcap", messages)
    camera = {
        "camera_model": "pinhole",
        "intrinsics": [130, 130, 160, 120],
        "resolution": [320, 240],
    }
    camera |= {"T_imu_cam": imu_T_camera.tolist(), "timeshift_cam_imu": -0.1}
    (tmp_path / "camera.yaml").write_text(yaml.safe_dump({"cam0": camera}))
    inputs = run / "in.bag", tmp_path / "images.mcap"
    options = {"colour": True, "calibration": [tmp_path / "camera.yaml"]}
    records = mapped(run, tmp_path / "a.ply", *inputs, **options)
    coloured = records[(records["red"] | records["blue"]) > 0]
    points = in_scene(HALL, run, coordinates(coloured))
    assert 0.1 < len(coloured) / len(records) < 0.4
    assert np.mean((coloured["red"] == 255) == is_wall(points)) > 0.98
    assert np.mean(coloured["blue"][is_wall(points)] > 0) < 0.01
    assert (mapped(run, tmp_path / "a.las", *inputs, **options).red // 257 == records["red"]).all()
    packed = mapped(run, tmp_path / "a.pcd", *inputs, **options)["rgb"].view("<u4")
    assert (packed >> 16 == records["red"]).all()


@pytest.mark.parametrize(
    ("encoding", "tile"),
    [
        ("rgb8", [[255, 0, 0]]),
        ("bgra8", [[0, 0, 255, 255]]),
        ("bayer_rggb8", [[255, 0], [0, 0]]),
        ("bayer_gbrg8", [[0, 0], [255, 0]]),
        ("yuv422", [[90, 81, 240, 81]]),
    ],
)
def test_red_is_red_in_each_encoding(encoding, tile):
    composer, step = Composer("cdr"), 8 * {"rgb8": 3, "bgra8": 4, "yuv422": 2}.get(encoding, 1)
    data = np.tile(np.uint8(tile), (8 // len(tile), step // len(tile[0]))).ravel()
    message = composer.make(
        "sensor_msgs/Image", composer.header(0, ""), 8, 8, encoding, 0, step, data
    )
    pixels = decode_colour(composer.serialize(message), Topic("/image", IMAGE))
    assert np.allclose(pixels[4, 4], [255, 0, 0], atol=3)


@pytest.mark.long
def test_a_following_car_leaves_no_trail_on_request(tmp_path):
    road = vehicle(seed=1, duration=8)

    class Followed:
        def cast(self, origins, directions, reach):
            times = np.arange(-2, 8, 0.01)
            path = road.motion.poses(times)[1]
            now = np.linalg.norm(path - origins.mean(axis=0), axis=1).argmin()
            place, way = path[now - 100], path[now - 99] - path[now - 100]
            turn = [0, 0, np.arctan2(way[1], way[0])]
            car = scenes.solid(scenes.BOX, [*place[:2], 0.9], [2.2, 0.9, 0.7], turn)
            return scenes.Scene(np.vstack([road.scene.solids, car])).cast(
                origins, directions, reach
            )

    run = run_of(replace(road, scene=Followed()), tmp_path)
    counts = []
    for static in False, True:
        records = mapped(run, tmp_path / "a.ply", static=static)
        # Where the car was in the first second, the LiDAR has never been before it.
        points = coordinates(records[records["time"] > EPOCH_NS / 1e9 + 1.5])
        path = road.motion.poses(np.arange(-1.5, 8, 0.02))[1]
        on_road = KDTree(path[:, :2]).query(points[:, :2], distance_upper_bound=1.3)[0] < 1.3
        is_car = on_road & (points[:, 2] > 0.25)
        counts.append([is_car.sum(), (~on_road).sum()])
    car, rest = np.divide(counts[1], counts[0])
    assert car < 0.1 and rest > 0.99


def test_bad_requests_are_refused_with_their_cause(run, tmp_path):
    out = tmp_path / "a.ply"
    write_bag(tmp_path / "other.mcap", [(EPOCH_NS, Topic("/cam0", COMPRESSED_IMAGE), b"")])
    for cause, arguments, options in (
        ("names no format", (run, tmp_path / "a.xyz"), {}),
        ("--voxel must be", (run, out), {"voxel": -1.0}),
        ("not an empty folder", (run, out), {"scans": run}),
        ("--calibration", (run, out), {"colour": True}),
        ("run's own recording", (run, out, tmp_path / "other.mcap"), {}),
    ):
        with pytest.raises(InputError, match=cause):
            mapped(*arguments, **options)
    assert not out.exists()
