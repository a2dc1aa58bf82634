"""Knots on a uniform grid and the curve through them, on the estimator's clock of float seconds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gptr_ros.arrays import Floats, Floats2, Floats3, Ints
from gptr_ros.geometry.small import add, get, get_block, put, times
from gptr_ros.kernels.compiled import kernel
from gptr_ros.trajectory import interpolation
from gptr_ros.trajectory.motion_model import MotionModel, bridge_covariance, process_covariance


@dataclass(frozen=True)
class Curve:
    """Never changed in place, so what is derived from the knots is computed once."""

    model: MotionModel
    start: float
    knots: Floats

    @property
    def end(self) -> float:
        return self.start + (len(self.knots) - 1) * self.model.dt

    @cached_property
    def knot_times(self) -> Floats:
        return self.start + np.arange(len(self.knots)) * self.model.dt

    @cached_property
    def variables(self) -> Floats:
        """The local variables, six rows a knot."""
        return interpolation.local_variables(self.knots, self.model.se3, self.model.exact)

    @cached_property
    def local_by_knots(self) -> Floats:
        return self.compute_local_by_knots()

    def compute_local_by_knots(self) -> Floats:
        """Without keeping it: it is fifty times the size of the knots."""
        return interpolation.local_by_knots(
            self.knots, self.variables, self.model.se3, self.model.exact
        )

    def with_knots(self, knots: Floats) -> "Curve":
        return Curve(self.model, self.start, knots)

    def states(self, at: Floats) -> Floats:
        m = self.model
        return interpolation.states_at(
            self.knots, self.variables, m.dt, m.se3, m.exact, at - self.start
        )

    def poses(self, at: Floats) -> Floats:
        m = self.model
        return interpolation.poses_at(self.knots, self.variables, m.dt, m.se3, at - self.start)

    def to_world(self, at: Floats, points: Floats) -> Floats:
        """Move each point, the first three columns of its row, by the pose at its own time."""
        return _transform(self.poses(at), points)

    def intervals(self, at: Floats) -> Ints:
        """The knot at which each time's interval begins: the last one only for times beyond it."""
        return interpolation.intervals_at(at - self.start, self.model.dt, len(self.knots) - 1)

    def chain(
        self, at: Floats, states: Floats, by_state: Floats, rows: Floats, column: int = 0
    ) -> None:
        """Write Jacobians by poses or states as Jacobians by the local variables, from `column` on."""
        m, at, variables = self.model, at - self.start, self.variables
        if by_state.shape[2] == 6:
            interpolation.chain_poses(variables, m.dt, m.se3, at, states, by_state, rows, column)
        else:
            interpolation.chain_states(
                variables, m.dt, m.se3, m.exact, at, states, by_state, rows, column
            )

    def jacobians(self, at: Floats) -> Floats:
        """Each state's 18×36 Jacobian by the two knots of its interval."""
        rows = np.empty((18 * len(at), 36))
        self.chain(at, self.states(at), np.tile(np.eye(18), (len(at), 1, 1)), rows)
        return rows.reshape(-1, 18, 36) @ self.local_by_knots[self.intervals(at)]

    def covariances(
        self, at: Floats, knot_covariances: Floats, cross_covariances: Floats
    ) -> Floats:
        """Each state's covariance: what its knots pass on, plus the jerk that they do not pin down.

        `cross_covariances[k]` is between knots k and k + 1.
        """
        m, k = self.model, self.intervals(at)
        inside, offset = k < len(self.knots) - 1, at - self.knot_times[k]
        joint = np.zeros((len(at), 36, 36))
        joint[:, :18, :18] = knot_covariances[k]
        joint[inside, :18, 18:] = cross_covariances[k[inside]]
        joint[inside, 18:, 18:] = knot_covariances[k[inside] + 1]
        joint[:, 18:, :18] = np.swapaxes(joint[:, :18, 18:], 1, 2)

        unknown = np.where(
            inside[:, None, None], bridge_covariance(offset, m.dt), process_covariance(offset)
        )
        noise = np.einsum("nij,ab->niajb", unknown, m.jerk_covariance).reshape(-1, 18, 18)
        by_coordinates = interpolation.states_by_coordinates(
            self.variables, m.dt, m.se3, m.exact, at - self.start, self.states(at)
        )
        return sandwich(self.jacobians(at), joint) + sandwich(by_coordinates[:, :, 6:], noise)


def sandwich(jacobian: Floats, covariance: Floats) -> Floats:
    """J Σ Jᵀ"""
    return jacobian @ covariance @ np.swapaxes(jacobian, -1, -2)


@kernel
def _transform(poses: Floats3, points: Floats2) -> Floats2:
    moved, rows = np.empty((len(points), 3)), poses.reshape(-1, 3)
    for n in range(len(points)):
        put(
            moved,
            n,
            0,
            add(times(get_block(rows, 4 * n, 0), get(points, n, 0)), get(rows, 4 * n + 3, 0)),
        )
    return moved
