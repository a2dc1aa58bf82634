"""Places that tempt a wrong loop closure: a street of identical blocks, and a building with identical floors."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.simulation.instruments import MID360, SPINNING_32, ImuModel
from gptr_ros.simulation.layouts import LAYOUTS
from gptr_ros.simulation.motions import Motion, Poses
from gptr_ros.simulation.scenarios import LidarScenario
from gptr_ros.simulation.scenes import BOX, Scene, solid

STOREY = 3.0  # metres


def along(corners: Floats, speed: float, rounding: float) -> tuple[Motion, float]:
    """Through rows of x, y, z and yaw, with the corners rounded over so many seconds; and the duration."""
    arrivals = np.cumsum([2.0, *np.linalg.norm(np.diff(corners, axis=0), axis=1) / speed])
    times = np.arange(-1, arrivals[-1] + 3, 0.05)
    rows = np.column_stack([np.interp(times, arrivals, column) for column in corners.T])
    curve = CubicSpline(times, gaussian_filter1d(rows, rounding / 0.05, axis=0, mode="nearest"))

    def poses(times: Floats) -> Poses:
        values = curve(times)
        return rigid.rotation_from_vector(np.outer(values[:, 3], [0, 0, 1])), values[:, :3].copy()

    return Motion(poses), float(np.ceil(arrivals[-1]))


def identical_blocks(seed: int) -> LidarScenario:
    """Out and back along a street whose two sides are each other's image after half a turn."""
    rng = np.random.default_rng(seed)
    period, height = rng.uniform(14, 26), rng.uniform(3, 6)
    block = [
        ([0, 13, height], [period / 3, 4, height]),
        ([period / 2.5, 6, 0.8], [2, 0.9, 0.8]),
        ([-3, 7.5, 2.5], [0.3, 0.3, 2.5]),
    ]
    solids = [
        solid(BOX, [k * period + side * x, side * y, z], half, [0, 0, 0])
        for k in range(-8, 22)
        for side in (1, -1)
        for (x, y, z), half in block
    ]
    corners = [
        [0, -2, 1.8, 0],
        [170, -2, 1.8, 0],
        [176, 0, 1.8, np.pi / 2],
        [170, 2, 1.8, np.pi],
        [0, 2, 1.8, np.pi],
    ]
    motion, duration = along(np.array(corners), 12.0, 0.6)
    lidar, imu = replace(SPINNING_32, firings=256), ImuModel() if seed % 2 else None
    return LidarScenario(
        motion, Scene(np.array(solids)), lidar, LAYOUTS["ouster"], imu, duration, seed
    )


def identical_floors(seed: int) -> LidarScenario:
    """Round the ground floor, up an open shaft in its corner, and round the same floor above."""
    rng = np.random.default_rng(seed)
    boxes = [([0, 0, STOREY], [14, 9, STOREY]), ([0, 0, STOREY], [9, 4, STOREY - 0.01])]
    boxes += [([2, 0, STOREY], [12, 9, 0.1]), ([-12, 2, STOREY], [2, 7, 0.1])]
    spots = [(x, side * 8.5) for x in rng.uniform(-9, 13, 7) for side in (1, -1)]
    boxes += [([x, y, floor + 0.9], [0.4, 0.5, 0.9]) for x, y in spots for floor in (0, STOREY)]
    lap = [(-12, -6.5, 0), (11.5, -6.5, 0), (11.5, 6.5, 1), (-12, 6.5, 2), (-12, -6.5, 3)]
    corners = [
        [x, y, 1.2 + STOREY * floor, turn + 3 * floor] for floor in (0, 1) for x, y, turn in lap
    ]
    motion, duration = along(np.array(corners), 4.0, 0.3)
    scene = Scene(np.array([solid(BOX, centre, half, [0, 0, 0]) for centre, half in boxes]))
    lidar, imu = replace(MID360, firings=1500), ImuModel() if seed % 2 else None
    return LidarScenario(motion, scene, lidar, LAYOUTS["ouster"], imu, duration, seed)
