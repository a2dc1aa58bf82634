"""`gptr calibrate`, on simulated rigs and on TUM-VI."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import assert_close, gptr

from gptr_ros import EstimationError, InputError
from gptr_ros.calibration.start import Corners
from gptr_ros.cli.calibrate import Request, calibrate
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import CameraModel
from gptr_ros.io.files.settings import load_settings
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.calibration import Evidence, gather, solve_calibration
from gptr_ros.rig.calibration import Calibration, Camera
from gptr_ros.rig.calibration_files import read_calibration
from gptr_ros.simulation.motions import Motion, euler
from gptr_ros.simulation.scenarios import EPOCH_NS, beside
from gptr_ros.simulation.visual import FISHEYE, board, stereo


def rig(seed=0, duration=8, offset=0.0, count=1, **tracker):
    scenario = board(seed, duration)
    cameras = tuple(
        replace(camera, time_offset=offset) for camera in scenario.tracker.cameras[:count]
    )
    return replace(scenario, tracker=replace(scenario.tracker, cameras=cameras, **tracker))


def evidence_of(scenario, model=FISHEYE):
    """One camera's, with no guess of its mount."""
    tracks = list(scenario.tracker.tracks(scenario.motion, scenario.duration, scenario.seed))
    times = np.concatenate([np.full(len(t.ids), (t.stamp_ns - EPOCH_NS) / 1e9) for t in tracks])
    points = scenario.tracker.points[np.concatenate([t.ids for t in tracks])]
    corners = Corners(times, points, np.concatenate([t.pixels for t in tracks]))
    return Evidence(Calibration((Camera(model),)), ["cam0"], [corners], scenario.inertial())


def solved(evidence, *assignments):
    outcome = solve_calibration(evidence, load_settings(None, assignments))
    return outcome, outcome.calibration(evidence.calibration)


def errors_of(found, true):
    turn = rigid.vector_from_rotation(true.imu_T_camera[:3, :3].T @ found.imu_T_camera[:3, :3])
    return np.r_[
        turn, (found.imu_T_camera - true.imu_T_camera)[:3, 3], found.time_offset - true.time_offset
    ]


def test_errors_agree_with_their_sigmas(rng):
    ratios = []
    for seed in range(20):
        scenario = rig(seed, 6, offset=rng.uniform(-0.1, 0.1))
        outcome, found = solved(evidence_of(scenario))
        sigmas = np.concatenate(
            [outcome.sigma(p) for p in outcome.batch.cameras["cam0"].view.parameters[:3]]
        )
        errors = errors_of(found.cameras[0], scenario.tracker.cameras[0])
        assert abs(errors[-1]) < 2e-4 and not outcome.fault()
        ratios.append(errors / sigmas)
    spread = [np.sqrt(np.mean(part**2)) for part in np.split(np.array(ratios), [3, 6], axis=1)]
    assert min(spread) > 0.6 and max(spread) < 1.4, spread


def test_intrinsics_and_the_imus_scale_on_request(rng):
    scenario = rig(1, 15)
    evidence = evidence_of(
        scenario, FISHEYE.with_intrinsics(FISHEYE.intrinsics + np.array([2, 2, -2, 2, 0, 0]))
    )
    gyro, accel = (
        np.eye(3) + rng.normal(0, 0.01, (3, 3)),
        np.eye(3) + np.tril(rng.normal(0, 0.004, (3, 3))),
    )
    read = evidence.imu._replace(
        gyro=evidence.imu.gyro @ np.linalg.inv(gyro).T,
        accel=evidence.imu.accel @ np.linalg.inv(accel).T,
    )
    outcome, found = solved(
        replace(evidence, imu=read), "calibration.intrinsics=true", "calibration.imu_scale=true"
    )
    rays = np.array([[0, 0, 1], [0.5, 0.3, 1], [-0.6, 0.2, 1.0]])
    assert np.abs(found.cameras[0].model.project(rays) - FISHEYE.project(rays)).max() < 0.3
    assert_close(found.imu_scale, [gyro, accel], 0.003)
    assert not outcome.fault()


def test_a_rolling_shutter():
    scenario = rig(2, readout=0.03)
    errors = errors_of(
        solved(evidence_of(scenario), "camera.readout=0.03")[1].cameras[0],
        scenario.tracker.cameras[0],
    )
    assert np.abs(errors[:6]).max() < 0.002 and abs(errors[6]) < 2e-4


