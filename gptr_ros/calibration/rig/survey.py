"""UWB's part: the tags' places and the clock, and in a survey the anchors' places too."""

from collections.abc import Sequence

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Floats, Ints
from gptr_ros.calibration.rig.parts import Frame, Part, level_fit
from gptr_ros.calibration.start import Inertial, resampled
from gptr_ros.errors import InputError
from gptr_ros.factors.surveyed_range import SurveyedRange
from gptr_ros.geometry import rigid
from gptr_ros.sensors.measurements import NO_ANCHOR, Anchors, Ranges
from gptr_ros.sensors.timeline import scattered
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve

_UNKNOWN, _ROUGH = (
    30.0,
    0.5,
)  # metres of σ, of an anchor that no file has, and of one in a rough file
_LEAST_DELAY, _LASTING = (
    1e-3,
    1.2,
)  # metres of σ; the widening of σ from which errors count as lasting
_STATED_TAG = 0.01  # metres of σ
_LEAST_RANGES, _MOST_RANGES = 30, 20_000  # to an anchor, and in all
_STEP = 0.25  # seconds between the places of a path that ranges alone give
_SMOOTHING, _LEVELLING = (
    0.4,
    6.0,
)  # seconds of σ: of accelerations that are compared, and of the mean force


class Site:
    """The anchors, which all tags share."""

    def __init__(
        self,
        times: Floats,
        ranges: Ranges,
        given: Anchors | None,
        is_surveyed: bool,
        settings: UwbSettings,
    ) -> None:
        heard = np.append(ranges.anchors, ranges.references[ranges.references != NO_ANCHOR])
        ids, counts = np.unique(heard, return_counts=True)
        self.ids = given.ids if given else ids[counts >= _LEAST_RANGES]
        rows = {anchor: row for row, anchor in enumerate(self.ids.tolist())} | {NO_ANCHOR: -1}
        links = np.array(
            [
                [rows.get(end, -2) for end in ends.tolist()]
                for ends in (ranges.anchors, ranges.references)
            ]
        ).T
        kept = (links > -2).all(axis=1) & scattered(len(links), _MOST_RANGES / len(links))
        self.times, self.values, self.links, self.tags = (
            times[kept],
            ranges.values[kept],
            links[kept],
            ranges.tags[kept],
        )
        if not given and (self.links[:, 1] >= 0).any():
            raise InputError(
                "TDoA cannot be surveyed from nothing. Give the anchors' rough places with --anchors."
            )
        sigma = _ROUGH * is_surveyed if given else _UNKNOWN
        places = given.positions if given else np.zeros((len(self.ids), 3))
        self.places = Parameter("anchors", places.ravel(), sigma, unit="m")
        self.range_offset = Parameter(
            "range_offset", settings.range_offset, settings.range_offset_sigma, unit="m"
        )
        self.delays = Parameter("anchor_offsets", np.zeros(len(self.ids)), _LEAST_DELAY, unit="m")
        self.clock = Parameter("uwb_time_offset", 0.0, 0.05, unit="s")
        self.has_known_tags = is_surveyed and bool(settings.tags)
        self.noise, self.is_given = settings.noise, given is not None
        self.tilt_sigma = 1e-3 if is_surveyed else max(settings.anchor_tilt, 1e-3)
        self.frame: Frame | None = None

    def place(self, curve: Curve, among_anchors: Curve | None) -> None:
        """The frame of given anchors, by the body's path among them. Otherwise, each anchor in the batch's world."""
        if among_anchors:
            times = np.arange(
                max(curve.start, among_anchors.start), min(curve.end, among_anchors.end), _STEP
            )
            own, other = (path.poses(times)[:, state.POSITION] for path in (curve, among_anchors))
            self.frame = Frame("anchors", level_fit(own, other), own.mean(axis=0), self.tilt_sigma)
            return
        inside = (self.times > curve.start) & (self.times < curve.end)
        places = curve.poses(self.times[inside])[:, state.POSITION]
        for row, anchor in enumerate(self.places.initial.reshape(-1, 3)):
            if (own := self.links[inside, 0] == row).any():
                anchor[:] = _multilaterated(places[own], self.values[inside][own], self.noise)

    def path(self, imu: Inertial) -> tuple[Floats, list[Floats]]:
        """Times and the body's poses, from the ranges and the IMU alone; and their mirror image."""
        if len(self.ids) < 4:
            raise InputError(
                f"A survey with no other sensor needs four anchors or more, and {len(self.ids)} are heard."
            )
        times = np.arange(
            max(self.times[0], imu.times[0]), min(self.times[-1], imu.times[-1]), _STEP
        )
        table, is_heard = np.zeros((2, len(times), len(self.ids)))
        for row in range(len(self.ids)):
            stamps, values = (
                column[self.links[:, 0] == row] for column in (self.times, self.values)
            )
            width = max(round(2 * _STEP / np.median(np.diff(np.unique(stamps)))), 3) | 1
            table[:, row] = np.interp(
                times, stamps, scipy.ndimage.median_filter(values, width, mode="nearest")
            )
            is_heard[:, row] = stamps.searchsorted(times + 2 * _STEP) > stamps.searchsorted(
                times - 2 * _STEP
            )
        return times, _levelled(
            times, _unfolded(table, np.maximum(is_heard, 0.01), self.noise), imu
        )


