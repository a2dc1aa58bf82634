"""An IMU's samples in SI units, each with the σ that the vibration around it calls for."""

import copy
import logging

import numpy as np

from gptr_ros.arrays import Bools, Floats, median
from gptr_ros.factors.imu import GRAVITY
from gptr_ros.rig.calibration import ImuScale
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.measurements import ImuSamples
from gptr_ros.sensors.timeline import Timeline

log = logging.getLogger(__name__)

MEMORY = 0.5  # seconds that are kept before the window
_SLOT = 0.005  # an IMU that puts more than two samples in this time has them averaged
_SLOW = 0.03  # seconds between samples, from which they are too few to average over a LiDAR's turn
_FILL = 0.0125  # the step between the rows of such an IMU: eight to a 10 Hz LiDAR's turn
_LONGEST_FILLED = 0.5  # seconds; samples further apart say nothing of the motion between them
_MISSED = 2.5  # periods; a longer step is a pause
_STRETCH = 0.02  # seconds over which slopes and slow vibration are measured
_RECTIFICATION = 1.5  # vibration also shifts an accelerometer's mean
_HARD_VIBRATION = 0.13  # m/s²/√Hz, from which that shift is as large as the σ of a mean
_SHIFT_SPAN, _SHIFT_LASTS = 0.025, 2.0  # seconds of that mean, and for which the shift holds
_LEAST_RANGE = np.repeat([0.5, 1.08 * GRAVITY], 3)  # a smaller constant reading is not saturation
_CLIPPED_SIGMA = np.repeat([5.0, 50.0], 3)  # a saturated reading says next to nothing
_ABSENT_SIGMA = 1e3
_FEWEST_SAMPLES = 12  # from which noise is measured, however slow the IMU
_REACH = 0.12  # seconds on either side of a sample from which its noise is measured


