"""GNSS, on simulated drives."""

import heapq
import json
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
from support import assert_close, gptr

import gptr_ros
from gptr_ros.geometry import geodesy, rigid
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.serialization import Composer, Topic, read_header
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms
from gptr_ros.messages.types import NAV_SAT_FIX
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.gnss.stream import GnssStream, encode_fixes
from gptr_ros.sensors.measurements import Fixes
from gptr_ros.simulation import motions
from gptr_ros.simulation.gnss import DATUM, fixes_along, recorded_fixes
from gptr_ros.simulation.instruments import ImuModel
from gptr_ros.simulation.scenarios import EPOCH_NS, sample_truth, to_ns, vehicle

ANTENNA = np.array([-0.8, 0.3, 1.2])


def antenna_of(motion, duration):
    return sample_truth(motion.mounted(np.eye(3), ANTENNA), duration)


def driven(duration, seed, spoil=lambda fixes: fixes, imu_late=0.0, **receiver):
    rng = np.random.default_rng(seed)
    motion = motions.driven(rng, rest=0.0)
    settings = {
        "gnss.antenna": ANTENNA.tolist(),
        "gnss.datum": DATUM,
        "trajectory.knot_spacing": 0.1,
        "window.update_period": 0.45,
    }
    pipeline, fixes = (
        gptr_ros.Pipeline(settings=settings),
        spoil(fixes_along(antenna_of(motion, duration), 4, seed=seed, **receiver)),
    )
    times, gyro, accel = ImuModel(rate=100).record(duration, motion, rng)
    pipeline.add_imu(to_ns(times + imu_late), gyro, accel)
    pipeline.add_fixes(fixes.times_ns, *fixes.places.T, covariance=fixes.covariances)
    result = pipeline.finish()
    comparison = compare_trajectory(
        result.trajectory, sample_truth(motion, duration).rows(slice(None, None, 20))
    )
    sigmas = np.sqrt(
        np.diagonal(result.trajectory.covariances(comparison.times_ns), axis1=1, axis2=2)[:, 3:6]
    )
    return result, comparison, comparison.errors(aligned=False) / sigmas


def test_an_outage_jumps_and_a_late_imu():
    def with_outage(fixes):
        return Fixes(*(column[np.abs(fixes.times_ns - EPOCH_NS - 27e9) > 4e9] for column in fixes))

    result, comparison, ratios = driven(36, 1, with_outage, imu_late=0.12, sigma=0.02, jumps=0.05)
    assert result.summary["settings"]["imu"]["time_offset"] == pytest.approx(
        -0.12, abs=3 * 0.017
    )  # its σ
    assert comparison.rmse(aligned=False) < 0.1 and np.abs(ratios).max() < 4
    assert any("gnss is silent" in span["cause"] for span in result.health["spans"])


def test_sigmas_hold_although_the_covariance_flatters():
    def flattering(fixes):
        return fixes._replace(covariances=fixes.covariances / 100)

    ratios = [driven(15, seed, flattering, sigma=0.5)[2] for seed in range(3)]
    assert 0.3 < np.sqrt(np.mean(np.square(np.concatenate(ratios)))) < 1.2


