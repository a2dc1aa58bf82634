"""Recordings, settings and tables."""

import numpy as np
import pytest
from plyfile import PlyData, PlyElement
from pypcd4 import PointCloud
from support import assert_close

from gptr_ros import InputError
from gptr_ros.disk import Spool, replacing
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.settings import load_settings, presets, schema
from gptr_ros.io.recordings.playback import play, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.serialization import Topic
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import select_topics
from gptr_ros.simulation.scenarios import hall


def read(*paths):
    with Recording(paths) as recording:
        rig = Rig(select_topics(recording.topics.values(), Settings()), Settings())
        batches = list(play(recording, rig.streams))
        return (
            [batch for _, stream, batch in batches if stream is rig.lidars[0]],
            rig,
            static_frames(recording),
        )


@pytest.mark.parametrize("name", ["a.bag", "a.mcap", "a.db3", "a"])
def test_every_kind_of_bag(tmp_path, name):
    hall(duration=0.3, layout="ouster").write(tmp_path / name)
    scans, rig, frames = read(tmp_path / name)
    assert [len(scan.points) for scan in scans] == [20_000] * 3
    assert rig.imu.counts["messages"] == 61
    assert_close(frames.lookup("os_lidar", "os_imu")[:3, 3], [0.006253, -0.011775, -0.028535])
    assert frames.lookup("os_imu", "elsewhere") is None


@pytest.mark.real_data
def test_a_real_mcap_in_the_ros1_profile(data):
    scans, rig, _ = read(data / "formats" / "ouster_os1_ros1.mcap")
    assert [round(np.ptp(scan.times_ns) / 1e9, 1) for scan in scans] == [0.1, 0.1]
    assert rig.imu.counts["messages"] == 17


@pytest.mark.parametrize("suffix", [".pcd", ".ply"])
@pytest.mark.parametrize(
    ("names", "starts"),
    [
        (["s2", "s10"], [0, 0.1]),
        (["9.95", "10.0"], [9.95, 10]),
        (["1700000000000", "1700000000050"], [1.7e9, 1.7e9 + 0.05]),
    ],
)
def test_folders_of_scans(tmp_path, suffix, names, starts):
    for x, name in enumerate(names, 1):
        cloud = PointCloud.from_points(
            np.array([[x, 0, 0, 0], [x, 1, 0, 0.04]]), ("x", "y", "z", "time"), [np.float32] * 4
        )
        path = tmp_path / (name + suffix)
        cloud.save(path) if suffix == ".pcd" else PlyData(
            [PlyElement.describe(cloud.pc_data, "vertex")]
        ).write(path)
    scans = read(tmp_path)[0]
    assert [scan.points[0, 0] for scan in scans] == [1, 2]
    np.testing.assert_allclose(
        [scan.times_ns / 1e9 for scan in scans], np.add.outer(starts, [0, 0.04]), rtol=0, atol=1e-6
    )


def test_the_imu_beside_the_lidar_is_chosen():
    cloud, imu = "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/Imu"
    topics = [
        Topic("/camera/imu", imu),
        Topic("/os/imu", imu),
        Topic("/os/points", cloud),
        Topic("/cloud_registered", cloud),
    ]
    selection = select_topics(topics, Settings())
    assert [topic.name for topic in selection.topics] == ["/os/points", "/os/imu"]
    assert set(selection.left_out) == {"/camera/imu", "/cloud_registered"}
    assert select_topics(topics, Settings(), ignored=["os/imu"]).of("imu")[0].name == "/camera/imu"


@pytest.mark.parametrize("preset", presets())
def test_every_preset_is_valid_and_changes_something(preset):
    assert load_settings(preset) != Settings()


def test_every_setting_is_described():
    assert [key for key, field in schema() if not field.description] == []


