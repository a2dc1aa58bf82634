"""What a recording holds, what is wrong with it, and what a run would make of it."""

import logging
from array import array
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.console import collected, quiet
from gptr_ros.errors import InputError, MessageError
from gptr_ros.io.recordings.playback import play, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages import serialization
from gptr_ros.messages.clock_steps import ClockStep, step_of, stepped_ns
from gptr_ros.messages.stream import Measurements
from gptr_ros.messages.tf import TF_MESSAGE
from gptr_ros.pipeline.checks.common import cross_check_of
from gptr_ros.pipeline.checks.recorded import Beginning, RecordingChecks, clock_faults, cross_check
from gptr_ros.pipeline.pipeline import Pipeline
from gptr_ros.pipeline.recorded_topics import select_recorded, with_own_calibration
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.checks import Fault

_TRIED = 0.6  # seconds that the estimator is run for
_MOST_CHECKS = 2  # one that corrects the scans' times, and one with them corrected
_SAMPLED = 5.0  # seconds from which conventions are read


def inspect_recording(
    inputs: Sequence[Path], settings: BaseSettings, ignored: Sequence[str]
) -> dict[str, Any]:
    with collected(logging.WARNING) as said, Recording(inputs) as recording:
        report: dict[str, Any] = {"inputs": list(map(str, inputs)), "uses": [], "left_out": {}}
        report["topics"] = {
            name: _statistics(recording, topic) for name, topic in sorted(recording.topics.items())
        }
        found: list[Fault] = []
        try:
            _examine(recording, settings, ignored, report, found)
        except InputError as error:
            report["refusal"] = str(error)
    report["warnings"] = [
        {"text": f.text, "settings": f.remedy, "mended_by_run": f.correctable} for f in found
    ]
    report["warnings"] += [
        {"text": text} for text in dict.fromkeys([*said, *_timing_warnings(report, settings)])
    ]
    return report


def _statistics(recording: Recording, topic: serialization.Topic) -> dict[str, Any]:
    """By the stamps of a message that has a header, else by when it was recorded."""
    stamps, recorded, frame = array("q"), array("q"), ""
    clocks: dict[ClockStep, float] = {}
    for time_ns, raw in recording.marked(topic.name):
        recorded.append(time_ns)
        if topic.type != TF_MESSAGE and not topic.type.startswith(("std_msgs", "rosgraph_msgs")):
            with suppress(MessageError):
                stamp_ns, frame, _ = serialization.read_header(raw, topic.encoding)
                stamps.append(stamp_ns - stepped_ns(raw))
                if step := step_of(raw):
                    clocks[step] = step.size_ns / NS_PER_S
    times = np.array(stamps if 2 * len(stamps) > len(recorded) else recorded)
    facts: dict[str, Any] = {"type": topic.type, "messages": len(recorded), "frame": frame}
    facts["clock_steps_s"] = list(clocks.values())
    if len(steps := np.diff(np.unique(times)) / NS_PER_S):
        gaps = steps > max(3 * float(np.median(steps)), 0.05)
        facts |= {
            "start_s": times.min() / NS_PER_S,
            "duration_s": float(steps.sum()),
            "rate_hz": float(1 / steps[~gaps].mean()),
            "gaps": int(gaps.sum()),
            "longest_gap_s": float(steps.max()),
            "out_of_order": int((np.diff(times) < 0).sum()),
        }
    return facts


def _examine(
    recording: Recording,
    settings: BaseSettings,
    ignored: Sequence[str],
    report: dict[str, Any],
    found: list[Fault],
) -> None:
    """Each fault is corrected before the next is looked for, as in a run."""
    settings = with_own_calibration(settings, recording.inputs)
    calibration = load_calibration(settings)
    selection = select_recorded(recording, settings, calibration, ignored)
    rig = Rig(selection, settings, calibration)
    report |= {"uses": [stream.topic.name for stream in rig.streams], "left_out": rig.left_out}

    def note(new: Sequence[Fault]) -> Rig:
        found.extend(new)
        settings = rig.settings
        for fault in new:
            settings = fault.applied_to(settings)
        corrected = rig.with_settings(settings)
        with quiet():
            _sample(recording, corrected)
        return corrected

    samples = _sample(recording, rig)
    for stream in rig.streams:
        report["topics"][stream.topic.name] |= stream.findings()
    rig.require_data()
    first, *others = (
        (s.topic.name, Beginning.of(recording, s)) for s in rig.streams if not s.optional
    )
    report["clocks"] = {
        name: {"starts_after_s": own.stamp - first[1].stamp, "recorded_after_stamp_s": own.delay}
        for name, own in (first, *others)
    }
    frames = static_frames(recording)
    for _ in range(2):
        rig = note(clock_faults(recording, rig, frames))
    checks = RecordingChecks(recording.inputs, frames)
    findings = (
        checks.of_measurements(rig, s, batch)
        for s in rig.streams
        for batch in samples.get(s.topic, ())
    )
    rig = note(next(filter(None, findings), []))
    check = cross_check_of(rig, frames)
    for _ in range(_MOST_CHECKS) if check and check.is_possible else ():
        with quiet():
            judged, gyro = cross_check(recording, rig)
        if check and check.compares_gyro and not report.get("gyro_against_lidar"):
            report["gyro_against_lidar"] = gyro
        rig = note(judged or [])
        if gyro or not judged:
            break
    for name, kind in rig.settings.kinds.items():
        for topic in (stream.topic for stream in rig.of(name)[:1] if samples.get(stream.topic)):
            report["topics"][topic.name] |= kind.conventions(rig, samples[topic])
    _try_a_start(recording, rig.settings, ignored, report, found)


def _try_a_start(
    recording: Recording,
    settings: BaseSettings,
    ignored: Sequence[str],
    report: dict[str, Any],
    found: list[Fault],
) -> None:
    """The pipeline itself decides what a run uses, corrects and refuses."""
    pipeline = Pipeline(settings=settings)
    with quiet(), closing(pipeline.play(recording, ignored)) as updates:
        next((update for update in updates if update.end > _TRIED), None)
    found.extend(pipeline.corrections)
    if isinstance(pipeline.failure, InputError):
        raise pipeline.failure
    rig = pipeline.rig
    report |= {"uses": [stream.topic.name for stream in rig.streams], "left_out": rig.left_out}


def _sample(recording: Recording, rig: Rig) -> dict[serialization.Topic, list[Measurements]]:
    """Each stream's first batches: some seconds of the IMU, and a moment of the others."""
    samples: dict[serialization.Topic, list[Measurements]] = {}
    for stream in rig.streams:
        for due_ns, _, batch in play(recording, [stream]):
            samples.setdefault(stream.topic, []).append(batch)
            if (
                due_ns - (stream.first_ns or 0)
                > (_SAMPLED if stream is rig.imu else 0.3) * NS_PER_S
            ):
                break
    return samples


def _timing_warnings(report: dict[str, Any], settings: BaseSettings) -> list[str]:
    texts = []
    for name in report["uses"]:
        facts = report["topics"][name]
        if (gap := facts.get("longest_gap_s", 0)) > 0.5 and facts["gaps"]:
            limit = f"A silence of all sensors may last window.longest_gap, {settings.window.longest_gap:g} s."
            texts.append(
                f"{name} pauses for up to {gap:.1f} s, and the covariance grows meanwhile. {limit}"
            )
        for size in facts["clock_steps_s"]:
            texts.append(f"The clock of {name} steps by {size:+.3f} s. A run takes that out.")
        if late := facts.get("out_of_order"):
            texts.append(
                f"{name} has {late} messages out of order. Those more than window.lag late are left out."
            )
    return texts
