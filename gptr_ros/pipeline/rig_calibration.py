"""Calibrate a rig from a recording of its motion: start each sensor from rates, and solve them together."""

import copy
import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.calibration.rig import cameras, kinds
from gptr_ros.calibration.rig.batch import RigBatch, first_curve
from gptr_ros.calibration.rig.findings import Finding
from gptr_ros.calibration.rig.kinds import Recorded
from gptr_ros.calibration.rig.parts import Part
from gptr_ros.calibration.rig.survey import Site
from gptr_ros.console import quiet
from gptr_ros.errors import InputError
from gptr_ros.io.recordings.playback import interleave, play, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.pipeline.recorded_topics import select_recorded, with_own_calibration
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.rig.calibration import Camera
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.checks import Fault
from gptr_ros.sensors.measurements import Features
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

log = logging.getLogger(__name__)

_LONGEST_NS = 150 * NS_PER_S  # of a recording; the IMU's biases are taken as constant over it
_SHORTEST = 5.0  # seconds
_PATH_STEP = 0.1


@dataclass
class RigOutcome:
    recorded: Recorded
    findings: dict[str, Finding] = field(default_factory=dict)
    cameras: dict[str, Camera] = field(default_factory=dict)
    batch: RigBatch | None = None
    site: Site | None = None
    path: Curve | None = None
    """The body's, where a camera alone has given it."""


def calibrate_rig(
    recording: Recording, settings: BaseSettings, ignored: Sequence[str], survey: bool
) -> RigOutcome:
    outcome = RigOutcome(recorded := _read(recording, settings, ignored, survey))
    _calibrate_cameras(outcome)
    parts, outcome.site = kinds.parts_of(recorded, survey, partial(_odometry, recorded))
    if parts:
        outcome.batch, outcome.site = _solve(outcome, parts)
        outcome.findings |= {part.name: outcome.batch.finding(part) for part in outcome.batch.parts}
    return outcome


