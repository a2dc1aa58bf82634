"""The health monitor's spans, from sensors' conditions."""

import pytest

from gptr_ros.estimation.health import HealthMonitor
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.lidar.front_end import LidarSensor
from gptr_ros.sensors.lidar.settings import LidarSettings
from gptr_ros.sensors.platform import Platform


@pytest.mark.parametrize(
    ("step", "expected"),
    [(0.4, [(3.6, 4.0, "degraded"), (4.0, 8.0, "failed")]), (0.1, [(1.0, 2.0, "failed")])],
)
def test_a_long_update_before_a_contradiction_is_not_vouched_for(step, expected):
    monitor, lidar = HealthMonitor(), LidarSensor("lidar", LidarSettings())
    for update in range(20):
        if update == 10:
            lidar.report(Condition.CONTRADICTED, "its scans do not fit")
        monitor.note(update * step, (update + 1) * step, Platform([lidar]), [])
    spans = monitor.health(0.0, 20 * step)["spans"]
    assert [(span["start_s"], span["end_s"], span["verdict"]) for span in spans] == expected
