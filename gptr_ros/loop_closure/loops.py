"""Close loops, one submap at a time.

A wrong closure is worse than none. So one must register well, lie within what the odometry allows, and
have no rival that does both: places that look alike are left open.
"""

import copy
import logging
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.correction import Correction
from gptr_ros.geometry import rigid
from gptr_ros.loop_closure import uncertainty
from gptr_ros.loop_closure.matching import Match, Target, apart
from gptr_ros.loop_closure.pose_graph import Edge, PoseGraph, moved
from gptr_ros.loop_closure.submaps import Submap
from gptr_ros.trajectory.curve import sandwich

log = logging.getLogger(__name__)

_GATE = 30.0  # χ² of six errors
_LOOP = 8.0  # the least path around a loop, in the scene's depths
_NEAR = 1.5  # depths between two centres, within which two submaps overlap
_MOST_TRIED, _MOST_TRIED_WHEN_SURE = 25, 2
_WITHIN_REACH = 1.5  # spacings of 3σ, up to which registration needs no search
_DECISIVE = 0.05, 0.01  # of the upright points; of all points, where up is not known
_ADRIFT = 1.0  # radians of σ, from which up may be anywhere
_SHORTCUTS = 5  # of the last closures, through which a nearer way between two submaps is looked for
_NEGLIGIBLE = 0.04  # metres; the odometry's own map has closed such a loop already


class Loops:
    def __init__(self, has_imu: bool) -> None:
        self._has_imu = has_imu
        self._submaps: list[Submap] = []
        self._edges: list[Edge] = []
        self._strayed: list[Floats] = []  # from the first submap to each
        self._corrections: Floats = np.zeros((0, 4, 4))
        self._moves: list[float] = []  # of each closure
        self.latest: Floats = np.eye(4)
        """The correction of the present."""

    def copy(self) -> "Loops":
        other = copy.copy(self)
        other._submaps, other._edges = self._submaps[:], self._edges[:]
        other._strayed, other._moves = self._strayed[:], self._moves[:]
        return other

    def add(self, submap: Submap) -> None:
        new = len(self._submaps)
        step: Floats = np.zeros((6, 6))
        if new:
            step = uncertainty.of_step(self._submaps[-1], submap, self._has_imu)
            information = np.linalg.inv(uncertainty.about(submap.centre, step))
            self._edges.append(Edge(new - 1, new, np.eye(4), information, False))
        self._submaps.append(submap)
        self._strayed.append(step + (self._strayed[-1] if new else 0))
        self._corrections = np.concatenate([self._corrections, self.latest[None]])
        if found := self._closure():
            self._close(*found)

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
        return PoseGraph(self._edges, self._centres, ups)

    def _closure(self) -> tuple[int, Match] | None:
        new, found = self._submaps[-1], []
        if not (candidates := self._candidates()):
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

    def _candidates(self) -> list[tuple[int, Floats]]:
        """The submaps that may be of the newest one's place, each with the covariance of the way between them."""
        new, places = self._submaps[-1], moved(self._corrections, self._centres)
        distances, found = np.linalg.norm(places - places[-1], axis=1), list[tuple[int, Floats]]()
        shortcuts = [edge for edge in self._edges[-2 * _SHORTCUTS :] if edge.is_closure]
        widest = 3 * np.sqrt(np.trace(self._between(0, shortcuts)[3:, 3:]))
        for old in np.argsort(distances).tolist():
            other = self._submaps[old]
            if len(found) == _MOST_TRIED or distances[old] > _NEAR * new.depth + 2 * widest:
                break
            if other.epoch == new.epoch and new.travel - other.travel <= _LOOP * new.depth:
                continue
            covariance = self._between(old, shortcuts)
            reach = 3 * np.sqrt(np.trace(covariance[3:, 3:]))
            if distances[old] < _NEAR * new.depth + reach:
                found.append((old, covariance))
                if len(found) == _MOST_TRIED_WHEN_SURE and reach < new.depth:
                    break
        return found

    def _between(self, old: int, shortcuts: list[Edge]) -> Floats:
        """From a submap to the newest, about that one's centre: along the path, or across a closure."""
        strayed, pivot = self._strayed, self._submaps[-1].centre
        ways = [uncertainty.about(pivot, strayed[-1] - strayed[old])]
        for edge in shortcuts:
            earlier = np.sign(edge.old - old) * (strayed[edge.old] - strayed[old])
            turned = np.kron(np.eye(2), edge.old_T_new[:3, :3].T)
            earlier = sandwich(
                turned, uncertainty.about(rigid.apply(edge.old_T_new, pivot), earlier)
            )
            ways.append(uncertainty.about(pivot, strayed[-1] - strayed[edge.new]) + earlier)
        return min(ways, key=lambda way: float(np.trace(way[3:, 3:])))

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

    def _close(self, old: int, match: Match) -> None:
        new, error = self._submaps[-1], self._error(old, match.old_T_new)
        is_first_join = not any(
            e.is_closure and self._submaps[e.new].epoch == new.epoch != self._submaps[e.old].epoch
            for e in self._edges
        )
        move = float(np.linalg.norm(error[3:]) + np.linalg.norm(error[:3]) * new.depth)
        self._edges.append(
            Edge(old, len(self._submaps) - 1, match.old_T_new, match.information, True)
        )
        self._moves.append(move)
        corrections = self._corrections.copy()
        if self._submaps[old].epoch != new.epoch and is_first_join:
            log.info("The map that was begun after the loss is now joined to the old one.")
            is_new = [submap.epoch == new.epoch for submap in self._submaps]
            corrections[is_new] = (
                corrections[old] @ match.old_T_new @ rigid.invert(self.latest) @ corrections[is_new]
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
