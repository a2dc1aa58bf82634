"""`gptr_ros.run` and `gptr_ros.Pipeline`, as a user's program calls them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import estimate, rmse

import gptr_ros
from gptr_ros import EstimationError, InputError, Pipeline
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.settings import load_settings
from gptr_ros.io.recordings.playback import play
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.recorded_topics import select_recorded
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import joined
from gptr_ros.sensors.measurements import NO_ANCHOR, Frame, ImuSamples, Scan
from gptr_ros.simulation.flight import flight
from gptr_ros.simulation.scenarios import truth_path
from gptr_ros.tables.point_files import coordinates, read_points


def batches_of(path, *assignments, config=None):
    settings = load_settings(config, assignments)
    calibration = load_calibration(settings)
    with Recording([path]) as recording:
        rig = Rig(select_recorded(recording, settings, calibration), settings, calibration)
        return [batch for _, _, batch in play(recording, rig.streams)]


def add(pipeline, batch):
    if isinstance(batch, ImuSamples):
        pipeline.add_imu(batch.times_ns, gyro=batch.gyro, accel=batch.accel)
    elif isinstance(batch, Scan):
        pipeline.add_scan(batch.times_ns, points=batch.points)
    elif isinstance(batch, Frame):
        pipeline.add_image(batch.times_ns[0], batch.pixels, name=f"cam{batch.camera}")
    elif (batch.references == NO_ANCHOR).all():
        pipeline.add_ranges(batch.times_ns, anchors=batch.anchors, ranges=batch.values)
    else:
        pipeline.add_tdoas(batch.times_ns, batch.anchors, batch.references, batch.values)


def error_of(batches, truth, aligned=True, **options):
    pipeline = Pipeline(**options)
    for batch in batches:
        add(pipeline, batch)
    result = pipeline.finish()
    return compare_trajectory(result.trajectory, read_poses(truth)).rmse(aligned), result


@pytest.fixture(scope="module")
def batches(hall_bag):
    return batches_of(hall_bag)


@pytest.fixture(scope="module")
def result(hall_bag):
    return gptr_ros.run(hall_bag, ground_truth=truth_path(hall_bag))


def test_run_gives_and_saves_what_the_command_writes(result, hall_bag, tmp_path):
    summary = estimate(hall_bag, tmp_path / "command")
    result.save(tmp_path / "python")
    for name in "trajectory.tum", "online.tum", "map.ply":
        assert (tmp_path / "python" / name).read_bytes() == (
            tmp_path / "command" / name
        ).read_bytes()
    assert json.loads((tmp_path / "python" / "summary.json").read_text()) == result.summary
    assert (
        result.summary["error"] == summary["error"]
        and (tmp_path / "python" / "report.html").exists()
    )
    np.testing.assert_allclose(
        result.map, coordinates(read_points(tmp_path / "python" / "map.ply")), atol=1e-5
    )


def test_run_prints_nothing_writes_nothing_and_needs_no_ros(hall_bag, tmp_path):
    code = (
        f"import gptr_ros, sys; gptr_ros.run({str(hall_bag)!r}); assert 'rclpy' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr, list(tmp_path.iterdir())) == (
        0,
        b"",
        b"",
        [],
    )


def test_run_takes_the_options_of_the_command(hall_bag):
    settings = {"lidar": {"max_range": 30}, "trajectory.group": "se3"}
    found = gptr_ros.run(
        [hall_bag],
        config="mid360",
        settings=settings,
        ignore="/livox/imu",
        initial_pose=(1, 2, 3, 0, 0, 90),
    )
    assert found.summary["settings"]["lidar"]["max_range"] == 30 and list(
        found.summary["sensors"]
    ) == ["livox_lidar"]
    np.testing.assert_allclose(
        found.trajectory.states(found.trajectory.start_ns).position, [[1, 2, 3]], atol=1e-9
    )


def of_kind(batches, kind):
    return [batch for batch in batches if isinstance(batch, kind)]


ORDERS = {
    "as recorded": lambda batches: batches,
    "the whole IMU first": lambda b: [joined(of_kind(b, ImuSamples)), *of_kind(b, Scan)],
    "the whole IMU last": lambda b: [*of_kind(b, Scan), *of_kind(b, ImuSamples)],
    "by turns": lambda b: sorted(
        b, key=lambda batch: (batch.times_ns[0] // (2 * 10**9), type(batch) is ImuSamples)
    ),
}


@pytest.mark.parametrize("order", ORDERS)
def test_arrays_in_any_order_are_as_accurate_as_the_recording(batches, result, hall_bag, order):
    error, found = error_of(ORDERS[order](batches), truth_path(hall_bag))
    assert error < 1.2 * rmse(result.summary) + 1e-4 and set(found.summary["sensors"]) == {
        "imu",
        "lidar",
    }
    assert abs(found.trajectory.start_ns - result.trajectory.start_ns) < 1e7


def test_a_fault_in_arrays_is_corrected_and_loses_nothing(batches, result, hall_bag):
    flip = np.array([1, -1, -1])
    flipped = [
        ImuSamples(b.times_ns + 37 * 10**9, b.gyro * flip, b.accel * flip)
        if isinstance(b, ImuSamples)
        else b
        for b in batches
    ]
    error, found = error_of(flipped, truth_path(hall_bag))
    corrected = {key for entry in found.summary["mended"] for key in entry["settings"]}
    assert error < 0.005 and {"imu.time_offset", "lidar.mount"} <= corrected
    assert abs(found.trajectory.start_ns - result.trajectory.start_ns) < 2e8


def test_states_so_far_are_smoothed_behind_the_window_and_forecast_beyond_it(batches, result):
    pipeline = Pipeline()
    with pytest.raises(EstimationError, match="no estimate yet"):
        pipeline.states([result.trajectory.start_ns])
    for batch in batches[: len(batches) // 2]:
        add(pipeline, batch)
    times_ns = batch.times_ns.max() + np.array([-2_000_000_000, -120_000_000, 0, 30_000_000])
    found, final = pipeline.states(times_ns), result.trajectory.states(times_ns)
    steps, true_steps = (
        np.linalg.norm(np.diff(s.position, axis=0), axis=1) for s in (found, final)
    )
    np.testing.assert_allclose(steps, true_steps, atol=0.02)
    np.testing.assert_allclose(found.angular_velocity[:3], final.angular_velocity[:3], atol=0.1)


@pytest.mark.parametrize("two_way", [False, True])
def test_uwb_arrays(tmp_path, two_way):
    flight(1, 12, two_way=two_way).write(bag := tmp_path / "bag")
    (anchors,) = tmp_path.glob("bag_anchors.*")
    recorded = rmse(
        gptr_ros.run(bag, config="util", anchors=anchors, ground_truth=truth_path(bag)).summary,
        aligned=False,
    )
    batches = batches_of(bag, f"uwb.anchors={anchors}", config="util")
    error, _ = error_of(
        batches, truth_path(bag), aligned=False, config="util", settings={"uwb.anchors": anchors}
    )
    assert error < 1.2 * recorded + 0.005


@pytest.mark.real_data
def test_image_arrays(data):
    calibration = data / "formats" / "calibration" / "basalt" / "tumvi_512_ds_calib.json"
    folder = data / "tumvi" / "images"
    batches = batches_of(folder, f"rig.calibration={calibration}")
    error, found = error_of(
        batches[:300],
        folder / "mav0" / "mocap0" / "data.csv",
        settings={"rig.calibration": calibration},
    )
    assert error < 0.003 and found.summary["sensors"]["cam1"]["found"]["cameras"] == 2


def test_odometry_arrays_are_used(batches, hall_bag):
    truth, pipeline = read_poses(truth_path(hall_bag)), Pipeline()
    pipeline.add_odometry(truth.times_ns, position=truth.positions + 5, quat_xyzw=truth.quats_xyzw)
    for batch in batches[:50]:
        add(pipeline, batch)
    counts = pipeline.finish().summary["sensors"]["odometry"]["counts"]
    assert counts["used"] > 30 and not counts["rejected"]


TIMES, ROWS = np.arange(4) * 10**7, np.ones((4, 3))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: p.add_imu(TIMES / 1e9, gyro=ROWS, accel=ROWS), "integer nanoseconds"),
        (lambda p: p.add_imu(TIMES // 10**6, gyro=ROWS, accel=ROWS), "in nanoseconds"),
        (lambda p: p.add_imu(TIMES, gyro=ROWS.T, accel=ROWS), r"gyro must have the shape \(4, 3\)"),
        (
            lambda p: p.add_imu(TIMES, gyro=ROWS, accel=ROWS * np.nan),
            "accel is not finite in row 0",
        ),
        (lambda p: p.add_imu(TIMES, gyro=ROWS.astype(str), accel=ROWS), "gyro must hold numbers"),
        (lambda p: p.add_imu(TIMES, gyro=None, accel=ROWS), "gyro must"),
        (lambda p: [p.add_imu(TIMES, ROWS, ROWS, name=n) for n in "ab"], "takes one imu"),
        (
            lambda p: [p.add_imu(TIMES, ROWS, ROWS), p.add_scan(TIMES, ROWS, name="imu")],
            "another kind",
        ),
        (lambda p: p.add_scan(TIMES[:3], points=ROWS), "4 points and 3 times"),
        (
            lambda p: p.add_scan(TIMES, points=np.ones((4, 2))),
            r"points must have the shape \(N, 3\)",
        ),
        (lambda p: p.add_scan(TIMES * 1000, points=ROWS), "one scan at a time"),
        (lambda p: p.add_scan(TIMES, points=[[1, 2, 3], [1, 2]]), "rows differ"),
        (
            lambda p: p.add_ranges(TIMES, anchors=[0.5] * 4, ranges=ROWS[:, 0]),
            "anchors must be ids",
        ),
        (lambda p: p.add_ranges(TIMES, anchors=1, ranges=ROWS[:, 0]), "anchors' positions"),
        (lambda p: p.add_image(0, np.zeros((4, 4))), "uint8"),
        (lambda p: p.add_image(0, np.zeros((4, 4), np.uint8)), "rig.calibration"),
        (lambda p: p.add_odometry(TIMES, ROWS, np.ones((4, 4))), "unit quaternions"),
        (lambda p: p.states([0.5]), "integer nanoseconds"),
        (lambda p: Pipeline(settings={"lidar.max_rnage": 5}), "Did you mean lidar.max_range"),
        (lambda p: Pipeline(settings=["lidar.max_range=5"]), "must be a dict"),
        (lambda p: gptr_ros.run(5), "must be a path"),
        (lambda p: gptr_ros.run("nowhere.bag"), "does not exist"),
    ],
)
def test_wrong_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(Pipeline())


def test_finishing_with_nothing_says_so():
    with pytest.raises(EstimationError, match="no estimate"):
        Pipeline().finish()
