"""Topics are chosen by what their messages show, and drivers' habits are read as their source has them."""

import tracemalloc

import numpy as np
import pytest
from decoys import AHEAD, AROUND, DECOYS, SENSORS, STAMP_NS, cloud, fix, imu, laser, tf

from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings import ros1_bag
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.images import COMPRESSED_IMAGE, IMAGE
from gptr_ros.messages.point_times import PointClock
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, FrameTree, encode_transforms
from gptr_ros.nodes.frames import resolve
from gptr_ros.pipeline.checks.recorded import clock_faults
from gptr_ros.pipeline.recorded_topics import select_recorded
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import select_topics
from gptr_ros.sensors.lidar.streams.laser import LaserStream
from gptr_ros.simulation.visual import stereo

LIDAR = cloud("/points", "lidar", AROUND, "time")


@pytest.fixture
def choose(tmp_path):
    def choose(messages, settings=None):
        write_bag(tmp_path / "bag", [(STAMP_NS, *message) for message in messages])
        with Recording([tmp_path / "bag"]) as recording:
            selection = select_recorded(recording, settings or Settings(), Calibration())
        return {topic.name for topic in selection.topics} - {"/tf"}, selection.left_out

    return choose


def test_no_decoy_displaces_a_sensor_and_each_has_its_reason(choose):
    used, left_out = choose(DECOYS + SENSORS)
    assert used == {topic.name for topic, _ in SENSORS}
    assert set(left_out) == {topic.name for topic, _ in DECOYS}
    assert "map is not fixed" in left_out["/cost_cloud"]
    assert "depth camera" in left_out["/front/points"] and "filter" in left_out["/navsat/global"]


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([LIDAR, *DECOYS[:6]], {"/points"}),
        ([cloud("/points", "lidar"), laser("/scan")], {"/points"}),
        ([cloud("/points", "lidar", AROUND[:0]), LIDAR, laser("/scan")], {"/points"}),
        ([cloud("/points", "arena"), tf(("arena", "base_link")), laser("/scan")], {"/scan"}),
        ([cloud("/points_filtered", "lidar", AROUND, "ring"), *DECOYS[:6]], {"/points_filtered"}),
        ([cloud("/camera/points", "camera", AHEAD)], {"/camera/points"}),
        ([cloud("/points", "map")], {"/points"}),
        ([fix("/a/fix", status=-1), fix("/b/fix"), DECOYS[2]], {"/b/fix"}),
        ([fix("/gps/filtered")], {"/gps/filtered"}),
    ],
)
def test_the_best_that_there_is(choose, messages, expected):
    assert choose(messages)[0] == expected


def test_a_planners_clouds_are_no_last_resort(choose):
    with pytest.raises(InputError, match="/cost_cloud is left out: its frame map"):
        choose(DECOYS[:2])


def test_a_named_topic_needs_no_evidence(choose):
    settings = Settings().changed("lidar", topic="/cost_cloud")
    assert choose([DECOYS[1], LIDAR], settings)[0] == {"/cost_cloud"}


def test_a_preferred_imu_displaces_one_in_use():
    topics = [imu(name)[0] for name in ("/d435i/imu", "/vn100/imu")]
    settings = Settings().changed("rig", prefer="/vn100/imu")
    assert select_topics(topics, settings, preferred=topics[:1]).of("imu") == (topics[1],)


def test_one_transport_of_each_camera():
    raw = [Topic(f"/cam{number}/image_raw", IMAGE) for number in range(3)]
    packed = [
        Topic(f"{topic.name}/{transport}", COMPRESSED_IMAGE)
        for topic in raw
        for transport in ("compressed", "compressedDepth", "zstd")
    ]
    for offered, expected in (raw + packed, raw[:2]), (packed, packed[:6:3]):
        selection = select_topics(offered, Settings(), Calibration(tuple(stereo())))
        assert selection.topics == expected


