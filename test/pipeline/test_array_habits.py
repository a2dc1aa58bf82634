"""Arrays as programs hand them over: in calls that overlap, in other units of time, and across processes."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mixes import anchor_settings, fixes, flown, imu_samples, odometry, ranges
from threadpoolctl import ThreadpoolController

from gptr_ros import InputError, Pipeline
from gptr_ros.estimation.estimator import one_blas_thread
from gptr_ros.simulation.aiding import Aid
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, to_ns

MOTION, DURATION = flown(), 3


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return anchor_settings(tmp_path_factory.mktemp("anchors"))


@pytest.fixture(scope="module")
def tables():
    """By kind, the times and the arrays of one call."""
    aid, heard = Aid(MOTION, DURATION), ranges(MOTION, DURATION)
    imu, found = imu_samples(MOTION, DURATION), fixes(MOTION, DURATION)
    places = dict(zip(("latitude", "longitude", "altitude"), found.places.T, strict=True))
    readings = {
        "pose": aid.poses(),
        "position": aid.positions(),
        "velocity": aid.velocities(),
        "height": aid.heights(),
        "odometry": odometry(MOTION, DURATION),
    }
    return {kind: (each.times_ns, each.arrays) for kind, each in readings.items()} | {
        "uwb": (heard.times_ns, {"anchors": heard.anchors, "ranges": heard.values}),
        "imu": (imu.times_ns, {"gyro": imu.gyro, "accel": imu.accel}),
        "gnss": (found.times_ns, places | {"covariance": found.covariances}),
    }


@pytest.fixture(scope="module")
def scans():
    scenario, rng = hall(1, moving=True), np.random.default_rng(0)
    sweeps = (
        (start, *scenario.lidar.sweep(start, scenario.motion, scenario.scene, rng)[:2])
        for start in np.arange(12) / 10
    )
    return [(to_ns(start + offsets[::4]), points[::4]) for start, offsets, points in sweeps]


def add(pipeline, kind, table, parts=(slice(None),)):
    times_ns, arrays = table
    for rows in parts:
        pipeline.add(kind, times_ns[rows], **{key: each[rows] for key, each in arrays.items()})


def strided(count):
    return [slice(first, None, count) for first in range(count)]


def assert_same(one, other, metres=1e-6):
    np.testing.assert_array_equal(one.knot_times_ns, other.knot_times_ns)
    np.testing.assert_allclose(one.knots.position, other.knots.position, atol=metres)


@pytest.mark.parametrize(
    "kinds",
    [
        ["uwb"],
        ["imu", "gnss"],
        pytest.param(["pose", "velocity", "height"], marks=pytest.mark.long),
        ["odometry", "position"],
    ],
    ids="+".join,
)
def test_calls_that_overlap_equal_one_call(settings, tables, kinds):
    whole, split = Pipeline(settings=settings), Pipeline(settings=settings)
    for kind in kinds:
        add(whole, kind, tables[kind])
        add(split, kind, tables[kind], strided(8 if kind == "uwb" else 3))
    # Sensors that start together or join one by one are solved in other steps, which moves them by 2 mm.
    assert_same(split.finish().trajectory, whole.finish().trajectory, 4e-3 if kinds[1:] else 1e-6)


def test_states_on_the_way_use_calls_that_overlap_and_repeat_rows(settings, tables):
    whole, split = Pipeline(settings=settings), Pipeline(settings=settings)
    add(whole, "uwb", tables["uwb"])
    add(split, "uwb", tables["uwb"], [*strided(8), slice(100)])
    found, wanted = (each.states(tables["uwb"][0][::20]).position for each in (split, whole))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def mapped(scans, parts=(slice(None),)):
    pipeline = Pipeline()
    for rows in parts:
        for times_ns, points in scans:
            pipeline.add_scan(times_ns[rows], points[rows])
    return pipeline.finish()


def test_scans_that_come_beam_by_beam_equal_whole_ones(scans):
    whole = [[np.concatenate([each[rows] for rows in strided(4)]) for each in s] for s in scans]
    assert_same(mapped(scans, strided(4)).trajectory, mapped(whole).trajectory)


@pytest.mark.parametrize("rows", [None, 1], ids=["one call", "a call a row"])
@pytest.mark.parametrize("origin_ns", [0, EPOCH_NS])
@pytest.mark.parametrize(
    ("unit", "ns"), [("microseconds", 10**3), ("milliseconds", 10**6), ("seconds", 10**9)]
)
def test_times_in_another_unit_are_refused_with_its_name(
    settings, tables, scans, unit, ns, origin_ns, rows
):
    for kind, (times_ns, arrays) in tables.items():
        table = (times_ns - EPOCH_NS + origin_ns) // ns, arrays
        step, pipeline = rows or len(times_ns), Pipeline(settings=settings)
        with pytest.raises(InputError, match=f"look like {unit}"):
            add(pipeline, kind, table, [slice(i, i + step) for i in range(0, len(times_ns), step)])
            pipeline.finish()
    with pytest.raises(InputError, match=f"look like {unit}"):
        mapped(
            [
                ((times_ns + k * 2 * 10**8 - EPOCH_NS + origin_ns) // ns, points)
                for k, (times_ns, points) in enumerate(scans)
            ],
            [slice(50)],
        )


def test_a_slow_sensor_in_microseconds_is_refused_beside_one_in_nanoseconds(tables):
    add(pipeline := Pipeline(), "imu", tables["imu"])
    pipeline.add_positions(EPOCH_NS // 1000 + np.arange(1800) * 10**6, np.zeros((1800, 3)))
    with pytest.raises(InputError, match=r"'position'.*look like microseconds"):
        pipeline.finish()


def test_states_on_the_way_name_a_wrong_unit(settings):
    pipeline = Pipeline(settings=settings)
    pipeline.add_ranges(np.arange(400) * 12, np.arange(400) % 8, np.ones(400))
    with pytest.raises(InputError, match="look like milliseconds"):
        pipeline.states(0)


def test_a_fast_sensor_on_a_clock_from_zero_is_taken():
    seconds, pipeline = np.arange(1500) / 1000, Pipeline()
    pipeline.add_positions(np.arange(1500) * 10**6, np.outer(seconds, [1, 0, 0]), sigma=0.01)
    pipeline.states(0)
    np.testing.assert_allclose(pipeline.finish().trajectory.knots.velocity[:, 0], 1, atol=0.01)


@pytest.mark.parametrize("timed", [lambda times: times - times.min(), lambda times: 0 * times])
def test_scans_that_are_each_timed_from_their_own_start_are_refused(scans, timed):
    with pytest.raises(InputError, match="timed from its own start"):
        mapped([(timed(times_ns), points) for times_ns, points in scans])


def test_rows_that_are_timed_from_the_start_of_each_call_are_refused(tables):
    times_ns, arrays = tables["imu"]
    table = (times_ns - times_ns[0]) % (times_ns[20] - times_ns[0]), arrays
    add(pipeline := Pipeline(), "imu", table, [slice(i, i + 20) for i in range(0, 200, 20)])
    with pytest.raises(InputError, match="timed from its own start"):
        pipeline.finish()


def test_a_result_pickles_with_its_map_and_all_that_it_saves(scans, tmp_path):
    result = mapped(scans)
    copy = pickle.loads(pickle.dumps(result))
    result.save(tmp_path / "own", report=False)
    own = {path.name: path.read_bytes() for path in (tmp_path / "own").iterdir()}
    del result
    copy.save(tmp_path / "copy")
    assert len(copy.map) > 1000 and {"map.ply", "online.tum"} <= own.keys()
    assert (tmp_path / "copy" / "report.html").exists()
    for name in own.keys() - {"trajectory.npz", "rays.npz"}:  # archives bear the time of writing
        assert (tmp_path / "copy" / name).read_bytes() == own[name], name


@pytest.mark.long
def test_a_result_of_every_other_kind_pickles(settings, tables):
    pipeline = Pipeline(settings=settings)
    for kind in tables.keys() - {"gnss"}:
        add(pipeline, kind, tables[kind])
    result = pipeline.finish()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary == result.summary
    times_ns = tables["pose"][0]
    np.testing.assert_array_equal(*(r.trajectory.covariances(times_ns) for r in (copy, result)))


@pytest.mark.long
def test_a_prior_map_whose_file_has_changed_is_read_again(scans, tmp_path):
    points, path, ends = mapped(scans).map, tmp_path / "map.ply", []
    for x in 0, 10:
        save_cloud(path, points + np.array([x, 0, 0]))
        pipeline = Pipeline(settings={"lidar.map": str(path)})
        for scan in scans:
            pipeline.add_scan(*scan)
        ends.append(pipeline.finish().trajectory.knots.position[5])
    np.testing.assert_allclose(ends[1] - ends[0], [10, 0, 0], atol=0.05)


def save_cloud(path, points):
    header = "ply\nformat binary_little_endian 1.0\n" + f"element vertex {len(points)}\n"
    header += "".join(f"property double {axis}\n" for axis in "xyz") + "end_header\n"
    path.write_bytes(header.encode() + points.astype("<f8").tobytes())


def test_updates_that_overlap_in_two_threads_leave_blas_as_it_was():
    libraries = ThreadpoolController()

    def counts():
        return {each["num_threads"] for each in libraries.select(user_api="blas").info()}

    # Set from a thread that ends, as threadpoolctl 3.8 lets no other change a living thread's limit.
    with ThreadPoolExecutor(1) as thread:
        callers = thread.submit(libraries.limit, limits=2).result()
    try:
        with ThreadPoolExecutor(1) as thread:
            second = one_blas_thread(libraries)
            with one_blas_thread(libraries):
                thread.submit(second.__enter__).result()
                assert counts() == {1}
            thread.submit(second.__exit__, None, None, None).result()
        assert counts() == {2}
    finally:
        with callers:
            pass