class TagPart(Part):
    def __init__(self, name: str, given: Floats, site: Site, tag: int) -> None:
        super().__init__(name, rigid.transform(np.eye(3), given))
        self.site, self.tag, self.mount = site, tag, self.mount._replace(offset=site.clock)
        if (
            site.has_known_tags
        ):  # or they would take up the ranges' errors, which the anchors then share
            self.mount.shift.sigma[:] = _STATED_TAG
        self._by_link: Ints = np.zeros(0, np.int64)

    def place(self, curve: Curve) -> None:
        self.frame = self.site.frame

    def measured(self, problem: Problem, start: float, end: float, round_: int) -> Sequence[Factor]:
        site = self.site
        rows = (site.tags == self.tag) & (site.times >= start) & (site.times < end)
        self._by_link = np.lexsort(site.links[rows].T)
        measured = site.times[rows], site.values[rows], site.noise, site.links[rows]
        return [SurveyedRange(*measured, site.places, site.range_offset, site.delays)]

    def _scale_of(self, residuals: Floats, round_: int) -> float:
        """Errors last link by link. Where they do, each anchor may have an offset as large as they are."""
        scale = super()._scale_of(residuals[self._by_link], round_)
        size = self.site.noise * float(np.quantile(np.abs(residuals), 0.68))
        if round_ >= 2 and self.site.noise * scale > _LASTING * size:
            self.site.delays.sigma[:] = self.site.noise * scale
        return scale


