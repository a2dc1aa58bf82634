"""The costly check: run LiDAR-only odometry for a few seconds, and compare its turns with the gyro's.

That shows the offset between their clocks, the gyro's scale, and how the two are turned.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.sensors.clock_offset import search, slid, unexplained
from gptr_ros.sensors.lidar.further.standalone_odometry import StandaloneOdometry
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.measurements import ImuSamples, Scan
from gptr_ros.sensors.roles import RunAlone
from gptr_ros.sensors.timeline import TICK, grid

_APART = 2  # ticks of a step
_REACH, _STEP = 0.6, 0.002  # seconds of offset that are tried, and between two tries
_LEAST_TURNING = 0.03  # rad/s


class Agreement(NamedTuple):
    """gyro(t − offset) ≈ scale · imu_R_lidar · ω(t). Shares are of the gyro's energy that is left unexplained."""

    offset: float
    scale: float
    imu_R_lidar: Floats
    unexplained: float
    unexplained_at_zero: float  # with no offset
    unexplained_mirrored: float


def compare(
    scans: Sequence[Scan],
    imu: ImuSamples,
    nominal: Floats,
    lidar: LidarStream,
    run_alone: RunAlone,
) -> Agreement | None:
    """None where the LiDAR loses track, or hardly turns. What the motion leaves open stays as in `nominal`."""
    if len(scans) < 10 or len(imu.times_ns) < 20:
        return None
    origin_ns = int(scans[0].times_ns[0])
    odometry = StandaloneOdometry(lidar.settings, run_alone, lidar.is_flat)
    for scan in scans:
        odometry.add((scan.times_ns - origin_ns) / NS_PER_S, scan)
    ticks = grid(0.1, min(int(scans[-1].times_ns[0]) - origin_ns, 10 * NS_PER_S) / NS_PER_S)
    if len(ticks) < 15:
        return None
    rates = odometry.steps(ticks, _APART) / (_APART * TICK)
    times = (imu.times_ns - origin_ns) / NS_PER_S
    begins = ticks[:-_APART]
    heard = np.diff(times.searchsorted(begins + np.outer([-1, 1], 0.5)), axis=0)[0] > 0
    known = np.isfinite(rates).all(axis=1) & heard
    if known.sum() < 15 or np.sqrt(3 * np.mean(rates[known, :3] ** 2)) < _LEAST_TURNING:
        return None

    omega, spans = rates[known, :3], begins[:, None] + [0, _APART * TICK]
    gyros = partial(slid, times, imu.gyro, spans[known])
    best = search(lambda offsets: unexplained(gyros(offsets), omega), _REACH, _STEP)
    mirrored = search(lambda offsets: unexplained(-gyros(offsets), omega), _REACH, _STEP)
    gyro = gyros(best.seconds)
    scale = float(np.sqrt((1 - best.misfit) * (gyro**2).sum() / (omega**2).sum()))

    # Turning about one axis leaves the mount free about it. The changing force then tells, or else nothing does.
    singular = np.linalg.svd(products := gyro.T @ omega, compute_uv=False)
    evidence = products / (singular[0] + 1e-30) + 1e-4 * nominal
    if singular[1] < 0.05 * singular[0]:
        evidence += 0.05 * _force_products(rates, slid(times, imu.accel, spans, best.seconds))
    u, _, vt = np.linalg.svd(evidence)
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    return Agreement(best.seconds, scale, rotation, best.misfit, best.at_zero, mirrored.misfit)


def _force_products(rates: Floats, forces: Floats) -> Floats:
    """How the specific force goes with the LiDAR's own acceleration, over half a second, less their means."""
    reach = 5
    own = (rates[2 * reach :, 3:] - rates[: -2 * reach, 3:]) / (2 * reach * TICK) + np.cross(
        rates[:, :3], rates[:, 3:]
    )[reach:-reach]
    measured = np.lib.stride_tricks.sliding_window_view(forces, 2 * reach + 1, axis=0).mean(axis=2)
    known = np.isfinite(own).all(axis=1)
    if known.sum() < 10:
        return np.zeros((3, 3))
    own, measured = (part[known] - part[known].mean(axis=0) for part in (own, measured))
    return measured.T @ own / (np.linalg.norm(measured) * np.linalg.norm(own) + 1e-30)
