"""`gptr calibrate` with no target, on simulated rigs."""

import json
from dataclasses import replace

import mixes
import numpy as np
import pytest
from urdf_parser_py.urdf import URDF

import gptr_ros
from gptr_ros.cli.calibrate import Request
from gptr_ros.cli.calibrate_rig import calibrate
from gptr_ros.extension import Parameter, check_jacobians, state
from gptr_ros.factors.mounted import Mount, Mounted
from gptr_ros.factors.surveyed_range import SurveyedRange
from gptr_ros.factors.velocity import Velocity
from gptr_ros.geometry import rigid
from gptr_ros.io.files.calibration_outputs import write_camchain
from gptr_ros.io.files.settings import settings_from
from gptr_ros.messages.odometry import ODOMETRY, encode_odometry
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.rig.calibration import Calibration
from gptr_ros.sensors.uwb.anchors import read_anchors
from gptr_ros.simulation import motions
from gptr_ros.simulation.aiding import Aid, recorded_readings
from gptr_ros.simulation.flight import ANCHORS, anchors_path, flight
from gptr_ros.simulation.gnss import recorded_fixes
from gptr_ros.simulation.layouts import LAYOUTS
from gptr_ros.simulation.scenarios import hall, recorded
from gptr_ros.simulation.visual import visual
from gptr_ros.tables.text import write_points

COMPOSER = Composer("cdr")
MOUNT = [0.12, -0.07, 0.2, 160.0, -35.0, 100.0]
POSE = rigid.transform_from_xyz_rpy(MOUNT)


def calibrated(folder, streams, settings=None, survey=False, report=False):
    request = Request(
        [mixes.bag_of(folder, COMPOSER, *streams)],
        folder / "out",
        settings_from(None, settings),
        None,
        report,
    )
    calibrate(request, (), survey)
    return json.loads((folder / "out/summary.json").read_text())


def imu(motion, duration, offset=0.0, seed=0):
    """Its clock is ahead by the offset, which must then be added to the others' stamps."""
    samples = mixes.imu_samples(motion, duration, seed)
    return mixes.recorded_imu(
        samples._replace(times_ns=samples.times_ns + round(offset * 1e9)), COMPOSER
    )


def errors_of(mount, pose, offset):
    """Of the turn in degrees, the shift and the offset; and the same in σ."""
    found = rigid.transform_from_xyz_rpy([*mount["xyz"], *mount["rpy_deg"]])
    turn = np.degrees(rigid.vector_from_rotation(found[:3, :3] @ pose[:3, :3].T))
    errors = np.concatenate([turn, found[:3, 3] - pose[:3, 3], [mount["time_offset_s"] - offset]])
    return errors, errors / [*mount["sigma_deg"], *mount["xyz_sigma"], mount["time_offset_s_sigma"]]


def assert_within(mount, pose, offset, degrees, metres, seconds):
    errors, ratios = errors_of(mount, pose, offset)
    assert np.linalg.norm(errors[:3]) < degrees and np.linalg.norm(errors[3:6]) < metres
    assert abs(errors[6]) < seconds and np.abs(ratios).max() < 4 and not mount["unobservable"]


def lidar_rig(seed, duration):
    scenario = hall(seed, duration)
    layout = replace(LAYOUTS["livox"], imu_t_lidar=(0, 0, 0))
    own = replace(
        scenario, motion=scenario.motion.mounted(POSE[:3, :3], POSE[:3, 3]), layout=layout
    )
    return [own.clouds(COMPOSER), imu(scenario.motion, duration, 0.035, seed)]


def aided_rig(seed, duration=12.0):
    motion = motions.swung_by_hand(np.random.default_rng(seed), 0.0)
    aid = Aid(
        motion, duration, rate=30, mount=MOUNT, frame=[3, 1, 0, 20, 0, 70], outliers=0.02, seed=seed
    )
    return [
        imu(motion, duration, -0.08, seed),
        recorded_readings(
            aid.poses(0.005, 0.005), "/mocap", "geometry_msgs/PoseWithCovarianceStamped", COMPOSER
        ),
        recorded_readings(
            aid.velocities(0.02),
            "/dvl",
            "geometry_msgs/TwistWithCovarianceStamped",
            COMPOSER,
            "dvl",
        ),
    ]