def test_beside_a_lidar_it_aids_unasked_and_gives_the_world_when_asked(tmp_path):
    scenario, composer = vehicle(2, 7), Composer("cdr")
    scenario = replace(scenario, lidar=replace(scenario.lidar, firings=256))
    mount = encode_transforms(
        EPOCH_NS,
        [(scenario.layout.imu_frame, "gnss", rigid.transform(np.eye(3), ANTENNA))],
        composer,
    )
    fixes = fixes_along(antenna_of(scenario.motion, 7), 10, 0.05, jumps=0.05)
    streams = [
        [(EPOCH_NS, Topic("/tf_static", TF_MESSAGE), mount)],
        recorded_fixes(fixes, composer),
        *scenario.streams(composer),
    ]
    write_bag(bag := tmp_path / "bag", heapq.merge(*streams, key=itemgetter(0)))
    unasked = gptr_ros.run(bag)
    assert (
        unasked.summary["sensors"]["fix"]["counts"]["used"] > 30 and "datum" not in unasked.summary
    )
    assert_close(unasked.trajectory.states([unasked.trajectory.start_ns]).position, 0)
    assert unasked.health["verdict"] == "ok"

    result = gptr_ros.run(bag, settings={"gnss.topic": "auto"})
    result.save(tmp_path / "out", report=False)
    assert_close(list(result.summary["datum"].values()), fixes.places[0])
    assert (
        gptr("export", tmp_path / "out", "--rate", 1, "--out", tmp_path / "a.geojson").returncode
        == 0
    )
    line = json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"][
        "coordinates"
    ]
    rows = np.loadtxt(
        gptr("export", tmp_path / "out", "--rate", 1, "--format", "latlon").stdout.splitlines()[1:],
        delimiter=",",
    )
    assert_close(np.array(line)[:, [1, 0, 2]], rows[:, 1:4])
    true = scenario.motion.poses(rows[:, 0] - EPOCH_NS / 1e9)[1]
    errors = geodesy.to_local(rows[:, 1:4], np.array(DATUM)) - true
    assert (np.abs(errors) < 3 * rows[:, 4:]).all()
    # A steady speed hides the time offset, which shifts the whole path along itself.
    assert (np.abs(errors) < [0.45, 0.2, 0.07]).all()
    assert np.abs(errors - errors.mean(axis=0)).max() < 0.1


@pytest.mark.parametrize("encoding", ["ros1", "cdr"])
def test_fixes_that_are_none_are_counted_and_a_missing_covariance_is_supplied(encoding):
    places = np.array([DATUM, [0, 0, 0], [np.nan] * 3, DATUM, DATUM])
    covariances = np.array(
        [np.eye(3), np.eye(3), np.eye(3), np.zeros((3, 3)), np.full((3, 3), np.nan)]
    )
    stream = GnssStream(Topic("/fix", NAV_SAT_FIX, encoding), GnssSettings())
    (fixes,) = stream.decode(
        encode_fixes(Fixes(EPOCH_NS + np.arange(5), places, covariances), "gps", Composer(encoding))
    )
    assert stream.counts["no_fix"] == 2
    assert_close(fixes.covariances[:, 2, 2], [1, 25, 25], 1e-4)


def test_a_level_fix_and_an_unknown_status_count_and_a_sigma_of_a_kilometre_does_not():
    places = np.array([[*DATUM[:2], np.nan], DATUM, DATUM, DATUM])
    covariances = np.array([np.diag([4, 4, np.nan]), 1e6 * np.eye(3), np.eye(3), np.eye(3)])
    raws = encode_fixes(Fixes(EPOCH_NS + np.arange(4), places, covariances), "gps", Composer("cdr"))
    at = read_header(raws[0], "cdr").end
    raws[2:] = (
        raw[:at] + status + raw[at + 1 :]
        for raw, status in zip(raws[2:], [b"\xfe", b"\xff"], strict=True)
    )
    (fixes,) = GnssStream(Topic("/fix", NAV_SAT_FIX), GnssSettings()).decode(raws)
    assert (fixes.times_ns - EPOCH_NS).tolist() == [0, 2]
    assert_close(fixes.covariances[0].diagonal(), [4, 4, 1e6], 1e-3)


def test_fixes_with_no_altitude_hold_the_plan():
    def level(fixes):
        fixes.places[20:, 2] = np.nan
        return fixes

    comparison = driven(12, 0, level, sigma=0.05)[1]
    assert np.abs(comparison.errors(aligned=False)[:, :2]).max() < 0.12


def test_a_receiver_with_no_fix_that_nobody_asked_for_is_left_out(tmp_path):
    scenario, composer = vehicle(2, 1), Composer("cdr")
    fixes = fixes_along(antenna_of(scenario.motion, 1), 10, 0.05)
    fixes.places[:] = np.nan
    streams = recorded_fixes(fixes, composer), *scenario.streams(composer)
    write_bag(bag := tmp_path / "bag", heapq.merge(*streams, key=itemgetter(0)))
    assert gptr_ros.run(bag).health["verdict"] == "ok"
    with pytest.raises(gptr_ros.InputError, match="none has a fix"):
        gptr_ros.run(bag, settings={"gnss.topic": "auto"})
