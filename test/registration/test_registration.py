"""Continuous ICP, as a function and as a command."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.recfunctions import unstructured_to_structured
from support import assert_close, gptr

from gptr_ros import EstimationError, InputError, register
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.registration.spline import Warp
from gptr_ros.registration.surface import Surface
from gptr_ros.simulation.warps import RandomWarp, room_scan
from gptr_ros.tables.point_files import coordinates, read_points, write_ply

TIMES = np.linspace(3, 5, 600)


def bent(rng, order, count, size=0.2):
    warp = Warp((3, 5), order, rng.normal(0, size, (count, 6)), np.zeros(3), np.eye(4))
    points = rng.normal(3, 2, (len(TIMES), 3))
    return warp, points, warp.apply(TIMES, points)


@pytest.mark.parametrize("order", range(1, 7))
def test_known_matches_are_exact_where_the_basis_can_be(rng, order):
    warp, moving, stationary = bent(rng, order, 7)
    found = register(moving, TIMES, stationary, order=order, controls=7, matched=True)
    poses = found.poses(TIMES)
    assert np.abs(poses - warp.poses(TIMES)).max() < 1e-9
    assert (
        np.abs((poses[:, :3, :3] @ moving[..., None])[..., 0] + poses[:, :3, 3] - stationary).max()
        < 1e-9
    )


def test_the_l1_term_is_minimized_and_zeroes_idle_controls(rng):
    moving, shift = rng.normal(size=(600, 3)), np.array([0.5, 0, 0])
    moving -= np.median(moving, axis=0)
    stationary = rng.normal(moving + shift, 0.01)
    found = register(
        moving, TIMES, stationary, order=1, controls=1, robust=False, l1=120.0, matched=True
    )
    # 600 (0.5 − x)² + 120 |x| is least at 0.4.
    assert_close(found.poses([4])[0, 0, 3], 0.4, 0.002)
    assert np.abs(found.poses([4])[0, 1:3] - np.eye(4)[1:3]).max() < 1e-9


def test_a_half_turn_is_handled_or_named(rng):
    _, moving, stationary = bent(rng, 4, 6, 0.02)
    about = rigid.transform_from_xyz_rpy([1, 2, 3, 0, 0, 180])
    found = register(moving, TIMES, rigid.apply(about, stationary), matched=True)
    assert_close(found.apply(moving, TIMES), rigid.apply(about, stationary), 1e-3)
    spin = rigid.rotation_from_vector(np.outer(np.pi * (TIMES - 4), [0, 0, 1]))
    with pytest.raises(EstimationError, match="180°"):
        register(
            moving,
            TIMES,
            (spin @ moving[..., None])[..., 0],
            matched=True,
            initial=np.eye(4),
            robust=False,
        )


@pytest.mark.parametrize("yaw", [0, 60, 170])
def test_matches_from_local_to_utm_coordinates(rng, yaw):
    _, moving, stationary = bent(rng, 4, 6, 0.02)
    in_utm = rigid.apply(rigid.transform_from_xyz_rpy([5e5, 5e6, 100, 0, 0, yaw]), stationary)
    found = register(moving, TIMES, in_utm, matched=True)
    assert found.converged and np.abs(found.apply(moving, TIMES) - in_utm).max() < 1e-3


def test_matches_that_have_not_converged_say_so(rng):
    moving = rng.uniform(-1, 1, (len(TIMES), 3))
    with pytest.warns(UserWarning, match="not converged"):
        found = register(
            moving, TIMES, moving + np.array([5e5, 5e6, 100]), matched=True, initial=np.eye(4)
        )
    assert not found.converged


def test_the_initial_pose_is_copied(rng):
    _, moving, stationary = bent(rng, 4, 6, 0.02)
    found = register(moving, TIMES, stationary, matched=True, initial=(initial := np.eye(4)))
    before, initial[0, 3] = found.poses(TIMES), 5.0
    np.testing.assert_array_equal(found.poses(TIMES), before)


def test_matches_are_one_to_one_within_the_limit():
    surface = Surface(np.array([[0.0, 0, 0], [5, 0, 0]]))
    rows, found, _ = surface.match(np.array([[0.3, 0, 0], [0.1, 0, 0], [7, 0, 0]]), 1.0)
    assert (rows.tolist(), found.tolist()) == ([1], [0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, t, s: (m, 0 * t, s), "same time"),
        (lambda m, t, s: (m, t[1:], s), "one time for each"),
        (lambda m, t, s: (m, t, s + 500), "overlap too little"),
        (lambda m, t, s: (m * np.nan, t, s), "finite points"),
    ],
)
def test_bad_clouds_are_named(rng, change, cause):
    _, moving, stationary = bent(rng, 2, 2, 0.01)
    with pytest.raises(InputError, match=cause):
        register(*change(moving, TIMES, stationary))


def save(path, *columns, names="x y z"):
    records = unstructured_to_structured(np.column_stack(columns), names=names.split())
    write_ply(path, records.dtype, len(records), [records])
    return path


def test_the_time_in_which_no_surface_holds_the_scan_is_named(rng):
    """A corner of three walls, of which the scan misses one in the middle."""
    times, walls = np.linspace(0, 2, 30_000), rng.integers(3, size=30_000)
    corner = rng.uniform(1, 4, (30_000, 3)) * (1 - np.eye(3)[walls])
    moving, seen = rng.normal(corner + 0.02, 0.002), (walls > 0) | (np.abs(times - 1) > 0.3)
    assert register(moving, times, corner).blind == []
    assert np.allclose(register(moving[seen], times[seen], corner).blind, [(0.7, 1.3)], atol=0.01)


def test_a_room_scan_with_no_settings(tmp_path):
    rng = np.random.default_rng(20)
    warp = RandomWarp.draw(rng, 0.1, 2)
    moving, times, stationary = warp.trial(room_scan(20), rng, 0.005, 0.2, 0.1)
    files = (
        save(tmp_path / "a.ply", moving, 1e3 * times, names="x y z time"),
        save(tmp_path / "b.ply", stationary),
    )
    done = gptr("register", *files, "--out", tmp_path)
    assert done.returncode == 0 and "in ms" in done.stdout, done.stderr
    found = read_poses(tmp_path / "trajectory.tum")
    assert (
        np.sqrt(3 * np.mean((found.positions - warp.poses(found.times_ns / 1e9)[1]) ** 2)) < 0.005
    )
    placed, (rotations, shifts) = read_points(tmp_path / "registered.ply"), warp.poses(times)
    assert (
        np.median(np.abs(coordinates(placed) - (rotations @ moving[..., None])[..., 0] - shifts))
        < 0.001
    )
    assert (placed["time"] == 1e3 * times).all() and (tmp_path / "report.html").exists()

    bare = gptr("register", files[1], files[1], "--out", tmp_path)
    assert bare.returncode == 2 and "--times-from-order" in bare.stderr
    assert (
        gptr(
            "register",
            files[1],
            files[1],
            "--out",
            tmp_path,
            "--times-from-order",
            2,
            "--no-report",
        ).returncode
        == 0
    )
    assert json.loads((tmp_path / "summary.json").read_text())["median_residual_m"] < 1e-4


@pytest.mark.long
@pytest.mark.real_data
def test_the_bunny(data):
    scan, errors = coordinates(read_points(data / "bunny" / "bun000.ply")), []
    for rng in map(np.random.default_rng, range(3)):
        warp = RandomWarp.draw(rng, 0.005, 3, degree=1)
        errors.append(
            warp.errors(register(*warp.trial(scan - scan.mean(axis=0), rng, 1e-4, 0.2)).poses)
        )
    assert (np.median(errors, axis=0) < [0.25, 0.0005]).all()


@pytest.mark.parametrize(
    "seed", [100, *(pytest.param(seed, marks=pytest.mark.long) for seed in (101, 109, 118, 210))]
)
def test_room_scans_whose_slices_face_no_surface(seed):
    """Such slices slide by centimetres if they trust their own matches. The last two catch on a wrong surface."""
    rng, judged = np.random.default_rng(seed), np.linspace(0, 2, 101)
    warp = RandomWarp.draw(rng, 0.1, 2)
    found = register(*warp.trial(room_scan(seed), rng, 0.005, 0.2, 0.1))
    errors = found.poses(judged)[:, :3, 3] - warp.poses(judged)[1]
    sigmas = np.sqrt(np.diagonal(found.covariances(judged), axis1=1, axis2=2)[:, 3:])
    assert (np.abs(errors) < 3 * sigmas).all() and np.median(sigmas) < 0.002
    assert warp.errors(found.poses)[1] < 0.005


def test_pose_covariances_follow_from_the_controls(rng):
    start = rigid.transform_from_xyz_rpy([1, -2, 3, 20, 30, 100])
    warp = Warp((3, 5), 3, rng.normal(0, 0.3, (5, 6)), np.array([2.0, 1, -1]), start)
    step, times = 1e-6 * rng.normal(size=(5, 6)), TIMES[::100]
    old, new = warp.poses(times), replace(warp, controls=warp.controls + step).poses(times)
    turns = rigid.vector_from_rotation(np.swapaxes(old[:, :3, :3], 1, 2) @ new[:, :3, :3])
    moves = 1e6 * np.hstack([turns, new[:, :3, 3] - old[:, :3, 3]])
    found = 1e12 * warp.covariances(times, np.outer(step, step))
    assert np.allclose(found, moves[:, :, None] * moves[:, None], atol=1e-3)


def test_covariances_by_monte_carlo(rng):
    """σ allows for four matches that err together, so independent noise comes to half of it."""
    (warp, moving, stationary), ratios = bent(rng, 4, 6, 0.05), []
    for _ in range(30):
        noisy = rng.normal(stationary, 0.01)
        found = register(moving, TIMES, noisy, controls=6, matched=True, robust=False)
        errors = found.poses(TIMES[::60])[:, :3, 3] - warp.poses(TIMES[::60])[:, :3, 3]
        variances = np.diagonal(found.covariances(TIMES[::60]), axis1=1, axis2=2)[:, 3:]
        ratios.append(errors**2 / variances)
    assert 0.42 < np.sqrt(np.mean(ratios)) < 0.58
