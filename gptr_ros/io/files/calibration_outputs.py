"""Write a calibration: in Kalibr's layout, in Basalt's, and as a preset for our nodes."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gptr_ros.arrays import Floats
from gptr_ros.disk import replacing
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import MODELS, CameraModel
from gptr_ros.rig.calibration import Calibration, ImuScale
from gptr_ros.rig.calibration_files import ACCEL_ENTRIES, BASALT_POSE, IMU_KEYS

log = logging.getLogger(__name__)

CAMCHAIN = "camchain-imucam.yaml"
KALIBR_IMU = "imu.yaml"
BASALT = "calibration.json"
PRESET = "preset.yaml"


def write_calibration(
    folder: Path, calibration: Calibration, imu_rate: float, biases: Floats
) -> None:
    """`biases` are the gyro's and the accelerometer's, after their scales."""
    files = ",".join(str((folder / name).resolve()) for name in (CAMCHAIN, KALIBR_IMU))
    contents = {
        KALIBR_IMU: {"imu0": _kalibr_imu(calibration, imu_rate)},
        PRESET: {"/**": {"ros__parameters": {"rig": {"calibration": files}}}},
    }
    write_camchain(folder / CAMCHAIN, calibration)
    texts = {name: _yaml(tree) for name, tree in contents.items()}
    if any(c.model.kind == "omni" and c.model.intrinsics[5:].any() for c in calibration.cameras):
        log.warning("Basalt has no omni model with distortion, so %s is not written.", BASALT)
    else:
        texts[BASALT] = (
            json.dumps({"value0": _basalt(calibration, imu_rate, biases)}, indent=4) + "\n"
        )
    for name, text in texts.items():
        with replacing(folder / name) as file:
            file.write(text.encode())


def write_camchain(path: Path, calibration: Calibration) -> None:
    with replacing(path) as file:
        file.write(_yaml(_camchain(calibration)).encode())


def _yaml(tree: object) -> str:
    return yaml.safe_dump(tree, default_flow_style=None, width=200)


def _camchain(calibration: Calibration) -> dict[str, Any]:
    chain: dict[str, Any] = {}
    for i, camera in enumerate(calibration.cameras):
        model, values = camera.model, camera.model.intrinsics.tolist()
        pinhole, own = model.kind in ("radtan", "equidistant"), len(MODELS[model.kind][1])
        own, distorts = own * (not pinhole), pinhole or model.kind == "omni"
        entry = chain[f"cam{i}"] = {
            "camera_model": "pinhole" if pinhole else model.kind,
            "intrinsics": values[4 : 4 + own] + values[:4],
            "distortion_model": (model.kind if pinhole else "radtan") if distorts else "none",
            "distortion_coeffs": values[4 + own :] + [0.0] * (8 + own - len(values)) * distorts,
            "resolution": [model.width, model.height],
            "rostopic": camera.topic or f"/cam{i}/image_raw",
            "cam_overlaps": [j for j in range(len(calibration.cameras)) if j != i],
        }
        if camera.imu_T_camera is not None:
            camera_T_imu = rigid.invert(camera.imu_T_camera)
            entry |= {
                "T_cam_imu": camera_T_imu.tolist(),
                "timeshift_cam_imu": float(camera.time_offset),
            }
            if i and (before := calibration.cameras[i - 1].imu_T_camera) is not None:
                entry["T_cn_cnm1"] = (camera_T_imu @ before).tolist()
    return chain


def _kalibr_imu(calibration: Calibration, rate: float) -> dict[str, Any]:
    entry: dict[str, Any] = {
        IMU_KEYS[key][0]: float(value) for key, value in calibration.imu.items()
    }
    entry |= {"T_i_b": np.eye(4).tolist(), "model": "calibrated", "time_offset": 0.0}
    if (scale := calibration.imu_scale) and not np.array_equal(scale, ImuScale()):
        # Kalibr's gyro is a lower triangle after a rotation.
        gyro = np.linalg.inv(scale.gyro)
        lower = np.linalg.cholesky(gyro @ gyro.T)
        entry["model"] = "scale-misalignment"
        entry["accelerometers"] = {"M": np.linalg.inv(scale.accel).tolist()}
        entry["gyroscopes"] = {
            "M": lower.tolist(),
            "C_gyro_i": np.linalg.solve(lower, gyro).tolist(),
            "A": np.zeros((3, 3)).tolist(),
        }
    return entry | {"rostopic": calibration.imu_topic, "update_rate": float(rate)}


def _basalt(calibration: Calibration, rate: float, biases: Floats) -> dict[str, Any]:
    def pose(a_T_b: Floats | None) -> dict[str, float]:
        matrix = np.eye(4) if a_T_b is None else a_T_b
        return dict(
            zip(
                BASALT_POSE,
                [*matrix[:3, 3], *rigid.quat_from_rotation(matrix[:3, :3])],
                strict=True,
            )
        )

    cameras, scale = calibration.cameras, calibration.imu_scale or ImuScale()
    return {
        "T_imu_cam": [pose(camera.imu_T_camera) for camera in cameras],
        "intrinsics": [_basalt_lens(camera.model) for camera in cameras],
        "resolution": [[camera.model.width, camera.model.height] for camera in cameras],
        "calib_accel_bias": [*biases[1], *(scale.accel - np.eye(3))[ACCEL_ENTRIES]],
        "calib_gyro_bias": [*biases[0], *(scale.gyro - np.eye(3)).T.ravel()],
        "imu_update_rate": float(rate),
        **{IMU_KEYS[key][1]: [float(value)] * 3 for key, value in calibration.imu.items()},
        "cam_time_offset_ns": round(
            1e9 * float(np.mean([camera.time_offset for camera in cameras]))
        ),
        "vignette": [],
    }


def _basalt_lens(model: CameraModel) -> dict[str, Any]:
    values, kind = dict(zip(model.names, model.intrinsics.tolist(), strict=True)), model.kind
    if kind == "omni":
        gain = 1 + values["xi"]
        kind, focal = "ucm", {key: values[key] / gain for key in ("fx", "fy")}
        values = focal | {"cx": values["cx"], "cy": values["cy"], "alpha": values["xi"] / gain}
    elif kind == "radtan":
        kind = "pinhole-radtan8"
        values |= {
            key: values.get(key, 0.0)
            for key in ["k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "rpmax"]
        }
    return {"camera_type": "kb4" if kind == "equidistant" else kind, "intrinsics": values}
