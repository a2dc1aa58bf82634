"""A run goes on through steps of its sensors' clocks, and names them."""

import numpy as np
import pytest
from faults import record, same

import gptr_ros
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.types import IMU
from gptr_ros.pipeline.checks.inspection import inspect_recording
from gptr_ros.pipeline.checks.recorded import Beginning
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.sensors.imu.stream import ImuStream, encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation.scenarios import EPOCH_NS, truth_path

AT_NS = EPOCH_NS + 35 * 10**8


def imu_stepped(seconds):
    return lambda samples: samples._replace(
        times_ns=samples.times_ns + round(seconds * 1e9) * (samples.times_ns >= AT_NS)
    )


def lidar_stepped(seconds):
    """Its points have absolute times, which step with the header's."""

    def step(cloud):
        records = cloud.records.copy()
        records["timestamp"] += seconds * 1e9
        return cloud._replace(stamp_ns=cloud.stamp_ns + round(seconds * 1e9), records=records)

    return lambda clouds: [step(cloud) if cloud.stamp_ns >= AT_NS else cloud for cloud in clouds]


@pytest.mark.parametrize(("imu", "lidar"), [(0, 0.4), (-0.06, 0), (-3600, -3600)])
def test_the_estimate_is_unharmed_and_the_health_says_how_much(tmp_path, imu, lidar):
    bag = record(tmp_path / "a.mcap", imu_stepped(imu), lidar_stepped(lidar) if lidar else same)
    result = gptr_ros.run(bag)
    comparison = compare_trajectory(result.trajectory, read_poses(truth_path(bag)))
    assert comparison.rmse(aligned=True) < 0.01 and comparison.times_ns[-1] > EPOCH_NS + 5.9e9
    sizes = {name: size for name, size in (("imu", imu), ("points", lidar)) if size}
    spans = result.health["spans"]
    assert sorted(span["sensor"] for span in spans) == list(sizes)
    for span in spans:
        assert span["code"] == "clock_step" and span["start_s"] == pytest.approx(3.5, abs=0.02)
        assert f"{sizes[span['sensor']]:+.3f} s" in span["cause"]


def test_inspect_lists_a_step_and_no_pause(tmp_path):
    report = inspect_recording([record(tmp_path / "a.mcap", imu_stepped(90))], Settings(), [])
    (warning,) = report["warnings"]
    assert "/imu steps by +90.000 s" in warning["text"]


def test_an_early_step_is_not_taken_for_another_clock(tmp_path):
    """The first messages of a slow topic reach far past the step."""
    topic, times_ns = Topic("/imu", IMU), EPOCH_NS + 10**8 * np.arange(200)
    samples = imu_stepped(18)(ImuSamples(times_ns, np.zeros((200, 3)), np.ones((200, 3))))
    raws = encode_imu(samples, "imu", "cdr")
    write_bag(tmp_path / "a.mcap", zip(times_ns.tolist(), [topic] * 200, raws, strict=True))
    with Recording([tmp_path / "a.mcap"]) as recording:
        assert Beginning.of(recording, ImuStream(topic)).delay == 0
