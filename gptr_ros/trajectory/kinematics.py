"""Between a local variable's derivatives (θ, θ̇, θ̈) and the body's rates (ω, α).

This is Table I of the revised GPTR paper. Over dual numbers it is also its SE(3) counterpart.
"""

from gptr_ros.geometry import so3
from gptr_ros.geometry.small import (
    Mat,
    Vec,
    add,
    blend,
    cross,
    hat,
    inverse,
    mix,
    product,
    sub,
    times,
)
from gptr_ros.kernels.compiled import helper


@helper
def body_rates(theta: Vec, rate: Vec, curvature: Vec, exact: bool) -> tuple[Vec, Vec]:
    """(ω, α)"""
    e = so3.series(theta)
    j = so3.turn_matrix(-e[1], e[2], theta)
    omega = times(j, rate)
    if exact:
        return omega, add(times(j, curvature), times(so3.jacobian_rate(e, theta, rate), rate))
    return omega, times(j, mix(1.0, curvature, 0.5, cross(omega, rate)))


@helper
def local_rates(theta: Vec, omega: Vec, alpha: Vec, exact: bool) -> tuple[Vec, Vec]:
    """(θ̇, θ̈): the inverse of `body_rates`, in which α is J θ̈ plus a term free of θ̈."""
    j_inverse = inverse(so3.right_jacobian(theta))
    rate = times(j_inverse, omega)
    _, free_term = body_rates(theta, rate, sub(rate, rate), exact)
    return rate, times(j_inverse, sub(alpha, free_term))


@helper
def rate_jacobians(
    theta: Vec, rate: Vec, curvature: Vec, exact: bool
) -> tuple[Mat, Mat, Mat, Mat, Mat]:
    """Exp(−θ), J, ∂ω/∂θ, ∂α/∂θ and ∂α/∂θ̇. Both ∂ω/∂θ̇ and ∂α/∂θ̈ are J."""
    e = so3.series(theta)
    j = so3.turn_matrix(-e[1], e[2], theta)
    omega_theta = so3.jacobian_gradient(e, theta, rate)
    if exact:
        bend = so3.jacobian_curvature(e, theta, rate)
        alpha_theta = blend(1.0, so3.jacobian_gradient(e, theta, curvature), 1.0, bend)
        alpha_rate = blend(1.0, omega_theta, 1.0, so3.jacobian_rate(e, theta, rate))
    else:
        omega = times(j, rate)
        inner = so3.jacobian_gradient(e, theta, mix(1.0, curvature, 0.5, cross(omega, rate)))
        j_rate = product(j, hat(rate))
        alpha_theta = blend(1.0, inner, -0.5, product(j_rate, omega_theta))
        alpha_rate = blend(0.5, product(j, hat(omega)), -0.5, product(j_rate, j))
    return so3.turn_matrix(-e[0], e[1], theta), j, omega_theta, alpha_theta, alpha_rate