def flight_among_anchors(seed, duration=70.0):
    motion, rng = mixes.flown(seed), np.random.default_rng(seed)
    ranges = mixes.ranges(motion, duration)
    exact = np.linalg.norm(
        motion.poses((ranges.times_ns - ranges.times_ns[0]) / 1e9 + 1 / 160)[1]
        - ANCHORS[ranges.anchors],
        axis=1,
    )
    values = (
        exact
        + rng.normal(0, 0.05, len(exact))
        + (rng.random(len(exact)) < 0.03) * rng.uniform(0.5, 3, len(exact))
    )
    return [
        imu(motion, duration, seed=seed),
        mixes.recorded_ranges(ranges._replace(values=values), COMPOSER),
    ]


def test_a_lidar_under_any_mount_and_its_files(tmp_path):
    summary = calibrated(tmp_path, lidar_rig(1, 8.0), report=True)
    (mount,) = summary["mounts"].values()
    assert_within(mount, POSE, 0.035, 0.1, 0.005, 5e-4)
    assert mount["residual_sigmas"]["before"] > 10 * mount["residual_sigmas"]["after"]
    (joint,) = URDF.from_xml_string((tmp_path / "out/rig.urdf").read_bytes()).joints
    assert (joint.type, joint.parent, joint.child) == ("fixed", "body", "livox_frame")
    np.testing.assert_allclose(
        [*joint.origin.xyz, *np.degrees(joint.origin.rpy)], mount["xyz_rpy"], atol=1e-6
    )
    settings = settings_from(tmp_path / "out/rig.yaml", None).lidar
    assert (*settings.mount, settings.time_offset) == pytest.approx(
        (*mount["xyz_rpy"], mount["time_offset_s"]), abs=1e-6
    )
    assert "Residuals before and after" in (tmp_path / "out/report.html").read_text()


AIDED = {"pose.topic": "/mocap", "velocity.topic": "/dvl"}


@pytest.mark.long
def test_poses_and_velocities_and_then_a_run_with_the_result(tmp_path):
    mounts = calibrated(tmp_path, aided_rig(0), AIDED)["mounts"]
    assert_within(mounts["mocap"], POSE, -0.08, 0.15, 0.005, 1e-3)
    assert_within(mounts["dvl"], POSE, -0.08, 0.6, 0.01, 5e-3)
    assert (
        gptr_ros.run(tmp_path / "input", config=tmp_path / "out/rig.yaml").health["verdict"] == "ok"
    )


@pytest.mark.long
def test_the_sigmas_hold_by_monte_carlo(tmp_path):
    ratios = []
    for seed in range(12):
        (folder := tmp_path / str(seed)).mkdir()
        ratios += [
            errors_of(m, POSE, -0.08)[1]
            for m in calibrated(folder, aided_rig(seed, 8.0), AIDED)["mounts"].values()
        ]
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def test_on_a_car_the_antennas_height_is_named_and_kept(tmp_path):
    motion = mixes.rolled()
    fixes = recorded_fixes(mixes.fixes(motion, 25, antenna=(-0.5, 0.3, 1.0), sigma=0.01), COMPOSER)
    mount = calibrated(tmp_path, [imu(motion, 25), fixes], {"gnss.antenna": [0, 0, 0.8]})["mounts"][
        "fix"
    ]
    (sentence,) = mount["unobservable"]
    assert "height" in sentence and "pitching" in sentence
    np.testing.assert_allclose(mount["xyz"], [-0.5, 0.3, 0.8], atol=0.04)
    assert mount["xyz_sigma"][2] > 0.2 > 0.05 > max(mount["xyz_sigma"][:2])


def test_anchors_from_nothing_are_level(tmp_path):
    calibrated(tmp_path, flight_among_anchors(0, 45.0), {"uwb.topic": "/uwb"}, survey=True)
    found = read_anchors(tmp_path / "out/anchors.csv").positions
    fit = rigid.align(found, ANCHORS)
    assert np.sqrt(np.mean(np.sum((rigid.apply(fit, found) - ANCHORS) ** 2, axis=1))) < 0.1
    assert fit[2, 2] > np.cos(np.radians(2))


