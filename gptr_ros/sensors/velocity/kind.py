"""Velocities as a kind of sensor, with their front end."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats
from gptr_ros.factors.velocity import Velocity
from gptr_ros.messages.poses import stated_covariance
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.types import TWISTS
from gptr_ros.sensors import validation
from gptr_ros.sensors.aiding import AidingSensor
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Readings
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.solver.factor import Factor
from gptr_ros.solver.levenberg_marquardt import Solution


class VelocitySensor(AidingSensor):
    typical_sigma = 0.1, 0.1, 0.1

    def __init__(self, name: str, platform: Platform) -> None:
        super().__init__(name, platform)
        self.locates = not platform.measures(Measures.SCENE)

    def model(self, times: Floats, values: Floats) -> Factor:
        return Velocity(times, values)

    def add(self, times: Floats, measurements: Any) -> None:
        self.measures = Measures.ODOMETRY
        super().add(times, measurements)

    def retire(self, solution: Solution, until: float) -> None:
        super().retire(solution, until)
        platform = self.platform
        if not (
            platform.imu
            or any(s.measures and not platform.has(s, VelocitySensor) for s in platform.sensors)
        ):
            self.report(
                Condition.WEAK,
                f"nothing measures the turns, so {self.name} gives no direction: add an IMU",
                "heading_unknown",
            )


class VelocityKind(SensorKind):
    name, plural = "velocity", "velocities"
    message_types = TWISTS
    locates = True

    def decode(self, message: Any, settings: Any) -> Mapping[str, Any]:
        linear = getattr(message.twist, "twist", message.twist).linear
        return {
            "velocity": [linear.x, linear.y, linear.z],
            "covariance": stated_covariance(message.twist)[:3, :3],
        }

    def arrays(
        self,
        times_ns: ArrayLike,
        velocity: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> Readings:
        return validation.readings(times_ns, "velocity", velocity, 3, sigma, covariance)

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        return VelocitySensor(stream.topic.sensor_name, context.platform)


KIND = VelocityKind()
