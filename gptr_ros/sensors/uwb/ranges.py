"""The ranges and TDoAs that wait in the window, each with its anchors' positions and its weight."""

import logging

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.factors.bounding_box import BoundingBox
from gptr_ros.factors.range import Range, WithAnchorOffsets, WithLeverArm
from gptr_ros.factors.tdoa import Tdoa
from gptr_ros.sensors.measurements import NO_ANCHOR, Anchors, Ranges
from gptr_ros.sensors.timeline import Timeline
from gptr_ros.sensors.uwb.links import Links
from gptr_ros.sensors.uwb.multilateration import (
    ANCHOR,
    IS_TDOA,
    REFERENCE,
    VALUE,
    best_fix,
    box_around,
    range_residuals,
    seeds_in,
)
from gptr_ros.sensors.uwb.plane import Plane
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.losses import Cauchy
from gptr_ros.solver.problem import Problem

log = logging.getLogger(__name__)

NO_SHIFT = np.zeros((1, 3))
_ANCHOR_OFFSET = 0.1  # metres of σ, by which one anchor's antenna delay differs from the others'
_POOR = 3.5  # times the noise: the σ of most residuals, from which a fix may be anywhere
_BOX_SIGMA = 0.3  # metres by which the body may then leave the anchors' box
_LEVER_ARM = 0.3  # metres of σ, of a tag whose place is not stated
_WORST_FIX = 1e-2  # the least information of a fix's geometry, in any direction
_REFLECTED = 3.0  # times the σ, of a measurement whose detour is taken off
_MOST_OFFSETS = 32  # anchors; each widens the solver's border
_MOST_NAMED = 100  # unknown anchors; damaged ids could fill the log


