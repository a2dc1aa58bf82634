"""Frames that are fixed to the body: their places in a run's summary, and their motion."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.messages.tf import FrameTree, is_world
from gptr_ros.tables.text import read_text
from gptr_ros.trajectory.states import States
from gptr_ros.trajectory.trajectory import Trajectory


def frames_on_body(
    summary: dict[str, Any], tree: FrameTree, body_frame: str, first_lidar: str
) -> dict[str, list[float]]:
    """As xyz_rpy. A LiDAR is where the run had it, and the rest where static TF joins it to the body or a LiDAR."""
    known = {body_frame: np.eye(4)} if body_frame else {}
    first = summary.get("lidar_mount", {}).get("xyz_rpy", np.zeros(6))
    mounts = {first_lidar: {"xyz_rpy": np.zeros(6)}} if first_lidar else {}
    for name, mount in (mounts | summary.get("mounts", {})).items():
        if name in summary["sensors"] and mount.get("parent", first_lidar) == first_lidar:
            known[name] = np.matmul(*map(rigid.transform_from_xyz_rpy, (first, mount["xyz_rpy"])))
            known.setdefault(summary["sensors"][name]["frame"] or name, known[name])
    parents, roots = tree.parents(), dict(known)
    for frame in sorted({*parents, *parents.values()} - known.keys()):
        for root, body_T_root in roots.items():
            if not is_world(frame) and (root_T_frame := tree.lookup(root, frame)) is not None:
                known.setdefault(frame, body_T_root @ root_T_frame)
    return {name: rigid.xyz_rpy_from_transform(pose).tolist() for name, pose in known.items()}


def read_frame(frame: str, summary: Path) -> Floats:
    """body_T_frame, from a name or from six numbers."""
    try:
        if "," in frame:
            values = frame.split(",")
        else:
            known = json.loads(read_text(summary)).get("frames_on_body", {})
            if (values := known.get(frame.lstrip("/"))) is None:
                raise ValueError(f"the run knows {', '.join(known) or 'no frames'} on the body")
        if len(values) != 6 or not np.isfinite(np.array(values, float)).all():
            raise ValueError("a pose has six finite numbers")
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"--frame {frame}: {str(error).rstrip('.')}. Name a known frame, or give its pose in the body "
            "as X,Y,Z,ROLL,PITCH,YAW."
        ) from error
    return rigid.transform_from_xyz_rpy(values)


class MountedTrajectory:
    """A trajectory as a frame on the body has it. The mount is taken for exact."""

    def __init__(self, body: Trajectory, body_T_frame: Floats) -> None:
        self._body, self._turn, self._lever = body, body_T_frame[:3, :3], body_T_frame[:3, 3]
        self.start_ns, self.end_ns = body.start_ns, body.end_ns

    def states(self, times_ns: ArrayLike) -> States:
        body = self._body.states(times_ns)
        rotation, (x, y, z, w) = body.rotation, rigid.quat_from_rotation(self._turn)
        on_the_right = [[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z], [x, y, z, w]]
        shift, velocity, acceleration = np.einsum("nij,knj->kni", rotation, self._arms(body))
        return States(
            body.quat_xyzw @ on_the_right,
            body.position + shift,
            body.angular_velocity @ self._turn,
            body.velocity + velocity,
            body.angular_acceleration @ self._turn,
            body.acceleration + acceleration,
        )

    def covariances(self, times_ns: ArrayLike) -> Floats:
        jacobians = self.jacobians(self._body.states(times_ns))
        return jacobians @ self._body.covariances(times_ns) @ jacobians.swapaxes(1, 2)

    def jacobians(self, body: States) -> Floats:
        """Of the frame's 18 components by the body's."""
        rotation, arms = body.rotation, rigid.hat(self._arms(body))
        blocks = np.zeros((len(body), 6, 6, 3, 3))
        for order in range(3):
            angular, linear = 2 * order, 2 * order + 1
            blocks[:, angular, angular], blocks[:, linear, linear] = self._turn.T, np.eye(3)
            blocks[:, linear, 0] = -rotation @ arms[order]
            blocks[:, linear, angular] = -rotation @ arms[0]
        blocks[:, 5, 2] = -rotation @ (arms[1] + rigid.hat(body.angular_velocity) @ arms[0])
        return blocks.swapaxes(2, 3).reshape(-1, 18, 18)

    def _arms(self, body: States) -> Floats:
        """The frame's place, velocity and acceleration against the body's origin, in the body's axes."""
        velocity = np.cross(body.angular_velocity, self._lever)
        acceleration = np.cross(body.angular_acceleration, self._lever) + np.cross(
            body.angular_velocity, velocity
        )
        return np.stack([np.broadcast_to(self._lever, velocity.shape), velocity, acceleration])
