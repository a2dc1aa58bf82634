"""The stream of another odometry's poses."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import MessageError
from gptr_ros.factors.relative_pose import steps_between
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Cursor, Topic
from gptr_ros.messages.stream import Measurements, Stream, runs, shifted
from gptr_ros.sensors.measurements import ImuSamples, OdometryPoses
from gptr_ros.sensors.odometry.settings import OdometrySettings


class OdometryStream(Stream):
    """Its frame is the messages' child frame."""

    batch = 100

    def __init__(self, topic: Topic, settings: OdometrySettings) -> None:
        super().__init__(topic)
        self.settings, self.time_offset = settings, settings.time_offset

    def turn_rates(self, batches: Sequence[OdometryPoses]) -> ImuSamples | None:
        if not batches:
            return None
        times_ns, poses = map(np.concatenate, zip(*batches, strict=True))
        times_ns, rows = np.unique(times_ns, return_index=True)
        if len(rows) < 3:
            return None
        steps_ns, turns = np.diff(times_ns), steps_between(poses[rows[:-1]], poses[rows[1:]])[:, :3]
        rates = turns * NS_PER_S / steps_ns[:, None]
        return ImuSamples(times_ns[:-1] + steps_ns // 2, rates, np.zeros_like(rates))

    def _prepared(self, batch: OdometryPoses) -> list[Measurements]:
        poses = batch.poses * np.array([1, 1, 1, self.settings.scale])[:, None]
        return runs(shifted(batch._replace(poses=poses), self.time_offset))

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        cursors = [Cursor(raw, self.topic.encoding) for raw in raws]
        children = [c.text() for c in cursors]
        values = np.array([c.take("<f8", 7) for c in cursors])
        if not (
            (np.abs(values) < 1e9).all()
            and (np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) < 0.1).all()
        ):
            raise MessageError("its pose is not finite, or has no unit quaternion")
        self.frame = self.frame or children[0].lstrip("/") or "base_link"
        poses = np.hstack([rigid.rotation_from_quat(values[:, 3:]), values[:, None, :3]])
        return self._prepared(OdometryPoses(np.array([c.header.stamp_ns for c in cursors]), poses))