def test_each_fault_is_named(caplog):
    scenario = rig(3)
    good, place = evidence_of(scenario), np.array([-0.7, -0.33, 0.33])
    (corners,) = good.corners
    degrees = replace(good, imu=good.imu._replace(gyro=np.degrees(good.imu.gyro)))

    def turning(*amplitudes):
        motion = Motion(
            lambda t: (
                euler(np.outer(np.sin(3 * t), amplitudes)),
                place + np.outer(np.sin(2 * t), [0.1] * 3),
            )
        )
        return evidence_of(replace(scenario, motion=motion))

    for evidence, cause, *assignments in (
        (turning(0, 0, 0), "too little motion.*hardly turns"),
        (turning(0, 0, 0.4), "too little motion.*one axis"),
        (
            replace(good, corners=[corners._replace(points=corners.points / 1.1)]),
            r"size is wrong.* 1\.(09|10)\d times",
        ),
        (degrees, "wrong unit.*deg/s", "imu.gyro_unit=rad/s"),
        (replace(good, corners=[corners._replace(times=corners.times + 37)]), "one clock"),
        (replace(good, imu=good.imu._replace(gyro=good.imu.gyro * [1, 1, -1])), "left-handed"),
    ):
        with pytest.raises(InputError, match=cause):
            solved(evidence, *assignments)
    assert (
        np.abs(errors_of(solved(degrees)[1].cameras[0], scenario.tracker.cameras[0])).max() < 0.002
    )
    assert "taken to be deg/s" in caplog.text


def test_what_the_recording_cannot_fix_is_not_written(tmp_path):
    """The target fills a small part of the image, which says little of the lens."""
    lens = CameraModel("equidistant", np.array([191, 191, 255, 257, 0, 0, 0, 0.0]), 512, 512)
    scenario = rig(4, 4)
    scenario = replace(scenario, tracker=replace(scenario.tracker, cameras=stereo(lens)[:1]))
    far = Motion(
        lambda t: (
            euler(0.12 * np.sin(np.outer(t, [3, 4, 5]))),
            np.outer(np.sin(3 * t), [0.3] * 3) - [1.5, 0.3, -0.3],
        )
    )
    replace(scenario, motion=far).write(bag := tmp_path / "bag")
    files = (
        f"rig.calibration={beside(bag, 'calibration.yaml')}",
        f"camera.landmarks={beside(bag, 'landmarks.csv')}",
    )
    with pytest.raises(EstimationError, match=r"does not fix.*cam0_intrinsics"):
        calibrate(
            Request([bag], tmp_path, load_settings(None, [*files, "calibration.intrinsics=true"]))
        )
    assert not (tmp_path / "camchain-imucam.yaml").exists()
    assert "not fixed by the recording" in (tmp_path / "report.html").read_text()


def test_from_a_bag_as_a_user_would(tmp_path):
    scenario = rig(5, offset=-0.03, count=2)
    scenario.write(bag := tmp_path / "waved.bag")
    replace(scenario.tracker, cameras=(Camera(FISHEYE),) * 2).write_files(bag)
    options = (
        "--calibration",
        beside(bag, "calibration.yaml"),
        "--landmarks",
        beside(bag, "landmarks.csv"),
    )
    done = gptr("calibrate", bag, *options, "--ground-truth", "/ground_truth", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    found = read_calibration([tmp_path / "camchain-imucam.yaml"])
    for camera, true in zip(found.cameras, scenario.tracker.cameras, strict=True):
        assert np.abs(errors_of(camera, true)).max() < 0.002
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["error"]["final"]["position_rmse_unaligned_m"] < 0.002
    assert (
        0.009
        < summary["cameras"]["cam0"]["corners_rejected"]
        / summary["cameras"]["cam0"]["corners_used"]
        < 0.013
    )
    assert "camchain-imucam.yaml" in load_settings(str(tmp_path / "preset.yaml")).rig.calibration
    refused = gptr("calibrate", bag, *options[:2], "--intrinsics", "--out", tmp_path)
    assert "Give --target" in refused.stderr


@pytest.mark.long
@pytest.mark.real_data
@pytest.mark.parametrize(
    ("part", "rmse", "millimetres"), [("corners", 0.78e-3, 2), ("images", 1.2e-3, 3)]
)
def test_table_i(data, tmp_path, part, rmse, millimetres):
    done = gptr("reproduce", "calibration", data / "tumvi" / part, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["error"]["final"]["position_rmse_aligned_m"] < rmse
    for camera in summary["against_table_i"].values():
        assert camera["mm"] < millimetres and (part == "images" or camera["degrees"] < 0.1)


@pytest.mark.real_data
@pytest.mark.long
def test_shifted_stamps_on_tum_vi(data):
    folder = data / "tumvi"
    files = (
        f"rig.calibration={folder / 'initial_calibration.json'}",
        f"camera.landmarks={folder / 'landmarks.csv'}",
    )
    with Recording([folder / "corners"]) as recording:
        evidence = gather(recording, load_settings(None, files))
    for shift in -0.1, 0.037:
        shifted = replace(
            evidence, corners=[c._replace(times=c.times + shift) for c in evidence.corners]
        )
        assert all(abs(camera.time_offset + shift) < 2e-4 for camera in solved(shifted)[1].cameras)
