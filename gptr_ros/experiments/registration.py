"""`gptr reproduce continuous-icp`: the paper's figures 2, 3 and 5, and three kinds of SLAM side by side."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.console import progress_bar, quiet
from gptr_ros.errors import GptrError, InputError
from gptr_ros.io.files import results
from gptr_ros.io.files.settings import load_settings
from gptr_ros.pipeline.run import run_recording
from gptr_ros.registration.api import register
from gptr_ros.registration.surface import radius
from gptr_ros.report.registration import Trials, write_experiments
from gptr_ros.simulation.actuated import actuated
from gptr_ros.simulation.scenarios import TRUTH_TOPIC
from gptr_ros.simulation.warps import RandomWarp, room_scan
from gptr_ros.tables.point_files import coordinates, read_points

log = logging.getLogger(__name__)

_TURN, _SHIFT = 3.0, 0.1  # of a warp: degrees, and a share of the scan's radius
_NOISES = np.array([0.001, 0.002, 0.004, 0.008])  # as shares of that radius
_PAPER = {"order": 3, "controls": 8, "metric": "point", "robust": False}
_LAMBDA = 1e-4
_SIZES = 0.125, 0.25, 0.5, 1.0  # of that warp; the paper does not say how large its own are
_BY_SIZE = {
    "plain, as in the paper": _PAPER,
    "the same with known matches": _PAPER | {"matched": True},
    "plain, on a basis that contains the motion": _PAPER | {"order": 2, "controls": 6},
}


def continuous_icp(
    source: Path | None,
    out: Path,
    quick: bool,
    trials_each: int | None,
    seed: int,
    assignments: Sequence[str],
) -> None:
    """The settings are those of the SLAM runs."""
    scan = coordinates(read_points(source)) if source else room_scan()
    scan = scan[np.isfinite(scan).all(axis=1)][:: 4 if quick else 1]
    scan, count = scan - scan.mean(axis=0), trials_each or (2 if quick else 100)
    noises = [float(f"{noise:.1g}") for noise in 1e3 * radius(scan) * _NOISES[:: 3 if quick else 1]]
    results.prepare_folder(out)

    orders = {"known matches": {"robust": False, "matched": True}}
    sizes = _SIZES[1::2] if quick else _SIZES
    methods = {
        "plain, as in the paper": _PAPER,
        "with L1": _PAPER | {"l1": _LAMBDA},
        "our default": {},
    }
    with progress_bar(
        "Registering", count * (5 + 5 * len(noises) + len(_BY_SIZE) * len(sizes))
    ) as show:
        trials = _Trials(scan, range(seed * count, (seed + 1) * count), show)
        figures = {
            "Figure 2: the order of the basis, with no noise": (
                "order",
                trials.over(range(2, 7), orders, 3),
            ),
            "Figure 3: noise, and 20% missing": (
                "σ (mm)",
                trials.over(noises, {k: v for k, v in methods.items() if "l1" not in v}, 1),
            ),
            "Figure 3 at its least noise: the size of the motion": (
                "turn (°)",
                trials.over_sizes(sizes, _BY_SIZE, noises[0]),
            ),
            "Figure 5: 20% gross outliers besides": (
                "σ (mm)",
                trials.over(noises, methods, 1, outliers=0.2),
            ),
        }
    medians = {
        title: {
            method: {level: np.median(e, axis=0) for level, e in errors.items()}
            for method, errors in found.items()
        }
        for title, (_, found) in figures.items()
    }
    for title, by_method in medians.items():
        for method, errors in by_method.items():
            shown = "; ".join(
                f"{level:g}: {turn:.2g}°, {1e3 * shift:.2g} mm"
                for level, (turn, shift) in errors.items()
            )
            log.info("%s, %s. %s.", title.partition(":")[0], method, shown)
    slam, maps = zip(*_slams(12 if quick else 60, seed, assignments), strict=True)
    results.write_summary(
        out,
        {
            "experiment": "continuous-icp",
            "trials": count,
            "seed": seed,
            "median_degrees_and_metres": medians,
            "slam": slam,
        },
    )
    write_experiments(
        out / "report.html", source.name if source else "a simulated room", figures, slam, maps
    )
    log.info("Wrote %s.", out / "report.html")


class _Trials:
    def __init__(self, scan: Floats, seeds: range, show: Callable[[int], None]) -> None:
        self._scan, self._seeds, self._show, self._done = scan, seeds, show, 0

    def over(
        self,
        levels: Sequence[float],
        methods: Mapping[str, Any],
        degree: int,
        outliers: float = 0.0,
    ) -> Trials:
        """A level is the basis's order where matches are known, else the noise. All methods get the same trials."""

        def errors(level: float, method: dict[str, Any]) -> Floats:
            if method.get("matched"):  # always five spans, as between the six poses
                return self._errors(method | {"order": level, "controls": level + 4}, degree, 1.0)
            return self._errors(method, degree, 1.0, level / 1e3, 0.2, outliers)

        return {name: {at: errors(at, own) for at in levels} for name, own in methods.items()}

    def over_sizes(
        self, sizes: Sequence[float], methods: Mapping[str, Any], noise: float
    ) -> Trials:
        """A motion with corners, under `noise` millimetres."""
        return {
            name: {_TURN * size: self._errors(own, 1, size, noise / 1e3, 0.2) for size in sizes}
            for name, own in methods.items()
        }

    def _errors(self, method: dict[str, Any], degree: int, size: float, *faults: Any) -> Floats:
        """Degrees and metres, a row a trial. The `faults` are those of `RandomWarp.trial`."""
        errors, matched = [], {"matched": method.get("matched", False)}
        for rng in map(np.random.default_rng, self._seeds):
            warp = RandomWarp.draw(rng, size * _SHIFT * radius(self._scan), size * _TURN, degree)
            trial, self._done = warp.trial(self._scan, rng, *faults, **matched), self._done + 1
            self._show(self._done)
            try:
                errors.append(warp.errors(register(*trial, **method).poses))
            except GptrError:
                errors.append((180.0, 10 * radius(self._scan)))
        return np.array(errors)


def _slams(
    duration: float, seed: int, assignments: Sequence[str]
) -> Iterator[tuple[dict[str, Any], Floats]]:
    with tempfile.TemporaryDirectory() as scratch:
        actuated(duration=duration, seed=seed).write(bag := Path(scratch, "bag"))
        for method in "gicp", "continuous-icp", "gp":
            settings = load_settings("actuated", [*assignments, f"actuator.method={method}"])
            try:
                with quiet():
                    result = run_recording([bag], settings, ground_truth=TRUTH_TOPIC)
                if result.failure:
                    raise result.failure
            except InputError as error:
                log.warning("Left out %s: %s", method, error)
                continue
            summary, points = result.summary, result.map
            rmse = summary["error"]["final"]["position_rmse_aligned_m"]
            pace = summary["timing"]["real_time_factor"]
            log.info("SLAM by %s: RMSE %.4f m, at %.1f× real time.", method, rmse, pace)
            yield (
                {"method": method, "position_rmse_m": rmse, "real_time_factor": pace},
                points[np.abs(points[:, 2] - 0.6) < 0.5],
            )
