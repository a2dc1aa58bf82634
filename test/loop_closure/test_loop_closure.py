"""Loop closure: its mathematics, its judgement on drawn surfaces, and whole runs."""

import heapq
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
from support import assert_close, assert_consistent, differences, random_states

import gptr_ros
from gptr_ros.estimation.correction import Correction
from gptr_ros.geometry import rigid
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.loop_closure.loops import Loops
from gptr_ros.loop_closure.matching import _paired
from gptr_ros.loop_closure.pose_graph import Edge, Edges, PoseGraph, moved, stepped
from gptr_ros.loop_closure.submaps import Keyframe, SubmapCutter
from gptr_ros.mapping.localization import Localizer, Surfaces
from gptr_ros.mapping.prior_map import PriorMap
from gptr_ros.messages.serialization import Composer
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.simulation.scenarios import EPOCH_NS, hall
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel


def random_transforms(rng, count, size=1.0):
    return stepped(
        np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 3)), size * rng.normal(size=(count, 6))
    )


def test_the_graphs_jacobians(rng):
    corrections, centres = random_transforms(rng, 2, 0.5), 5 * rng.normal(size=(2, 3))
    edges = Edges(np.array([0]), np.array([1]), random_transforms(rng, 1, 0.5), None, None)
    numeric = differences(
        lambda d: edges.evaluate(stepped(corrections, centres, d.reshape(2, 6)), centres)[0][0], 12
    )
    assert_close(np.hstack([j[0] for j in edges.evaluate(corrections, centres)[1:]]), numeric)


def test_the_graphs_covariances_match_monte_carlo(rng):
    centres, sigmas, errors = 10 * rng.normal(size=(5, 3)), np.repeat([0.002, 0.02], 3), []
    same = np.tile(np.eye(4), (5, 1, 1))
    for _ in range(250):
        noises = stepped(same, centres[[1, 2, 3, 4, 4]], sigmas * rng.normal(size=(5, 6)))
        pairs = (0, 1), (1, 2), (2, 3), (3, 4), (0, 4)
        graph = PoseGraph(
            [
                Edge(*pair, z, np.diag(sigmas**-2), False)
                for pair, z in zip(pairs, noises, strict=True)
            ],
            centres,
            None,
        )
        found, weights = graph.solve(same, 2)
        errors.append(
            [*rigid.vector_from_rotation(found[3, :3, :3]), *(moved(found, centres) - centres)[3]]
        )
    assert_consistent(errors, graph.covariances(found, weights)[3], 0.3)


def test_corrected_rates_are_those_of_the_corrected_poses(rng):
    curve = Curve(MotionModel(1.0), 0.0, random_states(rng, 1))
    correction = Correction(
        random_transforms(rng, 2, 0.3), np.array([[0.0, 1.0]]), rng.normal(size=(1, 3)), None
    )
    times = 0.37 + 1e-5 * np.array([-1, 0, 1])
    before, now, after = correction.applied(times, curve.states(times))[0]
    rates = state.difference(after[None], before[None])[0] / 2e-5
    assert_close(rates[:12], now[state.OMEGA :].ravel(), 1e-5)


def town(rng, places, period=None):
    """Surfaces of the ground and of blocks beside a road. With a `period`, all blocks are alike."""
    points, normals = [], []
    for place in places:
        own = np.random.default_rng(0) if period else rng
        half, turn = own.uniform(1.5, 5, 3), rigid.rotation_from_vector([0, 0, own.uniform(0, 3)])
        faces = np.vstack([np.eye(3)[:2], -np.eye(3)[:2]])[rng.integers(4, size=1200)]
        spots = np.where(faces != 0, faces, rng.uniform(-1, 1, faces.shape)) * half + [
            0,
            0,
            half[2],
        ]
        ground = np.c_[rng.uniform(-12, 12, (500, 2)), np.zeros(500)]
        points += [spots @ turn.T + place, ground + place]
        normals += [faces @ turn.T, np.tile([0, 0, 1.0], (500, 1))]
    return Surfaces(np.concatenate(points), np.concatenate(normals))


def drive(world, path, rng, drift, view=-1.0):
    """The odometry turns by `drift` a metre. Returns the errors of the path, and the closures."""
    cutter, loops, error, positions = SubmapCutter(), Loops(has_imu=False), np.eye(4), []
    for k, (place, heading) in enumerate(zip(path, np.gradient(path, axis=0), strict=True)):
        rays = world.points - place
        ranges = np.linalg.norm(rays, axis=1)
        seen = (
            (ranges < 30)
            & ((rays * world.normals).sum(axis=1) < 0)
            & (rays @ heading > view * ranges * np.linalg.norm(heading))
        )
        rows = rng.choice(np.flatnonzero(seen), 1200)
        error = stepped(
            error[None], place[None], np.r_[drift * np.linalg.norm(heading), 0, 0, 0][None]
        )[0]
        cloud = Surfaces(
            rigid.apply(error, world.points[rows] + rng.normal(0, 0.02, (1200, 3))),
            world.normals[rows] @ error[:3, :3].T,
        )
        positions.append(rigid.apply(error, place))
        if submap := cutter.add(
            Keyframe(0.2 * k, positions[-1], cloud, 0.6, 0, np.zeros((6, 6)), None)
        ):
            loops.add(submap)
    correction, closures = loops.result(0.0)
    corrected = (
        moved(correction.at(0.2 * np.arange(len(path))), np.array(positions))
        if correction
        else positions
    )
    return (
        np.linalg.norm(positions - path, axis=1),
        np.linalg.norm(corrected - path, axis=1),
        closures,
    )


