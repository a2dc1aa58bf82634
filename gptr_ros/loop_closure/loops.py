"""Close loops, one submap at a time.

A wrong closure is worse than none. So one must register well, lie within what the odometry allows, and
have no rival that does both: places that look alike are left open. A 2D LiDAR's slice tells places apart
poorly, so a large correction also waits until a second submap agrees with it.
"""

import copy
import logging
from typing import Any

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats
from gptr_ros.estimation.correction import Correction
from gptr_ros.geometry import rigid
from gptr_ros.loop_closure import uncertainty
from gptr_ros.loop_closure.matching import Match, Target, apart
from gptr_ros.loop_closure.pose_graph import Edge, PoseGraph, moved
from gptr_ros.loop_closure.submaps import Submap
from gptr_ros.mapping.wall_map import MEMORY
from gptr_ros.trajectory.curve import sandwich

log = logging.getLogger(__name__)

_GATE = 30.0  # χ² of six errors
_LOOP = 8.0  # the least path around a loop, in the scene's depths
_NEAR = 1.5  # depths between two centres, within which two submaps overlap
_MOST_TRIED, _MOST_TRIED_WHEN_SURE = 25, 2
_SURE = 0.25  # depths of 3σ, within which a submap is tied to the present
_WITHIN_REACH = 1.5  # spacings of 3σ, up to which registration needs no search
_DECISIVE = 0.05, 0.01  # of the upright points; of all points, where up is not known
_ADRIFT = 1.0  # radians of σ, from which up may be anywhere
_LARGE, _PATIENCE = (
    1.0,
    4,
)  # metres of a correction that waits for a second, and submaps that it waits
_NEGLIGIBLE = 0.04  # metres; the odometry's own map has closed such a loop already


