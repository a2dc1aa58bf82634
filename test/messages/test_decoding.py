import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from gptr_ros.messages import serialization
from gptr_ros.messages.clouds import POINT_CLOUD, Cloud, decode_cloud, encode_cloud
from gptr_ros.messages.point_times import UNITS, PointClock
from gptr_ros.messages.types import IMU
from gptr_ros.sensors.imu.stream import ImuStream, encode_imu
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation.instruments import Sweep
from gptr_ros.simulation.layouts import LAYOUTS, LIVOX_DEFINITION

START_NS = 1_700_000_000_123_000_000
ENCODINGS = ["ros1", "cdr"]


def sweep(count=200):
    points = np.random.default_rng(1).uniform(1, 9, (count, 3))
    points[::10] = np.nan
    return Sweep(np.linspace(0, 0.099, count), points, np.zeros(count, int))


def message(name, encoding, count=200, frame=None):
    layout, composer = LAYOUTS[name], serialization.Composer(encoding)
    cloud = layout.cloud(sweep(count), START_NS)
    topic = serialization.Topic("/points", layout.cloud_type(composer), encoding)
    return layout.encode(cloud._replace(frame=frame or cloud.frame), composer), topic


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_drivers_points_and_times(layout, encoding):
    raw, topic = message(layout, encoding)
    (scan,), sent = LidarStream(topic, LidarSettings()).decode([raw]), sweep()
    returned = np.isfinite(sent.points[:, 0])
    assert_close(scan.points, sent.points[returned])
    assert np.abs(scan.times_ns - START_NS - sent.offsets[returned] * 1e9).max() < 500


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("length", range(1, 9))
def test_the_livox_view_agrees_with_a_general_decoder(encoding, length):
    raw, topic = message("livox-custom", encoding, frame="f" * length)
    store = type(serialization.typestore(encoding))()
    from rosbags.typesys import get_types_from_msg

    definition = LIVOX_DEFINITION.format(package=topic.type.split("/")[0])
    store.register(
        serialization.typestore(encoding).fielddefs | get_types_from_msg(definition, topic.type)
    )
    general = (store.deserialize_cdr if encoding == "cdr" else store.deserialize_ros1)(
        raw, topic.type
    )
    cloud = decode_cloud(raw, topic)
    assert (cloud.stamp_ns, cloud.frame) == (general.timebase, "f" * length)
    assert cloud.records[["offset_time", "z", "line"]].tolist() == [
        (p.offset_time, p.z, p.line) for p in general.points
    ]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("origin", ["start", "end", "absolute", "boot"])
def test_point_times_in_any_unit_from_any_origin(rng, unit, origin):
    offsets = rng.permutation(np.linspace(0, 0.1, 1000))
    zero = {"start": 0, "end": -0.1, "absolute": START_NS / 1e9, "boot": 812.0}[origin]
    stamp_ns = START_NS + 100_000_000 * (origin == "end")
    times, believable = PointClock().times_ns((zero + offsets) / UNITS[unit], stamp_ns)
    assert believable.all()
    assert np.abs(times - START_NS - offsets * 1e9).max() < 1000


def test_a_few_wild_point_times_are_dropped():
    values = np.linspace(0, 1e8, 1000)
    values[[5, 500]] = 4e9, np.nan
    times, believable = PointClock().times_ns(values, START_NS)
    assert np.flatnonzero(~believable).tolist() == [5, 500]
    assert np.ptp(times[believable]) == 100_000_000


def test_an_organized_padded_big_endian_cloud(rng):
    composer, points = serialization.Composer("cdr"), rng.uniform(1, 5, (2, 3, 3))
    data = np.zeros((2, 3 * 24 + 8), np.uint8)
    data[:, :72] = points.astype(">f8").view(np.uint8).reshape(2, 72)
    fields = [
        composer.make("sensor_msgs/PointField", name, 8 * i, 8, 1) for i, name in enumerate("xyz")
    ]
    cloud = composer.make(
        "sensor_msgs/PointCloud2",
        composer.header(5, "f"),
        2,
        3,
        fields,
        True,
        24,
        80,
        data.ravel(),
        True,
    )
    topic = serialization.Topic("/points", POINT_CLOUD)
    decoded = decode_cloud(composer.serialize(cloud), topic)
    assert decoded.records.tolist() == list(map(tuple, points.reshape(-1, 3)))
    assert (
        decode_cloud(encode_cloud(Cloud(5, "f", decoded.records), composer), topic).records.tolist()
        == decoded.records.tolist()
    )


@pytest.mark.real_data
def test_a_real_cloud_with_float64_times(data):
    stream = LidarStream(serialization.Topic("/points", POINT_CLOUD), LidarSettings())
    (scan,) = stream.decode([(data / "formats" / "timestamp_f64_pointcloud2.cdr").read_bytes()])
    assert 0.04e9 < np.ptp(scan.times_ns) < 0.11e9


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_imu_samples_and_one_bad_message_among_them(rng, encoding):
    values = rng.normal(size=(9, 2, 3))
    values[3, 0, 0] = np.nan
    raws = [
        encode_imu(ImuSamples(np.array([START_NS + i]), *pair[:, None]), "f" * i, encoding)[0]
        for i, pair in enumerate(values)
    ]
    general = serialization.deserialize(raws[7], serialization.Topic("/imu", IMU, encoding))
    assert (serialization.stamp_of(general), general.linear_acceleration.y) == (
        START_NS + 7,
        values[7, 1, 1],
    )
    raws[5] = raws[5][:100]
    stream = ImuStream(serialization.Topic("/imu", IMU, encoding))
    times, gyro, accel = map(np.concatenate, zip(*stream.decode(raws), strict=True))
    good = [0, 1, 2, 4, 6, 7, 8]
    assert (times - START_NS).tolist() == good
    assert_close(np.stack([gyro, accel], axis=1), values[good])
    assert stream.counts == {"messages": 9, "malformed": 2}


@given(st.sampled_from([*LAYOUTS, "imu"]), st.sampled_from(ENCODINGS), st.data())
def test_damaged_bytes_give_finite_measurements_or_are_counted(layout, encoding, data):
    if layout == "imu":
        (raw,) = encode_imu(ImuSamples(np.array([START_NS]), *np.ones((2, 1, 3))), "imu", encoding)
        stream = ImuStream(serialization.Topic("/imu", IMU, encoding))
    else:
        raw, topic = message(layout, encoding, count=12)
        stream = LidarStream(topic, LidarSettings())
    damaged = bytearray(raw)
    for place, value in data.draw(
        st.lists(st.tuples(st.integers(0, len(raw) - 1), st.integers(0, 255)), max_size=6)
    ):
        damaged[place] = value
    batches = stream.decode([bytes(damaged[: data.draw(st.none() | st.integers(0, len(raw)))])])
    assert len(batches) + stream.counts["malformed"] + stream.counts["empty"] == 1
    assert all(
        np.isfinite(batch[1]).all() and len(batch[1]) == len(batch.times_ns) for batch in batches
    )
