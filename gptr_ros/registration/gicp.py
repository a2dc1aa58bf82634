"""The paper's baseline: Open3D's rigid generalized ICP, in the open-loop SLAM's place of continuous ICP."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.registration.frames import Frame, Registrar
from gptr_ros.registration.spline import Warp

_VOXEL, _REACHES = 0.15, (1.0, 0.3)


def rigid_gicp() -> Registrar:
    try:
        import open3d
    except ImportError as error:
        raise InputError(
            f'Rigid GICP takes Open3D ({error}). Run: pip install ".[open3d]"'
        ) from error

    def cloud(points: Floats) -> Any:
        return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points)).voxel_down_sample(
            _VOXEL
        )

    def registrar(frames: Sequence[Frame], stationary: Floats) -> list[Warp]:
        target, pose, warps = cloud(stationary), np.eye(4), []
        for frame in frames:
            source = cloud(frame.points)
            for reach in _REACHES:
                pose = open3d.pipelines.registration.registration_generalized_icp(
                    source, target, reach, pose
                ).transformation
            warps.append(replace(frame.unwarped(), start=pose.copy()))
        return warps

    return registrar
