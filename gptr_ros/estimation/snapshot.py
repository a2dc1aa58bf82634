"""The final estimate: every knot smoothed, in the body's frame, under the final mount and gravity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.disk import Record
from gptr_ros.estimation.body import Body
from gptr_ros.estimation.correction import Correction
from gptr_ros.estimation.second_pass import SecondPass
from gptr_ros.geometry import rigid
from gptr_ros.sensors.world_alignment import WorldAlignment
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.marginalization import Departure, Smoothed, smooth
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve, sandwich
from gptr_ros.trajectory.trajectory import Trajectory, spliced, unpack

_PART = 256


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


class FinalEstimate(NamedTuple):
    trajectory: Trajectory
    world_T_online: Floats
    """The final estimate of gravity and the mount moves the world a little from where updates had it."""
    lidars: dict[str, OwnPath]
    """Where there are several."""
    correction: Correction | None = None
    start: float = 0.0
    """Of the trajectory, on the estimator's clock."""
    earlier: "tuple[tuple[float, FinalEstimate], ...]" = ()
    """Those of a live run's sessions before, the newest first, each with the time until which it holds."""

    def world_T_mapped(self, times: Floats) -> Floats:
        """For points that were mapped at these times."""
        own = (
            self.correction.at(times) if self.correction else np.tile(np.eye(4), (len(times), 1, 1))
        )
        placings = self.world_T_online @ own
        for until, other in self.earlier:
            placings[times < until] = other.world_T_mapped(times[times < until])
        return placings

    def after(self, earlier: "FinalEstimate", old_T_body: Floats) -> "FinalEstimate":
        """The LiDARs' own paths are left out, as they would cover only a part."""
        return self._replace(
            trajectory=spliced(earlier.trajectory, self.trajectory, old_T_body),
            lidars={},
            start=earlier.start,
            earlier=(*self.earlier, (self.start, earlier)),
        )


@dataclass(frozen=True)
class Snapshot:
    """All that a result is made from. None of it changes, so the estimator may carry on meanwhile."""

    solution: Solution
    history: Sequence[Record]
    drift: Floats
    body: Body
    origin_ns: int
    end_ns: int
    lidars: Mapping[str, tuple[int, Sequence[tuple[float, Floats]]]]
    """Each one's track and nominal mounts."""
    second_pass: SecondPass | None = None
    is_solved_again: bool = False

    @property
    def given_T_solved(self) -> Floats | None:
        return self.body.given_T_solved(self.solution.problem)

    def solved_again(self) -> "Snapshot":
        """After a second pass over the measurements, where there is one."""
        if self.second_pass is None:
            return self
        curve, departed = self.solution.problem.curve, sum(self._counts)
        departures = (Departure(*record.read()[:-1]) for record in reversed(self.history))
        knots = smooth(self.solution, departures, departed).knots[:, 0]
        online = Curve(curve.model, curve.start - departed * curve.model.dt, knots)
        solution, history, drift = self.second_pass.run(online)
        return replace(
            self,
            solution=solution,
            history=history,
            drift=drift,
            second_pass=None,
            is_solved_again=True,
        )

    @property
    def _counts(self) -> list[int]:
        """Of the knots that left in each slide."""
        return [record.layout[0][1][0] - 1 for record in self.history]

    def result(self, anchor: bool = True, correction: Correction | None = None) -> FinalEstimate:
        """With `anchor` and no given world, the world is placed anew so that the first pose is the initial pose."""
        problem, model = self.solution.problem, self.solution.problem.curve.model
        anchor = anchor and self.given_T_solved is None
        fixed = np.eye(4) if self.given_T_solved is None else self.given_T_solved
        counts = self._counts
        drifts = [np.broadcast_to(self.drift, (len(problem.curve.knots), 6, 6))]

        def recall(record: Record) -> Departure:
            *departure, drift = record.read()
            drifts.append(np.broadcast_to(drift, (len(departure[0]) - 1, 6, 6)))
            return Departure(*departure)

        alignment = None if self.given_T_solved is None else self.body.platform.world
        watched = problem.places.get(alignment.parameter, slice(0)) if alignment else slice(0)
        smoothed = smooth(self.solution, map(recall, reversed(self.history)), sum(counts), watched)
        knots = smoothed.knots
        covariances = smoothed.covariances[:, :18, :18]
        cross = smoothed.cross_covariances[:, :18, :18]
        times = problem.curve.start + model.dt * (np.arange(len(knots)) - sum(counts))
        drift = np.concatenate(drifts[::-1])
        if alignment and watched.stop:
            was_held = times < (-np.inf if self.is_solved_again else alignment.held_until - 1e-6)
            smoothed.value_covariances[was_held] = 0.0
            for part in _parts(len(knots)):
                _add_alignment_covariance(smoothed, part, alignment)
            knots = _aligned_knots(smoothed, alignment, fixed, was_held)
            if not self.is_solved_again:
                drift[~was_held] = 0.0  # the alignment's random walk stands for it
        track = knots[:, 0]
        if correction:
            drift = correction.drift(times, drift)
            _correct(smoothed, correction, times)
        by_first_pose = state.by_world_motion(track[:1])[0]
        if anchor:  # the first pose defines the world, so its error is everyone's
            drift += sandwich(np.linalg.inv(by_first_pose[:6]), covariances[0, :6, :6])

        def placed(problem: Problem, rows: slice) -> tuple[Floats, Floats, Floats]:
            world_T_online = self.body.start_T_solved(problem, track[0]) if anchor else fixed
            in_world, by_world = state.change_world(track[rows], world_T_online)
            body, by_body = state.change_body(in_world, self.body.track_T_body(problem))
            return body, by_body @ by_world, world_T_online

        # The mount's and gravity's errors are shared by all knots. Differences give their effect.
        still = np.zeros((len(problem.curve.knots), 18 * len(problem.curves)))
        nudged = [
            problem.retract(still, 1e-3 * step) for step in self.body.frame_errors(self.solution)
        ]
        body = np.empty_like(track)
        for part in _parts(len(track)):
            rows = slice(part.start, part.stop + 1)
            body[rows], by_track, world_T_online = placed(problem, rows)
            shared = np.zeros((len(by_track), 18, len(nudged)))
            for i, other in enumerate(nudged):
                shared[..., i] = 1e3 * state.difference(placed(other, rows)[0], body[rows])
            own = slice(len(covariances[part]))
            covariances[part] = sandwich(by_track[own], covariances[part]) + shared[own] @ _swapped(
                shared[own]
            )
            cross[part] = by_track[:-1] @ cross[part] @ _swapped(by_track[1:]) + shared[
                :-1
            ] @ _swapped(shared[1:])
        drift_in_world = np.linalg.solve(
            state.by_world_motion(body[:1])[0, :6],
            (placed(problem, slice(1))[1][0] @ by_first_pose)[:6],
        )
        trajectory = Trajectory(
            unpack(body),
            self.origin_ns + round((problem.curve.start - sum(counts) * model.dt) * 1e9),
            model.dt,
            group=model.group,
            kinematics=model.kinematics,
            angular_jerk=model.angular_jerk,
            linear_jerk=model.linear_jerk,
            covariances=covariances,
            cross_covariances=cross,
            drift_covariances=sandwich(drift_in_world, drift),
            end_ns=self.end_ns,
        )
        start, lidars = problem.curve.start - sum(counts) * model.dt, {}
        for name, (i, mounts) in self.lidars.items():
            path = Curve(model, 0.0, state.change_world(knots[:, i], world_T_online)[0])
            lidars[name] = OwnPath(path, [(since - start, mount) for since, mount in mounts])
        return FinalEstimate(trajectory, world_T_online, lidars, correction, start)


