"""UWB's online estimate: on the floor, before the heading is known, and after a gap."""

import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from gptr_ros import Pipeline
from gptr_ros.arrays import NS_PER_S
from gptr_ros.factors.imu import GRAVITY
from gptr_ros.geometry import rigid
from gptr_ros.io.files.settings import settings_from
from gptr_ros.sensors.measurements import Ranges
from gptr_ros.sensors.uwb.checks import UwbCheck
from gptr_ros.simulation.flight import ANCHORS

CEILING = 3.6


def live(folder, path, seconds, reflected=lambda places: places[:, 2] < 0.3, yaw=2.0):
    """A level body with a tag. Yields the time, the errors of position and heading, and the health's codes."""
    np.savez(folder / "anchors.npz", an_pos=ANCHORS)
    settings = {"uwb.anchors": str(folder / "anchors.npz"), "uwb.tags": "0,0,0"}
    pipeline, rng = Pipeline("util", settings), np.random.default_rng(5)
    rotation, turns = rigid.rotation_from_vector([0, 0, yaw]), np.arange(80)
    for start in np.arange(0, seconds, 0.4):
        times = start + turns / 200
        times_ns, places = ((times + 100) * NS_PER_S).astype(np.int64), path(times)
        forces = (path(times + 0.01) - 2 * places + path(times - 0.01)) / 1e-4 + [0, 0, GRAVITY]
        accel = (forces @ rotation + rng.normal(0, 0.3, (80, 3))) / GRAVITY
        pipeline.add_imu(times_ns, rng.normal(0, 0.5, (80, 3)), accel)
        images = np.where(ANCHORS[:, 2:] < 1, ANCHORS * [1, 1, -1] + [0, 0, 2 * CEILING], ANCHORS)
        sources = np.where(reflected(places)[:, None, None], images, ANCHORS)
        paths = np.linalg.norm(places[:, None] - sources, axis=2) + rng.normal(0, 0.08, (80, 8))
        far, near = turns % 8, (turns - 1) % 8
        pipeline.add_tdoas(times_ns, far, near, paths[turns, far] - paths[turns, near])
        if start > 1:
            found = pipeline.states(times_ns[-1:])
            turn = rigid.vector_from_rotation(found.rotation[0] @ rotation.T)[2]
            codes = {s.code for s in pipeline.session.platform.sensors if s.concern}
            yield start, np.linalg.norm(found.position[0] - places[-1]), abs(turn), codes


def ramp(times, start, seconds):
    share = np.clip((times - start) / seconds, 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def test_a_tag_on_the_floor_is_not_put_at_its_image_in_the_ceiling(tmp_path):
    def hop(times):
        return np.array([1.5, 0.3, 0.1]) + np.outer(
            ramp(times, 3, 2) - ramp(times, 7, 2), [0, 0, 1.4]
        )

    for time, error, _, codes in live(tmp_path, hop, 11):
        assert error < 0.6
        if time < 2.5 or time > 9:
            assert "outliers" in codes
        if 4.5 < time < 7:
            assert "outliers" not in codes


def test_a_tag_that_starts_high_above_the_anchors_stays_there(tmp_path):
    def hover(times):
        return np.tile([1.0, 0.5, 7.0], (len(times), 1))

    for _, error, _, codes in live(tmp_path, hover, 3):
        assert error < 1 and "outliers" not in codes


@pytest.mark.parametrize("yaw", [-1.0, 2.5])
def test_a_gentle_motion_after_a_long_hover_gives_the_heading(tmp_path, yaw):
    def sway(times):
        return np.array([0.5, 0.3, 1.5]) + np.outer(
            ramp(times, 10, 3) * np.sin(0.9 * times), [0.5, 0, 0]
        )

    rows = list(live(tmp_path, sway, 24, yaw=yaw))
    assert all("heading_unknown" in codes for time, *_, codes in rows if time < 10)
    assert all(turn < np.radians(30) for _, _, turn, codes in rows if not codes)
    assert not rows[-1][3]


def test_the_check_lets_go_of_its_measurements_after_a_long_gap():
    rig, check = (
        SimpleNamespace(of=lambda _: [None], settings=settings_from(None, None)),
        UwbCheck(),
    )
    kept = []
    for second in 0, 1, *range(200, 400):
        ids = np.zeros(1, np.int64)
        batch = Ranges(np.array([second * NS_PER_S]), np.ones(1), ids, ids + 1, ids)
        kept.append(weakref.ref(batch.values))
        check.of_prepared(rig, batch)
    assert sum(each() is not None for each in kept) <= 1
