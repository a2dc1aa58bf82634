"""Heights as a kind of sensor. Messages give a pressure, of air or of water."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import NS_PER_S
from gptr_ros.factors.imu import GRAVITY
from gptr_ros.messages.stream import Measurements, Stream
from gptr_ros.messages.types import FLUID_PRESSURE
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.settings import NotNegative, Positive, SensorSettings
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Check, Fault
from gptr_ros.sensors.height.front_end import HeightSensor
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Readings
from gptr_ros.sensors.sensor import Sensor

# The standard atmosphere: pascals at sea level, and its troposphere's height = _TOP (1 − (p/p₀)^_POWER).
_SEA_LEVEL, _TOP, _POWER = 101_325.0, 44_330.0, 0.190263
_IN_AIR = (
    -1100.0,
    9000.0,
)  # metres; a depth gauge passes these 1.4 m down, or if it leaves out the air
_FASTEST_CLIMB = 50.0  # m/s; sinking at 6 cm/s reads like this


class HeightSettings(SensorSettings):
    medium: Literal["auto", "air", "water"] = "auto"
    """What the pressure is of. Auto is air, unless it is too high, too low or changes too fast for that."""
    water_density: Positive = 1000.0
    """In kg/m³. The sea's is about 1025."""
    drift: NotNegative = 0.01
    """The random walk of its offset, as from the weather (m/√s)."""


class HeightKind(SensorKind):
    name, plural = "height", "heights"
    settings = HeightSettings
    message_types = (FLUID_PRESSURE,)

    def decode(self, message: Any, settings: HeightSettings) -> Mapping[str, Any]:
        pressure = message.fluid_pressure
        if settings.medium == "water":
            slope = 1 / (settings.water_density * GRAVITY)
            height = (_SEA_LEVEL - pressure) * slope
        else:
            share = (max(pressure, 1.0) / _SEA_LEVEL) ** _POWER
            height, slope = _TOP * (1 - share), _TOP * _POWER * share / max(pressure, 1.0)
        return {"height": height, "sigma": slope * np.sqrt(max(message.variance, 0.0))}

    def arrays(
        self,
        times_ns: ArrayLike,
        height: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> Readings:
        return validation.readings(times_ns, "height", height, 1, sigma, covariance)

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        return HeightSensor(stream.topic.sensor_name, context.platform, stream.settings.drift)

    def checks(self) -> list[Check]:
        return [_MediumCheck()]


class _MediumCheck(Check):
    """Judges each second's median of the pressures that were taken for the air's."""

    def __init__(self) -> None:
        self._seconds: dict[Stream, list[Any]] = {}
        self._before: dict[Stream, tuple[float, float]] = {}

    def of_batch(self, rig: Rig, stream: Stream, batch: Measurements) -> list[Fault]:
        """A program's arrays, which name no topic, are heights already."""
        if (
            stream not in rig.of("height")
            or stream.settings.medium != "auto"
            or not stream.settings.topic
        ):
            return []
        (batches := self._seconds.setdefault(stream, [])).append(batch)
        if batch.times_ns[-1] - batches[0].times_ns[0] < NS_PER_S:
            return []
        now = batch.times_ns[-1] / NS_PER_S
        height = float(
            np.median(np.concatenate([each.values for each in self._seconds.pop(stream)]))
        )
        then, before = self._before.get(stream, (-np.inf, height))
        self._before[stream] = now, height
        if _IN_AIR[0] < height < _IN_AIR[1] and abs(height - before) < _FASTEST_CLIMB * abs(
            now - then
        ):
            return []
        text = (
            f"The pressure on {stream.topic.name} cannot be the air's, so it is taken for water's."
        )
        return [Fault(text, {rig.key_of(stream, "medium"): "water"})]


KIND = HeightKind()
