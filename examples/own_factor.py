"""A factor of one's own: a speedometer of unknown scale, beside coarse position fixes. Both are simulated."""

import numpy as np
from numpy.typing import NDArray

import gptr_ros
from gptr_ros.extension import Factor, Parameter, factors, solve, state

Floats = NDArray[np.float64]


class Speeds(Factor):
    needs_rates = True  # so `residuals` is given whole states, and not only poses

    def __init__(self, times: Floats, speeds: Floats, sigma: float, scale: Parameter) -> None:
        self.times, self.parameters, self.speeds, self.sigma = times, [scale], speeds, sigma

    def residuals(self, *inputs: Floats) -> Floats:
        states, scale = inputs
        expected = scale * np.linalg.norm(states[:, state.VELOCITY], axis=1)
        return ((expected - self.speeds) / self.sigma)[:, None]


def main() -> tuple[float, float]:
    """Returns the scale and its σ. The true one is 1.05."""
    rng, t = np.random.default_rng(0), np.arange(0, 20, 0.05)
    angle, speed = 0.5 * t + 0.2 * np.sin(t), 5 * (0.5 + 0.2 * np.cos(t))
    fixes = rng.normal(5 * np.column_stack([np.cos(angle), np.sin(angle), 0 * t]), 0.1)[::4]

    times_ns = np.rint(t[::4] * 1e9).astype(np.int64)
    guess = gptr_ros.Trajectory.fit(times_ns, position=fixes, knot_spacing=0.1, linear_jerk=1.0)
    scale = Parameter("scale", 1.0, sigma=0.2)
    speeds = Speeds(t, rng.normal(1.05 * speed, 0.02), 0.02, scale)
    solution = solve(guess, [factors.poses(t[::4], fixes, sigma=0.1), speeds])

    (value,), (sigma,) = solution.value(scale), solution.sigma(scale)
    print(f"{solution}: the scale is {value:.4f} ± {sigma:.4f}.")
    return float(value), float(sigma)


if __name__ == "__main__":
    main()