def _multilaterated(places: Floats, ranges: Floats, noise: float) -> Floats:
    """From starts all round. A flat path fits a mirror image as well, and the one above is then taken."""
    rows = slice(None, None, len(ranges) // 300 + 1)
    starts = (
        places.mean(axis=0)
        + np.median(ranges) * np.vstack([np.eye(3), -np.eye(3)]) * 0.9
        + [0, 0, 0.1]
    )
    fits = [
        scipy.optimize.least_squares(
            lambda anchor: np.linalg.norm(places[rows] - anchor, axis=1) - ranges[rows],
            start,
            loss="soft_l1",
            f_scale=noise,
        )
        for start in starts
    ]
    best = min(fit.cost for fit in fits)
    return max(
        (np.asarray(fit.x) for fit in fits if fit.cost < 1.02 * best + 1e-9),
        key=lambda anchor: anchor[2],
    )


def _unfolded(table: Floats, weights: Floats, noise: float) -> Floats:
    """The places whose distances to some anchors are in a table, in any frame, and perhaps mirrored.

    Centred both ways, the squares are −2 places · anchorsᵀ. That has rank three, and leaves a linear map open.
    """
    squares, (count, anchors) = table**2, table.shape
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    u, sizes, vt = np.linalg.svd(-centred / 2, full_matrices=False)
    u, v = u[:, :3] * sizes[:3], vt[:3].T
    design = np.hstack([(u[:, :, None] * u[:, None]).reshape(-1, 9), -2 * u, np.ones((count, 1))])
    found = np.linalg.lstsq(design, squares.mean(axis=1), rcond=None)[0]
    values, vectors = np.linalg.eigh(found[:9].reshape(3, 3))
    starts = []
    for least in 0.003, 0.03, 0.3:  # noise may have hidden the smallest extent
        root = vectors * np.sqrt(np.maximum(values, least * np.abs(values).max()))
        starts.append(np.vstack([u @ root, np.linalg.solve(root, (v + found[9:12]).T).T]))
    rng = np.random.default_rng(0)
    starts += [
        starts[1] + np.pad(rng.normal(0, table.mean() / 4, (anchors, 3)), [(count, 0), (0, 0)])
        for _ in range(5)
    ]
    return min(
        (_adjusted(start, table, weights, noise) for start in starts), key=lambda fit: fit[0]
    )[1]


def _adjusted(points: Floats, table: Floats, weights: Floats, noise: float) -> tuple[float, Floats]:
    """Places and then anchors, by Levenberg–Marquardt with the places eliminated. Gives the cost and the places."""
    count, damping = len(table), 1.0

    def linearized(points: Floats) -> tuple[float, Floats, Floats]:
        rays = points[:count, None] - points[count:]
        gaps = np.linalg.norm(rays, axis=2) - table
        roots = np.sqrt(1 + (gaps / noise) ** 2)
        scaled = np.sqrt(weights / roots)
        return (
            float((weights * roots).sum()),
            rays * (scaled / (gaps + table + 1e-9))[..., None],
            gaps * scaled,
        )

    cost, rows, gaps = linearized(points)
    for _ in range(60):
        blocks, pulls = rows[..., None] * rows[..., None, :], rows * gaps[..., None]
        spreads = np.linalg.inv(blocks.sum(axis=1) + damping * np.eye(3))
        coupling = -np.swapaxes(blocks, 1, 2).reshape(count, 3, -1)
        gains = spreads @ coupling
        reduced = scipy.linalg.block_diag(*blocks.sum(axis=0)) - np.einsum(
            "nia,nib->ab", coupling, gains
        )
        pull = pulls.sum(axis=0).ravel() + np.einsum("nia,ni->a", gains, pulls.sum(axis=1))
        of_anchors = np.linalg.solve(reduced + damping * np.eye(len(pull)), pull)
        of_places = -(spreads @ pulls.sum(axis=1)[..., None])[..., 0] - gains @ of_anchors
        trial = points + np.vstack([of_places, of_anchors.reshape(-1, 3)])
        if is_better := (at_trial := linearized(trial))[0] < cost:
            points, (cost, rows, gaps) = trial, at_trial
        damping = max(damping / 3, 1e-3) if is_better else damping * 5
    return cost, points[:count]


def _levelled(times: Floats, places: Floats, imu: Inertial) -> list[Floats]:
    """Poses with z up. The path is turned, and perhaps mirrored, until it accelerates as the IMU felt."""
    attitudes, rate = imu.attitudes(imu.times), len(imu.times) / np.ptp(imu.times)
    sums = np.cumsum((attitudes @ imu.accel[..., None])[..., 0], axis=0) / rate
    forces = (
        np.diff(resampled(np.append(times, times[-1] + _STEP) - _STEP / 2, imu.times, sums), axis=0)
        / _STEP
    )
    ups, levels = scipy.ndimage.gaussian_filter1d(forces, _LEVELLING / _STEP, 0), [np.eye(3)]
    for up in ups:  # each from the one before, so that the heading does not turn with them
        levels.append(rigid.level(levels[-1] @ up) @ levels[-1])
    level = np.array(levels[1:])
    felt = scipy.ndimage.gaussian_filter1d(
        (level @ (forces - ups)[..., None])[..., 0], _SMOOTHING / _STEP, 0
    )
    smooth = scipy.ndimage.gaussian_filter1d(places, _SMOOTHING / _STEP, 0, mode="nearest")
    u, _, vt = np.linalg.svd(felt[4:-4].T @ np.diff(smooth, 2, axis=0)[3:-3])
    turns = [u @ vt, u * [1, 1, -1] @ vt]  # a flat path fits both
    return [np.hstack([level @ imu.attitudes(times), (smooth @ turn.T)[:, None]]) for turn in turns]
