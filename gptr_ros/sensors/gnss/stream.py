"""sensor_msgs/NavSatFix."""

from collections.abc import Sequence

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Composer, Cursor, Topic
from gptr_ros.messages.stream import Measurements, Stream, runs, shifted
from gptr_ros.rig.evidence import Evidence
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.measurements import Fixes

_NO_FIX = -1  # NavSatStatus; −2 is only unknown
_GBAS_FIX = 2
FILTERED = "it looks like a filter's result, not a receiver's"
_HIGHEST = 1e5  # metres
_FINEST, _COARSEST = (
    0.005,
    1e3,
)  # metres of σ. The coarsest is how receivers say that they have no fix


def of_fix(topic: Topic, raw: bytes) -> Evidence:
    """robot_localization claims an augmented fix of the robot's base, from no satellite system."""
    cursor = Cursor(raw, topic.encoding)
    frame, status = cursor.header.frame, cursor.take("i1", 1).item()
    if status == _NO_FIX:
        return Evidence(frame, "it has no fix", is_final=False)
    is_filtered = status == _GBAS_FIX and not cursor.take("<u2", 1).item() and "base_" in frame
    return Evidence(frame, FILTERED if is_filtered else "")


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
        self.settings, self.time_offset = settings, settings.time_offset
        self.is_given = True
        """Whether a program hands its fixes in, as opposed to their being found on a topic."""
        self._unstated = np.diag(np.array([1, 1, 2]) * settings.noise) ** 2

    @property
    def given_mount(self) -> Floats | None:
        return rigid.transform(np.eye(3), self.settings.antenna) if self.settings.antenna else None

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        rows, self.is_given = [], False
        for cursor in (Cursor(raw, self.topic.encoding) for raw in raws):
            status, _ = cursor.take("i1", 1).item(), cursor.take("<u2", 1)
            place = cursor.take("<f8", 3)
            covariance = cursor.take("<f8", 9)
            is_stated = cursor.take("u1", 1).item()
            place = place if status != _NO_FIX else np.full(3, np.nan)
            rows.append(
                (
                    cursor.header.stamp_ns,
                    place,
                    covariance.reshape(3, 3) if is_stated else np.zeros((3, 3)),
                )
            )
        return self._prepared(Fixes(*map(np.array, zip(*rows, strict=True))))

    def _prepared(self, fixes: Fixes) -> list[Measurements]:
        """Receivers without a fix send NaN, zeros or a huge σ, whatever their status says."""
        fixes = shifted(fixes, self.time_offset)
        places, covariances = fixes.places.copy(), fixes.covariances.copy()
        with np.errstate(invalid="ignore"):
            is_vague = np.diagonal(covariances, axis1=1, axis2=2) >= _COARSEST**2
            is_known = (np.abs(places) <= [90, 360, _HIGHEST]) & ~is_vague
        valid = is_known[:, :2].all(axis=1) & places[:, :2].any(axis=1)
        is_level = ~is_known[:, 2]
        covariances[is_level] = np.pad(covariances[is_level, :2, :2], [(0, 0), (0, 1), (0, 1)])
        covariances[is_level, 2, 2] = 1.0
        is_stated = valid & np.isfinite(covariances).all(axis=(1, 2))
        is_stated[is_stated] = np.linalg.eigvalsh(covariances[is_stated])[:, 0] > 0
        covariances[~is_stated] = self._unstated
        covariances[is_stated] += _FINEST**2 * np.eye(3)
        places[is_level, 2], covariances[is_level, 2, 2] = np.nan, _COARSEST**2
        self.counts["no_fix"] += int(np.count_nonzero(~valid))
        return (
            runs(Fixes(fixes.times_ns[valid], places[valid], covariances[valid]))
            if valid.any()
            else []
        )
