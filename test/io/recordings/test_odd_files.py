"""Scans of other widths, padded clouds, capitals, late dates, and bags with a damaged stretch."""

import fuzz
import numpy as np
import pytest
from support import estimate

from gptr_ros.io.recordings.bag_writer import encoding_for, write_bag
from gptr_ros.io.recordings.kitti import read_bin_scan
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.poses import POSE_STAMPED, decode_poses, make_stamped_pose
from gptr_ros.simulation.scenarios import hall
from gptr_ros.tables.map_files import read_map
from gptr_ros.tables.point_files import coordinates, read_points


@pytest.mark.parametrize("count", [1200, 1201])
@pytest.mark.parametrize("width", [3, 4, 5])
def test_the_width_of_a_bin_scan_is_found(tmp_path, rng, width, count):
    points = rng.normal(0, [15, 15, 1], (count, 3)).astype("<f4")
    rows = np.column_stack([points, rng.uniform(0, 1, count), np.arange(count) % 32])
    rows[:, :width].astype("<f4").tofile(tmp_path / "a.bin")
    assert (coordinates(read_bin_scan(tmp_path / "a.bin")) == points).all()


@pytest.mark.parametrize(
    "data",
    [
        b"binary\n" + np.array([[1, 2, 3, 0, 7, 0, 0, 0]] * 2, "<f4").tobytes(),
        b"ascii\n" + b"1 2 3 7\n" * 2,
        b"ascii\n" + (b"1 2 3 0 0 0 0 7" + b" 0" * 12 + b" \n") * 2,
    ],
    ids=["binary", "text", "padded text"],
)
def test_pcls_padding(tmp_path, data):
    (path := tmp_path / "MAP.PCD").write_bytes(
        b"# .PCD v0.7\nVERSION 0.7\nFIELDS x y z _ intensity _\nSIZE 4 4 4 1 4 1\nTYPE F F F U F U\n"
        b"COUNT 1 1 1 4 1 12\nWIDTH 2\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS 2\nDATA " + data
    )
    assert read_points(path).tolist() == [(1, 2, 3, 7)] * 2
    assert next(read_map(path)).tolist() == [[1, 2, 3]] * 2


def test_ros1_stamps_after_2038():
    stamps, make = [2_200_000_000 * 10**9 + i for i in (5, 6)], serialization.Composer("ros1")
    poses = [make_stamped_pose(t, "map", np.zeros(3), np.eye(4)[3], make) for t in stamps]
    raws, topic = list(map(make.serialize, poses)), serialization.Topic("/a", POSE_STAMPED, "ros1")
    assert decode_poses(raws, topic).times_ns.tolist() == stamps
    assert serialization.read_header(raws[0], "ros1").stamp_ns == stamps[0]
    assert serialization.stamp_of(serialization.deserialize(raws[0], topic)) == stamps[0]


def blank(path, share, size):
    with path.open("r+b") as file:
        file.seek(int(path.stat().st_size * share))
        file.write(bytes(size))


@pytest.mark.parametrize("size", [50_000, 1_200_000])
@pytest.mark.parametrize("name", ["a.bag", "packed.bag", "a.db3", "a.mcap"])
def test_reading_goes_on_after_a_damaged_stretch(tmp_path, rng, name, size):
    path = tmp_path / name
    topic = serialization.Topic("/a", "std_msgs/msg/UInt8MultiArray", encoding_for(path))
    times = [10**9 + i * 10**7 for i in range(300)]
    write_bag(path, ((t, topic, rng.bytes(20_000)) for t in times), compressed="packed" in name)
    blank(path := path.rename(path.with_name(name.upper())), 0.4, size)
    with Recording([path]) as recording:
        found = [time_ns for time_ns, _ in recording.messages("/a")]
    assert len(set(found)) == len(found) > 120 and found[-1] == times[-1]
    lost = set(times) - set(found)
    assert lost and all(any(d.after_ns < t < d.before_ns for d in recording.damage) for t in lost)


def test_the_health_has_a_damaged_stretch(tmp_path):
    hall(seed=1, duration=2).write(bag := tmp_path / "a.bag")
    blank(bag, 0.6, 600_000)
    summary = estimate(bag, tmp_path / "out")
    spans = [s for s in summary["health"]["spans"] if s["code"] == "damaged_recording"]
    assert spans and all(0.8 < span["start_s"] < span["end_s"] < 1.7 for span in spans)
    assert summary["health"]["verdict"] == "degraded" and summary["trajectory"]["duration_s"] > 1.8
    assert set(summary["frames_on_body"]) >= {s["frame"] for s in summary["sensors"].values()}


@pytest.mark.long
def test_the_first_cases_of_the_fuzzer(tmp_path):
    assert not [found for found in fuzz.failures(range(300), tmp_path) if found[2]]