class ImuBuffer:
    """Rows have `samples`, which are six values and their six σ, `slopes` in σ a second, and `counts` of raw samples.

    Knots are tens of milliseconds apart, so a mean over 5 ms tells the trajectory what its samples
    would, at a fraction of the cost. A slow IMU gets rows between its samples, whose count is zero.
    """

    def __init__(
        self,
        name: str,
        settings: ImuSettings,
        least_noise: tuple[float, float],
    ) -> None:
        """`least_noise` serves where the settings give no densities."""
        self._name, self._settings, self.crazyflie = name, settings, False
        self.least_noise = least_noise
        self.scale: ImuScale | None = None
        self.expects_rectification = False
        """Whether an axis that is shaken hard is taken to read a false mean too."""
        self._peaks: Floats = np.zeros(6)
        self._ranges: Floats = np.zeros(6)
        self.units: tuple[str, str] | None = None
        self._raw, self._ready, self._fresh_from = Timeline(), Timeline(), np.inf

    def copy(self, empty: bool = False) -> "ImuBuffer":
        other, since = copy.copy(self), np.inf if empty else -np.inf
        other._raw, other._ready = (
            rows.between(since, np.inf) for rows in (self._raw, self._ready)
        )
        other._fresh_from = max(self._fresh_from, since)
        return other

    def add(self, times: Floats, measurements: ImuSamples) -> None:
        self._raw.add(times, values=np.hstack([measurements.gyro, measurements.accel]))
        self._fresh_from = min(self._fresh_from, float(times.min()))

    def between(self, start: float, end: float) -> Timeline:
        if self._fresh_from < np.inf:
            self._convert(np.floor(self._fresh_from / _SLOT) * _SLOT)
            self._fresh_from = np.inf
        return self._ready.between(start, end)

    def measured(self, start: float, end: float) -> Timeline:
        """Without the rows that were interpolated."""
        rows = self.between(start, end)
        return rows.where(rows["counts"] > 0) if len(rows) else rows

    def forget_before(self, time: float) -> None:
        self._raw.take_before(self._raw.times[-2 * _FEWEST_SAMPLES :].min(initial=time - MEMORY))
        self._ready.take_before(time - MEMORY)

    def _convert(self, fresh_from: float) -> None:
        earlier = self._raw.between(-np.inf, fresh_from).times[-_FEWEST_SAMPLES:]
        raw = self._raw.between(earlier.min(initial=fresh_from - 2 * _REACH), np.inf)
        if not len(raw):
            return
        gyro_unit, accel_unit = self.units = self.units or self._find_units(raw["values"])
        scales = np.repeat(
            [np.pi / 180 if gyro_unit == "deg/s" else 1, GRAVITY if accel_unit == "g" else 1], 3
        )
        times, values = raw.times, raw["values"] * scales
        counts: Floats = np.ones(len(raw))
        clipped = self._clipped(values)
        absent = ~values[:, 3:].any(axis=1)  # no accelerometer reads exactly zero on all its axes
        if self.scale:
            values = np.hstack(
                [values[:, :3] @ self.scale.gyro.T, values[:, 3:] @ self.scale.accel.T]
            )
        period = _period(times)
        if period < _SLOT / 2.2:
            firsts = np.flatnonzero(np.diff(np.floor(times / _SLOT + 1e-6), prepend=-np.inf))
            clipped = np.logical_or.reduceat(clipped, firsts)
            absent = np.logical_or.reduceat(absent, firsts)
            counts = np.diff(firsts, append=len(times)).astype(float)
            times = np.add.reduceat(times, firsts) / counts
            values = np.add.reduceat(values, firsts) / counts[:, None]
        step = _period(times) if period < _SLOT / 2.2 else period
        given, least = self._settings, self.least_noise
        densities = np.repeat([given.gyro_noise or least[0], given.accel_noise or least[1]], 3)
        floor = densities / np.sqrt(counts * period)[:, None]
        sigmas = np.where(clipped, _CLIPPED_SIGMA, np.maximum(_noise(values, step), floor))
        if self.expects_rectification:
            sigmas[:, 3:] = _with_rectification(sigmas[:, 3:], step)
        sigmas[absent, 3:] = _ABSENT_SIGMA
        if period > _SLOW:
            times, values, sigmas, counts = _filled(times, values, sigmas, period)
            fresh_from = earlier[-1] + _SLOT / 2 if len(earlier) else fresh_from
        samples, slopes = np.hstack([values, sigmas]), _slopes(times, values, sigmas)

        fresh = times >= fresh_from - 1e-8
        self._ready = self._ready.between(-np.inf, fresh_from - 1e-8)
        self._ready.add(
            times[fresh], samples=samples[fresh], slopes=slopes[fresh], counts=counts[fresh]
        )

    def _clipped(self, values: Floats) -> Bools:
        """A range's end shows as the largest reading so far, three times in a row."""
        sizes = np.abs(values)
        self._peaks = np.maximum(self._peaks, sizes.max(axis=0))
        at_peak = sizes >= np.maximum((1 - 1e-6) * self._peaks, _LEAST_RANGE)
        if not at_peak.any():
            return at_peak
        flat = (at_peak[2:] & at_peak[1:-1] & at_peak[:-2]).any(axis=0)
        if flat.any() and not self._ranges.any():
            log.warning(
                "%s saturates at %.3g. Readings at that limit are left out; choose a wider range.",
                self._name,
                self._peaks[flat][0],
            )
        self._ranges = np.where(flat, self._peaks, self._ranges)
        return at_peak & (self._ranges == self._peaks)

    def _find_units(self, values: Floats) -> tuple[str, str]:
        gyro, accel = self._settings.gyro_unit, self._settings.accel_unit
        if accel == "auto" and self._settings.gravity == "removed":
            accel = "m/s2"
        if accel == "auto":
            accel = "g" if np.median(np.linalg.norm(values[:, 3:], axis=1)) < 4 else "m/s2"
            if accel == "g":
                log.info(
                    "%s reads about 1 under gravity, so its acceleration is taken to be in g.",
                    self._name,
                )
        if gyro == "auto":
            gyro = "deg/s" if self.crazyflie and accel == "g" else "rad/s"
            if gyro == "deg/s":
                log.info(
                    "%s looks like a Crazyflie's, so its angular rate is taken to be in deg/s.",
                    self._name,
                )
        return gyro, accel


