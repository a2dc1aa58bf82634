"""Landmarks as variables: their Jacobians, their way out of the window, and what they may not learn."""

from dataclasses import replace

import numpy as np
from support import assert_close, differences, random_curve

from gptr_ros.factors.landmark_reprojection import LandmarkReprojection
from gptr_ros.factors.pose import Pose
from gptr_ros.geometry import rigid
from gptr_ros.sensors.body_frame import BodyFrame
from gptr_ros.sensors.camera.optics import Optics
from gptr_ros.sensors.camera.triangulation import facing
from gptr_ros.simulation.visual import stereo
from gptr_ros.solver.levenberg_marquardt import solve
from gptr_ros.solver.marginalization import marginalize, smooth
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel

DT, KNOTS, COUNT = 0.1, 9, 12
TIMES = DT * (np.arange(KNOTS - 1) + 0.4)


class Scene:
    """A stereo rig glides past points, of which the first four are seen in the first half only."""

    def __init__(self, rng, noise, refine=False):
        first = state.retract(
            state.at_rest(1), np.r_[rng.normal(size=6), rng.normal(0, 0.3, 6), np.zeros(6)][None]
        )
        self.curve = Curve(
            MotionModel(DT), 0.0, Curve(MotionModel(DT), 0.0, first).states(DT * np.arange(KNOTS))
        )
        self.views = Optics(stereo(), BodyFrame(None), refine, 0.0, 0.02 * refine).views
        rays = (rng.normal(0, 0.3, (COUNT, 3)) + np.array([1, 0, 0])) @ first[0, :3].T
        self.anchors = facing(
            np.tile(first[0, 3], (COUNT, 1)), rays / np.linalg.norm(rays, axis=1, keepdims=True)
        )
        self.values = np.outer(rng.uniform(0.2, 0.5, COUNT), [0, 0, 1])
        times, keys = np.repeat(TIMES, COUNT), np.tile(np.arange(COUNT), len(TIMES))
        self.times, self.keys = times[seen := (keys >= 4) | (times < 0.4)], keys[seen]
        self.pixels = [np.zeros((seen.sum(), 2))] * 2
        self.pixels = [
            rng.normal(self.problem().residuals(factor), noise) for factor in self.factors()
        ]

    def problem(self, sigma=1.0):
        parameters = [p for view in self.views for p in (*view.parameters, view.readout)]
        problem = Problem.starting_from(
            [self.curve], np.full(18, sigma), parameters, free_heading=True
        )
        return problem.with_landmarks(
            np.arange(COUNT), self.anchors, self.values, np.full((COUNT, 3), 0.5)
        )

    def factors(self, start=0.0, end=np.inf):
        rows = (self.times >= start) & (self.times < end)
        return [
            LandmarkReprojection(self.times[rows], self.keys[rows], pixels[rows], 1.0, view)
            for view, pixels in zip(self.views, self.pixels, strict=True)
        ]

    def slid(self, problem, extra=lambda start: []):
        """Two knots leave at a time, when all that is known is what lies in the next three intervals."""
        departures, problem = (
            [],
            replace(problem, curves=(problem.curve.with_knots(problem.curve.knots[:3]),)),
        )
        for slide in range(3):
            end, start = DT * (4 + 2 * slide), problem.curve.start
            solution = solve(
                problem.extended(end), self.factors(start, end) + extra(start), tolerance=1e-9
            )
            if slide < 2:
                problem, departure = marginalize(solution, 2, range(4 * slide))
                departures.insert(0, departure)
        return solution, departures


