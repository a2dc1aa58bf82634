"""Whom to believe. Each stream's new rows are held against what all that came before predicts for them.

Over the short span, rows are in dispute if they miss the prediction, or lean one way for a second or two. A stream
that two others contradict is outvoted, and left out until it has agreed for a while. Against a single other one nothing
says which is right: its pull only fades, so that it is never locked out, and in the end the estimate gives way.

Over the long span, the innovations show how large a stream's errors are, and how many rows share each of them.
"""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.factors.whitened import whiteners
from gptr_ros.sensors import noise
from gptr_ros.sensors.condition import Code, Condition
from gptr_ros.sensors.measurements import LEFT_OUT
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import Inertial
from gptr_ros.sensors.sensor import Measures, Sensor

_IN_A_ROW = 3  # updates in dispute, from which that is more than an outlier
_PROBATION = 1.5  # seconds that an outvoted stream must agree, or as long as it had disagreed
_PATIENCE, _PATIENCE_OF_TWO = (
    4.0,
    30.0,
)  # seconds until one other stream gives way, and until two do
_SUDDEN = 2.0  # times the gate, for a dispute's first rows
_DRIFT_SPAN, _DRIFTING, _GATE = (
    1.5,
    2.0,
    5.0,
)  # seconds of a mean innovation; the σ that it, and a row in it, may be
_LONG_SPAN, _MEMORY = 5.0, 30.0  # seconds over which innovations are averaged, and those means
_BY_CHANCE = 2.0  # the redundancy that independent errors seldom exceed
_NO_VOTE: tuple[Code, ...] = "outliers", "outvoted", "disagreement", "moving_scene"


class Weighing(NamedTuple):
    own: Floats
    """The covariance of each row's error."""
    weighed: Floats
    """The covariance that it enters the estimate with."""


class Arbiter:
    def __init__(self, sensor: Sensor, platform: Platform) -> None:
        self._sensor, self._platform = sensor, platform
        self.scale, self._persistence = noise.CovarianceScale(), _Persistence()
        self._recent: Floats = np.zeros(0)  # innovations
        self.is_outvoted, self._disputes = False, 0
        self._drift: Floats | float = 0.0
        self._is_sudden = False
        self._first = self._disputed_from = np.inf
        self._disputed_until = self._now = -np.inf

    @property
    def innovation(self) -> Floats:
        """The newest."""
        return self._recent[-1]

    @property
    def redundancy(self) -> float:
        """How many rows share one error. Only an odometry holds a path well enough to show that."""
        return self._persistence.rows if self._platform.measures(Measures.ODOMETRY) else 1.0

    @property
    def is_in_dispute(self) -> bool:
        return self._disputes >= _IN_A_ROW

    @property
    def prevails(self) -> bool:
        """Whether it has held out for so long that the estimate must be wrong. A young one gives way sooner."""
        support = self._disputed_from - self._first
        patience = _PATIENCE_OF_TWO if self.is_outvoted else min(_PATIENCE, support)
        return self.is_in_dispute and self._disputed_until - self._disputed_from > patience

    def end_dispute(self) -> None:
        self.is_outvoted, self._disputes, self._disputed_from = False, 0, np.inf

    def weigh(
        self, times: Floats, innovations: Floats, predicted: Floats, stated: Floats
    ) -> Weighing:
        """`predicted` is the covariance of the prediction, and `stated` the rows' own word on theirs."""
        before, self._now = self._now, float(times[-1])
        self._first = min(self._first, float(times[0]))
        spread = self.scale.value**2 * stated + predicted
        whitened = (whiteners(spread) @ innovations[..., None])[..., 0]
        ratio = float(np.median(noise.gate_ratios(innovations, spread)))
        share = min((self._now - before) / _DRIFT_SPAN, 0.25)
        self._drift += share * (np.clip(np.median(whitened, axis=0), -_GATE, _GATE) - self._drift)
        if not self._disputes:
            self._is_sudden = ratio > _SUDDEN
        is_outnumbered = self._votes_against >= 2
        is_drifting = is_outnumbered and np.abs(self._drift).max() > _DRIFTING
        self._follow_dispute(bool(ratio > 1 or is_drifting), is_outnumbered)
        recent = np.vstack([self._recent.reshape(-1, stated.shape[1])[-2:], innovations])
        if not is_outnumbered:
            self.scale.learn(noise.sizes(innovations, spread))
        elif (
            len(recent) > 2
        ):  # only its scatter excuses it, lest a growing fault widen its own gate
            bends = np.diff(recent, 2, axis=0) / np.sqrt(6)
            self.scale.learn(noise.sizes(bends, spread[-len(bends) :]))
        self._recent, own = recent, self.scale.value**2 * stated
        if self.is_outvoted:
            return Weighing(own, own + LEFT_OUT * np.eye(own.shape[1]))
        # Beyond the gate a row's covariance grows until it passes, so its pull fades.
        excess = np.maximum(noise.gate_ratios(innovations, own + predicted) ** 2 - 1, 0)
        self._persistence.add(whitened[excess == 0], self._now - before)
        return Weighing(own, self.redundancy * own + excess[:, None, None] * (own + predicted))

    def verdict(self) -> tuple[Condition, str, Code]:
        name = self._sensor.name
        if not self.is_in_dispute:
            return Condition.TRACKING, "", "other"
        if self.is_outvoted:
            text = f"{name} disagrees with the other sensors, and is left out"
            return Condition.CONTRADICTED, text, "outvoted"
        text = f"{name} disagrees with the estimate, and no third sensor says which is right"
        return Condition.WEAK, text, "disagreement"

    def _follow_dispute(self, is_off: bool, is_outnumbered: bool) -> None:
        if is_off:
            self._disputed_from, self._disputed_until = (
                min(self._disputed_from, self._now),
                self._now,
            )
            self.is_outvoted, self._disputes = is_outnumbered, self._disputes + 1
            return
        probation = min(self._disputed_until - self._disputed_from, _PROBATION)
        if not self.is_outvoted or self._now > self._disputed_until + probation:
            self.end_dispute()

    @property
    def _votes_against(self) -> int:
        """The other streams that tell the motion, and agree with the estimate.

        Dead reckoning strays slowly by nature, so against positions it has a vote only on a sudden change.
        """
        platform, voting = self._platform, Measures.POSITION | Measures.SCENE
        if self._is_sudden or Measures.POSITION not in self._sensor.measures:
            voting |= Measures.ODOMETRY
        return sum(
            bool(other.measures & voting or platform.has(other, Inertial))
            for other in platform.sensors
            if other is not self._sensor
            and other not in platform.silent
            and other.condition in (Condition.TRACKING, Condition.WEAK)
            and other.code not in _NO_VOTE
        )


class _Persistence:
    """The mean of n independent errors has 1/n of their variance. Where it has more, fewer are independent."""

    def __init__(self) -> None:
        self._mean: Floats | float = 0.0
        self._of_means = self._by_chance = 0.0

    @property
    def rows(self) -> float:
        return max(self._of_means / (self._by_chance or np.inf) - _BY_CHANCE, 0) + 1

    def add(self, whitened: Floats, seconds: float) -> None:
        if len(whitened) and 0 < seconds < _LONG_SPAN:
            share, kept = seconds / _LONG_SPAN, 1 - seconds / _MEMORY
            self._mean += share * (whitened.mean(axis=0) - self._mean)
            variance = (whitened**2).sum(axis=1).mean() / len(whitened)
            self._of_means = kept * self._of_means + float(np.sum(self._mean**2))
            self._by_chance = kept * self._by_chance + variance * share / (2 - share)
