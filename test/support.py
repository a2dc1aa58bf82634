"""Helpers that several test files share."""

import json
import subprocess
import sys

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured
from plyfile import PlyData, PlyElement

from gptr_ros.cli.run import Request, run
from gptr_ros.io.files.settings import load_settings
from gptr_ros.simulation.scenarios import truth_path
from gptr_ros.trajectory import chart, state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel, process_covariance, transition

MODELS = [
    (group, kinematics) for group in ("so3xr3", "se3") for kinematics in ("exact", "approximate")
]


def random_states(rng, count):
    return state.retract(state.at_rest(count), rng.normal(size=(count, 18)))


def random_curve(rng, group="so3xr3", kinematics="exact", angle=0.5, count=3, dt=0.2):
    """Each knot is turned by `angle` from the one before."""
    knots = random_states(rng, count)
    for k in range(1, count):
        axis = rng.normal(size=3)
        step = np.r_[angle * axis / np.linalg.norm(axis), np.zeros(15)]
        knots[k, :3] = state.retract(knots[k - 1 : k], step[None])[0, :3]
    return Curve(MotionModel(dt, group, kinematics), 0.0, knots)


def sample_prior(rng, model, first, count):
    """States `model.dt` apart, driven by white jerk in each one's own chart."""
    root = np.linalg.cholesky(process_covariance(model.dt))
    states, local = np.tile(first, (count, 1, 1)), np.zeros((3, 6))
    for k in range(count - 1):
        local[1:] = Curve(model, 0.0, states[k : k + 1]).variables[1:3]
        ahead = transition(model.dt) @ local + root @ rng.normal(size=(3, 6)) * np.sqrt(
            model.jerk_covariance.diagonal()
        )
        chart.to_state(states[k], ahead, model.se3, model.exact, states[k + 1])
    return states


def differences(function, size, step=1e-6):
    """Central differences of a function of one vector, stacked along a last axis."""
    return np.stack(
        [(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)], axis=-1
    )


def assert_close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max())
    )


def assert_consistent(errors, covariance, tolerance):
    """Whitened by the covariance, the errors' second moment is the identity."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.asarray(errors)[..., None])[..., 0]
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(white.shape[1]), atol=tolerance)


def estimate(bag, out, *assignments, config=None, **options):
    """Run in this process, and return the summary."""
    if truth_path(bag).exists():
        options.setdefault("ground_truth", str(truth_path(bag)))
    run(Request([bag], out, load_settings(config, assignments), **{"report": False, **options}))
    return json.loads((out / "summary.json").read_text())


def rmse(summary, which="final", aligned=True):
    return summary["error"][which][f"position_rmse_{'aligned' if aligned else 'unaligned'}_m"]


def gptr(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "gptr_ros", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def save_ply(path, points, **options):
    PlyData(
        [PlyElement.describe(unstructured_to_structured(points, names=list("xyz")), "vertex")],
        **options,
    ).write(path)
    return path
