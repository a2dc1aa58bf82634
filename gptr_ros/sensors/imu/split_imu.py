"""One IMU from two topics, as a RealSense sends them: the accelerometer is interpolated to the gyro's times."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.messages.serialization import Topic
from gptr_ros.sensors.imu.stream import AccelSamples
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.timeline import Timeline

_LONGEST_GAP_NS = NS_PER_S // 10  # across a longer one, the accelerometer counts as absent
_NOTHING = ImuSamples(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)))


class ImuJoiner:
    """Gyro samples wait here until the accelerometer has been heard past them, or has fallen silent."""

    def __init__(self) -> None:
        self._gyro, self._accel = Timeline(), Timeline()
        self._origin_ns: int | None = None

    def __call__(self, batch: ImuSamples | AccelSamples) -> ImuSamples:
        self._origin_ns = self._origin_ns or int(batch.times_ns[0])
        times = (batch.times_ns - self._origin_ns) / NS_PER_S
        if isinstance(batch, AccelSamples):
            self._accel.add(times, values=batch.accel)
        else:
            self._gyro.add(times, stamps=batch.times_ns, values=batch.gyro)
        if not len(self._gyro):
            self._accel.take_before(times[-1] - 1)
            return _NOTHING
        heard, gap = self._accel.times, _LONGEST_GAP_NS / NS_PER_S
        ready = self._gyro.take_before(
            max(heard.max(initial=-np.inf), self._gyro.times[-1] - 3 * gap)
        )
        accel = np.zeros((len(ready), 3))
        if len(ready) and len(heard) > 1:
            after = np.clip(heard.searchsorted(ready.times), 1, len(heard) - 1)
            near = (
                np.maximum(
                    np.abs(heard[after] - ready.times), np.abs(ready.times - heard[after - 1])
                )
                < gap
            )
            accel[near] = np.column_stack(
                [np.interp(ready.times[near], heard, axis) for axis in self._accel["values"].T]
            )
            self._accel.take_before(ready.times[-1] - gap)
        return ImuSamples(ready["stamps"], ready["values"], accel)


def decoder(streams: Sequence[Any]) -> Callable[[Sequence[tuple[Topic, bytes]]], list[ImuSamples]]:
    """Turns the messages of an IMU's one or two streams into samples, with copies of them that log nothing."""
    copies = [
        type(stream)(stream.topic, stream.time_offset, quiet=True) for stream in reversed(streams)
    ]
    join = ImuJoiner()

    def decode(arrivals: Sequence[tuple[Topic, bytes]]) -> list[ImuSamples]:
        batches: list[Any] = []
        for stream in copies:
            if raws := [raw for topic, raw in arrivals if topic.name == stream.topic.name]:
                batches += stream.decode(raws)
        return [b for b in (map(join, batches) if copies[1:] else batches) if len(b.times_ns)]

    return decode
