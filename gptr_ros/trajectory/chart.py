"""The chart at a knot: between states and local coordinates (ξ, ξ̇, ξ̈), a 3×6 array.

With ξ = (θ, ρ), the pose is (Rₖ Exp θ, pₖ + ρ) on SO(3)×R³ and Tₖ Exp ξ on SE(3). This is the only
file in which the two groups differ.
"""

from gptr_ros.arrays import Floats, Se3
from gptr_ros.geometry import so3
from gptr_ros.geometry.small import (
    IDENTITY,
    Mat,
    Vec,
    add,
    cross,
    get,
    get_block,
    inverse,
    product,
    put,
    put_block,
    sub,
    times,
    transpose,
    transposed_times,
)
from gptr_ros.geometry.so3 import dual, dual_part, real_part
from gptr_ros.kernels.compiled import helper, inline
from gptr_ros.trajectory.kinematics import body_rates, local_rates, rate_jacobians


@inline
def pose(base_rotation: Mat, base_position: Vec, theta: Vec, rho: Vec, se3: Se3) -> tuple[Mat, Vec]:
    e = so3.series(theta)
    offset = times(base_rotation, so3.turn(e[1], e[2], theta, rho)) if se3 is not None else rho
    return product(base_rotation, so3.turn_matrix(e[0], e[1], theta)), add(base_position, offset)


@inline
def pose_gradient(
    rotation: Mat, theta: Vec, rho: Vec, by_rotation: Vec, by_position: Vec, se3: Se3
) -> tuple[Vec, Vec, Vec, Vec]:
    """Pull a gradient on the pose back to the base's two halves, then to θ and ρ."""
    if se3 is not None:
        # Transposing [[A, 0], [B, A]] swaps the roles of the real and the dual part.
        xi, g = dual(theta, rho), dual(transposed_times(rotation, by_position), by_rotation)
        d = so3.series(xi)
        base, local = so3.turn(d[0], d[1], xi, g), so3.turn(d[1], d[2], xi, g)
        return dual_part(base), real_part(base), dual_part(local), real_part(local)
    e = so3.series(theta)
    base, local = so3.turn(e[0], e[1], theta, by_rotation), so3.turn(e[1], e[2], theta, by_rotation)
    return base, by_position, local, by_position


@inline
def _dual_row(local: Floats, row: int) -> Vec:
    return dual(get(local, row, 0), get(local, row, 3))


@helper
def to_state(base: Floats, local: Floats, se3: Se3, exact: bool, state: Floats) -> None:
    r, p = pose(get_block(base, 0, 0), get(base, 3, 0), get(local, 0, 0), get(local, 0, 3), se3)
    if se3 is not None:
        twist, rate = body_rates(
            _dual_row(local, 0), _dual_row(local, 1), _dual_row(local, 2), exact
        )
        omega, alpha, nu = real_part(twist), real_part(rate), dual_part(twist)
        v, a = times(r, nu), times(r, add(dual_part(rate), cross(omega, nu)))
    else:
        omega, alpha = body_rates(get(local, 0, 0), get(local, 1, 0), get(local, 2, 0), exact)
        v, a = get(local, 1, 3), get(local, 2, 3)
    put_block(state, 0, 0, r)
    for row, value in enumerate((p, omega, v, alpha, a)):
        put(state, 3 + row, 0, value)


@helper
def to_local(base: Floats, state: Floats, se3: Se3, exact: bool, local: Floats) -> None:
    base_inverse, r = transpose(get_block(base, 0, 0)), get_block(state, 0, 0)
    theta, rho = so3.log(product(base_inverse, r)), sub(get(state, 3, 0), get(base, 3, 0))
    omega, v, alpha, a = get(state, 4, 0), get(state, 5, 0), get(state, 6, 0), get(state, 7, 0)
    if se3 is not None:
        rho = transposed_times(inverse(so3.right_jacobian(theta)), times(base_inverse, rho))
        nu = transposed_times(r, v)
        beta = sub(transposed_times(r, a), cross(omega, nu))
        first, second = local_rates(dual(theta, rho), dual(omega, nu), dual(alpha, beta), exact)
        rate = real_part(first)
        v = dual_part(first)
        curvature = real_part(second)
        a = dual_part(second)
    else:
        rate, curvature = local_rates(theta, omega, alpha, exact)
    for i, value in enumerate((theta, rho, rate, v, curvature, a)):
        put(local, i // 2, 3 * (i % 2), value)


# Where each of `rate_jacobians` stands in the Jacobian below: (which, row, column).
_PLACES = ((0, 0, 0), (1, 0, 6), (1, 6, 12), (1, 12, 18), (2, 6, 6), (3, 12, 6), (4, 12, 12))


@helper
def state_jacobian(state: Floats, local: Floats, se3: Se3, exact: bool, out: Floats) -> None:
    """The 18×24 Jacobian of a state by its base's pose (6) and its local coordinates (18).

    The base is perturbed on the right, in its own group. `out` starts as zeros and may be reused.
    """
    if se3 is None:
        blocks = rate_jacobians(get(local, 0, 0), get(local, 1, 0), get(local, 2, 0), exact)
        for which, row, column in _PLACES:
            put_block(out, row, column, blocks[which])
            if which < 2:
                put_block(out, row + 3, column + 3, IDENTITY)
        return
    out.fill(0.0)
    duals = rate_jacobians(_dual_row(local, 0), _dual_row(local, 1), _dual_row(local, 2), exact)
    for which, row, column in _PLACES:
        for i in range(3):
            put(out, row + i, column, real_part(duals[which][i]))
            put(out, row + 3 + i, column, dual_part(duals[which][i]))
            put(out, row + 3 + i, column + 3, real_part(duals[which][i]))
    _twists_to_world(state, out.T)


@helper
def _twists_to_world(state: Floats, steps: Floats) -> None:
    """Rewrite steps of SE(3)'s pose, twist and twist rate as steps of the state."""
    r, omega = get_block(state, 0, 0), get(state, 4, 0)
    nu, body_a = transposed_times(r, get(state, 5, 0)), transposed_times(r, get(state, 7, 0))
    for i in range(len(steps)):
        d_theta, d_omega, d_nu = get(steps, i, 0), get(steps, i, 6), get(steps, i, 9)
        d_a = add(get(steps, i, 15), add(cross(d_omega, nu), cross(omega, d_nu)))
        put(steps, i, 3, times(r, get(steps, i, 3)))
        put(steps, i, 9, times(r, add(d_nu, cross(d_theta, nu))))
        put(steps, i, 15, times(r, add(d_a, cross(d_theta, body_a))))
