"""Look for faults in a recording, by reading the few parts of it that would show them."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import NS_PER_S
from gptr_ros.console import quiet
from gptr_ros.errors import MessageError
from gptr_ros.io.recordings.playback import play, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.clock_steps import stepped_ns
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.pipeline.checks.common import (
    FAR_APART,
    Checks,
    cross_check_of,
    other_clock,
    turn_rates,
)
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import STRETCH, CrossCheck, Fault, Finding, RateSignal
from gptr_ros.sensors.measurements import ImuSamples

_LOOK_AHEAD = 60.0  # seconds of the IMU in which a lively stretch is looked for
_MARGIN = 0.7  # seconds on either side of it, for a time offset
_FOUND_BY_MOTION = 3.5  # seconds; such an offset is for the motion to judge, not the recorder
_CLOSE_FIT = 0.02  # the share of the gyro that an offset may leave unexplained, to count as proven


class Beginning(NamedTuple):
    """A topic's first messages, in seconds."""

    stamp: float
    delay: float  # from the stamp to the recording
    period: float

    @classmethod
    def of(cls, recording: Recording, stream: Stream) -> "Beginning":
        times, messages = [], recording.marked(stream.topic.name)
        for recorded_ns, raw in itertools.islice(messages, 5 if stream.batch == 1 else 200):
            with suppress(MessageError):
                stamp_ns = serialization.read_header(raw, stream.topic.encoding).stamp_ns
                times.append((stamp_ns - stepped_ns(raw), recorded_ns))
        stamps, recorded = np.transpose(times or [(0, 0)])
        period = np.quantile(np.diff(np.sort(stamps)), 0.9) if len(times) > 2 else np.inf
        return cls(
            (stream.first_ns or 0) / NS_PER_S,
            float(np.median(recorded - stamps)) / NS_PER_S,
            float(period) / NS_PER_S,
        )


class RecordingChecks(Checks):
    """They can look ahead, in a recording of their own, as another thread is reading the pipeline's."""

    def __init__(self, paths: Sequence[Path], frames: FrameSource) -> None:
        super().__init__()
        self._paths, self._frames, self._next_comparison = paths, frames, 0.0

    def of_estimate(self, rig: Rig, now: float, has_failed: bool = False) -> list[Fault]:
        """A comparison that decides is the last. Those that do not get ever rarer."""
        is_due = self._next_comparison < (np.inf if has_failed else now)
        if not (is_due and (check := cross_check_of(rig, self._frames)) and check.is_possible):
            return []
        with quiet(), Recording(self._paths) as recording:
            found = cross_check(recording, rig, now).faults
        self._next_comparison = 2 * now + 10 if found is None else np.inf
        return found or []


def clock_faults(recording: Recording, rig: Rig, frames: FrameSource) -> list[Fault]:
    """For a rig whose streams have been read up to their first usable message."""
    streams = [stream for stream in rig.streams if not stream.optional]
    first, *_ = beginnings = [Beginning.of(recording, stream) for stream in streams]
    check = cross_check_of(rig, frames)
    if check and (found := check.of_delay(first.delay)):
        return found
    for stream, own in zip(streams, beginnings, strict=True):
        name, apart = stream.topic.name, own.stamp - first.stamp
        if own.period < 1 / limits.MESSAGE_RATE and not stream.may_share_stamps:
            text = (
                f"The stamps of {name} do not advance. Correct its driver, or pass --ignore {name}."
            )
            return [Fault(text, {}, False)]
        ahead = _delay(streams[0], first) - _delay(stream, own)
        if stream is rig.imu and not check and 0 < abs(stream.time_offset) < _FOUND_BY_MOTION:
            continue
        if min(abs(apart), abs(ahead)) > FAR_APART:
            return _refined(recording, rig, check, other_clock(rig, stream, ahead))
        # It starts late, or the recording's times are its stamps.
        if abs(apart) > FAR_APART and stream is rig.imu:
            fault = other_clock(rig, stream, apart + streams[0].reach_ns / NS_PER_S)
            earlier, began = (streams[0], first) if apart > 0 else (stream, own)
            are_disjoint = abs(apart) > earlier.topic.count_hint * began.period
            if found := _refined(recording, rig, check, fault, on_trust=are_disjoint):
                return found
    return []


def cross_check(recording: Recording, given: Rig, since: float = 0.0) -> Finding:
    """The costly check, where the body first turns well after `since` seconds."""
    rig = given.with_settings(given.settings)
    check = cross_check_of(rig, static_frames(recording))
    assert check
    signals = [stream for stream in rig.streams if isinstance(stream, RateSignal)]
    lead = STRETCH if signals else 1.0
    begin_ns = next(play(recording, [check.stream]))[0] + round(max(since - lead, -0.2) * NS_PER_S)
    span = begin_ns - NS_PER_S, begin_ns + round(_LOOK_AHEAD * NS_PER_S)
    rates = turn_rates({stream: list(_between(recording, stream, *span)) for stream in signals})
    if rates:
        begin_ns = max(
            _liveliest_ns(rates[rig.imu if rig.imu in rates else next(iter(rates))]), begin_ns
        )
    stretch = _between(recording, check.stream, begin_ns, begin_ns + round(STRETCH * NS_PER_S))
    return check.examine(list(stretch), rates)


def _delay(stream: Stream, beginning: Beginning) -> float:
    """From the last measurement in a message, on the clock that the settings make, to its recording."""
    return beginning.delay - stream.reach_ns / NS_PER_S - stream.time_offset


def _refined(
    recording: Recording, rig: Rig, check: CrossCheck | None, rough: Fault, on_trust: bool = True
) -> list[Fault]:
    """An IMU's offset, made exact by its turns. Unless they bear it out or it is taken on trust, it is dropped."""
    if not (rough.correctable and rig.imu and check and check.is_possible and check.compares_gyro):
        is_refined_later = rough.correctable and not check
        return [rough._replace(correctable=is_refined_later)] if on_trust else []
    moved = rig.with_settings(rough.applied_to(rig.settings))
    found, gyro = cross_check(recording, moved)
    if not gyro or found is None or gyro["unexplained_share"] > (1 if on_trust else _CLOSE_FIT):
        return [rough] if on_trust else []
    offset = moved.settings.imu.time_offset + gyro["time_offset_s"]
    return [other_clock(rig, rig.imu, rig.settings.imu.time_offset - offset)]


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
