"""sensor_msgs/NavSatFix."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer, Cursor, Topic
from gptr_ros.messages.stream import Measurements, Stream, runs
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.measurements import Fixes

_HIGHEST = 1e5  # metres
_FINEST, _COARSEST = 0.005, 1e3  # metres of σ, between which a receiver is believed


def encode_fixes(fixes: Fixes, frame: str, composer: Composer) -> list[bytes]:
    has_fix, gps, known = 0, 1, 3
    status = composer.make("sensor_msgs/NavSatStatus", has_fix, gps)
    return [
        composer.serialize(
            composer.make(
                "sensor_msgs/NavSatFix",
                composer.header(stamp_ns, frame),
                status,
                *place,
                spread.ravel(),
                known,
            )
        )
        for stamp_ns, place, spread in zip(
            fixes.times_ns.tolist(), fixes.places.tolist(), fixes.covariances, strict=True
        )
    ]


class GnssStream(Stream):
    batch = 20
    why_empty = "none has a fix"

    def __init__(self, topic: Topic, settings: GnssSettings) -> None:
        super().__init__(topic)
        self.settings = settings
        self._unstated = np.diag(np.array([1, 1, 2]) * settings.noise) ** 2

    @property
    def given_mount(self) -> Floats | None:
        return rigid.transform(np.eye(3), self.settings.antenna) if self.settings.antenna else None

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        rows = []
        for cursor in (Cursor(raw, self.topic.encoding) for raw in raws):
            status, _ = cursor.take("i1", 1).item(), cursor.take("<u2", 1)
            place = cursor.take("<f8", 3)
            covariance = cursor.take("<f8", 9)
            is_stated = cursor.take("u1", 1).item()
            place = place if status >= 0 else np.full(3, np.nan)
            rows.append(
                (
                    cursor.header.stamp_ns,
                    place,
                    covariance.reshape(3, 3) if is_stated else np.zeros((3, 3)),
                )
            )
        return self._prepared(Fixes(*map(np.array, zip(*rows, strict=True))))

    def _prepared(self, fixes: Fixes) -> list[Measurements]:
        """Receivers without a fix send NaN or zeros, whatever their status says."""
        with np.errstate(invalid="ignore"):
            valid = (np.abs(fixes.places) <= [90, 360, _HIGHEST]).all(axis=1) & fixes.places[
                :, :2
            ].any(axis=1)
            is_stated = np.asarray((np.abs(fixes.covariances) < _COARSEST**2).all(axis=(1, 2)))
        covariances = np.where(is_stated[:, None, None], fixes.covariances, 0.0)
        is_stated &= np.linalg.eigvalsh(covariances)[:, 0] > 0
        covariances = np.where(
            is_stated[:, None, None], covariances + _FINEST**2 * np.eye(3), self._unstated
        )
        self.counts["no_fix"] += int(np.count_nonzero(~valid))
        return (
            runs(Fixes(fixes.times_ns[valid], fixes.places[valid], covariances[valid]))
            if valid.any()
            else []
        )
