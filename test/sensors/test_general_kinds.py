"""Poses, positions, velocities and heights, through the public API: from arrays and from bags."""

import json
from dataclasses import replace

import mixes
import numpy as np
import pytest
from mixes import bag_of, compared, counts, final_error, flown, imu_samples
from support import gptr

import gptr_ros
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.simulation.aiding import Aid, recorded_readings
from gptr_ros.simulation.gnss import DATUM, recorded_fixes
from gptr_ros.simulation.scenarios import EPOCH_NS, to_ns

FLIGHT = flown()
UNDER_WAY = flown(rest=0.0)
MOUNT = [0.4, -0.3, 0.2, 10.0, -20.0, 70.0]
OTHER_MOUNT = [-0.3, 0.2, 0.1, 0.0, 0.0, -120.0]
FRAME = [4.0, -2.0, 0.5, 0.0, 0.0, 110.0]
LEVEL = [0.02, 0.02, np.inf]  # σ of a velocity without its vertical axis
METHODS = {
    "pose": "add_poses",
    "position": "add_positions",
    "velocity": "add_velocities",
    "height": "add_heights",
}
POSE_MESSAGES = [
    "geometry_msgs/PoseStamped",
    "geometry_msgs/PoseWithCovarianceStamped",
    "geometry_msgs/TransformStamped",
    "nav_msgs/Odometry",
]
ENCODINGS = ["ros1", "cdr"]


def add(pipeline, readings, **options):
    """With the true σ, unless the options have a `sigma` or a `covariance`."""
    if not options.keys() & {"sigma", "covariance"}:
        options["sigma"] = readings.sigma[::3] if readings.kind == "pose" else readings.sigma
    getattr(pipeline, METHODS[readings.kind])(readings.times_ns, **readings.arrays, **options)


def with_imu(motion, duration, settings=None, seed=0):
    pipeline = gptr_ros.Pipeline(settings=settings)
    pipeline.add_imu(*imu_samples(motion, duration, seed))
    return pipeline


def finish(pipeline, *readings):
    for each in readings:
        add(pipeline, each)
    return pipeline.finish()


def rms(vectors):
    return np.sqrt(np.mean(np.sum(np.square(vectors), axis=1)))


def turns_between(rotations, others):
    """Rotation vectors in the frame of the first."""
    return rigid.vector_from_rotation(np.swapaxes(rotations, -1, -2) @ others)


def attitude_error(result, motion, duration):
    times = np.arange(0.5, duration - 0.5, 0.05)
    found = result.trajectory.states(to_ns(times))
    return rms(turns_between(found.rotation, motion.poses(times)[0]))


def height_error(result, motion, duration):
    """About its mean, since heights have an offset of their own."""
    return compared(result, motion, duration).errors(aligned=False)[:, 2].std()


def assert_frame(result, name, xyz_rpy, metres, degrees):
    """Its position is judged where the body flies, since a turn's error grows with the distance."""
    found = rigid.transform_from_xyz_rpy(result.summary["frames"][name]["xyz_rpy"])
    error = found @ rigid.invert(rigid.transform_from_xyz_rpy(xyz_rpy))
    middle = np.array([0.0, 0.0, 1.3])
    assert np.linalg.norm(rigid.apply(error, middle) - middle) < metres
    assert np.degrees(np.linalg.norm(rigid.vector_from_rotation(error[:3, :3]))) < degrees


# Accuracy


def test_poses_alone_give_a_smooth_trajectory_with_rates():
    result = finish(gptr_ros.Pipeline(), Aid(FLIGHT, 15).poses())
    assert final_error(result, FLIGHT, 15) < 0.04
    assert attitude_error(result, FLIGHT, 15) < 0.017  # that of the poses themselves
    times = np.arange(0.5, 14.5, 0.05)
    found = result.trajectory.states(to_ns(times))
    omega, velocity, _ = FLIGHT.rates(times)
    # Differences of successive poses would be off by 0.73 m/s and 0.24 rad/s.
    assert rms(found.velocity - velocity) < 0.25
    assert rms(found.angular_velocity - omega) < 0.14


def test_positions_with_an_imu():
    result = finish(with_imu(FLIGHT, 20), Aid(FLIGHT, 20).positions())
    assert final_error(result, FLIGHT, 20) < 0.025
    assert attitude_error(result, FLIGHT, 20) < 0.1


