"""Read camera and IMU calibrations: Kalibr's, OpenVINS's, Basalt's, EuRoC's, MCD's and ROS's CameraInfo."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import MODELS, CameraModel
from gptr_ros.rig.calibration import Calibration, Camera, ImuScale
from gptr_ros.rig.mcd import sensor_entries
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.tables.yaml_files import checked_transform, read_mapping, word

CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
IMU_KEYS = {  # our setting: Kalibr's key and Basalt's
    "gyro_noise": ("gyroscope_noise_density", "gyro_noise_std"),
    "accel_noise": ("accelerometer_noise_density", "accel_noise_std"),
    "gyro_bias_walk": ("gyroscope_random_walk", "gyro_bias_std"),
    "accel_bias_walk": ("accelerometer_random_walk", "accel_bias_std"),
}
BASALT_KINDS = {
    "pinhole": "radtan",
    "pinhole-radtan8": "radtan",
    "kb4": "equidistant",
    "ds": "ds",
    "eucm": "eucm",
}
BASALT_POSE = "px", "py", "pz", "qx", "qy", "qz", "qw"
ACCEL_ENTRIES = (0, 1, 2, 1, 2, 2), (0, 0, 0, 1, 1, 2)  # Basalt's six, a lower triangle by columns


@contextmanager
def naming_faults(place: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{place} lacks the entry {error}. Add it.") from error
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{place} has an entry of the wrong form ({error}). Check it.") from error


def calibration_paths(setting: str) -> list[Path]:
    return [Path(name.strip()).expanduser() for name in setting.split(",") if name.strip()]


def read_calibration(paths: Sequence[Path]) -> Calibration:
    """The cameras of all files in turn, and the IMU of the last that has one.

    Those of MCD's file count only where no other file has any.
    """
    whole, rig_file = Calibration(), None
    rig_cameras: tuple[Camera, ...] = ()
    for path in paths:
        tree = read_mapping(path)
        with naming_faults(path):
            if "value0" in tree:
                part = _basalt(tree["value0"], path)
            elif "T_BS" in tree and "intrinsics" in tree:
                part = Calibration((_euroc_camera(tree, path),))
            elif "camera_matrix" in tree or {"k", "K"} & set(tree):
                part = Calibration((Camera(camera_info(tree, str(path))),))
            else:
                part = _kalibr(tree, path)
            if "body" in tree:
                rig_file, rig_cameras = path, _mcd_cameras(tree, path)
        if not (part.cameras or part.imu or "body" in tree):
            raise InputError(
                f"{path} is not a calibration. Give Kalibr's YAML, Basalt's JSON or a CameraInfo YAML."
            )
        whole = Calibration(
            whole.cameras + part.cameras,
            whole.imu | part.imu,
            part.imu_topic or whole.imu_topic,
            part.imu_scale or whole.imu_scale,
        )
    return replace(whole, cameras=whole.cameras or rig_cameras, rig_file=rig_file)


def camera_info(fields: Mapping[str, Any], place: str) -> CameraModel:
    """From the message's fields, or the YAML that ROS's calibration tool saves."""
    fields = {
        key.lower(): value["data"] if isinstance(value, Mapping) and "data" in value else value
        for key, value in fields.items()
    }
    matrix = np.array(
        fields["k"] if "k" in fields else fields["camera_matrix"], dtype=float
    ).ravel()
    distortion = list(fields.get("d", fields.get("distortion_coefficients", ())))
    size = [fields.get(side) or fields[f"image_{side}"] for side in ("width", "height")]
    kind = word(fields.get("distortion_model") or "plumb_bob")
    kinds = {"plumb_bob": "radtan", "rational_polynomial": "radtan", "fisheye": "equidistant"}
    return _model(kinds.get(kind, kind), [*matrix[[0, 4, 2, 5]], *distortion], size, place)


def _model(kind: str, values: Sequence[float], size: Sequence[int], place: str) -> CameraModel:
    if kind not in MODELS:
        raise InputError(f"{place} has the camera model {kind!r}. Ours are {', '.join(MODELS)}.")
    intrinsics, fewest = np.array(values, dtype=float), 4 + len(MODELS[kind][1])
    while len(intrinsics) > fewest + 4 and not intrinsics[-1]:
        intrinsics = intrinsics[:-1]
    if not (
        fewest <= len(intrinsics) <= fewest + MODELS[kind][2] and np.isfinite(intrinsics).all()
    ):
        raise InputError(
            f"{place} has {len(intrinsics)} intrinsics, which do not make a {kind} camera. Check them."
        )
    width, height = map(int, size)
    if min(intrinsics[0], intrinsics[1], width, height) <= 0:
        raise InputError(
            f"{place} has a focal length or a resolution of zero. Calibrate the lens first."
        )
    return CameraModel(kind, intrinsics, width, height)


def _kalibr_camera(entry: Mapping[str, Any], place: str) -> Camera:
    mount = None
    lens, distortion = word(entry["camera_model"]), word(entry.get("distortion_model", "none"))
    *own, fx, fy, cx, cy = entry["intrinsics"]
    coefficients = entry.get("distortion_coeffs") or [] if distortion != "none" else []
    kind = (
        f"{lens}-{distortion}".removeprefix("pinhole-")
        .replace("none", "radtan")
        .removesuffix("-radtan")
    )
    if "T_cam_imu" in entry:
        mount = rigid.invert(checked_transform(entry["T_cam_imu"], f"{place}.T_cam_imu"))
    elif "T_imu_cam" in entry:
        mount = checked_transform(entry["T_imu_cam"], f"{place}.T_imu_cam")
    model = _model(
        "equidistant" if kind == "equi" else kind,
        [fx, fy, cx, cy, *own, *coefficients],
        entry["resolution"],
        place,
    )
    shift, topic = float(entry.get("timeshift_cam_imu", 0)), str(entry.get("rostopic", "")).strip()
    return Camera(model, mount, shift, topic)


def _kalibr(tree: Mapping[str, Any], path: Path) -> Calibration:
    names = (word(key) for key in tree if re.fullmatch(r"cam\d+", word(key)))
    cameras = [
        _kalibr_camera(tree[name], f"{path}: {name}")
        for name in sorted(names, key=lambda name: int(name[3:]))
    ]
    imu, scale = tree.get("imu0", tree), None
    if "Tw" in imu or "gyroscopes" in imu:  # each matrix takes the truth to the reading
        gyro, turn, accel = (
            (
                imu["Tw"],
                imu["R_IMUtoGYRO"],
                np.array(imu["Ta"], dtype=float) @ imu.get("R_IMUtoACC", np.eye(3)),
            )
            if "Tw" in imu
            else (imu["gyroscopes"]["M"], imu["gyroscopes"]["C_gyro_i"], imu["accelerometers"]["M"])
        )
        scale = ImuScale(
            np.linalg.inv(np.array(gyro, dtype=float) @ turn),
            np.linalg.inv(np.array(accel, dtype=float)),
        )
    noise = {ours: float(imu[key]) for ours, (key, _) in IMU_KEYS.items() if key in imu}
    return Calibration(tuple(cameras), noise, str(imu.get("rostopic", "")).strip(), scale)


def _mcd_cameras(tree: Mapping[str, Any], path: Path) -> tuple[Camera, ...]:
    """Kalibr's entries, with the mount on the rig's body in `T`."""
    cameras = []
    for name, entry in sensor_entries(tree, path).items():
        if "intrinsics" in entry:
            with naming_faults(place := f"{path}: body.{name}"):
                mount = checked_transform(entry["T"], f"{place}.T")
                cameras.append(replace(_kalibr_camera(entry, place), imu_T_camera=mount))
    return tuple(cameras)


def _euroc_camera(tree: Mapping[str, Any], path: Path) -> Camera:
    """`T_BS` is the mount on the body. The IMU's is in its own file, and is usually the identity."""
    mount, imu = _euroc_mount(tree, path), path.parent.parent / "imu0" / "sensor.yaml"
    if imu.is_file() and "T_BS" in (imu_tree := read_mapping(imu)):
        mount = rigid.invert(_euroc_mount(imu_tree, imu)) @ mount
    distortion = word(tree.get("distortion_model", "radtan")).replace("radial-tangential", "radtan")
    entry = {
        **tree,
        "distortion_model": distortion,
        "distortion_coeffs": tree.get("distortion_coefficients"),
    }
    (camera,) = _kalibr({"cam0": entry}, path).cameras
    return replace(camera, imu_T_camera=mount)


