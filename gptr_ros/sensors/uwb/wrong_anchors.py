"""Find the anchor that is not where its file says, or the two that have each other's ids.

Each suspicion is a hypothesis with a path of its own. One is believed only if it turns a poor fit into a clean one.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Bools, Floats, Ints
from gptr_ros.sensors.measurements import Anchors
from gptr_ros.sensors.uwb.multilateration import (
    WIDE,
    best_fix,
    box_around,
    range_residuals,
    seeds_in,
)
from gptr_ros.sensors.uwb.path_fit import Path, PathFit, closing_in

_CLEAN = 2.0  # σ of a measurement, within which nine in ten residuals of a good fit lie
_WORTH_A_LOOK = 1.2  # the same, from which a wrong anchor may be hiding; uwb.noise is only a floor
_BETTER = 1.6  # times as small as they were
_PLACED = 0.2  # metres of σ, up to which the motion has shown an anchor's place
_LEAST_MOVE = 0.3  # metres; an offset and the loss deal with less
_FEWEST_ANCHORS = 5  # one more than a fix needs
_EPOCHS, _EPOCH_ROWS, _SUSPECTS = 12, 24, 8
_INDEPENDENT = 10.0  # measurements of an anchor a second whose errors differ


class Rows(NamedTuple):
    """Anchors are rows of their table. A two-way range has the same one twice."""

    times: Floats
    values: Floats
    anchors: Ints
    references: Ints

    def where(self, kept: Bools | slice) -> "Rows":
        return Rows(self.times[kept], self.values[kept], self.anchors[kept], self.references[kept])

    def geometry(self, positions: Floats) -> Floats:
        is_tdoa = self.anchors != self.references
        return np.column_stack(
            [positions[self.anchors], positions[self.references], is_tdoa, self.values]
        )


def with_moves(anchors: Anchors, moves: tuple[float, ...]) -> Anchors:
    """`moves` are rows of id, x, y and z, one after another."""
    positions = anchors.positions.copy()
    for name, *position in np.reshape(moves, (-1, 4)):
        positions[anchors.ids == name] = position
    return Anchors(anchors.ids, positions)


def find_moves(rows: Rows, positions: Floats, noise: float) -> dict[int, Floats]:
    """The true places of the wrong anchors, by their rows. Two for a swap, and none if nothing is proven."""
    heard = np.unique([rows.anchors, rows.references])
    residuals = _fitted(rows, positions, noise)[1]
    if len(heard) < _FEWEST_ANCHORS or (before := _spread(residuals)) < _WORTH_A_LOOK * noise:
        return {}
    enough = min(_CLEAN * noise, before / _BETTER)
    one, other = _likeliest_swap(rows, positions, heard, noise)
    swap = {one: positions[other], other: positions[one]}
    if _spread(_fitted(rows, _moved(positions, swap), noise)[1]) < enough:
        return swap
    sizes = [np.abs(residuals[(rows.anchors == k) | (rows.references == k)]).mean() for k in heard]
    rivals = [
        _relocated(rows, positions, k, noise) for k in heard[np.argsort(sizes)[::-1][:_SUSPECTS]]
    ]
    spread, move = min(rivals, key=lambda rival: rival[0])
    return move if spread < enough else {}


def _spread(residuals: Floats) -> float:
    return float(np.quantile(np.abs(residuals), 0.9))


def _moved(positions: Floats, moves: dict[int, Floats]) -> Floats:
    return np.array([moves.get(row, position) for row, position in enumerate(positions)])


def _fitted(rows: Rows, positions: Floats, noise: float) -> tuple[Path, Floats]:
    """Two-way ranges share an offset, which is taken off."""
    geometry = rows.geometry(positions)
    fit, two_way = PathFit(rows.times, geometry), rows.anchors == rows.references
    path = fit.solve(positions.mean(axis=0), closing_in(WIDE, 2 * noise))
    for _ in range(3 * two_way.all()):
        fit.geometry[:, -1] += 1.5 * np.median(
            fit.residuals(path)
        )  # the path takes up a part of it
        path = fit.solve(path.positions, [2 * noise])
    return path, fit.residuals(path)


def _likeliest_swap(rows: Rows, positions: Floats, heard: Ints, noise: float) -> tuple[int, int]:
    """By single fixes, since a swap's errors dwarf the motion within one."""
    box = box_around(positions)
    firsts = np.linspace(0, len(rows.times) - _EPOCH_ROWS, _EPOCHS).astype(int)
    epochs = [rows.where(slice(first, first + _EPOCH_ROWS)) for first in firsts]

    def cost(pair: tuple[int, int]) -> float:
        swapped = _moved(positions, dict(zip(pair, positions[list(pair[::-1])], strict=True)))
        total = 0.0
        for geometry in (epoch.geometry(swapped) for epoch in epochs):
            fix = best_fix(geometry, seeds_in(box)[:1], box, WIDE, 3 * noise)
            total += np.log1p((range_residuals(geometry, fix) / (3 * noise)) ** 2).sum()
        return total

    near = heard[
        np.argsort(-np.bincount(rows.anchors, minlength=len(positions))[heard])[: 2 * _SUSPECTS]
    ]
    return min(itertools.combinations(sorted(near.tolist()), 2), key=cost)


def _relocated(
    rows: Rows, positions: Floats, suspect: int, noise: float
) -> tuple[float, dict[int, Floats]]:
    """Locate it from the path that the others give. The spread is infinite if that does not show its place."""
    own = (rows.anchors == suspect) | (rows.references == suspect)
    if min(own.sum(), (~own).sum()) < _EPOCH_ROWS:
        return np.inf, {}
    others, theirs = rows.where(~own), rows.where(own)
    path, residuals = _fitted(others, positions, noise)
    offset = np.median(
        range_residuals(others.geometry(positions), path.at(others.times)) - residuals
    )
    places, sign = path.at(theirs.times), np.where(theirs.anchors == suspect, 1, -1)
    listed = np.linalg.norm(places - positions[suspect], axis=1)
    distances = listed - sign * (range_residuals(theirs.geometry(positions), places) - offset)
    geometry = np.column_stack([places, places, 0 * distances, distances])
    anywhere = positions[suspect] + np.outer([-1, 1], np.full(3, 1e3))
    (found,) = best_fix(geometry, positions[[suspect]], anywhere, WIDE, 2 * noise)
    rays = (places - found) / np.linalg.norm(places - found, axis=1, keepdims=True)
    independent = min(len(rays), _INDEPENDENT * np.ptp(theirs.times))
    sigma = noise / np.sqrt(np.linalg.eigvalsh(rays.T @ rays / len(rays))[0] * independent + 1e-9)
    as_offset = _spread(distances - listed - np.median(distances - listed))
    is_move = _spread(range_residuals(geometry, found[None])) < 0.95 * as_offset
    if sigma > _PLACED or np.linalg.norm(found - positions[suspect]) < _LEAST_MOVE or not is_move:
        return np.inf, {}
    move = {int(suspect): found}
    return _spread(_fitted(rows, _moved(positions, move), noise)[1]), move
