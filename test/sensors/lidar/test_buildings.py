"""A 2D LiDAR and poor wheels in buildings: simulated ones, and real ones in the scorecard."""

import numpy as np
import pytest
from floors import drive

from gptr_ros.geometry import rigid
from gptr_ros.mapping import correlative
from gptr_ros.mapping.correlative import Window
from gptr_ros.mapping.wall_map import MEMORY, WallMap

CORNER = (1, 1), 8.0, [(0.3, 0), (1, 0), (1, 0.7)]
ROUND = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0), (1, 0), (1, 0.3)]


def test_scans_overrule_wheels_that_stall_and_catch_up():
    result, errors = drive(*CORNER, stalls=[3.0, 6.6])
    assert errors.max() < 0.06 and result.health["verdict"] != "failed"


def test_odometry_at_one_hertz_counts():
    result, errors = drive(*CORNER, every=5, wheels_every=5)
    assert errors.max() < 0.06
    assert result.summary["sensors"]["odometry"]["counts"]["used"] > 30


@pytest.mark.parametrize(
    ("words", "signs"), [("mounted backwards", [-1, -1, 1]), ("mounted upside down,", [1, -1, -1])]
)
def test_a_wrong_mount_is_named_and_corrected(words, signs):
    result, _ = drive(*CORNER, every=1, turn=np.diag(signs))
    (mended,) = result.summary["mended"]
    assert words in mended["fault"]
    mount = rigid.transform_from_xyz_rpy(mended["settings"]["odometry.mount"])
    np.testing.assert_allclose(mount[:3, :3], np.diag(signs), atol=1e-3)


@pytest.mark.parametrize("alike", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_loop_closes_on_the_floor_and_does_not_fold(alike):
    result, errors = drive(
        (1, 1), 16.0, ROUND, every=4, alike=alike, **{"trajectory.knot_spacing": 0.1}
    )
    assert errors.max() < 0.15 and result.summary["loop_closures"]
    knots = result.trajectory.knots
    assert np.abs(knots.position[:, 2]).max() < 0.05
    assert knots.rotation[:, 2, 2].min() > np.cos(np.radians(1))


def test_the_search_finds_a_far_pose_and_prefers_new_ground_to_a_contradiction():
    angles = np.linspace(0, 2 * np.pi, 400)
    room = (4 + np.sin(3 * angles) + 0.5 * np.cos(2 * angles + 1)) * np.exp(1j * angles)
    seen = (room - (0.8 - 0.5j)) * np.exp(-0.7j)
    rays = np.stack([np.column_stack([room.real, room.imag]), np.zeros((400, 2))], axis=1)
    found = correlative.search(
        rays, np.column_stack([seen.real, seen.imag]), Window(np.pi, 1.5), Window(0.03, 0.1)
    )
    assert found.turn == pytest.approx(0.7, abs=0.02) and found.miss < 0.15
    np.testing.assert_allclose(found.shift, [0.8, -0.5], atol=0.06)
    still = Window(0.0, 0.0), Window(1.0, 1.0)
    inside, beyond = (
        correlative.search(rays, scale * rays[:, 0], *still).miss for scale in (0.5, 2.0)
    )
    assert beyond < inside


def test_a_wall_keeps_two_faces_and_is_forgotten_with_travel():
    walls, along = WallMap(np.eye(4), 0.3, 0.02, 0), np.linspace(-2, 2, 60)
    faces = [np.column_stack([along, np.full(60, y), np.zeros(60)]) for y in (1.0, 1.05)]
    eyes = np.array([[0, 0, 0], [0, 2.0, 0]])
    for face, eye in zip(faces, eyes, strict=True):
        walls.insert(face, eye)
    for face, eye in zip(faces, eyes, strict=True):
        planes = walls.match(faces[0], np.zeros(60), eye)
        planes = planes[planes.any(axis=1)]
        assert len(planes) > 50
        np.testing.assert_allclose(-planes[:, 3] / planes[:, 1], face[0, 1], atol=0.01)
    walls.insert(faces[0] + [50, 0, 0], np.array([MEMORY + 3, 0, 0]))
    assert walls.centroids()[:, 0].min() > 40
