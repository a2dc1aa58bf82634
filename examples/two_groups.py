"""Which group suits a motion? The likelihood tells, with no need of the truth.

Two simulated bodies fly one helix. The first faces along it, and the second spins in its own way.
"""

import numpy as np
from scipy.spatial.transform import Rotation

import gptr_ros
from gptr_ros.extension import factors, solve


def main() -> dict[str, str]:
    """Returns the likelier group for each body."""
    rng, t, sigma = np.random.default_rng(0), np.arange(0, 10, 0.1), (0.02, 0.01)
    times_ns, likelier = np.rint(t * 1e9).astype(np.int64), {}
    path = np.column_stack([3 * np.cos(t), 3 * np.sin(t), 0.5 * t])
    for body, yaw in ("faces ahead", t + np.pi / 2), ("spins", -2 * t):
        position = rng.normal(path, sigma[0])
        noise = Rotation.from_rotvec(rng.normal(0, sigma[1], (len(t), 3)))
        quats = (Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])) * noise).as_quat()
        measured, scores = factors.poses(t, position, quats, sigma=sigma), {}
        for group in "so3xr3", "se3":
            guess = gptr_ros.Trajectory.fit(
                times_ns, position, quats, group=group, linear_jerk=1.0, angular_jerk=1.0
            )
            solution = solve(guess, [measured])
            error = np.std(solution.trajectory.states(times_ns).position - path)
            scores[group] = solution.log_likelihood
            print(f"It {body}, on {group}: log-likelihood {scores[group]:.0f}, {error:.3f} m off.")
        likelier[body] = max(scores, key=scores.__getitem__)
    return likelier


if __name__ == "__main__":
    main()
