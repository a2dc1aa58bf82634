"""The content of summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import gptr_ros
from gptr_ros.arrays import NS_PER_S
from gptr_ros.estimation.result import Snapshot
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.outputs import sample_times
from gptr_ros.io.rig import Rig
from gptr_ros.io.streams import Stream
from gptr_ros.sensors.coupled_lidar import CoupledLidar
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.uwb import UwbSensor
from gptr_ros.trajectory.trajectory import Trajectory


def summarize(
    rig: Rig,
    sensors: Mapping[Stream, Sensor],
    settings: Settings,
    snapshot: Snapshot,
    trajectory: Trajectory,
) -> dict[str, Any]:
    solution, positions = (
        snapshot.solution,
        trajectory.states(sample_times(trajectory, NS_PER_S // 10)).position,
    )
    summary: dict[str, Any] = {
        "version": gptr_ros.__version__,
        "trajectory": {
            "start_ns": trajectory.start_ns,
            "end_ns": trajectory.end_ns,
            "duration_s": (trajectory.end_ns - trajectory.start_ns) / NS_PER_S,
            "length_m": float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()),
        },
        "sensors": {
            stream.topic.sensor_name: {
                "topic": stream.topic.name,
                "type": stream.topic.type,
                "frame": stream.frame,
                "found": stream.findings() | sensor.findings(),
                "counts": {**stream.counts, **sensor.counts},
                "residual_rms_sigmas": {
                    kind: residuals.rms for kind, residuals in sensor.residuals.items()
                },
            }
            for stream, sensor in sensors.items()
        },
        "left_out": rig.left_out,
        "parameters": {
            parameter.name: {
                "value": solution.problem.value(parameter),
                "sigma": np.sqrt(np.diag(solution.covariance(parameter))),
                "unit": parameter.unit,
            }
            for parameter in solution.problem.places
        },
        "settings": settings.model_dump(),
    }
    for sensor in set(sensors.values()):
        if isinstance(sensor, UwbSensor):
            summary["uwb_links"] = sensor.links.table()
        if isinstance(sensor, CoupledLidar) and (found := sensor.mount(solution)):
            summary.setdefault("mounts", {})[sensor.name] = {
                "parent": rig.lidars[0].topic.sensor_name,
                "xyz_rpy": rigid.xyz_rpy_from_transform(found.body_T_lidar),
                "sigma_m": found.axis_sigmas[3:],
                "sigma_deg": np.degrees(found.axis_sigmas[:3]),
                "unobservable": found.hidden(),
            }
    if rig.mount_note:
        mount = rigid.invert(snapshot.body.track_T_body(solution.problem))
        summary["lidar_mount"] = {
            "xyz_rpy": rigid.xyz_rpy_from_transform(mount),
            "source": rig.mount_note,
        }
    return summary