def test_positions_alone_are_smoothed():
    result = finish(gptr_ros.Pipeline(), Aid(UNDER_WAY, 8).positions())
    assert final_error(result, UNDER_WAY, 8) < 0.045  # their own error is 0.052 m


def test_an_imu_with_level_velocities_and_a_barometer():
    times, ratios = np.arange(0.5, 19.5, 0.25), []
    rotations, positions = FLIGHT.poses(times)
    for seed in range(3):
        aid = Aid(FLIGHT, 20, seed=seed)
        result = finish(with_imu(FLIGHT, 20), aid.velocities(LEVEL), aid.heights())
        assert final_error(result, FLIGHT, 20, aligned=True) < 0.1

        # Nothing fixes the world, so σ is against the first pose.
        found = result.trajectory.states(to_ns(times))
        yaw = rigid.xyz_rpy_from_transform(rigid.transform(found.rotation[0] @ rotations[0].T))[5]
        turn = rigid.rotation_from_vector([0, 0, np.radians(yaw)])
        errors = found.position - found.position[0] - (positions - positions[0]) @ turn.T
        variances = np.diagonal(result.trajectory.covariances(to_ns(times)), axis1=1, axis2=2)
        ratios.append(errors**2 / variances[:, 3:6])
    assert 0.4 < np.sqrt(np.mean(ratios)) < 1.5


def assert_outliers_rejected(result, readings):
    found = counts(result, readings.kind)
    wrong = readings.is_outlier.sum()
    assert wrong >= 5
    assert 0.7 * wrong <= found["rejected"] <= wrong + 0.05 * len(readings.times_ns)
    assert found["used"] > 0.8 * len(readings.times_ns)


def test_gross_poses_are_rejected():
    poses = Aid(UNDER_WAY, 8, rate=20, outliers=0.05).poses()
    result = finish(gptr_ros.Pipeline(), poses)
    assert final_error(result, UNDER_WAY, 8) < 0.04
    assert_outliers_rejected(result, poses)


def test_gross_positions_are_rejected():
    positions = Aid(FLIGHT, 8, rate=20, outliers=0.05).positions()
    result = finish(with_imu(FLIGHT, 8), positions)
    assert final_error(result, FLIGHT, 8) < 0.03
    assert_outliers_rejected(result, positions)


def test_gross_velocities_are_rejected():
    velocities = Aid(FLIGHT, 8, rate=20, outliers=0.05).velocities()
    result = finish(with_imu(FLIGHT, 8), velocities)
    assert final_error(result, FLIGHT, 8, aligned=True) < 0.05
    assert_outliers_rejected(result, velocities)


def test_gross_heights_are_rejected():
    heights = Aid(FLIGHT, 8, rate=20, outliers=0.05).heights()
    result = finish(with_imu(FLIGHT, 8), Aid(FLIGHT, 8).velocities(LEVEL), heights)
    assert height_error(result, FLIGHT, 8) < 0.06
    assert_outliers_rejected(result, heights)


def test_a_mounted_pose_gives_the_bodys_trajectory():
    pipeline = gptr_ros.Pipeline(settings={"pose.mount": MOUNT})
    result = finish(pipeline, Aid(UNDER_WAY, 4, mount=MOUNT).poses())
    assert final_error(result, UNDER_WAY, 4) < 0.045
    assert attitude_error(result, UNDER_WAY, 4) < 0.02


def test_a_mounted_position_gives_the_bodys_trajectory():
    pipeline = with_imu(UNDER_WAY, 10, {"position.mount": MOUNT})
    result = finish(pipeline, Aid(UNDER_WAY, 10, mount=MOUNT).positions(0.01))
    assert final_error(result, UNDER_WAY, 10) < 0.05


def test_a_mounted_velocity_has_its_turn_and_its_lever_arm():
    pipeline = with_imu(FLIGHT, 8, {"velocity.mount": MOUNT})
    result = finish(pipeline, Aid(FLIGHT, 8, mount=MOUNT).velocities(0.005))
    assert final_error(result, FLIGHT, 8, aligned=True) < 0.02
    assert counts(result, "velocity")["rejected"] < 4


