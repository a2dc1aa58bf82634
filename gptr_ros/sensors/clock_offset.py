"""The one search for the offset between two clocks: a rate signal is slid along another sensor's view of the motion."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats

MOST_UNEXPLAINED = 0.25  # of a signal, by an offset that is believed
_PEAK = 0.25  # seconds around the best offset, beyond which another is a rival


class Offset(NamedTuple):
    seconds: float  # to add to the signal's stamps
    misfit: float
    at_zero: float  # the misfit with no offset
    of_rival: float


def search(misfits_at: Callable[[Floats], Floats], reach: float, step: float) -> Offset:
    offsets = np.linspace(-reach, reach, 2 * round(reach / step) + 1)
    misfits = misfits_at(offsets)
    best = misfits.argmin()
    rival = misfits[np.abs(offsets - offsets[best]) > _PEAK].min()
    return Offset(*map(float, (offsets[best], misfits[best], misfits[len(offsets) // 2], rival)))


def slid(times: Floats, values: Floats, spans: Floats, offsets: Floats | float) -> Floats:
    """A signal's means over `spans`, (N, 2), for each of the offsets that is added to its times."""
    steps = (values[1:] + values[:-1]) / 2 * np.diff(times)[:, None]
    sums, stamps = np.pad(steps.cumsum(axis=0), ((1, 0), (0, 0))), np.add.outer(-offsets, spans)
    changes = [np.diff(np.interp(stamps, times, axis)) for axis in sums.T]
    return np.concatenate(changes, axis=-1) / np.diff(spans)


def unexplained(signals: Floats, reference: Floats, is_level: bool = False) -> Floats:
    """The share of each signal that no scale and rotation of the reference explain; about z, if both are level."""
    p = np.swapaxes(signals, 1, 2) @ reference
    if is_level:
        matched = np.hypot(p[:, 0, 0] + p[:, 1, 1], p[:, 0, 1] - p[:, 1, 0]) + p[:, 2, 2]
    else:
        singular = np.linalg.svd(p, compute_uv=False)
        matched = singular[:, :2].sum(axis=1) + np.sign(np.linalg.det(p)) * singular[:, 2]
    energies = (signals**2).sum(axis=(1, 2)) * (reference**2).sum()
    return 1 - np.maximum(matched, 0) ** 2 / (energies + 1e-30)
