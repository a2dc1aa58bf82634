"""What is read off a matched scan, against plain NumPy, and the hard runs that depend on it."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from support import assert_close, assert_consistent, save_ply

import gptr_ros
from gptr_ros.estimation.health import with_closures
from gptr_ros.mapping.localization import Localizer
from gptr_ros.sensors.lidar import slack
from gptr_ros.sensors.lidar.localizing import LocalizingLidar
from gptr_ros.sensors.lidar.scan_match import ScanMatch, fit, weakest_directions
from gptr_ros.simulation.scenarios import hall, to_ns


def walls(rng, counts, sigma=0.02):
    """Points on the planes x = 5, y = 5 and z = 5, and their matches."""
    normals = np.repeat(np.eye(3), counts, axis=0)
    world = rng.uniform(-5, 5, normals.shape) * (1 - normals) + 5 * normals
    return np.c_[normals, np.full(len(world), -5.0)] / sigma, world


@pytest.mark.parametrize("counts", [(600, 2, 398), (0, 0, 500)])
def test_the_weakest_directions_are_those_of_the_scatter(rng, counts):
    axes, shares, count = weakest_directions(walls(rng, counts)[0], np.zeros(3))
    assert count == sum(counts)
    assert_close(shares * count, sorted(counts)[:2])
    assert_close(axes @ np.eye(3)[np.argmax(counts)], 0, 1e-3)


def test_a_held_direction_counts_as_faced(rng):
    axes, shares, _ = weakest_directions(walls(rng, (300, 100, 0))[0], np.array([0, 0, 1.0]))
    assert_close(np.abs(axes), np.eye(3)[[1, 0]], 1e-3)
    assert_close(shares, [100 / 800, 300 / 800])


def test_the_ground_does_not_hide_a_wall_that_is_missed(rng):
    planes, world = walls(rng, (40, 0, 360))
    assert fit(world, lambda *_: planes.copy(), 0.5) == pytest.approx(1)
    world[:40, 0] += 0.1
    assert fit(world, lambda *_: planes.copy(), 0.5) == pytest.approx(0.9 / (0.9 + 0.5))
    assert fit(world, lambda *_: 0 * planes, 0.5) is None


def test_a_shift_is_found_within_its_covariance(rng):
    planes, world = walls(rng, (100, 100, 100))
    errors, offset = [], np.array([0.01, -0.005, 0.008])
    for _ in range(300):
        scan = ScanMatch(None, world - offset + rng.normal(0, 0.02, world.shape), None, None, 0.5)
        shift, covariance = scan.shift(planes)
        errors.append(shift - offset)
    assert_consistent(np.array(errors), covariance, 0.35)


def test_only_new_points_get_the_predictions_slack():
    slacks, points = (
        np.array([0.3, np.inf, np.inf]),
        np.array([[1.0, 0, 0], [10, 0, 0], [1e3, 0, 0]]),
    )
    covariances = np.array([np.zeros((6, 6)), np.diag([2e-4, 0, 0, 0, 0.02, 0])])
    slack.predict(slacks, np.array([0, 0.5, 1]), points, np.array([0, 1.0]), covariances, 0.5)
    assert_close(slacks, [0, np.sqrt(0.01 + 0.01), 1.0])


@pytest.fixture
def stress(monkeypatch, tmp_path_factory):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    monkeypatch.setenv("GPTR_SCORECARD", str(tmp_path_factory.getbasetemp()))
    return importlib.import_module("lidar_stress").run_one


@pytest.mark.parametrize(
    ("name", "metres"),
    [
        ("rooms 05", 0.03),
        ("narrow 30", 0.05),
        ("dropouts 02", 0.05),
        ("pairs 03 both covered for 6 s", 0.02),
        ("pairs 06 first comes late", 0.02),
    ],
)
def test_a_hard_run_ends_well_and_blames_nothing_wrongly(stress, name, metres):
    run = stress(name)
    assert run.final < metres and run.verdict in ("ok", "degraded")
    assert not (run.blames_movers or run.is_cut_short or run.silently_wrong)


def test_only_a_brief_failure_that_a_closure_spans_is_lifted():
    def verdict(end_s, closed):
        span = {"start_s": 3.0, "end_s": end_s, "verdict": "failed", "cause": "", "code": "lost"}
        return with_closures({"verdict": "failed", "spans": [span]}, closed)["verdict"]

    assert verdict(4.0, [(1.0, 6.0)]) == "degraded"
    assert verdict(4.0, [(4.5, 9.0)]) == verdict(9.0, [(1.0, 12.0)]) == "failed"


def test_a_live_search_that_raises_is_logged_and_tried_again(tmp_path, monkeypatch, caplog):
    scenario, rng, calls = hall(1, imu=False), np.random.default_rng(0), []
    anywhere, run = Localizer.anywhere, LocalizingLidar._run

    def fails_once(localizer, *arguments):
        calls.append(None)
        return anywhere(localizer, *arguments) if calls[1:] else 1 / 0

    def run_live_and_wait(lidar, search):
        lidar._live = True
        (future := run(lidar, search)).exception()
        return future

    monkeypatch.setattr(Localizer, "anywhere", fails_once)
    monkeypatch.setattr(LocalizingLidar, "_run", run_live_and_wait)
    survey = save_ply(tmp_path / "m.ply", scenario.survey())
    pipeline = gptr_ros.Pipeline(settings={"lidar.map": str(survey)})
    for start in np.arange(20) / 10:
        offsets, points = scenario.lidar.sweep(start, scenario.motion, scenario.scene, rng)[:2]
        pipeline.add_scan(to_ns(start + offsets), points)
    (sensor,) = pipeline.finish().summary["sensors"].values()
    assert sensor["found"]["localized"] and "ZeroDivisionError" in caplog.text
