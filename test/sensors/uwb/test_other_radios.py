"""Wrong anchors, other clocks, other messages, and the second pass."""

import numpy as np
import pytest

import gptr_ros
from gptr_ros.estimation import second_pass
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.messages.serialization import Topic, typestore
from gptr_ros.report.accuracy import compare_poses, compare_trajectory
from gptr_ros.simulation import motions
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.simulation.instruments import ImuModel
from gptr_ros.simulation.scenarios import sample_truth, to_ns
from gptr_ros.tables.text import write_points

MOTION = motions.flown(np.random.default_rng(3), rest=0.0)


def ranges_of(times, rng, anchors):
    return np.linalg.norm(MOTION.poses(times)[1] - ANCHORS[anchors], axis=1) + rng.normal(
        0, 0.05, len(times)
    )


def flown(folder, duration, listed=ANCHORS, spoil=lambda times, ids: 0.0, imu_late=None, seed=0):
    write_points(folder / "anchors.csv", listed)
    pipeline = gptr_ros.Pipeline(
        settings={
            "uwb.anchors": str(folder / "anchors.csv"),
            "window.update_period": 0.4,
            "trajectory.knot_spacing": 0.1,
        }
    )
    rng, times = np.random.default_rng(seed), np.arange(0, duration, 1 / 80)
    ids = np.arange(len(times)) % len(ANCHORS)
    if imu_late is not None:
        stamps, gyro, accel = ImuModel(rate=100).record(duration, MOTION, rng)
        pipeline.add_imu(to_ns(stamps + imu_late), gyro, accel)
    pipeline.add_ranges(to_ns(times), ids, ranges_of(times, rng, ids) + spoil(times, ids))
    result = pipeline.finish()
    return result, compare_trajectory(result.trajectory, sample_truth(MOTION, duration))


def test_a_misplaced_anchor_is_named_with_its_place(tmp_path):
    listed = ANCHORS.copy()
    listed[5] += [0, 0.9, -0.6]
    result, comparison = flown(tmp_path, 20, listed)
    (fault,) = result.summary["mended"]
    name, *place = fault["settings"]["uwb.moved_anchors"]
    assert name == 5 and np.linalg.norm(place - ANCHORS[5]) < 0.25
    assert comparison.rmse(aligned=False) < 0.06


def test_swapped_anchors_are_named(tmp_path):
    result, comparison = flown(tmp_path, 6, ANCHORS[[0, 6, 2, 3, 4, 5, 1, 7]])
    assert result.summary["mended"][0]["fault"].startswith("Anchors 1 and 6 are swapped")
    assert comparison.rmse(aligned=False) < 0.08


def test_each_anchors_offset_is_found_and_no_anchor_is_blamed(tmp_path):
    offsets = np.array([0.15, -0.1, 0, 0.1, -0.15, 0.05, 0, -0.05])
    result, comparison = flown(tmp_path, 20, spoil=lambda _, ids: offsets[ids])
    found = result.summary["parameters"]["anchor_offsets"]
    assert np.abs(found["value"] - offsets).max() < 0.06 and not result.summary["mended"]
    assert comparison.rmse(aligned=False) < 0.07


def test_an_imu_on_another_clock_is_corrected(tmp_path):
    result, comparison = flown(tmp_path, 21, imu_late=1.4)
    assert result.summary["settings"]["imu"]["time_offset"] == pytest.approx(-1.4, abs=0.05)
    assert comparison.rmse(aligned=False) < 0.05


def test_a_poor_start_is_taken_back_across_several_windows(tmp_path, monkeypatch):
    """For two seconds most anchors are heard by a longer path."""
    monkeypatch.setattr(second_pass, "_STEP", 4.0)
    monkeypatch.setattr(second_pass, "_LAG", 4.0)
    excess = np.array([2.0, 0, 1.2, 3.0, 0, 0.8, 0, 2.5])
    result, final = flown(
        tmp_path, 24, spoil=lambda times, ids: excess[ids] * (times < 2), imu_late=0
    )
    online = compare_poses(result.journal.online_poses(), sample_truth(MOTION, 24))
    assert final.rmse(aligned=False) < min(0.1, online.rmse(aligned=False) / 2)


def test_sigmas_cover_errors_that_last(tmp_path):
    ratios = []
    for seed in range(4):
        waves = motions.Waves(
            np.random.default_rng(seed), *[(hertz, [0.1] * 8) for hertz in (0.05, 0.11, 0.2)]
        )
        result, comparison = flown(
            tmp_path, 12, spoil=lambda t, ids, w=waves: w(t)[range(len(t)), ids], seed=seed
        )
        variances = np.diagonal(
            result.trajectory.covariances(comparison.times_ns[::20]), axis1=1, axis2=2
        )
        ratios.append(comparison.errors(aligned=False)[::20] ** 2 / variances[:, 3:6])
    assert 0.5 < np.sqrt(np.mean(ratios)) < 1.4


def test_linktrack_node_frames_without_a_header_need_no_settings(tmp_path):
    kind, node = "nlink_parser/msg/LinktrackNodeframe3", "nlink_parser/msg/LinktrackNode2"
    text = f"uint8 role\nuint8 id\nuint32 local_time\nLinktrackNode2[] nodes\n{'=' * 80}\n"
    text += "MSG: nlink_parser/LinktrackNode2\nuint8 role\nuint8 id\nfloat32 dis\n"
    store, rng, ids = typestore("ros1", kind, text), np.random.default_rng(0), np.arange(8)

    def messages():
        for time in np.arange(0, 3, 0.05):
            nodes = [
                store.types[node](1, k, d)
                for k, d in enumerate(ranges_of(np.full(8, time), rng, ids))
            ]
            frame = store.types[kind](
                2, 0, round(1e3 * time), [*nodes, store.types[node](2, 1, 0.7)]
            )
            yield (
                int(to_ns(time)),
                Topic("/nlnf3", kind, "ros1", definition=text),
                bytes(store.serialize_ros1(frame, kind)),
            )

    write_bag(tmp_path / "a.bag", messages())
    write_points(tmp_path / "anchors.csv", ANCHORS)
    result = gptr_ros.run(tmp_path / "a.bag", anchors=tmp_path / "anchors.csv")
    assert result.summary["sensors"]["nlnf3"]["counts"]["received"] == 480
    assert compare_trajectory(result.trajectory, sample_truth(MOTION, 3)).rmse(aligned=False) < 0.08
