"""One camera's start: its scale, EuRoC's own files, and an IMU on another clock."""

import logging
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import estimate, rmse

import gptr_ros
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.euroc import sensor_files
from gptr_ros.messages.serialization import Composer
from gptr_ros.rig.calibration_files import read_calibration
from gptr_ros.sensors.camera import front_end
from gptr_ros.simulation.scenarios import beside, save
from gptr_ros.simulation.visual import visual


def one_camera(folder, seed, duration):
    scenario = visual(seed, duration, True)
    tracker = replace(scenario.tracker, most=60, cameras=scenario.tracker.cameras[:1])
    scenario = replace(scenario, tracker=tracker)
    save(bag := folder / "bag", scenario.streams(Composer("cdr")), scenario.truth)
    tracker.write_files(bag)
    return bag, f"rig.calibration={beside(bag, 'calibration.yaml')}", "camera.most_landmarks=30"


def test_an_imu_on_another_clock_is_corrected(tmp_path):
    bag, *given = one_camera(tmp_path, 3, 6)
    summary = estimate(bag, tmp_path, *given, "imu.time_offset=0.8")
    (correction,) = summary["mended"]
    assert abs(correction["settings"]["imu.time_offset"]) < 0.008 and rmse(summary) < 0.03


def test_a_start_that_stays_open_is_adjusted_anew_and_degraded(tmp_path, monkeypatch):
    monkeypatch.setattr(front_end, "OBSERVED", 0.0)
    monkeypatch.setattr(front_end, "_LONGEST_START", 2.2)
    bag, *given = one_camera(tmp_path, 1, 3)
    summary = estimate(bag, tmp_path, *given)
    assert rmse(summary) < 0.02 and "no sure scale" in summary["health"]["spans"][0]["cause"]


def test_travel_that_never_shows_the_scale_is_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(front_end, "OBSERVED", 0.0)
    monkeypatch.setattr(front_end, "_LONGEST_START", 1.5)
    bag, *given = one_camera(tmp_path, 1, 6)
    result = gptr_ros.run(bag, settings=dict(each.split("=") for each in given))
    assert result.health["verdict"] == "failed"
    assert "without ever finding the scale" in result.health["spans"][-1]["cause"]


def test_a_scale_that_takes_an_absurd_bias_shows_in_health_and_sigma(tmp_path):
    bag, *given = one_camera(tmp_path, 1, 3)
    summary = estimate(bag, tmp_path, *given, "imu.accel_bias=0.002", "imu.accel_bias_walk=0.1")
    assert any("may be wrong" in span["cause"] for span in summary["health"]["spans"])
    found = gptr_ros.Trajectory.load(tmp_path / "trajectory.npz")
    way = np.linalg.norm(found.states([found.end_ns]).position)
    assert np.sqrt(found.covariances([found.end_ns])[0, 3, 3]) > way / 3


@pytest.mark.real_data
@pytest.mark.long
def test_euroc_with_no_option_and_half_its_images(data, tmp_path, caplog):
    source = data / "euroc-mh01"
    own, kalibr = map(
        read_calibration, (sensor_files([source]), [source / "kalibr_imucam_chain.yaml"])
    )
    assert np.allclose(own.cameras[0].imu_T_camera, kalibr.cameras[0].imu_T_camera, atol=1e-6)
    assert own.imu["accel_noise"] == 0.002
    missing = sorted(file.name for file in (source / "mav0/cam0/data").iterdir())[100:]
    shutil.copytree(source, tmp_path / "in", ignore=lambda *_: missing)
    with caplog.at_level(logging.WARNING, "gptr_ros"):
        result = gptr_ros.run(tmp_path / "in", ground_truth=source / "truth.tum")
    assert f"{len(missing)} of the" in caplog.text and missing[0] in caplog.text
    assert rmse(result.summary) < 0.015
    result.save(tmp_path / "out", report=False)
    for name in "online.tum", "trajectory.tum":
        assert read_poses(tmp_path / "out" / name).times_ns[-1] < int(missing[0][:-4])
