"""Interpolation between knots, and its Jacobians.

Each interval has six local variables of six numbers: its first knot's pose, which is the chart's
base, that knot's ξ̇ and ξ̈, and the next knot's ξ, ξ̇ and ξ̈. With white noise on jerk, the mean
between them is their quintic Hermite blend. Jacobians are taken by these 36 numbers, and
`local_by_knots` carries them to the knots once an interval.

Times are seconds from the first knot. Past the last knot, ξ̈ stays constant.
"""

import numpy as np

from gptr_ros.arrays import Floats, Floats1, Floats2, Floats3, Ints1, Se3
from gptr_ros.geometry.small import Vec, add, get, get_block, inverse, mix, put, put_block, scale
from gptr_ros.kernels.compiled import helper, inline, kernel
from gptr_ros.trajectory import chart

ON_A_KNOT = 3e-10  # seconds; a time this near to a knot opens its interval, whatever the rounding

Weights = tuple[float, float, float, float, float]


@inline
def _locate(time: float, dt: float, intervals: int) -> tuple[int, float]:
    """The interval and the fraction of it. The last knot itself closes the last interval."""
    rate = 1 / dt
    if (time - ON_A_KNOT) * rate > intervals:
        return intervals, time * rate - intervals
    k = max(min(int((time + ON_A_KNOT) * rate), intervals - 1), 0)
    return k, time * rate - k


@inline
def _weights(s: float, dt: float, order: int, beyond: bool) -> Weights:
    """The weights of local variables 1 to 5 in the `order`th derivative of ξ."""
    if beyond:
        t = s * dt
        first, second = ((t, 0.5 * t * t), (1.0, t), (0.0, 1.0))[order]
        return first, second, 0.0, 0.0, 0.0
    if order == 0:
        p1, p2 = s, s * s
        p3, p4, p5, unit = p2 * s, p2 * p2, p2 * p2 * s, 1.0
    elif order == 1:
        p1, p2, p3, p4, p5, unit = 1.0, 2 * s, 3 * s * s, 4 * s * s * s, 5 * s * s * s * s, 1 / dt
    else:
        p1, p2, p3, p4, p5, unit = 0.0, 2.0, 6 * s, 12 * s * s, 20 * s * s * s, 1 / (dt * dt)
    return (
        unit * dt * (p1 - 6 * p3 + 8 * p4 - 3 * p5),
        unit * dt * dt * (0.5 * p2 - 1.5 * p3 + 1.5 * p4 - 0.5 * p5),
        unit * (10 * p3 - 15 * p4 + 6 * p5),
        unit * dt * (-4 * p3 + 7 * p4 - 3 * p5),
        unit * dt * dt * (0.5 * p3 - p4 + 0.5 * p5),
    )


@inline
def _blend(variables: Floats, k: int, w: Weights, column: int) -> Vec:
    row = 6 * k
    near = mix(w[0], get(variables, row + 1, column), w[1], get(variables, row + 2, column))
    far = mix(w[3], get(variables, row + 4, column), w[4], get(variables, row + 5, column))
    return add(near, mix(w[2], get(variables, row + 3, column), 1.0, far))


@helper
def _coordinates(variables: Floats, dt: float, time: float, weights: Floats, local: Floats) -> int:
    """Fill in the 3×5 weights and the local coordinates at a time; returns its interval."""
    intervals = len(variables) // 6 - 1
    k, s = _locate(time, dt, intervals)
    for order in range(3):
        w = _weights(s, dt, order, k == intervals)
        for j in range(5):
            weights[order, j] = w[j]
        put(local, order, 0, _blend(variables, k, w, 0))
        put(local, order, 3, _blend(variables, k, w, 3))
    return k


@kernel
def intervals_at(times: Floats1, dt: float, intervals: int) -> Ints1:
    found = np.empty(len(times), np.int64)
    for n in range(len(times)):
        found[n] = _locate(times[n], dt, intervals)[0]
    return found


@kernel
def local_variables(knots: Floats3, se3: Se3, exact: bool) -> Floats2:
    """Six rows a knot. The base's row is zero, as are the rows that the last knot cannot have."""
    variables = np.zeros((6 * len(knots), 6))
    for k in range(len(knots)):
        chart.to_local(knots[k], knots[k], se3, exact, variables[6 * k : 6 * k + 3])
        if k + 1 < len(knots):
            chart.to_local(knots[k], knots[k + 1], se3, exact, variables[6 * k + 3 : 6 * k + 6])
    return variables


@kernel
def states_at(
    knots: Floats3, variables: Floats2, dt: float, se3: Se3, exact: bool, times: Floats1
) -> Floats3:
    states, weights, local = np.empty((len(times), 8, 3)), np.empty((3, 5)), np.empty((3, 6))
    for n in range(len(times)):
        k = _coordinates(variables, dt, times[n], weights, local)
        chart.to_state(knots[k], local, se3, exact, states[n])
    return states


