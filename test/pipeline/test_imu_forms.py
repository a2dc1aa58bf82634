"""IMUs in halves, without gravity, or several to choose from: in a recording, and live."""

import functools
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest

import gptr_ros
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.clouds import POINT_CLOUD
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.types import IMU
from gptr_ros.pipeline.session import Host
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import select_topics
from gptr_ros.sensors.imu.split_imu import decoder
from gptr_ros.sensors.imu.stream import decode_imu, encode_imu
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation.instruments import GRAVITY, ImuModel
from gptr_ros.simulation.scenarios import hall, recorded, to_ns

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

_HALL = hall(3, 2.0, moving=True)
SCENARIO = replace(_HALL, lidar=replace(_HALL.lidar, firings=350))
_BYTES_FROM_END = {"gyro": 168, "accel": 72}  # of each half's covariance, in a message


@functools.cache
def clouds(duration):
    return list(replace(SCENARIO, duration=duration).clouds(Composer("cdr")))


def imu(name, rate=200, zero="", absent="", gravity=True, motion=SCENARIO.motion, duration=2.0):
    """One half may be all `zero`, or keep its readings and be marked as `absent`."""
    times, gyro, accel = ImuModel(rate).record(duration, motion, np.random.default_rng(rate))
    if not gravity:
        accel -= GRAVITY * motion.poses(times)[0][:, 2]
    samples = ImuSamples(to_ns(times), gyro * (zero != "gyro"), accel * (zero != "accel"))
    raws = encode_imu(samples, "imu", "cdr")
    if at := _BYTES_FROM_END.get(absent):
        raws = [raw[:-at] + np.float64(-1).tobytes() + raw[8 - at :] for raw in raws]
    return list(recorded(Topic(name, IMU, "cdr"), samples.times_ns, raws))


def halves(gyro="/gyro/sample", accel="/accel/sample", **options):
    return imu(gyro, zero="accel", **options) + imu(accel, 250, zero="gyro", **options)


def from_a_recording(messages, folder):
    write_bag(folder / "bag", messages)
    return gptr_ros.run(folder / "bag")


def live(messages, _):
    """As a node's worker drives it."""
    pipeline = gptr_ros.Pipeline(host=Host(is_live=True))
    pipeline.use(select_topics({topic for _, topic, _ in messages}, pipeline.rig.settings))
    for _, topic, raw in messages:
        list(pipeline.feed(topic.name, [raw]))
    return pipeline.conclude()


FORMS = {  # the messages, the topics that end up in use, and whether gravity is read
    "split": (halves, {"/gyro/sample", "/accel/sample"}, True),
    "split, without gravity": (
        lambda: halves(gravity=False),
        {"/gyro/sample", "/accel/sample"},
        False,
    ),
    "split, by no telling names": (lambda: halves("/b", "/a"), {"/a", "/b"}, True),
    "a gyro before the whole": (lambda: imu("/a", zero="accel") + imu("/b"), {"/b"}, True),
    "an accelerometer before the whole": (
        lambda: imu("/a", absent="gyro") + imu("/b"),
        {"/b"},
        True,
    ),
    "no accelerometer": (lambda: imu("/imu", absent="accel"), {"/imu"}, False),
    "no gyro": (lambda: imu("/imu", absent="gyro"), set(), True),
    "without gravity": (lambda: imu("/imu", gravity=False), {"/imu"}, False),
}
_LIVE = "split", "split, by no telling names", "without gravity"


@pytest.mark.parametrize(
    ("form", "run"),
    [(form, from_a_recording) for form in FORMS if form != "split"]
    + [(form, live) for form in _LIVE],
)
def test_a_good_trajectory_with_no_settings(tmp_path, form, run):
    messages, topics, senses_gravity = FORMS[form]
    result = run(sorted(messages() + clouds(2.0), key=itemgetter(0)), tmp_path)
    used = {sensor["topic"] for sensor in result.summary["sensors"].values()}
    assert used == topics | {"/livox/lidar"}
    assert (result.summary["settings"]["imu"]["gravity"] != "removed") == senses_gravity
    truth = (SCENARIO if topics else replace(SCENARIO, imu=None)).truth
    assert compare_trajectory(result.trajectory, truth).rmse(aligned=True) < 0.02
    if topics and senses_gravity:
        up = result.trajectory.states(to_ns(np.array([1.8]))).rotation[0, 2]
        np.testing.assert_allclose(up, SCENARIO.motion.poses(np.array([1.8]))[0][0, 2], atol=0.03)


def test_a_whole_imu_comes_before_its_halves():
    topics = [Topic(name, IMU, "cdr") for name in ("/accel/sample", "/gyro/sample", "/united")]
    selection = select_topics(topics, Settings())
    assert selection.of("imu") == (topics[2],)


def test_the_imu_that_agrees_with_the_motion_is_preferred(tmp_path):
    elsewhere = hall(8, moving=True).motion
    messages = imu("/livox/imu", motion=elsewhere, duration=4) + imu("/other", duration=4)
    result = from_a_recording(sorted(messages + clouds(4.0), key=itemgetter(0)), tmp_path)
    assert set(result.summary["sensors"]) == {"livox_lidar", "other"}
    truth = replace(SCENARIO, duration=4).truth
    assert compare_trajectory(result.trajectory, truth).rmse(aligned=True) < 0.02


@pytest.mark.parametrize(("half", "other"), [("gyro", "accel"), ("accel", "gyro")])
def test_a_covariance_of_minus_one_voids_that_half_alone(half, other):
    whole, marked = (
        decode_imu([raw for *_, raw in imu("/imu", absent=absent)], "cdr") for absent in ("", half)
    )
    assert getattr(whole, half).all() and not getattr(marked, half).any()
    np.testing.assert_array_equal(getattr(marked, other), getattr(whole, other))


def test_a_nodes_odometry_gets_joined_samples_and_the_gyro_outlasts_the_accelerometer():
    messages = imu("/gyro", zero="accel") + imu("/accel", 250, zero="gyro", duration=1.0)
    settings, topics = Settings(), {topic for _, topic, _ in messages}
    decode = decoder(Rig(select_topics(topics, settings), settings).of("imu"))
    arrivals = [(topic, raw) for _, topic, raw in sorted(messages, key=itemgetter(0))]
    batches = [batch for i in range(0, len(arrivals), 3) for batch in decode(arrivals[i : i + 3])]
    times_ns, gyro, accel = map(np.concatenate, zip(*batches, strict=True))
    whole = decode_imu([raw for *_, raw in imu("/imu")], "cdr")
    assert len(times_ns) > 320
    np.testing.assert_array_equal(times_ns, whole.times_ns[: len(times_ns)])
    np.testing.assert_array_equal(gyro, whole.gyro[: len(times_ns)])
    np.testing.assert_allclose(accel[:200], whole.accel[:200], atol=0.35)  # two draws of bias
    assert not accel[230:].any()


@pytest.mark.parametrize(
    ("names", "used"),
    [
        (["/ouster/points", "/ouster/points2"], ["/ouster/points"]),
        (["/front/points", "/rear/points2"], ["/front/points", "/rear/points2"]),
    ],
)
def test_a_second_return_is_no_second_lidar(names, used):
    selection = select_topics([Topic(name, POINT_CLOUD, "cdr") for name in names], Settings())
    assert [topic.name for topic in selection.of("lidar")] == used
    assert all("second return" in selection.left_out[name] for name in {*names} - {*used})
