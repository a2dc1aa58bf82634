"""Draw the pictures of the tutorial and the theory into docs/, from a simulated hall."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gptr_ros
from gptr_ros.simulation.scenarios import hall, to_ns

DOCS = Path(__file__).parents[1] / "docs"
SCENARIO, EYE_LEVEL = hall(0, 8.0), 0.9  # metres above and below the start that are drawn


def saved(figure, name):
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / name, dpi=90)


def from_above(ax, points, title):
    ax.plot(*points[np.abs(points[:, 2]) < EYE_LEVEL, :2].T, ".", color="0.25", markersize=0.6)
    ax.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")


def map_and_path(result):
    figure = Figure((7, 5), layout="constrained")
    from_above(ax := figure.subplots(), result.map, "A simulated hall, at eye level")
    ax.plot(*result.trajectory.knots.position[:, :2].T, color="C3")
    saved(figure, "tutorial-map.png")


def rates(trajectory):
    figure, knots = Figure((7, 3), layout="constrained"), trajectory.knots
    seconds, axes = (
        (trajectory.knot_times_ns - trajectory.start_ns) / 1e9,
        figure.subplots(2, sharex=True),
    )
    for ax, values, label in zip(
        axes, (knots.velocity, knots.angular_velocity), ("m/s", "rad/s"), strict=True
    ):
        ax.plot(seconds, np.linalg.norm(values, axis=1))
        ax.set_ylabel(label)
    axes[-1].set_xlabel("time (s)")
    saved(figure, "tutorial-rates.png")


def bent_and_straight(trajectory):
    rng, rigid, continuous = np.random.default_rng(0), [], []
    for start in np.arange(4.0, 5.0, 0.1):
        sweep = SCENARIO.lidar.sweep(start, SCENARIO.lidar_motion, SCENARIO.scene, rng)
        is_valid = np.linalg.norm(np.nan_to_num(sweep.points), axis=1) > 0.5
        points = sweep.points[is_valid] + SCENARIO.layout.imu_t_lidar
        rigid.append(trajectory.transform(to_ns(np.array([start + 0.05])), points))
        continuous.append(trajectory.transform(to_ns(start + sweep.offsets[is_valid]), points))
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    from_above(left, np.vstack(rigid), "One pose a scan")
    from_above(right, np.vstack(continuous), "One pose a point")
    saved(figure, "continuous.png")


def main():
    with tempfile.TemporaryDirectory() as folder:
        SCENARIO.write(bag := Path(folder) / "hall.bag")
        result = gptr_ros.run(bag)
    map_and_path(result)
    rates(result.trajectory)
    bent_and_straight(result.trajectory)


if __name__ == "__main__":
    main()
