"""The cost of one factor on one core: interpolation, residual, Jacobian and its share of JᵀJ."""

import timeit

import numpy as np
from threadpoolctl import threadpool_limits

from gptr_ros.factors.imu import Imu
from gptr_ros.factors.point_to_plane import BinnedPointToPlane, PointToPlane
from gptr_ros.sensors.imu.front_end import ImuSensor
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.solver.normal_equations import linearize
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import Curve
from gptr_ros.trajectory.motion_model import MotionModel

COUNT, KNOTS, DT = 6000, 5, 0.05  # a LiDAR window of the default size


def main() -> None:
    rng = np.random.default_rng(0)
    knots = state.retract(state.at_rest(KNOTS), rng.normal(0, 0.1, (KNOTS, 18)))
    times = np.sort(rng.uniform(0, (KNOTS - 1) * DT, COUNT))
    imu = ImuSensor("imu", ImuSettings()).parameters
    matches = times, rng.normal(0, 5, (COUNT, 3)), rng.normal(0, 1, (COUNT, 4))
    factors = {
        "point to plane": PointToPlane(*matches),
        "the same, binned": BinnedPointToPlane(*matches),
        "IMU sample": Imu(times, np.ones((COUNT, 12)), imu, np.eye(3)),
    }
    for name, factor in factors.items():
        for group in "so3xr3", "se3":
            curve = Curve(MotionModel(DT, group), 0.0, knots)
            problem = Problem.starting_from([curve], np.ones(18), factor.parameters)
            runs = timeit.repeat(
                lambda p=problem, f=factor: linearize(p, [f]), number=10, repeat=15
            )
            print(f"{name:15} {group:7} {np.median(runs) / 10 / COUNT * 1e6:.3f} µs")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
