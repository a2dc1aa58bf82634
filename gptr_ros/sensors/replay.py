"""What a sensor gives the second pass: its recorded measurements, and what they say of the path."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gptr_ros.arrays import Bools, Floats
from gptr_ros.geometry import rigid
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

STEP = 0.25  # seconds between the poses of a sketch


def grid_over(start: float, end: float) -> Floats:
    """The same times, however a recording is cut into spans."""
    first = np.floor(start / STEP)
    return STEP * np.arange(first, max(np.ceil(end / STEP), first + 2) + 1)


def near(own: Floats, times: Floats, reach: float) -> Bools:
    """Whether one of the sorted `own` times is within reach of each time."""
    return own.searchsorted(times + reach) > own.searchsorted(times - reach)


@dataclass
class Sketch:
    """A coarse path that the second pass starts from. It begins as the online one, and each sensor may improve it."""

    times: Floats
    positions: Floats
    attitudes: Floats
    weights: Floats
    """The inverse variance of the best measurements of each position. Zero where there are none."""
    resting: Bools | None
    """For each step between two times, if an IMU has looked."""
    is_redrawn: Bools

    def attitudes_at(self, times: Floats) -> Floats:
        steps = np.clip((times - self.times[0]) / STEP, 0, len(self.times) - 1 - 1e-9)
        cells = steps.astype(int)
        return self.attitudes[cells] @ rigid.rotation_from_vector(
            self._turns[cells] * (steps - cells)[:, None]
        )

    def states(self, times: Floats) -> Floats:
        states = state.at_rest(len(times))
        smooth = scipy.ndimage.gaussian_filter1d(self.positions, 1, 0, mode="nearest")
        for row, values in (
            (state.POSITION, smooth),
            (state.VELOCITY, np.gradient(smooth, STEP, axis=0)),
        ):
            states[:, row] = np.column_stack(
                [np.interp(times, self.times, axis) for axis in values.T]
            )
        states[:, state.ROTATION] = self.attitudes_at(times)
        states[:, state.OMEGA] = self._turns[self.times[1:-1].searchsorted(times, "right")] / STEP
        return states

    @property
    def _turns(self) -> Floats:
        return rigid.vector_from_rotation(
            np.swapaxes(self.attitudes[:-1], 1, 2) @ self.attitudes[1:]
        )


class Round(NamedTuple):
    """One solve of a window. The rounds go from coarse to fine."""

    number: int
    has_imu: Bools
    """At each tick of the window's grid."""
    resting: Bools | None
    """For each step of `grid_over` the window."""


class Replay(ABC):
    """Later updates leave it alone, so another thread may use it."""

    parameters: Sequence[Parameter] = ()
    rounds = 2
    """How many it needs. It must take further ones too."""

    def weigh(self, sketch: Sketch) -> None:
        """Say where its measurements bear the sketch out."""

    def redraw(self, sketch: Sketch) -> None:
        """Put in a likelier path where no other sensor knows better."""

    @abstractmethod
    def factors(self, problem: Problem, round_: Round) -> list[Factor]:
        """Of the measurements within the problem's knots."""

    def lasting(self, problem: Problem) -> tuple[Floats, Bools] | None:
        """At each knot, the covariance (6×6) of errors that the solver cannot see, and whether the sensor is heard."""
        return None


class InertialReplay(Replay):
    knows_heading: bool

    @abstractmethod
    def covers(self, times: Floats) -> Bools: ...

    @abstractmethod
    def resting(self, grid: Floats) -> Bools:
        """For each step of a grid."""

    @abstractmethod
    def orient(self, sketch: Sketch) -> None:
        """Find the attitudes that go with the sketch's positions."""
