"""The costly checks, on a few seconds of measurements. Each holds the first LiDAR's own odometry against something."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.factors.relative_pose import steps_between
from gptr_ros.pipeline.checks import faults
from gptr_ros.pipeline.checks.faults import Fault
from gptr_ros.pipeline.checks.gyro_against_lidar import Agreement, compare
from gptr_ros.pipeline.checks.scan_motion import of_scan_motion
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.sensors.measurements import ImuSamples, OdometryPoses, Scan


class Stretch(NamedTuple):
    scans: Sequence[Scan]
    imu: ImuSamples | None
    wheels: ImuSamples | None
    """From `as_gyro`."""


class CrossCheck(NamedTuple):
    agreement: Agreement | None
    faults: list[Fault] | None
    """None where the motion has left a check undecided."""
    mount: Floats


def can_examine(rig: Rig) -> bool:
    return bool(rig.lidars) and not rig.is_actuated


def examine(rig: Rig, stretch: Stretch, mount: Floats) -> CrossCheck:
    """The scans come first, as a fault in their times would be blamed on the others."""
    lidar, agreement = rig.lidars[0], None
    if of_scans := of_scan_motion(rig, stretch.scans):
        return CrossCheck(None, of_scans, mount)
    findings = []
    if stretch.imu and rig.can_cross_check:
        agreement = compare(stretch.scans, stretch.imu, mount[:3, :3], lidar, rig.settings)
        findings.append(faults.of_agreement(rig, agreement, mount) if agreement else None)
    if stretch.wheels:
        turns = compare(stretch.scans, stretch.wheels, np.eye(3), lidar, rig.settings)
        findings.append(faults.of_odometry_clock(rig, turns) if turns else None)
    found = [fault for each in findings for fault in each or ()]
    is_decided = found or None not in (findings or [of_scans])
    return CrossCheck(agreement, found if is_decided else None, mount)


def as_gyro(batches: Sequence[OdometryPoses]) -> ImuSamples | None:
    """An odometry's turns, as the rates that a gyro would have read."""
    if not batches:
        return None
    times_ns, poses = map(np.concatenate, zip(*batches, strict=True))
    times_ns, rows = np.unique(times_ns, return_index=True)
    if len(rows) < 3:
        return None
    steps_ns, turns = np.diff(times_ns), steps_between(poses[rows[:-1]], poses[rows[1:]])[:, :3]
    rates = turns * NS_PER_S / steps_ns[:, None]
    return ImuSamples(times_ns[:-1] + steps_ns // 2, rates, np.zeros_like(rates))
