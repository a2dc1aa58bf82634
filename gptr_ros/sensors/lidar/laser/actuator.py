"""From a 2D LiDAR's lines and its joint's poses to 3D scans, each ray at its own time and angle."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.tf import FrameSource
from gptr_ros.sensors.lidar.streams.laser import (
    JointPoses,
    JointStream,
    LaserStream,
    Rays,
    TfStream,
)
from gptr_ros.sensors.measurements import Sweeps
from gptr_ros.sensors.timeline import Timeline

_GATHER, _LONGEST_GAP, _PATIENCE = 0.09, 0.3, 3.0  # seconds
_WORLDS = "odom", "map", "world"
_NOTHING = Sweeps(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(0), np.zeros(0))


def find_actuator(streams: Sequence[Stream], frames: FrameSource) -> "Actuator | None":
    """If a joint turns the first of a LiDAR kind's streams, by what those have said so far."""
    laser, *joints = streams
    if not isinstance(laser, LaserStream):
        return None
    actuator = Actuator()
    actuator.find_joint(
        laser, frames, next((s.parents for s in joints if isinstance(s, TfStream)), {})
    )
    has_angles = any(isinstance(s, JointStream) and s.first_ns is not None for s in joints)
    return actuator if has_angles or actuator.has_tf_joint else None


class Actuator:
    """Rays wait here until the joint has been heard on both sides of them."""

    def __init__(self) -> None:
        self._rays, self._joint = Timeline(), Timeline()
        self._child = ""
        self._child_T_laser: Floats = np.eye(4)
        self._origin_ns: int | None = None
        self._swept, self._has_spoken = 0.0, False

    @property
    def has_tf_joint(self) -> bool:
        return bool(self._child)

    def find_joint(self, laser: LaserStream, frames: FrameSource, moving: dict[str, str]) -> None:
        """The first link above the laser that is among TF's `moving` ones, unless that is the robot's own pose."""
        parents, child = frames.parents(), laser.laser_frame
        for _ in parents:
            child = child if child in moving else parents.get(child, child)
        is_joint = child in moving and not moving[child].endswith(_WORLDS)
        mount = np.eye(4) if child == laser.laser_frame else frames.lookup(child, laser.laser_frame)
        if is_joint and mount is not None:
            self._child, self._child_T_laser, laser.frame = child, mount, moving[child]

    def __call__(self, batch: Rays | JointPoses) -> Sweeps:
        self._origin_ns = self._origin_ns or int(batch.times_ns[0])
        times = (batch.times_ns - self._origin_ns) / NS_PER_S
        if isinstance(batch, Rays):
            self._rays.add(
                times, stamps=batch.times_ns, points=batch.points, intensities=batch.intensities
            )
        elif (own := batch.children == self._child).any():
            self._joint.add(times[own], poses=batch.poses[own] @ self._child_T_laser)
        if not len(self._rays):
            self._joint = self._joint.where(np.arange(len(self._joint))[-1000:])
            return _NOTHING
        if not self._has_spoken and np.ptp(self._rays.times[[0, -1]]) > _PATIENCE:
            self._rays = Timeline()
            raise InputError(
                "The 2D LiDAR has no joint angle beside it in time. Publish the angle on the LiDAR's clock "
                "or, if the LiDAR is fixed, ignore the joint's topic."
            )
        self._rays.take_before(times[-1] - 2 * _PATIENCE if isinstance(batch, Rays) else -np.inf)
        until = (
            min(self._rays.times[-1], self._joint.times[-1]) if len(self._joint) > 1 else -np.inf
        )
        return (
            self._turned(self._rays.take_before(until))
            if until - self._rays.times[0] > _GATHER
            else _NOTHING
        )

    def _turned(self, rays: Timeline) -> Sweeps:
        known, poses = self._joint.times, self._joint["poses"]
        rows = np.maximum(known.searchsorted(rays.times, side="right") - 1, 0)
        gaps, into = np.diff(known)[rows], rays.times - known[rows]
        kept = (into >= 0) & (gaps < _LONGEST_GAP)
        rays, rows, shares = rays.where(kept), rows[kept], (into[kept] / gaps[kept])[:, None]
        rotations, shifts = poses[:, :3, :3], poses[:, :3, 3]
        turns = rigid.vector_from_rotation(np.swapaxes(rotations[:-1], 1, 2) @ rotations[1:])
        points = (
            rotations[rows]
            @ rigid.rotation_from_vector(shares * turns[rows])
            @ rays["points"][..., None]
        )
        points = points[..., 0] + shifts[rows] + shares * np.diff(shifts, axis=0)[rows]
        travel: Floats = self._swept + np.append(0, np.cumsum(np.linalg.norm(turns, axis=1)))
        if len(rays):
            self._swept, self._has_spoken = travel[rows[-1]], True
            self._joint = self._joint.where(np.arange(rows[-1], len(known)))
        return Sweeps(
            rays["stamps"], points, rays["intensities"], np.interp(rays.times, known, travel)
        )
