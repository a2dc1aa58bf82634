"""GNSS as a kind of sensor."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Stream
from gptr_ros.messages.types import NAV_SAT_FIX
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Offer
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Check, Fault
from gptr_ros.sensors.gnss.front_end import Datum, GnssSensor
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.gnss.stream import GnssStream
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Fixes
from gptr_ros.sensors.sensor import Sensor


class GnssKind(SensorKind):
    name, plural = "gnss", "receivers"
    settings = GnssSettings
    shared_keys = "topic", "datum"
    message_types = (NAV_SAT_FIX,)
    locates = True

    def choose(self, offer: Offer) -> Sequence[Topic]:
        """It moves the world's frame, so beside other sensors it must be asked for."""
        found = offer.usable("gnss.topic", self.takes)
        others = (name for name, kind in offer.settings.kinds.items() if kind.locates)
        if not offer.settings.gnss.topic and any(map(offer.chosen, others)):
            offer.leave_out(
                found, "set gnss.topic=auto to use it, in a world of east, north and up"
            )
            return []
        offer.leave_out(found, "one receiver is used, unless gnss.topic names several")
        return found if offer.named("gnss.topic") else found[:1]

    def stream(self, topic: Topic, settings: Any) -> Stream:
        return GnssStream(topic, settings)

    def arrays(
        self,
        times_ns: ArrayLike,
        latitude: ArrayLike,
        longitude: ArrayLike,
        altitude: ArrayLike,
        covariance: ArrayLike | None = None,
    ) -> Fixes:
        stamps = validation.advancing(validation.times(times_ns))
        count = len(stamps)
        named = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
        places = np.column_stack(
            [validation.numbers(k, v, count, finite=False) for k, v in named.items()]
        )
        if (np.abs(np.nan_to_num(places[:, :2])) > [90, 360]).any():
            raise InputError(
                "latitude and longitude must be degrees, within ±90 and ±360. Are they swapped?"
            )
        spreads: Floats = np.zeros((1, 3, 3))
        if covariance is not None:
            spreads = validation.numbers("covariance", covariance, validation.ANY, 3, 3)
        if len(spreads) not in (1, count):
            raise InputError(
                f"There are {count} fixes and {len(spreads)} covariances. Give one for each, or one for all."
            )
        return Fixes(stamps, places, np.broadcast_to(spreads, (count, 3, 3)).copy())

    def sensor(self, stream: Stream, context: Context) -> Sensor:
        settings, first = context.rig.settings, context.platform.first(GnssSensor)
        given = settings.gnss.datum
        datum = first.datum if first else Datum(np.array(given) if given else None)
        return GnssSensor(
            stream.topic.sensor_name,
            context.platform,
            datum,
            bool(given),
            dates_imu=not settings.imu.time_offset,
        )

    def checks(self) -> list[Check]:
        return [_ClockCheck()]


class _ClockCheck(Check):
    def of_update(self, rig: Rig, sensors: Mapping[Stream, Sensor], is_last: bool) -> list[Fault]:
        for stream in rig.of("gnss")[:1]:
            if (
                rig.imu
                and stream in sensors
                and (ahead := cast(GnssSensor, sensors[stream]).imu_ahead(is_last))
            ):
                text = (
                    f"The stamps of {rig.imu.topic.name} are {1e3 * ahead:+.0f} ms off the fixes'."
                )
                return [
                    Fault(text, {"imu.time_offset": round(rig.settings.imu.time_offset - ahead, 3)})
                ]
        return []


KIND = GnssKind()
