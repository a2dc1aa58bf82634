"""What is kept of each update, for the summary and the plots."""

import copy
from array import array
from bisect import bisect_left
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.estimation.estimator import Estimator, Update
from gptr_ros.geometry import rigid
from gptr_ros.io.files.results import poses_of
from gptr_ros.messages.poses import Poses
from gptr_ros.sensors.roles import FindsMount
from gptr_ros.solver.factor import Parameter
from gptr_ros.trajectory import state

_MOUNT_WIDTH = 1 + 16 + 6
_ROUNDING_NS = 1000  # an update ends just after its newest measurement


class Journal:
    def __init__(self, limit: int | None = None) -> None:
        """With a `limit`, at least that many of the newest updates are kept, and at most twice as many."""
        self._limit = limit
        self.times_ns, self.seconds = array("q"), array("d")
        self._online: array[float] = array("d")
        self._is_placed = array("b")
        self._before: tuple[Ints, Floats] = np.zeros(0, np.int64), np.zeros((0, 4, 3))
        self._parameters: dict[Parameter, array[float]] = {}
        self.mounts: dict[str, array[float]] = {}
        """For each further LiDAR, rows of time, a 4×4 mount and its six σ."""

    def note(self, update: Update, estimator: Estimator) -> None:
        for sensor in estimator.platform.all(FindsMount):
            if mount := sensor.estimated_mount(update.solution):
                row = [update.time_ns, *mount.body_T_lidar.ravel(), *mount.axis_sigmas]
                self.mounts.setdefault(sensor.name, array("d")).extend(row)
        problem = update.solution.problem
        sigmas = np.sqrt(np.diag(update.solution.covariances.parameters))
        self.times_ns.append(update.time_ns)
        self.seconds.append(update.seconds)
        for parameter, place in problem.places.items():
            self._parameters.setdefault(parameter, array("d")).extend(
                [*problem.values[place], *sigmas[place]]
            )

        (pose,) = estimator.body.poses(
            problem, estimator.schedule.seconds(np.array([update.time_ns]))
        )
        self._online.extend(pose.ravel())
        self._is_placed.append(not estimator.body.awaits_world)
        if self._limit and len(self.times_ns) > 2 * self._limit:
            self._keep_newest(self._limit)

    def copy(self) -> "Journal":
        """For another thread to read while this one grows."""
        other = copy.copy(self)
        other.times_ns = self.times_ns[:]
        other.seconds = self.seconds[:]
        other._online, other._is_placed = self._online[:], self._is_placed[:]
        other._parameters = {parameter: rows[:] for parameter, rows in self._parameters.items()}
        other.mounts = {name: rows[:] for name, rows in self.mounts.items()}
        return other

    def online_poses(self, end_ns: int | None = None) -> Poses:
        """The newest pose at each update, but for those before the given world was found or after the end."""
        times_ns, poses = self._published()
        known = times_ns <= (np.inf if end_ns is None else end_ns + _ROUNDING_NS)
        return poses_of(times_ns[known], poses[known])

    def begin_with(self, old: "Journal", old_T_body: Floats) -> None:
        """Its poses were the online ones until now. They are of another body, if the IMU has changed."""
        times_ns, poses = old._published()
        poses[:, state.POSITION] += poses[:, state.ROTATION] @ old_T_body[:3, 3]
        poses[:, state.ROTATION] = poses[:, state.ROTATION] @ old_T_body[:3, :3]
        self._before = times_ns[-(self._limit or 0) :], poses[-(self._limit or 0) :]

    def pose_at(self, time_ns: int) -> tuple[Floats, bool]:
        """Between the two nearest updates, or at the nearer end; and whether that is in the given world."""
        after = min(bisect_left(self.times_ns, time_ns), len(self.times_ns) - 1)
        before = (
            after - 1 if after and self._is_placed[after - 1] == self._is_placed[after] else after
        )
        a, b = (np.reshape(self._online[12 * i : 12 * i + 12], (4, 3)) for i in (before, after))
        span = max(self.times_ns[after] - self.times_ns[before], 1)
        share = np.clip((time_ns - self.times_ns[before]) / span, 0, 1)
        turn = rigid.rotation_from_vector(share * rigid.vector_from_rotation(a[:3].T @ b[:3]))
        pose = rigid.transform(a[:3] @ turn, a[3] + share * (b[3] - a[3]))
        return pose, bool(self._is_placed[after])

    def _published(self) -> tuple[Ints, Floats]:
        times_ns, poses = (
            np.array(self.times_ns, np.int64),
            np.array(self._online).reshape(-1, 4, 3),
        )
        own = np.array(self._is_placed, bool) & (times_ns > self._before[0].max(initial=-1))
        return np.append(self._before[0], times_ns[own]), np.vstack([self._before[1], poses[own]])

    def mount(self, name: str) -> tuple[Floats, Floats, Floats]:
        """Times in nanoseconds, mounts and σ."""
        rows = np.reshape(self.mounts[name], (-1, _MOUNT_WIDTH))
        return rows[:, 0], rows[:, 1:17].reshape(-1, 4, 4), rows[:, 17:]

    def parameters(self) -> dict[Parameter, tuple[Floats, Floats]]:
        """Each parameter's values and σ, a row for each update since it joined."""
        rows = {
            p: np.reshape(values, (-1, 2, len(p.initial))) for p, values in self._parameters.items()
        }
        return {parameter: (both[:, 0], both[:, 1]) for parameter, both in rows.items()}

    def _keep_newest(self, count: int) -> None:
        columns: list[tuple[array[Any], int]] = [
            (self.times_ns, 1),
            (self.seconds, 1),
            (self._online, 12),
            (self._is_placed, 1),
        ]
        columns += [
            (rows, 2 * len(parameter.initial)) for parameter, rows in self._parameters.items()
        ]
        columns += [(rows, _MOUNT_WIDTH) for rows in self.mounts.values()]
        for rows, width in columns:
            del rows[: -count * width]
