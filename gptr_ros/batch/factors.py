"""Our own factors for `solve`, made from plain arrays.

`times` are seconds from the guess's `start_ns`. An array has a row a measurement, or one row for all.
An argument that takes a `Parameter` is estimated if it is one, and held if it is numbers.
"""

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.factors.corners import Corners
from gptr_ros.factors.imu import Imu, ImuParameters
from gptr_ros.factors.point_to_plane import PointToPlane
from gptr_ros.factors.pose import Pose
from gptr_ros.factors.range import Range
from gptr_ros.factors.reprojection import CameraParameters, CameraView
from gptr_ros.factors.tdoa import Tdoa
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import MODELS, CameraModel
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.losses import Loss, Squared

__all__ = ["imu", "point_to_plane", "poses", "ranges", "reprojection", "tdoas"]

_ZERO, _SQUARED = (0.0, 0.0, 0.0), Squared()
_ROUNDED = 1e-3  # by which a rotation matrix that was written with few digits may be off


def poses(
    times: ArrayLike,
    position: ArrayLike,
    quat_xyzw: ArrayLike | None = None,
    *,
    sigma: ArrayLike,
    loss: Loss = _SQUARED,
) -> Factor:
    """The body in the world. `sigma` is (metres, radians), or metres for positions alone.

    The six residuals are of rotation, and then of position.
    """
    at = _times(times)
    places = _rows("position", position, at, 3)
    if quat_xyzw is None:
        quats, sigmas = np.tile([0.0, 0, 0, 1], (len(at), 1)), np.full((len(at), 2), np.inf)
        sigmas[:, 0] = _sigmas(sigma, at)
    elif np.shape(sigma)[-1:] == (2,):
        quats, sigmas = _units("quat_xyzw", quat_xyzw, at, 4), _sigmas(sigma, at, 2)
    else:
        raise InputError("A pose's sigma has two parts. Give (metres, radians).")
    measured = np.hstack([rigid.rotation_from_quat(quats), places[:, None]])
    return _under(loss, Pose(at, measured, np.repeat(sigmas[:, ::-1], 3, axis=1)))


def ranges(
    times: ArrayLike,
    distances: ArrayLike,
    anchors: ArrayLike,
    *,
    sigma: ArrayLike,
    tag: ArrayLike = _ZERO,
    offset: Parameter | float = 0.0,
    loss: Loss = _SQUARED,
) -> Factor:
    """From a `tag` on the body to each row's anchor in the world, too long by `offset`. All in metres."""
    at = _times(times)
    ends = _rows("tag", tag, at, 3), _rows("anchors", anchors, at, 3)
    measured = _rows("distances", distances, at), _sigmas(sigma, at)
    return _under(loss, Range(at, *measured, *ends, _parameter("offset", offset, 1)))


def tdoas(
    times: ArrayLike,
    differences: ArrayLike,
    anchors: ArrayLike,
    references: ArrayLike,
    *,
    sigma: ArrayLike,
    tag: ArrayLike = _ZERO,
    loss: Loss = _SQUARED,
) -> Factor:
    """The tag's distance to each row's anchor, less that to its reference anchor. All in metres."""
    at = _times(times)
    measured = _rows("differences", differences, at), _sigmas(sigma, at)
    ends = _rows("anchors", anchors, at, 3), _rows("references", references, at, 3)
    return _under(loss, Tdoa(at, *measured, _rows("tag", tag, at, 3), *ends))


def imu(
    times: ArrayLike,
    gyro: ArrayLike,
    accel: ArrayLike,
    *,
    sigma: ArrayLike,
    gyro_bias: Parameter | ArrayLike = _ZERO,
    accel_bias: Parameter | ArrayLike = _ZERO,
    gravity_tilt: Parameter | ArrayLike = (0.0, 0.0),
    mount: ArrayLike | None = None,
    loss: Loss = _SQUARED,
) -> Factor:
    """`sigma` is a sample's, as (rad/s, m/s²). Gravity is the world's −z, tilted towards x and y by radians.

    `mount` is the IMU's pose on the body: 4×4, or x, y, z, roll, pitch and yaw in metres and degrees.
    """
    at, imu_T_body = _times(times), rigid.invert(_mount(mount))
    if np.shape(sigma)[-1:] != (2,):
        raise InputError("An IMU's sigma has two parts. Give (rad/s, m/s²).")
    sigmas = np.repeat(_sigmas(sigma, at, 2), 3, axis=1)
    samples = np.hstack([_rows("gyro", gyro, at, 3), _rows("accel", accel, at, 3), sigmas])
    parameters = ImuParameters(
        _parameter("gyro_bias", gyro_bias, 3),
        _parameter("accel_bias", accel_bias, 3),
        _parameter("gravity_tilt", gravity_tilt, 2),
        _parameter("turn", _ZERO, 3),
        _parameter("shift", imu_T_body[:3, 3], 3),
    )
    return _under(loss, Imu(at, samples, parameters, imu_T_body[:3, :3].copy()))


