"""The report's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.geometry import rigid
from gptr_ros.pipeline.journal import Journal
from gptr_ros.report.accuracy import Comparison
from gptr_ros.sensors.residuals import Residuals
from gptr_ros.sensors.roles import Beacons
from gptr_ros.trajectory import state
from gptr_ros.trajectory.trajectory import Trajectory

_COLOURS = "#d1495b", "#2a9d5c", "#2b6cb0"


def grid(rows: int, columns: int, height: float = 2.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def lines(ax: Any, seconds: Floats, values: Floats, title: str) -> None:
    for column, colour, label in zip(values.T, _COLOURS, "xyz", strict=False):
        ax.plot(seconds, column, color=colour, linewidth=0.9, label=label)
    ax.set_title(title, loc="left", fontsize=10)


def _bands(ax: Any, seconds: Floats, values: Floats, sigmas: Floats, title: str) -> None:
    lines(ax, seconds, values, title)
    for value, sigma, colour in zip(values.T, sigmas.T, _COLOURS, strict=False):
        ax.fill_between(
            seconds, value - sigma, value + sigma, color=colour, alpha=0.15, linewidth=0
        )


def _times(trajectory: Trajectory) -> tuple[Any, Floats]:
    offsets = np.linspace(0, trajectory.end_ns - trajectory.start_ns, 1500).astype(np.int64)
    return trajectory.start_ns + offsets, offsets / NS_PER_S


def path_over_map(
    trajectory: Trajectory,
    points: Floats,
    anchors: Beacons | None,
    comparison: Comparison | None,
    closures: Sequence[Mapping[str, float]] = (),
) -> Figure:
    """From above, with the map's points dark where many stand over one another, as on a wall."""
    figure, ((ax,),) = grid(1, 1, height=7.5)
    path = trajectory.states(_times(trajectory)[0]).position
    if len(points):
        low, high = np.percentile(points[:, :2], [0.5, 99.5], axis=0)
        low = np.minimum(low, path[:, :2].min(axis=0)) - 1
        high = np.maximum(high, path[:, :2].max(axis=0)) + 1
        pixel = max((high - low) / [1100, 750])
        edges = [np.arange(a, b + pixel, pixel) for a, b in zip(low, high, strict=True)]
        density = np.log1p(np.histogram2d(points[:, 0], points[:, 1], edges)[0].T)
        darkest = np.percentile(density[density > 0], 99.5)
        ax.imshow(
            density,
            cmap="Greys",
            vmax=darkest,
            origin="lower",
            extent=[e[i] for e in edges for i in (0, -1)],
        )
        ax.grid(False)
    for i, closure in enumerate(closures):
        seconds = np.array([closure["earlier_time_s"], closure["time_s"]])
        ends = trajectory.states(trajectory.start_ns + (1e9 * seconds).astype(np.int64)).position
        ax.plot(
            *ends[:, :2].T, "o-", color=_COLOURS[2], zorder=3, label=None if i else "loop closures"
        )
    if anchors:
        ax.plot(*anchors.positions[:, :2].T, "^", color=_COLOURS[1], label="anchors")
        for number, position in zip(anchors.ids, anchors.positions, strict=True):
            ax.annotate(str(number), position[:2], xytext=(6, -3), textcoords="offset points")
    if comparison:
        back = np.eye(4) if comparison.same_world else rigid.invert(comparison.truth_T_world)
        label = "truth" if comparison.same_world else "truth, aligned"
        ax.plot(
            *rigid.apply(back, comparison.true)[:, :2].T, color="#f2b134", linewidth=3, label=label
        )
    ax.plot(*path[:, :2].T, color=_COLOURS[2], linewidth=1.2, label="estimate")
    ax.plot(*path[0, :2], "o", color=_COLOURS[0], label="start")
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return figure


def states_with_sigmas(trajectory: Trajectory) -> Figure:
    times, seconds = _times(trajectory)
    states = trajectory.states(times)
    sigmas = np.sqrt(
        np.maximum(np.diagonal(trajectory.covariances(times), axis1=1, axis2=2), 1e-18)
    )
    rpy = [
        rigid.xyz_rpy_from_transform(rigid.transform(rotation))[3:] for rotation in states.rotation
    ]
    rows = [
        ("position (m)", states.position, sigmas[:, state.D_POSITION]),
        (
            "rotation (°): roll, pitch, yaw",
            np.unwrap(rpy, period=360, axis=0),
            np.degrees(sigmas[:, state.D_ROTATION]),
        ),
        ("velocity (m/s)", states.velocity, sigmas[:, state.D_VELOCITY]),
        ("angular velocity (rad/s)", states.angular_velocity, sigmas[:, state.D_OMEGA]),
        ("acceleration (m/s²)", states.acceleration, sigmas[:, state.D_ACCELERATION]),
    ]
    figure, axes = grid(len(rows), 2, sharex=True, width_ratios=[3, 2])
    for (left, right), (title, values, sigma) in zip(axes, rows, strict=True):
        lines(left, seconds, values, title)
        lines(right, seconds, sigma, f"σ of {title.partition(':')[0]}")
        right.set_yscale("log")
    axes[0, 0].legend(ncols=3, loc="upper right")
    figure.supxlabel("time (s)", fontsize=10)
    return figure


