"""The stream of another odometry's poses."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import MessageError
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Cursor, Topic
from gptr_ros.messages.stream import Measurements, Stream, runs
from gptr_ros.sensors.measurements import OdometryPoses


class OdometryStream(Stream):
    """Its frame is the messages' child frame."""

    batch = 100

    def __init__(self, topic: Topic, time_offset: float = 0.0) -> None:
        super().__init__(topic)
        self.time_offset = time_offset

    def _prepared(self, batch: OdometryPoses) -> list[Measurements]:
        return runs(batch._replace(times_ns=batch.times_ns + round(self.time_offset * NS_PER_S)))

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        cursors = [Cursor(raw, self.topic.encoding) for raw in raws]
        children, values = (
            [c.text() for c in cursors],
            np.array([c.take("<f8", 7) for c in cursors]),
        )
        if not (
            (np.abs(values) < 1e9).all()
            and (np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) < 0.1).all()
        ):
            raise MessageError("its pose is not finite, or has no unit quaternion")
        self.frame = self.frame or children[0].lstrip("/") or "base_link"
        poses = np.hstack([rigid.rotation_from_quat(values[:, 3:]), values[:, None, :3]])
        return self._prepared(OdometryPoses(np.array([c.header.stamp_ns for c in cursors]), poses))
