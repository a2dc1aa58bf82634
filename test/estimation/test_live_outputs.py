"""The parts of the nodes that need no ROS."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close, assert_consistent, differences, random_states

from gptr_ros.estimation.forecast import Forecast
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.playback import play
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.io.recordings.rewind import RewindWatch
from gptr_ros.messages.odometry import pose_and_twist
from gptr_ros.messages.serialization import Composer, Topic, deserialize
from gptr_ros.messages.tf import TF_MESSAGE, FrameTree, encode_transforms
from gptr_ros.nodes.frames import resolve
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import NodeSettings
from gptr_ros.rig.selection import select_topics
from gptr_ros.simulation.scenarios import hall
from gptr_ros.trajectory import state


def test_covariances_in_ros_order_and_frames_match_monte_carlo(rng):
    mean, root = random_states(rng, 1), rng.normal(0, 1e-3, (18, 18))
    drawn = state.retract(np.repeat(mean, 4000, axis=0), rng.normal(size=(4000, 18)) @ root.T)
    twists, covariances = pose_and_twist(mean, (root @ root.T)[None])
    about_fixed_axes = Rotation.from_matrix(drawn[:, :3] @ mean[0, :3].T).as_rotvec()
    in_child = np.hstack(
        [np.einsum("nji,nj->ni", drawn[:, :3], drawn[:, state.VELOCITY]), drawn[:, state.OMEGA]]
    )
    assert_consistent(
        np.hstack([drawn[:, 3] - mean[0, 3], about_fixed_axes, in_child - twists]),
        covariances[0],
        0.1,
    )


def test_the_jacobian_by_the_mount(rng):
    track, body_T_frame = (
        random_states(rng, 3),
        rigid.transform_from_xyz_rpy([1, -2, 0.5, 30, 60, -100]),
    )
    here = state.change_body(track, body_T_frame)[0]

    def error(d):
        moved = rigid.transform(rigid.rotation_from_vector(d[:3]), d[3:]) @ body_T_frame
        return state.difference(state.change_body(track, moved)[0], here)[:, :12]

    assert_close(state.by_body_motion(here, body_T_frame)[:, :12], differences(error, 6))


@pytest.mark.parametrize("imu", [True, False])
def test_forecast_twists_have_honest_sigmas(tmp_path, imu):
    """A tenth of a second past each update, as late as the node has to look."""
    scenario, ratios = hall(seed=5, duration=5, imu=imu, moving=True), []
    scenario.write(tmp_path / "bag")
    with Recording([tmp_path / "bag"]) as recording:
        rig = Rig(select_topics(recording.topics.values(), Settings()), Settings())
        batches = list(play(recording, rig.streams))
    session = Session(rig, Host())
    sensors, estimator = session.sensors, session.estimator
    for index, (_, stream, batch) in enumerate(batches[:-6]):
        estimator.add(sensors[stream], batch)
        for update in estimator.updates():
            forecast, time = (
                Forecast(update.solution, update.end, estimator.body, estimator.window.drift),
                np.array([update.end + 0.09]),
            )
            if imu:
                twin = estimator.body.imu.copy_samples(empty=True)
                for _, _, samples in filter(
                    lambda item: item[1] is rig.imu, batches[max(index - 12, 0) : index + 6]
                ):
                    twin.add(estimator.schedule.seconds(samples.times_ns), samples)
                forecast.advance(twin, time[0])
            twist, covariance = pose_and_twist(*forecast.states(time, np.eye(4)))
            motion = scenario.motion if imu else scenario.lidar_motion
            (omega,), (velocity,), _ = motion.rates(time)
            error = twist[0] - np.r_[velocity @ motion.poses(time)[0][0], omega]
            ratios.append(error**2 / np.diag(covariance[0])[6:])
    spread = np.sqrt(np.reshape(ratios, (-1, 2, 3)).mean(axis=(0, 2)))
    assert (spread > 0.3).all() and (spread < 1.5).all(), spread


def rewinds(stamps):
    watch, composer, topic = RewindWatch(), Composer("cdr"), Topic("/points", "")
    results = [
        watch.check((topic, composer.serialize(composer.header(round(t * 1e9), "f"))))
        for t in stamps
    ]
    assert len(list(itertools.chain(*(passed for _, passed in results)))) == len(stamps)
    return sum(rewound for rewound, _ in results)


def test_a_loop_is_a_rewind_but_a_stray_stamp_is_not():
    steady = (10 + np.arange(30) / 10).tolist()
    assert rewinds(steady * 3) == 2
    for stray in [0.0], [10.0, 10.1], [1e6]:
        assert rewinds(steady[:20] + stray + steady[20:]) == 0


@pytest.mark.parametrize(
    ("links", "namespace", "named", "base"),
    [
        ({}, "/", "", "imu"),
        ({}, "/r1", "", "r1/imu"),
        ({"lidar": "imu"}, "/r1", "", "imu"),
        ({"imu": "sensor", "sensor": "odom"}, "/", "", "sensor"),
        ({"imu": "base_link", "base_link": "odom"}, "/", "", "base_link"),
        ({"imu": "base_link", "base_link": "base_footprint"}, "/", "", "base_footprint"),
        ({"imu": "base_link", "arm": "base_link"}, "/", "arm", "arm"),
        ({"imu": "sensor", "sensor": "imu"}, "/", "absent", "imu"),
    ],
)
def test_the_base_frame_never_gets_two_parents(links, namespace, named, base):
    tree, composer = FrameTree(), Composer("cdr")
    raw = encode_transforms(
        0, [(parent, child, np.eye(4)) for child, parent in links.items()], composer
    )
    tree.add(deserialize(raw, Topic("/tf", TF_MESSAGE)))
    assert resolve(NodeSettings(base_frame=named), namespace, tree, "imu").base == base


@pytest.mark.parametrize(
    ("namespace", "named", "base"),
    [("/", "", "base_link"), ("/robot", "", "robot/base_link"), ("/", "tag", "tag")],
)
def test_a_body_that_no_message_names_still_has_a_frame(namespace, named, base):
    assert resolve(NodeSettings(base_frame=named), namespace, FrameTree(), "").base == base
