"""Whatever a live pipeline corrects or loses, its odometry goes on, and its result covers the whole run."""

import functools
from operator import itemgetter

import mixes
import numpy as np
import pytest
from lockstep import LockstepNode, played
from mixes import counts, merged, recorded_imu

from gptr_ros.estimation.health import Concern, HealthMonitor
from gptr_ros.estimation.odom_frame import OdomFrame
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer
from gptr_ros.pipeline.feeds import live
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.sensors.platform import Platform
from gptr_ros.simulation import motions
from gptr_ros.simulation.gnss import DATUM, recorded_fixes
from gptr_ros.simulation.scenarios import EPOCH_NS, sample_truth

DURATION = 7.0
COMPOSER = Composer("cdr")
HALL = mixes.sparse_hall(DURATION)
HALL_SETTINGS = {"lidar.mount": mixes.AT_THE_BODY}
GNSS = {"gnss.topic": "/fix", "gnss.datum": DATUM}
FLIGHT, DRIVE = mixes.flown(), motions.driven(np.random.default_rng(0), 1.0)


@functools.cache
def clouds():
    return list(HALL.clouds(COMPOSER))


def imu(motion, duration=DURATION, gyro_scale=1.0, late=0.0):
    samples = mixes.imu_samples(motion, duration)
    stamped = samples._replace(
        times_ns=samples.times_ns + round(late * 1e9), gyro=samples.gyro * gyro_scale
    )
    return delayed(recorded_imu(stamped, COMPOSER), -late)


def fixes(motion, duration=DURATION, delay=0.0):
    return delayed(recorded_fixes(mixes.fixes(motion, duration), COMPOSER), delay)


def delayed(stream, seconds):
    return [(time_ns + round(seconds * 1e9), *rest) for time_ns, *rest in stream]


def until(seconds, stream):
    return [message for message in stream if message[0] < EPOCH_NS + round(seconds * 1e9)]


def assert_steerable(node, motion, duration=DURATION):
    metres, degrees, pause = node.largest_steps(motion)
    assert metres < 0.1 and degrees < 5 and pause < 0.5
    result = node.pipeline.snapshot()()
    assert result.summary["trajectory"]["duration_s"] > 0.9 * duration
    return result


def live_error(node, motion, duration, after):
    poses = node.poses()
    poses = poses.rows(poses.times_ns > EPOCH_NS + round(after * 1e9))
    return compare_poses(poses, sample_truth(motion, duration)).rmse(aligned=False)


def codes(result):
    return [span["code"] for span in result.health["spans"]]


def test_a_gyro_in_degrees_is_corrected_beside_the_running_estimate():
    node = played(merged(clouds(), imu(HALL.motion, gyro_scale=np.degrees(1))), HALL_SETTINGS)
    result = assert_steerable(node, HALL.motion)
    assert node.pipeline.rig.settings.imu.gyro_unit == "deg/s"
    assert len(result.summary["mended"]) == 1
    assert mixes.final_error(result, HALL.motion, DURATION, aligned=True) < 0.02


def test_a_late_imu_clock_beside_gnss_keeps_the_datum():
    messages = merged(imu(DRIVE, 20, late=0.15), fixes(DRIVE, 20))
    node = LockstepNode({topic for _, topic, _ in messages})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(live, "_PAST_NS", 6 * 10**9)
        first = node.play(until(2, messages)).pipeline.snapshot()().summary["datum"]
        result = assert_steerable(node.play(mixes.since(2, messages)), DRIVE, 20)
    assert node.pipeline.rig.settings.imu.time_offset == pytest.approx(-0.15, abs=0.02)
    assert result.summary["datum"] == first and "corrected" in codes(result)


def test_a_session_that_cannot_see_back_to_the_start_is_joined_to_the_one_before(monkeypatch):
    monkeypatch.setattr(live, "_PAST_NS", 2 * 10**9)
    messages = merged(clouds(), imu(HALL.motion))
    node = LockstepNode({topic for _, topic, _ in messages}, HALL_SETTINGS)
    points = len(node.play(until(5, messages)).pipeline.snapshot()().map)
    node.pipeline.live.start_again("a test asks for it")
    result = assert_steerable(node.play(mixes.since(5, messages)), HALL.motion)
    assert mixes.final_error(result, HALL.motion, DURATION, aligned=True) < 0.02
    assert codes(result) == ["corrected"] and len(result.map) > points
    assert np.diff(result.journal.online_poses().times_ns).max() < 0.4e9
    sigmas = np.diagonal(result.trajectory.covariances(result.trajectory.knot_times_ns), 0, 1, 2)
    assert (sigmas > 0).all()


def test_a_reset_keeps_the_result_until_then():
    node = played(merged(imu(FLIGHT, 3), fixes(FLIGHT, 3)))
    node.worker.reset("a test asks for it")
    (result,) = node.pipeline.unsaved
    assert result().summary["trajectory"]["duration_s"] > 2.7
    assert node.pipeline.session is None


@pytest.mark.parametrize("dying", ["imu", "lidar"])
def test_odometry_goes_on_when_a_sensor_dies(dying):
    streams = {"imu": imu(HALL.motion), "lidar": clouds(), "gnss": fixes(HALL.motion)}
    streams[dying] = until(5, streams[dying])
    assert_steerable(played(merged(*streams.values()), HALL_SETTINGS | GNSS), HALL.motion)


@pytest.mark.parametrize(("delay", "bound"), [(0.8, 0.3), (2.0, 0.7)])
def test_late_fixes_count_at_their_own_time_and_hold_up_nothing(delay, bound):
    node = played(until(13, merged(imu(DRIVE, 13), fixes(DRIVE, 13, delay))), GNSS)
    assert counts(node.pipeline.snapshot()(), "fix")["late"] == 0
    assert live_error(node, DRIVE, 13, after=10) < bound
    sent_ns = np.array(list(map(itemgetter(0), node.sent["gptr/odometry"])))
    assert np.median(sent_ns - node.poses().times_ns) < 0.05e9
    assert node.verdicts[-1][1] == "ok"


def test_late_fixes_beside_a_lidar():
    messages = until(DURATION, merged(clouds(), imu(HALL.motion), fixes(HALL.motion, delay=1.0)))
    result = assert_steerable(played(messages, HALL_SETTINGS | GNSS), HALL.motion)
    assert counts(result, "fix")["late"] <= 5 and counts(result, "fix")["used"] > 5
    assert mixes.final_error(result, HALL.motion, DURATION, aligned=True) < 0.02


def test_a_correction_is_eased_into_odom():
    odom, after = OdomFrame(), rigid.transform_from_xyz_rpy([1, 0, 0, 0, 0, 30])
    odom.odom_T_base(np.eye(4), 0.01)
    odom.revise(after, for_good=False)
    poses = np.array([odom.odom_T_base(after, 0.01) for _ in range(200)])
    assert np.abs(np.diff(poses[:, 0, 3], prepend=0)).max() < 0.03
    np.testing.assert_allclose(poses[-1], after)


def test_health_does_not_flap():
    monitor, concern, verdicts = HealthMonitor(), Concern("outliers", "uwb", "a cause"), []
    for step in range(60):
        since = step / 10
        monitor.note(since, since + 0.1, Platform(), ())
        if step == 5 or (20 <= step < 40 and step % 3):
            monitor.add(since, since + 0.1, "degraded", concern)
        verdicts.append(monitor.current()["verdict"] == "ok")
    assert np.count_nonzero(np.diff(verdicts)) == 2 and all(verdicts[:20]) and verdicts[-1]
