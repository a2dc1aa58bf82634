"""Whether a LiDAR's point times are true: do its scans fit better as instants, or with the times reversed?

A driver or a simulator may hand over undistorted scans, with or without times. Undistorting those again
bends them, and that looks like an IMU on another clock.
"""

from collections.abc import Sequence

import numpy as np

from gptr_ros.errors import EstimationError
from gptr_ros.sensors.checks import Fault
from gptr_ros.sensors.lidar.further.standalone_odometry import standalone_lidar
from gptr_ros.sensors.lidar.streams.clouds import LidarStream
from gptr_ros.sensors.lidar.streams.laser import LaserStream
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.roles import RunAlone
from gptr_ros.sensors.timeline import scattered

_FEWEST_SCANS = 10
_MOST_SCANS, _MOST_POINTS = 25, 20_000
_CLEARLY_BETTER = (
    1.12  # times as sharp a map; real drives differ by 1.15 and more, a standstill by 1.02
)


def of_scan_motion(
    lidar: LidarStream, scans: Sequence[Scan], run_alone: RunAlone
) -> list[Fault] | None:
    """None where the motion is too steady to tell. What the user has set is taken at their word."""
    name = lidar.topic.name
    is_given = lidar.settings.time_field or lidar.settings.ray_order != "auto"
    if is_given or (scans and not np.ptp(scans[0].times_ns)):
        return []
    if len(scans) < _FEWEST_SCANS:
        return None
    scans = list(map(thinned, scans[:_MOST_SCANS]))
    text = f"The scans of {name} fit best as instants: they have no motion in them."
    rivals = [(_as_instant, Fault(text, {"lidar.time_field": "none"}))]
    if isinstance(lidar, LaserStream):
        text = f"{name} lists its rays last first, as an RPLIDAR's driver does."
        rivals.append((_reversed, Fault(text, {"lidar.ray_order": "reversed"})))
    own = _sharpness(scans, lidar, run_alone)
    others = [_sharpness(list(map(retimed, scans)), lidar, run_alone) for retimed, _ in rivals]
    if max(others) > _CLEARLY_BETTER * own > 0:
        return [rivals[np.argmax(others)][1]]
    return [] if own > _CLEARLY_BETTER * max(others) else None


def _as_instant(scan: Scan) -> Scan:
    return scan._replace(times_ns=np.full_like(scan.times_ns, scan.times_ns.min()))


def _reversed(scan: Scan) -> Scan:
    return scan._replace(times_ns=scan.times_ns.min() + (scan.times_ns.max() - scan.times_ns))


def thinned(scan: Scan) -> Scan:
    if len(scan.points) < _MOST_POINTS:
        return scan
    rows = scattered(len(scan.points), _MOST_POINTS / len(scan.points))
    return Scan(scan.times_ns[rows], scan.points[rows], scan.intensities[rows])


def _sharpness(scans: Sequence[Scan], stream: LidarStream, run_alone: RunAlone) -> float:
    """Of LiDAR-only odometry's map. Zero if that diverges."""
    lidar = standalone_lidar(stream.settings, stream.is_flat)
    feed, values = run_alone(lidar, None), []
    try:
        for scan in scans:
            values += [lidar.sharpness for _ in feed(scan)]
    except EstimationError:
        return 0.0
    return float(np.mean(values or [0.0]))