def test_a_height_on_a_boom_follows_the_tilt():
    boom = [3.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    heights = Aid(FLIGHT, 8, mount=boom).heights(0.01)
    pipeline = with_imu(FLIGHT, 8, {"height.mount": boom})
    result = finish(pipeline, Aid(FLIGHT, 8).velocities(LEVEL), heights)
    assert height_error(result, FLIGHT, 8) < 0.025
    assert counts(result, "height")["rejected"] < 4


def test_the_offset_of_heights_is_estimated_beside_a_fixed_world():
    heights = Aid(FLIGHT, 6, frame=[0, 0, -312, 0, 0, 0]).heights(0.02)
    result = finish(with_imu(FLIGHT, 6), Aid(FLIGHT, 6).poses(), heights)
    assert final_error(result, FLIGHT, 6) < 0.03
    assert counts(result, "height")["used"] > 50


def test_an_axis_of_infinite_sigma_is_left_out():
    velocities = Aid(FLIGHT, 6).velocities(LEVEL)
    velocities.arrays["velocity"][:, 2] = 5.0
    result = finish(with_imu(FLIGHT, 6), velocities, Aid(FLIGHT, 6).heights(0.02))
    assert final_error(result, FLIGHT, 6, aligned=True) < 0.05
    assert counts(result, "velocity")["rejected"] < 4


@pytest.mark.parametrize(
    ("metres", "radians", "stated"), [(0.003, 0.02, None), (0.08, 0.004, (0.0, 0.0))]
)
def test_the_sigma_of_poses_is_found_from_their_scatter(metres, radians, stated):
    poses = Aid(UNDER_WAY, 6, rate=30).poses(metres, radians)
    pipeline = gptr_ros.Pipeline()
    pipeline.add_poses(poses.times_ns, **poses.arrays, **({"sigma": stated} if stated else {}))
    result = pipeline.finish()
    assert result.summary["sensors"]["pose"]["found"]["sigma"] == pytest.approx(poses.sigma, 0.5)
    assert final_error(result, UNDER_WAY, 6) < np.sqrt(3) * metres


def test_the_sigma_of_the_other_kinds_is_found_from_their_scatter():
    aid = Aid(FLIGHT, 6, rate=30, outliers=0.02)
    readings = [aid.positions([0.02, 0.02, 0.08]), aid.velocities(0.05), aid.heights(0.3)]
    pipeline = with_imu(FLIGHT, 6)
    for each in readings:
        add(pipeline, each, sigma=0.0)
    sensors = pipeline.finish().summary["sensors"]
    for each in readings:
        assert sensors[each.kind]["found"]["sigma"] == pytest.approx(each.sigma, rel=0.5)


def test_each_way_to_state_the_noise_of_poses_gives_one_result():
    poses = Aid(UNDER_WAY, 2).poses(0.1, 0.004)
    covariance = np.diag(poses.sigma**2)
    count = len(poses.times_ns)
    ways = [
        {"sigma": (0.1, 0.004)},
        {"sigma": poses.sigma},
        {"sigma": np.tile(poses.sigma, (count, 1))},
        {"covariance": covariance},
        {"covariance": np.tile(covariance, (count, 1, 1))},
    ]
    found = []
    for way in ways:
        pipeline = gptr_ros.Pipeline()
        add(pipeline, poses, **way)
        found.append(pipeline.finish().trajectory.states(poses.times_ns).position)
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], atol=1e-4)


def test_add_takes_a_kind_by_its_name():
    poses = Aid(UNDER_WAY, 2).poses()
    pipeline = gptr_ros.Pipeline()
    pipeline.add("pose", poses.times_ns, name="mocap", sigma=(0.03, 0.01), **poses.arrays)
    result = pipeline.finish()
    assert final_error(result, UNDER_WAY, 2) < 0.05
    assert counts(result, "mocap")["used"] > 15


# Several sensors, and frames


def test_two_pose_sensors_share_a_named_frame():
    settings = {"pose.frame": "lab", "poses.front.mount": MOUNT, "poses.rear.mount": OTHER_MOUNT}
    pipeline = gptr_ros.Pipeline(settings=settings)
    add(pipeline, Aid(UNDER_WAY, 3, mount=MOUNT).poses(), name="front")
    add(pipeline, Aid(UNDER_WAY, 6, start=3.05, mount=OTHER_MOUNT, seed=1).poses(), name="rear")
    result = pipeline.finish()
    assert final_error(result, UNDER_WAY, 6) < 0.045
    assert not result.summary.get("frames")


