"""Point times for a cloud that has none, from the order in which its kind of LiDAR scans."""

from collections import deque

import numpy as np

from gptr_ros.arrays import NS_PER_S, Bools, Floats
from gptr_ros.messages.clouds import Cloud

_TURN = 2 * np.pi


class ScanOrder:
    """A scan is taken to begin at its stamp, and to last until the next."""

    def __init__(self) -> None:
        self.source = ""
        self._stamps_ns: deque[int] = deque(maxlen=9)

    @property
    def period(self) -> float:
        steps = np.diff(np.unique(self._stamps_ns)) / NS_PER_S
        return float(np.clip(np.quantile(steps, 0.3), 0.02, 0.2)) if len(steps) else 0.1

    def offsets(self, cloud: Cloud, points: Floats, valid: Bools) -> Floats:
        """Seconds after the stamp, for the `valid` records. Zeros where the order says nothing."""
        self._stamps_ns.append(cloud.stamp_ns)
        rows, columns = np.flatnonzero(valid), len(valid) // cloud.rows
        if {"tag", "line"} <= set(
            cloud.records.dtype.names or ()
        ) or "livox" in cloud.frame.lower():
            self.source = "inferred from a Livox's order"
            return self.period * rows / len(valid)
        shares = rows % columns / columns if 1 < cloud.rows < columns / 4 else _of_a_turn(points)
        if shares is not None:
            self.source = "inferred from the spin"
        return np.zeros(len(points)) if shares is None else self.period * shares


def _of_a_turn(points: Floats) -> Floats | None:
    """For points that go round once, or once for each ring."""
    azimuths = np.arctan2(points[:, 1], points[:, 0])
    steps = (np.diff(azimuths, prepend=azimuths[0]) + np.pi) % _TURN - np.pi
    if len(points) < 500 or np.median(np.abs(steps)) > 0.2:
        return None
    turns = np.cumsum(steps) / _TURN * np.sign(steps.sum())
    if 0.3 < turns[-1] < 1.3:
        return np.clip(turns, 0, 1.05)
    slopes = points[:, 2] / np.hypot(points[:, 0], points[:, 1])
    return (
        turns % 1
        if turns[-1] > 1 and np.median(np.abs(slopes[40:] - slopes[:-40])) < 0.002
        else None
    )