def _read(
    recording: Recording, settings: BaseSettings, ignored: Sequence[str], survey: bool
) -> Recorded:
    settings = with_own_calibration(settings, recording.inputs)
    calibration = load_calibration(settings)
    # UWB is chosen only where there are anchors, which a survey is yet to find.
    choosing = (
        settings.changed("uwb", anchors="?") if survey and not settings.uwb.anchors else settings
    )
    rig = Rig(select_recorded(recording, choosing, calibration, ignored), settings, calibration)
    if not rig.imu:
        raise InputError(
            f"A calibration needs an IMU, and the input has only {recording.listing()}."
        )
    if survey and not rig.of("uwb"):
        raise InputError(
            f"--survey needs UWB. Name a vendor's topic in uwb.topic. The input has {recording.listing()}."
        )
    batches: dict[Stream, list[Any]] = defaultdict(list)
    for due_ns, stream, batch in play(recording, rig.streams):
        if rig.imu.first_ns is not None and due_ns > rig.imu.first_ns + _LONGEST_NS:
            log.warning("Only the first %d s of the recording are used.", _LONGEST_NS // NS_PER_S)
            break
        batches[stream].append(kinds.worth_keeping(batch))
    rig.require_data()
    for line in rig.describe():
        log.info("%s", line)
    recorded = Recorded.of(rig, batches, GivenMounts(rig, static_frames(recording)))
    if isinstance(recorded, Fault):
        log.warning("%s Going on with %s.", recorded.text, recorded.remedy)
        return _read(recording, recorded.applied_to(settings), ignored, survey)
    if recorded.imu.times[-1] < _SHORTEST:
        raise InputError(
            f"The IMU's samples span {recorded.imu.times[-1]:.1f} s. Record half a minute or more of lively motion."
        )
    return recorded


def _calibrate_cameras(outcome: RigOutcome) -> None:
    recorded, rig = outcome.recorded, outcome.recorded.rig
    if not (streams := rig.of("camera")):
        return

    def run(
        own: Sequence[Camera], features: Sequence[Features], sigmas: Mapping[str, float]
    ) -> tuple[Curve, Solution]:
        alone = copy.copy(rig)
        alone.calibration = replace(rig.calibration, cameras=tuple(own))
        alone.settings = rig.settings.changed("camera", refine=True)
        return _estimate(
            recorded, alone, {streams[0]: features, **recorded.inertial_batches}, sigmas
        )

    batches = [batch for stream in streams for batch in recorded.batches[stream]]
    lenses = rig.calibration.cameras
    for i, features in enumerate(cameras.tracked(lenses, batches, rig.settings.camera)):
        if features:
            log.info("Calibrating cam%d.", i)
            name = f"cam{i}"
            found, path = cameras.calibrate_camera(
                name, lenses[i], features, recorded.imu, recorded.origin_ns, run
            )
            outcome.findings[name], outcome.path = found, outcome.path or path
            outcome.cameras[name] = replace(
                lenses[i], imu_T_camera=found.pose, time_offset=lenses[i].time_offset + found.offset
            )


def _solve(outcome: RigOutcome, parts: Sequence[Part]) -> tuple[RigBatch, Site | None]:
    """The first trajectory comes from the sensor that knows it best by itself."""
    recorded, site, rig = outcome.recorded, outcome.site, outcome.recorded.rig
    among_anchors = (
        _odometry(recorded, rig.of("uwb"), with_imu=True) if site and site.is_given else None
    )
    lead = next((part for part in parts if part.path and kinds.keeps_its_place(part)), None)
    others = [s for s in rig.locating if rig.kind_of(s) not in ("uwb", "camera", "lidar")]
    if lead and lead.path:
        offset, mount = (
            lead.mount.offset.initial[0],
            lead.mount.pose(np.zeros(3), lead.given[:3, 3]),
        )
        body = state.change_body(lead.path.knots, np.linalg.inv(mount))[0]
        times, poses = _poses_of(Curve(lead.path.model, lead.path.start + offset, body))
    elif path := outcome.path or among_anchors:
        times, poses = _poses_of(path)
    elif others:
        times, poses = _poses_of(_odometry(recorded, others[:1], with_imu=True))
    elif site:
        times, rivals = site.path(recorded.imu)
        solved = [
            _solved(recorded, *copy.deepcopy((parts, site)), times, poses) for poses in rivals
        ]
        return min(solved, key=lambda each: each[0].misfit)
    else:
        raise InputError(
            "Nothing here gives a path to calibrate on. Add a LiDAR, a camera, GNSS, UWB or poses."
        )
    return _solved(recorded, parts, site, times, poses, among_anchors, is_level=not lead)


def _solved(
    recorded: Recorded,
    parts: Sequence[Part],
    site: Site | None,
    times: Floats,
    poses: Floats,
    among_anchors: Curve | None = None,
    is_level: bool = True,
) -> tuple[RigBatch, Site | None]:
    inside, model = times < recorded.imu.times[-1], recorded.rig.settings.trajectory.model()
    curve = first_curve(times[inside], poses[inside], recorded.imu, model, is_level)
    if site:
        site.place(curve, among_anchors)
    for part in parts:
        part.place(curve)
    log.info("Solving for %s together.", ", ".join(part.name for part in parts))
    return RigBatch(parts, recorded.samples, curve, recorded.origin_ns), site


def _poses_of(path: Curve) -> tuple[Floats, Floats]:
    times = np.arange(max(path.start, 0.0), path.end, _PATH_STEP)
    return times, path.poses(times)


def _odometry(recorded: Recorded, streams: Sequence[Stream], with_imu: bool = False) -> Curve:
    batches = {stream: recorded.batches[stream] for stream in streams}
    return _estimate(
        recorded, recorded.rig, batches | (recorded.inertial_batches if with_imu else {}), {}
    )[0]


def _estimate(
    recorded: Recorded,
    rig: Rig,
    batches: Mapping[Stream, Sequence[Measurements]],
    sigmas: Mapping[str, float],
) -> tuple[Curve, Solution]:
    """The usual estimate from some of the streams, on the calibration's clock. `sigmas` are as for `cameras.Run`."""
    with quiet():
        session = Session(rig.only(list(batches)), Host(recorded.mounts.frames))
        for _, stream, batch in interleave({stream: iter(own) for stream, own in batches.items()}):
            session.add(stream, session.prepare(stream, batch))
            for parameter in () if session.last_update else session.sensors[stream].parameters:
                if sigma := next(
                    (s for end, s in sigmas.items() if parameter.name == f"cam0{end}"), None
                ):
                    parameter.sigma[:], parameter.walk[:] = sigma, 0.0
            for _ in session.updates():
                pass
        for _ in session.updates(finishing=True):
            pass
        correction = session.loop_closer.so_far()()[0] if session.loop_closer else None
        snapshot = session.estimator.close()
        trajectory = snapshot.solved_again().result(correction=correction).trajectory
    return recorded.curve_of(trajectory), snapshot.solution