@kernel
def poses_at(knots: Floats3, variables: Floats2, dt: float, se3: Se3, times: Floats1) -> Floats3:
    poses, rows = np.empty((4 * len(times), 3)), knots.reshape(-1, 3)
    for n in range(len(times)):
        k, s = _locate(times[n], dt, len(knots) - 1)
        w = _weights(s, dt, 0, k == len(knots) - 1)
        theta, rho = _blend(variables, k, w, 0), _blend(variables, k, w, 3)
        r, p = chart.pose(get_block(rows, 8 * k, 0), get(rows, 8 * k + 3, 0), theta, rho, se3)
        put_block(poses, 4 * n, 0, r)
        put(poses, 4 * n + 3, 0, p)
    return poses.reshape(len(times), 4, 3)


@kernel
def chain_poses(
    variables: Floats2,
    dt: float,
    se3: Se3,
    times: Floats1,
    poses: Floats3,
    by_pose: Floats3,
    rows: Floats2,
    column: int,
) -> None:
    """Chain Jacobians by the pose (N, m, 6) to the local variables: 36 columns of `rows`."""
    intervals, size = len(variables) // 6 - 1, by_pose.shape[1]
    gradients, pose_rows = by_pose.reshape(-1, 6), poses.reshape(-1, 3)
    for n in range(len(times)):
        k, s = _locate(times[n], dt, intervals)
        w = _weights(s, dt, 0, k == intervals)
        theta, rho = _blend(variables, k, w, 0), _blend(variables, k, w, 3)
        r = get_block(pose_rows, 4 * n, 0)
        for i in range(n * size, (n + 1) * size):
            g = chart.pose_gradient(r, theta, rho, get(gradients, i, 0), get(gradients, i, 3), se3)
            put(rows, i, column, g[0])
            put(rows, i, column + 3, g[1])
            for j, weight in enumerate(w):
                put(rows, i, column + 6 + 6 * j, scale(weight, g[2]))
                put(rows, i, column + 9 + 6 * j, scale(weight, g[3]))


@kernel
def chain_states(
    variables: Floats2,
    dt: float,
    se3: Se3,
    exact: bool,
    times: Floats1,
    states: Floats3,
    by_state: Floats3,
    rows: Floats2,
    column: int,
) -> None:
    """Chain Jacobians by the state (N, m, 18) to the local variables: 36 columns of `rows`."""
    w, local, jacobian, g = np.empty((3, 5)), np.empty((3, 6)), np.zeros((18, 24)), np.empty(24)
    size = by_state.shape[1]
    for n in range(len(times)):
        _coordinates(variables, dt, times[n], w, local)
        chart.state_jacobian(states[n], local, se3, exact, jacobian)
        for m in range(size):
            for c in range(24):
                g[c] = 0.0
            for i in range(18):
                entry = by_state[n, m, i]
                if entry != 0.0:
                    for c in range(24):
                        g[c] += entry * jacobian[i, c]
            row = rows[n * size + m, column:]
            for c in range(6):
                row[c] = g[c]
                for j in range(5):
                    row[6 + 6 * j + c] = (
                        w[0, j] * g[6 + c] + w[1, j] * g[12 + c] + w[2, j] * g[18 + c]
                    )


@kernel
def states_by_coordinates(
    variables: Floats2, dt: float, se3: Se3, exact: bool, times: Floats1, states: Floats3
) -> Floats3:
    """Each state's 18×24 Jacobian by its base and by (ξ, ξ̇, ξ̈) at its own time."""
    jacobians, weights, local = np.zeros((len(times), 18, 24)), np.empty((3, 5)), np.empty((3, 6))
    for n in range(len(times)):
        _coordinates(variables, dt, times[n], weights, local)
        chart.state_jacobian(states[n], local, se3, exact, jacobians[n])
    return jacobians


@helper
def _invert_block_triangular(matrix: Floats, out: Floats) -> None:
    """Forward substitution over 3×3 blocks, into zeros."""
    for i in range(0, 36, 3):
        for row in range(i, i + 3):
            out[row, row] = 1.0
            for j in range(i):
                entry = matrix[row, j]
                if entry != 0.0:
                    for c in range(i):
                        out[row, c] -= entry * out[j, c]
        pivot = inverse(get_block(matrix, i, i))
        for c in range(i + 3):
            x, y, z = out[i, c], out[i + 1, c], out[i + 2, c]
            for row in range(3):
                out[i + row, c] = pivot[row][0] * x + pivot[row][1] * y + pivot[row][2] * z


@kernel
def local_by_knots(knots: Floats3, variables: Floats2, se3: Se3, exact: bool) -> Floats3:
    """Each interval's 36×36 Jacobian of its local variables by its two knots.

    The knots are themselves states of the chart, so this is the inverse of their Jacobian by the
    local variables. After the last knot, the second half is left as the identity.
    """
    result, jacobian = np.zeros((len(knots), 36, 36)), np.zeros((18, 24))
    for k in range(len(knots)):
        forward = np.eye(36)
        for side in range(min(2, len(knots) - k)):
            first = 6 * k + 3 * side
            chart.state_jacobian(
                knots[k + side], variables[first : first + 3], se3, exact, jacobian
            )
            for i in range(18):
                for c in range(18):
                    forward[18 * side + i, 18 * side + c] = jacobian[i, 6 + c]
                for c in range(6):
                    forward[18 * side + i, c] = jacobian[i, c]
        _invert_block_triangular(forward, result[k])
    return result
