"""Look for faults in a recording, by reading the few parts of it that would show them."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import MessageError
from gptr_ros.estimation.cross_check import STRETCH, Agreement, compare
from gptr_ros.io import faults, wire
from gptr_ros.io.faults import FAR_APART, Fault
from gptr_ros.io.playback import play, static_frames
from gptr_ros.io.recording import Recording
from gptr_ros.io.rig import Rig
from gptr_ros.io.streams import Stream
from gptr_ros.sensors.measurements import ImuSamples

_LOOK_AHEAD, _MARGIN = 60.0, 0.7  # seconds


class Beginning(NamedTuple):
    """A topic's first messages, in seconds."""

    stamp: float
    delay: float  # from the stamp to the recording
    period: float

    @classmethod
    def of(cls, recording: Recording, stream: Stream) -> "Beginning":
        times = []
        for recorded_ns, raw in itertools.islice(
            recording.messages(stream.topic.name), 5 if stream.batch == 1 else 200
        ):
            try:
                times.append((wire.read_header(raw, stream.topic.encoding).stamp_ns, recorded_ns))
            except MessageError:
                continue
        stamps, recorded = np.transpose(times or [(0, 0)])
        period = np.quantile(np.diff(np.sort(stamps)), 0.9) if len(times) > 2 else np.inf
        return cls(
            (stream.first_ns or 0) / NS_PER_S,
            float(np.median(recorded - stamps)) / NS_PER_S,
            float(period) / NS_PER_S,
        )


class Comparison(NamedTuple):
    agreement: Agreement | None
    faults: list[Fault] | None
    mount: Floats


def clock_faults(recording: Recording, rig: Rig) -> list[Fault]:
    """For a rig whose streams have been read up to their first usable message."""
    streams = [stream for stream in rig.streams if not stream.optional]
    first, *_ = beginnings = [Beginning.of(recording, stream) for stream in streams]
    if (
        rig.lidars
        and rig.lidars[0].order.source
        and not rig.lidars[0].settings.time_offset
        and 0 < first.delay < rig.lidars[0].order.period / 2
    ):
        return [faults.stamped_at_end(rig)]  # it was recorded before it could have been finished
    for stream, own in zip(streams, beginnings, strict=True):
        name, apart = stream.topic.name, own.stamp - first.stamp
        if own.period < 1 / limits.MESSAGE_RATE and stream not in (*rig.uwb, *rig.cameras):
            return [
                Fault(
                    f"The stamps of {name} do not advance. Mend its driver, or pass --ignore {name}.",
                    {},
                    False,
                )
            ]
        ahead = _delay(streams[0], first) - _delay(stream, own)
        if min(abs(apart), abs(ahead)) > FAR_APART:
            return _refined(recording, rig, faults.other_clock(rig, name, ahead))
        if (
            abs(apart) > FAR_APART and stream is rig.imu
        ):  # it starts late, or the recording's times are its stamps
            fault = faults.other_clock(rig, name, apart + streams[0].reach_ns / NS_PER_S)
            earlier, began = (streams[0], first) if apart > 0 else (stream, own)
            if found := _refined(
                recording, rig, fault, on_trust=abs(apart) > earlier.topic.count_hint * began.period
            ):
                return found
    return []


def cross_check(recording: Recording, given: Rig, since: float = 0.0) -> Comparison:
    """The IMU against the first LiDAR, where they first turn well after `since` seconds."""
    rig = Rig(given.choice, given.settings, given.calibration)
    assert rig.imu
    begin_ns = next(play(recording, rig.lidars[:1]))[0] + round(
        max(since - STRETCH, -0.2) * NS_PER_S
    )
    batches = list(
        _between(recording, rig.imu, begin_ns - NS_PER_S, begin_ns + round(_LOOK_AHEAD * NS_PER_S))
    )
    mount = rig.mounts(static_frames(recording)).imu_T_first()[0]
    mount, agreement = np.eye(4) if mount is None else mount, None
    if batches:
        samples = faults.joined(batches)
        begin_ns = max(_liveliest_ns(samples), begin_ns)
        scans = list(
            _between(recording, rig.lidars[0], begin_ns, begin_ns + round(STRETCH * NS_PER_S))
        )
        agreement = compare(scans, samples, mount[:3, :3], rig.lidars[0].settings, rig.settings)
    return Comparison(
        agreement, faults.of_agreement(rig, agreement, mount) if agreement else None, mount
    )


def _delay(stream: Stream, beginning: Beginning) -> float:
    """From the last measurement in a message, on the clock that the settings make, to its recording."""
    return beginning.delay - stream.reach_ns / NS_PER_S - getattr(stream, "time_offset", 0.0)


def _refined(recording: Recording, rig: Rig, rough: Fault, on_trust: bool = True) -> list[Fault]:
    """An IMU's offset, made exact by its turns. Unless they bear it out or it is taken on trust, it is dropped."""
    if not (rough.mendable and rig.imu and rig.can_cross_check):
        return [rough._replace(mendable=False)] * on_trust
    moved = Rig(rig.choice, faults.mended(rig.settings, [rough]), rig.calibration)
    agreement, found, _ = cross_check(recording, moved)
    if not agreement or found is None or agreement.unexplained > (1 if on_trust else 0.02):
        return [rough] * on_trust
    return [
        faults.other_clock(
            rig,
            rig.imu.topic.name,
            rig.settings.imu.time_offset - moved.settings.imu.time_offset - agreement.offset,
        )
    ]


def _between(recording: Recording, stream: Stream, begin_ns: int, end_ns: int) -> Iterator[Any]:
    for due_ns, _, batch in play(recording, [stream]):
        if due_ns > end_ns:
            return
        if due_ns >= begin_ns:
            yield batch


def _liveliest_ns(samples: ImuSamples) -> int:
    """The start of the first stretch in which the gyro varies half as much as it ever does, with room for an offset."""
    seconds = (samples.times_ns - samples.times_ns[0]) / NS_PER_S
    starts = np.arange(_MARGIN, max(seconds[-1] - STRETCH - _MARGIN, _MARGIN + 0.1), 0.5)
    means = np.column_stack(
        [
            np.interp(np.arange(0, seconds[-1] + STRETCH + 1, 0.05), seconds, axis)
            for axis in samples.gyro.T
        ]
    )
    spreads = np.array(
        [
            means[round(20 * start) : round(20 * (start + STRETCH))].std(axis=0).sum()
            for start in starts
        ]
    )
    return int(samples.times_ns[0]) + round(
        starts[np.argmax(spreads >= spreads.max() / 2)] * NS_PER_S
    )
