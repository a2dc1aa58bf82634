"""The revised GPTR paper's section VI-C: LiDARs in a bare room."""

from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.batch import factors
from gptr_ros.geometry import rigid
from gptr_ros.simulation import batches, scenes
from gptr_ros.simulation.instruments import LidarModel
from gptr_ros.simulation.layouts import LAYOUTS
from gptr_ros.simulation.motions import Motion, Poses, euler
from gptr_ros.simulation.rigs import RigScenario, lowered, slipping
from gptr_ros.simulation.scenarios import LidarScenario
from gptr_ros.trajectory.motion_model import Jerk

KNOT_SPACING, SCORED_FROM = 0.04357, 4.9
TABLE_III = {  # Ω: the RMSE (m) of LiDARs 0 and 1 on SE(3), then on SO(3)×R³
    0.25: (0.0344, 0.0392, 0.0343, 0.0392),
    0.35: (0.0343, 0.0405, 0.0341, 0.0405),
    0.45: (0.0337, 0.0410, 0.0332, 0.0412),
    0.55: (0.0352, 0.0427, 0.0347, 0.0432),
    0.65: (0.0348, 0.0436, 0.0342, 0.0443),
    0.75: (0.0351, 0.0443, 0.0340, 0.0455),
    0.85: (0.0373, 0.0457, 0.0359, 0.0468),
    0.95: (0.0385, 0.0475, 0.0374, 0.0489),
}
BATCH_FREQUENCIES, BATCH_SPACINGS = np.round(np.linspace(0.15, 4.5, 7), 3), (0.05, 0.1, 0.3)
_NOISE, _REST = 0.05, 5.0


def _angles(x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def _ring(t: Floats, lines: Ints) -> tuple[Floats, Floats]:
    tip = np.exp(120.43j * t) + 0.4 * np.exp(150.7j * (t + 0.025 * lines))
    return _angles(tip.real, tip.imag, np.ones(tip.shape))


def _petals(t: Floats, lines: Ints) -> tuple[Floats, Floats]:
    tip = np.cos(399 * t) * np.exp(60.43j * (t + 1.57 * lines))
    return _angles(np.ones(tip.shape), tip.real, tip.imag)


def figure_of_eight(rate: float, one_sided: bool, seed: int = 0) -> RigScenario:
    """Table III's vehicle: it stands, and is at full speed an instant later."""

    def poses(times: Floats) -> Poses:
        phase, zero = rate * np.maximum(times - _REST, 0), np.zeros(len(times))
        heading = np.arctan2(np.cos(2 * phase), np.cos(phase))
        path = np.column_stack([2 * np.sin(phase), np.sin(2 * phase), zero + 0.75])
        return euler(np.column_stack([zero, zero, heading])), path

    body, rear = Motion(poses), rigid.transform_from_xyz_rpy([-0.5, 0, -0.25, 0, 0, 180])
    first = LidarScenario(
        body.mounted(euler(np.radians([0, 45, 0])), np.zeros(3)),
        scenes.room(12, 12, 3),
        LidarModel(1000, 4, 50.0, _ring, _NOISE, one_sided=one_sided),
        replace(LAYOUTS["livox"], cloud_topic="/lidar_0", frame="lidar_0", imu_t_lidar=(0, 0, 0)),
        None,
        round(_REST + 7.5 / rate, 1),
        seed,
    )
    second = LidarModel(1000, 6, 50.0, _petals, _NOISE, one_sided=one_sided)
    return RigScenario(first).with_lidar(
        "lidar_1", second, slipping(body, rear, lowered(rear, 0.1), (10, 20))
    )


def batch_rmse(case: batches.Case, seed: int = 0, **jerks: Jerk) -> float:
    """Six beams along the body's axes at 300 Hz, each matched to its true wall."""
    rng, half = np.random.default_rng(seed), np.array([12.0, 12.0, 8.0])
    times = np.repeat(np.arange(0, batches.DURATION, 1 / 300), 6)
    rays = np.tile(np.vstack([np.eye(3), -np.eye(3)]), (len(times) // 6, 1))
    rotations, positions = case.truth.poses(times)
    world = np.einsum("nij,nj->ni", rotations, rays)
    reaches = (half - np.sign(world) * positions) / np.maximum(np.abs(world), 1e-12)
    walls, noise = reaches.argmin(axis=1), rng.normal(0, _NOISE, len(times))
    normals = np.eye(3)[walls] * np.sign(world)
    points, inside = rays * (reaches.min(axis=1) + noise)[:, None], noise <= 0
    rows = (each[inside] for each in (times, points, normals, normals * half))
    return batches.position_rmse(
        case, factors.point_to_plane(*rows, sigma=_NOISE), rng, batches.PUBLISHED, **jerks
    )
