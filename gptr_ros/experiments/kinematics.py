"""`gptr reproduce kinematics`: exact against approximate, in the rates, where they differ.

The knots are the true states, so that what is left between them is the error of the model alone.
"""

import logging
from pathlib import Path

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.batch import factors
from gptr_ros.estimation.settings import Settings
from gptr_ros.experiments.batches import cases
from gptr_ros.factors.imu import GRAVITY
from gptr_ros.io.files import results
from gptr_ros.report import experiments
from gptr_ros.simulation import batches
from gptr_ros.simulation.motions import Motion
from gptr_ros.trajectory import state
from gptr_ros.trajectory.states import pack

log = logging.getLogger(__name__)

_ARM = np.array([0.2, 0.0, 0.0])  # metres: the IMU sits at one of the paper's tags, and so feels α
_SAMPLES = 2000
_STEP = 2e-3  # seconds, of the difference that gives α; it is good to about 1e-8


def kinematics(out: Path, quick: bool, seed: int, settings: Settings) -> None:
    chosen = cases(settings, batches.FREQUENCIES, batches.SPACINGS, quick)
    scores = {case: errors(case, seed) for case in chosen}
    results.prepare_folder(out)
    rows = [case._asdict() | own for case, own in scores.items()]
    results.write_summary(out, {"experiment": "kinematics", "seed": seed, "cases": rows})
    experiments.write_kinematics(out / "report.html", scores)
    for case, own in scores.items():
        if case[:2] == ("split", batches.FREQUENCIES[-1]):
            log.info(
                "Split, Ω %g, knots every %g s, %-6s %-11s: α is off by %.1e rad/s², the IMU by %.1e m/s².",
                *(*case[1:], own["angular_acceleration"], own["accelerometer"]),
            )
    log.info("Wrote %s.", out / "report.html")


def errors(case: batches.Case, seed: int = 0) -> dict[str, float]:
    """The RMS length of each error at random times, in SI units."""
    trajectory = case.trajectory(_true_states(case.truth, case.knot_times))
    times_ns = np.sort(np.random.default_rng(seed).integers(0, trajectory.end_ns, _SAMPLES))
    times, found = times_ns / NS_PER_S, pack(trajectory.states(times_ns))
    misses = state.difference(found, _true_states(case.truth, times))

    at_imu = case.truth.mounted(np.eye(3), _ARM)
    gyro, _, acceleration = at_imu.rates(times)
    force = np.einsum("ni,nij->nj", np.add(acceleration, [0, 0, GRAVITY]), at_imu.poses(times)[0])
    imu = factors.imu(times, gyro, force, sigma=(1, 1), mount=[*_ARM, 0, 0, 0])
    residuals = imu.residuals(found, *(parameter.initial for parameter in imu.parameters))
    squares = np.mean(np.hstack([misses, residuals]) ** 2, axis=0).reshape(-1, 3).sum(axis=1)
    return dict(zip(experiments.QUANTITIES, np.sqrt(squares).tolist(), strict=True))


def _true_states(motion: Motion, times: Floats) -> Floats:
    states = state.at_rest(len(times))
    states[:, state.ROTATION], states[:, state.POSITION] = motion.poses(times)
    rates = [state.OMEGA, state.VELOCITY, state.ACCELERATION]
    states[:, rates] = np.stack(motion.rates(times), axis=1)
    around = [motion.rates(times + i * _STEP)[0] for i in (-2, -1, 1, 2)]
    states[:, state.ALPHA] = np.tensordot([1, -8, 8, -1], around, 1) / (12 * _STEP)
    return states
