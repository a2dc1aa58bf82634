"""Some seconds of the hall, as a stranger might have recorded them."""

import functools
import heapq
from dataclasses import replace
from operator import itemgetter

import numpy as np
from numpy.lib.recfunctions import drop_fields

from gptr_ros.disk import replacing
from gptr_ros.io.files.poses import write_tum
from gptr_ros.io.recordings.bag_writer import encoding_for, write_bag
from gptr_ros.messages.clouds import POINT_CLOUD, encode_cloud
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation.instruments import SPINNING_32
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, to_ns, truth_path, vehicle


@functools.lru_cache(maxsize=2)
def sensed(layout, seed, moving, duration, driven=False):
    scenario = (vehicle if driven else hall)(seed, duration, layout, moving=moving)
    if layout != "livox":
        scenario = replace(scenario, lidar=replace(SPINNING_32, firings=600))
    rng = np.random.default_rng(seed)
    sweeps = [
        scenario.lidar.sweep(i / 10, scenario.lidar_motion, scenario.scene, rng)
        for i in range(10 * duration)
    ]
    clouds = [scenario.layout.cloud(sweep, EPOCH_NS + i * 10**8) for i, sweep in enumerate(sweeps)]
    times, gyro, accel = scenario.imu.record(duration, scenario.motion, rng)
    return scenario, clouds, ImuSamples(to_ns(times), gyro, accel)


def same(value):
    return value


def record(
    path,
    imu=same,
    clouds=same,
    order=same,
    by_stamp=False,
    layout="livox",
    seed=5,
    moving=False,
    duration=6,
    **scene,
):
    """Each of `imu`, `clouds` and `order` makes a change. The recorder's clock stays true, unless `by_stamp`."""
    scenario, scans, samples = sensed(layout, seed, moving, duration, **scene)
    composer, changed = Composer(encoding_for(path)), imu(samples)
    stamps = (
        changed.times_ns if by_stamp or len(changed.gyro) != len(samples.gyro) else samples.times_ns
    )
    inertial = zip(stamps.tolist(), encode_imu(changed, "imu", composer.encoding), strict=True)
    lidar = (
        (EPOCH_NS + (i + 1) * 10**8, encode_cloud(cloud, composer))
        for i, cloud in enumerate(clouds(scans))
    )
    streams = [
        [(time, Topic(name, kind, composer.encoding), raw) for time, raw in messages]
        for name, kind, messages in (("/imu", IMU, inertial), ("/points", POINT_CLOUD, lidar))
    ]
    write_bag(path, order(list(heapq.merge(*streams, key=itemgetter(0)))))
    with replacing(truth_path(path)) as file:
        write_tum(file, scenario.truth)
    return path


def shifted(seconds):
    return lambda samples: samples._replace(times_ns=samples.times_ns + round(seconds * 1e9))


def mapped(gyro=same, accel=None):
    return lambda samples: samples._replace(
        gyro=gyro(samples.gyro), accel=(accel or gyro)(samples.accel)
    )


def timeless(clouds):
    return [
        cloud._replace(
            records=drop_fields(cloud.records, ["t", "time", "timestamp"], usemask=False)
        )
        for cloud in clouds
    ]


def covered(first, end):
    def cover(clouds):
        hand = clouds[0].records.copy()
        hand["x"], hand["y"], hand["z"] = 0.05, 0.02, 0.0
        return [
            cloud._replace(records=hand) if first <= i < end else cloud
            for i, cloud in enumerate(clouds)
        ]

    return cover