@pytest.mark.parametrize(
    ("numbers", "time_offset", "begins"),
    [
        ({"angles": (0, 2 * np.pi), "ray_time": 0.1 / 359}, 0.0, -0.1),  # LDLidar, Leishen
        ({"angles": (0, 2 * np.pi), "ray_time": 0.1 / 359}, -0.08, -0.08),
        ({"angles": (0, 2 * np.pi)}, 0.0, 0.0),
        ({"ray_time": 0.1 / 359}, 0.0, 0.0),  # RPLIDAR
    ],
)
def test_a_laser_scan_that_is_stamped_at_its_end(numbers, time_offset, begins):
    topic, raw = laser("/scan", **numbers)
    settings = Settings().changed("lidar", time_offset=time_offset).lidar
    (rays,) = LaserStream(topic, settings).decode([raw])
    seconds = (rays.times_ns[[0, -1]] - STAMP_NS) / 1e9
    np.testing.assert_allclose(seconds, [begins, begins + 0.1], atol=1e-3)


@pytest.mark.parametrize(("delay", "offsets"), [(0.005, [-0.1]), (0.105, [])])
def test_a_cloud_that_is_recorded_before_its_points_is_stamped_at_its_end(tmp_path, delay, offsets):
    write_bag(tmp_path / "bag", [(STAMP_NS + round(delay * 1e9), *LIDAR)])
    with Recording([tmp_path / "bag"]) as recording:
        rig = Rig(select_recorded(recording, Settings(), Calibration()), Settings())
        rig.lidars[0].decode([LIDAR[1]])
        faults = clock_faults(recording, rig, FrameTree())
    assert [round(fault.changes["lidar.time_offset"], 3) for fault in faults] == offsets


@pytest.mark.parametrize("sector", [(0.04, 0.06), (0.075, 0.1), (0.17, 0.2)])
def test_a_cloud_that_is_cropped_to_a_sector_keeps_its_times(sector):
    offsets = np.rint(1e9 * np.linspace(*sector, 500))
    times_ns, _ = PointClock().times_ns(offsets, STAMP_NS)
    np.testing.assert_allclose(times_ns - STAMP_NS, offsets, atol=2)


@pytest.mark.parametrize("height", [0.0, 0.3])
def test_a_drivers_attitude_in_tf_is_no_mount(height):
    links = [
        ("imu_initial", "imu", rigid.transform_from_xyz_rpy([0, 0, 0, 10, 20, 70])),
        ("imu", "lidar", np.eye(4)),
    ]
    if height:
        links.append(("base_link", "imu_initial", rigid.transform(np.eye(3), [0, 0, height])))
    tree, raw = FrameTree(), encode_transforms(0, links, Composer("cdr"))
    tree.add(serialization.deserialize(raw, Topic("/tf", TF_MESSAGE)))
    for body in "imu", "lidar":
        frames = resolve(Settings().node, "/", tree, body)
        assert frames.base == "base_link"
        expected = rigid.transform(np.eye(3), [0, 0, -height])
        np.testing.assert_allclose(frames.body_T_base, expected, atol=1e-9)


@pytest.fixture
def large_chunks(tmp_path):
    topic, raw = Topic("/image", IMAGE, "ros1"), bytes(2 << 20)
    write_bag(tmp_path / "a.bag", [(STAMP_NS + i, topic, raw) for i in range(12)])
    return tmp_path / "a.bag"


def test_chunks_stay_packed_until_their_topic_is_wanted(large_chunks, monkeypatch):
    unpacked, seen = [], []
    monkeypatch.setattr(ros1_bag, "unpack", lambda data, _: unpacked.append(1) or data)
    with Recording([large_chunks]) as recording:
        for time_ns, raw in recording.messages("/image", lambda: len(seen) >= 9):
            seen.append((time_ns - STAMP_NS, bool(raw)))
    assert seen == [(i, i >= 9) for i in range(12)] and len(unpacked) == 3


def test_the_cache_of_chunks_is_bounded_in_bytes(large_chunks, monkeypatch):
    monkeypatch.setattr(ros1_bag, "_CACHE_BYTES", 7 << 20)
    with Recording([large_chunks]) as recording:
        tracemalloc.start()
        assert sum(1 for _ in recording.messages("/image")) == 12
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert held < 9 << 20