@pytest.mark.long
def test_two_of_each_other_kind():
    settings = {"position.frame": "site"}
    for section in "positions", "velocities", "heights":
        settings[f"{section}.{section}_a.mount"] = MOUNT
        settings[f"{section}.{section}_b.mount"] = OTHER_MOUNT
    pipeline = with_imu(UNDER_WAY, 5, settings)
    for seed, (suffix, mount) in enumerate([("a", MOUNT), ("b", OTHER_MOUNT)]):
        aid = Aid(UNDER_WAY, 5, start=0.013 + 0.04 * seed, mount=mount, seed=seed)
        add(pipeline, aid.positions(), name=f"positions_{suffix}")
        add(pipeline, aid.velocities(), name=f"velocities_{suffix}")
        offset = replace(aid, frame=[0, 0, 50 * seed, 0, 0, 0])
        add(pipeline, offset.heights(), name=f"heights_{suffix}")
    result = pipeline.finish()
    assert final_error(result, UNDER_WAY, 5) < 0.025
    assert len(result.summary["sensors"]) == 7
    for count in (counts(result, name) for name in result.summary["sensors"]):
        assert count["used"] > 20 and count["used"] + count.get("before_alignment", 0) > 40


@pytest.mark.parametrize("source", ["arrays", "bag"])
def test_two_odometries_beside_uwb(source, tmp_path):
    """Ranges say nothing of the attitude, which each odometry gives for a part of the time."""
    settings = {"odometries.front.mount": MOUNT, "odometries.rear.mount": OTHER_MOUNT}
    settings |= mixes.anchor_settings(tmp_path)
    ranges = mixes.ranges(UNDER_WAY, 10)
    odometries = {
        "front": mixes.odometry(UNDER_WAY, 6, mount=MOUNT),
        "rear": mixes.odometry(UNDER_WAY, 10, start=4.03, mount=OTHER_MOUNT, seed=1),
    }
    if source == "arrays":
        pipeline = gptr_ros.Pipeline(settings=settings)
        mixes.add_ranges(pipeline, ranges)
        for name, poses in odometries.items():
            pipeline.add_odometry(poses.times_ns, **poses.arrays, name=name)
        result = pipeline.finish()
    else:
        composer = Composer("cdr")
        streams = [
            recorded_readings(poses, f"/{name}", "nav_msgs/Odometry", composer, frame=name)
            for name, poses in odometries.items()
        ]
        streams.append(mixes.recorded_ranges(ranges, composer))
        settings["odometry.topic"] = "/front,/rear"
        result = gptr_ros.run(bag_of(tmp_path, composer, *streams), settings=settings)
    assert final_error(result, UNDER_WAY, 10) < 0.1
    assert attitude_error(result, UNDER_WAY, 10) < 0.1
    assert all(counts(result, name)["used"] > 20 for name in odometries)


@pytest.mark.parametrize("source", ["arrays", "bag"])
def test_two_receivers_each_with_its_antenna(source, tmp_path):
    settings = {"gnss.datum": DATUM}
    receivers = {}
    for seed, (name, antenna) in enumerate([("front", [0.8, 0, 0.1]), ("rear", [-0.7, 0.2, 0.1])]):
        settings[f"receivers.{name}.antenna"] = antenna
        receivers[name] = mixes.fixes(FLIGHT, 12, antenna=antenna, rate=10, seed=seed)
    if source == "arrays":
        pipeline = with_imu(FLIGHT, 12, settings)
        for name, fixes in receivers.items():
            mixes.add_fixes(pipeline, fixes, name=name)
        result = pipeline.finish()
    else:
        composer = Composer("cdr")
        streams = [mixes.recorded_imu(imu_samples(FLIGHT, 12), composer)]
        for name, fixes in receivers.items():
            messages = recorded_fixes(fixes, composer)
            streams.append([(at, Topic(f"/{name}", fix.type), raw) for at, fix, raw in messages])
        settings["gnss.topic"] = "/front,/rear"
        result = gptr_ros.run(bag_of(tmp_path, composer, *streams), settings=settings)
    assert final_error(result, FLIGHT, 12) < 0.03
    assert attitude_error(result, FLIGHT, 12) < 0.05
    assert all(counts(result, name)["used"] > 80 for name in receivers)


def test_positions_in_a_frame_of_their_own_beside_poses():
    """Poses give the world, although they are added last."""
    pipeline = gptr_ros.Pipeline()
    add(pipeline, Aid(UNDER_WAY, 12, frame=FRAME, seed=1).positions(0.005), name="station")
    result = finish(pipeline, Aid(UNDER_WAY, 12, start=0.05).poses())
    assert final_error(result, UNDER_WAY, 12) < 0.035
    assert_frame(result, "station", FRAME, metres=0.04, degrees=2)
    assert counts(result, "station")["used"] > 60