def _parts(count: int) -> list[slice]:
    """Covariances are changed in place and a part at a time, so that a long run holds them only once."""
    return [slice(first, first + _PART) for first in range(0, count, _PART)]


def _correct(smoothed: Smoothed, correction: Correction, times: Floats) -> None:
    """In place, as for `_parts`."""
    for part in _parts(len(times)):
        rows = slice(part.start, part.stop + 1)
        jacobians = correction.applied(times[rows], smoothed.knots[rows, 0])[1]
        own = smoothed.covariances[part, :18, :18]
        cross = smoothed.cross_covariances[part, :18, :18]
        own[:] = sandwich(jacobians[: len(own)], own)
        cross[:] = jacobians[:-1] @ cross @ _swapped(jacobians[1:])
        for track in range(smoothed.knots.shape[1]):
            smoothed.knots[part, track] = correction.applied(
                times[part], smoothed.knots[part, track]
            )[0]


def _swapped(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, 1, 2)


def _aligned_knots(
    smoothed: Smoothed, alignment: WorldAlignment, final: Floats, was_held: Bools
) -> Floats:
    """Each where the alignment of its own time puts it, as seen through the `final` one."""
    knots, values = smoothed.knots.copy(), smoothed.values
    values = np.vstack([(values[1:] + values[:-1]) / 2, values[-1:]])  # it steps at each slide
    for part in _parts(len(knots)):
        placings = np.where(was_held[part, None, None], np.eye(4), alignment.placing(values[part]))
        moves = rigid.invert(final) @ placings
        for track in range(knots.shape[1]):
            knots[part, track] = state.change_world(knots[part, track], moves)[0]
    return knots


def _add_alignment_covariance(smoothed: Smoothed, part: slice, alignment: WorldAlignment) -> None:
    rows = slice(part.start, part.stop + 1)
    by_alignment = state.by_world_motion(
        smoothed.knots[rows, 0], alignment.pivot - smoothed.values[rows, 3:]
    )
    half = (
        smoothed.shared_covariances[rows, :18] + by_alignment @ smoothed.value_covariances[rows] / 2
    )

    def added(a: slice, b: slice) -> Floats:
        return by_alignment[a] @ _swapped(half[b]) + half[a] @ _swapped(by_alignment[b])

    smoothed.covariances[part, :18, :18] += added(slice(_PART), slice(_PART))
    smoothed.cross_covariances[part, :18, :18] += added(slice(-1), slice(1, None))