def point_to_plane(
    times: ArrayLike,
    points: ArrayLike,
    normals: ArrayLike,
    centres: ArrayLike,
    *,
    sigma: ArrayLike,
    loss: Loss = _SQUARED,
) -> Factor:
    """Each point, in the body's frame, lies on the world's plane with this normal through this centre."""
    at = _times(times)
    units = _units("normals", normals, at, 3)
    heights = np.einsum("ni,ni->n", units, _rows("centres", centres, at, 3))
    planes = np.column_stack([units, -heights]) / _sigmas(sigma, at)[:, None]
    return _under(loss, PointToPlane(at, _rows("points", points, at, 3), planes))


def reprojection(
    times: ArrayLike,
    pixels: ArrayLike,
    landmarks: ArrayLike,
    intrinsics: Parameter | ArrayLike,
    *,
    sigma: ArrayLike,
    model: str = "radtan",
    mount: ArrayLike | None = None,
    turn: Parameter | ArrayLike = _ZERO,
    shift: Parameter | ArrayLike = _ZERO,
    time_offset: Parameter | float = 0.0,
    loss: Loss = _SQUARED,
) -> Factor:
    """Landmarks of known place appear at these pixels. `intrinsics` are fx, fy, cx, cy, and then the model's own.

    `mount` is the camera's pose on the body, as for `imu`, with z along its view. It is corrected by `turn`, about the
    camera's axes, and `shift`, along the body's. `time_offset` is added to the times, and must be small.
    """
    if model not in MODELS:
        raise InputError(f"Unknown camera model {model!r}. Choose from {', '.join(MODELS)}.")
    at, lens = _times(times), _parameter("intrinsics", intrinsics)
    _, own, most = MODELS[model]
    if not 0 <= len(lens.initial) - 4 - len(own) <= most or lens.initial[:2].min() <= 0:
        raise InputError(
            f"The intrinsics of {model} are {', '.join(['fx', 'fy', 'cx', 'cy', *own])}"
            f"{f', and up to {most} of distortion' * bool(most)}, not {lens.initial.tolist()}."
        )
    parameters = CameraParameters(
        _parameter("turn", turn, 3),
        _parameter("shift", shift, 3),
        _parameter("time_offset", time_offset, 1),
        lens,
    )
    body_T_camera = _mount(mount)
    view = CameraView(CameraModel(model, lens.initial, 0, 0), parameters, body_T_camera[:3, :3], 0)
    seen = _rows("landmarks", landmarks, at, 3), _rows("pixels", pixels, at, 2)
    return _under(loss, Corners(at, *seen, _sigmas(sigma, at), view, body_T_camera[:3, 3]))


def _under(loss: Loss, factor: Factor) -> Factor:
    if isinstance(loss, type) or not callable(loss):
        raise InputError(f"loss must be Squared(), Huber(scale) or Cauchy(scale), not {loss!r}.")
    factor.loss = loss
    return factor


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from error
    if not (is_finite := np.isfinite(np.atleast_1d(array))).all():
        raise InputError(
            f"{name} is not finite in row {np.argwhere(~is_finite)[0, 0]}. Leave such rows out."
        )
    return array


def _times(times: ArrayLike) -> Floats:
    if (at := np.atleast_1d(_numbers("times", times))).ndim != 1:
        raise InputError(f"times must have the shape (N,), not {at.shape}.")
    return at


def _rows(name: str, values: ArrayLike, times: Floats, *width: int) -> Floats:
    array, shape = _numbers(name, values), (len(times), *width)
    if array.shape not in (shape, width):
        raise InputError(
            f"{name} has the shape {array.shape}, and needs {shape}: a row a time, or one for all."
        )
    return np.array(np.broadcast_to(array, shape), order="C")


def _sigmas(sigma: ArrayLike, times: Floats, *width: int) -> Floats:
    if not ((sigmas := _rows("sigma", sigma, times, *width)) > 0).all():
        raise InputError(f"sigma must be positive, not {sigmas.min():g}.")
    return sigmas


def _units(name: str, values: ArrayLike, times: Floats, width: int) -> Floats:
    rows = _rows(name, values, times, width)
    if not (lengths := np.linalg.norm(rows, axis=1)).all():
        raise InputError(f"{name} is zero in row {lengths.argmin()}. Leave such rows out.")
    return rows / lengths[:, None]


def _parameter(name: str, given: Parameter | ArrayLike, size: int | None = None) -> Parameter:
    parameter = given if isinstance(given, Parameter) else Parameter(name, _numbers(name, given), 0)
    if (shape := parameter.initial.shape) != (size or shape[0],):
        raise InputError(f"{name} has the shape {shape}, and needs ({size or 'N'},).")
    return parameter


def _mount(mount: ArrayLike | None) -> Floats:
    pose = np.eye(4) if mount is None else _numbers("mount", mount)
    if pose.shape == (6,):
        return rigid.transform_from_xyz_rpy(pose)
    if pose.shape == (4, 4):
        rotation = rigid.rotation_from_quat(rigid.quat_from_rotation(pose[:3, :3]))
        if np.abs((exact := rigid.transform(rotation, pose[:3, 3])) - pose).max() < _ROUNDED:
            return exact
    raise InputError(
        "mount must be a rigid 4×4 pose, or x, y, z, roll, pitch and yaw in metres and degrees."
    )