@pytest.mark.parametrize("view", [-1.0, 0.7])
def test_a_ring_is_closed_with_a_full_view_and_with_a_narrow_one(rng, view):
    def circle(angles, radius):
        return np.c_[radius * np.cos(angles), radius * np.sin(angles), 0 * angles]

    world = town(rng, np.vstack([circle(np.linspace(0, 6.1, 28), radius) for radius in (42, 68)]))
    before, after, closures = drive(
        world,
        circle(np.arange(0, 8, 0.05), 55) + np.array([0, 0, 2]),
        rng,
        np.array([0, 3e-5, 6e-5]),
        view,
    )
    assert before.max() > 1 and after.max() < before.max() / 4
    assert all(abs(c["time_s"] - c["earlier_time_s"] - 25.1) < 3 for c in closures)


@pytest.mark.parametrize("seed", range(3))
def test_identical_blocks_are_closed_rightly_on_the_way_back_or_not_at_all(seed):
    rng = np.random.default_rng(seed)
    period = rng.uniform(12, 20)
    world = town(rng, [[k * period, y, 0] for k in range(-3, 24) for y in (-11, 11)], period)
    out = np.c_[np.arange(0, 220, 3.0), np.zeros(74), np.full(74, 2)]
    before, after, _ = drive(
        world, np.vstack([out, out[-2::-1] + np.array([0, 1, 0])]), rng, np.array([0, 0, 4e-5])
    )
    assert after.max() < before.max() + 0.1 < 2


@pytest.mark.long
def test_a_start_is_found_in_a_square_kilometre(rng):
    places = np.c_[rng.uniform(0, 1000, (1200, 2)), np.zeros(1200)]
    world, start = town(rng, places), places[np.linalg.norm(places - 400, axis=1).argmin()]
    cloud_T_map = rigid.invert(
        rigid.transform(rigid.rotation_from_vector([0, 0, 2.0]), start + np.array([0, 0, 1.5]))
    )
    near = np.linalg.norm(world.points - start, axis=1) < 45
    cloud = Surfaces(
        rigid.apply(cloud_T_map, world.points[near]), world.normals[near] @ cloud_T_map[:3, :3].T
    )
    verdict = Localizer(PriorMap([world.points], 0.02, 1_500_000)).anywhere(
        cloud, np.array([0, 0, 1.0])
    )
    assert verdict.outcome == "found"
    assert_close(verdict.map_T_cloud @ cloud_T_map, np.eye(4), 0.1)


def test_the_registrations_jacobian(rng):
    clouds, nearest, pivot = rng.normal(size=(4, 20, 3)), rng.permutation(20), rng.normal(size=3)
    pose = random_transforms(rng, 1)

    def paired(step):
        return _paired(*clouds, nearest, stepped(pose, pivot[None], step[None])[0], pivot)

    slopes = [(paired(step)[1] - paired(-step)[1]) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert_close(paired(np.zeros(6))[0], np.transpose(slopes), 1e-6)


def blacked_out(tmp_path, seed, imu, since):
    """Ten seconds without scans. Returns the scenario, the result, and the truth of the other times."""
    scenario = hall(seed=seed, duration=since + 14, imu=imu, layout="ouster")
    scenario = replace(scenario, lidar=replace(scenario.lidar, firings=1500))
    inertial, clouds, _ = scenario.streams(Composer("cdr"))
    lit = [item for item in clouds if not 0 < (item[0] - EPOCH_NS) / 1e9 - since < 10]
    write_bag(tmp_path / "bag", heapq.merge(inertial, lit, key=itemgetter(0)))
    result = gptr_ros.run(tmp_path / "bag")
    seconds = (scenario.truth.times_ns - EPOCH_NS) / 1e9
    return scenario, result, scenario.truth.rows((seconds < since - 0.2) | (seconds > since + 10.5))


@pytest.mark.parametrize("seed", [2, 5])
@pytest.mark.long
def test_a_brief_look_at_a_nearly_symmetric_room_is_joined_rightly_or_not_at_all(tmp_path, seed):
    _, result, seen = blacked_out(tmp_path, seed, imu=False, since=4)
    assert (
        not result.summary["loop_closures"]
        or compare_trajectory(result.trajectory, seen).rmse(True) < 0.02
    )


@pytest.mark.parametrize(("imu", "since"), [(True, 4), (False, 10)])
def test_after_a_blackout_the_new_map_is_joined_to_the_old_and_serves_the_next_run(
    tmp_path, imu, since
):
    scenario, result, seen = blacked_out(tmp_path, 3, imu, since)
    assert compare_trajectory(result.trajectory, seen).rmse(True) < 0.02
    assert imu or result.summary["loop_closures"]
    truth_T_world = compare_trajectory(result.trajectory, seen).truth_T_world
    assert (np.abs(rigid.apply(truth_T_world, result.map) - [0, 0, 2.5]) < [10.2, 8.2, 2.7]).all(
        axis=1
    ).mean() > 0.999
    if imu:
        result.save(tmp_path / "out", report=False)
        replace(scenario, duration=1.5).write(tmp_path / "next")
        assert gptr_ros.run(tmp_path / "next", map=tmp_path / "out").failure is None
