"""Run a recording from Python, and plot its path over its map.

    python examples/run_recording.py my.bag path.png

With no recording at hand, `gptr simulate hall --out hall` makes one.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gptr_ros


def main(recording: str, picture: str) -> gptr_ros.Result:
    result = gptr_ros.run(recording, settings={"lidar.max_range": 50})
    trajectory = result.trajectory
    times_ns = np.arange(trajectory.start_ns, trajectory.end_ns, 20_000_000)
    states = trajectory.states(times_ns)
    sigmas = np.sqrt(np.diagonal(trajectory.covariances(times_ns), axis1=1, axis2=2)[:, 3:6])

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    plan, uncertainty = figure.subplots(1, 2)
    plan.plot(*result.map[:, :2].T, ",", color="grey", alpha=0.1)
    plan.plot(*states.position[:, :2].T)
    plan.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    uncertainty.plot((times_ns - trajectory.start_ns) / 1e9, 1e3 * sigmas, label=list("xyz"))
    uncertainty.set(xlabel="time (s)", ylabel="σ of the position (mm)", ylim=0)
    uncertainty.legend()
    figure.savefig(picture)

    print(f"{result.summary['trajectory']['length_m']:.1f} m travelled; see {picture}.")
    return result


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
