"""How far the odometry may have strayed between two submaps. It weighs the graph, and gates each closure.

Covariances here are of a turn about the origin and a shift, so that those of successive steps just add.
"""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.loop_closure.submaps import Submap
from gptr_ros.trajectory.curve import sandwich

# Beyond what the estimator reports: real LiDARs have calibration errors. In radians and metres a √m.
_DRIFT = np.repeat([7e-4, 0.007], 3)
_FLAT_DRIFT = np.repeat([3e-3, 0.025], 3)  # a slice holds much less
_LEAST_TRAVEL = 0.5  # metres
_OUT_OF_PLANE = 1e-3  # σ
_LOST = np.repeat([0.03, 1.0], 3)  # σ that a new map adds, where a gyro has kept the attitude
_LOST_WITHOUT_IMU = np.repeat([2.0, 20.0], 3)


def about(pivot: Floats, covariance: Floats) -> Floats:
    """The covariance for turns about a pivot, from that about the origin. A negated pivot goes back."""
    change = np.eye(6)
    change[3:, :3] = -rigid.hat(pivot)
    return sandwich(change, covariance)


def of_step(old: Submap, new: Submap, has_imu: bool) -> Floats:
    variances = (_FLAT_DRIFT if new.is_flat else _DRIFT) ** 2 * max(
        new.travel - old.travel, _LEAST_TRAVEL
    )
    if new.epoch != old.epoch:
        variances += (_LOST if has_imu else _LOST_WITHOUT_IMU) ** 2
    values, vectors = np.linalg.eigh(about(new.centre, new.drift - old.drift))
    covariance = np.diag(variances) + vectors * np.maximum(values, 0) @ vectors.T
    if new.is_flat:
        covariance = sandwich(in_plane(new.up), covariance) + _OUT_OF_PLANE**2 * np.eye(6)
    return about(-new.centre, covariance)


def in_plane(up: Floats) -> Floats:
    """The projector on the turns and shifts that keep a body on its floor."""
    projector = np.zeros((6, 6))
    projector[:3, :3] = np.outer(up, up)
    projector[3:, 3:] = np.eye(3) - projector[:3, :3]
    return projector


def in_frame(new_T_old: Floats, covariances: Floats) -> Floats:
    """Each as seen from another frame."""
    adjoints = np.zeros((*new_T_old.shape[:-2], 6, 6))
    adjoints[..., :3, :3] = adjoints[..., 3:, 3:] = new_T_old[..., :3, :3]
    adjoints[..., 3:, :3] = rigid.hat(new_T_old[..., :3, 3]) @ new_T_old[..., :3, :3]
    return sandwich(adjoints, covariances)