def test_the_normal_equations_hold_the_gradient(rng):
    scene = Scene(rng, 1.0, refine=True)
    problem, size = scene.problem(), 18 * KNOTS
    problem = problem.retract(
        rng.normal(0, 0.003, (KNOTS, 18)), rng.normal(0, 0.003, len(problem.values))
    )
    problem = replace(problem, prior=replace(problem.prior, free_heading=False))
    system, gradient = linearize(problem, scene.factors()), np.zeros(size + len(problem.values))
    gradient[np.r_[:18, size : len(gradient)]] += system.prior[:-1, -1]
    for k, block in enumerate(system.blocks):
        gradient[np.r_[18 * k : 18 * k + 36, size : len(gradient)]] += block[:-1, -1]

    def cost(step):
        return linearize(
            problem.retract(step[:size].reshape(-1, 18), step[size:]), scene.factors()
        ).cost

    assert_close(gradient, differences(cost, len(gradient)))


def test_a_step_of_the_first_knot_leaves_the_points_in_place(rng):
    problem = replace(Scene(rng, 0).problem(), curves=(random_curve(rng),))

    def points(step):
        moved = problem.retract(np.pad(step[None], [(0, 2), (0, 12)]), np.zeros(3 * COUNT)).points[
            0
        ]
        return moved[:, :3] / moved[:, 3:]

    assert_close(differences(points, 6), 0)


def test_the_window_and_its_smoother_equal_the_batch(rng):
    scene = Scene(rng, 0.02)
    batch = solve(scene.problem(0.1), scene.factors(), tolerance=1e-9)
    solution, departures = scene.slid(scene.problem(0.1))
    smoothed = smooth(solution, departures, 4)
    assert solution.problem.landmarks.keys.tolist() == list(range(4, COUNT))
    assert np.abs(batch.problem.knots - scene.problem().knots).max() > 1e-3
    assert_close(smoothed.knots, batch.problem.knots, 3e-5)
    assert_close(smoothed.covariances, batch.covariances.knots, 1e-3)


def test_no_position_or_heading_is_invented_and_the_past_follows_a_late_fix(rng):
    scene = Scene(rng, 2.0)
    loose, departures = scene.slid(scene.problem(10.0))
    up, spread = loose.problem.curve.knots[0, 2], loose.covariances.knots[0]
    assert up @ spread[:3, :3] @ up > 20 and np.diag(spread)[3:6].min() > 95

    before = smooth(loose, departures, 4).knots[:, 0]
    moved = state.change_world(before, rigid.transform_from_xyz_rpy([2, -1, 0.5, 0, 0, 0]))[0]
    fix = Pose(np.array([0.8]), moved[-1:, :4], np.full(6, 1e-3))
    after = smooth(*scene.slid(scene.problem(10.0), lambda start: [fix] * (start > 0.3)), 4).knots[
        :, 0
    ]
    assert_close(after[:, :4], moved[:, :4], 1e-3)


def test_the_scene_grows_about_a_point_on_the_knot(rng):
    problem, centre = Scene(rng, 0).problem(), rng.normal(size=3)
    values = problem.values + rng.normal(0, 0.05, len(problem.values))
    growth = problem.landmarks.growth(values, centre)

    def points(step):
        moved = problem.landmarks.points(values + step * growth, np.eye(4))[0]
        return (moved[:, :3] / moved[:, 3:]).ravel()

    assert_close(differences(points, 1).ravel(), points(0) - np.tile(centre, COUNT))


def test_a_prior_that_is_blind_to_the_scale_stays_so_as_the_depths_change(rng):
    problem, centre = Scene(rng, 0).problem(), rng.normal(size=3)

    def direction(values):
        return np.r_[np.zeros(18), problem.landmarks.growth(values, centre), 0]

    rows, blind = rng.normal(0, 30, (80, 19 + len(problem.values))), direction(problem.values)
    rows -= np.outer(rows @ blind, blind) / (blind @ blind)
    values = problem.values + rng.normal(0, 0.05, len(problem.values))

    def information(only_camera):
        prior = replace(problem.prior, quadratic=rows.T @ rows, only_camera=only_camera)
        form = linearize(replace(problem, prior=prior, values=values), []).prior
        return np.abs(form @ direction(values)).max()

    assert information(centre) < 1e-6 and information(None) > 100
