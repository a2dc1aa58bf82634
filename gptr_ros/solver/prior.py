"""The Gaussian prior on a problem's first knot and its parameters: all that the past has left."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints
from gptr_ros.geometry.small import (
    add,
    blend,
    cross,
    get,
    get_block,
    hat,
    product,
    put,
    put_block,
    scale,
    sub,
    transpose,
    transposed_times,
)
from gptr_ros.kernels.compiled import kernel
from gptr_ros.solver.landmarks import Landmarks


@dataclass(frozen=True)
class Prior:
    """The cost ½ [e; 1]ᵀ A [e; 1], in the error e from a fixed knot and fixed parameter values.

    `knot` holds one state for each track. With `free_heading`, the error is bent as `_error` tells:
    that is for odometry, where turning everything about the vertical changes no measurement.
    `only_camera` is the place on the first track of a camera that sees the landmarks, but not their scale.
    """

    knot: Floats
    values: Floats
    quadratic: Floats
    free_heading: bool
    only_camera: Floats | None = None

    def error(self, knot: Floats, values: Floats) -> tuple[Floats, Floats]:
        """[e; 1], and its Jacobian by a step of the knot and the values."""
        return _error(knot, self.knot, values - self.values, self.free_heading)

    def linearize(
        self, knot: Floats, values: Floats, riding: Floats, landmarks: Landmarks
    ) -> tuple[Floats, float]:
        """The same form in a step from here, and the cost here. `riding` is the landmarks'."""
        (error, jacobian), size = self.error(knot, values), 18 * len(knot)
        jacobian[size:-1, :6] = riding
        knots, quadratic = (
            jacobian[:, :size],
            self.quadratic.copy(),
        )  # the values' columns are the identity's
        quadratic[:, :size], quadratic[:, -1] = quadratic @ knots, quadratic @ error
        quadratic[:size], quadratic[-1] = knots.T @ quadratic, error @ quadratic
        if self.only_camera is not None and len(landmarks.keys):
            drift, reading = self._scale_drift(values, landmarks, self.only_camera)
            pull = self.quadratic @ drift
            curvature = drift @ pull
            pull[:size], pull[-1] = knots.T @ pull, error @ pull
            reading[:size] = reading @ knots
            pair = np.array([pull + curvature / 2 * reading, reading])
            quadratic += pair.T @ pair[::-1]
        cost, quadratic[-1, -1] = quadratic[-1, -1] / 2, 0.0
        return quadratic, float(cost)

    def _scale_drift(
        self, values: Floats, landmarks: Landmarks, centre: Floats
    ) -> tuple[Floats, Floats]:
        """What the direction of the scale has lost since the reference, and how to read the scale from an error.

        One camera cannot tell a scene from a larger one, but the direction in which it is blind moves with
        the depths. Prior and new features would be blind in different directions, and together seem to
        see the scale. So a step along today's direction is differentiated as one along the reference's.
        """
        size, (drift, reading) = 18 * len(self.knot), np.zeros((2, len(self.quadratic)))
        growth, depths = landmarks.growth(values, centre), landmarks.columns[:, 2]
        drift[size:-1] = landmarks.growth(self.values, centre) - growth
        weights = self.quadratic.diagonal()[size + depths] * growth[depths]
        reading[size + depths] = weights / max(float(weights @ growth[depths]), 1.0)
        return drift, reading

    def with_values(self, values: Floats, sigmas: Floats) -> "Prior":
        old, size = self.quadratic, len(self.quadratic) - 1
        quadratic = np.diag(np.concatenate([np.zeros(size), sigmas**-2, old[-1, -1:]]))
        quadratic[:size, :size] = old[:-1, :-1]
        quadratic[-1, :size] = quadratic[:size, -1] = old[-1, :-1]
        return replace(self, values=np.concatenate([self.values, values]), quadratic=quadratic)

    def diffuse(self, noise: Floats) -> "Prior":
        """Add `noise @ w` to the error, with w white."""
        pull = noise.T @ self.quadratic[:-1]
        lost = pull.T @ np.linalg.solve(np.eye(len(pull)) + pull[:, :-1] @ noise, pull)
        return replace(self, quadratic=self.quadratic - (lost + lost.T) / 2)

    def release(self, rows: Ints, variances: Floats) -> tuple["Prior", Floats, Floats]:
        """Let these errors drift; an infinite variance forgets one. Also returns how to undo it.

        Given the new error e′, the old rows are e′[rows] + gain @ [e′; 1] with the returned covariance.
        """
        pull = self.quadratic[rows]
        covariance = np.linalg.inv(pull[:, rows] + np.diag(1 / variances))
        gain = -covariance @ pull
        quadratic = self.quadratic + pull.T @ gain
        return replace(self, quadratic=(quadratic + quadratic.T) / 2), gain, covariance


@kernel
def _error(
    knot: Floats3, reference: Floats3, value_error: Floats1, free_heading: bool
) -> tuple[Floats1, Floats2]:
    """knot ⊟ reference to first order, bent so that the prior cannot invent a heading.

    The world-side turn D = R R̄ᵀ is split into a tilt, read from Dᵀz, and a yaw. With a free
    heading, velocity and acceleration are compared after turning them back by D. Turning the world
    about its vertical then moves the error along one fixed direction, however far the knot is from
    the reference: if the past knew nothing along that direction, the prior never will.
    """
    size = 18 * len(knot)
    error, jacobian = np.ones((1, size + len(value_error) + 1)), np.eye(size + len(value_error) + 1)
    for i in range(len(value_error)):
        error[0, size + i] = value_error[i]
    for track in range(len(knot)):
        state, old, at = knot[track], reference[track], 18 * track
        old_r = get_block(old, 0, 0)
        d = product(get_block(state, 0, 0), transpose(old_r))
        up = d[2]
        turn = (up[1], -up[0], math.atan2(d[1][0] - d[0][1], d[0][0] + d[1][1]))
        yaw_gradient = scale(1.0 / (1.0 + up[2]), add(up, (0.0, 0.0, 1.0)))
        turn_jacobian = product((hat(up)[1], scale(-1.0, hat(up)[0]), yaw_gradient), old_r)
        put(error, 0, at, transposed_times(old_r, turn))
        put_block(jacobian, at, at, product(transpose(old_r), turn_jacobian))
        for row in range(3, 8):
            i, new, was = at + 3 * (row - 2), get(state, row, 0), get(old, row, 0)
            if free_heading and (row == 5 or row == 7):
                back = transposed_times(d, new)
                new = add(back, cross(turn, was))
                by_turn = blend(
                    1.0, product(hat(back), old_r), -1.0, product(hat(was), turn_jacobian)
                )
                put_block(jacobian, i, at, by_turn)
                put_block(jacobian, i, i, transpose(d))
            put(error, 0, i, sub(new, was))
    return error[0], jacobian