def _euroc_mount(tree: Mapping[str, Any], path: Path) -> Floats:
    return checked_transform(np.reshape(tree["T_BS"]["data"], (4, 4)), f"{path}: T_BS")


def _basalt(root: Mapping[str, Any], path: Path) -> Calibration:
    cameras, offset = [], root.get("cam_time_offset_ns", 0) / 1e9
    for i, (entry, size) in enumerate(zip(root["intrinsics"], root["resolution"], strict=True)):
        kind, given = word(entry["camera_type"]), entry["intrinsics"].copy()
        if kind == "ucm":
            kind, given["beta"] = "eucm", 1.0
        kind = BASALT_KINDS.get(kind, kind)
        own = MODELS[kind][1] if kind in MODELS else ()
        distortion = ["k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"] * (
            word(entry["camera_type"]) == "pinhole-radtan8"
        )
        values = [given[key] for key in ("fx", "fy", "cx", "cy", *own, *distortion)]
        camera = Camera(_model(kind, values, size, f"{path}: camera {i}"), time_offset=offset)
        if root.get("T_imu_cam"):
            pose = np.array([root["T_imu_cam"][i][key] for key in BASALT_POSE], dtype=float)
            mount = rigid.transform(rigid.rotation_from_quat(pose[3:]), pose[:3])
            camera = replace(
                camera, imu_T_camera=checked_transform(mount, f"{path}: T_imu_cam {i}")
            )
        cameras.append(camera)
    accel: Floats = np.eye(3)
    accel[ACCEL_ENTRIES] += root.get("calib_accel_bias", [0] * 9)[3:]
    gyro = np.eye(3) + np.reshape(root.get("calib_gyro_bias", [0] * 12)[3:], (3, 3)).T
    noise = {ours: float(np.mean(root[key])) for ours, (_, key) in IMU_KEYS.items() if key in root}
    return Calibration(tuple(cameras), noise, imu_scale=ImuScale(gyro, accel))


def load_calibration(settings: BaseSettings) -> Calibration:
    return read_calibration(calibration_paths(settings.rig.calibration))
