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
from gptr_ros.rig.selection import Offer, looks_derived
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Check, Fault
from gptr_ros.sensors.gnss.front_end import Datum, GnssSensor
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.gnss.stream import FILTERED, GnssStream, of_fix
from gptr_ros.sensors.kind import Context, SensorKind
from gptr_ros.sensors.measurements import Fixes
from gptr_ros.sensors.platform import NOT_A_WORLD, SITE
from gptr_ros.sensors.sensor import Sensor


class GnssKind(SensorKind):
    name, plural = "gnss", "receivers"
    settings = GnssSettings
    shared_keys = "topic", "datum"
    message_types = (NAV_SAT_FIX,)
    locates = True

    def choose(self, offer: Offer) -> Sequence[Topic]:
        found = offer.usable("gnss.topic", self.takes)
        if offer.named("gnss.topic"):
            return found
        heard = offer.heard(found, of_fix)
        derived = [t for t in heard if heard[t].doubt == FILTERED or looks_derived(t.name)]
        offer.leave_out(derived, f"{FILTERED}; gnss.topic can name it")
        offer.leave_out(heard, "one receiver is used, unless gnss.topic names several")
        receivers = sorted(
            (topic for topic in heard if topic not in derived),
            key=lambda t: (bool(heard[t].doubt), offer.rank("gnss.topic", t)),
        )
        return [*receivers, *filter(offer.witness.has_waited, derived)][:1]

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
        if not first and context.predecessor:
            first = context.predecessor.first(GnssSensor)
        given = settings.gnss.datum
        datum = first.datum if first else Datum(np.array(given) if given else None)
        rank = 1 if self.is_asked_for(stream, context.rig) else NOT_A_WORLD
        frame = (
            SITE if given else "gnss"
        )  # anchors, landmarks and maps are then given from the datum too
        is_on_tf = stream.topic.sensor_name in context.platform.mounts
        return GnssSensor(
            stream.topic.sensor_name,
            context.platform,
            datum,
            frame,
            rank,
            knows_antenna=stream.given_mount is not None
            or (is_on_tf and stream.frame != context.rig.body_frame),
            dates_imu=not (settings.imu.time_offset or stream.time_offset),
        )

    def is_asked_for(self, stream: Stream, rig: Rig) -> bool:
        """Otherwise it aids the estimate, and leaves the world's frame as it is."""
        own, is_alone = rig.settings.gnss, set(rig.locating) <= set(rig.of("gnss"))
        return bool(own.topic or own.datum or is_alone or cast(GnssStream, stream).is_given)

    def checks(self) -> list[Check]:
        return [_CalibrationCheck()]


class _CalibrationCheck(Check):
    def of_update(self, rig: Rig, sensors: Mapping[Stream, Sensor], is_last: bool) -> list[Fault]:
        faults = []
        for stream in (stream for stream in rig.of("gnss")[:1] if stream in sensors):
            found = cast(GnssSensor, sensors[stream]).calibration
            if rig.imu and (ahead := found.imu_ahead):
                text = (
                    f"The stamps of {rig.imu.topic.name} are {1e3 * ahead:+.0f} ms off the fixes'."
                )
                faults.append(Fault(text, {"imu.time_offset": round(-ahead, 3)}))
            if found.antenna.any():
                x, y, z = antenna = tuple((found.antenna.round(3) + 0.0).tolist())
                text = f"The antenna of {stream.topic.name} is at ({x:.2f}, {y:.2f}, {z:.2f}) m on the IMU."
                faults.append(Fault(text, {rig.key_of(stream, "antenna"): antenna}))
        return faults


KIND = GnssKind()
