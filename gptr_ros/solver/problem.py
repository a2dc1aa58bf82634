"""The unknowns: one or more trajectories on a shared grid of knots, and a border of parameters and landmarks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Evaluation, Factor, Parameter, Rows
from gptr_ros.solver.landmarks import Landmarks
from gptr_ros.solver.prior import Prior
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.interpolation import ON_A_KNOT

START_SIGMA = np.repeat([3.0, 100.0, 5.0, 30.0, 30.0, 10.0], 3)
"""What is known of the first state before any measurement, in the order of its 18 errors."""


@dataclass(frozen=True)
class Problem:
    """An estimate with its prior. Every change makes a new one, so trying a step costs nothing."""

    curves: tuple[Curve, ...]
    prior: Prior
    values: Floats = field(default_factory=lambda: np.zeros(0))
    places: dict[Parameter, slice] = field(default_factory=dict)
    landmarks: Landmarks = field(default_factory=Landmarks)

    @classmethod
    def starting_from(
        cls,
        curves: Sequence[Curve],
        sigma: Floats,
        parameters: Iterable[Parameter] = (),
        free_heading: bool = False,
    ) -> "Problem":
        """`sigma` holds the 18 uncertainties of each curve's first knot."""
        information = np.append(np.tile(sigma**-2.0, len(curves)), 0.0)
        prior = Prior(
            np.array([curve.knots[0] for curve in curves]),
            np.zeros(0),
            np.diag(information),
            free_heading,
        )
        return cls(tuple(curves), prior).with_parameters(parameters)

    @property
    def curve(self) -> Curve:
        """The first track."""
        return self.curves[0]

    @property
    def knots(self) -> Floats:
        """Indexed by knot, then track."""
        return np.stack([curve.knots for curve in self.curves], axis=1)

    @cached_property
    def first_pose(self) -> Floats:
        return state.pose_of(self.curve.knots[0])

    @cached_property
    def riding(self) -> Floats:
        return self.landmarks.riding(self.values, self.first_pose)

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        """The landmarks in the world, and their Jacobians."""
        return self.landmarks.points(self.values, self.first_pose)

    def value(self, parameter: Parameter) -> Floats:
        place = self.places.get(parameter)
        return parameter.initial if place is None else self.values[place]

    def evaluate(self, factor: Factor) -> tuple[list[Floats], Evaluation]:
        """The states that a factor reads, and what it makes of them."""
        curves = [self.curves[track] for track in factor.tracks]
        states = [
            c.states(factor.times) if factor.needs_rates else c.poses(factor.times) for c in curves
        ]
        if (linked := factor.linked_times) is not None:
            states.append(
                curves[0].states(linked) if factor.needs_rates else curves[0].poses(linked)
            )
        inputs = [*states, *map(self.value, factor.parameters)]
        if factor.landmarks is not None:
            inputs.append(self.points[0][self.landmarks.rows_of(factor.landmarks)])
        return states, factor.evaluate(*inputs)

    def rows(self, factor: Factor) -> Rows:
        if rows := factor.condensed(self.curves, [self.value(p) for p in factor.parameters]):
            return rows
        states, (residuals, jacobians) = self.evaluate(factor)
        costs, weights = factor.loss(np.einsum("nm,nm->n", residuals, residuals))
        return Rows(factor.times, states, residuals, jacobians, weights, float(costs.sum()) / 2)

    def residuals(self, factor: Factor) -> Floats:
        return self.evaluate(factor)[1][0]

    def with_parameters(self, parameters: Iterable[Parameter]) -> "Problem":
        """Append those that are free and new to the border. This works at any time."""
        prior, values, places = self.prior, self.values, dict(self.places)
        for parameter in parameters:
            if parameter.free and parameter not in places:
                places[parameter] = slice(len(values), len(values) + len(parameter.initial))
                prior = prior.with_values(parameter.initial, parameter.sigma)
                values = np.concatenate([values, parameter.initial])
        if values is self.values:
            return self
        return replace(self, prior=prior, values=values, places=places)

    def with_landmarks(
        self, keys: Ints, world_T_anchors: Floats, values: Floats, sigmas: Floats
    ) -> "Problem":
        columns = len(self.values) + np.arange(values.size).reshape(-1, 3)
        new = keys, columns, rigid.invert(self.first_pose) @ world_T_anchors
        return replace(
            self,
            prior=self.prior.with_values(values.ravel(), sigmas.ravel()),
            values=np.append(self.values, values),
            landmarks=Landmarks._make(map(np.concatenate, zip(self.landmarks, new, strict=True))),
        )

    def keeping(self, kept: Ints) -> "Problem":
        """Strike the other values, which are landmarks' that the prior says nothing of."""
        size, old = 18 * len(self.curves), self.landmarks
        rows, stay = np.r_[:size, size + kept, -1], np.isin(old.columns[:, 0], kept)
        prior = replace(
            self.prior,
            values=self.prior.values[kept],
            quadratic=self.prior.quadratic[rows][:, rows],
        )
        places = {p: slice(*kept.searchsorted([s.start, s.stop])) for p, s in self.places.items()}
        left = Landmarks(old.keys[stay], kept.searchsorted(old.columns[stay]), old.anchors[stay])
        return Problem(self.curves, prior, self.values[kept], places, left)

    def with_fixed_heading(self) -> "Problem":
        """For when a map holds it. The prior's bent error would then leak into a degenerate direction."""
        return (
            replace(self, prior=replace(self.prior, free_heading=False))
            if self.prior.free_heading
            else self
        )

    def constrained(self, rows: Floats) -> "Problem":
        """Add to the prior that `rows` times its error is white noise."""
        quadratic = self.prior.quadratic.copy()
        quadratic[: rows.shape[1], : rows.shape[1]] += rows.T @ rows
        return replace(self, prior=replace(self.prior, quadratic=quadratic))

    told = constrained  # release 0.1's name

    def restarted(self, curves: Sequence[Curve]) -> "Problem":
        """Another first guess, which the prior now centres on. For before anything is marginalized."""
        prior = replace(self.prior, knot=np.array([curve.knots[0] for curve in curves]))
        return replace(self, curves=tuple(curves), prior=prior)

    def with_tracks(self, count: int) -> "Problem":
        """Further tracks start as copies of the first, with nothing known of them. This works at any time."""
        if (extra := count - len(self.curves)) <= 0:
            return self
        at = [18 * len(self.curves)] * 18 * extra
        new = 18 * len(self.curves) + np.arange(18 * extra)
        quadratic = np.insert(np.insert(self.prior.quadratic, at, 0, axis=0), at, 0, axis=1)
        quadratic[new, new] = np.tile(START_SIGMA**-2.0, extra)
        knot = np.concatenate([self.prior.knot, *[self.curve.knots[:1]] * extra])
        prior = replace(self.prior, knot=knot, quadratic=quadratic)
        return replace(self, curves=self.curves + (self.curve,) * extra, prior=prior)

    def with_value(self, parameter: Parameter, value: Floats) -> "Problem":
        values = self.values.copy()
        values[self.places.get(parameter, slice(0))] = value if parameter in self.places else []
        return replace(self, values=values)

    def loosened(self, sigmas: Floats, yaw: float = 0.0) -> "Problem":
        """Trust the first knot less, on all tracks alike: by these 18 σ, and by `yaw` about the vertical."""
        noise = np.eye(len(self.prior.quadratic) - 1, 19) * np.append(sigmas, 0)
        noise[:3, 18] = yaw * self.prior.knot[0, 2]
        noise[: 18 * len(self.curves)] = np.tile(noise[:18], (len(self.curves), 1))
        return replace(self, prior=self.prior.diffuse(noise))

    def moved(self, new_T_old: Floats) -> "Problem":
        """Carry the estimate and its prior rigidly elsewhere in the world."""
        knot, jacobian = state.change_world(self.prior.knot, new_T_old)
        back = np.eye(len(self.prior.quadratic))
        back[: 18 * len(knot), : 18 * len(knot)] = np.kron(np.eye(len(knot)), jacobian.T)
        prior = replace(self.prior, knot=knot, quadratic=back.T @ self.prior.quadratic @ back)
        curves = tuple(c.with_knots(state.change_world(c.knots, new_T_old)[0]) for c in self.curves)
        return replace(self, curves=curves, prior=prior)

    def turned(self, rotation: Floats) -> "Problem":
        """Turn every attitude in the world, and leave the paths as they are."""

        def turn(states: Floats) -> Floats:
            turned = states.copy()
            turned[:, state.ROTATION] = rotation @ states[:, state.ROTATION]
            return turned

        prior = replace(self.prior, knot=turn(self.prior.knot))
        curves = tuple(c.with_knots(turn(c.knots)) for c in self.curves)
        return replace(self, curves=curves, prior=prior)

    def extended(self, end: float) -> "Problem":
        """Propagate new knots until one lies at or after `end`."""
        dt = self.curve.model.dt
        count = math.ceil((end - ON_A_KNOT - self.curve.end) / dt)
        if count <= 0:
            return self
        times = self.curve.end + dt * np.arange(1, count + 1)
        curves = [c.with_knots(np.concatenate([c.knots, c.states(times)])) for c in self.curves]
        return replace(self, curves=tuple(curves))

    def retract(self, knot_steps: Floats, value_step: Floats) -> "Problem":
        curves = [
            c.with_knots(
                state.retract(c.knots, np.ascontiguousarray(knot_steps[:, 18 * i : 18 * i + 18]))
            )
            for i, c in enumerate(self.curves)
        ]
        values = self.values + value_step + self.riding @ knot_steps[0, :6]
        return replace(self, curves=tuple(curves), values=values)