def test_poses_in_a_tilted_frame_of_their_own_beside_uwb(tmp_path):
    tilted = [4.0, -2.0, 0.5, 20.0, -35.0, 110.0]
    pipeline = gptr_ros.Pipeline(settings=mixes.anchor_settings(tmp_path))
    mixes.add_ranges(pipeline, mixes.ranges(UNDER_WAY, 12))
    add(pipeline, Aid(UNDER_WAY, 12, frame=tilted).poses(0.01, 0.005), name="mocap")
    result = pipeline.finish()
    # The anchors' unknown range offsets leave 7 cm of σ in where the whole path lies.
    assert final_error(result, UNDER_WAY, 12) < 0.15
    assert final_error(result, UNDER_WAY, 12, aligned=True) < 0.02
    assert_frame(result, "mocap", tilted, metres=0.15, degrees=3)
    assert counts(result, "mocap")["used"] > 60


def test_the_frames_of_messages_are_their_frame_ids(tmp_path):
    composer = Composer("cdr")
    aids = {
        "a": (Aid(UNDER_WAY, 4), "lab"),
        "b": (Aid(UNDER_WAY, 4, start=0.04, seed=1), "lab"),
        "c": (Aid(UNDER_WAY, 4, start=0.07, seed=2, frame=FRAME), "tags"),
    }
    streams = [
        recorded_readings(aid.poses(), f"/{name}", POSE_MESSAGES[1], composer, frame)
        for name, (aid, frame) in aids.items()
    ]
    result = gptr_ros.run(bag_of(tmp_path, composer, *streams), settings={"pose.topic": "/a,/b,/c"})
    assert final_error(result, UNDER_WAY, 4) < 0.035
    assert set(result.summary["frames"]) == {"tags"}
    assert_frame(result, "tags", FRAME, metres=0.04, degrees=1)


# Bags


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("kind", "message_type"),
    [("pose", name) for name in POSE_MESSAGES]
    + [("position", name) for name in ["geometry_msgs/PointStamped", *POSE_MESSAGES]],
)
def test_each_message_of_a_pose_or_position(kind, message_type, encoding, tmp_path):
    composer = Composer(encoding)
    poses = Aid(UNDER_WAY, 2, rate=30).poses(0.01, 0.005)
    bag = bag_of(tmp_path, composer, recorded_readings(poses, "/lab/rig", message_type, composer))
    result = gptr_ros.run(bag, settings={f"{kind}.topic": "/lab/rig"})
    assert set(result.summary["sensors"]) == {"lab_rig"}
    assert final_error(result, UNDER_WAY, 2) < 0.017
    assert kind == "position" or attitude_error(result, UNDER_WAY, 2) < 0.009


@pytest.mark.parametrize(
    ("encoding", "twist", "medium", "told", "states_sigma"),
    [
        ("ros1", "TwistStamped", "air", "auto", False),
        ("cdr", "TwistWithCovarianceStamped", "air", "air", True),
        ("cdr", "TwistStamped", "water", "auto", True),
        ("ros1", "TwistWithCovarianceStamped", "water", "water", False),
    ],
)
def test_twists_and_pressures(encoding, twist, medium, told, states_sigma, tmp_path):
    """The climb of 1.3 m would be 800 times too large or too small in the wrong medium."""
    composer = Composer(encoding)
    aid = Aid(FLIGHT, 5, rate=20)
    velocities = recorded_readings(
        aid.velocities(), "/dvl", f"geometry_msgs/{twist}", composer, "body"
    )
    pressures = recorded_readings(
        aid.heights(0.02),
        "/pressure",
        "sensor_msgs/FluidPressure",
        composer,
        "body",
        medium,
        states_sigma,
    )
    imu = mixes.recorded_imu(imu_samples(FLIGHT, 5), composer)
    settings = {"velocity.topic": "/dvl", "height.topic": "/pressure", "height.medium": told}
    result = gptr_ros.run(bag_of(tmp_path, composer, imu, velocities, pressures), settings=settings)
    assert final_error(result, FLIGHT, 5, aligned=True) < 0.04
    assert height_error(result, FLIGHT, 5) < 0.03
    assert counts(result, "dvl")["used"] > 80
    assert counts(result, "pressure")["used"] > 80
    if not states_sigma:
        sigma = result.summary["sensors"]["pressure"]["found"]["sigma"]
        assert sigma == pytest.approx([0.02], rel=0.5)


