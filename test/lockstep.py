"""A node's worker and odometry publisher, driven in lockstep with recorded messages: no DDS, no threads, no waiting."""

import heapq
from collections import defaultdict, deque
from operator import itemgetter
from types import SimpleNamespace

import numpy as np

from gptr_ros.geometry import rigid
from gptr_ros.io.files.settings import settings_from
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.poses import Poses
from gptr_ros.messages.serialization import Topic, deserialize, stamp_of
from gptr_ros.messages.tf import TF_MESSAGE, FrameTree
from gptr_ros.nodes.frames import resolve
from gptr_ros.nodes.odometry import OdometryPublisher
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.nodes.tf import NoTf
from gptr_ros.nodes.worker import Worker
from gptr_ros.pipeline.pipeline import Pipeline
from gptr_ros.pipeline.session import Host
from gptr_ros.rig.selection import select_topics
from gptr_ros.simulation.scenarios import EPOCH_NS

ODOMETRY = Topic("/gptr/odometry", "nav_msgs/msg/Odometry", "cdr")
POLL_NS = 20_000_000
IDLE_STEPS = 3  # for which a worker has time in each poll


class Tf(FrameTree, NoTf):
    pass


class LockstepNode:
    def __init__(self, topics, settings=None, rate=50):
        own = {"node.publish_tf": False, "node.odometry_rate": rate}
        settings = settings_from(None, own | (settings or {}))
        self.sent, self.now_ns, self.tf = defaultdict(list), 0, Tf()
        host = Host(
            self.tf,
            body_T_base=lambda rig: resolve(settings.node, "", self.tf, rig.body_frame).body_T_base,
            is_live=True,
        )
        self.pipeline = Pipeline(settings=settings, host=host)
        self.pipeline.use(select_topics(topics, settings))
        displays = SimpleNamespace(
            **dict.fromkeys(["begin", "show", "queue_clouds"], lambda *_, **__: None)
        )
        self.worker = Worker(
            self.pipeline,
            displays,
            lambda session, before: SessionView(session, "", self.tf, before),
        )
        self.odometry = OdometryPublisher(self, settings.node, self.tf)
        self.verdicts = []

    def create_publisher(self, _, name, __):
        return SimpleNamespace(
            publish=lambda raw: self.sent[name].append((self.now_ns, raw)),
            get_subscription_count=lambda: 1,
        )

    def get_clock(self):
        return SimpleNamespace(now=lambda: SimpleNamespace(nanoseconds=self.now_ns))

    def play(self, messages):
        """Rows of the time of arrival, the topic and the bytes."""
        arrivals = []
        for time_ns, topic, raw in messages:
            if time_ns > self.now_ns + POLL_NS:
                self.now_ns = time_ns
                self._poll(arrivals)
                arrivals = []
            if topic.type == TF_MESSAGE:
                self.tf.add(deserialize(raw, topic))
            elif self.pipeline.rig.stream(topic.name):
                arrivals.append((topic, raw))
        self._poll(arrivals)
        return self

    def poses(self, name="gptr/odometry"):
        messages = [deserialize(raw, ODOMETRY) for _, raw in self.sent[name]]
        poses = [message.pose.pose for message in messages]
        return Poses(
            np.array(list(map(stamp_of, messages))),
            np.array([[p.position.x, p.position.y, p.position.z] for p in poses]),
            np.array([[(q := p.orientation).x, q.y, q.z, q.w] for p in poses]),
        )

    def largest_steps(self, motion=None):
        """Of the local odometry, beyond the `motion`'s: in metres, in degrees, and in seconds of silence."""
        poses = self.poses("gptr/odometry/local")
        turns, shifts = _steps(rigid.rotation_from_quat(poses.quats_xyzw), poses.positions)
        if motion:
            true_turns, true_shifts = _steps(*motion.poses((poses.times_ns - EPOCH_NS) / 1e9))
            turns, shifts = turns - true_turns, shifts - true_shifts
        sent_ns = [time_ns for time_ns, _ in self.sent["gptr/odometry/local"]]
        return (
            np.linalg.norm(shifts, axis=1).max(),
            np.degrees(np.linalg.norm(turns, axis=1).max()),
            np.diff([*sent_ns, self.now_ns]).max() / 1e9,
        )

    def _poll(self, arrivals):
        self.odometry.hear(arrivals)
        self.odometry.publish(self.worker.view)
        backlog = deque(arrivals)
        while backlog:
            self.worker.step(backlog)
        for _ in range(IDLE_STEPS * self.pipeline.live.is_catching_up):
            self.worker.step(backlog)
        if view := self.worker.view:
            self.verdicts.append((self.now_ns, view.estimator.monitor.current()["verdict"]))


def _steps(rotations, positions):
    back = np.swapaxes(rotations[:-1], 1, 2)
    shifts = (back @ np.diff(positions, axis=0)[..., None])[..., 0]
    return rigid.vector_from_rotation(back @ rotations[1:]), shifts


def played(messages, settings=None, **options):
    return LockstepNode({topic for _, topic, _ in messages}, settings, **options).play(messages)


def messages_of(path):
    with Recording([path]) as recording:
        streams = [
            [(time_ns, topic, raw) for time_ns, raw in recording.messages(name)]
            for name, topic in recording.topics.items()
        ]
    return list(heapq.merge(*streams, key=itemgetter(0)))