def test_assignments_override_a_file(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "trajectory: {group: se3, knot_spacing: 1e-1}\nlidar.min_range: 2"
    )
    settings = load_settings(
        str(tmp_path / "a.yaml"), ["trajectory.group=so3xr3", "lidar.mount=[0, 0, 1, 0, 0, 90]"]
    )
    assert (settings.trajectory.group, settings.trajectory.knot_spacing) == ("so3xr3", 0.1)
    assert (settings.lidar.min_range, settings.lidar.mount) == (2, (0, 0, 1, 0, 0, 90))


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("trajectory.knot_spaceing=1", "Did you mean trajectory.knot_spacing"),
        ("group=se3", "Did you mean trajectory.group"),
        ("trajectory.group=so2", "'so3xr3' or 'se3'"),
        ("trajectory.knot_spacing=nan", "finite"),
        ("lidar.mount=1,2,3", "six numbers"),
        ("se3", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_names_its_cause(assignment, cause):
    with pytest.raises(InputError, match=cause):
        load_settings(None, [assignment])


TUM = "1403715524.907143168 1.5 2 3 0 0 0.6 0.8\n1403715525.5 4 5 6 0 0 0 1\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TUM, "utf-8"),
        ("# t x y z qx qy qz qw\n" + TUM.replace("\n", "\r\n"), "utf-16"),
        (
            "Flight 3\n\nt;x;y;z;qx;qy;qz;qw\n" + TUM.replace(" ", ";").replace(".", ","),
            "utf-8-sig",
        ),
        (
            "num,t,x,y,z,qx,qy,qz,qw\n"
            + "".join(f"7,{row.replace(' ', ',')}\n" for row in TUM.splitlines()),
            "utf-8",
        ),
        (
            "#timestamp [ns],x,y,z,q_RS_w [],qx,qy,qz\n"
            "1403715524907143168,1.5,2,3,0.8,0,0,0.6\n1403715525500000000,4,5,6,1,0,0,0",
            "utf-8",
        ),
    ],
)
def test_truth_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "truth").write_bytes(text.encode(encoding))
    poses = read_poses(tmp_path / "truth")
    assert poses.times_ns.tolist() == [1403715524907143168, 1403715525500000000]
    assert_close(np.hstack(poses[1:]), [[1.5, 2, 3, 0, 0, 0.6, 0.8], [4, 5, 6, 0, 0, 0, 1]])


def test_a_bad_row_is_named(tmp_path):
    (tmp_path / "truth").write_text(TUM + "3 4 five\n")
    with pytest.raises(InputError, match="line 3"):
        read_poses(tmp_path / "truth")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "a") as file:
        file.write(b"half")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_spool_keeps_its_newest_records(monkeypatch):
    monkeypatch.setattr(Spool, "_SEGMENT_BYTES", 100)
    spool = Spool(limit=3)
    for i in range(10):
        spool.append([np.full((2, 5), i), np.zeros(0)])
    assert [record.read()[0].tolist() for record in spool.records] == [
        [[i] * 5] * 2 for i in (7, 8, 9)
    ]


def test_named_columns_of_poses_may_stand_in_any_order(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "QW;z;;Time [s];qx;y;qy;x;qz\n1;3;;5,5;0;2;0;1;0\n0;3;;6;1;2;0;4;0\n"
    )
    poses = read_poses(path)
    assert poses.times_ns.tolist() == [5_500_000_000, 6_000_000_000]
    assert np.hstack(poses[1:]).tolist() == [[1, 2, 3, 0, 0, 0, 1], [4, 2, 3, 1, 0, 0, 0]]
    path.write_text("1 0 0 0 1 4 5 6\n2 0 0 0 1 4 5 6\n")
    with pytest.raises(InputError, match="Name its columns"):
        read_poses(path)


def test_a_calibration_in_capitals(tmp_path):
    from gptr_ros.rig.calibration_files import read_calibration

    (path := tmp_path / "a.yaml").write_text(
        "CAM0:\n  CAMERA_MODEL: ' DS'\n  INTRINSICS: [-0.2, 0.6, 160, 160, 255, 256]\n"
        "  RESOLUTION: [512, 512]\n  TIMESHIFT_CAM_IMU: 0.25\n"
    )
    (camera,) = read_calibration([path]).cameras
    assert (camera.model.kind, camera.time_offset) == ("ds", 0.25)
