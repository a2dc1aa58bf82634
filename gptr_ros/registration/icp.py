"""Continuous ICP: match, solve for the whole motion, and repeat."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.registration import linear_system
from gptr_ros.registration.bumps import without_bump
from gptr_ros.registration.degeneracy import without_false_holds
from gptr_ros.registration.spline import Warp
from gptr_ros.registration.surface import Surface, evenly

FINE_CONTROLS = 24
_TOLERANCE, _MOST_ITERATIONS = 1e-6, 100  # the paper's
_ROUGH_POINTS = 4000
_REACH = 0.5  # of the stationary cloud's radius
_STIFFNESS = {
    False: 0.1,
    True: 0.002,
}  # in the rough stages and the fine ones; it tells only where a slice is degenerate
# A slice is degenerate with this little of the whole scan's share of facing surface. The spans narrow in steps.
_FEW = 0.25, 0.08, 0.02
_WIDEST = {False: 0.25, True: 0.1}  # of the reach: the robust loss's first width, rough and fine
_BUDGET = {False: 25, True: 10}  # iterations of a stage, which leave the last one 20 at least
_OUTLIER = 3.0  # a point's distance, in medians
_MAD_TO_SIGMA = 1.4826
_SAME_SPOTS = 3.5  # a distance over its part along the normal, in medians; noise alone gives 2.3


@dataclass(frozen=True)
class Method:
    order: int = 4
    controls: int = 0
    metric: Literal["point", "plane"] = "plane"
    robust: bool = True
    l1: float = 0.0
    max_distance: float = 0.0
    most_points: int = 30_000
    stiffness: float = 0.0


class Outcome(NamedTuple):
    warp: Warp
    iterations: int
    matches: int
    residual: float  # the median size
    converged: bool = True


class _Stage(NamedTuple):
    order: int
    controls: int
    points: int
    fine: bool = False
    last: bool = False
    few: float = _FEW[0]


def align(warp: Warp, times: Floats, moving: Floats, surface: Surface, method: Method) -> Outcome:
    """Few points and few control poses settle the large moves, so that the full problem starts near its end."""
    count, iterations = method.controls or FINE_CONTROLS, 0
    stages = [
        _Stage(2, 2, _ROUGH_POINTS),
        _Stage(min(method.order, 4), min(count, 10), _ROUGH_POINTS),
        _Stage(method.order, count, method.most_points, fine=True, last=True),
    ]
    if not method.controls and method.metric == "plane":
        # The prior carries the degenerate slices between their neighbours, before their own matches count.
        stages[2:2] = [
            _Stage(method.order, count, method.most_points // 2, fine=True, few=few) for few in _FEW
        ]
    for stage in stages:
        rows = evenly(moving, stage.points)
        budget = _MOST_ITERATIONS - iterations if stage.last else _BUDGET[stage.fine]
        outcome = _iterate(
            warp.on_basis(*stage[:2]),
            times[rows],
            moving[rows],
            surface,
            method,
            stage,
            budget,
        )
        warp, iterations = outcome.warp, iterations + outcome.iterations
    if not method.controls and (bridged := without_bump(warp, surface.radius)):
        some = times[rows], moving[rows]
        rival = _iterate(bridged, *some, surface, method, stages[-1], _BUDGET[False])
        iterations += rival.iterations
        outcome = _nearer(outcome, rival, *some, surface)
    return outcome._replace(iterations=iterations)


def _nearer(
    one: Outcome, other: Outcome, times: Floats, moving: Floats, surface: Surface
) -> Outcome:
    """Whichever lays the points nearer to the surface. Outliers count alike for both."""
    first, second = (
        surface.nearest(o.warp.apply(times, moving), surface.radius)[0] for o in (one, other)
    )
    limit = _OUTLIER * np.median(first)
    return other if np.minimum(second, limit).sum() < np.minimum(first, limit).sum() else one


def covariance(
    warp: Warp, times: Floats, moving: Floats, surface: Surface | Floats, method: Method
) -> Floats:
    """Of the control poses, against a surface or against known matches.

    A match that only shows a slide along its plane may be its neighbour's, so where nothing else
    holds a slice, the prior is all that is known of it.
    """
    if isinstance(surface, Surface):
        some = evenly(moving, method.most_points)
        placed = warp.apply(times[some], moving[some])
        rows, found, _ = surface.match(placed, method.max_distance or _REACH * surface.radius)
        times, moving, placed = times[some[rows]], moving[some[rows]], placed[rows]
        targets, directions, _ = _constraints(placed, surface, found, method, 0.0, True)
        if method.metric == "plane":
            directions = _held(directions, surface, found, _FEW[0], trusts_few=False)
    else:
        targets, sizes = surface, np.linalg.norm(warp.apply(times, moving) - surface, axis=1)
        roots = _roots(sizes) if method.robust else np.ones(len(sizes))
        directions = roots[:, None, None] * np.eye(3)
    return linear_system.covariance(warp, times, moving, targets, directions, not method.controls)


def through_matches(
    warp: Warp, times: Floats, moving: Floats, stationary: Floats, method: Method
) -> Outcome:
    """Where row i of one cloud is row i of the other. Only the weights change from round to round."""
    warp, widest = warp.on_basis(method.order, method.controls or FINE_CONTROLS), np.inf
    roots: Floats = np.ones(len(times))
    for iteration in range(1, _MOST_ITERATIONS + 1):
        before, directions = warp, roots[:, None, None] * np.eye(3)
        warp = linear_system.fit(
            warp, times, moving, stationary, directions, method.l1, not method.controls
        )
        sizes = np.linalg.norm(warp.apply(times, moving) - stationary, axis=1)
        widest = min(0.7 * widest, 2 * float(sizes.max()))
        roots = _roots(sizes, widest) if method.robust else roots
        if iteration > 2 and np.abs(warp.controls - before.controls).max() < _TOLERANCE:
            return Outcome(warp, iteration, len(times), float(np.median(sizes)))
    return Outcome(warp, iteration, len(times), float(np.median(sizes)), converged=False)


def _iterate(
    warp: Warp,
    times: Floats,
    moving: Floats,
    surface: Surface,
    method: Method,
    stage: _Stage,
    budget: int,
) -> Outcome:
    outcome, errors = Outcome(warp, 0, 0, np.inf), [np.inf]
    reach = method.max_distance or _REACH * surface.radius
    while outcome.iterations < budget:
        placed = warp.apply(times, moving)
        rows, found, distances = surface.match(placed, reach)
        if len(rows) < 10:
            break
        widest = 0.0 if stage.last else reach * _WIDEST[stage.fine] * 0.7**outcome.iterations
        targets, directions, sizes = _constraints(
            placed[rows], surface, found, method, widest, stage.fine
        )
        before, smooth = warp, not method.controls and len(warp.controls) > 4
        shows_slides = directions.shape[1] > 1
        if smooth and method.metric == "plane" and not (stage.last and shows_slides):
            directions = _held(directions, surface, found, stage.few, stage.last)
        warp = linear_system.fit(
            warp,
            times[rows],
            moving[rows],
            targets,
            directions,
            method.l1,
            smooth,
            method.stiffness or _STIFFNESS[stage.fine],
        )
        outcome = Outcome(warp, outcome.iterations + 1, len(rows), float(np.median(sizes)))

        # Beside the paper's two rules, a step that is small against the residuals ends it: matches go round in cycles.
        errors.append(float(distances.mean()) + 1e-30)
        some = rows[::5]
        moves = directions[::5] @ (warp.apply(times[some], moving[some]) - placed[some])[..., None]
        squares = np.array_split((moves**2).sum(axis=(1, 2)), min(len(some), 20))
        moved = np.sqrt(max(map(np.mean, squares)))  # in the slice of time that moved most
        settled = (
            moved < (0.07 if stage.last else 0.2) * outcome.residual
            and widest < 10 * outcome.residual
        )
        if (
            settled
            or min(np.abs(warp.controls - before.controls).max(), abs(errors[-1] / errors[-2] - 1))
            < _TOLERANCE
        ):
            return outcome
    return outcome._replace(converged=False)


def _held(
    directions: Floats, surface: Surface, found: Ints, few: float, trusts_few: bool
) -> Floats:
    normals, flatness = surface.patches.normals[found], surface.patches.flatness[found, None]
    weights = flatness * np.linalg.norm(directions @ normals[..., None], axis=1)
    return without_false_holds(directions, weights * normals, few, trusts_few)


def _constraints(
    placed: Floats, surface: Surface, found: Ints, method: Method, widest: float, fine: bool
) -> tuple[Floats, Floats, Floats]:
    """Each match's target, the weighted directions in which it is held there, and the size of its residual."""

    def roots(sizes: Floats) -> Floats:
        return (_roots(sizes, widest) if method.robust else np.ones(len(sizes)))[:, None, None]

    targets = surface.points[found]
    distances = np.linalg.norm(placed - targets, axis=1)
    if method.metric == "point":
        return targets, roots(distances) * np.eye(3), distances

    patches = surface.patches
    normals, flat = patches.normals[found], patches.flatness[found, None, None]
    sizes = np.abs(np.einsum("ni,ni->n", placed - targets, normals))
    heights = np.einsum("ni,ni->n", placed - patches.centres[found], normals)
    noise = max(_SAME_SPOTS * np.median(sizes), np.median(np.abs(heights)))
    if fine and np.median(distances) <= min(noise, patches.spacing / 4):
        # The clouds sample the same spots, so a match also shows a slide along its plane.
        across = normals[:, None] * normals[..., None]
        return (
            targets,
            flat * roots(sizes) * across + roots(distances) * 0.5 * (np.eye(3) - across),
            sizes,
        )
    # The nearest point's own noise leans towards the estimate, and would hold it where it is. The patch's does not.
    return (
        placed - heights[:, None] * normals,
        flat * roots(np.abs(heights)) * normals[:, None],
        np.abs(heights),
    )


def _roots(sizes: Floats, widest: float = 0.0) -> Floats:
    """Of Tukey's weights, at a scale that follows the residuals once `widest` has shrunk.

    They end at zero. Where a slice is degenerate, even the faint pull of far outliers would move it.
    """
    scale = max(6 * _MAD_TO_SIGMA * float(np.median(sizes)), widest, 1e-15)
    return np.maximum(1 - (sizes / scale) ** 2, 0)