def camera_rig(folder, seed, duration):
    scenario = visual(seed, duration)
    camera = replace(scenario.tracker.cameras[0], imu_T_camera=POSE)
    write_camchain(folder / "lens.yaml", Calibration(cameras=(replace(camera, imu_T_camera=None),)))
    tracks = replace(scenario.tracker, cameras=(camera,)).recorded(
        scenario.motion, duration, seed, COMPOSER
    )
    return [imu(scenario.motion, duration, 0.04, seed), tracks], {
        "rig.calibration": str(folder / "lens.yaml")
    }


@pytest.mark.long
def test_a_camera_with_no_target(tmp_path):
    assert_within(
        calibrated(tmp_path, *camera_rig(tmp_path, 0, 25.0))["mounts"]["cam0"],
        POSE,
        0.04,
        0.3,
        0.02,
        1e-3,
    )


def test_wheels_get_their_scale_beside_poses(tmp_path):
    motion, mount = mixes.rolled(), [0.3, -0.1, 0, 0, 0, 90]
    wheels, topic = mixes.odometry(motion, 15, mount=mount), Topic("/odom", ODOMETRY, "cdr")
    states = state.at_rest(len(wheels.times_ns))
    states[:, :3], states[:, 3] = (
        rigid.rotation_from_quat(wheels.arrays["quat_xyzw"]),
        wheels.arrays["position"],
    )
    raws = encode_odometry(
        wheels.times_ns.tolist(),
        ("odom", "base"),
        states,
        np.zeros((len(states), 18, 18)),
        COMPOSER,
    )
    poses = recorded_readings(
        Aid(motion, 15, rate=20).poses(0.003, 0.003),
        "/mocap",
        "geometry_msgs/PoseStamped",
        COMPOSER,
    )
    summary = calibrated(
        tmp_path,
        [imu(motion, 15), poses, recorded(topic, wheels.times_ns, raws)],
        {"pose.topic": "/mocap"},
    )
    found = summary["mounts"]["odom"]
    np.testing.assert_allclose(found["xyz"], mount[:3], atol=0.03)
    np.testing.assert_allclose(found["rpy_deg"], mount[3:], atol=2)
    assert settings_from(tmp_path / "out/rig.yaml", None).odometry.scale == pytest.approx(
        1 / 1.01, abs=0.005
    )


@pytest.mark.long
def test_a_rough_file_is_refined_for_tdoa(tmp_path):
    flight(seed=1, duration=30).write(bag := tmp_path / "flight.bag")
    true = read_anchors(anchors_path(bag)).positions
    write_points(
        tmp_path / "rough.csv", true + np.random.default_rng(0).normal(0, 0.25, true.shape)
    )
    settings = settings_from("util", {"uwb.anchors": str(tmp_path / "rough.csv")})
    calibrate(Request([bag], tmp_path / "out", settings, None, False), (), True)
    found = read_anchors(tmp_path / "out/anchors.csv").positions
    assert (
        np.sqrt(np.mean(np.sum((rigid.apply(rigid.align(found, true), found) - true) ** 2, axis=1)))
        < 0.2
    )


@pytest.mark.parametrize("reference", [-1, 2])
def test_the_jacobians_of_a_mounted_range_to_surveyed_anchors(reference):
    rng, times = np.random.default_rng(0), np.arange(5.0)
    links = np.column_stack([[0, 1, 0, 1, 0], np.full(5, reference)])
    places, offset = Parameter("anchors", rng.normal(0, 3, 9), 1), Parameter("offset", 0.1, 1)
    mount = Mount(
        Parameter("turn", [0.1, 0.2, 0.3], 1),
        Parameter("shift", MOUNT[:3], 1),
        Parameter("clock", 0.02, 0),
        POSE[:3, :3],
    )
    for factor in (
        SurveyedRange(
            times, np.ones(5), 0.1, links, places, offset, Parameter("delays", np.zeros(3), 1)
        ),
        Velocity(times, np.ones((5, 3))),
    ):
        assert check_jacobians(Mounted(factor, mount, 0.02, 0.5)) < 1e-5
