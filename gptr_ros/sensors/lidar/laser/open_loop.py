"""The paper's open-loop SLAM, as a sensor whose measurements are the poses that it has worked out.

A frame is half a turn of the LiDAR, undistorted by the odometry. Of the three newest frames, the second
and the third are registered to the first. The window only draws a smooth curve through the result.
"""

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.factors.pose import Pose
from gptr_ros.geometry import rigid
from gptr_ros.mapping.local_map import LocalMap
from gptr_ros.registration.frames import Frame, Registrar
from gptr_ros.registration.surface import evenly
from gptr_ros.sensors.lidar.laser.actuator import Actuator
from gptr_ros.sensors.lidar.streams.laser import JointPoses, Rays
from gptr_ros.sensors.measurements import OdometryPoses, Sweeps
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.timeline import TICK, Timeline, grid
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem

_SIGMA = np.repeat([0.002, 0.005], 3)
_KEPT_POINTS, _VOXEL, _LONGEST_FRAME = 40_000, 0.2, 10.0


class OpenLoopSlam(Sensor):
    """Its world is where the LiDAR starts."""

    fixes_world = True

    def __init__(
        self,
        name: str,
        lidar_T_child: Floats,
        registrar: Registrar,
        local_map: LocalMap,
        actuator: Actuator,
    ) -> None:
        super().__init__(name)
        self._child_T_lidar = rigid.invert(lidar_T_child)
        self._register = registrar
        self._map = local_map
        self._odometry, self._points, self._unmapped = Timeline(), Timeline(), Timeline()
        self._frames: list[Frame] = []
        self._path = Timeline()
        self._world_T_odom: Floats = np.eye(4)
        self._actuator, self.holds_from = actuator, -np.inf

    def prepare(self, measurements: Rays | JointPoses | OdometryPoses) -> Sweeps | OdometryPoses:
        return (
            measurements
            if isinstance(measurements, OdometryPoses)
            else self._actuator(measurements)
        )

    def add(self, times: Floats, measurements: Sweeps | OdometryPoses) -> None:
        if isinstance(measurements, Sweeps):
            self._points.add(times, points=measurements.points, swept=measurements.swept)
            self._unmapped.add(
                times, points=measurements.points, intensities=measurements.intensities
            )
            return
        for time, pose in zip(times, measurements.poses, strict=True):
            odom_T_lidar = rigid.transform(pose[:3], pose[3]) @ self._child_T_lidar
            if not len(self._odometry):
                self._world_T_odom = rigid.invert(odom_T_lidar)
            if not len(self._odometry) or time > self._odometry.times[-1]:
                self._odometry.add(np.array([time]), poses=odom_T_lidar[None])

    def revise(self, problem: Problem) -> Problem:
        while (
            len(points := self._points)
            and (whole := points["swept"] >= points["swept"][0] + np.pi).any()
        ):
            end = points.times[whole.argmax()]
            if len(self._odometry) < 2 or end > max(self._odometry.times[-1], points.times[-1] - 1):
                break
            self._add_frame(points.take_before(end))
        if len(points) and np.ptp(points.times) > _LONGEST_FRAME:
            raise InputError(
                f"{self.name} has had no odometry, or no half turn, for {_LONGEST_FRAME:g} s. Check both."
            )
        return problem

    def factors(self, start: float, end: float) -> list[Factor]:
        if len(self._odometry) < 2 or not len(ticks := grid(start, end)):
            return []
        poses, done = self._dead_reckoned(ticks), self._path.between(start, end)
        if len(done):
            poses[ticks.searchsorted(done.times - TICK / 2)] = done["poses"]
        return [Pose(ticks, np.hstack([poses[:, :3, :3], poses[:, None, :3, 3]]), _SIGMA)]

    def retire(self, solution: Solution, until: float) -> None:
        curve = solution.problem.curve
        if len(old := self._unmapped.take_before(until).between(curve.start, until)):
            self._map.extend(
                until,
                curve.to_world(old.times, old["points"]),
                old["intensities"],
                _VOXEL,
            )
        self._path.take_before(until - 2)
        if len(self._odometry.between(until - 2, np.inf)) > 1:
            self._odometry.take_before(until - 2)

    def _add_frame(self, span: Timeline) -> None:
        ticks = grid(
            self._path.times[-1] + 1e-6 if len(self._path) else span.times[0] - TICK, span.times[-1]
        )
        self._path.add(ticks, poses=self._dead_reckoned(ticks))
        span = span.where(evenly(span["points"], _KEPT_POINTS))
        poses = self._dead_reckoned(span.times)
        points = (poses[:, :3, :3] @ span["points"][..., None])[..., 0] + poses[:, :3, 3]
        first, *later = self._frames = [*self._frames[-2:], Frame(span.times, points)]
        before = self._path["poses"][-1].copy()
        for frame, warp in zip(
            later, self._register(later, first.points) if later else (), strict=True
        ):
            until = np.inf if frame is later[-1] else later[-1].times[0]
            frame.points[:], own = warp.apply(*frame), self._path.between(frame.times[0], until)
            own["poses"][:] = warp.poses(own.times) @ own["poses"]
        self._world_T_odom = self._path["poses"][-1] @ rigid.invert(before) @ self._world_T_odom
        self.holds_from = span.times[0]
        self.counts.update(frames=1, used=len(span))

    def _dead_reckoned(self, times: Floats) -> Floats:
        known, poses = self._odometry, np.tile(np.eye(4), (len(times), 1, 1))
        turn = Slerp(known.times, Rotation.from_matrix(known["poses"][:, :3, :3]))
        poses[:, :3, :3] = turn(np.clip(times, *known.times[[0, -1]])).as_matrix()
        poses[:, :3, 3] = np.column_stack(
            [np.interp(times, known.times, axis) for axis in known["poses"][:, :3, 3].T]
        )
        return self._world_T_odom @ poses
