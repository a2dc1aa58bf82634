"""One sensor goes wrong among several: the others are believed, and the health names it."""

import importlib
from pathlib import Path

import mixes
import numpy as np
import pytest

import gptr_ros
from gptr_ros.sensors.arbiter import Arbiter
from gptr_ros.sensors.odometry.front_end import OdometrySensor
from gptr_ros.sensors.odometry.settings import OdometrySettings
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.sensor import Measures
from gptr_ros.simulation import motions
from gptr_ros.simulation.gnss import DATUM


def arbiter_among(others):
    platform = Platform()
    for name in range(1 + others):
        platform.add(sensor := OdometrySensor(str(name), OdometrySettings(), platform))
        sensor.measures = Measures.ODOMETRY
    return Arbiter(platform.sensors[0], platform)


def weights(arbiter, innovations):
    """Of rows at 10 Hz that state a σ of one, and whose prediction is exact."""
    unit = np.eye(3)[None]
    rows = enumerate(innovations[:, None])
    weighings = (arbiter.weigh(np.array([k / 10]), row, 0 * unit, unit) for k, row in rows)
    return np.array([1 / each.weighed[0, 0, 0] for each in weighings])


def test_two_others_outvote_a_stream_until_it_has_agreed_for_a_while(rng):
    innovations = rng.normal(size=(200, 3))
    innovations[50:100] += 20
    found = weights(arbiter_among(2), innovations)
    assert found[:50].min() > 0.2 and found[50:114].max() < 1e-9 and found[140:].min() > 0.05


def test_against_one_other_it_only_fades_and_in_the_end_prevails(rng):
    arbiter, innovations = arbiter_among(1), rng.normal(size=(110, 3))
    innovations[60:] += 1e6
    assert weights(arbiter, innovations)[60:].min() > 0
    assert arbiter.verdict()[2] == "disagreement" and arbiter.prevails


def test_an_understated_sigma_is_learnt_although_the_stream_is_outnumbered(rng):
    arbiter = arbiter_among(2)
    weights(arbiter, rng.normal(0, 10, (200, 3)))
    assert 6 < arbiter.scale.value < 16 and not arbiter.is_in_dispute


@pytest.mark.parametrize(("lasting", "low", "high"), [(1, 1, 1.5), (20, 10, 30)])
def test_rows_that_share_an_error_count_as_one(rng, lasting, low, high):
    arbiter = arbiter_among(1)
    weights(arbiter, rng.normal(size=(1200 // lasting, 3)).repeat(lasting, axis=0))
    assert low <= arbiter.redundancy < high


@pytest.mark.parametrize(
    ("mix", "spoiled", "fault"),
    [
        (("odometry", "gnss"), "odometry", "frozen"),
        (("uwb", "gnss"), "gnss", "step"),
        (("velocity", "gnss"), "velocity", "none"),
    ],
)
def test_a_spoiled_sensor_does_no_harm_and_is_named(monkeypatch, mix, spoiled, fault):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    judged = importlib.import_module("spoiled_mixes").judged
    found, _, is_harmless, is_named = judged(mix, spoiled, fault, seed=1)
    assert is_harmless and is_named and found.blamed <= {spoiled}


def with_fixes(motion, duration, fixes):
    pipeline = gptr_ros.Pipeline(settings={"gnss.datum": DATUM})
    pipeline.add_imu(*mixes.imu_samples(motion, duration))
    mixes.add_fixes(pipeline, fixes)
    return pipeline.finish()


@pytest.mark.parametrize(("speed", "rate", "sigma"), [(0.1, 5, 0.02), (6.0, 1, 1.0)])
def test_a_steady_glide_is_not_taken_for_rest(speed, rate, sigma):
    glide = motions.Motion(
        lambda t: (np.tile(np.eye(3), (len(t), 1, 1)), np.outer(t, [speed, 0, 0]))
    )
    result = with_fixes(glide, 12, mixes.fixes(glide, 12, rate=rate, sigma=sigma))
    assert mixes.final_error(result, glide, 12) < np.sqrt(3) * sigma
    assert result.summary["sensors"]["imu"]["found"]["rest_s"] == 0


def test_a_first_fix_far_off_is_given_up_at_once():
    motion = mixes.flown()
    fixes = mixes.fixes(motion, 8)
    fixes.places[0, 0] += 0.01
    result = with_fixes(motion, 8, fixes)
    online = result.journal.online_poses(result.trajectory.end_ns).rows(slice(-40, None))
    true = motion.poses((online.times_ns - mixes.EPOCH_NS) / 1e9)[1]
    assert np.abs(online.positions - true).max() < 0.15
    assert mixes.final_error(result, motion, 8) < 0.05


def test_an_antenna_that_nobody_has_stated_is_found_and_a_good_clock_is_left_alone():
    motion, antenna = mixes.rolled(), (-0.9, 0.6, 0)
    result = with_fixes(motion, 30, mixes.fixes(motion, 30, antenna=antenna))
    (mended,) = result.summary["mended"]
    assert mended["settings"] == {"gnss.antenna": pytest.approx(antenna, abs=0.1)}
    assert result.health["verdict"] == "ok"