@pytest.fixture(scope="module")
def every_kind(tmp_path_factory):
    composer = Composer("cdr")
    aid = Aid(UNDER_WAY, 3)
    streams = [
        mixes.recorded_ranges(mixes.ranges(UNDER_WAY, 3), composer),
        recorded_readings(aid.poses(), "/pose", "geometry_msgs/PoseStamped", composer),
        recorded_readings(aid.positions(), "/position", "geometry_msgs/PointStamped", composer),
        recorded_readings(aid.velocities(), "/velocity", "geometry_msgs/TwistStamped", composer),
        recorded_readings(aid.heights(), "/height", "sensor_msgs/FluidPressure", composer),
    ]
    return bag_of(tmp_path_factory.mktemp("every_kind"), composer, *streams)


def test_none_is_used_unasked(every_kind, tmp_path):
    result = gptr_ros.run(every_kind, settings=mixes.anchor_settings(tmp_path))
    assert set(result.summary["sensors"]) == {"uwb"}


def test_none_is_used_unasked_even_where_nothing_else_locates(every_kind):
    with pytest.raises(gptr_ros.InputError):
        gptr_ros.run(every_kind, ignore="/uwb")


def test_the_command_takes_a_named_topic(every_kind, tmp_path):
    options = ["--ignore", "/uwb", "--set", "pose.topic=/pose", "--out", tmp_path]
    done = gptr("run", every_kind, *options)
    assert done.returncode == 0, done.stderr
    assert set(json.loads((tmp_path / "summary.json").read_text())["sensors"]) == {"pose"}
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"pose.topic": "/pose", "position.topic": "/position,/pose"}, "/pose"),
        ({"pose.topic": "/velocity"}, "/velocity"),
        ({"pose.topic": "/absent"}, "/absent"),
    ],
    ids=["for two kinds", "of another type", "absent"],
)
def test_a_topic_that_cannot_serve_is_named(every_kind, settings, named):
    with pytest.raises(gptr_ros.InputError, match=named):
        gptr_ros.run(every_kind, settings=settings, ignore="/uwb")


# Bad input

TIMES_NS = EPOCH_NS + 100_000_000 * np.arange(4)
VECTORS = np.zeros((4, 3))
GOOD = {
    "pose": {"position": VECTORS, "quat_xyzw": np.tile([0.0, 0, 0, 1], (4, 1))},
    "position": {"position": VECTORS},
    "velocity": {"velocity": VECTORS},
    "height": {"height": np.zeros(4)},
}


@pytest.mark.parametrize(
    ("kind", "wrong"),
    [
        ("pose", {"quat_xyzw": np.zeros((4, 4))}),
        ("pose", {"quat_xyzw": VECTORS}),
        ("pose", {"sigma": (0.1, -0.1)}),
        ("pose", {"covariance": np.eye(3)}),
        ("position", {"position": np.zeros((3, 3))}),
        ("position", {"position": np.full((4, 3), np.nan)}),
        ("position", {"sigma": [0.1, 0.1]}),
        ("position", {"sigma": np.nan}),
        ("position", {"covariance": -np.eye(3)}),
        ("position", {"sigma": 0.1, "covariance": np.eye(3)}),
        ("velocity", {"velocity": np.zeros((4, 2))}),
        ("velocity", {"velocity": np.full((4, 3), "fast")}),
        ("height", {"height": VECTORS}),
        ("height", {"sigma": -1.0}),
    ],
)
def test_bad_arrays_are_named_and_leave_the_pipeline_usable(kind, wrong):
    add_kind = getattr(gptr_ros.Pipeline(), METHODS[kind])
    with pytest.raises(gptr_ros.InputError, match="|".join(wrong)):
        add_kind(TIMES_NS, **(GOOD[kind] | wrong))
    add_kind(TIMES_NS, **GOOD[kind])


def test_an_unknown_kind_a_missing_array_and_a_taken_name_are_refused():
    pipeline = gptr_ros.Pipeline()
    with pytest.raises(gptr_ros.InputError, match="sonar"):
        pipeline.add("sonar", TIMES_NS, position=VECTORS)
    with pytest.raises(gptr_ros.InputError, match="quat_xyzw"):
        pipeline.add("pose", TIMES_NS, position=VECTORS)
    pipeline.add_positions(TIMES_NS, position=VECTORS, sigma=0.1, name="station")
    with pytest.raises(gptr_ros.InputError, match="station"):
        pipeline.add_velocities(TIMES_NS, velocity=VECTORS, sigma=0.1, name="station")
