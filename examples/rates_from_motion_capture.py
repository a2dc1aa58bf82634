"""Angular velocity and acceleration from motion capture, which has noise, outliers and a gap.

The poses here are simulated. Put your own in their place, with times in integer nanoseconds.
"""

import numpy as np
from scipy.spatial.transform import Rotation

import gptr_ros


def main() -> tuple[float, float]:
    """Returns the RMS errors of the angular velocity (rad/s) and of the acceleration (m/s²)."""
    rng, t = np.random.default_rng(0), np.delete(np.arange(0, 10, 0.01), slice(400, 415))
    path = np.column_stack([np.cos(2 * t), np.sin(2 * t), 0.2 * np.sin(3 * t)])
    position = rng.normal(path, 0.001)
    position[50::100] += 0.3  # a marker is taken for another
    turns = rng.normal(np.outer(np.sin(2 * t), [0, 0, 1]), 0.004)
    quat_xyzw, times_ns = Rotation.from_rotvec(turns).as_quat(), np.rint(t * 1e9).astype(np.int64)

    trajectory = gptr_ros.Trajectory.fit(times_ns, position=position, quat_xyzw=quat_xyzw)
    states = trajectory.states(times_ns)
    print(trajectory, "with noise of", trajectory.sigma, "in metres and radians")

    spin = np.std(states.angular_velocity - np.outer(2 * np.cos(2 * t), [0, 0, 1]))
    push = np.std(states.acceleration + path * [4, 4, 9])
    print(f"The rates are off by {spin:.3f} rad/s and {push:.3f} m/s².")
    return float(spin), float(push)


if __name__ == "__main__":
    main()