class RangeBuffer:
    def __init__(self, name: str, settings: UwbSettings, anchors: Anchors) -> None:
        self.anchors, self.noise, self._name = anchors, settings.noise, name
        self.poor = _POOR * settings.noise
        self.tags = np.reshape(settings.tags or (0.0, 0.0, 0.0), (-1, 3))
        self.links = Links(anchors.ids, several_tags=len(self.tags) > 1)
        self.offset = Parameter(
            "range_offset", settings.range_offset, settings.range_offset_sigma, 1e-3, "m"
        )
        count = len(anchors.ids)
        sigma = min(_ANCHOR_OFFSET, settings.range_offset_sigma) if count <= _MOST_OFFSETS else 0.0
        self.anchor_offsets = Parameter("anchor_offsets", np.zeros(count), sigma, unit="m")
        self.scale = Parameter("range_scale_error", 0.0, 0.0)
        self.lever_arm = Parameter("tag_lever_arm", np.zeros(3), 0.0)
        self._settings, self._choice, self.has_wheels = settings, ("", ""), False
        self._flat = Plane.through(anchors.positions)
        self.plane: Plane | None = None
        """Of the anchors, if the tag keeps to one side of it."""
        near = np.reshape(settings.start_near, (-1, 3))
        self.box = box_around(np.vstack([anchors.positions, near]))
        self.seeds = self._seeds = near if len(near) else seeds_in(self.box)
        """Where a search for the position begins."""
        self.rows = Timeline()
        self.earliest = -np.inf
        """Older rows are not taken: the window has passed them."""
        self.unknown_anchors: set[int] = set()

    def adapt(self, has_odometry: bool, has_wheels: bool) -> None:
        """To the sensors beside it. Only against an odometry can the scale be told from multipath.

        The lever arm takes wheels. In flight its height would trade with the anchors' offsets, and lift the path.
        """
        settings, self.has_wheels = self._settings, has_wheels
        if has_odometry and not self.scale.free:
            self.scale = Parameter(self.scale.name, 0.0, settings.range_scale_sigma)
        if has_wheels and not (self.lever_arm.free or settings.tags):
            self.lever_arm = Parameter(self.lever_arm.name, np.zeros(3), _LEVER_ARM, unit="m")
        plane = self._flat
        if plane and (choice := plane.chosen_side(settings, has_wheels)) != self._choice:
            self._choice = side, reason = choice
            self.plane = None if side == "any" else plane._replace(side=side)
            self.seeds = self.on_side(self._seeds)
            text = "The anchors lie in one plane. The tag's side of it is taken as '%s': %s. uwb.side overrides that."
            log.info(text, side, reason)

    def on_side(self, points: Floats) -> Floats:
        return self.plane.folded(points) if self.plane else points

    def held_on_side(self, times: Floats) -> list[Factor]:
        if not (self.plane and len(times)):
            return []
        priors = self.plane.priors(times, self.tags.mean(axis=0), self.has_wheels)
        return [*map(self._at_tag, priors)]

    def add(self, times: Floats, measurements: Ranges) -> int:
        """Returns how many name an anchor that is not known."""
        _, values, anchors, references, tags = measurements
        is_tdoa = references != NO_ANCHOR
        ids = np.stack([anchors, np.where(is_tdoa, references, anchors)])
        rows = np.minimum(self.anchors.ids.searchsorted(ids), len(self.anchors.ids) - 1)
        known = self.anchors.ids[rows] == ids
        self._name_unknown(ids[~known])
        kept = known.all(axis=0) & (times >= self.earliest)
        (far, near), count = rows[:, kept], np.count_nonzero(kept)
        positions = self.anchors.positions[[far, near]]
        self.rows.add(
            times[kept],
            geometry=np.column_stack([*positions, is_tdoa[kept], values[kept]]),
            tags=self.tags[tags[kept]],
            links=self.links.number(tags[kept], far, near),
            places=np.full((count, 3), np.nan),  # where the estimate has had the tag
            sigmas=np.full(count, np.inf),
            widths=np.ones(count),  # of the Cauchy loss, in metres
            blocked=np.zeros(count, bool),
            detours=np.zeros(count),  # metres that a reflection has added
        )
        return int(np.count_nonzero(~known.all(axis=0)))

    def factors(self, span: Timeline) -> list[Factor]:
        if not len(span):
            return []
        usable = np.isfinite(span["sigmas"]) & ~span["blocked"]
        parts = (span.where(usable & (span["geometry"][:, IS_TDOA] == kind)) for kind in (1, 0))
        return [self._factor(part) for part in parts if len(part)]

    def _factor(self, rows: Timeline) -> Factor:
        """Of rows that are all TDoAs, or all ranges."""
        geometry = rows["geometry"]
        factor: Factor
        values = geometry[:, VALUE] - rows["detours"]
        sigmas = rows["sigmas"] * np.where(rows["detours"], _REFLECTED, 1.0)
        shared = rows.times, values, sigmas, rows["tags"], geometry[:, ANCHOR]
        if geometry[0, IS_TDOA]:
            factor = Tdoa(*shared, geometry[:, REFERENCE])
        else:
            factor = Range(*shared, self.offset, self.scale if self.scale.free else None)
            if (offsets := self.anchor_offsets).free:
                factor = WithAnchorOffsets(factor, offsets, self.links.anchors(rows["links"]))
        factor = self._at_tag(factor)
        factor.loss = Cauchy(rows["widths"] / sigmas)
        return factor

    def held_inside(self, times: Floats) -> list[Factor]:
        """For the times of poor measurements, which often agree on a place far outside the anchors."""
        return [BoundingBox(times, self.box, _BOX_SIGMA)] if len(times) else []

    def without_offsets(self, problem: Problem, span: Timeline) -> Floats:
        """The rows' geometry, with detours, antenna delay and scale taken off."""
        rows = span["geometry"].copy()
        rows[:, VALUE] -= span["detours"]
        own = problem.value(self.anchor_offsets)[self.links.anchors(span["links"])]
        rows[:, VALUE] -= (1 - rows[:, IS_TDOA]) * (problem.value(self.offset) + own)
        rows[:, VALUE] /= 1 + (1 - rows[:, IS_TDOA]) * problem.value(self.scale)
        return rows

    def residuals(self, problem: Problem, span: Timeline) -> Floats:
        return range_residuals(self._relative_to_tag(problem, span), NO_SHIFT)

    def best_shift(
        self, problem: Problem, span: Timeline, seeds: Floats, wide: float
    ) -> tuple[Floats, Floats]:
        """The shift of the whole path that suits these measurements best, and their residuals then."""
        rows = self._relative_to_tag(problem, span)
        shift = best_fix(rows, seeds, self.box - span["places"][-1], wide, 2 * self.noise)
        return shift[0], range_residuals(rows, shift)

    def fix_covariances(self, positions: Floats, span: Timeline, sigmas: Floats) -> Floats:
        """What lasting errors of the anchors that are heard in this span do to each position, as a drift's 6×6."""
        heard = self.anchors.positions[np.unique(self.links.anchors(span["links"]))]
        rays = positions[:, None] - heard
        rays /= np.linalg.norm(rays, axis=2, keepdims=True) + 1e-9
        if span["geometry"][0, IS_TDOA]:  # two anchors' errors make one measurement's
            rays = np.sqrt(2) * (rays - rays.mean(axis=1, keepdims=True))
        information = np.swapaxes(rays, 1, 2) @ rays + _WORST_FIX * np.eye(3)
        covariances = sigmas[:, None, None] ** 2 * np.linalg.inv(information)
        return np.pad(covariances, [(0, 0), (3, 0), (3, 0)])

    def _at_tag(self, factor: Factor) -> Factor:
        return WithLeverArm(factor, self.lever_arm) if self.lever_arm.free else factor

    def _relative_to_tag(self, problem: Problem, span: Timeline) -> Floats:
        rows = self.without_offsets(problem, span)
        rows[:, ANCHOR] -= span["places"]
        rows[:, REFERENCE] -= span["places"]
        return rows

    def _name_unknown(self, ids: Ints) -> None:
        new = set(ids.tolist()) - self.unknown_anchors
        if new and len(self.unknown_anchors) < _MOST_NAMED:
            self.unknown_anchors |= new
            names = ", ".join(map(str, sorted(new)))
            log.warning("Skipping anchor %s on %s: the anchor file lacks it.", names, self._name)
