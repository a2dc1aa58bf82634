"""The front end of a sensor of poses. Its frame may lie any way, so the solver keeps one of its own."""

from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.pose_fix import PoseFix
from gptr_ros.geometry import rigid
from gptr_ros.sensors.aiding import AidingSensor
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.sensor import Measures
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_RANK = 2  # its frame is the world, unless there are anchors, a map or GNSS
_VOTES = 5  # poses, of which the most central places the frame


class PoseSensor(AidingSensor):
    """Its values are x, y, z and the quaternion xyzw."""

    locates = True
    typical_sigma = 0.1, 0.1, 0.1, 0.05, 0.05, 0.05
    alignment: WorldAlignment

    def __init__(self, name: str, platform: Platform, frame: str) -> None:
        super().__init__(name, platform)
        self.alignment = platform.frame(self, frame, _RANK)
        self.alignment.drifts_with_travel = True

    def model(self, times: Floats, values: Floats) -> Factor:
        return PoseFix(times, values[:, :3], rigid.rotation_from_quat(values[:, 3:]))

    def steps(self, values: Floats) -> Floats:
        rotations = rigid.rotation_from_quat(values[:, 3:])
        turns = rigid.vector_from_rotation(rotations[1:] @ np.swapaxes(rotations[:-1], 1, 2))
        return np.hstack([np.diff(values[:, :3], axis=0), turns])

    def add(self, times: Floats, measurements: Any) -> None:
        self.measures = Measures.POSITION | Measures.HEADING | Measures.ODOMETRY
        super().add(times, measurements)

    def revise(self, problem: Problem) -> Problem:
        curve = problem.curve
        if self.alignment.is_pending and len(
            rows := self._rows.between(curve.start, curve.end).first(_VOTES)
        ):
            apart = np.linalg.norm(rows["values"][:, None, :3] - rows["values"][:, :3], axis=2)
            central = int(apart.sum(axis=1).argmin())
            values = rows["values"][central]
            frame_T_sensor = rigid.transform(rigid.rotation_from_quat(values[3:]), values[:3])
            solved_T_sensor = state.pose_of(
                curve.poses(rows.times)[central]
            ) @ self.view.track_T_sensor(problem)
            self.alignment.place(
                frame_T_sensor @ rigid.invert(solved_T_sensor), solved_T_sensor[:3, 3]
            )
        return problem
