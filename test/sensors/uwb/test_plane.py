"""Anchors in one plane, and what an odometry shows of the radio."""

import logging

import mixes
import numpy as np
import pytest

import gptr_ros
from gptr_ros.simulation.flight import ANCHORS
from gptr_ros.simulation.scenarios import to_ns

SQUARE = np.array([[-3, -3, 0], [3, -3, 0], [3, 3, 0], [-3, 3, 0.0]])
QUICK = {"window.update_period": 0.4, "trajectory.knot_spacing": 0.1}


def on_wheels(folder, anchors, duration, tag=(0, 0, 0), scale=1.0, every=9):
    motion = mixes.rolled()
    settings = mixes.anchor_settings(folder, anchors) | {"odometry.mount": mixes.AT_THE_BODY}
    pipeline = gptr_ros.Pipeline(settings=settings | QUICK)
    heard = mixes.ranges(motion.mounted(np.eye(3), np.array(tag, float)), duration, anchors)
    pipeline.add_ranges(
        heard.times_ns[::every], heard.anchors[::every], scale * heard.values[::every]
    )
    wheels = mixes.odometry(motion, duration)
    pipeline.add_odometry(wheels.times_ns, **wheels.arrays)
    result = pipeline.finish()
    return result, mixes.final_error(result, motion, duration)


@pytest.mark.parametrize(("height", "side"), [(0.3, "level"), (2.8, "below")])
def test_wheels_among_anchors_at_one_height(tmp_path, caplog, height, side):
    with caplog.at_level(logging.INFO, "gptr_ros"):
        result, error = on_wheels(tmp_path, np.add(SQUARE, [0, 0, height]), 20)
    assert error < (0.08 if side == "level" else 0.25)
    assert result.health["verdict"] != "failed"
    assert f"taken as '{side}'" in caplog.text.rpartition("lie in one plane")[2]


def test_the_scale_and_the_lever_arm_are_found(tmp_path):
    result, error = on_wheels(tmp_path, ANCHORS, 25, tag=(0.4, -0.2, 0), scale=1.07, every=3)
    found = result.summary["parameters"]
    assert found["range_scale_error"]["value"][0] == pytest.approx(0.07, abs=0.015)
    assert found["tag_lever_arm"]["value"][:2] == pytest.approx([0.4, -0.2], abs=0.06)
    assert error < 0.15


@pytest.mark.parametrize(
    ("height", "settings", "side"),
    [(3.5, {}, "below"), (-0.5, {}, "above"), (3.5, {"uwb.side": "above"}, "above")],
)
def test_a_flight_keeps_to_the_chosen_side(tmp_path, height, settings, side):
    motion, anchors = mixes.flown(), ANCHORS * [1, 1, 0] + [0, 0, height]
    settings = settings | mixes.anchor_settings(tmp_path, anchors) | QUICK
    pipeline = gptr_ros.Pipeline(settings=settings | {"uwb.range_offset_sigma": 0})
    mixes.add_ranges(pipeline, mixes.ranges(motion, 6, anchors))
    result = pipeline.finish()
    times = np.arange(0.5, 5.5, 0.1)
    expected = motion.poses(times)[1]
    expected[:, 2] = height + np.abs(expected[:, 2] - height) * (1 if side == "above" else -1)
    errors = result.trajectory.states(to_ns(times)).position - expected
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) < 0.15
    assert [sensor["found"]["side"] for sensor in result.summary["sensors"].values()] == [side]
