"""An IMU that is no faster than its LiDAR."""

from dataclasses import replace

import numpy as np

import gptr_ros
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.simulation.instruments import SPINNING_32, ImuModel, LidarModel
from gptr_ros.simulation.scenarios import to_ns, vehicle


class WobblingLidar(LidarModel):
    """Its beams nod by 0.4° twice a turn, which it does not know."""

    def sweep(self, *arguments):
        sweep = super().sweep(*arguments)
        x, y, z = sweep.points.T
        lift = np.radians(0.4) * np.sin(2 * np.arctan2(y, x)) * np.hypot(x, y)
        return sweep._replace(points=np.column_stack([x, y, z + lift]))


def test_an_error_that_repeats_with_each_turn_is_no_gyro_bias(tmp_path):
    lidar = WobblingLidar(**vars(replace(SPINNING_32, firings=150)))
    scenario = replace(vehicle(1, 4), lidar=lidar, imu=ImuModel(rate=10, gyro_bias=0))
    scenario.write(tmp_path / "bag")
    bias = gptr_ros.run(tmp_path / "bag").summary["parameters"]["gyro_bias"]
    assert (np.abs(bias["value"]) < 3 * np.array(bias["sigma"])).all()
    assert max(bias["sigma"]) < 0.015


def test_the_rows_between_samples_add_no_weight_and_bridge_no_pause():
    times = np.delete(np.arange(40) / 10, slice(20, 30))
    buffer = ImuBuffer("imu", ImuSettings(), (0.1, 1.0))  # noisy enough to set every σ
    for time in times[:, None]:
        buffer.add(time, ImuSamples(to_ns(time), np.tile(time / 10, (1, 3)), np.ones((1, 3)) * 5.5))
        rows = buffer.between(-np.inf, np.inf)
    np.testing.assert_array_equal(buffer.measured(-np.inf, np.inf).times, times)
    np.testing.assert_allclose(rows["samples"][:, 0], rows.times / 10, atol=1e-12)
    assert not len(rows.between(1.901, 3.0))
    step = rows.between(1.501, 1.601)
    assert len(step) == 8 and np.isclose((step["samples"][:, 6] ** -2).sum(), 0.1 / 0.1**2)