class Loops:
    def __init__(self, has_imu: bool) -> None:
        self._has_imu = has_imu
        self._submaps: list[Submap] = []
        self._edges: list[Edge] = []
        self._spreads: list[Floats] = []  # each edge's covariance, about the origin
        self._waiting: list[Edge] = []
        self._corrections: Floats = np.zeros((0, 4, 4))
        self._moves: list[float] = []  # of each closure
        self.latest: Floats = np.eye(4)
        """The correction of the present."""

    def copy(self) -> "Loops":
        other = copy.copy(self)
        other._submaps, other._edges = self._submaps[:], self._edges[:]
        other._spreads, other._moves = self._spreads[:], self._moves[:]
        return other

    def add(self, submap: Submap) -> None:
        new = len(self._submaps)
        self._submaps.append(submap)
        self._corrections = np.concatenate([self._corrections, self.latest[None]])
        if not new:
            return
        step = uncertainty.of_step(self._submaps[-2], submap, self._has_imu)
        self._link(
            Edge(
                new - 1,
                new,
                np.eye(4),
                np.linalg.inv(uncertainty.about(submap.centre, step)),
                False,
            )
        )
        for is_sure in (
            True,
            False,
        ):  # what is tied to the present says nothing against a place that is not
            ways = self._ways()
            if found := self._closure(self._candidates(ways, is_sure)):
                old, match = found
                for edge in self._agreed(Edge(old, new, match.old_T_new, match.information, True)):
                    self._close(edge)

    def result(self, start: float) -> tuple[Correction | None, list[dict[str, Any]]]:
        """None if no closure has moved anything or joined two maps. The closures' times count from `start`."""
        epochs = [submap.epoch for submap in self._submaps]
        has_joined = any(e.is_closure and epochs[e.old] != epochs[e.new] for e in self._edges)
        if not (has_joined or any(move > _NEGLIGIBLE for move in self._moves)):
            return None, []
        graph, centres = self._graph(), self._centres
        corrections, weights = graph.solve(self._corrections, iterations=20)
        spreads = graph.covariances(corrections, weights)
        rotations = [np.kron(np.eye(2), each[:3, :3]) for each in corrections]
        places = moved(corrections, centres)
        drifts = [
            uncertainty.about(-p, sandwich(r, c))
            for p, r, c in zip(places, rotations, spreads, strict=True)
        ]
        pairs = zip(self._submaps, self._submaps[1:], strict=False)
        spans = [
            (a.time, b.time) if a.epoch == b.epoch else (a.span[1], b.span[0]) for a, b in pairs
        ]
        closures = [
            (edge, weight)
            for edge, weight in zip(self._edges, weights, strict=True)
            if edge.is_closure
        ]
        listed = [
            {
                "time_s": round(self._submaps[edge.new].time - start, 2),
                "earlier_time_s": round(self._submaps[edge.old].time - start, 2),
                "correction_m": round(move, 3),
            }
            for (edge, weight), move in zip(closures, self._moves, strict=True)
            if weight > 0.25
        ]
        return Correction(corrections, np.array(spans), centres[1:], np.array(drifts)), listed

    @property
    def _centres(self) -> Floats:
        return np.array([submap.centre for submap in self._submaps])

    def _graph(self) -> PoseGraph:
        ups = np.array([submap.up for submap in self._submaps]) if self._has_imu else None
        last = self._submaps[-1]
        return PoseGraph(
            self._edges, self._centres, ups, uncertainty.in_plane(last.up) if last.is_flat else None
        )

    def _closure(self, candidates: list[tuple[int, Floats]]) -> tuple[int, Match] | None:
        new, found = self._submaps[-1], []
        if not candidates:
            return None
        cloud = new.surfaces()
        is_adrift = not new.knows_up and all(
            np.trace(way[:3, :3]) > _ADRIFT**2 for _, way in candidates
        )
        for old, covariance in candidates:
            guess = rigid.invert(self._corrections[old]) @ self.latest
            turn, shift = 3 * np.sqrt(np.diag(covariance).reshape(2, 3).max(axis=1))
            target = Target(self._submaps[old], any_way_up=is_adrift)
            guesses, reach = list[Floats]([guess]), _WITHIN_REACH * new.spacing
            if shift + turn * new.depth > reach:
                placings = target.placings(new, cloud, guess, turn)
                guesses += [p for p in placings if apart(p, guess, cloud.points) > reach / 2]
            matches = (
                target.register(new, cloud, each)
                for each in guesses
                if self._is_allowed(old, each, 2 * covariance, new.depth / 10)
            )
            found += [
                (old, m)
                for m in matches
                if m and self._is_allowed(old, m.old_T_new, covariance, new.spacing / 10)
            ]
        return self._unrivalled(found, cloud.points, is_adrift) if found else None

    def _unrivalled(
        self, found: list[tuple[int, Match]], points: Floats, is_adrift: bool
    ) -> tuple[int, Match] | None:
        """Bare walls fit a rival too. What decides is what one place explains and the other misses."""
        new, places = self._submaps[-1], list[list[tuple[int, Match]]]()
        for old, match in sorted(found, key=lambda pair: -pair[1].explained.sum()):
            placed = self._corrections[old] @ match.old_T_new
            for place in places:
                other, first = place[0]
                if (
                    apart(placed, self._corrections[other] @ first.old_T_new, points)
                    < 2 * new.spacing + new.depth / 10
                ):
                    place.append((old, match))
                    break
            else:
                places.append([(old, match)])
        explained = np.array([np.any([m.explained for _, m in place], axis=0) for place in places])
        missed = (
            np.array([np.any([m.covered for _, m in place], axis=0) for place in places])
            & ~explained
        )
        gains = (explained[0] & missed[1:]).mean(axis=1)
        losses = (explained[1:] & missed[0]).mean(axis=1)
        return places[0][0] if (gains > 2 * losses + _DECISIVE[is_adrift]).all() else None

    def _candidates(self, ways: Floats, is_sure: bool) -> list[tuple[int, Floats]]:
        """The submaps that may be of the newest one's place, each with the covariance of the way between them."""
        new, places = self._submaps[-1], moved(self._corrections, self._centres)
        distances = np.linalg.norm(places - places[-1], axis=1)
        reaches = 3 * np.sqrt(np.trace(ways[:, 3:, 3:], axis1=1, axis2=2))
        loop = MEMORY if new.is_flat else _LOOP * new.depth
        is_loop = [s.epoch != new.epoch or new.travel - s.travel > loop for s in self._submaps]
        fits = (
            is_loop
            & (distances < _NEAR * new.depth + reaches)
            & ((reaches < _SURE * new.depth) == is_sure)
        )
        nearest = sorted(np.flatnonzero(fits).tolist(), key=lambda old: distances[old])
        return [
            (old, ways[old]) for old in nearest[: _MOST_TRIED_WHEN_SURE if is_sure else _MOST_TRIED]
        ]

    def _ways(self) -> Floats:
        """The covariance of the surest way through the graph from each submap to the newest, about its centre."""
        olds, news = np.array([edge[:2] for edge in self._edges]).T
        frames = rigid.invert(self.latest) @ self._corrections[news]
        spreads = uncertainty.about(
            self._submaps[-1].centre, uncertainty.in_frame(frames, np.array(self._spreads))
        )
        lengths = np.trace(spreads[:, 3:, 3:], axis1=1, axis2=2)
        edge_of = {frozenset((olds[i], news[i])): i for i in np.argsort(-lengths)}
        rows, count = list(edge_of.values()), len(self._submaps)
        graph = scipy.sparse.csr_matrix((lengths[rows], (olds[rows], news[rows])), (count, count))
        far, before = scipy.sparse.csgraph.dijkstra(
            graph, False, count - 1, return_predecessors=True
        )
        ways = np.zeros((count, 6, 6))
        for node in np.argsort(far)[1:]:
            ways[node] = ways[before[node]] + spreads[edge_of[frozenset((node, before[node]))]]
        return ways

    def _agreed(self, edge: Edge) -> list[Edge]:
        """The closures to make now: this one, none, or a waiting one that it bears out and then itself."""
        new, points = self._submaps[-1], self._submaps[-1].surfaces().points
        placing = self._corrections[edge.old] @ edge.old_T_new
        if not new.is_flat or apart(placing, self.latest, points) < _LARGE:
            return [edge]
        self._waiting = [each for each in self._waiting if each.new >= edge.new - _PATIENCE]
        for other in self._waiting:
            since = rigid.invert(self._corrections[other.new]) @ self.latest
            if (
                apart(placing, self._corrections[other.old] @ other.old_T_new @ since, points)
                < _LARGE / 2
            ):
                self._waiting = []
                return [other, edge]
        self._waiting = [*self._waiting, edge]
        return []

    def _link(self, edge: Edge) -> None:
        """A closure's information may leave directions open, as out of a 2D LiDAR's plane."""
        new = self._submaps[edge.new]
        held = np.eye(6) - uncertainty.in_plane(new.up) if new.is_flat else np.zeros((6, 6))
        covariance = np.linalg.inv(edge.information + np.eye(6) * 1e-6 + held * 1e6)
        self._edges.append(edge)
        self._spreads.append(uncertainty.about(-new.centre, covariance))

    def _is_allowed(self, old: int, old_T_new: Floats, covariance: Floats, slack: float) -> bool:
        """`slack` is the σ of the placing's own shift."""
        error = self._error(old, old_T_new)
        own = np.diag(np.repeat([slack / self._submaps[-1].depth, slack], 3) ** 2)
        return bool(error @ np.linalg.solve(covariance + own, error) < _GATE)

    def _error(self, old: int, old_T_new: Floats) -> Floats:
        """Of the present corrections against a closure, along the axes of the newest submap."""
        error = rigid.invert(self.latest) @ self._corrections[old] @ old_T_new
        pivot = self._submaps[-1].centre
        return np.append(
            rigid.vector_from_rotation(error[:3, :3]), rigid.apply(error, pivot) - pivot
        )

    def _close(self, edge: Edge) -> None:
        old, new, error = edge.old, self._submaps[edge.new], self._error(edge.old, edge.old_T_new)
        is_first_join = not any(
            e.is_closure and self._submaps[e.new].epoch == new.epoch != self._submaps[e.old].epoch
            for e in self._edges
        )
        move = float(np.linalg.norm(error[3:]) + np.linalg.norm(error[:3]) * new.depth)
        self._link(edge)
        self._moves.append(move)
        corrections = self._corrections.copy()
        if self._submaps[old].epoch != new.epoch and is_first_join:
            log.info("The map that was begun after the loss is now joined to the old one.")
            is_new = [submap.epoch == new.epoch for submap in self._submaps]
            corrections[is_new] = (
                corrections[old] @ edge.old_T_new @ rigid.invert(self.latest) @ corrections[is_new]
            )
        elif move > 10 * _NEGLIGIBLE:
            log.info(
                "Closed a loop of %.0f m, which moves the estimate by %.2f m.",
                new.travel - self._submaps[old].travel,
                move,
            )
        if move > _NEGLIGIBLE:
            self._corrections = self._graph().solve(corrections, iterations=4)[0]
            self.latest = self._corrections[-1]
