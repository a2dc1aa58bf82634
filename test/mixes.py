"""Simulated sensors to mix on one motion, the ways to feed them, and the error of the result."""

import heapq
from dataclasses import replace
from operator import itemgetter

import numpy as np

import gptr_ros
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.types import IMU
from gptr_ros.pipeline.session import Host
from gptr_ros.report.accuracy import compare_poses, compare_trajectory
from gptr_ros.rig.selection import select_topics
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import NO_ANCHOR, ImuSamples, Ranges
from gptr_ros.sensors.uwb.stream import NO_TAG, RANGE, encode_standard
from gptr_ros.simulation import motions
from gptr_ros.simulation.aiding import Aid
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.simulation.gnss import fixes_along
from gptr_ros.simulation.instruments import ImuModel
from gptr_ros.simulation.layouts import LAYOUTS
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, recorded, sample_truth, to_ns
from gptr_ros.tables.text import write_points

AT_THE_BODY = [0.0] * 6


def sparse_hall(duration):
    """The LiDAR sits at the IMU, so the body is the same whichever comes first."""
    scenario = hall(3, duration)
    return replace(
        scenario,
        lidar=replace(scenario.lidar, firings=350),
        layout=replace(LAYOUTS["livox"], imu_t_lidar=(0, 0, 0)),
    )


def flown(seed=0, rest=1.0):
    return motions.flown(np.random.default_rng(seed), rest)


def rolled():
    """A robot on the floor that faces along a figure of eight, at about 0.8 m/s."""

    def poses(times):
        phase = 0.3 * motions.after_rest(times, 1.0, 2.0)
        positions = np.zeros((len(times), 3))
        positions[:, 0] = 2.2 * np.sin(phase)
        positions[:, 1] = 1.2 * np.sin(2 * phase)
        positions[:, 2] = 0.3
        angles = np.zeros((len(times), 3))
        angles[:, 2] = np.arctan2(2.4 * np.cos(2 * phase), 2.2 * np.cos(phase))
        return motions.euler(angles), positions

    return motions.Motion(poses)


def imu_samples(motion, duration, seed=0):
    model = ImuModel(gyro_bias=0.004)
    times, gyro, accel = model.record(duration, motion, np.random.default_rng([seed, 2]))
    return ImuSamples(to_ns(times), gyro, accel)


def ranges(motion, duration, anchors=ANCHORS, reach=np.inf):
    """Two-way, 80 a second with 8 cm of noise, to the anchors within `reach`."""
    turns = np.arange(round(80 * duration))
    times = (turns + 0.5) / 80
    ids = turns % len(anchors)
    values = np.linalg.norm(motion.poses(times)[1] - anchors[ids], axis=1)
    values += np.random.default_rng(1).normal(0, 0.08, len(values))
    heard = values < reach
    references = np.full(heard.sum(), NO_ANCHOR)
    tags = np.full(heard.sum(), NO_TAG)
    return Ranges(to_ns(times[heard]), values[heard], ids[heard], references, tags)


def anchor_settings(folder, anchors=ANCHORS):
    write_points(folder / "anchors.csv", anchors)
    return {"uwb.anchors": str(folder / "anchors.csv")}


def fixes(motion, duration, start=0.0, antenna=(0, 0, 0), rate=5, sigma=0.02, seed=0):
    path = sample_truth(motion.mounted(np.eye(3), np.array(antenna, float)), duration)
    return fixes_along(path.rows(slice(round(100 * start), None)), rate, sigma, seed=seed)


def odometry(motion, duration, **options):
    """Poses from the identity on, whose steps are 1% too long and have 2% of noise."""
    aid = Aid(motion, duration, rate=20, **options)
    true = aid.poses(0, 0)
    rng = np.random.default_rng([aid.seed, 4])
    rotations = rigid.rotation_from_quat(true.arrays["quat_xyzw"])
    steps = np.diff(true.arrays["position"], axis=0) @ rotations[0]
    steps *= rng.normal(1.01, 0.02, (len(steps), 1))
    arrays = {
        "position": np.vstack([np.zeros(3), np.cumsum(steps, axis=0)]),
        "quat_xyzw": rigid.quat_from_rotation(rotations[0].T @ rotations),
    }
    return replace(true, arrays=arrays)


def add_ranges(pipeline, heard):
    times_ns, values, anchors, *_ = heard
    pipeline.add_ranges(times_ns, anchors, values)


def add_fixes(pipeline, found, **options):
    pipeline.add_fixes(found.times_ns, *found.places.T, covariance=found.covariances, **options)


def recorded_imu(samples, composer):
    raws = encode_imu(samples, "body", composer.encoding)
    return recorded(Topic("/imu", IMU, composer.encoding), samples.times_ns, raws)


def recorded_ranges(heard, composer):
    topic = Topic("/uwb", RANGE, composer.encoding)
    return recorded(topic, heard.times_ns, encode_standard(heard, composer))


def since(seconds, stream):
    return [message for message in stream if message[0] >= EPOCH_NS + round(seconds * 1e9)]


def merged(*streams):
    return list(heapq.merge(*streams, key=itemgetter(0)))


def bag_of(folder, composer, *streams):
    path = folder / ("input.bag" if composer.encoding == "ros1" else "input")
    write_bag(path, merged(*streams))
    return path


def run_live(streams, settings=None):
    """As a node's worker drives it. Gives the result, and how often the estimate started anew."""
    messages = merged(*streams)
    pipeline = gptr_ros.Pipeline(settings=settings, host=Host(is_live=True))
    pipeline.use(select_topics({topic for _, topic, _ in messages}, pipeline.rig.settings))
    for _, topic, raw in messages:
        list(pipeline.feed(topic.name, [raw]))
    return pipeline.conclude(), pipeline.restarts


def compared(result, motion, duration):
    """The final estimate against the truth. It must span all but a second of the recording."""
    assert result.failure is None
    comparison = compare_trajectory(result.trajectory, sample_truth(motion, duration))
    assert np.ptp(comparison.times_ns) / 1e9 > duration - 1
    return comparison


def final_error(result, motion, duration, aligned=False):
    return compared(result, motion, duration).rmse(aligned)


def online_error(result, motion, duration):
    poses = result.journal.online_poses(result.trajectory.end_ns)
    return compare_poses(poses, sample_truth(motion, duration)).rmse(aligned=False)


def counts(result, name):
    return result.summary["sensors"][name]["counts"]
