"""Cameras in the window: with known landmarks and without, simulated and real."""

from dataclasses import replace

import euroc_tracks
import numpy as np
import pytest
from support import estimate, gptr, rmse

from gptr_ros import Trajectory
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer
from gptr_ros.rig.calibration import Camera
from gptr_ros.simulation.corridor import without
from gptr_ros.simulation.motions import Motion, after_rest
from gptr_ros.simulation.scenarios import beside, save
from gptr_ros.simulation.visual import FISHEYE, board, visual


def tracked(scenario, count=2, **changes):
    changes.setdefault("cameras", scenario.tracker.cameras[:count])
    return replace(scenario, tracker=replace(scenario.tracker, most=80, **changes))


def run(scenario, folder, *assignments, told=None, dropout=(0, 0), **options):
    imu, features, truth = scenario.streams(Composer("cdr"))
    save(bag := folder / "bag", [imu, without(features, *dropout), truth], scenario.truth)
    (told or scenario).tracker.write_files(bag)
    given = f"rig.calibration={beside(bag, 'calibration.yaml')}", "camera.most_landmarks=40"
    return estimate(bag, folder, *given, *assignments, **options)


@pytest.mark.parametrize(
    ("count", "moving", "limit"), [(2, True, 0.01), (1, True, 0.04), (1, False, 0.04)]
)
def test_odometry_outlasts_wrong_tracks_and_darkness(tmp_path, count, moving, limit):
    summary = run(tracked(visual(7, 7, moving), count), tmp_path, dropout=(4, 5))
    counts = summary["sensors"]["feature_tracker_feature"]["counts"]
    assert rmse(summary) < limit and 0.02 < counts["rejected"] / counts["used"] < 0.1


def test_one_camera_outlasts_standing_still_and_pure_rotation(tmp_path):
    scenario = visual(8, 11)
    swung = scenario.motion.poses
    motion = Motion(
        lambda t: (swung(after_rest(t, 3, 1) + 2)[0], swung(after_rest(t, 6, 1) + 2)[1])
    )
    summary = run(tracked(replace(scenario, motion=motion), 1), tmp_path)
    assert rmse(summary) < 0.04 and rmse(summary, "online") < 0.08


def test_cameras_out_of_step_with_rolling_shutters(tmp_path):
    summary = run(
        tracked(visual(9, 4, True), lag=0.017, readout=0.03), tmp_path, "camera.readout=0.03"
    )
    assert (
        rmse(summary) < 0.006
        and summary["sensors"]["feature_tracker_feature"]["found"]["noise_px"] < 0.65
    )


def test_a_rolling_shutter_that_is_not_stated_is_estimated(tmp_path):
    summary = run(tracked(visual(9, 4, True), 1, readout=0.03), tmp_path)
    found = summary["parameters"]["cam0_readout"]
    assert abs(found["value"][0] - 0.03) < min(4 * found["sigma"][0], 0.002)
    assert rmse(summary) < 0.02


def test_one_camera_keeps_its_place_through_a_long_turn_on_the_spot(tmp_path):
    scenario = visual(8, 13)
    swung = scenario.motion.poses

    def poses(times):
        turning = after_rest(times, 3, 1)
        rotations, positions = swung(times - turning + 2)
        return rigid.rotation_from_vector(np.outer(turning, [0, 0, 0.6])) @ rotations, positions

    summary = run(tracked(replace(scenario, motion=Motion(poses)), 1), tmp_path)
    assert rmse(summary) < 0.02 and summary["health"]["verdict"] == "ok"


def test_mounts_and_the_time_offset_are_refined(tmp_path):
    told = tracked(board(1, 6), noise=0.3)
    slip = rigid.transform_from_xyz_rpy([0.01, -0.01, 0.01, 1, -1, 0.5])
    true = tuple(
        replace(c, imu_T_camera=slip @ c.imu_T_camera, time_offset=0.012)
        for c in told.tracker.cameras
    )
    found = run(tracked(told, cameras=true), tmp_path, "camera.refine=true", told=told)[
        "parameters"
    ]
    assert abs(found["cam0_time_offset"]["value"][0] - 0.012) < 5e-4
    errors, sigmas = (
        found["cam1_shift"]["value"] - true[1].imu_T_camera[:3, 3],
        np.array(found["cam1_shift"]["sigma"]),
    )
    assert (np.abs(errors) < 4 * sigmas).all() and sigmas.max() < 0.005


def test_known_landmarks_give_their_frame_with_honest_covariances(tmp_path):
    ratios = []
    for seed in range(6):
        (folder := tmp_path / str(seed)).mkdir()
        scenario = tracked(board(seed, 2), 1)
        summary = run(scenario, folder, f"camera.landmarks={folder / 'bag_landmarks.csv'}")
        assert rmse(summary, aligned=False) < 0.002
        found, truth = (
            Trajectory.load(folder / "trajectory.npz"),
            scenario.truth.rows(slice(20, 190, 12)),
        )
        errors = found.states(truth.times_ns).position - truth.positions
        ratios.append(
            errors
            / np.sqrt(np.diagonal(found.covariances(truth.times_ns), axis1=1, axis2=2)[:, 3:6])
        )
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 1.5


def test_stereo_needs_no_imu_and_what_is_missing_is_named(tmp_path):
    scenario = tracked(visual(3, 3, True))
    assert rmse(run(scenario, tmp_path, ignored=["/imu0"])) < 0.03
    command = "run", tmp_path / "bag", "--out", tmp_path
    assert "/feature_tracker/feature is left out: a camera needs its lens" in gptr(*command).stderr
    replace(scenario.tracker, cameras=(Camera(FISHEYE),)).write_files(tmp_path / "bag")
    assert (
        "`gptr calibrate` finds them"
        in gptr(*command, "--calibration", tmp_path / "bag_calibration.yaml").stderr
    )


@pytest.mark.long
@pytest.mark.real_data
@pytest.mark.parametrize(
    ("part", "given", "ignored", "limit"),
    [
        ("corners", "camera.landmarks={}/landmarks.csv", [], 0.003),
        ("images", "camera.target=", [], 0.03),
        ("images", "camera.target={}/aprilgrid_6x6.json", ["/cam1/image_raw"], 0.003),
    ],
)
def test_tum_vi(data, tmp_path, part, given, ignored, limit):
    folder, calibration = (
        data / "tumvi",
        data / "formats" / "calibration" / "basalt" / "tumvi_512_ds_calib.json",
    )
    truth = str(folder / part / "mav0" / "mocap0" / "data.csv")
    summary = estimate(
        folder / part,
        tmp_path,
        f"rig.calibration={calibration}",
        given.format(folder),
        ignored=ignored,
        ground_truth=truth,
    )
    assert rmse(summary) < limit
    assert ("world_turn_and_shift" in summary["parameters"]) == (limit < 0.01)


@pytest.mark.real_data
def test_a_real_imu_with_simulated_tracks(data, tmp_path):
    calibration, truth = euroc_tracks.write(data, tmp_path / "mav0", duration=12)
    assert (
        rmse(
            estimate(tmp_path, tmp_path, f"rig.calibration={calibration}", ground_truth=str(truth))
        )
        < 0.02
    )
