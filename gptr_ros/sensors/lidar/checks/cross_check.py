"""The costly checks, on a few seconds of scans. Each holds the first LiDAR's own odometry against something."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from gptr_ros.messages.stream import Stream
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Fault, Finding
from gptr_ros.sensors.lidar.checks import faults
from gptr_ros.sensors.lidar.checks.scan_motion import of_scan_motion, thinned
from gptr_ros.sensors.lidar.checks.turn_rates import compare
from gptr_ros.sensors.lidar.laser.actuator import find_actuator
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.measurements import ImuSamples, Scan
from gptr_ros.sensors.roles import RunAlone

_SPARSE_NS = 205_000_000  # between scans, from which a stall of the wheels would pass for an offset


class LidarCrossCheck:
    def __init__(self, rig: Rig, mounts: GivenMounts, run_alone: RunAlone) -> None:
        self._rig, self._mounts, self._run_alone = rig, mounts, run_alone
        self.stream = rig.lidars[0]
        self._lidar = cast(LidarStream, self.stream)

    @property
    def is_possible(self) -> bool:
        return not find_actuator(self._rig.of("lidar"), self._mounts.frames)

    @property
    def compares_gyro(self) -> bool:
        return bool(self._rig.imu) and not self._lidar.is_flat

    def worth_keeping(self, batch: Any) -> Scan:
        return thinned(Scan(*batch))

    def examine(self, batches: Sequence[Any], rates: Mapping[Stream, ImuSamples]) -> Finding:
        """The scans come first, as a fault in their times would be blamed on the others."""
        rig, lidar, scans = self._rig, self._lidar, [Scan(*batch) for batch in batches]
        if of_scans := of_scan_motion(lidar, scans, self._run_alone):
            return Finding(of_scans)
        is_sparse = (
            len(scans) > 1 and np.median(np.diff([s.times_ns[0] for s in scans])) > _SPARSE_NS
        )
        findings, gyro = list[list[Fault] | None](), None
        for stream, turns in sorted(rates.items(), key=lambda item: item[0] is not rig.imu):
            if stream is not rig.imu and (stream.time_offset or is_sparse):
                continue  # a stated offset is taken at its word
            if stream is not rig.imu:
                agreement = compare(scans, turns, np.eye(3), lidar, self._run_alone)
                findings.append(
                    faults.of_other_clock(rig, stream, agreement) if agreement else None
                )
            elif self.compares_gyro:
                of_gyro, gyro = self._against_gyro(scans, turns)
                findings.append(of_gyro)
        found = [fault for each in findings for fault in each or ()]
        asked = [*findings, of_scans] if lidar.is_flat or not findings else findings
        is_decided = found or None not in asked
        return Finding(found if is_decided else None, gyro)

    def of_delay(self, seconds: float) -> list[Fault]:
        """A scan that is assumed to begin at its stamp cannot come before its end."""
        lidar = self._lidar
        is_assumed = (lidar.order.source or lidar.time_field) and not lidar.settings.time_offset
        return (
            [faults.stamped_at_end(lidar)]
            if is_assumed and 0 < seconds < lidar.assumed_sweep / 2
            else []
        )

    def _against_gyro(self, scans: Sequence[Scan], samples: ImuSamples) -> Finding:
        given = self._mounts.imu_T_first()[0]
        mount = np.eye(4) if given is None else given
        if not (found := compare(scans, samples, mount[:3, :3], self._lidar, self._run_alone)):
            return Finding(None)
        facts = {
            "time_offset_s": found.offset,
            "scale": found.scale,
            "turn_from_mount_deg": faults.degrees_between(found.imu_R_lidar, mount[:3, :3]),
            "unexplained_share": found.unexplained,
        }
        return Finding(faults.of_agreement(self._rig, self._lidar, found, mount), facts)
