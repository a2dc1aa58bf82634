"""Whether a LiDAR's scans still have motion in them: do they fit better by their points' times, or as instants?

A driver or a simulator may hand over undistorted scans, with or without times. Undistorting those again
bends them, and that looks like an IMU on another clock.
"""

from collections.abc import Sequence

import numpy as np

from gptr_ros.errors import EstimationError
from gptr_ros.estimation.estimator import Estimator
from gptr_ros.estimation.settings import Settings
from gptr_ros.pipeline.checks.faults import Fault
from gptr_ros.pipeline.rig.rig import Rig
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.measurements import Scan
from gptr_ros.sensors.timeline import scattered

_FEWEST_SCANS = 10
_MOST_SCANS, _MOST_POINTS = 25, 20_000
_CLEARLY_BETTER = (
    1.12  # times as sharp a map; real drives differ by 1.15 and more, a standstill by 1.02
)


def can_check_scans(rig: Rig) -> bool:
    """Times that the user has named are taken at their word."""
    if not rig.lidars or rig.is_actuated:
        return False
    return not (rig.lidars[0].is_flat or rig.lidars[0].settings.time_field)


def of_scan_motion(rig: Rig, scans: Sequence[Scan]) -> list[Fault] | None:
    """None where the motion is too steady to tell."""
    if not can_check_scans(rig) or (scans and not np.ptp(scans[0].times_ns)):
        return []
    if len(scans) < _FEWEST_SCANS:
        return None
    lidar, scans = rig.lidars[0], list(map(thinned, scans[:_MOST_SCANS]))
    instants = [s._replace(times_ns=np.full_like(s.times_ns, s.times_ns.min())) for s in scans]
    timed, instant = (_sharpness(each, lidar.settings, rig.settings) for each in (scans, instants))
    if instant > _CLEARLY_BETTER * timed > 0:
        text = f"The scans of {lidar.topic.name} fit best as instants: they have no motion in them."
        return [Fault(text, {"lidar.time_field": "none"})]
    return [] if timed > _CLEARLY_BETTER * instant else None


def thinned(scan: Scan) -> Scan:
    if len(scan.points) < _MOST_POINTS:
        return scan
    rows = scattered(len(scan.points), _MOST_POINTS / len(scan.points))
    return Scan(scan.times_ns[rows], scan.points[rows], scan.intensities[rows])


def _sharpness(scans: Sequence[Scan], own: LidarSettings, settings: Settings) -> float:
    """Of LiDAR-only odometry's map. Zero if that diverges."""
    lidar = LidarSensor("", own)
    estimator, values = Estimator([lidar], settings, history=1), []
    try:
        for scan in scans:
            estimator.add(lidar, scan)
            values += [lidar.sharpness for _ in estimator.updates()]
    except EstimationError:
        return 0.0
    return float(np.mean(values or [0.0]))
