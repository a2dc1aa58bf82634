"""Every sensor counts in the second pass, so the final estimate is no worse than the online one."""

import mixes
import numpy as np
import pytest
from mixes import counts, final_error, online_error

import gptr_ros
from gptr_ros.geometry import geodesy
from gptr_ros.simulation import motions
from gptr_ros.simulation.gnss import DATUM
from gptr_ros.simulation.scenarios import EPOCH_NS


def excursion(away, start, end):
    """A flight among the anchors, which goes `away` and comes back between two times."""
    inside = mixes.flown()

    def poses(times):
        rotations, positions = inside.poses(times)
        share = np.clip((times - start) / (end - start), 0, 1)
        return rotations, positions + np.outer(np.sin(np.pi * share) ** 4, away)

    return motions.Motion(poses)


@pytest.mark.parametrize("first_fix", [0.0, 4.0], ids=["from the start", "late"])
def test_gnss_carries_a_flight_out_of_the_anchors_reach(first_fix, tmp_path):
    motion = excursion([25.0, 6.0, 2.0], start=4, end=22)
    ranges = mixes.ranges(motion, 22, reach=10.0)
    assert np.diff(ranges.times_ns).max() > 5e9
    pipeline = gptr_ros.Pipeline(settings=mixes.anchor_settings(tmp_path) | {"gnss.datum": DATUM})
    pipeline.add_imu(*mixes.imu_samples(motion, 22))
    mixes.add_ranges(pipeline, ranges)
    mixes.add_fixes(pipeline, mixes.fixes(motion, 22, start=first_fix))
    result = pipeline.finish()
    assert final_error(result, motion, 22) <= min(online_error(result, motion, 22), 0.06)
    assert counts(result, "gnss")["used"] > 60


def test_fixes_alone_are_no_worse_than_the_fixes_themselves():
    motion = motions.driven(np.random.default_rng(0), rest=0.0)
    fixes = mixes.fixes(motion, 20, rate=2, sigma=0.5)
    pipeline = gptr_ros.Pipeline(settings={"gnss.datum": DATUM})
    mixes.add_fixes(pipeline, fixes)
    result = pipeline.finish()
    _, true = motion.poses((fixes.times_ns - EPOCH_NS) / 1e9)
    errors = geodesy.to_local(fixes.places, np.array(DATUM)) - true
    of_fixes = np.sqrt(np.mean(np.sum(errors**2, axis=1)))
    assert final_error(result, motion, 20) <= min(online_error(result, motion, 20), of_fixes)


def test_wheels_count_beside_uwb(tmp_path):
    motion = mixes.rolled()
    settings = mixes.anchor_settings(tmp_path) | {"odometry.mount": mixes.AT_THE_BODY}
    pipeline = gptr_ros.Pipeline(settings=settings)
    mixes.add_ranges(pipeline, mixes.ranges(motion, 12))
    wheels = mixes.odometry(motion, 12)
    pipeline.add_odometry(wheels.times_ns, **wheels.arrays)
    result = pipeline.finish()
    # On a floor, the ranges' unknown offsets and scale leave 30 cm of σ in the whole path's height.
    comparison = mixes.compared(result, motion, 12)
    errors = np.abs(comparison.errors(False)).max(axis=0)
    height_sigma = np.sqrt(result.trajectory.covariances(comparison.times_ns[:1])[0, 5, 5])
    assert errors[:2].max() < 0.06 and errors[2] < height_sigma < 0.5
    assert final_error(result, motion, 12, aligned=True) < 0.02
    assert counts(result, "odometry")["used"] > 100
