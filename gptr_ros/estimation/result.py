"""The final estimate: every knot smoothed, in the body's frame, under the final mount and gravity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.body import Body
from gptr_ros.files import Record
from gptr_ros.geometry import rigid
from gptr_ros.sensors.frames import WorldTie
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.marginalization import Departure, Smoothed, smooth
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve, sandwich
from gptr_ros.trajectory.trajectory import Trajectory, unpack


class OwnPath(NamedTuple):
    """A LiDAR's track in the world, and each track_T_lidar with the time from which it holds."""

    track: Curve
    mounts: Sequence[tuple[float, Floats]]

    def poses(self, times: Floats) -> Floats:
        poses = self.track.poses(times)
        changes = np.searchsorted([since for since, _ in self.mounts[1:]], times, side="right")
        mounts = np.array([mount for _, mount in self.mounts])[changes]
        poses[:, state.POSITION] += (poses[:, state.ROTATION] @ mounts[:, :3, 3:])[..., 0]
        poses[:, state.ROTATION] = poses[:, state.ROTATION] @ mounts[:, :3, :3]
        return poses


class Result(NamedTuple):
    trajectory: Trajectory
    world_T_online: Floats
    """The last word on gravity and the mount moves the world a little from where updates had it."""
    lidars: dict[str, OwnPath]
    """Where there are several."""


@dataclass(frozen=True)
class Snapshot:
    """All that a result is made from. None of it changes, so the estimator may carry on meanwhile."""

    solution: Solution
    history: Sequence[Record]
    drift: Floats
    body: Body
    given_T_solved: Floats | None
    origin_ns: int
    end_ns: int
    lidars: Mapping[str, tuple[int, Sequence[tuple[float, Floats]]]]
    """Each one's track and nominal mounts."""

    def result(self, anchor: bool = True) -> Result:
        """With `anchor` and no given world, the world is placed anew so that the first pose is the initial pose."""
        problem, model = self.solution.problem, self.solution.problem.curve.model
        anchor = anchor and self.given_T_solved is None
        fixed = np.eye(4) if self.given_T_solved is None else self.given_T_solved
        counts = [record.layout[0][1][0] - 1 for record in self.history]
        drifts = [self.drift]

        def recall(record: Record) -> Departure:
            *departure, drift = record.read()
            drifts.append(drift)
            return Departure(*departure)

        tie = None if self.given_T_solved is None else self.body.tie
        watched = problem.places.get(tie.parameter, slice(0)) if tie else slice(0)
        smoothed = smooth(self.solution, map(recall, reversed(self.history)), sum(counts), watched)
        if tie and watched.stop:
            smoothed = _tied(smoothed, tie, fixed)
        track, covariances = smoothed.knots[:, 0], smoothed.covariances[:, :18, :18]
        drift = np.repeat(drifts[::-1], [*counts, len(problem.curve.knots)], axis=0) * (
            not watched.stop
        )

        def placed(problem: Problem) -> tuple[Floats, Floats, Floats]:
            world_T_online = self.body.start_T_solved(problem, track[0]) if anchor else fixed
            in_world, by_world = state.change_world(track, world_T_online)
            knots, by_body = state.change_body(in_world, self.body.track_T_body(problem))
            return knots, by_body @ by_world, world_T_online

        knots, by_track, world_T_online = placed(problem)
        # The mount's and gravity's errors are shared by all knots. Differences give their effect.
        shared = np.zeros((len(knots), 18, 0))
        for step in self.body.frame_errors(self.solution):
            nudged = placed(problem.retract(np.zeros((len(problem.curve.knots), 18)), 1e-3 * step))[
                0
            ]
            shared = np.dstack([shared, 1e3 * state.difference(nudged, knots)])

        if anchor:  # the first pose defines the world, so its error is everyone's
            drift = drift + sandwich(
                np.linalg.inv(state.by_world_motion(track[:1])[0, :6]), covariances[0, :6, :6]
            )
        drift_in_world = np.linalg.solve(
            state.by_world_motion(knots[:1])[0, :6],
            (by_track[0] @ state.by_world_motion(track[:1])[0])[:6],
        )
        trajectory = Trajectory(
            unpack(knots),
            self.origin_ns + round((problem.curve.start - sum(counts) * model.dt) * 1e9),
            model.dt,
            group=model.group,
            kinematics=model.kinematics,
            angular_jerk=model.angular_jerk,
            linear_jerk=model.linear_jerk,
            covariances=sandwich(by_track, covariances) + shared @ shared.transpose(0, 2, 1),
            cross_covariances=by_track[:-1]
            @ smoothed.cross_covariances[:, :18, :18]
            @ by_track[1:].transpose(0, 2, 1)
            + shared[:-1] @ shared[1:].transpose(0, 2, 1),
            drift_covariances=sandwich(drift_in_world, drift),
            end_ns=self.end_ns,
        )
        start, lidars = problem.curve.start - sum(counts) * model.dt, {}
        for name, (i, mounts) in self.lidars.items():
            own = Curve(model, 0.0, state.change_world(smoothed.knots[:, i], world_T_online)[0])
            lidars[name] = OwnPath(own, [(since - start, mount) for since, mount in mounts])
        return Result(trajectory, world_T_online, lidars)


def _tied(smoothed: Smoothed, tie: WorldTie, final: Floats) -> Smoothed:
    """Each knot where the tie of its own time puts it, as seen through the `final` one; and as unsure."""
    knots, values = smoothed.knots.copy(), smoothed.values
    values = np.vstack([(values[1:] + values[:-1]) / 2, values[-1:]])  # it steps at each slide
    moves = rigid.invert(final) @ tie.placing(values)
    for track in range(knots.shape[1]):
        knots[:, track] = state.change_world(knots[:, track], moves)[0]
    by_tie, shared = (
        state.by_world_motion(smoothed.knots[:, 0], tie.pivot - values[:, 3:]),
        smoothed.shared_covariances[:, :18],
    )
    half = shared + by_tie @ smoothed.value_covariances / 2

    def added(a: slice, b: slice) -> Floats:
        return by_tie[a] @ np.swapaxes(half[b], 1, 2) + half[a] @ np.swapaxes(by_tie[b], 1, 2)

    return smoothed._replace(
        knots=knots,
        covariances=smoothed.covariances[:, :18, :18] + added(slice(None), slice(None)),
        cross_covariances=smoothed.cross_covariances[:, :18, :18]
        + added(slice(-1), slice(1, None)),
    )