def parameters_over_time(journal: Journal, start_ns: int) -> Figure:
    parameters = journal.parameters()
    figure, axes = grid((len(parameters) + 1) // 2, 2)
    seconds = (np.array(journal.times_ns) - start_ns) / NS_PER_S
    for ax, (parameter, (values, sigmas)) in zip(axes.flat, parameters.items(), strict=False):
        title = f"{parameter.name.replace('_', ' ')} ({parameter.unit}), ±σ"
        _bands(ax, seconds[-len(values) :], values, sigmas, title)
    for ax in axes.flat[len(parameters) :]:
        ax.set_visible(False)
    figure.supxlabel("time (s)", fontsize=10)
    return figure


def mount_over_time(
    seconds: Floats, poses: Floats, sigmas: Floats, truth: Floats | None = None
) -> Figure:
    """As the change from the first mount, or from the first true one."""
    figure, ((shift, turn),) = grid(1, 2, height=3)
    reference = poses[0] if truth is None else truth[0]
    changes = np.array([rigid.difference(pose, reference) for pose in poses])
    for ax, part, unit, title in (
        (shift, slice(3, 6), 1e3, "shift (mm)"),
        (turn, slice(3), 180 / np.pi, "turn (°)"),
    ):
        _bands(ax, seconds, unit * changes[:, part], unit * sigmas[:, part], f"{title}, ±σ")
        if truth is not None:
            ax.plot(
                seconds,
                [unit * rigid.difference(pose, reference)[part] for pose in truth],
                "k:",
                linewidth=0.8,
            )
    shift.legend(ncols=3)
    figure.supxlabel("time (s)", fontsize=10)
    return figure


def residual_histograms(kinds: Sequence[tuple[str, Residuals]]) -> Figure:
    figure, axes = grid(1, max(len(kinds), 1), height=2.8)
    edges = Residuals.EDGES
    for ax, (kind, residuals) in zip(axes.flat, kinds, strict=False):
        density = residuals.histogram / max(residuals.histogram.sum(), 1) / np.diff(edges)
        ax.stairs(density, edges, fill=True, color=_COLOURS[2], alpha=0.6)
        ax.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=0.8)
        ax.set_title(f"{kind}: RMS {residuals.rms:.2f} σ", loc="left", fontsize=10)
    figure.supxlabel("residual over its σ, beside a unit normal", fontsize=10)
    return figure


def uwb_links(links: Sequence[Mapping[str, Any]]) -> Figure:
    figure, ((top,), (bottom,)) = grid(2, 1, sharex=True)
    names, means, rms, shares = (
        [link[key] for link in links] for key in ("anchors", "mean_m", "rms_m", "rejected_share")
    )
    spreads = np.sqrt(np.maximum(np.square(rms) - np.square(means), 0))
    top.errorbar(names, means, spreads, fmt="o", color=_COLOURS[2], markersize=4)
    top.set_title(
        "residual of the measurements that were kept (m): mean ± σ", loc="left", fontsize=10
    )
    bottom.bar(names, 100 * np.array(shares), color=_COLOURS[0])
    bottom.set_title("rejected (%)", loc="left", fontsize=10)
    bottom.tick_params("x", rotation=90, labelsize=8)
    return figure


def timing(journal: Journal, start_ns: int) -> Figure:
    figure, ((ax,),) = grid(1, 1, height=2.6)
    seconds = (np.array(journal.times_ns) - start_ns) / NS_PER_S
    ax.plot(
        seconds,
        1e3 * np.array(journal.seconds),
        ".",
        color=_COLOURS[2],
        markersize=3,
        label="computing",
    )
    ax.plot(
        seconds,
        1e3 * np.diff(seconds, prepend=0),
        color="grey",
        linewidth=0.8,
        label="data covered",
    )
    ax.set(xlabel="time (s)", ylabel="ms an update", yscale="log")
    ax.legend(ncols=2, loc="upper right")
    return figure


def errors_over_time(comparison: Comparison, start_ns: int) -> Figure:
    figure, ((ax,),) = grid(1, 1, height=2.8)
    aligned = not comparison.same_world
    title = f"position error, {'aligned' if aligned else 'unaligned'} (m): RMSE {comparison.rmse(aligned):.4f}"
    lines(ax, (comparison.times_ns - start_ns) / NS_PER_S, comparison.errors(aligned), title)
    ax.set_xlabel("time (s)")
    ax.legend(ncols=3, loc="upper right")
    return figure
