"""When each point of a cloud was measured.

Drivers disagree on the field's name, its unit and its origin, and the name does not tell the other
two. The values do: a scan lasts between 4 ms and 4 s, which only one unit makes true, and times
that are not near zero are absolute.
"""

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats, Ints
from gptr_ros.errors import MessageError

AZIMUTH_TIME = "azimuth_time"
"""The field of times that a reader has worked out itself, and that may not hold."""

FIELDS = (
    "offset_time",
    "t",
    "time",
    "timestamp",
    "time_stamp",
    "timestamps",
    "stamp",
    "stamps",
    "point_time_offset",
    AZIMUTH_TIME,
)
UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
LONGEST_SCAN = 4.0
_SLOWEST_TURN = 0.2  # seconds, of a spinning LiDAR at 5 Hz


def find_field(names: tuple[str, ...], wanted: str = "") -> str | None:
    if wanted and wanted not in names:
        raise MessageError(
            f"the cloud has no field {wanted!r}; set lidar.time_field to one of {', '.join(names)}"
        )
    lowered = {name.lower(): name for name in names}
    return wanted or next((lowered[name] for name in FIELDS if name in lowered), None)


class PointClock:
    """Reads one stream's point times, and remembers what it has learnt of their unit."""

    def __init__(self, unit: str = "auto") -> None:
        self._automatic = unit == "auto"
        self.unit = "s" if self._automatic else unit
        self.origin = "relative"

    def times_ns(self, values: Floats, stamp_ns: int) -> tuple[Ints, Bools]:
        """The times, and which of them are believable. A zero stamp means that there is none."""
        sample = values[:: max(len(values) // 500, 1)]
        sample = np.sort(sample[np.isfinite(sample)])
        if not len(sample):
            return np.full(len(values), stamp_ns), np.zeros(len(values), bool)
        low, middle, high = (
            float(sample[int(share * (len(sample) - 1) + 0.5)]) for share in (0.02, 0.5, 0.98)
        )
        if self._automatic:
            self._learn_unit(high - low, middle)
        unit = UNITS[self.unit]
        if abs(middle * unit) > 9e9:
            raise MessageError(
                f"point times near {middle:.3g} {self.unit} cannot be real; set lidar.time_unit"
            )

        offsets = (values - middle) * unit
        believable = np.abs(offsets) <= max(3 * (high - low) * unit, 0.2)
        offsets[~believable] = 0.0
        whole, fraction = divmod(middle, round(1 / unit))
        middle_ns = int(whole) * NS_PER_S + round(fraction * unit * NS_PER_S)

        reach = 1.5 * (high - low) * unit + 0.02
        # A cloud that is cropped to a sector begins late in its turn.
        is_in_turn = abs(middle * unit) <= _SLOWEST_TURN < stamp_ns / NS_PER_S - _SLOWEST_TURN
        if abs(middle * unit) <= reach or is_in_turn:
            self.origin, middle_ns = "relative", stamp_ns + middle_ns
        elif not stamp_ns or abs(middle_ns - stamp_ns) < (reach + 1) * NS_PER_S:
            self.origin = "absolute"
        else:  # the sensor's own clock: the header ties the scan's start to the recording's
            self.origin, middle_ns = "on another clock", stamp_ns - round(offsets.min() * NS_PER_S)
        return middle_ns + np.rint(offsets * NS_PER_S).astype(np.int64), believable

    def _learn_unit(self, span: float, middle: float) -> None:
        """A partial scan looks short, never long, so the unit only ever gets finer."""
        for name, unit in UNITS.items():
            plausible = span * unit < LONGEST_SCAN and abs(middle * unit) < 9e9
            if unit <= UNITS[self.unit] and plausible:
                self.unit = name
                return
        raise MessageError(
            f"point times span {span:.3g}, too long for a scan in any unit; set lidar.time_field"
        )
