"""MCD's calibration file and its spline."""

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from gptr_ros.errors import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files.poses import read_poses
from gptr_ros.messages.serialization import Topic
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.mcd import read_mounts
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.imu.kind import expects_cameras
from gptr_ros.sensors.uwb.kind import tag_of


@pytest.mark.real_data
def test_the_real_files_cameras_and_tags_follow_the_chosen_imu(data):
    path = data / "formats" / "calibration" / "mcd_hhs_calib.yaml"
    body = {k: np.array(v["T"]) for k, v in yaml.safe_load(path.read_text())["body"].items()}
    assert np.allclose(read_mounts(path, ["/livox/lidar"])["/livox/lidar"], body["mid70"])
    settings = Settings().changed("rig", calibration=str(path))
    rig = Rig(Selection(), settings, load_calibration(settings))
    assert len(rig.calibration.cameras) == 6 and not expects_cameras(rig)
    image = Topic("/d455t/infra1/image_rect_raw", "sensor_msgs/msg/Image")
    tag = Topic("/ltp_tag1/nlnf3", "nlink_parser/msg/LinktrackNodeframe3")
    for name in "d455b", "vn200":
        imu = Topic(f"/{name}/imu", "sensor_msgs/msg/Imu")
        rig = Rig(
            Selection({"imu": (imu,), "camera": (image,), "uwb": (tag,)}),
            rig.settings,
            rig.calibration,
        )
        imu_T_body = np.linalg.inv(body[f"{name}_imu"])
        (camera,) = (c for c in rig.calibration.cameras if c.topic == image.name)
        assert np.allclose(camera.imu_T_camera, imu_T_body @ body["d455t_infra1"])
        assert camera.time_offset == pytest.approx(-0.01032, abs=1e-5) and expects_cameras(rig)
        position = np.reshape(rig.settings.uwb.tags, (-1, 3))[tag_of(tag, rig)]
        assert np.allclose(position, (imu_T_body @ body["ltpb_tag1"])[:3, 3])
    given = settings.changed("uwb", tags=(1.0, 2.0, 3.0))
    assert Rig(Selection({"uwb": (tag,)}), given, load_calibration(given)).settings.uwb.tags == (
        1,
        2,
        3,
    )


def test_the_keys_that_release_0_1_simulated(tmp_path):
    mount = np.diag([1.0, -1, -1, 1])
    (path := tmp_path / "c.yaml").write_text(
        yaml.safe_dump({"body": {"livox_lidar": {"T": mount.tolist()}}})
    )
    assert np.allclose(read_mounts(path, ["/livox/lidar"])["/livox/lidar"], mount)
    with pytest.raises(InputError, match="no mount for /vn100/imu"):
        read_mounts(path, ["/vn100/imu"])


def test_a_spline_is_evaluated_and_not_read_as_poses(tmp_path):
    """Order 6 takes control points i² to (i + 2)² + 1/2: its kernel's mean is 2 and its variance 1/2."""
    tilt, i = Rotation.from_rotvec([0.3, 2.0, 0.1]), np.arange(40)
    quats = (tilt * Rotation.from_rotvec(np.outer(0.01 * i**2, [0, 0, 1]))).as_quat()
    quats[::3] *= -1
    rows = np.column_stack([i, 1644823132.5 + 0.025 * i, i, i**2, 0 * i, quats])
    header = "Dt: 0.025, Order: 6, Knots: 40, MinTime: 1644823132.5, MaxTime: 1644823133.475"
    options = {"fmt": ["%d"] + ["%.16f"] * 8, "delimiter": ",", "header": header, "comments": ""}
    np.savetxt(path := tmp_path / "spline.csv", rows, **options)
    poses = read_poses(path)
    at = (poses.times_ns - 1644823132_500_000_000) / 25e6 + 2
    assert (at[0], at[-1]) == (2, 36.5)
    assert np.allclose(poses.positions[:, :2], np.column_stack([at, at**2 + 0.5]))
    true = tilt * Rotation.from_rotvec(np.outer(0.01 * (at**2 + 0.5), [0, 0, 1]))
    assert (true.inv() * Rotation.from_quat(poses.quats_xyzw)).magnitude().max() < 1e-9
    for broken, cause in (np.delete(rows, 7, axis=0), "line 9"), (rows[:4], "4 control points"):
        np.savetxt(path, broken, **options)
        with pytest.raises(InputError, match=cause):
            read_poses(path)