def _filled(
    times: Floats, values: Floats, sigmas: Floats, period: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Times, values, σ and counts, with each sample's weight spread over the step that leads to it.

    A LiDAR's errors repeat with each turn, and put a ripple of that period into the trajectory's
    rates. Samples that meet the ripple at the same phase each time would take it for a bias.
    """
    steps = np.diff(times, prepend=-np.inf)
    is_bridged = steps < min(_MISSED * period, _LONGEST_FILLED)
    parts = np.where(is_bridged, np.maximum(np.round(steps / _FILL), 1), 1)
    samples = np.repeat(np.arange(len(times)), parts.astype(int))
    before = np.maximum(samples - 1, 0)
    back = (np.cumsum(parts)[samples] - 1 - np.arange(len(samples))) / parts[samples]
    # What is interpolated from a saturated or absent reading is no better than that reading.
    worst = np.where(
        back[:, None] > 0, np.maximum(sigmas[samples], sigmas[before]), sigmas[samples]
    )
    return (
        times[samples] + back * (times[before] - times[samples]),
        values[samples] + back[:, None] * (values[before] - values[samples]),
        worst * np.sqrt(parts[samples])[:, None],
        (back == 0).astype(float),
    )


def _with_rectification(sigmas: Floats, period: float) -> Floats:
    """Hard vibration shifts an accelerometer's mean for as long as it goes on, as a quadrotor's bent propeller does."""
    densities = sigmas * np.sqrt(period)
    shifts = densities / np.sqrt(_SHIFT_SPAN) / (1 + (_HARD_VIBRATION / densities) ** 4)
    return np.sqrt(sigmas**2 + shifts**2 * _SHIFT_LASTS / period)


def _slopes(times: Floats, values: Floats, sigmas: Floats) -> Floats:
    """Over 20 ms on either side. What noise could explain is taken off, as it would seem to confirm any time offset."""
    early = times.searchsorted(times - _STRETCH)
    late = times.searchsorted(times + _STRETCH, side="right") - 1
    changes = (values[late] - values[early]) / sigmas
    return changes * (np.abs(changes) > 5) / np.maximum(times[late] - times[early], 1e-3)[:, None]


def _period(times: Floats) -> float:
    """The mean step, pauses aside. Stamps may come in bursts, so the median would not do."""
    steps = np.diff(times)
    steps = steps[steps < max(_REACH, _MISSED * median(steps))] if len(steps) else steps
    return max(float(steps.mean()), 1e-5) if len(steps) else _SLOT


def _noise(values: Floats, period: float) -> Floats:
    """The local σ on each axis, from third differences: too high an order to hold the motion.

    An accelerometer's filter hides vibration from its neighbouring samples but not its effect, so
    there the differences of means over a longer stretch are looked at too.
    """
    noise = _roughness(values, 1, period)
    if noise is None:
        return np.full_like(values, [0.02] * 3 + [0.2] * 3)
    if (slower := _roughness(values[:, 3:], max(round(_STRETCH / period), 1), period)) is not None:
        noise[:, 3:] = np.maximum(noise[:, 3:], _RECTIFICATION * slower)
    return noise


def _roughness(values: Floats, run: int, period: float) -> Floats | None:
    """The σ that white noise would need, to make sums of `run` samples differ as these do."""
    if len(values) < 4 * run + 4:
        return None
    changes = np.cumsum(values - values[0], axis=0)
    for _ in range(4):
        changes = changes[run:] - changes[:-run]
    sums = np.zeros((len(changes) + 1, values.shape[1]))
    (changes**2 / (20 * run)).cumsum(axis=0, out=sums[1:])
    centres = np.minimum(np.maximum(np.arange(-2 * run, len(values) - 2 * run), 0), len(changes))
    reach = max(round(_REACH / period), 4)
    low, high = np.maximum(centres - reach, 0), np.minimum(centres + reach, len(changes))
    return np.sqrt(np.maximum(sums[high] - sums[low], 0) / (high - low)[:, None])
